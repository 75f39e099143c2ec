"""Which of a pile's surroundings are ground, and not a wall, another heap, a ditch or the pile's own skirt.

Those have steep sides. What is gentle is ground, unless steep sides set it off at another level.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from ..estimation.infill import plane_on
from ..grids.grid import Array
from ..statistics.robust import nmad
from .surroundings import SLIVER, Surroundings

# Slopes are measured over this many metres. Steep is above the first slope, which is half the angle of repose, and
# above so many times that of the gentlest fifth of the ring.
SMOOTHING, STEEP, STEEPER = 0.25, 0.3, 5.0
# Ground lies within this many metres of its plane, and so many times its own spread.
STEP, SPREADS = 0.3, 3.0
# A level that this share of the toe opens on may be the one that the pile stands on.
FLOOR_SHARE = 0.2
# A face crosses the toe if under the first share of its slope is square to it. The second share of the toe is enough.
ACROSS, CROSSING = 0.6, 0.03
# A slope above this is a wall, with nothing of it under the pile.
WALL = 1.5
LEAST_CELLS = 12
_AROUND = np.ones((3, 3), bool)


@dataclass(frozen=True)
class Floor:
    """The `cells` that are ground, their `plane` on all cells, and their `spread` about it in metres.

    It is `assumed` where nothing outside the toe could serve, and the toe itself is taken as ground. `wedge` is the
    volume in m³ that banks beside the pile would take up if they went on under it.
    """

    cells: Array
    plane: Array
    spread: float
    assumed: bool = False
    wedge: float = 0.0


def local_planes(heights: Array, known: Array, width: float) -> tuple[Array, Array, Array, Array]:
    """Planes fitted to the known cells under a Gaussian: height, rise per cell down and across, and the known share."""
    level, offsets = np.mean(heights[known]), np.arange(-np.ceil(2.5 * width), np.ceil(2.5 * width) + 1)
    bell = np.exp(-0.5 * (offsets / width) ** 2)

    def moments(values: Array, orders: list[tuple[int, int]]) -> list[Array]:
        down = [
            ndimage.correlate1d(values, bell / bell.sum() * offsets**n, 0, mode="constant")
            for n in range(1 + max(orders)[0])
        ]
        return [
            ndimage.correlate1d(down[a], bell / bell.sum() * offsets**b, 1, mode="constant")
            for a, b in orders
        ]

    share, *sums = moments(1.0 * known, [(0, 0), (1, 0), (0, 1), (2, 0), (1, 1), (0, 2)])
    sums += moments(np.where(known, heights - level, 0), [(0, 0), (1, 0), (0, 1)])
    r, c, rr, rc, cc, z, zr, zc = (each / (share + 1e-12) for each in sums)
    rr, rc, cc, zr, zc = rr - r * r + 1e-3, rc - r * c, cc - c * c + 1e-3, zr - z * r, zc - z * c
    down, across = (zr * cc - zc * rc) / (rr * cc - rc**2), (zc * rr - zr * rc) / (rr * cc - rc**2)
    return level + z - down * r - across * c, down, across, share


def plane_through(heights: Array, cells: Array) -> Array:
    """By least squares, on all cells. It is level in a direction that the cells do not span."""
    basis = plane_on(cells.shape)
    basis[1:] -= basis[1:, cells].mean(axis=1)[:, None, None]
    design = basis[:, cells]
    normal = design @ design.T / design.shape[1] + np.diag([0, 1e-7, 1e-7])
    return np.tensordot(np.linalg.solve(normal, design @ heights[cells] / design.shape[1]), basis, 1)


def _floor(heights: Array, cells: Array, *, assumed: bool = False) -> Floor:
    plane = plane_through(heights, cells)
    return Floor(cells, plane, float(nmad((heights - plane)[cells])), assumed)


def _means(labels: Array, values: Array, where: Array) -> Array:
    """By label, from 0 on; 0 for one that has no cell there."""
    size = labels.max() + 1
    return np.bincount(labels[where], values[where], size) / np.maximum(
        np.bincount(labels[where], None, size), 1
    )


def _main_level(around: Surroundings, terraces: Array, heights: Array, sign: float) -> Array:
    """The lowest of the terraces that much of the toe opens on; for a pit, the highest."""
    if terraces.max() == 1:
        return terraces == 1
    nearest = ndimage.distance_transform_edt(terraces == 0, return_distances=False, return_indices=True)
    votes = np.bincount(terraces[tuple(nearest[:, around.rim])], minlength=terraces.max() + 1)
    sizes = np.bincount(terraces[terraces > 0])
    votes = votes * (sizes >= 0.05 * sizes.max()) + 1e-6 * sizes / sizes.max()
    likely = np.flatnonzero(votes >= min(FLOOR_SHARE * votes.sum(), votes.max()))
    return terraces == likely[np.argmin(sign * _means(terraces, heights, terraces > 0)[likely])]


def find_floor(around: Surroundings) -> Floor | None:
    """None if the ring holds too little."""
    free, heights = around.free, around.heights
    if free.sum() < LEAST_CELLS:
        return None
    rises = local_planes(heights, free, max(SMOOTHING / around.size, 0.8))[1:3]
    gradient = np.array([each / side for each, side in zip(rises, around.sides)])
    # Where much of the ring is nearly level, that is the yard. Otherwise the pile lies on a slope.
    level = free & (np.hypot(*gradient) < STEEP / 2)
    tilt = np.median(gradient[:, level if level.sum() > 0.25 * free.sum() else free], axis=1)
    gradient -= tilt[:, None, None]
    slope = np.hypot(*gradient)
    limit = max(STEEP, STEEPER * np.quantile(slope[free], 0.2))
    untilted = heights - np.tensordot(tilt * around.sides, np.indices(free.shape), 1)
    sign = (
        1
        if np.nanmean(untilted[around.distance == 0]) >= np.median(untilted[free & (slope <= limit)])
        else -1
    )
    normal = np.array(np.gradient(ndimage.gaussian_filter(around.inside, 1.5), *around.sides))
    inwards = sign * np.sum(gradient * normal, axis=0) / (np.hypot(*normal) + 1e-12)
    # Smoothing halves the slope of a skirt that is one cell wide.
    climbing = free & around.rim & (inwards > limit / 2)
    steep = free & (ndimage.binary_dilation(free & (slope > limit), _AROUND) | climbing)
    if not steep.any() or (free & ~steep).sum() < LEAST_CELLS:
        return _floor(heights, free)

    terraces = ndimage.label(free & ~steep)[0]
    floor = _floor(heights, _main_level(around, terraces, untilted, sign))
    for _ in range(2):
        same = np.abs(_means(terraces, heights - floor.plane, terraces > 0)) < STEP + SPREADS * floor.spread
        floor = _floor(heights, floor.cells | (same[terraces] & (terraces > 0)))

    # A steep patch is mere roughness if it is low, and does not climb towards the pile.
    patches, above = ndimage.label(steep, _AROUND)[0], heights - floor.plane
    off = np.abs(above) > STEP + SPREADS * floor.spread
    tall, skirt = (
        _means(patches, 1.0 * off, steep) > 0,
        _means(patches, inwards, steep & around.rim) > limit / 2,
    )
    floor = _floor(heights, floor.cells | (steep & ~(tall | skirt)[patches]))
    # What a pile leans on runs along its toe. What crosses the toe goes on under the pile, and is its ground.
    on = free & ~floor.cells & around.rim & ndimage.binary_dilation(off & (around.distance == 0), _AROUND)
    crossing = on & (slope > limit) & (np.abs(inwards) < ACROSS * slope)
    if crossing.sum() > CROSSING * around.rim.sum():
        return _floor(heights, free)
    # A bank that rises beside the pile may go on under it, as steeply as it is seen to rise.
    faces, wedge = free & ~floor.cells & (slope > limit), 0.0
    if faces.any() and (rise := float(np.quantile(slope[faces], 0.75))) < WALL:
        wedge = float(np.sum(above[on & ~skirt[patches]] ** 2)) / (2 * rise) * around.size
    return replace(floor, wedge=wedge)


def toe_as_floor(around: Surroundings) -> Floor | None:
    """The outermost cells with data in the toe, where it borders no other toe. None if there are too few."""
    edge = ndimage.binary_dilation((around.distance > 0) & (around.others < SLIVER), _AROUND, 2)
    cells = edge & (around.inside > 0) & (around.filled > 0)
    cells &= ~ndimage.binary_erosion((around.inside > 0) & (around.filled > 0), _AROUND)
    return _floor(around.heights, cells, assumed=True) if cells.sum() >= LEAST_CELLS else None
