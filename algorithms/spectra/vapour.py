"""Water vapour's error in each pixel, where it changes abruptly: over a cloud, or across a seam between two flights.

A pixel is x = ground exp(t a), where a is vapour's absorption and t the error in its amount. Let K be the library's
covariance and m the mean spectrum. The matched filter f = K^-1 (a m) nearly cancels any ground, so t = f'x / (f a)'x.

The largest group of pixels with one t is the ordinary one, and alone decides the shared and the smooth correction. Any
other pixel gets a further gain in proportion to its departure from that group.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.columns import take_columns
from ..linalg.products import product
from ..linalg.robust import robust_sigma
from .prior import Prior

_TEETH, _OTHER_GASES, _FEATURES = 1e-4, 1e-3, 1e-5
"""The variances that K allows for the calibration, for the atmosphere's other errors, and for narrow absorptions."""
_SIGMAS = 4  # The significance of a departure. Chance then gives 6 in 100,000 pixels one.
_LEAST_SPREAD = 0.01
"""Of t among the ordinary pixels. Different kinds of ground differ by about this much, and a cloud by 0.2 or more."""
_LIKELY = 0.06
"""Of two groups, the one whose t is nearer to zero is preferred, by a factor of e for each such step."""
_DIM = 0.2  # Below this share of the usual sensitivity, as in water, a pixel does not show its vapour.
_BLIND = 0.05  # With a larger standard error of t, the bands do not show it.
_ROUNDS, _WINDOW = 8, 2.5  # Of the trimmed mean and standard deviation, and their window in those deviations.


@dataclass(frozen=True)
class Vapour:
    bands: Array
    """Those that are used."""
    filters: Array
    """(2, all bands): f and f a in stored units, scaled so that the second gives the mean spectrum 1."""
    zero: Array
    whitening: Array
    """(bands used, bands used): it gives the length of what is neither ground nor vapour, as an error of f'x."""
    centre: float = 0
    spread: float = _LEAST_SPREAD
    """The mean and the standard deviation of t in the ordinary pixels."""
    scatter: float = _LEAST_SPREAD
    """Likewise, about its smooth part."""

    @classmethod
    def of(cls, prior: Prior, bands: Array, mean: Array, zero: Array, unit: Array) -> Vapour | None:
        """`mean` is in units of the brightness. It, `zero` and `unit` have a value for all bands."""
        own, other_gases = mean[bands], prior.atmosphere[3:].sum(0) - prior.atmosphere[4]
        library = prior.ground.mean(0) + _FEATURES * prior.features.sum(0) + _TEETH * np.eye(len(bands))
        whitening = decompose.inv(decompose.cholesky(library + _OTHER_GASES * other_gases * np.outer(own, own)))
        target = whitening @ (prior.vapour * own)
        if not (size := np.linalg.norm(target)) > 1 / _BLIND:
            return None
        filters = np.zeros((2, len(mean)), np.float32)
        filters[:, bands] = target @ whitening * [np.ones(len(bands)), prior.vapour] / size**2 / unit[bands]
        whitening -= np.outer(target, target @ whitening) / size**2
        return cls(bands, filters, zero, (whitening / unit[bands] / size / np.sqrt(len(bands))).astype(np.float32))

    def measured(self, data: Array) -> tuple[Array, Array]:
        """Of (bands, ...) spectra: f'x, less its part at the ordinary t, and the sensitivity (f a)'x."""
        seen, sensitivity = (each - row @ self.zero for each, row in zip(product(self.filters, data), self.filters))
        return seen - self.centre * sensitivity, sensitivity

    def centred(self, data: Array, valid: Array) -> Vapour:
        """On the ordinary group of a sample."""
        seen, sensitivity = self.measured(data)
        if not (shown := valid & (sensitivity > _DIM)).any():
            return self
        amounts = seen[shown] / sensitivity[shown]
        counts, edges = np.histogram(amounts, 1000, (-2.5, 2.5))
        density = ndimage.gaussian_filter1d(counts.astype(float), 2) * np.exp(-np.abs(edges[1:]) / _LIKELY)
        centre, spread = edges[density.argmax()], _LEAST_SPREAD
        for _ in range(_ROUNDS):
            if len(near := amounts[np.abs(amounts - centre) < _WINDOW * spread]):
                centre, spread = near.mean(), max(near.std(), _LEAST_SPREAD)
        return replace(self, centre=float(centre), spread=float(spread))

    def is_ordinary(self, data: Array) -> Array:
        seen, sensitivity = self.measured(data)
        return np.asarray(np.abs(seen) < _SIGMAS * self.spread * np.maximum(sensitivity, 1))

    def slopes(self, patterns: Array, mean: Array) -> Array:
        """The change of t with each of the (bands, any) log gains, at a stored spectrum."""
        return np.asarray(self.filters[0] * (mean - self.zero) @ patterns)

    def with_scatter(self, data: Array, smooth: Array, ordinary: Array) -> Vapour:
        seen, sensitivity = self.measured(data)
        return replace(self, scatter=float(robust_sigma((seen - smooth * sensitivity)[ordinary][None])[0]))

    def departures(self, data: Array, smooth: Array) -> Array:
        """(2, ...): by how much t lies above, and below, the ordinary one plus its `smooth` part.

        Breiman's non-negative garrote makes it zero within the error, and leaves a large one unbiased. The error grows
        with what is neither ground nor vapour in a pixel, so an unknown material does not pass for a cloud.
        """
        seen, sensitivity = self.measured(data)
        seen -= smooth * sensitivity
        error = max(self.scatter, _LEAST_SPREAD / 2) * np.maximum(sensitivity, 1)
        pixels = np.flatnonzero((np.abs(seen) > _SIGMAS * error) & (sensitivity > _DIM))
        spectra = take_columns(data, pixels)[self.bands] - self.zero[self.bands, None].astype(np.float32)
        error = np.maximum(error.take(pixels), np.linalg.norm(product(self.whitening, spectra), axis=0))
        own, found = seen.take(pixels), np.zeros(seen.shape, np.float32)
        found.put(pixels, own / sensitivity.take(pixels) * (1 - (_SIGMAS * error / own) ** 2).clip(0))
        return np.array([found.clip(0), (-found).clip(0)])
