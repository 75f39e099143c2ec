"""Moving a raster's content by a shift, a small turn and a change of scale."""

from __future__ import annotations

from typing import NamedTuple

from .grid import Array, Grid


class Motion(NamedTuple):
    """What stands at x came from x − (shift + scale · x + turn · x turned by 90°), with x in metres from the `centre`.

    The shift is east and north, and the turn anticlockwise in radians. `centre` is (rows, columns) from the grid's
    corner; the grid's own if None.

    >>> Motion(20, 0).origins(Grid(9, 9, 10, 10), 3, 5)
    (3.0, 3.0)
    """

    east: float
    north: float
    turn: float = 0.0
    scale: float = 0.0
    centre: tuple[float, float] | None = None

    def offsets(self, grid: Grid, rows: Array, cols: Array) -> tuple[Array, Array]:
        """Metres east and north of the centre, for array indices."""
        row, col = self.centre or (grid.rows / 2, grid.cols / 2)
        return (cols + 0.5 - col) * grid.dx, (row - rows - 0.5) * grid.dy

    def origins(self, grid: Grid, rows: Array, cols: Array) -> tuple[Array, Array]:
        """The array indices that the content at these comes from."""
        x, y = self.offsets(grid, rows, cols)
        east, north = self.east + self.scale * x - self.turn * y, self.north + self.scale * y + self.turn * x
        return rows + north / grid.dy, cols - east / grid.dx
