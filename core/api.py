"""The main jobs on arrays, for scripts."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from .change.workflow import Analysis, Comparison, Options, analyse
from .estimation.fills import cleaned
from .grids.coordinates import Coordinates, height_unit
from .grids.features import Features
from .grids.grid import Array, Grid
from .grids.labelled import BlockSource, by_date, is_labelled, is_lazy, north_up, was_turned
from .grids.shapes import Shape, ShapeSet
from .grids.sources import ArraySource, Source, stored
from .grids.stable import StableMask
from .grids.tiles import kept, working
from .runtime.blas import one_blas_thread
from .runtime.errors import InputError
from .runtime.monitor import Monitor
from .series.dating import survey_dates
from .series.workflow import Series, Stack, analyse_series, require_several


class _Arrays:
    """Arrays on the grid of one DEM. Lazy ones, and the results from them, are kept on disk if they are large."""

    def __init__(
        self, dem: Any, pixel_size: float | tuple[float, float] | None, monitor: Monitor | None = None
    ) -> None:
        self._monitor, self._as_given = monitor or Monitor(), pixel_size is not None
        given, dem = dem, north_up(dem, "dem") if is_labelled(dem) else dem
        self._turned = is_labelled(dem) and was_turned(given, dem)
        if np.ndim(dem) != 2 or not np.min(1 if pixel_size is None else pixel_size) > 0:
            raise InputError("The DEM must be a two-dimensional array, and the pixel size positive.")
        self._coordinates = Coordinates.of(dem, "dem")
        if pixel_size is not None:
            self.grid = Grid(
                dem.shape[0], dem.shape[1], *np.broadcast_to(pixel_size, 2).astype(float).tolist()
            )
        elif self._coordinates is not None:
            self.grid = self._coordinates.grid(dem.shape, self._monitor)
        else:
            raise InputError("The DEM has no coordinates to take the pixel size from. Give `pixel_size`.")
        self.scratch = partial(working if is_lazy(dem) else ArraySource.empty, self.grid)

    def _blocks(self, values: Any, name: str) -> Source:
        values = north_up(values, name) if is_labelled(values) else values
        if self._coordinates is not None and (own := Coordinates.of(values, name)) is not None:
            return BlockSource(values, self.grid, name, own.corner_in(self._coordinates))
        if np.shape(values) != self.grid.whole.shape:
            raise InputError(
                f"'{name}' has shape {np.shape(values)} and the DEM {self.grid.whole.shape}. Put them on one grid."
            )
        if self._turned:
            raise InputError(
                f"The DEM is not north-up, so '{name}' needs coordinates too. Make it a DataArray."
            )
        if is_lazy(values):
            return BlockSource(values, self.grid, name)
        values = np.ma.filled(np.asanyarray(values).astype(np.float32), np.nan)
        return ArraySource(np.where(np.isinf(values), np.float32(np.nan), values), self.grid, name)

    def source(self, values: Any, name: str) -> Source:
        return kept(self._blocks(values, name), Monitor())

    def heights(self, values: Any, name: str) -> Source:
        """A `DataArray` is read as its file would be. Other arrays are taken as they are."""
        if not is_labelled(values):
            return self.source(values, name)
        unit = height_unit(north_up(values, name), name, self._monitor, as_given=self._as_given)
        return cleaned(self.source(values, name), unit, self._monitor)

    def _shape(self, values: Any, name: str) -> Shape:
        return values if isinstance(values, Shape) else Shape.from_source(self._blocks(values, name))

    def ground(
        self, polygons: Sequence[Array | Shape], stable: Array | None, unstable: Array | None
    ) -> tuple[Features | None, StableMask]:
        shapes, grid = [self._shape(each, "polygon") for each in polygons], self.grid
        members, mask = ShapeSet(shapes), StableMask()
        if any(members.coverage(tile).max() > 1 + 1e-6 for tile in grid.whole.tiles()):
            raise InputError(
                "Some polygons overlap, so the total would count them twice. Merge or trim them."
            )
        if stable is not None:
            mask = mask.where(self.source(stable, "stable"))
        elif shapes:
            mask = mask.outside(members, "polygons")
        if unstable is not None:
            mask = mask.outside(ShapeSet([self._shape(unstable, "unstable")]), "unstable")
        names = [str(number) for number in range(len(shapes))]
        features = Features(shapes, [each.area_on(grid) for each in shapes], [""] * len(shapes), names)
        return features if shapes else None, mask.held(grid)


@one_blas_thread()
def analyse_arrays(  # noqa: PLR0913 - released as it is
    dem: Array,
    reference: Array,
    pixel_size: float | tuple[float, float] | None = None,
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

    xarray and Dask arrays are read by blocks. Coordinates give the pixel size, and place each array on the DEM's grid.
    A `DataArray`'s CRS, unit and fill values are heeded, as a file's would be.
    """
    monitor = monitor or Monitor()
    arrays = _Arrays(dem, pixel_size, monitor)
    features, mask = arrays.ground(polygons, stable, unstable)
    rasters = [arrays.source(each, f"predictor {number}") for number, each in enumerate(predictors, 1)]
    pair = Comparison(
        arrays.heights(dem, "dem"), arrays.heights(reference, "reference"), mask, features, rasters
    )
    result = analyse(pair, options or Options(), arrays.scratch, monitor)
    difference, sigma = (
        stored(each, arrays.scratch(each.name), Monitor()) for each in (result.difference, result.sigma)
    )
    return replace(result, difference=difference, sigma=sigma)


@one_blas_thread()
def series_arrays(
    dems: Mapping[Any, Array],
    pixel_size: float | tuple[float, float] | None = None,
    stable: Array | None = None,
    polygons: Sequence[Array | Shape] = (),
    options: Options | None = None,
    monitor: Monitor | None = None,
) -> Series:
    """Align dated DEMs jointly, find each one's errors, and fit rates.

    `dems` maps each date, as text or a `datetime.date`, to an array; or is one `DataArray` with a dimension of dates.
    The rest is as for `analyse_arrays`.
    """
    dems = by_date(dems) if is_labelled(dems) else dems
    names, monitor = [str(each) for each in dems], monitor or Monitor()
    require_several(names)
    arrays = _Arrays(next(iter(dems.values())), pixel_size, monitor)
    features, mask = arrays.ground(polygons, stable, None)
    dates = survey_dates(names, ";".join(names), (), monitor)
    stack = Stack(list(map(arrays.heights, dems.values(), names)), dates, mask, features)
    return analyse_series(stack, options or Options(), arrays.scratch, monitor)
