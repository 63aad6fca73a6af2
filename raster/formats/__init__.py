"""One module for each format or product. Each says whether a name is its own, and opens it as a `Stored` cube."""

from __future__ import annotations

from typing import Protocol

from ..opening.archives import entered
from ..opening.container import LIBRARY_LOCK
from ..opening.given import Given
from ..opening.stored import Stored
from . import any_array, aviris3, desis, emit, enmap, envi, gdal_raster, hyperion, neon, pace, prisma, tanager


class Format(Protocol):
    """A module. One whose product comes in an archive also has `ENTRY`, the pattern of the file to open in it."""

    def claims(self, given: Given) -> bool: ...

    def open_cube(self, given: Given) -> Stored: ...


FORMATS: list[Format] = [
    enmap,
    desis,
    hyperion,
    prisma,
    emit,
    aviris3,
    pace,
    tanager,
    neon,
    # The first to claim a name opens it, so the general ones come last.
    any_array,
    envi,
    gdal_raster,
]


def open_cube(given: Given) -> Stored:
    entries = [entry for known in FORMATS if (entry := getattr(known, "ENTRY", None))]
    given = given.leads_to(entered(given.name, entries))
    if given.is_container:
        with LIBRARY_LOCK:
            return _open(given)
    return _open(given)


def _open(given: Given) -> Stored:
    return next(known for known in FORMATS if known.claims(given)).open_cube(given)
