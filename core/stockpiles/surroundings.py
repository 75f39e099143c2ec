"""One pile and a ring of what lies around it, on a bounded number of cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage

from ..estimation.infill import Site, plane_on
from ..grids.cells import CellGrid
from ..grids.grid import Array, Grid, Window, block_means, block_sums
from ..grids.shapes import Shape, ShapeSet, coverage
from ..grids.sources import Source, by_cells
from ..model.errors import Errors
from ..runtime.monitor import Monitor

# Ground is told from walls on the first many cells, and kriged on the second.
MOST_CELLS, MOST_KRIGED = 200**2, 56**2
# The ring is this share of the pile's radius wide, and at least so many pixels.
RING, NARROWEST = 0.7, 8
# A cell with less than this share in a toe is outside it.
SLIVER = 0.02


@dataclass(frozen=True)
class Surroundings:
    """Cells of `factor` pixels over a `window`, whose pixels are those of `grid`. `joined` of them make a kriged cell.

    `heights` are means of the pixels with data, and `tops` the same within the toe. The others are shares of a cell:
    with data, in the toe, both, and in other toes. `gain` is that of the DEM's errors.
    """

    window: Window
    grid: Grid
    factor: int
    joined: int
    ring: float
    heights: Array
    tops: Array
    filled: Array
    inside: Array
    measured: Array
    others: Array
    gain: Array

    @property
    def sides(self) -> tuple[float, float]:
        """Of a cell in metres, down and across."""
        return self.factor * self.grid.dy, self.factor * self.grid.dx

    @property
    def size(self) -> float:
        """The side in metres of a square with a cell's area."""
        return self.factor * self.grid.pixel

    @cached_property
    def distance(self) -> Array:
        """From the toe, in cells; 0 within it."""
        return ndimage.distance_transform_edt(self.inside < min(SLIVER, self.inside.max()))

    @property
    def rim(self) -> Array:
        """The cells just outside the toe."""
        return (self.distance > 0) & (self.distance < 1.5)

    @property
    def free(self) -> Array:
        """The cells of the ring that have data and lie in no toe."""
        in_ring = (self.distance > 0) & (self.distance * self.factor <= max(self.ring, 3 * self.factor))
        return in_ring & (self.filled > 0.5) & (self.others < SLIVER)

    def site(self, values: Array, least: float) -> Site:
        """These values, NaN where unknown, on the kriged cells of which at least a share of `least` is known."""
        fill = block_sums(np.isfinite(values), self.joined) / self.joined**2
        means = block_means(values, self.joined, min(least, fill.max()))
        basis = plane_on(fill.shape)
        # Cells along one line say nothing of the slope across it.
        terms = (
            3
            if np.isfinite(means).sum() > 3 and np.linalg.matrix_rank(basis[:, np.isfinite(means)]) == 3
            else 1
        )
        return Site(self.grid, self.factor * self.joined, means, fill, basis[:terms])

    def spread(self, means: Array) -> Array:
        """From the kriged cells to these."""
        cells = CellGrid((0, 0), (self.joined, self.joined), (len(means), len(means.T)))
        return cells.read(means, Window(0, 0, *self.inside.shape))


def read_surroundings(
    dem: Source, errors: Errors | None, shape: Shape, toes: ShapeSet, wider: int, monitor: Monitor
) -> Surroundings:
    """With a ring that is `wider` times the usual one. `toes` are those of all the piles."""
    ring = wider * max(min(RING * (shape.pixels / np.pi) ** 0.5, *shape.window.shape), NARROWEST)
    window = shape.window.grown(int(np.ceil(ring)))
    factor = window.factor_within(MOST_CELLS, 1000)
    joined = max(int(np.ceil((window.size / factor**2 / MOST_KRIGED) ** 0.5)), 1)
    rows, cols = (size + -size % (factor * joined) for size in window.shape)
    window = Window(window.row, window.col, rows, cols)

    def reduce(tile: Window) -> Array:
        values = dem.read(tile)
        valid = np.isfinite(values)
        values[~valid] = 0
        shares = coverage(shape.edges, tile) * valid if tile.clipped(shape.window).size else 0 * valid
        sums = [block_sums(each, factor) for each in (valid, values, shares, shares * values)]
        if errors is None or errors.precision is None:
            return np.array([*sums, sums[0]])
        return np.array([*sums, block_sums(np.nan_to_num(errors.gain(tile, valid)) * valid, factor)])

    count, total, measured, within, gain = by_cells(window, reduce, factor, monitor.quiet())
    inside, others = shape.on_cells(window, factor), np.zeros(count.shape)
    for index in toes.touching(window):
        other = toes.shapes[index].on_cells(window, factor)
        # An outline around this one is of the whole yard, or of the same pile.
        if np.maximum(other + inside - 1, 0).sum() < 0.95 * np.maximum(2 * inside - 1, 0).sum() + 1e-9:
            others += other * (toes.shapes[index] is not shape)
    heights, tops = (a / np.where(b > 0, b, np.nan) for a, b in ((total, count), (within, measured)))
    return Surroundings(
        window, dem.grid.local(window), factor, joined, ring, heights, tops, count / factor**2, inside,
        measured / factor**2, others, gain / np.maximum(count, 1),
    )  # fmt: skip
