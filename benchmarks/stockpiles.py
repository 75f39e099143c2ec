"""Piles planted on real ground, whose volume over that ground is known; and the time for a large yard."""

import argparse

import numpy as np
from osgeo import gdal
from scipy import interpolate, ndimage

from dem_uncertainty.core.grids.features import Features
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.shapes import Shape, coverage
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.runtime.monitor import Monitor
from dem_uncertainty.core.stockpiles.bases import Yard
from dem_uncertainty.core.stockpiles.stock import take_stock
from dem_uncertainty.core.synthetic.yard import heap, toe

from .measuring import machine, print_table
from .real_files import DATA

# Each site's files, and the least and the greatest radius of its piles in metres.
SITES = {"Fort Bragg": ("fort-bragg/elevation_201*.tif", 6, 25), "Marengo": ("marengo/*.tif", 4, 12)}
PILES = 20


def planted(ground, radii, rng):
    """The DEM, the toes, and the true volumes in metres times pixels. Toes lie on data, two pixels apart or more."""
    dem, free, shapes, truth = ground.copy(), np.isfinite(ground), [], []
    for place in rng.choice(np.argwhere(free), 60 * PILES):
        ring = toe(place[::-1], np.exp(rng.uniform(*np.log(radii))), rng)
        shape = Shape.from_polygons([[ring]])
        window = shape.window.grown(3)
        if window.clipped(Grid(*ground.shape, 1, 1).whole) != window or not free[window.slices].all():
            continue
        heights = heap(shape, window, 0.6)
        dem[window.slices] += heights
        free[window.slices] &= coverage(shape.edges, window) == 0
        shapes.append(shape)
        truth.append(np.sum(heights * coverage(shape.edges, window)))
        if len(shapes) == PILES:
            break
    return dem, shapes, np.array(truth)


def through_toe(ground, shape):
    """The errors in metres times pixels of a plane and of triangles, through all the pixels just outside the toe."""
    window = shape.window.grown(2)
    heights, shares = ground[window.slices], coverage(shape.edges, window)
    rim = ndimage.binary_dilation(shares > 0) & (shares == 0)
    known, wanted = np.argwhere(rim), np.argwhere(shares > 0)
    plane = (
        np.c_[wanted, np.ones(len(wanted))]
        @ np.linalg.lstsq(np.c_[known, np.ones(len(known))], heights[rim], rcond=None)[0]
    )
    bases = plane, interpolate.griddata(known, heights[rim], wanted)
    return [np.sum(shares[shares > 0] * (heights[shares > 0] - each)) for each in bases]


def trial(path, radii, rng):
    """A row for each pile: its area, σ, the error over each base, and whether the base is called a guess."""
    dataset = gdal.Open(str(path))
    ground, (_, dx, _, _, _, dy) = dataset.ReadAsArray().astype(float), dataset.GetGeoTransform()
    ground[~(np.abs(ground) < 9000)] = np.nan
    dem, shapes, truth = planted(ground, radii, rng)
    areas, monitor = [each.pixels * dx * -dy for each in shapes], Monitor()
    features = Features(shapes, areas, [""] * len(shapes), [""] * len(shapes))
    stock = take_stock(Yard(ArraySource(dem, Grid(*dem.shape, dx, -dy))), features, (), 95, monitor)
    guessed = {n for each in monitor.doubts if each.key == "base-guessed" for n, _ in each.notes}
    rows = [
        (
            each.area,
            each.pile.sigmas.total,
            each.pile.volume - true,
            *np.multiply(through_toe(ground, shape), dx * -dy),
            n in guessed,
        )
        for n, (each, shape, true) in enumerate(zip(stock.piles, shapes, truth * dx * -dy))
    ]
    total = stock.totals[-1].pile
    return rows, (total.volume - truth.sum() * dx * -dy) / total.sigmas.total


def accuracy(yards, seed):
    table = []
    for name, (pattern, *radii) in SITES.items():
        files = sorted(DATA.glob(pattern))
        found = [trial(files[n % len(files)], radii, np.random.default_rng([seed, n])) for n in range(yards)]
        area, sigma, *errors, guessed = np.concatenate([rows for rows, _ in found]).T
        held, totals = np.abs(errors[0]) < 1.96 * sigma, np.array([z for _, z in found])
        table.append(
            [
                name, len(area), f"{held.mean():.1%}", f"{np.median(np.abs(errors[0] / sigma)) / 0.6745:.2f}",
                *(f"{np.sqrt(np.mean((each / area) ** 2)):.3f}" for each in errors),
                f"{guessed.mean():.0%}", f"{np.sum(np.abs(totals) < 1.96)} of {yards}",
            ]
        )  # fmt: skip
    bases = "Kriged (m)", "Plane (m)", "Triangles (m)"
    print_table(
        ["Ground", "Piles", "Coverage", "Typical error (σ)", *bases, "Called a guess", "Totals held"], table
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--yards", type=int, default=36)
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    print(machine())
    accuracy(options.yards, options.seed)


if __name__ == "__main__":
    main()
