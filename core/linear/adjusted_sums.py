"""A weighted sum of a difference under all that its record says was done to it, and under shift and plane alone."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array, Window
from ..model.errors import Errors
from ..model.record import AlignmentRecord
from ..model.terms import HEIGHT
from ..runtime.monitor import Monitor
from .aligned_sums import AlignmentTerm
from .corrected_sums import CorrectionTerm, OnCells

# The cells resolve the cancellation only so far.
LEAST_LEFT = 3e-4


class Summary(NamedTuple):
    """All that is linear in a sum's weights: each alignment term's summary, what the systematic terms took off, and
    the weights on the correction's cells. `uncorrected` is the summary of any part that keeps its correlated error."""

    aligned: Sequence[Array]
    systematic: float
    on_cells: OnCells | None
    uncorrected: Summary | None = None

    @property
    def weight(self) -> float:
        """The sum of the weights on the correction's cells."""
        return float(self.on_cells.layers[2].sum()) if self.on_cells else 0.0

    @property
    def wholly_uncorrected(self) -> bool:
        """Whether all of it keeps its correlated error."""
        return bool(self.uncorrected and self.uncorrected.weight > 0.999999 * self.weight)

    @classmethod
    def joined(cls, parts: Sequence[Summary], factors: Sequence[float]) -> Summary:
        """Of the sum of several sums, each times its factor."""
        cells = [each.on_cells for each in parts if each.on_cells]
        kept = [(each.uncorrected, factor) for each, factor in zip(parts, factors) if each.uncorrected]
        return cls(
            [np.dot(factors, each) for each in zip(*(part.aligned for part in parts))],
            float(np.dot(factors, [each.systematic for each in parts])),
            OnCells.joined(cells, factors) if cells else None,
            cls.joined([each for each, _ in kept], [factor for _, factor in kept]) if kept else None,
        )


class Adjusted(NamedTuple):
    """What to add to the sum of the raster's values, and the variance of the result."""

    addition: float
    variance: float


def _left(variance: float, explained: float) -> float:
    return max(variance - explained, LEAST_LEFT * variance)


class Adjustments:
    """Safe in any thread. `correction` saves working out the record's kriging again."""

    def __init__(
        self,
        record: AlignmentRecord,
        errors: Errors,
        monitor: Monitor,
        correction: CorrectionTerm | None = None,
    ) -> None:
        # The whole alignment first, and shift and plane alone last.
        records = [record, *[replace(record, terms=())] * bool(record.systematic)]
        self._record, self._terms = record, [AlignmentTerm(each, errors, monitor) for each in records]
        self._correction = correction or (CorrectionTerm(record, errors) if record.correction else None)
        self._scale = sum(each.coefficients[0] for each in record.terms if each.kind == HEIGHT)

    def scale_variance(self, total: float) -> float:
        """What a bias with height adds to the variance of a sum with this value.

        The bias was taken off the older heights. If it was the newer DEM's, it stretched the change too, and stable
        ground cannot tell whose it was.
        """
        return float(self._scale * total) ** 2 / 2

    def summary(self, weights: Array, gained: Array, window: Window) -> Summary:
        """Of weights in a window. `gained` is those times the gain."""
        record, taken = self._record, 0.0
        if record.beyond is not None:
            taken = float(
                np.sum(weights * record.cells(record.beyond, record.beyond_cell).read(record.beyond, window))
            )
        on_cells = self._correction.on_cells(weights, gained, window) if self._correction else None
        return Summary([each.summary(weights, gained, window) for each in self._terms], taken, on_cells)

    def judged(self, summary: Summary) -> Summary:
        """Of one whole shape, which stays uncorrected if it lies on the ground that the correction was drawn from."""
        on_known = (
            self._correction and summary.on_cells and self._correction.is_on_known_ground(summary.on_cells)
        )
        return summary._replace(uncorrected=summary) if on_known else summary

    def _kriged(self, summary: Summary | None) -> float:
        return (
            self._correction.removed(summary.on_cells)
            if self._correction and summary and summary.on_cells
            else 0.0
        )

    def plain(self, summary: Summary, unaligned: float) -> Adjusted:
        """After shift and plane alone. A systematic error that was found, and is left in, belongs in the variance."""
        variance = float(self._terms[-1].variance(unaligned, summary.aligned[-1]))
        return Adjusted(self._kriged(summary) + summary.systematic, variance + summary.systematic**2)

    def final(self, summaries: Sequence[Summary], unaligned: Sequence[float]) -> list[Adjusted]:
        """From each sum's variance before any alignment. Many are kriged far faster together than one by one."""
        cells = {
            n: each.on_cells
            for n, each in enumerate(summaries)
            if each.on_cells and not each.wholly_uncorrected
        }
        explained = (
            dict(zip(cells, self._correction.explained(list(cells.values())))) if self._correction else {}
        )
        return [self._final(*each, explained.get(n)) for n, each in enumerate(zip(summaries, unaligned))]

    def _final(self, summary: Summary, unaligned: float, explained: float | None) -> Adjusted:
        term, correction, part = self._terms[0], self._correction, summary.uncorrected
        if correction is None or summary.on_cells is None or explained is None:
            return Adjusted(self._kriged(part), float(term.variance(unaligned, summary.aligned[0])))
        variance = _left(unaligned, explained) * correction.scale(summary.on_cells)
        variance += correction.doubt(summary.on_cells)
        if part and part.on_cells:
            # What correcting that part would have taken off. The start only keeps both variances above their floors.
            start = 10 * unaligned
            aligned = term.variance(start, part.aligned[0]) - term.fine_variance(part.aligned[0])
            variance += max(float(aligned) - _left(start, *correction.explained([part.on_cells])), 0)
        return Adjusted(self._kriged(part), variance + float(term.fine_variance(summary.aligned[0])))

    def disputed(self, summary: Summary) -> float:
        """The part of the final variance that comes of the ground left out."""
        if self._correction is None or summary.on_cells is None or summary.wholly_uncorrected:
            return 0.0
        return self._correction.disputed(summary.on_cells)

    def fitted(self, summary: Summary, smooth: float, long: float) -> float:
        """The fitted terms' part of `smooth`: what is left of the final variance without the short ranges.

        A surface that is fitted to `long` ranges, with that variance, also absorbs some. The two share what remains.
        """
        term, correction, cells = self._terms[0], self._correction, summary.on_cells
        fine = min(float(term.fine_variance(summary.aligned[0])), smooth)
        if correction and cells and not summary.uncorrected:
            vector = correction.true.vector(cells.place, cells.layers[0])
            return min(fine + correction.true.trend_variance(vector) * correction.scale(cells), smooth)
        own = term.own_variance(summary.aligned[0])
        return fine + (smooth - fine) * own / (own + long + 1e-300)
