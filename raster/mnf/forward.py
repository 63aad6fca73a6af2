"""Forward MNF: write a cube's components, the transform, and the samples that the components cannot hold."""

from __future__ import annotations

import hashlib
import os
from dataclasses import asdict, dataclass, field, replace
from itertools import chain, count
from pathlib import Path

import numpy as np

from ...algorithms.core.cube import Array, exact_float_type
from ...algorithms.core.errors import DenoiseError
from ...algorithms.core.feedback import Feedback
from ...algorithms.core.fitting import FIT_SHARE, fit
from ...algorithms.core.method import Method
from ...algorithms.core.plan import Plan
from ...algorithms.core.runner import Threads
from ...algorithms.core.scene import Findings
from ...algorithms.core.windows import Window, tile_shape
from ...algorithms.estimates.projection import COMPONENT_IMAGES
from ...algorithms.estimates.transform import ASIDE, ForwardModel, Transform, forward
from ..metadata.provenance import MNF_RUN_KEY, SIGNAL, find_record
from ..reading.source import Source
from ..running.driver import driven
from ..running.outputs import Outputs
from ..running.side_inputs import SideInputs
from ..writing.layer import Layer
from .table import TransformTable, format_table

_SPARSE = {"COMPRESS": "DEFLATE", "ZLEVEL": "1", "SPARSE_OK": "TRUE"}


def aside_path(table: Path, kind: str) -> Path:
    """The first of its names that is free, or that holds what an earlier run set aside. A user's own file stays."""
    numbers = chain([""], (f"-{number}" for number in count(2)))
    paths = (table.with_name(f"{table.stem}.{kind}{number}.tif") for number in numbers)
    return next(path for path in paths if not os.path.lexists(path) or find_record(str(path)).role == kind)


def forward_mnf(method: Method, source: Source, sides: SideInputs, outputs: Outputs, feedback: Feedback) -> Findings:
    """`outputs` has the components as its signal, and TRANSFORM among its texts."""
    table = outputs.texts["TRANSFORM"]
    aside = {kind: aside_path(table, kind) for kind in ASIDE}
    outputs = replace(outputs, rasters={COMPONENT_IMAGES: outputs.rasters[SIGNAL]}, aside=aside)
    with driven(source, outputs, feedback, sides) as driver:
        outputs.layers(source.description, None)
        bands, fitting = source.bands(sides.exclude_bands), feedback.stage(0, FIT_SHARE)
        plan, scene = fit(method, source, bands, Threads(), fitting, guidance=driver.guidance)
        if not isinstance(model := plan.model, ForwardModel):
            raise DenoiseError("Only Forward MNF has a transform to write.")
        run = "mnf-" + hashlib.sha256(model.transform.synthesis.tobytes()).hexdigest()[:12]
        layers = outputs.layers(source.description, None, model.extra_bands)
        stored = replace(source.description, dtype=exact_float_type(source.description.dtype))
        layers |= {kind: Layer(path, stored, np.nan, _SPARSE) for kind, path in aside.items()}
        layers = {role: layer.with_metadata({MNF_RUN_KEY: run}) for role, layer in layers.items()}
        parameters = {**asdict(method), **sides.settings, "nodata": source.extra_nodata}
        layers = driver.recorded(layers, method.id, parameters, scene.findings.decisions)
        driver.write(tiles := _Components(plan, model.transform, layers), feedback.stage(FIT_SHARE, 1))
        for kind in aside.keys() - tiles.needed:
            driver.staging.withdraw(driver.paths[kind])
        names = {kind: path.name for kind, path in aside.items() if kind in tiles.needed}
        driver.staging.stage_text(table, format_table(TransformTable(model.transform, source.description, run, names)))
    if names:
        feedback.log(
            "Some values cannot be turned into components, such as those of bad bands, excluded pixels or saturated "
            f"samples. They are stored in {' and '.join(names.values())} for Inverse MNF to put back, so keep "
            f"{'those files' if len(names) > 1 else 'that file'} in the same folder as {table.name}."
        )
    feedback.progress(1)
    return scene.findings


@dataclass(frozen=True)
class _Components:
    plan: Plan
    transform: Transform
    layers: dict[str, Layer]
    needed: set[str] = field(default_factory=set)
    """The layers that have been given any sample."""

    @property
    def tile_shape(self) -> tuple[int, int]:
        return tile_shape(self.plan.view.cube.shape, halo=0, size=0.5)

    def encode(self, roles: list[str], tile: Window) -> tuple[dict[str, Array], int]:
        samples = forward(self.plan, self.transform, tile)
        self.needed.update(samples)
        return {role: samples[role] for role in roles if role in samples}, 0
