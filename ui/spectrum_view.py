"""The inspector's plot. It is drawn to an image in the background, in the colours of the current theme."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from qgis.PyQt.QtCore import QEvent, QSize, Qt
from qgis.PyQt.QtGui import QImage, QPainter, QPalette
from qgis.PyQt.QtWidgets import QLabel, QSizePolicy

from ..algorithms.core.cube import Array
from ..algorithms.core.packages import require
from ..processing_provider.framework.branding import tr
from ..processing_provider.showing.spectral_plot import INPUT_COLOUR, NOISE_COLOUR, SIGNAL_COLOUR, plot_bands, positions
from ..raster.metadata.provenance import INPUT, NOISE, SIGNAL
from ..raster.metadata.spectrum import Spectrum
from .background import Background


class SpectrumView(QLabel):
    """A label, because QGIS's themes are style sheets, which give their text colour to labels only."""

    def __init__(self, background: Background) -> None:
        super().__init__()
        self._background = background
        self._content: tuple[Spectrum, dict[str, Array], int | None] | None = None
        self.image: QImage | None = None
        self.setMinimumSize(260, 200)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)

    def sizeHint(self) -> QSize:
        return QSize(420, 380)

    def plot(self, spectrum: Spectrum, spectra: dict[str, Array], band: int | None) -> None:
        self._content = spectrum, spectra, band
        self._redraw()

    def clear(self) -> None:
        self._content = self.image = None
        self.update()

    def resizeEvent(self, event: QEvent) -> None:
        self._redraw()

    def changeEvent(self, event: QEvent) -> None:
        super().changeEvent(event)
        if event.type() in (QEvent.Type.PaletteChange, QEvent.Type.StyleChange):
            self._redraw()

    def paintEvent(self, event: QEvent) -> None:
        painter = QPainter(self)
        if self.image is None:
            painter.setPen(self.palette().color(QPalette.ColorRole.WindowText))
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, tr("Click the map to plot a pixel."))
        else:
            painter.drawImage(self.rect(), self.image)
        painter.end()

    def _redraw(self) -> None:
        if self._content is not None:
            size = self.width(), self.height(), self.devicePixelRatioF()
            ink = self.palette().color(QPalette.ColorRole.WindowText).name()
            self._background.submit("plot", partial(_draw, *self._content, size, ink), self._show)

    def _show(self, pixels: Array) -> None:
        if self._content is not None:
            self.image = QImage(
                pixels.tobytes(), pixels.shape[1], pixels.shape[0], QImage.Format.Format_RGBA8888
            ).copy()
            self.update()


def _draw(
    spectrum: Spectrum, spectra: dict[str, Array], band: int | None, size: tuple[int, int, float], ink: str
) -> Array:
    """RGBA pixels on a clear background."""
    require("matplotlib")
    from ..processing_provider.report.figures import DRAWING, Figure, FigureCanvasAgg

    x, label = positions(spectrum)
    lines = {
        INPUT: (0, tr("Input"), INPUT_COLOUR),
        SIGNAL: (0, tr("Signal"), SIGNAL_COLOUR),
        NOISE: (1, tr("Noise"), NOISE_COLOUR),
    }
    heights = [2.4, 1] if NOISE in spectra else [1]
    with DRAWING:
        figure = Figure((size[0] / 96, size[1] / 96), dpi=96 * size[2], facecolor="none")
        panels = figure.subplots(len(heights), 1, sharex=True, squeeze=False, gridspec_kw={"height_ratios": heights})[
            :, 0
        ]
        for role, (panel, name, colour) in lines.items():
            if role in spectra:
                plot_bands(panels[panel], x, spectra[role], color=colour, label=name)
        for panel in panels:
            _theme(panel, ink)
            if band is not None:
                panel.axvline(x[band], color=ink, linewidth=0.7, linestyle=":")
        panels[-1].set_xlabel(label, color=ink, fontsize=9)
        figure.legend(loc="upper center", ncol=3, frameon=False, fontsize=8, labelcolor=ink, borderaxespad=0)
        canvas = FigureCanvasAgg(figure)
        figure.tight_layout(pad=0.4, rect=(0, 0, 1, 1 - 20 / size[1]))
        canvas.draw()
        return np.array(canvas.buffer_rgba())


def _theme(panel: Any, ink: str) -> None:
    panel.set_facecolor("none")
    panel.tick_params(colors=ink, labelsize=8)
    panel.grid(color=ink, alpha=0.12)
    for side, spine in panel.spines.items():
        spine.set(color=ink, visible=side in ("left", "bottom"))
