"""GDAL's creation options: read as typed, and checked against what a driver takes."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
from osgeo import gdal

from ...algorithms.core.errors import DenoiseError

# GDAL acts on these, though it lists only the word that they stand for.
_SYNONYMS = {"TRUE": "YES", "ON": "YES", "FALSE": "NO", "OFF": "NO"}
_INTEGER_PREDICTORS = {"3": "2", "FLOATING_POINT": "STANDARD"}


def parse_creation_options(options: str | Sequence[str]) -> dict[str, str]:
    """NAME=VALUE items, in a list or in one text that bars or spaces divide."""
    parsed = {}
    for item in re.findall(r"[^|;,\s]+", re.sub(r"\s*=\s*", "=", options)) if isinstance(options, str) else options:
        name, equals, value = item.partition("=")
        if name and equals:
            parsed[name.upper()] = value.upper() if value.replace("_", "").isalpha() else value
        elif item != "-co":
            raise DenoiseError(f"Cannot read the creation option {item!r}. Write NAME=VALUE, such as COMPRESS=DEFLATE.")
    return parsed


def options_for(driver: str, dtype: np.dtype, options: dict[str, str]) -> dict[str, str]:
    """As one layer takes them. GDAL would only warn of a misspelt option, and go on without it."""
    entries = gdal.GetDriverByName(driver).GetMetadataItem("DMD_CREATIONOPTIONLIST").replace('"', "'").split("<Option ")
    known = {
        name.upper(): entry
        for entry in entries[1:]
        for name in re.findall(r"(?:name|alias)='([^']*)'", entry.partition("<")[0])
    }
    taken = {}
    for name, value in options.items():
        if name not in known or name == "SUFFIX":
            raise DenoiseError(f"{name} is not a creation option that {driver} output takes. See GDAL's manual.")
        taken[name] = _chosen(name, value, known[name])
    # One set of options serves every layer, and only floating point takes the predictor that is made for it.
    if dtype.kind != "f" and taken.get("PREDICTOR") in _INTEGER_PREDICTORS:
        taken["PREDICTOR"] = _INTEGER_PREDICTORS[taken["PREDICTOR"]]
    return taken


def _chosen(name: str, value: str, entry: str) -> str:
    choices = re.findall(r"<Value[^>]*>([^<]*)", entry)
    aliases = re.findall(r"<Value[^>]* alias='([^']*)'", entry)
    if not choices or "string-select" not in entry:
        return value
    synonym = "NO" if (name, value) == ("PREDICTOR", "1") else _SYNONYMS.get(value)
    for spelling in value, synonym:
        if spelling and spelling.upper() in map(str.upper, [*choices, *aliases]):
            return spelling
    raise DenoiseError(f"The creation option {name} must be one of {', '.join(choices)}, not {value}.")
