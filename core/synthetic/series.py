"""Dated DEMs of one landscape, each with its own errors and misalignment, and outlines that change at known rates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from ..grids.grid import Array, Grid
from ..grids.shapes import Shape, coverage
from ..model.components import Component
from ..runtime.streams import generator
from .scene import SceneStream
from .surfaces import correlated_field, fractal_terrain, moved, outlines, slope_of


class Flight(NamedTuple):
    """One survey: its years since the first, the σ of its short and long errors in metres, and that long range.

    `correction` is what must be added to it, in metres east, north and up. `strip` is the share of the grid that it
    misses, in the west if negative, and `clouds` the share in voids.
    """

    years: float
    short: float
    long: float = 0.0
    reach: float = 800.0
    correction: tuple[float, float, float] = (0.0, 0.0, 0.0)
    strip: float = 0.0
    clouds: float = 0.0


START = date(2012, 9, 1)
# The example: the third survey is poor, and the fourth covers only part.
FLIGHTS = (
    Flight(0.0, 0.5, 0.3, 900, (9.0, -5.0, 1.5)),
    Flight(2.0, 0.3, 0.15, 600),
    Flight(4.9, 1.8, 0.9, 1000, (-12.0, 7.0, -3.0)),
    Flight(7.0, 0.4, 0.25, 700, (4.0, 6.0, -0.8), strip=-0.3),
    Flight(10.1, 0.25, 0.15, 800, (-3.0, -8.0, 0.6)),
)


@dataclass(frozen=True)
class SeriesScene:
    """The DEMs and outlines, and the truth: each outline's mean `changes` at each date, and each DEM's `errors`."""

    grid: Grid
    dates: list[date]
    dems: list[Array]
    rings: list[Array]
    shapes: list[Shape]
    rates: Array
    changes: Array
    errors: list[Array]

    @property
    def columns(self) -> dict[str, list[Any]]:
        """The outlines' attributes. `true_rate` leaves out any surge."""
        return {
            "name": [f"Glacier {n + 1}" for n in range(len(self.rings))],
            "basin": ["West" if ring[:, 0].mean() < self.grid.cols / 2 else "East" for ring in self.rings],
            "true_rate": self.rates.tolist(),
        }


def make_series(
    flights: Sequence[Flight], seed: int, size: int = 300, polygons: int = 6, surging: Sequence[int] = ()
) -> SeriesScene:
    """On pixels of 10 m. The `surging` outlines rise by up to 8 m at the middle date, on top of their rates."""
    grid, rng = Grid(size, size, 10.0, 10.0), generator(seed, SceneStream.SERIES)
    ground = fractal_terrain(grid, rng)
    gain = np.exp(slope_of(ground, grid) / 40)
    areas = np.geomspace(40, 1, polygons)
    rings = outlines(grid, (areas / areas.sum() * 0.15 * size**2).tolist(), rng)
    shapes, dates = (
        [Shape.from_polygons([[ring]]) for ring in rings],
        [START + timedelta(round(365.25 * each.years)) for each in flights],
    )
    rate, surge = np.zeros(grid.whole.shape), np.zeros(grid.whole.shape)
    for number, shape in enumerate(shapes):
        share, heights = coverage(shape.edges, shape.window), ground[shape.window.slices]
        # Change fades out inside its outline, so that the truth is the same on whichever survey the outlines are drawn.
        share = np.clip(ndimage.distance_transform_edt(np.pad(share > 0.99, 1))[1:-1, 1:-1] / 2 - 0.5, 0, 1)
        own = (0.4 + 1.2 * (heights.max() - heights) / np.ptp(heights)) * (0.1 - rng.random())
        rate[shape.window.slices] += share * own
        surge[shape.window.slices] += 8 * share * (number in surging)
    dems, errors, changes = [], [], []

    def means(values: Array) -> list[float]:
        return [np.average(values[s.window.slices], weights=coverage(s.edges, s.window)) for s in shapes]

    for number, (flight, day) in enumerate(zip(flights, dates)):
        change = rate * (day - dates[0]).days / 365.25 + surge * (2 * number >= len(flights))
        error = (
            correlated_field([Component("gaussian", 35, flight.short**2)], grid, rng)
            * gain
            / np.mean(gain**2) ** 0.5
        )
        error += correlated_field([Component("spherical", flight.reach, flight.long**2)], grid, rng)
        east, north, up = flight.correction
        dem = moved(ground + change + error, north / grid.dy, -east / grid.dx) - up
        dem[
            :, np.sign(flight.strip) * (np.arange(size) + 0.5 - size / 2) > size * (0.5 - abs(flight.strip))
        ] = np.nan
        if flight.clouds:
            cloud = correlated_field([Component("gaussian", 300, 1.0)], grid, rng)
            dem[cloud < np.quantile(cloud, flight.clouds)] = np.nan
        dems.append(dem.astype(np.float32))
        errors.append(error.astype(np.float32))
        changes.append(means(change))
    return SeriesScene(grid, dates, dems, rings, shapes, np.array(means(rate)), np.transpose(changes), errors)
