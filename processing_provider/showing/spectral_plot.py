"""Lines against wavelength, for the report and the inspector."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...algorithms.core.cube import Array
from ...raster.metadata.spectrum import Spectrum
from ..framework.branding import tr

# They read on a light and on a dark background.
INPUT_COLOUR, SIGNAL_COLOUR, NOISE_COLOUR = "#9aa3ab", "#1f8ad0", "#e0712b"


def positions(spectrum: Spectrum) -> tuple[Array, str]:
    """Where each band lies on the horizontal axis, and that axis's label."""
    if spectrum.nanometres is None:
        return np.arange(1.0, len(spectrum.names) + 1), tr("Band")
    return np.where(spectrum.nanometres > 0, spectrum.nanometres, np.nan), tr("Wavelength (nm)")


def with_breaks(x: Array, *curves: Array) -> list[Array]:
    """With NaN put in where the wavelengths jump or step back."""
    steps = np.diff(x)
    ratio = steps / (np.nanmedian(steps) or 1) if np.isfinite(steps).any() else steps
    breaks = np.flatnonzero((ratio <= 0) | (ratio > 5)) + 1
    return [np.insert(values.astype(float), breaks, np.nan) for values in (x, *curves)]


def plot_bands(axes: Any, x: Array, y: Array, **style: Any) -> None:
    axes.plot(*with_breaks(x, y), **{"linewidth": 1.2, **style})
