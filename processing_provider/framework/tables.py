"""Per-band tables, as CSV."""

from __future__ import annotations

import csv
import io
from pathlib import Path

import numpy as np
from qgis.core import QgsProcessingContext, QgsProcessingParameterFileDestination

from ...algorithms.core.cube import Array
from ...raster.writing.staging import write_text
from .base import Run
from .branding import tr


def table_parameter(optional: bool) -> QgsProcessingParameterFileDestination:
    return QgsProcessingParameterFileDestination(
        "OUTPUT", tr("Table by band"), tr("CSV files (*.csv)"), None, optional, True
    )


def write_table(path: Path, run: Run, bands: Array, columns: dict[str, Array]) -> None:
    """One row for each of `bands`, which count from 0. In the desktop the table is loaded into the project."""
    spectrum, text = run.source.description.spectrum, io.StringIO()
    wavelengths = np.full(len(spectrum.names), np.nan) if spectrum.nanometres is None else spectrum.nanometres
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["band", "name", "wavelength_nm", *columns])
    for band, *values in zip(bands, wavelengths[bands], *columns.values()):
        numbers = ("" if np.isnan(value) else f"{float(value):.7g}" for value in values)
        writer.writerow([band + 1, harmless_cell(spectrum.names[band]), *numbers])
    write_text(path, text.getvalue(), run.release)
    if project := getattr(run.values.get("OUTPUT"), "destinationProject", None):
        name = f"{run.input.title}: {tr('by band')}"
        run.context.addLayerToLoadOnCompletion(str(path), QgsProcessingContext.LayerDetails(name, project, "OUTPUT"))


def harmless_cell(text: str) -> str:
    """A spreadsheet runs a cell that starts like a formula."""
    text = " ".join(text.replace("\0", " ").split())
    return "'" + text if text.startswith(("=", "+", "-", "@")) else text
