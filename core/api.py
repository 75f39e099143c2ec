"""The main job on arrays, for scripts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .change.workflow import Analysis, Comparison, Options, analyse
from .grids.features import Features
from .grids.grid import Array, Grid
from .grids.shapes import Shape, ShapeSet
from .grids.sources import ArraySource, stored
from .grids.stable import StableMask
from .runtime.blas import one_blas_thread
from .runtime.errors import InputError
from .runtime.monitor import Monitor


@one_blas_thread()
def analyse_arrays(  # noqa: PLR0913 - released as it is
    dem: Array,
    reference: Array,
    pixel_size: float | tuple[float, float],
    stable: Array | None = None,
    polygons: Sequence[Array | Shape] = (),
    predictors: Sequence[Array] = (),
    options: Options | None = None,
    monitor: Monitor | None = None,
    *,
    unstable: Array | None = None,
) -> Analysis:
    """Align two DEMs, model their errors and measure change over polygons.

    The arrays are north-up, on one grid, in metres, with NaN or a mask for nodata. `pixel_size` is
    metres, or (east, north). `stable` is True where the ground did not change; by default that is
    everywhere outside the polygons and `unstable` that passes screening. Each polygon is a boolean
    array, or a `Shape`. They must not overlap.
    """
    dx, dy = (float(each) for each in np.broadcast_to(pixel_size, 2))
    if np.ndim(dem) != 2 or not min(dx, dy) > 0:
        raise InputError("The DEM must be a two-dimensional array, and the pixel size positive.")
    grid = Grid(dem.shape[0], dem.shape[1], dx, dy)

    def source(values: Array, name: str) -> ArraySource:
        if np.shape(values) != dem.shape:
            raise InputError(
                f"'{name}' has shape {np.shape(values)} and the DEM {dem.shape}. Put them on one grid."
            )
        values = np.ma.filled(np.asanyarray(values).astype(np.float32), np.nan)
        return ArraySource(np.where(np.isinf(values), np.float32(np.nan), values), grid, name)

    shapes = [
        each if isinstance(each, Shape) else Shape.from_mask(source(each, "polygon").values > 0)
        for each in polygons
    ]
    members, mask = ShapeSet(shapes), StableMask()
    if any(members.coverage(tile).max() > 1 + 1e-6 for tile in grid.whole.tiles()):
        raise InputError("Some polygons overlap, so the total would count them twice. Merge or trim them.")
    if stable is not None:
        mask = mask.where(source(stable, "stable"))
    elif shapes:
        mask = mask.outside(members, "polygons")
    if unstable is not None:
        mask = mask.outside(ShapeSet([Shape.from_mask(source(unstable, "unstable").values > 0)]), "unstable")
    names = [str(number) for number in range(len(shapes))]
    features = Features(shapes, [each.pixels * dx * dy for each in shapes], [""] * len(shapes), names)
    rasters = [source(each, f"predictor {number}") for number, each in enumerate(predictors, 1)]
    pair = Comparison(
        source(dem, "dem"),
        source(reference, "reference"),
        mask.held(grid),
        features if shapes else None,
        rasters,
    )

    scratch = partial(ArraySource.empty, grid)
    result = analyse(pair, options or Options(), scratch, monitor or Monitor())
    difference, sigma = (
        stored(each, scratch(each.name), Monitor()) for each in (result.difference, result.sigma)
    )
    return replace(result, difference=difference, sigma=sigma)
