"""A cone on an uneven yard, with one trouble at a time. The truth is its volume over the yard, within the toe."""

from typing import NamedTuple

import numpy as np

from dem_uncertainty.core.grids.features import Features
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.shapes import Shape
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.runtime.monitor import Monitor
from dem_uncertainty.core.stockpiles.bases import Yard
from dem_uncertainty.core.stockpiles.stock import take_stock
from dem_uncertainty.core.synthetic.surfaces import correlated_field

from .arrays import source

TROUBLES = (
    "none", "wall", "terrace", "bunker", "neighbour", "unmapped heap", "toe all round", "toe to one side",
    "toe across", "machine", "pit", "pit beside", "void", "slope",
)  # fmt: skip
SIDE, RADIUS, SLOPE = 64, 12, 0.65


class Planted(NamedTuple):
    dem: np.ndarray
    ground: np.ndarray
    toes: list
    volume: float
    pixel: float


def ring(x, y, radius, *limits):
    """A circle in metres along and across, cut by straight lines: (axis, sign, where)."""
    angle = np.linspace(0, 2 * np.pi, 90, endpoint=False)
    points = np.array([x + radius * np.cos(angle), y + radius * np.sin(angle)])
    for axis, sign, where in limits:
        points[axis] = sign * np.minimum(sign * points[axis], sign * where)
    return points


def planted(trouble, seed, pixel=0.25):
    rng, size = np.random.default_rng(seed), round(SIDE / pixel)
    grid, turn = Grid(size, size, pixel, pixel), np.exp(1j * rng.uniform(0, 7))
    rows, cols = (np.indices((size, size)) + 0.5) * pixel - SIDE / 2
    x, y = ((cols + 1j * rows) / turn).real, ((cols + 1j * rows) / turn).imag
    parts = Component("gaussian", 30, 0.1**2), Component("exponential", 1.5, 0.02**2)
    ground = 50 + (0.35 if trouble == "slope" else 0.02) * cols + correlated_field(parts, grid, rng)

    def cone(at, radius=RADIUS):
        return SLOPE * np.maximum(radius - np.hypot(x - at, y), 0)

    heap, other, toes = cone(0), 0 * x, [ring(0, 0, RADIUS + 0.3)]
    if trouble in ("wall", "terrace", "bunker"):
        sides = [(1, 1, 7), (1, -1, -7)] * (trouble == "bunker")
        beyond = np.maximum(x - 5, np.abs(y) - 7 if sides else -1)
        heap, toes = heap * (beyond < 0), [ring(0, 0, RADIUS + 0.3, (0, 1, 5), *sides)]
        other = 5.0 * (beyond >= 0) * (beyond < (99 if trouble == "terrace" else 1)) * (x > -14)
    elif trouble in ("neighbour", "unmapped heap"):
        heap, toes = np.maximum(heap, cone(18)), [ring(0, 0, RADIUS + 0.3, (0, 1, 9))]
        toes += [ring(18, 0, RADIUS + 0.3, (0, -1, 9))] * (trouble == "neighbour")
    elif trouble.startswith("toe"):
        toes = [
            {
                "all round": ring(0, 0, 10.5),
                "to one side": ring(2, 0, RADIUS),
                "across": ring(0, 0, 12.3, (0, 1, 8)),
            }[trouble[4:]]
        ]
    elif trouble == "machine":
        other = 3.0 * (np.abs(x - 5) < 3) * (np.abs(y - 1) < 1.4)
    elif trouble == "pit":
        heap = -heap.clip(0, 3)
    elif trouble == "pit beside":
        other = -cone(18.5, 6)
    dem = ground + heap + other
    if trouble == "void":
        dem[np.hypot(x - 5, y) < 4] = np.nan
    places = [((each[0] + 1j * each[1]) * turn + SIDE / 2 * (1 + 1j)) / pixel for each in toes]
    shapes = [Shape.from_polygons([[np.column_stack([each.real, each.imag])]]) for each in places]
    # A wall's own pixels may lie partly in the toe, and then count.
    counted = heap + other * (trouble != "machine")
    return Planted(
        dem, ground, shapes, float(np.sum(shapes[0].on_cells(grid.whole, 1) * counted)) * pixel**2, pixel
    )


def features(shapes, pixel, **more):
    return Features(
        shapes, [each.pixels * pixel**2 for each in shapes], [""] * len(shapes), [""] * len(shapes), **more
    )


def stock_of(yard, densities=(), monitor=None, overlaps=(), groups=(), **options):
    found = features(yard.toes, yard.pixel, overlaps=overlaps, groups=groups)
    return take_stock(
        Yard(source(yard.dem, yard.pixel), **options), found, densities, 95, monitor or Monitor()
    )
