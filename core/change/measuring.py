"""A polygon's or a total's change, with the error of its voids and outline, and its gain and loss."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array, Window
from ..grids.shapes import Shape, ShapeSet
from ..linear.weighted_sums import DIRECT_PIXELS
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .cut_and_fill import Classifier, Signs, Split
from .outline_error import outline_effects
from .voids import Filling, Gap, VoidError, Voids
from .volumes import Change, Propagator, Shares

# Measuring a shape costs as much as this many pixels, whatever its size.
_OVERHEAD = 3000
# A side that may hold this share of the polygon has the polygon's error.
NEARLY_ALL = 0.98


class Piece(NamedTuple):
    """A shape that was measured."""

    shape: Shape
    change: Change


class Measurer:
    """`propagator` reads the `filling`'s filled difference. `outline_sigma` is in metres. Safe in any thread."""

    def __init__(
        self, propagator: Propagator, filling: Filling | None = None, outline_sigma: float = 0.0
    ) -> None:
        self.propagator, self._data, self.outline_sigma = propagator, propagator.errors.data, outline_sigma
        self.filling = filling or Filling(self._data, self._data)
        self._classifier = Classifier(propagator.errors)

    def void_area(self, shares: Shares, window: Window, monitor: Monitor) -> float:
        """The m² that these shares cover of the voids on the grid."""
        raw = self.filling.raw

        def area(tile: Window) -> float:
            gaps = np.isnan(raw.read(tile))
            return float(np.sum(shares(tile) * gaps * raw.grid.pixel_area(tile))) if gaps.any() else 0.0

        return sum(run_pieces(area, window.clipped(raw.grid.whole).tiles(), monitor.quiet()))

    def _widened(
        self, change: Change, voids: VoidError, shares: Shares, window: Window, monitor: Monitor
    ) -> Change:
        outline = 0.0, 0.0
        if self.outline_sigma:
            volume, mean = outline_effects(self._data, shares, window, change.mean, monitor.quiet())
            outline = volume * self.outline_sigma, mean * self.outline_sigma
        more = float(np.hypot(voids.sigma, outline[1])) / (change.area * change.counted)
        if not (more or any(outline)):
            return change
        sigma, plain = (float(np.hypot(each, more)) for each in (change.sigma, change.plain_sigma))
        samples = change.effective_samples * (change.sigma / sigma) ** 2 if sigma else np.nan
        return replace(
            change, sigma=sigma, plain_sigma=plain, effective_samples=samples, voids=voids, outline=outline
        )

    def _side_error(self, signs: Signs, other: int, change: Change, monitor: Monitor) -> float:
        """Of all that may belong to one side: everything but the clear part of the `other`."""
        shares, window, share = signs.without(other)
        if share > NEARLY_ALL:
            return change.volume_sigma
        # A side that shows nowhere could still hide in a pixel.
        variance = self.propagator.errors.model.variance * (3 * self._data.grid.pixel**2) ** 2
        if share:
            part, extended = self.propagator.over(shares, window, monitor), change.area * change.counted
            variance += (np.nan_to_num(part.volume_sigma) * extended / change.summed_area) ** 2
            if change.voids.sigma:
                voids = self.void_area(shares, window, monitor) + share * max(
                    extended - change.summed_area, 0
                )
                variance += change.voids.sigma**2 * min(
                    voids / (change.area * (1 - change.valid_fraction) + 1e-9), 1
                )
            if self.outline_sigma:
                variance += (
                    change.outline[0] ** 2 * min(abs(signs.volumes[1 - other] / (change.volume or 1)), 1) ** 2
                )
        return float(np.sqrt(variance))

    def measure(self, shape: Shape, area: float, gap: Gap | None, monitor: Monitor) -> Change:
        """One shape, whose whole area is `area` m². It has a `gap` if it has voids."""
        steps, shares = monitor.steps(change=5, signs=2, gain=1, loss=1), shape.shares
        change = self.propagator.measure(shape, area, steps["change"])
        if change.sums is None or (gap and not gap.valid):
            return Change(area)
        if self.filling.method is Voids.NONE:
            change = replace(change, counted=change.valid_fraction)
        if gap:
            change = replace(change, valid_fraction=gap.valid)
        change = self._widened(change, gap.error if gap else VoidError(), shares, shape.window, monitor)
        signs = self._classifier.classify(shape, steps["signs"])
        gain, loss, _ = (signs.volumes * area * change.counted / change.summed_area).tolist()
        errors = (
            self._side_error(signs, 1, change, steps["gain"]),
            self._side_error(signs, 0, change, steps["loss"]),
        )
        return replace(change, split=Split(gain, loss, *errors, signs.hidden))

    def measure_all(
        self, shapes: Mapping[int, Shape], areas: Sequence[float], monitor: Monitor
    ) -> dict[int, Change]:
        """Many, by their index, visited in an order that reads each part of the rasters once."""
        sizes = {
            n: shape.window.clipped(self._data.grid.whole).size + _OVERHEAD for n, shape in shapes.items()
        }
        small = [n for n, size in sizes.items() if size <= DIRECT_PIXELS]
        small.sort(key=lambda n: (shapes[n].window.row // 256, shapes[n].window.col))
        work = np.cumsum([sizes[n] for n in small])
        batches = [
            each.tolist()
            for each in np.split(np.array(small, int), np.flatnonzero(np.diff(work // 200_000)) + 1)
        ]
        large, done = sorted(set(shapes) - set(small)), sum(sizes[n] for n in small)
        first, *parts = monitor.split([done, *(sizes[n] for n in large)])

        def one(n: int, part: Monitor) -> Change:
            return self.measure(shapes[n], areas[n], self.filling.gaps.get(n), part)

        quiet = monitor.quiet()
        results: dict[int, Change] = {}
        pieces = run_pieces(
            lambda batch: [one(n, quiet) for n in batch],
            batches,
            first,
            threads=done > 3 * _OVERHEAD * len(small),
        )
        for batch, changes in zip(batches, pieces):
            results.update(zip(batch, changes))
        return {**results, **{n: one(n, part) for n, part in zip(large, parts)}}

    def merged(self, shape: Shape, area: float, members: Sequence[Change], monitor: Monitor) -> Piece:
        """The union of overlapping shapes. They may share their voids, whose errors therefore add up."""
        gap, apart = None, sum(each.area * (1 - each.valid_fraction) for each in members)
        if apart and self.filling.method is not Voids.NONE:
            on_grid = shape.window.clipped(self._data.grid.whole)
            inside = _pixels_in(shape, on_grid)
            missing = self.void_area(shape.shares, on_grid, monitor) + area * (1 - inside / shape.pixels)
            error = np.sum([each.voids for each in members], axis=0) * min(missing / apart, 1)
            gap = Gap(max(1 - missing / area, 1e-9), VoidError(*error.tolist()), "")
        return Piece(shape, self.measure(shape, area, gap, monitor.quiet()))

    def total(self, pieces: Sequence[Piece], monitor: Monitor) -> tuple[Change, Array]:
        """Pieces that do not overlap, together; and the variance of that volume from short ranges, long ranges,
        fitted terms, voids and the outline."""
        shapes, changes = zip(*pieces)
        counted = np.array([each.area * each.counted for each in changes])
        total = changes[0]
        if len(pieces) > 1:
            areas = [each.area for each in changes]
            found = self.propagator.total(
                shapes, [replace(each, area=area) for each, area in zip(changes, counted)], monitor
            )
            valid = float(np.average([each.valid_fraction for each in changes], weights=areas))
            found = replace(
                found, area=sum(areas), counted=float(counted.sum()) / sum(areas), valid_fraction=valid
            )
            plain, voids = ShapeSet(shapes), VoidError.of_sum([each.voids for each in changes])
            total = self._widened(found, voids, plain.coverage, plain.window, monitor)
            sigmas = np.array([each.volume_sigma for each in changes])
            total = replace(
                total, split=Split.of_sum([each.split for each in changes], sigmas, total.volume_sigma)
            )
        others = np.square([total.voids.sigma, total.outline[0]])
        measured = max(total.volume_sigma**2 - others.sum(), 0)
        return total, np.r_[
            self.propagator.sources(total, measured, counted.sum() / total.summed_area), others
        ]


def _pixels_in(shape: Shape, window: Window) -> float:
    return float(sum(shape.shares(tile).sum() for tile in window.tiles()))
