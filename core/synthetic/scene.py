"""A pair of DEMs with outlines, planted change, a planted misalignment and known errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import IntEnum

import numpy as np

from ..grids.grid import Array, Grid
from ..grids.shapes import Shape, coverage
from ..model.components import Component
from ..model.error_model import ErrorModel
from ..runtime.streams import generator
from .surfaces import correlated_field, fractal_terrain, moved, outlines, slope_of

SceneStream = IntEnum("SceneStream", "TERRAIN OUTLINES ERRORS POINTS YARD SERIES", start=0)


@dataclass(frozen=True)
class Recipe:
    """What to generate. The defaults are the calibration benchmark's reference family.

    Scaled components have their variance on flat ground, and σ grows as exp(slope / `slope_scale`).
    `correction` is what must be added to the DEM: metres east, north and up. `tilt` is the error's
    rise per metre east and north.
    """

    size: int = 1000
    pixel: float = 10.0
    components: tuple[Component, ...] = (
        Component("gaussian", 35, 0.36),
        Component("spherical", 1500, 0.25, scaled=False),
        Component("spherical", 5000, 0.25, scaled=False),
    )
    slope_scale: float = 28.0
    polygons: int = 40
    smallest: float = 70
    largest: float = 50_000
    gentle_polygons: bool = False
    correction: tuple[float, float, float] = (0.0, 0.0, 0.0)
    tilt: tuple[float, float] = (0.0, 0.0)


@dataclass(frozen=True)
class Scene:
    """The data that a user would have, and the truth.

    `gain` multiplies the scaled components. `error` and `change` are on the reference's pixels.
    """

    recipe: Recipe
    grid: Grid
    reference: Array
    dem: Array
    rings: list[Array]
    shapes: list[Shape]
    covered: Array
    change: Array
    error: Array
    gain: Array

    @property
    def sigma(self) -> Array:
        """True total σ of each pixel."""
        return np.sqrt(ErrorModel(self.recipe.components).pixel_variance(self.gain))

    @property
    def model(self) -> ErrorModel:
        """The true model, to be used with `sigma`."""
        mean = float(np.mean(self.gain**2))
        return ErrorModel(
            tuple(replace(c, variance=c.variance * mean) if c.scaled else c for c in self.recipe.components)
        )

    def mean_over(self, values: Array, index: int) -> float:
        """The mean of a raster over one outline."""
        shape = self.shapes[index]
        return float(np.average(values[shape.window.slices], weights=coverage(shape.edges, shape.window)))


def make_scene(recipe: Recipe, seed: int) -> Scene:
    """Generate a scene. The reference is free of error, so all of it is the DEM's."""
    grid = Grid(recipe.size, recipe.size, recipe.pixel, recipe.pixel)
    reference = fractal_terrain(grid, generator(seed, SceneStream.TERRAIN))
    slope = slope_of(reference, grid)
    rng = generator(seed, SceneStream.OUTLINES)
    areas = np.geomspace(recipe.largest, recipe.smallest, recipe.polygons)
    rings = outlines(grid, areas.tolist(), rng, -slope if recipe.gentle_polygons else None)
    shapes = [Shape.from_polygons([[ring]]) for ring in rings]
    covered, change = np.zeros(grid.whole.shape), np.zeros(grid.whole.shape)
    for shape in shapes:
        share, heights = coverage(shape.edges, shape.window), reference[shape.window.slices]
        # Like glaciers, most thin, and more so low down; some hardly change.
        lowness = (heights.max() - heights) / np.ptp(heights)
        change[shape.window.slices] += share * (0.4 + 1.2 * lowness) * (1 - 14 * rng.random() ** 2)
        covered[shape.window.slices] += share

    gain, rng = np.exp(slope / recipe.slope_scale), generator(seed, SceneStream.ERRORS)
    error = gain * correlated_field([c for c in recipe.components if c.scaled], grid, rng)
    error += correlated_field([c for c in recipe.components if not c.scaled], grid, rng)
    east, north, up = recipe.correction
    dem = reference + change + error
    if east or north:
        dem = moved(dem, north / grid.dy, -east / grid.dx)
    position = (np.arange(recipe.size) + 0.5 - recipe.size / 2) * recipe.pixel
    dem += recipe.tilt[0] * position - recipe.tilt[1] * position[:, None] - up
    return Scene(recipe, grid, reference, dem, rings, shapes, covered, change, error, gain)
