"""Where two spectrometers overlap, make them agree in each pixel.

They do not see quite the same ground, so they differ by an amount d that varies between pixels. A low polynomial in the
wavelength is fitted to d. Across the overlap, the spectrum then passes gradually from the first one's level to the
second's. An absorption that both see is not in d, and stays.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..core.cube import Array

_FEWEST_BANDS = 4  # Of a spectrometer, for its spline.
_BANDS_PER_DEGREE, _HIGHEST_DEGREE = 6, 2
_MARGIN = 3  # Each spline also uses this many steps beyond the overlap.
_ON_STEP = 0.15  # A band continues a spectrometer's even spacing if it lies within this share of a step.


class Overlap(NamedTuple):
    bands: Array
    change: Array
    """(bands, bands): times those bands of a pixel, it gives what is added to them."""
    span: tuple[float, float]
    second: Array
    """Those of the bands that are the second spectrometer's."""


def find_overlaps(wavelengths: Array) -> list[Overlap]:
    groups = [group for group in _spectrometers(wavelengths) if len(group) >= _FEWEST_BANDS]
    groups.sort(key=lambda group: wavelengths[group[0]])
    return [found for pair in zip(groups, groups[1:]) if (found := _blend(wavelengths, *pair))]


def _spectrometers(wavelengths: Array) -> list[Array]:
    """The bands of each, by rising wavelength. A new one starts where the wavelengths turn back, or interleave."""
    bands = np.arange(len(wavelengths))[:: 1 if np.median(np.diff(wavelengths)) > 0 else -1]
    runs = np.split(bands, np.flatnonzero(np.diff(wavelengths[bands]) <= 0) + 1)
    return [run[part] for run in runs for part in _unravelled(wavelengths[run])]


def _unravelled(rising: Array) -> list[Array]:
    """Split sorted wavelengths where other bands come between those that continue an even spacing."""
    first, idle = list(range(min(_FEWEST_BANDS, len(rising)))), 0
    rest: list[int] = []
    while first[-1] + 1 < len(rising) and idle < 2:
        last, step = first[-1], float(np.median(np.diff(rising[first[-_FEWEST_BANDS:]])))
        following = last + 1 + int(np.abs(rising[last + 1 :] - rising[last] - step).argmin())
        if abs(rising[following] - rising[last] - step) > _ON_STEP * step:
            if rest:
                break
            following = last + 1
        rest += range(last + 1, following)
        idle = (idle + 1) * bool(rest and following == last + 1)
        first.append(following)
    if not rest:
        return [np.arange(len(rising))]
    first = first[: len(first) - idle]
    second = np.setdiff1d(np.arange(len(rising)), first)
    # The rest of this overlap is the second's, so the search goes on from there.
    return [np.array(first), *(second[part] for part in _unravelled(rising[second]))]


def _blend(wavelengths: Array, first: Array, second: Array) -> Overlap | None:
    low, high = wavelengths[second[0]], wavelengths[first[-1]]
    if not wavelengths[first[0]] < low <= high < wavelengths[second[-1]]:
        return None
    step = max(float(np.median(np.diff(wavelengths[group]))) for group in (first, second))
    first, second = (
        each[np.abs(wavelengths[each] - (low + high) / 2) < (high - low) / 2 + _MARGIN * step]
        for each in (first, second)
    )
    # Where bands were left out, a spline would have to guess.
    if any(len(each) < 3 or np.diff(wavelengths[each]).max() > 2.5 * step for each in (first, second)):
        return None
    from scipy.interpolate import CubicSpline  # It is slow to load.

    at, is_first = wavelengths[bands := np.r_[first, second]], np.arange(len(first) + len(second)) < len(first)
    inside, unit = (at >= low) & (at <= high), np.eye(len(bands))
    difference = np.subtract(*(CubicSpline(at[own], unit[own])(at[inside]) for own in (is_first, ~is_first)))
    progress = (at[inside] - low + step / 2) / (high - low + step)
    powers = np.vander(progress, 1 + min(_HIGHEST_DEGREE, len(progress) // _BANDS_PER_DEGREE))
    change = np.zeros_like(unit)
    change[inside] = (~is_first[inside] - progress)[:, None] * (powers @ np.linalg.pinv(powers) @ difference)
    return Overlap(bands, change.astype(np.float32), (float(low), float(high)), second)
