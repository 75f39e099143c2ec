"""Blind tests with outlines that follow the terrain, as people draw them. Their true change is zero."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from osgeo import gdal
from scipy import ndimage

from dem_uncertainty.core import Options, analyse_arrays

from .blind import BUFFER, every_pair, on_one_grid
from .measuring import machine, print_table

SHARE, MOST, LEAST_PIXELS = 0.15, 30, 25
ON_THIRD, ON_NEWER = "A third survey", "The newer DEM"


def blurred(heights, width):
    known = np.isfinite(heights)
    weights = ndimage.gaussian_filter(1.0 * known, width)
    return ndimage.gaussian_filter(np.where(known, heights, 0), width) / np.where(
        weights > 0.9, weights, np.nan
    )


def landforms(heights):
    """Maps that are high on each kind of ground."""
    relief, (south, east) = blurred(heights, 1.5) - blurred(heights, 6), np.gradient(blurred(heights, 2))
    slope = np.hypot(south, east)
    return {
        "Hollows and crests": (-relief, relief),
        "Steep and level": (slope, -slope),
        "Facing one way": (south, east),
    }


def outlines(measure, stable):
    """The largest patches of the stable ground where the measure is highest."""
    labels = ndimage.label(stable & (measure > np.nanquantile(measure[stable], 1 - SHARE)))[0]
    sizes = np.bincount(labels.ravel())[1:]
    return [labels == n + 1 for n in np.argsort(-sizes, kind="stable")[:MOST] if sizes[n] >= LEAST_PIXELS]


def third_survey(files, like):
    """The one after the pair, or else the one before it, on a raster's grid. None if the pair is of no series."""
    series = sorted({each[key] for each in every_pair().values() for key in ("DEM", "REFERENCE")})
    series = [each for each in series if each.parent == files["DEM"].parent]
    if len(series) < 3:
        return None
    other = series[after] if (after := series.index(files["DEM"]) + 1) < len(series) else series[-3]
    placed = gdal.Translate("", str(like), format="MEM")
    placed.GetRasterBand(1).Fill(np.nan)
    # Marengo's files do not declare their fill.
    gdal.Warp(placed, str(other), resampleAlg="bilinear", srcNodata=-10000)
    return placed.ReadAsArray()


def results(name):
    """By layout: the pair, what it was drawn on, its kind, each outline's z, plain z and caution, and the total's z."""
    with tempfile.TemporaryDirectory() as scratch:
        dem, reference, stable, pixel = on_one_grid(files := every_pair()[name], Path(scratch))
        third = third_survey(files, Path(scratch, "OUTPUT.tif"))
    found = []
    for drawn_on, heights in ((ON_THIRD, third), (ON_NEWER, dem)):
        for kind, measures in landforms(heights).items() if heights is not None else ():
            for polygons in (outlines(each, stable) for each in measures):
                ground = stable & ~ndimage.binary_dilation(np.any(polygons, axis=0), iterations=BUFFER)
                result = analyse_arrays(dem, reference, pixel, ground, polygons, options=Options(check=False))
                told = {n for each in result.doubts if each.key == "bias" for n, _ in each.notes}
                changes, total = (
                    [row.change for row in result.inventory.features],
                    result.inventory.totals[-1].change,
                )
                rows = [
                    (c.mean / c.sigma, c.plain_mean / c.plain_sigma, n in told) for n, c in enumerate(changes)
                ]
                found.append((name, drawn_on, kind, np.abs(rows), abs(total.mean / total.sigma)))
    return found


def figures(layouts):
    z, plain, told = np.concatenate([each[3] for each in layouts]).T
    shares = (z < 1.96, plain < 1.96, told, z[told == 0] < 1.96, [each[4] < 1.96 for each in layouts])
    return len(z), *(f"{np.mean(each):.0%}" for each in shares)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pairs", nargs="+", default=list(every_pair()), choices=list(every_pair()))
    options = parser.parse_args()
    print(machine())
    with ProcessPoolExecutor(2) as pool:
        layouts = [each for found in pool.map(results, options.pairs) for each in found]
    groups = {}
    for layout in layouts:
        groups.setdefault(layout[1:3], []).append(layout)
    for layout in layouts:
        if layout[1] == ON_THIRD and layout[3][:, 2].mean() > 0.5:
            groups.setdefault((ON_THIRD, f"{layout[2]}, {layout[0]} alone"), []).append(layout)
    header = [
        "Drawn on",
        "Ground",
        "Outlines",
        "Coverage",
        "Plain coverage",
        "Told",
        "Coverage of the rest",
        "Of totals",
    ]
    print_table(header, [(*key, *figures(each)) for key, each in sorted(groups.items())])


if __name__ == "__main__":
    main()
