"""The Processing provider."""

from __future__ import annotations

from typing import Any

import qgis.core
from qgis.core import QgsProcessingProvider
from qgis.PyQt.QtGui import QIcon

from ..raster.metadata.version import VERSION
from ..raster.writing.destinations import FORMATS, GEOTIFF
from .calibrate import CalibrateAlgorithm
from .catalogue import DENOISERS
from .catalogue.assess import ADD_NOISE, COMPARE, ESTIMATE_NOISE, JUDGE
from .catalogue.prepare import FORWARD_MNF, INVERSE_MNF, OPEN_PRODUCT
from .catalogue.surveys import CALIBRATE, MOSAIC, ZONAL_SPECTRA
from .compare import CompareAlgorithm
from .estimate_noise import EstimateNoiseAlgorithm
from .framework.branding import ICON_PATH, icon, tr
from .judge import JudgeAlgorithm
from .mnf_steps import ForwardMNFAlgorithm, InverseMNFAlgorithm
from .mosaic import MosaicAlgorithm
from .open_product import OpenProductAlgorithm
from .raster_algorithm import DenoiserAlgorithm, RasterAlgorithm
from .zonal_spectra import ZonalSpectraAlgorithm


class Provider(QgsProcessingProvider):
    ID = "hsidenoise"

    def id(self) -> str:
        return self.ID

    def name(self) -> str:
        return tr("Hyperspectral Denoise")

    def versionInfo(self) -> str:
        return VERSION

    def icon(self) -> QIcon:
        return icon()

    def svgIconPath(self) -> str:
        return ICON_PATH

    # QGIS 4 asks these two, and QGIS 3 the two after them.
    def supportedOutputRasterLayerFormatAndExtensions(self) -> list[Any]:
        # QGIS 4.0 takes tuples, and its later sources have a class for them.
        pair = getattr(qgis.core, "QgsProcessingFormatExtensionPair", lambda *both: both)
        return [pair(driver, extension) for extension, driver in FORMATS.items()]

    def defaultRasterFileFormat(self) -> str:
        return GEOTIFF

    def supportedOutputRasterLayerExtensions(self) -> list[str]:
        return list(FORMATS)

    def defaultRasterFileExtension(self) -> str:
        return "tif"

    def loadAlgorithms(self) -> None:
        for declaration in DENOISERS:
            self.addAlgorithm(DenoiserAlgorithm(declaration))
        self.addAlgorithm(EstimateNoiseAlgorithm(ESTIMATE_NOISE))
        self.addAlgorithm(RasterAlgorithm(ADD_NOISE))
        self.addAlgorithm(CompareAlgorithm(COMPARE))
        self.addAlgorithm(JudgeAlgorithm(JUDGE))
        self.addAlgorithm(OpenProductAlgorithm(OPEN_PRODUCT))
        self.addAlgorithm(ForwardMNFAlgorithm(FORWARD_MNF))
        self.addAlgorithm(InverseMNFAlgorithm(INVERSE_MNF))
        self.addAlgorithm(MosaicAlgorithm(MOSAIC))
        self.addAlgorithm(CalibrateAlgorithm(CALIBRATE))
        self.addAlgorithm(ZonalSpectraAlgorithm(ZONAL_SPECTRA))
