"""Kriging from means of cells, and the variance that it leaves, against dense matrices and simulation."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from benchmarks.true_sigma import kriged_weights
from dem_uncertainty.core import Component, ErrorModel, Monitor, Shape, weighted_variance
from dem_uncertainty.core.change import correction
from dem_uncertainty.core.change.correction import check_again, correct
from dem_uncertainty.core.change.known_ground import LocalMisses
from dem_uncertainty.core.change.volumes import Propagator
from dem_uncertainty.core.change.withheld import Withheld
from dem_uncertainty.core.grids.cells import CellGrid
from dem_uncertainty.core.grids.grid import Window, block_sums
from dem_uncertainty.core.linear.conditioning import Kriging, grouped, renumbered
from dem_uncertainty.core.linear.corrected_sums import PARTIAL, cell_noise
from dem_uncertainty.core.model.components import signed_covariance
from dem_uncertainty.core.model.errors import Errors, Use
from dem_uncertainty.core.model.packing import as_stored, packed_field, unpacked_field
from dem_uncertainty.core.model.record import AlignmentRecord
from dem_uncertainty.core.model.remaining import Remaining
from dem_uncertainty.core.propagation.ensemble import Ensemble
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import covariance_matrix, directed_matrix, source, square, stable_sample

SHAPE = (18, 23)
SCALED, UNSCALED = (
    Component("exponential", 90, 0.7),
    Component("spherical", 300, 0.4, False, azimuth=30, ratio=0.4),
)


@cache
def small():
    """A kriging, and its system written out: the cells' covariance, the means' weights, their noise, the basis."""
    rng, (rows, cols) = np.random.default_rng(0), np.indices(SHAPE)
    wanted = np.hypot(rows - 8, cols - 9) < 4
    labels = grouped(~wanted & (rng.random(SHAPE) > 0.1), ndimage.distance_transform_edt(~wanted), 90)
    gain, noise = rng.uniform(0.5, 2, labels.max() + 1)[labels], rng.uniform(0.01, 0.1, labels.max())
    tables = [signed_covariance([each], 10, 7, 1, *SHAPE) for each in (SCALED, UNSCALED)]
    basis = np.array([np.ones(SHAPE), rows / 10, np.sin(cols / 3)])
    matrix = np.outer(gain, gain) * directed_matrix(SCALED, SHAPE, 10, 7) + directed_matrix(
        UNSCALED, SHAPE, 10, 7
    )
    means = labels.ravel() == np.arange(1, labels.max() + 1)[:, None]
    return (
        Kriging(tables, gain, labels, basis, noise),
        matrix,
        means / means.sum(1, keepdims=True),
        noise,
        basis.reshape(3, -1),
    )


def dense(weights, kept=slice(None)):
    """The means' weights by Lagrange's multipliers, and the variance of the error."""
    _, matrix, means, noise, basis = small()
    means, trend = means[kept], means[kept] @ basis.T
    system = np.block([[means @ matrix @ means.T + np.diag(noise[kept]), trend], [trend.T, np.zeros((3, 3))]])
    solved = np.linalg.solve(system, np.r_[means @ matrix @ weights, basis @ weights])[:-3]
    left = weights - solved @ means
    return solved, left @ matrix @ left + solved**2 @ noise[kept]


@given(st.integers(0, 10**6))
def test_weights_variance_and_field_equal_the_dense_solution(seed):
    (kriging, matrix, *_), rng, place = small(), np.random.default_rng(seed), Window(5, 6, 7, 9)
    weights, data = np.zeros(SHAPE), rng.normal(size=small()[0].count)
    weights[place.slices] = rng.random(place.shape) / 30
    vector, (expected, variance) = kriging.vector(place, weights[place.slices]), dense(weights.ravel())
    np.testing.assert_allclose(kriging.solved(vector)[:-3], expected, atol=2e-4)
    assert weights.ravel() @ matrix @ weights.ravel() - vector @ kriging.solved(vector) == pytest.approx(
        variance, rel=2e-3
    )
    assert np.sum(kriging.field(data) * weights) == pytest.approx(expected @ data, abs=2e-3)


def test_withholding_and_dropping_means_equal_solving_without_them():
    (kriging, matrix, *_), place = small(), Window(6, 12, 6, 6)
    weights, data = np.zeros(SHAPE), np.random.default_rng(1).normal(size=kriging.count)
    weights[place.slices] = 1 / 36
    out = np.unique(kriging.labels[place.slices])[1:] - 1
    kept = np.setdiff1d(np.arange(kriging.count), out)
    (expected, variance), vector = dense(weights.ravel(), kept), kriging.square_vectors(weights, 6)[1, 2]
    np.testing.assert_allclose(vector, kriging.vector(place, weights[place.slices]), rtol=1e-5)
    solved = kriging.withheld(kriging.solved(vector), out)
    explained = kriging.explained(vector[:, None], solved[:, None]).item()
    assert solved[:-3] @ data == pytest.approx(expected @ data[kept], abs=1e-3)
    assert weights.ravel() @ matrix @ weights.ravel() - explained == pytest.approx(variance, rel=1e-3)
    assert np.sum(kriging.without(out).field(data) * weights) == pytest.approx(
        expected @ data[kept], abs=1e-3
    )
    np.testing.assert_allclose(
        kriging.cell_vectors(np.array([7]), np.array([3]))[:, 0],
        kriging.vector(Window(7, 3, 1, 1), np.ones((1, 1))),
        rtol=1e-5,
    )


@given(st.integers(0, 10**6), st.integers(60, 600))
def test_groups_cover_the_known_cells_and_are_finest_beside_what_is_wanted(seed, most):
    rng, (rows, cols) = np.random.default_rng(seed), np.indices((61, 90))
    distance = np.hypot(rows - rng.integers(61), cols - rng.integers(90)) - 6
    known = (distance > 0) & (rng.random(rows.shape) > 0.05)
    labels = grouped(known, distance, most)
    sizes = np.bincount(labels.ravel())
    assert np.array_equal(labels > 0, known) and sizes.all() and 0.6 * most < labels.max() <= most
    assert sizes[labels[known & (distance < 3)]].mean() < sizes[labels[known & (distance > 30)]].mean() / 3


def test_groups_beside_an_outline_are_strips_that_krige_its_mean_nearly_as_well_as_every_cell():
    rows, cols = np.indices((40, 44))
    wanted = np.hypot(rows - 19, (cols - 22) / 1.5) < 9
    distance, weights = ndimage.distance_transform_edt(~wanted), wanted / wanted.sum()
    part, place = Component("exponential", 150, 1.0), Window(0, 0, 40, 44)
    whole = weights.ravel() @ covariance_matrix([part], rows >= 0, 10, 10) @ weights.ravel()

    def left(labels):
        table, noise = signed_covariance([part], 10, 10, 1, 40, 44), np.zeros(labels.max())
        kriging = Kriging([table, None], rows**0.0, labels, rows[None] ** 0.0, noise)
        return whole - (vector := kriging.vector(place, weights)) @ kriging.solved(vector)

    squares = renumbered((1 + rows // 5 * 9 + cols // 5) * ~wanted)
    strips, best = grouped(~wanted, distance + 0.5, squares.max()), left(grouped(~wanted, distance, 10**4))
    assert best < left(strips) < 1.05 * best and left(squares) > 1.15 * best


@given(st.integers(1, 7), st.integers(0, 10**6))
def test_cells_give_back_a_quadric_and_spreading_is_the_transpose(factor, seed):
    rng, (rows, cols) = np.random.default_rng(seed), np.indices((12 * factor, 14 * factor)) / factor
    surface = np.tensordot(rng.normal(size=6), [rows**0, rows, cols, rows**2, cols**2, rows * cols], 1)
    means, cells = (
        surface.reshape(12, factor, 14, factor).mean(axis=(1, 3)),
        CellGrid((0, 0), (factor, factor), (12, 14)),
    )
    window = Window(3 * factor, 4 * factor, 5 * factor, 6 * factor)
    np.testing.assert_allclose(cells.read(means, window), surface[window.slices], atol=1e-8)
    weights = rng.random(window.shape)
    place, spread = cells.spread(weights, window)
    assert np.sum(spread * means[place.slices]) == pytest.approx(np.sum(weights * surface[window.slices]))
    index, (sums,) = cells.sums([surface[window.slices]], window)
    np.testing.assert_allclose(sums / factor**2, means[index], atol=1e-8)


@given(st.integers(-30, 30), st.integers(0, 10**6))
def test_a_field_is_stored_to_a_ten_thousandth_and_comes_back_as_stored(power, seed):
    values = np.random.default_rng(seed).uniform(-1, 1, (7, 9)) * 1.5**power
    np.testing.assert_allclose(as_stored(values), values, atol=1e-4 * np.abs(values).max(), rtol=0)
    assert np.array_equal(unpacked_field(packed_field(as_stored(values))), as_stored(values))


def test_a_cells_noise_is_what_short_ranges_give_a_large_area():
    parts, gain = (Component("gaussian", 30, 2.0), Component("nugget", 0, 0.5, False)), np.full((1, 1), 1.5)
    errors, cells = Errors(source(np.zeros((40, 40))), ErrorModel(parts)), CellGrid((0, 0), (4, 4), (1, 1))
    # The integral of that Gaussian is π r² / 4.
    whole = (1.5**2 * 2 * np.pi * 30**2 / 4 / 100 + 0.5) / 16
    for fill in (1, 0.5):
        assert cell_noise(errors, 100, cells, np.full((1, 1), fill), gain) == pytest.approx(
            whole / fill, rel=1e-3
        )
    long, block = Component("exponential", 300, 1.0), np.ones((4, 4), bool)
    found = cell_noise(
        replace(errors, pixel_model=ErrorModel((long,))), 100, cells, np.full((1, 1), 0.4), gain / 1.5
    )
    assert found == pytest.approx(
        (1 - covariance_matrix([long], block).mean()) * PARTIAL * 0.6 / 0.4, rel=1e-6
    )


SIDE = 200
ROWS, COLS = np.indices((SIDE, SIDE))
HOLES = [
    np.hypot(ROWS - row, COLS - col) < radius
    for row, col, radius in ((50, 60, 9), (130, 120, 30), (45, 150, 3))
]
STABLE = ~np.any(HOLES, axis=0)
PARTS = (
    Component("gaussian", 25, 0.2),
    Component("exponential", 900, 0.6),
    Component("gaussian", 700, 0.5, False),
)
GAIN = 1 + 0.5 * np.sin(ROWS / 17) * np.cos(COLS / 23) + 0.2 * np.sin(COLS)
SIGMA = np.sqrt(GAIN**2 * 0.8 + 0.5)


def draw(seed):
    rng, parts = np.random.default_rng(seed), PARTS
    return GAIN * correlated_field(parts[:2], square(SIDE), rng) + correlated_field(
        parts[2:], square(SIDE), rng
    )


PATCHY = (Component("spherical", 60, 0.3),)


def errors_of(values, parts=PARTS, tails=()):
    return Errors(source(values), ErrorModel(parts, tails=tails), source(SIGMA), Use.MEANS)


def corrected(values, monitor=None, tails=()):
    return correct(stable_sample(values, STABLE), errors_of(values, tails=tails), None, monitor or Monitor())


@cache
def once(tails=()):
    """One correction as a file gives it back, without its calibration."""
    result = corrected(draw(0), tails=tails)
    record = AlignmentRecord.from_dict(result.record.to_dict())
    done = record.correction
    return result, replace(
        record, correction=replace(done, scale=0 * done.scale, left=done.left - np.maximum(done.scale, 0))
    )


def remains(seeds):
    """What that correction's weights leave of other errors, with means taken pixel by pixel."""
    kriging, cells = once()[0].term.kriging, once()[0].term.cells
    for seed in seeds:
        error = draw(seed)
        total, count = (each.reshape(100, 2, 100, 2).sum(axis=(1, 3)) for each in (error * STABLE, STABLE))
        yield error - cells.read(
            kriging.field(kriging.means(total / np.maximum(count, 1))), square(SIDE).whole
        )


def measured(masks, errors, record):
    propagator, shapes = Propagator(errors, record, Monitor()), [Shape.from_mask(each) for each in masks]
    changes = [propagator.measure(each, 100 * each.pixels, Monitor()) for each in shapes]
    return [*changes, propagator.total(shapes, changes, Monitor())]


OTHER = PARTS[0].times(2), Component("spherical", 400, 0.4), Component("spherical", 3000, 0.5, False)


@pytest.mark.parametrize(("parts", "tails"), [(PARTS, ()), (OTHER, ()), (PARTS, PATCHY), (OTHER, PATCHY)])
def test_sigma_is_that_of_the_weights_on_the_pixels_under_the_corrections_model_or_another(parts, tails):
    result, record = once(tails) if tails else once()
    errors = replace(errors_of(draw(0), parts, tails), data=result.difference)
    taken = kriged_weights(result.term, STABLE)
    assert bool(record.correction.hedge) == bool(tails)
    for where, found in zip((*HOLES, ~STABLE), measured(HOLES, errors, record)):
        weights = where / where.sum() - taken(square(SIDE).whole, where / where.sum())
        variance = weighted_variance(weights * GAIN, parts[:2] + tails, 10, 10) + weighted_variance(
            weights, parts[2:], 10, 10
        )
        # What the shortest range shares across an outline's edge is left out, which errs on the safe side.
        # A hedge puts more weight on that edge.
        small, large = (1.25, 1.15) if tails else (1.15, 1.1)
        assert 0.97 < found.sigma / variance**0.5 < (small if where is HOLES[2] else large)
        assert found.mean == pytest.approx(np.sum(weights * draw(0)), abs=0.01)


def test_a_hedge_comes_of_outliers_in_patches_and_removes_more_where_the_model_misplaces_them(monkeypatch):
    where = np.hypot(ROWS % 40 - 20, COLS % 40 - 20) < 10
    sizes = [Component("exponential", each, 0.3) for each in (60, 200, 600)]
    values = correlated_field(sizes, square(SIDE), np.random.default_rng(0))
    sigma = np.exp(
        correlated_field([Component("gaussian", 150, 0.4)], square(SIDE), np.random.default_rng(1))
    )

    def left(tail):
        model = ErrorModel((Component("gaussian", 25, 0.9), Component("gaussian", 500, 0.1)), tails=(tail,))
        errors = Errors(source(values), model, source(sigma), Use.MEANS)
        result = correct(stable_sample(values, ~where), errors, None, Monitor())
        found = block_sums(result.difference.read(square(SIDE).whole) * where, 40)
        return np.sqrt(np.mean(found**2)), result.record and result.record.correction.hedge

    tail = Component("spherical", 80, 1.0)
    with_hedge, hedge = left(tail)
    assert hedge == ((60, 1), (180, 1), (540, 1)) and not left(replace(tail, range=25))[1]
    monkeypatch.setattr(correction, "HEDGED_RANGES", ())
    assert with_hedge < 0.95 * left(tail)[0]


def test_a_record_without_a_hedge_opens():
    stored = once()[0].record.to_dict()
    del stored["correction"]["hedge"]
    assert AlignmentRecord.from_dict(stored).correction.hedge == ()


def test_a_pixels_sigma_is_the_spread_of_what_remains():
    left = np.array(list(remains(range(1, 61))))
    sigma = Remaining.of(once()[1]).sigma(errors_of(draw(0))).read(square(SIDE).whole)
    for where in (*HOLES[:2], STABLE):
        assert np.mean(sigma[where] ** 2) == pytest.approx(np.mean(left[:, where] ** 2), rel=0.2)


def test_realisations_have_the_sigma_of_the_outlines():
    errors = replace(errors_of(draw(0)), data=once()[0].difference)
    ensemble = Ensemble.of_dem(replace(errors, use=Use.FIELDS), 3, Monitor(), once()[1])
    patch = ensemble.patch(square(SIDE).whole)
    fields = np.array([ensemble.draw(patch, number) for number in range(150)])
    spreads = [fields[:, each].mean(axis=1).std() for each in (*HOLES, ~STABLE)]
    np.testing.assert_allclose(
        spreads, [each.sigma for each in measured(HOLES, errors, once()[1])], rtol=0.16
    )
    np.testing.assert_allclose(
        ensemble.draw(ensemble.patch(Window(90, 70, 20, 30)), 5), fields[5, 90:110, 70:100], atol=1e-4
    )


def test_a_polygon_on_the_known_ground_keeps_its_change_and_its_wider_bar():
    slump = np.hypot(ROWS - 160, COLS - 40) < 14
    values = draw(0) - 0.7 * slump
    result = corrected(values)
    hole, other, total = measured(
        [HOLES[1], slump], replace(errors_of(values), data=result.difference), result.record
    )
    plain = measured([HOLES[1], slump], errors_of(values), None)
    assert (
        other.uncorrected
        and not hole.uncorrected
        and abs(result.difference.read(square(SIDE).whole)[slump].mean()) < 0.7 / 2
    )
    assert (other.mean, other.sigma, hole.plain_mean, hole.plain_sigma) == pytest.approx(
        (values[slump].mean(), plain[1].sigma, values[HOLES[1]].mean(), plain[0].sigma), rel=1e-4
    )
    assert total.volume == pytest.approx(hole.volume + other.volume) and hole.sigma < 0.7 * hole.plain_sigma
    left = zip(remains(range(1, 121)), map(draw, range(1, 121)))
    spread = np.std([100 * (each[HOLES[1]].sum() + error[slump].sum()) for each, error in left])
    assert total.volume_sigma == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize(
    ("reach", "change", "warned", "tails"),
    [(2, -6, False, ()), (9, -6, True, ()), (20, -6, True, ()), (9, 2, True, ()), (9, -6, True, PATCHY)],
)
def test_change_that_runs_past_its_outline_is_not_taken_for_error(reach, change, warned, tails):
    fading, misses = np.clip(1 - ndimage.distance_transform_edt(~HOLES[1]) / (reach + 0.5), 0, 1), []
    for seed in range(3):
        values, monitor = draw(seed) + change * fading, Monitor()
        result = corrected(values, monitor, tails)
        errors = replace(errors_of(values, tails=tails), data=result.difference)
        found = measured(HOLES[1:2], errors, result.record)[0]
        misses.append((found.mean - change) / found.sigma)
        assert ("change-spreads" in {each.key for each in monitor.doubts}) == warned and found.sigma < 1
    assert np.abs(misses).max() < 3


@pytest.mark.parametrize("tails", [(), PATCHY])
def test_a_blunder_beside_an_outline_is_not_carried_into_it(tails):
    blunder = 30.0 * (np.hypot(ROWS - 50, COLS - 70) < 2.2) * STABLE
    clean, spoilt = (
        corrected(draw(0) + each, tails=tails).difference.read(square(SIDE).whole) for each in (0, blunder)
    )
    assert abs((spoilt - clean)[HOLES[0]].mean()) < 0.12


def test_the_check_finds_the_right_model_right_and_a_record_repeats_it():
    result, _ = once()
    assert result.check.held.mean() > 0.9 and result.check.ratio < 0.7
    assert result.term.done.calibration == pytest.approx((1.05, 0), abs=0.2)
    assert np.std(result.check.after / result.check.sigma) == pytest.approx(1, abs=0.12)
    assert (
        sum(np.array(result.check.columns()["patches"]) * result.check.columns()["area_m2"])
        < 3 * 100 * SIDE**2
    )
    again = check_again(
        stable_sample(draw(0), STABLE),
        errors_of(draw(0)),
        AlignmentRecord.from_dict(result.record.to_dict()),
        Monitor(),
    )
    np.testing.assert_allclose(
        [again.after, again.sigma], [result.check.after, result.check.sigma], atol=0.02
    )


def test_a_correction_that_does_not_help_is_skipped_with_its_reason():
    white = np.random.default_rng(2).normal(size=ROWS.shape)
    for values, stable, parts, reason in (
        (white, STABLE, PARTS, "does not help"),
        (draw(0), None, PARTS, "all the ground counts as stable"),
        (white, STABLE, (Component("nugget", 0, 1.0),), "no range long enough"),
        (draw(0), (ROWS < 14) & (COLS < 14), PARTS, "too little stable ground"),
    ):
        result = correct(stable_sample(values, stable), errors_of(values, parts), None, Monitor())
        assert reason in result.statement and result.record is None
        np.testing.assert_allclose(result.difference.read(square(SIDE).whole), values, atol=1e-5)


def test_bars_follow_the_ground_around_an_outline_where_the_model_does_not():
    loud = np.where(ROWS > 85, 1.4, 0.35)
    result = corrected(draw(0) * loud)
    scaled, bare = (
        measured(HOLES, replace(errors_of(draw(0)), data=result.difference), each)
        for each in (result.record, once()[1])
    )
    np.testing.assert_allclose([scaled[n].sigma / bare[n].sigma for n in (0, 1)], [0.35, 1.4], rtol=0.3)


def test_pixels_keep_their_own_noise_where_the_long_ranges_are_quiet():
    """The noise reaches far enough to be kriged, but patches average it out."""
    noise, long = Component("gaussian", 35, 0.1, False), Component("spherical", 300, 2.0, False)
    rng, quiet = np.random.default_rng(1), ROWS < 75
    values = correlated_field([noise], square(SIDE), rng)
    values += correlated_field([long], square(SIDE), rng) * np.clip((ROWS - 75) / 20, 0, 1.4)
    errors = Errors(source(values), ErrorModel((noise, long)), use=Use.MEANS)
    result = correct(stable_sample(values, STABLE), errors, None, Monitor())
    whole, done = square(SIDE).whole, result.record.correction
    scores = result.difference.read(whole) / Remaining.of(result.record).sigma(errors).read(whole)
    assert np.median(np.exp(done.scale[:30])) < 0.1
    assert np.mean(np.abs(scores[quiet]) < 1.96) > 0.94


def test_among_patchy_outliers_bars_always_follow_the_ground_and_still_hold_where_it_is_even():
    result, _ = once(PATCHY)
    assert result.term.done.calibration[1] >= 0.4
    assert np.std(result.check.after / result.check.sigma) == pytest.approx(1, abs=0.12)


@pytest.mark.parametrize("truth", [0.3, 1, 4])
def test_calibration_finds_a_wrong_level_and_leaves_a_right_one(truth):
    rng, size = np.random.default_rng(3), np.repeat([0, 1], [900, 300])
    after, ones = rng.normal(0, truth**0.5, 1200), np.ones(1200)
    check = Withheld(size, ones, after * np.where(size, 8, 2), after, ones, rng.lognormal(0, 1, 1200))
    assert check.calibration() == pytest.approx((truth, 0), rel=0.1) and check.ratio == pytest.approx(
        0.5 / 4 ** (1 / (1 + 3**0.5))
    )
    varying = replace(check, after=after * check.local**0.3)
    assert varying.calibration() == pytest.approx((truth, 0.6), rel=0.12)
    assert varying.calibrated(*varying.calibration()).held.mean() == pytest.approx(0.95, abs=0.015)


def test_local_misses_are_one_under_the_model():
    kriging, matrix, means, noise, _ = small()
    data = np.random.default_rng(4).multivariate_normal(
        0 * noise, means @ matrix @ means.T + np.diag(noise), 300
    )
    found = [LocalMisses(kriging, each).at(np.array([2, 8]), np.array([20, 9])) for each in data]
    np.testing.assert_allclose(np.mean(found, axis=0), 1, atol=0.15)
