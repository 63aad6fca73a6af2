"""ASD's binary files, in all versions. From version 2, the white reference follows the target's own counts."""

from __future__ import annotations

import re
import struct

import numpy as np

from ...algorithms.core.errors import DenoiseError
from .found import Found

_HEADER, _REFLECTANCE = 484, 1
_FIELDS = struct.Struct("<186x B 4x f f B 4x H")
"""The kind of data, the first wavelength, the step, the type of number, and the count of channels."""
_REFERENCE = struct.Struct("<H 16x H")  # Whether one was measured, two times, and the length of a comment.
_TYPES = {0: "<f4", 1: "<i2", 2: "<f8"}


def claims(raw: bytes) -> bool:
    return bool(re.match(rb"ASD|as[2-9]", raw)) and b"\0" in raw[:_HEADER]


def read(raw: bytes) -> Found:
    try:
        kind, first, step, number_type, channels = _FIELDS.unpack_from(raw)
        target = np.frombuffer(raw, _TYPES[number_type], channels, _HEADER)
        nanometres, end = first + step * np.arange(channels), _HEADER + target.nbytes
        if raw.startswith(b"ASD"):
            return Found.one(nanometres, target.astype(float), kind == _REFLECTANCE)
        has_reference, comment = _REFERENCE.unpack_from(raw, end)
        white = np.frombuffer(raw, target.dtype, channels, end + _REFERENCE.size + comment)
    except (struct.error, KeyError, ValueError):
        raise DenoiseError("It is an ASD file that is cut short or damaged. Copy it again.") from None
    if not (has_reference or kind == _REFLECTANCE) or not white.any():
        return Found.one(nanometres, target.astype(float), is_reflectance=False)
    return Found.one(nanometres, target / white)
