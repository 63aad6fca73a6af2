"""Give each sample one status before a method sees it, and restore by that status afterwards."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Callable

import numpy as np

from ..linalg.arrays import Array
from ..linalg.columns import take_columns
from ..linalg.gaussian import Gaussian
from .bands import Copy
from .clipping import Clipping
from .fill import Fill
from .outliers import Ranges, extremes
from .status import FILL, GAP, KEPT, ORDINARY, RARE, Statuses


@dataclass(frozen=True)
class Screen:
    """What the survey has learned. Its rules have a row for each of the usable `bands`."""

    bands: Array
    """The indices of the input's bands that a method sees."""
    fill: Fill
    clipping: Clipping
    ranges: Ranges
    prior: Gaussian
    """Estimates the bands that a pixel lacks from those that it has."""
    uses_flags: bool = False
    """Whether the product's own quality flags count."""
    copies: list[Copy] = field(default_factory=list)
    passed_through: dict[str, list[int]] = field(default_factory=dict)
    """The indices of the bands that keep their values, by the reason."""
    ignored: tuple[int, ...] = ()
    """Those of them that are among `bands`, because the model of a reference cube has them. Their places in `bands`."""

    def statuses(
        self,
        stored: Array,
        flagged: Array | None = None,
        excluded: Array | None = None,
        wider: Callable[[], tuple[Array, Array]] | None = None,
    ) -> Statuses:
        """Of (usable bands, ..., rows, columns) with NaN gaps.

        `flagged` has the statuses that the product gives, and becomes part of the result. `excluded` is a mask of
        pixels. `wider` gives the data with a margin and their place in it, so that adjacent tiles agree on outliers.
        """
        pixels, fill = np.zeros(stored.shape[1:], np.uint8), self.fill.find(stored)
        pixels[fill] = np.where(np.isin(stored[0][fill], self.fill.strays), KEPT, FILL)
        data = stored.astype(np.float32, copy=False)
        lowest, highest, gaps = extremes(data)
        pixels[gaps == len(data)] = GAP
        if excluded is not None:
            pixels[excluded] = KEPT
        valid = pixels == ORDINARY
        saturated, far = self.clipping.find(data, valid), self.ranges.far_out(data, valid, lowest, highest)
        if not ((has_gaps := gaps[valid].any()) or saturated.size or far.size or self.ignored or flagged is not None):
            return Statuses(pixels, None)

        samples = np.zeros(data.shape, np.uint8) if flagged is None else flagged
        samples[tuple(saturated)] = samples[list(self.ignored)] = KEPT
        if has_gaps:
            np.copyto(samples, GAP, where=np.isnan(data))
        if (far := far[:, samples[tuple(far)] == ORDINARY]).size and self.ranges.ordinary < np.inf:
            around, corner = wider() if wider else (data, 0)
            own, column = np.unique(np.ravel_multi_index(tuple(far[1:]), valid.shape), return_inverse=True)
            spectra = np.where(take_columns(samples, own), np.float32(np.nan), take_columns(data, own))
            fates = self.ranges.judge(spectra, far[0], column, self.ranges.outlines(around, far + corner), self.prior)
            samples[tuple(far)] = np.where(fates == RARE, ORDINARY, fates)
            pixels[tuple(far[1:, fates == RARE])] = RARE
        pixels[valid & (samples.min(0) > ORDINARY)] = KEPT
        samples *= (pixels == ORDINARY) | (pixels == RARE)
        return Statuses(pixels, samples if samples.any() else None)

    def restore(self, original: Array, seen: Array, estimate: Array, statuses: Statuses, fills_gaps: bool) -> Array:
        """The signal in all the bands of `original`, from a model's `estimate` of what it has `seen`.

        It may be `estimate` itself, changed in place. With `fills_gaps`, a partly observed pixel gets its estimates.
        """
        signal, bands, samples = estimate, self.bands, statuses.samples
        if estimate.shape != original.shape or estimate.dtype != original.dtype:
            signal = original.copy()
            signal[bands] = estimate
        if original.dtype != estimate.dtype:
            # Give back the digits that float32 dropped, so that an untouched sample stays exact.
            digits = original[bands] - seen
            signal[bands] += digits if samples is None else np.where(samples, 0, digits)
        for copy in self.copies:
            signal[copy.band] = copy.denoised(original[copy.band], seen, estimate, samples)
        if samples is not None:
            for band in np.flatnonzero(samples.any((1, 2))):
                stays = (samples[band] == KEPT) | (samples[band] == GAP) & (not fills_gaps)
                np.copyto(signal[bands[band]], original[bands[band]], where=stays)
        if statuses.pixels.any():
            np.copyto(signal, original, where=statuses.pixels != ORDINARY)
        return signal
