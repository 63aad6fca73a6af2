"""Load a run's input beside its result, where QGIS could not draw the file itself."""

from __future__ import annotations

import os
from pathlib import Path

from qgis.core import QgsMapLayer, QgsProcessingContext, QgsProcessingUtils

from ...algorithms.core.errors import Cancelled, DenoiseError
from ...algorithms.core.feedback import WARNING, Feedback
from ...raster.geometry.swath import is_swath
from ...raster.metadata.provenance import SIGNAL
from ...raster.opening.envi_file import find_header
from ...raster.reading.source import Source
from ...raster.running.outputs import Outputs
from ...raster.running.plain_raster import can_be_virtual, write_plain
from ..framework.base import Run
from ..framework.branding import tr

_opened: dict[tuple[object, ...], tuple[str, float]] = {}
"""The plain rasters that were written since QGIS started, and when, so that a product is not copied for every run."""


def _key(source: Source, map_grid: bool) -> tuple[object, ...]:
    """A cache key. Newer QGIS changes the modification time of a NetCDF file, so a product's size is used instead."""
    stamp = os.path.getsize if source.product and source.name.lower().endswith(".nc") else os.path.getmtime
    changed = [stamp(file) for file in source.files if os.path.exists(file)]
    return source.name, source.extra_nodata, map_grid and is_swath(source), *changed


def remember_opened(source: Source, map_grid: bool, path: str) -> None:
    _opened[_key(source, map_grid)] = path, os.path.getmtime(path)


def in_project(path: str, context: QgsProcessingContext) -> QgsMapLayer | None:
    """A model also keeps its steps' outputs as layers, outside the project."""
    layer = QgsProcessingUtils.mapLayerFromString(path, context, False)
    return context.project().mapLayer(layer.id()) if layer and context.project() else None


def load_input(run: Run, map_grid: bool) -> str | None:
    """The file of the layer that shows the input, which is in the project or will be. None if it needs none."""
    if not _needs_a_layer(run):
        return None
    path, written = _opened.get(_key(run.source, map_grid), ("", 0))
    if not os.path.exists(path) or os.path.getmtime(path) != written:
        path = QgsProcessingUtils.generateTempFilename("input." + ("tif", "vrt")[can_be_virtual(run.source, map_grid)])
        run.feedback.log(tr("Preparing a temporary layer of the input, so that you can compare the result with it."))
        try:
            outputs = Outputs({SIGNAL: Path(path)}, map_grid=map_grid)
            write_plain(run.source, outputs, Feedback(cancelled=run.feedback.cancelled))
        except Cancelled:
            raise Cancelled("The run was cancelled. Its output files are complete, but were not loaded.") from None
        except DenoiseError as error:
            run.feedback.log(WARNING + tr("The result is complete, but the input cannot be shown. {}").format(error))
            return None
        remember_opened(run.source, map_grid, path)
    if not in_project(path, run.context):
        details = QgsProcessingContext.LayerDetails(run.input.title, run.context.project())
        details.forceName = True
        run.context.addLayerToLoadOnCompletion(path, details)
    return path


def _needs_a_layer(run: Run) -> bool:
    """QGIS swaps the axes of a cube that is not stored bands first, and ignores a product's scale and fill value."""
    source = run.source
    if layer := run.input.layer_id and QgsProcessingUtils.mapLayerFromString(run.input.layer_id, run.context, False):
        return bool(layer.bandCount() != source.shape[0])
    return bool(
        source.product or source.name.startswith("/vsi") or not (source.stored.planes or find_header(source.name))
    )
