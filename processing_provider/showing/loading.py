"""Name and style the layers that a run loads into the project."""

from __future__ import annotations

from typing import Any, Callable

from qgis.core import QgsMapLayer, QgsProcessingContext, QgsProcessingLayerPostProcessorInterface, QgsRasterLayer

from ...raster.display import Stretch, natural_colour_bands, stretch_of
from ...raster.metadata.provenance import SIGNAL
from ..framework.base import Run
from .preview import Preview
from .renderers import copy_style, show_bands, show_noise

# QGIS owns a post-processor's C++ half only. Without a reference here, the Python half is lost before it is called.
_waiting: dict[str, _PostProcessor] = {}


class _PostProcessor(QgsProcessingLayerPostProcessorInterface):
    def __init__(self, path: str, style: Callable[[QgsRasterLayer, QgsProcessingContext], None]) -> None:
        super().__init__()
        self.path, self.style = path, style

    def postProcessLayer(self, layer: QgsMapLayer, context: QgsProcessingContext, feedback: Any) -> None:
        _waiting.pop(self.path, None)
        if isinstance(layer, QgsRasterLayer) and layer.isValid():
            self.style(layer, context)


def name_and_style(run: Run, path: str, label: str, role: str, suffix: str, preview: Preview) -> None:
    """`label` is the parameter's, which QGIS takes as the layer's name unless a model gives one."""
    details = run.context.layerToLoadOnCompletionDetails(path)
    if details.name in ("", label):
        details.name, details.forceName = f"{run.input.title}: {suffix}", True
    if hasattr(details, "layerSortKey"):  # From QGIS 3.32: the signal goes on top.
        details.layerSortKey = int(role == SIGNAL)
    input_id, (colours, noise) = run.input.layer_id, _stretches(preview)

    def style(layer: QgsRasterLayer, context: QgsProcessingContext) -> None:
        original = context.project().mapLayer(input_id) if input_id and context.project() else None
        if role != SIGNAL:
            if layer.bandCount() > 1:
                show_noise(layer, noise)
            # Older versions put it above the signal, where it would hide the result.
            if node := context.project() and context.project().layerTreeRoot().findLayer(layer):
                node.setItemVisibilityChecked(False)
        elif original is not None and original.bandCount() == layer.bandCount() and original.renderer():
            copy_style(original, layer)
        elif colours:
            show_bands(layer, colours)

    _waiting[path] = _PostProcessor(path, style)
    details.setPostProcessor(_waiting[path])


def _stretches(preview: Preview) -> tuple[list[Stretch], Stretch]:
    """Natural colour for a signal whose input is not in the project, and the noisiest band for the noise."""
    scales, offsets, bands = preview.description.scales, preview.description.offsets, preview.bands
    wavelengths = preview.description.spectrum.nanometres
    colours = natural_colour_bands(None if wavelengths is None else wavelengths[bands])
    noisiest = preview.diagnostics.noisiest
    return (
        [stretch_of(bands[i], preview.before[i] * scales[bands[i]] + offsets[bands[i]]) for i in colours],
        stretch_of(bands[noisiest], (preview.before[noisiest] - preview.after[noisiest]) * scales[bands[noisiest]]),
    )
