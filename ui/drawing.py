"""Wait for the map before a layer's file is replaced.

A drawing under way keeps the old file open. Even if it is cancelled, it may put the old picture in the map's cache.
"""

from __future__ import annotations

import time

from qgis import utils
from qgis.PyQt.QtCore import QCoreApplication, QEventLoop

_MOST_SECONDS = 3
"""A slow web map must not freeze the window for longer."""


def finish_drawing() -> None:
    deadline = time.monotonic() + _MOST_SECONDS
    while any(canvas.isDrawing() for canvas in utils.iface.mapCanvases()) and time.monotonic() < deadline:
        time.sleep(0.01)
        QCoreApplication.processEvents(QEventLoop.ProcessEventsFlag.ExcludeUserInputEvents)
