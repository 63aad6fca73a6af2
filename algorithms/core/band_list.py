"""Band lists as people type them: `1-4, 104-113, 220` or `1340-1450 nm`."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from .cube import Array
from .errors import DenoiseError

_NUMBER = r"(\d{1,9}(?:\.\d{0,15})?|\.\d{1,15})"
_UNIT = r"(nm|um|μm)?"
_ITEM = re.compile(rf"{_NUMBER} ?{_UNIT}(?: ?(?:[-‐‑‒–—−]|to) ?{_NUMBER} ?{_UNIT})?(?:[ ,;]+|$)")
_MOST_RANGES = 6
_EXAMPLE = "Write band numbers such as 1-4, 104-113, 220 or wavelengths such as 1340-1450 nm."


def parse_band_list(text: str, band_count: int, wavelengths: Array | None) -> Array:
    """A mask of the bands that a list names. Numbers count from 1; `wavelengths` are in nanometres."""
    rest = " ".join(unicodedata.normalize("NFKC", text).lower().split()).lstrip(" ,;")
    items = []
    while rest:
        match = _ITEM.match(rest)
        if match is None:
            raise DenoiseError(f"Cannot read the band list at {rest[:30]!r}. {_EXAMPLE}")
        items.append(match.groups())
        rest = rest[match.end() :]
    # In "1340-1450, 1790-1960 nm" the closing unit also serves the ranges that cannot be band numbers.
    closing_unit = items[-1][3] or items[-1][1] if items else None
    chosen = np.zeros(band_count, bool)
    for first, first_unit, last, last_unit in items:
        ends = [float(first), float(last or first)]
        are_band_numbers = all(end.is_integer() and 1 <= end <= band_count for end in ends)
        unit = last_unit or first_unit or (None if are_band_numbers else closing_unit)
        if unit:
            ends = [end * (1 if own == "nm" else 1000) for end, own in zip(ends, (first_unit or unit, unit))]
            chosen |= _bands_between(min(ends), max(ends), wavelengths)
        elif are_band_numbers:
            chosen[int(min(ends)) - 1 : int(max(ends))] = True
        else:
            item = f"{first}-{last}" if last else first
            raise DenoiseError(f"The band list names {item}, but the bands run from 1 to {band_count}. {_EXAMPLE}")
    return chosen


def _bands_between(low: float, high: float, wavelengths: Array | None) -> Array:
    if wavelengths is None:
        raise DenoiseError("The band list gives wavelengths, but the input has none. Give band numbers.")
    if low < high:
        return (wavelengths >= low - 1e-6) & (wavelengths <= high + 1e-6)
    distance = np.abs(wavelengths - low)
    spacing = np.median(np.abs(np.diff(wavelengths))) if len(wavelengths) > 1 else 0
    if distance.min() > spacing:
        raise DenoiseError(f"No band lies at {low:g} nm; the nearest is at {wavelengths[distance.argmin()]:g} nm.")
    return np.asarray(distance == distance.min())


def format_band_list(indices: Iterable[int]) -> str:
    """The list that `parse_band_list` reads back, from indices that count from 0."""
    runs: list[list[int]] = []
    for number in sorted(int(index) + 1 for index in indices):
        if runs and number == runs[-1][1] + 1:
            runs[-1][1] = number
        else:
            runs.append([number, number])
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in runs)


def summarise_band_list(indices: Iterable[int]) -> str:
    """For the log: the list if it is short, else how many bands it has and where they lie."""
    bands = sorted(int(index) for index in indices)
    listed = format_band_list(bands)
    if listed.count(",") < _MOST_RANGES:
        return listed
    return f"{len(bands)} bands between {bands[0] + 1} and {bands[-1] + 1}"


def name_bands(bands: Array, mask: Array, wavelengths: Array | None = None) -> str:
    """Such as "bands 3-5, 9", "band 7 (460 nm)" or "40 bands from 420 to 990 nm", for a mask of some band indices."""
    listed = "all bands" if mask.all() else summarise_band_list(bands[mask])
    span = (
        ""
        if wavelengths is None or mask.all() or not mask.any()
        else " to ".join(dict.fromkeys(f"{each:.0f}" for each in np.sort(wavelengths[mask])[[0, -1]]))
    )
    if "bands" in listed:
        return f"{mask.sum()} bands from {span} nm" if span else listed
    return f"band{'s' * int(mask.sum() > 1)} {listed}" + f" ({span} nm)" * bool(span)
