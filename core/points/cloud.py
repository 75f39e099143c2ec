"""Points and grid cells as positions, and the merging of points that coincide."""

from __future__ import annotations

from collections.abc import Callable
from concurrent.futures import Future, TimeoutError
from threading import Thread
from typing import TypeVar

import numpy as np
from scipy.spatial import cKDTree

from ..grids.grid import Array, Grid, Window, centres
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.wording import rounded

# Points closer than this many metres are one point.
SAME_PLACE = 1e-6
Result = TypeVar("Result")


def random_centres(grid: Grid, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
    """Rows, columns and positions of up to `count` different cells."""
    rows, cols = np.divmod(rng.choice(grid.whole.size, min(grid.whole.size, count), replace=False), grid.cols)
    return rows, cols, centres(grid, rows, cols)


def window_centres(grid: Grid, window: Window) -> Array:
    """Positions of the centres of a window's cells, row by row."""
    rows, cols = np.divmod(np.arange(window.size), window.cols)
    return centres(grid, rows + window.row, cols + window.col)


def spacing(xy: Array) -> float:
    """The side of the square that each point would have, if they were spread evenly over their bounding box."""
    sides = np.ptp(xy, axis=0)
    return float(max(np.sqrt(sides.prod() / len(xy)), sides.max() / len(xy)))


def squares_of(xy: Array, sizes: Array) -> Array:
    """A label for each position's square, on the grid whose side is the power of two nearest its size."""
    octave = np.rint(np.log2(sizes)).astype(np.int64)
    col, row = (xy // np.exp2(octave)[:, None]).astype(np.int64).T % 2**28
    return (octave << 56) + (col << 28) + row


def in_chunks(work: Callable[[slice], Array], count: int, size: int, monitor: Monitor) -> Array:
    """`work` on consecutive slices of `count` items, on threads, joined along the first axis."""
    pieces = [slice(start, start + size) for start in range(0, max(count, 1), size)]
    return np.concatenate(list(run_pieces(work, pieces, monitor)))


def waited_for(work: Callable[[], Result], seconds: float, monitor: Monitor) -> Result:
    """One long library call, which should take about `seconds`, with progress and Cancel meanwhile.

    The call cannot be interrupted: after Cancel it ends on its own thread, and its result is dropped.
    """
    if seconds < 0.2:
        return work()
    future: Future[Result] = Future()

    def run() -> None:
        try:
            future.set_result(work())
        except BaseException as error:
            future.set_exception(error)

    Thread(target=run, daemon=True).start()
    waited = 0.0
    while True:
        monitor.progress(1 - np.exp(-1.5 * waited / seconds))
        try:
            return future.result(0.1)
        except TimeoutError:
            waited += 0.1


def tree_of(xy: Array, monitor: Monitor) -> cKDTree:
    """Of a whole survey, with Cancel meanwhile."""
    return waited_for(lambda: cKDTree(xy, balanced_tree=False), len(xy) * 3e-7, monitor.quiet())


def merged(xy: Array, z: Array, sigma: Array, name: str, monitor: Monitor) -> tuple[Array, Array, Array]:
    """Positions, heights and σ (a row a point), with one point at each place, sorted by place.

    Copies count once, and different heights are averaged. σ is not reduced: repeats may share their errors.
    """
    keys = np.rint((xy - xy.min(axis=0)) / SAME_PLACE).astype(np.int64)
    # Strips keep neighbours close together in memory, which makes triangulating much faster.
    strips = keys[:, 1] // max(int(30 * spacing(xy) / SAME_PLACE), 1)
    order = waited_for(lambda: np.lexsort((z, keys[:, 1], keys[:, 0], strips)), len(z) * 6e-7, monitor)
    xy, z, sigma, keys = xy[order], z[order], sigma[order], keys[order]
    first = np.r_[True, (keys[1:] != keys[:-1]).any(axis=1)]
    if first.all():
        return xy, z, sigma
    starts, distinct = np.flatnonzero(first), first | np.r_[True, z[1:] != z[:-1]]
    spread = float((np.maximum.reduceat(z, starts) - z[starts]).max())
    outcome = f"Their heights differ by up to {rounded(spread)} m, and are averaged." if spread else ""
    monitor.warn(
        f"{len(z) - len(starts):,} duplicate point(s) of '{name}' were merged with another at the same place. "
        f"{outcome}".strip(),
        "reading",
    )
    count = np.add.reduceat(distinct.astype(float), starts)
    variance = np.add.reduceat(sigma**2 * distinct[:, None], starts) / count[:, None]
    return xy[starts], np.add.reduceat(z * distinct, starts) / count, np.sqrt(variance)


def distinct(xy: Array, z: Array, name: str, monitor: Monitor) -> tuple[Array, Array]:
    """`merged`, for points with no σ."""
    return merged(xy, z, np.empty((len(z), 0)), name, monitor)[:2]
