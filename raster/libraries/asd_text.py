"""The text that ASD's ViewSpec exports: a table, under a description that may hold NUL bytes."""

from __future__ import annotations

import re

from ...algorithms.core.errors import DenoiseError
from ..access.text import decode
from . import spectra_table
from .found import Found


def claims(raw: bytes) -> bool:
    return "Text conversion of header file" in decode(raw[:400])


def read(raw: bytes) -> Found:
    text = decode(raw).replace("\0", "")
    if not (table := re.search(r"(?m)^Wavelength\b", text)):
        raise DenoiseError("It has ViewSpec's description, but no table that starts with Wavelength.")
    # Blank lines stand for the description, so that an error names the right line.
    found = spectra_table.read_text("\n" * text.count("\n", 0, table.start()) + text[table.start() :])
    names = [""] if len(found.names) == 1 else found.names
    return found._replace(names=names, is_reflectance="Data is not compared to a white reference" not in text)
