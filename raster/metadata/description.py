"""Everything about a raster but its pixels: what an output inherits from its input."""

from __future__ import annotations

import re
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from osgeo import gdal, gdal_array

from ...algorithms.core.cube import Array
from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import metadata, text
from .envi_header import format_list, number_list, split_list
from .georeference import Georeference
from .provenance import mnf_run
from .spectrum import Spectrum, lower_keys, read_spectrum

# Header fields that an output states anew; all others are handed on.
_RESTATED = re.compile(
    "description|samples|lines|bands|header offset|file type|data type|interleave|byte order|file compression|"
    "m(aj|in)or frame offsets|read procedures|map info|projection info|coordinate system string|geo points|rpc info|"
    "band names|wavelengths?|wavelength units?|fwhm|bbl|data (ignore value|gain values|offset values)|hsi denoise .*"
)
_STALE_ITEM = re.compile(
    r"Band_\d+|STATISTICS_.*|HSI_DENOISE_.*|NETCDF_.*|.*#.*|_FillValue|scale_factor|add_offset|"
    r"(?i:wavelength|wavelength_units?|fwhm|bbl|good_band)"
)


@dataclass(frozen=True)
class Description:
    shape: tuple[int, int, int]
    dtype: np.dtype
    nodata: Array
    """For each band; NaN where there is none."""
    scales: Array
    offsets: Array
    spectrum: Spectrum
    georeference: Georeference
    alpha: Array | None = None
    """A mask of the alpha bands."""
    masked: bool = False
    """Whether a mask or an alpha band marks gaps."""
    metadata: dict[str, str] = field(default_factory=dict)
    band_metadata: list[dict[str, str]] = field(default_factory=list)
    units: list[str] = field(default_factory=list)
    header: dict[str, str] = field(default_factory=dict)
    """Further ENVI fields, such as the reflectance scale factor."""

    @classmethod
    def plain(
        cls,
        size: tuple[int, ...],
        dtype: np.dtype,
        names: list[str],
        fill: float | None,
        scale: float = 1,
        offset: float = 0,
    ) -> Description:
        """Of so many rows and columns, with no wavelengths and no place."""
        fills, scales, offsets = (np.full(len(names), value, float) for value in (fill, scale, offset))
        return cls((len(names), size[0], size[1]), dtype, fills, scales, offsets, Spectrum(names), Georeference())

    def of_bands(self, kept: Array) -> Description:
        """With every list that has an item for each band in step."""

        def of_list(values: Any) -> Any:
            return [values[band] for band in kept] if values else values

        def of_fields(fields: dict[str, str]) -> dict[str, str]:
            lists = {name: split_list(value) for name, value in fields.items() if value.startswith(("{", "["))}
            return fields | {
                name: format_list(of_list(items)) for name, items in lists.items() if len(items) == self.shape[0]
            }

        header, numbers = of_fields(self.header), [str(band + 1) for band in kept]
        header.pop("default bands", None)
        if (shown := split_list(self.header.get("default bands", ""))) and set(shown) <= set(numbers):
            header["default bands"] = format_list(numbers.index(number) + 1 for number in shown)
        return replace(
            self,
            shape=(len(kept), *self.shape[1:]),
            nodata=self.nodata[kept],
            scales=self.scales[kept],
            offsets=self.offsets[kept],
            spectrum=self.spectrum.selected(kept),
            alpha=None if self.alpha is None else self.alpha[kept],
            metadata=of_fields(self.metadata),
            band_metadata=of_list(self.band_metadata),
            units=of_list(self.units),
            header=header,
        )


def describe(dataset: gdal.Dataset, header: dict[str, str] | None, notes: list[str]) -> Description:
    """`header` is our own reading of an ENVI header, which is more tolerant than GDAL's."""
    bands = [dataset.GetRasterBand(number) for number in range(1, dataset.RasterCount + 1)]
    if any(gdal.DataTypeIsComplex(band.DataType) for band in bands):
        raise DenoiseError("The input holds complex numbers. Real values are needed, such as their amplitude.")
    if any(band.GetColorInterpretation() == gdal.GCI_PaletteIndex for band in bands):
        raise DenoiseError("The input is paletted: its values are colours or classes. Measured values are needed.")
    fields = lower_keys(metadata(dataset, "ENVI")) if header is None else header
    scales = np.array([band.GetScale() or 1 for band in bands], float)
    offsets = np.array([band.GetOffset() or 0 for band in bands], float)
    nodata = np.array([band.GetNoDataValue() for band in bands], float)
    with suppress(KeyError, ValueError):
        nodata[:] = float((header or {})["data ignore value"].strip("{ }"))
    for name, values in ("data gain values", scales), ("data offset values", offsets):
        if header and name in header:
            try:
                values[:] = number_list(name, header[name], len(bands))
            except DenoiseError as error:
                notes.append(f"Warning: {error} It was left out.")
    alpha = np.array([band.GetColorInterpretation() == gdal.GCI_AlphaBand for band in bands])
    return Description(
        shape=(len(bands), dataset.RasterYSize, dataset.RasterXSize),
        dtype=np.result_type(*{_stored_type(band) for band in bands}),
        nodata=nodata,
        scales=scales,
        offsets=offsets,
        spectrum=read_spectrum(dataset, fields, notes),
        georeference=Georeference.of(dataset),
        alpha=alpha,
        masked=bool(alpha.any() or masked_bands(dataset)),
        metadata=_current(metadata(dataset)) | mnf_run(metadata(dataset), fields),
        band_metadata=[_current(metadata(band)) for band in bands],
        units=[text(band.GetUnitType()) for band in bands],
        header={name: value for name, value in fields.items() if not _RESTATED.fullmatch(name)},
    )


def masked_bands(dataset: gdal.Dataset) -> list[int]:
    """The numbers of the bands with a stored mask. A mask of the whole dataset is listed once, as 0."""
    flags = [dataset.GetRasterBand(number).GetMaskFlags() for number in range(1, dataset.RasterCount + 1)]
    return [0] if flags[0] == gdal.GMF_PER_DATASET else [number for number, flag in enumerate(flags, 1) if flag == 0]


def _stored_type(band: gdal.Band) -> np.dtype:
    # Before GDAL 3.7, signed bytes are bytes with a flag.
    if band.DataType == gdal.GDT_Byte and metadata(band, "IMAGE_STRUCTURE").get("PIXELTYPE") == "SIGNEDBYTE":
        return np.dtype(np.int8)
    return np.dtype(gdal_array.GDALTypeCodeToNumericTypeCode(band.DataType))


def _current(items: dict[str, str]) -> dict[str, str]:
    return {key: value for key, value in items.items() if not _STALE_ITEM.fullmatch(key)}
