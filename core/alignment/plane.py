"""The vertical offset and the tilt between two DEMs, fitted robustly on all stable terrain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..grids.grid import Array, Window, only
from ..grids.plane import plane_basis, plane_over
from ..grids.sources import Source, cell_sums, factor_for
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..statistics.robust import dithered, median, nmad
from ..statistics.sampling import sample_tiles

# Tukey's biweight gives no weight to differences beyond this many NMADs.
CUTOFF = 3.5
CELLS = 128
SAMPLE_PIXELS = 60_000
# χ² with two degrees of freedom that a term must reach: about 1 in 200 by chance.
SUPPORT = 11.0
# The scene's mean leverage is 3 where stable terrain is spread evenly over it.
MOST_LEVERAGE = 15.0


def biweight(residual: Array, valid: Array) -> Array:
    """Tukey's weights, scaled on the valid residuals; 0 elsewhere."""
    sizes = np.abs(residual[valid][:: max(residual.size // 20_000, 1)])
    scale = max(1.4826 * median(sizes), float(np.minimum(sizes, np.percentile(sizes, 80)).mean()), 1e-6)
    return np.maximum(1 - (residual / np.float32(CUTOFF * scale)) ** 2, 0) ** 2 * valid


@dataclass(frozen=True)
class Plane:
    """The plane in a difference, as coefficients of `plane_terms`.

    `free_of_tilt` holds if the tilt is in the plane or was measured to be nil: either way, the errors
    that remain have none. `verdict` says why the plane is level, if a tilt was sought.
    `stable` counts the pixels used in each
    cell of `factor` pixels a side.
    """

    coefficients: Array
    stable: Array
    factor: int
    free_of_tilt: bool = False
    verdict: str = ""


def _robust_start(values: Array, terms: Array) -> Array:
    coefficients, valid = np.r_[median(values), np.zeros(len(terms) - 1)], np.ones(len(values), bool)
    for _ in range(30):
        residual = values - coefficients @ terms
        weighted = terms * biweight(residual, valid)
        step = np.linalg.lstsq(weighted @ terms.T, weighted @ residual, rcond=1e-9)[0]
        coefficients = coefficients + step
        if np.abs(step).max() < 0.01 * np.abs(residual[:2000]).mean():
            break
    return np.r_[coefficients, np.zeros(3 - len(terms))]


def _tilt_is_supported(
    cells: Array, terms: Array, weights: Array, residuals: Array, tilt: Array, across: int
) -> bool:
    """Wald's test, with errors taken as independent only between `across` × `across` groups of cells."""
    row, col = ((each - each.min()) * across // (np.ptp(each) + 1) for each in cells)
    inverse = np.linalg.pinv((terms * weights) @ terms.T, 1e-9)
    scores = inverse[1:] @ [np.bincount(row * across + col, each) for each in terms * weights * residuals]
    # Few groups give a noisy estimate of the noise, so they need a higher bar.
    return bool(
        tilt @ np.linalg.pinv(scores @ scores.T + 1e-18 * np.eye(2)) @ tilt > SUPPORT * (1 + 27 / across**2)
    )


def _cell_heights(
    difference: Source, start: Array, limit: float, factor: int, monitor: Monitor
) -> tuple[Array, Array, Array]:
    """One Newton step of the biweight from a plane: each cell's pixels used, their weight and their pull."""

    def layers(window: Window) -> Sequence[Array]:
        residual = difference.read(window) - plane_over(start, difference.grid, window)
        used = np.abs(residual) < limit
        residual = only(residual, used)
        square = (residual / np.float32(limit)) ** 2
        return used, (1 - square) * (1 - 5 * square) * used, residual * (1 - square) ** 2

    stable, stiffness, pull = cell_sums(difference.grid, layers, factor, monitor)
    return stable, stable * max(stiffness.sum() / stable.sum(), 0.5), pull


def fit_plane(difference: Source, step: float, seed: int, monitor: Monitor, *, tilt: bool) -> Plane | None:
    """Start on a sample, then take one step on every pixel. None if there are no pixels.

    `difference` is NaN off stable terrain, and rounded to `step` if that is not 0.
    """
    grid, factor = difference.grid, factor_for(difference.grid, CELLS)
    steps = monitor.steps(sample=1, whole=19)
    windows, stack = sample_tiles(difference, 32, 256, seed, steps["sample"])
    if not windows:
        return None
    valid = np.flatnonzero(np.isfinite(stack))
    tile, row, col = np.unravel_index(valid[:: len(valid) // SAMPLE_PIXELS | 1], stack.shape)
    corners = np.array(windows)[tile]
    values = dithered(stack[tile, row, col].astype(float), step, generator(seed, Stream.DITHER))
    sampled = plane_basis(grid, corners[:, 0] + row + 0.5, corners[:, 1] + col + 0.5)

    def spread(plane: Array) -> float:
        return nmad(values - plane @ sampled)

    starts = [_robust_start(values, sampled[:count]) for count in ((1, 3) if tilt else (1,))]
    start = min(starts, key=spread)
    limit = CUTOFF * max(spread(start), step, 1e-3)
    stable, weights, pull = _cell_heights(difference, start, limit, factor, steps["whole"])
    cells = np.array(np.nonzero(stable))
    terms = plane_basis(grid, *np.minimum((cells + 0.5) * factor, [[grid.rows], [grid.cols]]))
    weights = weights[stable > 0]
    heights = start @ terms + pull[stable > 0] / weights
    level = np.array([np.average(heights, weights=weights), 0, 0])
    if not tilt:
        return Plane(level, stable, factor)

    inverse = np.linalg.pinv((terms * weights) @ terms.T, 1e-9)
    tilted = inverse @ (terms * weights) @ heights
    # Across a scene, any real tilt is worth removing. From one corner of it, a tilt that is only
    # long-range error would be extrapolated, so it must show in groups larger than that error.
    spans = weights.sum() * (inverse[0, 0] + (inverse[1, 1] + inverse[2, 2]) / 12) < MOST_LEVERAGE
    if not _tilt_is_supported(
        cells, terms, weights, heights - tilted @ terms, tilted[1:], 24 if spans else 3
    ):
        if not spans:
            monitor.warn(
                "Stable terrain lies in too small a part of the scene to measure a tilt.",
                "alignment-weak",
                "If the DEMs are tilted, the error bars far from it are too small.",
            )
        return Plane(level, stable, factor, bool(spans), "it is within its own uncertainty")
    # A loss under the sample's own noise says nothing against a tilt that all pixels support.
    if spread(tilted) > spread(level) * (1 + 2 / len(values) ** 0.5):
        return Plane(level, stable, factor, verdict="it would widen the spread on stable terrain")
    return Plane(tilted, stable, factor, free_of_tilt=True)
