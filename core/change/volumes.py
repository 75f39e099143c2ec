"""Mean change and volume over shapes, with their errors (Hugonnet, eq. 17)."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from ..grids.grid import Array, Window, summed
from ..grids.shapes import Shape, ShapeSet
from ..grids.stacks import Shares, WindowStack, rounded_spacing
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
from .pixels import Pixels
from .voids import VoidError

# Where `Change.sums` keeps Σ share, Σw, Σw·dh and Σw·σ², with w the valid area.
_PIXELS, _AREA, _VOLUME, _VARIANCE = range(4)
# In an error budget, ranges up to this many pixels are short.
SHORT_PIXELS = 20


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

    def of_shape(self, shape: Shape, area: float) -> Change:
        """For a change over the pixels with data: that of the shape that holds them, whose whole area is `area` m²."""
        if self.sums is None:
            return Change(area)
        return replace(
            self, area=area, valid_fraction=min(round(float(self.sums[_PIXELS]) / shape.pixels, 9), 1.0)
        )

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
        return math.sqrt(max(variance, 0) + self.outline[0] ** 2)


def short_range_only(model: ErrorModel) -> tuple[Component, ...]:
    """The nugget and the shortest range, scaled up to hold all the variance: the usual shortcut."""
    shortest = min((each.range for each in model.components if each.model != "nugget"), default=0)
    kept = [
        each
        for each in model.components
        if each.variance and (each.model == "nugget" or each.range <= shortest)
    ]
    return tuple(replace(each, variance=each.variance / sum(c.variance for c in kept)) for each in kept)


def _joined(summaries: Sequence[Summary | None], factors: Sequence[float] = ()) -> Summary | None:
    known = [each for each in summaries if each]
    return Summary.joined(known, factors or [1.0] * len(known)) if known else None


def _change(
    sums: Array, summary: Summary | None, variances: list[float], final: Adjusted, plain: Adjusted
) -> Change:
    _, area, volume, squares = sums.tolist()
    sigma, plain_sigma, unaligned, short, none = (
        max(each, 0) ** 0.5 / area
        for each in (final.variance, plain.variance, variances[0] + variances[1], *variances[2:4])
    )
    mean, plain_mean = ((volume + each.addition) / area for each in (final, plain))
    samples = squares / area / sigma**2 if sigma else np.nan
    return Change(
        area, 1.0, mean, sigma, none, short, samples, sums, plain_mean, plain_sigma, summary, unaligned,
        short_ranges=variances[4] + variances[5],
    )  # fmt: skip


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

    def _fields(self, pixels: Pixels) -> list[Array]:
        """The weights that go with each of the covariances."""
        weights = gained = spread = pixels.areas
        if pixels.gain is not None:
            gained, spread = (
                weights * pixels.gain,
                weights * np.sqrt(self.errors.pixel_model.pixel_variance(pixels.gain)),
            )
        return [gained, weights, spread, spread, gained, weights]

    def _sums(self, pixels: Pixels) -> tuple[Array, list[Summary | None]]:
        """The `Change.sums` of each layer, and its summary."""
        (windows, shares, weights, values, gain), model = pixels, self.errors.pixel_model
        area = weights.sum(axis=(1, 2))
        variance = area * model.variance if gain is None else summed(weights, model.pixel_variance(gain))
        sums = np.column_stack([shares.sum(axis=(1, 2)), area, summed(weights, values), variance])
        if self._adjustments is None:
            return sums, [None] * len(windows)
        return sums, [
            self._adjustments.summary(
                own[: window.rows, : window.cols], gained[: window.rows, : window.cols], window
            )
            for window, own, gained in zip(windows, weights, weights if gain is None else weights * gain)
        ]

    def _variances(
        self,
        shares: Shares,
        window: Window,
        monitor: Monitor,
        bounds: Callable[[Window], Window] | None = None,
    ) -> Array:
        """Under each of the covariances: the model's two parts, two naive ones, and its two parts' short ranges."""
        if window.size <= DIRECT_PIXELS:
            return self._variances_of(Pixels.in_window(self.errors, shares, window))[0]

        def read(tile: Window) -> list[Array] | None:
            if not (stack := WindowStack.of([(shares, tile)])).shares.any():
                return None
            pixels = Pixels.read(self.errors, stack)
            return self._fields(
                pixels._replace(areas=pixels.areas[0], gain=None if pixels.gain is None else pixels.gain[0])
            )

        return large_variances(
            read, window, self._covariances, rounded_spacing(self._grid, window), monitor, bounds
        )

    def _variances_of(self, pixels: Pixels) -> Array:
        """The same, as a row for each layer."""
        spacing = rounded_spacing(self._grid, pixels.windows[0])
        return weighted_variances(self._fields(pixels), self._covariances, *spacing).T

    def _changes(self, sums: Array, summaries: Sequence[Summary | None], variances: Array) -> list[Change]:
        """One for each row, over the area that was summed."""
        unaligned = (variances[:, 0] + variances[:, 1]).tolist()
        finals = plains = [Adjusted(0.0, each) for each in unaligned]
        if self._adjustments:
            known = [each for each in summaries if each]
            finals = self._adjustments.final(known, unaligned)
            plains = list(map(self._adjustments.plain, known, unaligned))
            finals, plains = (
                [
                    Adjusted(addition, variance + self._adjustments.scale_variance(volume))
                    for (addition, variance), volume in zip(each, sums[:, _VOLUME].tolist())
                ]
                for each in (finals, plains)
            )
        return list(map(_change, sums, summaries, variances.tolist(), finals, plains))

    def _judged(self, summary: Summary | None) -> Summary | None:
        return self._adjustments.judged(summary) if self._adjustments and summary else None

    def measure(self, shape: Shape, area: float, monitor: Monitor) -> Change:
        """Change over one shape, whose whole area is `area` m²."""
        return self.over(shape.shares, shape.window, monitor).of_shape(shape, area)

    def over(self, shares: Shares, window: Window, monitor: Monitor) -> Change:
        """Change over the pixels with data, each by its share, which is zero outside the window."""
        window, read = window.clipped(self._grid.whole), partial(Pixels.in_window, self.errors, shares)
        if window.size <= DIRECT_PIXELS:
            return self.over_each(read(window))[0] if window.size else Change(0.0)
        steps = monitor.steps(sums=3, variances=7)
        parts = list(run_pieces(lambda tile: self._sums(read(tile)), window.tiles(), steps["sums"]))
        sums = np.sum([each for each, _ in parts], axis=0)
        if not sums[0, _AREA] > 0:
            return Change(0.0)
        summary = self._judged(_joined([each for _, (each,) in parts]))
        return self._changes(sums, [summary], self._variances(shares, window, steps["variances"])[None])[0]

    def over_each(self, pixels: Pixels) -> list[Change]:
        """The same for every layer of a stack."""
        sums, summaries = self._sums(pixels)
        some = np.flatnonzero(sums[:, _AREA] > 0).tolist()
        found = self._changes(
            sums[some], [self._judged(summaries[n]) for n in some], self._variances_of(pixels)[some]
        )
        changes = dict(zip(some, found))
        return [changes.get(n) or Change(0.0) for n in range(len(sums))]

    def disputed(self, change: Change) -> float:
        """The share of its mean's variance that comes of ground which was left out as changed, and may be an error."""
        if not (self._adjustments and change.summary and change.sigma):
            return 0.0
        return self._adjustments.disputed(change.summary) / (change.sigma * change.summed_area) ** 2

    def sources(self, change: Change, variance: float, extension: float) -> Array:
        """The `variance` of a volume, parted into short ranges, long ranges and fitted terms.

        The volume is `extension` times the one that was summed.
        """
        first, fitted = min(change.short_ranges * extension**2, variance), 0.0
        if self._adjustments and change.summary:
            long = max((change.sigma_unaligned * change.summed_area) ** 2 - first, 0)
            volume = change.mean * change.summed_area * extension
            scale = min(self._adjustments.scale_variance(volume), variance - first)
            fitted = scale + self._adjustments.fitted(change.summary, variance - first - scale, long)
        return np.array([first, variance - first - fitted, fitted])

    def total(self, shapes: Sequence[Shape], changes: Sequence[Change], monitor: Monitor) -> Change:
        """Measured shapes that do not overlap, together: the sum of their volumes, and its error."""
        sums = np.array([each.sums for each in changes])
        areas = np.array([each.area for each in changes])
        members = ShapeSet(shapes, areas / sums[:, _AREA])
        window = members.window.clipped(self._grid.whole)
        variances = self._variances(members.coverage, window, monitor, members.bounds_in)
        valid_fraction = float(np.average([each.valid_fraction for each in changes], weights=areas))
        summary = _joined([each.summary for each in changes], members.weights.tolist())
        (total,) = self._changes((members.weights @ sums)[None], [summary], variances[None])
        return replace(total, area=float(areas.sum()), valid_fraction=valid_fraction)
