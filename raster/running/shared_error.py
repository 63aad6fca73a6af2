"""The part of a polished cube's uncertainty that all pixels share. The uncertainty layer keeps it in its metadata."""

from __future__ import annotations

from typing import Callable

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.method import Finish
from ...algorithms.core.scene import Scene
from ...algorithms.spectra.correction import Correction
from ..access.gdal_calls import metadata, open_raster, reporting
from ..metadata.envi_header import number_list
from ..reading.source import Source

_KEYS = [f"HSI_DENOISE_SHARED_{term}" for term in ("GAIN", "CROSS", "OFFSET")]
"""For each band, the variance of the correction's log gain, its covariance with the offset, and the offset's."""


def shared_error_items(correction: Finish | None, scene: Scene, kept: Array | None) -> dict[str, str]:
    """In stored units, for the input's bands that the outputs have."""
    if not isinstance(correction, Correction):
        return {}
    terms = np.zeros((3, scene.view.cube.shape[0]))
    terms[:, scene.screen.bands] = correction.error
    for copy in scene.screen.copies:
        terms[:, copy.band] = np.average(correction.error[:, copy.sources], 1, np.abs(copy.weights))
    terms = terms if kept is None else terms[:, kept]
    return {key: " ".join(f"{value:.4g}" for value in values) for key, values in zip(_KEYS, terms)}


def shared_variance(uncertainty: Source) -> Callable[[Array], Array]:
    """Of a polished signal of (..., bands), in scaled values. If the layer has lost it, all counts as shared."""
    with reporting(f"Cannot open {uncertainty.name}"):
        items, scales = metadata(open_raster(uncertainty.name)), uncertainty.description.scales
    try:
        gains, cross, offsets = (number_list(key, items.get(key, ""), len(scales)) for key in _KEYS)
    except DenoiseError:
        return lambda signal: np.full(signal.shape, np.inf)
    return lambda signal: ((gains * signal + 2 * cross * scales) * signal + offsets * scales**2).clip(0)
