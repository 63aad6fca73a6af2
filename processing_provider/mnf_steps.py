"""`forwardmnf` and `inversemnf`: MNF in ENVI's two steps."""

from __future__ import annotations

from pathlib import Path

from qgis.core import (
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterString,
)

from ..algorithms.methods.mnf import MNF
from ..raster.metadata.provenance import SIGNAL
from ..raster.mnf.forward import forward_mnf
from ..raster.mnf.inverse import inverse_mnf
from ..raster.reading.display import colour_stretches, read_stretches
from ..raster.running.outputs import Outputs
from .framework.base import Algorithm, Run
from .framework.branding import tr
from .framework.inputs import CubeParameter
from .framework.parameters import Values
from .framework.side_parameters import add_creation_options, add_exclude_pixels, add_noise_sample, side_inputs
from .framework.tables import eigenvalues_parameter, write_eigenvalues
from .showing.loading import forget_blank_outputs, name_and_show


class _Step(Algorithm):
    def outputs(self, run: Run, *texts: str) -> tuple[str, Outputs]:
        """With the name of OUTPUT."""
        path = self.parameterAsOutputLayer(run.values, "OUTPUT", run.context)
        forget_blank_outputs(run.context)
        return path, Outputs(
            {SIGNAL: Path(path).absolute()},
            texts=self.text_paths(run, *texts),
            creation_options=self.parameterAsString(run.values, "CREATION_OPTIONS", run.context),
            release=run.release,
        )


class ForwardMNFAlgorithm(_Step):
    def add_settings(self) -> None:
        add_noise_sample(self)
        add_exclude_pixels(self)
        add_creation_options(self)

    def add_outputs(self) -> None:
        self.add(
            QgsProcessingParameterRasterDestination("OUTPUT", tr("Components")),
            tr("A raster with one band for each component. They are scaled so that the noise in each is about 1."),
        )
        self.add(
            QgsProcessingParameterFileDestination("TRANSFORM", tr("Transform"), tr("CSV files (*.csv)")),
            tr("The table that Inverse MNF needs, like ENVI's MNF statistics file. Save it beside the components."),
        )
        self.add(
            eigenvalues_parameter(by_default=True),
            tr("A table of the components' eigenvalues. A component with an eigenvalue near 1 is only noise."),
        )

    def execute(self, run: Run) -> Values:
        path, outputs = self.outputs(run, "TRANSFORM", "EIGENVALUES")
        findings = forward_mnf(run.options, run.source, side_inputs(self, run), outputs, run.feedback)
        rank = int(findings.decisions["COMPONENTS"])
        run.feedback.log(tr("The transform for Inverse MNF is {}").format(outputs.texts["TRANSFORM"]))
        if "EIGENVALUES" in outputs.texts and findings.eigenvalues is not None:
            write_eigenvalues(outputs.texts["EIGENVALUES"], run, findings.eigenvalues, rank)
        label = self.parameterDefinition("OUTPUT").description()
        name_and_show(run, path, label, tr("components"), lambda: read_stretches(path, [0, 1, 2]))
        return {"OUTPUT": path, **{name: str(file) for name, file in outputs.texts.items()}, "COMPONENTS": rank}


class InverseMNFAlgorithm(_Step):
    def add_inputs(self) -> None:
        self.add(
            CubeParameter("INPUT", tr("Components")),
            tr(
                "The components from Forward MNF, or an edited copy. It may have fewer bands. Unless these still "
                "have names such as MNF 5, they must be the first components, in their order."
            ),
        )
        self.add(
            QgsProcessingParameterFile("TRANSFORM", tr("Transform"), fileFilter=tr("CSV files (*.csv);;All files (*)")),
            tr("The transform table that Forward MNF wrote together with these components."),
        )
        self.add(
            QgsProcessingParameterString("KEEP", tr("Components to keep (all if not set)"), optional=True),
            tr("Give a list such as 1-8, 11. The log of Forward MNF suggests which to keep."),
        )

    def add_screening(self) -> None:
        self.add_nodata()

    def add_outputs(self) -> None:
        add_creation_options(self)
        self.add(
            QgsProcessingParameterRasterDestination("OUTPUT", tr("Rebuilt cube")),
            tr("The cube in its original bands and units, in floating point."),
        )

    def execute(self, run: Run) -> Values:
        path, outputs = self.outputs(run)
        table = Path(self.parameterAsFile(run.values, "TRANSFORM", run.context)).absolute()
        keep = self.parameterAsString(run.values, "KEEP", run.context)
        kept = inverse_mnf(MNF(), run.source, table, keep, outputs, run.feedback)
        label = self.parameterDefinition("OUTPUT").description()
        name_and_show(run, path, label, tr("rebuilt cube"), lambda: colour_stretches(path))
        return {"OUTPUT": path, "COMPONENTS": kept}
