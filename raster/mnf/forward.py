"""Forward MNF: write a cube's components, the transform, and the samples that the components cannot hold."""

from __future__ import annotations

import hashlib
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path

import numpy as np

from ...algorithms.core.cube import Array, exact_float_type
from ...algorithms.core.errors import DenoiseError, out_of_memory_reported
from ...algorithms.core.feedback import Feedback
from ...algorithms.core.method import Method
from ...algorithms.core.plan import FIT_SHARE, Plan, fit
from ...algorithms.core.runner import Threads
from ...algorithms.core.scene import Findings
from ...algorithms.core.windows import Window, tile_shape
from ...algorithms.estimates.projection import COMPONENT_IMAGES
from ...algorithms.estimates.transform import ASIDE, ForwardModel, Transform, forward
from ..metadata.provenance import INPUT, SIGNAL, Origin, provenance
from ..outputs import Outputs
from ..side_inputs import SideInputs
from ..source import Source
from ..writer import Writer
from ..writing.destinations import check_destinations, footprint
from ..writing.layer import Layer
from ..writing.staging import Staging
from .table import TransformTable, format_table

RUN_KEY = "HSI_DENOISE_MNF_RUN"
_SPARSE = {"COMPRESS": "DEFLATE", "ZLEVEL": "1", "SPARSE_OK": "TRUE"}


def aside_path(table: Path, kind: str) -> Path:
    return table.with_name(f"{table.stem}.{kind}.tif")


def forward_mnf(method: Method, source: Source, sides: SideInputs, outputs: Outputs, feedback: Feedback) -> Findings:
    """`outputs` has the components as its signal, and TRANSFORM among its texts."""
    table, components = outputs.texts["TRANSFORM"], outputs.rasters[SIGNAL]
    aside = {kind: aside_path(table, kind) for kind in ASIDE}
    outputs = replace(outputs, rasters={COMPONENT_IMAGES: components})
    for line in source.notes:
        feedback.log(line)
    with out_of_memory_reported(), Staging(outputs.release) as staging:
        with sides.opened(source, feedback.log) as (guidance, others):
            inputs = [file for read in (source, *others) for file in read.files] + sides.files
            rasters = {"OUTPUT": components, **{f"TRANSFORM's {kind} file": path for kind, path in aside.items()}}
            check_destinations(inputs, rasters, outputs.texts, outputs.release)
            outputs.layers(source.description, None)
            bands, fitting = source.bands(sides.exclude_bands), feedback.stage(0, FIT_SHARE)
            plan, scene = fit(method, source, bands, Threads(), fitting, guidance=guidance)
        if not isinstance(model := plan.model, ForwardModel):
            raise DenoiseError("Only Forward MNF has a transform to write.")
        run = "mnf-" + hashlib.sha256(model.transform.synthesis.tobytes()).hexdigest()[:12]
        layers = outputs.layers(source.description, None, model.extra_bands)
        stored = replace(source.description, dtype=exact_float_type(source.description.dtype))
        layers |= {kind: Layer(path, stored, np.nan, _SPARSE) for kind, path in aside.items()}
        parameters = {**asdict(method), **sides.settings, "nodata": source.extra_nodata}
        for role, layer in layers.items():
            files = {INPUT: source.name, role: str(layer.path)}
            recorded = provenance(role, method.id, parameters, scene.findings.decisions, files, Origin())
            layers[role] = layer.with_metadata({**recorded, RUN_KEY: run})
        paths = {role: staging.stage(layer.path, footprint(layer.path)) for role, layer in layers.items()}
        tiles = _Components(plan, model.transform, layers)
        Writer(tiles, paths).run(Threads(), feedback.stage(FIT_SHARE, 1), source.in_reading_order)
        for kind in aside.keys() - tiles.needed:
            for file in paths[kind].parent.iterdir():
                file.unlink()
        names = {kind: path.name for kind, path in aside.items() if kind in tiles.needed}
        staging.stage_text(table, format_table(TransformTable(model.transform, source.description, run, names)))
        feedback.check()
        staging.commit()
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
