"""What an output's metadata says about how it was made. Files keep these keys, so they never change."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from ...algorithms.core.errors import DenoiseError
from ...algorithms.estimates.projection import COMPONENT_IMAGES
from ..access.gdal_calls import metadata, open_raster, reporting
from .envi_header import field_name
from .version import VERSION

INPUT, SIGNAL, NOISE, UNCERTAINTY = "input", "signal", "noise", "uncertainty"
OPEN_PRODUCT, PRODUCT, CLOUDS = "openproduct", "product", "clouds"
_PARTNERS = (INPUT, SIGNAL, NOISE, UNCERTAINTY)
_NAMES = "exclude_pixels", "fit_on", "noise_sample", "components", "transform"
"""The parameters that can name a file."""
_PATH = re.compile(r'((?:\w{3,}:)*"?(?:/vsi\w+/(?:/vsimem/\w+/)?\{?)*)(.*)', re.DOTALL)
"""GDAL's prefixes for a part of a file, and the rest."""
whereabouts: dict[str, dict[str, str]] = {}
"""For each recent output, where the files of its run are. This stays on the user's own computer."""
_PREFIX = "HSI_DENOISE_"
LOST_KEY = _PREFIX + "LACKS"
POLISHED_KEY = _PREFIX + "POLISHED"
"""The parameters cannot tell, because a cube that is no reflectance is left unpolished."""
MNF_RUN_KEY, NO_MNF_RUN = _PREFIX + "MNF_RUN", "none"
"""Ties components to their transform. Unlike the other keys, it is handed on to whatever is made from them."""


class Origin(NamedTuple):
    """How an output's pixels and bands relate to its input's. The default is one to one."""

    window: tuple[int, ...] | None = None
    """Its first row and column, and its rows and columns, in the input or in the input's map."""
    is_mapped: bool = False
    bands: tuple[int, ...] | None = None
    """The numbers, from 1, of the input's bands that it has, in its own order."""

    @classmethod
    def of(cls, window: Any, is_mapped: bool, indices: Any) -> Origin:
        return cls(window and tuple(window), is_mapped, None if indices is None else tuple((indices + 1).tolist()))


class Record(NamedTuple):
    """What a raster says of the run that wrote it."""

    files: dict[str, str]
    """By role. Empty for a raster that is not ours."""
    algorithm: str = ""
    origin: Origin = Origin()
    role: str = ""
    run: str = ""
    """The same text for all outputs of one run. It differs after a rerun with other settings, results or files."""
    is_polished: bool = False


def provenance(
    role: str,
    algorithm: str,
    parameters: Mapping[str, object],
    decisions: Mapping[str, object],
    files: dict[str, str],
    origin: Origin,
) -> dict[str, str]:
    """`files` holds the run's input and outputs by role. No folder outside the output's own is named."""
    folder = Path(files.get(role, "")).parent
    parameters = {key: _shown(value, folder) if key in _NAMES else value for key, value in parameters.items()}
    if role in files:
        whereabouts.pop(key := os.path.normpath(files[role]), None)
        whereabouts[key] = {partner: files[partner] for partner in _PARTNERS if partner in files}
    items = {
        "VERSION": VERSION,
        "ALGORITHM": algorithm,
        "PARAMETERS": json.dumps({name.upper(): value for name, value in parameters.items()}, default=float),
        "DECISIONS": json.dumps(dict(decisions), default=float),
        "ROLE": role,
    }
    # Plain numbers, which pass through an ENVI header as they are.
    lists = {"MAP_WINDOW" if origin.is_mapped else "WINDOW": origin.window, "BANDS": origin.bands}
    items |= {key: " ".join(map(str, numbers)) for key, numbers in lists.items() if numbers}
    for partner in _PARTNERS:
        if partner in files:
            items[partner.upper()] = _shown(files[partner], folder)
    return {_PREFIX + key: value for key, value in items.items()}


def mnf_run(items: dict[str, str], header: dict[str, str]) -> dict[str, str]:
    """That item, from a raster's metadata or its ENVI header. The components of `mnf` and `pca` belong to no run."""
    run, role = (items.get(key) or header.get(field_name(key)) for key in (MNF_RUN_KEY, _PREFIX + "ROLE"))
    return {MNF_RUN_KEY: run or NO_MNF_RUN} if run or role == COMPONENT_IMAGES else {}


def _shown(name: object, folder: Path) -> Any:
    """A path from that folder if it lies inside, and otherwise from the file's own name on."""
    if not isinstance(name, str):
        return name
    prefix, path = next(_PATH.finditer(name)).groups()
    home = next((each for each in Path(path.partition('"')[0]).parents if each.is_dir()), None)
    if home is None or not os.path.isabs(path):
        return name
    inside = home.relative_to(folder) if home.is_relative_to(folder) else ""
    return prefix + Path(inside, path[len(str(home)) :].lstrip("/\\")).as_posix()


def _found(stored: str, output: str, role: str, nearby: Sequence[str]) -> str:
    """Up to version 1.3, a stored path could be absolute, or lead out of the output's folder."""
    folder, (prefix, path) = Path(output).parent, next(_PATH.finditer(stored)).groups()
    beside = stored if os.path.isabs(path) else prefix + os.path.normpath(folder / path)
    known = whereabouts.get(os.path.normpath(output), {}).get(role)
    others = [*filter(None, [known]), *(nearby if role == INPUT and not os.path.exists(beside) else [])]
    return next((each for each in others if _shown(each, folder) == stored), beside)


def read_record(name: str, nearby: Sequence[str] = ()) -> Record:
    """An input whose place is not known is looked for among the `nearby` files, by its name."""
    with reporting(f"Cannot open {name}"):
        items = metadata(open_raster(name))
    stored = {role: file for role in _PARTNERS if (file := items.get(_PREFIX + role.upper()))}
    found = {role: _found(file, name, role, nearby) for role, file in stored.items()}
    # Every version has written these keys, so older outputs are told apart too.
    settings = [items.get(_PREFIX + key) for key in ("VERSION", "ALGORITHM", "PARAMETERS", "DECISIONS")]
    run = json.dumps([settings, found | {INPUT: os.path.basename(found.get(INPUT, ""))}]) if found else ""
    if (own := items.get(_PREFIX + "ROLE")) in found:
        found[str(own)] = name  # It may have been renamed since.
    window, on_map, bands = (
        tuple(map(int, re.findall(r"\d+", items.get(_PREFIX + key, "")))) or None
        for key in ("WINDOW", "MAP_WINDOW", "BANDS")
    )
    origin = Origin(window or on_map, bool(on_map), bands)
    algorithm = items.get(_PREFIX + "ALGORITHM", "")
    return Record(found, algorithm, origin, own or "", run, POLISHED_KEY in items)


def find_record(name: str, nearby: Sequence[str] = ()) -> Record:
    """As `read_record`, but empty for a file that cannot be opened."""
    try:
        return read_record(name, nearby)
    except DenoiseError:
        return Record({})
