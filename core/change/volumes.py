"""Mean change and volume over shapes, with their errors (Hugonnet, eq. 17)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from statistics import NormalDist

import numpy as np

from ..grids.grid import Array, Window
from ..grids.shapes import Shape, ShapeSet, coverage
from ..linear.aligned_sums import SUMMARY, AlignmentTerm
from ..linear.weighted_sums import DIRECT_PIXELS, large_variances, weighted_variance
from ..model.components import Component
from ..model.error_model import ErrorModel
from ..model.errors import Errors
from ..model.record import AlignmentRecord
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces

# Where `Change.sums` keeps Σ share, Σw, Σw·dh and Σw·σ², with w the valid area. A summary follows.
_PIXELS, _AREA, _VOLUME, _VARIANCE, _SUMMARY = range(5)
# Measuring a shape costs as much as this many pixels, whatever its size.
_OVERHEAD = 3000


def normal_quantile(confidence: float) -> float:
    """How many σ either side hold `confidence` per cent.

    >>> round(normal_quantile(95), 2)
    1.96
    """
    return NormalDist().inv_cdf(0.5 + confidence / 200)


@dataclass(frozen=True)
class Change:
    """Change over an area in m². Means and σ are in metres, and NaN if no pixel was valid.

    `sigma_uncorrelated` and `sigma_short` are what assuming no correlation, or the shortest range
    alone, would have given. Voids take the mean of the valid pixels.
    """

    area: float
    valid_fraction: float = 0.0
    mean: float = np.nan
    sigma: float = np.nan
    sigma_uncorrelated: float = np.nan
    sigma_short: float = np.nan
    effective_samples: float = np.nan
    sums: Array | None = None

    @property
    def volume(self) -> float:
        """m³."""
        return self.mean * self.area

    @property
    def volume_sigma(self) -> float:
        """m³."""
        return self.sigma * self.area


def short_range_only(model: ErrorModel) -> tuple[Component, ...]:
    """The nugget and the shortest range, scaled up to hold all the variance: the usual shortcut."""
    shortest = min((each.range for each in model.components if each.model != "nugget"), default=0)
    kept = [
        each
        for each in model.components
        if each.variance and (each.model == "nugget" or each.range <= shortest)
    ]
    return tuple(replace(each, variance=each.variance / sum(c.variance for c in kept)) for each in kept)


class Propagator:
    """Measures shapes on one difference under one model. Safe in any thread."""

    def __init__(self, errors: Errors, alignment: AlignmentRecord | None, monitor: Monitor) -> None:
        self._errors, self._grid = errors, errors.data.grid
        self._alignment = alignment and AlignmentTerm(alignment, errors, monitor)
        self._covariances = (
            *errors.parts,
            short_range_only(errors.pixel_model),
            (Component("nugget", 0, 1.0),),
        )

    def _read(self, shares: Array, window: Window, *, summed: bool = True) -> tuple[list[Array], Array]:
        """The weights that go with each covariance, and the linear sums."""
        values = self._errors.data.read(window)
        valid = np.isfinite(values)
        shares = shares * valid
        gain = np.nan_to_num(self._errors.gain(window, shares > 0))
        weights = shares * self._grid.pixel_area(window)
        variance = self._errors.pixel_model.pixel_variance(gain)
        gained, spread = weights * gain, weights * np.sqrt(variance)
        sums = np.zeros(_SUMMARY + SUMMARY)
        if summed:
            sums[:_SUMMARY] = (
                shares.sum(),
                weights.sum(),
                (weights * np.where(valid, values, 0)).sum(),
                (weights * variance).sum(),
            )
            if self._alignment:
                sums[_SUMMARY:] = self._alignment.summary(weights, gained, window)
        return [gained, weights, spread, spread], sums

    def _spacing(self, window: Window) -> tuple[float, float]:
        """At the window's latitude, rounded so that neighbouring shapes share their kernels."""
        dx, dy = self._grid.spacing_at(np.array(window.row + window.rows // 2))
        return float(f"{dx:.4g}"), float(f"{dy:.4g}")

    def _variances(
        self,
        shares: Callable[[Window], Array],
        window: Window,
        monitor: Monitor,
        fields: list[Array] | None = None,
    ) -> Array:
        spacing = self._spacing(window)
        if window.size <= DIRECT_PIXELS:
            fields = fields or self._read(shares(window), window, summed=False)[0]
            return np.array([weighted_variance(w, c, *spacing) for w, c in zip(fields, self._covariances)])

        def read(tile: Window) -> list[Array] | None:
            covered = shares(tile)
            return self._read(covered, tile, summed=False)[0] if covered.any() else None

        return large_variances(read, window, self._covariances, spacing, monitor)

    def _change(self, area: float, valid_fraction: float, sums: Array, variances: Array) -> Change:
        variance = variances[0] + variances[1]
        if self._alignment:
            variance = self._alignment.variance(variance, sums[_SUMMARY:])
        sigma, short, none = (
            float(np.sqrt(max(each, 0)) / sums[_AREA]) for each in (variance, *variances[2:])
        )
        samples = float(sums[_VARIANCE] / sums[_AREA] / sigma**2) if sigma else np.nan
        return Change(
            area, valid_fraction, float(sums[_VOLUME] / sums[_AREA]), sigma, none, short, samples, sums
        )

    def measure(self, shape: Shape, area: float, monitor: Monitor, *, with_error: bool = True) -> Change:
        """Change over one shape, whose whole area is `area` m²."""
        window, fields = shape.window.clipped(self._grid.whole), None
        if not window.size:
            return Change(area)

        shares, steps = partial(coverage, shape.edges), monitor.steps(sums=3, variances=7)

        if window.size <= DIRECT_PIXELS:
            fields, sums = self._read(shares(window), window)
        else:
            parts = run_pieces(lambda tile: self._read(shares(tile), tile)[1], window.tiles(), steps["sums"])
            sums = np.sum(list(parts), axis=0)
        if not sums[_AREA] > 0:
            return Change(area)
        variances = self._variances(shares, window, steps["variances"], fields) if with_error else np.zeros(4)
        return self._change(area, min(round(float(sums[_PIXELS]) / shape.pixels, 9), 1.0), sums, variances)

    def measure_all(self, shapes: Sequence[Shape], areas: Sequence[float], monitor: Monitor) -> list[Change]:
        """`measure` for many shapes, visited in an order that reads each part of the rasters once."""
        results: dict[int, Change] = {}
        sizes = [shape.window.clipped(self._grid.whole).size + _OVERHEAD for shape in shapes]
        small = [n for n, size in enumerate(sizes) if size <= DIRECT_PIXELS]
        small.sort(key=lambda n: (shapes[n].window.row // 256, shapes[n].window.col))
        work = np.cumsum([sizes[n] for n in small])
        batches = [
            each.tolist()
            for each in np.split(np.array(small, int), np.flatnonzero(np.diff(work // 200_000)) + 1)
        ]
        large, done, quiet = (
            sorted(set(range(len(shapes))) - set(small)),
            sum(sizes[n] for n in small),
            monitor.quiet(),
        )
        first, *parts = monitor.split([done, *(sizes[n] for n in large)])
        pieces = run_pieces(
            lambda batch: [self.measure(shapes[n], areas[n], quiet) for n in batch],
            batches,
            first,
            threads=done > 3 * _OVERHEAD * len(small),
        )
        for batch, changes in zip(batches, pieces):
            results.update(zip(batch, changes))
        results.update({n: self.measure(shapes[n], areas[n], part) for n, part in zip(large, parts)})
        return [results[n] for n in range(len(shapes))]

    def total(self, shapes: Sequence[Shape], changes: Sequence[Change], monitor: Monitor) -> Change:
        """Measured shapes that do not overlap, together: the sum of their volumes, and its error."""
        sums = np.array([each.sums for each in changes])
        areas = np.array([each.area for each in changes])
        members = ShapeSet(shapes, areas / sums[:, _AREA])
        variances = self._variances(members.coverage, members.window.clipped(self._grid.whole), monitor)
        valid_fraction = float(np.average([each.valid_fraction for each in changes], weights=areas))
        return self._change(float(areas.sum()), valid_fraction, members.weights @ sums, variances)
