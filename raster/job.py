"""One run, from a file to files."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import asdict, replace
from typing import Any

from ..algorithms.assess.audit import audit, is_audited
from ..algorithms.core.errors import out_of_memory_reported
from ..algorithms.core.feedback import Feedback
from ..algorithms.core.method import Method
from ..algorithms.core.plan import FIT_SHARE, fill_note, fit
from ..algorithms.core.runner import Runner, Threads
from ..algorithms.core.scene import Scene
from .cluster import connect
from .metadata.provenance import INPUT, SIGNAL, provenance
from .outputs import Outputs
from .source import Source
from .writer import Writer
from .writing.destinations import VRT, footprint, format_of
from .writing.staging import Staging


def process(
    method: Method, source: Source, outputs: Outputs, excluded: str, feedback: Feedback, scheduler: Any = None
) -> Scene:
    """Check everything, fit, write, and only then let the outputs take their names."""
    method.check_packages()
    layers = outputs.layers(source)
    for line in source.notes:
        feedback.log(line)
    with out_of_memory_reported(), Staging(outputs.release) as staging, ExitStack() as stack:
        paths = {role: staging.stage(layer.path, footprint(layer.path)) for role, layer in layers.items()}
        runner: Runner = Threads()
        if scheduler:
            runner = cluster = stack.enter_context(connect(scheduler))
            cluster.check(source, [str(path.parent) for path in paths.values() if format_of(path) == VRT], feedback)
        fitting = feedback.stage(0, FIT_SHARE)
        plan, scene = fit(method, source, source.bands(excluded), runner, fitting, outputs.extra_layers)
        scene.findings.notes[:0] = source.notes

        files = {INPUT: source.name, **{role: str(layer.path) for role, layer in layers.items()}}
        parameters = {**asdict(method), "exclude_bands": excluded, "nodata": source.extra_nodata}
        parameters["data_type"] = outputs.data_type
        for role, layer in layers.items():
            layers[role] = layer.with_metadata(provenance(role, method.id, parameters, scene.findings.decisions, files))
        if fill := Writer(plan, layers, paths).run(source, runner, feedback.stage(FIT_SHARE, 1)):
            scene.note(fill_note(fill))
        feedback.check()
        staging.commit()
    if is_audited(method):
        # A virtual raster can be read only in its final place, and by then it is too late to cancel.
        with out_of_memory_reported(), Source(layers[SIGNAL].path) as written:
            audit(method, replace(scene, feedback=Feedback(log=feedback.log)), written.read)
    feedback.progress(1)
    return scene
