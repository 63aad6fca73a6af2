"""Hold two rasters against each other. One may have the other's bands in a different order, or lack some."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...algorithms.core.cube import Array, Cube
from ...algorithms.core.windows import Window
from ..metadata.description import Description
from ..metadata.georeference import reference
from ..metadata.spectrum import Spectrum

ABSENT = -1
_TOLERANCE = 0.51  # In nanometres. Some headers round the wavelengths to whole numbers.


@dataclass(frozen=True)
class Matched:
    """Some `bands` of a cube. An `ABSENT` one is NaN."""

    cube: Cube
    bands: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.bands), *self.cube.shape[1:]

    def read(self, window: Window) -> Array:
        data = self.cube.read(window)
        if not np.array_equal(self.bands, np.arange(len(data))):
            data = data[self.bands]
            data[self.bands == ABSENT] = np.nan
        return data


def match_bands(wanted: Spectrum, given: Spectrum) -> Array | None:
    """For each wanted band, its index among the given ones or `ABSENT`. None unless every given band is found.

    They are matched by wavelength, or else by name. Bands that are alike keep their order.
    """
    if wanted.nanometres is not None and given.nanometres is not None:
        distances = np.abs(given.nanometres[:, None] - wanted.nanometres)
        if len(given.names) == len(wanted.names) and (np.diag(distances) <= _TOLERANCE).all():
            return np.arange(len(distances))
        if (found := _nearest(np.where(distances <= _TOLERANCE, distances, np.inf))) is not None:
            return found
    ours, theirs = (_telling_names(each) for each in (wanted, given))
    return None if ours is None or theirs is None else _nearest(np.where(theirs[:, None] == ours, 0, np.inf))


def are_on_other_grids(first: Description, second: Description) -> bool:
    """Whether both are on a map, with different CRSs or with corners over a tenth of a pixel apart."""
    ours, theirs = first.georeference, second.georeference
    if not (ours.transform and theirs.transform):
        return False
    # Formats spell one CRS in different ways, so only its parameters count.
    if len({reference(each.crs).ExportToProj4() for each in (ours, theirs) if each.crs}) > 1:
        return True
    own, other = (np.array(each.transform).reshape(2, 3) for each in (ours, theirs))
    corners = np.array([[1, 1, 1], [0, first.shape[2], 0], [0, 0, first.shape[1]]])
    return bool(np.abs((own - other) @ corners).max() > 0.1 * np.abs(own[:, 1:]).max())


def _telling_names(spectrum: Spectrum) -> Array | None:
    """None if they only count the bands, as any software does that has lost their names."""
    names = np.char.lower(np.char.strip(spectrum.bare_names()))
    is_counting = all(name == f"band {number}" for number, name in enumerate(names, 1))
    return None if is_counting or len(set(names)) < len(names) else names


def _nearest(distances: Array) -> Array | None:
    found = np.full(distances.shape[1], ABSENT)
    for band in np.argsort(distances.min(1), kind="stable"):
        free = np.where(found == ABSENT, distances[band], np.inf)
        if np.isinf(free.min()):
            return None
        found[free.argmin()] = band
    return found
