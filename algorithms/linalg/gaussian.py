"""A multivariate Gaussian model of spectra, which predicts some bands of a pixel from its others."""

from __future__ import annotations

import numpy as np

from . import decompose
from .arrays import Array
from .moments import MOST_COMPONENTS, gram, moments, precision, principal_axes, spreads
from .parallel import checkpoint
from .products import product

_BATCH_VALUES = 4_000_000
"""The size of the working arrays of `impute`."""
_FIRST_ROUNDS, _LAST_ROUNDS, _MOST_REGRESSORS = 6, 2, 48
_FARTHEST = 1e9


class Gaussian:
    """With precision matrix P, a band's leave-one-out prediction has the standard deviation `error` = diag(P)^-1/2.

    `precision` is P scaled by those errors to a unit diagonal, which keeps float32 accurate.
    """

    def __init__(self, mean: Array, precision: Array) -> None:
        error = 1 / np.sqrt(np.diag(precision))
        self.mean = mean.astype(np.float32)[:, None]
        self.error = error.astype(np.float32)[:, None]
        self.precision = (precision * np.outer(error, error)).astype(np.float32)

    @classmethod
    def learn(cls, spectra: Array, extra_variance: Array | None = None) -> Gaussian:
        """From complete (bands, pixels) spectra. With few pixels, the small eigenvalues are set to their mean."""
        mean, covariance = moments(spectra)
        if extra_variance is not None:
            covariance += np.diag(extra_variance)
        spread = spreads(covariance)
        covariance /= np.outer(spread, spread)
        is_scarce = spectra.shape[1] < 8 * len(mean)
        known = min(spectra.shape[1] // 8, len(mean) // 4, MOST_COMPONENTS) if is_scarce else len(mean)
        variances, axes = (each[..., :known] for each in principal_axes(covariance, max(known, 1)))
        rest = (
            0 if known == len(mean) else 1 / max((np.trace(covariance) - variances.sum()) / (len(mean) - known), 1e-7)
        )
        axes = axes / spread[:, None]
        return cls(mean, product(axes * (1 / np.maximum(variances, 1e-7) - rest), axes.T) + np.diag(rest / spread**2))

    @classmethod
    def learn_with_gaps(cls, spectra: Array) -> Gaussian:
        """Expectation-maximisation from spectra with NaN gaps (Dempster, Laird and Rubin, 1977).

        A round mends a band by only the share of it that is present. So the scarce bands are left out at first, and
        start from a regression on the leading components of the others.
        """
        missing = np.isnan(spectra)
        if not missing.any():
            return cls.learn(spectra)
        present = np.maximum((~missing).sum(1), 1)
        filled = np.where(missing, (np.nansum(spectra, 1) / present)[:, None], spectra).astype(np.float32)
        is_common = present >= min(spectra.shape[1] / 2, np.median(present))
        cls._maximised(common := filled[is_common], missing[is_common], _FIRST_ROUNDS)
        mean, covariance = moments(common)
        spread, filled[is_common] = spreads(covariance)[:, None], common
        axes = principal_axes(covariance / spread / spread.T)[1][:, :_MOST_REGRESSORS] / spread
        design = np.vstack([np.ones(spectra.shape[1]), product(axes.T, common - mean[:, None])])
        for band in np.flatnonzero(~is_common):
            checkpoint()
            own, seen = design[: 1 + present[band] // 8], ~missing[band]
            right = own[:, seen] @ filled[band, seen] / present[band]
            filled[band, ~seen] = right @ precision(gram(own[:, seen])) @ own[:, ~seen]
        return cls._maximised(filled, missing, _LAST_ROUNDS)

    @classmethod
    def _maximised(cls, filled: Array, missing: Array, rounds: int) -> Gaussian:
        model = cls.learn(filled)
        for _ in range(rounds * bool(missing.any())):
            model.impute(filled, missing)
            model = cls.learn(filled, missing.mean(1) * model.error[:, 0].astype(float) ** 2)
        return model

    def bounded(self, spectra: Array) -> Array:
        """Clipped to where the arithmetic cannot overflow."""
        return np.asarray(np.clip(spectra, self.mean - _FARTHEST * self.error, self.mean + _FARTHEST * self.error))

    def distance(self, spectra: Array) -> Array:
        """Each pixel's squared Mahalanobis distance from the mean."""
        return np.asarray(np.einsum("ij,ij->j", (spectra - self.mean) / self.error, self.leave_one_out(spectra)))

    def leave_one_out(self, spectra: Array) -> Array:
        """Standardised leave-one-out residuals: (sample - its prediction from the pixel's other bands) / `error`."""
        centred = spectra - self.mean
        centred /= self.error
        return product(self.precision, centred)

    def impute(self, spectra: Array, missing: Array, rng: np.random.Generator | None = None) -> None:
        """Replace the missing samples m of (bands, pixels), in place, by their conditional mean given the others o.

        That is mean_m - inv(P_mm) P_mo (x_o - mean_o). With `rng` they are drawn from the conditional distribution,
        whose covariance is inv(P_mm), so that they bias no statistic (Rubin, "Multiple Imputation", 1987).
        """
        counts = missing.sum(0)
        if rng is not None:
            variances, axes = principal_axes(self.precision)
            root = axes * np.sqrt(variances.clip(0))
        for count in np.unique(counts[counts > 0]):
            pixels = np.flatnonzero(counts == count)
            step = max(1, _BATCH_VALUES // max(len(spectra), count**2 // 4))
            for start in range(0, len(pixels), step):
                checkpoint()
                batch = pixels[start : start + step]
                gaps = missing.take(batch, axis=1)
                bands = np.nonzero(gaps.T)[1].reshape(len(batch), count)
                centred = (np.where(gaps, self.mean, spectra.take(batch, axis=1)) - self.mean) / self.error
                # Gaps mostly lie in a few bands, and only their rows of P are needed.
                needed, rows = np.unique(bands, return_inverse=True)
                right_side = product(self.precision[needed], centred)
                if rng is not None:
                    right_side += product(root[needed], rng.standard_normal(centred.shape, np.float32))
                shift = self._solve(bands, np.take_along_axis(right_side.T, rows.reshape(bands.shape), 1))
                spectra[bands, batch[:, None]] = self.mean[bands, 0] - self.error[bands, 0] * shift

    def _solve(self, bands: Array, right_side: Array) -> Array:
        """For each row, solve with the block of the precision matrix at that row's bands."""
        ridge = 1e-6 * np.eye(bands.shape[1])
        if (bands == bands[0]).all():
            return decompose.solve(self.precision[np.ix_(bands[0], bands[0])] + ridge, right_side.T).T
        blocks = self.precision[bands[:, :, None], bands[:, None, :]] + ridge
        return decompose.solve(blocks, right_side[..., None])[..., 0]
