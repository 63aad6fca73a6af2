"""The inspector's plot. It is drawn to an image in the background, in the colours of the current theme."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from qgis.PyQt.QtCore import QEvent, QSize, Qt, pyqtSignal
from qgis.PyQt.QtGui import QImage, QPainter, QPalette
from qgis.PyQt.QtWidgets import QLabel, QSizePolicy

from ..processing_provider.framework.branding import tr
from .background import Background
from .pixel_plot import PixelPlot, Span
from .plot_figure import Drawing, draw

_ZOOM_PER_NOTCH, _NOTCH, _FEWEST_BANDS = 0.7, 120, 4


class SpectrumView(QLabel):
    """A label, because QGIS's themes are style sheets, which give their text colour to labels only."""

    pointed_at = pyqtSignal(str)

    def __init__(self, background: Background) -> None:
        super().__init__()
        self._background = background
        self.content: PixelPlot | None = None
        self.image: QImage | None = None
        self.span: Span | None = None
        """The part of the horizontal axis that the user has zoomed to."""
        self.drawn: Drawing | None = None
        self._held: float | None = None
        self.setMinimumSize(240, 180)
        self.setSizePolicy(QSizePolicy.Policy.Expanding, QSizePolicy.Policy.Expanding)
        self.setMouseTracking(True)
        self.setToolTip(tr("Scroll to zoom, drag to pan, and double-click to see the whole spectrum."))

    def sizeHint(self) -> QSize:
        return QSize(420, 300)

    def plot(self, content: PixelPlot) -> None:
        self.content = content
        self._redraw()

    def clear(self) -> None:
        self.content = self.image = self.drawn = None
        self.pointed_at.emit("")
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
            painter.drawText(self.rect(), Qt.AlignmentFlag.AlignCenter, tr("Click the map to plot a pixel's spectrum."))
        else:
            painter.drawImage(self.rect(), self.image)
        painter.end()

    def wheelEvent(self, event: Any) -> None:
        if self.drawn:
            (low, high), x = self.span or self.drawn.span, self._value_under(event)
            factor = _ZOOM_PER_NOTCH ** (event.angleDelta().y() / _NOTCH)
            self._show_span(x - (x - low) * factor, x + (high - x) * factor)

    def mousePressEvent(self, event: Any) -> None:
        self._held = self._value_under(event) if self.drawn else None

    def mouseMoveEvent(self, event: Any) -> None:
        if self.drawn:
            if self.span and self._held is not None and event.buttons() & Qt.MouseButton.LeftButton:
                shift = self._held - self._value_under(event)
                self._show_span(self.span[0] + shift, self.span[1] + shift)
            self.pointed_at.emit(self.drawn.content.readout(self.drawn.curves, self._value_under(event)))

    def mouseDoubleClickEvent(self, event: Any) -> None:
        self.span = None
        self._redraw()

    def _value_under(self, event: Any) -> float:
        if self.drawn is None:
            return 0.0
        # Qt 6 has only the first for a wheel, and Qt 5 only the second for a click.
        pointer = event.position() if hasattr(event, "position") else event.pos()
        (left, right), (low, high) = self.drawn.frame, self.span or self.drawn.span
        return float(low + (pointer.x() / self.width() - left) / (right - left) * (high - low))

    def _show_span(self, low: float, high: float) -> None:
        if self.content is None or not np.isfinite(x := self.content.x).any():
            return
        first, last = float(np.nanmin(x)), float(np.nanmax(x))
        if (width := high - low) >= _FEWEST_BANDS * (last - first) / len(x):
            low = min(max(low, first), last - width)
            self.span = (low, low + width) if width < last - first else None
            self._redraw()

    def _redraw(self) -> None:
        if self.content is not None:
            size = self.width(), self.height(), self.devicePixelRatioF()
            ink = self.palette().color(QPalette.ColorRole.WindowText).name()
            self._background.submit("plot", partial(draw, self.content, self.span, size, ink), self._show)

    def _show(self, drawing: Drawing) -> None:
        if self.content is not None:
            self.drawn, (rows, columns, _) = drawing, drawing.pixels.shape
            self.image = QImage(drawing.pixels.tobytes(), columns, rows, QImage.Format.Format_RGBA8888).copy()
            self.update()
