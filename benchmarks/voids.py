"""Voids cut into Rainier's glaciers: how near does each way of filling them come to the mean of the whole glacier?"""

import argparse
import tempfile
from pathlib import Path

import numpy as np
from osgeo import gdal, ogr
from scipy import ndimage

from dem_uncertainty.core.change.voids import VoidError, Voids, fill_voids
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.shapes import Shape
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.runtime.monitor import Monitor
from tools import headless
from tools.checkout import DATA

from .measuring import machine, print_table
from .real_files import PAIRS

# A glacier takes part if it has this many pixels, and data on this share of them.
LEAST_PIXELS, LEAST_VALID = 300, 0.9


def rainier(folder):
    """The difference, the older heights, and each glacier's pixels with data."""
    files = {key: DATA / file for key, file in PAIRS["Rainier"].items()}
    outputs = {name: folder / f"{name}.tif" for name in ("OUTPUT", "OUTPUT_DIFFERENCE")}
    headless.run("coregister", {**files, **outputs}, headless.environment(folder / "profile"))
    dem, difference = (gdal.Open(str(each)) for each in outputs.values())
    change, outlines, glaciers = difference.ReadAsArray(), ogr.Open(str(files["UNSTABLE"])), []
    layer = outlines.GetLayer()
    for number in [each.GetFID() for each in layer]:
        burnt = gdal.Translate("", dem, format="MEM")
        layer.SetAttributeFilter(f"FID = {number}")
        gdal.RasterizeLayer(burnt, [1], layer, burn_values=[-1])
        inside = burnt.ReadAsArray() == -1
        if inside.sum() >= LEAST_PIXELS and np.isfinite(change[inside]).mean() >= LEAST_VALID:
            glaciers.append(inside & np.isfinite(change))
    return change, dem.ReadAsArray() - change, glaciers


def cut(kind, heights, glaciers, rng):
    """Between 20 and 60% of each glacier: in patches of some 600 m, or from its top down with a ragged edge."""
    field = ndimage.gaussian_filter(rng.standard_normal(heights.shape), 8)
    voids = np.zeros(heights.shape, bool)
    for each in glaciers:
        order = field[each] / field.std()
        if kind == "Tops":
            order = 0.3 * order + heights[each] / heights[each].std()
        voids[each] = order > np.quantile(order, 1 - rng.uniform(0.2, 0.6))
    return voids


def by_bands(change, heights, known):
    """The usual way: the mean of each band of 50 m, carried on level beyond the last."""
    bands, index = np.unique(heights[known] // 50, return_inverse=True)
    means = np.bincount(index, change[known]) / np.bincount(index)
    return np.where(known, change, np.interp(heights // 50, bands, means)).mean()


def trial(change, heights, glaciers, voids):
    """For each glacier: its pixels, the error by bands, then the error and σ by the mean, and by kriging."""
    grid, shapes = Grid(*change.shape, 30.0, 30.0), [Shape.from_mask(each) for each in glaciers]
    data, truth = (
        ArraySource(np.where(voids, np.nan, change), grid),
        np.array([change[each].mean() for each in glaciers]),
    )
    found = [
        [each.pixels for each in shapes],
        [by_bands(change[each], heights[each], ~voids[each]) for each in glaciers] - truth,
    ]
    totals = []
    for method, terrain in ((Voids.MEAN, heights), (Voids.KRIGED, None), (Voids.KRIGED, heights)):
        filling = fill_voids(
            data, [] if terrain is None else [ArraySource(terrain, grid)], shapes, method, Monitor()
        )
        filled, errors = filling.filled.read(grid.whole), [filling.gaps[n].error for n in range(len(shapes))]
        found.append([filled[each].mean() for each in glaciers] - truth)
        found.append([error.sigma / 900 / shape.pixels for error, shape in zip(errors, shapes)])
        totals.append(900 * np.dot(found[-2], found[0]) / VoidError.of_sum(errors).sigma)
    return np.transpose(found), totals[-1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=10)
    parser.add_argument("--seed", type=int, default=1)
    options, rows = parser.parse_args(), []
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        scene = rainier(Path(scratch))
    for kind in ("Patches", "Tops"):
        voids = (
            cut(kind, *scene[1:], np.random.default_rng([options.seed, n])) for n in range(options.trials)
        )
        found, totals = zip(*(trial(*scene, each) for each in voids))
        _, bands, *ours = np.concatenate(found).T
        figures = [
            f"{np.sqrt(np.mean(error**2)):.2f}, {np.mean(np.abs(error) < 1.96 * sigma):.0%}"
            for error, sigma in zip(ours[::2], ours[1::2])
        ]
        typical, held = np.median(np.abs(ours[-2] / ours[-1])) / 0.6745, np.sum(np.abs(totals) < 1.96)
        rows.append(
            [
                kind,
                len(bands),
                f"{np.sqrt(np.mean(bands**2)):.2f}",
                *figures,
                f"{typical:.2f}",
                f"{held} of {options.trials}",
            ]
        )
    ways = "Bands of 50 m", "The mean", "Kriging alone", "Height and kriging"
    print_table(["Voids", "Glaciers", *ways, "Its typical error (σ)", "Its totals held"], rows)


if __name__ == "__main__":
    main()
