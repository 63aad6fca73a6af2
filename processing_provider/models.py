"""The models that ship with the plugin, in the toolbox."""

from __future__ import annotations

from pathlib import Path

from qgis.core import QgsProcessingModelAlgorithm

from .framework.branding import tr
from .framework.inputs import CubeParameter, CubesParameter, FileOrFolderParameter
from .provider import Provider

_FOLDER = Path(__file__).parents[1] / "models"


class ShippedModel(QgsProcessingModelAlgorithm):
    """Its raster inputs take products too. A model's file cannot say that, and QGIS refuses what it cannot draw."""

    def __init__(self, file: Path) -> None:
        super().__init__()
        self.file = file
        self.fromFile(str(file))
        kinds = {"raster": CubeParameter, "multilayer": CubesParameter, "file": FileOrFolderParameter}
        # Each goes to the end of the dialog, so all are taken in their order.
        for name in [each.name() for each in self.parameterDefinitions() if not each.isDestination()]:
            stored = self.parameterDefinition(name)
            ours = kinds[stored.type()](name) if stored.type() in kinds else stored.clone()
            ours.fromVariantMap(stored.toVariantMap())
            self.updateModelParameter(ours)
        self.setGroup("")

    def createInstance(self) -> ShippedModel:
        return ShippedModel(self.file)

    def name(self) -> str:
        return self.file.stem


class ModelProvider(Provider):
    """A provider of their own, since a model loads only once its algorithms are registered."""

    ID = "hsidenoisemodels"

    def name(self) -> str:
        return tr("Hyperspectral Denoise models")

    def loadAlgorithms(self) -> None:
        for file in sorted(_FOLDER.glob("*.model3")):
            self.addAlgorithm(ShippedModel(file))
