"""What QGIS loads: the Processing providers everywhere, and the inspector in the desktop."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qgis.core import QgsApplication

from .algorithms.core.reuse import forget_fit
from .processing_provider.framework.open_layers import before_detaching
from .processing_provider.models import ModelProvider
from .processing_provider.provider import Provider

if TYPE_CHECKING:
    from .ui.menu import Menu


class Plugin:
    def __init__(self, iface: Any) -> None:
        self.iface = iface
        self.provider: Provider | None = None
        self.models: ModelProvider | None = None
        self.menu: Menu | None = None

    def initProcessing(self) -> None:
        if self.provider is None:
            self.provider, self.models = Provider(), ModelProvider()
            for provider in self.provider, self.models:
                QgsApplication.processingRegistry().addProvider(provider)

    def initGui(self) -> None:
        self.initProcessing()
        if self.iface is not None:
            from .ui.drawing import finish_drawing
            from .ui.menu import Menu

            self.menu = Menu(self.iface)
            before_detaching.add(finish_drawing)

    def unload(self) -> None:
        before_detaching.clear()
        forget_fit()
        if self.menu is not None:
            self.menu.remove()
        if self.provider is not None:
            for identity in ModelProvider.ID, Provider.ID:
                QgsApplication.processingRegistry().removeProvider(identity)
        self.provider = self.models = self.menu = None
