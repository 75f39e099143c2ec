"""Piles of loose material, and a yard of them with the troubles that real ones have."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from ..grids.grid import Array, Grid, Window
from ..grids.shapes import Shape, coverage
from ..model.components import Component
from ..runtime.streams import generator
from .scene import SceneStream
from .surfaces import correlated_field

GRID = Grid(480, 640, 0.25, 0.25)
GROUND = Component("gaussian", 45, 0.12**2), Component("exponential", 2, 0.02**2)
# Each pile's name, material, centre as (column, row), radius in pixels and slope.
PILES = (
    ("North sand", "Sand", (100, 105), 58, 0.55),
    ("Sand by the wall", "Sand", (305, 70), 50, 0.55),
    ("Gravel with a loader", "Gravel", (500, 130), 70, 0.65),
    ("South gravel", "Gravel", (120, 340), 62, 0.65),
    ("Crushed rock", "Crushed rock", (330, 300), 48, 0.75),
    ("Borrow pit", "Excavation", (520, 365), 45, -0.4),
)
DENSITIES = {"Sand": 1550.0, "Gravel": 1680.0, "Crushed rock": 1600.0, "Excavation": 1800.0}


def toe(centre: Array, radius: float, rng: np.random.Generator) -> Array:
    """A slightly lobed oval of (column, row), with about this mean radius."""
    angle, stretch = np.linspace(0, 2 * np.pi, 48, endpoint=False), rng.uniform(1, 1.3)
    lobes = 1 + 0.05 * np.cos(3 * angle + rng.uniform(0, 7)) + 0.03 * np.cos(4 * angle + rng.uniform(0, 7))
    points = (
        radius
        * lobes
        * (stretch * np.cos(angle) + 1j * np.sin(angle) / stretch)
        * np.exp(1j * rng.uniform(0, 7))
    )
    return np.column_stack([points.real, points.imag]) + centre


def heap(shape: Shape, window: Window, rise: float) -> Array:
    """Heights that climb from the toe by `rise` metres a pixel."""
    return rise * np.maximum(ndimage.distance_transform_edt(coverage(shape.edges, window) > 0.99) - 0.5, 0)


@dataclass(frozen=True)
class ExampleYard:
    """Heights on the `GRID`, the toes as rings of (column, row), and their attributes."""

    dem: Array
    rings: list[Array]
    columns: dict[str, list[Any]]


def make_yard(seed: int) -> ExampleYard:
    """One pile leans on a wall, one carries a machine, and one is a pit."""
    rng, (rows, cols) = generator(seed, SceneStream.YARD), np.indices(GRID.whole.shape)
    dem, rings, volumes = 412 + 0.003 * cols + correlated_field(GROUND, GRID, rng), [], []
    wall = (np.abs(rows - 42.5) < 3) & (np.abs(cols - 305) < 95)
    for name, _, centre, radius, slope in PILES:
        ring = toe(np.array(centre), radius, rng)
        heights = heap(Shape.from_polygons([[ring]]), GRID.whole, slope * GRID.dx).clip(-3, None)
        if "wall" in name:
            ring[:, 1], heights[:46] = np.maximum(ring[:, 1], 46), 0
        dem += heights
        rings.append(ring)
        volumes.append(
            float(np.sum(heights * coverage(Shape.from_polygons([[ring]]).edges, GRID.whole))) * GRID.pixel**2
        )
    dem += 5.0 * wall + 3.0 * ((np.abs(rows - 160) < 6) & (np.abs(cols - 480) < 13))
    names, materials = ([each[n] for each in PILES] for n in (0, 1))
    columns: dict[str, list[Any]] = {
        "name": names,
        "material": materials,
        "density": [DENSITIES[str(each)] for each in materials],
    }
    return ExampleYard(dem, rings, {**columns, "true_vol": volumes})
