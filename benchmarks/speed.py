"""Each stage's time and peak memory beside xDEM's, on the same scene in the same run."""

import statistics

import numpy as np

from dem_uncertainty.core.alignment.align import AlignOptions, align
from dem_uncertainty.core.api import analyse_arrays
from dem_uncertainty.core.change.volumes import Propagator
from dem_uncertainty.core.change.workflow import Options, correlation_stage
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

from .measuring import machine, measured, print_table
from .xdem_peer import run_xdem

SEED, REPEATS = 7, 5
TITLES = {
    "align": "Alignment (shift and tilt)",
    "precision": "Terrain attributes and precision",
    "correlation": "Variogram and fit",
    "polygon": "One polygon of about 10,000 pixels",
    "whole": "Whole workflow, 40 outlines",
    "checked": "The same, with the check of the error bars",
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
    for name, check in (("whole", False), ("checked", True)):
        options = Options(check=check)
        timed(
            name,
            lambda options=options: analyse_arrays(
                dem.values, reference.values, grid.dx, stable, scene.shapes, options=options
            ),
        )
    return figures


def main():
    print(machine())
    scene = make_scene(Recipe(correction=(13.0, -8.0, 2.0), tilt=(2e-4, -1e-4)), SEED)
    stable, pixels = scene.covered == 0, np.array([shape.pixels for shape in scene.shapes])
    polygon = int(np.argmin(np.abs(pixels - 10_000)))
    with one_blas_thread():
        mine = ours(scene, stable, polygon)
    peer = run_xdem("speed", scene, scene.dem, stable, polygon)
    # xDEM's cost for a polygon is proportional to its pixels, so all 40 are extrapolated from the one.
    seconds = sum(peer[name][0] for name in ("align", "precision", "correlation"))
    seconds += peer["polygon"][0] * pixels.sum() / pixels[polygon]
    peer["whole"] = peer["checked"] = seconds, max(memory for _, memory in peer.values())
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
    main()
