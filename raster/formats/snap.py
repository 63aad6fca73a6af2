"""SNAP's own format, BEAM-DIMAP: a .dim file, and a .data folder with an ENVI file for each band."""

from __future__ import annotations

import os
from dataclasses import replace

import numpy as np

from ...algorithms.core.errors import DenoiseError
from ..access.files import read_start
from ..access.gdal_calls import file_size, open_raster
from ..metadata.georeference import Georeference, geolocation
from ..metadata.spectrum import Spectrum, spectrum_in_names
from ..opening.array_facts import java_affine, number
from ..opening.band_series import chosen_series, numbered_series, spectral_series
from ..opening.dataset import open_stack
from ..opening.envi_file import EnviFile
from ..opening.given import Given
from ..opening.stored import Stored
from ..opening.xml_tree import Element, read_xml

ENTRY = r".*\.dim"


def claims(given: Given) -> bool:
    """SPOT's DIMAP has the same ending, and GDAL reads that."""
    return given.file.lower().endswith(".dim") and b"BEAM-" in read_start(given.file, 4096)


def open_cube(given: Given) -> Stored:
    try:
        root = read_xml(given.file)
    except DenoiseError as error:
        raise DenoiseError(f"Cannot use {given.file}: {error}. Write the product again from SNAP.") from None
    every = {"/" + band.text_of("BAND_NAME"): band for band in root.all("Image_Interpretation/Spectral_Band_Info")}
    centres = {name: number(band.text_of("BAND_WAVELEN")) or 0 for name, band in every.items()}
    if not (series := spectral_series([name for name in every if centres[name] > 0]) or numbered_series(every)):
        raise DenoiseError(f"{given.file} has fewer than three spectral bands. Set the bands' wavelengths in SNAP.")
    names = sorted(chosen_series(given, series, lambda key: f'DIM:"{given.file}":{key[1:]}'), key=centres.__getitem__)
    bands = [every[name] for name in names]
    files = [_data_file(given, root, band) for band in bands]
    if len({file.shape for file in files}) > 1:
        raise DenoiseError(f"The bands of {given.file} differ in size. Run SNAP's Resampling on it first.")

    def listed(tag: str, default: float) -> list[float]:
        return [default if (value := number(band.text_of(tag))) is None else value for band in bands]

    cube, names = open_stack(given, [file.data for file in files]), [name[1:] for name in names]
    widths, has_nodata = np.array(listed("BANDWIDTH", 0)), [_is_set(band, "NO_DATA_VALUE_USED") for band in bands]
    spectrum = Spectrum(names, np.array(listed("BAND_WAVELEN", 0)), widths if widths.all() else None)
    if any(band.text_of("VALID_MASK_TERM") for band in bands):
        given.warn(
            "SNAP's valid-pixel expressions are not applied, so invalid pixels are treated as data. To prevent that, "
            'export a mask of them from SNAP, and give it as "Pixels to leave out" (EXCLUDE_PIXELS).'
        )
    return replace(cube, product="SNAP BEAM-DIMAP", files=[*cube.files, *(file.header for file in files)]).described(
        spectrum=spectrum if all(listed("BAND_WAVELEN", 0)) else spectrum_in_names(names, given.notes),
        nodata=np.where(has_nodata, listed("NO_DATA_VALUE", np.nan), np.nan),
        scales=listed("SCALING_FACTOR", 1),
        offsets=listed("SCALING_OFFSET", 0),
        units=[band.text_of("PHYSICAL_UNIT") for band in bands],
        georeference=_place(given, root, every, files[0]),
    )


def _is_set(band: Element, tag: str) -> bool:
    return band.text_of(tag).lower() == "true"


def _data_file(given: Given, root: Element, band: Element) -> EnviFile:
    name, index = band.text_of("BAND_NAME"), band.text_of("BAND_INDEX")
    entries = [entry for entry in root.all("Data_Access/Data_File") if entry.text_of("BAND_INDEX") == index]
    links = [path.attributes.get("href", "") for entry in entries for path in entry.all("DATA_FILE_PATH")]
    if not links or _is_set(band, "LOG10_SCALED") or band.text_of("DATA_TYPE") == "int8":
        raise DenoiseError(
            f"The band {name} of {given.file} is virtual, or is stored as logarithms or signed bytes. In SNAP, copy "
            "such bands with Band Maths, with Virtual switched off, and save those as a product."
        )
    header = "/".join([os.path.dirname(given.file), links[0].replace("\\", "/")])
    if not file_size(header) or file_size(data := os.path.splitext(header)[0] + ".img") is None:
        raise DenoiseError(f"The band {name} is missing at {header}. Copy the .data folder along with the .dim file.")
    (file := EnviFile.read(data, header)).check(given.notes)
    return file


def _place(given: Given, root: Element, bands: dict[str, Element], first: EnviFile) -> Georeference:
    transform = java_affine(root.text_of("Geoposition/IMAGE_TO_MODEL_TRANSFORM"))
    if transform and len(root.all("Geoposition")) == 1:
        return Georeference(transform, root.text_of("Coordinate_Reference_System/WKT"))
    if (own := Georeference.of(open_raster(first.data, ["ENVI"]))).transform:
        return own
    for pair in ("/longitude", "/latitude"), ("/lon", "/lat"):
        if all(name in bands and not _is_set(bands[name], "VIRTUAL_BAND") for name in pair):
            x, y = (_data_file(given, root, bands[name]) for name in pair)
            if x.shape == y.shape == first.shape:
                return geolocation(x.data, y.data)
    given.warn(
        "The product has no map grid and no latitude band, so the outputs are not georeferenced. If you need them on "
        "a map, reproject the product in SNAP first."
    )
    return Georeference()
