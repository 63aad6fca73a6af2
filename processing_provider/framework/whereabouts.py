"""Outputs name no folders. So that the inspector finds their inputs again, the user's own QGIS settings do."""

import json
from contextlib import suppress

from qgis.core import QgsSettings

from ...raster.metadata.provenance import whereabouts

_SETTING, _MOST = "hsi_denoise/whereabouts", 300


def recall() -> None:
    with suppress(ValueError, TypeError):
        whereabouts.update({**json.loads(QgsSettings().value(_SETTING, "{}")), **whereabouts})


def remember() -> None:
    """With what another QGIS of this profile has added meanwhile."""
    with suppress(ValueError, TypeError):
        known = {**json.loads(QgsSettings().value(_SETTING, "{}")), **whereabouts}
        QgsSettings().setValue(_SETTING, json.dumps(dict(list(known.items())[-_MOST:])))
        QgsSettings().sync()
