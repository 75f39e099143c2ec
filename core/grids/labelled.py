"""xarray and Dask arrays as sources, and back. Neither package is imported until its arrays are asked for."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from .grid import TILE, Array, Grid, Window
from .sources import Source

_X, _Y = ("x", "lon", "longitude", "easting", "east"), ("y", "lat", "latitude", "northing", "north")
_METRES = ("", "m", "metre", "metres", "meter", "meters")
# WGS 84: the equator's radius, and the square of the eccentricity.
_RADIUS, _FLATTENED = 6_378_137.0, 6.694_379_99e-3
# Coordinates may stray from a lattice by this share of a pixel.
STRAY = 0.02
# Whole chunks are remembered up to this many bytes for each array, and at least two.
CHUNK_BYTES = 128_000_000


def is_labelled(values: Any) -> bool:
    """Whether it is an xarray `DataArray`."""
    return hasattr(values, "dims") and hasattr(values, "coords")


def is_lazy(values: Any) -> bool:
    """Whether it is that or a Dask array."""
    return is_labelled(values) or hasattr(values, "dask")


def north_up(values: Any, name: str) -> Any:
    """A `DataArray` with rows from north to south and columns from west to east, and no other dimension."""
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


@dataclass(frozen=True)
class Lattice:
    """The centre of a north-up `DataArray`'s first pixel, and the steps to the next, as (y, x)."""

    first: Array
    step: Array
    in_degrees: bool
    in_metres: bool
    crs: str

    @classmethod
    def of(cls, values: Any, name: str) -> Lattice | None:
        """None if it is no `DataArray`, or has no coordinates."""
        if not (is_labelled(values) and all(each in values.coords for each in values.dims)):
            return None
        axes = [np.asarray(values[each], np.float64) for each in values.dims]
        step = np.array([(each[-1] - each[0]) / (len(each) - 1) for each in axes])
        # Coordinates in single precision cannot be more even than that allows.
        slack = [np.spacing(np.abs(np.asarray(values[each])).max()) for each in values.dims]
        for axis, size, more in zip(axes, step, slack):
            if (
                not size
                or np.abs(axis - axis[0] - size * np.arange(len(axis))).max() > STRAY * abs(size) + 2 * more
            ):
                raise InputError(
                    f"The coordinates of '{name}' are not evenly spaced. Resample it to a regular grid."
                )
        crs = next(
            (str(each.attrs["crs_wkt"]) for each in values.coords.values() if "crs_wkt" in each.attrs), ""
        )
        unit = str(values[values.dims[0]].attrs.get("units", "")).lower()
        degrees = str(values.dims[0]).lower().startswith("lat") or "deg" in unit or crs.startswith("GEOG")
        metres = unit in _METRES and "foot" not in crs.lower()
        return cls(np.array([each[0] for each in axes]), step, degrees, metres, crs)

    def grid(self, shape: tuple[int, int], name: str) -> Grid:
        """In ground metres."""
        height, width = np.abs(self.step).tolist()
        if not self.in_degrees:
            if not self.in_metres:
                raise InputError(
                    f"The coordinates of '{name}' are not in metres. Give `pixel_size`, and heights in metres."
                )
            if max(width, height) < 0.005 and np.abs(self.first).max() <= 360:
                raise InputError(
                    f"The coordinates of '{name}' look like degrees, but nothing says so. Call them 'lat' and 'lon', "
                    "or give `pixel_size`."
                )
            return Grid(*shape, width, height)
        latitude = np.radians(self.first[0] + self.step[0] * np.arange(shape[0]))
        root = np.sqrt(1 - _FLATTENED * np.sin(latitude) ** 2)
        dx = np.radians(width) * _RADIUS * np.cos(latitude) / root
        dy = np.radians(height) * _RADIUS * (1 - _FLATTENED) / root**3
        return Grid(*shape, float(np.median(dx)), float(np.median(dy)), dx, dy)

    def corner_in(self, other: Lattice, name: str) -> tuple[int, int]:
        """The row and column of the other's first pixel among these."""
        at = (other.first - self.first) / self.step
        alike = np.allclose(self.step, other.step, 1e-5, 0) and np.abs(at - np.rint(at)).max() < STRAY
        # Two ways of writing one CRS begin with the same name.
        named = {each.split('"')[1] for each in (self.crs, other.crs) if '"' in each}
        if not alike or len(named) > 1:
            raise InputError(
                f"'{name}' is not on the DEM's grid: its CRS, its pixels' size or their positions differ. Resample "
                "it first, for instance with rioxarray's `reproject_match`."
            )
        return round(at[0]), round(at[1])


class BlockSource(Source):
    """A north-up xarray or Dask array, read a block at a time. The grid starts at its row and column `corner`."""

    def __init__(self, values: Any, grid: Grid, name: str, corner: tuple[int, int] = (0, 0)) -> None:
        self.grid, self.name, self._values, self._corner = grid, name, values, corner
        attributes = getattr(values, "attrs", {})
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
