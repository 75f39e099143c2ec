"""The steps of fitting a DEM to points, and of check points, against least squares written out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import InputError, Monitor
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.stable import StableMask
from dem_uncertainty.core.points import aligning, checkpoints, control, folds
from dem_uncertainty.core.points.control import Fit
from dem_uncertainty.core.points.probing import Heights, Probe, at_points
from dem_uncertainty.core.statistics.robust import nmad
from dem_uncertainty.core.synthetic.surfaces import moved
from support.arrays import close, evenly, mountains, normal, said, source, weighted_fit

GROUND, GRID = mountains(128), Grid(128, 128, 10, 7)
ROWS, COLS = np.random.default_rng(0).uniform(20, 108, (2, 120))
Z, LABELS = ndimage.map_coordinates(GROUND, [ROWS - 0.5, COLS - 0.5]), np.arange(120) % 6
BASIS = control.surface_basis(GRID, ROWS, COLS)[:3]


def problem(dem, z=Z):
    return control._Problem(Probe(source(dem), ROWS, COLS, Monitor()), z, BASIS)


def test_the_robust_fit_is_tukeys_even_where_a_third_are_blunders():
    values = (
        np.array([40, 3, -2]) @ BASIS + 0.1 * evenly(120) + 9 * (np.arange(120) % 3 == 0) * (1 + BASIS[1])
    )
    found, weights = control._robust(BASIS, values)
    misses = values - found @ BASIS
    scale = 1.4826 * np.median(np.abs(misses)) * (1 + 2.5 * 3 / 117)
    close(weights, np.maximum(1 - (misses / 4.685 / scale) ** 2, 0) ** 2, atol=2e-3)
    close(found, weighted_fit(BASIS.T, values, weights))
    close(found, [40, 3, -2], atol=0.15)


def test_a_fits_sigma_is_the_jackknifes_or_that_of_independent_errors_if_larger():
    own = problem(GROUND, Z + 0.3 * normal(120) + 0.4 * normal(6, seed=1)[LABELS])
    shift, shares = np.array([0.2, -0.1]), np.array([0.5, 0.8])
    fit, (design, values, _) = own.judged(shift, np.eye(2), shares, LABELS), own.linear(shift, np.eye(2))
    found, weights = control._robust(design, values)
    others = np.array([weighted_fit(design.T, values, weights * (n != LABELS)) for n in range(6)])
    close(fit.misses, values - np.sum(others[LABELS].T * design, axis=0))
    plain = (
        np.linalg.inv(design * weights @ design.T)
        * np.sum((weights * (values - found @ design)) ** 2)
        / (weights.sum() - 5)
    )
    jackknife = 5 / 6 * np.sum((others - found) ** 2, axis=0)
    assert 0 < np.sum(jackknife > plain.diagonal()) < 5
    growth = np.sqrt(np.maximum(jackknife / plain.diagonal(), 1)) / 0.85 / np.r_[1, 1, 1, shares]
    close(fit.covariance, plain * np.outer(growth, growth))
    close([*fit.shift, fit.scale], [*(shift + found[3:]), 1.4826 * np.median(np.abs(fit.misses))])


def test_a_shift_settles_where_the_misses_are_least():
    shift, spread = problem(moved(GROUND, 1.7, -2.4) + 5, Z + 0.3 * evenly(120)).settled(
        np.zeros(2), np.eye(2)
    )
    close([*shift, spread], [-1.7, 2.4, 0.3 * (1 + 12.5 / 115)], atol=0.04)
    assert problem(GROUND).settled(np.array([90.0, 0]), np.eye(2))[1] == np.inf


@pytest.mark.parametrize(("relief", "noise", "directions"), [(1, 0, 2), (1, 2, 2), (0, 2, 0)])
def test_the_share_of_the_slopes_that_is_terrain(relief, noise, directions):
    smooth = ndimage.gaussian_filter(GROUND, 2, mode="wrap")
    dem = relief * smooth + noise * normal(128, 128)
    own = problem(dem, relief * ndimage.map_coordinates(smooth, [ROWS - 0.5, COLS - 0.5]))
    axes, shares = own.measurable(np.zeros(2))
    assert axes.shape == (2, directions)
    true, seen = (problem(each).linear(np.zeros(2), axes)[0][3:].var(axis=1) for each in (smooth, dem))
    close(shares, true / seen, atol=0.2 if noise else 0.03)


@pytest.mark.parametrize(("rows", "cols"), [(15.4, -11.7), (-8.2, 18.6)])
def test_a_large_shift_is_searched_for_despite_an_offset_a_tilt_and_blunders(rows, cols):
    z = Z + np.array([300, 40, -25]) @ BASIS + 200 * (np.arange(120) % 15 == 0)
    found = control._search(source(moved(GROUND, rows, cols)), Heights(ROWS, COLS, z, ""), BASIS, Monitor())
    close(found, [-rows, -cols], atol=0.02)


def test_on_a_large_dem_the_search_is_on_an_overview(monkeypatch):
    monkeypatch.setattr(control, "OVERVIEW_SIDE", 64)
    found = control.fit_control(
        source(moved(GROUND, -17.5, 15.2)), Heights(ROWS, COLS, Z + 0.1 * normal(120), ""), None, 1, Monitor()
    )
    close(found.chosen.shift, [17.5, -15.2], atol=0.02)
    close(found.spread[:3, :3], np.diag([1, 1 / 12, 1 / 12]), atol=1e-4)


def fit_with(misses, size=1, shift=(0.0, 0.0), sigma=0.01):
    axes = np.eye(2)[:, : 2 * any(shift)]
    return Fit(
        np.array(shift), axes, np.zeros(size), sigma**2 * np.eye(size + axes.shape[1]), None, misses, 1.0
    )


@pytest.mark.parametrize(
    ("gain", "folds_", "better"), [(4.9, 6, False), (5.1, 6, True), (30, 1, False), (30, 2, True)]
)
def test_a_larger_fit_must_gain_for_each_coefficient_and_in_more_than_one_fold(gain, folds_, better):
    worse = np.sqrt(1 + np.expm1(gain / 120) * 6 / folds_ * (folds_ > LABELS)) - 1e-6 * (LABELS == 5)
    assert control.is_better(fit_with(np.ones(120), 3), fit_with(worse), LABELS) == better


def test_fits_are_compared_on_clipped_misses_without_what_is_a_blunder_to_both():
    first, second = (
        replace(fit_with(np.array([1, -5, 9.3, 9.5, 30])), scale=1.5),
        fit_with(np.array([1, 1, 30, 30, 2])),
    )
    squares, used = control._loss(first, second)
    assert (squares.tolist(), used.tolist()) == ([1, 20.25, 20.25, 20.25], [True, True, True, False, True])


@pytest.mark.parametrize("pixels", [0.5, 3])
def test_a_shift_must_gain_more_than_the_luckiest_place_within_its_reach(pixels):
    luck = 2 * min(pixels, 1) ** 2 * (2.5 + np.sqrt(np.log1p(np.pi * pixels**2))) / 120**0.5
    found = [
        control._is_real(
            fit_with(np.ones(120), 1, (0.6 * pixels, -0.8 * pixels), pixels / ratio),
            fit_with(np.full(120, np.exp(share * luck / 2))),
        )
        for share, ratio in ((0.99, 9), (1.01, 9), (1.01, 3.3))
    ]
    assert found == [False, True, False]


@pytest.mark.parametrize(
    ("count", "fits"), [(7, 1), (8, 3), (11, 3), (12, 4), (13, 4), (14, 5), (17, 5), (18, 6)]
)
def test_a_fit_is_tried_with_two_points_for_each_coefficient_and_two_more(count, fits):
    angles = 2.4 * np.arange(count)
    rows, cols = 64 + 58 * np.sqrt(np.arange(1, count + 1) / count) * np.array(
        [np.cos(angles), np.sin(angles)]
    )
    z = ndimage.map_coordinates(GROUND, [rows - 0.5, cols - 0.5]) + 0.1 * normal(count)
    assert (
        len(control.fit_control(source(GROUND), Heights(rows, cols, z, ""), None, 1, Monitor()).tried) == fits
    )


@pytest.mark.parametrize(
    ("wrong", "up", "keys"),
    [(12, 9, ["points-rejected"]), (13, 9, ["weak-evidence"]), (0, -11, ["datum"])],
)
def test_aligned_points_keep_their_residuals_and_many_blunders_are_weak_evidence(wrong, up, keys):
    dem, monitor = source(GROUND - up, 10, 7), Monitor()
    z = (
        at_points(dem, StableMask(), ROWS, COLS, monitor).heights
        + up
        + 0.2 * evenly(120)
        + 30 * (np.arange(120) < wrong)
    )
    found = aligning.align_to_points(dem, StableMask(), Heights(ROWS, COLS, z, ""), None, 1, monitor)
    assert [
        each.key for each in monitor.doubts if each.key != "simplified"
    ] == keys and found.blunder.sum() == wrong
    changes = found.control.chosen.changes[found.control.folds.labels, 0]
    close(
        [found.before + found.record.shift[2], found.left_out],
        [found.after, found.after - changes[np.argsort(found.control.sample)]],
        atol=1e-3,
    )
    close(found.before[wrong:], -up - 0.2 * evenly(120)[wrong:], atol=1e-3)
    assert (
        "The DEM moves " + f"{found.record.shift[2]:.2f}".replace("-", "−")[:-1] in found.headline
        and "east" not in found.headline
    )


def test_a_pixels_own_plane_gives_a_planes_height_anywhere_in_it():
    rows, cols = np.indices((128, 128)) + 0.5
    found = at_points(
        source(3 * rows - 2 * cols), StableMask(), np.r_[ROWS, -0.1, 128], np.r_[COLS, 5, 5], Monitor()
    )
    close([found.own, found.heights], [np.r_[3 * ROWS - 2 * COLS, np.nan, np.nan]] * 2, atol=5e-3)


@pytest.mark.parametrize("white", [0, 0.5, 1])
def test_bilinear_residuals_are_scaled_by_the_independent_share_that_they_lost(white):
    rng = np.random.default_rng(1)
    rows, cols = rng.uniform(1, 299, (2, 60_000))
    between = (
        3
        * (
            white**0.5 * ndimage.map_coordinates(normal(300, 300), [rows - 0.5, cols - 0.5], order=1)
            + (1 - white) ** 0.5 * rng.normal(size=60_000)
        )
        + 7
    )
    found = checkpoints._pixel_errors(between, 5 * between, rows, cols)
    close(found.std(), 3, 0.05)
    assert checkpoints._pixel_errors(between, own := 1.09 * found, rows, cols) is own
    close(checkpoints._pixel_errors(between, 1.11 * found, rows, cols), found)


@pytest.mark.parametrize(
    ("median", "count", "biased"),
    [(0.99, 400, False), (-1.01, 400, True), (1.59, 25, False), (1.61, 25, True)],
)
def test_a_median_beyond_half_an_nmad_and_beyond_chance_is_a_bias(median, count, biased):
    limits = " ".join(checkpoints._limits({"MEDIAN": median, "NMAD": 2}, count))
    assert ("off the points" in limits, "by 23%" in limits) == (biased, count == 25)


@pytest.mark.parametrize(("every", "tailed"), [(100, False), (25, True)])
def test_the_check_points_tail_is_the_variance_beyond_the_nmads(every, tailed):
    rows, cols = np.divmod(np.arange(0, 10_000, 37), 100) + np.full((2, 1), 5.5)
    errors = 2 * evenly(len(rows))
    errors[::every] = 10 * np.resize([1, -1], len(errors[::every]))
    dem = source(np.full((128, 128), 50))
    points = Heights(rows, cols, 49 - errors, "")
    found = checkpoints.modelled(
        dem, points, at_points(dem, StableMask(), rows, cols, Monitor()), rows > 0, 1, Monitor()
    )
    close(
        [found.residuals, found.model.variance + 0 * rows], [errors + 1, nmad(errors) ** 2 + 0 * rows], 1e-5
    )
    close([each.variance for each in found.model.tails], [errors.var() - nmad(errors) ** 2] * tailed, 1e-4)


def test_folds_are_blocks_marks_or_groups_of_tracks():
    lattice = np.indices((16, 16)).reshape(2, -1).T * (10, 9) + normal(256, 2)
    labels = folds.folds(lattice).labels.reshape(16, 16)
    assert len(np.unique(labels)) == 16 and (labels == labels[::4, ::4].repeat(4, 0).repeat(4, 1)).all()
    assert folds.folds(np.array([[0, 5], [5, 0], [0.01, 5.02]])).labels.tolist() == [0, 1, 0]
    tracks = np.arange(256) // 4
    labels, words = folds.folds(np.c_[3 * tracks, np.arange(256) % 4], tracks)
    assert (
        words == "each of 32 groups of tracks"
        and len(set(zip(labels, tracks // 2))) == len(set(labels)) == 32
    )
    assert [folds.folds(lattice, np.arange(256).clip(most - 1, most + 1)).words for most in (179, 180)] == [
        "each of 3 tracks", "each of 8 stretches of track",
    ]  # fmt: skip


@pytest.mark.parametrize(
    ("gain", "scale", "keys"), [(0.09, 0.7, []), (0.11, 1, ["shifted"]), (0.01, 0.65, ["shifted"])]
)
def test_a_shift_is_warned_of_if_it_explains_a_tenth_or_much_narrows_the_robust_spread(
    gain, scale, keys, monkeypatch
):
    still, fit = (
        fit_with(np.full(9, 2.0)),
        replace(fit_with(np.full(9, 2 * (1 - gain) ** 0.5), 1, (1, 1)), scale=scale),
    )
    monkeypatch.setattr(
        checkpoints,
        "fit_control",
        lambda *_: control.Control(fit, [still, fit], np.arange(9), None, None, True),
    )
    assert said(checkpoints.share_of_shift, source(GROUND), None, np.ones(9), 1) == keys


def test_the_usual_figures_and_the_points_that_count():
    found = checkpoints.accuracy(np.arange(-4.0, 7))
    close(list(found.values()), [1, 1, 3 * 1.4826, 11**0.5, 11**0.5, 5, 5.5])
    dem, points = source(np.where(np.indices((128, 128))[0] < 30, np.nan, GROUND)), Heights(ROWS, COLS, Z, "")
    at = at_points(dem, StableMask().where(source(np.indices((128, 128))[1] < 60)), ROWS, COLS, Monitor())
    used = checkpoints.usable_points(dem, at, points, 5)
    assert (used == (ROWS > 30.5) & (COLS < 60)).all()
    with pytest.raises(InputError, match="Too few points"):
        checkpoints.usable_points(dem, at, points, used.sum() + 9)


@pytest.mark.parametrize(("size", "blunder"), [(4.6, False), (5.3, True)])
def test_a_point_is_a_blunder_beyond_five_robust_sigma(size, blunder):
    dem, errors = source(GROUND), np.r_[size, evenly(119)]
    z = at_points(dem, StableMask(), ROWS, COLS, Monitor()).heights + 0.5 * errors
    found = aligning.align_to_points(dem, StableMask(), Heights(ROWS, COLS, z, ""), None, 1, Monitor())
    assert found.blunder.sum() == blunder and not found.record.tilt
