"""How far to trust a simulation: withheld points, and the histogram and variogram of its realisations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

from ..grids.grid import Array, Grid
from ..model.error_model import Component
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..runtime.wording import rounded
from .cloud import centres
from .histogram import SCORES, weighted_quantiles
from .kriging import Kriging
from .structure import PointVariogram

MOST_WITHHELD = 3000
LEAST_POINTS = 50
SHARES = np.linspace(0.005, 0.995, 100)


@dataclass(frozen=True)
class Withheld:
    """For each withheld point: the errors of the mean and of a TIN, in metres, and the normal score of its
    height in its local distribution."""

    errors: Array
    tin_errors: Array
    scores: Array

    @property
    def rmse(self) -> float:
        """Of the simulation's mean, in metres."""
        return float(np.sqrt(np.mean(self.errors**2)))

    @property
    def tin_rmse(self) -> float:
        """Of linear interpolation from the same points, in metres."""
        return float(np.sqrt(np.mean(self.tin_errors**2)))

    def coverage(self, level: float = 0.95) -> float:
        """The share of points inside the central interval of this probability."""
        return float(np.mean(np.abs(self.scores) <= ndtri(0.5 + level / 2)))


def withhold(
    xy: Array, z: Array, components: Sequence[Component] | None, local: bool, seed: int, monitor: Monitor
) -> Withheld | None:
    """Redo the whole analysis without a tenth of the points, and predict those. None if there are too few.

    Each is predicted at its own position, as the first node of a path would be. Those outside the hull of the
    rest are not counted, since a TIN has no value there.
    """
    out = np.zeros(len(z), bool)
    out[generator(seed, Stream.WITHHELD).permutation(len(z))[: min(len(z) // 10, MOST_WITHHELD)]] = True
    inside = np.empty(0)
    if len(z) >= LEAST_POINTS:
        silent = Monitor(monitor.part(0, 0.9).progress, is_cancelled=monitor.is_cancelled)
        try:
            rest = Kriging(xy[~out], z[~out], components, local, seed, "", silent)
            inside, stencils = rest.mesh.locate(xy[out])
        except InputError:
            pass
    if not len(inside):
        monitor.warn(f"{len(z)} points are too few to withhold any, so the uncertainty is not checked.")
        return None
    truth, (mean, sigma) = z[out][inside], rest.predict(xy[out][inside], monitor.part(0.9, 1)).T
    quantiles = rest.distributions.draw(
        np.tile(mean[:, None], len(SCORES)), sigma, np.tile(SCORES, (len(mean), 1))
    )
    scores = np.array([np.interp(height, each, SCORES) for height, each in zip(truth, quantiles)])
    found = Withheld(mean - truth, stencils.interpolate(rest.z) - truth, scores)
    monitor.info(
        f"{len(truth):,} withheld points: RMSE {rounded(found.rmse)} m (a TIN gives {rounded(found.tin_rmse)} m); "
        f"{found.coverage():.1%} fall inside the 95% interval."
    )
    if len(truth) < 30:
        monitor.warn(f"Only {len(truth)} points could be withheld, so the check of the uncertainty is weak.")
    elif found.coverage() < 0.9 - 0.22 / len(truth) ** 0.5:
        monitor.warn(
            f"Only {found.coverage():.0%} of withheld points fall inside the 95% interval, so the uncertainty is "
            "too small. Look for blunders and cliffs, or try another model."
        )
    return found


@dataclass(frozen=True)
class Reproduction:
    """Some realisations beside the points, inside the points' hull. Rows are realisations.

    Quantiles are at `SHARES`. `variance_ratio` is the realisations' variance over the declustered points'.
    """

    data_quantiles: Array
    quantiles: Array
    variance_ratio: float
    variograms: Sequence[PointVariogram]


def reproduction(
    terrain: Kriging, grid: Grid, values: Array, seed: int, monitor: Monitor
) -> Reproduction | None:
    """Compare a sample of cells in the first ten realisations with the points. None if too few are in the hull."""
    rng = generator(seed, Stream.REPRODUCTION)
    rows, cols = np.divmod(rng.choice(grid.whole.size, min(grid.whole.size, 40_000), False), grid.cols)
    inside = terrain.mesh.locate(centres(grid, rows, cols))[0]
    if len(inside) < 0.7 * len(rows):
        monitor.warn(
            f"{1 - len(inside) / len(rows):.0%} of the grid lies outside the area that the points enclose. Heights "
            "there are extrapolated, and withheld points cannot check them."
        )
    if len(inside) < 20:
        return None
    rows, cols, some = rows[inside], cols[inside], values[..., :10]
    heights, found = some[rows, cols].astype(float), []
    for lag in np.unique(np.geomspace(1, max(grid.diagonal / 2 / grid.dx, 2), 20).astype(int)):
        monitor.check()
        offsets = lag * grid.dx * np.exp(2j * np.pi * rng.random(len(rows)))
        down, across = (
            np.rint(offsets.imag / grid.dy).astype(int),
            np.rint(offsets.real / grid.dx).astype(int),
        )
        pairs = terrain.mesh.locate(centres(grid, rows + down, cols + across))[0]
        ends = (rows + down)[pairs], (cols + across)[pairs]
        on = (ends[0] >= 0) & (ends[0] < grid.rows) & (ends[1] >= 0) & (ends[1] < grid.cols)
        if on.sum() >= 10:
            gamma = np.mean((heights[pairs[on]] - some[ends[0][on], ends[1][on]]) ** 2, axis=0) / 2
            found.append([np.hypot(down * grid.dy, across * grid.dx)[pairs[on]].mean(), on.sum(), *gamma])
    table = np.reshape(found, (-1, 2 + some.shape[-1])).T
    variance = terrain.weights @ (terrain.z - terrain.weights @ terrain.z) ** 2
    ratio = float(heights.var(axis=0).mean() / variance)
    covered = (np.abs(terrain.xy / [grid.cols * grid.dx, -grid.rows * grid.dy] - 0.5) <= 0.5).all(axis=1)
    if covered.mean() > 0.98 and len(rows) > 400 and abs(ratio - 1) > 0.15:
        monitor.warn(
            f"The realisations have {ratio:.0%} of the points' variance, so they reproduce the histogram poorly. "
            "The points may be too few for ground this uneven, or the model may not suit them."
        )
    return Reproduction(
        weighted_quantiles(terrain.z, terrain.weights, SHARES),
        np.quantile(heights, SHARES, axis=0).T,
        ratio,
        [PointVariogram(table[0], gamma, table[1]) for gamma in table[2:]],
    )
