"""Name and style the layers that a run loads into the project."""

from __future__ import annotations

from typing import Any, Callable

import numpy as np
from qgis.core import (
    QgsMapLayer,
    QgsProcessingContext,
    QgsProcessingLayerPostProcessorInterface,
    QgsProcessingUtils,
    QgsProviderRegistry,
    QgsRasterLayer,
)

from ...algorithms.core.cube import Array
from ...algorithms.core.feedback import WARNING
from ...algorithms.estimates.projection import COMPONENT_IMAGES
from ...raster.metadata.provenance import NOISE, SIGNAL, read_record
from ...raster.reading.display import Stretch, colour_bands, colour_stretches, read_stretches, stretch_of
from ...raster.reading.source import Source
from ..framework.base import Run
from ..framework.branding import tr
from .naming import outdated_layers, product_name, result_name
from .preview import Preview
from .renderers import copy_style, show_bands, show_mask, show_noise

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


def forget_blank_outputs(context: QgsProcessingContext) -> None:
    """The batch dialog asks for a blank output to be loaded too, and then reports that it is missing."""
    layers = context.layersToLoadOnCompletion()
    if "" in layers:
        context.setLayersToLoadOnCompletion({path: details for path, details in layers.items() if path})


def _when_loaded(run: Run, path: str, style: Callable[[QgsRasterLayer, QgsProcessingContext], None]) -> None:
    if QgsProviderRegistry.instance().decodeUri("gdal", path).get("vsiSuffix"):
        advice = tr(
            "The file {} is complete, but this version of QGIS cannot load it, because its path contains .tar, .zip "
            "or .gz. Rename the file or its folder, and then add it to the project."
        )
        run.feedback.log(WARNING + advice.format(path))
    _waiting[path] = _PostProcessor(path, style)
    run.context.layerToLoadOnCompletionDetails(path).setPostProcessor(_waiting[path])


def name_and_style_opened(run: Run, path: str, label: str, is_clouds: bool) -> None:
    details = run.context.layerToLoadOnCompletionDetails(path)
    if details.name in ("", label):
        details.name = result_name(run, path, tr("clouds")) if is_clouds else product_name(run, path)
        details.forceName = True
    if hasattr(details, "layerSortKey"):
        details.layerSortKey = int(is_clouds)
    if not QgsProcessingUtils.mapLayerFromString(path, run.context, False):
        stretches = [] if is_clouds else colour_stretches(path)
        _when_loaded(run, path, lambda layer, _: show_bands(layer, stretches) if stretches else show_mask(layer))


def name_and_show(run: Run, path: str, label: str, content: str, stretches: Callable[[], list[Stretch]]) -> None:
    """For an output that has no signal or noise layer to go with."""
    if not run.context.willLoadLayerOnCompletion(path):
        return
    details = run.context.layerToLoadOnCompletionDetails(path)
    if details.name in ("", label):
        details.name, details.forceName = result_name(run, path, content), True
    if not QgsProcessingUtils.mapLayerFromString(path, run.context, False):
        shown = stretches()
        _when_loaded(run, path, lambda layer, _: show_bands(layer, shown))


def style_input(run: Run, path: str, results: list[str], preview: Preview) -> None:
    """Give the input's layer the signal's bands and stretch, and put it below the layers of the `results`."""
    if hasattr(details := run.context.layerToLoadOnCompletionDetails(path), "layerSortKey"):
        details.layerSortKey = -1
    with Source(path) as shown:
        is_whole = shown.shape[0] == run.source.shape[0]
    stretches = _composite(preview.bands, preview) if is_whole else colour_stretches(path)

    def style(layer: QgsRasterLayer, context: QgsProcessingContext) -> None:
        show_bands(layer, stretches)
        nodes = context.project().layerTreeRoot().findLayers() if context.project() else []
        ours = [node for node in nodes if node.layer() and node.layer().source() in (path, *results)]
        own = next((node for node in ours[:-1] if node.layerId() == layer.id()), None)
        if own is not None:
            group = ours[-1].parent()
            group.insertChildNode(group.children().index(ours[-1]) + 1, own.clone())
            own.parent().removeChildNode(own)

    _when_loaded(run, path, style)


def name_and_style(run: Run, path: str, label: str, role: str, content: str, is_signed: bool, preview: Preview) -> None:
    """`label` is the parameter's, which QGIS takes as the layer's name unless a model gives one."""
    details = run.context.layerToLoadOnCompletionDetails(path)
    if details.name in ("", label):
        details.name, details.forceName = result_name(run, path, content), True
    if hasattr(details, "layerSortKey"):  # From QGIS 3.32: the signal goes on top.
        details.layerSortKey = int(role == SIGNAL)
    outdated = outdated_layers(run, path) if role == SIGNAL else {}
    for name in outdated.values():
        message = tr('The temporary layer "{}" is removed, because this run has overwritten the signal it belonged to.')
        run.feedback.log(message.format(name))
    is_loaded = bool(QgsProcessingUtils.mapLayerFromString(path, run.context, False))
    is_in_order = read_record(path).origin.bands is None
    input_id, is_product, stretches = run.input.layer_id, bool(run.source.product), _stretches(path, role, preview)

    def style(layer: QgsRasterLayer, context: QgsProcessingContext) -> None:
        if outdated:
            context.project().removeMapLayers([each for each in outdated if context.project().mapLayer(each)])
        if is_loaded:
            return  # QGIS reuses the layer that it has, whose style is the user's by now.
        original = context.project().mapLayer(input_id) if input_id and context.project() else None
        if role == SIGNAL and is_in_order and original is not None and _can_share_style(original, layer, is_product):
            copy_style(original, layer)
        elif role != SIGNAL and is_signed and len(stretches) == 1:
            show_noise(layer, stretches[0])
        elif stretches:
            show_bands(layer, stretches)
        # Older versions put it above the signal, where it would hide the result.
        if role != SIGNAL and (node := context.project() and context.project().layerTreeRoot().findLayer(layer)):
            node.setItemVisibilityChecked(False)

    _when_loaded(run, path, style)


def _can_share_style(original: QgsRasterLayer, result: QgsRasterLayer, is_product: bool) -> bool:
    """QGIS shows a product without its sidecar's scale, and in its first three bands until someone chooses others."""

    def scaling(layer: QgsRasterLayer) -> list[tuple[float, float]]:
        provider = layer.dataProvider()
        return [(provider.bandScale(band), provider.bandOffset(band)) for band in range(1, layer.bandCount() + 1)]

    if not original.renderer() or original.bandCount() != result.bandCount():
        return False
    is_unstyled = is_product and original.renderer().usesBands() == [1, 2, 3]
    return not is_unstyled and bool(np.allclose(scaling(original), scaling(result), atol=0))


def _stretches(path: str, role: str, preview: Preview) -> list[Stretch]:
    """Colour for the signal, and the noisiest band for the other layers that have the input's bands."""
    with Source(path) as written:
        names, kept = written.description.spectrum.names, read_record(path).origin.bands
    # The index in this layer of each of the preview's bands.
    indices = np.array([kept.index(band + 1) for band in preview.bands]) if kept else preview.bands
    if len(names) != len(kept or preview.description.scales) or role == COMPONENT_IMAGES:
        return read_stretches(path, [0, 1, 2] if len(names) >= 3 else [0])
    if role == SIGNAL:
        return _composite(indices, preview)
    noisiest = preview.most_changed()
    if role == NOISE:
        return [stretch_of(indices[noisiest], np.subtract(*preview.images(noisiest)))]
    return read_stretches(path, [int(indices[noisiest])])


def _composite(indices: Array, preview: Preview) -> list[Stretch]:
    """The stretches of a colour composite, for a layer that has the preview's bands at these indices."""
    wavelengths = preview.description.spectrum.nanometres
    colours = colour_bands(None if wavelengths is None else wavelengths[preview.bands], len(indices))
    return [stretch_of(indices[index], preview.images(index)[0]) for index in colours or [0]]
