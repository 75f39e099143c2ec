"""`simulate` on piles, pits and banks in a level yard, against the planted ground."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from dem_uncertainty.core import Monitor, Shape
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.points import checks, simulation
from dem_uncertainty.core.points.cloud import window_centres
from dem_uncertainty.core.points.landforms import CURVED, curved_volume
from dem_uncertainty.core.runtime.blas import one_blas_thread

from .measuring import machine, print_table
from .survey_patterns import kriged

# In metres. The last is the step between points on a traced toe.
SIDE, NOISE, TRACED = 120, 0.02, 4.0
# Each is a height in metres by the distance from a centre or a winding line, and the distance of its toe.
FORMS = {
    "Round pile": (lambda d: np.maximum(8 - d * d / 98, 0), 28, False),
    "Cone": (lambda d: np.maximum(25 - d, 0) * 0.6, 25, False),
    "Pit": (lambda d: -np.clip(35 - d, 0, 10), 35, False),
    "Levee": (lambda d: np.clip(5 - d / 2, 0, 3), 10, True),
    "Channel": (lambda d: -3 * np.exp(-d * d / 25), 10, True),
}
SURVEYS = (
    "200 random",
    "700 random",
    "576 on a grid",
    "1500 thinned in the yard",
    "1500 thinned, toe traced",
    "150 thinned, toe traced",
)
# How far outlines run beyond the toe, in metres.
MARGINS = (0, 2.5, 5, 10, 20)


def trial(task):
    """The share of pixels inside their interval, whether the check fails, two ratios, and a row for each margin.

    The ratios are the RMSE over a TIN's, and the stated RMSE over the true one. A row holds the volume's error in
    m³, whether it is inside its interval, and whether it gets a caution.
    """
    name, survey, seed = task
    (profile, toe, long), rng = FORMS[name], np.random.default_rng([seed, list(FORMS).index(name)])
    grid, (east, north), turn = Grid(SIDE, SIDE, 1, 1), rng.uniform(55, 65, 2), rng.uniform(-0.4, 0.4)

    def axis(y):
        return turn * y + 6 * np.sin(y / 20)

    def distance(xy):
        x, y = xy[:, 0] - east, xy[:, 1] + north
        return np.abs(x - axis(y)) if long else np.hypot(x, y)

    def traced():
        y, angles = np.tile(np.arange(1 - SIDE, 0, TRACED) + north, 2), np.arange(0, 6.25, TRACED / toe)
        sides = np.c_[axis(y) + np.repeat([-toe, toe], len(y) // 2), y]
        line = sides if long else toe * np.c_[np.cos(angles), np.sin(angles)]
        return line + rng.normal((east, -north), 0.1, line.shape)

    xy = rng.uniform(0, SIDE, (int(survey.split()[0]), 2))
    if "grid" in survey:
        xy = np.mgrid[:SIDE:5, :SIDE:5].reshape(2, -1).T + rng.uniform(1, 4, 2)
    xy, cells = xy * [1, -1], window_centres(grid, grid.whole)
    if "thinned" in survey:
        xy = xy[(distance(xy) < toe + (-1 if "toe" in survey else 3)) | (rng.random(len(xy)) < 0.08)]
    if "toe" in survey:
        xy = np.vstack([xy, traced()])
    z, truth = (profile(distance(each)) + rng.normal(0, NOISE, len(each)) for each in (xy, cells))
    with one_blas_thread():
        terrain, monitor = kriged(xy, z, grid, seed), Monitor()
        withheld = checks.withhold(terrain, grid, monitor)
        values = simulation.simulate(terrain, grid, 200, Monitor())
    inside, stencils = terrain.mesh.locate(cells)
    errors = values.reshape(len(cells), -1)[inside] - truth[inside, None]
    low, high = np.quantile(errors, [0.025, 0.975], axis=1)
    volumes = []
    for mask in (distance(cells) < toe + each for each in MARGINS):
        sums, shape = errors[mask[inside]].sum(axis=0), Shape.from_mask(mask.reshape(SIDE, SIDE))
        curve = curved_volume(terrain.mesh, values, grid, shape, Monitor())
        volumes.append(
            (abs(sums.mean()), abs(sums.mean()) < 1.96 * sums.std(), abs(curve) > CURVED * sums.std())
        )
    failed = any(each.key == "check-failed" for each in monitor.doubts)
    own, linear = (
        np.mean(each**2) ** 0.5
        for each in (errors.mean(axis=1), stencils.interpolate(terrain.z) - truth[inside])
    )
    return (
        np.mean((low < 0) & (high > 0)),
        failed,
        (own / linear, withheld.rmse / own if withheld else np.nan),
        volumes,
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=20, help="of each form in each pattern")
    parser.add_argument("--seed", type=int, default=5000)
    options, rows, of_volumes = parser.parse_args(), [], []
    seeds = range(options.seed, options.seed + options.surveys)
    with ProcessPoolExecutor(2) as pool:
        for survey in SURVEYS:
            pixels, failed, ratios, volumes = map(
                np.array, zip(*pool.map(trial, product(FORMS, [survey], seeds)))
            )
            errors, held, told = volumes.T
            sizes = " to ".join(f"{each:.0f}" for each in np.sort(np.median(errors, axis=1))[[0, -1]])
            medians = (f"{np.nanmedian(each):.2f} ({np.nanmax(each):.2f})" for each in ratios.T)
            rows.append(
                (survey, f"{pixels.mean():.1%} ({pixels.min():.0%})", f"{failed.mean():.0%}", *medians, sizes)
            )
            of_volumes.append(
                (survey, *(f"{a.mean():.0%} ({np.mean(a + b == 0):.0%})" for a, b in zip(held, told)))
            )
    print(machine())
    print_table(
        [
            "Points",
            "Pixels",
            "Check fails",
            "RMSE over the TIN's",
            "Stated over true RMSE",
            "Median volume errors (m³)",
        ],
        rows,
    )
    print(
        "Volumes inside their interval (and outside it with no caution), by the outline's distance beyond the toe"
    )
    print_table(["Points", *(f"{each:g} m" for each in MARGINS)], of_volumes)


if __name__ == "__main__":
    main()
