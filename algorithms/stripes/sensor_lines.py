"""The one model of a sensor's lines. Every correction is held to it here, and nowhere else.

A sensor adds o[b, l] to band b of all pixels on line l, whatever the ground. Let p be a correction's steps from each
line to the next, y the data's, and <u, v> = sum over lines of u' C^-1 v, where C is the covariance of a pixel. Then:

steady       <y, p> / <p, p> is the same in every stretch of the lines, and on every side of the swath. A road or
             a field ends.
narrow       Lines are independent, so <y[l + 1], p[l]> / <y, p> is -1/2. The ground changes over several lines, which
             makes it positive. Resampling raises it as it does for the noise. A wave may stand in for this.
spread       The pattern lies in several places across the swath. The lanes and kerbs of a road lie together.
witnessed    What the fault cannot reach shows no echo of the pattern, whereas the ground is seen by every detector.
foreign      In the direction of its spectrum, the pattern varies more than the ground does along the lines. For
             single bands, <p, p> is over half of its sum band by band: they do not add up to a spectrum of the ground.

Which of these can be measured depends on the fault's reach:

one band          The other bands are its witnesses. They vouch for a lone line too, so it need not be spread. But along
                  crop rows they cannot vouch at all.
one spectrometer  The other spectrometers' bands are its witnesses. Some ground is hidden from those, so it must be
                  foreign as well.
the light         A gain has the ground's own spectrum, so it is not foreign, and the spectra's shape is its witness.
                  Evenly spaced light and shade is a crop, so it may not be a wave.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.cube import Array
from ..linalg import decompose
from ..linalg.moments import principal_axes
from ..linalg.products import product
from .components import ALIKE, adjacent_correlation, innovations
from .course import by_line
from .profiles import STRETCHES, TINY, Profiles, differences
from .ripple import periodicity
from .shared import SUSPECT
from .sums import Correction, LineSums, Reach

_LEAST_STEADINESS = {Reach.BAND: 0.75, Reach.SPECTROMETER: 0.6, Reach.LIGHT: 0.6}
"""The ground under a pattern of many bands makes its measure less exact."""
_NARROW = -0.1
"""The largest lag-one correlation of the steps. A random walk has 0."""
_FORGOTTEN = 0.4
"""The largest correlation of the pattern two lines apart. Real stripes had at most 0.21, and ground over 0.5."""
_FEWEST_PLACES = 3
_ROAD_WIDTH = 24
"""In lines, or an eighth of the swath if that is less. What lies closer together is in one place."""
_FAINT = 0.25
"""A line with under this share of the pattern's greatest amplitude makes no place."""
_LOUDEST_ECHO = 0.2


class Traits(NamedTuple):
    reach: Reach
    steadiness: float
    """The share of the pattern in the stretch or side that has least of it."""
    width: float
    """The lag-one correlation of the steps, less what resampling accounts for."""
    persistence: float
    """The correlation of the pattern with itself two lines on, likewise."""
    is_wave: bool
    places: int
    echo: float
    """The share of the pattern's power that the witnesses show. It is 1 without any."""
    over_ground: float
    """The measure of the trait "foreign", which holds from 1."""

    @property
    def is_crop_rows(self) -> bool:
        """A wave in many bands that ends within the raster. Bands out of register each show it with another phase."""
        return self.reach is Reach.SPECTROMETER and self.is_wave and "steady" in self.failures

    @property
    def failures(self) -> list[str]:
        """The traits of a sensor's lines that it lacks."""
        narrow = self.width < _NARROW and self.persistence < _FORGOTTEN
        wave_of_many = self.is_wave and self.reach is Reach.SPECTROMETER
        traits = {
            "steady": self.steadiness > _LEAST_STEADINESS[self.reach],
            "narrow": narrow and not self.is_wave if self.reach is Reach.LIGHT else narrow or self.is_wave,
            "spread": self.reach is Reach.BAND or self.places >= _FEWEST_PLACES,
            "witnessed": self.echo < _LOUDEST_ECHO,
            "foreign": self.reach is Reach.LIGHT or self.over_ground > (SUSPECT if wave_of_many else 1),
        }
        return [name for name, holds in traits.items() if not holds]


def traits_of(correction: Correction, sums: LineSums) -> Traits:
    split, reach = sums.lanes.split, correction.reach
    data, pattern, covariance = _steps(correction, sums)
    precision = decompose.inv(covariance)
    found, expected = np.array(
        [
            [(values * (filters := product(precision, own))).sum(0) * weights, (own * filters).sum(0) * weights]
            for values, own, weights in zip(data.values, pattern.values, data.weights)
        ]
    ).swapaxes(0, 1)
    sides = np.minimum(np.cumsum(data.weight) / data.weight.sum() * STRETCHES, STRETCHES - 1).astype(int)
    found_in, expected_in = (np.r_[part.sum(1), np.bincount(sides, part.sum(0))] for part in (found, expected))
    shares = found_in / np.maximum(expected_in, TINY) * expected.sum() / max(found.sum(), TINY)
    steadiness = shares[expected_in >= expected.sum() / STRETCHES**2].min()

    resampled = 1 - sums.ground.redundancy**-0.5
    seen, filters = data.scaled, product(precision, pattern.scaled)
    lagged = np.sum(seen[:, split:] * filters[:, :-split] + seen[:, :-split] * filters[:, split:]) / 2
    width = lagged / max(np.sum(seen * filters), TINY) - resampled
    levels = innovations(sums.ground.covariance, correction.offsets * np.sqrt(sums.means.weight))
    persistence = np.sum(levels[:, 2 * split :] * levels[:, : -2 * split]) / max(np.sum(levels**2), TINY) - resampled

    # The rest is judged on the pattern's leading principal component.
    seen, own = data.merged(split).scaled, pattern.merged(split).scaled
    whitened = innovations(covariance, own)
    sizes, axes = principal_axes(product(whitened, whitened.T))
    power, over_ground = max(sizes[0], TINY), 0.0
    profile = axes[:, 0] @ whitened / np.sqrt(power)
    if reach is Reach.BAND:
        # Independent stripes have the Mahalanobis norm of their bands taken one by one. The ground's is far smaller.
        over_ground = 2 * np.sum(whitened**2) / max(np.diag(precision) @ (own**2).sum(1), TINY)
        is_material = adjacent_correlation(own, sums.ground, pooled=True) > ALIKE
        echo = 1.0 if is_material else _share_following(own, seen - own)
    elif reach is Reach.LIGHT:
        shape = innovations(covariance, seen)
        echo = _power_along(profile, shape - np.outer(axes[:, 0], axes[:, 0] @ shape)) / power
    else:
        witness, meter = ~correction.offsets.any(1), precision @ (own @ profile)
        echo = 1.0
        if witness.any():
            echo = _power_along(profile, innovations(covariance[witness][:, witness], seen[witness])) / power
        of_ground = (sums.ground.axes.T @ meter) ** 2 @ sums.ground.variances
        over_ground = power**2 / (2 * data.weight.sum()) / max(of_ground, TINY)
    places = _count_places(by_line(expected.sum(0), split))
    return Traits(reach, steadiness, width, persistence, periodicity(profile) is not None, places, echo, over_ground)


def _steps(correction: Correction, sums: LineSums) -> tuple[Profiles, Profiles, Array]:
    """The data's and the correction's, by stretch and lane, and the covariance that they are measured against.

    A gain is faint beside the ground, so it is judged on the pairs, in which flat ground has the most weight.
    """
    split, ground = sums.lanes.split, sums.ground
    if correction.reach is not Reach.LIGHT or correction.factors is None:
        return sums.means.steps(split), sums.taken_by(correction).steps(split), ground.covariance
    data, spectra = (Profiles.from_sums(part, sums.pairs.weights) for part in (sums.pairs.d, sums.pairs.x))
    loss, mean = 1 - correction.factors, sums.means.mean + ground.origin
    constant = product(ground.leading, differences(correction.offsets - loss * mean, split))
    return data, Profiles(constant + differences(loss, split) * spectra.values, data.weights), np.eye(len(constant))


def _power_along(profile: Array, steps: Array) -> float:
    """Of (any, lines) steps along a unit profile, beyond what a random profile would have."""
    return float(np.sum((steps @ profile) ** 2) - np.sum(steps**2) / max(np.count_nonzero(steps.any(0)), 1))


def _share_following(steps: Array, ground: Array) -> float:
    """The share of (bands, lines) steps that the ground's own explain, beyond chance: an adjusted R squared.

    A band that is out of register has the derivative of its ground as its error. So each band is regressed on that
    derivative, and on the adjacent bands' ground at lags of up to a line.
    """
    adjacent = np.pad(ground, ((1, 1), (0, 0)), "reflect")
    regressors = [np.roll(side, lag, axis=1) for side in (adjacent[:-2], adjacent[2:]) for lag in (-1, 0, 1)]
    design = np.stack([*regressors, np.roll(ground, 1, axis=1) - np.roll(ground, -1, axis=1)], axis=1).astype(float)
    normal, right = np.einsum("bil,bjl->bij", design, design), np.einsum("bil,bl->bi", design, steps)
    normal += (1e-9 * np.trace(normal, axis1=1, axis2=2)[:, None, None] + TINY) * np.eye(design.shape[1])
    explained = np.sum(right * decompose.solve(normal, right[..., None])[..., 0]) / max(np.sum(steps**2), TINY)
    return float(explained - design.shape[1] / max(np.count_nonzero(ground.any(0)), 1))


def _count_places(energy: Array) -> int:
    count, last = 0, -np.inf
    for line in np.flatnonzero(energy > _FAINT**2 * energy.max()):
        if line - last > min(len(energy) / 8, _ROAD_WIDTH):
            count, last = count + 1, line
    return count
