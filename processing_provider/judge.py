"""`judge`: a verdict on a signal, without a reference."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..algorithms.core.cube import Array, Cube
from ..algorithms.core.windows import Window, centred_on
from ..raster.metadata.provenance import find_record
from ..raster.reordered import in_order_of
from ..raster.source import Source
from ..raster.writing.destinations import check_destinations
from .framework.base import Algorithm, Run
from .framework.branding import tr
from .framework.inputs import CubeParameter
from .framework.parameters import Values
from .report import write_report
from .showing.preview import Preview

_COMPARED_SIDE = 64


class JudgeAlgorithm(Algorithm):
    def add_inputs(self) -> None:
        super().add_inputs()
        self.add(
            CubeParameter("SIGNAL", tr("Denoised cube")),
            tr("The result to check, from this plugin or any other software. It must have the input's size and bands."),
        )

    def add_outputs(self) -> None:
        self.add_report(by_default=True)

    def execute(self, run: Run) -> Values:
        paths, raster = self.text_paths(run, "REPORT"), self.raster("SIGNAL", run.values, run.context)
        with Source(raster.name, raster.nodata) as opened:
            check_destinations(run.source.files + opened.files, {}, paths, run.release)
            signal, bands = _in_the_inputs_units(run, opened), run.source.bands(run.excluded)
            is_polished = find_record(opened.name).is_polished
            verdict, scene = run.options.run(run.source, signal, bands, run.feedback, is_polished)
            if paths:
                preview = Preview.of(scene, signal.read, run.source)
                write_report(paths["REPORT"], self.declaration, run, scene.findings, preview, verdict)
        return {**{name: str(path) for name, path in paths.items()}, **verdict.numbers}


@dataclass(frozen=True)
class _Rescaled:
    cube: Cube
    factors: Array
    offsets: Array

    @property
    def shape(self) -> tuple[int, int, int]:
        return self.cube.shape

    def read(self, window: Window) -> Array:
        return np.asarray(self.cube.read(window) * self.factors[:, None, None] + self.offsets[:, None, None])


def _in_the_inputs_units(run: Run, opened: Source) -> Cube:
    """Other software may apply the input's scale, or drop it. Take the reading that lies nearer to the input."""
    signal, bands = in_order_of(run.source, opened)
    ours, theirs = run.source.description, opened.description.of_bands(bands)
    if signal.shape != ours.shape or np.allclose([ours.scales, ours.offsets], [theirs.scales, theirs.offsets], atol=0):
        return signal
    rescaled = _Rescaled(signal, theirs.scales / ours.scales, (theirs.offsets - ours.offsets) / ours.scales)
    rows, columns = signal.shape[1:]
    places = (Window(rows * step // 8, columns * step // 8, 1, 1) for step in (4, 1, 7, 3, 5, 2, 6))
    windows = [centred_on(place, _COMPARED_SIDE, rows, columns) for place in places]
    as_stored, converted = (
        sum(np.nansum(np.abs(cube.read(window) - run.source.read(window))) for window in windows)
        for cube in (signal, rescaled)
    )
    if as_stored < converted:
        return signal
    run.feedback.log(
        tr("The two cubes have different scale factors or offsets. The denoised one was converted to match the input.")
    )
    return rescaled
