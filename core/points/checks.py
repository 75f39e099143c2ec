"""How far to trust a simulation: withheld points, and the histogram and variogram of its realisations."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ..grids.grid import Array, Grid
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..runtime.wording import rounded
from ..statistics.pairs import Scatter
from ..statistics.robust import matheron
from ..statistics.variogram import Variogram, empirical_variograms, point_classes
from .cloud import random_centres
from .histogram import SCORES, weighted_quantiles
from .holes import Round, withholding_rounds
from .kriging import Kriging
from .triangulation import Stencils

LEAST_CHECKED = 50
# Kriging with a fair model has at most this many times the RMSE of a TIN.
WORSE_THAN_TIN = 1.5
# An RMSE under this share of the relief is rounding, as on a plane.
_EXACT = 1e-6
SHARES = np.linspace(0.005, 0.995, 100)


@dataclass(frozen=True)
class Withheld:
    """For each withheld point: the errors of the mean and of a TIN, in metres, and the normal score of its
    height in its local distribution.

    `carried` is the root mean square σ of the DEM's pixels over that of these points, for the mean and for a TIN.
    It makes the points' RMSE the DEM's.
    """

    errors: Array
    tin_errors: Array
    scores: Array
    carried: Array

    @property
    def rmse(self) -> float:
        """Of the simulation's mean, in metres."""
        return float(self.carried[0] * np.sqrt(np.mean(self.errors**2)))

    @property
    def tin_rmse(self) -> float:
        """Of linear interpolation from the same points, in metres."""
        return float(self.carried[1] * np.sqrt(np.mean(self.tin_errors**2)))

    def coverage(self, level: float = 0.95) -> float:
        """The share of points inside the central interval of this probability."""
        return float(np.mean(np.abs(self.scores) <= ndtri(0.5 + level / 2)))


def _variances(terrain: Kriging, stencils: Stencils, sigma: Array) -> Array:
    """What the model expects of the mean's squared errors, and of a TIN's."""
    return np.array([sigma**2, terrain.linear_variance(stencils)])


def _predicted(terrain: Kriging, withheld: Round, monitor: Monitor) -> Array:
    """Rows of error, TIN error, normal score and two variances, from the analysis redone without those points."""
    steps, xy, z = monitor.steps(fit=9, predict=1), terrain.xy[withheld.tested], terrain.z[withheld.tested]
    silent = Monitor(steps["fit"].progress, is_cancelled=monitor.is_cancelled)
    try:
        rest = Kriging(terrain.xy[withheld.kept], terrain.z[withheld.kept], terrain.options, "", silent)
    except InputError:
        return np.empty((5, 0))
    inside, stencils = rest.mesh.locate(xy)
    truth, (mean, sigma) = z[inside], rest.predict(xy[inside], steps["predict"]).T
    quantiles = rest.distributions.draw(
        np.tile(mean[:, None], len(SCORES)), sigma, np.tile(SCORES, (len(mean), 1))
    )
    scores = [np.interp(height, each, SCORES) for height, each in zip(truth, quantiles)]
    return np.array(
        [mean - truth, stencils.interpolate(rest.z) - truth, scores, *_variances(rest, stencils, sigma)]
    )


def withhold(terrain: Kriging, grid: Grid, monitor: Monitor) -> Withheld | None:
    """Predict points that stand for the grid's pixels, each as the first node of a path. None if there are too few.

    Pixels and points outside the hull are not counted, since a TIN has no value there.
    """
    rng = generator(terrain.options.seed, Stream.WITHHELD)
    places = random_centres(grid, 20_000, rng)[2]
    # A grid beside the points is checked by the points themselves.
    places = places[inside][:5000] if len(inside := terrain.mesh.locate(places)[0]) else terrain.xy[:5000]
    rounds = withholding_rounds(terrain.xy, places, rng) if len(terrain.z) >= LEAST_CHECKED else []
    parts = [_predicted(terrain, each, part) for each, part in zip(rounds, monitor.split([1] * len(rounds)))]
    errors, tin_errors, scores, *expected = np.hstack([np.empty((5, 0)), *parts])
    if not len(errors):
        monitor.warn(
            f"{len(terrain.z)} points are too few to withhold any, so the uncertainty is not checked.",
            "unchecked",
            "Use more points.",
        )
        return None
    carried = np.ones(2)
    if len(inside):
        of_pixels = _variances(
            terrain, terrain.mesh.locate(places)[1], terrain.predict(places, monitor.quiet())[:, 1]
        )
        of_points = np.mean(expected, axis=1)
        if terrain.roughened:
            # The withheld points lie on the lines, where such ground is easier to predict than the model says.
            of_points = np.minimum(of_points, np.mean(np.square([errors, tin_errors]), axis=1) + 1e-30)
        carried = np.sqrt(of_pixels.mean(axis=1) / of_points)
    found = Withheld(errors, tin_errors, scores, carried)
    monitor.info(
        f"{len(errors):,} withheld points put the DEM's RMSE at {rounded(found.rmse)} m (a TIN's at "
        f"{rounded(found.tin_rmse)} m); {found.coverage():.1%} fall inside the 95% interval."
    )
    _judge(found, terrain, monitor)
    return found


def _judge(found: Withheld, terrain: Kriging, monitor: Monitor) -> None:
    if terrain.thinned is not None:
        monitor.warn(
            "The withheld points lie on survey lines or contours, where heights are easier to predict than between "
            "them. Their share inside the interval may flatter the DEM, and its RMSE may be off by a factor of two.",
            "check-weak",
            "To check it, survey some points between the lines.",
        )
    if terrain.regular is not None:
        monitor.warn(
            "The points are evenly spaced, so none can check the ground at less than their spacing. The uncertainty "
            "there rests on an assumed roughness, and is too wide where the ground is smooth.",
            "check-weak",
            "To check it, survey some points between the others.",
        )
    if found.rmse > WORSE_THAN_TIN * found.tin_rmse > _EXACT * np.ptp(terrain.z):
        monitor.warn(
            f"The mean DEM's RMSE is {rounded(found.rmse / found.tin_rmse, 2)} times a TIN's, so the model does not "
            "suit these points, and the error bars of areas may be wrong.",
            "model-unsuited",
            "Look for blunders and cliffs, or make the DEM by triangulation.",
        )
    if (count := len(found.errors)) < 100:
        monitor.warn(
            f"Only {count} points could be withheld, so the check of the uncertainty is weak.",
            "weak-evidence",
            "Use more points.",
        )
    if count >= 30 and found.coverage() < 0.9 - 0.22 / count**0.5:
        monitor.warn(
            f"Only {found.coverage():.0%} of withheld points fall inside the 95% interval, so the uncertainty is "
            "too small.",
            "check-failed",
            "Look for blunders and cliffs, or try another model.",
        )


@dataclass(frozen=True)
class Reproduction:
    """Some realisations beside the points, inside the points' hull. Rows are realisations.

    Quantiles are at `SHARES`. `variance_ratio` is the realisations' variance over the declustered points'.
    """

    data_quantiles: Array
    quantiles: Array
    variance_ratio: float
    variograms: Sequence[Variogram]


def reproduction(terrain: Kriging, grid: Grid, values: Array, monitor: Monitor) -> Reproduction | None:
    """Compare a sample of cells in the first ten realisations with the points. None if too few are in the hull."""
    seed = terrain.options.seed
    rows, cols, xy = random_centres(grid, 40_000, generator(seed, Stream.REPRODUCTION))
    inside = terrain.mesh.locate(xy)[0]
    if len(inside) < 0.7 * len(rows):
        monitor.warn(
            f"{1 - len(inside) / len(rows):.0%} of the grid lies outside the area that the points enclose. Heights "
            "there are extrapolated, and withheld points cannot check them.",
            "extrapolated",
            "Use a smaller extent.",
        )
    if len(inside) < 20:
        return None
    xy, heights = xy[inside], values[rows[inside], cols[inside], :10].astype(float)
    sites = (Scatter(xy, each - terrain.trend.at(xy), seed) for each in heights.T)
    variograms = [
        empirical_variograms(point_classes(each, most=5000), matheron, seed, monitor.quiet())[0]
        for each in sites
    ]
    variance = terrain.weights @ (terrain.z - terrain.weights @ terrain.z) ** 2
    ratio = float(heights.var(axis=0).mean() / variance)
    covered = (np.abs(terrain.xy / [grid.cols * grid.dx, -grid.rows * grid.dy] - 0.5) <= 0.5).all(axis=1)
    if covered.mean() > 0.98 and len(xy) > 400 and abs(ratio - 1) > 0.15:
        monitor.warn(
            f"The realisations have {ratio:.0%} of the points' variance, so they reproduce the histogram poorly. "
            "The points may be too few for ground this uneven, or the model may not suit them.",
            "model-unsuited",
            "Use more points, or let the model be fitted.",
        )
    return Reproduction(
        weighted_quantiles(terrain.z, terrain.weights, SHARES),
        np.quantile(heights, SHARES, axis=0).T,
        ratio,
        variograms,
    )


class Simulation(NamedTuple):
    """The realisations, along the last axis of `values`, with what they were made from and their checks."""

    terrain: Kriging
    grid: Grid
    values: Array
    withheld: Withheld | None
    reproduction: Reproduction | None
