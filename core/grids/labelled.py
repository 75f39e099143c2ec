"""xarray and Dask arrays as sources, and back. Neither package is imported until its arrays are asked for."""

from __future__ import annotations

from functools import lru_cache
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from .grid import TILE, Array, Grid, Window
from .sources import Source

_X, _Y = ("x", "lon", "longitude", "easting", "east"), ("y", "lat", "latitude", "northing", "north")
# Whole chunks are remembered up to this many bytes for each array, and at least two.
CHUNK_BYTES = 128_000_000


def is_labelled(values: Any) -> bool:
    """Whether it is an xarray `DataArray`."""
    return hasattr(values, "dims") and hasattr(values, "coords")


def is_lazy(values: Any) -> bool:
    """Whether it is that or a Dask array."""
    return is_labelled(values) or hasattr(values, "dask")


def _require_one(values: Any, name: str) -> None:
    if hasattr(values, "data_vars"):
        raise InputError(
            f"'{name}' is a Dataset. Choose one of its variables: {', '.join(map(str, values.data_vars))}."
        )


def by_date(stack: Any) -> dict[str, Any]:
    """The layers of a `DataArray` along its dimension of dates."""
    _require_one(stack, "dems")
    dated = [each for each in stack.dims if stack[each].dtype.kind == "M"]
    if len(dated) != 1:
        raise InputError(
            f"The DEMs have the dimensions {stack.dims}, of which one must hold dates as datetime64. Or give a mapping "
            "of dates to arrays."
        )
    dates = [
        str(each).removesuffix("T00:00").replace("T", " ") for each in stack[dated[0]].values.astype("M8[m]")
    ]
    if len(set(dates)) < len(dates):
        raise InputError(
            f"Two of the DEMs have the date {max(dates, key=dates.count)}. Merge them, or drop one."
        )
    return {date: stack.isel({dated[0]: n}) for n, date in enumerate(dates)}


def north_up(values: Any, name: str) -> Any:
    """A `DataArray` with rows from north to south and columns from west to east, and no other dimension."""
    _require_one(values, name)
    values = values.squeeze([each for each in values.dims if values.sizes[each] == 1], drop=True)
    if values.ndim != 2:
        raise InputError(
            f"'{name}' has the dimensions {values.dims}. Select one band or date, so that two are left."
        )
    if str(values.dims[0]).lower() in _X or str(values.dims[1]).lower() in _Y:
        values = values.transpose()
    for axis, sign in zip(values.dims, (-1, 1)):
        if axis in values.coords and sign * float(values[axis][-1] - values[axis][0]) < 0:
            values = values.isel({axis: slice(None, None, -1)})
    return values


def was_turned(given: Any, upright: Any) -> bool:
    """Whether `north_up` changed the order of the pixels."""
    axes = [each for each in given.dims if each in upright.dims]
    return axes != list(upright.dims) or any(
        float(given[each][0]) != float(upright[each][0]) for each in axes
    )


class BlockSource(Source):
    """A north-up xarray or Dask array, read a block at a time. The grid starts at its row and column `corner`."""

    def __init__(self, values: Any, grid: Grid, name: str, corner: tuple[int, int] = (0, 0)) -> None:
        self.grid, self.name, self._values, self._corner = grid, name, values, corner
        # A mask may have kept the attributes of the DEM that it was made from.
        attributes = {} if values.dtype == bool else getattr(values, "attrs", {})
        self._fills = [
            attributes[key] for key in ("_FillValue", "nodata", "missing_value") if key in attributes
        ]
        self._scale, self._offset = (
            attributes.get(*each) for each in (("scale_factor", 1), ("add_offset", 0))
        )
        # Small chunks are read several at a time, and an array with none by tiles.
        sizes = [max(each) for each in values.chunks] if getattr(values, "chunks", None) else [TILE, TILE]
        self._sides = [size * max(TILE // size, 1) for size in sizes]
        self._block = lru_cache(max(CHUNK_BYTES // (4 * self._sides[0] * self._sides[1]), 2))(self._computed)

    def _computed(self, block: Window) -> Array:
        part = self._values[block.slices]
        raw = np.ma.asanyarray(
            getattr(part := part.compute() if hasattr(part, "compute") else part, "values", part)
        )
        values = np.ma.filled(raw.astype(np.float32), np.nan)
        values[np.isinf(values) | np.isin(raw.data, self._fills)] = np.nan
        return (
            values
            if (self._scale, self._offset) == (1, 0)
            else (values * np.float64(self._scale) + self._offset)
        )

    def read(self, window: Window) -> Array:
        """See `Source.read`."""
        values, own = np.full(window.shape, np.nan, np.float32), window.moved(*self._corner)
        whole = Window(0, 0, *self._values.shape)
        inside = window.clipped(self.grid.whole).moved(*self._corner).clipped(whole)
        for block in inside.reached(whole, *self._sides):
            part = block.clipped(inside)
            values[part.within(own)] = self._block(block)[part.within(block)]
        return values


def to_xarray(source: Source, like: Any) -> Any:
    """A raster of a result, with the coordinates of the `DataArray` that was the DEM, turned north-up.

    It is a Dask array, to be computed or saved with threads: the raster lies in this process.
    """
    import dask
    import dask.array

    like, whole = north_up(like, "like"), source.grid.whole
    if like.shape != whole.shape:
        raise InputError(f"'like' has shape {like.shape} and the raster {whole.shape}. Give the DEM.")
    read = dask.delayed(lambda tile: source.read(tile).astype(np.float32), pure=False)
    blocks: dict[int, list[Any]] = {}
    for tile in whole.tiles(4 * TILE):
        blocks.setdefault(tile.row, []).append(dask.array.from_delayed(read(tile), tile.shape, np.float32))
    values = dask.array.block(list(blocks.values()))
    return type(like)(values, like.coords, like.dims, source.name, {"units": "m"})
