"""How much of the polygons' terrain is unlike the stable terrain that the errors were measured on."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..estimation.differences import StableDifferences
from ..grids import terrain
from ..grids.grid import Array, Window
from ..grids.shapes import ShapeSet
from ..grids.sources import Source
from ..grids.stable import StableMask, on_stable
from ..runtime.monitor import Monitor
from ..statistics.sampling import sample

# Stable terrain counts as sampling all but this share at each end of a variable.
THIN = 0.005
NOTABLE = 0.1
SAMPLE_PIXELS = 60_000


@dataclass(frozen=True)
class Representation:
    """For slope and for curvature, the share of the polygons beyond stable terrain's range."""

    slope: float
    curvature: float

    @property
    def statement(self) -> str:
        """The shares in words."""
        return (
            f"Of the polygons' area, {self.slope:.1%} has a slope and {self.curvature:.1%} a curvature outside "
            f"the central {1 - 2 * THIN:.0%} of stable terrain's."
        )


def _attributes(dem: Source, windows: list[Window], stack: Array) -> Array:
    """Slope and curvature at some of the stack's finite pixels."""
    every = np.count_nonzero(known := np.isfinite(stack)) // SAMPLE_PIXELS | 1
    around, lines = [np.empty((9, 0), np.float32)], [np.empty(0, int)]
    for window, chosen in zip(windows, known):
        rows, cols = np.divmod(np.flatnonzero(chosen)[::every], window.cols)
        around.append(terrain.neighbourhoods_at(dem.read(window.grown(1)), rows, cols))
        lines.append(rows + window.row)
    found = terrain.attributes(np.hstack(around), *dem.grid.spacing_at(np.concatenate(lines)))
    joined = np.array([found["slope"], found["curvature"]], float)
    return joined[:, np.isfinite(joined[0])]


def compare_terrain(
    stable: StableDifferences, dem: Source, shapes: ShapeSet, seed: int, monitor: Monitor
) -> Representation | None:
    """None if the polygons hold no valid pixel."""
    windows, stack = sample(on_stable(stable.unmasked, StableMask().inside(shapes, "")), seed, monitor)
    inside, outside = _attributes(dem, windows, stack), _attributes(dem, stable.windows, stable.values)
    if not (inside.size and outside.size):
        return None
    low, high = np.quantile(outside, [THIN, 1 - THIN], axis=1)[:, :, None]
    slope, curvature = ((inside < low) | (inside > high)).mean(axis=1).tolist()
    result = Representation(slope, curvature)
    if max(slope, curvature) > NOTABLE:
        monitor.warn(
            f"{result.statement} Precision there is extrapolated, so their error bars cannot be fully trusted.",
            "unlike-terrain",
            "Find stable ground more like theirs, or quote this share with the result.",
        )
    else:
        monitor.info(result.statement)
    return result
