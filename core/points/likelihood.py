"""The variances of a terrain model that best predict points left out.

A variogram is mostly slope, so its fit often takes the toe of a pile for noise. Kriging then rounds the toe off, and
the simulation draws as independent an error that runs all around the pile.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from ..grids.grid import Array
from ..model.components import Component
from ..runtime.monitor import Monitor
from .holes import Holes
from .roughness import Roughness
from .weights import RIDGE

# The parts on offer besides the model's own, with ranges in point spacings.
_OFFERED = (("nugget", 0), ("exponential", 30), *(("gaussian", 2**n) for n in range(1, 6)))
# How far the semivariance may stray from the model's at each of a few lags, as a σ of its logarithm.
_STRAY, _LAGS = 0.1, 6
_MOST_STEPS, _SETTLED = 10, 1e-3
# What the new variances must gain in deviance, over all points.
_GAIN = 6.0


class Trial(NamedTuple):
    """For each point its error and kriging variance; for each part a row of their derivatives, and its size in m²."""

    errors: Array
    variances: Array
    error_slopes: Array
    variance_slopes: Array
    sizes: Array


class LeftOut:
    """Ordinary kriging of the point in each hole, for any variances of some parts."""

    def __init__(self, parts: Sequence[Component], xy: Array, values: Array, holes: Holes) -> None:
        members = np.column_stack([holes.points, holes.around])
        lags = xy[members][:, :, None] - xy[members][:, None]
        distances = np.hypot(lags[..., 0], lags[..., 1])
        self._values = values[members] - values[holes.points, None]
        self._correlations = np.array([each.correlation(distances) for each in parts])
        # A large shared variance frees the mean.
        self._correlations += 10 + RIDGE * np.eye(members.shape[1])

    def trial(self, sizes: Array) -> Trial:
        """With these variances of the parts, in m²."""
        matrices = np.einsum("k,knij->nij", sizes, self._correlations)
        own = np.broadcast_to(np.eye(matrices.shape[1])[0], self._values.shape)
        first, whitened = np.moveaxis(np.linalg.solve(matrices, np.dstack([own, self._values])), 2, 0)
        # These weights give the point less its estimate.
        weights = first / first[:, :1]
        moved = np.einsum("knij,nj->kni", self._correlations, weights)
        return Trial(
            (weights * self._values).sum(axis=1),
            1 / first[:, 0],
            -(moved * (whitened - weights * whitened[:, :1])).sum(axis=2),
            (moved * weights).sum(axis=2),
            sizes,
        )


def _improved(
    points: LeftOut, trial: Trial, factors: Array, held: Array, monitor: Monitor
) -> tuple[Trial, float]:
    """A better trial, by Fisher scoring, and its gain in deviance. Each row of `held` should weigh its sizes to 1."""

    def deviance(of: Trial) -> float:
        expected = of.variances * factors
        strayed = np.log(held @ of.sizes) / _STRAY
        return float(np.sum(np.log(expected) + of.errors**2 / expected) + strayed @ strayed)

    first = least = deviance(trial)
    for _ in range(_MOST_STEPS):
        monitor.check()
        # The variances are linear in those sought, and the errors do not change if all are scaled alike.
        sigma, now = np.sqrt(trial.variances * factors), held @ trial.sizes
        rows = [
            trial.variance_slopes / trial.variances / 2**0.5,
            trial.error_slopes / sigma,
            held.T / now / _STRAY,
        ]
        wanted = [(trial.errors / sigma) ** 2 / 2**0.5, -trial.errors / sigma, (1 - np.log(now)) / _STRAY]
        design = np.hstack(rows).T
        sizes = np.linalg.norm(design, axis=0)
        target = nnls(design / sizes, np.concatenate(wanted), maxiter=300)[0] / sizes
        # With no variance at all, nothing can be kriged.
        for share in (1, 0.5, 0.2) if target.any() else (0.5, 0.2):
            tried = points.trial(trial.sizes + share * (target - trial.sizes))
            if (found := deviance(tried)) < least:
                break
        else:
            break
        trial, gain, least = tried, least - found, found
        if gain < _SETTLED * len(factors):
            break
    return trial, first - least


def refitted(
    components: Sequence[Component], xy: Array, values: Array, holes: Holes, longest: float, monitor: Monitor
) -> tuple[Component, ...]:
    """The model with the most likely variances for these holes, near to its own variogram up to the `longest` lag.

    Pure noise stays as it is: among heights with no variogram, a few odd ones would pass for structure.
    """
    if not any(each.range for each in components):
        return tuple(components)
    apart = holes.apart(xy)
    parts = [Component(each.model, each.range, 1) for each in components]
    offered = (Component(shape, float(f"{size * apart:.3g}"), 1) for shape, size in _OFFERED)
    parts += [each for each in offered if each not in parts]
    given = np.r_[[each.variance for each in components], np.zeros(len(parts) - len(components))]
    lags = np.geomspace(min(4 * apart, longest), longest, _LAGS)
    held = np.transpose([1 - each.correlation(lags) for each in parts])
    held /= (held @ given)[:, None]
    points = LeftOut(parts, xy, values, holes)
    even, gain = _improved(points, points.trial(given), np.ones(len(holes.points)), held, monitor)
    if gain < _GAIN:
        return tuple(components)
    # Rough ground would otherwise speak for all.
    ratios, places = even.errors**2 / even.variances, xy[holes.points]
    once = np.unique(holes.points, return_index=True)[1]
    factors = Roughness(places[once], ratios[once] / max(ratios[once].mean(), 1e-12), monitor.quiet()).at(
        places
    )
    found = _improved(points, even, factors, held, monitor)[0]
    kept = (each.times(float(size)) for each, size in zip(parts, found.sizes) if size > 0)
    return tuple(sorted(kept, key=lambda each: each.range))
