"""What an output's metadata says about how it was made. Files keep these keys, so they never change."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path

from ..access.gdal_calls import metadata, open_raster, reporting
from .version import VERSION

INPUT, SIGNAL, NOISE = "input", "signal", "noise"
_PREFIX = "HSI_DENOISE_"


def provenance(
    role: str, algorithm: str, parameters: Mapping[str, object], decisions: Mapping[str, object], files: dict[str, str]
) -> dict[str, str]:
    """`files` holds the run's input and outputs by role. They are stored relative to this output, to move with it."""
    items = {
        "VERSION": VERSION,
        "ALGORITHM": algorithm,
        "PARAMETERS": json.dumps({name.upper(): value for name, value in parameters.items()}, default=float),
        "DECISIONS": json.dumps(dict(decisions), default=float),
        "ROLE": role,
    }
    for partner in (INPUT, SIGNAL, NOISE):
        if partner in files:
            items[partner.upper()] = _relative(files[partner], Path(files[role]).parent)
    return {_PREFIX + key: value for key, value in items.items()}


def _relative(name: str, folder: Path) -> str:
    try:
        return Path(os.path.relpath(name, folder)).as_posix() if os.path.exists(os.path.dirname(name)) else name
    except ValueError:  # Another drive.
        return name


def partners(name: str) -> dict[str, str]:
    """The input, signal and noise of the run that wrote a raster, by role. Empty for any other raster."""
    with reporting(f"Cannot open {name}"):
        items = metadata(open_raster(name))
    found = {}
    for role in (INPUT, SIGNAL, NOISE):
        if stored := items.get(_PREFIX + role.upper()):
            beside = os.path.normpath(os.path.join(os.path.dirname(name), stored))
            found[role] = stored if stored.startswith("/vsi") or ':"' in stored else beside
    if (own := items.get(_PREFIX + "ROLE")) in found:
        found[str(own)] = name  # It may have been renamed since.
    return found
