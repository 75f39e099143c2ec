"""The bounded summaries that estimators work from, against the pixels themselves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from dem_uncertainty.core import Component, ErrorModel, Monitor
from dem_uncertainty.core.change.discs import draw_discs
from dem_uncertainty.core.change.representation import compare_terrain
from dem_uncertainty.core.estimation import screening
from dem_uncertainty.core.estimation.bands import Bands
from dem_uncertainty.core.estimation.cells import Cells
from dem_uncertainty.core.estimation.differences import StableDifferences, rounding_step
from dem_uncertainty.core.estimation.score_variogram import score_variogram
from dem_uncertainty.core.estimation.scores import standardise
from dem_uncertainty.core.grids import terrain
from dem_uncertainty.core.grids.grid import Window, block_means, block_sums
from dem_uncertainty.core.grids.shapes import Shape, ShapeSet
from dem_uncertainty.core.grids.sources import overview
from dem_uncertainty.core.model.record import AlignmentRecord
from dem_uncertainty.core.statistics.pairs import Lattice, Scatter, dense_sample, lag_edges
from dem_uncertainty.core.statistics.robust import matheron
from dem_uncertainty.core.statistics.sampling import sample_tiles
from dem_uncertainty.core.statistics.variogram import LagClass, empirical_variograms
from support.arrays import covariance_matrix, mask_of, mountains, source, stable_sample

seeds = st.integers(0, 10**6)


def test_scores_of_a_sampled_grid_hold_its_pixels_and_their_sums():
    rng = np.random.default_rng(0)
    sigma = rng.uniform(1, 2, (2105, 700))
    values = 5 + sigma * rng.normal(size=sigma.shape)
    values[100:300, 50:90], values[::97, ::89] = np.nan, 60
    difference, windows = source(values, 10, 7), [Window(128, 0, 128, 128), Window(1024, 512, 128, 128)]
    stable = StableDifferences(
        difference, difference, windows, np.array(list(map(difference.read, windows))), 0, None
    )
    scores = standardise(stable, source(sigma, 10, 7), 1, Monitor())
    z, (near, far) = (values - scores.offset) / sigma, scores.lattices
    assert (scores.offset, scores.spread, scores.mean_variance) == pytest.approx((5, 1, 7 / 3), rel=0.02)
    np.testing.assert_allclose(near.values[1], z[windows[1].slices], atol=1e-4)
    np.testing.assert_allclose(
        [far.values[0], scores.inverses[1][0]], [z[::3, ::3], 1 / sigma[::3, ::3]], atol=1e-4
    )
    used = np.abs(z) < 4.5 * scores.spread
    sums = [block_sums(np.where(used, each, 0), 5) for each in (used, z, 1 / sigma, sigma**-2, z / sigma)]
    np.testing.assert_allclose(scores.sums, sums, atol=1e-3)
    assert (far.dx, far.dy, scores.extent) == pytest.approx((30, 21, np.hypot(2105 * 7, 7000)))
    assert scores.mean_inverse_variance == pytest.approx(0.5, rel=0.01)
    half = scores.keeping(lambda rows, cols: (rows >= 1050) & (cols < 600))
    assert half.pixels == used[1050:, :600].sum() and half.extent == pytest.approx(np.hypot(1055 * 7, 6000))
    kept = [np.isfinite(each.values).sum() for each in half.lattices]
    assert kept == [102 * 88, np.isfinite(z[1050::3, :600:3]).sum()]


@pytest.mark.parametrize("shape", [(41, 37), (30, 723), (21, 2101)])
def test_screening_cells_are_medians_of_their_parts(shape):
    rng, size = np.random.default_rng(1), screening.cell_size(source(np.zeros(shape)).grid)
    heights, differences = 3.0 * np.indices(shape)[0] + 4 * np.indices(shape)[1], rng.normal(size=shape)
    stable = rng.random(shape) > 0.25
    values, steepness, filled = screening._cells(
        source(heights + differences), source(heights), mask_of(stable), Monitor()
    )
    assert size == {37: 2, 723: 4, 2101: 8}[shape[1]]
    known, part = np.where(stable, differences, np.nan), max(size // 4, 1)
    for row, col in np.ndindex(shape[0] // size, 12):
        cell = known[row * size : (row + 1) * size, col * size : (col + 1) * size]
        means = block_means(cell, part, 0.5)
        expected = np.nanmedian(means) if np.isfinite(means).mean() >= 0.5 else np.nan
        assert (values[row, col], filled[row, col], steepness[row, col]) == pytest.approx(
            (expected, np.isfinite(cell).mean(), 5 * part), abs=1e-3, nan_ok=True
        )


def test_water_is_the_level_squares_and_their_shore():
    dem = mountains(120).copy()
    dem[20:50, 30:70], dem[90:93, 10:13] = 900, 800
    water = screening.find_water(
        [source(dem), source(mountains(120))],
        stable_sample(dem - mountains(120) + np.random.default_rng(0).normal(size=dem.shape)),
        Monitor(),
    )
    assert water[10:25, 15:35].all() and water.sum() == 17 * 22


def tilted_record():
    one = np.full((1, 1), 255)
    return AlignmentRecord(one, (0, 0), (60, 60), True, (0, 0, 0), np.zeros((2, 2)), np.zeros((2, 1, 1)))


def cells_of(values, sigma=None, stable=None):
    scores = standardise(stable_sample(values, stable, dy=7), sigma, 1, Monitor())
    return Cells(scores, tilted_record())


def test_the_bands_of_cell_means_expect_what_simulation_gives():
    (rows, cols), rng = np.indices((50, 60)), np.random.default_rng(2)
    stable = (np.hypot(rows - 20, cols - 25) > 9) & (rng.random(rows.shape) > 0.15)
    parts = [
        Component("nugget", 0, 1.0),
        Component("exponential", 40, 0.7),
        Component("spherical", 300, 0.6, False),
    ]
    matrix = covariance_matrix(parts, stable, 10, 7)
    draws = np.linalg.cholesky(matrix) @ rng.normal(size=(stable.sum(), 400))
    values = np.zeros(rows.shape)
    values[stable] = draws[:, 0] + 3
    cells = cells_of(values, stable=stable)
    side = round(cells.sides[1] / 10)
    number = (rows // side * 100 + cols // side)[stable]
    counts = np.bincount(number)
    members = number == np.flatnonzero(counts >= 0.15 * np.sum(counts**2) / counts.sum())[:, None]
    means = members / members.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(np.diff(cells.means), np.diff(means @ draws[:, 0]), atol=1e-4)
    np.testing.assert_allclose(cells.covariance(parts[0]), means @ means.T, atol=1e-9)
    np.testing.assert_allclose(
        cells.covariance(parts[2]), means @ covariance_matrix(parts[2:], stable, 10, 7) @ means.T, atol=0.05
    )
    places = means @ (np.argwhere(stable) * (7, 10))
    bands = Bands(
        np.hypot(*(places[:, None] - places).T), members.sum(axis=1) ** -0.5, np.c_[means.sum(axis=1), places]
    )
    found = np.array([bands.variances(each)[0] for each in (means @ draws).T])
    data = cells.observations()
    np.testing.assert_allclose(data.values, found[0], rtol=1e-3)
    assert np.all(np.abs(data.expected(parts) / found.mean(axis=0) - 1) < 0.03 + 3 * data.error / 20)
    np.testing.assert_allclose(data.error, np.hypot(found.std(axis=0) / found.mean(axis=0), 0.03), rtol=0.2)

    plane = np.c_[np.ones(stable.sum()), np.argwhere(stable)]
    left = np.eye(len(plane)) - plane @ np.linalg.pinv(plane)
    lost = matrix - left @ matrix @ left
    lost, apart = (
        (lost.diagonal()[:, None] + lost.diagonal()) / 2 - lost,
        np.hypot(*(plane[:, None, 1:] - plane[:, 1:]).T * [[[7]], [[10]]]),
    )
    expected = [lost[np.abs(apart - lag) < 10].mean() for lag in (100, 250, 400)]
    np.testing.assert_allclose(cells.lowering(parts[1:], np.array([100, 250, 400])), expected, rtol=0.12)


def test_the_score_variogram_splits_pairs_by_precision_and_measures_the_outliers():
    rng, cols = np.random.default_rng(3), np.indices((300, 300))[1]
    sigma, wild = np.where(cols < 150, 1.0, 3.0), rng.random(cols.shape) < 0.01
    values = sigma * rng.normal(size=cols.shape) * np.where(cols < 150, 1.2, 0.9) + wild * rng.normal(
        0, 30, cols.shape
    )
    scores = standardise(stable_sample(values), source(sigma + 1e-3 * rng.random(cols.shape)), 1, Monitor())
    found = score_variogram(scores, "dowd", (40, 40), 1, Monitor())
    np.testing.assert_allclose(found.halves.mean(axis=1), [1.44, 0.81], rtol=0.1)
    np.testing.assert_allclose(found.inverse_halves.mean(axis=1), [1, 1 / 9], rtol=0.1)
    np.testing.assert_allclose(found.excess_halves.mean(axis=1), [9, 1], rtol=0.25)
    assert found.excess.mean() == pytest.approx(5, rel=0.2) and abs(found.mild_excess.mean()) < 0.12
    np.testing.assert_allclose(found.variogram.lags[:3], [10, 200**0.5, 20.9], rtol=0.1)


@given(seeds, st.floats(12, 90))
def test_pairs_on_a_lattice_are_as_far_apart_as_they_say(seed, low):
    rng = np.random.default_rng(seed)
    values = np.where(rng.random((3, 30, 40)) < 0.3, np.nan, 1.0)
    pairs = Lattice(values, 10, 7, np.zeros((3, 2), int)).pairs(low, 1.4 * low, 500, rng)
    (tile, row, col), (other, down, across) = (np.unravel_index(each, values.shape) for each in pairs[:2])
    assert np.array_equal([other, (across - col) * 10, (row - down) * 7], [tile, pairs.east, pairs.north])
    lags = np.hypot(pairs.east, pairs.north)
    assert (
        450 < len(lags) < 650
        and low <= lags.min()
        and lags.max() < 1.4 * low
        and np.isfinite(values.take(pairs[:2])).all()
    )
    assert np.bincount(tile).min() > 100 and abs(np.mean(np.sign(pairs.east))) < 0.2


def test_lag_classes_span_the_data_and_a_dense_sample_keeps_its_neighbours():
    edges = lag_edges(10, 1000)
    assert (
        edges[0] < 10 < edges[1] and edges[-2] < 900 <= edges[-1] and np.allclose(edges[1:] / edges[:-1], 1.3)
    )
    rng = np.random.default_rng(4)
    xy = rng.uniform(0, 1000, (40_000, 2))
    edges = Scatter(xy, xy[:, 0], 1).edges()
    # A fifth of the nearest neighbours of random points lie within this distance.
    assert edges[[0, 1, -1]] == pytest.approx([0, 1.05 * np.sqrt(-np.log(0.8) / np.pi / 0.04), 707], rel=0.03)
    some = xy[dense_sample(xy, 4000, rng)]
    assert (
        len(some) == 4000
        and Scatter(some, some[:, 0], 1).edges()[1] < 1.1 * edges[1]
        and np.ptp(some, axis=0).min() > 900
    )


def test_a_variograms_standard_error_is_its_scatter():
    def found(seed):
        rng = np.random.default_rng(seed)
        lag = LagClass(Lattice(rng.normal(size=(1, 150, 150)), 1, 1, np.zeros((1, 2), int)), 3, 5, 600)
        return empirical_variograms([lag], matheron, seed, Monitor())[0]

    runs = list(map(found, range(150)))
    assert np.mean([each.error for each in runs]) == pytest.approx(
        np.std([each.gamma for each in runs]), rel=0.15
    )
    assert np.mean([each.error for each in runs]) == pytest.approx(
        (2 / np.mean([each.pairs for each in runs])) ** 0.5, rel=0.08
    )


@pytest.mark.parametrize("sampled", [False, True])
def test_discs_hold_their_pixels_means_and_the_double_sum(sampled):
    rng, rows = np.random.default_rng(5), np.indices((150, 170))[0]
    values, sigma = rng.normal(size=rows.shape), np.full(rows.shape, 2.0)
    values[60:75, 30:100] = np.nan
    stable, parts = (
        stable_sample(values, dy=7),
        (Component("exponential", 60, 0.5), Component("gaussian", 200, 1.0, False)),
    )
    if sampled:
        windows = [Window(0, 0, 40, 40), Window(80, 120, 40, 40)]
        stable = StableDifferences(
            stable.source,
            stable.source,
            windows,
            np.array([values[each.slices] for each in windows]),
            0,
            None,
        )
    for discs in draw_discs(stable, source(sigma, 10, 7), 1, Monitor())[:6]:
        reach = len(discs.disc) // 2
        covered = np.zeros(rows.shape, int)
        for row, col, mean, fill in zip(
            discs.rows.astype(int), discs.cols.astype(int), discs.means, discs.fill
        ):
            place = Window(row, col, 1, 1).grown(reach).slices
            inside = values[place][discs.disc]
            covered[place] += discs.disc
            assert (
                abs(np.nanmean(inside) - mean) < 1e-4
                and abs(np.isfinite(inside).mean() - fill) < 1e-6
                and fill >= 0.8
            )
        assert covered.max() == 1 and discs.area == 70 * discs.disc.sum()
        matrix, whole = (
            covariance_matrix(parts, discs.disc, 10, 7, np.full(discs.disc.shape, 2.0)),
            discs.fill == 1,
        )
        np.testing.assert_allclose(
            discs.sigma(ErrorModel(parts), None)[whole], matrix.mean() ** 0.5, rtol=1e-4
        )
        none, short = discs.naive_sigmas(ErrorModel(parts))
        np.testing.assert_allclose(none, 2 / np.sqrt(discs.disc.sum() * discs.fill), rtol=1e-4)
        np.testing.assert_allclose(
            short[whole] ** 2, 8 * covariance_matrix(parts[:1], discs.disc, 10, 7).mean(), rtol=1e-4
        )


@given(seeds, st.integers(1, 30))
def test_sampled_tiles_hold_data_once_and_an_overview_holds_means(seed, count):
    values = np.random.default_rng(seed).normal(size=(70, 95))
    values[:32], values[:, 80:] = np.nan, np.nan
    windows, stack = sample_tiles(source(values), 16, count, seed, Monitor())
    assert len(set(windows)) == len(windows) == min(count, 15) and np.isfinite(stack).any(axis=(1, 2)).all()
    np.testing.assert_allclose(stack, [source(values).read(each) for each in windows])
    np.testing.assert_allclose(
        overview(source(values), Monitor(), 19)[7:, :16],
        values[35:, :80].reshape(7, 5, 16, 5).mean(axis=(1, 3)),
        atol=1e-5,
    )


@pytest.mark.parametrize("step", [0, 1, 0.5, 0.3048, 0.1])
def test_the_step_of_rounding_shows_through_an_offset_and_a_tilt(step):
    values = np.random.default_rng(6).normal(0, 3 * (step or 1), (1, 60, 70))
    assert (
        rounding_step((step * np.rint(values / step) if step else values) + 0.123 + np.arange(70) * 1e-4)
        == step
    )


def test_roughness_is_the_mean_bump_of_the_ring_around_a_pixel():
    heights = mountains(40).copy()
    heights[20:, 25:] = np.nan
    bumps = np.abs(ndimage.correlate(heights, np.array([[0, -1, 0], [-1, 4, -1], [0, -1, 0]]) / 4))
    found = terrain.roughness(heights)
    for row, col in ((4, 4), (10, 30), (18, 22), (35, 12)):
        ring = bumps[row - 3 : row + 4, col - 3 : col + 4].copy()
        ring[2:5, 2:5] = np.nan
        assert found[row - 4, col - 4] == pytest.approx(np.nanmean(ring), rel=1e-3)
    assert found.shape == (32, 32) and np.isnan(found[22:, 24:]).all()


def test_the_share_of_unlike_terrain_is_counted():
    rng, (rows, cols) = np.random.default_rng(7), np.indices((200, 200))
    heights, inside = np.cumsum(np.where(rows >= 170, 9, 1 + cols / 200), axis=0), rows >= 80
    shapes = ShapeSet([Shape.from_mask(inside & (cols >= 20) & (cols < 180))])
    found = compare_terrain(
        stable_sample(rng.normal(size=rows.shape), ~inside), source(heights), shapes, 1, Monitor()
    )
    slope = np.degrees(np.arctan(np.hypot(*np.gradient(heights, 10))))
    low, high = stats.scoreatpercentile(slope[~inside], [0.5, 99.5])
    assert found.slope == pytest.approx(np.mean(((slope < low) | (slope > high))[80:, 20:180]), abs=0.01)
