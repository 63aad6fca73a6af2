"""NetCDF, HDF5 or Zarr with one variable for each band, as ACOLITE, HYPSO's tools and SNAP write."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...algorithms.core.cube import Array, check_shape
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.windows import Window
from ..access.decoded import decoded_once
from ..access.gdal_calls import text
from ..metadata.description import Description
from ..metadata.spectrum import Spectrum, spectrum_in_names
from ..opening.array_cube import is_cube, rows_and_columns, sample_reader
from ..opening.array_facts import (
    fill_value,
    note_orientation,
    number,
    place_of,
    scaling,
    spectrum_of,
    stored_type,
    unit,
)
from ..opening.band_series import chosen_series, picked_series, variable_series, wavelength_of
from ..opening.given import Given
from ..opening.stored import Stored

_WIDTHS = "fwhm", "bandwidth", "width"
_WAVELENGTH_UNITS = "wavelength_unit", "wavelength_units", "radiation_wavelength_unit"


def claims(given: Given) -> bool:
    if (
        given.container is None
        or given.container.is_gdals_own
        or any(is_cube(given.opened(), path) for path in given.paths)
    ):
        return False
    series = variable_series(given.container)
    return bool(picked_series(series, given.picked)) if given.picked else bool(series)


def open_cube(given: Given) -> Stored:
    container = given.opened()
    paths = chosen_series(given, variable_series(container), container.subdataset)
    if all(wavelength_of(container, path) for path in paths):
        paths = sorted(paths, key=lambda path: wavelength_of(container, path) or 0)
    first = paths[0]
    sizes, names = container.shape(first), container.axis_names(first)
    if unlike := [path for path in paths if (container.shape(path), container.axis_names(path)) != (sizes, names)]:
        raise DenoiseError(
            f"The bands {first} and {unlike[0]} of {given.file} lie on different grids. Resample the product to one "
            "grid in the software that wrote it."
        )
    axes = rows_and_columns(container, first, container.long_axes(first))
    shape, types = (len(paths), sizes[axes[0]], sizes[axes[1]]), [stored_type(container, path) for path in paths]
    check_shape(*shape)
    dtype, block = np.result_type(*set(types)), container.array(first).GetBlockSize()
    fills, place = [fill_value(container, path) for path in paths], place_of(given, first, *axes)
    readers = [sample_reader(container, path, fill) for path, fill in zip(paths, fills)]

    def read_bands(window: Window, bands: slice) -> Array:
        return np.array([read(dict(zip(axes, window.slices))) for read in readers[bands]], dtype)

    chunk = 1, block[axes[0]] or 1, block[axes[1]] or shape[2]
    read, chunk_rows = decoded_once(read_bands, shape, chunk, dtype, given.resources)
    given.notes.append(f"Reading {len(paths)} variables as the bands, from {first[1:]} to {paths[-1][1:]}.")
    note_orientation(given, place)
    cube = Stored(given.name, Description.plain(shape[1:], dtype, paths, None), read, [given.file])
    scales, offsets = zip(*(scaling(container, path) for path in paths))
    return replace(cube, chunk_rows=chunk_rows).described(
        nodata=fills,
        scales=scales,
        offsets=offsets,
        units=[unit(container, path) for path in paths],
        spectrum=_spectrum(given, paths),
        georeference=place,
    )


def _spectrum(given: Given, paths: list[str]) -> Spectrum:
    container, names = given.opened(), [path.rpartition("/")[2] for path in paths]
    centres, facts = [wavelength_of(container, path) for path in paths], [container.attributes(path) for path in paths]
    if not all(centres):
        return spectrum_in_names(names, given.notes)
    widths = [next(filter(None, (number(own.get(key)) for key in _WIDTHS)), None) for own in facts]
    stated = next((text(facts[0][key]) for key in _WAVELENGTH_UNITS if key in facts[0]), "")
    fwhm = np.array(widths, np.float32) if all(widths) else None
    return replace(spectrum_of(given, len(paths), np.array(centres, np.float32), fwhm, unit=stated), names=names)
