"""`zonalspectra`: a spectrum for each feature."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterator

from qgis.core import (
    QgsFeature,
    QgsFields,
    QgsProcessingParameterFeatureSink,
    QgsProcessingUtils,
)

from ..algorithms.linalg.parallel import running
from ..raster.geometry.areas import patches_of
from ..raster.metadata.spectrum import Spectrum
from ..raster.surveys.zones import zonal_spectra
from .framework.base import Algorithm, Run
from .framework.branding import tr
from .framework.features import check_sink, features_parameter, number_field, read_features, write_features
from .framework.parameters import Values


class ZonalSpectraAlgorithm(Algorithm):
    def add_inputs(self) -> None:
        super().add_inputs()
        self.add(
            features_parameter("ZONES", tr("Plots")),
            tr("Polygons or points, in any CRS. A polygon takes the pixels whose centres lie in it. They may overlap."),
        )

    def add_screening(self) -> None:
        self.add_nodata()

    def add_outputs(self) -> None:
        self.add(
            QgsProcessingParameterFeatureSink("OUTPUT", tr("Spectra")),
            tr(
                "A CSV table, or a layer with the plots' shapes, such as a GeoPackage. The values have the file's "
                "scale applied, and bands that are flagged as bad are empty."
            ),
        )

    def execute(self, run: Run) -> Values:
        plots, spectrum = read_features(self, run, "ZONES"), run.source.description.spectrum
        destination = self.parameterAsOutputLayer(run.values, "OUTPUT", run.context)
        check_sink(run, destination, plots)
        for line in run.source.notes:
            run.feedback.log(line)
        with running(run.feedback.check):
            patches = patches_of(plots.shapes, run.source)
        zones, added = zonal_spectra(run.source, patches, run.options.statistic, run.feedback), QgsFields()
        for name in "pixels", *_band_names(spectrum):
            added.append(number_field(name, is_whole=name == "pixels"))
        fields = QgsProcessingUtils.combineFields(plots.fields, added)

        def rows() -> Iterator[QgsFeature]:
            for feature, (pixels, values) in zip(plots.features, zones):
                run.feedback.check()
                cells = [None if math.isnan(value) else float(f"{value:.7g}") for value in values.tolist()]
                (row := QgsFeature(fields)).setAttributes([*feature.attributes(), pixels, *cells])
                row.setGeometry(feature.geometry())
                yield row

        written = write_features(self, run, destination, plots._replace(fields=fields), rows())
        if run.context.willLoadLayerOnCompletion(written):
            details = run.context.layerToLoadOnCompletionDetails(written)
            if details.name in ("", tr("Spectra")):
                details.name, details.forceName = run.layer_name(run.options.statistic), True
        return {"OUTPUT": written}


def _band_names(spectrum: Spectrum) -> Iterator[str]:
    """Such as nm_550 or nm_702.45. R and pandas keep such names as they are."""
    seen: Counter[str] = Counter()
    for number, centre in enumerate(
        [0] * len(spectrum.names) if spectrum.nanometres is None else spectrum.nanometres, 1
    ):
        seen[name := f"nm_{round(centre, 2):g}" if centre > 0 else f"band_{number}"] += 1
        yield name + f"_{seen[name]}" * (seen[name] > 1)
