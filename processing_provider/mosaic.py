"""`mosaic`: flight lines to one cube."""

from __future__ import annotations

from functools import partial
from itertools import takewhile
from pathlib import Path

from qgis.core import QgsProcessingContext, QgsProcessingParameterRasterDestination

from ..algorithms.methods.denoise import Denoise
from ..raster.metadata.provenance import SIGNAL
from ..raster.reading.display import colour_stretches
from ..raster.reading.source import Source
from ..raster.running.outputs import Outputs
from ..raster.surveys.lines import GivenLine
from ..raster.surveys.mosaic import write_mosaic
from .framework.base import Algorithm, Run
from .framework.branding import tr
from .framework.inputs import CubesParameter, RasterInput, raster_inputs
from .framework.parameters import Values, optional_number
from .framework.side_parameters import add_creation_options
from .framework.tables import correction_parameter, write_line_corrections
from .report.surveys import write_mosaic_report
from .showing.loading import name_and_show


class MosaicAlgorithm(Algorithm):
    returns_warnings = True

    def add_inputs(self) -> None:
        self.add(
            CubesParameter("INPUTS", tr("Flight lines")),
            tr("Cubes with the same bands, in any format that the denoisers read. The mosaic has the first one's CRS."),
        )

    def add_screening(self) -> None:
        self.add_nodata()

    def add_outputs(self) -> None:
        add_creation_options(self)
        self.add(
            QgsProcessingParameterRasterDestination("OUTPUT", tr("Mosaic")),
            tr("In floating point, with the lines' scale applied. Its disk also holds a copy of each line meanwhile."),
        )
        self.add(
            correction_parameter(),
            tr("A table of the gain and the offset that each line got in each band, at nadir and as a mean along it."),
        )
        self.add_report(by_default=False)

    def main_input(self, values: Values, context: QgsProcessingContext) -> RasterInput:
        """The first line, under the title that the lines share."""
        lines = raster_inputs(self.parameterDefinition("INPUTS"), values, context)
        title = "".join(
            takewhile(bool, (each[0] * (len(set(each)) == 1) for each in zip(*(line.title for line in lines))))
        )
        title = title.rstrip("0123456789_-. ")
        return lines[0]._replace(title=title or tr("Survey"))

    def open_input(self, raster: RasterInput, values: Values, context: QgsProcessingContext) -> Source:
        with self._lines(values, context)[0].naming_errors():
            return super().open_input(raster, values, context)

    def execute(self, run: Run) -> Values:
        path = self.parameterAsOutputLayer(run.values, "OUTPUT", run.context)
        texts = self.text_paths(run, "CORRECTION", "REPORT")
        options = self.parameterAsString(run.values, "CREATION_OPTIONS", run.context)
        outputs = Outputs({SIGNAL: Path(path).absolute()}, texts=texts, creation_options=options, release=run.release)
        method, lines = Denoise() if run.options.denoise else None, self._lines(run.values, run.context)
        done = write_mosaic(lines, method, run.options.register, outputs, run.feedback)
        name_and_show(run, path, tr("Mosaic"), tr("mosaic"), partial(colour_stretches, path))
        if "CORRECTION" in texts:
            write_line_corrections(texts["CORRECTION"], run, done.titles, *done.matching.corrections)
        if "REPORT" in texts:
            write_mosaic_report(texts["REPORT"], self.declaration, run, done)
        return {"OUTPUT": path, **{name: str(file) for name, file in texts.items()}, **done.matching.decisions}

    def _lines(self, values: Values, context: QgsProcessingContext) -> list[GivenLine]:
        """Lines of one name, which lie in folders of their own, are numbered."""
        lines = raster_inputs(self.parameterDefinition("INPUTS"), values, context)
        nodata, titles = optional_number(self.parameterDefinition("NODATA"), values, context), [e.title for e in lines]
        return [
            GivenLine(name, title + f" ({number})" * (titles.count(title) > 1), own if nodata is None else nodata)
            for number, (name, title, _, own) in enumerate(lines, 1)
        ]
