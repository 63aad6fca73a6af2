"""The last stage: what was removed must look like noise at every scale, and whatever does not goes back.

It sees only the residual (the input less the signal) in stored units, and the noise's sigma and correlation. Under the
null hypothesis the whitened residual u is white with a variance of at most 1, and so is its scaled sum

    m = sum of u over a window / sqrt(variance of that sum)

over any square window. Windows are 1, 2, 4, 8 and 16 pixels wide. Each m has two tests:

- A chi-square test of |m|^2, for a feature with any spectrum.
- Matched filters for Gaussian bumps over adjacent bands, as absorptions and emissions make.

Where a test rejects the hypothesis, the feature's spectrum d is estimated by matching pursuit, plus a shrunk share of
what that leaves. A single pixel gets d back. In a wider window each pixel gets back its own amount of d, so the
feature keeps its outline, and only the noise of one spectral direction returns with it.

References
----------
Mallat and Zhang, "Matching pursuits with time-frequency dictionaries", IEEE Trans. Signal Process. 41(12), 1993.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage, sparse, special

from ..core.cube import Array
from ..core.gaussian import Gaussian
from ..core.tile import put_columns
from ..core.windows import Window, round_up
from ..filters.sharing import REACH, Sharing
from ..linalg import decompose
from ..linalg.products import product
from .covariance import NoiseCovariance

MARGIN = 8
"""Half of the widest window. Windows lie on the raster's own grid, so a tile needs no more to leave no seam."""
_FALSE_ALARMS, _FALSE_BUMPS = 1e-5, 3e-4
"""For each window. A false bump returns the noise of a few bands only, so it may be commoner."""
LARGEST_MOVE = 5.5
"""In sigmas. Gaussian noise goes further once in 26 million samples."""
_BLOCK_SIDES = (2, 4, MARGIN)
_BUMP_WIDTHS = (0.3, 1, 2, 4, 8)
"""Standard deviations, in bands."""
_MOST_BUMPS, _FURTHER_BUMP = 6, 3.5
"""Once a test has failed, bumps down to this z-score are taken to belong to the feature."""
_SHARP_SIDE = 4
"""In wider windows the amounts are smoothed."""
_LEAST_VARIANCE = 0.01
"""Added to the correlation's diagonal, so that whitening does not rely on a direction that has next to no noise."""
_UNEVENNESS = 3
"""Resampling repeats some pixels and not others, so a window's variance can exceed the mean by this over its side."""
_SKEW = 0.7
"""Widens sigma by this many counts for each sample in a sum: Cornish and Fisher's correction at about five sigma."""


def frame(core: Window) -> Window:
    """A tile's core and its margin, on the grid of the windows. It may reach beyond the raster."""
    top, left = (start // MARGIN * MARGIN - MARGIN for start in core[:2])
    return Window(top, left, round_up(core.bottom, MARGIN) + MARGIN - top, round_up(core.right, MARGIN) + MARGIN - left)


class ResidualTest:
    def __init__(
        self,
        noise: NoiseCovariance,
        sharing: Sharing,
        strong: int,
        quantum: Array,
        loudest: float = 1,
        is_resampled: bool = False,
    ) -> None:
        """`strong` components keep their noise, so the residual lacks them.

        `quantum` is one count in sigmas, in the bands that have photon noise, and zero in the others.
        `loudest` is the most noise variance that a pixel may have, over what its sigma says.
        """
        bands = len(noise.sigma)
        self.colour = self.whiten = self.prior = None
        bumps = _bumps(bands)
        if not noise.independent:
            unit = noise.colour / noise.sigma[:, None]
            colour = decompose.cholesky(product(unit, unit.T) + _LEAST_VARIANCE * np.eye(bands))
            self.colour, self.whiten = colour.astype(np.float32), decompose.inv(colour).astype(np.float32)
            self.prior = Gaussian(np.zeros(bands), decompose.inv(product(colour, colour.T)))
            bumps = product(bumps, self.whiten.T)
        self.bumps = (bumps / np.linalg.norm(bumps, axis=1, keepdims=True)).astype(np.float32)
        self.bump_limit = float(-special.ndtri(_FALSE_BUMPS / 2 / len(bumps)))
        self.freedom = max(bands - strong, bands / 2)
        self.quantum, self.loudest = quantum.astype(np.float32)[:, None], loudest
        lags = np.abs(np.arange(-REACH, REACH + 1))
        overlaps = {side: np.maximum(1 - lags / side, 0) for side in (2, *(2 * side for side in _BLOCK_SIDES))}
        self.sum_variance = {side: max(each @ sharing.correlation @ each, 1) for side, each in overlaps.items()}
        """Of a sum of the noise over a square window, for each of its pixels."""
        self.unevenness = _UNEVENNESS * is_resampled

    def not_noise(self, residual: Array, valid: Array) -> tuple[Array, Array]:
        """The pixels that lost more than noise, and what they get back as (bands, pixels).

        `residual` is (bands, rows, columns) over a `frame`, in sigmas, and zero where nothing was observed. It is
        overwritten. The result is complete only inside the frame's margin.
        """
        spectra, seen = residual.reshape(len(residual), -1), valid.astype(np.float32)
        changed = np.maximum(spectra.max(0), -spectra.min(0)) > LARGEST_MOVE
        if self.prior:
            # A zero among correlated noise would look like a spike, so it gets the value that the others imply.
            self.prior.impute(spectra, (spectra == 0) & valid.ravel())
        flat = spectra if self.whiten is None else product(self.whiten, spectra)
        lone, features, loudness = self._test_pixels(flat)
        # A bright pixel must not set off every window around it, so it counts for no more than a faint one.
        faint = features * np.minimum(self.bump_limit / np.linalg.norm(features, axis=0), 1)
        put_columns(flat, lone, flat.take(lone, axis=1) - features + faint)
        sums, counts, found = (
            flat.reshape(residual.shape),
            seen * (1 if self.unevenness else loudness.reshape(seen.shape)),
            [],
        )
        for side in _BLOCK_SIDES:
            sums, counts = _block_sums(sums), _block_sums(counts)
            if side == 2:
                found.append((2, 2, *self._test_windows(sums, counts, 2)))
            found.append((2 * side, side, *self._test_windows(_pair_sums(sums), _pair_sums(counts), 2 * side)))
        put_columns(flat, lone, flat.take(lone, axis=1) - faint)

        changed[lone] = True
        for side, step, corners, _ in found:
            changed[_places(side, step, corners, valid.shape[1])] = True
        pixels, column = np.flatnonzero(changed), np.cumsum(changed) - 1
        white = flat.take(pixels, axis=1)
        back = np.zeros_like(white)
        # Smaller windows come last, as they know a feature's outline best.
        for side, step, corners, spectrum in reversed(found):
            if spectrum.size:
                places = _places(side, step, corners, valid.shape[1])
                _give_back(back, white, column[places], seen.take(places), spectrum)
        noise = white - back
        white[:, column[lone]] += features
        if self.colour is not None:
            white, noise = product(self.colour, white), product(self.colour, noise)
        limit = LARGEST_MOVE * self._widening(1)
        return pixels, (white - np.clip(noise, -limit, limit)) * seen.take(pixels)

    def _widening(self, pixels: int) -> Array:
        return np.asarray(1 + np.float32(_SKEW / pixels**0.5) * self.quantum)

    def _test_pixels(self, white: Array) -> tuple[Array, Array, Array]:
        """Those of (bands, pixels) that hold a feature of their own, those features, and every pixel's variance."""
        scaled = white / self._widening(1) if self.quantum.any() else white
        energy = np.einsum("ij,ij->j", scaled, scaled)
        pixels = np.flatnonzero(energy > _chi_square_limit(self.freedom, 0.05))
        loudness = np.clip(energy / len(white), 1, self.loudest).astype(np.float32)
        sigmas = np.sqrt(loudness[pixels])
        rejected, features = self._features(scaled.take(pixels, axis=1) / sigmas, len(white))
        pixels = pixels[rejected]
        # One pixel cannot show where its feature ends, so the stronger that is, the more of the rest goes back too.
        own = scaled.take(pixels, axis=1) / sigmas[rejected]
        features = own - (own - features) * np.minimum(len(white) / np.einsum("ij,ij->j", own, own), 1)
        return pixels, features * sigmas[rejected] * self._widening(1), loudness

    def _test_windows(self, sums: Array, counts: Array, side: int) -> tuple[Array, Array]:
        """The places of the windows that hold a feature, as (2, windows), and its spectrum."""
        means = sums.reshape(len(sums), -1)
        means = means / self._widening(side**2) if self.quantum.any() else means
        variance = np.maximum(counts.ravel(), 1) * np.float32(self.sum_variance[side])
        # Most windows are plainly noise, and skip the matched filters.
        limit = _chi_square_limit(self.freedom, 0.2 if side > 2 else 0.02)
        energy = np.einsum("ij,ij->j", means, means) / variance
        windows = np.flatnonzero(energy > limit)
        loudness = np.clip(energy[windows] / self.freedom, 1, 1 + self.unevenness / side)
        means = means.take(windows, axis=1) / np.sqrt(variance[windows] * loudness, dtype=np.float32)
        rejected, features = self._features(means, self.freedom)
        # So scaled, a projection on the feature gives the window's mean just the feature back.
        features /= np.sqrt(np.maximum(np.einsum("ij,ij->j", features, means[:, rejected]), (features**2).sum(0)))
        return np.array(np.unravel_index(windows[rejected], counts.shape)), features

    def _features(self, means: Array, freedom: float) -> tuple[Array, Array]:
        """A mask of the (bands, windows) that fail a test, and the feature in each of those."""
        scores = product(self.bumps, means)
        rejected = np.maximum(scores.max(0), -scores.min(0)) > self.bump_limit
        rejected |= np.einsum("ij,ij->j", means, means) > _chi_square_limit(freedom, _FALSE_ALARMS)
        means, scores = means[:, rejected], scores[:, rejected]
        rest = means.copy()
        for _ in range(_MOST_BUMPS):
            best = np.abs(scores).argmax(0)
            size = np.take_along_axis(scores, best[None], 0)[0]
            rest -= self.bumps[best].T * np.where(np.abs(size) > _FURTHER_BUMP, size, 0)
            scores = product(self.bumps, rest)
        usual = np.float32(_chi_square_limit(freedom, 0.05))
        return rejected, means - rest * (usual / np.maximum(np.einsum("ij,ij->j", rest, rest), usual)) ** 2


def _chi_square_limit(freedom: float, false_alarms: float) -> float:
    return float(special.chdtri(freedom, false_alarms))


def _bumps(bands: int) -> Array:
    """(bumps, bands): Gaussians of each width, about one standard deviation apart."""
    places = np.arange(bands)
    return np.concatenate(
        [
            np.exp(-0.5 * np.minimum(((places - places[:: max(1, int(width)), None]) / width) ** 2, 60))
            for width in _BUMP_WIDTHS
            if 4 * width <= max(bands, 2)
        ]
    )


def _block_sums(images: Array) -> Array:
    """Over 2 x 2 blocks that do not overlap."""
    rows = images[..., ::2, :] + images[..., 1::2, :]
    return np.asarray(rows[..., ::2] + rows[..., 1::2])


def _pair_sums(images: Array) -> Array:
    """Over every 2 x 2 block."""
    rows = images[..., :-1, :] + images[..., 1:, :]
    return np.asarray(rows[..., :-1] + rows[..., 1:])


def _places(side: int, step: int, corners: Array, width: int) -> Array:
    """The flat indices of the pixels of some windows, as (windows, side, side)."""
    rows, columns = step * corners[..., None, None] + np.indices((side, side))[:, None]
    return np.asarray(rows * width + columns)


def _give_back(back: Array, white: Array, places: Array, seen: Array, features: Array) -> None:
    """Bring what goes `back` up to each pixel's amount of its window's feature, in place.

    `back` and `white` are (bands, pixels), and `places` and `seen` are (windows, side, side). The amounts come from the
    residual as it was, so that a pixel depends on nothing beyond its own windows. Overlapping windows are averaged.
    """
    lost, given = (np.einsum("iw,iwrc->wrc", features, each.take(places, axis=1)) for each in (white, back))
    if places.shape[1] > _SHARP_SIDE:
        lost = _smoothed(lost) * seen / np.maximum(_smoothed(seen), 1)
    pixels, index, covers = np.unique(places.ravel(), return_inverse=True, return_counts=True)
    windows = np.arange(places.size) // places[0].size
    amounts = sparse.csr_matrix(((lost - given).ravel() / covers[index], (index, windows)), dtype=np.float32)
    put_columns(back, pixels, back.take(pixels, axis=1) + (amounts @ features.T).T)


def _smoothed(windows: Array) -> Array:
    for axis in 1, 2:
        windows = ndimage.convolve1d(windows, [1, 2, 1], axis, mode="constant")
    return windows
