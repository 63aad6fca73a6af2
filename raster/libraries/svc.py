"""Spectra Vista's `.sig` files. The columns are wavelength, reference, target, and their ratio in percent."""

from __future__ import annotations

import re

import numpy as np

from ...algorithms.core.errors import DenoiseError
from ..access.text import decode
from .found import Found, instrument_columns


def claims(raw: bytes) -> bool:
    return "Spectra Vista SIG Data" in decode(raw[:200])


def read(raw: bytes) -> Found:
    if not (start := re.search(r"(?m)^data=", text := decode(raw))):
        raise DenoiseError("It has no line data=, under which its numbers should stand. Copy it again.")
    if len(columns := instrument_columns(text, start.end())) != 4:
        raise DenoiseError(f"It has {len(columns)} columns, and a .sig file has four.")
    nanometres, reference, _, percent = columns
    # Where two detectors overlap, each gives the half that lies nearer to its own range.
    kept = np.ones(len(nanometres), bool)
    for first in np.flatnonzero(np.diff(nanometres) < 0) + 1:
        middle = nanometres[first - 1 : first + 1].mean()
        kept &= np.where(np.arange(len(kept)) < first, nanometres <= middle, nanometres > middle)
    return Found.one(nanometres[kept], np.where(reference > 0, percent / 100, np.nan)[kept])
