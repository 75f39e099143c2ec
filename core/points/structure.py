"""The variogram of the ground's heights, and the model that fits it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..estimation.fit import Observations, fit_components
from ..grids.grid import Array
from ..model.error_model import Component
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..statistics.robust import semivariance
from .pairs import LEAST_PAIRS, dense_sample, pairs_by_lag
from .triangulation import Stencils, Triangulation

AZIMUTHS = (0, 45, 90, 135)
# No sum of a few shapes follows real ground more closely than this, however many pairs there are.
_LEAST_ERROR = 0.04
_CONTRAST_POINTS = 40_000
_RADII = 500


@dataclass(frozen=True)
class PointVariogram:
    """γ in m² at mean lags in metres, and the pairs behind it. `azimuth` is None for all directions."""

    lags: Array
    gamma: Array
    pairs: Array
    azimuth: int | None = None

    @property
    def error(self) -> Array:
        """The standard error of γ, if the pairs were independent."""
        return self.gamma * np.sqrt(2 / self.pairs)


def matheron(differences: Array) -> float:
    """Half the mean square."""
    return semivariance(differences, "matheron")


def point_variograms(
    xy: Array,
    z: Array,
    edges: Array,
    seed: int,
    monitor: Monitor,
    estimator: Callable[[Array], float] = matheron,
    azimuths: tuple[int, ...] = (),
) -> list[PointVariogram]:
    """The omnidirectional variogram, then one within 22.5° of each azimuth (clockwise from north).

    A class with too few pairs joins the next. `estimator` takes the pairs' differences, whose signs are random.
    """
    directions = (None, *azimuths)
    rows: list[list[tuple[float, float, int]]] = [[] for _ in directions]
    waiting = [np.empty((2, 0)) for _ in directions]
    for first, second, distance in pairs_by_lag(xy, edges, seed, monitor):
        found = np.array([distance, z[first] - z[second]])
        bearing = np.degrees(np.arctan2(*(xy[first] - xy[second]).T)) if azimuths else distance
        for n, azimuth in enumerate(directions):
            monitor.check()
            own = found if azimuth is None else found[:, (bearing - azimuth + 22.5) % 180 < 45]
            waiting[n] = np.hstack([waiting[n], own])
            if (count := waiting[n].shape[1]) >= min(LEAST_PAIRS, len(z) // 2):
                rows[n].append((waiting[n][0].mean(), estimator(waiting[n][1]), count))
                waiting[n] = np.empty((2, 0))
    tables = (np.array(each).reshape(-1, 3).T for each in rows)
    return [PointVariogram(t[0], t[1], t[2].astype(int), azimuth) for t, azimuth in zip(tables, directions)]


def _contrasts(xy: Array, z: Array, seed: int, monitor: Monitor) -> Observations | None:
    """Mean squared errors of interpolating each point from its neighbours, by triangle size, at three densities.

    Slope dominates the variogram of heights, yet interpolation is blind to it. These see only the roughness,
    and their expected values are linear in the covariance, so they join the same fit.
    """
    rng, groups = generator(seed, Stream.CONTRASTS), []
    chosen = rng.permutation(dense_sample(xy, _CONTRAST_POINTS, rng))
    for size in (len(chosen), len(chosen) // 4, len(chosen) // 16):
        if size < 50:
            break
        some = np.sort(chosen[:size])
        try:
            mesh = Triangulation(xy[some], "", monitor.quiet())
        except InputError:
            break
        points, stencils = mesh.left_out(np.arange(size), monitor.quiet())
        errors = stencils.less(points)
        squares = errors.interpolate(z[some]) ** 2
        order = np.argsort((stencils.weights * np.hypot(stencils.x, stencils.y)).sum(axis=1))
        # The largest triangles lie along the hull and across gaps, and are not typical ground.
        for part in np.array_split(order[: len(order) * 49 // 50], int(np.clip(size // 300, 1, 5))):
            if len(part) >= 20 and squares[part].mean() > 1e-12 * z.var():
                groups.append((squares[part], errors.where(part)))
    if not groups:
        return None
    diagonal = float(np.hypot(*np.ptp(xy, axis=0)))
    radii = np.r_[0, np.geomspace(diagonal * 1e-6, diagonal, _RADII * 2)]
    kernel = np.array([_kernel(errors, radii) for _, errors in groups])
    used = kernel.any(axis=0)
    values = np.array([squares.mean() for squares, _ in groups])
    error = np.array([np.sqrt(2 * squares.var() / len(squares)) for squares, _ in groups]) / values
    return Observations(values, np.hypot(error, _LEAST_ERROR), radii[used], kernel[:, used], kernel[:, used])


def _kernel(stencils: Stencils, radii: Array) -> Array:
    """The weights on ρ(radii) that give the stencils' mean variance. They are exact for a ρ linear in d²."""
    i, j = np.triu_indices(4, 1)
    squares = (
        (stencils.x[:, i] - stencils.x[:, j]) ** 2 + (stencils.y[:, i] - stencils.y[:, j]) ** 2
    ).ravel()
    products = 2 * (stencils.weights[:, i] * stencils.weights[:, j]).ravel()
    position = np.interp(squares, radii**2, np.arange(len(radii)))
    below = np.minimum(position.astype(np.intp), len(radii) - 2)
    kernel = np.bincount(below, products * (below + 1 - position), len(radii))
    kernel += np.bincount(below + 1, products * (position - below), len(radii))
    kernel[0] += (stencils.weights**2).sum()
    return kernel / len(stencils.weights)


def fit_terrain(
    variogram: PointVariogram, xy: Array, z: Array, seed: int, monitor: Monitor, with_roughness: bool = True
) -> tuple[Component, ...]:
    """Components that follow the variogram and, `with_roughness`, the errors of interpolation too."""
    usable = variogram.gamma > 0
    if usable.sum() < 2:
        raise InputError(
            "The variogram of the points has under two lags with any variance. Give more points, a longer "
            "maximum lag, or Matheron's estimator."
        )
    lags, gamma = variogram.lags[usable], variogram.gamma[usable]
    # One landscape holds few independent hills, so its long lags say little.
    error = np.sqrt(2 / variogram.pairs[usable] + _LEAST_ERROR**2 + (0.15 * lags / lags[-1]) ** 2)
    data = Observations.of_variogram(lags, gamma, error)
    if with_roughness and (contrasts := _contrasts(xy, z, seed, monitor)) is not None:
        data = data.joined(contrasts)
    monitor.progress(0.7)
    return fit_components(data, 1.2 * lags[0], 8 * lags[-1])
