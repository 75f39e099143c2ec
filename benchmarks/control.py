"""`aligntopoints` on real lidar beside xDEM, and its time on a million points.

Half of a cloud's ground returns make a DEM, which is then put out of place. Points of the other half are the control.
"""

import argparse
import json
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
from osgeo import gdal
from scipy.interpolate import LinearNDInterpolator
from scipy.ndimage import map_coordinates
from scipy.spatial import cKDTree

from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.grids.stable import StableMask
from dem_uncertainty.core.points.aligning import align_to_points
from dem_uncertainty.core.points.probing import Heights, at_points
from dem_uncertainty.core.runtime.monitor import Monitor
from dem_uncertainty.layers.new_vectors import write_points
from tools import headless
from tools.checkout import DATA, ROOT

from .large_files import CORRECTION, PIXEL, frame_of, write_pair
from .measuring import machine, measured, peak_of, print_table
from .xdem_peer import xdem_python

# Each cloud's file, and the metres in its unit.
CLOUDS = {"Coromandel": ("coromandel_ground.csv", 1.0), "Autzen": ("autzen_ground.csv", 0.3048)}


def halves(name, rng):
    """A DEM of 1 m from half of the points, with voids in wide gaps; and the rest as rows, columns and heights."""
    file, unit = CLOUDS[name]
    x, y, z = rng.permutation(np.loadtxt(DATA / "lidar" / file, delimiter=",", skiprows=1) * unit).T
    made, rest = np.array_split(np.array([y.max() - y, x - x.min(), z]), 2, axis=1)
    centres = np.moveaxis(np.indices((int(np.ptp(y)), int(np.ptp(x)))), 0, 2) + 0.5
    dem = LinearNDInterpolator(made[:2].T, made[2])(centres)
    dem[cKDTree(made[:2].T).query(centres)[0] > 3] = np.nan
    return dem.astype(np.float32), rest[
        :, np.isfinite(map_coordinates(dem, rest[:2] - 0.5, order=1, cval=np.nan))
    ]


def ours(dem, shift, control, others):
    """The correction, the seconds, its σ, the NMAD quoted, and that at the other points."""

    def seen(points):
        return Heights(points[0] - shift[1], points[1] + shift[0], points[2], "points")

    start, source = time.perf_counter(), ArraySource(dem - shift[2], Grid(*dem.shape, 1.0, 1.0))
    result = align_to_points(source, StableMask(), seen(control), None, 1, Monitor())
    seconds, check = time.perf_counter() - start, seen(others)
    misses = at_points(result.dem, StableMask(), check.rows, check.cols, Monitor()).heights - check.z
    nmad = 1.4826 * np.nanmedian(np.abs(misses - np.nanmedian(misses)))
    return [*result.record.shift, seconds, *result.sigmas, result.figures["NMAD"], nmad]


def xdems(dem, shifts, controls):
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder, "given.npz"), dem=dem, shifts=shifts, points=controls, pixel=1.0)
        command = [xdem_python(), "-m", "benchmarks.xdem_points", Path(folder, "given.npz")]
        return json.loads(
            subprocess.run(command, cwd=ROOT, stdout=subprocess.PIPE, check=True).stdout.splitlines()[-1]
        )


def median_miss(found, shifts):
    """Across, where a failure counts as no shift."""
    return np.median(np.hypot(*(np.nan_to_num(np.array(found)[:, :2]) - shifts[:, :2]).T))


def lidar_table(trials, seed):
    rows = []
    for name in CLOUDS:
        rng = np.random.default_rng(seed)
        dem, rest = halves(name, rng)
        for count in (20, 100, 2000):
            shifts, orders = (
                rng.uniform(-3, 3, (trials, 3)),
                [rng.permutation(rest.T).T for _ in range(trials)],
            )
            found = np.array(
                [ours(dem, shift, each[:, :count], each[:, count:]) for shift, each in zip(shifts, orders)]
            )
            theirs = xdems(dem, shifts, [each[:, :count] for each in orders])
            moved = found[:, :2].any(axis=1)
            held = (np.abs(found[:, :2] - shifts[:, :2]) < 1.96 * found[:, 4:6])[
                moved & np.isfinite(found[:, 4:6]).all(axis=1)
            ]
            rows.append(
                (
                    name, count, f"{moved.sum()} of {trials}", f"{median_miss(found, shifts):.3f}",
                    *(f"{median_miss(each, shifts):.3f}" for each in theirs.values()),
                    f"{held.sum()} of {held.size}", f"{np.median(found[:, 7] / found[:, 8]):.2f}",
                )
            )  # fmt: skip
    print_table(
        ["Cloud", "Points", "Shift kept", "Our miss (m)", *theirs, "Within 1.96σ", "NMAD quoted / true"], rows
    )


def speed_table(size=5000, count=1_000_000):
    with tempfile.TemporaryDirectory() as scratch:
        folder, rng = Path(scratch), np.random.default_rng(0)
        pair, (cols, rows) = write_pair(folder, size), rng.uniform(5, size - 5, (2, count))
        z = map_coordinates(
            gdal.Open(str(pair["REFERENCE"])).ReadAsArray(), [rows - 0.5, cols - 0.5], order=1
        )
        write_points(str(folder / "points.gpkg"), frame_of(size), np.column_stack([cols, rows, z]))
        outputs = {"OUTPUT": "aligned.tif", "OUTPUT_MODEL": "model.json", "OUTPUT_REPORT": "report.html"}
        given = {
            "DEM": pair["DEM"],
            "POINTS": folder / "points.gpkg",
            **{key: folder / each for key, each in outputs.items()},
        }
        variables, rows = headless.environment(folder / "profile"), []
        for what, more in (
            ("DEM, model and report", {}),
            ("With every residual", {"OUTPUT_POINTS": folder / "r.gpkg"}),
        ):
            with open(folder / "printed", "w") as printed:
                child = subprocess.Popen(
                    headless.command("aligntopoints", {**given, **more}), env=variables, stdout=printed
                )
                memory, seconds, _ = measured(partial(peak_of, child))
            text = (folder / "printed").read_text()
            found = json.loads(text[text.index("{") :])["results"]
            miss = np.hypot(found["SHIFT_X"] - CORRECTION[0], found["SHIFT_Y"] - CORRECTION[1]) / PIXEL
            rows.append((what, f"{seconds:.0f} s", f"{memory / 1e9:.2f} GB", f"{miss:.3f}"))
    print_table([f"{count:,} points on {size:,}² pixels", "Time", "Peak", "Miss (pixels)"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["lidar", "speed"])
    parser.add_argument("--trials", type=int, default=20)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    print(machine())
    if "lidar" in options.parts:
        lidar_table(options.trials, options.seed)
    if "speed" in options.parts:
        speed_table()


if __name__ == "__main__":
    main()
