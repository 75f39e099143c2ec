"""The Mont Blanc terrain case, then each propagator on a large raster, through qgis_process."""

import argparse
import os

import numpy as np
from osgeo import gdal
from qgis.core import QgsApplication

from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.model.error_model import ErrorModel
from dem_uncertainty.core.model.file import save_model
from dem_uncertainty.core.synthetic.surfaces import fractal_terrain, slope_of

from .fields import PAPER, PIXEL, SIDE
from .large_files import circle, frame_of, write_rings
from .measuring import machine, print_table
from .size import FOLDER, run

HEADER = ["Run", "Time", "Processor time", "Peak"]


def write_inputs(size, pixel):
    """Repeating mountains, σ that grows with slope, and the model."""
    grid, frame = Grid(SIDE, SIDE, pixel, pixel), frame_of(size)
    heights = fractal_terrain(grid, np.random.default_rng(0))
    paths = {name: FOLDER / f"propagation {name}.tif" for name in ("DEM", "PRECISION")}
    gdal.SetCacheMax(2**25)
    for path, values in zip(paths.values(), (heights, np.exp(slope_of(heights, grid) / 40))):
        dataset = gdal.GetDriverByName("GTiff").Create(
            str(path), size, size, 1, gdal.GDT_Float32, ["TILED=YES"]
        )
        dataset.SetGeoTransform((frame.west, pixel, 0, frame.north, 0, -pixel))
        dataset.SetProjection(frame.crs.toWkt())
        for tile in frame.grid.whole.tiles(SIDE):
            dataset.GetRasterBand(1).WriteArray(values[: tile.rows, : tile.cols], tile.col, tile.row)
        dataset.FlushCache()
    save_model(ErrorModel(PAPER), FOLDER / "propagation.json")
    return {**paths, "MODEL": FOLDER / "propagation.json"}, float(np.median(heights))


def timed(label, algorithm, parameters):
    before = sum(os.times()[2:4])
    seconds, peak, _ = run(algorithm, parameters)
    return [label, f"{seconds:.0f} s", f"{sum(os.times()[2:4]) - before:.0f} s", f"{peak / 1e9:.2f} GB"]


def terrain_outputs():
    return {f"OUTPUT_{name}": FOLDER / f"{name}.tif" for name in ("SLOPE", "NORTHNESS", "EASTNESS")}


def paper_case():
    inputs = {**write_inputs(SIDE, PIXEL)[0], **terrain_outputs()}
    rows = [
        timed(f"{count:,} realisations", "terrainuncertainty", {**inputs, "REALISATIONS": count})
        for count in (100, 1000)
    ]
    print(f"terrainuncertainty on {SIDE} × {SIDE} pixels. {machine()}\n")
    print_table(HEADER, rows)


def large_raster(size):
    (inputs, level), out, rows = write_inputs(size, frame_of(size).width), FOLDER / "propagated.tif", []
    (lake := FOLDER / "propagation lake.gpkg").unlink(missing_ok=True)
    write_rings(lake, size, [circle(size / 2, size / 2, SIDE)])
    runs = {
        "errorfields": {"OUTPUT": out},
        "terrainuncertainty": terrain_outputs(),
        "floodprobability": {"LEVEL": level, "SOURCES": lake, "OUTPUT": out},
        "upscale": {"FACTOR": 20, "OUTPUT": out, "OUTPUT_REALISATIONS": FOLDER / "propagated bands.tif"},
    }
    for algorithm, own in runs.items():
        row = timed(f"`{algorithm}`", algorithm, {**inputs, **own, "REALISATIONS": 2})
        rows.append([*row, f"{run(algorithm, {**inputs, **own, 'REALISATIONS': 200}, 10)[2]:.1f} s"])
    print(f"Two realisations of {size:,} × {size:,} pixels. {machine()}\n")
    print_table([*HEADER, "Cancel"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=4000, help="pixels a side of the large raster")
    parser.add_argument("--parts", nargs="+", default=["paper", "large"])
    options = parser.parse_args()
    application = QgsApplication([], False)
    application.initQgis()
    gdal.UseExceptions()
    FOLDER.mkdir(parents=True, exist_ok=True)
    if "paper" in options.parts:
        paper_case()
    if "large" in options.parts:
        large_raster(options.size)


if __name__ == "__main__":
    main()
