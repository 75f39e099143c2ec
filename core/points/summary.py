"""What the realisations say about each cell: mean, standard deviation, interquartile range and entropy."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..grids.grid import Array, Window
from ..grids.sources import Sink
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces


def default_class_width(values: Array) -> float:
    """Half the median σ of the cells that vary, to one digit."""
    cells = values.reshape(-1, values.shape[-1])
    sigma = cells[:: len(cells) // 5000 + 1].std(axis=1, dtype=np.float64)
    return float(f"{np.median(sigma[sigma > 0]) / 2:.1g}") if sigma.any() else 1.0


def statistics(values: Array, class_width: float) -> Array:
    """Mean, σ, interquartile range and entropy, stacked, of realisations along the last axis.

    σ divides by their count, since they were drawn to have no noise in their mean. Entropy is −Σ p ln p over
    classes `class_width` metres wide, one of them centred on the cell's median.

    >>> statistics(np.array([[1.0, 2, 3, 4, 5]]), 1.0).ravel().round(3)
    array([3.   , 1.414, 2.5  , 1.609])
    """
    count = values.shape[-1]
    ordered = np.sort(values.reshape(-1, count), axis=1).astype(np.float64)

    def quantile(share: float) -> Array:
        below, part = divmod(min(max(share * count - 0.5, 0), count - 1), 1)
        return ordered[:, int(below)] * (1 - part) + ordered[:, min(int(below) + 1, count - 1)] * part

    classes = np.rint((ordered - quantile(0.5)[:, None]) / class_width)
    first = np.ones(ordered.shape, bool)
    first[:, 1:] = classes[:, 1:] != classes[:, :-1]
    starts = np.flatnonzero(first)
    shares = np.diff(starts, append=first.size) / count
    entropy = np.bincount(starts // count, -shares * np.log(shares))
    found = ordered.mean(axis=1), ordered.std(axis=1), quantile(0.75) - quantile(0.25), entropy
    return np.reshape(found, (4, *values.shape[:-1]))


def write_statistics(
    values: Array, class_width: float, noise: float, sinks: Sequence[Sink | None], monitor: Monitor
) -> None:
    """Write each of the four `statistics` to its sink. Where a point fixes every realisation, σ is its `noise`."""

    def tile(window: Window) -> Array:
        found = np.empty((4, *window.shape))
        for part in window.tiles(max(int((400_000 / values.shape[-1]) ** 0.5), 1)):
            monitor.check()
            found[(slice(None), *part.within(window))] = statistics(values[part.slices], class_width)
        found[1][found[1] == 0] = noise
        return found

    tiles = Window(0, 0, *values.shape[:2]).tiles(256)
    for window, found in zip(tiles, run_pieces(tile, tiles, monitor)):
        for sink, each in zip(sinks, found):
            if sink is not None:
                sink.write(window, each)


def write_realisations(values: Array, sink: Sink, monitor: Monitor) -> None:
    """Write a band for each realisation."""
    tiles, count = Window(0, 0, *values.shape[:2]).tiles(), values.shape[-1]
    for number, window in enumerate(tiles):
        for band in range(count):
            sink.write(window, np.ascontiguousarray(values[(*window.slices, band)]), band)
            monitor.progress((number + (band + 1) / count) / len(tiles))
