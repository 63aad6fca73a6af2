"""The icon, and the mark for text that users see."""

from pathlib import Path

from qgis.PyQt.QtCore import QCoreApplication
from qgis.PyQt.QtGui import QIcon

ICON_PATH = str(Path(__file__).parents[2] / "ui" / "icon.svg")


def icon() -> QIcon:
    return QIcon(ICON_PATH)


def tr(text: str) -> str:
    """pylupdate files calls of a plain function under this context."""
    return str(QCoreApplication.translate("@default", text))
