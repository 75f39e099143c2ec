"""Piles planted on real ground, whose volume over that ground is known; and the time for a large yard."""

import argparse
import tempfile

import numpy as np
from osgeo import gdal
from scipy import interpolate, ndimage

from dem_uncertainty.core.grids.features import Features
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.shapes import Shape, ShapeSet, coverage
from dem_uncertainty.core.grids.sources import ArraySource, copy
from dem_uncertainty.core.grids.units import METRE
from dem_uncertainty.core.runtime.monitor import Monitor
from dem_uncertainty.core.stockpiles.bases import Yard
from dem_uncertainty.core.stockpiles.stock import take_stock
from dem_uncertainty.core.synthetic.surfaces import fractal_terrain
from dem_uncertainty.core.synthetic.yard import heap, toe
from dem_uncertainty.layers.frame import Frame
from dem_uncertainty.layers.new_vectors import write_polygons
from dem_uncertainty.layers.writer import RasterWriter
from tools.checkout import DATA

from .large_files import frame_of
from .measuring import machine, print_table
from .size import run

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


def speed(size, count):
    """Through qgis_process, with every output that the dialog makes. The piles cover two fifths of the yard."""
    rng, across = np.random.default_rng(0), int(np.ceil(count**0.5))
    period, frame = (
        Grid(1000, 1000, 0.05, 0.05),
        Frame(480_000, 5_200_000, 0.05, 0.05, size, size, frame_of(1).crs),
    )
    ground = fractal_terrain(period, rng, median_slope=2)
    places = (np.indices((across, across)).reshape(2, -1).T[:count] + 0.5) * size / across
    rings = [toe(each, rng.uniform(0.3, 0.42) * size / across, rng) for each in places]
    toes = ShapeSet([Shape.from_polygons([[each]]) for each in rings])
    with tempfile.TemporaryDirectory() as folder:
        files = {"DEM": f"{folder}/yard.tif", "POLYGONS": f"{folder}/toes.gpkg"}
        dem = np.tile(ground.astype(np.float32), (-(-size // 1000),) * 2)[:size, :size]
        for shape in toes.shapes:
            window = shape.window.clipped(frame.grid.whole)
            dem[window.slices] += heap(shape, window, 0.03)
        writer = RasterWriter(files["DEM"], "", frame, METRE, Monitor())
        copy(ArraySource(dem, frame.grid), writer, Monitor())
        writer.close()
        write_polygons(files["POLYGONS"], frame, rings, {"name": [str(n) for n in range(count)]})
        tables, rows = {name: f"{folder}/{name}.gpkg" for name in ("OUTPUT", "OUTPUT_TOTALS")}, []
        for name, more in (
            ("The tables", {}),
            ("With the report", {"OUTPUT_REPORT": f"{folder}/report.html"}),
        ):
            seconds, peak, _ = run("stockpile", {**files, **tables, **more})
            rows.append([name, f"{seconds:.0f} s", f"{peak / 1e9:.2f} GB"])
    print_table([f"{count} piles on {size:,}² pixels", "Time", "Peak"], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--yards", type=int, default=36)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--size", type=int, default=10_000)
    options = parser.parse_args()
    print(machine())
    if options.yards:
        accuracy(options.yards, options.seed)
    if options.size:
        speed(options.size, 200)


if __name__ == "__main__":
    main()
