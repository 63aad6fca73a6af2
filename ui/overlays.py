"""What stays in the inspector's plot from click to click: pinned spectra, and references from libraries."""

from __future__ import annotations

from functools import partial

from qgis.core import QgsGeometry, QgsSettings
from qgis.gui import QgsMapCanvas, QgsRubberBand
from qgis.PyQt.QtCore import QFileInfo, QObject, pyqtSignal
from qgis.PyQt.QtWidgets import QFileDialog, QWidget

from ..processing_provider.framework.branding import tr
from ..raster.libraries.spectral_library import ENDINGS, Reference, read_library
from .background import Background
from .library_dialog import LibraryDialog
from .map_shapes import outline
from .pixel_plot import PIN_COLOURS, REFERENCE_COLOURS, Curve

_FOLDER_SETTING = "hsi_denoise/library_folder"


class Overlays(QObject):
    """When the colours run out, the oldest pin or reference makes way."""

    changed = pyqtSignal()

    def __init__(self, parent: QWidget, canvas: QgsMapCanvas, background: Background) -> None:
        super().__init__(parent)
        self._canvas, self._background = canvas, background
        self.pins: tuple[Curve, ...] = ()
        self.references: tuple[Reference, ...] = ()
        self._marks: list[QgsRubberBand] = []

    def pin(self, curve: Curve, label: str, place: QgsGeometry) -> None:
        if any(pin.label == label and pin.values is curve.values for pin in self.pins):
            return
        self.drop_pins(keep=len(PIN_COLOURS) - 1)
        colour = next(one for one in PIN_COLOURS if one not in [pin.colour for pin in self.pins])
        self.pins += (curve._replace(key=label, label=label, colour=colour),)
        self._marks.append(outline(self._canvas, colour))
        self._marks[-1].setToGeometry(place, None)
        self.changed.emit()

    def drop_pins(self, keep: int = 0) -> None:
        while len(self.pins) > keep:
            self.pins = self.pins[1:]
            self._canvas.scene().removeItem(self._marks.pop(0))

    def clear(self) -> None:
        self.drop_pins()
        self.references = ()
        self.changed.emit()

    def open_library(self) -> None:
        kinds = f"{tr('Spectra')} (*{' *'.join(ENDINGS)});;{tr('All files')} (*)"
        folder = QgsSettings().value(_FOLDER_SETTING, "")
        if path := QFileDialog.getOpenFileName(self.parent(), tr("Add Reference Spectra"), folder, kinds)[0]:
            QgsSettings().setValue(_FOLDER_SETTING, QFileInfo(path).path())
            self._background.submit("library", partial(read_library, path), self._choose, lasting=True)

    def _choose(self, library: list[Reference]) -> None:
        if len(library) == 1:
            self._add(library)
            return
        dialog = LibraryDialog(self.parent(), library, len(REFERENCE_COLOURS))
        dialog.accepted.connect(lambda: self._add(dialog.chosen))
        dialog.finished.connect(dialog.deleteLater)
        dialog.open()

    def _add(self, chosen: list[Reference]) -> None:
        copies = (one._replace(values=one.values.copy()) for one in chosen)  # A view would keep the whole library.
        self.references = (*self.references, *copies)[-len(REFERENCE_COLOURS) :]
        self.changed.emit()
