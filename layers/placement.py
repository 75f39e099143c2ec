"""Bringing rasters onto one grid, with one resampling that never touches their heights' datum."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from ..core.grids import resample
from ..core.grids.grid import Array, Window, block_means
from ..core.grids.motion import Motion
from ..core.grids.sources import Source
from ..core.runtime.errors import InputError
from .frame import Frame
from .raster import Raster
from .reprojection import reproject, towards

if TYPE_CHECKING:
    from qgis.core import QgsCoordinateTransformContext

# A raster whose pixels are this many times finer than the grid's is averaged, not interpolated.
FINER = 1.2
MOST_PIXELS_READ = 2_000_000
NODES = 49
# The map from the grid to a raster is known this far outside the grid, for shifts and margins.
REACH = 0.4
MOST_DEGREES_A_NODE = 20


def footprint(raster: Raster, frame: Frame, context: QgsCoordinateTransformContext) -> Window:
    """The pixels of the frame that the raster's extent reaches."""
    return _reach(raster, frame, context).clipped(Window(0, 0, frame.rows, frame.cols))


def _reach(raster: Raster, frame: Frame, context: QgsCoordinateTransformContext) -> Window:
    """The same, beyond the frame's edges too."""
    rows, cols = np.meshgrid(np.linspace(0, raster.whole.rows, 17), np.linspace(0, raster.whole.cols, 17))
    x, y = reproject(*raster.to_map(cols, rows), raster.crs, frame.crs, context)
    if np.isnan(x).any():
        return Window(0, 0, frame.rows, frame.cols)
    x = towards(x, frame, raster.crs)
    if frame.in_degrees and (raster.period or np.ptp(x) > 350):
        x = np.resize(frame.span, x.shape)
    cols, rows = frame.to_pixels(x, y)
    top, left, bottom, right = (round(float(v)) for v in (rows.min(), cols.min(), rows.max(), cols.max()))
    return Window(top, left, bottom - top, right - left)


def common_frame(
    rasters: Sequence[Raster], context: QgsCoordinateTransformContext, *, any_two: bool = False
) -> tuple[Frame, Raster]:
    """The overlap, on the pixels of the coarsest raster (the first, if they are alike), and that raster.

    With `any_two`, it spans every place where two of them overlap.
    """
    frames = [own_frame(raster) for raster in rasters]
    sizes = np.sqrt([frame.grid.dx * frame.grid.dy for frame in frames])
    chosen = int(np.argmax(sizes * FINER > sizes.max()))
    frame = frames[chosen]
    reaches = [_reach(raster, frame, context) for raster in rasters]
    inside = reaches[chosen] = Window(0, 0, frame.rows, frame.cols)
    if rasters[chosen].period and not all(each.period for each in rasters):
        inside = reaches[chosen] = inside.grown(0, frame.cols)
    if any_two:
        inside = _where_two_meet(rasters, reaches)
    for raster, reach in () if any_two else zip(rasters, reaches):
        if not (inside := inside.clipped(reach)).size:
            raise no_overlap(raster.name, rasters[chosen].name)
    west, north = frame.west + inside.col * frame.width, frame.north - inside.row * frame.height
    frame = replace(frame, west=west, north=north, rows=inside.rows, cols=inside.cols)
    require_workable(frame, rasters[chosen])
    return frame, rasters[chosen]


def require_workable(frame: Frame, raster: Raster) -> None:
    """Refuse a grid of this raster's pixels that is too large to work on."""
    frame.limit(f"The grid from '{raster.name}'", "Clip it to the area that you need.")


def _where_two_meet(rasters: Sequence[Raster], reaches: Sequence[Window]) -> Window:
    boxes = []
    for n, (raster, own) in enumerate(zip(rasters, reaches)):
        shared = [part for m, other in enumerate(reaches) if m != n and (part := own.clipped(other)).size]
        if not shared:
            raise InputError(
                f"'{raster.name}' overlaps none of the other DEMs. Check that it covers the same place and has the "
                "right CRS, or leave it out."
            )
        boxes += shared
    return Window.around(boxes)


def own_frame(raster: Raster) -> Frame:
    """The raster's frame, checked against its CRS."""
    try:
        frame = raster.frame()
        _ = frame.grid
    except InputError as error:
        raise InputError(f"'{raster.name}': {error}") from error
    return frame


def no_overlap(name: str, other: str) -> InputError:
    """The message for layers that do not meet."""
    return InputError(
        f"'{name}' and '{other}' do not overlap: 0 pixels are in both. "
        "Check that they cover the same place and that each has the right CRS."
    )


def _refuse_pole(longitudes: Array, name: str) -> None:
    """Beside a pole, longitude changes too fast to be interpolated between the nodes."""
    margin = int(NODES * REACH / (1 + 2 * REACH))
    on_grid = longitudes[margin:-margin, margin:-margin]
    if any((np.abs(np.diff(on_grid, axis=n)) > MOST_DEGREES_A_NODE).any() for n in (0, 1)):
        raise InputError(
            f"'{name}' is in degrees, and the grid reaches a pole. Reproject it to the grid's CRS first."
        )


class Placed(Source):
    """A raster seen on a frame. With `classes`, it takes the nearest pixel and never blends.

    Without `cubic`, it is bilinear, which never overshoots: right for σ and other bounded values.
    """

    def __init__(
        self,
        raster: Raster,
        frame: Frame,
        context: QgsCoordinateTransformContext,
        *,
        classes: bool = False,
        cubic: bool = True,
    ) -> None:
        self.raster, self.classes, self._cubic = raster, classes, cubic
        self.grid, self.name = frame.grid, raster.name
        self._shift = (0.0, 0.0)
        self._node_rows, self._node_cols = (
            np.linspace(-REACH * size - 8, (1 + REACH) * size + 8, NODES) for size in (frame.rows, frame.cols)
        )
        cols, rows = np.meshgrid(self._node_cols + 0.5, self._node_rows + 0.5)
        x, y = reproject(*frame.to_map(cols, rows), frame.crs, raster.crs, context)
        own = raster.frame()
        x = towards(x, own, frame.crs)
        if own.in_degrees and not frame.in_degrees:
            _refuse_pole(x, raster.name)
        native_cols, native_rows = raster.to_pixels(x, y)
        self._native = native_rows - 0.5, native_cols - 0.5
        middle = NODES // 2
        if np.isnan(native_rows[middle - 1 : middle + 2, middle - 1 : middle + 2]).any():
            raise InputError(f"'{raster.name}' cannot be brought into the grid's CRS. Check its CRS.")
        rows, cols = self._native
        self._aligned = all(
            np.abs(values - line).max() < resample.SNAP / 2
            for values, line in (
                (rows, np.linspace(rows[0, 0], rows[-1, 0], NODES)[:, None]),
                (cols, np.linspace(cols[0, 0], cols[0, -1], NODES)),
            )
        )
        centre = (
            np.array([frame.rows / 2, frame.rows / 2 + 1]),
            np.array([frame.cols / 2, frame.cols / 2 + 1]),
        )
        rows, cols = self._positions(*centre)
        self._ratio = float(max(np.hypot(rows - rows[0, 0], cols - cols[0, 0])[[0, 1], [1, 0]]))
        # Past the last pixel centre, a height would be wrong on a slope. But a coarse raster must not
        # lose a wide rim of the grid, nor σ any of it.
        self._keeps_edges = not cubic or self._ratio < 1 / FINER
        self._corner = self._native_corner(self.grid.whole)

    def shifted(self, rows: float, cols: float, *, cubic: bool = True) -> Source:
        """See `Source.shifted`. The shift joins the change of grid, so there is one resampling."""
        moved = copy.copy(self)
        moved._shift = (self._shift[0] + rows, self._shift[1] + cols)
        moved._cubic, moved._corner = cubic and self._cubic, None
        return moved

    def moved(self, motion: Motion, *, cubic: bool = True) -> Source:
        """See `Source.moved`. It too joins the change of grid."""
        if not (motion.turn or motion.scale):
            return super().moved(motion, cubic=cubic)
        rows, cols = motion.origins(self.grid, self._node_rows[:, None], self._node_cols)
        index, moved = (self._node_index(rows, 0), self._node_index(cols, 1)), copy.copy(self)
        # The map to the raster is nearly linear between nodes, so its slope at the nearest one carries it.
        nearest = [np.clip(np.rint(each), 0, NODES - 1).astype(int) for each in index]
        native_rows, native_cols = (
            each[tuple(nearest)]
            + sum(np.gradient(each, axis=n)[tuple(nearest)] * (index[n] - nearest[n]) for n in (0, 1))
            for each in self._native
        )
        moved._native, moved._shift, moved._aligned = (native_rows, native_cols), (0.0, 0.0), False
        moved._cubic, moved._corner = cubic and self._cubic, None
        return moved

    def _node_index(self, positions: Array, axis: int) -> Array:
        nodes = (self._node_rows, self._node_cols)[axis]
        return (positions - self._shift[axis] - nodes[0]) / (nodes[1] - nodes[0])

    def _along(self, positions: Array, axis: int) -> Array:
        """Native positions along one axis of an aligned raster."""
        line = self._native[0][:, 0] if axis == 0 else self._native[1][0]
        return line[0] + self._node_index(positions, axis) * (line[-1] - line[0]) / (NODES - 1)

    def _positions(self, rows: Array, cols: Array) -> tuple[Array, Array]:
        """Native rows and columns at every crossing of these frame rows and columns."""
        index = self._node_index(rows, 0), self._node_index(cols, 1)
        native_rows, native_cols = (
            resample.interpolate_lattice(each, *index, snap=0) for each in self._native
        )
        return native_rows, native_cols

    def _around(self, rows: Array, cols: Array) -> tuple[Array, Array, Array]:
        """The native pixels around these positions, and the positions as indices into them."""
        rows, cols = np.nan_to_num(rows, nan=-9), np.nan_to_num(cols, nan=-9)
        (top, bottom), (left, right) = (
            np.clip([values.min() - 3, values.max() + 4], -4 - more, size + 4 + more).astype(int).tolist()
            for values, size, more in zip((rows, cols), self.raster.whole.shape, (0, self.raster.period))
        )
        window = Window(top, left, bottom - top + 1, right - left + 1)
        return self.raster.read(window), rows - top, cols - left

    def _native_corner(self, window: Window) -> tuple[int, int] | None:
        """Where the window starts in the raster, if it is made of the raster's own pixels."""
        if not self._aligned:
            return None
        rows, cols = (np.array([start, start + size]) for start, size in zip(window[:2], window.shape))
        native = np.r_[self._along(rows, 0), self._along(cols, 1)]
        top, bottom, left, right = np.rint(native).astype(int).tolist()
        whole = (bottom - top, right - left) == window.shape and np.abs(
            native - np.rint(native)
        ).max() < resample.SNAP
        return (top, left) if whole else None

    def read(self, window: Window) -> Array:
        """See `Source.read`."""
        if self._corner is not None:
            return self.raster.read(window.moved(*self._corner))
        if (corner := self._native_corner(window)) is not None:
            return self.raster.read(Window(*corner, *window.shape))
        side = max(int(MOST_PIXELS_READ**0.5 / np.ceil(self._ratio) / (1 if self._aligned else 2)), 1)
        values = np.empty(window.shape, self.raster.dtype)
        for tile in window.tiles(side):
            values[tile.within(window)] = self._resampled(tile)
        return values

    def _resampled(self, window: Window) -> Array:
        rows, cols = window.row + np.arange(window.rows), window.col + np.arange(window.cols)
        averaged = self._ratio > FINER and not self.classes
        if self._aligned and averaged:
            rows, cols = (
                self._along(np.r_[rows, rows[-1] + 1] - 0.5, 0),
                self._along(np.r_[cols, cols[-1] + 1] - 0.5, 1),
            )
            return resample.average_lattice(*self._around(rows, cols))
        if averaged:
            count = int(np.ceil(self._ratio))
            offsets = (np.arange(count) + 0.5) / count - 0.5
            positions = self._positions((rows[:, None] + offsets).ravel(), (cols[:, None] + offsets).ravel())
            fine = resample.interpolate(*self._around(*positions), cubic=False)
            return block_means(fine, count, resample.LEAST_SHARE)
        if self._aligned:
            values, rows, cols = self._around(self._along(rows, 0), self._along(cols, 1))
        else:
            values, rows, cols = self._around(*self._positions(rows, cols))

        def nearest() -> Array:
            return resample.nearest(values, rows[:, None] if self._aligned else rows, cols)

        if self.classes:
            return nearest()
        smooth = (resample.interpolate_lattice if self._aligned else resample.interpolate)(
            values, rows, cols, cubic=self._cubic
        )
        return np.where(np.isnan(smooth), nearest(), smooth) if self._keeps_edges else smooth
