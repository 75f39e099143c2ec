"""`SIGMA_X`, `SIGMA_Y` and `SIGMA_Z`, each a number or a field, and the correlations between them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qgis.core import QgsExpression, QgsProperty, QgsPropertyDefinition

from ...core.runtime.errors import InputError
from . import parameters as p

if TYPE_CHECKING:
    from ...core.points.tin import PointErrors
    from ...layers.points import Points
    from ..running.inputs import Inputs

_AXES = {"Z": "Vertical error", "X": "Horizontal error, east", "Y": "Horizontal error, north"}
_PAIRS = ("XY", "XZ", "YZ")


def error_parameters() -> list[Any]:
    """The three σ, the model, and the advanced `CORRELATION_XY`, `CORRELATION_XZ` and `CORRELATION_YZ`."""
    sigmas = []
    for axis, label in _AXES.items():
        tip = "A number, such as 0.05, or the name of a field. In metres, whatever the layer's units."
        sigma = p.text(f"SIGMA_{axis}", f"{label} (1σ, m): number or field", tip)
        sigma.setIsDynamic(True)
        sigma.setDynamicLayerParameterName("POINTS")
        sigma.setDynamicPropertyDefinition(
            QgsPropertyDefinition(
                sigma.name(), label, QgsPropertyDefinition.StandardPropertyTemplate.DoublePositive
            )
        )
        sigmas.append(sigma)
    return [
        *sigmas,
        p.model(
            "Error model, for errors shared between points",
            "Its ranges apply to x, y and z. Its variance is the vertical error, unless that is given above.",
            optional=True,
        ),
        *p.advanced(
            *(
                p.number(
                    f"CORRELATION_{a}{b}",
                    f"Correlation of a point's {a.lower()} and {b.lower()} errors",
                    0,
                    -1,
                    1,
                )
                for a, b in map(tuple, _PAIRS)
            )
        ),
    ]


def read_sigmas(read: Inputs) -> dict[str, float | str]:
    """For each axis that is given, its σ in metres or the name of its field."""
    from ...layers.numbers import number

    sigmas: dict[str, float | str] = {}
    for axis in _AXES:
        name = f"SIGMA_{axis}"
        value = read.parameters.get(name)
        if (
            isinstance(value, QgsProperty)
            and (expression := QgsExpression(value.asExpression())).referencedColumns()
        ):
            if not expression.isField():
                raise InputError(f"'{_AXES[axis]}' is an expression. Compute it into a field, and name that.")
            sigmas[axis] = next(iter(expression.referencedColumns()))
        elif read.given(name) and (text := read.text(name).strip()):
            size = number(text)
            if size < 0 or size == float("inf"):
                raise InputError(f"'{_AXES[axis]}' is {text}. Give a standard deviation, zero or more.")
            sigmas[axis] = size if size >= 0 else text.removeprefix("field:").strip('"')
    return sigmas


def read_errors(read: Inputs, sigmas: dict[str, float | str], points: Points) -> PointErrors:
    """The errors of points that were read with the fields that `sigmas` names."""
    import numpy as np

    from ...core.model.error_model import POINTS
    from ...core.model.errors import Given, of_subject
    from ...core.model.support import POINT
    from ...core.points.tin import PointErrors
    from .error_inputs import read_model

    values: dict[str, Any] = dict(sigmas)
    for axis, field in sigmas.items():
        if isinstance(field, str):
            values[axis] = points.extra[field]
            if bad := int(np.sum(~(values[axis] >= 0))):
                raise InputError(
                    f"The field '{field}' of '{points.name}' is empty or negative at {bad:,} point(s). "
                    "Give them a standard deviation, or filter them out."
                )
            if points.unit.metres != 1:
                read.monitor.warn(
                    f"The field '{field}' is taken as metres, though heights are in {points.unit.name}.",
                    "scale-unknown",
                    "If it is in that unit too, convert it.",
                )
    if len({"X", "Y"} & set(sigmas)) == 1:
        read.monitor.info("Only one horizontal error is given. The other is taken as zero.")
    xy, xz, yz = (read.number(f"CORRELATION_{pair}") for pair in _PAIRS)
    model, _ = of_subject(POINTS, Given(read_model(read)), read.monitor)
    if model is not None and model.support not in (None, POINT):
        read.monitor.warn(
            f"The model holds on pixels of {model.support}. Each point is given the error of one such pixel.",
            "model-unsuited",
            "Prefer a model of the points themselves.",
        )
    return PointErrors(values.get("X", 0.0), values.get("Y", 0.0), values.get("Z"), xy, xz, yz, model)
