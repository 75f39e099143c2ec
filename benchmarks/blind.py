"""Blind tests on the real pairs, beside xDEM: outlines on stable ground are withheld, so their true change is zero.

Both sides get the same two DEMs on one grid, and the same stable pixels.
"""

import argparse
import json
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from osgeo import gdal, ogr
from scipy import ndimage

from dem_uncertainty.core import Options, analyse_arrays
from tools import headless
from tools.checkout import DATA, ROOT

from .measuring import machine, print_table
from .real_files import PAIRS
from .xdem_peer import xdem_python

OUTLINES, SHARE, BUFFER = 24, 0.25, 2


def every_pair():
    """Those of the other benchmarks, and each survey of a series against the one before it."""
    pairs = {name: {key: DATA / file for key, file in PAIRS[name].items()} for name in ("Chillán", "Rainier")}
    for title, folder, pattern in (
        ("Fort Bragg", "fort-bragg", "elevation_*.tif"),
        ("Marengo", "marengo", "*.tif"),
    ):
        files = sorted((DATA / folder).glob(pattern))
        for older, newer in zip(files, files[1:]):
            pairs[f"{title} {newer.stem.split('_')[1]}"] = {"DEM": newer, "REFERENCE": older}
    return pairs


def on_one_grid(files, folder):
    """The DEM, the reference, the pixels outside any outlines of change, and the pixel size."""
    outputs = {name: folder / f"{name}.tif" for name in ("OUTPUT", "OUTPUT_DIFFERENCE")}
    parameters = {**files, **outputs, "SHIFT": False, "OFFSET": False}
    headless.run("coregister", parameters, headless.environment(folder / "profile"))
    dem, difference = (gdal.Open(str(each)) for each in outputs.values())
    burnt = gdal.Translate("", dem, format="MEM")
    if "UNSTABLE" in files:
        outlines = ogr.Open(str(files["UNSTABLE"]))
        gdal.RasterizeLayer(
            burnt, [1], outlines.GetLayer(), burn_values=[np.nan], options=["ALL_TOUCHED=TRUE"]
        )
    heights, change = dem.ReadAsArray(), difference.ReadAsArray()
    return heights, heights - change, np.isfinite(burnt.ReadAsArray() + change), dem.GetGeoTransform()[1]


def layout(stable, rng):
    """Labels of ellipses on about a quarter of the stable pixels. The largest is ten times the smallest."""
    areas = np.geomspace(10, 1, OUTLINES)
    return ellipses(stable, areas / areas.sum() * SHARE * stable.sum(), rng)


def many_small(stable, rng):
    """A hundred ellipses, from six pixels to a 400th of the stable ground."""
    return ellipses(stable, np.geomspace(stable.sum() / 400, 6, 100), rng)


def ellipses(stable, areas, rng):
    labels, places = np.zeros(stable.shape, np.int16), np.argwhere(stable)
    for area in areas:
        reach = int(1.4 * (area / np.pi) ** 0.5) + 1
        for centre in rng.choice(places, 200):
            box = tuple(
                slice(max(each - reach, 0), min(each + reach + 1, size))
                for each, size in zip(centre, stable.shape)
            )
            rows, cols = np.mgrid[box]
            turned = (cols - centre[1] + 1j * (rows - centre[0])) * np.exp(1j * rng.uniform(0, np.pi))
            inside = np.hypot(turned.real / 1.4, turned.imag * 1.4) ** 2 < area / np.pi
            if stable[box][inside].sum() > 0.8 * area and not labels[box][inside].any():
                labels[box][inside & stable[box]] = labels.max() + 1
                break
    return labels


def one_large(stable, rng):
    """One outline on a tenth to a quarter of the stable pixels: round, or with nine tongues, as on a glaciated peak."""
    row, col = rng.choice(np.argwhere(stable))
    rows, cols = np.indices(stable.shape)
    place = rows - row + 1j * (cols - col)
    reach = np.abs(place) / (1 + rng.choice([0, 0.45]) * np.cos(9 * np.angle(place) + rng.uniform(0, 7)))
    return (stable & (reach < np.quantile(reach[stable], rng.uniform(0.1, SHARE)))).astype(np.int16)


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def scores(task):
    """One pair's row of the table, and our error over that of xDEM's best."""
    name, draw, layouts, seed, with_xdem = task
    with tempfile.TemporaryDirectory() as scratch:
        dem, reference, stable, pixel = on_one_grid(every_pair()[name], Path(scratch))
        labels = [draw(stable, np.random.default_rng([seed, number])) for number in range(layouts)]
        kept = [stable & ~ndimage.binary_dilation(each > 0, iterations=BUFFER) for each in labels]
        ours, pixels = [], []
        for numbers, ground in zip(labels, kept):
            polygons = [numbers == each for each in range(1, numbers.max() + 1)]
            result = analyse_arrays(dem, reference, pixel, ground, polygons, options=Options(check=False))
            ours += [
                (c.mean, c.sigma, c.plain_mean) for c in (row.change for row in result.inventory.features)
            ]
            whole = result.difference.grid.whole
            pixels.append((result.difference.read(whole) / result.sigma.read(whole))[numbers > 0])
        theirs = {"not run": np.nan}
        if with_xdem:
            np.savez(
                Path(scratch, "pair.npz"), dem=dem, reference=reference, labels=labels, kept=kept, pixel=pixel
            )
            command = [xdem_python(), "-m", "benchmarks.xdem_pipelines", Path(scratch, "pair.npz")]
            printed = subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout
            theirs = {key: rms(each) for key, each in json.loads(printed.splitlines()[-1]).items()}
    mean, sigma, plain = np.transpose(ours)
    best, z = min(theirs, key=theirs.get), np.abs(mean / sigma)
    figures = (
        *(f"{each:.3g}" for each in (rms(mean), rms(plain), theirs[best])),
        best,
        f"{rms(mean) / theirs[best]:.2f}",
    )
    pixels = np.abs(np.concatenate(pixels))
    held = f"{np.mean(z < 1.96):.0%}", f"{np.mean(pixels[np.isfinite(pixels)] < 1.96):.0%}"
    row = name, len(z), *figures, *held, f"{np.nanmedian(z) / 0.6745:.2f}"
    return row, rms(mean) / theirs[best], z


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--layouts", type=int, default=3)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--pairs", nargs="+", default=list(every_pair()), choices=list(every_pair()))
    parser.add_argument("--without-xdem", action="store_true")
    parser.add_argument("--large", action="store_true", help="one large outline in each layout")
    parser.add_argument("--small", action="store_true", help="a hundred small outlines in each layout")
    options = parser.parse_args()
    print(machine())
    if not options.without_xdem:
        xdem_python()
    draw = one_large if options.large else many_small if options.small else layout
    tasks = [(name, draw, options.layouts, options.seed, not options.without_xdem) for name in options.pairs]
    with ProcessPoolExecutor(options.workers) as pool:
        rows, ratios, misses = zip(*pool.map(scores, tasks))
    header = [
        "Pair",
        "Outlines",
        "Ours (m)",
        "Plain (m)",
        "xDEM's best (m)",
        "Which",
        "Ratio",
        "Coverage",
        "Of pixels",
        "Typical error (σ)",
    ]
    print_table(header, rows)
    misses = np.concatenate(misses)
    print(
        f"Of {len(misses)} outlines, {np.mean(misses < 1.96):.1%} are covered, {np.mean(misses > 3):.1%} over 3σ off."
    )
    print(f"Our RMSE over xDEM's best: median {np.median(ratios):.2f}, worst {max(ratios):.2f}")


if __name__ == "__main__":
    main()
