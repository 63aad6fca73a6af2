"""Per-band tables, as CSV."""

from __future__ import annotations

import csv
import io
from pathlib import Path

import numpy as np
from qgis.core import QgsProcessingContext, QgsProcessingParameterFileDestination

from ...algorithms.core.cube import Array
from ...raster.writing.cells import harmless_cell
from ...raster.writing.staging import write_text
from .base import Run
from .branding import tr


def table_parameter(
    optional: bool, name: str = "OUTPUT", by_default: bool = True
) -> QgsProcessingParameterFileDestination:
    return QgsProcessingParameterFileDestination(
        name, tr("Table by band"), tr("CSV files (*.csv)"), None, optional, by_default
    )


def eigenvalues_parameter(by_default: bool) -> QgsProcessingParameterFileDestination:
    return QgsProcessingParameterFileDestination(
        "EIGENVALUES", tr("Eigenvalues"), tr("CSV files (*.csv)"), None, True, by_default
    )


def correction_parameter() -> QgsProcessingParameterFileDestination:
    return QgsProcessingParameterFileDestination(
        "CORRECTION", tr("Correction"), tr("CSV files (*.csv)"), None, True, False
    )


def write_correction(path: Path, run: Run, columns: dict[str, Array]) -> None:
    """Without polishing there are no `columns`, and the table says that nothing was changed."""
    bands = np.arange(run.source.shape[0])
    columns = columns or {"gain": np.ones(len(bands)), "offset": np.zeros(len(bands))}
    _save(path, run, "CORRECTION", tr("correction"), _by_band(run, bands, columns))


def write_table(path: Path, run: Run, bands: Array, columns: dict[str, Array], output: str = "OUTPUT") -> None:
    _save(path, run, output, tr("by band"), _by_band(run, bands, columns))


def _by_band(run: Run, bands: Array, columns: dict[str, Array]) -> str:
    """One row for each of `bands`, which count from 0."""
    spectrum, text = run.source.description.spectrum, io.StringIO()
    wavelengths = np.full(len(spectrum.names), np.nan) if spectrum.nanometres is None else spectrum.nanometres
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(["band", "name", "wavelength_nm", *columns])
    for band, *values in zip(bands, wavelengths[bands], *columns.values()):
        cells = (
            value if isinstance(value, str) else "" if np.isnan(value) else f"{float(value):.7g}" for value in values
        )
        writer.writerow([band + 1, harmless_cell(spectrum.names[band]), *cells])
    return text.getvalue()


def write_eigenvalues(path: Path, run: Run, eigenvalues: Array, kept: int) -> None:
    shares = 100 * eigenvalues.clip(0) / (eigenvalues.clip(0).sum() or 1)
    rows = (
        f"{number},{value:.9g},{share:.6g},{total:.6g},{int(number <= kept)}\n"
        for number, (value, share, total) in enumerate(zip(eigenvalues, shares, shares.cumsum()), 1)
    )
    _save(
        path,
        run,
        "EIGENVALUES",
        tr("eigenvalues"),
        "component,eigenvalue,percent,cumulative_percent,kept\n" + "".join(rows),
    )


def _save(path: Path, run: Run, output: str, label: str, text: str) -> None:
    """A file output has no box to tick for loading it. It is loaded unless a batch or a model made it."""
    write_text(path, text, run.release)
    asked = getattr(run.values.get(output), "destinationProject", None)
    if project := asked or (None if run.is_part_of_more else run.context.project()):
        details = QgsProcessingContext.LayerDetails(run.layer_name(label), project, output)
        details.forceName = True
        run.context.addLayerToLoadOnCompletion(str(path), details)
