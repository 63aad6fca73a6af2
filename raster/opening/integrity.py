"""Hold a file to the size that it declares, where its library would hand out zeros or garbage."""

from __future__ import annotations

import os

from ...algorithms.core.errors import DenoiseError
from ..access.files import read_start
from ..access.gdal_calls import file_size


def damaged(file: str, sign: str) -> DenoiseError:
    return DenoiseError(f"{file} is incomplete or damaged: {sign}. Download it again, or copy it again.")


def check_size(file: str, declared: int) -> None:
    if (size := file_size(file) or 0) < declared:
        raise damaged(file, f"it was cut short at {size:,} bytes, and declares {declared:,}")


def check_netcdf(file: str) -> None:
    """Of version 3. SciPy maps each variable without reading it. Version 4 is HDF5, whose library checks the size."""
    if os.path.isfile(file) and read_start(file, 4) in (b"CDF\x01", b"CDF\x02"):
        from scipy.io import netcdf_file  # It is slow to load.

        try:
            with open(file, "rb") as opened:
                netcdf_file(opened, mmap=True).close()
        except (ValueError, LookupError, TypeError, MemoryError):
            raise damaged(file, "it was cut short, or its header cannot be read") from None
