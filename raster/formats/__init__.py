"""One module for each format or product. Each says whether a name is its own, and opens it as a `Stored` cube."""

from __future__ import annotations

from contextlib import ExitStack, nullcontext
from dataclasses import replace
from typing import Protocol

from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import open_raster
from ..opening.archives import Unpacked
from ..opening.array_cube import UnknownAxes
from ..opening.container import LIBRARY_LOCK
from ..opening.dataset import containers_behind
from ..opening.given import MOST_LISTED, Given, SeveralCubes, split_subdataset
from ..opening.integrity import check_netcdf
from ..opening.stored import Stored
from . import (
    any_array,
    aviris3,
    band_variables,
    desis,
    emit,
    enmap,
    envi,
    gdal_raster,
    hyperion,
    matlab,
    neon,
    numpy_array,
    pace,
    prisma,
    snap,
    tanager,
)

_FEWEST_BANDS = 3
_MOST_TRIED = 300
"""More than the 242 files of a Hyperion scene, and few enough to try in a second."""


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
    snap,
    matlab,
    numpy_array,
    # The first to claim a name opens it, so the general ones come last.
    band_variables,
    any_array,
    envi,
    gdal_raster,
]


def open_cube(given: Given, unpacked: Unpacked) -> Stored:
    """Of several cubes, the error lists only those that open. If that leaves one, it is taken."""
    try:
        return _open(given, unpacked)
    except SeveralCubes as several:
        errors: list[Exception] = []
        names = _that_open(several.names, unpacked, errors)
        doubts = [error for error in errors if isinstance(error, UnknownAxes)]
        if len(names) > 1 or (names and doubts):
            remark = (
                f"One more cube is not listed, because it cannot be opened: {(doubts or errors)[0]}" if errors else ""
            )
            raise SeveralCubes(several.why, names, remark) from None
        if not names:
            reason = (
                f"None can be used. The first has this problem: {errors[0]}"
                if errors
                else "None can be used, because each has fewer than three bands."
            )
            raise DenoiseError(f"{several.why} {reason}") from None
        given.warn(
            f"{several.why} Only {names[0]} can be used, so it was opened. {errors[0] if errors else ''}".strip()
        )
        return _open(given.leads_to(names[0]), unpacked)


def _open(given: Given, unpacked: Unpacked) -> Stored:
    entries = [entry for known in FORMATS if (entry := getattr(known, "ENTRY", None))]
    given = given.leads_to(unpacked.on_disk(given.name, entries))
    with LIBRARY_LOCK if given.is_container else nullcontext():
        cube = next(known for known in FORMATS if known.claims(given)).open_cube(given)
    behind = containers_behind(given.name)
    for file in {split_subdataset(name)[0] for name in behind}:
        check_netcdf(file)
        cube = replace(cube, files=[*cube.files, file])
    for name in behind[:1]:
        _check_upright(name, given.name)
    return cube


def _check_upright(name: str, virtual: str) -> None:
    """A virtual raster shows its source as GDAL does, which for a cube with its bands last is on its side."""
    try:
        with ExitStack() as resources, LIBRARY_LOCK:
            ours, shown = _open(Given(name, resources), Unpacked(resources)).description.shape, open_raster(name)
            is_upright = ours[1:] == (shown.RasterYSize, shown.RasterXSize)
    except (DenoiseError, RuntimeError):  # Whoever made the virtual raster may know its axes.
        return
    if not is_upright:
        raise DenoiseError(
            f"{virtual} shows the cube {name} on its side, with its bands taken for columns. Choose that file itself, "
            "or run Open product on it and build the virtual raster from the result."
        )


def _that_open(names: list[str], unpacked: Unpacked, errors: list[Exception]) -> list[str]:
    """Those beyond what an error lists are not tried, and none of a very long list."""
    working: list[str] = []
    for place, name in enumerate(names):
        if len(working) > MOST_LISTED or len(names) > _MOST_TRIED:
            return working + names[place:]
        try:
            with ExitStack() as resources:
                working += [name] * (_open(Given(name, resources), unpacked).description.shape[0] >= _FEWEST_BANDS)
        except SeveralCubes as several:
            working += _that_open(several.names, unpacked, errors)
        except (DenoiseError, RuntimeError) as error:
            errors.append(error)
    return working
