"""The report's pictures, as PNG bytes. Matplotlib is used without pyplot, so any thread may draw."""

from __future__ import annotations

import io
from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from ...algorithms.assess.verdict.judge import VISIBLE_STRIPES, Verdict
from ...algorithms.core.cube import Array
from ...raster.reading.display import stretch_of
from ..framework.branding import tr
from ..showing.preview import Preview
from ..showing.spectral_plot import INPUT_COLOUR, NOISE_COLOUR, SIGNAL_COLOUR, plot_bands, positions

_WIDTH = 10.5
_LEAST_LEVEL_RANGE = 0.5
"""Either side of the mean. A stretch to the map's own range would make an even level look patchy."""
_LEAST_CORRECTION = 0.005
_UNKNOWN_COLOUR = "#b4bac0"
_LONGEST_MAP = 8
"""A map that is more times as long as it is wide is widened, to stay readable."""


def panels(rows: int, columns: int, height: float) -> tuple[Figure, Any]:
    figure = Figure((_WIDTH, height), dpi=100, constrained_layout=True)
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for panel in axes:
        panel.tick_params(labelsize=9)
        for side in ("top", "right"):
            panel.spines[side].set_visible(False)
    return figure, axes


def png(figure: Figure) -> bytes:
    canvas, buffer = FigureCanvasAgg(figure), io.BytesIO()
    # Images of fixed aspect can push their titles out of a constrained layout.
    canvas.print_figure(buffer, format="png", dpi=100, bbox_inches="tight" if figure.axes[0].images else None)
    return buffer.getvalue()


def _every_band(preview: Preview, values: Array) -> Array:
    full = np.full(preview.description.shape[0], np.nan)
    full[preview.bands] = values
    return full


def triptych(before: Array, after: Array) -> bytes:
    """One band before and after on the same stretch, and their difference."""
    figure, axes = panels(1, 3, float(np.clip(3.3 * before.shape[0] / before.shape[1], 1.2, 4.6)) + 0.35)
    (_, low, high), (_, *extremes) = stretch_of(0, before), stretch_of(0, before - after)
    limit = max(map(abs, extremes)) or 1
    titles = tr("Before"), tr("After"), tr("Removed (blue −{0:.3g}, red +{0:.3g})").format(limit)
    shown = (before, "gray", low, high), (after, "gray", low, high), (before - after, "RdBu_r", -limit, limit)
    for panel, title, (image, colours, least, most) in zip(axes, titles, shown):
        panel.imshow(image, cmap=colours, vmin=least, vmax=most, interpolation="nearest")
        panel.set_title(title, fontsize=11)
        panel.set_axis_off()
    return png(figure)


def by_wavelength(preview: Preview, curves: dict[str, Array], logarithmic: bool = False) -> bytes:
    """Each curve has a value for every band of the preview."""
    figure, axes = panels(1, len(curves), 2.8)
    x, label = positions(preview.description.spectrum)
    for panel, colour, (title, values) in zip(axes, (NOISE_COLOUR, SIGNAL_COLOUR), curves.items()):
        plot_bands(panel, x, _every_band(preview, values), color=colour)
        panel.set(xlabel=label, ylabel=title)
        positive = values[values > 0]
        if logarithmic and len(positive) and positive.max() > 10 * np.median(positive):
            panel.set_yscale("log")  # One very noisy band would flatten all the others.
        else:
            panel.set_ylim(bottom=0)
    return png(figure)


def removed_and_left(preview: Preview, verdict: Verdict) -> bytes:
    """The noise and the real detail that each band lost, beside the stripes that it keeps."""
    figure, (random, stripes) = panels(1, 2, 2.9)
    x, label = positions(preview.description.spectrum)
    for panel, values, colour, name in (
        (random, verdict.removed, SIGNAL_COLOUR, tr("Random noise removed")),
        (random, verdict.lost, NOISE_COLOUR, tr("Real detail removed")),
        (stripes, verdict.stripes, SIGNAL_COLOUR, tr("Stripes left in the result")),
    ):
        plot_bands(panel, x, _every_band(preview, values), color=colour, label=name)
    for panel, title, mark in (
        (random, tr("Variance (input's noise = 1)"), 1),
        (stripes, tr("Amplitude (input's noise = 1)"), VISIBLE_STRIPES),
    ):
        panel.axhline(mark, color=INPUT_COLOUR, linewidth=0.8, linestyle="--")
        top = max(panel.get_ylim()[1], 1.2)
        panel.set(xlabel=label, ylabel=title, ylim=(-0.02 * top, top))
        panel.legend(frameon=False, fontsize=9, ncol=2, loc="lower left", bbox_to_anchor=(0, 1))
    return png(figure)


def correction(preview: Preview, table: dict[str, Array]) -> bytes:
    """The mean spectrum before and after, above the gains and the offsets."""
    figure, (means, gains, offsets) = panels(3, 1, 7.2)
    (x, label), own = (
        positions(preview.description.spectrum),
        {name: column[preview.bands] for name, column in table.items()},
    )
    for name, colour, width, title in (
        ("mean_before", INPUT_COLOUR, 2.0, tr("Before")),
        ("mean_after", SIGNAL_COLOUR, 1.0, tr("After")),
    ):
        plot_bands(
            means, x, _every_band(preview, preview.scaled(own[name])), color=colour, linewidth=width, label=title
        )
    # As QGIS shows the values, the offset also makes up for the gain on the file's own offset.
    offset = preview.scaled(own["offset"]) - own["gain"] * preview.description.offsets[preview.bands]
    for panel, values, neutral in (gains, own["gain"], 1), (offsets, offset, 0):
        panel.axhline(neutral, color=INPUT_COLOUR, linewidth=0.8, linestyle="--")
        plot_bands(panel, x, _every_band(preview, values), color=NOISE_COLOUR)
        # Rounding errors would else fill the plot.
        least = _LEAST_CORRECTION * (neutral or np.nanmax(np.abs(preview.scaled(own["mean_before"]))))
        low, high = panel.get_ylim()
        panel.set(xlim=means.get_xlim(), ylim=(min(low, neutral - least), max(high, neutral + least)))
    for panel, title in (means, tr("Mean spectrum")), (gains, tr("Gain")), (offsets, tr("Offset")):
        panel.set_ylabel(title)
    means.legend(frameon=False, fontsize=9)
    offsets.set_xlabel(label)
    return png(figure)


def level_map(preview: Preview, level: Array, label: str, least_range: float = _LEAST_LEVEL_RANGE) -> bytes:
    """The whole raster, white at the mean level."""
    rows, columns = preview.description.shape[1:]
    shape = float(np.clip(rows / columns, 1 / _LONGEST_MAP, _LONGEST_MAP))
    figure, (panel,) = panels(1, 1, float(np.clip(8 * shape + 0.6, 2.2, 4.2)))
    reach = max(least_range, float(np.nanquantile(np.abs(level - 1), 0.99)))
    image = panel.imshow(
        level,
        cmap="RdBu_r",
        vmin=1 - reach,
        vmax=1 + reach,
        interpolation="nearest",
        extent=(0.5, columns + 0.5, rows + 0.5, 0.5),
        aspect=shape * columns / rows,
    )
    panel.set(xlabel=tr("Column"), ylabel=tr("Row"), facecolor=_UNKNOWN_COLOUR)
    for side in ("top", "right"):
        panel.spines[side].set_visible(True)
    bar = figure.colorbar(image, ax=panel, pad=0.02, label=label)
    bar.ax.set_ylim(bottom=max(0, 1 - reach))
    return png(figure)


def spectra(preview: Preview) -> bytes:
    """A dark, a middling and a bright pixel."""
    figure, axes = panels(1, 3, 2.9)
    x, label = positions(preview.description.spectrum)
    brightness = np.nansum(preview.after, axis=0).ravel()
    valid = np.flatnonzero(~np.isnan(preview.after).all(0).ravel())
    ranked = valid[np.argsort(brightness[valid])]
    kinds = {tr("Dark pixel"): 0.05, tr("Average pixel"): 0.5, tr("Bright pixel"): 0.95}
    for panel, (kind, share) in zip(axes, kinds.items()):
        row, column = divmod(int(ranked[int(share * len(ranked))]), preview.window.columns)
        # The wider line still shows where the two coincide.
        for cube, colour, width, name in (
            (preview.before, INPUT_COLOUR, 2.4, tr("Before")),
            (preview.after, SIGNAL_COLOUR, 1.0, tr("After")),
        ):
            values = _every_band(preview, preview.scaled(cube[:, row, column]))
            plot_bands(panel, x, values, color=colour, linewidth=width, label=name)
        place = preview.window.row + row + 1, preview.window.column + column + 1
        panel.set_title(tr("{} (row {}, column {})").format(kind, *place), fontsize=10)
        panel.set_xlabel(label)
    axes[0].set_ylabel(tr("Pixel value"))
    axes[0].legend(frameon=False, fontsize=9)
    return png(figure)


def eigenvalues(values: Array, rank: int | None) -> bytes:
    figure, (panel,) = panels(1, 1, 2.8)
    numbers, values = np.arange(1, len(values) + 1), np.maximum(values, 1e-12 * values[0])
    panel.semilogy(numbers, values, ".-", color=INPUT_COLOUR if rank else SIGNAL_COLOUR, linewidth=1, markersize=4)
    if rank:
        panel.semilogy(numbers[:rank], values[:rank], ".", color=SIGNAL_COLOUR, markersize=6)
        panel.axvline(rank + 0.5, color=NOISE_COLOUR, linewidth=1, label=tr("Components kept: {}").format(rank))
        panel.legend(frameon=False)
    panel.set(xlabel=tr("Component number"), ylabel=tr("Eigenvalue"))
    return png(figure)


def components(images: Array) -> bytes:
    rows = -(-len(images) // 6)
    figure, axes = panels(rows, 6, rows * (float(np.clip(1.7 * images.shape[1] / images.shape[2], 0.5, 2.6)) + 0.3))
    for panel in axes:
        panel.set_axis_off()
    for number, (panel, image) in enumerate(zip(axes, images), 1):
        _, low, high = stretch_of(0, image)
        panel.imshow(image, cmap="gray", vmin=low, vmax=high, interpolation="nearest")
        panel.set_title(str(number), fontsize=10)
    return png(figure)
