"""A pixel's spectra as a picture and as text. Nothing here touches Qt's widgets, so it can run in the background."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..algorithms.core.cube import Array
from ..algorithms.core.packages import require
from ..processing_provider.framework.branding import tr
from ..processing_provider.showing.spectral_plot import (
    INPUT_COLOUR,
    NOISE_COLOUR,
    SIGNAL_COLOUR,
    plot_bands,
    positions,
    with_breaks,
)
from ..raster.metadata.provenance import INPUT, NOISE, SIGNAL, UNCERTAINTY
from ..raster.metadata.spectrum import Spectrum

Span = tuple[float, float]
_MARGIN = 0.05


class Drawing(NamedTuple):
    pixels: Array
    """RGBA, on a clear background."""
    frame: Span
    """Where the horizontal axis starts and ends, as shares of the width."""
    span: Span
    """The axis's values at those two ends."""


@dataclass(frozen=True)
class PixelPlot:
    spectrum: Spectrum
    spectra: dict[str, Array]
    band: int | None
    """The index of the band that the map shows."""

    @property
    def x(self) -> Array:
        return positions(self.spectrum)[0]

    @property
    def roles(self) -> dict[str, str]:
        """The spectra that this pixel has, with their labels."""
        labels = {INPUT: tr("Input"), SIGNAL: tr("Signal"), NOISE: tr("Noise"), UNCERTAINTY: tr("Uncertainty")}
        return {role: label for role, label in labels.items() if role in self.spectra}

    def readout(self, x: float) -> str:
        """The values of the band that is nearest to `x` on the horizontal axis."""
        band = int(np.nan_to_num(np.abs(self.x - x), nan=np.inf).argmin())
        place = tr("Band {}") if self.spectrum.nanometres is None else tr("Band {}, {:.1f} nm")
        values = (f"{label.lower()} {self.spectra[role][band]:.4g}" for role, label in self.roles.items())
        return f"{place.format(band + 1, self.x[band])}: {', '.join(values)}"

    def csv(self) -> str:
        nanometres = self.spectrum.nanometres
        columns = {"wavelength_nm": np.full(len(self.x), np.nan) if nanometres is None else nanometres}
        columns |= {role: self.spectra[role] for role in self.roles}
        rows = (
            [str(number), *("" if np.isnan(value) else f"{value:.7g}" for value in values)]
            for number, values in enumerate(zip(*columns.values()), 1)
        )
        return "".join(",".join(row) + "\n" for row in (["band", *columns], *rows))

    def limits(self, roles: list[str], span: Span | None) -> Span | None:
        """Of the vertical axis, for the bands in view, without gross outliers."""
        seen = self._plausible() & (True if span is None else (span[0] <= self.x) & (self.x <= span[1]))
        values = np.concatenate([self.spectra[role][seen] for role in roles if role in self.spectra])
        if not len(values := values[np.isfinite(values)]) or not np.ptp(values):
            return None
        return float(values.min() - _MARGIN * np.ptp(values)), float(values.max() + _MARGIN * np.ptp(values))

    def _plausible(self) -> Array:
        """False for corrupt bands, which a run leaves unchanged and which jump by over twice the typical value."""
        values = self.spectra.get(INPUT, self.spectra.get(SIGNAL))
        if values is None or not np.isfinite(values).any():
            return np.ones(len(self.x), bool)
        typical = np.nanquantile(np.abs(values), 0.7)
        jumps = np.abs(np.nan_to_num(np.diff(values, prepend=values[0]))) > 2 * typical
        is_outlier = ndimage.binary_dilation(jumps, iterations=2) | (np.abs(values) > 20 * typical)
        return np.asarray(~is_outlier | (np.nan_to_num(self.spectra.get(NOISE, 0)) != 0))

    def draw(self, span: Span | None, size: tuple[int, int, float], ink: str) -> Drawing:
        """`size` is the width, the height and the screen's pixel ratio."""
        require("matplotlib")
        from ..processing_provider.report.figures import DRAWING, Figure, FigureCanvasAgg

        (x, label), groups = positions(self.spectrum), [[INPUT, SIGNAL], [NOISE]]
        groups = [group for group in groups if self.spectra.keys() & group]
        colours = {INPUT: INPUT_COLOUR, SIGNAL: SIGNAL_COLOUR, NOISE: NOISE_COLOUR}
        with DRAWING:
            figure = Figure((size[0] / 96, size[1] / 96), dpi=96 * size[2], facecolor="none")
            layout = {"height_ratios": [2.4, 1][: len(groups)]}
            panels = figure.subplots(len(groups), 1, sharex=True, squeeze=False, gridspec_kw=layout)[:, 0]
            for panel, group in zip(panels, groups):
                for role in (role for role in group if role in self.spectra):
                    plot_bands(panel, x, self.spectra[role], color=colours[role], label=self.roles[role])
                if SIGNAL in group and self.spectra.keys() >= {SIGNAL, UNCERTAINTY}:
                    self._draw_error_band(panel)
                _theme(panel, ink)
                if self.band is not None:
                    panel.axvline(x[self.band], color=ink, linewidth=0.7, linestyle=":")
                panel.set(xlim=span, ylim=self.limits(group, span))
            panels[-1].set_xlabel(label, color=ink, fontsize=9)
            spacing = {"borderaxespad": 0, "columnspacing": 0.8, "handlelength": 1.2}
            figure.legend(loc="upper center", ncol=4, frameon=False, fontsize=8, labelcolor=ink, **spacing)
            canvas = FigureCanvasAgg(figure)
            figure.tight_layout(pad=0.4, rect=(0, 0, 1, 1 - 20 / size[1]))
            canvas.draw()
            box = panels[0].get_position()
            return Drawing(np.array(canvas.buffer_rgba()), (box.x0, box.x1), panels[0].get_xlim())

    def _draw_error_band(self, panel: Any) -> None:
        signal, half_width = self.spectra[SIGNAL], 2 * self.spectra[UNCERTAINTY]
        style = {"color": SIGNAL_COLOUR, "alpha": 0.25, "linewidth": 0, "label": tr("±2 standard errors")}
        panel.fill_between(*with_breaks(self.x, signal - half_width, signal + half_width), **style)


def _theme(panel: Any, ink: str) -> None:
    panel.set_facecolor("none")
    panel.tick_params(colors=ink, labelsize=8)
    panel.grid(color=ink, alpha=0.12)
    for side, spine in panel.spines.items():
        spine.set(color=ink, visible=side in ("left", "bottom"))
