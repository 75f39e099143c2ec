"""An error model from one stated accuracy, and how much its range matters."""

from __future__ import annotations

import numpy as np

from ..grids.grid import Grid
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from .components import Component, block_covariance, covariance
from .error_model import ErrorModel

# How many σ each figure is, for normal errors with no bias. In the order of the parameter's options.
FIGURES = {"σ": 1.0, "RMSE": 1.0, "LE90": 1.6449, "LE95": 1.96}
USUAL_PIXELS, SQUARE_PIXELS, TRIED = 10, 30, 3.0


def _effects(component: Component, grid: Grid) -> tuple[float, float]:
    """The σ in degrees of Horn's slope along one axis on level ground, and that of the mean of a square."""
    weights, (rows, cols) = (
        np.outer([1, 2, 1], [-1, 0, 1]).ravel() / 8 / grid.dx,
        np.indices((3, 3)).reshape(2, -1),
    )
    between = covariance([component], (cols[:, None] - cols) * grid.dx, (rows[:, None] - rows) * grid.dy)
    square = block_covariance([component], grid.dx, grid.dy, SQUARE_PIXELS, 1, 1).item()
    return float(np.degrees(np.arctan(np.sqrt(weights @ between @ weights)))), square**0.5


def stated_model(value: float, figure: str, range_: float | None, grid: Grid, monitor: Monitor) -> ErrorModel:
    """`value` is one of the `FIGURES` in metres. A range of 0 means independent errors, and None that it is unknown."""
    if not value > 0:
        raise InputError(f"The DEM's {figure} is {value:g}. Give it in metres, above zero.")
    sigma, reach = value / FIGURES[figure], USUAL_PIXELS * grid.pixel if range_ is None else range_

    def component(metres: float) -> Component:
        return Component("exponential" if metres else "nugget", metres, sigma**2)

    origin = f", from its {figure} of {value:g} m" * (figure != "σ")
    fading = f"their correlation fades exponentially over {rounded(reach)} m"
    monitor.assume(
        f"Every pixel has σ = {rounded(sigma)} m{origin}. The errors are normal, with no bias, and "
        f"{fading if reach else 'independent between pixels'}."
    )
    tried = (reach / TRIED, reach, reach * TRIED) if reach else (0.0, grid.pixel, USUAL_PIXELS * grid.pixel)
    slopes, means = (
        ", ".join(rounded(each, 2) for each in row)
        for row in zip(*(_effects(component(r), grid) for r in tried))
    )
    ranges, side = ", ".join(rounded(each, 2) for each in tried), rounded(SQUARE_PIXELS * grid.pixel, 2)
    sentence = (
        f"The range matters. With {ranges} m, a slope has σ = {slopes}°, and the mean of a square of {side} m has "
        f"σ = {means} m. One pixel is not affected."
    )
    if range_ is None:
        monitor.warn(
            f"No range was given, so {USUAL_PIXELS} pixels are a guess. {sentence}",
            "model-unsuited",
            "Give the range, or measure it with check points or a second DEM.",
        )
    else:
        monitor.assume(sentence)
    return ErrorModel((component(reach),))
