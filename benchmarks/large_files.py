"""Pairs of DEMs and outlines of any size, written tile by tile."""

import numpy as np
from osgeo import gdal
from qgis.core import QgsCoordinateReferenceSystem

from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.units import METRE
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.runtime.monitor import Monitor
from dem_uncertainty.core.synthetic.surfaces import correlated_field, fractal_terrain, moved, slope_of
from dem_uncertainty.layers.frame import Frame
from dem_uncertainty.layers.new_vectors import write_polygons
from dem_uncertainty.layers.writer import RasterWriter

PIXEL, PERIOD = 2.0, 2048
# The correction that the DEM needs, in metres east, north and up.
CORRECTION = (5.0, -3.0, 1.0)
LONG = Component("spherical", 1500, 0.1, scaled=False)


def frame_of(size):
    return Frame(480_000, 5_200_000, PIXEL, PIXEL, size, size, QgsCoordinateReferenceSystem("EPSG:32632"))


def circle(col, row, radius, vertices=24):
    angle = np.linspace(0, 2 * np.pi, vertices, endpoint=False)
    return np.column_stack([col + radius * np.cos(angle), row + radius * np.sin(angle)])


def write_rings(path, size, rings):
    write_polygons(str(path), frame_of(size), rings, {"name": [str(n) for n in range(len(rings))]})
    return path


def write_pair(folder, size):
    """The inputs of `analyse`. Terrain repeats; the errors, white and of long range, do not."""
    paths = {"DEM": folder / f"dem {size}.tif", "REFERENCE": folder / f"reference {size}.tif"}
    outlines = folder / f"outlines {size}.gpkg"
    if not outlines.exists():
        rng, frame, period = np.random.default_rng(size), frame_of(size), Grid(PERIOD, PERIOD, PIXEL, PIXEL)
        terrain = fractal_terrain(period, rng)
        displaced = moved(terrain, CORRECTION[1] / PIXEL, -CORRECTION[0] / PIXEL) - CORRECTION[2]
        sigma = 0.3 * np.exp(slope_of(terrain, period) / 28)
        long = correlated_field([LONG], frame.coarsened(16).grid, rng)
        dem, reference = (RasterWriter(str(path), "", frame, METRE, Monitor()) for path in paths.values())
        cache = gdal.GetCacheMax()
        gdal.SetCacheMax(2**28)
        for tile in frame.grid.whole.tiles(PERIOD):
            part = np.s_[: tile.rows, : tile.cols]
            rows, cols = (np.arange(each.start, each.stop) // 16 for each in tile.slices)
            reference.write(tile, terrain[part])
            dem.write(
                tile,
                displaced[part]
                + sigma[part] * rng.standard_normal(tile.shape, np.float32)
                + long[rows][:, cols],
            )
        dem.close()
        reference.close()
        gdal.SetCacheMax(cache)
        centres = (np.indices((8, 5)).reshape(2, -1).T + 0.5) / (8, 5) * size
        radii = rng.permutation(np.geomspace(0.002, 0.06, 40)) * size
        write_rings(outlines, size, [circle(*centre, radius, 200) for centre, radius in zip(centres, radii)])
    return {**paths, "UNSTABLE": outlines, "POLYGONS": outlines}
