"""Error bars where stable ground is scarce or lopsided: on generated scenes, and blind on the real pairs."""

import argparse
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from scipy import ndimage

from dem_uncertainty.core import Component, InputError, Options, analyse_arrays
from dem_uncertainty.core.synthetic.scene import Recipe, make_scene

from .blind import BUFFER, ellipses, every_pair, on_one_grid
from .measuring import machine, print_table

RECIPE = Recipe(
    size=400,
    components=(
        Component("gaussian", 35, 0.36),
        Component("spherical", 600, 0.25, scaled=False),
        Component("spherical", 2000, 0.25, scaled=False),
    ),
    polygons=0,
)
OUTLINES, SHARE = 16, 0.2


def across(ground, rng):
    """Each pixel's distance along some direction."""
    rows, cols = np.indices(ground.shape)
    return ((cols + 1j * rows) * np.exp(2j * np.pi * rng.random())).real


def least(measure, ground, share):
    return ground & (measure <= np.quantile(measure[ground], share))


def patches(ground, rng):
    """Four to fifteen discs, on 2 to 6% of the ground."""
    centres = np.ones(ground.shape)
    centres[tuple(rng.choice(np.argwhere(ground), rng.integers(4, 16)).T)] = 0
    return least(ndimage.distance_transform_edt(centres), ground, rng.uniform(0.02, 0.06))


def roads(ground, rng):
    """Two to five straight lines, on 3 to 6% of the ground."""
    lines = [across(ground, rng) for _ in range(rng.integers(2, 6))]
    apart = np.min([np.abs(each - rng.choice(each[ground])) for each in lines], axis=0)
    return least(apart, ground, rng.uniform(0.03, 0.06))


def one_side(ground, rng):
    return least(across(ground, rng), ground, rng.uniform(0.15, 0.35))


def rim(ground, rng):
    inside = np.pad(ndimage.binary_fill_holes(ndimage.binary_closing(np.pad(ground, 9), iterations=9)), 1)
    return least(ndimage.distance_transform_edt(inside)[10:-10, 10:-10], ground, rng.uniform(0.1, 0.25))


LAYOUTS = {"A few patches": patches, "Roads": roads, "One side": one_side, "The rim": rim}


def measured(dem, reference, pixel, ground, layout, rng):
    """For each outline beyond the stable ground: z, plain z, and whether the run passed. The true change is zero."""
    stable = LAYOUTS[layout](ground, rng)
    rest = ground & ~ndimage.binary_dilation(stable, iterations=BUFFER)
    areas = np.geomspace(30, 1, OUTLINES)
    labels = ellipses(rest, areas / areas.sum() * SHARE * rest.sum(), rng)
    polygons = [labels == each for each in range(1, labels.max() + 1)]
    try:
        result = analyse_arrays(dem, reference, pixel, stable, polygons)
    except InputError:
        return np.zeros((0, 3))
    changes = [row.change for row in result.inventory.features]
    return np.abs(
        [(c.mean / c.sigma, c.plain_mean / c.plain_sigma, result.verdict == "pass") for c in changes]
    )


def generated(seed):
    scene = make_scene(RECIPE, seed)
    ground = np.ones(scene.dem.shape, bool)
    return [
        (
            "Generated",
            each,
            measured(scene.dem, scene.reference, 10, ground, each, np.random.default_rng([seed, n])),
        )
        for n, each in enumerate(LAYOUTS)
    ]


def real(task):
    """The ground is what a whole run keeps as stable, since screening finds real change in these pairs."""
    name, seeds = task
    with tempfile.TemporaryDirectory() as scratch:
        dem, reference, ground, pixel = on_one_grid(every_pair()[name], Path(scratch))
    aligned = analyse_arrays(
        np.where(ground, dem, np.nan), reference, pixel, options=Options(check=False)
    ).alignment
    ground &= aligned.mask.read(aligned.difference.grid.whole)
    return [
        ("Real", each, measured(dem, reference, pixel, ground, each, np.random.default_rng([seed, n])))
        for n, each in enumerate(LAYOUTS)
        for seed in seeds
    ]


def figures(runs):
    z, plain, passed = np.concatenate(runs).T
    shares = z < 1.96, plain < 1.96, z > 3, passed, passed * (z > 3)
    return len(z), *(f"{np.mean(each):.1%}" for each in shares)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=60)
    parser.add_argument("--layouts", type=int, default=4, help="of each kind, on each real pair")
    parser.add_argument("--seed", type=int, default=1000)
    options = parser.parse_args()
    print(machine())
    seeds = range(options.seed, options.seed + options.layouts)
    with ProcessPoolExecutor(2) as pool:
        found = [
            *pool.map(generated, range(options.seed, options.seed + options.scenes)),
            *pool.map(real, [(name, seeds) for name in every_pair() if seeds]),
        ]
    groups = {}
    for data, layout, rows in (each for runs in found for each in runs):
        groups.setdefault((data, layout), []).append(rows)
    header = [
        "Data",
        "Stable ground",
        "Outlines",
        "Coverage",
        "Plain coverage",
        "Over 3σ",
        "With a pass",
        "Over 3σ with a pass",
    ]
    print_table(header, [(*key, *figures(each)) for key, each in groups.items()])


if __name__ == "__main__":
    main()
