"""Polygons on slopes, where stable ground cannot say whether the DEMs lie on top of each other.

Level ground shows no shift, and a straight valley none along its length. Nor do their differences hold what such a
shift does to a slope that faces it.
"""

from __future__ import annotations

import numpy as np

from ..grids.grid import Array, Window
from ..grids.sources import Computed, Source
from ..runtime.doubts import Doubt
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from .effects import MeasuredFeatures

# In pixels: the least σ of a shift that is worth a pass over the DEM.
LEAST = 0.2


def _rise(dem: Source, shift: Array) -> Source:
    """Over a step of so many metres east and north."""
    pixels = np.linalg.solve(dem.grid.to_metres, shift)

    def read(window: Window) -> Array:
        heights = dem.read(window.grown(1))
        south, east = heights[2:, 1:-1] - heights[:-2, 1:-1], heights[1:-1, 2:] - heights[1:-1, :-2]
        return ((pixels[0] * south + pixels[1] * east) / 2).astype(np.float32)

    return Computed(dem.grid, read, "rise")


def warn_of_shift(dem: Source, covariance: Array, measured: MeasuredFeatures, monitor: Monitor) -> None:
    """A doubt if a shift with this covariance, in m², moves the mean of a feature or a total by more than its σ."""
    variances, axes = np.linalg.eigh(covariance)
    shifts = [
        axis * each**0.5 for each, axis in zip(variances, axes.T) if each > (LEAST * dem.grid.pixel) ** 2
    ]
    if not shifts:
        return
    found = measured.exceeded_by([_rise(dem, each) for each in shifts], monitor)
    if not found.words:
        return
    length = rounded(float(variances[-1]) ** 0.5, 2)
    notes = tuple(
        (
            n,
            f"an unseen shift of {length} m would move the mean by {rounded(float(np.linalg.norm(each)), 2)} m",
        )
        for n, each in found.features.items()
    )
    monitor.doubt(
        Doubt(
            "shift-matters",
            f"Stable terrain cannot rule out a horizontal shift of {length} m. That is not in the error bars, and on "
            f"their slopes it would exceed the σ of {found.words}.",
            "Add stable slopes that face several ways. If you know that the DEMs are in place, untick the shift.",
            notes,
        )
    )
