"""The tests that tell a sensor's lines from the ground's. Every correction of whole lines must pass them.

A sensor adds o[b, l] to band b of all pixels on line l, whatever the ground. Let p be a correction's first differences
across the lines, y the data's, and <u, v> = sum over lines of u' C^-1 v, where C is the covariance of a pixel. A
sensor's pattern has six traits:

uniform   The regression coefficient <y, p> / <p, p> is the same in every segment of the lines, and in every quarter of
          the swath. A road or a field ends.
narrow    Lines are independent, so the lag-one correlation <y[l + 1], p[l]> / <y, p> is -1/2. The ground changes over
          several lines, which makes it positive. The effect of resampling is allowed for. Ripple passes too, but
          any other sinusoid in many bands fails, since evenly spaced light and shade is a crop. A spectrometer's
          pattern must also be narrow in its own largest component.
spread    The pattern lies in several places across the swath. The lanes and kerbs of a road lie together.
confined  The pattern does not leak into the control bands, whereas every detector sees the ground.
distinct  In the direction of its spectrum, the pattern varies more than the ground does along the lines.
broad     A spectrometer has many bands, and its offset errs both ways. A track's absorption is narrow, or one-sided.

Which of these apply depends on the fault's `Scope`:

BAND          The control bands are all others. They can confirm a single line, so it need not be spread. Along crop
              rows they confirm nothing (see `Traits.is_crop_rows`).
SPECTROMETER  The control bands are the other spectrometers'. Some ground does not show in those, so the pattern must be
              distinct and broad as well.
LIGHT         A gain has the ground's own spectrum, so it cannot be distinct. It is confined if the spectra keep their
              shape.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.moments import axes_of_columns
from ..linalg.products import product
from .components import SMOOTH_SPECTRUM, adjacent_correlation, control_bands, innovations, strong_components
from .course import by_line
from .profiles import SEGMENTS, TINY, Profiles, differences
from .ripple import periodicity
from .shared import LEAST_VARIANCE_RATIO
from .sums import LineCorrection, LineSums, Scope

_LEAST_UNIFORMITY = {Scope.BAND: 0.75, Scope.SPECTROMETER: 0.6, Scope.LIGHT: 0.6}
"""The limit is lower for patterns in many bands, where the ground adds more error to the measure."""
_LARGEST_LAG_ONE = -0.1  # The largest lag-one correlation of the first differences. A random walk has 0.
_SMOOTHING = 0.4  # By this much a pattern's own lag-one correlation may exceed the data's, as its estimate is smoother.
_FEWEST_PLACES = 3  # For the trait "spread".
_ROAD_WIDTH = 24  # In lines, or an eighth of the swath if that is less. What lies closer together is in one place.
_FAINT = 0.25  # A line with under this share of the pattern's greatest amplitude does not count as a place.
_LARGEST_LEAKAGE = 0.2  # For the trait "confined".
_NARROWEST_SPECTROMETER = 0.1
"""As a share of the bands. From 400 to 2500 nm that is 210 nm. Real faults had at least 0.15."""
_FEW_LINES = 0.1  # A pattern in a smaller share of the lines may be tracks.


class Traits(NamedTuple):
    scope: Scope
    uniformity: float  # The least regression coefficient of any segment or quarter, over that of the whole.
    lag_one: float  # The lag-one correlation of the first differences, less what resampling accounts for.
    is_wave: bool
    is_ripple: bool  # Whether the correction is itself one plane wave.
    places: int
    leakage: float  # The share of the pattern's power that the control bands show. It is 1 if there are none.
    variance_ratio: float  # The pattern's variance over the ground's. The trait "distinct" holds from 1.
    width: float  # The share of the bands that it effectively spans.
    is_one_sided: bool  # Whether it lies in a few lines, and changes them all the same way.

    @property
    def is_crop_rows(self) -> bool:
        """A wave in many bands that ends within the raster. Bands out of register each show it with another phase."""
        return self.scope is Scope.SPECTROMETER and self.is_wave and "uniform" in self.failures

    @property
    def failures(self) -> list[str]:
        """The traits of a sensor's lines that it lacks."""
        traits = {
            "uniform": self.uniformity > _LEAST_UNIFORMITY[self.scope],
            "narrow": self.is_ripple or self.scope is Scope.BAND if self.is_wave else self.lag_one < _LARGEST_LAG_ONE,
            "spread": self.scope is Scope.BAND or self.places >= _FEWEST_PLACES,
            "confined": self.leakage < _LARGEST_LEAKAGE,
            "distinct": self.scope is not Scope.SPECTROMETER
            or self.variance_ratio > (LEAST_VARIANCE_RATIO if self.is_ripple else 1),
            "broad": self.scope is not Scope.SPECTROMETER
            or (self.width > _NARROWEST_SPECTROMETER and not self.is_one_sided),
        }
        return [name for name, holds in traits.items() if not holds]


def may_be_a_sensors(sums: LineSums) -> bool:
    """A cheap screen: whether a strong component between the lines could be confined, or is narrow.

    One that shows in all bands and changes over several lines fails both tests, whichever model were fitted to it.
    """
    strong = strong_components(sums)
    if not strong.shared.all() or any(_lag_one(each, each, 1, sums) < _LARGEST_LAG_ONE for each in strong.scores):
        return True
    return bool(len(strong.scores) and control_bands(sums, strong.scores).any())


def traits_of(correction: LineCorrection, sums: LineSums) -> Traits:
    split, scope = sums.lanes.split, correction.scope
    data, pattern, covariance = _differences(correction, sums)
    precision = decompose.inv(covariance)
    single = precision.astype(np.float32)
    found, expected = np.array(
        [
            [(values * (filters := product(single, own))).sum(0) * weights, (own * filters).sum(0) * weights]
            for values, own, weights in zip(data.values, pattern.values, data.weights)
        ]
    ).swapaxes(0, 1)
    sides = np.minimum(np.cumsum(data.weight) / data.weight.sum() * SEGMENTS, SEGMENTS - 1).astype(int)
    found_in, expected_in = (np.r_[part.sum(1), np.bincount(sides, part.sum(0))] for part in (found, expected))
    shares = found_in / np.maximum(expected_in, TINY) * expected.sum() / max(found.sum(), TINY)
    uniformity = shares[expected_in >= expected.sum() / SEGMENTS**2].min(initial=1) * (expected.sum() > 0)

    seen, filters = data.scaled, product(precision, pattern.scaled)
    lag_one = _lag_one(seen, filters, split, sums)

    # The rest is judged on the pattern's leading principal component.
    seen, own = data.merged(split).scaled, pattern.merged(split).scaled
    whitened = innovations(covariance, own)
    eigenvalues, axes = axes_of_columns(whitened)
    power, variance_ratio = max(eigenvalues[0], TINY), 0.0
    profile = axes[:, 0] @ whitened / np.sqrt(power)
    if scope is Scope.BAND:
        is_material = adjacent_correlation(own, sums.ground, pooled=True) > SMOOTH_SPECTRUM
        leakage = 1.0 if is_material else _adjusted_r_squared(own, seen - own)
    elif scope is Scope.LIGHT:
        shape = innovations(covariance, seen)
        leakage = _power_along(profile, shape - np.outer(axes[:, 0], axes[:, 0] @ shape)) / power
    else:
        # Whitening plays down a road, which could then hide among the stripes of single bands.
        largest = axes_of_columns(own)[1][:, 0] @ own
        lag_one = max(lag_one, _lag_one(largest, largest, 1, sums) - _SMOOTHING)
        control, estimator = ~correction.offsets.any(1), precision @ (own @ profile)
        leakage = 1.0
        if control.any():
            leakage = _power_along(profile, innovations(covariance[control][:, control], seen[control])) / power
        ground_variance = (sums.ground.axes.T @ estimator) ** 2 @ sums.ground.variances
        variance_ratio = power**2 / (2 * data.weight.sum()) / max(ground_variance, TINY)
    places = _count_places(by_line(expected.sum(0), split))
    wave, width = (periodicity(profile) is not None, correction.is_ripple), _width(sums.mean_square(correction.offsets))
    is_one_sided = _is_one_sided(Profiles(correction.offsets[None], sums.means.weight[None]).merged(split))
    return Traits(scope, uniformity, lag_one, *wave, places, leakage, variance_ratio, width, is_one_sided)


def _lag_one(seen: Array, filters: Array, split: int, sums: LineSums) -> float:
    """The lag-one correlation <y[l + 1], p[l]> / <y, p>, less the part that resampling adds.

    `seen` is y and `filters` is C^-1 p, both (..., lanes), with `split` lanes to a line.
    """
    lagged = np.sum(seen[..., split:] * filters[..., :-split] + seen[..., :-split] * filters[..., split:]) / 2
    return float(lagged / max(np.sum(seen * filters), TINY) - (1 - sums.ground.redundancy**-0.5))


def _width(variances: Array) -> float:
    """The participation ratio of the bands' amplitudes a, (sum of a)^2 / sum of a^2, over the number of bands."""
    return float(np.sqrt(variances).sum() ** 2 / max(variances.sum(), TINY) / len(variances))


def _is_one_sided(offsets: Profiles) -> bool:
    lines = offsets.scaled[:, offsets.weight > 0]
    along = lines[:, (lines**2).sum(0).argmax()] @ lines
    marked = along[np.abs(along) > _FAINT * along.max()]
    return bool(len(marked) < _FEW_LINES * len(along) and (marked > 0).all())


def _differences(correction: LineCorrection, sums: LineSums) -> tuple[Profiles, Profiles, Array]:
    """The first differences of the data and of the correction, by segment and lane, and the covariance C.

    A gain is faint beside the ground, so it is tested on the `Pairs`, in which uniform ground has the most weight.
    """
    split, ground = sums.lanes.split, sums.ground
    if correction.scope is not Scope.LIGHT or correction.factors is None:
        return sums.means.differenced(split), sums.taken_by(correction).differenced(split), ground.covariance
    data, spectra = (Profiles.from_sums(part, sums.pairs.weights) for part in (sums.pairs.d, sums.pairs.x))
    loss, mean = 1 - correction.factors, sums.means.mean + ground.origin
    constant = product(ground.leading, differences(correction.offsets - loss * mean, split))
    return data, Profiles(constant + differences(loss, split) * spectra.values, data.weights), np.eye(len(constant))


def _power_along(profile: Array, diffs: Array) -> float:
    """The power of (any, lines) differences along a unit profile, less that expected along a random profile."""
    return float(np.sum((diffs @ profile) ** 2) - np.sum(diffs**2) / max(np.count_nonzero(diffs.any(0)), 1))


def _adjusted_r_squared(diffs: Array, ground: Array) -> float:
    """The adjusted R squared of a regression of (bands, lines) differences on the ground's.

    A band that is out of register has the derivative of its ground as its error. So each band is regressed on that
    derivative, and on the adjacent bands' ground at lags of up to a line.
    """
    adjacent = np.pad(ground, ((1, 1), (0, 0)), "reflect")
    regressors = [np.roll(side, lag, axis=1) for side in (adjacent[:-2], adjacent[2:]) for lag in (-1, 0, 1)]
    design = np.stack([*regressors, np.roll(ground, 1, axis=1) - np.roll(ground, -1, axis=1)], axis=1).astype(float)
    normal, right = np.einsum("bil,bjl->bij", design, design), np.einsum("bil,bl->bi", design, diffs)
    normal += (1e-9 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + TINY) * np.eye(design.shape[1])
    explained = np.sum(right * decompose.solve(normal, right[..., None])[..., 0]) / max(np.sum(diffs**2), TINY)
    return float(explained - design.shape[1] / max(np.count_nonzero(ground.any(0)), 1))


def _count_places(energy: Array) -> int:
    count, last = 0, -np.inf
    for line in np.flatnonzero(energy > _FAINT**2 * energy.max()):
        if line - last > min(len(energy) / 8, _ROAD_WIDTH):
            count, last = count + 1, line
    return count
