import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from dem_uncertainty.core.model import presets
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.model.error_model import ErrorModel
from dem_uncertainty.core.model.errors import Errors
from dem_uncertainty.core.propagation import blocks as blocks_module
from dem_uncertainty.core.propagation import flood as flood_module
from dem_uncertainty.core.propagation import neighbours as neighbours_module
from dem_uncertainty.core.propagation.blocks import Blocks
from dem_uncertainty.core.propagation.ensemble import Ensemble
from dem_uncertainty.core.propagation.flood import Flood, WaterSources
from dem_uncertainty.core.propagation.neighbours import compare_neighbours, neighbour_sigmas, summary
from dem_uncertainty.core.propagation.percentiles import Percentiles
from dem_uncertainty.core.propagation.slopes import terrain_spreads
from dem_uncertainty.core.runtime.monitor import Monitor
from support.arrays import covariance_matrix, source

MIXED = (
    Component("nugget", 0, 0.5),
    Component("gaussian", 45, 1.0),
    Component("exponential", 200, 0.7, False),
)
WHITE = (Component("nugget", 0, 0.01),)


class Bands:
    """A sink that keeps everything."""

    def __init__(self, shape, count=1):
        self.values = np.full((count, *shape), -1e9)

    def write(self, window, values, band=0):
        self.values[band][window.slices] = values


def ensemble_of(heights, parts, sigma=None, dx=10.0, dy=10.0):
    precision = None if sigma is None else source(sigma, dx, dy)
    return Ensemble(Errors(source(heights, dx, dy), ErrorModel(parts), precision), seed=1)


def errors_of(ensemble, count):
    patch = ensemble.patch(ensemble.grid.whole)
    return np.array([ensemble.draw(patch, n) for n in range(count)])


def spreads_of(ensemble, count, side=256):
    maps = {name: np.empty((3, *ensemble.grid.whole.shape)) for name in ("slope", "northness", "eastness")}
    for tile, spreads in terrain_spreads(ensemble, count, Monitor(), side):
        for name, each in spreads.items():
            maps[name][(slice(None), *tile.slices)] = each.bias, each.low, each.high
    return maps


def rough(rows, cols, seed=0):
    """Heights with voids, and a precision raster."""
    rng = np.random.default_rng(seed)
    heights = rng.normal(0, 1, (rows, cols))
    heights[rng.random((rows, cols)) < 0.08] = np.nan
    return heights, rng.uniform(1, 3, (rows, cols))


@pytest.mark.parametrize("count", [40, 65, 600])
@pytest.mark.parametrize("draw", ["normal", "skewed", "arcsine"])
def test_streamed_percentiles_are_those_of_all_the_values(count, draw):
    normal = np.random.default_rng(0).normal(size=(count, 400))
    values = {"normal": normal, "skewed": normal**2, "arcsine": np.cos(5 * normal) + 1}[draw]
    streams = Percentiles(400, count, (-9 if draw == "normal" else 0, 50), Monitor())
    for row in values.astype(np.float32):
        streams.add(row)
    found, wanted = (
        streams.at((0.16, 0.84)),
        stats.mstats.mquantiles(values, [0.16, 0.84], 3 / 8, 3 / 8, 0).data,
    )
    error = (found - wanted) / (wanted[1] - wanted[0])
    assert np.abs(error.mean(axis=1)).max() < {40: 1e-6, 65: 0.03, 600: 0.01}[count]
    assert np.abs(error).max() < (0.03 if count == 600 else 0.3)
    np.testing.assert_allclose(streams.mean, values.mean(axis=0), atol=1e-5)


@pytest.mark.parametrize("rise", [0.0, 0.005, 0.7])
def test_slope_of_white_noise_on_a_plane_follows_rices_distribution(rise):
    plane = 3000 + np.tile(np.arange(40) * 10 * rise, (40, 1))
    maps = spreads_of(ensemble_of(plane, WHITE), 400)
    noise = 0.1 * 12**0.5 / 80
    steepness = stats.rice(rise / noise, scale=noise) if rise < 0.1 else stats.norm(rise, noise)
    low, high = np.degrees(np.arctan(steepness.ppf([0.16, 0.84])))
    bias = np.degrees(np.arctan(steepness.mean()) - np.arctan(rise))
    found = maps["slope"][:, 1:-1, 1:-1].mean(axis=(1, 2))
    np.testing.assert_allclose(found, [bias, low, high], atol=0.01 * (high - low))
    if rise == 0.7:
        assert np.diff(maps["northness"][1:, 1:-1, 1:-1], axis=0).mean() / 2 == pytest.approx(
            stats.norm.ppf(0.84) * noise / rise, rel=0.015
        )
        assert maps["eastness"][1:].mean() == pytest.approx(-1, abs=1e-3)
    if rise == 0:
        assert maps["eastness"][2, 1:-1, 1:-1].mean() == pytest.approx(np.cos(0.16 * np.pi), abs=0.01)
        assert np.isnan(maps["eastness"][0]).all()


def test_terrain_does_not_depend_on_tiles_and_voids_grow_only_where_an_axis_is_unknown():
    heights, sigma = rough(30, 37)
    ensemble = ensemble_of(heights * 20, MIXED, sigma)
    whole, tiled = spreads_of(ensemble, 30), spreads_of(ensemble, 30, side=16)
    for name, values in whole.items():
        np.testing.assert_allclose(tiled[name], values, atol=2e-3)
    known = np.pad(np.isfinite(heights), 1)
    defined = known[1:-1, 1:-1] & (known[:-2, 1:-1] | known[2:, 1:-1]) & (known[1:-1, :-2] | known[1:-1, 2:])
    np.testing.assert_array_equal(np.isfinite(whole["slope"][1]), defined)


def test_terrain_memory_does_not_grow_with_realisations():
    ensemble, peaks = ensemble_of(np.zeros((60, 60)), WHITE), []
    for count in (70, 700):
        tracemalloc.start()
        spreads_of(ensemble, count)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.15 * peaks[0]


def test_unconnected_flood_is_normal_and_agrees_with_its_own_realisations():
    heights, sigma = rough(20, 24)
    ensemble, sink = ensemble_of(heights, MIXED, sigma, dy=15.0), Bands(heights.shape)
    areas = Flood(ensemble, 0.5).write(300, sink, Monitor())
    wanted = stats.norm.cdf(0.5, heights, sigma)
    np.testing.assert_allclose(sink.values[0], wanted, atol=1e-5)
    assert areas.mean() == pytest.approx(150 * np.nansum(wanted), abs=4 * areas.std() / 300**0.5)
    assert areas.std() > 2 * 150 * np.nansum(wanted * (1 - wanted)) ** 0.5


@given(st.integers(0, 99), st.sampled_from([3, 7, 16, 64]), st.booleans())
def test_connected_flood_equals_labelling_the_whole_raster(seed, side, diagonal):
    heights, _ = rough(19, 23, seed)
    heights[:7, 14:] += 100
    heights[9, 2] = -50
    ensemble, sink = ensemble_of(heights, (Component("gaussian", 25, 0.3),)), Bands(heights.shape)
    level = -0.1 if diagonal else 0.45
    spring = WaterSources.of_points(np.array([2.5]), np.array([9.5]), "spring")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(flood_module, "RIM_BYTES", 5000)
        areas = Flood(ensemble, level, spring, diagonal=diagonal).write(3, sink, Monitor(), side)
    wet = []
    for errors in errors_of(ensemble, 3):
        labels, _ = ndimage.label(heights + errors < level, np.ones((3, 3)) if diagonal else None)
        wet.append(labels == labels[9, 2])
    np.testing.assert_allclose(sink.values[0], np.where(np.isnan(heights), np.nan, np.mean(wet, axis=0)))
    np.testing.assert_allclose(areas, 100 * np.sum(wet, axis=(1, 2)))


@pytest.mark.parametrize(("factor", "side"), [(1, 512), (4, 512), (4, 9), (34, 512), (20, 8), (70, 512)])
@pytest.mark.parametrize("varying", [False, True])
def test_blocks_equal_the_double_sum(factor, side, varying):
    heights, sigma = rough(13 if factor < 5 else 23, 11 if factor == 1 else 41)
    heights[4:8, 4:8], heights[:4, 8:] = np.nan, 1.0
    sigma = sigma if varying else None
    ensemble = ensemble_of(heights, MIXED, sigma, dy=14.0)
    shape = tuple(-(-size // factor) for size in heights.shape)
    means, sigmas, bands, blocks = Bands(shape), Bands(shape), Bands(shape, 2), Blocks(ensemble, factor, side)
    blocks.write(means, sigmas, Monitor())
    blocks.write_realisations(2, bands, Monitor())
    realised, (rows, cols) = heights + errors_of(ensemble, 2), np.indices(heights.shape) // factor
    for row, col in np.ndindex(shape):
        inside, wanted = (rows == row) & (cols == col) & np.isfinite(heights), [np.nan] * 4
        if inside.any():
            variance = covariance_matrix(MIXED, inside, 10.0, 14.0, sigma).mean()
            wanted = [heights[inside].mean(), variance**0.5, *realised[:, inside].mean(axis=1)]
        found = [means.values[0, row, col], sigmas.values[0, row, col], *bands.values[:, row, col]]
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-5)


def test_blocks_too_large_for_one_fft_agree(monkeypatch):
    heights, sigma = rough(90, 90)
    exact, split, ensemble = Bands((1, 1)), Bands((1, 1)), ensemble_of(heights, MIXED, sigma)
    Blocks(ensemble, 90).write(None, exact, Monitor())
    monkeypatch.setattr(blocks_module, "DIRECT_PIXELS", 100)
    Blocks(ensemble, 90, 40).write(None, split, Monitor())
    np.testing.assert_allclose(split.values, exact.values, rtol=0.005)


def test_neighbours_with_a_precision_raster_equal_the_double_sum():
    sigma = rough(6, 10)[1]
    blocks = Blocks(ensemble_of(np.zeros((6, 10)), MIXED, sigma), 3)
    found = compare_neighbours(blocks, blocks.write(None, None, Monitor()), 1.0, Monitor())
    matrix, (rows, cols) = covariance_matrix(MIXED, sigma > 0, sigma=sigma), np.indices((6, 10)) // 3
    weight = {(r, c): ((rows == r) & (cols == c)).ravel() / 9 for r, c in np.ndindex(2, 3)}
    steps = [
        weight[a] - weight[b]
        for a in weight
        for b in weight
        if a < b and np.abs(np.subtract(a, b)).sum() == 1
    ]
    sigmas = np.sqrt([each @ matrix @ each for each in steps])
    assert found.sigma == pytest.approx(np.mean(sigmas**2) ** 0.5, rel=1e-4)
    assert found.probability == pytest.approx(np.mean(2 * stats.norm.cdf(1 / sigmas) - 1), rel=1e-4)


def test_west_africa_gives_the_papers_figures():
    sigmas = neighbour_sigmas(presets.srtm_model("West Africa").components, 30, 30, 30)
    assert summary(sigmas, 1.0) == pytest.approx((0.9136, 0.7263), abs=5e-5)


def test_large_blocks_agree_with_the_exact_sum(monkeypatch):
    grouped = neighbour_sigmas(MIXED, 2.0, 3.0, 150)
    monkeypatch.setattr(neighbours_module, "EXACT_FACTOR", 150)
    np.testing.assert_allclose(grouped, neighbour_sigmas(MIXED, 2.0, 3.0, 150), rtol=2e-3)


def test_presets_give_the_papers_totals():
    totals = [presets.srtm_model(region).variance ** 0.5 for region in presets.SRTM_SIGMAS]
    assert totals == pytest.approx([3.36, 3.53, 2.01, 2.24], abs=0.011)
    assert presets.gdem2_model(4, 234.7).variance == pytest.approx(1.0563 + 26.0031 / 4, abs=1e-3)
    high = presets.gdem2_model(10, 5000)
    assert high.covariance(np.array(0.8 * 90)) / high.variance == pytest.approx(np.exp(-0.5), abs=0.002)
    assert high.precision.sigma([np.array(10.0), np.array(5000.0)]) ** 2 == pytest.approx(high.variance)


@pytest.mark.parametrize("axis", [0, 1])
def test_a_slope_that_faces_along_an_axis_has_an_aspect_and_level_ground_has_none(axis):
    heights = np.maximum(np.indices((12, 12))[axis] - 5.0, 0) * 10
    ensemble = Ensemble(Errors(source(heights), ErrorModel((Component("nugget", 0, 0.01),))), 1)
    ((_, spreads),) = terrain_spreads(ensemble, 60, Monitor())
    facing, aside = ("northness", "eastness")[axis], ("eastness", "northness")[axis]
    sloping, level = np.indices((12, 12))[axis] > 6, np.indices((12, 12))[axis] < 4
    assert (
        np.allclose(spreads[facing].low[sloping], (1, -1)[axis], atol=1e-3)
        and np.isnan(spreads[aside].bias[level]).all()
    )
    assert np.abs(spreads[aside].bias[sloping]).max() < 0.01
