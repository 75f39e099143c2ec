"""Regions of a map of differences that stand apart from the ground that did not change.

Honest errors also have highs and lows, but they get there gradually. Change has an edge, or lies far beyond them.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ..grids.grid import Array, Grid
from ..grids.plane import plane_basis
from ..statistics.robust import median

# Widths, in cells, that the map is smoothed over. None is more than this share of its side.
WIDTHS, WIDEST = (1, 2, 4, 8, 16), 0.08
# In σ of the smoothed map: a region lies beyond the first and reaches the second. The third needs no edge.
RIM, PEAK, FAR = 2.0, 4.5, 9.0
# An edge is this many times the usual contrast over one width, and this share of the region's level.
EDGE, EDGE_SHARE = 2.5, 0.4
MOST_FITTED = 6000
STEEPNESS_QUANTILES = (0.5, 0.75, 0.9, 0.97)


class Regions(NamedTuple):
    """The cells that changed, and those of them that are rough, as a canopy is.

    `lopsided` is the largest share of the rest that lies to one side, beyond what the other side holds, at any width
    narrow enough for chance not to explain it.
    """

    changed: Array
    rough: Array
    lopsided: float


def dominant_plane(values: Array, terms: Array) -> tuple[Array, float]:
    """The plane that most values lie near, and their σ about it, even if nearly half lie elsewhere."""
    half, ordered = len(values) // 2 + 1, np.sort(values)
    start = np.argmin(ordered[half - 1 :] - ordered[: len(values) - half + 1])

    def fitted(near: Array) -> Array:
        return np.linalg.lstsq(terms[:, near] @ terms[:, near].T, terms[:, near] @ values[near], rcond=1e-9)[
            0
        ]

    def trimmed(plane: Array) -> tuple[float, Array]:
        for _ in range(4):
            plane = fitted(np.argpartition(np.abs(values - plane @ terms), half - 1)[:half])
        return median(np.abs(values - plane @ terms)), plane

    starts = np.array([ordered[start + half // 2], 0, 0]), fitted(np.arange(len(values)))
    sigma, plane = min(map(trimmed, starts), key=lambda each: each[0])
    for _ in range(5):
        # Change mostly goes one way, which leaves the other side to show the errors.
        misses: Array = values - plane @ terms
        sides = [each[(each >= 0) & (each <= 6 * sigma)] for each in (misses, -misses)]
        sigma = max(min(1.4826 * median(each) for each in sides if len(each)), 1e-6)
        plane = fitted(np.abs(misses) <= 2 * sigma)
    return plane, sigma


def _smoothed(values: Array, used: Array, width: int) -> Array:
    """Means over squares that are at least half used; NaN elsewhere."""
    total, share = (
        ndimage.uniform_filter(each, width, mode="constant")
        for each in (np.where(used, values, 0), 1.0 * used)
    )
    return np.where(used & (share > 0.45), total / np.maximum(share, 0.45), np.nan)


def _contrast(smooth: Array, width: int, classes: Array) -> tuple[Array, float]:
    """The usual difference between cells one width apart: at each cell, by its class of steepness, and overall."""
    jumps = np.abs(
        np.r_[
            (smooth[width:] - smooth[:-width])[::2, ::2].ravel(),
            (smooth[:, width:] - smooth[:, :-width])[::2, ::2].ravel(),
        ]
    )
    kinds, known = (
        np.r_[classes[width:][::2, ::2].ravel(), classes[:, width:][::2, ::2].ravel()],
        np.isfinite(jumps),
    )
    if known.sum() < 30:
        return np.full(smooth.shape, np.inf), np.inf
    overall, parts = (
        max(1.4826 * median(jumps[known]), 1e-6),
        (jumps[known & (kinds == n)] for n in range(classes.max() + 1)),
    )
    return np.array([max(1.4826 * median(each), overall) if len(each) >= 30 else overall for each in parts])[
        classes
    ], overall


def _apart(misses: Array, z: Array, contrast: Array, width: int, least: int) -> Array:
    """The regions of high z that have an edge, or are far beyond the errors. NaN marks unused cells."""
    labels, count = ndimage.label(z > RIM)
    peaks, sizes = (np.bincount(each, minlength=count + 1) for each in (labels[z > PEAK], labels.ravel()))
    labels *= ((peaks > 0) & (sizes >= max(least, 2 * width**2)))[labels]
    if not labels.any():
        return labels > 0
    used, reach = np.isfinite(misses), 2 * max(width, 2) + 1
    outside = used & (labels == 0)
    inner, outer = (
        labels * ndimage.maximum_filter(outside, reach),
        ndimage.maximum_filter(labels, reach) * outside,
    )

    def means(values: Array, where: Array) -> Array:
        cells = np.bincount(where[used], minlength=count + 1)
        return np.bincount(where[used], np.nan_to_num(values[used]), count + 1) / np.where(
            cells >= 4, cells, np.nan
        )

    step = means(misses, inner) - means(misses, outer)
    edged = (step > EDGE * means(contrast, inner)) & (step > EDGE_SHARE * means(misses, labels))
    return (edged | (means(z, labels) > FAR))[labels] & (labels > 0)


def find_regions(values: Array, steepness: Array, least: int) -> Regions:
    """In a map of cells' typical differences, NaN where unknown. A region has at least `least` cells."""
    known, changed, lopsided = np.isfinite(values), np.zeros(values.shape, bool), 0.0
    terms = plane_basis(Grid(len(values), values.shape[1], 1, 1), *np.indices(values.shape))
    classes = np.searchsorted(np.nanquantile(steepness[known], STEEPNESS_QUANTILES), np.nan_to_num(steepness))
    for _ in range(3):
        before, tamed, lopsided = changed.sum(), values, 0.0
        for width in (each for each in WIDTHS if each == 1 or each <= WIDEST * np.sqrt(known.sum())):
            used = known & ~changed
            smooth = _smoothed(tamed, used, width)
            some = np.flatnonzero(np.isfinite(smooth))
            if len(some) < 100:
                break
            some = some[:: len(some) // MOST_FITTED + 1]
            plane, sigma = dominant_plane(smooth.take(some), terms.reshape(3, -1)[:, some])
            level, (contrast, overall) = np.tensordot(plane, terms, 1), _contrast(smooth, width, classes)
            # Steep ground is noisier, and only the short-range part of σ grows with it.
            local = (
                np.sqrt(max(sigma**2, overall**2 / 2) + np.nan_to_num(contrast**2 - overall**2) / 2)
                if overall < np.inf
                else sigma
            )
            misses, z = np.where(used, tamed - level, np.nan), (smooth - level) / local
            found = _apart(misses, z, contrast, width, least) | _apart(-misses, -z, contrast, width, least)
            changed |= ndimage.maximum_filter(found, 2 * max(width // 2, 1) + 1) & known
            if overall > sigma:
                lopsided = max(lopsided, abs(np.mean(z.take(some) > 2.5) - np.mean(z.take(some) < -2.5)))
            if width == 1:
                # Outliers too small to be regions must not spread into some.
                tamed = level + np.clip(values - level, -PEAK * local, PEAK * local)
        if changed.sum() - before < 0.02 * known.sum():
            break
    return Regions(changed, _rough(values, changed), float(lopsided))


def _rough(values: Array, changed: Array) -> Array:
    """The changed regions whose cells differ from their neighbours half as much again as the others' do."""
    jumps = np.abs(np.diff(values, axis=1, append=np.nan))
    labels, count = ndimage.label(changed)
    core, rest = np.isfinite(jumps) & ndimage.minimum_filter(changed, 3), jumps[np.isfinite(jumps) & ~changed]
    if not count or not len(rest):
        return changed & False
    beyond = np.bincount(labels[core], np.where(jumps[core] > 1.5 * median(rest), 1, -1), count + 1)
    return (beyond > 0)[labels] & changed
