"""`estimatenoise`: a table, a band list and a report, and no raster."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..algorithms.assess.verdict.blocks import SMALLER_SAMPLE, spread_windows
from ..algorithms.assess.verdict.judge import judge
from ..algorithms.core.fitting import fit
from ..algorithms.core.runner import Threads
from ..algorithms.core.windows import Window
from ..raster.running.job import Done
from ..raster.writing.destinations import check_destinations
from .framework.base import Algorithm, Run
from .framework.branding import tr
from .framework.parameters import Values
from .framework.side_parameters import add_exclude_pixels, side_inputs
from .framework.tables import table_parameter, write_table
from .report import write_report
from .showing.preview import Preview


class EstimateNoiseAlgorithm(Algorithm):
    logs_details = True

    def add_settings(self) -> None:
        add_exclude_pixels(self)

    def add_outputs(self) -> None:
        self.add(
            table_parameter(optional=True),
            tr(
                "A CSV table with a row for each band. It gives the band's mean and the standard deviation of its "
                "noise (sigma) in stored units, their ratio (snr), the strength of its stripes as a multiple of the "
                "noise, and 1 if the band is usable or 0 if it is not."
            ),
        )
        self.add_report(by_default=True)

    def execute(self, run: Run) -> Values:
        paths = self.text_paths(run, "OUTPUT", "REPORT")
        sides = side_inputs(self, run)
        check_destinations(run.source.files + sides.files, {}, paths, run.release)
        for line in run.source.notes:
            run.feedback.log(line)
        with sides.opened(run.source, run.feedback.log) as (guidance, _):
            bands = run.source.bands(run.excluded)
            plan, scene = fit(run.options, run.source, bands, Threads(), run.feedback, guidance=guidance)
        if "REPORT" in paths:
            read_signal, whole = Done(scene, plan).read_signal, Window(0, 0, *scene.shape[1:])
            verdict = judge(scene, read_signal, spread_windows(scene, whole, SMALLER_SAMPLE))
            preview = partial(Preview.of, scene, read_signal, run.source)
            write_report(paths["REPORT"], self.declaration, run, scene.findings, preview, verdict)
        if "OUTPUT" in paths:
            write_table(paths["OUTPUT"], run, np.arange(run.source.shape[0]), scene.findings.table)
        return {**{name: str(path) for name, path in paths.items()}, **scene.findings.decisions}
