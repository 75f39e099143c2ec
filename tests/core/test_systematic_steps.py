"""The steps of each systematic term, against least squares written out and exact scenes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage, stats
from scipy.spatial.distance import cdist

from dem_uncertainty.core import Monitor
from dem_uncertainty.core.alignment import blocks, detail, stripes, surfaces, systematic
from dem_uncertainty.core.alignment.blocks import Gain, StableCells
from dem_uncertainty.core.alignment.tiles import StableTiles, TileRegression
from dem_uncertainty.core.grids.grid import Grid, block_means
from dem_uncertainty.core.grids.motion import Motion
from dem_uncertainty.core.model.terms import Term
from dem_uncertainty.core.statistics.robust import nmad
from support.arrays import close, evenly, mask_of, mountains, normal, rho, source, weighted_fit

GRID = Grid(96, 128, 10, 7)
ROWS, COLS = np.indices(GRID.whole.shape)
EAST, NORTH = (COLS + 0.5) / 128 - 0.5, 0.5 - (ROWS + 0.5) / 96
GROUND = mountains(128)[:96]


def cells_of(values, count=None, factor=1, heights=GROUND):
    grid = Grid(96 * factor, 128 * factor, 10, 7)
    return StableCells(
        grid, factor, np.ones(values.shape) if count is None else count, values, heights, 14.0 * factor
    )


@pytest.mark.parametrize(
    ("places", "means", "enough"),
    [
        (0.79, 1.09, True),
        (1.09, 0.79, True),
        (0.81, 0.9, False),
        (0.5, 1.24, True),
        (0.5, 1.26, False),
        (1.11, 0.5, False),
    ],
)
def test_a_gain_is_enough_if_one_error_falls_and_the_other_hardly_rises(places, means, enough):
    assert Gain(places, means).exceeds(0.2) == enough and str(Gain(0.64, 0.9)).endswith("by 20%")


def test_stable_cells_hold_means_without_blunders_and_blocks_follow_the_outlines(monkeypatch):
    monkeypatch.setattr(blocks, "FINE_CELLS", 64)
    values, stable = normal(96, 128), (abs(ROWS - 39.5) > 8) | (abs(COLS - 39.5) > 8)
    stable[:6, :6], values[50, 51] = False, 50
    cells = StableCells.gather(source(values), source(GROUND), mask_of(stable), 9, Monitor())
    used = np.where(stable & (values < 9), 1, np.nan)
    close(
        [cells.values, cells.heights],
        np.nan_to_num([block_means(each * used, 2) for each in (values, GROUND)]),
        1e-5,
        1e-6,
    )
    assert (cells.factor, cells.block, cells.count.sum()) == (2, 16, 96 * 128 - 256 - 36 - 1)
    assert len(np.unique(cells.blocks(ROWS, COLS))) == 48


def test_the_regression_on_detail_is_least_squares_with_an_offset_for_each_patch():
    rng = np.random.default_rng(3)
    layers, groups = rng.normal(size=(3, 3, 32, 32)), np.arange(96 * 32).reshape(3, 32, 32) // 256
    patches = np.arange(12).reshape(3, 2, 2).repeat(16, 1).repeat(16, 2)
    layers[2] *= 50
    layers[0] += 2 * layers[1] + 0.01 * layers[2] + patches
    layers[1, 0, :3] = np.nan
    fit, valid = TileRegression(layers, groups), np.isfinite(layers[1])
    design = np.c_[layers[1:, valid].T, patches[valid][:, None] == np.arange(12)]
    weights, values = fit.weights[valid], layers[0, valid]
    expected = weighted_fit(design, values, weights)
    misses = values - design @ expected
    close(fit.coefficients, expected[:2])
    close(weights, np.maximum(1 - (misses / 3.5 / nmad(misses)) ** 2, 0) ** 2, atol=0.15)
    changes = np.array([weighted_fit(design, misses * (groups[valid] == n), weights)[:2] for n in range(12)])
    close(fit.covariance, changes.T @ changes * 12 / 10 / 0.8**2, 1e-5)
    left = np.average(misses**2, weights=weights) + np.array([4.25, 0.25, 0])
    close([fit.gain(fit.misses(n), fit.misses(n + 1)) for n in (0, 1)], left[1:] / left[:-1], 0.07)
    stepped = np.where(np.indices((3, 32, 32))[2] % 2, 3.0, 1.0)
    close([fit.gain(stepped**0, stepped, side) for side in (1, 4)], [5, 4], 0.03)


def turn_of(degrees, scale, cells_factor=1, size=128):
    rows, cols = np.indices((size, size))
    place = ((cols + 0.5 - size / 2) * 10 + 7j * (size / 2 - rows - 0.5) - 4) / (
        scale * np.exp(1j * np.radians(degrees))
    )
    ground = source(mountains(size), 10, 7)
    dem = source(
        ndimage.map_coordinates(
            mountains(size), [size / 2 - 0.5 - place.imag / 7, size / 2 - 0.5 + place.real / 10], cval=np.nan
        )
        + 5,
        10,
        7,
    )
    start = Motion(-4.0, 0.0)
    difference = source(dem.moved(start).read(dem.grid.whole) - mountains(size) - 5, 10, 7)
    cells = StableCells.gather(difference, ground, mask_of(None), 1e3, Monitor())
    return detail.measure_turn(
        (dem, dem.moved(start)), ground, start, cells, StableTiles(difference, cells, 1, Monitor())
    )


@pytest.mark.parametrize(
    ("degrees", "scale", "found"), [(0.4, 1.003, True), (0.035, 1, True), (0.027, 1, False)]
)
def test_a_turn_comes_back_if_it_moves_the_corners_by_a_twentieth_of_a_pixel(degrees, scale, found):
    fit = turn_of(degrees, scale)
    assert (fit is not None) == found
    if found:
        close(fit.coefficients[:2], [-4, 0], atol=0.1)
        close(fit.coefficients[2:], [-np.radians(degrees), 1 - scale], atol=6e-5)


def test_a_turn_too_large_for_the_pixels_is_found_on_the_overview(monkeypatch):
    monkeypatch.setattr(detail, "OVERVIEW_SIDE", 64)
    monkeypatch.setattr(blocks, "FINE_CELLS", 128)
    starts, turned = [], detail._turned
    monkeypatch.setattr(
        detail, "_turned", lambda *given, sure: starts.append(given[-1]) or turned(*given, sure=sure)
    )
    fit = turn_of(2, 1, size=256)
    close([starts[-1][2], fit.coefficients[2]], -np.radians(2), 0.02)
    close(starts[-1][:2], [-4, 0], atol=0.7)


def test_the_turns_term_holds_the_change_that_each_part_makes_on_the_records_cells():
    grid, (rows, cols) = Grid(256, 384, 10, 7), np.indices((86, 128))
    fit = detail.DetailFit(np.array([1, 2, np.radians(-0.5), 0.002]), np.eye(4), Gain(0.25, 1))
    term = systematic._turn_term(fit, 6.0 * cols - 2.1 * rows, grid)
    x, y = (3 * cols + 1.5 - 192) * 10, (128 - 3 * rows - 1.5) * 7
    close(term.cells, [0.2 + 0 * x, 0.1 + 0 * x, 0.1 * x - 0.2 * y, 0.2 * x + 0.1 * y], 1e-4, 0.02)
    assert "0.50° anticlockwise and a scale of -0.20%" in term.words
    bent = systematic._curvature_term(
        detail.DetailFit(np.array([3.0, -1]), np.array([[2.0, 1], [1, 4]])), 0.0 * rows
    )
    close(bent.covariance, [[(2 - 2 + 4) / 16]])


@pytest.mark.parametrize(("noise", "found"), [(2.1, True), (2.9, False)])
def test_a_bias_with_curvature_must_remove_an_eighth_of_the_squared_error(noise, found):
    bias = np.tensordot([0.3, 0.2, 0], detail.convexities(np.pad(GROUND, 6, "reflect")), 1)
    # Noise that is as strong in squares of four pixels, in proportion, as the bias is.
    other = np.roll(bias, (40, 50), (0, 1))
    difference = source(bias + noise * other)
    tiles = StableTiles(difference, cells_of(bias), 1, Monitor())
    fit = detail.measure_curvature(difference, source(GROUND), source(GROUND + bias), tiles, keep_noise=True)
    assert (fit is not None) == found


@pytest.mark.parametrize("degrees", [0, 20, -65, 90])
def test_a_profile_is_linear_between_knots_one_cell_apart_across_the_stripes(degrees):
    angle, rows, cols = np.radians(degrees), ROWS.ravel(), COLS.ravel()
    lines, across = (
        stripes._Profile(rows, cols, angle, ROWS.shape),
        (COLS * np.cos(angle) + ROWS * np.sin(angle)).ravel(),
    )
    close(
        [lines.at, np.hypot(lines.at + lines.start, lines.along)],
        [across - across.min(), np.hypot(rows, cols)],
        atol=1e-9,
    )
    profile, values = normal(lines.size), normal(len(rows), seed=1)
    close(lines.read(profile), np.interp(lines.at, np.arange(lines.size), profile), atol=1e-9)
    close(lines.sums(values) @ profile, values @ lines.read(profile))
    middle = slice(lines.size // 3, -lines.size // 3)
    close(lines.fitted(lines.read(profile), values**0, 40)[middle], profile[middle], atol=1e-3)
    ground = lines.sums(2 * values**0)
    close(lines.fitted(values**0, 2 * values**0, 1), ground / (ground + ground.mean() / 20))


@pytest.mark.parametrize(("size", "found"), [(0.03, False), (0.25, True)])
def test_stripes_stand_out_as_a_line_of_the_spectrum(size, found):
    profile = size * normal(400, seed=1)[(COLS * np.cos(0.4) + ROWS * np.sin(0.4)).astype(int)]
    assert stripes._direction(normal(96, 128) + profile) == (pytest.approx(0.4, abs=0.01) if found else None)


def test_the_filter_passes_the_share_of_each_frequency_beyond_twice_the_noise():
    spike = np.eye(200)[100]
    passed, noise = stripes._wiener(6 * spike, spike)
    close([passed, noise], [1 - (2 + 40 / np.arange(5, 206)) / 36, np.full(201, 1 / 200)])
    noise = np.cos(2 * np.pi * np.arange(200) / 8) * np.hanning(200)
    assert np.flatnonzero(stripes._wiener(spike, noise)[1] > 0.05)[[0, -1]].tolist() == pytest.approx(
        [30, 83], abs=2
    )


def test_stretches_without_ground_keep_the_stripes_own_variance():
    profile, ground = 3 * np.eye(128)[100], np.repeat([0.0, 5.0], 64)
    found = stripes._covariance(profile, np.full(129, 0.2), ground)
    close(found, np.diag(np.repeat([9 / 64, 0.2 / 1.03**2 + 9 / 64 / 101**2], 32)) / 2)


@pytest.mark.parametrize("degrees", [0, 35])
def test_stripes_on_coarse_cells_give_back_their_own_surface(degrees):
    across = COLS * np.cos(np.radians(degrees)) + ROWS * np.sin(np.radians(degrees))
    planted = np.interp(across, np.arange(200), ndimage.gaussian_filter1d(normal(200), 1))
    cells = cells_of(planted + 0.05 * normal(96, 128, seed=1) + 4, np.where(ROWS < 9, 0, 9), factor=3)
    term = stripes.fit_stripes(cells, cells.values)
    assert np.std((term.surface(*cells.positions, None) - planted)[20:-9, 9:-9]) < 0.03
    heading = round(np.degrees(np.arctan(np.tan(np.radians(degrees)) * 10 / 7)))
    assert f"run {heading}° east" in term.words
    assert (term.shape[1] == 0) == (degrees == 0)
    assert np.unique(term.stretches(*cells.positions, 8)).tolist() == list(range(8))


def test_samples_are_the_weighted_means_of_cells_that_are_a_tenth_full():
    count = np.where(ROWS < 2, 0.09, np.where(ROWS < 4, 0.11, 1)) * (1 + COLS % 2)
    cells = cells_of(normal(96, 128), count)
    samples = surfaces._Samples(cells, 2, 3)
    for found, fine in (samples.values, cells.values), (samples.heights, GROUND), (samples.east, EAST):
        close(found, (block_means(fine * count, 2) / block_means(count, 2))[1:].ravel())
    close(samples.blocks, cells.blocks(*np.indices((48, 64))[:, 1:].reshape(2, -1) * 2 + 1))
    close(samples.basis([Term("height", np.zeros(1), (300,))])[3], samples.heights - 300)


def test_outliers_are_pulled_in_to_five_nmads_of_the_fit():
    values = 9 * EAST + evenly(EAST.size).reshape(EAST.shape)
    values[40, 60], values[50, 70] = 99, -99
    tamed, misses = surfaces._Samples(cells_of(values), 1, 3).tamed([])
    expected = np.clip(values - 9 * EAST, -5, 5).ravel()
    close([misses, tamed], [expected, expected + 9 * EAST.ravel()], atol=0.1)


@pytest.mark.parametrize("cycles", [(7.3, 2.2), (3.4, -9.1), (1.2, 0.4)])
def test_a_waves_cycles_are_found_between_those_of_the_transform(cycles):
    values = np.sin(2 * np.pi * (cycles[0] * EAST + cycles[1] * NORTH) + 1) + 0.1 * normal(96, 128)
    search = surfaces._Search(cells_of(values, factor=3), 1)
    found = search.wave(search.samples.values)
    if max(cycles) > 1.8:
        close(found.shape, cycles, atol=0.005)
    else:
        assert found is None or np.hypot(*found.shape) > 1.2


def test_terms_are_described_in_metres():
    def words(kind, values, *shape):
        return surfaces._described(Term(kind, np.array(values), shape), cells_of(GROUND)).words

    assert words("dome", [-8, -16, 5]).startswith("a dome of 3.0 m") and words(
        "dome", [12, -4, 5]
    ).startswith("a bowl of 1.0 m")
    assert words("wave", [3, 4], 12.8 * 0.6, 6.72 * 0.8).startswith(
        "a wave of 5.0 m, 100 m long, with crests 127°"
    )


@pytest.mark.parametrize(("degrees", "size", "part"), [(2.7, 2.7, True), (3.1, 2.7, False), (0, 2.9, False)])
def test_a_wave_is_part_of_stripes_that_run_its_way_and_are_stronger(degrees, size, part):
    heading = 9 * np.exp(1j * np.radians(40 + degrees)), 99 * np.exp(1j * np.radians(40))
    wave, lines = (
        Term("wave", size * np.array([0.6, 0.8, 9]), (heading[0].real, heading[0].imag)),
        Term("stripes", np.array([2.0, -2]), (heading[1].real, heading[1].imag, 0)),
    )
    assert systematic._is_part_of(wave, lines) == part


@pytest.mark.parametrize(("shape", "kept"), [("even", True), ("weak", False), ("low ground", False)])
def test_a_bias_with_height_must_be_more_than_chance_and_hold_at_all_heights(shape, kept):
    heights = (GROUND - np.median(GROUND)) / GROUND.std()
    values = {"even": 0.3 * heights, "weak": 0.01 * heights, "low ground": np.minimum(heights, 0)}[
        shape
    ] + normal(96, 128)
    search = surfaces._Search(cells_of(values), 3)
    assert search.is_more_than_chance(Term("height", np.zeros(1), (0.0,)), search.samples.values) == kept


def test_a_terms_likelihood_is_that_of_coarse_means_under_the_likeliest_field(monkeypatch):
    monkeypatch.setattr(surfaces, "COARSE_CELLS", 48)
    count, values = 1 + COLS // 40, np.sin(5 * EAST) * NORTH + 3 * normal(96, 128)
    search = surfaces._Search(cells_of(values, count), 3)
    found, fit = search.likelihood(search.samples.values, search.samples.basis([]))
    weights = 256 * block_means(1.0 * count, 16).ravel()
    means, east, north = (
        256 * block_means(each * count, 16).ravel() / weights for each in (values, EAST, NORTH)
    )
    distance, design, fits = cdist(*[np.c_[1280 * east, 672 * north]] * 2), np.c_[east**0, east, north], []
    for shape, share in ("exponential", 0.2), ("exponential", 2), ("gaussian", 0.2):
        for noise in np.geomspace(1e-3, 1e3, 13):
            matrix = rho(shape, distance, share * distance.max()) / weights.mean() + np.diag(noise / weights)
            own = np.linalg.solve(
                design.T @ np.linalg.solve(matrix, design), design.T @ np.linalg.solve(matrix, means)
            )
            level = (means - design @ own) @ np.linalg.solve(matrix, means - design @ own) / 48
            fits.append((2 * stats.multivariate_normal.logpdf(means, design @ own, level * matrix), *own))
    constant = 48 * (np.log(2 * np.pi / 48) + 1) - np.log(weights).sum()
    close([found - constant, *fit], max(fits), 1e-5)


@pytest.mark.parametrize(
    ("gain", "split", "slope", "halves", "kept"),
    [
        (19.4, 0, 1, (1, 1), False),
        (19.6, 3.9, 1.55, (0.1, 1), True),
        (30, 4.1, 0.65, (1.1, 2), True),
        (30, 4.1, 1, (2, 0.9), False),
        (30, 0, 1.65, (1, 1), False),
        (30, 0, 0.6, (1, 1), False),
    ],
)
def test_a_dome_must_gain_evidence_and_hold_between_neighbours_and_in_both_halves(
    gain, split, slope, halves, kept
):
    search = surfaces._Search(cells_of(EAST**2), 3)
    results = {
        3: (7, 0),
        6: (7 + gain, 0),
        4: (9, np.r_[0, 0, 0, slope]),
        5: (9 + split, np.r_[0, 0, 9, halves]),
    }
    search.likelihood = lambda _, basis: results[len(basis)]
    assert search.is_more_than_chance(Term("dome", np.zeros(3)), search.samples.values) == kept
    assert [search.is_more_than_chance(Term("wave", np.zeros(6), (4.8, 3.7)), None)] == [True]


@pytest.mark.parametrize(
    "term",
    [Term("dome", np.zeros(3)), Term("height", np.zeros(1), (300.0,)), Term("wave", np.zeros(6), (7, 2))],
)
def test_leverage_is_the_variance_that_a_term_adds_to_all_the_ground_over_that_on_stable_ground(term):
    stable = np.hypot(EAST + 0.2, NORTH) < 0.25
    cells = replace(cells_of(0 * EAST, 1.0 * stable), masked=(1.0 * ~stable, GROUND * ~stable))
    own = [GROUND - 300] if term.kind == "height" else term.basis(EAST, NORTH)
    basis, added = np.reshape([EAST**0, EAST, NORTH, *own], (-1, EAST.size)).T, 0
    for sign, design in (-1, basis[:, :3]), (1, basis):
        # Each fitted value's variance, for independent noise of variance 1.
        added += sign * np.sum(
            (design @ np.linalg.qr(np.linalg.pinv(design[stable.ravel()]).T)[1].T) ** 2, axis=1
        )
    close(surfaces._Search(cells, 3).leverage(term), added.mean() / added[stable.ravel()].mean(), 1e-3)
    close(surfaces._Search(cells.everywhere, 3).leverage(term), 1, 1e-3)


@pytest.mark.parametrize(
    ("cycles", "size", "found"), [(24, 0.2, True), (27.5, 0.2, False), (12, 0.03, False), (12, 0.2, True)]
)
def test_a_wave_is_five_cells_long_and_far_above_the_others_of_its_length(cycles, size, found):
    search = surfaces._Search(cells_of(size * np.sin(2 * np.pi * cycles * EAST) + normal(96, 128)), 1)
    assert (search.wave(search.samples.values) is not None) == found


def test_up_to_three_waves_are_fitted_together_with_the_plane():
    waves = {(9, 2): 1.0, (-4, 11): 0.7, (15, 8): 0.5, (20, -3): 0.35}
    values = (
        3
        + 0.1 * normal(96, 128)
        + sum(size * np.cos(2 * np.pi * (a * EAST + b * NORTH)) for (a, b), size in waves.items())
    )
    level, *found = surfaces.fit_surfaces(cells_of(values), Monitor(), tilt=False)
    close(
        [level.coefficients, [each.coefficients[0] for each in found]], [[3, 0, 0], [1, 0.7, 0.5]], atol=0.02
    )


@pytest.mark.parametrize(
    ("kept", "noise", "found"), [(False, 2.5, True), (True, 2.5, False), (True, 0, True)]
)
def test_a_term_that_only_smooths_the_older_dems_noise_can_be_left_out(kept, noise, found):
    older = GROUND + noise * normal(96, 128)
    newer = GROUND if noise else ndimage.gaussian_filter(GROUND, 1)
    tiles = StableTiles(source(newer - older), cells_of(GROUND), 1, Monitor())
    fit = detail.measure_curvature(
        source(newer - older), source(older), source(newer), tiles, keep_noise=kept
    )
    assert (fit is not None) == found
