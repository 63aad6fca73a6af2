"""The gain and the offset that all pixels share, by empirical Bayes.

A pixel stores exp(g) (ground + o). The data are a few weighted sums of the pixels: their mean and their leading
principal components. Each such sum is m = exp(g) (x + q o), where q is the sum of its weights and x is a sum of
ground spectra. So the components show the gain alone, and the mean shows the offset too.

- The prior of x is the library's. The sums are rotated so that their x are independent, as in generalised least
  squares. That finds the combination of pixels with the plainest ground, so an absorption whose depth varies between
  pixels does not pass for an error, even if every pixel has it.
- The priors of g and o are white, for the calibration, plus the atmosphere's.

Each round linearises about the last g, takes the Gaussian posterior of g and o, and updates all the priors' sizes.
The slope f of a sum on g is taken from its smoothed spectrum, as an instrumental variable. The rough one would make any
lower gain look right, because it makes the ground plainer.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.marchenko_pastur import marchenko_pastur_edge
from ..linalg.moments import principal_axes
from ..linalg.parallel import checkpoint
from ..linalg.products import product
from .lines import varying_lines
from .prior import Prior
from .variances import fitted_sizes, log_likelihood, resized, summed

_COMPONENTS = 4  # More gained nothing, on simulated or real scenes.
_ROUNDS, _MEAN_ROUNDS = 18, 16
_STUDENT_DEGREES = 4
_DOUBT = 3
"""A term of one shape then needs a z-score of 3.7. With none, ground that the library lacks passed for water vapour."""
_CLEAR = 4
"""A component is used if its variance is this many times the most that noise could have."""
_FIRST_GAIN = np.array([1e-4, 1e-2, 1e-3, 1e-3, 1e-2, 0.1, 0.1, 1e-2, 1e-4])
_FIRST_OFFSET = np.array([1e-5, 1e-4, 1e-5])
"""The sizes that the fit starts from, which are those of a poor product. They shrink quickly where they are wrong."""
_LARGEST_STEP = 0.5  # Of a log gain in one round, within which the linearisation holds.
_SCREENING_ROUNDS, _DECISIVE = 10, 18
"""The second is a log likelihood ratio. Clean scenes reached 11, and real products had 70 to 470."""


class Spectra(NamedTuple):
    """The statistics of a sample, in units of its mean spectrum's root mean square."""

    mean: Array
    covariance: Array
    sigma: Array
    """Of each band's random noise, roughly."""
    pixels: int
    features: Array | float = 0
    """(bands, bands): the covariance of the narrow features that the mean spectrum's ground may have."""

    @property
    def known(self) -> Array:
        """The covariance of all in the mean spectrum that is neither the library's ground nor an error."""
        return np.asarray(self.features + np.diag(self.sigma**2 / self.pixels))

    def with_features(self, prior: Prior) -> Spectra:
        """Those of the scene's own lines, and of bands whose wavelengths are a little off."""
        misplaced = np.diag((prior.rounding * prior.slope(self.mean)) ** 2)
        return self._replace(features=varying_lines(*self[:4], prior) + misplaced)


class Shared(NamedTuple):
    """The ground is gain x stored + offset. Each has a value for every band."""

    gain: Array
    offset: Array
    error: Array
    """(3, bands): the posterior variance of the log gain, its covariance with the offset, and the offset's variance."""


def shows_errors(spectra: Spectra, prior: Prior) -> bool:
    """Whether the mean spectrum is decisively likelier with errors than without. If not, it is left as it is."""
    mean, noise = spectra.mean, spectra.known
    ground, errors = _Ground(prior, mean[:, None], spectra.sigma**2), _Errors(prior)
    terms = np.concatenate([ground.terms, errors.terms[0] * np.outer(mean, mean), errors.terms[1]])
    with_errors, without = (
        log_likelihood(mean, summed(own, fitted_sizes(mean, own, sizes, noise, _SCREENING_ROUNDS)) + noise)
        for own, sizes in ((terms, np.concatenate([*ground.sizes, *errors.sizes])), (ground.terms, ground.sizes[0]))
    )
    return with_errors - without > _DECISIVE


def fit_shared(spectra: Spectra, prior: Prior) -> Shared:
    """Real errors also differ between pixels, which the first fit allows for. The second mends the mean."""
    mean, covariance, sigma, count, features = spectra
    variances, axes = principal_axes(covariance / np.outer(sigma, sigma))
    rank = min(_COMPONENTS, int((variances > _CLEAR * marchenko_pastur_edge(len(mean), count)).sum()))
    components = sigma[:, None] * axes[:, :rank] * np.sqrt(variances[:rank])
    if not rank:
        return fit_mean(spectra, prior)
    first = _fit(np.column_stack([mean, components]), sigma**2, spectra.known, prior)
    lit = spectra._replace(mean=first.gain * mean + first.offset, sigma=first.gain * sigma)
    second = fit_mean(lit._replace(features=features * np.outer(first.gain, first.gain)), prior)
    return Shared(second.gain * first.gain, second.gain * first.offset + second.offset, first.error + second.error)


def fit_mean(spectra: Spectra, prior: Prior) -> Shared:
    """A quicker fit, which makes the mean spectrum right but cannot tell a gain from an offset."""
    mean, noise = spectra.mean, spectra.known
    errors, ground, log_gain = _Errors(prior), _Ground(prior, mean[:, None], spectra.sigma**2), np.zeros(len(mean))
    for _ in range(_MEAN_ROUNDS):
        checkpoint()
        # As in `_fit`. With one sum, the data's own covariance is the smaller matrix to invert.
        lit, (gains, offsets) = mean * np.exp(-log_gain), errors.priors
        f = prior.continuum @ lit
        known = gains * np.outer(f, f) + offsets + noise * np.exp(-log_gain - log_gain[:, None])
        precision = decompose.inv(summed(ground.terms, ground.sizes[0]) + known)
        weighted = precision @ (lit + f * log_gain)
        log_gain += np.clip(gains @ (f * weighted) - log_gain, -_LARGEST_STEP, _LARGEST_STEP)
        errors.resize([f * weighted, weighted], [precision * np.outer(f, f), precision])
        ground.sizes[0] = resized(ground.terms, ground.sizes[0], weighted, precision)
    seen = gains * f, offsets
    explained = [(product(seen[i], precision) * seen[j]).sum(1) for i, j in ((0, 0), (0, 1), (1, 1))]
    return Shared(
        np.exp(-log_gain), -offsets @ weighted, np.array([np.diag(gains), 0 * mean, np.diag(offsets)]) - explained
    )


def _fit(sums: Array, noise: Array, known: Array, prior: Prior) -> Shared:
    """`sums` is (bands, any), with the mean first. `noise` is a pixel's variance, and `known` as in `Spectra`."""
    bands, count = sums.shape
    errors, ground, totals = _Errors(prior), _Ground(prior, sums, noise), np.eye(count)[0]
    log_gain, offset = np.zeros((2, bands))
    for done in range(_ROUNDS):
        checkpoint()
        lit = sums * np.exp(-log_gain)[:, None]
        if done % 3 == 0 and done < 2 * _ROUNDS / 3:
            ground.rotate(lit - np.outer(offset, totals), totals, errors.covariance)
        # To first order, a rotated sum is its ground + f g + q o.
        slopes, weights = product(prior.continuum, lit, ground.rotation).T, totals @ ground.rotation
        data = product(lit, ground.rotation).T + slopes * log_gain
        precisions = ground.precisions(known * np.exp(-log_gain - log_gain[:, None]))
        information, score = np.zeros((2, bands, 2, bands)), np.zeros((2, bands))
        for f, q, values, precision in zip(slopes, weights, data, precisions):
            design = np.array([f, np.full(bands, q)])
            information += design[:, :, None, None] * precision[:, None] * design
            score += design * (precision @ values)
        found, offset = errors.posterior(information.reshape(2 * bands, -1), score.ravel())
        ground.resize(data - slopes * found - np.outer(weights, offset), slopes, weights, precisions, errors.covariance)
        log_gain += np.clip(found - log_gain, -_LARGEST_STEP, _LARGEST_STEP)
    (gains, cross), (_, offsets) = np.einsum("ibjb->ijb", errors.covariance)
    return Shared(np.exp(-log_gain), -offset, np.array([gains, cross, offsets]))


class _Errors:
    """The prior of g and o, and their posterior covariance as (2, bands, 2, bands)."""

    def __init__(self, prior: Prior) -> None:
        atmosphere, white = prior.atmosphere, np.eye(bands := len(prior.wavelengths))
        self.terms = [np.array([white, *atmosphere]), np.array([white, atmosphere[1] + atmosphere[3], atmosphere[-1]])]
        self.sizes, self.covariance = [_FIRST_GAIN, _FIRST_OFFSET], np.zeros((2, bands, 2, bands))
        self.missed = np.diag(atmosphere[-1]) + 1e-30

    @property
    def priors(self) -> list[Array]:
        return list(map(summed, self.terms, self.sizes))

    def posterior(self, information: Array, score: Array) -> Array:
        """The mean of g and o, P (I + J P)^-1 h, as (2, bands). J is the likelihood's precision, and h its score."""
        priors, shape = self.priors, self.covariance.shape
        halves = np.s_[: shape[1]], np.s_[shape[1] :]
        scaled = np.hstack([product(information[:, own], prior) for own, prior in zip(halves, priors)])
        weighted = (inverse := decompose.inv(np.eye(len(score)) + scaled)) @ score
        self.covariance = np.reshape([product(prior, inverse[own]) for own, prior in zip(halves, priors)], shape)
        self.resize([weighted[own] for own in halves], [product(inverse[own], information[:, own]) for own in halves])
        return np.array([prior @ weighted[own] for own, prior in zip(halves, priors)])

    def resize(self, weighted: list[Array], precisions: list[Array]) -> None:
        """Each list has an item for g and for o, as `resized` takes them."""
        # What the atmosphere's shapes miss follows Student's t, so that one bad band does not pull its neighbours.
        own = self.sizes[0][-1] * np.diag(self.terms[0][-1])
        squares = ((own * weighted[0]) ** 2 + own - own**2 * np.diag(precisions[0])) / self.sizes[0][-1]
        self.sizes = [resized(*each, _DOUBT) for each in zip(self.terms, self.sizes, weighted, precisions)]
        np.fill_diagonal(self.terms[0][-1], (_STUDENT_DEGREES * self.missed + squares) / (_STUDENT_DEGREES + 1))


class _Ground:
    """The prior of each rotated sum's ground."""

    def __init__(self, prior: Prior, sums: Array, noise: Array) -> None:
        mean, count = sums[:, 0], sums.shape[1]
        terms, first = [*prior.ground, *prior.features], [1.0] * len(prior.ground) + [1e-6] * len(prior.features)
        if count > 1:  # The errors that differ between pixels.
            uneven = prior.atmosphere[[1, 3, -1]].sum(0) * np.outer(mean, mean)
            terms, first = [*terms, uneven, np.diag(noise / noise.mean())], [*first, 1e-4, 1e-6]
        self.terms, self.rotation = np.array(terms), np.eye(count)
        self.sizes = np.outer((sums**2).mean(0), first) / len(prior.ground)

    def precisions(self, known: Array) -> list[Array]:
        return [decompose.inv(each + known) for each in product(self.sizes, self.terms)]

    def rotate(self, ground: Array, totals: Array, error: Array) -> None:
        """To the eigenvectors of the expectation of X' C^-1 X, where C is the typical sum's prior."""
        precision = decompose.inv(summed(self.terms, (self.sizes / self.sizes.sum(1, keepdims=True)).mean(0)))
        designs = ground, np.broadcast_to(totals, ground.shape)
        scatter = product(ground.T, precision, ground)
        for i, j in np.ndindex(2, 2):
            scatter += product(designs[i].T, precision * error[i, :, j], designs[j])
        rotation = decompose.eigh(scatter)[1]
        self.sizes, self.rotation = (rotation.T @ self.rotation) ** 2 @ self.sizes, rotation

    def resize(self, ground: Array, slopes: Array, weights: Array, precisions: list[Array], error: Array) -> None:
        weighted, expected = [], []
        for x, f, q, precision in zip(ground, slopes, weights, precisions):
            mixed = f[:, None] * error[0][:, 1]
            unsure = np.outer(f, f) * error[0, :, 0] + q * (mixed + mixed.T) + q**2 * error[1, :, 1]
            weighted.append(precision @ x)
            expected.append(precision - product(precision, unsure, precision))
        self.sizes = resized(self.terms, self.sizes, np.array(weighted), np.array(expected))
