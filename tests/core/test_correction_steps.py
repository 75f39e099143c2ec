"""The steps of the search for systematic terms, of the correction and of directions, each against a known answer."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, stats

from dem_uncertainty.core import Component, ErrorModel, Monitor
from dem_uncertainty.core.alignment import detail, stripes, surfaces
from dem_uncertainty.core.alignment.blocks import StableCells
from dem_uncertainty.core.alignment.tiles import StableTiles
from dem_uncertainty.core.change import correction, withheld
from dem_uncertainty.core.change.known_ground import KnownGround, outlying
from dem_uncertainty.core.estimation import directions
from dem_uncertainty.core.estimation.cells import Cells
from dem_uncertainty.core.estimation.scores import standardise
from dem_uncertainty.core.grids import terrain
from dem_uncertainty.core.grids.cells import CellGrid
from dem_uncertainty.core.grids.grid import Grid, Window, block_sums
from dem_uncertainty.core.grids.motion import Motion
from dem_uncertainty.core.linear.conditioning import Kriging
from dem_uncertainty.core.linear.corrected_sums import CorrectionTerm, OnCells
from dem_uncertainty.core.model.components import signed_covariance
from dem_uncertainty.core.model.errors import Errors, Given, Use
from dem_uncertainty.core.model.remaining import Remaining
from dem_uncertainty.core.model.terms import Term
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import covariance_matrix, mask_of, mountains, source, square, stable_sample

ROWS, COLS = np.indices((160, 200))
GRID = Grid(160, 200, 10.0, 10.0)
PARTS = (Component("nugget", 0, 0.25), Component("spherical", 600, 1.0, False))


def field(seed, parts=PARTS):
    return correlated_field(parts, GRID, np.random.default_rng(seed))


def known(values, stable, factor=4):
    errors = Errors(source(values), ErrorModel(PARTS), source(np.sqrt(1 + 0.25 * (1 + COLS / 200) ** 2)))
    return KnownGround.gather(stable_sample(values, stable), errors, CellGrid.over(GRID, factor), Monitor())


def test_known_ground_holds_the_means_of_stable_pixels_beyond_a_margin_around_change_alone():
    changed, same, tiny = (
        np.hypot(ROWS - 80, COLS - col) < radius for col, radius in ((40, 18), (110, 18), (170, 1.2))
    )
    values = field(0) - 8 * changed
    values[5:9, 5:7], values[150, 150] = np.nan, 90
    ground, masked = known(values, ~(changed | same | tiny)), changed | same | tiny
    used = ~masked & ~ndimage.maximum_filter(changed | tiny, 5) & np.isfinite(values)
    count = block_sums(used, 4)
    np.testing.assert_allclose(ground.count, count)
    np.testing.assert_allclose(
        ground.mean, block_sums(np.where(used, values, 0), 4) / np.maximum(count, 1), atol=1e-4
    )
    np.testing.assert_allclose([ground.wanted, ground.fill], [block_sums(masked, 4) / 16, count / 16])
    np.testing.assert_allclose(ground.gain[3:], block_sums(1 + COLS / 200, 4)[3:] / 16, rtol=1e-3)
    assert 16 * (ground.mean - ground.clipped)[37, 37] == pytest.approx(
        90 - 4.5 * np.hypot(1, 0.875), abs=0.5
    )
    assert ground.change.tolist() == [0, -1, 0] and np.array_equal(ground.usable, count >= 5)


def test_a_region_is_seldom_taken_to_have_changed_by_chance_and_cut_and_fill_count():
    inside = np.hypot(ROWS - 80, COLS - 100) < 20

    def changed(change):
        return sum(abs(known(field(seed) + change * inside, ~inside).change[1]) for seed in range(20))

    assert (
        changed(0) <= 1 and changed(0.8) < 10 and changed(3) >= 19 and changed(5 * np.sign(ROWS - 79.5)) == 20
    )


def test_only_the_planted_outliers_are_dropped():
    labels, rng = np.arange(1, 401).reshape(20, 20), np.random.default_rng(1)
    kriging = Kriging(
        [None, signed_covariance(PARTS[1:], 30, 30, 1, 20, 20)],
        np.ones((20, 20)),
        labels,
        np.ones((1, 20, 20)),
        np.full(400, 0.01),
    )
    matrix = covariance_matrix(PARTS[1:], labels > 0, 30, 30) + 0.01 * np.eye(400)
    means, sigma = rng.multivariate_normal(np.zeros(400), matrix), np.linalg.inv(matrix).diagonal() ** -0.5
    assert not len(outlying(kriging, means)) and not len(outlying(kriging, 3 * means))
    means[[45, 210]] += sigma[[45, 210]] * [30, -8]
    assert outlying(kriging, means).tolist() == [45, 210]


def test_patches_come_in_three_sizes_and_are_full_enough():
    usable = np.ones((144, 200), bool)
    usable[:, 144:] = False
    found = withheld._patches(usable)
    assert {side: len(each) for side, each in found.items()} == {9: 150, 16: 81, 29: 25}
    usable[:10, :16] = False
    assert (
        Window(0, 0, 16, 16) not in withheld._patches(usable)[16]
        and withheld._patches(usable[:6, 20:26]) == {}
    )


@pytest.mark.parametrize(
    ("shape", "factor"), [((100, 200), 1), ((101, 200), 2), ((3000, 3000), 22), ((9, 9000), 9)]
)
def test_the_number_of_cells_is_bounded(shape, factor):
    assert correction.cell_factor(Grid(*shape, 1, 1)) == factor


@pytest.fixture(scope="module")
def corrected():
    parts = (*PARTS, Component("exponential", 300, 0.5))
    errors = Errors(
        source(field(2, parts)),
        ErrorModel(parts),
        source(np.sqrt(1 + 0.75 * (1 + COLS / 200) ** 2)),
        Use.MEANS,
    )
    stable = (np.hypot(ROWS - 80, COLS - 100) > 30) & ((ROWS != 20) | (COLS != 20))
    return errors, correction.correct(stable_sample(errors.data.values, stable), errors, None, Monitor())


@pytest.mark.parametrize("same", [False, True])
def test_the_precision_that_is_written_can_be_undone(corrected, same):
    errors, result = corrected
    remaining = Remaining.of(result.record)
    remaining = replace(remaining, model=replace(remaining.model, same_precision=same))
    written, before = remaining.as_written(errors), errors.precision.values / (2**0.5 if same else 1)
    assert np.all(written.sigma.read(GRID.whole)[:40] < before[:40]) and written.one_of_two == same
    np.testing.assert_allclose(remaining.before(written).sigma.read(GRID.whole), before, rtol=1e-4)
    for untagged in (written.sigma, source(before)) if not same else ():
        given = Given(None, replace(written, sigma=untagged, record=None, subject=None))
        np.testing.assert_allclose(
            remaining.completed(given, Monitor()).precision.sigma.read(GRID.whole), before, rtol=1e-4
        )
    other = replace(errors, pixel_model=ErrorModel((Component("nugget", 0, 4.0),)))
    np.testing.assert_allclose(remaining.gains(other), block_sums(errors.precision.values, 2) / 8, rtol=1e-3)
    assert remaining.rests_on(errors) and not remaining.rests_on(
        replace(errors, pixel_model=errors.pixel_model.times(1.01))
    )


def test_a_pixel_is_on_known_ground_unless_it_was_masked_and_narrows_only_with_its_neighbours(corrected):
    errors, result = corrected
    done = result.record.correction
    record = replace(result.record, correction=replace(done, scale=0 * done.scale + np.log(0.25)))
    term = CorrectionTerm(record, errors)

    def on_cells(*window):
        return term.on_cells(*[np.full(window[2:], 100.0)] * 2, Window(*window))

    masked, stable, edge = on_cells(20, 20, 1, 1), on_cells(30, 40, 1, 1), on_cells(78, 120, 4, 20)
    assert [term.is_on_known_ground(each) for each in (masked, stable, edge)] == [False, True, True]
    assert [
        term.scale(each) for each in (masked, on_cells(130, 30, 2, 4), on_cells(120, 20, 20, 20))
    ] == pytest.approx([1, 0.5, 0.25**0.99], rel=0.01)
    assert 0.9 < term.scale(on_cells(70, 90, 2, 4)) < 1
    both = OnCells.joined([stable, edge], [2, 3])
    assert term.removed(both) == pytest.approx(2 * term.removed(stable) + 3 * term.removed(edge))
    assert term.removed(stable) == pytest.approx(
        100 * (errors.data.values - result.difference.read(GRID.whole))[30, 40], rel=1e-4
    )


def cells_of(values, heights=None):
    return StableCells.gather(
        source(values), source(0 * values if heights is None else heights), mask_of(None), 99, Monitor()
    )


@given(st.floats(2.2, 12), st.floats(-12, 12), st.floats(0, 6))
def test_a_waves_frequency_and_phase_come_back(east, north, phase):
    x, y = (COLS + 0.5) / 200 - 0.5, 0.5 - (ROWS + 0.5) / 160
    wave = 0.8 * np.cos(2 * np.pi * (east * x + north * y) + phase)
    plane, term = surfaces.fit_surfaces(cells_of(wave + 1 - x + field(3, PARTS[:1])), Monitor(), tilt=True)
    assert term.shape == pytest.approx((east, north), abs=0.02) and plane.coefficients == pytest.approx(
        [1, -1, 0], abs=0.04
    )
    assert (
        np.std(term.surface(x, y, None) - wave) < 0.02 and Term.from_dict(term.to_dict()).shape == term.shape
    )


def test_the_likelihood_of_a_term_is_a_normal_density():
    values = field(4)
    search = surfaces._Search(cells_of(values), 3)
    samples, (sums, _) = search.samples, search._coarse
    found, fit = search.likelihood(samples.values, samples.basis([]))
    counts = sums @ np.ones(len(samples.values))
    means, basis, best = (
        sums @ samples.values / counts,
        sums @ samples.basis([]).T / counts[:, None],
        (-np.inf,),
    )
    apart = np.hypot(*((basis[:, None, 1:] - basis[:, 1:]) * (2000, 1600)).T)
    for shape, share in surfaces.FIELDS:
        for noise in np.geomspace(1e-3, 1e3, 13):
            d = apart / share / apart.max()
            matrix = np.exp(-3 * d if shape == "exponential" else -4 * d**2) / counts.mean() + np.diag(
                noise / counts
            )
            whitened = np.linalg.solve(np.linalg.cholesky(matrix), np.c_[means, basis])
            own, (left,), *_ = np.linalg.lstsq(whitened[:, 1:], whitened[:, 0], rcond=None)
            best = max(
                best,
                (
                    -np.linalg.slogdet(matrix)[1] - len(means) * np.log(left) - np.log(counts).sum(),
                    tuple(own),
                ),
            )
    assert (
        found == pytest.approx(best[0], abs=0.01)
        and fit == pytest.approx(best[1], abs=1e-3)
        and 200 < len(means) <= 360
    )


@pytest.mark.parametrize("degrees", [0, 17, -40, 73, 90])
def test_stripes_come_back_in_any_direction_with_the_error_that_they_claim(degrees):
    across = (COLS * np.cos(np.radians(degrees)) + ROWS * np.sin(np.radians(degrees))).round(9)
    planted = ndimage.gaussian_filter1d(np.random.default_rng(5).normal(0, 1, 700), 1.2)
    planted = np.interp(across + 300, np.arange(700), planted)
    cells = cells_of(planted + field(6, PARTS[:1]))
    term = stripes.fit_stripes(cells, cells.values)
    left = term.surface(*cells.positions, None) - planted + planted.mean()
    assert left[20:-20, 20:-20].std() < 0.09 and f"run {degrees % 180}° east" in term.words
    stretches = term.stretches(*cells.positions, 64)
    means = np.array([left[stretches == n].mean() for n in range(12, 52)])
    assert 0.7 < np.sqrt(term.covariance.diagonal()[12:52].mean()) / means.std() < 1.7
    assert stretches.min() == 0 and stretches.max() == 63


def test_smooth_or_round_errors_have_no_stripes_and_the_filter_passes_what_is_clear():
    for parts in (PARTS, (Component("gaussian", 500, 4.0), Component("nugget", 0, 0.01))):
        cells = cells_of(field(7, parts))
        assert stripes.fit_stripes(cells, cells.values) is None
    noise, other = np.random.default_rng(8).normal(0, 0.3, (2, 512))
    wave = np.sin(np.arange(512) * np.pi / 4)
    passed, power = stripes._wiener(wave + noise, other)
    assert (
        passed[128] > 0.98 and np.median(passed) == 0 and power[100:].mean() == pytest.approx(0.09, rel=0.15)
    )
    assert np.std(stripes._filtered(wave + noise, passed) - wave) < 0.15


def test_the_motions_basis_is_the_change_that_each_part_makes():
    heights, grid = ndimage.gaussian_filter(mountains(90), 3), Grid(90, 90, 10, 7)
    gradient = terrain.horn_gradient(terrain.neighbourhoods(np.pad(heights, 1, "edge")), 10, 7)
    basis = detail.motion_basis(grid, gradient, *np.indices(heights.shape))
    for each, step in zip(basis, np.diag([0.5, 0.5, 1e-3, 1e-3])):
        change = (heights - source(heights, 10, 7).moved(Motion(*step)).read(grid.whole))[5:-5, 5:-5]
        assert np.std(change - step.sum() * each[5:-5, 5:-5]) < 0.05 * np.std(change)


def test_a_turns_covariance_is_its_scatter():
    ground, found = source(mountains(160)), []
    turned = ground.moved(Motion(3, -2, 0.004, 0.002)).read(square(160).whole)
    for seed in range(1, 15):
        dem = source(turned + np.random.default_rng(seed).normal(0, 1, turned.shape))
        cells = cells_of(dem.values - ground.values, ground.values)
        found.append(
            detail.measure_turn(
                (dem, dem), ground, Motion(0, 0), cells, StableTiles(dem, cells, 1, Monitor())
            )
        )
    fits, sigmas = (
        np.array([each.coefficients for each in found]),
        np.sqrt([each.covariance.diagonal() for each in found]),
    )
    np.testing.assert_allclose(fits.mean(axis=0), [-3, 2, -0.004, -0.002], rtol=0.04)
    assert stats.gmean(fits.std(axis=0, ddof=1) / sigmas.mean(axis=0)) == pytest.approx(1, abs=0.35)


def test_convexities_are_heights_above_squares_and_zero_beside_voids():
    heights = mountains(40).copy()
    heights[30, 30] = np.nan
    found = detail.convexities(heights)
    for (row, col), whole in (((10, 12), [1, 1, 1]), ((25, 28), [1, 1, 0]), ((27, 33), [1, 0, 0])):
        expected = [
            heights[row, col] - np.nanmean(heights[Window(row, col, 1, 1).grown(n).slices]) for n in (1, 3, 6)
        ]
        np.testing.assert_allclose(found[:, row - 6, col - 6], np.multiply(expected, whole), atol=1e-3)


@pytest.mark.parametrize("azimuth", [0, 35, 90, 150])
def test_a_stretched_map_and_a_wave_show_their_azimuth_on_oblong_cells(azimuth):
    along, across = Component("gaussian", 1, 1, azimuth=azimuth).axes(COLS * 10.0, -ROWS * 7.0)
    round_ = ndimage.gaussian_filter(np.random.default_rng(9).normal(size=(900, 900)), 10)
    found, ratio = directions._stretch(
        ndimage.map_coordinates(round_, [along / 12 + 450, across / 6 + 450]), np.array([7, 10])
    )
    assert abs((found - azimuth + 90) % 180 - 90) < 12 and 0.2 < ratio < 0.5
    assert (
        directions._stretch(
            ndimage.map_coordinates(round_, [along / 6 + 450, across / 6 + 450]), np.array([7, 10])
        )
        is None
    )
    values = np.sin(2 * np.pi * across / 330) + field(9, PARTS[:1])
    length, heading, share = directions.strongest_wave(
        Cells(standardise(stable_sample(values, dy=7), None, 1, Monitor()), None)
    )
    assert (
        length == pytest.approx(330, rel=0.04)
        and abs((heading - azimuth + 90) % 180 - 90) < 3
        and 0.85 < share < 1.05
    )


def test_the_restricted_likelihood_of_cells_is_that_of_their_contrasts_and_tuning_climbs_it():
    cells = Cells(standardise(stable_sample(field(10)), None, 1, Monitor()), None)
    search, wrong = (
        directions._Search(cells, 9000, Monitor()),
        (PARTS[0], Component("spherical", 1500, 0.5, False)),
    )

    def density(parts):
        matrix = sum(map(cells.covariance, parts))
        matrix += 1e-3 * np.diag(matrix.diagonal())
        return 2 * stats.multivariate_normal(cov=np.diff(np.diff(matrix), axis=0)).logpdf(
            np.diff(cells.means)
        )

    assert search.likelihood(PARTS) - search.likelihood(wrong) == pytest.approx(
        density(PARTS) - density(wrong), rel=1e-5
    )
    tuned = search.tuned(wrong, 5)
    assert tuned[0] == PARTS[0] and density(tuned) > density(PARTS) - 4 > density(wrong) + 100
