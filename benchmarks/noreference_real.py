"""`noreference` on every real DEM, on crops of them, and with noise planted on real terrain."""

import argparse
import itertools
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from osgeo import gdal
from scipy import ndimage

from dem_uncertainty.core import Options, analyse_arrays
from dem_uncertainty.core.grids.grid import Grid, block_means
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.noise import edits
from dem_uncertainty.core.noise.estimate import estimate_noise
from dem_uncertainty.core.noise.patches import FATES, NoiseOptions
from dem_uncertainty.core.runtime.blas import one_blas_thread
from dem_uncertainty.core.series.hat import hat
from tools.checkout import DATA, ROOT

from .measuring import machine, print_table

sys.path.append(str(ROOT / "tests"))
from support.noise_scenes import noise

SITES = {
    "Exploradores": "exploradores/*Z.tif",
    "Ötztal": "oetztal/srtm*.tif",
    "Chillán": "chillan/*.tif",
    "Rainier": "rainier/*.tif",
    "Fort Bragg": "fort-bragg/*.tif",
    "Marengo": "marengo/*.tif",
    "Sulphur Creek": "sulphur-creek/*DEM.asc",
    "Olinda": "odd-forms/olinda*.tif",
    "Farmland": "odd-forms/small_dem*.tif",
}
# Several surveys of one place, with no outlines of change needed at the fine scale.
REPEATED = ("Chillán", "Rainier", "Fort Bragg", "Marengo")
CROP, CROPS, FACTOR = 150, 3, 1.5
# Real terrain, and the factor by which averaging thins out its own noise.
GROUNDS = {"Fort Bragg 2016": ("fort-bragg/*2016.tif", 4), "Rainier 1970": ("rainier/1970*.tif", 4)}
NOISES = [("nugget", 0), ("gaussian", 0.7), ("gaussian", 1.5), ("exponential", 1)]
# The planted σ, over the terrain's robust σ about the mean of 3 × 3 pixels.
STRENGTHS = (0.3, 1, 3)


def files():
    return [(site, each) for site, pattern in SITES.items() for each in sorted(DATA.glob(pattern))]


def read(path, like=None):
    """Heights in metres and their grid; on that of the file `like`, if given."""
    dataset = gdal.Open(str(path))
    if like is not None and like != path:
        other = gdal.Open(str(like))
        west, dx, _, north, _, dy = other.GetGeoTransform()
        cols, rows, fill = other.RasterXSize, other.RasterYSize, -10000 if "marengo" in str(path) else None
        dataset = gdal.Warp(
            "", dataset, format="MEM", dstSRS=other.GetProjection(), width=cols, height=rows, resampleAlg="lanczos",
            outputBounds=(west, north + rows * dy, west + cols * dx, north), srcNodata=fill, dstNodata=np.nan,
        )  # fmt: skip
    band, (_, dx, _, _, _, dy) = dataset.GetRasterBand(1), dataset.GetGeoTransform()
    heights = np.where(band.GetMaskBand().ReadAsArray(), band.ReadAsArray(), np.nan).astype(np.float32)
    heights[heights < -9000] = np.nan
    spacing = (63.6, 92.6) if "oetztal" in str(path) else (dx, -dy)
    return heights * np.float32(0.01 if "small_dem" in str(path) else 1), Grid(*heights.shape, *spacing)


def estimate(heights, grid, seed):
    with one_blas_thread():
        return estimate_noise(ArraySource(heights.astype(np.float32), grid), options=NoiseOptions(seed=seed))


def fine(values, wavelength):
    """What is left of shorter waves. The filter passes half the power at this wavelength."""
    known, width = np.isfinite(values), wavelength / 4
    weight = ndimage.gaussian_filter(known * 1.0, width, mode="constant")
    smooth = ndimage.gaussian_filter(np.where(known, values, 0), width, mode="constant") / np.maximum(
        weight, 1e-9
    )
    return np.where(weight > 0.9, values - smooth, np.nan)


def robust(values):
    return 1.4826 * np.nanmedian(np.abs(values))


def aligned(other, heights, grid):
    """The other survey less this one, with shift and plane removed."""
    options = Options(check=False, systematic=False, remove_correlated=False)
    return analyse_arrays(other, heights, (grid.dx, grid.dy), options=options).difference.read(grid.whole)


def independent(site, path, wavelength):
    """The survey's own fine noise on its gentlest 30% and on all its ground; then on the first, in waves half as long.

    Of a pair, it is that of the difference.
    """
    heights, grid = read(path)
    order = [each for name, each in files() if name == site]
    # The nearest in time have changed least.
    others = sorted(order, key=lambda each: abs(order.index(each) - order.index(path)))[1:4]
    surveys = [0 * heights, *(aligned(read(each, path)[0], heights, grid) for each in others)]
    ground = np.isfinite(fine(sum(surveys), wavelength)) & ~edits.drawn_out(heights)
    roughness = ndimage.uniform_filter(np.abs(np.nan_to_num(fine(heights, wavelength))), 21)
    gentle = ground & (roughness < np.quantile(roughness[ground], 0.3))
    links, found = list(itertools.combinations(range(len(surveys)), 2)), []
    for where, longest in ((gentle, wavelength), (ground, wavelength), (gentle, wavelength / 2)):
        variances = np.array([[robust(fine(surveys[a] - surveys[b], longest)[where]) ** 2 for a, b in links]])
        own = variances if len(links) == 1 else hat(links, variances, 0.05, np.ones(len(surveys))).safe
        found.append(own[0, 0])
    return np.sqrt(found)


def compared(site, path, result):
    """The cells of the independent figures. The last has the model's noise, put through the same filter, over it."""
    if site not in REPEATED:
        return ["–"] * 4
    grid, found = result.grid, result.finding
    wavelength = max(11, 4 * result.spectrum.cutoff * result.spectrum.every)
    gentle, everywhere, shorter = independent(site, path, wavelength)
    modelled = robust(
        fine(result.sigma * noise(grid, np.random.default_rng(0), found.shape, found.width), wavelength / 2)
    )
    return [f"{gentle:.2g}", f"{everywhere:.2g}", f"{result.sigma / gentle:.2f}", f"{modelled / shorter:.2f}"]


def whole(task):
    site, path, seed = task
    start, result = time.perf_counter(), estimate(*read(path), seed)
    seconds, spectrum = time.perf_counter() - start, result.spectrum
    name = f"{site} {path.stem}"
    gates = next(each for each in result.attempts[::-1] if each.options.side == 11)
    row = [name, f"{result.sigma:.3g}", result.finding.route.name.lower(), f"{result.width:.2g}"]
    row += [f"{result.resolution:.3g}", f"{spectrum.ceiling:.2g}"]
    row += compared(site, path, result)
    counts = [f"{each:,}" for each in gates.patches.counts[[0, 1, -3, -2, -1]]]
    return (
        [*row, f"{seconds:.0f}"],
        [name, str(gates.patches.span), *counts, f"{gates.information:.0f}"],
        result.is_bound,
    )


def real(pool, seed):
    rows, gates, bounds = zip(*pool.map(whole, [(*each, seed) for each in files()]))
    names = [
        "σ (m)",
        "From",
        "Width (m)",
        "Resolution (m)",
        "Ceiling (m)",
        "Independent, gentle",
        "All ground",
    ]
    print_table(["DEM", *names, "σ over gentle", "The same in shorter waves", "Seconds"], rows)
    print_table(["DEM", "Side", *(FATES[each] for each in (0, 1, -3, -2, -1)), "Information"], gates)
    print(f"{len(bounds) - sum(bounds)} estimates and {sum(bounds)} bounds")


def cropped(task):
    """σ of each crop, and whether it is a bound. The crops are at random, among those over half valid."""
    path, seed = task
    heights, grid = read(path)
    if min(heights.shape) < CROP:
        return []
    share = ndimage.uniform_filter(np.isfinite(heights) * 1.0, CROP, mode="constant", origin=-(CROP // 2))
    corners = np.argwhere(share[: 1 - CROP, : 1 - CROP] >= min(0.5, 0.9 * share.max()))
    small = Grid(CROP, CROP, grid.dx, grid.dy)
    chosen = np.random.default_rng(seed).choice(corners, CROPS)
    results = [estimate(heights[row : row + CROP, col : col + CROP], small, seed) for row, col in chosen]
    return [(each.sigma, each.is_bound) for each in results]


def crops(pool, seed):
    found = list(pool.map(cropped, [(path, seed) for _, path in files()]))
    cells = [", ".join(f"{'≤ ' * bound}{sigma:.2g}" for sigma, bound in each) for each in found]
    print_table(
        ["DEM", "σ of the crops (m)"],
        [(f"{s} {p.stem}", each) for (s, p), each in zip(files(), cells) if each],
    )
    bounds = [bound for each in found for _, bound in each]
    print(f"{len(bounds) - sum(bounds)} estimates and {sum(bounds)} bounds")


def with_noise(task):
    (pattern, factor), shape, width, strength, seed = task
    heights = block_means(read(next(DATA.glob(pattern)))[0], factor)[:-1, :-1]
    grid, sigma = Grid(*heights.shape, 1.0, 1.0), robust(heights - ndimage.uniform_filter(heights, 3))
    planted = (
        strength * sigma * noise(grid, np.random.default_rng([seed, round(10 * strength)]), shape, width)
    )
    result = estimate(heights + planted, grid, seed)
    return result.sigma / (sigma * (strength or 1)), result.is_bound


def planted(pool, seed):
    rows = []
    for name, ground in GROUNDS.items():
        for shape, width in [*NOISES, ("nugget", None)]:
            strengths = STRENGTHS if width is not None else [0]
            found = pool.map(with_noise, [(ground, shape, width, each, seed) for each in strengths])
            cells = [f"{'≤ ' * bound}{ratio:.2f}" for ratio, bound in found]
            rows.append([name, f"{shape} {width}" if width is not None else "none", *cells, "", ""][:5])
    print_table(
        ["Terrain", "Noise, width in pixels", *(f"Found over planted, at {each}" for each in STRENGTHS)], rows
    )


def main():
    parts = {each.__name__: each for each in (real, crops, planted)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seed", type=int, default=1)
    arguments = parser.parse_args()
    print(machine())
    with ProcessPoolExecutor(2) as pool:
        for name in arguments.parts:
            parts[name](pool, arguments.seed)


if __name__ == "__main__":
    main()
