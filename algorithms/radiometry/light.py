"""How one flight line saw the ground: pixel = ground x exp(drift + view) + haze, in each band.

The drift is linear between knots along the line, and includes the line's gain. The view's effect is a cubic in the
view that is zero at nadir, and its coefficients are linear in the kinds of ground.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..core.cube import Array
from ..linalg.arrays import cached_parts
from ..linalg.products import product
from .kinds import Kinds
from .track import Track

POWERS = 3
_WIDEST = 1.3  # The cubic is held constant beyond this view.
_KNOTS_PER_WIDTH, _MOST_KNOTS = 2, 60


def knots_of(track: Track) -> Array:
    first, last = track.stations[0], track.stations[-1] + 1e-6
    return np.linspace(first, last, int(np.clip(_KNOTS_PER_WIDTH * (last - first) / track.width + 1, 2, _MOST_KNOTS)))


def between(knots: Array, along: Array) -> tuple[Array, Array]:
    """The knot before each distance, and the share of the way to the next."""
    places = np.interp(along, knots, np.arange(len(knots)))
    before = places.astype(int).clip(0, len(knots) - 2)
    return before, places - before


def view_terms(views: Array, kinds: Array) -> Array:
    """(POWERS x kinds, pixels)."""
    views = views.clip(-_WIDEST, _WIDEST).astype(np.float32)
    return np.concatenate([views**power * kinds for power in range(1, POWERS + 1)])


@dataclass(frozen=True)
class Light:
    track: Track
    kinds: Kinds
    drift: Array
    """(bands, knots)."""
    view: Array
    """(bands, terms)."""
    haze: Array

    def removed(self, spectra: Array, places: Array) -> Array:
        """In place, from (bands, pixels). Ground that is unlike all other, such as a panel, keeps its view's effect."""
        along, views = self.track.seen(places)
        (kinds, likeness), (before, share) = self.kinds.measured(spectra), between(knots_of(self.track), along)
        first, pixels = before.min(), np.arange(len(before))
        hats = np.zeros((before.max() + 2 - first, len(before)), np.float32)
        hats[before - first, pixels], hats[before + 1 - first, pixels] = 1 - share, share
        terms = np.vstack([hats, view_terms(views, kinds * likeness)])
        weights = -np.hstack([self.drift[:, first : first + len(hats)], self.view]).astype(np.float32)
        for bands in cached_parts(spectra):
            own, haze = spectra[bands], self.haze[bands, None].astype(np.float32)
            size = np.abs(own)
            own -= np.minimum(np.maximum(haze, -size), size, out=size)  # Water that was clipped to zero has no haze.
            own *= np.exp(product(weights[bands], terms), out=size)
        return spectra
