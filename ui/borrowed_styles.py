"""The inspector shows its own bands in a run's layers, and gives each layer's style back afterwards."""

from __future__ import annotations

import os

from qgis.core import QgsMapLayerStyle, QgsProject, QgsRasterLayer

from ..processing_provider.framework.inputs import source_name
from ..processing_provider.showing.renderers import show_bands, show_noise
from ..raster.display import Stretch
from ..raster.metadata.provenance import NOISE
from .result_files import ResultFiles


class BorrowedStyles:
    def __init__(self) -> None:
        self._own: dict[str, QgsMapLayerStyle] = {}

    def show(self, files: ResultFiles, stretches: dict[str, list[Stretch]]) -> None:
        """`stretches` are by file."""
        names = {os.path.realpath(name): name for name in stretches}
        for layer in file_layers():
            name = names.get(os.path.realpath(source_name(layer)))
            if name is None or layer.bandCount() < max(stretch.band for stretch in stretches[name]):
                continue
            if layer.id() not in self._own:
                self._own[layer.id()] = QgsMapLayerStyle()
                self._own[layer.id()].readFromLayer(layer)
            if name == files.names.get(NOISE):
                show_noise(layer, stretches[name][0])
            else:
                show_bands(layer, stretches[name])

    def give_back(self) -> None:
        while self._own:
            identity, style = self._own.popitem()
            if layer := QgsProject.instance().mapLayer(identity):
                style.writeToLayer(layer)
                layer.triggerRepaint()


def file_layers() -> list[QgsRasterLayer]:
    """From the top of the layer tree down."""
    layers = (node.layer() for node in QgsProject.instance().layerTreeRoot().findLayers())
    return [layer for layer in layers if isinstance(layer, QgsRasterLayer) and layer.providerType() == "gdal"]
