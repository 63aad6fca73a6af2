"""`judge`: a verdict on a signal, without a reference."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..algorithms.assess.verdict.judge import Verdict
from ..algorithms.assess.verdict.wording import findings
from ..algorithms.core.cube import Array, Cube
from ..algorithms.core.errors import DenoiseError
from ..algorithms.core.method import Claims, Method
from ..algorithms.core.windows import Window, centred_on
from ..raster.metadata.provenance import Record, find_record
from ..raster.reading.matching import ABSENT, Matched, are_on_other_grids, match_bands
from ..raster.reading.source import Source
from ..raster.writing.destinations import check_destinations
from .catalogue import DENOISERS
from .framework.base import Algorithm, Run
from .framework.branding import tr
from .framework.inputs import CubeParameter
from .framework.parameters import Values
from .framework.tables import table_parameter, write_table
from .report import write_report
from .showing.preview import Preview

_COMPARED_SIDE = 64
_CLAIMS = {each.id: each.options.claims for each in DENOISERS if issubclass(each.options, Method)}


class JudgeAlgorithm(Algorithm):
    returns_warnings = True

    def add_inputs(self) -> None:
        super().add_inputs()
        self.add(
            CubeParameter("SIGNAL", tr("Denoised cube")),
            tr(
                "The result to check, from this plugin or any other software. It must have the input's rows and "
                "columns. It may lack the bad bands, or have the bands in another order."
            ),
        )

    def add_outputs(self) -> None:
        self.add_report(by_default=True)
        self.add(
            table_parameter(optional=True, name="TABLE", by_default=False),
            tr("A CSV table of each band's wavelength, noise, SNR before and after, and what was found in it."),
        )

    def execute(self, run: Run) -> Values:
        paths, raster = self.text_paths(run, "REPORT", "TABLE"), self.raster("SIGNAL", run.values, run.context)
        with Source(raster.name, raster.nodata) as opened:
            check_destinations(run.source.files + opened.files, {}, paths, run.release)
            matched, remarks = _matched(run.source, opened, record := find_record(opened.name))
            for remark in remarks:
                run.feedback.log(remark)
            signal = _in_the_inputs_units(run, opened, matched)
            bands = replace(run.source.bands(run.excluded), absent=matched.bands == ABSENT)
            claims = _CLAIMS.get(record.algorithm, Claims(is_published=bool(record.algorithm)))
            verdict, scene = run.options.run(run.source, signal, bands, run.feedback, record.is_polished, claims)
            scene.findings.notes[:0] = remarks
            if "TABLE" in paths:
                columns = _by_band(verdict, scene.findings.passed_through, signal.shape[0])
                write_table(paths["TABLE"], run, np.arange(signal.shape[0]), columns, "TABLE")
            if "REPORT" in paths:
                preview = partial(Preview.of, scene, signal.read, run.source)
                write_report(paths["REPORT"], self.declaration, run, scene.findings, preview, verdict)
        return {**{name: str(path) for name, path in paths.items()}, **verdict.numbers}


def _matched(source: Source, signal: Source, record: Record) -> tuple[Matched, list[str]]:
    """The signal in the input's bands, and warnings of how the two differ."""
    ours, theirs, count = source.description, signal.description, source.shape[0]
    bands, remarks = match_bands(ours.spectrum, theirs.spectrum), []
    if bands is None:
        good = np.arange(count) if ours.spectrum.good is None else np.flatnonzero(ours.spectrum.good)
        kept = np.array(record.origin.bands or ()) - 1
        guesses = (
            each for each in (kept, np.arange(count), good) if len(each) == signal.shape[0] and each.max() < count
        )
        if (own := next(guesses, None)) is None:
            raise DenoiseError(
                f"The denoised cube has {signal.shape[0]} bands and the input has {count}, and they cannot be matched "
                "by wavelength or by name. Give the denoised cube's bands the input's wavelengths."
            )
        bands = np.full(count, ABSENT)
        bands[own] = np.arange(len(own))
        if ours.spectrum.nanometres is not None and theirs.spectrum.nanometres is not None:
            largest = np.abs(ours.spectrum.nanometres[own] - theirs.spectrum.nanometres).max()
            remarks.append(
                tr(
                    "Warning: The denoised cube's wavelengths differ from the input's, by up to {:.3g} nm. The bands "
                    "are compared in their order."
                ).format(largest)
            )
    if are_on_other_grids(ours, theirs):
        remarks.append(
            tr(
                "Warning: The denoised cube does not lie on the input's grid: its position, pixel size or CRS differs. "
                "The two are compared by row and column."
            )
        )
    return Matched(signal, bands), remarks


def _by_band(verdict: Verdict, unjudged: dict[str, list[int]], count: int) -> dict[str, Array]:
    is_measured = ~np.isnan(verdict.sigma)
    figures = {
        "sigma": verdict.sigma,
        "snr_before": verdict.snr_before,
        "snr_after": verdict.snr_after,
        "noise_removed": np.where(is_measured, verdict.removed, np.nan),
    }
    table, found = np.full((len(figures), count), np.nan), np.empty(count, object)
    table[:, verdict.bands], found[verdict.bands] = list(figures.values()), findings(verdict)
    for reason, bands in unjudged.items():
        found[bands] = f"not checked ({reason})"
    return {**dict(zip(figures, table)), "found": found}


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


def _in_the_inputs_units(run: Run, opened: Source, signal: Matched) -> Cube:
    """Other software may apply the input's scale, or drop it. Take the reading that lies nearer to the input."""
    ours, theirs = run.source.description, opened.description.of_bands(signal.bands)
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
