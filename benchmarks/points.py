"""DEMs from points: `python -m benchmarks.points tin`, `simulate`, `lidar` or `qgis`."""

import argparse
import importlib.util
import json
import os
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
from scipy.interpolate import LinearNDInterpolator
from scipy.ndimage import map_coordinates
from scipy.spatial import cKDTree

from dem_uncertainty.core import Monitor
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.points import checks, simulation, summary
from dem_uncertainty.core.points.blunders import find_spikes
from dem_uncertainty.core.points.cloud import distinct, spacing, window_centres
from dem_uncertainty.core.points.tin import PointErrors, Tin
from dem_uncertainty.core.points.tin_checks import interpolation_error
from dem_uncertainty.core.runtime.blas import one_blas_thread
from dem_uncertainty.core.synthetic.surfaces import fractal_terrain
from tools import headless
from tools.checkout import DATA

from .measuring import machine, measured, peak_of, print_table
from .peers import peer_python
from .survey_patterns import kriged

PAPER = Grid(500, 653, 1.0, 1.0)
MILLIONS = Grid(2000, 2000, 1.0, 1.0)


def sampled(values, grid, xy, order=1):
    return map_coordinates(
        values, [-xy[:, 1] / grid.dy - 0.5, xy[:, 0] / grid.dx - 0.5], order=order, mode="nearest"
    )


def scene(grid, count, seed):
    rng = np.random.default_rng(seed)
    ground = fractal_terrain(grid, rng, 12.0, hurst=0.8)
    xy = rng.random((count, 2)) * [grid.cols * grid.dx, -grid.rows * grid.dy]
    return ground, xy, sampled(ground, grid, xy, order=3)


def tin(seed):
    _, xy, z = scene(MILLIONS, 1_000_000, seed)

    def ours():
        heights, sigma = ArraySource.empty(MILLIONS), ArraySource.empty(MILLIONS)
        surface = Tin(xy, z, PointErrors(0.1, 0.1, 0.05))
        find_spikes(surface.xy, surface.z, surface.mesh, Monitor())
        surface.write(MILLIONS, heights, sigma, Monitor())
        return heights.values.ravel()

    mine, seconds, peak = measured(ours)
    theirs, their_seconds, their_peak = measured(
        lambda: LinearNDInterpolator(xy, z)(window_centres(MILLIONS, MILLIONS.whole))
    )
    print_table(
        ("1,000,000 points to 4,000,000 cells", "Seconds", "Peak GB"),
        [
            ("Ours, DEM and σ", f"{seconds:.1f}", f"{peak / 1e9:.2f}"),
            ("`LinearNDInterpolator`, DEM alone", f"{their_seconds:.1f}", f"{their_peak / 1e9:.2f}"),
        ],
    )
    print(
        f"Time ratio {seconds / their_seconds:.2f}; largest difference {np.nanmax(np.abs(mine - theirs)):.1g} m"
    )


def simulate(seed):
    ground, xy, z = scene(PAPER, 50_000, seed)
    with tempfile.TemporaryDirectory() as folder:
        cells = window_centres(PAPER, PAPER.whole)[
            np.random.default_rng(seed).choice(PAPER.whole.size, 600, False)
        ]
        np.savez(file := Path(folder) / "scene.npz", xy=xy, z=z, cells=cells)
        script = Path(__file__).with_name("gstatsim_side.py")
        peer = float(subprocess.check_output([peer_python("gstatsim", "gstatsim", "numpy<2"), script, file]))

    def ours(compiled):
        surface = Tin(xy, z, PointErrors())
        find_spikes(surface.xy, surface.z, surface.mesh, Monitor())
        terrain = kriged(surface.xy, surface.z, PAPER, seed)
        checks.withhold(terrain, PAPER, Monitor())
        values = simulation.simulate(terrain, PAPER, 100, Monitor(), compiled=compiled)
        maps = [ArraySource.empty(PAPER) for _ in range(4)]
        summary.write_statistics(values, summary.default_class_width(values), terrain.noise, maps, Monitor())
        return (
            maps[0].values,
            maps[1].values,
            values[..., 0].copy(),
            checks.reproduction(terrain, PAPER, values, Monitor()),
        )

    rows = []
    for compiled in (False, True) if importlib.util.find_spec("numba") else (False,):
        (mean, sigma, first, found), seconds, peak = measured(lambda compiled=compiled: ours(compiled))
        rate = PAPER.whole.size * 100 / seconds
        name = "Ours, numba" if compiled else "Ours, numpy"
        rows.append((name, f"{seconds:.1f}", f"{peak / 1e9:.2f}", f"{rate:,.0f}", f"{rate / peer:,.0f}×"))
    rows.append(("GStatSim `skrige_sgs`", "–", "–", f"{peer:,.0f}", "1×"))
    print_table(
        ("50,000 points, 653 × 500 cells, 100 realisations", "Seconds", "Peak GB", "Nodes a second", "Ratio"),
        rows,
    )
    ratios = [
        np.mean((first[n:] - first[:-n]) ** 2) / np.mean((ground[n:] - ground[:-n]) ** 2)
        for n in (1, 3, 10, 100)
    ]
    print_table(
        ("Variance over the points'", "γ over the true γ at 1, 3, 10, 100 m", "True cells within 1.96 σ"),
        [
            (
                f"{found.variance_ratio:.3f}",
                ", ".join(f"{r:.2f}" for r in ratios),
                f"{np.mean(np.abs(mean - ground) < 1.96 * sigma):.1%}",
            )
        ],
    )


def lidar(seed):
    """Points are withheld here, not by the plugin, and the rasters are read at them bilinearly."""
    rows = []
    for name, unit in (("coromandel", 1.0), ("autzen", 0.3048)):
        table = np.loadtxt(DATA / f"lidar/{name}_ground.csv", delimiter=",", skiprows=1) * unit
        xy, z = distinct(table[:, :2] - [table[:, 0].min(), table[:, 1].max()], table[:, 2], name, Monitor())
        rng, size = np.random.default_rng(seed), spacing(xy) / 3
        grid = Grid(*(int(side / size) + 1 for side in np.ptp(xy, axis=0)[::-1]), size, size)
        own = checks.withhold(kriged(xy, z, grid, seed), grid, Monitor())
        rows.append(
            (
                name,
                "The report's",
                len(own.errors),
                f"{own.rmse:.3f}",
                f"{own.tin_rmse:.3f}",
                f"{own.coverage():.1%}",
                "–",
            )
        )
        holes = cKDTree(rng.random((40, 2)) * np.ptp(xy, axis=0) * [1, -1]).query(xy)[0] < 3 * spacing(xy)
        for way, out in (("A tenth, from rasters", rng.random(len(z)) < 0.1), ("Holes, from rasters", holes)):
            terrain = kriged(xy[~out], z[~out], grid, seed)
            values = simulation.simulate(terrain, grid, 100, Monitor())
            linear = Tin(xy[~out], z[~out], PointErrors())
            linear.interpolation = interpolation_error(linear, seed, Monitor())
            found = linear.at(xy[out])
            inside = np.isfinite(found[:, 0])
            places, truth, found = xy[out][inside], z[out][inside], found[inside]
            errors, tin_errors = (
                sampled(values.mean(axis=2, dtype=float), grid, places) - truth,
                found[:, 0] - truth,
            )
            covered = np.abs(errors) < 1.96 * sampled(values.std(axis=2), grid, places)
            rmse = [f"{np.sqrt(np.mean(each**2)):.3f}" for each in (errors, tin_errors)]
            rows.append(
                (
                    name,
                    way,
                    len(truth),
                    *rmse,
                    f"{covered.mean():.1%}",
                    f"{np.mean(np.abs(tin_errors) < 1.96 * found[:, 1]):.1%}",
                )
            )
    print_table(
        ("File", "Withheld", "Points", "RMSE (m)", "TIN RMSE (m)", "Inside 95%", "Inside the TIN's 95%"), rows
    )


def qgis(seed):
    """Whole runs of `qgis_process`, then the longest wait for a look at Cancel in the same runs in this process."""
    from qgis.core import QgsApplication, QgsProcessingContext, QgsProcessingFeedback

    from dem_uncertainty.provider import Plugin

    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    application, plugin = QgsApplication([], False), Plugin()
    application.initQgis()
    plugin.initProcessing()
    rows = []
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        variables = headless.environment(folder / "profile")
        for file, grid, count in (("million", MILLIONS, 1_000_000), ("paper", PAPER, 50_000)):
            table = np.column_stack(scene(grid, count, seed)[1:])
            np.savetxt(folder / f"{file}.csv", table, "%.3f", ",", header="x,y,z", comments="")
        rasters = {"PIXEL_SIZE": 1, "OUTPUT": f"{folder}/dem.tif", "OUTPUT_PRECISION": f"{folder}/sigma.tif"}
        for algorithm, file, options in (
            ("tin", "million", {**rasters, "SIGMA_Z": 0.05}),
            ("pointvariogram", "million", {"OUTPUT_MODEL": f"{folder}/model.json"}),
            ("simulate", "paper", {**rasters, "OUTPUT_REPORT": f"{folder}/report.html"}),
        ):
            parameters = {"POINTS": f"{folder}/{file}.csv", **options}
            start = time.perf_counter()
            child = subprocess.Popen(
                headless.command(algorithm, parameters),
                env=variables,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
            )
            peak = peak_of(child)
            seconds, looks = time.perf_counter() - start, []
            feedback = QgsProcessingFeedback()
            feedback.isCanceled = lambda looks=looks: looks.append(time.process_time()) or False
            runner = application.processingRegistry().createAlgorithmById(f"demuncertainty:{algorithm}")
            if child.returncode or not runner.run(parameters, QgsProcessingContext(), feedback)[1]:
                raise SystemExit(f"{algorithm} failed with {json.dumps(parameters)}")
            rows.append(
                (
                    f"`{algorithm}`",
                    f"{file}.csv",
                    f"{seconds:.1f}",
                    f"{peak / 1e9:.2f}",
                    f"{np.diff(looks).max():.2f}",
                )
            )
    print_table(
        ("Algorithm", "Points", "Seconds", "Peak GB", "Most CPU seconds between looks at Cancel"), rows
    )


if __name__ == "__main__":
    studies = {each.__name__: each for each in (tin, simulate, lidar, qgis)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--seed", type=int, default=2026)
    arguments = parser.parse_args()
    with one_blas_thread():
        studies[arguments.study](arguments.seed)
    print(machine())
