"""The inspector shows its own bands in a run's layers. Each layer gets its style back, and is saved with it."""

from __future__ import annotations

import os
from typing import Any, NamedTuple

from qgis.core import QgsMapLayer, QgsProject, QgsRasterLayer, QgsRasterRenderer
from qgis.PyQt.QtXml import QDomDocument

from ..processing_provider.framework.inputs import source_name
from ..processing_provider.showing.renderers import show_bands, show_noise
from ..raster.metadata.provenance import NOISE
from ..raster.reading.display import Stretch
from .result_files import ResultFiles


class _Loan(NamedTuple):
    own: QgsRasterRenderer
    borrowed: str
    """As XML. If the layer's renderer differs from it, the user has restyled the layer, and that style stays."""


class BorrowedStyles:
    def __init__(self) -> None:
        self._loans: dict[str, _Loan] = {}

    def show(self, files: ResultFiles, stretches: dict[str, list[Stretch]]) -> None:
        """`stretches` are by file."""
        names = {os.path.realpath(name): name for name in stretches}
        for layer in file_layers():
            name = names.get(os.path.realpath(source_name(layer)))
            if name is None or not layer.renderer() or layer.bandCount() < max(one.band for one in stretches[name]):
                continue
            own = self._own_renderer(layer) or layer.renderer().clone()
            if name == files.names.get(NOISE):
                show_noise(layer, stretches[name][0])
            else:
                show_bands(layer, stretches[name])
            self._loans[layer.id()] = _Loan(own, _as_xml(layer.renderer()))

    def give_back(self) -> None:
        for layer in filter(None, map(QgsProject.instance().mapLayer, self._loans)):
            if own := self._own_renderer(layer):
                layer.setRenderer(own.clone())
                layer.triggerRepaint()
        self._loans.clear()

    def save_own_style(self, layer: QgsMapLayer, element: Any, document: QDomDocument) -> None:
        """For `QgsProject.writeMapLayer`. It changes what is being saved, and leaves the map as it is."""
        if own := self._own_renderer(layer):
            pipe = element.firstChildElement("pipe")
            borrowed = pipe.firstChildElement("rasterrenderer")
            own.writeXml(document, pipe)
            pipe.replaceChild(pipe.lastChild(), borrowed)

    def _own_renderer(self, layer: QgsMapLayer) -> QgsRasterRenderer | None:
        """None unless the layer has a borrowed one."""
        loan = self._loans.get(layer.id())
        if loan is None or not layer.renderer() or _as_xml(layer.renderer()) != loan.borrowed:
            return None
        # A rerun may have left the file with fewer bands.
        return loan.own if not layer.isValid() or max(loan.own.usesBands(), default=1) <= layer.bandCount() else None


def _as_xml(renderer: QgsRasterRenderer) -> str:
    document = QDomDocument()
    renderer.writeXml(document, document.appendChild(document.createElement("pipe")).toElement())
    return str(document.toString())


def file_layers() -> list[QgsRasterLayer]:
    """From the top of the layer tree down."""
    layers = (node.layer() for node in QgsProject.instance().layerTreeRoot().findLayers())
    return [layer for layer in layers if isinstance(layer, QgsRasterLayer) and layer.providerType() == "gdal"]
