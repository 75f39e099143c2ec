"""Where flat triangles beat kriging, which carries the slope of a pile past its toe and digs a moat in the yard."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import distance_transform_edt, uniform_filter
from scipy.optimize import minimize
from scipy.special import expit

from ..grids.grid import Array, Grid, centres
from ..runtime.monitor import Monitor
from .cloud import in_chunks, waited_for
from .roughness import LEAST_IN_CLASS
from .triangulation import Stencils, Triangulation

# The likeliest coefficients before any point is seen, and the deviance of straying one unit from them.
_PRIOR, _PENALTY = np.array([-2.0, 0.0, 0.0]), 0.15
# What the triangles must gain in deviance, after that penalty.
_WORTH = 6.0
# And they must leave under this share of the RMSE. A slight gain among dense points says nothing of the gaps.
_MOST_LEFT = 0.93
# The mean moves by at most this many σ.
_FURTHEST = 4.0
# Slopes under this share of the usual one count as level.
_LEVEL = 1e-3


def _forms(stencils: Stencils, z: Array) -> tuple[Array, Array]:
    """The mean squares of the distance to the corners, and of the slope up to them. Neither steps at an edge."""
    rises = z[stencils.corners] - stencils.interpolate(z)[:, None]
    reach = stencils.reach() + 1e-300
    return reach, (np.maximum(stencils.weights, 0) * rises**2).sum(axis=1) / reach


def _traits(reach: Array, slopes: Array, level: float) -> Array:
    """Rows of the logarithms of size and of levelness."""
    return np.log([reach, 1 / (slopes + level)]).T / 2


def _shares(traits: Array, coefficients: Array) -> Array:
    """The TIN's share, for traits less the usual ones."""
    return expit(coefficients[0] + traits @ coefficients[1:])


def _believed(gaps: Array, sigma: Array) -> Array:
    """A triangle far from where kriging is sure may bridge a ditch or a bank, as slivers along the hull do."""
    return np.clip(gaps, -_FURTHEST * sigma, _FURTHEST * sigma)


def _on_contours(own: Array, corners: Array) -> bool:
    """Whether most points on slopes have a corner's very height. A level triangle then says nothing of the ground."""
    same = np.abs(corners - own[:, None]) <= 1e-9 * np.ptp(corners)
    sloping = ~same.all(axis=1)
    return bool(same[sloping].any(axis=1).sum() > sloping.sum() / 2)


def _fitted(traits: Array, errors: Array, gaps: Array, *, by_slope: bool) -> Array | None:
    """The coefficients whose shares of the `gaps` best cancel the `errors`. None if they are not worth having."""
    terms = np.column_stack([np.ones(len(traits)), traits])
    errors, gaps = np.array([errors, gaps]) / np.linalg.norm(errors)
    # A few large errors are less evidence than many alike. Normal ones count in full.
    count = min(len(errors), 3 / np.sum(errors**4))

    def deviance(coefficients: Array) -> tuple[float, Array]:
        shares, strayed = expit(terms @ coefficients), coefficients - _PRIOR
        left = errors - shares * gaps
        total = left @ left + 1e-12
        slope = (left * gaps * shares * (1 - shares)) @ terms * count / total
        return count * np.log(total) + _PENALTY * strayed @ strayed, 2 * (_PENALTY * strayed - slope)

    bounds = [(None, None), (0, None), (0, None if by_slope else 0)]
    best = minimize(deviance, _PRIOR, jac=True, bounds=bounds, method="L-BFGS-B")
    return best.x if best.fun < -_WORTH else None


def _carried(shifts: Array, grid: Grid, fading: float) -> Array:
    """With each NaN replaced by the nearest shifts, which fade over so many metres."""
    outside = np.isnan(shifts)
    if outside.all() or not outside.any():
        return np.nan_to_num(shifts)
    distances, nearest = distance_transform_edt(outside, (grid.dy, grid.dx), return_indices=True)
    shifts = shifts[tuple(nearest)] * np.exp(-((distances / fading) ** 2))
    # The hull's steps from cell to cell would run outwards as streaks.
    for radius in min(grid.dx, grid.dy) * np.array([16, 8, 4, 2, 1]):
        sides = [2 * round(radius / each) + 1 for each in (grid.dy, grid.dx)]
        np.copyto(shifts, uniform_filter(shifts, sides), where=distances > radius / 2)
    return shifts


class Flattening(NamedTuple):
    """The TIN's share of the mean: a logistic function of how large and how level the triangle is.

    `limits` are the least, median and most of those `_traits` among the points left out, and `left` is those
    points' RMSE over that of kriging alone.
    """

    mesh: Triangulation
    z: Array
    level: float
    limits: Array
    coefficients: Array
    left: float

    @classmethod
    def found(
        cls, mesh: Triangulation, z: Array, left_out: tuple[Array, Stencils], errors: Array, sigma: Array
    ) -> Flattening | None:
        """From points left out, their stencils, and kriging's errors and σ. None unless triangles clearly help."""
        points, stencils = left_out
        reach, slopes = _forms(stencils, z)
        if len(points) < LEAST_IN_CLASS or not (slopes.any() and errors.any()):
            return None
        level = _LEVEL**2 * float(slopes.mean())
        traits = _traits(reach, slopes, level)
        limits = np.quantile(traits, [0, 0.5, 1], axis=0)
        traits = traits - limits[1]
        gaps = _believed(z[points] + errors - stencils.interpolate(z), sigma)
        by_slope = not _on_contours(z[points], z[stencils.corners])
        if (coefficients := _fitted(traits, errors, gaps, by_slope=by_slope)) is None:
            return None
        left = float(np.linalg.norm(errors - gaps * _shares(traits, coefficients)) / np.linalg.norm(errors))
        return cls(mesh, z, level, limits, coefficients, left) if left < _MOST_LEFT else None

    @property
    def sentence(self) -> str:
        """What was done, for the log and the report."""
        return (
            "The mean leans towards flat triangles where they predict better than kriging, which cuts the RMSE of "
            f"points left out by {1 - self.left:.0%}. The uncertainty is still kriging's, so it may be too wide there."
        )

    def shifts(self, xy: Array, heights: Array, sigma: Array) -> Array:
        """What to add to these kriged heights, whose σ is given. NaN outside the hull."""
        inside, stencils = self.mesh.locate(xy)
        shifts, gaps = np.full(len(xy), np.nan), stencils.interpolate(self.z) - heights[inside]
        least, usual, most = self.limits
        traits = np.clip(_traits(*_forms(stencils, self.z), self.level), least, most) - usual
        shifts[inside] = _shares(traits, self.coefficients) * _believed(gaps, sigma[inside])
        return shifts

    def on_grid(self, grid: Grid, values: Array, middle: float, monitor: Monitor) -> Array:
        """The `shifts` of all cells, from their realisations less `middle`.

        So that the hull leaves no cliff, those beyond it take the nearest ones', fading over the largest size tested.
        """

        def work(part: slice) -> Array:
            own = values[part]
            xy = centres(grid, *np.divmod(part.start + np.arange(len(own)), grid.cols))
            mean, sigma = own.mean(axis=1, dtype=float) + middle, own.std(axis=1, dtype=float)
            return self.shifts(xy, mean, sigma).astype(np.float32)

        size = 1_000_000 // max(values.shape[1], 100)
        shifts = in_chunks(work, len(values), size, monitor).reshape(grid.whole.shape)
        fading = float(np.exp(self.limits[2, 0]))
        return waited_for(lambda: _carried(shifts, grid, fading), len(values) * 3e-7, monitor.quiet()).ravel()
