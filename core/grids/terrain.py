"""Slope and curvature from 3 × 3 neighbourhoods, defined up to the edges of the data, and roughness."""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce
from operator import iadd
from typing import Union

import numpy as np

from .grid import Array, known

# Neighbours in reading order: north-west, north, ..., south-east. The centre is number 4.
OFFSETS = [(row, col) for row in (-1, 0, 1) for col in (-1, 0, 1)]
ROUGHNESS_MARGIN = 4

Neighbours = Union[Sequence[Array], Array]


def neighbourhoods(padded: Array) -> list[Array]:
    """Nine views of an array with a one-pixel margin on its last two axes."""
    rows, cols = padded.shape[-2] - 2, padded.shape[-1] - 2
    return [padded[..., 1 + r : 1 + r + rows, 1 + c : 1 + c + cols] for r, c in OFFSETS]


def neighbourhoods_at(padded: Array, rows: Array, cols: Array) -> Array:
    """The same for chosen pixels, indexed without the margin, as nine rows."""
    width = padded.shape[1]
    return padded.take(np.add.outer(np.dot(OFFSETS, (width, 1)), (rows + 1) * width + cols + 1))


def rises(z: Neighbours) -> list[Array]:
    """Neighbours' heights above the centre. Missing ones continue the local plane."""
    rise = [value - z[4] for value in z]
    gaps = np.isnan(sum(rise)) & ~np.isnan(z[4])
    if gaps.any():
        there = np.array([value[gaps] for value in rise])
        there = np.where(np.isnan(there), -there[::-1], there)
        sides = np.nan_to_num(there)
        for index, (row, col) in enumerate(OFFSETS):
            plane = sides[4 + 3 * row] + sides[4 + col]
            rise[index][gaps] = np.where(np.isnan(there[index]), plane, there[index])
    return rise


def horn_gradient(z: list[Array], dx: Array | float, dy: Array | float) -> tuple[Array, Array]:
    """Rise per metre towards east and north, by Horn's weights."""
    east = (z[2] - z[0]) + 2 * (z[5] - z[3]) + (z[8] - z[6])
    north = (z[0] - z[6]) + 2 * (z[1] - z[7]) + (z[2] - z[8])
    east /= np.asarray(8 * dx, east.dtype)
    north /= np.asarray(8 * dy, north.dtype)
    return east, north


def slope_degrees(east: Array, north: Array) -> Array:
    """Slope from the gradient."""
    return np.arctan(np.sqrt(east * east + north * north)) * (180 / np.pi)


def _maximum_curvature(central: Sequence[Array], bends: Sequence[Array], dx: Array, dy: Array) -> Array:
    """The larger of absolute profile and planform curvature (Zevenbergen and Thorne), per 100 m.

    `central` differences are east and north, over two pixels. The `bends` are second differences east, north and mixed.
    """
    east, north = central[0], central[1] * (dx / dy)
    zxx, zyy, excess = bends[0] * (50 / dx**2), bends[1] * (50 / dy**2), bends[2] * (50 / (dx * dy))
    # The two curvatures lie equally far either side of their mean, so the larger is found without a comparison.
    middle = zxx + zyy
    zxx -= zyy
    excess *= east
    excess *= north
    east = np.square(east)
    north *= north
    excess += (east - north) * zxx
    east += north
    if (level := east == 0).any():
        excess[level], east[level] = zxx[level], 1
    excess /= east
    return np.add(np.abs(middle, out=middle), np.abs(excess, out=excess), out=middle)


def attributes(z: Neighbours, dx: Array | float, dy: Array | float) -> dict[str, Array]:
    """Slope (degrees), maximum absolute curvature (per 100 m) and height, by predictor name.

    >>> ramp = np.tile(np.arange(3.0), (3, 1))
    >>> attributes(neighbourhoods(ramp), 1.0, 1.0)["slope"]
    array([[45.]])
    """
    rise = rises(z)
    dx, dy = (np.asarray(each, rise[0].dtype) for each in (dx, dy))
    bends = rise[3] + rise[5], rise[1] + rise[7], rise[2] - rise[0] + rise[6] - rise[8]
    return {
        "slope": slope_degrees(*horn_gradient(rise, dx, dy)),
        "curvature": _maximum_curvature((rise[5] - rise[3], rise[1] - rise[7]), bends, dx, dy),
        "height": z[4],
    }


def attribute_maps(padded: Array, dx: Array, dy: Array) -> dict[str, Array]:
    """`attributes` of every pixel inside a one-pixel margin, given each row's pixel sizes as a column.

    Neighbours share their differences, and the rows are laid end to end, which numpy runs through fastest.
    """
    (height, width), heights = padded.shape, padded[1:-1, 1:-1]
    flat = np.concatenate([padded[0, :1], padded.ravel(), padded[-1, -1:]])
    steps, climbs = flat[1:] - flat[:-1], flat[:-width] - flat[width:]
    across, up = steps[1:] + steps[:-1], climbs[width:] + climbs[:-width]

    def inner(values: Array, start: int) -> Array:
        return values[start : start + (height - 2) * width].reshape(-1, width)

    above, central, below = (inner(across, n * width) for n in range(3))
    sizes = [(each[:1] if (each == each[0]).all() else each).astype(padded.dtype) for each in (dx, dy)]
    east, north = 2.0 * central, 2.0 * inner(up, 1)
    for total, sides, size in (
        (east, (above, below), sizes[0]),
        (north, (inner(up, 0), inner(up, 2)), sizes[1]),
    ):
        total += sides[0]
        total += sides[1]
        total /= 8 * size
    slope = slope_degrees(east, north)[:, 1:-1].copy()
    bends = inner(steps, width + 1) - inner(steps, width), inner(climbs, 1) - inner(climbs, width + 1)
    curvature = _maximum_curvature((central, inner(up, 1)), (*bends, above - below), *sizes)[:, 1:-1].copy()
    if (gaps := np.isnan(slope)).any():
        rows, cols = np.divmod(np.flatnonzero(gaps & ~np.isnan(heights)), width - 2)
        beside = attributes(neighbourhoods_at(padded, rows, cols), dx[rows, 0], dy[rows, 0])
        slope[rows, cols], curvature[rows, cols] = beside["slope"], beside["curvature"]
    return {"slope": slope, "curvature": curvature, "height": heights}


def roughness(padded: Array) -> Array:
    """In metres: how far the pixels around each stand from their four neighbours, on average.

    The pixel and those that it touches are left out, so that its own noise does not count. It takes a margin of
    `ROUGHNESS_MARGIN`, and is NaN where under half of them are known.
    """
    (height, width), margin = padded.shape, ROUGHNESS_MARGIN
    # With the rows end to end, as in `attribute_maps`. What runs over their ends falls in the margin.
    flat = np.concatenate([padded.ravel(), np.zeros(2 * margin, padded.dtype)])
    centre = flat[width + 1 : -width - 1]
    bumps = reduce(
        iadd, (centre - flat[start:][: len(centre)] for start in (1, width, width + 2, 2 * width + 1))
    )
    (bumps, valid), side = known(np.abs(bumps).astype(np.float32, copy=False) / 4), 2 * margin - 1
    size, inner = (height - 2 * margin) * width, (margin - 2) * (width + 1)
    total, count = (
        _box_sums(each, side, width)[:size] - _box_sums(each[inner:], 3, width)[:size]
        for each in (bumps, valid.view(np.uint8))
    )
    total[total < 0], total[count <= (side**2 - 9) // 2] = 0, np.nan
    return (total / count).reshape(-1, width)[:, : -2 * margin].copy()


def _box_sums(values: Array, side: int, width: int) -> Array:
    """Of the square of this side that starts at each place, in rows of this width laid end to end."""
    for step in (width, 1):
        size = len(values) - (side - 1) * step
        values = reduce(iadd, (values[n * step :][:size] for n in range(1, side)), values[:size].copy())
    return values
