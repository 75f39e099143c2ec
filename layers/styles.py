"""How results look when they load into the project. These run in the main thread."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from qgis.core import (
    QgsBasicNumericFormat,
    QgsColorRampLegendNodeSettings,
    QgsColorRampShader,
    QgsExpression,
    QgsFillSymbol,
    QgsGradientColorRamp,
    QgsGradientStop,
    QgsPalettedRasterRenderer,
    QgsProcessingLayerPostProcessorInterface,
    QgsRasterShader,
    QgsRuleBasedRenderer,
    QgsSingleBandPseudoColorRenderer,
    QgsSingleSymbolRenderer,
    QgsSymbol,
)
from qgis.PyQt.QtGui import QColor

from ..core.grids.grid import Array
from ..core.grids.stable import Ground
from . import compat

Style = Callable[[Any], None]

# ColorBrewer's RdBu, Purples and Blues ramps (Cynthia Brewer, Apache-2.0), and a plain relief one.
RAMPS = {
    "difference": ("#b2182b", "#ef8a62", "#f7f7f7", "#67a9cf", "#2166ac"),
    "sigma": ("#f2f0f7", "#cbc9e2", "#9e9ac8", "#756bb1", "#54278f"),
    "probability": ("#f7fbff", "#c6dbef", "#6baed6", "#2171b5", "#08306b"),
    "height": ("#3f7f5f", "#a9c47f", "#eadfa6", "#a9825c", "#f5f2ee"),
}
MUTED = "#bdbdbd"


def limits(kind: str, sample: Array) -> tuple[float, float]:
    """The ends of a ramp: about zero for differences, 0 to 1 for probabilities."""
    if kind == "probability" or not sample.size:
        return (-1.0 if kind == "difference" else 0.0), 1.0
    if kind == "difference":
        reach = float(f"{np.percentile(np.abs(sample), 98):.2g}") or float(np.abs(sample).max()) or 1.0
        return -reach, reach
    low, high = np.percentile(sample, [1, 99]).tolist()
    return (low, high) if high > low else (low - 0.5 * (abs(low) or 1), high + 0.5 * (abs(high) or 1))


def raster_style(kind: str, sample: Array) -> Style:
    """One of the `RAMPS`, stretched on a sample of the values, or the classes of stable "ground"."""
    if kind == "ground":
        return _ground_style
    low, high = limits(kind, sample)

    def apply(layer: Any) -> None:
        colours = [QColor(name) for name in RAMPS[kind]]
        stops = [QgsGradientStop(n / 4, colour) for n, colour in enumerate(colours)][1:-1]
        ramp = QgsColorRampShader(
            low, high, QgsGradientColorRamp(colours[0], colours[-1], discrete=False, stops=stops)
        )
        ramp.setColorRampType(compat.LINEAR_RAMP)
        values = np.linspace(low, high, len(colours)).tolist()
        ramp.setColorRampItemList(
            [
                QgsColorRampShader.ColorRampItem(value, colour, f"{value:.3g}")
                for value, colour in zip(values, colours)
            ]
        )
        legend, digits = QgsColorRampLegendNodeSettings(), QgsBasicNumericFormat()
        digits.setNumberDecimalPlaces(max(2 - int(np.floor(np.log10(high - low))), 0))
        legend.setNumericFormat(digits)
        ramp.setLegendSettings(legend)
        shader = QgsRasterShader(low, high)
        shader.setRasterShaderFunction(ramp)
        renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
        renderer.setClassificationMin(low)
        renderer.setClassificationMax(high)
        layer.setRenderer(renderer)

    return apply


def _ground_style(layer: Any) -> None:
    classes = [
        QgsPalettedRasterRenderer.Class(int(each), QColor(each.colour), each.words.capitalize())
        for each in Ground
    ]
    layer.setRenderer(QgsPalettedRasterRenderer(layer.dataProvider(), 1, classes))


def signed_style(
    field: str, values: Array, words: tuple[str, str], significant: str | None = None, unit: str = "m"
) -> Style:
    """Features in red or blue by the sign and size of a field in this `unit`.

    `words` name the negative and positive side. Where the field `significant` is 0, they are muted.
    """
    sizes = np.abs(values[np.isfinite(values)])
    split = float(f"{np.median(sizes):.2g}") if sizes.size else 1.0

    def apply(layer: Any) -> None:
        value, (dark_red, red, _, blue, dark_blue) = QgsExpression.quotedColumnRef(field), RAMPS["difference"]
        shown = f"{QgsExpression.quotedColumnRef(significant)} = 1" if significant else "TRUE"
        rules = [
            (f"{words[0]}, over {split:g} {unit}", f"{shown} AND {value} < -{split}", dark_red, 1.0),
            (
                f"{words[0]}, up to {split:g} {unit}",
                f"{shown} AND {value} >= -{split} AND {value} < 0",
                red,
                1.0,
            ),
            (
                f"{words[1]}, up to {split:g} {unit}",
                f"{shown} AND {value} >= 0 AND {value} <= {split}",
                blue,
                1.0,
            ),
            (f"{words[1]}, over {split:g} {unit}", f"{shown} AND {value} > {split}", dark_blue, 1.0),
            *([("Not significant", f"NOT ({shown})", MUTED, 0.6)] if significant else []),
            ("Not measured", f"{value} IS NULL", "#ffffff", 0.3),
        ]
        root = QgsRuleBasedRenderer.Rule(None)
        for label, expression, colour, opacity in rules:
            symbol = QgsSymbol.defaultSymbol(layer.geometryType())
            symbol.setColor(QColor(colour))
            symbol.setOpacity(opacity)
            root.appendChild(QgsRuleBasedRenderer.Rule(symbol, 0, 0, expression, label))
        layer.setRenderer(QgsRuleBasedRenderer(root))

    return apply


def in_time(style: Style, start: str, end: str) -> Style:
    """The same style, on a layer that the temporal controller shows by these two fields."""

    def apply(layer: Any) -> None:
        style(layer)
        temporal = layer.temporalProperties()
        temporal.setMode(compat.START_AND_END)
        temporal.setStartField(start)
        temporal.setEndField(end)
        temporal.setIsActive(True)

    return apply


def outline_style(layer: Any) -> None:
    """Polygons as dark outlines, so that rasters show through."""
    symbol = QgsFillSymbol.createSimple({"style": "no", "outline_color": "#08306b", "outline_width": "0.4"})
    layer.setRenderer(QgsSingleSymbolRenderer(symbol))


class Styler(QgsProcessingLayerPostProcessorInterface):
    """Applies a style once QGIS has loaded the layer."""

    # QGIS owns the C++ half only: without a reference here, Python would drop the override.
    waiting: list[Styler] = []  # noqa: RUF012

    def __init__(self, style: Style) -> None:
        super().__init__()
        self._style = style
        Styler.waiting.append(self)

    def postProcessLayer(self, layer: Any, context: Any, feedback: Any) -> None:
        """Called by QGIS."""
        self._style(layer)
        layer.triggerRepaint()
        if self in Styler.waiting:
            Styler.waiting.remove(self)
