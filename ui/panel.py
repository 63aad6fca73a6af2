"""The inspector's widgets and their layout. `inspector.py` gives them their behaviour."""

from __future__ import annotations

from typing import Any

from qgis.core import Qgis, QgsApplication, QgsMapLayerProxyModel
from qgis.gui import QgsDockWidget, QgsMapLayerComboBox
from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtWidgets import (
    QAction,
    QComboBox,
    QHBoxLayout,
    QLabel,
    QSizePolicy,
    QSlider,
    QToolBar,
    QVBoxLayout,
    QWidget,
)

from ..processing_provider.framework.branding import tr
from .background import Background
from .spectrum_view import SpectrumView


class Panel(QgsDockWidget):
    def __init__(self, iface: Any) -> None:
        super().__init__(tr("Signal and Noise"), iface.mainWindow())
        self.setObjectName("hsiDenoiseInspector")
        self.background = Background(self)
        self.layers, self.runs = QgsMapLayerComboBox(), QComboBox()
        self.layers.setFilters(_raster_filter())
        self.layers.setToolTip(tr("Choose an input layer, or a signal or noise layer that was made from one."))
        self.runs.setToolTip(tr("If this input was denoised more than once, choose which result to plot."))
        self.tools = QToolBar()
        self.tools.setIconSize(iface.iconSize(True))
        self._add_actions()
        self.view, self.slider = SpectrumView(self.background), QSlider(Qt.Orientation.Horizontal)
        self.slider.setToolTip(tr("Show the same band in the input, signal and noise layers while this panel is open."))
        self.status, self.readout, self.band_label = QLabel(), QLabel(), QLabel()
        for widget in self.layers, self.runs, self.status, self.readout:  # Long names must not widen the dock.
            widget.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Preferred)
        self.warning = QLabel(
            tr(
                "<b>These spectra do not add up:</b> signal plus noise differs from the input. Either a file was "
                "changed after the run, or the signal was clipped to an integer data type. Run again, with floating "
                "point output."
            )
        )
        self.warning.setWordWrap(True)
        self.warning.hide()
        for label in self.status, self.readout:
            label.setTextFormat(Qt.TextFormat.PlainText)
            label.setWordWrap(True)
        self.readout.setAlignment(Qt.AlignmentFlag.AlignTop)
        self.readout.setFixedHeight(2 * self.fontMetrics().lineSpacing())  # Or the plot would jump under the pointer.
        self.band_label.setMinimumWidth(
            self.fontMetrics().horizontalAdvance(tr("Band {}, {:.0f} nm").format(888, 8888))
        )
        self.setWidget(QWidget())
        column = QVBoxLayout(self.widget())
        for row in (
            [self.layers],
            [self.runs],
            [self.tools],
            [self.warning],
            [self.view],
            [self.readout],
            [self.slider, self.band_label],
            [self.status],
        ):
            line = QHBoxLayout()
            column.addLayout(line)
            for widget in row:
                line.addWidget(widget)

    def _add_actions(self) -> None:
        add = self._add_action
        self.pick_action = add("mActionIdentify", tr("Pick a pixel"), tr("Click the map to plot a pixel's spectra."))
        self.polygon_action = add(
            "mActionSelectPolygon", tr("Draw a polygon"), tr("Click its corners, and right-click to plot its mean.")
        )
        self.selection_action = add(
            "mIconSelected", tr("Selected features"), tr("Plot the mean of a vector layer's selected features.")
        )
        self.tools.addSeparator()
        self.pin_action = add("mActionPinLabels", tr("Pin"), tr("Keep this spectrum in the plot."))
        self.library_action = add(
            "mActionFileOpen", tr("Add references"), tr("Overlay spectra from an ENVI library, a CSV or an ASCII file.")
        )
        self.clear_action = add("mActionDeleteSelected", tr("Clear"), tr("Remove the pins and the references."))
        self.tools.addSeparator()
        self.continuum_action = add(
            "algorithms/mAlgorithmConvexHull", tr("Remove the continuum"), tr("It is fitted to the range in view.")
        )
        self.colour_action = add(
            "rendererCategorizedSymbol", tr("Natural colour"), tr("Show the input and the signal in natural colour.")
        )
        self.tools.addSeparator()
        self.copy_action = add("mActionEditCopy", tr("Copy CSV"), tr("Copy the plotted values, for a spreadsheet."))
        self.save_action = add("mActionFileSave", tr("Save the figure"), tr("Save the plot as PNG, SVG or PDF."))
        for action in self.pick_action, self.polygon_action, self.continuum_action:
            action.setCheckable(True)

    def _add_action(self, icon: str, name: str, hint: str) -> QAction:
        action = self.tools.addAction(QgsApplication.getThemeIcon(f"/{icon}.svg"), name)
        action.setToolTip(f"<b>{name}</b><br>{hint}")
        return action


def _raster_filter() -> Any:
    # QGIS 3.34 moved the enum.
    return Qgis.LayerFilter.RasterLayer if hasattr(Qgis, "LayerFilter") else QgsMapLayerProxyModel.Filter.RasterLayer
