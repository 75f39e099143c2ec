"""The example that users make first: a glacier landscape at two dates, with survey points."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..grids.grid import Array
from ..grids.resample import interpolate
from ..model.components import Component
from ..model.file import model_to_dict
from ..runtime.streams import generator
from .scene import Recipe, Scene, SceneStream, make_scene

RECIPE = Recipe(
    size=600,
    components=(Component("gaussian", 35, 0.36), Component("spherical", 1200, 0.3, scaled=False)),
    polygons=16,
    smallest=150,
    largest=22_000,
    correction=(-14.0, 8.0, -2.5),
    tilt=(3e-4, -2e-4),
)
POINT_SIGMA = 0.05
CHECK_POINTS, SURVEY_POINTS, SURVEY_PIXELS = 3000, 5000, 60


@dataclass(frozen=True)
class Example:
    """The scene, its outlines' attributes, point sets as rows of (column, row, height), and the truth."""

    scene: Scene
    glaciers: dict[str, list[Any]]
    points: dict[str, Array]
    truth: dict[str, Any]


def make_example(seed: int) -> Example:
    """Generate it. The same seed gives the same example."""
    scene, rng, size = make_scene(RECIPE, seed), generator(seed, SceneStream.POINTS), RECIPE.size
    areas = [shape.pixels * RECIPE.pixel**2 for shape in scene.shapes]
    means = [scene.mean_over(scene.change, n) for n in range(len(areas))]
    glaciers: dict[str, list[Any]] = {
        "name": [f"Glacier {n + 1}" for n in range(len(areas))],
        "basin": ["West" if ring[:, 0].mean() < size / 2 else "East" for ring in scene.rings],
        "true_dh": means,
        "true_vol": (np.array(means) * areas).tolist(),
    }

    def surveyed(surface: Array, corner: Array, side: float, count: int) -> Array:
        places = corner + side * rng.random((count, 2))
        heights = interpolate(surface, places[:, 1] - 0.5, places[:, 0] - 0.5)
        return np.column_stack([places, heights + rng.normal(0, POINT_SIGMA, count)])

    # The repeat survey straddles the edge of the glacier that changed most.
    edge = scene.rings[int(np.argmax(np.abs(glaciers["true_vol"])))][0]
    corner, later = (
        np.clip(edge - SURVEY_PIXELS / 2, 2, size - SURVEY_PIXELS - 2),
        scene.reference + scene.change,
    )
    points = {
        "points": surveyed(later, np.array([2, 2]), size - 4, CHECK_POINTS),
        "survey_before": surveyed(scene.reference, corner, SURVEY_PIXELS, SURVEY_POINTS),
        "survey_after": surveyed(later, corner, SURVEY_PIXELS, SURVEY_POINTS),
    }
    truth = {
        "seed": seed,
        **dict(zip(("shift_x", "shift_y", "shift_z"), RECIPE.correction)),
        "tilt_correction_east_north": [-each for each in RECIPE.tilt],
        "point_sigma": POINT_SIGMA,
        "total_volume": sum(glaciers["true_vol"]),
        "total_area": sum(areas),
        "glaciers": [dict(zip(glaciers, row)) for row in zip(*glaciers.values())],
        "error_model": model_to_dict(scene.model),
        "precision": f"Scaled components grow as exp(slope / {RECIPE.slope_scale:g} degrees); see true_precision.tif.",
    }
    return Example(scene, glaciers, points, truth)
