"""Telling heights from what is not: fill values, pictures, slope maps, and DEMs of some other place."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..grids import terrain
from ..grids.grid import Array, Grid
from ..runtime.errors import InputError
from ..statistics.robust import median
from .differences import rounding_step

# At a cliff, the step to the level area is this many times the steps between the ground's own pixels there.
STEEP = 5.0
# Metres. A roof has a cliff too, but not one this high.
TOWERING = 200.0
LEAST_LEVEL = 16
# A picture's contrast grows with distance by less than this power. Terrain's grows by 1.3 or more.
PICTURE_EXPONENT = 0.9
# Level ground is 180 in a hillshade.
BRIGHT, HILLSHADE = 170, "a hillshade or a grey image"


class Fill(NamedTuple):
    """A value that fills a level area behind a cliff. It is `clear` if nearly all of its edge is cliff."""

    value: float
    clear: bool


def find_fills(tiles: Array, outside: Array) -> list[Fill]:
    """In a stack of tiles of heights in metres. `outside` marks what lies beyond the raster's edge."""
    same = (
        (tiles[:, 1:, 1:] == tiles[:, :-1, 1:])
        & (tiles[:, 1:, 1:] == tiles[:, 1:, :-1])
        & (tiles[:, 1:, 1:] == tiles[:, :-1, :-1])
    )
    values, counts = np.unique(tiles[:, 1:, 1:][same], return_counts=True)
    fills = []
    # In whole metres, many heights are level here and there. A fill is the commonest, or at an end of the range.
    for index in {*np.argsort(-counts)[:3].tolist(), 0, len(values) - 1} if len(values) else ():
        if counts[index] >= LEAST_LEVEL and (fill := _fill(tiles, outside, float(values[index]))):
            fills.append(fill)
    return sorted(fills)


def _fill(tiles: Array, outside: Array, value: float) -> Fill | None:
    level, lines = tiles == value, []
    for z, on in ((tiles, level), (tiles.swapaxes(1, 2), level.swapaxes(1, 2))):
        for way in (slice(None), slice(None, None, -1)):
            # Two level pixels, then three of the ground.
            z1, z2, z3, leaving = (
                *(z[..., way][..., n : z.shape[2] - 4 + n] for n in (2, 3, 4)),
                on[..., way],
            )
            edge = leaving[..., :-4] & leaving[..., 1:-3] & ~leaving[..., 2:-2]
            lines.append([z1[edge], z2[edge], z3[edge]])
    shore, inland, further = np.hstack(lines)
    known = np.isfinite(shore + inland + further) & (inland != value) & (further != value)
    if known.sum() < 8 or not (usual := np.abs(further - inland)[known].mean()) > 0:
        return None
    # On a flat coast in whole metres, most steps are 0, and a shore of 1 or 2 m is no cliff.
    usual = max(usual, rounding_step(tiles) / 2)
    # A resampled edge is blurred over a pixel, so the cliff is measured to the second.
    cliffs = np.abs(inland - value)[known]
    steep = np.mean(cliffs > 2 * STEEP * np.maximum(np.abs(further - inland)[known], usual))
    at_edge = (ndimage.maximum_filter(outside, (1, 3, 3)) & level).any()
    below_all = value == round(value) and value < np.nanmin(np.where(level, np.inf, tiles)) - STEEP * usual
    if steep < 0.4 or not (value <= 0 or at_edge or below_all or median(cliffs) > TOWERING):
        return None
    return Fill(value, bool(steep > 0.8))


def _growth(tiles: Array, near: int, far: int) -> float:
    """The power of distance by which the squared differences along rows and columns grow."""
    squares = []
    for lag in (near, far):
        jumps = np.r_[
            (tiles[:, lag:] - tiles[:, :-lag]).ravel(), (tiles[..., lag:] - tiles[..., :-lag]).ravel()
        ]
        jumps = jumps[np.isfinite(jumps)]
        squares.append(np.mean(np.square(jumps, dtype=float)) if len(jumps) > 100 else np.nan)
    return float(np.log((squares[1] + 1e-30) / (squares[0] + 1e-30)) / np.log(far / near))


def likeness(tiles: Array) -> str:
    """What values with the range and the texture of something other than terrain look like; else empty.

    A coarse DEM of low hills has that texture too, so this alone is no proof.
    """
    known = tiles[np.isfinite(tiles)]
    if len(known) < 1000 or known.min() < 0 or known.max() > 360 or known.std() < 1:
        return ""
    low, high, whole = known.min(), known.max(), np.all(known == np.round(known))
    look = ""
    if BRIGHT < high <= 255 and known.std() > 4:
        look = HILLSHADE
    elif low < 1 and not whole and not 90 < high < 359:
        look = "a slope map" if high <= 90 else "an aspect map"
    return look if look and _growth(tiles, 2, 16) < PICTURE_EXPONENT else ""


def _correlation(first: Array, second: Array) -> float:
    """Of their ranks, where both are known; 0 if either hardly varies."""
    both = np.array([first.ravel(), second.ravel()])
    both = both[:, np.isfinite(both.sum(axis=0))]
    both = both[:, :: both.shape[1] // 20_000 + 1]
    if both.shape[1] < 100 or np.any(np.diff(np.quantile(both, [0.1, 0.9], axis=1), axis=0) == 0):
        return 0.0
    # Equal values share a rank. Sorted apart, the two layers' lakes would agree in whatever order they came.
    ordered = np.sort(both)
    ranks = [
        np.searchsorted(line, each) + np.searchsorted(line, each, "right")
        for line, each in zip(ordered, both)
    ]
    return float(np.corrcoef(ranks)[0, 1])


def require_heights(names: tuple[str, str], tiles: tuple[Array, Array], grid: Grid) -> None:
    """Stop if one of two stacks of tiles, of the same places, is a slope map or a hillshade of the other."""
    if (alike := abs(_correlation(*tiles))) > 0.9:
        return
    # Where high ground is steep, a DEM follows the other's slopes too, but less than its heights.
    least = max(alike, 0.7)
    for (name, other), (values, heights) in zip((names, names[::-1]), (tiles, tiles[::-1])):
        east, north = terrain.horn_gradient(terrain.neighbourhoods(heights), grid.dx, grid.dy)
        # A lake is both low and level, which alone would make the heights look like slopes.
        values = np.where((east == 0) & (north == 0), np.nan, values[:, 1:-1, 1:-1])
        shading = np.hypot(_correlation(values, east), _correlation(values, north))
        look = (
            "slope map"
            if _correlation(values, np.hypot(east, north)) > least
            else "hillshade" * bool(shading > least)
        )
        if look and not _growth(values, 2, 16) > _growth(heights, 2, 16):
            raise InputError(
                f"'{name}' looks like a {look} of '{other}', not a DEM. Choose the layer with the heights."
            )


def _show_other_hills(tiles: tuple[Array, Array]) -> bool:
    rises = [
        np.r_[(each[:, 8:] - each[:, :-8]).ravel(), (each[..., 8:] - each[..., :-8]).ravel()]
        for each in tiles
    ]
    return not _correlation(*rises) > 0.35 and all(
        _growth(each, 4, 32) > PICTURE_EXPONENT and np.nanstd(rise) > 1 for rise, each in zip(rises, tiles)
    )


def require_one_place(names: tuple[str, str], samples: Iterable[tuple[Array, Array]]) -> None:
    """Stop if in every sample two stacks of tiles, aligned as well as they can be, both have hills but not the same."""
    if all(map(_show_other_hills, samples)):
        raise InputError(
            f"'{names[0]}' and '{names[1]}' show different terrain, so one is of some other place, or is no DEM. Check "
            "the layers, and that each has the right CRS."
        )
