"""Change for every feature of a layer, for groups of them, and for all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..grids.shapes import Shape, ShapeSet
from ..runtime.doubts import KINDS_OF_DOUBT, Doubt, notes_by_feature
from ..runtime.monitor import Monitor
from ..runtime.wording import area_words, plus_minus
from .volumes import Change, Propagator, normal_quantile

ENOUGH_VALID = 0.85
ALL = "All"


@dataclass(frozen=True)
class Features:
    """Outlines in their layer's order, with areas in m². Where a shape is None, its note says why.

    `groups` has a label for each, or is empty. `overlaps` lists the pairs that overlap, and `union`
    makes one shape, with its area, of those with the given indices.
    """

    shapes: Sequence[Shape | None]
    areas: Sequence[float]
    notes: Sequence[str]
    names: Sequence[str]
    groups: Sequence[str] = ()
    overlaps: Sequence[tuple[int, int]] = ()
    union: Callable[[Sequence[int]], tuple[Shape, float]] | None = field(default=None, repr=False)

    @property
    def measurable(self) -> ShapeSet:
        """Those that have a shape."""
        return ShapeSet([each for each in self.shapes if each is not None])


@dataclass(frozen=True)
class Row:
    """One line of results."""

    name: str
    change: Change
    note: str


@dataclass(frozen=True)
class Inventory:
    """A row for each feature, and totals: a row for each group, then one for all."""

    features: list[Row]
    totals: list[Row]
    confidence: float

    @property
    def headline(self) -> str:
        """The total in one line."""
        total, factor = self.totals[-1].change, normal_quantile(self.confidence)
        if total.sums is None:
            return "No polygon could be measured."
        return (
            f"All polygons: mean change {plus_minus(total.mean, total.sigma * factor)} m, volume change "
            f"{plus_minus(total.volume, total.volume_sigma * factor)} m³ ({self.confidence:g}% confidence), "
            f"over {area_words(total.area)}."
        )

    def noting(self, doubts: Sequence[Doubt]) -> Inventory:
        """With the doubts that touch each measured row in its note. All of them touch the last total."""
        own, (shared,) = (
            notes_by_feature(doubts, len(self.features)),
            notes_by_feature([each for each in doubts if not each.notes], 1),
        )
        named = [
            f"{KINDS_OF_DOUBT[each.key].title} in {len(each.notes):,} feature(s)"
            for each in doubts
            if each.notes and each.severity
        ]

        def noted(row: Row, notes: list[str]) -> Row:
            return row if row.change.sums is None else replace(row, note=_joined(row.note, *notes))

        totals = [*(noted(row, shared) for row in self.totals[:-1]), noted(self.totals[-1], named + shared)]
        return replace(self, features=list(map(noted, self.features, own)), totals=totals)

    def columns(self, rows: Sequence[Row]) -> dict[str, list[Any]]:
        """The output fields for these rows."""
        changes, factor = [row.change for row in rows], normal_quantile(self.confidence)
        return {
            "area_m2": [c.area for c in changes],
            "valid_frac": [c.valid_fraction if np.isfinite(c.area) else np.nan for c in changes],
            "dh_mean": [c.mean for c in changes],
            "dh_sigma": [c.sigma for c in changes],
            "dh_ci": [c.sigma * factor for c in changes],
            "vol": [c.volume for c in changes],
            "vol_sigma": [c.volume_sigma for c in changes],
            "n_eff": [c.effective_samples for c in changes],
            "signif": [int(abs(c.mean) > c.sigma * factor) if np.isfinite(c.mean) else None for c in changes],
            "sig_nocorr": [c.sigma_uncorrelated for c in changes],
            "sig_short": [c.sigma_short for c in changes],
            "note": [row.note or None for row in rows],
            "dh_plain": [c.plain_mean for c in changes],
            "sig_plain": [c.plain_sigma for c in changes],
        }


def _coverage_note(change: Change) -> str:
    if change.sums is None:
        return "no valid pixels: outside the raster or all nodata"
    if change.valid_fraction < ENOUGH_VALID:
        return (
            f"only {change.valid_fraction:.0%} valid pixels (under 85%): their mean is extended to the rest"
        )
    return ""


def _joined(*notes: str) -> str:
    return "; ".join(filter(None, notes))


def measure_inventory(
    propagator: Propagator, features: Features, confidence: float, monitor: Monitor
) -> Inventory:
    """Measure everything. Totals count overlaps once, and leave out what could not be measured."""
    shapes = {n: shape for n, shape in enumerate(features.shapes) if shape is not None}
    steps = monitor.steps(features=1, totals=1)
    found = propagator.measure_all(
        list(shapes.values()), [features.areas[n] for n in shapes], steps["features"]
    )
    changes = dict(zip(shapes, found))
    rows = [
        Row(
            name,
            changes[n],
            note if changes[n].sums is not None else _joined(note, _coverage_note(changes[n])),
        )
        if n in changes
        else Row(name, Change(np.nan), note)
        for n, (name, note) in enumerate(zip(features.names, features.notes))
    ]
    pairs = np.array(features.overlaps, int).reshape(-1, 2).T
    graph = sparse.csr_matrix((np.ones(pairs.shape[1]), (pairs[0], pairs[1])), (len(rows) or 1,) * 2)
    known: dict[tuple[int, ...], Change] = {(n,): change for n, change in changes.items()}

    def total(name: str, members: Sequence[int], part: Monitor) -> Row:
        measured = tuple(n for n in members if rows[n].change.sums is not None)
        if not measured:
            return Row(name, Change(np.nan), "no feature could be measured")
        clusters: dict[int, list[int]] = {}
        for n, label in zip(
            measured, connected_components(graph[list(measured)][:, list(measured)], directed=False)[1]
        ):
            clusters.setdefault(label, []).append(n)
        if measured not in known:
            pieces = [
                (shapes[each[0]], changes[each[0]]) if len(each) == 1 else merged(each)
                for each in clusters.values()
            ]
            known[measured] = propagator.total(
                [shape for shape, _ in pieces], [change for _, change in pieces], part
            )
        left_out = len(members) - len(measured)
        note = _joined(
            f"{left_out:,} of {len(members):,} features could not be measured and are left out"
            if left_out
            else "",
            "overlaps count once" if len(clusters) < len(measured) else "",
            _coverage_note(known[measured]),
        )
        return Row(name, known[measured], note)

    def merged(members: Sequence[int]) -> tuple[Shape, Change]:
        if features.union is None:
            raise ValueError("Features that overlap need a `union`.")
        shape, area = features.union(members)
        return shape, propagator.measure(shape, area, monitor.quiet(), with_error=False)

    groups: dict[str, list[int]] = {}
    for n, label in enumerate(features.groups):
        groups.setdefault(label, []).append(n)

    lists = [*sorted(groups.items(), key=lambda item: _natural(item[0])), (ALL, list(range(len(rows))))]
    totals = []
    for (name, members), part in zip(lists, steps["totals"].split([len(members) for _, members in lists])):
        totals.append(total(name, members, part))
        part.progress(1)
    _warn(rows, monitor)
    return Inventory(rows, totals, confidence)


def _natural(label: str) -> tuple[float, str]:
    try:
        return float(np.nan_to_num(float(label))), label
    except ValueError:
        return np.inf, label


def _warn(rows: Sequence[Row], monitor: Monitor) -> None:
    missing = sum(row.change.sums is None for row in rows)
    sentence = f"{missing:,} of {len(rows):,} features could not be measured; their 'note' says why."
    if missing == len(rows):
        monitor.warn(sentence, "nothing-measured", "Check that they overlap the difference, and their CRS.")
    elif missing:
        monitor.warn(sentence, "unmeasured")
    if kept := tuple(
        (n, "correlated error not removed") for n, row in enumerate(rows) if row.change.uncorrected
    ):
        sentence = (
            f"{len(kept):,} feature(s) lie on ground that served as stable for the correction, which would take "
            "their own change away. They keep their correlated error, and its wider bar."
        )
        monitor.doubt(Doubt("not-corrected", sentence, "Mask them as terrain that may have changed.", kept))
    notes = tuple(
        (n, note)
        for n, row in enumerate(rows)
        if row.change.sums is not None and (note := _coverage_note(row.change))
    )
    if notes:
        sentence = (
            f"{len(notes):,} feature(s) have under {ENOUGH_VALID:.0%} valid pixels. Their volumes assume that the gaps "
            "changed like the rest, and the error bars do not cover that assumption."
        )
        monitor.doubt(
            Doubt("voids", sentence, "Fill the gaps first, or quote the valid share with the result.", notes)
        )
