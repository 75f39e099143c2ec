"""All the piles of a yard: their rows, their totals, and what there is to say of them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..grids.cells import CellGrid
from ..grids.features import Features, left_out_note, warn_of_unmeasured
from ..grids.grid import Array
from ..grids.shapes import Shape, overlaid
from ..grids.sources import Computed, Source, combined
from ..runtime.doubts import Doubt, joined_notes, notes_by_feature
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.wording import quantity
from ..statistics.budget import OF_DENSITY, Budget, Cause, share_columns
from ..statistics.density import Density
from ..statistics.robust import normal_quantile
from .bases import Base, Yard
from .piles import Pile, Sigmas, Surveyor
from .remarks import warn_of_piles, why_not
from .totals import Together

CAUSES = (
    Cause("pc_base", "Base", "survey the empty yard, and give that as the earlier DEM"),
    Cause("pc_dem", "DEM", "use a more precise DEM"),
    Cause("pc_voids", "Voids, machines", "survey the piles whole, with no machine on them"),
    OF_DENSITY,
)


@dataclass(frozen=True)
class Entry:
    """A pile or a total. `mass` is in tonnes: its value, then the σ of each of the `CAUSES`."""

    name: str
    area: float
    pile: Pile
    mass: Array
    note: str = ""

    @property
    def measured(self) -> bool:
        """Whether it has a volume."""
        return bool(np.isfinite(self.pile.volume))


@dataclass(frozen=True)
class Stock:
    """An entry for each feature; and totals: one for each group, then one for all."""

    yard: Yard = field(repr=False)
    shapes: Sequence[Shape | None] = field(repr=False)
    piles: list[Entry]
    totals: list[Entry]
    confidence: float
    weighed: bool

    @property
    def bases(self) -> list[Base]:
        """Those that apply."""
        skipped = {Base.LEVEL: self.yard.level is None, Base.EARLIER: self.yard.earlier is None}
        return [each for each in Base if not skipped.get(each)]

    def budget(self, total: Entry) -> Budget:
        """Of its mass if it has one, else of its volume."""
        sigmas = total.mass[1:] if self.weighed else np.r_[total.pile.sigmas.by_cause, 0]
        return Budget(CAUSES, sigmas**2)

    @property
    def headline(self) -> str:
        """The total in one line."""
        total, factor = self.totals[-1], normal_quantile(self.confidence)
        if not total.measured:
            return "No pile could be measured."
        mass = f", or {quantity(total.mass[0], factor * float(np.linalg.norm(total.mass[1:])), 't')}"
        return (
            f"All piles: {quantity(total.pile.volume, factor * total.pile.sigmas.total, 'm³')} over the "
            f"{self.yard.base.words}{mass * bool(np.isfinite(total.mass[0]))} ({self.confidence:g}% confidence)."
        )

    def noting(self, doubts: Sequence[Doubt]) -> Stock:
        """With the doubts that touch each measured pile in its note."""
        piles = [
            replace(entry, note=joined_notes(entry.note, *notes)) if entry.measured else entry
            for entry, notes in zip(self.piles, notes_by_feature(doubts, len(self.piles)))
        ]
        return replace(self, piles=piles)

    def columns(self, entries: Sequence[Entry]) -> dict[str, list[Any]]:
        """The output fields."""
        piles, factor = [each.pile for each in entries], normal_quantile(self.confidence)
        sigmas = [each.pile.sigmas.total if each.measured else np.nan for each in entries]
        masses = {
            "mass_t": [float(each.mass[0]) for each in entries],
            "mass_sigma": [float(np.linalg.norm(each.mass[1:])) for each in entries],
        }
        sides = "gain", "gain_sigma", "loss", "loss_sigma"
        return {
            "area_m2": [each.area for each in entries],
            "vol": [each.volume for each in piles],
            "vol_ci": [factor * each for each in sigmas],
            "vol_sigma": sigmas,
            **(masses if self.weighed else {}),
            "height": [each.height for each in piles],
            **{name: [each.sides[n] for each in piles] for n, name in enumerate(sides)},
            **{base.field: [each.volumes.get(base, np.nan) for each in piles] for base in self.bases},
            "valid_frac": [each.valid for each in piles],
            "note": [each.note or None for each in entries],
        }

    def total_columns(self) -> dict[str, list[Any]]:
        """Those of the totals, with each one's budget."""
        shares = share_columns([self.budget(each) for each in self.totals])
        return {"group": [each.name for each in self.totals], **self.columns(self.totals), **shares}

    @property
    def base_raster(self) -> Source:
        """The base within the toes, and nothing elsewhere."""
        found = [
            (shape, each.pile.section)
            for shape, each in zip(self.shapes, self.piles)
            if shape and each.pile.section
        ]
        patches = [
            CellGrid(each.window[:2], (each.factor,) * 2, (len(each.base), len(each.base.T))).source(
                each.base, self.yard.dem.grid, ""
            )
            for _, each in found
        ]
        empty = Computed(self.yard.dem.grid, lambda window: np.full(window.shape, np.nan, np.float32), "base")
        base = overlaid(empty, [shape for shape, _ in found], [each.read for each in patches])
        earlier = self.yard.earlier if self.yard.base is Base.EARLIER else None
        return combined(np.add, base, earlier) if earlier else base


def _measure(yard: Yard, features: Features, monitor: Monitor) -> dict[int, Pile]:
    """On the DEM and, if there is an earlier one, on their difference too."""
    whole = yard.dem.grid.whole
    shapes = {n: each for n, each in enumerate(features.shapes) if each and each.window.clipped(whole).size}
    order = sorted(shapes, key=lambda n: (shapes[n].window.row // 512, shapes[n].window.col))
    before: dict[int, list[Shape]] = {n: [] for n in shapes}
    for first, second in map(sorted, features.overlaps):
        if first in shapes and second in shapes:
            before[second].append(shapes[first])

    def on(dem: Source, base: Base, level: float | None, part: Monitor) -> list[Pile]:
        steps = part.steps(variogram=3 + min(len(shapes), 24), piles=2 * len(shapes))
        surveyor = Surveyor(dem, yard.errors, list(shapes.values()), steps["variogram"])
        return list(
            run_pieces(lambda n: surveyor.measure(shapes[n], base, level, before[n]), order, steps["piles"])
        )

    if not shapes:
        return {}
    if yard.earlier is None:
        return dict(zip(order, on(yard.dem, yard.base, yard.level, monitor)))
    steps, chosen, found = monitor.steps(now=1, since=1), yard.base is Base.EARLIER, {}
    now = on(yard.dem, Base.KRIGED if chosen else yard.base, yard.level, steps["now"])
    since = on(combined(np.subtract, yard.dem, yard.earlier), Base.KRIGED, None, steps["since"])
    for n, one, other in zip(order, now, since):
        found[n] = replace(other if chosen else one, volumes={**one.volumes, Base.EARLIER: other.volume})
    return found


def _mass(volumes: Array, sigmas: Sigmas, tonnes: Array) -> Array:
    """`tonnes` has each one's density and its σ, and `sigmas` are in tonnes. The densities err together."""
    mass, of_density = volumes @ tonnes
    return np.r_[mass, sigmas.by_cause, abs(of_density)]


def take_stock(
    yard: Yard, features: Features, densities: Sequence[Density | None], confidence: float, monitor: Monitor
) -> Stock:
    """Measure every pile, each group and all. `densities` has one for each feature, or is empty."""
    steps, count = monitor.steps(piles=19, totals=1), len(features.shapes)
    found = _measure(yard, features, steps["piles"])
    good = {n: each for n, each in found.items() if np.isfinite(each.volume)}
    tonnes = (
        np.array([(each.value, each.sigma) if each else (0, 0) for each in densities or [None] * count])
        / 1000
    )
    unknown = np.full(1 + len(CAUSES), np.nan)

    def entry(n: int) -> Entry:
        pile, mass = found.get(n, Pile(0.0)), unknown
        if n in good and tonnes[n, 0]:
            mass = _mass(
                np.array([pile.volume]), Sigmas(*np.multiply(pile.sigmas, tonnes[n, 0])), tonnes[[n]]
            )
        why = why_not(pile, yard.base) if features.shapes[n] else ""
        return Entry(features.names[n], features.areas[n], pile, mass, joined_notes(features.notes[n], why))

    def total(name: str, members: Sequence[int]) -> Entry:
        if not (own := [n for n in members if n in good]):
            return Entry(name, np.nan, Pile(np.nan), unknown, "no pile could be measured")
        shapes = [shape for n in own if (shape := features.shapes[n])]
        together, lacking = (
            Together(yard, [good[n] for n in own], shapes, steps["totals"].still()),
            tonnes[own, 0] == 0,
        )
        mass = (
            unknown
            if lacking.all()
            else _mass(together.volumes, together.sigmas(tonnes[own, 0]), tonnes[own])
        )
        note = joined_notes(
            left_out_note(len(own), len(members)),
            "overlaps count once, with the earlier toe" * bool(together.once.min() < 1),
            f"the mass leaves out {lacking.sum():,} with no density" * bool(densities and lacking.any()),
        )
        return Entry(
            name, float(together.once @ [features.areas[n] for n in own]), together.as_pile(), mass, note
        )

    totals = [total(*each) for each in features.members]
    warn_of_unmeasured(count - len(good), count, "DEM", monitor)
    warn_of_piles(yard, good, monitor)
    steps["totals"].progress(1)
    return Stock(yard, features.shapes, [entry(n) for n in range(count)], totals, confidence, bool(densities))
