"""The spread of slope, northness and eastness over realisations (Hugonnet et al. 2022, section VI-B)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..grids import terrain
from ..grids.grid import Array, Window
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .ensemble import Ensemble, by_area
from .percentiles import Percentiles

BOUNDS = {"slope": (0.0, 90.0), "northness": (-1.0, 1.0), "eastness": (-1.0, 1.0)}
SHARES = (0.16, 0.84)
SIDE = 256


@dataclass(frozen=True)
class Spread:
    """One attribute in one tile: its mean less the DEM's own value, and its 16th and 84th percentiles."""

    bias: Array
    low: Array
    high: Array

    @property
    def half_range(self) -> Array:
        """The stand-in for 1σ."""
        return (self.high - self.low) / 2


class _Gradient:
    """Horn's gradient of any surface that has these voids. It is linear in the heights."""

    def __init__(self, padded: Array, dx: Array, dy: Array) -> None:
        known = terrain.neighbourhoods(np.isfinite(padded))
        # With no neighbour along an axis, the slope along it is unknown, not zero.
        self.defined = known[4] & (known[1] | known[7]) & (known[3] | known[5])
        self._rows, self._cols = np.nonzero(self.defined & ~np.all(known, axis=0))
        self._dx, self._dy = dx, dy

    def of(self, padded: Array) -> tuple[Array, Array]:
        east, north = terrain.horn_gradient(terrain.neighbourhoods(padded), self._dx, self._dy)
        rows, cols = self._rows, self._cols
        if len(rows):
            rises = terrain.rises(terrain.neighbourhoods_at(padded, rows, cols))
            east[rows, cols], north[rows, cols] = terrain.horn_gradient(
                rises, self._dx[rows, 0], self._dy[rows, 0]
            )
        return east[self.defined].astype(np.float32), north[self.defined].astype(np.float32)


def _attributes(east: Array, north: Array) -> tuple[Array, Array, Array]:
    """Slope in degrees, and the cosine and sine of the direction that it faces (0 where level)."""
    steepness = np.maximum(np.sqrt(east * east + north * north), np.float32(1e-30))
    return np.arctan(steepness) * np.float32(180 / np.pi), -north / steepness, -east / steepness


def terrain_spreads(
    ensemble: Ensemble, count: int, monitor: Monitor, side: int = SIDE
) -> Iterator[tuple[Window, dict[str, Spread]]]:
    """Each tile with the spread of the attributes in `BOUNDS` over `count` realisations."""
    for tile, part in by_area(ensemble.grid.whole.tiles(side), monitor):
        yield tile, _tile_spreads(ensemble, tile, count, part)


def _tile_spreads(ensemble: Ensemble, tile: Window, count: int, monitor: Monitor) -> dict[str, Spread]:
    patch = ensemble.patch(tile.grown(1))
    gradient = _Gradient(patch.heights, *ensemble.grid.spacing(tile))
    maps = np.full((len(BOUNDS), 3, *tile.shape), np.nan, np.float32)
    east, north = gradient.of(patch.heights.astype(np.float64))

    def realise(number: int) -> tuple[Array, Array, Array]:
        # Gradients are added, not heights, so that millimetres of error survive on high ground.
        error_east, error_north = gradient.of(ensemble.draw(patch, number))
        return _attributes(east + error_east, north + error_north)

    if east.size:
        streams = [Percentiles(east.size, count, bounds, monitor) for bounds in BOUNDS.values()]
        for attributes in run_pieces(realise, range(count), monitor):
            for stream, values in zip(streams, attributes):
                stream.add(values)
        slope, *facing = _attributes(east, north)
        own = [slope, *(np.where((east == 0) & (north == 0), np.nan, each) for each in facing)]
        for layers, stream, values in zip(maps, streams, own):
            layers[:, gradient.defined] = [stream.mean - values, *stream.at(SHARES)]
    monitor.progress(1.0)
    return {name: Spread(*layers) for name, layers in zip(BOUNDS, maps)}
