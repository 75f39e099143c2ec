"""What a DEM's makers did to its heights, and which is no measurement: rounding, levelling, filling, repeating."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ..estimation.differences import STEPS
from ..grids.grid import Array
from .covariance import SIDE

# Rounded heights repeat by chance, but hardly over a whole block of one of these shapes.
ROUNDED_BLOCKS = ((5, 5), (3, 9), (9, 3))
EXACT_BLOCKS = ((2, 3), (3, 2), (1, 6), (6, 1))
# Ground was drawn out along lines if it bends along them by less than this share, in variance, of its bend across.
STREAK = 0.03
# A row or column is straight if it bends by less than this share of the tile's twist.
STRAIGHT = 0.4


def _precision(heights: Array) -> Array:
    """How far single precision alone can move a difference of heights, for each patch."""
    return 3 * np.finfo(np.float32).eps * np.abs(heights).max(axis=(1, 2), keepdims=True)


def exact_step(heights: Array) -> float:
    """The step that the heights of these patches are rounded to, or 0."""
    some = heights[:: len(heights) // 500 + 1]
    jumps = np.diff(some.astype(np.float64), axis=2)
    tolerance = np.broadcast_to(_precision(some), jumps.shape)[jumps != 0]
    jumps = jumps[jumps != 0]
    for step in sorted({*STEPS, 1200 / 3937}, reverse=True) if len(jumps) else ():
        if (np.abs(jumps - step * np.rint(jumps / step)) <= np.minimum(tolerance, step / 10)).mean() > 0.9:
            return float(step)
    return 0.0


def _holds_block(true: Array, shape: tuple[int, int]) -> Array:
    """Where in each patch a block of this shape is true throughout."""
    for axis, size in enumerate(shape, 1):
        true = sliding_window_view(true, size, axis).all(axis=-1)
    return true


def flattened(heights: Array, step: float) -> Array:
    """Which patches hold water or other ground whose noise was edited away: level areas or exact planes."""
    down, across = (np.diff(heights, axis=axis) == 0 for axis in (1, 2))
    found = np.zeros(len(heights), bool)
    for rows, cols in np.minimum(ROUNDED_BLOCKS if step else EXACT_BLOCKS, heights.shape[1]):
        level = [_holds_block(down, (rows - 1, cols))] if rows > 1 else []
        level += [_holds_block(across, (rows, cols - 1))] if cols > 1 else []
        found |= np.logical_and.reduce(level).any(axis=(1, 2))
    # Smooth, quiet ground can pass for a plane over a few pixels, so a plane must be larger.
    side = heights.shape[1] if step else 5
    down, across = (np.abs(np.diff(heights, 2, axis)) <= _precision(heights) / 2 for axis in (1, 2))
    return found | (_holds_block(down, (side - 2, side)) & _holds_block(across, (side, side - 2))).any(
        axis=(1, 2)
    )


def terraced(heights: Array) -> Array:
    """Which patches are level at two or more heights, as a DEM from contours is. Water is level at one."""
    level = (np.diff(heights, axis=1)[:, :, 1:] == 0) & (np.diff(heights, axis=2)[:, 1:] == 0)
    inner = heights[:, 1:, 1:]
    return np.where(level, inner, -np.inf).max(axis=(1, 2)) > np.where(level, inner, np.inf).min(axis=(1, 2))


def _bends(heights: Array) -> tuple[Array, Array]:
    """Second differences down and across, at the inner pixels of the last two axes."""
    z = heights.astype(np.float64)
    return np.diff(z, 2, -2)[..., 1:-1], np.diff(z, 2, -1)[..., 1:-1, :]


def _grain(heights: Array) -> list[Array]:
    """The structure tensor of the curvature, two pixels in from the edges. Scharr's weights favour no direction."""
    curvature = np.add(*_bends(heights))
    down, across = curvature[..., 2:, :] - curvature[..., :-2, :], curvature[..., 2:] - curvature[..., :-2]
    down = 3 * down[..., :-2] + 10 * down[..., 1:-1] + 3 * down[..., 2:]
    across = 3 * across[..., :-2, :] + 10 * across[..., 1:-1, :] + 3 * across[..., 2:, :]
    return [down**2, across**2, down * across]


def _one_way(down: Array, across: Array, both: Array) -> Array:
    return down * across - both**2 < STREAK * (down + across) ** 2


def interpolated(heights: Array) -> Array:
    """Which patches are straight in one direction, as where a gap or a margin was filled from its edges."""
    return _one_way(*(each.mean(axis=(1, 2)) for each in _grain(heights)))


def too_smooth(heights: Array, among: Array) -> Array:
    """Which patches curve less than a quarter as much as the lowest fifth of those `among` them do."""
    curvature = np.add(*_bends(heights)).std(axis=(1, 2))
    return curvature < (np.quantile(curvature[among], 0.2) / 4 if among.any() else 0)


def drawn_out(heights: Array) -> Array:
    """The pixels of a tile that lie in such a patch."""
    grain = _grain(heights)
    found = _one_way(*(ndimage.uniform_filter(np.nan_to_num(each), SIDE) for each in grain))
    return ndimage.maximum_filter(np.pad(found & np.isfinite(grain[2]), 2), SIDE)


def water(heights: Array) -> Array:
    """The pixels of a tile with no voids that lie on a level or evenly sloping area of a patch or more."""
    plane = np.hypot(*_bends(heights)) <= _precision(heights[None])[0] / 2
    return np.pad(ndimage.maximum_filter(ndimage.minimum_filter(plane, SIDE - 2), SIDE), 1, "edge")


def repeats(heights: Array) -> float:
    """How many pixels each height was copied to along an axis, by resampling to the nearest neighbour."""
    factors = []
    for lines in (heights, heights.T):
        steps = np.diff(lines, axis=0)
        copied = ~(np.abs(steps) > 0).any(axis=1)
        # A copy lies between lines that differ, and holds some relief. Water and voids do not.
        telling = (np.abs(np.diff(lines[1:], axis=1)) > 0).any(axis=1)
        factors.append(telling.sum() / max((telling & ~copied).sum(), 1) if (~copied).sum() > SIDE else 1)
    return float(max(min(factors), 1))


def stretch(heights: Array) -> float:
    """How many pixels apart the nodes lie, if the tile was interpolated linearly from a coarser grid; else 1.

    Between its nodes such a surface twists but does not bend, so straight rows and columns recur at their spacing.
    """
    z, periods = heights.astype(np.float64), []
    twist = np.abs(np.diff(np.diff(z, axis=0), axis=1))
    for lines in (z, z.T):
        bends = np.abs(np.diff(lines, 2, axis=0))
        counts = np.isfinite(bends).sum(axis=1)
        profile, held = np.nansum(bends, axis=1) / np.maximum(counts, 1), counts >= SIDE
        if held.sum() < 3 * SIDE or np.mean(profile[held] < STRAIGHT * np.nanmean(twist)) < 0.15:
            return 1.0
        profile = np.where(held, profile / (ndimage.uniform_filter1d(profile, 4 * SIDE) + 1e-30) - 1, 0)
        strength = 2 * np.abs(np.fft.rfft(profile, 4096)) / held.sum()
        # The lowest of the strong frequencies, as its harmonics may be as strong.
        peaks = np.flatnonzero(
            (strength == ndimage.maximum_filter1d(strength, 81)) & (strength > 0.7 * strength.max())
        )
        if strength.max() < 0.6 or peaks[0] < 4096 / (3 * SIDE):
            return 1.0
        periods.append(4096 / peaks[0])
    return float(np.sqrt(np.prod(periods)))
