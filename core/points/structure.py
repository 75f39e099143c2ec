"""The variogram of the ground's heights, and the model that fits it."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..estimation.fit import Observations, fit_components, radii_between, spread
from ..grids.grid import Array
from ..model.components import Component
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..statistics.pairs import Scatter, dense_sample
from ..statistics.variogram import Variogram
from .triangulation import Stencils, Triangulation

# No sum of a few shapes follows real ground more closely than this, however many pairs there are.
_LEAST_ERROR = 0.04
_CONTRAST_POINTS = 40_000
_THINNINGS, _SUBSETS = (1, 4, 16), 4
LEAST_POINTS = 20


def require_relief(z: Array, name: str) -> None:
    """Stop unless there are enough points, and different heights, for a variogram."""
    if len(z) < LEAST_POINTS:
        raise InputError(
            f"'{name}' has {len(z)} distinct point(s), and a variogram needs at least {LEAST_POINTS}. "
            "Add points, or make the DEM by triangulation."
        )
    if not np.ptp(z) > 1e-7:
        raise InputError(
            f"The heights of '{name}' do not vary, so they have no variogram. Check the height field."
        )


def _interpolated(xy: Array, chosen: Array, size: int, monitor: Monitor) -> Stencils | None:
    """The errors of interpolating some of the `chosen` points from `size` others, or each from all the rest."""
    parts = []
    for start in range(0, len(chosen) - size + 1, size)[: _SUBSETS if size < 2000 else 1]:
        some, others = np.sort(chosen[start : start + size]), np.roll(chosen, -start)[size:][: 2 * size]
        with suppress(InputError):
            mesh = Triangulation(xy[some], "", monitor)
            points, stencils = (
                mesh.locate(xy[others]) if len(others) else mesh.left_out(np.arange(size), monitor)
            )
            parts.append(
                stencils._replace(corners=some[stencils.corners]).less(
                    (others if len(others) else some)[points]
                )
            )
    return Stencils(*map(np.concatenate, zip(*parts))) if parts else None


def _contrasts(xy: Array, z: Array, seed: int, monitor: Monitor) -> Observations | None:
    """Mean squared errors of interpolating each point from its neighbours, by triangle size, at three densities.

    Slope dominates the variogram of heights, yet interpolation is blind to it. These see only the roughness,
    and their expected values are linear in the covariance, so they join the same fit.
    """
    rng, groups = generator(seed, Stream.CONTRASTS), []
    chosen = rng.permutation(dense_sample(xy, _CONTRAST_POINTS, rng))
    for thinning in _THINNINGS:
        if (size := len(chosen) // thinning) >= 50 and (
            errors := _interpolated(xy, chosen, size, monitor.quiet())
        ):
            squares = errors.interpolate(z) ** 2
            order = np.argsort((errors.weights * np.hypot(errors.x, errors.y)).sum(axis=1))
            # The largest triangles lie along the hull and across gaps, and are not typical ground.
            for part in np.array_split(order[: len(order) * 49 // 50], int(np.clip(len(order) // 300, 1, 5))):
                if len(part) >= 20 and squares[part].mean() > 1e-12 * z.var():
                    groups.append(
                        (squares[part], errors.where(part), min(len(part), 3 * size * len(part) / len(order)))
                    )
    if not groups:
        return None
    diagonal = float(np.hypot(*np.ptp(xy, axis=0)))
    radii = radii_between(diagonal * 1e-6, diagonal, 1000)
    kernel = np.array([_kernel(errors, radii) for _, errors, _ in groups])
    used = kernel.any(axis=0)
    values = np.array([squares.mean() for squares, _, _ in groups])
    error = np.array([np.sqrt(2 * squares.var() / count) for squares, _, count in groups]) / values
    return Observations(values, np.hypot(error, _LEAST_ERROR), radii[used], kernel[:, used], kernel[:, used])


def _kernel(stencils: Stencils, radii: Array) -> Array:
    """The weights on ρ(radii) that give the stencils' mean variance. They are exact for a ρ linear in d²."""
    (i, j), east, north = stencils.lags()
    kernel = (
        spread(np.hypot(east, north).ravel(), radii, 2)
        @ (2 * stencils.weights[:, i] * stencils.weights[:, j]).ravel()
    )
    kernel[0] += (stencils.weights**2).sum()
    return kernel / len(stencils.weights)


def fit_terrain(
    variogram: Variogram, sites: Scatter | None, seed: int, monitor: Monitor
) -> tuple[Component, ...]:
    """Components that follow the variogram and, if its `sites` are given, the errors of interpolating them too."""
    # Pairs on one contour may differ by rounding alone, and the fit would follow them down to nothing.
    real = variogram.gamma > 1e-12 * variogram.gamma.max(initial=0)
    lags, gamma, pairs = variogram.lags[real], variogram.gamma[real], variogram.pairs[real]
    if len(lags) < 2:
        raise InputError(
            "The variogram of the points has under two lags with any variance. Give more points, a longer "
            "maximum lag, or Matheron's estimator."
        )
    # One landscape holds few independent hills, so its long lags say little.
    error = np.sqrt(2 / pairs + _LEAST_ERROR**2 + (0.15 * lags / lags[-1]) ** 2)
    data = Observations.of_variogram(lags, gamma, error)
    if sites is not None and (contrasts := _contrasts(sites.xy, sites.values, seed, monitor)) is not None:
        data = data.joined(contrasts)
    monitor.progress(0.7)
    return fit_components(data, 1.2 * lags[0], 8 * lags[-1])
