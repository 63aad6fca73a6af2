"""Choose a few spectra of a library by name."""

from __future__ import annotations

from qgis.PyQt.QtWidgets import (
    QAbstractItemView,
    QDialog,
    QDialogButtonBox,
    QLabel,
    QLineEdit,
    QListWidget,
    QVBoxLayout,
    QWidget,
)

from ..processing_provider.framework.branding import tr
from ..raster.libraries.spectral_library import Reference


class LibraryDialog(QDialog):
    def __init__(self, parent: QWidget, library: list[Reference], most: int) -> None:
        super().__init__(parent)
        self.setWindowTitle(tr("Reference Spectra"))
        self._library, self._most = library, most
        self.search, self.names, self._count = QLineEdit(), QListWidget(), QLabel()
        self.search.setPlaceholderText(tr("Search by name"))
        self.names.setUniformItemSizes(True)
        self.names.addItems([reference.name for reference in library])
        # A click adds to the choice, so that it survives another search.
        self.names.setSelectionMode(QAbstractItemView.SelectionMode.MultiSelection)
        self._buttons = QDialogButtonBox(QDialogButtonBox.StandardButton.Ok | QDialogButtonBox.StandardButton.Cancel)
        column = QVBoxLayout(self)
        for widget in self.search, self.names, self._count, self._buttons:
            column.addWidget(widget)
        self.search.textChanged.connect(self._filter)
        self.names.itemSelectionChanged.connect(self._check)
        self._buttons.accepted.connect(self.accept)
        self._buttons.rejected.connect(self.reject)
        self.resize(420, 440)
        self._check()

    @property
    def chosen(self) -> list[Reference]:
        return [self._library[index.row()] for index in self.names.selectionModel().selectedIndexes()]

    def _filter(self, text: str) -> None:
        words = text.casefold().split()
        for row, reference in enumerate(self._library):
            self.names.setRowHidden(row, not all(word in reference.name.casefold() for word in words))

    def _check(self) -> None:
        count = len(self.chosen)
        self._count.setText(tr("Click up to {} spectra. You have chosen {}.").format(self._most, count))
        self._buttons.button(QDialogButtonBox.StandardButton.Ok).setEnabled(0 < count <= self._most)
