"""A polygon's or a total's change, with the error of its voids and outline, and its gain and loss."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array, Window
from ..grids.shapes import Shape, ShapeSet
from ..grids.stacks import Shares, WindowStack, by_groups
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .cut_and_fill import Classifier, Part, Signs, Split
from .outline_error import outline_effects
from .pixels import Pixels
from .voids import Filling, Gap, VoidError, Voids
from .volumes import Change, Propagator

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
        self._least_variance = propagator.errors.model.variance * (3 * self._data.grid.pixel**2) ** 2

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
        more = math.hypot(voids.sigma, outline[1]) / (change.area * change.counted)
        if not (more or any(outline)):
            return change
        sigma, plain = (float(np.hypot(each, more)) for each in (change.sigma, change.plain_sigma))
        samples = change.effective_samples * (change.sigma / sigma) ** 2 if sigma else np.nan
        return replace(
            change, sigma=sigma, plain_sigma=plain, effective_samples=samples, voids=voids, outline=outline
        )

    def _side_error(
        self, part: Part, found: Change | None, volume: float, change: Change, monitor: Monitor
    ) -> float:
        """Of the part that may belong to one side, with the change `found` over it and this clear `volume`."""
        if part.share > NEARLY_ALL:
            return change.volume_sigma
        # A side that shows nowhere could still hide in a pixel.
        variance, extended = self._least_variance, change.area * change.counted
        if found is not None:
            variance += (np.nan_to_num(found.volume_sigma) * extended / change.summed_area) ** 2
            if change.voids.sigma:
                voids = self.void_area(part.shares, part.window, monitor)
                voids += part.share * max(extended - change.summed_area, 0)
                variance += change.voids.sigma**2 * min(
                    voids / (change.area * (1 - change.valid_fraction) + 1e-9), 1
                )
            if self.outline_sigma:
                variance += change.outline[0] ** 2 * min(abs(volume / (change.volume or 1)), 1) ** 2
        return float(variance**0.5)

    def _with_sides(
        self, changes: Sequence[Change], signs: Sequence[Signs], monitor: Monitor
    ) -> list[Change]:
        """Of one shape, or those of a stack. All that may be gain is everything but the clear loss, and the reverse."""
        parts = {(n, side): each.without(1 - side) for n, each in enumerate(signs) for side in (0, 1)}
        wanted = {key: part[:2] for key, part in parts.items() if 0 < part.share <= NEARLY_ALL}
        if len(signs) > 1 and wanted:
            over = self.propagator.over_each(
                Pixels.read(self.propagator.errors, WindowStack.of(list(wanted.values())))
            )
        else:
            over = [
                self.propagator.over(*each, own) for each, own in zip(wanted.values(), monitor.split([1, 1]))
            ]
        found, results = dict(zip(wanted, over)), []
        for n, (change, each) in enumerate(zip(changes, signs)):
            gain, loss = (
                volume * change.area * change.counted / change.summed_area for volume in each.volumes[:2]
            )
            errors = [
                self._side_error(parts[n, side], found.get((n, side)), each.volumes[side], change, monitor)
                for side in (0, 1)
            ]
            results.append(replace(change, split=Split(gain, loss, errors[0], errors[1], each.hidden)))
        return results

    def _whole(self, found: Change, shape: Shape, area: float, gap: Gap | None, monitor: Monitor) -> Change:
        """From what was `found` over its pixels with data: with its voids and its outline."""
        change = found.of_shape(shape, area)
        if change.sums is None or (gap and not gap.valid):
            return Change(area)
        if self.filling.method is Voids.NONE:
            change = replace(change, counted=change.valid_fraction)
        if gap:
            change = replace(change, valid_fraction=gap.valid)
        return self._widened(change, gap.error if gap else VoidError(), shape.shares, shape.window, monitor)

    def measure(self, shape: Shape, area: float, gap: Gap | None, monitor: Monitor) -> Change:
        """One shape, whose whole area is `area` m². It has a `gap` if it has voids."""
        steps = monitor.steps(change=5, signs=2, sides=2)
        found = self.propagator.over(shape.shares, shape.window, steps["change"])
        if (change := self._whole(found, shape, area, gap, monitor)).sums is None:
            return change
        signs = self._classifier.classify(shape, steps["signs"])
        return self._with_sides([change], [signs], steps["sides"])[0]

    def _measure_group(
        self, shapes: Mapping[int, Shape], areas: Sequence[float], monitor: Monitor
    ) -> dict[int, Change]:
        """Shapes that are `stackable`, by their index."""
        gaps, members = self.filling.gaps, list(shapes.values())
        if len(shapes) == 1:
            return {n: self.measure(shape, areas[n], gaps.get(n), monitor) for n, shape in shapes.items()}
        pixels = Pixels.read(self.propagator.errors, WindowStack.of_shapes(members))
        changes = {
            n: self._whole(found, shapes[n], areas[n], gaps.get(n), monitor)
            for n, found in zip(shapes, self.propagator.over_each(pixels))
        }
        classified = zip(shapes, self._classifier.classify_each(members, pixels))
        signs = {n: each for n, each in classified if changes[n].sums is not None}
        changes.update(
            zip(signs, self._with_sides([changes[n] for n in signs], list(signs.values()), monitor))
        )
        return changes

    def measure_all(
        self, shapes: Mapping[int, Shape], areas: Sequence[float], monitor: Monitor
    ) -> dict[int, Change]:
        """Many, by their index."""
        return by_groups(
            lambda group, part: self._measure_group(group, areas, part), shapes, self._data.grid, monitor
        )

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
                shapes,
                [
                    each if each.counted == 1 else replace(each, area=area)
                    for each, area in zip(changes, counted)
                ],
                monitor,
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
