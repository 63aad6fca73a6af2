"""What all our algorithms share: identity, help, the input's parameters, and errors as sentences."""

from __future__ import annotations

import dataclasses
import html
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, NamedTuple

from qgis.core import (
    QgsProcessingAlgorithm,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingOutputNumber,
    QgsProcessingOutputString,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterNumber,
    QgsProcessingParameterString,
    QgsRasterLayer,
)
from qgis.PyQt.QtGui import QIcon

from ...algorithms.core.errors import DenoiseError, out_of_memory_reported
from ...algorithms.core.feedback import WARNING, Detail, Feedback
from ...raster.opening.given import is_web
from ...raster.reading.source import Source
from .branding import ICON_PATH, icon, tr
from .declaration import GROUPS, Declaration
from .inputs import CubeParameter, RasterInput, raster_input, source_name
from .manual import help_url
from .open_layers import released
from .parameters import Values, explained, option_parameter, option_value, optional_number, refusal
from .whereabouts import recall, remember

_SHORT_TITLE = 24


class Loaded(NamedTuple):
    """A raster of the project, as it was when a run started."""

    id: str
    name: str
    file: str


@dataclasses.dataclass(frozen=True)
class Run:
    """One call of an algorithm."""

    values: Values
    context: QgsProcessingContext
    feedback: Feedback
    options: Any
    input: RasterInput
    source: Source
    excluded: str
    method_name: str
    is_part_of_more: bool
    """Whether a batch or a model runs it."""
    log: list[str]
    """Its lines so far."""
    layers: list[Loaded]

    @property
    def warnings(self) -> list[str]:
        return [line for line in self.log if line.startswith(WARNING)]

    def layer_name(self, content: str) -> str:
        """A product's long name goes last, or the layer tree would show nothing else."""
        parts = [self.input.title, f"{content} ({self.method_name})"]
        return ": ".join(parts if len(self.input.title) <= _SHORT_TITLE else parts[::-1])

    def release(self, paths: list[Path]) -> AbstractContextManager[None]:
        """Has the project's layers let go of files that this run replaces."""
        return released(self.context.project(), paths)


class Algorithm(QgsProcessingAlgorithm):
    """Subclasses add their own parameters and do the work in `execute`."""

    returns_warnings = False
    logs_details = False

    def __init__(self, declaration: Declaration) -> None:
        super().__init__()
        self.declaration = declaration
        self._layers: list[Loaded] = []

    def createInstance(self) -> Algorithm:
        return type(self)(self.declaration)

    def name(self) -> str:
        return self.declaration.id

    def displayName(self) -> str:
        return self.declaration.title

    def groupId(self) -> str:
        return self.declaration.group

    def group(self) -> str:
        return GROUPS[self.declaration.group]

    def tags(self) -> list[str]:
        return ",".join([tr("hyperspectral,noise,denoise,spectral,cube"), self.declaration.tags]).strip(",").split(",")

    def icon(self) -> QIcon:
        return icon()

    def svgIconPath(self) -> str:
        return ICON_PATH

    def shortDescription(self) -> str:
        return self.declaration.summary.partition(". ")[0].rstrip(".") + "."

    def shortHelpString(self) -> str:
        declared = self.declaration
        parts = {
            tr("What it assumes"): declared.assumes,
            tr("How it differs from the paper"): declared.departures,
            tr("Cite"): declared.citation,
        }
        headed = (f"<b>{heading}:</b> {html.escape(text, False)}" for heading, text in parts.items() if text)
        return "\n".join([html.escape(declared.summary, False), *headed])

    def helpUrl(self) -> str:
        return help_url(self.name())

    def hasHtmlOutputs(self) -> bool:
        """The dialog would announce a report after every run, also where none was asked for. We say where it is."""
        return False

    def initAlgorithm(self, config: Any = None) -> None:
        self.add_inputs()
        for option in dataclasses.fields(self.declaration.options):
            self.addParameter(option_parameter(option, self.declaration.settings[option.name]))
        self.add_screening()
        self.add_settings()
        self.add_outputs()
        for name, label in self.declaration.numbers.items():
            self.addOutput(QgsProcessingOutputNumber(name, label))
        for name, label in self.declaration.strings.items():
            self.addOutput(QgsProcessingOutputString(name, label))
        if self.returns_warnings:
            self.addOutput(QgsProcessingOutputString("WARNINGS", tr("Warnings")))

    def add_screening(self) -> None:
        self.add(
            QgsProcessingParameterString("EXCLUDE_BANDS", tr("Bands to leave out"), optional=True),
            tr("Give band numbers (1-4, 104-113, 220) or wavelengths (1340-1450 nm). These bands keep their values."),
        )
        self.add_nodata()

    def add_nodata(self) -> None:
        self.add(
            QgsProcessingParameterNumber(
                "NODATA", tr("Additional nodata value"), QgsProcessingParameterNumber.Type.Double, optional=True
            ),
            tr(
                "Use this if the file marks missing data with a value that it does not declare. Give the value as it "
                "is stored, before any scale is applied."
            ),
            advanced=True,
        )

    def add(self, parameter: Any, help_text: str, advanced: bool = False) -> None:
        self.addParameter(explained(parameter, help_text, advanced))

    def add_inputs(self) -> None:
        self.add(
            CubeParameter("INPUT", tr("Input cube")),
            tr(
                "A raster with many bands (GeoTIFF, ENVI, HDF5, NetCDF, Zarr, VRT, SNAP's .dim, .mat, .npy), or a "
                "product as it was downloaded: EnMAP, PRISMA, EMIT, AVIRIS-3, PACE, Tanager, NEON, DESIS or "
                "Hyperion."
            ),
        )

    def add_settings(self) -> None:
        """Those beyond the method's options and what every algorithm has."""

    def add_outputs(self) -> None:
        raise NotImplementedError

    def add_report(self, by_default: bool) -> None:
        self.add(
            QgsProcessingParameterFileDestination(
                "REPORT",
                tr("Report ({})").format(self.declaration.short_title),
                tr("HTML files (*.html)"),
                None,
                True,
                by_default,
            ),
            tr("A web page that shows what was removed, and whether you can trust the result."),
        )

    def checkParameterValues(self, parameters: Values, context: QgsProcessingContext) -> tuple[bool, str]:
        """Rasters given by name are left to `processAlgorithm`, which opens more than QGIS does and says why not."""
        for parameter in self.parameterDefinitions():
            value = parameters.get(parameter.name())
            by_name = parameter.type() in ("raster", "layer") and isinstance(value, str) and value
            if not by_name and not parameter.checkValueIsAcceptable(value, context):
                return False, refusal(parameter, value)
        return True, ""

    def prepareAlgorithm(self, parameters: Values, context: QgsProcessingContext, feedback: Any) -> bool:
        """It runs on the project's thread, and the run itself may not touch the project."""
        layers = context.project().mapLayers().values() if context.project() else ()
        rasters = (layer for layer in layers if isinstance(layer, QgsRasterLayer) and layer.providerType() == "gdal")
        self._layers = [
            Loaded(each.id(), each.name(), source_name(each)) for each in rasters if not is_web(each.source())
        ]
        recall()
        return True

    def processAlgorithm(
        self, parameters: Values, context: QgsProcessingContext, feedback: QgsProcessingFeedback
    ) -> Values:
        log: list[str] = []
        try:
            accepted, why = self.checkParameterValues(parameters, context)
            if not accepted:
                raise DenoiseError(why)
            options = {
                option.name: option_value(option, self.parameterDefinition(option.name.upper()), parameters, context)
                for option in dataclasses.fields(self.declaration.options)
            }
            checked, raster = self.declaration.options(**options), self.main_input(parameters, context)
            excluded = self.parameterAsString(parameters, "EXCLUDE_BANDS", context)
            with out_of_memory_reported(), self.open_input(raster, parameters, context) as source:
                is_step = feedback is not None and feedback.inherits("QgsProcessingMultiStepFeedback")
                name, adapted = self.declaration.short_title, _adapted(feedback, log, self.logs_details)
                run = Run(
                    parameters, context, adapted, checked, raster, source, excluded, name, is_step, log, self._layers
                )
                results = self.execute(run)
            remember()
            warnings = "\n".join(line.removeprefix(WARNING) for line in run.warnings)
            return {**results, "WARNINGS": warnings} if self.returns_warnings else results
        except DenoiseError as error:
            raise QgsProcessingException(str(error)) from None

    def main_input(self, values: Values, context: QgsProcessingContext) -> RasterInput:
        return self.raster("INPUT", values, context)

    def open_input(self, raster: RasterInput, values: Values, context: QgsProcessingContext) -> Source:
        return Source(raster.name, raster.nodata)

    def execute(self, run: Run) -> Values:
        raise NotImplementedError

    def raster(self, name: str, values: Values, context: QgsProcessingContext) -> RasterInput:
        raster = raster_input(self.parameterDefinition(name), values, context)
        parameter = self.parameterDefinition("NODATA")
        nodata = optional_number(parameter, values, context) if parameter else None
        return raster if nodata is None else raster._replace(nodata=nodata)

    def text_paths(self, run: Run, *names: str) -> dict[str, Path]:
        """The file outputs that were asked for."""
        paths = {name: self.parameterAsFileOutput(run.values, name, run.context) for name in names}
        return {name: Path(path).absolute() for name, path in paths.items() if path}


def _adapted(feedback: QgsProcessingFeedback | None, lines: list[str], with_details: bool) -> Feedback:
    """The log's `lines` are collected too."""

    def log(line: str) -> None:
        lines.append(line)
        # QGIS escapes what these are given, so text from a file stays text.
        if feedback and (with_details or not isinstance(line, Detail)):
            (feedback.pushWarning if line.startswith(WARNING) else feedback.pushInfo)(line)

    if feedback is None:
        return Feedback(log=log)
    return Feedback(lambda share: feedback.setProgress(100 * share), log, feedback.isCanceled)
