"""Attributes of an HDF5 file that would end the process, found without touching them.

GDAL's multidimensional HDF5 driver aborts on an array that has DIMENSION_LABELS or DIMENSION_LIST in any other letter
case, as NEON's have. The NetCDF library reads those, but crashes on a DIMENSION_LIST that holds plain values.
"""

from __future__ import annotations

import re
from typing import NamedTuple

from osgeo import gdal

from ..access.files import link, read_start, scratch_folder
from ..access.gdal_calls import checked, file_size, metadata

_ENDS = 2_000_000
_NAMES = b"DIMENSION_LABELS\0", b"DIMENSION_LIST\0"
# An attribute's name is followed by its type, here a number or a text.
_PLAIN_LIST = re.compile(rb"DIMENSION_LIST\x00\x00?([\x10\x11\x13\x20\x21\x23\x30\x31\x33]|[\x19\x29\x39]\x01)")


class Hazards(NamedTuple):
    for_hdf5: bool = False
    for_netcdf: bool = False
    is_complete: bool = True
    """If not, `for_hdf5` may be wrong."""

    @classmethod
    def of(cls, file: str, is_for_hdf5: bool = False) -> Hazards:
        """GDAL's classic driver safely lists the attributes, but not empty ones, nor those beside a file's only image.

        Those lie before or after the image, so both ends of the file are searched too. What the NetCDF library
        wrote is safe for that library, and needs the list only if it is for the HDF5 driver.
        """
        size = file_size(file) or 0
        ends = read_start(file, 2 * _ENDS if size <= 2 * _ENDS else _ENDS)
        ends += read_start(file, _ENDS, size - _ENDS) if size > 2 * _ENDS else b""
        # The classic driver takes minutes over an image that claims millions of bands, so it is not asked in vain.
        is_by_netcdf = b"_NCProperties" in ends and not is_for_hdf5
        items = {} if is_by_netcdf or size <= 2 * _ENDS else _listed(file)
        names = "\0".join(items).encode() + b"\0" + ends
        capitals = names.upper()
        return cls(
            any(capitals.count(name) > names.count(name) for name in _NAMES),
            bool(_PLAIN_LIST.search(ends))
            or any(key.endswith("DIMENSION_LIST") and items[key].strip() for key in items),
            not is_by_netcdf,
        )


def _listed(file: str) -> dict[str, str]:
    with scratch_folder() as folder:
        # Under its own name, a NetCDF file would be left to the other driver.
        dataset = checked(gdal.OpenEx(link(f"{folder}/file.h5", file), gdal.OF_RASTER, ["HDF5"]))
        items = metadata(dataset) | (metadata(dataset.GetRasterBand(1)) if dataset.RasterCount else {})
        dataset = None
    return items
