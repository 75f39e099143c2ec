"""A total's change in bands of height."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..grids.grid import Array, Window, clamped, known
from ..grids.shapes import ShapeSet
from ..grids.sources import Source
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .inventory import Inventory, Row
from .measuring import Measurer

# Heights are counted in steps of a decimetre, and joined in about this many bands of a round width.
PER_METRE, MOST_BANDS = 10, 25


@dataclass(frozen=True)
class HeightBands:
    """Bands of `width` metres from each `low` up, with areas in m² and volumes in m³: in all, and where measured."""

    low: Array
    width: float
    area: Array
    valid_area: Array
    valid_volume: Array
    summed_area: Array
    volume: Array

    @property
    def mean(self) -> Array:
        """With the voids as they were filled."""
        return self.volume / np.where(self.summed_area > 0, self.summed_area, np.nan)

    @property
    def measured_mean(self) -> Array:
        """Of the pixels with data."""
        return self.valid_volume / np.where(self.valid_area > 0, self.valid_area, np.nan)


def _steps(heights: Array) -> Array:
    return np.floor(clamped(heights, -2e4, 2e4) * np.float64(PER_METRE))


def by_height(
    measurer: Measurer, row: Row, terrain: Source, monitor: Monitor, width: float = 0
) -> HeightBands | None:
    """Of one total; None if none of it has a height. Without a `width`, one is chosen."""
    if not row.pieces:
        return None
    members, filling = ShapeSet([each.shape for each in row.pieces]), measurer.filling

    def counted(tile: Window) -> Array:
        if not (tile := members.bounds_in(tile)).size:
            return np.empty((6, 0))
        shares, heights = members.coverage(tile), terrain.read(tile)
        used = (shares > 0) & np.isfinite(heights)
        areas, steps = (shares * terrain.grid.pixel_area(tile))[used], _steps(heights[used]).astype(np.intp)
        layers, lowest = [areas], steps.min(initial=2**30)
        for source in dict.fromkeys((filling.raw, filling.filled)):
            values, valid = known(source.read(tile)[used])
            layers += [areas * valid, areas * values]
        steps -= lowest
        sums = np.array([np.bincount(steps, each) for each in layers])
        return np.vstack([lowest + np.arange(sums.shape[1]), sums[:3], sums[-2:]])[:, sums[0] > 0]

    tiles = members.window.clipped(terrain.grid.whole).tiles()
    steps, *layers = np.hstack(list(run_pieces(counted, tiles, monitor)))
    if not len(steps):
        return None
    widths = np.outer(10 ** np.arange(6), (1, 2, 5)).ravel()
    size = round(width * PER_METRE) or int(widths[np.argmax(np.ptp(steps) / widths < MOST_BANDS)])
    bands, index = np.unique(steps // size, return_inverse=True)
    return HeightBands(
        bands * size / PER_METRE, size / PER_METRE, *(np.bincount(index, each) for each in layers)
    )


def band_columns(inventory: Inventory, terrain: Source, monitor: Monitor) -> dict[str, list[Any]]:
    """A table of the bands of each total, with their errors. All totals have the same bands."""
    measurer, rows, steps = inventory.measurer, [], monitor.steps(width=1, bands=20)
    overall = by_height(measurer, inventory.totals[-1], terrain, steps["width"])
    for row, part in zip(
        inventory.totals, steps["bands"].split([len(row.pieces) for row in inventory.totals])
    ):
        bands = by_height(measurer, row, terrain, part.still(), overall.width if overall else 0)
        if bands is None:
            continue
        members, voids = ShapeSet([each.shape for each in row.pieces]), bands.area - bands.valid_area
        band_width = bands.width
        for n, (low, own) in enumerate(zip(bands.low.tolist(), part.split([1] * len(bands.low)))):

            def shares(
                window: Window, low: float = low, width: float = band_width, of: ShapeSet = members
            ) -> Array:
                above = _steps(terrain.read(window)) - round(low * PER_METRE)
                return of.coverage(window) * ((above >= 0) & (above < round(width * PER_METRE)))

            change = measurer.propagator.over(shares, members.window, own)
            # The voids' variance is shared out by area.
            filled = row.change.voids.sigma * (max(voids[n], 0) / (voids.sum() or np.inf)) ** 0.5
            sigma = float(np.hypot(change.volume_sigma, filled))
            mean = change.mean, sigma / (change.area or np.nan)
            cover = bands.area[n], bands.valid_area[n] / bands.area[n]
            rows.append((row.name, low, round(low + bands.width, 1), *cover, *mean, change.volume, sigma))
    names = "group", "z_low", "z_high", "area_m2", "valid_frac", "dh_mean", "dh_sigma", "vol", "vol_sigma"
    return {name: [each[n] for each in rows] for n, name in enumerate(names)}
