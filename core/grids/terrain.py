"""Slope and curvature from 3 × 3 neighbourhoods, defined up to the edges of the data, and roughness."""

from __future__ import annotations

from functools import reduce

import numpy as np

from .grid import Array, known

# Neighbours in reading order: north-west, north, ..., south-east. The centre is number 4.
OFFSETS = [(row, col) for row in (-1, 0, 1) for col in (-1, 0, 1)]
ROUGHNESS_MARGIN = 4


def neighbourhoods(padded: Array) -> list[Array]:
    """Nine views of an array with a one-pixel margin on its last two axes."""
    rows, cols = padded.shape[-2] - 2, padded.shape[-1] - 2
    return [padded[..., 1 + r : 1 + r + rows, 1 + c : 1 + c + cols] for r, c in OFFSETS]


def neighbourhoods_at(padded: Array, rows: Array, cols: Array) -> list[Array]:
    """The same for chosen pixels, indexed without the margin."""
    width = padded.shape[1]
    flat, centre = padded.ravel(), (rows + 1) * width + cols + 1
    return [flat.take(centre + r * width + c) for r, c in OFFSETS]


def rises(z: list[Array]) -> list[Array]:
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


def maximum_curvature(rise: list[Array], dx: Array | float, dy: Array | float) -> Array:
    """The larger of absolute profile and planform curvature (Zevenbergen and Thorne), per 100 m."""
    width, height = np.asarray(dx, rise[0].dtype), np.asarray(dy, rise[0].dtype)
    zxx, zyy = (rise[3] + rise[5]) / width**2, (rise[1] + rise[7]) / height**2
    zxy = (rise[2] - rise[0] + rise[6] - rise[8]) / (4 * width * height)
    east, north = (rise[5] - rise[3]) / width, (rise[1] - rise[7]) / height
    steepness = east * east + north * north
    profile = zxx * east * east + zyy * north * north + 2 * zxy * east * north
    if (level := steepness == 0).any():
        profile, steepness = np.where(level, zxx, profile), steepness + level
    profile /= steepness
    # The two add up to twice this, so the larger is found without a comparison.
    middle = (zxx + zyy) / 2
    return 100 * (np.abs(middle) + np.abs(profile - middle))


def attributes(z: list[Array], dx: Array | float, dy: Array | float) -> dict[str, Array]:
    """Slope (degrees), maximum absolute curvature (per 100 m) and height, by predictor name.

    >>> ramp = np.tile(np.arange(3.0), (3, 1))
    >>> attributes(neighbourhoods(ramp), 1.0, 1.0)["slope"]
    array([[45.]])
    """
    rise = rises(z)
    return {
        "slope": slope_degrees(*horn_gradient(rise, dx, dy)),
        "curvature": maximum_curvature(rise, dx, dy),
        "height": z[4],
    }


def roughness(padded: Array) -> Array:
    """In metres: how far the pixels around each stand from their four neighbours, on average.

    The pixel and those that it touches are left out, so that its own noise does not count. It takes a margin of
    `ROUGHNESS_MARGIN`, and is NaN where under half of them are known.
    """
    z = neighbourhoods(padded)
    bumps = np.abs((z[4] - z[1]) + (z[4] - z[3]) + (z[4] - z[5]) + (z[4] - z[7])) / 4
    (bumps, valid), side = known(bumps.astype(np.float32, copy=False)), 2 * ROUGHNESS_MARGIN - 1
    inner = (slice(ROUGHNESS_MARGIN - 2, 2 - ROUGHNESS_MARGIN),) * 2
    total, count = (
        _box_sums(each, side) - _box_sums(each[inner], 3) for each in (bumps, valid.view(np.uint8))
    )
    return np.maximum(total, 0) / np.where(count > (side**2 - 9) / 2, count, np.float32(np.nan))


def _box_sums(values: Array, side: int) -> Array:
    """Of every square of this side that lies wholly inside."""
    for _ in range(2):
        size = len(values) - side + 1
        values = reduce(np.add, (values[start : start + size] for start in range(side))).T
    return values
