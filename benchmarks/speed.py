"""Time and peak memory beside xDEM's in the same run: of each stage, and from files to files."""

import statistics
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from qgis.core import QgsApplication

from dem_uncertainty.core.alignment.align import AlignOptions, align
from dem_uncertainty.core.change.volumes import Propagator
from dem_uncertainty.core.change.workflow import correlation_stage
from dem_uncertainty.core.estimation.correlation import CorrelationOptions
from dem_uncertainty.core.estimation.differences import stable_differences
from dem_uncertainty.core.estimation.precision import fit_precision
from dem_uncertainty.core.grids.sources import ArraySource, held
from dem_uncertainty.core.grids.stable import StableMask
from dem_uncertainty.core.model.errors import Errors, Given, Precision, Use
from dem_uncertainty.core.model.precision_function import precision_map
from dem_uncertainty.core.model.support import Support
from dem_uncertainty.core.runtime.blas import one_blas_thread
from dem_uncertainty.core.runtime.monitor import Monitor
from dem_uncertainty.core.synthetic.scene import Recipe, make_scene
from tools import headless
from tools.checkout import ROOT

from .large_files import circle, write_pair, write_rings
from .measuring import machine, measured, print_table
from .xdem_peer import run_xdem, xdem_python

SEED, REPEATS = 7, 5
# A fifth of the scene is inside the outlines.
SIDE, RADII = 1000, (60, 90, 110, 130, 150)
TITLES = {
    "align": "Alignment (shift and tilt)",
    "precision": "Terrain attributes and precision",
    "correlation": "Variogram and fit",
    "polygon": "One polygon of about 10,000 pixels",
}


def ours(scene, stable, polygon):
    grid, monitor, figures = scene.grid, Monitor(), {}
    dem, reference = (ArraySource(each.astype(np.float32), grid) for each in (scene.dem, scene.reference))
    mask = StableMask().where(ArraySource(stable, grid)).held(grid)

    def timed(name, work):
        runs = [measured(work) for _ in range(REPEATS)]
        figures[name] = statistics.median(run[1] for run in runs), max(run[2] for run in runs)
        return runs[0][0]

    def aligned():
        alignment = align(dem, reference, mask, AlignOptions(seed=SEED), monitor)
        return alignment.record, held(alignment.difference, monitor)

    def precision():
        sample = stable_differences(difference, mask, [difference], SEED, monitor)
        function = fit_precision(sample, reference, [], SEED, monitor).function
        return sample, held(precision_map(function, reference), monitor)

    record, difference = timed("align", aligned)
    sample, sigma = timed("precision", precision)
    _, fit = timed(
        "correlation",
        lambda: correlation_stage(
            sample,
            Given(None, Precision(sigma, Support.of(grid))),
            record,
            CorrelationOptions(),
            SEED,
            monitor,
        ),
    )
    propagator = Propagator(Errors(difference, fit.model, sigma, Use.MEANS), record, monitor)
    timed("polygon", lambda: propagator.measure(scene.shapes[polygon], 1.0, monitor))
    return figures


def files_to_files():
    """Whole processes, from GeoTIFFs and outlines to the two rasters and the outlines' errors."""
    application = QgsApplication([], False)
    application.initQgis()
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        pair = {
            key: write_pair(folder, SIDE)[key].rename(folder / f"{key.lower()}.tif")
            for key in ("DEM", "REFERENCE")
        }
        rings = [circle(200 + 150 * n, 300 + 400 * (n % 2), radius) for n, radius in enumerate(RADII)]
        outputs = {
            "OUTPUT": "out.gpkg",
            "OUTPUT_DIFFERENCE": "difference.tif",
            "OUTPUT_PRECISION": "precision.tif",
        }
        given = {**pair, "POLYGONS": write_rings(folder / "outlines.gpkg", SIDE, rings)}
        given.update({name: folder / file for name, file in outputs.items()})
        variables = headless.environment(folder / "profile", stock=True)
        mine = statistics.median(
            measured(lambda: headless.run("analyse", given, variables))[1] for _ in range(3)
        )
        command = [xdem_python(), "-m", "benchmarks.xdem_side", "files", scratch]
        peer = measured(lambda: subprocess.run(command, cwd=ROOT, stdout=subprocess.DEVNULL, check=True))[1]
    title = f"{SIDE:,}² pixels, {len(RADII)} outlines of {np.pi * np.square(RADII).sum():,.0f} pixels in all"
    print_table(
        ["Files to files", "Ours", "xDEM", "Faster"],
        [[title, f"{mine:.1f} s", f"{peer:.0f} s", f"{peer / mine:.0f}×"]],
    )


def stages():
    scene = make_scene(Recipe(correction=(13.0, -8.0, 2.0), tilt=(2e-4, -1e-4)), SEED)
    stable, pixels = scene.covered == 0, np.array([shape.pixels for shape in scene.shapes])
    polygon = int(np.argmin(np.abs(pixels - 10_000)))
    with one_blas_thread():
        mine = ours(scene, stable, polygon)
    peer = run_xdem("speed", scene, scene.dem, stable, polygon)
    rows = []
    for name, title in TITLES.items():
        (time, memory), (peer_time, peer_memory) = mine[name], peer[name]
        rows.append(
            [
                title,
                f"{time:.3g} s",
                f"{peer_time:.3g} s",
                f"{peer_time / time:,.1f}×",
                f"{memory / 1e9:.2f} GB",
                f"{peer_memory / 1e9:.2f} GB",
                f"{peer_memory / memory:.1f}×",
            ]
        )
    print_table(["Stage", "Ours", "xDEM", "Faster", "Our peak", "xDEM's peak", "Smaller"], rows)


if __name__ == "__main__":
    print(machine())
    stages()
    files_to_files()
