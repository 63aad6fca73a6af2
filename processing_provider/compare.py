"""`compare`: scores against a reference."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..raster.metadata.description import Description
from ..raster.reading.matching import Matched, are_on_other_grids, match_bands
from ..raster.reading.source import Source
from ..raster.writing.destinations import check_destinations
from .framework.base import Algorithm, Run
from .framework.branding import tr
from .framework.inputs import CubeParameter
from .framework.parameters import Values
from .framework.tables import table_parameter, write_table


class CompareAlgorithm(Algorithm):
    def add_inputs(self) -> None:
        super().add_inputs()
        self.add(
            CubeParameter("REFERENCE", tr("Reference cube")),
            tr("The noise-free cube to compare with. It must have the same size, bands and stored units as the input."),
        )

    def add_outputs(self) -> None:
        self.add(table_parameter(optional=True), tr("A CSV table of the PSNR, SSIM, SNR and RMSE of each band."))

    def execute(self, run: Run) -> Values:
        paths, raster = self.text_paths(run, "OUTPUT"), self.raster("REFERENCE", run.values, run.context)
        with Source(raster.name, raster.nodata) as reference:
            check_destinations(run.source.files + reference.files, {}, paths, run.release)
            bands, own_bands = reference.bands(run.excluded), np.arange(run.source.shape[0])
            found = match_bands(reference.description.spectrum, run.source.description.spectrum)
            own_bands = found if found is not None and len(found) == len(own_bands) else own_bands
            own = run.source.description.of_bands(own_bands)
            if run.source.shape == reference.shape:
                _warn_of_differences(run, own, reference)
                if (good := own.spectrum.good) is not None:
                    bands = replace(bands, bad=~good if bands.bad is None else ~good | bands.bad)
            comparison = run.options.run(Matched(run.source, own_bands), reference, bands, run.feedback)
        for name, value in comparison.overall.items():
            run.feedback.log(f"{self.declaration.numbers[name]}: {value:.5g}")
        if paths:
            write_table(paths["OUTPUT"], run, own_bands[comparison.bands], comparison.by_band)
        return {**{name: str(path) for name, path in paths.items()}, **comparison.overall}


def _warn_of_differences(run: Run, ours: Description, reference: Source) -> None:
    theirs = reference.description
    if not np.allclose([ours.scales, ours.offsets], [theirs.scales, theirs.offsets], atol=0):
        run.feedback.log(
            tr(
                "Warning: The input and the reference have different scale factors or offsets. Their stored values are "
                "compared without scaling, so the scores may be meaningless. Convert both to the same units first."
            )
        )
    if are_on_other_grids(ours, theirs):
        run.feedback.log(
            tr(
                "Warning: The input and the reference are georeferenced differently. They are compared by row and "
                "column, without resampling, so check that they show the same area."
            )
        )
