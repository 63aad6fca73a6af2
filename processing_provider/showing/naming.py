"""Layer names that tell one run from another, and the removal of temporary layers that a rerun has outdated."""

from __future__ import annotations

import os
import re
from itertools import count
from pathlib import Path

from qgis.core import QgsProcessingUtils

from ...raster.metadata.provenance import SIGNAL, find_record
from ..framework.base import Loaded, Run
from ..framework.branding import tr


def result_name(run: Run, path: str, content: str) -> str:
    """Such as "scene: signal preview (MNF)" or "scene: noise 2 (MNF)". All layers of a run get the same number."""
    preview, own, outdated = " " + tr("preview"), find_record(path).run, outdated_layers(run, path)
    pattern = re.escape(run.layer_name("\0")).replace("\0", r"(\D+?)(?: (\d+))?")
    taken = [0]
    for layer in run.layers:
        match = re.fullmatch(pattern, layer.name)
        is_same_kind = match and match[1].endswith(preview) == _is_preview(run)
        if match and is_same_kind and layer.id not in outdated and find_record(layer.file).run != own:
            taken.append(int(match[2] or 1))
    number = f" {max(taken) + 1}" if max(taken) else ""
    return run.layer_name(content + preview * _is_preview(run) + number)


def product_name(run: Run, path: str) -> str:
    """The product's own name, with a number if another layer has that already."""
    name = tr("{} (preview)").format(run.input.title) if _is_preview(run) else run.input.title
    taken = {layer.name for layer in run.layers if not _same_file(layer.file, path)}
    names = (f"{name} ({number})" if number > 1 else name for number in count(1))
    return next(name for name in names if name not in taken)


def outdated_layers(run: Run, output: str) -> dict[str, str]:
    """The names, by id, of the temporary layers whose signal was overwritten by the run that wrote `output`."""
    new, outdated = find_record(output), {}
    for layer in run.layers:
        if SIGNAL in new.files and _is_temporary(layer) and layer.id != run.input.layer_id:
            old = find_record(layer.file)
            if old.run != new.run and SIGNAL in old.files and _same_file(old.files[SIGNAL], new.files[SIGNAL]):
                outdated[layer.id] = layer.name
    return outdated


def _is_preview(run: Run) -> bool:
    return bool(run.values.get("EXTENT"))


def _is_temporary(layer: Loaded) -> bool:
    return Path(QgsProcessingUtils.tempFolder()) in Path(layer.file).parents


def _same_file(first: str, second: str) -> bool:
    return os.path.realpath(first) == os.path.realpath(second)
