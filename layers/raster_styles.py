"""Rasters in named classes with round limits and units. These run in the main thread."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from qgis.core import (
    QgsBasicNumericFormat,
    QgsColorRampLegendNodeSettings,
    QgsColorRampShader,
    QgsGradientColorRamp,
    QgsGradientStop,
    QgsPalettedRasterRenderer,
    QgsRasterShader,
    QgsSingleBandPseudoColorRenderer,
)
from qgis.PyQt.QtGui import QColor

from ..core.grids.grid import Array
from ..core.grids.stable import Ground
from ..core.runtime.wording import round_number
from . import compat
from .styles import RAMPS, Style, steps_down, written

_SHORT = {"metre": " m", "foot": " ft", "US survey foot": " ft", "degree": "°", "m/year": " m a year", "": ""}
_CHANCES = (0.05, 0.33, 0.67, 0.95)


def _ramp(kind: str) -> QgsGradientColorRamp:
    colours = [QColor(name) for name in RAMPS[kind]]
    stops = [QgsGradientStop(n / 4, colour) for n, colour in enumerate(colours)][1:-1]
    return QgsGradientColorRamp(colours[0], colours[-1], discrete=False, stops=stops)


def _even_steps(sample: Array) -> list[float]:
    """About five round limits through most of the values."""
    low, high = np.percentile(sample, [1, 99]).tolist() if sample.size else (0.0, 1.0)
    step = round_number(max(high - low, 0.02 * abs(high)) / 5 or 0.2)
    return [
        float(f"{step * n:.10g}") for n in range(int(np.floor(low / step)), int(np.floor(high / step)) + 2)
    ]


def _labels(limits: Sequence[float], unit: str) -> list[str]:
    between = [f"{written(low)} to {written(high)}{unit}" for low, high in zip(limits, limits[1:])]
    return [f"Below {written(limits[0])}{unit}", *between, f"Above {written(limits[-1])}{unit}"]


def classes(kind: str, sample: Array, unit: str, noise: float = 0.0) -> tuple[list[float], list[str]]:
    """The limits between classes, and each class's name. Differences within twice their `noise` are one class."""
    if kind == "probability":
        return list(_CHANCES), _labels([100 * each for each in _CHANCES], "%")
    if kind == "sigma":
        steps = _even_steps(sample)
        return (limits := steps[1:-1] or steps[-1:]), _labels(limits, unit)
    sizes = np.abs(sample[sample != 0])
    quiet = float(f"{2 * noise:.1g}")
    steps = [
        each
        for each in steps_down(float(np.percentile(sizes, 98)) if sizes.size else 1.0, 4)
        if each > 1.3 * quiet
    ]
    steps = [quiet, *steps[-3:]] if quiet else steps
    limits = [*(-each for each in reversed(steps)), *steps]
    labels = _labels(limits, unit)
    labels[len(steps)] = f"Within ±{written(steps[0])}{unit}" + ": noise" * bool(quiet)
    return limits, labels


def _render(layer: Any, shading: QgsColorRampShader, low: float, high: float) -> None:
    shader = QgsRasterShader(low, high)
    shader.setRasterShaderFunction(shading)
    renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
    renderer.setClassificationMin(low)
    renderer.setClassificationMax(high)
    layer.setRenderer(renderer)


def raster_style(kind: str, sample: Array, unit: str = "metre", noise: float = 0.0) -> Style:
    """One of the `RAMPS`, fitted to a sample of the values, or the classes of stable "ground"."""
    short = _SHORT.get(unit, f" {unit}")

    def classed(layer: Any) -> None:
        (limits, labels), ramp = classes(kind, sample, short, noise), _ramp(kind)
        shading = QgsColorRampShader(limits[0], limits[-1], _ramp(kind))
        shading.setColorRampType(compat.DISCRETE_RAMP)
        items = zip([*limits, float("inf")], np.linspace(0, 1, len(labels)).tolist(), labels)
        shading.setColorRampItemList(
            [QgsColorRampShader.ColorRampItem(top, ramp.color(at), name) for top, at, name in items]
        )
        _render(layer, shading, limits[0], limits[-1])

    def heights(layer: Any) -> None:
        low, *_, high = _even_steps(sample)
        shading, legend, digits = (
            QgsColorRampShader(low, high, _ramp(kind)),
            QgsColorRampLegendNodeSettings(),
            QgsBasicNumericFormat(),
        )
        shading.setColorRampType(compat.LINEAR_RAMP)
        items = zip(np.linspace(low, high, len(RAMPS[kind])).tolist(), RAMPS[kind])
        shading.setColorRampItemList(
            [QgsColorRampShader.ColorRampItem(at, QColor(name), written(at)) for at, name in items]
        )
        legend.setNumericFormat(digits)
        legend.setSuffix(short)
        shading.setLegendSettings(legend)
        _render(layer, shading, low, high)

    return {"ground": _ground_style, "height": heights}.get(kind, classed)


def _ground_style(layer: Any) -> None:
    found = [
        QgsPalettedRasterRenderer.Class(int(each), QColor(each.colour), each.words.capitalize())
        for each in Ground
    ]
    layer.setRenderer(QgsPalettedRasterRenderer(layer.dataProvider(), 1, found))
