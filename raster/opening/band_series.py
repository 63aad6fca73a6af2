"""Rasters of one band each that together make a cube, told by their names: Rrs_412, Rrs_443 and so on."""

from __future__ import annotations

import re
from collections.abc import Iterable
from typing import Callable

from .array_cube import is_cube
from .array_facts import WAVELENGTHS, number
from .container import Container
from .given import Given, SeveralCubes

FEWEST_BANDS = 3
_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?)([^\d/]*)$")
_DETECTOR = re.compile(r"(?<![a-z])(blue|red|vnir|swir)_", re.IGNORECASE)
_SHORTEST_NANOMETRES = 300
_MOST_PROCESSED = "rrs", "rhow", "rhos", "rhot", "lt"
"""ACOLITE's and HYPSO's quantities, of which one file may hold several."""


def _series(names: Iterable[str], is_spectral: bool) -> dict[str, list[str]]:
    """By a pattern with a star for the last number in the names, each in the order of that number.

    A sensor's detectors make one series, if wavelengths can put their bands in order.
    """
    found: dict[str, list[tuple[float, str]]] = {}
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            start = _DETECTOR.sub("", match[1]) if is_spectral or float(match[2]) >= _SHORTEST_NANOMETRES else match[1]
            found.setdefault(f"{start}*{match[3]}", []).append((float(match[2]), name))
    return {
        key: [name for _, name in sorted(members)] for key, members in found.items() if len(members) >= FEWEST_BANDS
    }


def numbered_series(names: Iterable[str]) -> dict[str, list[str]]:
    return _series(names, is_spectral=False)


def spectral_series(names: list[str]) -> dict[str, list[str]]:
    """Of bands that all have a wavelength. They are one cube unless their names divide them into several."""
    series = _series(names, is_spectral=True)
    return series if len(series) > 1 else {"/*": names} if len(names) >= FEWEST_BANDS else {}


def picked_series(series: dict[str, list[str]], picked: str | None) -> list[str]:
    """A whole series by its pattern, or one detector of it, as in rhos_blue_*."""
    names = (name for members in series.values() for name in members)
    return series.get(str(picked)) or [name for name in names if _NUMBERED.sub(r"\1*\3", name) == picked]


def wavelength_of(container: Container, path: str) -> float | None:
    stated = (number(value) for key, value in container.attributes(path).items() if re.fullmatch(WAVELENGTHS, key))
    return next((value for value in stated if value and value > 0), None)


def variable_series(container: Container) -> dict[str, list[str]]:
    """Those among a container's images. If some state their wavelengths, the others are flags and angles."""
    images = [path for path in container.paths if len(container.long_axes(path)) == 2 and not is_cube(container, path)]
    return spectral_series([path for path in images if wavelength_of(container, path)]) or numbered_series(images)


def chosen_series(given: Given, series: dict[str, list[str]], name_of: Callable[[str], str]) -> list[str]:
    """The one that the name picks, the only one, or the most processed. `name_of` gives the name that picks one."""
    if picked := picked_series(series, given.picked):
        return picked
    quantities = {key.rpartition("/")[2].strip("_*").lower(): key for key in series}
    known = [quantities[quantity] for quantity in _MOST_PROCESSED if quantity in quantities]
    if len(series) > 1 and (not known or len(quantities) < len(series)):
        raise SeveralCubes(f"{given.file} holds several sets of bands.", [name_of(key) for key in series])
    chosen = (known or list(series))[0]
    if others := [name_of(key) for key in series if key != chosen]:
        given.warn(
            f"The bands {chosen[1:]} were opened. For the file's other bands, give {' or '.join(others)} as input."
        )
    return series[chosen]
