"""Renderers for signal and noise layers. Call these on the main thread only."""

from __future__ import annotations

from collections.abc import Sequence

from qgis.core import (
    QgsColorRampShader,
    QgsContrastEnhancement,
    QgsGradientColorRamp,
    QgsGradientStop,
    QgsMultiBandColorRenderer,
    QgsPalettedRasterRenderer,
    QgsRasterLayer,
    QgsRasterMinMaxOrigin,
    QgsRasterRenderer,
    QgsRasterShader,
    QgsSingleBandGrayRenderer,
    QgsSingleBandPseudoColorRenderer,
)
from qgis.PyQt.QtGui import QColor

from ...raster.reading.display import Stretch

_NEGATIVE, _ZERO, _POSITIVE = "#2166ac", "#f7f7f7", "#b2182b"
_MARKED = "#ffd92f"


def copy_style(source: QgsRasterLayer, target: QgsRasterLayer) -> None:
    """The same bands and stretch, so that toggling the two is a fair comparison."""
    for name in ("brightness", "contrast", "gamma"):
        getattr(target.brightnessFilter(), f"set{name.title()}")(getattr(source.brightnessFilter(), name)())
    _install(target, source.renderer().clone())


def show_bands(layer: QgsRasterLayer, stretches: Sequence[Stretch]) -> None:
    """One band in grey, or three as red, green and blue."""
    provider, enhancements = layer.dataProvider(), []
    for stretch in stretches:
        enhancement = QgsContrastEnhancement(provider.dataType(stretch.band))
        enhancement.setMinimumValue(stretch.low)
        enhancement.setMaximumValue(stretch.high)
        enhancement.setContrastEnhancementAlgorithm(
            QgsContrastEnhancement.ContrastEnhancementAlgorithm.StretchToMinimumMaximum
        )
        enhancements.append(enhancement)
    if len(stretches) == 1:
        renderer = QgsSingleBandGrayRenderer(provider, stretches[0].band)
        renderer.setContrastEnhancement(enhancements[0])
    else:
        renderer = QgsMultiBandColorRenderer(provider, *(stretch.band for stretch in stretches))
        for colour, enhancement in zip(("Red", "Green", "Blue"), enhancements):
            getattr(renderer, f"set{colour}ContrastEnhancement")(enhancement)
    _install(layer, renderer)


def show_noise(layer: QgsRasterLayer, stretch: Stretch) -> None:
    """A diverging ramp that is centred on zero."""
    limit = float(f"{max(abs(stretch.low), abs(stretch.high)):.2g}") or 1.0
    ramp = QgsGradientColorRamp(QColor(_NEGATIVE), QColor(_POSITIVE), False, [QgsGradientStop(0.5, QColor(_ZERO))])
    colours = QgsColorRampShader(-limit, limit, ramp)
    steps = (-limit, _NEGATIVE), (0.0, _ZERO), (limit, _POSITIVE)
    colours.setColorRampItemList([QgsColorRampShader.ColorRampItem(v, QColor(name), f"{v:g}") for v, name in steps])
    shader = QgsRasterShader(-limit, limit)
    shader.setRasterShaderFunction(colours)
    renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), stretch.band, shader)
    renderer.setClassificationMin(-limit)
    renderer.setClassificationMax(limit)
    _install(layer, renderer)


def show_mask(layer: QgsRasterLayer) -> None:
    """Draw only the pixels that are 1, so that the layers below show through."""
    marked = QgsPalettedRasterRenderer.Class(1, QColor(_MARKED), "1")
    _install(layer, QgsPalettedRasterRenderer(layer.dataProvider(), 1, [marked]))


def _install(layer: QgsRasterLayer, renderer: QgsRasterRenderer) -> None:
    renderer.setMinMaxOrigin(QgsRasterMinMaxOrigin())  # Fixed limits, which QGIS will not work out anew.
    layer.setRenderer(renderer)
    layer.triggerRepaint()
