"""What each format's module reads from a file."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..metadata.spectrum import Spectrum

_LOWEST, _HIGHEST = -999, 1e30
"""Values beyond these are fill, such as -9999 or the USGS's -1.23e34, whether or not the file says so."""


class Found(NamedTuple):
    names: list[str]
    """An empty one stands for the file's own name."""
    values: Array
    """(spectra, bands), with NaN gaps."""
    bands: Spectrum
    is_reflectance: bool = True
    """False if the file says that it holds something else."""

    @classmethod
    def one(cls, nanometres: Array, values: Array, is_reflectance: bool = True) -> Found:
        return cls([""], without_fill(values)[None], Spectrum([], nanometres), is_reflectance)


def without_fill(values: Array) -> Array:
    return np.where((values > _LOWEST) & (values < _HIGHEST), values, np.nan)


def check_size(size: int, most: int) -> None:
    if size > most:
        raise DenoiseError(f"It is larger than {most // 10**6} MB. Save the spectra that you need in a smaller file.")


def instrument_columns(text: str, start: int) -> Array:
    """(columns, rows) of an instrument's numbers from a place on. A comma there is always a decimal mark."""
    first, lines = text.count("\n", 0, start) + 1, text[start:].replace(",", ".").splitlines()
    rows = [(number, line.split()) for number, line in enumerate(lines, first) if line.strip()]
    for number, cells in rows:
        if len(cells) != len(rows[0][1]):
            raise DenoiseError(f"Line {number} has {len(cells)} values, and line {rows[0][0]} has {len(rows[0][1])}.")
    try:
        table = np.array([cells for _, cells in rows], float).T
    except ValueError as error:
        raise DenoiseError(f"Its table is damaged ({error}).") from None
    if len(table) < 2:
        raise DenoiseError("It has no table of numbers under its header. Copy it again.")
    return table
