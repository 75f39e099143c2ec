"""What a misplaced outline does to a volume and to a mean, from the change just inside it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import ndimage

from ..grids.grid import Array, Window
from ..grids.sources import Source
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces

# In pixels: outlines are smoothed by this much, so that one traced along pixels is no longer than the true one.
SMOOTHING, HALO = 0.8, 5


def outline_effects(
    data: Source, shares: Callable[[Window], Array], window: Window, mean: float, monitor: Monitor
) -> tuple[float, float]:
    """For each metre that the outline is off: the m³ that the volume moves by, and the same for mean times area.

    The whole outline is taken to err together, outwards or in one direction, whichever matters more.
    """

    def along(tile: Window) -> Array:
        around = tile.grown(HALO)
        inside = np.minimum(shares(around), 1)
        if np.ptp(inside) < 1e-6:
            return np.zeros((3, 3))
        values, (dx, dy) = data.read(around), data.grid.spacing(around)
        # Pixels on the outline mix the change with the ground outside, so whole ones count far more.
        weights = inside**8 * np.isfinite(values)
        total, weight = (
            ndimage.gaussian_filter(each, SMOOTHING, truncate=HALO / SMOOTHING)
            for each in (weights * np.nan_to_num(values), weights)
        )
        down, across = np.gradient(ndimage.gaussian_filter(inside, SMOOTHING))
        lengths = np.array([np.hypot(down * dx, across * dy), down * dx, across * dy])
        layers = np.array([total / np.where(weight > 0, weight, 1), weight > 0, weight <= 0])
        index = (slice(None), *tile.within(around))
        return np.einsum("aij,bij->ab", layers[index], lengths[index])

    tiles = window.clipped(data.grid.whole).grown(HALO).tiles()
    seen, with_data, without = np.sum(list(run_pieces(along, tiles, monitor)), axis=0)
    # Where there are no data along it, the change is taken as the mean.
    volume, about_mean = seen + mean * without, seen - mean * with_data
    first, second = (float(max(abs(each[0]), np.hypot(*each[1:]))) for each in (volume, about_mean))
    return first, second
