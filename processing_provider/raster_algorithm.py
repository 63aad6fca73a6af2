"""Algorithms that write a raster like their input."""

from __future__ import annotations

from pathlib import Path

from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterString,
)

from ..algorithms.core.errors import Cancelled
from ..raster.job import process
from ..raster.metadata.provenance import NOISE, SIGNAL
from ..raster.outputs import Outputs
from .framework.base import Algorithm, Run
from .framework.branding import tr
from .framework.parameters import Values
from .report import write_report
from .showing.loading import name_and_style
from .showing.preview import Preview

_DATA_TYPES = ("float", "input")


class RasterAlgorithm(Algorithm):
    """Applies any method to INPUT and writes OUTPUT."""

    def roles(self) -> dict[str, tuple[str, str]]:
        """For each raster output: its role in the run, and what its layer is called."""
        return {"OUTPUT": (SIGNAL, tr("noisy"))}

    def add_outputs(self) -> None:
        self.add(
            QgsProcessingParameterEnum(
                "DATA_TYPE", tr("Data type of the output"), [tr("Floating point"), tr("Same as the input")], False, 0
            ),
            tr("The input's type rounds the result and limits its range. The noise is always floating point."),
            advanced=True,
        )
        self.add(
            QgsProcessingParameterString("CREATION_OPTIONS", tr("Creation options"), optional=True),
            tr("GDAL creation options for every output, such as COMPRESS=DEFLATE|PREDICTOR=3."),
            advanced=True,
        )
        self.add(
            QgsProcessingParameterBoolean("CLOUD_OPTIMIZED", tr("Write Cloud Optimized GeoTIFF (COG)"), False),
            tr("Compressed and with overviews, for serving over the web. It is slower to write."),
            advanced=True,
        )
        self.add(
            QgsProcessingParameterString("SCHEDULER", tr("Dask scheduler"), optional=True),
            tr("The address of a Dask scheduler whose workers share your storage. Empty means this machine."),
            advanced=True,
        )
        self.add_layers()

    def add_layers(self) -> None:
        self.add(QgsProcessingParameterRasterDestination("OUTPUT", tr("Noisy cube")), tr("The input plus the noise."))

    def execute(self, run: Run) -> Values:
        roles = self.roles()
        paths = {name: path for name in roles if (path := self.parameterAsOutputLayer(run.values, name, run.context))}
        texts = self.text_paths(run, "REPORT") if self.parameterDefinition("REPORT") else {}
        outputs = Outputs(
            {roles[name][0]: Path(path).absolute() for name, path in paths.items()},
            frozenset(role for role, extra in self.declaration.extra_layers.items() if extra.is_labels),
            texts,
            _DATA_TYPES[self.parameterAsEnum(run.values, "DATA_TYPE", run.context)],
            self.parameterAsString(run.values, "CREATION_OPTIONS", run.context),
            self.parameterAsBoolean(run.values, "CLOUD_OPTIMIZED", run.context),
            run.release,
        )
        scheduler = self.parameterAsString(run.values, "SCHEDULER", run.context).strip()
        scene = process(run.options, run.source, outputs, run.excluded, run.feedback, scheduler)

        loaded = [name for name, path in paths.items() if run.context.willLoadLayerOnCompletion(path)]
        if texts or loaded:
            preview = Preview.from_output(scene, run.source, outputs.rasters[SIGNAL])
            for name in loaded:
                label = self.parameterDefinition(name).description()
                name_and_style(run, paths[name], label, *roles[name], preview)
            if texts:
                try:
                    write_report(texts["REPORT"], self.declaration, run, scene.findings, preview)
                except Cancelled:
                    raise Cancelled("The run was cancelled. Its layers were written, but not its report.") from None
        decided = {
            name: scene.findings.decisions.get(name) for name in (*self.declaration.numbers, *self.declaration.strings)
        }
        return {**paths, **{name: str(path) for name, path in texts.items()}, **decided}


class DenoiserAlgorithm(RasterAlgorithm):
    """Adds the noise layer, the method's own further layers and the report."""

    def roles(self) -> dict[str, tuple[str, str]]:
        extras = {role.upper(): (role, extra.label.lower()) for role, extra in self.declaration.extra_layers.items()}
        return {"OUTPUT": (SIGNAL, tr("signal")), "NOISE": (NOISE, tr("noise")), **extras}

    def add_layers(self) -> None:
        self.add(
            QgsProcessingParameterRasterDestination("OUTPUT", tr("Signal")),
            tr("The denoised cube: GeoTIFF (.tif), ENVI (.img, .bsq, .bil, .bip) or a virtual raster in parts (.vrt)."),
        )
        self.add(
            QgsProcessingParameterRasterDestination("NOISE", tr("Noise"), None, True, True),
            tr("What was removed: the input minus the signal. It should show no trace of the scene."),
        )
        for role, extra in self.declaration.extra_layers.items():
            self.add(QgsProcessingParameterRasterDestination(role.upper(), extra.label, None, True, False), extra.help)
        self.add_report(by_default=False)
