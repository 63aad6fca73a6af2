"""Geometry of the PyWavelets transforms."""

from __future__ import annotations

from ..core.packages import require
from ..core.windows import round_up


def wavelet_halo(wavelet: str, levels: int) -> int:
    """The reach of a transform and its inverse, in whole cells of the coarsest level so that tiles share a grid."""
    return round_up((require("pywt").Wavelet(wavelet).dec_len - 1) * (2**levels - 1), 2**levels)
