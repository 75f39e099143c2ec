"""Direct sequential simulation (Soares), with one multigrid path and one solve a cell for all realisations."""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array, Grid, centres
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.streams import Stream, checksum, generator, salted
from .drawing import System, drawer
from .kriging import CHUNK, Kriging
from .weights import solve

MOST_VALUES = 500_000_000
MOST_CELLS = 25_000_000
MOST_REALISATIONS = 10_000
# Fewer values than this are drawn in less time than numba takes to load and compile.
WORTH_COMPILING = 50_000_000
EARLIER_CELLS = 12
# A cell shares its error with others up to this many times its distance from a point.
SHARED_REACH = 4.0
# A point this near a cell's centre, in cells, is on it.
ON_CENTRE = 1e-3
# Each level of the grid is filled in these steps, each a lattice of period 4: first the middles of the
# coarser level's squares, then their sides. Cells of one step are too far apart to be each other's neighbours.
_STEPS = (
    (1, 1), (3, 3), (1, 3), (3, 1), (0, 1), (2, 3), (1, 2), (3, 0), (0, 3), (2, 1), (1, 0), (3, 2),
)  # fmt: skip


class _Piece(NamedTuple):
    """Part of a step: its number along the path, the step's rows and columns, and the offsets of earlier cells."""

    number: int
    rows: Array
    cols: Array
    part: range
    offsets: Array


def check_size(grid: Grid, realisations: int) -> None:
    """Refuse a simulation beyond the limits."""
    values = grid.whole.size * realisations
    if realisations > MOST_REALISATIONS or values > MOST_VALUES or grid.whole.size > MOST_CELLS:
        raise InputError(
            f"{realisations:,} realisations of {grid.cols:,} × {grid.rows:,} pixels would need {values * 4e-9:,.1f} "
            f"GB of memory. The limits are {MOST_REALISATIONS:,} realisations, {MOST_CELLS:,} pixels, and "
            f"{MOST_VALUES:,} for their product. Use fewer realisations, larger pixels or a smaller extent."
        )
    if realisations < 2:
        raise InputError("One realisation has no spread. Ask for at least 2, and 100 for a good σ.")


def path(grid: Grid, size: int = CHUNK) -> Iterator[_Piece]:
    """Every cell once, from coarse to fine, in pieces of at most `size` cells."""
    yield _Piece(0, np.zeros(1, int), np.zeros(1, int), range(1), np.zeros((0, 2), int))
    around = np.mgrid[-5:6, -5:6].reshape(2, -1).T
    around = around[np.argsort(np.hypot(around[:, 0] * grid.dy, around[:, 1] * grid.dx), kind="stable")]
    number = 0
    for level in reversed(range((max(grid.rows, grid.cols) - 1).bit_length())):
        stride, done = 2**level, np.zeros((4, 4), bool)
        done[::2, ::2] = True
        for step in _STEPS:
            offsets = around[done[tuple(((around + step) % 4).T)]][:EARLIER_CELLS] * stride
            rows, cols = (np.arange(at * stride, end, 4 * stride) for at, end in zip(step, grid.whole.shape))
            for start in range(0, len(rows) * len(cols), size):
                number += 1
                yield _Piece(
                    number, rows, cols, range(start, min(start + size, len(rows) * len(cols))), offsets
                )
            done[step] = True


def normal_numbers(rng: np.random.Generator, count: int, realisations: int) -> Array:
    """Standard normal numbers whose rows sum to zero, so that the mean of the realisations has no noise."""
    normal = rng.standard_normal((count, realisations))
    return (normal - normal.mean(axis=1, keepdims=True)) * (realisations / (realisations - 1)) ** 0.5


def simulate(
    terrain: Kriging, grid: Grid, realisations: int, monitor: Monitor, *, compiled: bool = False
) -> Array:
    """Heights at the cells' centres, in float32, with the realisations along the last axis.

    `compiled` uses numba if it is installed. The numbers are the same.
    """
    check_size(grid, realisations)
    if realisations < 30:
        monitor.warn(
            f"With {realisations} realisations, each pixel's σ is only good to about "
            f"{(2 * realisations - 2) ** -0.5:.0%}.",
            "few-realisations",
            "Use 100 or more.",
        )
    # Heights are held about their middle, where float32 is finest.
    middle, seed = float(np.median(terrain.z)), salted(terrain.options.seed, [checksum(terrain.z)])
    local_mean, remote = np.empty(grid.whole.size), np.empty(grid.whole.size, np.float32)

    def system(piece: _Piece) -> System:
        down, across = np.divmod(np.array(piece.part), len(piece.cols))
        rows, cols = piece.rows[down], piece.cols[across]
        xy, cells = centres(grid, rows, cols), rows * grid.cols + cols
        near = terrain.neighbours(xy)
        rows, cols = rows[:, None] + piece.offsets[:, 0], cols[:, None] + piece.offsets[:, 1]
        inside = (rows >= 0) & (rows < grid.rows) & (cols >= 0) & (cols < grid.cols)
        earlier = np.where(inside, rows * grid.cols + cols, 0)
        # A cell that a point fixes would repeat that point.
        inside &= ~(fixed[earlier][:, :, None] == near[:, None]).any(axis=2) if any_fixed else True
        x, y = (
            np.column_stack([terrain.xy[near, n] - xy[:, n, None], np.broadcast_to(offset, inside.shape)])
            for n, offset in enumerate((piece.offsets[:, 1] * grid.dx, -piece.offsets[:, 0] * grid.dy))
        )
        # A cell beyond the points comes without those around it, so its ground would pull on this one's mean.
        of_near, of_earlier = np.hsplit(x * x + y * y, [near.shape[1]])
        shared = (SHARED_REACH * np.maximum(remote[cells, None], remote[earlier])) ** 2
        inside &= of_earlier <= np.maximum(of_near.max(axis=1, keepdims=True), shared)
        weights, variance = solve(terrain.components, x, y, np.column_stack([near >= 0, inside]))
        of_points, of_cells = weights[:, : near.shape[1]], np.ascontiguousarray(weights[:, near.shape[1] :])
        base = local_mean[cells] + (of_points * terrain.residuals[near]).sum(axis=1)
        base += (of_cells * (middle - local_mean[earlier])).sum(axis=1)
        sigma, known = terrain.sigma(xy, near, variance), fixed[cells] >= 0
        base[known], of_cells[known], sigma[known] = terrain.z[fixed[cells[known]]], 0, 0
        normal = normal_numbers(generator(seed, Stream.DRAWS, piece.number), len(cells), realisations)
        return System(cells, base, earlier, of_cells, sigma, normal)

    for start in range(0, grid.whole.size, 500_000):
        monitor.check()
        cells = np.arange(start, min(start + 500_000, grid.whole.size))
        xy = centres(grid, *np.divmod(cells, grid.cols))
        local_mean[cells], remote[cells] = terrain.mean(xy), terrain.tree.query(xy)[0]
    fixed = _fixed_cells(terrain.xy, grid)
    any_fixed = bool((fixed >= 0).any())
    values = np.zeros((grid.whole.size, realisations), np.float32)
    draw = drawer(terrain.distributions, values, middle, monitor, compiled=compiled)
    pieces = list(path(grid, min(CHUNK, 500_000 // realisations)))
    steps = monitor.steps(drawing=20, flattening=terrain.flattening is not None)
    for each in run_pieces(system, pieces, steps["drawing"]):
        draw(each)
    raised = np.broadcast_to(middle, grid.whole.size)
    if terrain.flattening is not None:
        raised = middle + terrain.flattening.on_grid(grid, values, middle, steps["flattening"])
    for start in range(0, grid.whole.size, 10_000):
        monitor.check()
        values[start : start + 10_000] += raised[start : start + 10_000, None].astype(np.float32)
    values[fixed >= 0] = terrain.z[fixed[fixed >= 0], None]
    return values.reshape(grid.rows, grid.cols, realisations)


def _fixed_cells(xy: Array, grid: Grid) -> Array:
    """For each cell, the point on its centre, or −1."""
    position = np.column_stack([-xy[:, 1] / grid.dy, xy[:, 0] / grid.dx]) - 0.5
    cell = np.rint(position)
    on = ((np.abs(position - cell) < ON_CENTRE) & (cell >= 0) & (cell < grid.whole.shape)).all(axis=1)
    fixed = np.full(grid.whole.shape, -1, np.int32)
    fixed[tuple(cell[on].astype(np.intp).T)] = np.flatnonzero(on)
    return fixed.ravel()
