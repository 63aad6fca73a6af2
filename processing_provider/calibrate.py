"""`calibrate`: the empirical line."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
from qgis.core import QgsProcessingParameterField, QgsProcessingParameterRasterDestination

from ..algorithms.core.errors import DenoiseError
from ..raster.metadata.provenance import SIGNAL
from ..raster.reading.display import colour_stretches
from ..raster.running.outputs import Outputs
from ..raster.surveys.calibration import calibrate
from .framework.base import Algorithm, Run
from .framework.branding import tr
from .framework.features import features_parameter, read_features, text_of
from .framework.inputs import FileOrFolderParameter
from .framework.parameters import Values
from .framework.side_parameters import add_creation_options
from .framework.tables import correction_parameter, write_correction
from .report.surveys import write_calibration_report
from .showing.loading import name_and_show


class CalibrateAlgorithm(Algorithm):
    returns_warnings = True

    def add_screening(self) -> None:
        self.add(
            features_parameter("TARGETS", tr("Targets")),
            tr(
                "A polygon around each panel, tarp or measured surface, or a point on it, in any CRS. The pixels at a "
                "polygon's edge, and saturated ones, are left out."
            ),
        )
        self.add(
            QgsProcessingParameterField("NAME_FIELD", tr("Field of names, or of reflectances"), None, "TARGETS"),
            tr(
                "With spectra, this field holds the name of each target's spectrum. Without, it holds each panel's "
                "flat reflectance, such as 0.56 or 56%."
            ),
        )
        self.add(
            FileOrFolderParameter("SPECTRA", tr("Spectra of the targets"), optional=True),
            tr(
                "A table, an ENVI spectral library, or a file from an ASD, SVC or Spectral Evolution instrument. For "
                "several files, type or paste the path of their folder. A file with one spectrum goes by its own name."
            ),
        )
        self.add_nodata()

    def add_outputs(self) -> None:
        add_creation_options(self)
        self.add(
            QgsProcessingParameterRasterDestination("OUTPUT", tr("Reflectance")),
            tr("From 0 to 1. A band that cannot be calibrated keeps its values, and is flagged as bad."),
        )
        self.add(
            correction_parameter(),
            tr("A table by band. The reflectance is gain x input + offset, for the values stored in the input's file."),
        )
        self.add_report(by_default=False)

    def execute(self, run: Run) -> Values:
        path = self.parameterAsOutputLayer(run.values, "OUTPUT", run.context)
        texts = self.text_paths(run, "CORRECTION", "REPORT")
        options = self.parameterAsString(run.values, "CREATION_OPTIONS", run.context)
        outputs = Outputs({SIGNAL: Path(path).absolute()}, texts=texts, creation_options=options, release=run.release)
        targets = read_features(self, run, "TARGETS")
        name = self.parameterAsString(run.values, "NAME_FIELD", run.context)
        if (field := targets.fields.lookupField(name)) < 0:
            message = tr("TARGETS has no field {}. Its fields are {}.")
            raise DenoiseError(message.format(name, ", ".join(targets.fields.names())))
        names = [text_of(feature[field]) for feature in targets.features]
        spectra = self.parameterAsFile(run.values, "SPECTRA", run.context)
        if not spectra and name.lower() in ("fid", "id"):  # The dialog starts with that field.
            raise DenoiseError(tr("Choose a field of reflectances, and not {}, or give the spectra.").format(name))
        done = calibrate(run.source, targets.shapes, names, spectra, outputs, run.feedback)
        name_and_show(run, path, tr("Reflectance"), tr("reflectance"), partial(colour_stretches, path))
        if "CORRECTION" in texts:
            (gain, offset), stored = done.line, run.source.description
            columns = {"gain": gain * stored.scales, "offset": offset + gain * stored.offsets}
            write_correction(texts["CORRECTION"], run, {**columns, "calibrated": np.isfinite(gain)})
        if "REPORT" in texts:
            write_calibration_report(texts["REPORT"], self.declaration, run, done)
        return {"OUTPUT": path, **{name: str(file) for name, file in texts.items()}, "MISFIT": done.misfit}
