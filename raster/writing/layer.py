"""One output raster: what it holds, and the metadata that goes with it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from osgeo import gdal, gdal_array

from ...algorithms.core.errors import DenoiseError
from ..access.gdal_calls import checked, open_raster
from ..access.text import decode
from ..metadata.description import Description
from ..metadata.envi_header import field_name, format_list, parse_header, plain, render_header
from ..metadata.georeference import Georeference


@dataclass(frozen=True)
class Layer:
    path: Path
    description: Description
    nodata: float | None
    options: dict[str, str]
    """GDAL creation options."""
    cloud_optimized: bool = False

    @property
    def size(self) -> int:
        """The disk space to expect, in bytes. A COG is made from a plain copy, and has overviews."""
        bands, rows, columns = self.description.shape
        share = 2 if self.cloud_optimized else 1 if self.options.get("COMPRESS", "NONE") == "NONE" else 0.25
        return int(share * bands * rows * columns * self.description.dtype.itemsize)

    def with_metadata(self, items: dict[str, str]) -> Layer:
        return replace(self, description=replace(self.description, metadata={**self.description.metadata, **items}))

    def interim(self, rows: int, columns: int) -> Layer:
        """The same bands as a plain GeoTIFF that only we read."""
        shape = self.description.shape[0], rows, columns
        return Layer(self.path, replace(self.description, shape=shape, georeference=Georeference()), self.nodata, {})

    def create(self, driver: str, path: str, size: tuple[int, int], options: dict[str, str]) -> gdal.Dataset:
        """An empty dataset with this layer's bands and type."""
        dtype = self.description.dtype
        if dtype == np.int8 and not hasattr(gdal, "GDT_Int8"):
            if driver != "GTiff":
                raise RuntimeError("this format has no signed bytes; use GeoTIFF or floating point")
            options = {**options, "PIXELTYPE": "SIGNEDBYTE"}
        kind = gdal_array.NumericTypeCodeToGDALTypeCode(dtype.type)
        listed = [f"{name}={value}" for name, value in options.items()]
        return checked(
            gdal.GetDriverByName(driver).Create(path, size[1], size[0], self.description.shape[0], kind, listed)
        )

    def describe(self, dataset: gdal.Dataset) -> None:
        """Write the metadata. An ENVI dataset also needs `complete_header` once it is closed."""
        description, is_envi = self.description, dataset.GetDriver().ShortName == "ENVI"
        description.georeference.beside(self.path.name).write_to(dataset)
        for key, value in description.metadata.items():
            dataset.SetMetadataItem(key, value)
        for index, name in enumerate(description.spectrum.shown_names()):
            band = dataset.GetRasterBand(index + 1)
            if description.band_metadata:
                band.SetMetadata(description.band_metadata[index])
            if description.units and description.units[index]:
                band.SetUnitType(description.units[index])
            if description.scales[index] != 1 or description.offsets[index] != 0:
                band.SetScale(float(description.scales[index]))
                band.SetOffset(float(description.offsets[index]))
            if self.nodata is not None:
                band.SetNoDataValue(self.nodata)
            band.SetDescription(plain(name) or f"Band {index + 1}" if is_envi else name)
        self.describe_spectrum(dataset)

    def describe_spectrum(self, dataset: gdal.Dataset) -> None:
        description = self.description
        description.spectrum.write_to_bands(dataset)
        if dataset.GetDriver().ShortName != "ENVI":
            for name, value in {**description.header, **description.spectrum.header_fields()}.items():
                dataset.SetMetadataItem(name.replace(" ", "_"), value, "ENVI")

    def complete_header(self, data: Path) -> None:
        """GDAL has written the layout and the map. Add what its ENVI driver drops."""
        description, header = self.description, data.with_suffix(".hdr")
        fields = parse_header(decode(header.read_bytes()))
        fields.pop("default bands", None)
        fields["description"] = format_list([self.path.name])
        fields["band names"] = format_list(description.spectrum.bare_names())
        fields.pop("geo points", None)
        fields |= description.spectrum.header_fields() | description.georeference.header_fields()
        if (description.scales != 1).any() or description.offsets.any():
            fields["data gain values"] = format_list(description.scales.tolist())
            fields["data offset values"] = format_list(description.offsets.tolist())
        fields |= description.header
        fields |= {
            field_name(key): value for key, value in description.metadata.items() if key.startswith("HSI_DENOISE")
        }
        header.write_bytes(render_header(fields).encode())

    def check_georeference(self, written: str) -> None:
        """An ENVI header cannot hold every geotransform, and GDAL would change one without a word."""
        wanted, found = self.description.georeference.transform, Georeference.of(open_raster(written)).transform
        if wanted and not (found and np.allclose(wanted, found, 1e-9, 1e-9 * np.abs(wanted[1:3]).max())):
            raise DenoiseError(f"The format of {self.path} cannot hold this geotransform. Use GeoTIFF (.tif).")
