"""The reports of a mosaic and of a calibration."""

from __future__ import annotations

from pathlib import Path

from ...raster.surveys.calibration import Calibrated
from ...raster.surveys.mosaic import Mosaicked
from ..framework.base import Run
from ..framework.branding import tr
from ..framework.declaration import Declaration
from .layout import element, figure, items, no_pictures, report_of, table, verdict_box
from .verdict import Grade

_MOSAIC = tr(
    "The pictures take each block of pixels from the line that saw it most nearly from above. After matching, you "
    "should see no bands along the lines. The change should follow the lines, and show the ground only faintly."
)
_GAINS = tr("This is the gain that each line got at nadir. It should be smooth, and for lines of one day near 1.")
_TARGETS = tr(
    "Each target is calibrated here by the other targets alone, and should follow its known reflectance. The darkest "
    "and the brightest are extrapolated, so they usually miss it most."
)
_LINE = tr("Each value became gain x value + offset. For a radiance, the gain shows the atmosphere's bands as peaks.")


def write_mosaic_report(path: Path, declaration: Declaration, run: Run, done: Mosaicked) -> None:
    with report_of(path, declaration, run) as body:
        body += _opening(run, tr("The lines were matched."))
        if not (excuse := no_pictures()):
            from . import survey_figures

            body += figure(tr("Before and after"), survey_figures.before_and_after, _MOSAIC, done)
            body += figure(tr("The gain of each line"), survey_figures.gains, _GAINS, done)
        rows = [
            (tr("{} and {}").format(*(done.titles[line] for line in lines)), f"{before:.1%}", f"{after:.1%}")
            for lines, before, after in done.matching.seams
        ]
        heads = tr("Lines"), tr("Before"), tr("After")
        body += [excuse, element("h2", tr("How much the lines differ in each overlap")), table(rows, heads)]


def write_calibration_report(path: Path, declaration: Declaration, run: Run, done: Calibrated) -> None:
    with report_of(path, declaration, run) as body:
        body += _opening(run, tr("The cube was calibrated."))
        rows = [
            (name, f"{pixels:,}", f"{error:.4f}" if error >= 0 else tr("unknown"))
            for name, pixels, error in zip(done.names, done.pixels, done.left_out)
        ]
        heads = tr("Target"), tr("Pixels"), tr("Error of reflectance when it is left out")
        body += [element("h2", tr("The targets")), table(rows, heads), excuse := no_pictures()]
        if not excuse:
            from . import survey_figures

            body += figure(tr("Known and calibrated spectra"), survey_figures.targets, _TARGETS, done)
            body += figure(tr("The empirical line"), survey_figures.empirical_line, _LINE, done)


def _opening(run: Run, success: str) -> list[str]:
    notes = [line for line in run.log if line not in run.warnings]
    box = verdict_box(Grade.DOUBTFUL, run.warnings) if run.warnings else verdict_box(Grade.GOOD, [success])
    return [box, element("h2", tr("What the run found and did")), items(notes)]
