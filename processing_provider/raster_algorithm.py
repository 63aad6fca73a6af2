"""Algorithms that write a raster like their input."""

from __future__ import annotations

from dataclasses import replace
from functools import cache, partial
from pathlib import Path

from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterString,
)

from ..raster.metadata.provenance import NOISE, SIGNAL
from ..raster.running.job import process
from ..raster.running.outputs import BAD_BANDS, BAND_ORDERS, Outputs
from .framework.base import Algorithm, Run
from .framework.branding import tr
from .framework.parameters import Values
from .framework.side_parameters import (
    add_creation_options,
    add_exclude_pixels,
    add_extent,
    add_fit_on,
    add_noise_sample,
    bad_bands_parameter,
    extent,
    side_inputs,
)
from .framework.tables import correction_parameter, eigenvalues_parameter, write_correction, write_eigenvalues
from .report import write_report
from .showing.input_layer import in_project, load_input
from .showing.loading import forget_blank_outputs, name_and_style, style_input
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
            tr(
                "For an integer input, Same as the input makes a smaller file, but rounds the result. The noise "
                "layer is always floating point."
            ),
            advanced=True,
        )
        add_creation_options(self)
        self.add(
            QgsProcessingParameterBoolean("CLOUD_OPTIMIZED", tr("Write Cloud Optimized GeoTIFF (COG)"), False),
            tr("The files are compressed and have overviews, for serving over the web. They take longer to write."),
            advanced=True,
        )
        self.add(
            QgsProcessingParameterString("SCHEDULER", tr("Dask scheduler"), optional=True),
            tr(
                "Leave this empty to work on this computer. To use a cluster that shares your storage, give the "
                "address of its Dask scheduler."
            ),
            advanced=True,
        )
        self.add_layers()

    def add_layers(self) -> None:
        self.add(QgsProcessingParameterRasterDestination("OUTPUT", tr("Noisy cube")), tr("The input plus the noise."))

    def execute(self, run: Run) -> Values:
        roles = self.roles()
        paths = {name: path for name in roles if (path := self.parameterAsOutputLayer(run.values, name, run.context))}
        forget_blank_outputs(run.context)
        texts = self.text_paths(run, *filter(self.parameterDefinition, ("REPORT", "EIGENVALUES", "CORRECTION")))
        extras = self.declaration.extra_layers
        outputs = Outputs(
            {roles[name][0]: Path(path).absolute() for name, path in paths.items()},
            frozenset(role for role, extra in extras.items() if extra.is_labels),
            texts,
            _DATA_TYPES[self.parameterAsEnum(run.values, "DATA_TYPE", run.context)],
            self.parameterAsString(run.values, "CREATION_OPTIONS", run.context),
            self.parameterAsBoolean(run.values, "CLOUD_OPTIMIZED", run.context),
            run.release,
            extent(self, run),
            self.parameterAsBoolean(run.values, "MAP_GRID", run.context),
            BAD_BANDS[self.parameterAsEnum(run.values, "BAD_BANDS", run.context)],
            BAND_ORDERS[self.parameterAsEnum(run.values, "BAND_ORDER", run.context)],
        )
        scheduler = self.parameterAsString(run.values, "SCHEDULER", run.context).strip()
        done = process(run.options, run.source, side_inputs(self, run), outputs, run.feedback, scheduler)
        findings = done.scene.findings
        if "EIGENVALUES" in texts and findings.eigenvalues is not None:
            write_eigenvalues(texts["EIGENVALUES"], run, findings.eigenvalues, int(findings.decisions["COMPONENTS"]))
        if "CORRECTION" in texts:
            write_correction(texts["CORRECTION"], run, findings.correction)

        loaded = [name for name, path in paths.items() if run.context.willLoadLayerOnCompletion(path)]
        previewed = cache(partial(Preview.of, done.scene, done.read_signal, run.source, done.shown))
        if loaded:
            preview = previewed()
            if "OUTPUT" in loaded and (shown := load_input(run, outputs.map_grid)):
                if layer := in_project(shown, run.context):
                    run = replace(run, input=run.input._replace(layer_id=layer.id()))
                else:
                    style_input(run, shown, list(paths.values()), preview)
            for name in loaded:
                label, (role, content) = self.parameterDefinition(name).description(), roles[name]
                is_signed = role not in extras or extras[role].is_signed
                name_and_style(run, paths[name], label, role, content, is_signed, preview)
        if "REPORT" in texts:
            write_report(texts["REPORT"], self.declaration, run, findings, previewed, done.verdict)
        decided = {
            name: findings.decisions.get(name) for name in (*self.declaration.numbers, *self.declaration.strings)
        }
        return {**paths, **{name: str(path) for name, path in texts.items()}, **decided}


class DenoiserAlgorithm(RasterAlgorithm):
    """Adds the noise layer, the method's own further layers and the report."""

    returns_warnings = True

    def roles(self) -> dict[str, tuple[str, str]]:
        extras = {role.upper(): (role, extra.label.lower()) for role, extra in self.declaration.extra_layers.items()}
        return {"OUTPUT": (SIGNAL, tr("signal")), "NOISE": (NOISE, tr("noise")), **extras}

    def add_settings(self) -> None:
        if getattr(self.declaration.options, "takes_noise_sample", False):
            add_noise_sample(self)
        add_extent(self)
        add_exclude_pixels(self)
        add_fit_on(self)
        self.add(
            bad_bands_parameter(tr("Bad and excluded bands")),
            tr(
                "Bands that are flagged as bad, excluded, empty, constant or full of garbage values are not denoised. "
                "Choose what becomes of them. The second choice adds all of them to ENVI's bad-band list (bbl)."
            ),
            advanced=True,
        )
        self.add(
            QgsProcessingParameterBoolean("MAP_GRID", tr("Put a swath on a map"), False, True),
            tr(
                "Tick this for EMIT, PRISMA L1 and other products that are not yet on a map grid. The cube is "
                "denoised first, and then resampled by nearest neighbour."
            ),
            advanced=True,
        )
        orders = [tr("As in the input"), tr("By rising wavelength")]
        self.add(
            QgsProcessingParameterEnum("BAND_ORDER", tr("Order of the bands"), orders, False, 0, True),
            tr(
                "Where two spectrometers overlap, the wavelengths in some files go back, as AVIRIS's do. Sort the "
                "bands for software that needs them to rise. Each band keeps its name and metadata."
            ),
            advanced=True,
        )

    def add_layers(self) -> None:
        self.add(
            QgsProcessingParameterRasterDestination("OUTPUT", tr("Signal")),
            tr(
                "The denoised cube, as GeoTIFF (.tif), ENVI (.img, .bsq, .bil, .bip) or a virtual raster over "
                "several files (.vrt)."
            ),
        )
        self.add(
            QgsProcessingParameterRasterDestination("NOISE", tr("Noise"), None, True, True),
            tr(
                "What was removed, which is the input minus the signal. It should not show fields, roads or other "
                "real features."
            ),
        )
        for role, extra in self.declaration.extra_layers.items():
            self.add(QgsProcessingParameterRasterDestination(role.upper(), extra.label, None, True, False), extra.help)
        if self.declaration.has_eigenvalues:
            self.add(
                eigenvalues_parameter(by_default=False),
                tr("A table of each component's eigenvalue, its share of the total, and whether it was kept."),
            )
        if self.declaration.has_correction:
            self.add(
                correction_parameter(),
                tr(
                    "A table of each band's gain and offset from polishing. The part of the correction that all pixels "
                    "share is gain x input + offset, in the values stored in the file."
                ),
            )
        self.add_report(by_default=False)
