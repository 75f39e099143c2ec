"""The spread of slope, northness and eastness over realisations (Hugonnet et al. 2022, section VI-B)."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..grids import terrain
from ..grids.grid import TILE, Array, Window
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .ensemble import Ensemble, by_area
from .percentiles import Percentiles

BOUNDS = {"slope": (0.0, 90.0), "northness": (-1.0, 1.0), "eastness": (-1.0, 1.0)}
SHARES = (0.16, 0.84)
SIDE, FEW = 256, 16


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


def _attributes(east: Array, north: Array, names: Sequence[str]) -> list[Array]:
    """Of these: slope in degrees, and the cosine and sine of the direction that it faces (0 where level)."""
    steepness = np.maximum(np.sqrt(east * east + north * north), np.float32(1e-30))
    facing = {"northness": north, "eastness": east}
    return [
        -facing[each] / steepness if each in facing else np.arctan(steepness) * np.float32(180 / np.pi)
        for each in names
    ]


def terrain_spreads(
    ensemble: Ensemble, count: int, monitor: Monitor, side: int = 0, names: Sequence[str] = tuple(BOUNDS)
) -> Iterator[tuple[Window, dict[str, Spread]]]:
    """Each tile with the spread of these attributes over `count` realisations.

    Few realisations leave room for large tiles, several at a time. Many share the threads within one small tile.
    """
    tiles = ensemble.grid.whole.tiles(side or (TILE if count <= FEW else SIDE))
    if count <= FEW:
        work = partial(_tile_spreads, ensemble, count=count, names=names, monitor=monitor.quiet())
        return zip(tiles, run_pieces(work, tiles, monitor))
    return (
        (tile, _tile_spreads(ensemble, tile, count, names, part)) for tile, part in by_area(tiles, monitor)
    )


def _tile_spreads(
    ensemble: Ensemble, tile: Window, count: int, names: Sequence[str], monitor: Monitor
) -> dict[str, Spread]:
    patch = ensemble.patch(tile.grown(1))
    gradient = _Gradient(patch.heights, *ensemble.grid.spacing(tile))
    maps = np.full((len(names), 3, *tile.shape), np.nan, np.float32)
    east, north = gradient.of(patch.heights.astype(np.float64))

    def realise(number: int) -> list[Array]:
        # Gradients are added, not heights, so that millimetres of error survive on high ground.
        error_east, error_north = gradient.of(ensemble.draw(patch, number))
        return _attributes(east + error_east, north + error_north, names)

    if east.size:
        streams = [Percentiles(east.size, count, BOUNDS[each], monitor) for each in names]
        for attributes in run_pieces(realise, range(count), monitor, threads=count > FEW):
            for stream, values in zip(streams, attributes):
                stream.add(values)
        level = (east == 0) & (north == 0)
        for name, layers, stream, own in zip(names, maps, streams, _attributes(east, north, names)):
            own[level & (name != "slope")] = np.nan
            for layer, values in zip(layers, (stream.mean - own, *stream.at(SHARES))):
                layer[gradient.defined] = values
    monitor.progress(1.0)
    return {name: Spread(*layers) for name, layers in zip(names, maps)}
