"""`tin` and `simulate` on points taken from real DEMs as surveyors take them, against all the other pixels."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from osgeo import gdal
from scipy import ndimage
from scipy.spatial import cKDTree

from dem_uncertainty.core import Monitor
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.points import simulation
from dem_uncertainty.core.points.cloud import window_centres
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.tin import PointErrors, Tin
from dem_uncertainty.core.points.tin_checks import interpolation_error
from dem_uncertainty.core.runtime.blas import one_blas_thread
from tools.checkout import DATA

from .measuring import machine, print_table

DEMS = (
    "fort-bragg/elevation_2016.tif",
    "marengo/mar_20180925_dsm_resampled_1m.tif",
    "sulphur-creek/2005Dec_DEM.asc",
    "exploradores/AST_L1A_00303182012144228_Z.tif",
    "rainier/19700901_ned1_2003_adj_warp.tif",
)
PATTERNS = ("Random", "Denser at breaks", "Lines", "Contours", "With gaps", "Contour vertices", "Soundings")
SIDE, SQUARE = 200, 20


def part_of(name, rng):
    """A square among those with the most data, as heights on pixels of unit size."""
    file = gdal.Open(str(DATA / name))
    heights = file.ReadAsArray().astype(float)
    heights[(np.abs(heights) > 9000) | (heights == file.GetRasterBand(1).GetNoDataValue())] = np.nan
    filled = ndimage.uniform_filter(1.0 * np.isfinite(heights), SIDE, mode="constant")
    row, col = rng.choice(np.argwhere(filled > 0.9 * filled.max()))
    return np.pad(heights, SIDE // 2, constant_values=np.nan)[row : row + SIDE, col : col + SIDE]


def surveyed(heights, pattern, rng):
    """The pixels that hold a point."""
    chance = 0.02
    if pattern == "Denser at breaks":
        bend = np.nan_to_num(np.abs(ndimage.gaussian_laplace(heights, 2)))
        chance = 0.005 + 0.02 * np.minimum(bend / bend.mean(), 5)
    elif pattern == "Lines":
        chance = 0.5 * (np.indices(heights.shape)[rng.integers(2)] % 20 == rng.integers(20))
    elif pattern == "Contours":
        band = np.floor(10 * heights / np.ptp(np.nanquantile(heights, [0.02, 0.98])) + rng.random())
        chance = 0.3 * ((np.abs(band - np.roll(band, 1, 0)) > 0) | (np.abs(band - np.roll(band, 1, 1)) > 0))
    elif pattern == "With gaps":
        cover = ndimage.gaussian_filter(rng.normal(size=heights.shape), 8)
        chance = 0.1 * (cover > -0.3 * cover.std())
    return (rng.random(heights.shape) < chance) & np.isfinite(heights)


def contour_vertices(heights, interval):
    """Where contours cross the lines between the pixels' centres, and their heights, as contouring tools give them."""
    found = []
    for down, right in (0, 1), (1, 0):
        one, two = heights[: len(heights) - down, : heights.shape[1] - right], heights[down:, right:]
        level = interval * np.ceil(np.minimum(one, two) / interval)
        while (crossed := level < np.maximum(one, two)).any():
            (row, col), share = np.nonzero(crossed), (level - one)[crossed] / (two - one)[crossed]
            found.append(np.c_[col + 0.5 + right * share, -row - 0.5 - down * share, level[crossed]])
            level = level + interval
    table = np.vstack(found)
    table = table[np.unique(table[:, :2].round(2), axis=0, return_index=True)[1]]
    return table[:, :2], table[:, 2]


def soundings(heights, rng):
    """Points 0.4 pixel apart, on winding lines 20 pixels apart."""
    along, line = np.meshgrid(np.arange(0.5, SIDE - 0.5, 0.4), np.arange(rng.uniform(2, 18), SIDE - 2, 20))
    across = line + np.sin(along / 15 + line) + rng.normal(0, 0.02, line.shape)
    x, y = rng.permutation([along.ravel(), across.ravel()])
    z = ndimage.map_coordinates(heights, [y - 0.5, x - 0.5], order=1, mode="nearest")
    return np.c_[x, -y][np.isfinite(z)], z[np.isfinite(z)]


def survey(heights, pattern, cells, rng):
    """The points' positions and heights."""
    if pattern == "Contour vertices":
        return contour_vertices(heights, np.ptp(np.nanquantile(heights, [0.02, 0.98])) / 12)
    if pattern == "Soundings":
        return soundings(heights, rng)
    taken = surveyed(heights, pattern, rng).ravel()
    return cells[taken] + rng.normal(0, 0.01, (taken.sum(), 2)), heights.ravel()[taken]


def trial(task):
    """Shares of pixels within 1.96σ and beyond 4σ, for both; the share of squares within; the ratio of RMSEs."""
    pattern, name, seed = task
    rng, grid = (
        np.random.default_rng([PATTERNS.index(pattern), DEMS.index(name), seed]),
        Grid(SIDE, SIDE, 1, 1),
    )
    heights = part_of(name, rng)
    truth, cells = heights.ravel(), window_centres(grid, grid.whole)
    xy, z = survey(heights, pattern, cells, rng)
    with one_blas_thread():
        tin = Tin(xy, z, PointErrors())
        tin.interpolation = interpolation_error(tin, seed, Monitor())
        linear, sigma = tin.at(cells).T[:2]
        values = simulation.simulate(
            Kriging(xy, z, KrigingOptions(seed=seed), "", Monitor()), grid, 100, Monitor()
        )
    used = np.isfinite(linear + truth) & (cKDTree(xy).query(cells)[0] > 0.05)
    misses, own = values.reshape(len(truth), -1)[used] - truth[used, None], (linear - truth)[used]
    squares = (cells[used] // SQUARE) @ [SIDE, 1]
    means = np.array([misses[squares == each].mean(axis=0) for each in np.unique(squares)])
    scores = [
        np.abs(own) / sigma[used],
        *(np.abs(each.mean(axis=1)) / each.std(axis=1) for each in (misses, means)),
    ]
    return (
        *(np.mean(each < 1.96) for each in scores),
        *(np.mean(each > 4) for each in scores[:2]),
        np.sqrt(np.mean(misses.mean(axis=1) ** 2) / np.mean(own**2)),
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=4, help="of each DEM in each pattern")
    parser.add_argument("--seed", type=int, default=3000)
    options, rows = parser.parse_args(), []
    with ProcessPoolExecutor(2) as pool:
        for pattern in PATTERNS:
            tasks = product([pattern], DEMS, range(options.seed, options.seed + options.surveys))
            tin, pixels, squares, tin_far, far, ratio = np.array(list(pool.map(trial, tasks))).T
            rows.append(
                (
                    pattern,
                    *(f"{each.mean():.1%} ({each.min():.0%})" for each in (tin, pixels, squares)),
                    f"{tin_far.mean():.1%}, {far.mean():.1%}",
                    f"{np.median(ratio):.2f} ({ratio.max():.2f})",
                )
            )
    print(machine())
    print_table(["Points", "`tin`", "`simulate`", "Its squares", "Beyond 4σ", "RMSE over the TIN's"], rows)


if __name__ == "__main__":
    main()
