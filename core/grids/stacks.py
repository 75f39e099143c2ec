"""Many small shapes as the layers of one array, since numpy takes as long to start on a small one as to finish it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .grid import TILE, Array, Grid, Window
from .shapes import Shape, coverage
from .sources import HELD_PIXELS, Source

# A shape with a side this long is enough work by itself.
LONGEST_SIDE = 64
# Stacks are drawn from runs of so many neighbours, so that each part of a raster is read once.
NEIGHBOURS = 400
# A shape costs as much as so many pixels, whatever its size. A large one fills the threads by itself.
OVERHEAD, LARGE_PIXELS = 1000, 1_100_000

Shares = Callable[[Window], Array]
Result = TypeVar("Result")


class WindowStack(NamedTuple):
    """Windows, and the share of each pixel that is wanted. A layer starts at its window's corner; beyond, it is 0.

    >>> WindowStack.of([(lambda window: np.ones(window.shape), Window(5, 5, 1, cols)) for cols in (1, 2)]).shares
    array([[[1., 0.]],
    <BLANKLINE>
           [[1., 1.]]])
    """

    windows: Sequence[Window]
    shares: Array

    @classmethod
    def of(cls, parts: Sequence[tuple[Shares, Window]]) -> WindowStack:
        """From what gives the shares in each window."""
        return cls([window for _, window in parts], _piled([shares(window) for shares, window in parts], 0))

    @classmethod
    def of_shapes(cls, shapes: Sequence[Shape]) -> WindowStack:
        """Each in its own bounds. They are set one below the other, and covered at once."""
        boxes = np.array([each.window for each in shapes])
        rows, cols = boxes[:, 2:].max(axis=0).tolist()
        corners = np.column_stack([boxes[:, 1], boxes[:, 0] - rows * np.arange(len(shapes))])
        edges = [each.edges for each in shapes]
        moved = np.concatenate(edges) - np.repeat(np.tile(corners, 2), list(map(len, edges)), axis=0)
        shares = coverage(moved, Window(0, 0, rows * len(shapes), cols))
        return cls([each.window for each in shapes], shares.reshape(-1, rows, cols))

    def read(self, source: Source) -> Array:
        """Its values in each window, and NaN beyond."""
        return _piled([source.read(each) for each in self.windows], np.nan)

    def pixel_area(self, grid: Grid) -> Array:
        """In m². It broadcasts over the shares."""
        tops = np.array([each.row for each in self.windows])
        return np.multiply(*grid.spacing_at(np.add.outer(tops, np.arange(self.shares.shape[1]))[..., None]))


def _piled(layers: Sequence[Array], beyond: float) -> Array:
    if len(layers) == 1:
        return layers[0][None]
    shape = [max(sizes) for sizes in zip(*(each.shape for each in layers))]
    pile = np.full((len(layers), *shape), beyond, layers[0].dtype)
    for place, each in zip(pile, layers):
        place[: each.shape[0], : each.shape[1]] = each
    return pile


def rounded_spacing(grid: Grid, window: Window) -> tuple[float, float]:
    """In metres at the window's latitude, rounded so that neighbouring shapes share their kernels."""
    local = grid if grid.row_dx is None else grid.local(window)
    return float(f"{local.dx:.4g}"), float(f"{local.dy:.4g}")


def stackable(shapes: Mapping[int, Shape], grid: Grid) -> list[list[int]]:
    """Their keys in groups, from north to south. A group of several is of small shapes on the grid, alike in size.

    Its stack has no more pixels than a tile.
    """
    groups: dict[object, list[int]] = {}
    order = sorted(shapes, key=lambda n: (shapes[n].window.row // TILE, shapes[n].window.col))
    whole = grid.whole
    for place, n in enumerate(order):
        window = shapes[n].window
        kind: object = n
        side = 2 ** max(*window.shape, 8).bit_length()
        if window.size and side <= LONGEST_SIDE and window.clipped(whole) == window:
            kind = (
                side,
                place // min((TILE // side) ** 2, NEIGHBOURS),
                grid.row_dx is None or rounded_spacing(grid, window),
            )
        groups.setdefault(kind, []).append(n)
    return list(groups.values())


def by_groups(
    work: Callable[[dict[int, Shape], Monitor], Mapping[int, Result]],
    shapes: Mapping[int, Shape],
    grid: Grid,
    monitor: Monitor,
    *,
    first: bool = False,
) -> dict[int, Result]:
    """What `work` gives for each group of `stackable` shapes, joined.

    Large ones come last and singly, and report their own progress. The `first` pass over a large raster may have to
    unpack it.
    """
    groups = [{n: shapes[n] for n in each} for each in stackable(shapes, grid)]
    pixels = [sum(shape.window.clipped(grid.whole).size for shape in each.values()) for each in groups]
    small = [each for each, size in zip(groups, pixels) if len(each) > 1 or size <= LARGE_PIXELS]
    large = [(each, size) for each, size in zip(groups, pixels) if len(each) == 1 and size > LARGE_PIXELS]
    rest, quiet = sum(pixels) - sum(size for _, size in large), monitor.quiet()
    own, *parts = monitor.split([rest + OVERHEAD * len(shapes), *(size for _, size in large)])
    # Threads help where numpy has the most to do, or a file must be unpacked.
    threads = rest > OVERHEAD * len(shapes) or (first and grid.whole.size > HELD_PIXELS)
    found = list(run_pieces(lambda group: work(group, quiet), small, own, threads=threads))
    found += [work(group, part) for (group, _), part in zip(large, parts)]
    return {n: result for each in found for n, result in each.items()}
