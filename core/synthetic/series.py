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


class Site(NamedTuple):
    """The ground and its outlines. Within each, `rates` are in metres a year, and `jumps` come at the middle date."""

    grid: Grid
    ground: Array
    rings: list[Array]
    rates: Sequence[Array | float]
    jumps: Sequence[float]
    wraps: bool = True


START = date(2021, 3, 1)
# The example's: the third survey is poor, and the fourth misses a part.
FLIGHTS = (
    Flight(0.0, 0.05, 0.03, 90, (0.9, -0.5, 0.15)),
    Flight(0.6, 0.03, 0.015, 60),
    Flight(1.5, 0.18, 0.09, 100, (-1.2, 0.7, -0.3)),
    Flight(2.1, 0.04, 0.025, 70, (0.4, 0.6, -0.08), strip=-0.2),
    Flight(3.0, 0.025, 0.015, 80, (-0.3, -0.8, 0.06)),
)


def glaciers(seed: int, size: int = 300, count: int = 6, surging: Sequence[int] = ()) -> Site:
    """Mountains on pixels of 10 m. Most outlines thin, more so low down, and those that are `surging` rise by 8 m."""
    grid, rng, areas = (
        Grid(size, size, 10.0, 10.0),
        generator(seed, SceneStream.SERIES),
        np.geomspace(40, 1, count),
    )
    ground, rates = fractal_terrain(grid, rng), []
    rings = outlines(grid, (areas / areas.sum() * 0.15 * size**2).tolist(), rng)
    for ring in rings:
        heights = ground[Shape.from_polygons([[ring]]).window.slices]
        rates.append((0.4 + 1.2 * (heights.max() - heights) / np.ptp(heights)) * (0.1 - rng.random()))
    return Site(grid, ground, rings, rates, [8.0 * (n in surging) for n in range(count)])


def beach(seed: int) -> Site:
    """Dunes, a beach in four sections and a rock platform, on pixels of 1 m. A storm cuts the third section."""
    grid = Grid(280, 240, 1.0, 1.0)
    rows, cols = np.indices(grid.whole.shape)
    seaward, hills = (
        cols - 8 * np.sin(rows / 70),
        fractal_terrain(grid, generator(seed, SceneStream.SERIES), 16),
    )
    profile = np.interp(seaward, [0, 105, 135, 195, 240], [9, 8, 3.2, 1.2, 0.8])
    ground = profile + (hills - hills.mean()) * np.interp(
        seaward, [100, 135, 195, 205], [0.6, 0.03, 0.03, 0.12]
    )
    along = [np.linspace(top, top + 56, 15) for top in (18, 80, 142, 204)]
    rings = [
        np.column_stack(
            [np.r_[138 + 0 * y, 190 + 0 * y] + 8 * np.sin(np.r_[y, y[::-1]] / 70), np.r_[y, y[::-1]]]
        )
        for y in along
    ]
    return Site(grid, ground, rings, [-0.3, -0.18, -0.1, 0.12], [0, 0, -0.6, 0], wraps=False)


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
        """The outlines' attributes. `true_rate` leaves out any jump."""
        return {
            "name": [f"Section {n + 1}" for n in range(len(self.rings))],
            "side": ["North" if ring[:, 1].mean() < self.grid.rows / 2 else "South" for ring in self.rings],
            "true_rate": self.rates.tolist(),
        }


def make_series(flights: Sequence[Flight], site: Site, seed: int) -> SeriesScene:
    """Short errors reach 3.5 pixels, and grow with slope."""
    (grid, ground, rings, *_), rng = site, generator(seed, SceneStream.SERIES, 1)
    gain, size = np.exp(slope_of(ground, grid) / 40), grid.cols
    shapes = [Shape.from_polygons([[ring]]) for ring in rings]
    dates = [START + timedelta(round(365.25 * each.years)) for each in flights]
    rate, surge = np.zeros((2, *grid.whole.shape))
    for shape, own, jump in zip(shapes, site.rates, site.jumps):
        # Change fades out inside its outline, so that the truth is the same on whichever survey that is drawn.
        inside = np.pad(coverage(shape.edges, shape.window) > 0.99, 1)
        share = np.clip(ndimage.distance_transform_edt(inside)[1:-1, 1:-1] / 2 - 0.5, 0, 1)
        rate[shape.window.slices] += share * own
        surge[shape.window.slices] += share * jump
    dems, errors, changes = [], [], []

    def means(values: Array) -> list[float]:
        return [np.average(values[s.window.slices], weights=coverage(s.edges, s.window)) for s in shapes]

    for number, (flight, day) in enumerate(zip(flights, dates)):
        change = rate * (day - dates[0]).days / 365.25 + surge * (2 * number >= len(flights))
        error = (
            correlated_field([Component("gaussian", 3.5 * grid.pixel, flight.short**2)], grid, rng)
            * gain
            / np.mean(gain**2) ** 0.5
        )
        error += correlated_field([Component("spherical", flight.reach, flight.long**2)], grid, rng)
        east, north, up = flight.correction
        mirrored = np.pad(
            ground + change + error, [(0, n * (not site.wraps)) for n in ground.shape], "symmetric"
        )
        dem = moved(mirrored, north / grid.dy, -east / grid.dx)[grid.whole.slices] - up
        dem[
            :, np.sign(flight.strip) * (np.arange(size) + 0.5 - size / 2) > size * (0.5 - abs(flight.strip))
        ] = np.nan
        if flight.clouds:
            cloud = correlated_field([Component("gaussian", 30 * grid.pixel, 1.0)], grid, rng)
            dem[cloud < np.quantile(cloud, flight.clouds)] = np.nan
        dems.append(dem.astype(np.float32))
        errors.append(error.astype(np.float32))
        changes.append(means(change))
    return SeriesScene(grid, dates, dems, rings, shapes, np.array(means(rate)), np.transpose(changes), errors)
