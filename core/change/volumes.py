"""Mean change and volume over shapes, with their errors (Hugonnet, eq. 17)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array, Window
from ..grids.shapes import Shape, ShapeSet, coverage
from ..linear.adjusted_sums import Adjusted, Adjustments, Summary
from ..linear.corrected_sums import CorrectionTerm
from ..linear.weighted_sums import DIRECT_PIXELS, large_variances, weighted_variance
from ..model.components import Component
from ..model.error_model import ErrorModel
from ..model.errors import Errors
from ..model.record import AlignmentRecord
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces

# Where `Change.sums` keeps Σ share, Σw, Σw·dh and Σw·σ², with w the valid area.
_PIXELS, _AREA, _VOLUME, _VARIANCE = range(4)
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
    alone, would have given. Voids take the mean of the valid pixels. `plain_mean` and `plain_sigma` are
    after shift and plane alone.
    """

    area: float
    valid_fraction: float = 0.0
    mean: float = np.nan
    sigma: float = np.nan
    sigma_uncorrelated: float = np.nan
    sigma_short: float = np.nan
    effective_samples: float = np.nan
    sums: Array | None = None
    plain_mean: float = np.nan
    plain_sigma: float = np.nan
    summary: Summary | None = field(default=None, repr=False)

    @property
    def uncorrected(self) -> bool:
        """Whether it lies on the ground that correlated error was kriged from, and so keeps that error."""
        return bool(self.summary and self.summary.uncorrected)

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


class _Read(NamedTuple):
    """Of one window: the weights that go with each covariance, the `Change.sums`, and the summary."""

    fields: list[Array]
    sums: Array
    summary: Summary | None


def _joined(summaries: Sequence[Summary | None], factors: Sequence[float] = ()) -> Summary | None:
    known = [each for each in summaries if each]
    return Summary.joined(known, factors or [1.0] * len(known)) if known else None


class Propagator:
    """Measures shapes on one difference under one model. Safe in any thread."""

    def __init__(
        self,
        errors: Errors,
        alignment: AlignmentRecord | None,
        monitor: Monitor,
        correction: CorrectionTerm | None = None,
    ) -> None:
        self._errors, self._grid = errors, errors.data.grid
        self._adjustments = Adjustments(alignment, errors, monitor, correction) if alignment else None
        self._covariances = (
            *errors.parts,
            short_range_only(errors.pixel_model),
            (Component("nugget", 0, 1.0),),
        )

    def _read(self, shares: Array, window: Window, *, summed: bool = True) -> _Read:
        values = self._errors.data.read(window)
        valid = np.isfinite(values)
        shares = shares * valid
        gain = np.nan_to_num(self._errors.gain(window, shares > 0))
        weights = shares * self._grid.pixel_area(window)
        variance = self._errors.pixel_model.pixel_variance(gain)
        gained, spread = weights * gain, weights * np.sqrt(variance)
        if not summed:
            return _Read([gained, weights, spread, spread], np.empty(0), None)
        sums = [shares.sum(), *((weights * each).sum() for each in (1, np.where(valid, values, 0), variance))]
        summary = self._adjustments.summary(weights, gained, window) if self._adjustments else None
        return _Read([gained, weights, spread, spread], np.array(sums), summary)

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

    def _change(
        self, area: float, share: float, sums: Array, summary: Summary | None, variances: Array
    ) -> Change:
        final = plain = Adjusted(0.0, float(variances[0] + variances[1]))
        if self._adjustments and summary:
            final, plain = (
                each(summary, final.variance) for each in (self._adjustments.final, self._adjustments.plain)
            )
        sigma, plain_sigma, short, none = (
            float(np.sqrt(max(each, 0)) / sums[_AREA])
            for each in (final.variance, plain.variance, *variances[2:])
        )
        mean, plain_mean = (float((sums[_VOLUME] + each.addition) / sums[_AREA]) for each in (final, plain))
        samples = float(sums[_VARIANCE] / sums[_AREA] / sigma**2) if sigma else np.nan
        return Change(area, share, mean, sigma, none, short, samples, sums, plain_mean, plain_sigma, summary)

    def measure(self, shape: Shape, area: float, monitor: Monitor, *, with_error: bool = True) -> Change:
        """Change over one shape, whose whole area is `area` m²."""
        window, fields = shape.window.clipped(self._grid.whole), None
        if not window.size:
            return Change(area)
        shares, steps = partial(coverage, shape.edges), monitor.steps(sums=3, variances=7)
        if window.size <= DIRECT_PIXELS:
            fields, sums, summary = self._read(shares(window), window)
        else:
            parts = list(
                run_pieces(lambda tile: self._read(shares(tile), tile)[1:], window.tiles(), steps["sums"])
            )
            sums, summary = np.sum([each[0] for each in parts], axis=0), _joined([each[1] for each in parts])
        if not sums[_AREA] > 0:
            return Change(area)
        variances = self._variances(shares, window, steps["variances"], fields) if with_error else np.zeros(4)
        summary = self._adjustments.judged(summary) if self._adjustments and summary else None
        return self._change(
            area, min(round(float(sums[_PIXELS]) / shape.pixels, 9), 1.0), sums, summary, variances
        )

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
        summary = _joined([each.summary for each in changes], members.weights.tolist())
        return self._change(float(areas.sum()), valid_fraction, members.weights @ sums, summary, variances)
