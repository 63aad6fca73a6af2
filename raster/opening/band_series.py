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
_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?)([^\d/]*)")
_MOST_PROCESSED = "rrs", "rhow", "rhos", "rhot", "lt"
"""ACOLITE's and HYPSO's quantities, of which one file may hold several."""


def series_in(names: Iterable[str]) -> dict[str, list[str]]:
    """By a pattern with a star for the last number in the names, each in the order of that number."""
    found: dict[str, list[tuple[float, str]]] = {}
    for name in names:
        if match := _NUMBERED.fullmatch(name):
            found.setdefault(f"{match[1]}*{match[3]}", []).append((float(match[2]), name))
    return {
        key: [name for _, name in sorted(members)] for key, members in found.items() if len(members) >= FEWEST_BANDS
    }


def spectral_series(names: list[str]) -> dict[str, list[str]]:
    """Of bands that all have a wavelength. They are one cube unless their names divide them into several."""
    series = series_in(names)
    return series if len(series) > 1 else {"/*": names} if len(names) >= FEWEST_BANDS else {}


def wavelength_of(container: Container, path: str) -> float | None:
    stated = (number(value) for key, value in container.attributes(path).items() if re.fullmatch(WAVELENGTHS, key))
    return next((value for value in stated if value and value > 0), None)


def variable_series(container: Container) -> dict[str, list[str]]:
    """Those among a container's images. If some state their wavelengths, the others are flags and angles."""
    images = [path for path in container.paths if len(container.long_axes(path)) == 2 and not is_cube(container, path)]
    return spectral_series([path for path in images if wavelength_of(container, path)]) or series_in(images)


def chosen_series(given: Given, series: dict[str, list[str]], name_of: Callable[[str], str]) -> list[str]:
    """The one that the name picks, the only one, or the most processed. `name_of` gives the name that picks one."""
    if given.picked in series:
        return series[str(given.picked)]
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
