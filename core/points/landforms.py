"""Which outlines follow a crest or a hollow, where simulated surfaces are rounder than the ground."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import distance_transform_edt

from ..grids.features import Features
from ..grids.grid import Array, Grid, Window
from ..grids.shapes import Shape, coverage
from ..runtime.doubts import Doubt
from ..runtime.monitor import Monitor
from .cloud import window_centres
from .triangulation import Triangulation
from .volumes import SimulatedVolumes, noted, tiles_of

# A polygon follows a crest or a hollow if the curve between its points holds this many σ of its volume.
CURVED = 2.0
# Kriging rounds a toe off and overshoots beside it, out to about this many times a place's distance from its points.
RIPPLE = 3.0
_MOST_SIDE = 1000


class _Depths:
    """How far the pixels of a window lie inside an outline, in whole `unit`s of metres. Large ones are coarsened."""

    def __init__(self, shape: Shape, grid: Grid) -> None:
        self._window = window = shape.window.clipped(grid.whole)
        self._step = step = max(window.shape) // _MOST_SIDE + 1
        coarse = Window(0, 0, -(-window.rows // step), -(-window.cols // step))
        inside = coverage((shape.edges - np.tile((window.col, window.row), 2)) / step, coarse) > 0.5
        self.unit = step * min(grid.dx, grid.dy)
        pixel = np.array([grid.dy, grid.dx]) / min(grid.dx, grid.dy)
        self._depths = distance_transform_edt(np.pad(inside, 1), pixel)[1:-1, 1:-1].astype(np.intp)
        self.count = int(self._depths.max()) + 1

    def of(self, tile: Window) -> Array:
        """The depth of each pixel: 0 unless most of it is inside."""
        rows, cols = (np.arange(each.start, each.stop) // self._step for each in tile.within(self._window))
        return self._depths[np.ix_(rows, cols)]


def curved_volume(mesh: Triangulation, values: Array, grid: Grid, shape: Shape, monitor: Monitor) -> float:
    """The m³ between the mean surface and flat triangles through the points, by its curve: below zero on a crest.

    A pile's curve cancels that of its toe, but their errors do not cancel until well beyond it. So this is the most
    that the outline holds as it is drawn in by up to a `RIPPLE`.
    """
    depths = _Depths(shape, grid)
    bends, reach, area = np.zeros(depths.count), 0.0, 0.0
    for tile, shares in tiles_of(values, grid, shape, monitor):
        around = tile.grown(1).clipped(grid.whole)
        mean = np.pad(values[around.slices].mean(axis=2, dtype=float), 1, "reflect", reflect_type="odd")
        laplacian = np.diff(mean[1:-1], 2, 1) / grid.dx**2 + np.diff(mean[:, 1:-1], 2, 0) / grid.dy**2
        inside, stencils = mesh.locate(window_centres(grid, tile))
        areas = (shares * grid.pixel_area(tile)).ravel()[inside]
        bends += np.bincount(
            depths.of(tile).ravel()[inside],
            areas * laplacian[tile.within(around)].ravel()[inside],
            len(bends),
        )
        reach, area = reach + float(areas @ stencils.reach()), area + float(areas.sum())
    if not area:
        return 0.0
    within = np.cumsum(bends[::-1])[::-1][: int(RIPPLE * (reach / area) ** 0.5 / depths.unit) + 2]
    return float(within[np.abs(within).argmax()]) * reach / (4 * area)


def with_landforms_noted(
    volumes: SimulatedVolumes,
    mesh: Triangulation,
    values: Array,
    grid: Grid,
    features: Features,
    monitor: Monitor,
) -> SimulatedVolumes:
    """Real crests and hollows are sharper than any surface that the points suggest, and outlines often follow them."""
    monitor.assume(
        "Outlines do not follow forms that fall between the points, such as a ditch or the sharp toe of a pile. The "
        "surfaces round those off, so the volume of such an outline is less certain than stated."
    )
    notes = []
    for n, (row, shape) in enumerate(zip(volumes.features, features.shapes)):
        curve = curved_volume(mesh, values, grid, shape, monitor) if shape and row.valid else 0.0
        if abs(curve) > CURVED * row.net.std() > 0:
            notes.append((n, f"it follows a {'crest' if curve < 0 else 'hollow'}, so σ may be too small"))
        monitor.progress((n + 1) / len(volumes.features))
    doubt = Doubt(
        "weak-evidence",
        f"{len(notes):,} polygon(s) follow a crest or a hollow, where the volume depends on how the ground curves "
        "between the points. About one such volume in five lies outside its 95% interval, and most can if "
        "the outline runs just beyond a sharp toe.",
        "Add points on and beside crests, toes and channels, and keep the outlines among them.",
        tuple(notes),
    )
    return replace(volumes, features=noted(volumes.features, doubt, monitor))
