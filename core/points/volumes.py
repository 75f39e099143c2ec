"""Volumes over a level in each realisation of a surface, and their distribution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..grids.features import ALL, Features, left_out_note, warn_of_unmeasured
from ..grids.grid import Array, Grid, Window
from ..grids.shapes import Shape, coverage
from ..runtime.doubts import Doubt, joined_notes
from ..runtime.monitor import Monitor
from ..runtime.wording import per_cent, quantity
from ..statistics.robust import normal_quantile

# With less than this share of a polygon on the grid, its note says so.
WHOLE = 0.995


@dataclass(frozen=True)
class Drawn:
    """An `area` in m², the share of it on the grid, and the m³ `above` and `below` the level in each realisation."""

    name: str
    area: float
    valid: float
    above: Array
    below: Array
    note: str = ""

    @property
    def net(self) -> Array:
        """Above less below."""
        return self.above + self.below


@dataclass(frozen=True)
class SimulatedVolumes:
    """A row for each feature; and totals: one for each group, then one for all. `level` is in metres."""

    features: list[Drawn]
    totals: list[Drawn]
    level: float
    confidence: float

    @property
    def headline(self) -> str:
        """The total in one line."""
        total = self.totals[-1].net
        if np.isnan(total).any():
            return "No polygon could be measured."
        volume = quantity(float(total.mean()), normal_quantile(self.confidence) * float(total.std()), "m³")
        return f"All polygons: {volume} over the level of {self.level:g} m ({self.confidence:g}% confidence)."

    def columns(self, rows: Sequence[Drawn]) -> dict[str, list[Any]]:
        """The output fields. σ divides by the count, as the realisations were drawn with no noise in their mean."""
        net, above, below = (
            np.reshape([getattr(row, name) for row in rows], (len(rows), -1))
            for name in ("net", "above", "below")
        )
        low, high = np.percentile(net, [50 - self.confidence / 2, 50 + self.confidence / 2], axis=1)
        sigma = net.std(axis=1)
        found = {
            "vol": net.mean(axis=1), "vol_ci": normal_quantile(self.confidence) * sigma, "vol_sigma": sigma,
            "vol_low": low, "vol_high": high, "gain": above.mean(axis=1), "gain_sigma": above.std(axis=1),
            "loss": below.mean(axis=1), "loss_sigma": below.std(axis=1),
        }  # fmt: skip
        return {
            "area_m2": [row.area for row in rows],
            **{name: each.tolist() for name, each in found.items()},
            "valid_frac": [row.valid for row in rows],
            "note": [row.note or None for row in rows],
        }

    def by_realisation(self) -> dict[str, list[Any]]:
        """A table with a row for each total, then each feature, in each realisation."""
        rows = [row for row in (*self.totals, *self.features) if row.valid]
        return {
            "name": [row.name for row in rows for _ in row.net],
            "number": [n + 1 for row in rows for n in range(len(row.net))],
            **{
                field: [float(value) for row in rows for value in getattr(row, name)]
                for field, name in (("vol", "net"), ("gain", "above"), ("loss", "below"))
            },
        }


def tiles_of(values: Array, grid: Grid, shape: Shape, monitor: Monitor) -> Iterator[tuple[Window, Array]]:
    """The shape's part of the grid in tiles that are small with all their realisations, and its pixels' shares."""
    for tile in shape.window.clipped(grid.whole).tiles(max(int((2e6 / values.shape[-1]) ** 0.5), 1)):
        monitor.check()
        yield tile, coverage(shape.edges, tile)


def noted(rows: Sequence[Drawn], doubt: Doubt, monitor: Monitor) -> list[Drawn]:
    """With the doubt's notes. It is raised if it has any."""
    if notes := dict(doubt.notes):
        monitor.doubt(doubt)
    return [replace(row, note=joined_notes(row.note, notes.get(n, ""))) for n, row in enumerate(rows)]


def _summed(values: Array, grid: Grid, shape: Shape, level: float, monitor: Monitor) -> tuple[float, Array]:
    """The pixels of the shape that lie on the grid, and the volumes above and below the level there."""
    pixels, sums = 0.0, np.zeros((2, values.shape[-1]))
    for tile, shares in tiles_of(values, grid, shape, monitor):
        areas, heights = (
            (shares * grid.pixel_area(tile))[shares > 0],
            values[tile.slices][shares > 0].astype(float) - level,
        )
        pixels, sums = (
            pixels + float(shares.sum()),
            sums + areas @ np.array([heights.clip(0, None), heights.clip(None, 0)]),
        )
    return pixels, sums


def simulated_volumes(
    values: Array, grid: Grid, features: Features, level: float, confidence: float, monitor: Monitor
) -> SimulatedVolumes:
    """`values` has the realisations along its last axis. Totals count overlaps once."""
    nothing = np.full(values.shape[-1], np.nan)

    def drawn(name: str, shape: Shape | None, area: float, note: str) -> Drawn:
        pixels, sums = _summed(values, grid, shape, level, monitor) if shape else (0.0, nothing)
        if not (shape and pixels):
            return Drawn(
                name, area, 0.0, nothing, nothing, joined_notes(note, "it lies off the grid" * bool(shape))
            )
        return Drawn(name, area, min(round(pixels / shape.pixels, 9), 1.0), sums[0], sums[1], note)

    rows = [drawn(*each) for each in zip(features.names, features.shapes, features.areas, features.notes)]

    def total(name: str, members: Sequence[int]) -> Drawn:
        if not (own := [n for n in members if rows[n].valid]):
            return Drawn(name, np.nan, 0.0, nothing, nothing, "no feature could be measured")
        pieces = [
            drawn(ALL, *features.union(each), "") if len(each) > 1 and features.union else rows[each[0]]
            for each in features.clusters(own)
        ]
        area, above, below = (
            np.sum([getattr(each, key) for each in pieces], 0) for key in ("area", "above", "below")
        )
        note = joined_notes(
            left_out_note(len(own), len(members)), "overlaps count once" * (len(pieces) < len(own))
        )
        return Drawn(
            name,
            float(area),
            sum(each.area * each.valid for each in pieces) / float(area),
            above,
            below,
            note,
        )

    totals = [total(*each) for each in features.members]
    warn_of_unmeasured(sum(not row.valid for row in rows), len(rows), "points", monitor)
    cut = tuple(
        (n, f"the volume is of the {per_cent(row.valid)} on the grid")
        for n, row in enumerate(rows)
        if 0 < row.valid < WHOLE
    )
    sentence = f"{len(cut):,} polygon(s) reach beyond the grid, and only their part on it is measured."
    rows = noted(rows, Doubt("voids", sentence, "Widen the extent.", cut), monitor)
    monitor.progress(1)
    return SimulatedVolumes(rows, totals, level, confidence)
