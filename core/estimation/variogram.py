"""The empirical variogram of a grid: draw a pixel and an offset, evenly over log-spaced lags."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.streams import Stream, generator
from ..statistics.robust import median, semivariance, undithered
from .scores import OUTLIER_NMADS, Scores, Stack

LAG_RATIO = 1.3
# Pairs drawn for a lag that is fitted, and for one that is only plotted.
PAIRS, PLOTTED_PAIRS = 30_000, 10_000
REPEATS = 10
LEAST_PAIRS = 200


@dataclass(frozen=True)
class Variogram:
    """γ at mean lags in metres, its standard error over repeated samples, and the pairs drawn.

    The rest serves the fit of gridded data: `excess` is Matheron's γ less `gamma`, and `mild_excess`
    the same without the outliers that cell means leave out. `halves`,
    `excess_halves` and `inverse_halves` hold γ, the excess and the mean 1 / σ² for the pairs with
    low σ, then with high σ.
    """

    lags: Array
    gamma: Array
    error: Array
    pairs: Array
    excess: Array
    mild_excess: Array
    halves: Array
    excess_halves: Array
    inverse_halves: Array


def lag_edges(shortest: float, longest: float) -> Array:
    """Edges of log-spaced lag classes. The first holds `shortest`."""
    count = max(int(np.ceil(np.log(longest / shortest) / np.log(LAG_RATIO))), 2)
    return 0.9 * shortest * LAG_RATIO ** np.arange(count + 1)


def _draw(
    stack: Stack,
    anchors: Array,
    spacing: tuple[float, float],
    edges: Array,
    pairs: int,
    rng: np.random.Generator,
) -> tuple[Array, Array, Array]:
    """Flat indices of both ends of stable pairs in one lag class, and their distances."""
    (dx, dy), (height, width) = (stack.stride * each for each in spacing), stack.z.shape[1:]
    offsets = edges[0] * (edges[1] / edges[0]) ** rng.random(2048) * np.exp(2j * np.pi * rng.random(2048))
    down, across = np.rint(offsets.imag / dy).astype(np.int32), np.rint(offsets.real / dx).astype(np.int32)
    distance = np.hypot(down * dy, across * dx)
    fits = (distance >= edges[0]) & (distance < edges[1]) & (np.abs(down) < height) & (np.abs(across) < width)
    down, across, distance = down[fits], across[fits], distance[fits]
    parts, found, tried = [(anchors[:0], anchors[:0], distance[:0])], 0, 0
    while len(down) and found < pairs and tried < 4 * pairs:
        size = min(int(1.05 * (pairs - found) * (tried + 1) / (found + 1)) + 16, 4 * pairs - tried)
        # Evenly spread anchors, in order, keep the look-ups close together in memory.
        first = anchors.take(
            ((np.arange(size) + rng.random(size)) * (len(anchors) / size)).astype(np.intp), mode="clip"
        )
        choice = rng.integers(0, len(down), size)
        line = first // np.int32(width)
        row, col = (
            line - line // np.int32(height) * height + down.take(choice),
            first - line * width + across.take(choice),
        )
        second = first + (down * width + across).take(choice)
        # As unsigned numbers, negative positions are beyond the far edge too.
        inside = (row.view(np.uint32) < height) & (col.view(np.uint32) < width)
        good = np.flatnonzero(inside & np.isfinite(stack.z.take(second, mode="clip")))
        parts.append((first.take(good), second.take(good), distance.take(choice.take(good))))
        found, tried = found + len(good), tried + size
    first, second, distance = (np.concatenate(each) for each in zip(*parts))
    return first, second, distance


def empirical_variogram(
    scores: Scores, estimator: str, seed: int, monitor: Monitor, fitted: float, plotted: bool = True
) -> Variogram:
    """γ of the standardised differences, from one pixel to `fitted` metres, and on to the extent if `plotted`."""
    spacing = scores.grid.dx, scores.grid.dy
    edges = lag_edges(min(spacing), min(0.8 * scores.extent, np.inf if plotted else 1.3 * fitted))
    stacks = [each for each in (scores.near, scores.far) if each is not None]
    anchors = [np.flatnonzero(np.isfinite(each.z)).astype(np.int32) for each in stacks]
    switch = (
        np.inf if scores.far is None else max(scores.near.z.shape[1] / 2, scores.far.stride) * min(spacing)
    )

    def one_lag(number: int) -> list[float] | None:
        which = int(edges[number] > switch)
        if not len(anchors[which]):
            return None
        stack, pairs = (
            stacks[which],
            min(PAIRS if edges[number] <= fitted else PLOTTED_PAIRS, 8 * len(anchors[which])),
        )
        first, second, distance = _draw(
            stack,
            anchors[which],
            spacing,
            edges[number : number + 2],
            pairs,
            generator(seed, Stream.GRID_PAIRS, number),
        )
        if len(first) < LEAST_PAIRS:
            return None
        ends = stack.z.take(first), stack.z.take(second)
        jumps, mild = ends[0] - ends[1], np.maximum(*np.abs(ends)) < OUTLIER_NMADS * scores.spread
        inverse = stack.inverse.take(first) * stack.inverse.take(second)

        def estimates(chosen: Array | slice) -> tuple[float, float, float]:
            mean_inverse, part = float(inverse[chosen].mean()), jumps[chosen]
            gamma = semivariance(part, estimator)
            return (
                float(undithered(gamma, scores.step * mean_inverse**0.5)),
                semivariance(part, "matheron") - gamma,
                mean_inverse,
            )

        whole, precise = estimates(slice(None)), inverse > median(inverse[::9])
        low, high = (
            (estimates(np.flatnonzero(precise)), estimates(np.flatnonzero(~precise)))
            if precise.mean() > 0.1
            else (whole, whole)
        )
        repeats = [semivariance(jumps[start::REPEATS], estimator) for start in range(REPEATS)]
        mild_excess = semivariance(jumps * mild, "matheron") - whole[0]
        error = np.std(repeats, ddof=1) / REPEATS**0.5
        return [
            distance.mean(),
            whole[0],
            error,
            len(first),
            whole[1],
            mild_excess,
            *np.transpose([low, high]).ravel(),
        ]

    rows = (
        np.array([row for row in run_pieces(one_lag, range(len(edges) - 1), monitor) if row and row[1] > 0])
        .reshape(-1, 12)
        .T
    )
    return Variogram(
        rows[0], rows[1], rows[2], rows[3].astype(int), rows[4], rows[5], rows[6:8], rows[8:10], rows[10:]
    )
