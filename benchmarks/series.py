"""`series`: coverage on generated series, blind outlines on real ones, and time and memory by their length."""

import argparse
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from osgeo import gdal, ogr
from scipy import ndimage

from dem_uncertainty.core import Options, series_arrays
from dem_uncertainty.core.grids.shapes import ShapeSet
from dem_uncertainty.core.grids.units import METRE
from dem_uncertainty.core.runtime.monitor import Monitor
from dem_uncertainty.core.synthetic.series import Flight, glaciers, make_series
from dem_uncertainty.layers.new_vectors import write_polygons
from dem_uncertainty.layers.writer import RasterWriter
from tools import headless
from tools.checkout import DATA

from .blind import BUFFER, layout
from .large_files import frame_of
from .measuring import machine, measured, peak_of, print_table

FAMILIES = ("alike", "unequal", "patchy", "clipped")
REAL = {"Fort Bragg": "fort-bragg/elevation_*.tif", "Marengo": "marengo/*.tif"}


def flights(family, rng, count=None):
    """Three to seven surveys at uneven times, or `count` more frequent ones, each out of place by up to a pixel."""
    years = np.cumsum(np.r_[0, rng.uniform(0.5, 3, (count or rng.integers(3, 8)) - 1)]) / (4 if count else 1)
    found = []
    for each in years.tolist():
        size = 1.0 if family == "alike" else float(np.exp(rng.uniform(-1, 1)))
        gaps = (
            (rng.choice([-1, 0, 0, 1]) * rng.uniform(0.1, 0.35), rng.choice([0, 0.1]))
            if family == "patchy"
            else ()
        )
        long = 0.3 * size * (1 if family == "alike" else np.exp(rng.uniform(-0.7, 0.7)))
        found.append(
            Flight(each, 0.5 * size, long, rng.uniform(400, 1500), tuple(rng.uniform(-10, 10, 3)), *gaps)
        )
    if family == "clipped":
        for n in rng.choice(len(found), len(found) // 2, replace=False):
            found[n] = found[n]._replace(strip=rng.choice([-1, 1]) * rng.uniform(0.3, 0.7))
    return found


def tongues(seed):
    """Twelve long glaciers that run east or west. The upper part of each stays as it is, and the tongue thins fast."""
    site, rng, rings, rates = glaciers(seed), np.random.default_rng([seed, 1]), [], []
    for top in range(12, 290, 24):
        west, length, still = rng.integers(20, 130), rng.integers(80, 150), rng.uniform(0.2, 0.6)
        rings.append(np.array([[0, 0], [length, 0], [length, 10], [0, 10]]) + np.array([west, top]))
        along = np.clip((np.linspace(0, 1, length) - still) / (1 - still), 0, 1)[:: rng.choice([-1, 1])]
        rates.append(-rng.uniform(1, 4) * along**1.5)
    return site._replace(rings=rings, rates=rates, jumps=[0] * len(rings))


def generated(task):
    """Errors in σ, or in intervals over 1.96: of rates, totals, changes, steps and pixels; and more."""
    family, seed = task
    planned = flights(family, np.random.default_rng([FAMILIES.index(family), seed]))
    seed += 1000 * FAMILIES.index(family)
    scene = make_series(planned, tongues(seed) if family == "clipped" else glaciers(seed, count=24), seed)
    result = series_arrays(
        dict(zip(scene.dates, scene.dems)), 10, polygons=scene.shapes, options=Options(check=False)
    )
    rows, totals = result.measured.rows, result.measured.totals
    known, first = np.isfinite(rows.trends.rate), np.argmax(np.isfinite(rows.dated.height), axis=1)
    changes = scene.changes - np.take_along_axis(scene.changes, first[:, None], 1)
    total = np.average(scene.rates[known], weights=rows.area[known])
    rate, sigma = result.rates(scene.grid.whole)
    outside = ~ndimage.binary_dilation(ShapeSet(scene.shapes).coverage(scene.grid.whole) > 0, iterations=2)
    sigmas = np.array([own.errors.sigma / error.std() for own, error in zip(result.surveys, scene.errors)])
    with np.errstate(invalid="ignore", divide="ignore"):
        return {
            "rates": 1.96 * (rows.trends.rate - scene.rates) / rows.trends.interval(95),
            "totals": 1.96 * (totals.trends.rate - total) / totals.trends.interval(95),
            "changes": np.where(
                rows.dated.change_sigma > 0, (rows.dated.change - changes) / rows.dated.change_sigma, np.nan
            ),
            "pixels": (rate / sigma)[outside][::50],
            "misses": rows.trends.rate - scene.rates,
            "bent": ~rows.trends.linear[known],
            "sigmas": sigmas,
            "sigma scores": (1 - 1 / sigmas) / [each.errors.doubt for each in result.surveys],
        }


def held(scores):
    scores = np.abs(scores[np.isfinite(scores)])
    return f"{np.mean(scores < 1.96):.1%} of {len(scores):,}"


def coverage_table(pool, families, seeds):
    rows, every = [], []
    for family in (*families, "all"):
        found = every if family == "all" else list(pool.map(generated, [(family, seed) for seed in seeds]))
        every = every + found
        joined = {key: np.concatenate([np.ravel(each[key]) for each in found]) for key in found[0]}
        off = np.abs(joined["sigmas"] - 1)
        rows.append(
            (
                family,
                *(held(joined[key]) for key in ("rates", "changes", "totals", "pixels", "sigma scores")),
                f"{np.sqrt(np.nanmean(joined['rates'] ** 2)):.2f}",
                f"{np.sqrt(np.nanmean(joined['misses'] ** 2)):.3f}",
                f"{joined['bent'].mean():.1%}",
                f"{np.median(off):.1%}, {np.quantile(off, 0.9):.1%}",
            )
        )
    header = [
        "Surveys",
        "Rates",
        "Changes",
        "Totals",
        "Pixels",
        "Own σ",
        "Rate error (σ)",
        "Rate error (m a year)",
        "Called not linear",
        "Own σ off by (median, 90%)",
    ]
    print_table(header, rows)


def withheld(files, folder, seed):
    """Outlines on the ground that most dates cover, and the rest of that ground as stable: both as files."""
    first = gdal.Open(str(files[0]))
    stack = gdal.BuildVRT("", list(map(str, files)), separate=True, VRTNodata=-10000)
    stable = np.mean(np.abs(stack.ReadAsArray()) < 9000, axis=0) > 0.7
    labels = layout(stable, np.random.default_rng(seed))
    kept = gdal.Translate(str(folder / "stable.tif"), stack, bandList=[1], noData="none")
    band, outlines = (
        kept.GetRasterBand(1),
        ogr.GetDriverByName("GPKG").CreateDataSource(str(folder / "outlines.gpkg")),
    )
    band.WriteArray(labels)
    gdal.Polygonize(
        band,
        band,
        outlines.CreateLayer("outlines", first.GetSpatialRef(), ogr.wkbPolygon),
        -1,
        ["8CONNECTED=8"],
    )
    band.WriteArray(1.0 * (stable & ~ndimage.binary_dilation(labels > 0, iterations=BUFFER)))
    return {"STABLE_RASTER": folder / "stable.tif", "POLYGONS": folder / "outlines.gpkg"}


def blind(task):
    """Each withheld outline's rate, its interval and whether it is called linear; then its changes and steps, in σ."""
    name, seed = task
    with tempfile.TemporaryDirectory() as scratch:
        folder, files = Path(scratch), sorted(DATA.glob(REAL[name]))
        outputs = {"OUTPUT_TRENDS": folder / "rates.gpkg", "OUTPUT": folder / "dates.gpkg"}
        given = {"DEMS": files, **withheld(files, folder, seed), **outputs}
        headless.run("series", given, headless.environment(folder / "profile"))

        def columns(output, *names):
            table = ogr.Open(str(outputs[output]))
            return np.array([[each[name] for name in names] for each in table.GetLayer()], float).T

        changes = columns("OUTPUT", "dh_mean", "dh_step")
        with np.errstate(invalid="ignore"):
            scores = changes / columns("OUTPUT", "dh_sigma", "step_sigma")
        return (*columns("OUTPUT_TRENDS", "dh_rate", "rate_ci", "linear"), *scores)


def blind_table(pool, seeds):
    rows = []
    for name in REAL:
        found = pool.map(blind, [(name, seed) for seed in seeds])
        rate, interval, linear, changes, steps = map(np.concatenate, zip(*found))
        figures = (
            f"{np.sqrt(np.nanmean(rate**2)):.2g}",
            f"{np.nanmedian(interval):.2g}",
            f"{1 - np.nanmean(linear):.0%}",
        )
        rows.append((name, *map(held, (1.96 * rate / interval, changes, steps)), *figures))
    print_table(
        [
            "Series",
            "Rates",
            "Changes",
            "Steps",
            "RMS rate (m a year)",
            "Median interval",
            "Called not linear",
        ],
        rows,
    )


def write_series(folder, count, size):
    scene, frame = (
        make_series(flights("unequal", np.random.default_rng(1), count), glaciers(1, size), 1),
        replace(frame_of(size), width=10, height=10),
    )
    for day, dem in zip(scene.dates, scene.dems):
        writer = RasterWriter(str(folder / f"{day}.tif"), "", frame, METRE, Monitor())
        writer.write(frame.grid.whole, dem)
        writer.close()
    write_polygons(str(folder / "outlines.gpkg"), frame, scene.rings, scene.columns)
    return {"DEMS": sorted(folder.glob("*.tif")), "POLYGONS": folder / "outlines.gpkg"}


def size_table(counts, size):
    rows, outputs = [], {"OUTPUT": "history.gpkg", "OUTPUT_RATE": "rate.tif", "OUTPUT_REPORT": "report.html"}
    for count in counts:
        with tempfile.TemporaryDirectory() as scratch:
            folder = Path(scratch)
            given = {
                **write_series(folder, count, size),
                **{key: folder / each for key, each in outputs.items()},
            }
            variables = headless.environment(folder / "profile")
            child = subprocess.Popen(
                headless.command("series", given), env=variables, stdout=subprocess.DEVNULL
            )
            memory, seconds, _ = measured(partial(peak_of, child))
            if child.returncode:
                raise RuntimeError(f"The run on {count} DEMs failed.")
        rows.append((count, f"{seconds:.0f}", f"{seconds / count:.1f}", f"{memory / 2**20:.0f}"))
    print_table([f"DEMs of {size}²", "Seconds", "Seconds a DEM", "Peak memory (MB)"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["generated", "blind", "size"])
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=FAMILIES)
    parser.add_argument("--scenes", type=int, default=25)
    parser.add_argument("--layouts", type=int, default=12)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--size", type=int, default=500)
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args()
    print(machine())
    with ProcessPoolExecutor(options.workers) as pool:
        if "generated" in options.parts:
            coverage_table(pool, options.families, range(options.seed, options.seed + options.scenes))
        if "blind" in options.parts:
            blind_table(pool, range(options.seed, options.seed + options.layouts))
    if "size" in options.parts:
        size_table((5, 50), options.size)


if __name__ == "__main__":
    main()
