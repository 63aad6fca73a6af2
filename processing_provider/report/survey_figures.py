"""The pictures of a mosaic and of a calibration, as PNG bytes."""

from __future__ import annotations

import numpy as np

from ...raster.reading.display import colour_bands
from ...raster.surveys.calibration import Calibrated
from ...raster.surveys.mosaic import Mosaicked
from ...raster.surveys.values import good_bands
from ..framework.branding import tr
from ..showing.spectral_plot import NOISE_COLOUR, plot_bands, positions
from .figures import panels, png

_SIDE, _MOST_LABELS = 400, 12


def before_and_after(done: Mosaicked) -> bytes:
    good, shape = np.flatnonzero(good_bands(done.description)), done.description.shape[1:]
    colours = good[colour_bands(done.description.spectrum.selected(good).nanometres, len(good)) or [0, 0, 0]]
    step = done.block * -(-max(shape) // (done.block * _SIDE))
    images = np.full((2, 3, *(-(-side // step) for side in shape)), np.nan)
    least_views = np.full(images.shape[2:], np.inf)
    for line, light in zip(done.matching.lines, done.matching.lights):
        shown = np.flatnonzero((line.places % step < done.block).all(0))
        cells, views = (line.places[:, shown] // step).astype(int), np.abs(line.track.seen(line.places[:, shown])[1])
        if (is_nearer := views < least_views[tuple(cells)]).any():
            own, cells = shown[is_nearer], cells[:, is_nearer]
            after = light.removed(line.means[:, own], line.places[:, own]) if light else line.means[:, own]
            images[(..., *cells)] = line.means[colours][:, own], after[colours]
            least_views[tuple(cells)] = views[is_nearer]
    seen = np.isfinite(images[1]).all(0)
    low, high = np.quantile(images[1][:, seen] if seen.any() else np.ones((3, 1)), [0.01, 0.99], axis=1)[
        ..., None, None
    ]
    figure, axes = panels(1, 3, float(np.clip(3.2 * shape[0] / shape[1], 1.5, 7)) + 0.35)
    for panel, title, image in zip(axes, (tr("As the lines were"), tr("Matched")), images):
        stretched = np.nan_to_num((image - low) / (high - low + 1e-30), nan=1).clip(0, 1) ** 0.7
        panel.imshow(np.moveaxis(stretched, 0, -1), interpolation="nearest")
        panel.set_title(title, fontsize=11)
    before, after = images.sum(1)
    change = 100 * (after / np.where(before > 0, before, np.nan) - 1)
    reach = max(1, np.quantile(np.abs(np.nan_to_num(change)), 0.99))
    figure.colorbar(axes[2].imshow(change, cmap="RdBu_r", vmin=-reach, vmax=reach, interpolation="nearest"), ax=axes[2])
    axes[2].set_title(tr("Change in percent"), fontsize=11)
    for panel in axes:
        panel.set_axis_off()
    return png(figure)


def gains(done: Mosaicked) -> bytes:
    (figure, (panel,)), (x, label) = panels(1, 1, 3.2), positions(done.description.spectrum)
    for title, gain in zip(done.titles, done.matching.corrections[0]):
        plot_bands(panel, x, np.where(good_bands(done.description), gain, np.nan), label=_plain(title))
    panel.set(xlabel=label, ylabel=tr("Gain"))
    if len(done.titles) <= _MOST_LABELS:
        panel.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    return png(figure)


def targets(done: Calibrated) -> bytes:
    (figure, (panel,)), (x, label) = panels(1, 1, 3.6), positions(done.description.spectrum)
    for index, (name, known, error) in enumerate(zip(done.names, done.targets.reflectances, done.targets.left_out())):
        plot_bands(panel, x, known, color=f"C{index % 10}", linestyle="--", linewidth=0.8)
        plot_bands(panel, x, known + error, color=f"C{index % 10}", label=_plain(name))
    panel.set(xlabel=label, ylabel=tr("Reflectance (dashed: known)"))
    if len(done.names) <= _MOST_LABELS:
        panel.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    return png(figure)


def empirical_line(done: Calibrated) -> bytes:
    (figure, axes), (x, label) = panels(1, 2, 2.9), positions(done.description.spectrum)
    for panel, title, values in zip(axes, (tr("Gain"), tr("Offset")), done.line):
        plot_bands(panel, x, values, color=NOISE_COLOUR)
        panel.set(xlabel=label, ylabel=title)
    axes[1].set_ylim(min(axes[1].get_ylim()[0], -0.01), max(axes[1].get_ylim()[1], 0.01))
    return png(figure)


def _plain(name: str) -> str:
    """Matplotlib takes dollars for a formula, and hides a label that starts with an underscore."""
    return " " + name[:40].replace("$", r"\$")
