"""The last stage: what was removed must look like noise at every scale, and whatever does not is restored.

It sees only the residual (the input less the signal) in stored units, and the noise's sigma and correlation. Under the
null hypothesis the whitened residual u is white with a variance of at most 1, and so is its scaled sum

    m = sum of u over a window / sqrt(variance of that sum)

over any square window. Windows are 1, 2, 4, 8 and 16 pixels wide. Each m has up to three tests:

- A chi-square test of |m|^2, for a feature with any spectrum.
- The same within the few directions in which real materials differ, where it needs a weaker feature.
- Matched filters for Gaussian bumps over adjacent bands, as absorptions and emissions make.

Where a test rejects the hypothesis, the feature's spectrum d is estimated by matching pursuit, plus a shrunk share of
the remainder. A single pixel gets d back. In a wider window each pixel gets back its residual's projection on d, so the
feature keeps its outline, and only the noise of one spectral direction returns with it.

References
----------
Mallat and Zhang, "Matching pursuits with time-frequency dictionaries", IEEE Trans. Signal Process. 41(12), 1993.
"""

from __future__ import annotations

from typing import Callable

import numpy as np
from scipy import linalg, ndimage, sparse, special

from ..core.cube import Array
from ..core.windows import Window, round_up
from ..filters.spatial_correlation import REACH, SpatialCorrelation
from ..linalg import decompose
from ..linalg.arrays import cached_parts
from ..linalg.banded import Banded
from ..linalg.block_sums import block_sums
from ..linalg.columns import put_columns, take_columns
from ..linalg.gaussian import Gaussian
from ..linalg.products import product
from ..linalg.whitening import NoiseCovariance
from ..stripes.course import summing_matrix

MARGIN = 8
"""Half of the widest window. Windows lie on the raster's own grid, so a tile needs no more to leave no seam."""
_FALSE_ALARMS, _FALSE_FEATURES = 1e-5, 3e-4
"""False-alarm rates for each window: of the first test, and of each of the others, which restore far less noise."""
LARGEST_MOVE = 5.5
"""The most, in sigmas, by which denoising may change a sample. Gaussian noise exceeds it once in 26 million."""
_BLOCK_SIDES = (2, 4, MARGIN)
"""Windows of twice these sides, in pixels, are tested at these strides, so that they overlap by half."""
_BUMP_WIDTHS = (0.3, 1, 2, 4, 8)
"""The standard deviations of the matched filters' Gaussians, in bands."""
_LINE_WIDTH = 0.6
"""Likewise, for a line as wide as one band. The others detect it, but matching pursuit needs it to get its shape."""
_NARROW, _BLOCK_BUMPS, _NEGLIGIBLE = 2, 64, 2e-3
"""Bumps up to this width are sorted together, and applied so many at a time, without weights under the third number."""
_MOST_BUMPS, _FURTHER_BUMP = 6, 3.5
"""Matching pursuit stops after this many bumps, or when the best has less than this z-score."""
_CHUNK = 3000
"""So many spectra stay in the cache through a test."""
_SHARP_SIDE = 4
"""In windows wider than this, the pixels' coefficients are smoothed."""
_LEAST_VARIANCE = 0.01
"""Added to the correlation's diagonal, so that whitening does not rely on a direction that has next to no noise."""
_UNEVENNESS = 3
"""Resampling repeats only some pixels, so a window's variance may be up to 1 + this / side times the mean."""
_SKEW = 0.7
"""For Poisson noise, a sum of n samples has its sigma widened by this many counts / sqrt(n). That is the Cornish-Fisher
correction for skewness at a z-score of about 5."""


def frame(core: Window) -> Window:
    """A tile's core and its margin, on the grid of the windows. It may reach beyond the raster."""
    top, left = (start // MARGIN * MARGIN - MARGIN for start in core[:2])
    return Window(top, left, round_up(core.bottom, MARGIN) + MARGIN - top, round_up(core.right, MARGIN) + MARGIN - left)


class ResidualTest:
    def __init__(
        self,
        noise: NoiseCovariance,
        spatial_correlation: SpatialCorrelation,
        strong: int,
        count_size: Array,
        peak_variance: float = 1,
        is_resampled: bool = False,
    ) -> None:
        """`strong` components pass the filter with their noise, so each costs the residual a degree of freedom.

        `count_size`, (bands,), is one count in sigmas where a band has photon noise, and zero elsewhere.
        `peak_variance` is the largest ratio of a pixel's true noise variance to its stated one.
        """
        bands = len(noise.sigma)
        self.colour = self.whiten = self.prior = None
        self.materials = np.zeros((0, bands), np.float32)
        """(directions, bands), orthonormal in the whitened space."""
        if not noise.independent:
            unit = noise.colour / noise.sigma[:, None]
            colour = decompose.cholesky(product(unit, unit.T) + _LEAST_VARIANCE * np.eye(bands))
            whiten = linalg.solve_triangular(colour, np.eye(bands), lower=True)
            self.colour, self.whiten = colour.astype(np.float32), whiten.astype(np.float32)
            self.prior = Gaussian(np.zeros(bands), product(whiten.T, whiten))
        bumps, lines = (self.whitened(_bumps(bands, widths).T).T for widths in (_BUMP_WIDTHS, (_LINE_WIDTH,)))
        self.bumps = np.array([each / np.linalg.norm(each) for each in (*bumps, *lines)], np.float32)
        self.banded_bumps = Banded(self.bumps[: len(bumps)], _BLOCK_BUMPS, _NEGLIGIBLE)
        self.bump_limit = float(-special.ndtri(_FALSE_FEATURES / 2 / len(bumps)))
        self.dof = max(bands - strong, bands / 2)
        self.count_size, self.peak_variance = count_size.astype(np.float32)[:, None], peak_variance
        lags = np.abs(np.arange(-REACH, REACH + 1))
        overlaps = {side: np.maximum(1 - lags / side, 0) for side in (2, *(2 * side for side in _BLOCK_SIDES))}
        self.sum_variance = {
            side: max(each @ spatial_correlation.correlation @ each, 1) for side, each in overlaps.items()
        }
        """By side: the variance of the noise's sum over a square window, divided by the number of its pixels."""
        self.unevenness = _UNEVENNESS * is_resampled

    def lost_signal(self, residual: Array, valid: Array, kept: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        """What to add back: the part that is always `kept`, and the features that it misses. Then their pixels.

        `residual` is (bands, rows, columns) over a `frame`, in sigmas, and zero where nothing was observed. The result
        has its shape and units, and is complete only inside the frame's margin. For `kept`, see `TurnDown`.
        """
        spectra, seen = residual.reshape(len(residual), -1), valid.astype(np.float32)
        if self.prior:
            # A zero among correlated noise would look like a spike, so it gets the value that the others imply.
            self.prior.impute(spectra, (spectra == 0) & valid.ravel())
        flat = self.whitened(spectra)
        (changed, energy, sums), amounts = self._summed(spectra, flat, valid.shape), product(self.materials, flat)
        lone, features, variance_ratio = self._test_pixels(flat, energy, amounts)
        # A bright pixel must not set off every window around it, so it counts for no more than a faint one.
        faint = features * np.minimum(self.bump_limit / np.linalg.norm(features, axis=0), 1)
        rows, columns = np.divmod(lone, valid.shape[1])
        _subtract_at(sums, rows // 2, columns // 2, features - faint)
        variance = seen if self.unevenness else seen * variance_ratio.reshape(seen.shape)
        found = self._test_every_size(sums, wide := block_sums(sums), variance)
        # Nor must it leave a halo.
        _subtract_at(wide, rows // 4, columns // 4, faint)
        amounts[:, lone] -= product(self.materials, features)
        lost = kept(self.coloured(wide), amounts.reshape(len(amounts), *valid.shape))

        changed[lone] = True
        for places, _ in found:
            changed[places] = True
        pixels, column = np.flatnonzero(changed), np.cumsum(changed) - 1
        given_back, white = take_columns(lost, pixels), take_columns(flat, pixels)
        white -= self.whitened(given_back)
        white[:, column[lone]] -= features
        noise = _minus_features(white, [(column[places], seen.take(places), each) for places, each in found])
        white[:, column[lone]] += features
        white, noise = self.coloured(white), self.coloured(noise)
        limit = LARGEST_MOVE * self._widening(1)
        white -= np.minimum(np.maximum(noise, -limit, out=noise), limit, out=noise)
        white += given_back
        put_columns(lost.reshape(spectra.shape), pixels, white)
        return lost, changed.reshape(valid.shape)

    def whitened(self, spectra: Array) -> Array:
        """From sigmas, with the bands first, to where the noise is white."""
        return spectra if self.whiten is None else product(self.whiten, spectra)

    def coloured(self, white: Array) -> Array:
        return white if self.colour is None else product(self.colour, white)

    def _summed(self, spectra: Array, white: Array, shape: tuple[int, ...]) -> tuple[Array, Array, Array]:
        """One pass finds the pixels with a sample that moved too far, each one's energy, and the sums of 2 x 2."""
        largest, energy = np.zeros((2, white.shape[1]), np.float32)
        sums, weights = np.empty((len(white), shape[0] // 2, shape[1] // 2), np.float32), self._widening(1)[:, 0] ** -2
        for bands in cached_parts(white):
            np.maximum(largest, (squares := np.square(spectra[bands])).max(0), out=largest)
            energy += np.einsum("i,ij->j", weights[bands], squares if white is spectra else np.square(white[bands]))
            sums[bands] = block_sums(white[bands].reshape(-1, *shape))
        return largest > LARGEST_MOVE**2, energy, sums

    def _test_every_size(self, pairs: Array, fours: Array, variance: Array) -> list[tuple[Array, Array]]:
        """From the smallest size up: the `_places` of the windows that hold a feature, and its spectrum in each.

        `pairs` and `fours` are the sums over blocks with those sides.
        """
        counts, found = variance[None], []

        def test(sums: Array, counts: Array, side: int, step: int) -> None:
            corners, features = self._test_windows(sums, counts[0], side)
            if features.size:
                found.append((_places(side, step, corners, variance.shape[1]), features))

        for step, sums in zip(_BLOCK_SIDES, (pairs, fours, block_sums(fours))):
            counts = block_sums(counts)
            if step == 2:
                test(sums, counts, 2, 2)
            test(block_sums(sums, 1), block_sums(counts, 1), 2 * step, step)
        return found

    def _widening(self, pixels: int) -> Array:
        return np.asarray(1 + np.float32(_SKEW / pixels**0.5) * self.count_size)

    def _test_pixels(self, white: Array, energy: Array, amounts: Array) -> tuple[Array, Array, Array]:
        """Test (bands, pixels) singly. Returns the rejected pixels, their features, and every pixel's variance."""
        widening = self._widening(1)
        pixels = np.flatnonzero((energy > _chi_square_limit(self.dof, 0.05)) | self._is_material(amounts))
        variance_ratio = np.clip(energy / len(white), 1, self.peak_variance).astype(np.float32)
        sigmas = np.sqrt(variance_ratio[pixels])
        scaled = _scaled_columns(white, pixels, widening, sigmas)
        rejected, features = self._features(scaled, len(white))
        # One pixel cannot show where its feature ends, so the stronger that is, the more of the rest goes back too.
        own = scaled.compress(rejected, axis=1)
        features = own - (own - features) * np.minimum(len(white) / _energy(own), 1)
        return pixels[rejected], features * sigmas[rejected] * widening, variance_ratio

    def _test_windows(self, sums: Array, counts: Array, side: int) -> tuple[Array, Array]:
        """The places of the windows that hold a feature, as (2, windows), and its spectrum."""
        means, widening = sums.reshape(len(sums), -1), self._widening(side**2)
        variance = np.maximum(counts.ravel(), 1) * np.float32(self.sum_variance[side])
        # Most windows are plainly noise, and skip the matched filters.
        limit = _chi_square_limit(self.dof, 0.2 if side > 2 else 0.02)
        energy = _energy(means, widening) / variance
        windows = np.flatnonzero((energy > limit) | self._is_material(product(self.materials, means), variance))
        variance_ratio = np.clip(energy[windows] / self.dof, 1, 1 + self.unevenness / side)
        means = _scaled_columns(means, windows, widening, np.sqrt(variance[windows] * variance_ratio, dtype=np.float32))
        rejected, features = self._features(means, self.dof)
        # So scaled, a projection on the feature gives the window's mean just the feature back.
        features /= np.sqrt(np.maximum(np.einsum("ij,ij->j", features, means[:, rejected]), (features**2).sum(0)))
        return np.array(np.unravel_index(windows[rejected], counts.shape)), features

    def _is_material(self, amounts: Array, variance: Array | float = 1) -> Array:
        """A mask of the windows that fail the chi-square test of their `amounts` of the materials' directions."""
        return np.asarray(_energy(amounts) > variance * _chi_square_limit(max(len(amounts), 1), _FALSE_FEATURES))

    def _features(self, means: Array, dof: float) -> tuple[Array, Array]:
        """A mask of the (bands, windows) that fail a test, and the feature in each of those, by matching pursuit."""
        rejected = (_energy(means) > _chi_square_limit(dof, _FALSE_ALARMS)) | self._is_material(
            product(self.materials, means)
        )
        for start in range(0, len(rejected), _CHUNK):
            for scores in self.banded_bumps.by_block(means[:, start : start + _CHUNK]):
                rejected[start : start + _CHUNK] |= np.abs(scores, out=scores).max(0) > self.bump_limit
        means = means.compress(rejected, axis=1)
        rest, active = means.T.copy(), np.arange(means.shape[1])
        for _ in range(_MOST_BUMPS):
            scores = product(rest[active], self.bumps.T)
            best = np.abs(scores).argmax(1)
            size = scores[np.arange(len(best)), best]
            active, best, size = (each[np.abs(size) > _FURTHER_BUMP] for each in (active, best, size))
            rest[active] -= self.bumps[best] * size[:, None]
        rest = rest.T
        if directions := len(self.materials):
            inside = product(self.materials, rest)
            rest = rest - product(self.materials.T, inside * (1 - _noise_share(inside, directions)))
        return rejected, means - rest * _noise_share(rest, dof)


def _subtract_at(images: Array, rows: Array, columns: Array, spectra: Array) -> None:
    """In place. Several of the (bands, pixels) spectra may have one place."""
    places, index = np.unique(rows * images.shape[2] + columns, return_inverse=True)
    images.reshape(len(images), -1)[:, places] -= (
        summing_matrix(index, len(places), np.ones(len(index))) @ spectra.T
    ).T


def _noise_share(spectra: Array, dof: float) -> Array:
    """The share of each of (bands, pixels) that is taken for noise: all of it, unless its energy is unusual."""
    usual = np.float32(_chi_square_limit(dof, 0.05))
    return np.asarray((usual / np.maximum(_energy(spectra), usual)) ** 2)


def _energy(spectra: Array, widening: Array | None = None) -> Array:
    """The squared length of each of (bands, pixels), once each band is divided by its `widening`."""
    if widening is None or (widening == 1).all():
        return np.asarray(np.einsum("ij,ij->j", spectra, spectra))
    return np.asarray(sum(_energy(spectra[bands] * (1 / widening[bands])) for bands in cached_parts(spectra)))


def _scaled_columns(spectra: Array, pixels: Array, by_band: Array, by_pixel: Array) -> Array:
    scaled = take_columns(spectra, pixels)
    for bands in cached_parts(scaled):
        scaled[bands] *= 1 / by_band[bands]
        scaled[bands] /= by_pixel
    return scaled


def _chi_square_limit(dof: float, false_alarms: float) -> float:
    return float(special.chdtri(dof, false_alarms))


def _bumps(bands: int, widths: tuple[float, ...]) -> Array:
    """(bumps, bands): Gaussians of each width, about one standard deviation apart."""
    shapes = [(width, centre) for width in widths for centre in range(0, bands, max(1, int(width)))]
    shapes = [shape for shape in shapes if 4 * shape[0] <= max(bands, 2)]
    shapes.sort(key=lambda shape: (shape[0] > _NARROW, shape[1]))
    sigmas, centres = np.array(shapes, np.float32).reshape(-1, 2).T[..., None]
    return np.asarray(np.exp(-0.5 * np.minimum(((np.arange(bands, dtype=np.float32) - centres) / sigmas) ** 2, 60)))


def _places(side: int, step: int, corners: Array, width: int) -> Array:
    """The flat indices of the pixels of some windows, as (windows, side, side)."""
    rows, columns = step * corners[..., None, None] + np.indices((side, side))[:, None]
    return np.asarray(rows * width + columns)


def _minus_features(white: Array, found: list[tuple[Array, Array, Array]]) -> Array:
    """A (bands, pixels) residual, less each pixel's projection on the features of its windows.

    Each item of `found` has the columns of some windows' pixels and their validity, both as (windows, side, side), and
    the (bands, windows) features. The coefficients come from the original residual, so that a pixel depends on nothing
    beyond its own windows. Each window is tapered, so that it leaves no edge, and overlapping ones are averaged.
    """
    residual = white.T.copy()
    left = residual.copy()
    # Smaller windows come last, as they know a feature's outline best.
    for turn, (places, seen, features) in enumerate(reversed(found)):
        lost, side = _coefficients(residual, places, features), places.shape[1]
        given = lost - _coefficients(left, places, features) if turn else 0
        weights = np.broadcast_to(_taper(side), lost.shape).ravel()
        if side > _SHARP_SIDE:
            lost = _smoothed(lost) * seen / np.maximum(_smoothed(seen), 1)
        pixels, windows = places.ravel(), np.arange(places.size) // places[0].size
        shares = ((lost - given).ravel() * weights / np.bincount(pixels, weights).clip(1)[pixels]).astype(np.float32)
        coefficients = sparse.csr_matrix((shares, (pixels, windows)), (len(left), len(places)))
        spectra = features.T.copy()
        for part in cached_parts(left):
            left[part] -= coefficients[part] @ spectra
    return left.T.copy()


def _taper(side: int) -> Array:
    """A round Tukey window: 1 out to half of the radius, from where it falls to 0 at the middle of each side."""
    radius = np.hypot(*np.indices((side, side)) - (side - 1) / 2) / (side / 2 + 0.5)
    return np.asarray(np.sin(np.pi * (1 - radius).clip(0, 0.5)) ** 2)


def _coefficients(spectra: Array, places: Array, features: Array) -> Array:
    """The scalar product of each window's pixels, from (pixels, bands), with its feature."""
    step = max(1, _CHUNK // 3 // places[0].size)
    parts = (np.s_[start : start + step] for start in range(0, len(places), step))
    return np.concatenate(
        [np.einsum("wrci,wi->wrc", spectra.take(places[part], axis=0), features.T[part].copy()) for part in parts]
    )


def _smoothed(windows: Array) -> Array:
    for axis in 1, 2:
        windows = ndimage.convolve1d(windows, [1, 2, 1], axis, mode="constant")
    return windows
