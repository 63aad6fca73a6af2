"""One run, from a file to files."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from ...algorithms.assess.audit import audit
from ...algorithms.assess.verdict.blocks import ReadSignal, at_least_a_block
from ...algorithms.assess.verdict.judge import Verdict
from ...algorithms.core.cube import Array
from ...algorithms.core.feedback import Feedback
from ...algorithms.core.fitting import FIT_SHARE, fit
from ...algorithms.core.method import Method
from ...algorithms.core.plan import Plan, note_tally
from ...algorithms.core.runner import Runner, Threads
from ...algorithms.core.scene import Scene
from ...algorithms.core.windows import Window
from ..access.gdal_calls import open_raster, reporting
from ..access.readers import OPEN_OPTIONS, DatasetReader
from ..geometry.placement import Placement
from ..metadata.provenance import POLISHED_KEY, SIGNAL, UNCERTAINTY
from ..reading.source import Source
from ..writing.destinations import VRT, check_space, format_of
from ..writing.layer import Layer
from ..writing.tiles import Denoised, Placed, Tally
from ..writing.writer import Writer
from .cluster import connect
from .driver import afterwards, driven
from .outputs import Outputs
from .shared_error import shared_error_items
from .side_inputs import SideInputs

_PLACING_SHARE = 0.2


@dataclass(frozen=True)
class Done:
    """A finished run, for a look at its result."""

    scene: Scene
    plan: Plan
    shown: Window | None = None
    """The part of the input that the outputs show, if not all."""
    signal: Path | None = None
    """The signal's file, if it has the input's bands and lies on its grid."""
    verdict: Verdict | None = None

    def read_signal(self, window: Window) -> Array:
        """On the input's grid, in all its bands."""
        with self.reading() as read:
            return read(window)

    @contextmanager
    def reading(self) -> Iterator[ReadSignal]:
        """What the signal's file does not hold is cleaned again."""
        with Source(self.signal) if self.signal else nullcontext() as written:

            def read(window: Window) -> Array:
                if written and (shown := self.shown or window).overlap(window) == window:
                    return written.read(window.relative_to(shown) if self.shown else window)
                return self.plan.clean(window).signal

            yield read


def process(
    method: Method,
    source: Source,
    sides: SideInputs,
    outputs: Outputs,
    feedback: Feedback,
    scheduler: Any = None,
    reuse_fit: bool = True,
) -> Done:
    """Check everything, fit, write, and only then let the outputs take their names."""
    method.check_packages()
    with driven(source, outputs, feedback, sides) as driver:
        placement = driver.placement
        layers = outputs.layers(source.description, placement)
        runner: Runner = Threads()
        if scheduler:
            runner = cluster = driver.resources.enter_context(connect(scheduler))
            folders = [str(path.parent) for path in driver.paths.values() if format_of(path) == VRT]
            cluster.check(source, folders, feedback)
        bands, fitting = source.bands(sides.exclude_bands), feedback.stage(0, FIT_SHARE)
        plan, scene = fit(method, source, bands, runner, fitting, outputs.extra_layers, driver.guidance, reuse_fit)
        scene.findings.notes[:0] = driver.notes

        bad = [band for reason, own in scene.screen.passed_through.items() if reason != "alpha" for band in own]
        description, kept = outputs.with_bands(source.description, bad, scene.note)
        if kept is not None or outputs.bad_bands != "keep" or outputs.extra_layers:
            layers = outputs.layers(description, placement, plan.model.extra_bands)
        parameters = {**asdict(method), **sides.settings, "nodata": source.extra_nodata, **outputs.settings}
        layers = driver.recorded(layers, method.id, parameters, scene.findings.decisions, kept)
        for role, layer in layers.items() if plan.model.correction else ():
            shared = shared_error_items(plan.model.correction, scene, kept) if role == UNCERTAINTY else {}
            layers[role] = layer.with_metadata({POLISHED_KEY: "yes", **shared})
        tiles, writing = Denoised(plan, layers, Window(0, 0, *source.shape[1:]), kept), feedback.stage(FIT_SHARE, 1)
        if placement:
            tally = _write_placed(tiles, placement, driver.paths, runner, writing)
        else:
            tally = driver.write(tiles, writing, runner)
        note_tally(scene, tally)
    signal = layers[SIGNAL].path if kept is None and not (placement and placement.lookup) else None
    done = Done(scene, plan, placement.needed if placement and outputs.extent else None, signal)
    # A virtual raster can be read only in its final place, and by then it is too late to cancel.
    scene, verdict = replace(scene, feedback=Feedback(log=feedback.log)), None
    with afterwards(scene.warn), done.reading() as read_signal:
        area = done.shown or (None if signal else Window(0, 0, *source.shape[1:]))
        verdict = audit(method, scene, read_signal, area and at_least_a_block(area, scene), plan.model.correction)
    feedback.progress(1)
    return replace(done, verdict=verdict)


def _write_placed(
    whole: Denoised, placement: Placement, paths: dict[str, Path], runner: Runner, feedback: Feedback
) -> Tally:
    """Write the needed tiles of a full run, so that every sample is as it would be there. Then move them."""
    area = whole.plan.tiles_over(placement.needed)
    layers: dict[str, Layer] = {role: layer.interim(area.rows, area.columns) for role, layer in whole.layers.items()}
    interim = {role: path.with_name("interim.tif") for role, path in paths.items()}
    check_space({interim[role]: layers[role].size + whole.layers[role].size for role in layers})
    tally = Writer(replace(whole, layers=layers, area=area), interim).run(runner, feedback.stage(0, 1 - _PLACING_SHARE))
    with ExitStack() as stack:
        with reporting("Cannot read back the unfinished result", strict=False, **OPEN_OPTIONS):
            readers = {
                role: stack.enter_context(
                    closing(DatasetReader(str(path), open_raster(str(path)), layers[role].description.dtype))
                )
                for role, path in interim.items()
            }
        Writer(Placed(readers, area, placement, whole.layers), paths).run(
            Threads(), feedback.stage(1 - _PLACING_SHARE, 1)
        )
    return tally
