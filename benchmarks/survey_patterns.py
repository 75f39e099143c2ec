"""`tin` and `simulate` on points taken from real DEMs as surveyors take them, against all the other pixels."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from itertools import product

import numpy as np
from osgeo import gdal
from scipy import ndimage
from scipy.spatial import cKDTree

from dem_uncertainty.core import Monitor, Shape, weighted_variance
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.points import simulation
from dem_uncertainty.core.points.cloud import window_centres
from dem_uncertainty.core.points.dem_errors import tin_model
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.landforms import CURVED, curved_volume
from dem_uncertainty.core.points.repeats import without_repeats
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
OTHERS = (
    "chillan/IGM_1954.tif",
    "oetztal/srtm_oetztal.tif",
    "rainier/20150818_rainier_summer-tile-30.tif",
    "marengo/mar_20190516_dsm_resampled_1m.tif",
    "fort-bragg/elevation_2004.tif",
)
IRREGULAR = ("Random", "Denser at breaks", "Lines", "Contours", "With gaps", "Contour vertices", "Soundings")
PATTERNS = (*IRREGULAR, "Grid")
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
    elif pattern == "Grid":
        chance = 1.0 * (np.indices(heights.shape) % 7 == rng.integers(7, size=(2, 1, 1))).all(axis=0)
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


def squares(used):
    """Masks of the squares that are over a quarter full."""
    labels = np.tensordot([SIDE, 1], np.indices(used.shape) // SQUARE, 1)
    masks = (used & (labels == each) for each in np.unique(labels))
    return [each for each in masks if each.sum() > SQUARE**2 / 4]


def landforms(heights, used):
    """Masks of the true ground's crests and hollows, at two scales."""

    def smoothed(scale):
        total, weight = (ndimage.gaussian_filter(np.where(used, each, 0), scale) for each in (heights, 1.0))
        return total / np.maximum(weight, 1e-300)

    masks = []
    for scale, sign in product((5, 12), (1, -1)):
        relief = sign * (smoothed(scale) - smoothed(2 * scale))
        labels, count = ndimage.label(used & (relief > np.quantile(relief[used], 0.75)))
        masks += [labels == n + 1 for n in range(count)]
    return [each for each in masks if each.sum() > SQUARE**2 / 2]


def sigma_of_sum(model, sigma, mask):
    """Of the errors of these pixels, from a model and its precision raster."""
    (box,) = ndimage.find_objects(1 * mask)
    weights = {True: np.where(mask, model.gain(sigma), 0)[box], False: 1.0 * mask[box]}
    return sum(weighted_variance(weights[each.scaled], [each], 1, 1) for each in model.components) ** 0.5


def kriged(xy, z, grid, seed):
    """As `simulate` fits distinct points."""
    return Kriging(*without_repeats(xy, z, grid, "", Monitor()), KrigingOptions(seed=seed), "", Monitor())


def trial(task):
    """Errors over σ, as rows for the TIN and the simulation: of pixels, squares and landforms; the RMSEs' ratio.

    Areas have a third row: their `curved_volume` over σ.
    """
    pattern, name, seed = task
    rng = np.random.default_rng([PATTERNS.index(pattern), (DEMS + OTHERS).index(name), seed])
    heights, grid = part_of(name, rng), Grid(SIDE, SIDE, 1, 1)
    cells = window_centres(grid, grid.whole)
    xy, z = survey(heights, pattern, cells, rng)
    with one_blas_thread():
        tin = Tin(xy, z, PointErrors())
        tin.interpolation = interpolation_error(tin, seed, Monitor())
        linear, sigma = tin.at(cells).T.reshape(2, SIDE, SIDE)
        model = tin_model(tin, grid, seed, Monitor())
        values = simulation.simulate(kriged(xy, z, grid, seed), grid, 100, Monitor())
    own, misses = linear - heights, values - heights[..., None]
    used = np.isfinite(own) & (cKDTree(xy).query(cells)[0] > 0.05).reshape(own.shape)
    scores = [[own[used] / sigma[used], misses[used].mean(axis=1) / misses[used].std(axis=1)]]
    for masks in squares(used), landforms(heights, used):
        sums = [misses[each].sum(axis=0) for each in masks]
        scores.append(
            [
                [own[each].sum() / sigma_of_sum(model, sigma, each) for each in masks],
                [each.mean() / each.std() for each in sums],
                [
                    curved_volume(tin.mesh, values, grid, Shape.from_mask(mask), Monitor()) / each.std()
                    for mask, each in zip(masks, sums)
                ],
            ]
        )
    return *map(np.abs, scores), np.sqrt(np.mean(misses[used].mean(axis=1) ** 2) / np.mean(own[used] ** 2))


def held(surveys):
    """For each method: the mean and the least share of a survey inside the 95% interval."""
    shares = np.transpose([np.mean(each[:2] < 1.96, axis=1) for each in surveys])
    return [f"{each.mean():.1%} ({each.min():.0%})" for each in shares]


def cautioned(name, surveys):
    """The share of simulated areas that get the caution on landforms, and how many with and without it hold."""
    _, scores, curves = np.hstack(surveys)
    told, inside = curves > CURVED, scores < 1.96
    return name, f"{len(told):,}", *(f"{each.mean():.0%}" for each in (told, inside[told], inside[~told]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, default=4, help="of each DEM in each pattern")
    parser.add_argument("--seed", type=int, default=3000)
    parser.add_argument(
        "--others", action="store_true", help="use DEMs that the methods were not developed on"
    )
    options, of_pixels, of_areas = parser.parse_args(), [], []
    areas = {"Squares": [], "Crests and hollows": []}
    with ProcessPoolExecutor(2) as pool:
        for pattern in PATTERNS:
            seeds = range(options.seed, options.seed + options.surveys)
            tasks = product([pattern], OTHERS if options.others else DEMS, seeds)
            pixels, in_squares, in_forms, ratios = zip(*pool.map(trial, tasks))
            far = ", ".join(
                f"{each:.1%}" for each in np.mean([(each > 4).mean(axis=1) for each in pixels], 0)
            )
            of_pixels.append((pattern, *held(pixels), far, f"{np.median(ratios):.2f} ({max(ratios):.2f})"))
            forms = (f"{each:.0%}" for each in np.mean(np.hstack(in_forms)[:2] < 1.96, axis=1))
            of_areas.append((pattern, *held(in_squares), *forms))
            for kept, found in zip(areas.values(), (in_squares, in_forms)):
                kept += found
    print(machine())
    print_table(["Points", "`tin`", "`simulate`", "Beyond 4σ", "RMSE over the TIN's"], of_pixels)
    print_table(
        ["Points", "Squares: `tin`", "`simulate`", "Crests and hollows: `tin`", "`simulate`"], of_areas
    )
    print_table(
        ["Areas", "Count", "Cautioned", "Those hold", "The others hold"],
        [cautioned(*each) for each in areas.items()],
    )


if __name__ == "__main__":
    main()
