"""Coverage where several errors come at once, in either DEM, on ground from level to mountainous.

The calibration families put one error in the newer DEM of a mountain. Here the older DEM has errors too, and may be the
one that holds the change, as where a pile was taken away.
"""

import argparse
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import ndimage

from dem_uncertainty.core import Component, Options, analyse_arrays
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.synthetic.surfaces import correlated_field, fractal_terrain

from .measuring import machine, print_table

SIDE = 240
GRID, (ROWS, COLS) = Grid(SIDE, SIDE, 1.0, 1.0), np.indices((SIDE, SIDE)) - SIDE / 2
# In metres: the errors' size, and σ of the heights of each kind of ground.
UNIT, RELIEFS = 0.05, {"level": 0.04, "gentle": 0.5, "hilly": 6.0}
PROFILES = (lambda x: np.maximum(1 - x, 0), lambda x: np.maximum(1 - x * x, 0), lambda x: 1.0 * (x < 1))


def changes(rng):
    """Five outlines, some over the edge, and cones, bowls or steps inside them."""
    size, profile = UNIT * rng.choice([2, 10, 60]) * rng.choice([-1, 1]), PROFILES[rng.integers(3)]
    outlines, change = [], np.zeros(ROWS.shape)
    for place in rng.permutation(9)[:5]:
        (row, col), radius = 95 * (np.array(divmod(place, 3)) - 1), rng.uniform(8, 35)
        distance = np.hypot(ROWS - row, COLS - col)
        outlines.append(distance < radius + 2.5)
        change += size * profile(distance / radius)
    return outlines, change


def surveyed(surface, rng):
    """One DEM of it, and the kinds of error that it has beside noise."""

    def field(shapes, ranges, sizes):
        part = Component(rng.choice(shapes), rng.choice(ranges), (UNIT * rng.choice(sizes)) ** 2)
        return correlated_field([part], GRID, rng)

    heading = rng.uniform(0, np.pi)
    across = ROWS * np.cos(heading) + COLS * np.sin(heading)
    errors = {
        "long range": (0.5, field(["gaussian", "spherical"], [20, 60, 150], [0.5, 2])),
        "height": (0.15, rng.uniform(0.005, 0.03) * (surface - surface.mean())),
        "dome": (0.2, UNIT * rng.normal(0, 30) * (ROWS**2 + COLS**2) / SIDE**2),
        "wave": (0.2, 2 * UNIT * np.sin(2 * np.pi * across / SIDE * rng.uniform(2, 12) + 1)),
        "stripes": (0.15, rng.normal(0, UNIT, SIDE)[(across // rng.uniform(2, 8)).astype(int)]),
        "voids": (0.15, np.where(field(["gaussian"], [12], [1]) > 1.3 * UNIT, np.nan, 0)),
    }
    kinds = [kind for kind, (chance, _) in errors.items() if rng.random() < chance]
    noise = field(["gaussian", "exponential"], [1, 4, 8], [0.2, 1])
    return surface + noise + sum(errors[kind][1] for kind in kinds), kinds


def scores(seed):
    """What describes the scene, and each outline's error over its σ: with the corrections, and plain."""
    rng = np.random.default_rng(seed)
    (outlines, change), ground = changes(rng), rng.choice(list(RELIEFS))
    terrain, in_older = fractal_terrain(GRID, rng), rng.random() < 0.5
    before = 50 + RELIEFS[ground] * (terrain - terrain.mean()) / terrain.std() - change * in_older
    after, kinds = (
        before + change,
        [f"{ground} ground", f"change in the {'older' if in_older else 'newer'} DEM"],
    )
    moved_change = change
    if rng.random() < 0.3:
        place = (COLS + 1j * ROWS) * np.exp(1j * rng.normal(0, 0.005)) + complex(*rng.normal(0, 0.7, 2))
        after, moved_change = (
            ndimage.map_coordinates(each, np.add([place.imag, place.real], SIDE / 2), mode="nearest")
            for each in (after, change)
        )
        kinds.append("shift and turn")
    (older, first), (newer, second) = surveyed(before, rng), surveyed(after, rng)
    swapped = rng.random() < 0.3
    if swapped:
        # The outlines lie on the reference, and so does the truth.
        change = moved_change
    dems, options = (older, newer) if swapped else (newer, older), Options(reference_is_newer=swapped)
    result = analyse_arrays(*dems, 1.0, polygons=outlines, options=options)
    misses = [
        ((found.mean - truth) / found.sigma, (found.plain_mean - truth) / found.plain_sigma)
        for found, truth in zip(
            (row.change for row in result.inventory.features), (change[each].mean() for each in outlines)
        )
    ]
    return {"All", f"verdict {result.verdict}", *kinds, *first, *second}, np.abs(misses)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=200)
    parser.add_argument("--first", type=int, default=1000, help="the first seed")
    options, groups = parser.parse_args(), defaultdict(list)
    print(machine())
    with ProcessPoolExecutor(2) as pool:
        for labels, misses in pool.map(scores, range(options.first, options.first + options.scenes)):
            for label in labels:
                groups[label].extend(misses)
    rows = [
        (
            label[0].upper() + label[1:],
            len(z),
            *(f"{each:.1%}" for each in (*np.mean(z < 1.96, axis=0), np.mean(z[:, 0] > 4))),
        )
        for label, z in ((label, np.array(groups[label])) for label in sorted(groups))
    ]
    print_table(["Scenes", "Outlines", "Coverage", "Plain coverage", "Over 4σ"], rows)


if __name__ == "__main__":
    main()
