"""The entries in the Raster menu."""

from __future__ import annotations

from typing import Any

from qgis.PyQt.QtCore import Qt
from qgis.PyQt.QtWidgets import QAction

from ..processing_provider.framework.branding import icon, tr
from .inspector import Inspector
from .results_viewer import name_reports, stop_naming_reports


class Menu:
    def __init__(self, iface: Any) -> None:
        self._iface, self._title = iface, tr("Hyperspectral Denoise")
        self.inspector: Inspector | None = None
        self.action = QAction(icon(), tr("Inspect signal and noise"), iface.mainWindow())
        self.action.setObjectName("hsiDenoiseInspectorAction")
        self.action.triggered.connect(self._open_inspector)
        iface.addPluginToRasterMenu(self._title, self.action)
        name_reports()

    def _open_inspector(self) -> None:
        if self.inspector is None:
            self.inspector = Inspector(self._iface)
            # As a tab, since a laptop's screen has no room for it under the toolbox.
            self._iface.addTabifiedDockWidget(Qt.DockWidgetArea.RightDockWidgetArea, self.inspector, [], True)
        self.inspector.present()

    def remove(self) -> None:
        self._iface.removePluginRasterMenu(self._title, self.action)
        self.action.deleteLater()
        stop_naming_reports()
        if self.inspector is not None:
            self.inspector.shut_down()
            self._iface.removeDockWidget(self.inspector)
            self.inspector.deleteLater()
