"""The vertical offset and the tilt between two DEMs, fitted robustly on all stable terrain."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..estimation.estimators import dithered, median, nmad, undithered
from ..estimation.sampling import sample_tiles
from ..grid import Array, Grid, Window
from ..monitor import Monitor
from ..parallel import generator
from ..sources import Source, cell_sums, factor_for

# Tukey's biweight gives no weight to differences beyond this many NMADs.
CUTOFF = 3.5
CELLS = 128
SAMPLE_PIXELS = 60_000
# χ² with two degrees of freedom that a term must reach: about 1 in 200 by chance.
SUPPORT = 11.0


def plane_terms(grid: Grid, rows: Array, cols: Array) -> Array:
    """1, east and north, stacked, at positions in pixels. Both are 0 at the centre and span 1."""
    return np.stack([np.ones(np.shape(rows)), cols / grid.cols - 0.5, 0.5 - rows / grid.rows])


def plane_over(plane: Array, grid: Grid, window: Window) -> Array:
    """A plane, given by its coefficients of `plane_terms`, at the pixels of a window."""
    east = (np.arange(window.col, window.col + window.cols) + 0.5) / grid.cols - 0.5
    north = 0.5 - (np.arange(window.row, window.row + window.rows)[:, None] + 0.5) / grid.rows
    return (plane[0] + plane[1] * east).astype(np.float32) + (plane[2] * north).astype(np.float32)


def biweight(residual: Array, valid: Array) -> Array:
    """Tukey's weights, scaled on the valid residuals; 0 elsewhere."""
    sizes = np.abs(residual[valid][:: max(residual.size // 20_000, 1)])
    scale = max(1.4826 * median(sizes), float(np.minimum(sizes, np.percentile(sizes, 80)).mean()), 1e-6)
    return np.maximum(1 - (residual / np.float32(CUTOFF * scale)) ** 2, 0) ** 2 * valid


def robust_spread(values: Array, step: float) -> float:
    """NMAD of finite values that may come in whole steps."""
    return float(np.sqrt(undithered(nmad(dithered(values, step, generator(0))) ** 2, step)))


@dataclass(frozen=True)
class Plane:
    """The plane in a difference, as coefficients of `plane_terms`.

    `verdict` says why there is no tilt, if one was sought. `stable` counts the pixels used in each
    cell of `factor` pixels a side.
    """

    coefficients: Array
    tilted: bool
    verdict: str
    stable: Array
    factor: int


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


def fit_plane(difference: Source, tilt: bool, step: float, seed: int, monitor: Monitor) -> Plane | None:
    """Start on a sample, then take one Newton step on every pixel. None if there are no pixels.

    `difference` is NaN off stable terrain, and rounded to `step` if that is not 0.
    """
    grid = difference.grid
    windows, stack = sample_tiles(difference, 32, 256, seed, monitor.part(0, 0.05))
    if not windows:
        return None
    tile, row, col = (
        each[:: max(np.isfinite(stack).sum() // SAMPLE_PIXELS, 1)] for each in np.nonzero(np.isfinite(stack))
    )
    corners = np.array(windows)[tile]
    values = dithered(stack[tile, row, col].astype(float), step, generator(seed))
    terms = plane_terms(grid, corners[:, 0] + row + 0.5, corners[:, 1] + col + 0.5)

    def spread(plane: Array) -> float:
        return nmad(values - plane @ terms)

    starts = [_robust_start(values, terms[:count]) for count in ((1, 3) if tilt else (1,))]
    start = min(starts, key=spread)
    limit = np.float32(CUTOFF * max(spread(start), step, 1e-4))

    def layers(window: Window) -> Sequence[Array]:
        residual = difference.read(window) - plane_over(start, grid, window)
        used = np.abs(residual) < limit
        residual[~used] = 0
        square = (residual / limit) ** 2
        return residual * (1 - square) ** 2, (1 - square) * (1 - 5 * square) * used, used

    factor = factor_for(grid, CELLS)
    pull, stiffness, stable = cell_sums(grid, layers, factor, monitor.part(0.05, 1))
    rows, cols = np.nonzero(stable)
    cells = plane_terms(
        grid, np.minimum((rows + 0.5) * factor, grid.rows), np.minimum((cols + 0.5) * factor, grid.cols)
    )
    weights = stable[rows, cols] * max(stiffness.sum() / stable.sum(), 0.5)
    heights = start @ cells + pull[rows, cols] / weights
    level = (
        np.array([np.average(heights, weights=weights), 0, 0])
        if start[1:].any()
        else start + np.r_[pull.sum() / weights.sum(), 0, 0]
    )
    if not tilt:
        return Plane(level, False, "", stable, factor)

    inverse = np.linalg.pinv((cells * weights) @ cells.T, 1e-9)
    tilted = inverse @ (cells * weights) @ heights
    groups = sum(
        (each - each.min()) * 10 // (np.ptp(each) + 1) * base for each, base in ((rows, 10), (cols, 1))
    )
    scores = inverse[1:] @ [
        np.bincount(groups, each) for each in cells * weights * (heights - tilted @ cells)
    ]
    if tilted[1:] @ np.linalg.pinv(scores @ scores.T + 1e-18 * np.eye(2)) @ tilted[1:] < SUPPORT:
        return Plane(level, False, "it is within its own uncertainty", stable, factor)
    # A gain or loss under the sample's own noise says nothing against a tilt that all pixels support.
    if spread(tilted) > spread(level) * (1 + 0.5 / len(values) ** 0.5):
        return Plane(
            starts[0] if start[1:].any() else level,
            False,
            "it would widen the spread on stable terrain",
            stable,
            factor,
        )
    return Plane(tilted, True, "", stable, factor)
