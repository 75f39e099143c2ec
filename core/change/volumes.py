"""Mean change and volume over shapes, with their errors (Hugonnet, eq. 17)."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array, Window, known
from ..grids.shapes import Shape, ShapeSet
from ..linear.adjusted_sums import Adjusted, Adjustments, Summary
from ..linear.corrected_sums import CorrectionTerm
from ..linear.weighted_sums import DIRECT_PIXELS, large_variances, weighted_variances
from ..model.components import Component
from ..model.error_model import ErrorModel
from ..model.errors import Errors
from ..model.record import AlignmentRecord
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .cut_and_fill import Split
from .voids import VoidError

# Where `Change.sums` keeps Σ share, Σw, Σw·dh and Σw·σ², with w the valid area.
_PIXELS, _AREA, _VOLUME, _VARIANCE = range(4)
# In an error budget, ranges up to this many pixels are short.
SHORT_PIXELS = 20

Shares = Callable[[Window], Array]


@dataclass(frozen=True)
class Change:
    """Change over an area in m². Means and σ are in metres, and NaN if no pixel was valid.

    `sigma_uncorrelated` and `sigma_short` are what assuming no correlation, or the shortest range
    alone, would have given. `plain_mean` and `plain_sigma` are after shift and plane alone. The volume is of the
    `counted` share of the area. `sigma` holds the error of the `voids` and of the `outline`, whose two
    parts are the σ of the volume, and that of the mean times the area. `short_ranges` is their part of the
    variance of the summed volume.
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
    sigma_unaligned: float = np.nan
    counted: float = 1.0
    voids: VoidError = field(default_factory=VoidError)
    outline: tuple[float, float] = (0.0, 0.0)
    split: Split = field(default_factory=Split)
    short_ranges: float = np.nan

    @property
    def summed_area(self) -> float:
        """The m² that had a value."""
        return 0.0 if self.sums is None else float(self.sums[_AREA])

    @property
    def gain_and_loss(self) -> tuple[float, float, float, float]:
        """In m³: the gain, its σ, the loss, which is negative, and its σ."""
        return self.split.of(self.volume)

    @property
    def uncorrected(self) -> bool:
        """Whether it lies on the ground that correlated error was kriged from, and so keeps that error."""
        return bool(self.summary and self.summary.uncorrected)

    @property
    def volume(self) -> float:
        """m³."""
        return self.mean * self.area * self.counted

    @property
    def volume_sigma(self) -> float:
        """m³."""
        variance = (self.sigma * self.area * self.counted) ** 2 - self.outline[1] ** 2
        return float(np.sqrt(np.maximum(variance, 0) + self.outline[0] ** 2))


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
        self.errors, self._grid = errors, errors.data.grid
        self._adjustments = Adjustments(alignment, errors, monitor, correction) if alignment else None
        # With no precision raster, the pixels' one variance lies in these and not in their weights.
        unit = errors.pixel_model.variance if errors.precision is None else 1.0
        naive = (
            tuple(each.times(unit) for each in short_range_only(errors.pixel_model)),
            (Component("nugget", 0, unit),),
        )
        short = [
            tuple(c for c in part if c.range <= SHORT_PIXELS * self._grid.pixel) for part in errors.parts
        ]
        self._covariances = (*errors.parts, *naive, *short)

    def _read(self, shares: Array, window: Window, *, summed: bool = True) -> _Read:
        values, valid = known(self.errors.data.read(window))
        shares = shares if valid.all() else shares * valid
        weights = gained = spread = shares * self._grid.pixel_area(window)
        variance: Array | float = self.errors.pixel_model.variance
        if self.errors.precision is not None:
            gain = known(self.errors.gain(window, shares > 0))[0]
            variance = self.errors.pixel_model.pixel_variance(gain)
            gained, spread = weights * gain, weights * np.sqrt(variance)
        fields = [gained, weights, spread, spread, gained, weights]
        if not summed:
            return _Read(fields, np.empty(0), None)
        sums = [shares.sum(), weights.sum(), (weights * values).sum(), (weights * variance).sum()]
        summary = self._adjustments.summary(weights, gained, window) if self._adjustments else None
        return _Read(fields, np.array(sums), summary)

    def _spacing(self, window: Window) -> tuple[float, float]:
        """At the window's latitude, rounded so that neighbouring shapes share their kernels."""
        local = self._grid.local(window)
        return float(f"{local.dx:.4g}"), float(f"{local.dy:.4g}")

    def _variances(
        self,
        shares: Shares,
        window: Window,
        monitor: Monitor,
        fields: list[Array] | None = None,
        bounds: Callable[[Window], Window] | None = None,
    ) -> Array:
        """Under each of the covariances: the model's two parts, two naive ones, and its two parts' short ranges."""
        spacing = self._spacing(window)
        if window.size <= DIRECT_PIXELS:
            fields = fields or self._read(shares(window), window, summed=False)[0]
            return weighted_variances(fields, self._covariances, *spacing)

        def read(tile: Window) -> list[Array] | None:
            covered = shares(tile)
            return self._read(covered, tile, summed=False)[0] if covered.any() else None

        return large_variances(read, window, self._covariances, spacing, monitor, bounds)

    def _change(
        self, area: float, share: float, sums: Array, summary: Summary | None, variances: Array
    ) -> Change:
        final = plain = Adjusted(0.0, float(variances[0] + variances[1]))
        if self._adjustments and summary:
            final, plain = (
                each(summary, final.variance) for each in (self._adjustments.final, self._adjustments.plain)
            )
        sigma, plain_sigma, unaligned, short, none = (
            float(max(each, 0) ** 0.5 / sums[_AREA])
            for each in (final.variance, plain.variance, variances[0] + variances[1], *variances[2:4])
        )
        mean, plain_mean = (float((sums[_VOLUME] + each.addition) / sums[_AREA]) for each in (final, plain))
        samples = float(sums[_VARIANCE] / sums[_AREA] / sigma**2) if sigma else np.nan
        return Change(
            area, share, mean, sigma, none, short, samples, sums, plain_mean, plain_sigma, summary, unaligned,
            short_ranges=float(variances[4] + variances[5]),
        )  # fmt: skip

    def measure(self, shape: Shape, area: float, monitor: Monitor) -> Change:
        """Change over one shape, whose whole area is `area` m²."""
        found = self.over(shape.shares, shape.window, monitor)
        if found.sums is None:
            return Change(area)
        return replace(
            found, area=area, valid_fraction=min(round(float(found.sums[_PIXELS]) / shape.pixels, 9), 1.0)
        )

    def over(self, shares: Shares, window: Window, monitor: Monitor) -> Change:
        """Change over the pixels with data, each by its share, which is zero outside the window."""
        window, fields = window.clipped(self._grid.whole), None
        if not window.size:
            return Change(0.0)
        steps = monitor.steps(sums=3, variances=7)
        if window.size <= DIRECT_PIXELS:
            fields, sums, summary = self._read(shares(window), window)
        else:
            parts = list(
                run_pieces(lambda tile: self._read(shares(tile), tile)[1:], window.tiles(), steps["sums"])
            )
            sums, summary = np.sum([each[0] for each in parts], axis=0), _joined([each[1] for each in parts])
        if not sums[_AREA] > 0:
            return Change(0.0)
        variances = self._variances(shares, window, steps["variances"], fields)
        summary = self._adjustments.judged(summary) if self._adjustments and summary else None
        return self._change(float(sums[_AREA]), 1.0, sums, summary, variances)

    def sources(self, change: Change, variance: float, extension: float) -> Array:
        """The `variance` of a volume, parted into short ranges, long ranges and fitted terms.

        The volume is `extension` times the one that was summed.
        """
        first, fitted = min(change.short_ranges * extension**2, variance), 0.0
        if self._adjustments and change.summary:
            long = max((change.sigma_unaligned * change.summed_area) ** 2 - first, 0)
            fitted = self._adjustments.fitted(change.summary, variance - first, long)
        return np.array([first, variance - first - fitted, fitted])

    def total(self, shapes: Sequence[Shape], changes: Sequence[Change], monitor: Monitor) -> Change:
        """Measured shapes that do not overlap, together: the sum of their volumes, and its error."""
        sums = np.array([each.sums for each in changes])
        areas = np.array([each.area for each in changes])
        members = ShapeSet(shapes, areas / sums[:, _AREA])
        window = members.window.clipped(self._grid.whole)
        variances = self._variances(members.coverage, window, monitor, None, members.bounds_in)
        valid_fraction = float(np.average([each.valid_fraction for each in changes], weights=areas))
        summary = _joined([each.summary for each in changes], members.weights.tolist())
        return self._change(float(areas.sum()), valid_fraction, members.weights @ sums, summary, variances)
