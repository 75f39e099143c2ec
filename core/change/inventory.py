"""Change for every feature of a layer, for groups of them, and for all."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..grids.features import Features, left_out_note, warn_of_unmeasured
from ..grids.grid import Array
from ..runtime.doubts import KINDS_OF_DOUBT, Doubt, joined_notes, notes_by_feature
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.wording import area_words, listed, per_cent, plus_minus, quantity
from ..statistics.budget import OF_DENSITY, Budget, Cause, share_columns
from ..statistics.density import Density
from ..statistics.robust import normal_quantile
from .dates import Period
from .measuring import Measurer, Piece
from .voids import Gap, VoidError, Voids
from .volumes import Change

ENOUGH_VALID = 0.85
# The share of a variance, from ground that was left out, which is worth telling.
MOSTLY_DISPUTED = 0.5
CAUSES = (
    Cause("pc_short", "Short range", "use less noisy DEMs or a larger area"),
    Cause("pc_long", "Long range", "find stable ground closer to the polygons or among them"),
    Cause("pc_fitted", "Fitted terms", "find more stable ground, on all sides and at all heights"),
    Cause("pc_voids", "Voids", "use a DEM with fewer gaps"),
    Cause("pc_outline", "Outline", "map the outlines more closely"),
    OF_DENSITY,
)
CONVERSIONS = (
    ("dh_rate", "rate_sigma", "m a year"),
    ("mass_t", "mass_sigma", "t"),
    ("mwe_rate", "mwe_sigma", "m of water a year"),
)


@dataclass(frozen=True)
class Row:
    """One line of results. A total has the `pieces` that it is made of, and the `variances` of `Measurer.total`."""

    name: str
    change: Change
    note: str
    pieces: Sequence[Piece] = field(default=(), repr=False)
    variances: Array | None = None


@dataclass(frozen=True)
class Inventory:
    """A row for each feature, and totals: a row for each group, then one for all."""

    features: list[Row]
    totals: list[Row]
    confidence: float
    measurer: Measurer = field(repr=False)
    period: Period | None = None
    density: Density | None = None

    @property
    def gaps(self) -> list[Gap]:
        """Each feature's. Voids that were not filled all count as remote."""
        filled, shares = self.measurer.filling.gaps, (row.change.valid_fraction for row in self.features)
        return [filled.get(n) or Gap(each, VoidError(), "", 1 - each) for n, each in enumerate(shares)]

    def converted(self, change: Change) -> dict[str, float]:
        """The rates and masses that the dates and the density allow, each followed by its σ."""
        found: dict[str, float] = {}
        rate = np.nan, np.nan
        if self.period:
            years, sigma = self.period
            rate = change.mean / years, float(np.hypot(change.sigma, change.mean * sigma / years)) / years
            found.update(zip(("dh_rate", "rate_sigma"), rate))
        if self.density:
            found.update(
                zip(("mass_t", "mass_sigma"), self.density.tonnes(change.volume, change.volume_sigma))
            )
        if self.period and self.density:
            found.update(zip(("mwe_rate", "mwe_sigma"), self.density.tonnes(*rate)))
        return found

    def budget(self, row: Row) -> Budget:
        """Of a total: of its mass in tonnes if there is a density, else of its volume."""
        value, sigma = (self.density.value / 1000, self.density.sigma / 1000) if self.density else (1, 0)
        known = np.full(len(CAUSES) - 1, np.nan) if row.variances is None else row.variances
        causes = list(CAUSES)
        if self.measurer.propagator.disputed(row.change) > MOSTLY_DISPUTED:
            causes[1] = causes[1]._replace(
                remedy="mask the ground left out near the polygons, if it did change"
            )
        return Budget(causes, np.r_[known * value**2, (sigma * row.change.volume) ** 2])

    @property
    def headline(self) -> str:
        """The total in one line."""
        total, factor = self.totals[-1].change, normal_quantile(self.confidence)
        if total.sums is None:
            return "No polygon could be measured."
        found = self.converted(total)
        more = [
            quantity(found[value], found[sigma] * factor, unit)
            for value, sigma, unit in CONVERSIONS
            if value in found
        ]
        return (
            f"All polygons: mean change {plus_minus(total.mean, total.sigma * factor)} m, volume change "
            f"{quantity(total.volume, total.volume_sigma * factor, 'm³')} ({self.confidence:g}% confidence), "
            f"over {area_words(total.area * total.counted)}.{f' That is {listed(more)}.' if more else ''}"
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
            measured = row.change.sums is not None
            return replace(row, note=joined_notes(row.note, *notes)) if notes and measured else row

        totals = [*(noted(row, shared) for row in self.totals[:-1]), noted(self.totals[-1], named + shared)]
        return replace(self, features=list(map(noted, self.features, own)), totals=totals)

    def columns(self, rows: Sequence[Row]) -> dict[str, list[Any]]:
        """The output fields for these rows."""
        changes, factor = [row.change for row in rows], normal_quantile(self.confidence)
        sides, converted = [c.gain_and_loss for c in changes], [self.converted(c) for c in changes]
        return {
            "area_m2": [c.area for c in changes],
            "valid_frac": [c.valid_fraction if math.isfinite(c.area) else np.nan for c in changes],
            "dh_mean": [c.mean for c in changes],
            "dh_sigma": [c.sigma for c in changes],
            "dh_ci": [c.sigma * factor for c in changes],
            "vol": [c.volume for c in changes],
            "vol_ci": [c.volume_sigma * factor for c in changes],
            "vol_sigma": [c.volume_sigma for c in changes],
            "n_eff": [c.effective_samples for c in changes],
            "signif": [
                int(abs(c.mean) > c.sigma * factor) if math.isfinite(c.mean) else None for c in changes
            ],
            "sig_nocorr": [c.sigma_uncorrelated for c in changes],
            "sig_short": [c.sigma_short for c in changes],
            "note": [row.note or None for row in rows],
            "dh_plain": [c.plain_mean for c in changes],
            "sig_plain": [c.plain_sigma for c in changes],
            **{
                name: [each[n] for each in sides]
                for n, name in enumerate(("gain", "gain_sigma", "loss", "loss_sigma"))
            },
            **{name: [each[name] for each in converted] for name in self.converted(Change(np.nan))},
        }

    def total_columns(self) -> dict[str, list[Any]]:
        """Those of the totals, with each one's budget."""
        shares = share_columns([self.budget(row) for row in self.totals])
        return {"group": [row.name for row in self.totals], **self.columns(self.totals), **shares}


def _coverage_note(change: Change, how: str = "") -> str:
    if change.sums is None:
        return "no valid pixels: outside the raster or all nodata"
    valid = per_cent(change.valid_fraction)
    if change.counted < 0.995:
        return f"the volume is of the {valid} with valid pixels alone"
    if change.valid_fraction < ENOUGH_VALID:
        return f"only {valid} valid pixels (under 85%): the rest is filled {how}".strip()
    return ""


def measure_inventory(
    measurer: Measurer, features: Features, confidence: float, monitor: Monitor
) -> Inventory:
    """Measure everything. Totals count overlaps once, and leave out what could not be measured."""
    shapes = {n: shape for n, shape in enumerate(features.shapes) if shape is not None}
    steps = monitor.steps(features=1, totals=1)
    changes = measurer.measure_all(shapes, features.areas, steps["features"])
    rows = [
        Row(
            name,
            changes[n],
            note if changes[n].sums is not None else joined_notes(note, _coverage_note(changes[n])),
        )
        if n in changes
        else Row(name, Change(np.nan), note)
        for n, (name, note) in enumerate(zip(features.names, features.notes))
    ]
    known: dict[tuple[int, ...], Row] = {}

    def piece(cluster: Sequence[int]) -> Piece:
        if len(cluster) == 1:
            return Piece(shapes[cluster[0]], changes[cluster[0]])
        if features.union is None:
            raise ValueError("Features that overlap need a `union`.")
        return measurer.merged(*features.union(cluster), [changes[n] for n in cluster], monitor)

    def total(name: str, members: Sequence[int], part: Monitor) -> Row:
        measured = tuple(n for n in members if rows[n].change.sums is not None)
        if not measured:
            return Row(name, Change(np.nan), "no feature could be measured")
        if measured not in known:
            clusters, inner = features.clusters(measured), part.steps(pieces=2, total=17, rest=1)
            pieces = list(run_pieces(piece, clusters, inner["pieces"], threads=False))
            change, variances = measurer.total(pieces, inner["total"])
            known[measured] = Row(name, change, "", pieces, variances)
        row = known[measured]
        note = joined_notes(
            left_out_note(len(measured), len(members)),
            "overlaps count once" if len(row.pieces) < len(measured) else "",
            _coverage_note(row.change),
        )
        return replace(row, name=name, note=note)

    lists, totals = features.members, []
    for (name, members), part in zip(lists, steps["totals"].split([len(members) for _, members in lists])):
        totals.append(total(name, members, part))
        part.progress(1)
    _warn(rows, measurer, monitor)
    return Inventory(rows, totals, confidence, measurer)


def _warn(rows: Sequence[Row], measurer: Measurer, monitor: Monitor) -> None:
    warn_of_unmeasured(sum(row.change.sums is None for row in rows), len(rows), "difference", monitor)
    if kept := tuple(
        (n, "correlated error not removed") for n, row in enumerate(rows) if row.change.uncorrected
    ):
        sentence = (
            f"{len(kept):,} feature(s) lie on ground that served as stable for the correction, which would take "
            "their own change away. They keep their correlated error, and its wider bar."
        )
        monitor.doubt(Doubt("not-corrected", sentence, "Mask them as terrain that may have changed.", kept))
    if widened := tuple(
        (n, f"{share:.0%} of its variance comes of ground left out nearby")
        for n, row in enumerate(rows)
        if (share := measurer.propagator.disputed(row.change)) > MOSTLY_DISPUTED
    ):
        sentence = (
            f"{len(widened):,} feature(s) have wider bars because ground near them looks changed, and was left out "
            "of the correction. It may instead be an error that they share. Their plain bars do not allow for that."
        )
        remedy = "If you know that it changed, mask it as terrain that may have changed."
        monitor.doubt(Doubt("disputed", sentence, remedy, widened))
    gaps = measurer.filling.gaps
    notes = tuple(
        (n, note)
        for n, row in enumerate(rows)
        if row.change.sums is not None
        and (note := _coverage_note(row.change, gaps[n].how if n in gaps else ""))
    )
    if notes and measurer.filling.method is Voids.NONE:
        sentence = f"{len(notes):,} feature(s) have voids, which are left out of their volumes."
        monitor.doubt(
            Doubt("voids", sentence, "Have them filled, or quote the valid share with the result.", notes)
        )
    elif notes:
        sentence = (
            f"{len(notes):,} feature(s) have under {ENOUGH_VALID:.0%} valid pixels. The error bars cover the filling "
            "of the rest, as long as it changed in the ways that the ground with data did."
        )
        remedy = "Quote the valid share with the result."
        if not any("height" in each.how for each in gaps.values()):
            remedy += " For glaciers, fill by height: that needs a DEM under the voids."
        monitor.doubt(Doubt("voids", sentence, remedy, notes))
