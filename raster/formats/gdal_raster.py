"""Whatever else GDAL opens as a raster, with the wavelengths of an ENVI header if one lies beside it."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import replace
from functools import cache

import numpy as np
from osgeo import gdal

from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import file_size, open_raster
from ..metadata.spectrum import Spectrum
from ..opening.dataset import bands_behind, header_beside, open_dataset
from ..opening.envi_file import drivers_for, own_driver
from ..opening.given import Given, web_layer_error
from ..opening.stored import Stored
from . import envi

_GUESS_THE_AXES = "HDF5Image", "netCDF", "Zarr"
_SAME_BAND = 0.5  # In nanometres.


def claims(given: Given) -> bool:
    return True


def open_cube(given: Given) -> Stored:
    try:
        dataset = open_raster(given.name, drivers_for(given.name))
    except RuntimeError as error:
        if not file_size(given.name) or own_driver(given.name):
            raise
        raise DenoiseError(
            f"Cannot open {given.name}. It is not a known product, it has no ENVI header beside it that fits, and "
            f"GDAL does not read it{f' ({error})' if str(error) else ''}. Save it as GeoTIFF or ENVI in the software "
            "that made it, or write an ENVI header for it if it is raw bytes."
        ) from error
    driver, shape = dataset.GetDriver().ShortName, (dataset.RasterCount, dataset.RasterYSize, dataset.RasterXSize)
    if driver in ("WMS", "WMTS", "WCS", "HTTP"):
        raise web_layer_error()
    if driver in _GUESS_THE_AXES and shape[0] > 1:
        raise DenoiseError(
            f"{given.name} does not say which axis holds the bands, so it might be read wrongly. Save it as GeoTIFF "
            "or ENVI in the software that made it."
        )
    if driver == "HDF4Image" and shape[0] > 1:
        given.notes.append("GDAL reads this HDF4 array as {} bands of {} rows and {} columns.".format(*shape))
    header = header_beside(given, [shape])
    cube = open_dataset(given, given.name, dataset, header.fields if header else None)
    if driver == "VRT" and cube.description.spectrum.wavelengths is None:
        cube = cube.described(spectrum=_of_sources(given, dataset, cube.description.spectrum))
    return replace(cube, files=[*cube.files, header.header]) if header else cube


def _of_sources(given: Given, virtual: gdal.Dataset, own: Spectrum) -> Spectrum:
    """A virtual raster's bands get the wavelengths of those that they show, if all of its sources agree."""

    @cache
    def spectrum_of(name: str) -> Spectrum:
        try:
            with ExitStack() as resources:
                return open_image(Given(name, resources)).description.spectrum
        except (DenoiseError, RuntimeError):
            return Spectrum([])

    facts = []
    for shown in bands_behind(given.name, virtual):
        spectra = [spectrum_of(name).selected(np.array([band])) for name, band in shown if spectrum_of(name).names]
        if not spectra or len(spectra) < len(shown) or any(each.nanometres is None for each in spectra):
            return own
        centres, widths = np.array([(each.nanometres, each.widths_in_nanometres or [np.nan]) for each in spectra]).T[0]
        if np.ptp(centres) > _SAME_BAND:
            given.warn("The virtual raster's files have different wavelengths in one band, so it has none.")
            return own
        facts.append((centres[0], widths[0], all(each.good is None or each.good[0] for each in spectra)))
    centres, widths, good = np.array(facts).T
    return Spectrum(
        own.names, centres, None if np.isnan(widths).any() else widths, good=own.good if good.all() else good > 0
    )


def open_image(given: Given) -> Stored:
    """For products whose image may come as ENVI or in another format."""
    return envi.open_cube(given) if envi.claims(given) else open_cube(given)
