"""The part of the errors that varies across the scene, from smile or from uneven water vapour.

It is a gain exp(sum over j of pattern[j] x field[j]), where each pattern is a spectrum and each field a smooth image.
No geometry is assumed, so it holds on a map too. The fit works on the log spectra of cells of 4 x 4 pixels.

1. Their maximum autocorrelation factors are the combinations of bands whose images are smoothest (Switzer and Green,
   1984). The ground has edges, so the smoothest factors are nearly free of it. They are the candidate fields.
2. A field's regression spectrum is the atmosphere's pattern, plus any ground that happens to go with the field. The two
   priors split it. A field is used only if the atmosphere's part is decisively likelier than none.

Each tile measures the fields in its own cells, and smooths them. So it needs no more than its halo.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, ndimage

from ..core.cube import Array
from ..core.tile import Sample
from ..core.windows import shifted
from ..linalg import decompose
from ..linalg.block_sums import block_sums
from ..linalg.columns import select
from ..linalg.moments import gram, moments, principal_axes
from ..linalg.parallel import in_parallel
from ..linalg.products import product
from .prior import Prior, methane_absorption
from .reflectance import Reflectance
from .variances import fitted_sizes, log_likelihood, summed

_SMOOTH = 5
"""A candidate's variance is this many times that between adjacent cells. Smoothing would blur a rougher field."""
_DECISIVE = 30  # A log likelihood ratio. Fields of ground alone reached 2.
CELL = 4
_KERNEL = np.array([1, 2, 3, 2, 1], np.float32) / 9
HALO = CELL * (len(_KERNEL) // 2 + 2)
"""The kernel's reach, a cell for the interpolation, and the rest of a pixel's own cell."""
_FEWEST_PAIRS, _CELLS_PER_FACTOR, _MOST_FACTORS = 100, 10, 30
_DARK = 0.03
"""Of the mean spectrum's brightness. It is added before taking logs, which would blow up the noise of a dark band."""
_DIM = 0.3
"""A cell with this share of the mean brightness has a quarter of the weight. Water shows nothing of a gain."""
_RARE = 3
"""A cell is weighted down from this many times the usual squared distance, as its ground may leak into the fields."""
_LEAST_WEIGHT = 0.02  # Where the cells around weigh less than this, the correction fades out.
_ALIKE = 0.3  # The most that the mean log spectra of two flights differ. A cloud differs from land by 1.
_ROUNDS = 12


def cell_means(images: Array) -> Array:
    """Of (images, ..., rows, columns). Rows and columns that fill no cell are left out."""
    return block_sums(block_sums(images)) / np.float32(CELL**2)


@dataclass(frozen=True)
class _Cells:
    """Turns stored spectra into the log spectra of cells."""

    zero: Array
    unit: Array
    """(bands,): the stored value of no light, and the stored size of the mean spectrum's brightness."""
    brightness: float

    def of(self, means: Array, valid: Array) -> tuple[Array, Array]:
        """From the cells' means and their pixels' mask, and with their weights. A cell with a gap has none."""
        zero, unit = (np.float32(each).reshape(-1, *[1] * valid.ndim) for each in (self.zero, self.unit))
        light = ((means - zero) / unit).clip(0)
        squares = (light.mean(0) / self.brightness) ** 2
        is_whole = cell_means(valid[None])[0] == 1
        return np.log(light + np.float32(_DARK)), is_whole * (squares / (squares + _DIM**2)) ** 2


@dataclass(frozen=True)
class Variation:
    cells: _Cells
    has_other_flight: bool
    """Whether the pixels under another atmosphere were fitted too, because their ground is alike. Clouds are not."""
    mean: Array
    analysis: Array
    """(factors, bands): from a cell's centred log spectrum to factors of unit variance. The fields come first."""
    patterns: Array
    """(bands, fields)."""
    limits: Array
    """(2, fields): the range of each field in the sample."""

    def in_cells(self, means: Array, valid: Array) -> Array:
        """The (fields, ..., rows, columns) smoothed fields."""
        logs, weights = self.cells.of(means, valid)
        factors = product(self.analysis, logs - self.mean.reshape(-1, *[1] * valid.ndim))
        weights = weights / np.maximum((factors**2).mean(0) / _RARE, 1) ** 2
        fields = np.clip(factors[: self.patterns.shape[1]], *self.limits.reshape(2, -1, *[1] * valid.ndim))
        sums = np.concatenate([fields * weights, weights[None]])
        for axis in -1, -2:
            sums = ndimage.convolve1d(sums, _KERNEL, axis, mode="constant")
        return np.asarray(sums[:-1] / np.maximum(sums[-1], _LEAST_WEIGHT))


def fit_variation(sample: Sample, reflectance: Reflectance, most: int = 4) -> Variation | None:
    """Up to `most` fields are tried."""
    data, valid, priors = sample.data, sample.valid, reflectance.priors
    if min(valid.shape[1:]) < CELL:
        return None
    cells = _Cells(reflectance.zero, reflectance.unit, float(reflectance.spectra.mean.clip(0).mean()))
    logs, weights = cells.of(cell_means(data), valid)
    used = ordinary = weights > 0.4
    if reflectance.ordinary is not None:
        ordinary, others = (
            used & (cell_means(each[None])[0] == 1) for each in (reflectance.ordinary, ~reflectance.ordinary)
        )
        is_alike = ordinary.any() and others.any() and _distance(logs[:, ordinary], logs[:, others]) < _ALIKE
        used = used if is_alike else ordinary
    pairs = [shifted(used.shape, *lag) for lag in ((0, 1), (1, 0))]
    steps = np.hstack([select(logs[there] - logs[here], used[here] & used[there]) for here, there in pairs])
    if steps.shape[1] < _FEWEST_PAIRS:
        return None
    spectra = select(logs, used)
    (mean, covariance), count = moments(spectra), spectra.shape[1]
    sigma = reflectance.spectra.sigma / np.exp(mean) / CELL
    axes = principal_axes(covariance / np.outer(sigma, sigma))[1][:, : min(_MOST_FACTORS, count // _CELLS_PER_FACTOR)]
    axes = axes.T / sigma
    ridge = 1e-3 * np.eye(len(axes))
    ratios, turn = linalg.eigh(product(axes, covariance, axes.T) + ridge, gram(product(axes, steps)) / 2 + ridge)
    analysis = product((turn / np.sqrt(ratios)).T[::-1], axes)
    regressions, tried = product(covariance, analysis.T), min(most, int((ratios > _SMOOTH).sum()))

    def pattern(field: int) -> Array:
        parts, evidence = np.zeros(len(mean)), 0.0
        for bands, prior in priors:
            rough, noise = regressions[bands, tried:], sigma[bands] ** 2 / count
            parts[bands], more = _split(regressions[bands, field], rough, noise, np.exp(mean[bands]), prior)
            evidence += more
        return parts * (evidence > _DECISIVE)

    patterns = np.array(in_parallel(pattern, range(tried))).reshape(tried, len(mean))
    if not len(kept := np.flatnonzero(patterns.any(1))):
        return None
    analysis = np.vstack([analysis[kept], np.delete(analysis, kept, 0)])
    centre = logs[:, ordinary].mean(1)
    fields = product(analysis[: len(kept)], spectra - centre[:, None])
    faded = [each * reflectance.faded(each * np.exp(mean)) for each in patterns[kept]]
    parts = centre, analysis, np.transpose(faded), np.array([fields.min(1), fields.max(1)])
    return Variation(cells, used is not ordinary, *(part.astype(np.float32) for part in parts))


def _distance(logs: Array, others: Array) -> float:
    return float(np.sqrt(np.mean((logs.mean(1) - others.mean(1)) ** 2)))


def _split(spectrum: Array, rough: Array, noise: Array, level: Array, prior: Prior) -> tuple[Array, float]:
    """The atmosphere's part of a change of log spectra at this `level`, and its log likelihood ratio against none.

    `rough` is (bands, any): the spectra of the other factors, which are the scene's own ground.
    """
    library = np.concatenate([prior.ground, prior.features]) / np.outer(level, level)
    plume = methane_absorption(prior.wavelengths, prior.widths)
    ground = np.concatenate([[product(rough, rough.T), np.outer(plume, plume)], library])
    first = np.repeat([0.03, 1e-3, 1e-8, 1e-3], [2, len(prior.ground), len(prior.features), len(prior.atmosphere)])
    sizes = fitted_sizes(spectrum, terms := np.concatenate([ground, prior.atmosphere]), first, np.diag(noise), _ROUNDS)
    alone = summed(ground, fitted_sizes(spectrum, ground, first[: len(ground)], np.diag(noise), _ROUNDS)) + np.diag(
        noise
    )
    both = summed(terms, sizes) + np.diag(noise)
    part = summed(prior.atmosphere, sizes[len(ground) :]) @ decompose.solve(both, spectrum)
    return part, log_likelihood(spectrum, both) - log_likelihood(spectrum, alone)
