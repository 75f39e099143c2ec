"""One small pair of DEMs with outlines, as arrays and as files, for the tests that go through QGIS."""

from functools import cache

import numpy as np

from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.synthetic.scene import Recipe, make_scene

from .files import NORTH, WEST, write_features, write_raster

PARTS = (Component("gaussian", 35, 0.36), Component("spherical", 400, 0.2, False))
CORRECTION = (13.0, -6.0, 2.0)


@cache
def scene():
    return make_scene(
        Recipe(size=200, components=PARTS, polygons=4, smallest=100, largest=3000, correction=CORRECTION), 5
    )


def outline_texts():
    rings = (np.vstack([ring, ring[0]]) * (10, -10) + (WEST, NORTH) for ring in scene().rings)
    return ["POLYGON((" + ",".join(f"{x} {y}" for x, y in ring) + "))" for ring in rings]


def write_pair(folder):
    """The inputs of `analyse`."""
    outlines = write_features(
        folder / "outlines.gpkg", outline_texts(), name=list("abcd"), basin=[1, 2, 1, None]
    )
    return {
        "DEM": write_raster(folder / "new.tif", scene().dem),
        "REFERENCE": write_raster(folder / "old.tif", scene().reference),
        "UNSTABLE": outlines,
        "POLYGONS": outlines,
    }
