"""The search for spikes, on surveys of real DEMs: as they are, and with wrong heights planted."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np

from dem_uncertainty.core import Monitor
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.points.blunders import find_spikes, find_strays
from dem_uncertainty.core.points.cloud import window_centres
from dem_uncertainty.core.points.tin import PointErrors, Tin
from dem_uncertainty.core.points.tin_checks import interpolation_error
from dem_uncertainty.core.runtime.blas import one_blas_thread

from .measuring import machine, print_table
from .survey_patterns import DEMS, IRREGULAR, OTHERS, SIDE, part_of, survey

# How many times one spike raises the RMSE of points left out, if it adds only its own square.
RISES = (1.1, 1.5, 2, 5, 100)
SHARES = (0.01, 0.05, 0.1)


def trial(task):
    """For the clean survey: whether it has spikes, and strays. Then what is found of each planting."""
    pattern, name, seed = task
    rng, grid = (
        np.random.default_rng([IRREGULAR.index(pattern), seed, *name.encode()]),
        Grid(SIDE, SIDE, 1, 1),
    )
    cells = window_centres(grid, grid.whole)
    xy, z = survey(part_of(name, rng), pattern, cells, rng)
    clean = Tin(xy, z, PointErrors())
    xy, z, mesh = clean.xy, clean.z, clean.mesh

    def sigma(heights):
        tin = Tin(xy, heights, PointErrors())
        with one_blas_thread():
            tin.interpolation = interpolation_error(tin, seed, Monitor())
        return np.nanmedian(tin.at(cells[::7])[:, 1])

    def planted(count, sizes):
        wrong, heights = rng.permutation(len(z))[:count], z.copy()
        heights[wrong] += sizes * rng.choice([-1, 1], count)
        found = find_spikes(xy, heights, mesh, Monitor()).points
        return np.isin(wrong, found).mean(), len(np.setdiff1d(found, [*wrong, *own.points])), heights

    own, usual = find_spikes(xy, z, mesh, Monitor()), sigma(z)
    points, stencils = mesh.left_out(np.arange(len(z)), Monitor())
    total = np.linalg.norm(stencils.interpolate(z) - z[points])
    single = [planted(1, total * (rise**2 - 1) ** 0.5) for rise in RISES]
    counts = (round(share * len(z) + 0.5) for share in SHARES)
    many = [planted(count, np.ptp(z) * rng.uniform(1, 5, count)) for count in counts]
    return (
        [len(own.points) > 0, len(find_strays(xy)) > 0],
        [(found, sigma(heights) / usual) for found, _, heights in single],
        [each[:2] for each in many],
    )


def spread(values):
    return f"{np.median(values):.2f} ({values.max():.1f})" if len(values) else "–"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=8, help="of each DEM in each pattern")
    parser.add_argument("--seed", type=int, default=5000)
    options = parser.parse_args()
    tasks = product(IRREGULAR, OTHERS + DEMS, range(options.seed, options.seed + options.surveys))
    with ProcessPoolExecutor(2) as pool:
        clean, single, many = map(np.array, zip(*pool.map(trial, tasks)))
    print(machine())
    print_table(["Untouched surveys", "With spikes", "With strays"], [(len(clean), *clean.sum(0))])
    print_table(
        ["One spike raises the RMSE", "Found", "σ over the clean survey's: if found", "If missed"],
        [
            (f"{rise:g}×", f"{found.mean():.0%}", spread(ratios[found == 1]), spread(ratios[found == 0]))
            for rise, (found, ratios) in zip(RISES, single.transpose(1, 2, 0))
        ],
    )
    print_table(
        ["Wrong points", "Found by one search", "Sound points named, in all surveys"],
        [
            (f"{share:.0%}", f"{found.mean():.0%}", f"{others.sum():.0f}")
            for share, (found, others) in zip(SHARES, many.transpose(1, 2, 0))
        ],
    )


if __name__ == "__main__":
    main()
