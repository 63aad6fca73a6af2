"""Which pixel of a swath each pixel of a map shows."""

from __future__ import annotations

from dataclasses import dataclass

from ...algorithms.core.cube import Array
from .georeference import Georeference


@dataclass(frozen=True)
class Lookup:
    pixels: Array
    """Over the map's rows and columns: a swath pixel's number in reading order, or -1."""
    swath_columns: int
    grid: Georeference
