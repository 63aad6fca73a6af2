"""Draw the inspector's plot, for the screen or to a file. It uses no widget, so it can run in the background."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..algorithms.core.cube import Array
from ..algorithms.core.errors import DenoiseError
from ..algorithms.core.packages import require
from ..processing_provider.framework.branding import tr
from ..processing_provider.report.layout import DRAWING
from ..processing_provider.showing.spectral_plot import plot_bands, positions, with_breaks
from ..raster.metadata.provenance import NOISE
from ..raster.writing.staging import Staging
from .pixel_plot import Curve, PixelPlot, Span

FORMATS = "png", "svg", "pdf"
_PAGE, _PAGE_DPI = (7, 4.6), 300
"""In inches: the width of a journal's two columns."""
_LONGEST_LABEL = 48
_LEAST_HEIGHT_FOR_LABELS = 2.8
"""In inches. In a lower panel, the vertical axes' labels would overlap."""


class Drawing(NamedTuple):
    pixels: Array
    """RGBA, on a clear background."""
    frame: Span
    """Where the horizontal axis starts and ends, as shares of the width."""
    span: Span
    """The axis's values at those two ends."""
    content: PixelPlot
    curves: list[Curve]


def draw(content: PixelPlot, span: Span | None, size: tuple[int, int, float], ink: str) -> Drawing:
    """`size` is the width, the height and the screen's pixel ratio."""
    figures, curves = _figures(), content.curves(span)
    with DRAWING:
        figure = figures.Figure((size[0] / 96, size[1] / 96), dpi=96 * size[2], facecolor="none")
        canvas = figures.FigureCanvasAgg(figure)
        panel = _compose(figure, content, curves, span, ink, 8)
        canvas.draw()
        box = panel.get_position()
        return Drawing(np.array(canvas.buffer_rgba()), (box.x0, box.x1), panel.get_xlim(), content, curves)


def save(content: PixelPlot, span: Span | None, path: Path) -> Path:
    """In black on white and at one size, whatever the theme and the panel's shape."""
    if (kind := path.suffix[1:].lower()) not in FORMATS or path.is_dir():
        raise DenoiseError(tr("A figure needs the name of a file that ends in .png, .svg or .pdf."))
    figures = _figures()
    with Staging() as staging, DRAWING:
        figure = figures.Figure(_PAGE, dpi=_PAGE_DPI, facecolor="white")
        figures.FigureCanvasAgg(figure)
        _compose(figure, replace(content, band=None), content.curves(span), span, "black", 9, content.pixel.title)
        try:
            figure.savefig(staging.stage(path, [path]), format=kind, dpi=_PAGE_DPI, facecolor="white")
        except (OSError, ImportError) as error:
            raise DenoiseError(tr("Cannot write {}: {}.").format(path, error)) from error
        staging.commit()
    return path


def _figures() -> Any:
    require("matplotlib")
    from ..processing_provider.report import figures

    return figures


def _compose(
    figure: Any, content: PixelPlot, curves: list[Curve], span: Span | None, ink: str, points: int, title: str = ""
) -> Any:
    """Returns the upper panel."""
    x, x_label = positions(content.files.spectrum)
    groups = [curves[:-1], curves[-1:]] if len(curves) > 1 and curves[-1].key == NOISE else [curves]
    y_labels = tr("Continuum removed") if content.removes_continuum else content.files.quantity, tr("Noise")
    layout = {"height_ratios": [2.4, 1][: len(groups)]}
    panels = figure.subplots(len(groups), 1, sharex=True, squeeze=False, gridspec_kw=layout)[:, 0]
    entries = []
    shadings: dict[str, Any] = {}
    for panel, group, y_label in zip(panels, groups, y_labels):
        for curve in group:
            plot_bands(panel, x, curve.values, color=curve.colour, linestyle="--" if curve.is_reference else "-")
            entries.append((panel.lines[-1], _label(curve, content)))
            if curve.absorption:
                panel.plot(curve.absorption.position, 1 - curve.absorption.depth, "o", color=curve.colour, markersize=4)
            for label, half_width, factor, alpha in (
                (tr("±2 standard errors"), curve.error, 2, 0.3),
                (tr("±1 standard deviation of the pixels"), curve.spread, 1, 0.1),
            ):
                if half_width is not None:
                    edges = with_breaks(x, curve.values - factor * half_width, curve.values + factor * half_width)
                    shadings.setdefault(label, panel.fill_between(*edges, color=curve.colour, alpha=alpha, linewidth=0))
        _theme(panel, ink, points)
        if content.band is not None:
            panel.axvline(x[content.band], color=ink, linewidth=0.7, linestyle=":")
        panel.set(xlim=span, ylim=content.limits(group, span))
        if figure.get_figheight() > _LEAST_HEIGHT_FOR_LABELS:
            panel.set_ylabel(_plain(y_label), color=ink, fontsize=points + 1)
    panels[-1].set_xlabel(x_label, color=ink, fontsize=points + 1)
    entries += [(patch, label) for label, patch in shadings.items()]
    figure.tight_layout(pad=0.5, rect=(0, 0, 1, max(_add_legend(figure, entries, ink, points, title), 0.4)))
    return panels[0]


def _add_legend(figure: Any, entries: list[tuple[Any, str]], ink: str, points: int, title: str) -> float:
    """Above the plot, in as many columns as fit. Returns where it ends, as a share of the figure's height."""
    style = {"borderaxespad": 0.1, "columnspacing": 1, "handlelength": 1.6, "labelspacing": 0.3, "labelcolor": ink}
    font = {"size": points, "family": _families()}
    for columns in range(min(len(entries), 4), 0, -1):
        legend = figure.legend(
            *zip(*entries), loc="upper center", ncol=columns, frameon=False, prop=font, title=title, **style
        )
        box = legend.get_window_extent(figure.canvas.get_renderer())
        if box.width <= figure.bbox.width or columns == 1:
            break
        legend.remove()
    return float(box.y0 / figure.bbox.height)


@cache
def _families() -> list[str]:
    """From version 3.6, Matplotlib takes a letter that its own font lacks from the next. These have Chinese ones."""
    from matplotlib.font_manager import fontManager

    pattern = r"Noto Sans CJK.*|Microsoft YaHei|Yu Gothic|Malgun Gothic|PingFang SC|Arial Unicode MS|WenQuanYi.*"
    return ["DejaVu Sans", *sorted({font.name for font in fontManager.ttflist if re.fullmatch(pattern, font.name)})]


def _label(curve: Curve, content: PixelPlot) -> str:
    half = _LONGEST_LABEL // 2
    label = curve.label if len(curve.label) <= _LONGEST_LABEL else f"{curve.label[:half]}…{curve.label[1 - half :]}"
    if curve.absorption:
        has_wavelengths = content.files.spectrum.nanometres is not None
        words = tr("{}: depth {:.3f} at {:.0f} nm") if has_wavelengths else tr("{}: depth {:.3f} in band {:.0f}")
        label = words.format(label, *curve.absorption)
    return _plain(label)


def _plain(text: str) -> str:
    """Matplotlib takes dollar signs for a formula, and hides a label that starts with an underscore."""
    return "".join(each if each.isprintable() else " " for each in text).replace("$", r"\$").lstrip("_")


def _theme(panel: Any, ink: str, points: int) -> None:
    panel.set_facecolor("none")
    panel.tick_params(colors=ink, labelsize=points)
    panel.grid(color=ink, alpha=0.12)
    for side, spine in panel.spines.items():
        spine.set(color=ink, visible=side in ("left", "bottom"))
