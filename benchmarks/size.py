"""Time, peak memory, progress and cancelling on large inputs, through qgis_process.

The files go to build/size: about 10 GB for the default sizes.
"""

import argparse
import json
import os
import signal
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from osgeo import gdal, ogr
from qgis.core import QgsApplication

from dem_uncertainty.core.model.components import Component, covariance
from tools import headless
from tools.checkout import ROOT

from .large_files import PIXEL, write_pair, write_rings
from .measuring import machine, peak_of, print_table

FOLDER = ROOT / "build" / "size"
STOPWATCH = ROOT / "benchmarks" / "stopwatch"
TURNS = 5
PARTS = (
    Component("gaussian", 9, 2.0),
    Component("exponential", 300, 0.1, False),
    Component("spherical", 6000, 0.02, False),
)


def run(algorithm, parameters, cancel_after=None):
    """Seconds, peak bytes, and the longest wait for the progress to move (or from Cancel to the end)."""
    command = [each for each in headless.command(algorithm, parameters) if each != "--json"]
    start, stamps = time.perf_counter(), FOLDER / "progress.txt"
    variables = {
        **headless.environment(FOLDER / "profile", stock=True),
        "PYTHONPATH": str(STOPWATCH),
        "STAMPS": str(stamps),
    }
    with ThreadPoolExecutor(1) as watcher:
        process = subprocess.Popen(command, env=variables, stdout=subprocess.PIPE, stderr=subprocess.STDOUT)
        peak = watcher.submit(peak_of, process)
        if cancel_after:
            time.sleep(cancel_after)
            process.send_signal(signal.SIGINT)
        asked, output = time.perf_counter(), process.stdout.read()
    end = time.perf_counter()
    if bool(process.returncode) != bool(cancel_after) or (cancel_after and b"Cancelled" not in output):
        raise RuntimeError(output.decode())
    return end - start, peak.result(), end - asked if cancel_after else np.diff(np.loadtxt(stamps)).max()


def qgis_alone():
    """Seconds for qgis_process to start, run an algorithm of its own that does nothing, and end."""
    command, start = (
        [headless.executable(), "run", "native:raisewarning", "--", "MESSAGE=x"],
        time.perf_counter(),
    )
    subprocess.run(
        command, env=headless.environment(FOLDER / "profile", stock=True), capture_output=True, check=True
    )
    return time.perf_counter() - start


def gdal_alone(inputs, outputs):
    """Seconds for GDAL to read the inputs and write the same outputs, with our compression."""
    options = [
        "TILED=YES",
        "COMPRESS=DEFLATE",
        "ZLEVEL=1",
        "PREDICTOR=3",
        "BIGTIFF=IF_SAFER",
        "NUM_THREADS=ALL_CPUS",
    ]
    total = 0.0
    for source, output in zip(inputs, outputs):
        source, output = gdal.Open(str(source)), gdal.Open(str(output))
        size = output.RasterXSize
        copy = gdal.GetDriverByName("GTiff").Create(
            str(FOLDER / "copy.tif"), size, size, 1, gdal.GDT_Float32, options
        )
        for row in range(0, size, 512):
            strip = (0, row, size, min(512, size - row))
            values, start = output.ReadAsArray(*strip), time.perf_counter()
            source.ReadAsArray(*strip)
            copy.GetRasterBand(1).WriteArray(values, 0, row)
            copy.FlushCache()
            total += time.perf_counter() - start
        del copy
    os.remove(FOLDER / "copy.tif")
    return total


def analyse_sizes(sizes):
    rows = []
    for size in sizes:
        pair = write_pair(FOLDER, size)
        rasters = {
            f"OUTPUT_{name}": FOLDER / f"{name.lower()} {size}.tif" for name in ("DIFFERENCE", "PRECISION")
        }
        others = {
            "OUTPUT": "out.gpkg",
            "OUTPUT_MODEL": f"model {size}.json",
            "OUTPUT_REPORT": f"report {size}.html",
        }
        parameters = {**pair, **rasters, **{name: FOLDER / file for name, file in others.items()}}
        # Short runs are taken in turns with GDAL's, as the machine's speed drifts.
        turns = [
            (
                *run("analyse", parameters),
                gdal_alone([pair["DEM"], pair["REFERENCE"]], rasters.values()),
                qgis_alone(),
            )
            for _ in range(TURNS if size < 10_000 else 1)
        ]
        (seconds, *_, bare, start), (_, peak, wait, *_) = np.median(turns, axis=0), np.max(turns, axis=0)
        cancel = max(run("analyse", parameters, 2 + share * min(seconds - 2, 40))[2] for share in (0.2, 0.5))
        rows.append(
            [
                f"{size:,}²",
                f"{seconds:.1f} s",
                f"{peak / 1e9:.2f} GB",
                f"{start:.1f} s",
                f"{bare:.2f} s",
                f"{seconds / bare:.1f}×",
                f"{wait:.1f} s",
                f"{cancel:.1f} s",
            ]
        )
    print_table(
        [
            "analyse",
            "Time",
            "Peak",
            "QGIS alone",
            "GDAL alone",
            "Ratio",
            "Longest wait for progress",
            "Cancel",
        ],
        rows,
    )


def square_sigma(side):
    """σ of the mean of a square, from the count of pixel pairs at every lag."""
    lags = np.arange(side)
    pairs = (side - lags) * np.where(lags, 2, 1) / side**2
    return np.sqrt(
        sum(share * pairs @ covariance(PARTS, PIXEL * np.hypot(lag, lags)) for lag, share in zip(lags, pairs))
    )


def lattice_sigma(side, step, rows, cols):
    """σ of the mean of rows × cols squares, `step` pixels apart, from the pairs of squares at every lag."""
    inner = np.arange(1 - side, side)

    def axis(count):
        outer = np.arange(count)
        shares = np.outer(
            (count - outer) * np.where(outer, 2, 1) / count**2, (side - np.abs(inner)) / side**2
        )
        return (step * outer[:, None] + inner).ravel(), shares.ravel()

    (down, down_shares), (across, across_shares) = axis(rows), axis(cols)
    return np.sqrt(
        sum(
            share * across_shares @ covariance(PARTS, PIXEL * np.hypot(lag, across))
            for lag, share in zip(down, down_shares)
        )
    )


def large_polygons(size):
    model = FOLDER / "typed.json"
    items = [{"model": c.model, "range": c.range, "variance": c.variance, "scaled": c.scaled} for c in PARTS]
    model.write_text(json.dumps({"format": "dem-uncertainty-model", "version": 1, "components": items}))
    unit, step = np.array([[0, 0], [1, 0], [1, 1], [0, 1]]), size // 260
    cases = {
        f"One polygon of {(size // 2) ** 2:,} pixels": (
            [unit * (size // 2) + 37],
            lambda: square_sigma(size // 2),
        ),
        "50,000 polygons of 64 pixels, and their total": (
            [unit * 8 + corner for corner in np.indices((250, 200)).reshape(2, -1).T * step + 11],
            lambda: lattice_sigma(8, step, 200, 250),
        ),
    }
    rows = []
    for title, (rings, exact) in cases.items():
        (FOLDER / "shapes.gpkg").unlink(missing_ok=True)
        outputs = {"OUTPUT": FOLDER / "out.gpkg", "OUTPUT_TOTALS": FOLDER / "totals.gpkg"}
        inputs = {
            "POLYGONS": write_rings(FOLDER / "shapes.gpkg", size, rings),
            "DIFFERENCE": FOLDER / f"dem {size}.tif",
        }
        seconds, peak, wait = run("polygons", {**inputs, "MODEL": model, **outputs})
        totals = ogr.Open(str(outputs["OUTPUT_TOTALS"]))
        error = totals.GetLayer(0).GetNextFeature()["dh_sigma"] / exact() - 1
        rows.append([title, f"{seconds:.0f} s", f"{peak / 1e9:.2f} GB", f"{wait:.1f} s", f"{error:+.4%}"])
    print_table(["polygons", "Time", "Peak", "Longest wait for progress", "σ against exact"], rows)


def other_algorithms(size):
    dem, model, out = FOLDER / f"dem {size}.tif", FOLDER / f"model {size}.json", FOLDER / "out.tif"
    common = {"DEM": dem, "MODEL": model, "PRECISION": FOLDER / f"precision {size}.tif"}
    runs = {
        "significance": {
            "DIFFERENCE": FOLDER / f"difference {size}.tif",
            "PRECISION": common["PRECISION"],
            "OUTPUT": out,
        },
        "errorfields": {**common, "REALISATIONS": 1, "OUTPUT": out},
        "terrainuncertainty": {**common, "REALISATIONS": 2, "OUTPUT_SLOPE": out},
        "upscale": {**common, "FACTOR": 20, "OUTPUT": out, "OUTPUT_PRECISION": FOLDER / "out 2.tif"},
        "noreference": {"DEM": dem, "OUTPUT": out},
    }
    rows = []
    for algorithm, parameters in runs.items():
        seconds, peak, wait = run(algorithm, parameters)
        cancel = run(algorithm, parameters, 2 + 0.3 * min(seconds - 2, 20))[2]
        rows.append(
            [algorithm, f"{seconds:.0f} s", f"{peak / 1e9:.2f} GB", f"{wait:.1f} s", f"{cancel:.1f} s"]
        )
    print_table([f"{size:,}² pixels", "Time", "Peak", "Longest wait for progress", "Cancel"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2000, 6000, 20_000], help="pixels a side")
    parser.add_argument("--parts", nargs="+", default=["analyse", "polygons", "others"])
    options = parser.parse_args()
    application = QgsApplication([], False)
    application.initQgis()
    gdal.UseExceptions()
    FOLDER.mkdir(parents=True, exist_ok=True)
    print(machine())
    for part, work in (
        ("analyse", analyse_sizes),
        ("polygons", large_polygons),
        ("others", other_algorithms),
    ):
        if part in options.parts:
            work(options.sizes if part == "analyse" else options.sizes[-1])


if __name__ == "__main__":
    main()
