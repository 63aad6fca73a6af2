"""Spectral Evolution's `.sed` files. The reflectance is the column `Reflect. %` or `Reflect. [1.0]`."""

from __future__ import annotations

import re

from ...algorithms.core.errors import DenoiseError
from ..access.text import decode
from .found import Found, instrument_columns

_TITLES = re.compile(r"(?m)^Data:\s*\n((?:Chan\.#\s+)?Wvl\b.*)")


def claims(raw: bytes) -> bool:
    return bool(_TITLES.search(decode(raw[:10_000])))


def read(raw: bytes) -> Found:
    titles = next(_TITLES.finditer(text := decode(raw)))
    names, columns = titles[1].strip().split("\t"), instrument_columns(text, titles.end())
    if len(names) != len(columns):
        raise DenoiseError(f"It has {len(names)} titles between tabs, and {len(columns)} columns.")
    if (channels := re.search(r"(?m)^Channels: *(\d+)", text)) and int(channels[1]) != columns.shape[1]:
        raise DenoiseError(f"It has {columns.shape[1]} of its {channels[1]} channels. Copy it again.")
    nanometres = columns[int(not names[0].startswith("Wvl"))]
    for name, values in zip(names, columns):
        if re.search(r"Reflect\.|Tgt\./Ref\.", name):
            return Found.one(nanometres, values / (100 if "%" in name else 1))
    return Found.one(nanometres, columns[-1], is_reflectance=False)
