"""ENVI's spectral libraries."""

from __future__ import annotations

import os

import numpy as np

from ...algorithms.core.errors import DenoiseError
from ..metadata.envi_header import number_list, split_list
from ..metadata.spectrum import spectrum_in_header
from ..opening.envi_file import EnviFile
from .found import Found, check_size, without_fill

_LARGEST = 200_000_000


def read(file: EnviFile) -> Found:
    (layers, count, samples), fields = file.shape, file.fields
    if layers != 1 or file.dtype.kind == "c" or not file.is_contiguous:
        raise DenoiseError("Its header describes an image or a compressed file, and not a plain spectral library.")
    check_size(needed := file.needed_bytes, _LARGEST)
    if (size := os.path.getsize(file.data)) != needed or not count * samples:
        raise DenoiseError(
            f"It has {size} bytes, and the {count} spectra of {samples} bands in its header need {needed}. Copy or "
            "download it again, or correct the header."
        )
    bands = spectrum_in_header(fields, samples, notes=None)
    names = split_list(fields.get("spectra names", "")) or [f"Spectrum {number + 1}" for number in range(count)]
    if len(names) != count:
        raise DenoiseError(f"Its header has {len(names)} names for {count} spectra. A name may not hold a comma.")
    start = needed - count * samples * file.dtype.itemsize
    stored = np.fromfile(file.data, file.dtype, offset=start).reshape(count, samples)
    values = without_fill(stored.astype(np.float32))
    if (np.abs(values[values != 0]) < 1e-30).sum() > values.size / 100:
        raise DenoiseError("Its values are not plausible numbers. Check the header's byte order and data type.")
    if (ignored := fields.get("data ignore value", "nan")).lower() != "nan":
        values[values == np.float32(number_list("data ignore value", ignored, 1)[0])] = np.nan
    if bands.good is not None:
        values[:, ~bands.good] = np.nan
    factor = number_list("reflectance scale factor", fields.get("reflectance scale factor", "1"), 1)[0]
    return Found(names, values / np.float32(factor if factor > 0 else 1), bands)
