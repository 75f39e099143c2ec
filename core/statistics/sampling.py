"""Bounded, seeded samples of a raster."""

from __future__ import annotations

import numpy as np

from ..grids.grid import Array, Window
from ..grids.sources import HELD_PIXELS, Source
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.streams import generator

SAMPLE_TILE = 128
SAMPLE_TILES = 256


def sample_tiles(
    source: Source, side: int, count: int, seed: int, monitor: Monitor
) -> tuple[list[Window], Array]:
    """Up to `count` random square tiles that hold values, and those values, stacked."""
    down, across = (-(-size // side) for size in source.grid.whole.shape)
    # Each size of tile has its own stream.
    order = generator(seed, side).permutation(down * across)
    found: list[tuple[Window, Array]] = []
    position = 0
    while position < len(order) and len(found) < count:
        size = (count - len(found)) * max(position // max(len(found), 1), 1)
        # Reading a batch in order lets striped files serve neighbouring tiles from the cache.
        indices = np.sort(order[position : position + min(size, 4 * count)]).tolist()
        batch = [Window(index // across * side, index % across * side, side, side) for index in indices]
        runs = [batch[start : start + 16] for start in range(0, len(batch), 16)]
        part = monitor.part(len(found) / count, min((len(found) + len(batch)) / count, 1))
        reads = run_pieces(
            lambda run: [source.read(t) for t in run],
            runs,
            part,
            threads=source.grid.whole.size > HELD_PIXELS,
        )
        for run, values in zip(runs, reads):
            found += [(tile, each) for tile, each in zip(run, values) if np.isfinite(each).any()]
        position += len(batch)
    if len(found) > count:
        found = [found[index] for index in sorted(generator(seed, side, 1).permutation(len(found))[:count])]
    stack = np.array([values for _, values in found]).reshape(-1, side, side)
    return [tile for tile, _ in found], stack


def sample(source: Source, seed: int, monitor: Monitor) -> tuple[list[Window], Array]:
    """The whole of a small source as a stack of one; random tiles of a large one."""
    whole = source.grid.whole
    if whole.size <= HELD_PIXELS:
        return [whole], source.read(whole)[None]
    return sample_tiles(source, SAMPLE_TILE, SAMPLE_TILES, seed, monitor)


def spread_over(count: int, most: int) -> list[int]:
    """Up to `most` indices, evenly through `count`."""
    return np.unique(np.linspace(0, count - 1, min(count, most)).astype(int)).tolist()
