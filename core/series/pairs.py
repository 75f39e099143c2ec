"""What is kept of each pair's analysis, and their doubts as one list."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..change.workflow import Analysis
from ..estimation.borrowing import MeanVariogram, to_lend
from ..estimation.correlation import FEW_PIXELS
from ..estimation.precision import PrecisionFit
from ..grids.grid import Array
from ..model.components import Component
from ..model.error_model import ErrorModel
from ..model.record import AlignmentRecord
from ..runtime.doubts import FAIL, Doubt, gravest
from ..runtime.monitor import Monitor
from .links import Link

# A check that fails in under this share of the pairs may have done so by chance.
MANY_FAILED = 0.5
# A pair lends its variogram if it has so many times the stable ground.
FAR_MORE = 3


@dataclass(frozen=True)
class Compared:
    """A pair, without its rasters. The arrays have a value for each feature, then for each total, or NaN.

    `mean` is the change in metres. `variance` is that of the measurement, and `void` the σ of filling the voids.
    `coverage` is the percentage of the check's intervals that held, if it was made. `remote` and `lift` are those of
    the features' gaps.
    """

    record: AlignmentRecord
    model: ErrorModel
    precision: PrecisionFit
    nmad: float
    stable_pixels: int
    coverage: float
    doubts: Sequence[Doubt]
    mean: Array
    variance: Array
    void: Array
    valid: Array
    area: Array
    remote: Array
    lift: Array

    @classmethod
    def of(cls, result: Analysis) -> Compared:
        """From the whole."""
        rows = [*result.inventory.features, *result.inventory.totals] if result.inventory else []
        figures = [
            (c.mean, c.sigma, c.voids.sigma, c.valid_fraction, c.area) for c in (row.change for row in rows)
        ]
        mean, sigma, void, valid, area = np.reshape(figures, (-1, 5)).T
        void = void / np.where(area > 0, area, np.nan)
        gaps = [(each.remote, each.lift) for each in result.inventory.gaps] if result.inventory else []
        return cls(
            replace(result.corrected.record or result.alignment.record, beyond=None, screened=None),
            replace(result.model, alignment=None, variogram=None),
            result.precision,
            result.alignment.nmad_after,
            result.alignment.stable_pixels,
            result.validation.coverage if result.validation else np.nan,
            list(result.doubts),
            mean, np.maximum(sigma**2 - void**2, 1e-6 * sigma**2), void, valid, area,
            *np.reshape(gaps, (-1, 2)).T,
        )  # fmt: skip


def to_borrow(own: Compared, pairs: Iterable[Compared], pixel: float) -> tuple[Component, ...]:
    """For a pair with scarce stable ground, the mean variogram of any that have far more. Otherwise nothing."""
    mean = MeanVariogram()
    for each in pairs if own.stable_pixels < FEW_PIXELS else ():
        if (
            each.stable_pixels >= max(FEW_PIXELS, FAR_MORE * own.stable_pixels)
            and gravest(each.doubts) < FAIL
        ):
            mean.add(to_lend(each.model, pixel))
    return mean.components


def _notes(raised: Sequence[tuple[Link, Doubt]], pairs: int) -> tuple[tuple[int, str], ...]:
    """Each feature's first, and how many pairs have one. Else one clouded survey would seem to be all of them."""
    found: dict[int, dict[Link, str]] = {}
    for link, doubt in raised:
        for n, words in doubt.notes:
            found.setdefault(n, {}).setdefault(link, words)
    return tuple(
        (n, f"in {len(each)} of {pairs} pairs, " * (len(each) < pairs) + next(iter(each.values())))
        for n, each in found.items()
    )


def announce(pairs: dict[Link, Compared], names: Sequence[str], monitor: Monitor) -> None:
    """One doubt for each kind that any pair raised, in the words of the first."""
    raised: dict[str, list[tuple[Link, Doubt]]] = {}
    for link, pair in pairs.items():
        for doubt in pair.doubts:
            raised.setdefault(doubt.key, []).append((link, doubt))
    checked = sum(bool(np.isfinite(each.coverage)) for each in pairs.values())
    # A polygon that one pair misses is measured by the others, and the tables say which dates it lacks.
    for key in sorted(raised.keys() - {"unmeasured", "nothing-measured"}):
        ((i, j), first), links = raised[key][0], {link for link, _ in raised[key]}
        where = f"'{names[j]}' minus '{names[i]}'"
        if len(links) > 1:
            common = set.intersection(*map(set, links))
            shared = f", all with '{names[common.pop()]}'" if common else ""
            where = f"{len(links)} of {len(pairs)} pairs{shared}, such as {where}"
        by_chance = key == "check-failed" and len(links) < MANY_FAILED * checked
        monitor.doubt(
            Doubt(
                "weak-evidence" if by_chance else key,
                f"In {where}: {first.sentence}",
                first.remedy,
                _notes(raised[key], len(pairs)),
            )
        )
