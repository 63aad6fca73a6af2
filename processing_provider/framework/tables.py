"""Per-band tables, as CSV."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from qgis.core import QgsProcessingContext, QgsProcessingParameterFileDestination

from ...algorithms.core.cube import Array
from ...raster.writing.cells import csv_text, rounded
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


def write_line_corrections(path: Path, run: Run, titles: list[str], gains: Array, offsets: Array) -> None:
    bands, lines = np.tile(np.arange(gains.shape[1]), len(titles)), np.repeat(titles, gains.shape[1])
    columns = {"line": lines, "gain": gains.ravel(), "offset": offsets.ravel()}
    _save(path, run, "CORRECTION", tr("correction"), _by_band(run, bands, columns))


def write_table(path: Path, run: Run, bands: Array, columns: dict[str, Array], output: str = "OUTPUT") -> None:
    _save(path, run, output, tr("by band"), _by_band(run, bands, columns))


def _by_band(run: Run, bands: Array, columns: dict[str, Array]) -> list[Sequence[object]]:
    """One row for each of `bands`, which count from 0."""
    spectrum = run.source.description.spectrum
    wavelengths = np.full(len(spectrum.names), np.nan) if spectrum.nanometres is None else spectrum.nanometres
    rows = zip(bands, wavelengths[bands], *columns.values())
    cells = ([band + 1, spectrum.names[band], *map(rounded, values)] for band, *values in rows)
    return [["band", "name", "wavelength_nm", *columns], *cells]


def write_eigenvalues(path: Path, run: Run, eigenvalues: Array, kept: int) -> None:
    shares = 100 * eigenvalues.clip(0) / (eigenvalues.clip(0).sum() or 1)
    rows = (
        (number, rounded(value, 9), rounded(share, 6), rounded(total, 6), int(number <= kept))
        for number, (value, share, total) in enumerate(zip(eigenvalues, shares, shares.cumsum()), 1)
    )
    titles = "component", "eigenvalue", "percent", "cumulative_percent", "kept"
    _save(path, run, "EIGENVALUES", tr("eigenvalues"), [titles, *rows])


def _save(path: Path, run: Run, output: str, label: str, rows: list[Sequence[object]]) -> None:
    """A file output has no box to tick for loading it. It is loaded unless a batch or a model made it."""
    write_text(path, csv_text(rows), run.release)
    asked = getattr(run.values.get(output), "destinationProject", None)
    if project := asked or (None if run.is_part_of_more else run.context.project()):
        details = QgsProcessingContext.LayerDetails(run.layer_name(label), project, output)
        details.forceName = True
        run.context.addLayerToLoadOnCompletion(str(path), details)
