"""EnMAP L1B, L1C and L2A. The image has the pixels and the map; wavelengths, scale and fill are in the XML alone."""

from __future__ import annotations

import re
from dataclasses import replace
from functools import partial

import numpy as np
from osgeo import gdal
from scipy import ndimage

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.flags import DEFECTIVE
from ..access.decoded import ReadWindow
from ..access.gdal_calls import checked, open_raster
from ..metadata.georeference import reference
from ..metadata.spectrum import Spectrum
from ..opening.dlr_delivery import XML, Delivery, check_same, detector_of, layer_beside
from ..opening.given import Given
from ..opening.quality import check_fit, recoded
from ..opening.stored import Stored
from ..opening.xml_tree import Element, numbers_in, read_xml
from .gdal_raster import open_image

ENTRY = XML
_EMPTY_MEAN = -1_000_000
_TIE_POINTS = 17
_RPC_AXES = {"LINE": "ROW", "SAMP": "COL", "LAT": "LAT", "LONG": "LONG", "HEIGHT": "HEIGHT"}


def claims(given: Given) -> bool:
    delivery = Delivery.around(given)
    return delivery is not None and delivery.is_from("ENMAP", "level_X")


def open_cube(given: Given) -> Stored:
    delivery = Delivery.of(given)
    cube = open_image(delivery.image())
    if delivery.xml is None and cube.description.spectrum.wavelengths is None:
        given.warn(
            "This EnMAP image has no METADATA.XML beside it, so its wavelengths, scale factors and fill value may be "
            "missing. Keep the product's files in one folder."
        )
    cube, detector = delivery.completed(cube, _described), detector_of(cube.name)
    place = cube.description.georeference
    # L1B has a rough affine in degrees, which is hundreds of metres off.
    if detector and place.transform and (not place.crs or reference(place.crs).IsGeographic()):
        if "RPC" in place.domains:
            cube = cube.described(georeference=replace(place, transform=None, crs=""))
        else:
            given.warn("No RPCs fit this L1B image, so it keeps its rough georeferencing, which can be 600 m off.")
    return replace(cube, flags=partial(_flags, cube), clouds=partial(_clouds, cube, delivery.xml))


def _flags(cube: Stored, given: Given) -> ReadWindow:
    name = layer_beside(cube.name, f"QL_PIXELMASK_{detector_of(cube.name)}".rstrip("_"))
    return recoded(open_image(given.leads_to(name)), cube.description.shape, {1: DEFECTIVE})


def _clouds(cube: Stored, xml: str | None) -> Array:
    mask = open_raster(name := layer_beside(cube.name, "QL_QUALITY_CLOUD"))
    check_fit(name, (mask.RasterYSize, mask.RasterXSize), cube.description.shape[1:])
    clouds = np.asarray(checked(mask.GetRasterBand(1).ReadAsArray()) == 1)
    return _seen_by_swir(clouds, cube, xml) if detector_of(cube.name) == "SWIR" else clouds


def _seen_by_swir(clouds: Array, cube: Stored, xml: str | None) -> Array:
    """L1B's mask lies as the VNIR image does, about 20 rows from the SWIR one. NaN where the VNIR did not look."""
    root = read_xml(xml) if xml else Element("")
    swir, vnir = (_rpc(cube, root, detector) for detector in ("SWIR", "VNIR"))
    if not (swir and vnir):
        raise DenoiseError("the cloud mask lies as the VNIR image does, and no RPCs fit to move it onto the SWIR image")
    height = root.text_of("specific/meanGroundElevation") or swir["HEIGHT_OFF"]
    frames = [gdal.GetDriverByName("VRT").Create("", *clouds.shape[::-1], 1) for _ in range(2)]
    rows, columns = (np.linspace(0.5, size - 0.5, _TIE_POINTS) for size in clouds.shape)
    points = [(column, row) for row in rows.tolist() for column in columns.tolist()]
    for frame, rpc, is_to_pixels in zip(frames, (swir, vnir), (0, 1)):
        frame.SetMetadata(rpc, "RPC")
        transformer = checked(gdal.Transformer(frame, None, ["METHOD=RPC", f"RPC_HEIGHT={height}"]))
        points = [point[:2] for point in transformer.TransformPoints(is_to_pixels, points)[0]]
    ties = np.array(points).T[::-1].reshape(2, _TIE_POINTS, _TIE_POINTS)
    places = [
        np.floor(ndimage.zoom(tie, np.divide(clouds.shape, _TIE_POINTS), order=1, mode="nearest")) for tie in ties
    ]
    return np.asarray(ndimage.map_coordinates(clouds.astype(np.float32), places, order=0, cval=np.nan))


def _described(cube: Stored, root: Element) -> Stored:
    level, detector = root.text_of("base/level"), detector_of(cube.name)
    check_same("level", r"L(1B|1C|2A)", cube.name, level)
    check_same("tile", r"DT\d{10}_\w{16}_\d{3}", cube.name, root.text_of("metadata/name"))
    bands = _own(root.all("specific/bandCharacterisation/bandID"), root, detector)
    if len(bands) != cube.description.shape[0]:
        raise DenoiseError(f"it lists {len(bands)} bands, and the image has {cube.description.shape[0]}")
    wavelengths, fwhm, gains, offsets = (
        numbers_in(bands, tag) for tag in ("wavelengthCenterOfBand", "FWHMOfBand", "GainOfBand", "OffsetOfBand")
    )
    spectrum = Spectrum(cube.description.spectrum.names, wavelengths, fwhm, good=_good(root, detector, len(bands)))
    spectrum = spectrum if detector else replace(spectrum, spectrometers=_spectrometers(root, len(bands)))
    nodata = cube.description.nodata
    if np.isnan(nodata).all() and root.text_of("specific/backgroundValue"):
        nodata = numbers_in([root], "specific/backgroundValue")
    place = cube.description.georeference
    if detector and (rpc := _rpc(cube, root, detector)):
        place = replace(place, domains={"RPC": rpc, **place.domains})
    cube = replace(cube, product=" ".join(filter(None, ["EnMAP", re.sub(r"\W", "", level), detector])))
    return cube.described(spectrum=spectrum, scales=gains, offsets=offsets, nodata=nodata, georeference=place)


def _own(bands: list[Element], root: Element, detector: str) -> list[Element]:
    """Of a list of all bands, those in the image. L1B lists the VNIR ones first."""
    if any(band.attributes.get("number", str(number)) != str(number) for number, band in enumerate(bands, 1)):
        raise DenoiseError("its bands are not numbered in order")
    if not detector:
        return bands
    split = int(numbers_in([root], "specific/numberOfVNIRBands")[0])
    return bands[:split] if detector == "VNIR" else bands[split:]


def _spectrometers(root: Element, count: int) -> Array | None:
    """1 for the SWIR's bands. None unless the two lists of channels share out all the bands."""
    vnir, swir = (
        list(map(int, re.findall(r"\d+", root.text_of(f"specific/{name}ProductQuality/expectedChannelsList"))))
        for name in ("vnir", "swir")
    )
    numbers = list(range(1, count + 1))
    return np.isin(numbers, swir).astype(int) if sorted(vnir + swir) == numbers else None


def _good(root: Element, detector: str, count: int) -> Array | None:
    """L2A leaves the bands of the deepest water absorptions empty."""
    statistics = _own(root.all("product/bandStatistics/bandID"), root, detector)
    if len(statistics) != count:
        return None
    good = np.array([not re.fullmatch(rf"{_EMPTY_MEAN}(\.0*)?|-1e\+?0*6", band.text_of("mean")) for band in statistics])
    return None if good.all() else good


def _rpc(cube: Stored, root: Element, detector: str) -> dict[str, str]:
    """Each band has its own, which differ by a fraction of a pixel: the middle one serves. A cut-out gets none."""
    models = root.all("product/navigation/RPC/bandID")
    size = [root.text_of(f"product/image/{detector.lower()}/dimension/{axis}") for axis in ("rows", "columns")]
    if not models or size != [str(length) for length in cube.description.shape[1:]]:
        return {}
    models = _own(models, root, detector)
    if not (model := models[len(models) // 2 :][:1]):
        return {}
    rpc = {
        f"{ours}_{part}": str(numbers_in(model, f"{theirs}_{part}")[0])
        for ours, theirs in _RPC_AXES.items()
        for part in ("OFF", "SCALE")
    }
    for axis in "LINE", "SAMP":
        for part in "NUM", "DEN":
            terms = (numbers_in(model, f"{_RPC_AXES[axis]}_{part}_{term:02}")[0] for term in range(1, 21))
            rpc[f"{axis}_{part}_COEFF"] = " ".join(map(str, terms))
    return rpc
