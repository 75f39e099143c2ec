"""The colours of results, and how features look when they load into the project. These run in the main thread."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from qgis.core import (
    QgsExpression,
    QgsFillSymbol,
    QgsRuleBasedRenderer,
    QgsSingleSymbolRenderer,
    QgsSymbol,
)
from qgis.PyQt.QtGui import QColor

from ..core.grids.grid import Array
from ..core.runtime.wording import round_number
from . import compat

Style = Callable[[Any], None]

# ColorBrewer's RdBu, Purples and Blues ramps (Cynthia Brewer, Apache-2.0), and a plain relief one.
RAMPS = {
    "difference": ("#b2182b", "#ef8a62", "#f7f7f7", "#67a9cf", "#2166ac"),
    "sigma": ("#f2f0f7", "#cbc9e2", "#9e9ac8", "#756bb1", "#54278f"),
    "probability": ("#f7fbff", "#c6dbef", "#6baed6", "#2171b5", "#08306b"),
    "height": ("#3f7f5f", "#a9c47f", "#eadfa6", "#a9825c", "#f5f2ee"),
}
MUTED = "#8c8c8c"


def written(value: float) -> str:
    """A round number for a legend."""
    return f"{value + 0.0:,.10g}".replace("-", "−")


def steps_down(size: float, count: int) -> list[float]:
    """So many round numbers, each about half the next, of which the last is near `size`."""
    steps = [round_number(size)]
    while len(steps) < count:
        steps.insert(0, round_number(steps[0] / 2.2))
    return steps


def signed_style(
    field: str, values: Array, words: tuple[str, str], significant: str | None = None, unit: str = "m"
) -> Style:
    """Features in red or blue by the sign and size of a field in this `unit`.

    `words` name the negative and positive side. Where the field `significant` is 0, they are muted.
    """
    sizes = np.abs(values[np.isfinite(values)])
    split = round_number(float(np.median(sizes[sizes > 0]))) if sizes.any() else 1.0

    def apply(layer: Any) -> None:
        value, (dark_red, red, _, blue, dark_blue) = QgsExpression.quotedColumnRef(field), RAMPS["difference"]
        shown = f"{QgsExpression.quotedColumnRef(significant)} = 1" if significant else "TRUE"
        rules = [
            (f"{words[0]}, over {written(split)} {unit}", f"{shown} AND {value} < -{split}", dark_red, 1.0),
            (
                f"{words[0]}, up to {written(split)} {unit}",
                f"{shown} AND {value} >= -{split} AND {value} < 0",
                red,
                1.0,
            ),
            (
                f"{words[1]}, up to {written(split)} {unit}",
                f"{shown} AND {value} >= 0 AND {value} <= {split}",
                blue,
                1.0,
            ),
            (f"{words[1]}, over {written(split)} {unit}", f"{shown} AND {value} > {split}", dark_blue, 1.0),
            *([("Not significant", f"NOT ({shown})", MUTED, 0.6)] if significant else []),
            ("Not measured", f"{value} IS NULL", "#ffffff", 0.3),
        ]
        root = QgsRuleBasedRenderer.Rule(None)
        for label, expression, colour, opacity in rules:
            symbol = QgsSymbol.defaultSymbol(layer.geometryType())
            if layer.geometryType() == compat.POLYGON_GEOMETRY:
                # The map of change lies underneath, and must show through.
                fill = "b_diagonal" if colour == MUTED else "solid"
                edge = {
                    "outline_color": colour if opacity == 1 else "#555555",
                    "outline_width": "0.6" if opacity == 1 else "0.3",
                }
                symbol, opacity = (
                    QgsFillSymbol.createSimple({"style": fill, **edge}),
                    1 if colour == MUTED else 0.3,
                )
            tint = QColor(colour)
            tint.setAlphaF(opacity)
            symbol.setColor(tint)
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
