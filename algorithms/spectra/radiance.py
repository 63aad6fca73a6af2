"""Tell a radiance from a reflectance, by the depth of the gases' absorptions."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from .prior import Prior

_MIXED, _WATER = (
    ((725, 748, 776, 805), (1965, 1995, 2025, 2110)),
    ((860, 920, 975, 1060), (1030, 1105, 1160, 1250)),
)
"""In nanometres: the edges of each absorption and of its shoulders. The most telling comes first."""
_MIXED_SHARE, _DRIEST, _WATER_SHARE = 0.35, 0.15, 0.6
"""A radiance has at least these shares of the standard depths. The last holds where only water vapour is in view."""
_HUMID = 0.4  # With this share of vapour's depth, the ground is no open water.
_TELLING = 0.08  # The least standard depth that counts.
_DARK = 0.03  # The share of the spectrum's peak that is added to a dark continuum.
_AROUND, _MOST_BANDS = 60, 100  # The ground is fitted this many nanometres beyond the shoulders, to so many bands.
_ROUGH = 0.02  # The share by which a spectrum may miss the ground's prior where no gas absorbs.


class _Shares(NamedTuple):
    """Of an absorption's standard depth."""

    seen: float
    unexplained: float
    """Liquid water has troughs at the same places, so this is what no ground explains. Over dark water, a correction's
    own errors can be as deep, but they have spikes too, which are subtracted. Rough wavelengths make it too small."""


def is_radiance(prior: Prior, mean: Array) -> bool:
    """Any correction takes out oxygen and carbon dioxide, whose amounts are known. Water vapour's may be wrong."""
    mixed, water = (next(filter(None, (_shares(prior, mean, each) for each in gas)), None) for gas in (_MIXED, _WATER))
    if not mixed:
        return bool(water and water.unexplained > _WATER_SHARE)
    if water and water.unexplained > _HUMID:
        return mixed.seen > _MIXED_SHARE
    return mixed.unexplained > _MIXED_SHARE and (not water or water.unexplained > _DRIEST)


def _shares(prior: Prior, mean: Array, edges: tuple[float, ...]) -> _Shares | None:
    """None if the bands do not show the absorption, or have no light around it."""
    near = np.flatnonzero((prior.wavelengths > edges[0] - _AROUND) & (prior.wavelengths < edges[-1] + _AROUND))
    near = near[prior.wavelengths[near].argsort()][:: 1 + len(near) // _MOST_BANDS]
    at, spectrum, dark = prior.wavelengths[near], mean[near], _DARK * np.abs(mean).max()
    if not (np.histogram(at, edges)[0].all() and (spectrum > 0).all()):
        return None
    local = Prior(at, prior.widths[near])
    if (usual := _depth(at, standard := local.transmittance, edges)) <= _TELLING:
        return None
    # The ground's posterior mean, from the bands that the gases leave alone.
    level = spectrum + dark
    library, misses = local.ground.mean(0) * np.mean(level**2), level * (_ROUGH + 2 * (1 - standard))
    ground = library @ decompose.solve(library + np.diag(misses**2), spectrum)
    excess = (level / (ground.clip(0) + dark) - 1)[(at >= edges[1]) & (at <= edges[2])]
    seen = _depth(at, level, edges)
    return _Shares(seen / usual, min(seen, -excess.min() - excess.max(initial=0)) / usual)


def _depth(wavelengths: Array, spectrum: Array, edges: tuple[float, ...]) -> float:
    """Of the lowest band between the inner edges, below the line through the highest band to each side.

    That holds even if the wavelengths are off by a band.
    """
    parts = [np.flatnonzero((wavelengths >= low) & (wavelengths <= high)) for low, high in zip(edges, edges[1:])]
    left, centre, right = (part[(sign * spectrum[part]).argmax()] for part, sign in zip(parts, (1, -1, 1)))
    continuum = np.interp(wavelengths[centre], wavelengths[[left, right]], spectrum[[left, right]])
    return float(1 - spectrum[centre] / continuum)
