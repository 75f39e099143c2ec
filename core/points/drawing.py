"""The sequential step of a simulation: in numpy, and as a loop for numba that gives the same numbers."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from .cloud import waited_for
from .histogram import MEANS, SCORES, LocalDistributions

_LOWEST, _STEP, _LAST = float(SCORES[0]), float(SCORES[1] - SCORES[0]), len(SCORES) - 1.000001


class System(NamedTuple):
    """For each cell: its height is `base` + Σ weights · earlier cells' values, give or take `sigma`."""

    cells: Array
    base: Array
    earlier: Array
    weights: Array
    sigma: Array
    normal: Array


def _loop(
    values: Array, system: System, shapes: Array, classes: Array, levels: tuple[float, float, float]
) -> None:
    """The numpy route of `drawer`, operation for operation."""
    lowest, step, middle = levels
    means = np.empty(values.shape[1])
    for n in range(len(system.cells)):
        means[:] = system.base[n]
        for column in range(system.earlier.shape[1]):
            weight, earlier = system.weights[n, column], values[system.earlier[n, column]]
            for k in range(len(means)):
                means[k] += weight * earlier[k]
        for k in range(len(means)):
            row = int(min(max((means[k] - lowest) / step + 0.5, 0.0), MEANS - 1.0))
            position = min(max((system.normal[n, k] - _LOWEST) / _STEP, 0.0), _LAST)
            below = int(position)
            low, high = shapes[row, classes[n], below], shapes[row, classes[n], below + 1]
            draw = means[k] + system.sigma[n] * (low + (high - low) * (position - below))
            values[system.cells[n], k] = draw - middle


@cache
def _compiled_loop() -> Any:
    import numba

    loop, whole, real = numba.njit(nogil=True)(_loop), np.zeros((1, 1), np.intp), np.zeros((1, 1))
    trial = System(whole[0], real[0], whole, real, real[0], real)
    loop(real.astype(np.float32), trial, np.zeros((1, 1, len(SCORES))), whole[0], (0.0, 1.0, 0.0))
    return loop


def drawer(
    distributions: LocalDistributions, values: Array, middle: float, monitor: Monitor, *, compiled: bool
) -> Callable[[System], None]:
    """What draws a system's cells into `values` (cells × realisations, less `middle`)."""

    def with_numpy(system: System) -> None:
        mean = np.repeat(system.base[:, None], values.shape[1], axis=1)
        for column in range(system.earlier.shape[1]):
            mean += system.weights[:, column, None] * values[system.earlier[:, column]]
        values[system.cells] = distributions.draw(mean, system.sigma, system.normal) - middle

    def with_numba(system: System) -> None:
        classes = distributions.spread_class(system.sigma)
        loop(
            values, system, distributions.shapes, classes, (distributions.lowest, distributions.step, middle)
        )

    if compiled:
        try:
            loop = waited_for(_compiled_loop, 3, monitor.quiet())
            return with_numba
        except ImportError:
            monitor.info("numba cannot be imported, so numpy does the drawing. The result is the same.")
    return with_numpy
