"""The error model of a DEM made from points. Its pixels share their points, so even independent errors spread.

The model is fitted to what it must get right: the variance of the means of squares of every size, and γ between
near pixels.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..estimation.fit import Observations, fit_components
from ..grids.grid import Array, Grid, block_sums
from ..model.components import Component
from ..model.error_model import DEM, ErrorModel
from ..model.support import Support
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.streams import Stream, generator
from .chords import Chords
from .cloud import random_centres
from .kriging import Kriging
from .tin import Tin

ERROR, COMPONENTS = 0.02, 3
NEAR_LAGS = (1, 2, 4)
ANCHORS = 3000
# Pixels less precise than this quantile of σ count as if they had that σ, so that a few wide gaps do not rule.
LOUDEST = 0.95
# Components that reach this many times the points' spacing are errors that the points share, whatever the local σ.
SHARED_SPACINGS = 10
# Where the furthest tenth of the pixels are this many times further from a point than most, no one range fits all.
UNEVEN = 4.0
MOST_HELD = 40_000_000


def _sides(grid: Grid) -> list[int]:
    return [2**n for n in range(max(min(grid.whole.shape).bit_length() - 1, 1))]


def _fitted(grid: Grid, squares: Observations, gamma: Array) -> tuple[Component, ...]:
    """Components of unit variance in all, from the squares' variances and γ at the `NEAR_LAGS`."""
    lags, usable = np.multiply(NEAR_LAGS, grid.pixel), gamma > 1e-9
    near = Observations.of_variogram(lags[usable], gamma[usable], np.full(usable.sum(), 2 * ERROR))
    found = fit_components(squares.joined(near), 0.6 * grid.pixel, 30 * grid.diagonal, COMPONENTS)
    return tuple(each.times(1 / sum(c.variance for c in found)) for each in found)


def _model(grid: Grid, unit: tuple[Component, ...], sigma: Array, distance: Array) -> ErrorModel:
    """From components of unit variance, and a sample of the pixels' σ and of their distances to a point."""
    variance, typical = float(np.mean(sigma**2)), float(np.median(distance))
    shared = [each for each in unit if each.range > 2 * SHARED_SPACINGS * max(typical, grid.pixel)]
    level = float(np.minimum(sigma, np.quantile(sigma, LOUDEST)).mean() ** 2)
    if (
        len(shared) == len(unit)
        or level * sum(each.variance for each in shared) > np.quantile(sigma, 0.1) ** 2
    ):
        shared = []
    floor, rest = level * sum(each.variance for each in shared), [each for each in unit if each not in shared]
    components = [each.times((variance - floor) / sum(c.variance for c in rest)) for each in rest]
    components += [replace(each.times(level), scaled=False) for each in shared]
    caveats = (
        "The DEM's points are very unevenly spread, and its model holds their average correlation. Error bars of "
        "areas within the widest gaps are too small, and those of densely surveyed areas too large.",
    ) * bool(np.quantile(distance, 0.9) > UNEVEN * max(typical, grid.pixel))
    return ErrorModel(tuple(components), caveats=caveats, subject=DEM, support=Support.of(grid))


def tin_model(tin: Tin, grid: Grid, seed: int, monitor: Monitor) -> ErrorModel | None:
    """From the exact covariance of random pairs of pixels, and its `Chords`. None if no pixel has an error."""
    rng = generator(seed, Stream.DERIVED_MODEL)
    places = random_centres(grid, 50_000, rng)[2]
    if not (tin.at_many(places, monitor.quiet())[:, 1] > 0).any():
        # A narrow survey may fill too little of its grid for any of those to fall on it.
        places = tin.xy[tin.mesh.triangles[rng.integers(0, len(tin.mesh.triangles), ANCHORS)]].mean(axis=1)
    sigma = tin.at_many(places, monitor.quiet())[:, 1]
    places, sigma = places[sigma > 0][:ANCHORS], sigma[sigma > 0][:ANCHORS]
    if not len(places):
        return None
    loudest, lags = (
        np.quantile(sigma, LOUDEST),
        grid.pixel * 2 ** np.arange(-1, np.log2(grid.diagonal / grid.pixel) + 0.5, 0.25),
    )
    offsets = np.exp(2j * np.pi * rng.random(len(places)))[:, None].view(float)

    def mean_correlation(lag: float) -> float:
        other = tin.at(places + lag * offsets)[:, 1]
        both = other > 0
        weights = np.minimum(loudest / sigma[both], 1) * np.minimum(loudest / other[both], 1)
        shared = weights @ tin.covariance(places[both], (places + lag * offsets)[both])
        return float(shared / (weights @ (sigma * other)[both])) if both.sum() > len(both) / 20 else np.nan

    rho = np.r_[1, list(run_pieces(mean_correlation, lags.tolist(), monitor))]
    lags, rho, sides = np.r_[0, lags][np.isfinite(rho)], rho[np.isfinite(rho)], _sides(grid)
    squares = Observations.of_squares(grid, sides, np.ones(len(sides)), np.full(len(sides), ERROR))
    means = np.maximum(squares.scaled @ np.interp(squares.radii, lags, rho), 0.5 / np.square(sides))
    chords = Chords.measured(tin, places, [side * grid.pixel for side in sides], loudest, monitor)
    for each in (cut := chords.caveats(means)):
        monitor.info(each)
    if tin.interpolation is not None:
        means += chords.shares * (1 - means)
    unit = _fitted(
        grid, replace(squares, values=means), 1 - np.interp(np.multiply(NEAR_LAGS, grid.pixel), lags, rho)
    )
    model, outliers = (
        _model(grid, unit, sigma, cKDTree(tin.xy, balanced_tree=False).query(places)[0]),
        tin.outliers(),
    )
    tails = outliers and tin_model(outliers, grid, seed, monitor.quiet())
    return replace(model, tails=tails.components if tails else (), caveats=tin.caveats + model.caveats + cut)


def simulation_model(terrain: Kriging, grid: Grid, values: Array, monitor: Monitor) -> ErrorModel | None:
    """From the spread of the realisations inside the points' hull. None if they have none."""
    rows, cols, places = random_centres(grid, 20_000, generator(terrain.options.seed, Stream.DERIVED_MODEL))
    inside = terrain.mesh.locate(places)[0]
    inside = inside if len(inside) > 20 else np.arange(len(places))
    mean, sigma = np.empty((2, *grid.whole.shape), np.float32)
    for tile in grid.whole.tiles(64):
        monitor.check()
        mean[tile.slices], sigma[tile.slices] = (
            f(values[tile.slices], axis=2, dtype=float) for f in (np.mean, np.std)
        )
    sampled = sigma[rows[inside], cols[inside]]
    if not (loudest := np.quantile(sampled, LOUDEST)) > 0:
        return None
    weights = np.minimum(loudest / np.maximum(sigma, 1e-30), 1) * (sigma < 3 * loudest)
    count, sides = int(np.clip(MOST_HELD // grid.whole.size, 2, values.shape[-1])), _sides(grid)

    def moments(errors: Array) -> Array:
        """Sums of squares over the squares of each size, then of products at the near lags."""
        products = [
            np.sum(errors[n:] * errors[:-n], dtype=float)
            + np.sum(errors[:, n:] * errors[:, :-n], dtype=float)
            for n in NEAR_LAGS
        ]
        sums = [np.sum(np.square(errors, dtype=float))]
        for _ in sides[1:]:
            # Whole squares only: the smaller ones at an edge would pass for a long range.
            errors = block_sums(errors[: len(errors) // 2 * 2, : len(errors.T) // 2 * 2], 2)
            sums.append(np.sum(errors**2))
        return np.array([*sums, *products])

    found = np.sum(
        list(run_pieces(lambda n: moments((values[..., n] - mean) * weights), range(count), monitor)), axis=0
    )
    ratios = found / np.maximum(moments(sigma * weights), 1e-300)
    ratios, blocks = ratios / ratios[0], np.maximum(np.count_nonzero(weights) / np.square(sides), 1)
    squares = Observations.of_squares(
        grid, sides, ratios[: len(sides)], np.sqrt(ERROR**2 + 2 / (blocks * (count - 1)))
    )
    return _model(
        grid, _fitted(grid, squares, 1 - ratios[len(sides) :]), sampled, terrain.tree.query(places[inside])[0]
    )
