"""The check of a correction, and what it may be kriged from, against dense matrices."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage
from scipy.spatial.distance import cdist

from dem_uncertainty.core import Component, ErrorModel, Monitor
from dem_uncertainty.core.change import correction, known_ground, validation
from dem_uncertainty.core.change.correction import check_again, correct
from dem_uncertainty.core.change.known_ground import KnownGround, LocalMisses, outlying, spreading
from dem_uncertainty.core.change.validation import Validation
from dem_uncertainty.core.change.withheld import Withheld, check_withheld
from dem_uncertainty.core.grids.cells import CellGrid
from dem_uncertainty.core.grids.grid import Grid, block_means, block_sums
from dem_uncertainty.core.linear.conditioning import Kriging
from dem_uncertainty.core.linear.corrected_sums import Predictor
from dem_uncertainty.core.model.components import signed_covariance
from dem_uncertainty.core.model.errors import Errors, Use
from dem_uncertainty.core.model.record import AlignmentRecord
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import close, covariance_matrix, evenly, normal, said, source, stable_sample

ROWS, COLS = np.indices((15, 18))
OUTLINE, GAIN = np.hypot(ROWS - 7, COLS - 8) < 2.5, 1 + COLS / 20
PARTS = Component("exponential", 60, 0.3), Component("gaussian", 120, 0.5, False)
KNOWN, NOISE = ~OUTLINE.ravel(), 0.05 + ROWS / 100
FIELD = covariance_matrix(PARTS, ROWS >= 0, 10, 7, np.sqrt(0.3 * GAIN**2 + 0.5))
DATA = (FIELD + np.diag(NOISE.ravel()))[KNOWN][:, KNOWN]
KRIGING = Kriging(
    [signed_covariance([each], 10, 7, 1, 15, 18) for each in PARTS],
    GAIN, np.cumsum(KNOWN).reshape(15, 18) * ~OUTLINE, np.ones((1, 15, 18)), NOISE[~OUTLINE],
)  # fmt: skip
MEANS = np.linalg.cholesky(DATA) @ normal(KNOWN.sum()) + 2
ALONE = Predictor(KRIGING, KRIGING)
HEDGE = Component("exponential", 200, 3.0, False)
HEDGED = Predictor(KRIGING.plus(signed_covariance([HEDGE], 10, 7, 1, 15, 18)), KRIGING)
ADDED = covariance_matrix([HEDGE], ROWS >= 0, 10, 7)
with_and_without_hedge = pytest.mark.parametrize(
    ("predictor", "added"), [(ALONE, 0 * ADDED), (HEDGED, ADDED)]
)


def ground_of(means=MEANS, clipped=None, change=0):
    mean, tamed = np.zeros((2, 15, 18))
    mean[~OUTLINE], tamed[~OUTLINE] = means, means if clipped is None else clipped
    cells, count = CellGrid((0, 0), (2, 2), (15, 18)), (3 + COLS % 2) * ~OUTLINE
    distance = ndimage.distance_transform_edt(~OUTLINE)
    return KnownGround(
        cells,
        count,
        mean,
        tamed,
        1.0 * OUTLINE,
        GAIN,
        distance,
        ROWS**0,
        np.array([0, change]),
        np.zeros((4, 15, 18)),
    )


def predicted(target, used, added):
    """Ordinary kriging's weights on these means, for a target with these covariances."""
    system = np.block(
        [[(DATA + added[KNOWN][:, KNOWN])[used][:, used], np.ones((used.sum(), 1))], [np.ones(used.sum()), 0]]
    )
    weights = np.zeros(len(used))
    weights[used] = np.linalg.solve(system, np.r_[target[used], 1])[:-1]
    return weights


def standardised(means):
    """Each mean's miss by the others, in σ."""
    inverse = np.linalg.inv(DATA + 1e6)
    return inverse @ means / np.sqrt(inverse.diagonal())


@with_and_without_hedge
def test_each_withheld_patch_is_kriged_from_the_others(predictor, added):
    ground = ground_of()
    _, found = check_withheld(ground, NOISE, predictor, [0 * MEANS, MEANS], 70, Monitor())
    blocks = (ROWS // 3 * 6 + COLS // 3)[~OUTLINE]
    full = np.flatnonzero(np.bincount(blocks) >= 4)
    assert len(found.size) == len(full) < 30
    for n in (0, 8, 13, -1):
        inside = blocks == full[n]
        weights = ground.count[~OUTLINE] * inside / ground.count[~OUTLINE][inside].sum()
        left = weights - predicted((DATA + added[KNOWN][:, KNOWN]) @ weights, ~inside, added)
        figures = found.area[n], found.before[n], found.after[n], found.sigma[n] ** 2
        close(figures, [70 * inside.sum(), weights @ MEANS, left @ MEANS, left @ DATA @ left], 1e-3, 1e-4)
        around = LocalMisses(KRIGING, MEANS).at(*np.argwhere(~OUTLINE)[inside].T, np.flatnonzero(inside))
        close(found.local[n], around[:: 1 + (len(around) > 6)].mean())


def test_local_misses_are_the_mean_square_of_those_nearby():
    places, at = np.argwhere(~OUTLINE), np.array([[7, 8], [0, 3], [14, 17]])
    weights = (cdist(at, places) ** 2 + len(places) / 500) ** -2.5
    close(
        LocalMisses(KRIGING, MEANS).at(*at.T), weights @ standardised(MEANS) ** 2 / weights.sum(axis=1), 1e-3
    )


@with_and_without_hedge
def test_a_pixels_remaining_share_is_that_of_ordinary_kriging(predictor, added):
    for row, col in (7, 8), (5, 9):
        target = FIELD[row * 18 + col]
        weights = predicted((target + added[row * 18 + col])[KNOWN], KNOWN[KNOWN], added)
        whole = target[row * 18 + col]
        left = whole - 2 * weights @ target[KNOWN] + weights @ DATA @ weights
        close(correction._left(predictor, [0.3, 0.5], np.array([row]), np.array([col])), [left / whole], 1e-3)


def with_miss(means, index, size):
    unit = np.eye(len(means))[index]
    return means + unit * (size - standardised(means)[index]) / standardised(unit)[index]


@pytest.mark.parametrize(
    ("usual", "size", "found"), [(0.3, 4.4, False), (0.3, -4.6, True), (2, 8, False), (2, 10.5, True)]
)
def test_a_mean_is_outlying_by_the_model_and_by_the_usual_miss(usual, size, found):
    assert outlying(KRIGING, with_miss(usual * MEANS, 40, size)).tolist() == [40] * found


def test_an_outlier_hides_its_neighbours_and_not_one_far_off():
    assert outlying(KRIGING, with_miss(with_miss(0.3 * MEANS, 40, 60), 230, 6)).tolist() == [40, 230]


def rim_of(size):
    """Means that follow the narrowest rim by so many σ."""
    rim = np.maximum(1 - ground_of().distance / 2.5, 0)[~OUTLINE]
    return size * rim / np.sqrt(rim @ np.linalg.solve(DATA + 1e6, rim))


@pytest.mark.parametrize(
    ("size", "change", "found"),
    [(2.4, 1, False), (2.6, 1, True), (-2.6, -1, True), (3, -1, False), (-3, 0, False), (-3.2, 0, True)],
)
def test_a_rim_is_dropped_if_it_follows_its_regions_change_or_stands_out(size, change, found):
    ground = ground_of(change=change)
    close(spreading(ground, KRIGING, rim_of(size)), abs(size) * found * (ground.distance <= 2.25), 1e-3)


@pytest.mark.parametrize(("size", "change", "found"), [(3.9, 0, False), (-4.1, 0, True), (2.6, 1, True)])
def test_among_patches_of_outliers_a_rim_must_stand_out_more_unless_its_region_changed(size, change, found):
    ground = ground_of(rim_of(size), change=change)
    usable = ground.usable & (correction._without_change(ground, KRIGING, Monitor(), patchy=True)[1] == 0)
    assert (usable == (ground.distance > 2.25 * found)).all()


def test_a_rim_counts_less_where_the_ground_around_it_misses_more():
    ground, other = ground_of(change=1), 0.5 * (-1.0) ** (ROWS + COLS)[~OUTLINE]
    means = rim_of(9) + other - rim_of(1) * (rim_of(1) @ np.linalg.solve(DATA + 1e6, other))
    local = LocalMisses(KRIGING, means).at(*np.nonzero(ground.distance < 2.5)).mean()
    assert local > 1.5 and spreading(ground, KRIGING, means).max() == pytest.approx(9 / local**0.5, rel=0.05)


@pytest.mark.parametrize(("size", "warned"), [(4.2, False), (5.5, True)])
def test_change_that_spreads_is_left_out_with_its_share_named(size, warned):
    ground, monitor = ground_of(rim_of(size), change=1), Monitor()
    kriging, following = correction._without_change(ground, KRIGING, monitor)
    usable = ground.usable & (following == 0)
    assert (usable == (ground.distance > 2.25)).all() and (
        (kriging.precision.diagonal() > 0) == usable[~OUTLINE]
    ).all()
    share = f"{1 - ground.count[usable].sum() / ground.count.sum():.1%}"
    assert [share in each for each in monitor.warnings] == [True] * warned


@pytest.mark.parametrize(("size", "dropped"), [(4.4, False), (4.6, True)])
def test_a_mean_that_clipping_moves_far_is_dropped(size, dropped):
    means = 2 + np.eye(len(MEANS))[40] * size * DATA[40, 40] ** 0.5
    kriging = correction._without_change(ground_of(means, 2 + 0 * means), KRIGING, Monitor())[0]
    assert np.flatnonzero(kriging.precision.diagonal() == 0).tolist() == [40] * dropped


@pytest.mark.parametrize("predictor", [ALONE, HEDGED])
def test_both_krigings_lose_the_outliers_and_what_was_dropped_before(predictor):
    true = KRIGING.without(np.array([7]))
    kriging = true if predictor is ALONE else predictor.kriging
    found = correction._without_outliers(ground_of(with_miss(0.3 * MEANS, 40, 60)), kriging, true)
    assert [np.flatnonzero(~each.active).tolist() for each in found] == [[7, 40]] * 2
    assert (found.kriging is found.true) == (predictor is ALONE)


@pytest.mark.parametrize(("share", "whole"), [(0.3, True), (0.95, False)])
def test_whole_means_are_used_if_clipping_cut_down_errors_that_lie_together(share, whole):
    means, _ = correction._better_means(
        ground_of(3 * (MEANS - 2), 3 * share * (MEANS - 2)), NOISE, ALONE, 70, Monitor()
    )
    close(means, 3 * (MEANS - 2) * (1 if whole else share), 1e-5)


def test_known_ground_holds_clipped_means_gains_and_shares():
    rows, cols = np.indices((30, 36))
    inside, sigma = (abs(rows - 14) < 5) & (abs(cols - 14) < 5), 1 + cols / 10
    values = 4 + 0.01 * normal(30, 36) + 9 * inside
    values[0, 0], values[29, 35], values[3, 3:] = 99, -99, np.nan
    errors = Errors(source(values), ErrorModel((Component("nugget", 0, 0.25),)), source(sigma))
    ground = KnownGround.gather(
        stable_sample(values, ~inside), errors, CellGrid.over(errors.data.grid, 3), Monitor()
    )
    used = np.where(ndimage.maximum_filter(inside, 5), np.nan, values)
    clipped = used.clip(4 - 4.5 * sigma, 4 + 4.5 * sigma)
    close(
        [ground.mean, ground.clipped],
        np.nan_to_num([block_means(each, 3) for each in (used, clipped)]),
        atol=1e-3,
    )
    close(
        [ground.gain, ground.wanted],
        [block_means(each + 0 * values, 3) for each in (2 * sigma, inside)],
        1e-3,
    )
    close(ground.fill, block_sums(np.isfinite(used), 3) / 9)
    assert (ground.usable == (ground.count > 2)).all() and ground.change[1] == 1


@pytest.mark.parametrize(
    ("mean", "swing", "sign"), [(0.98, 0, 0), (1.02, 0, 1), (-1.02, 0, -1), (0.01, 0.98, 0), (0.01, 1.02, 1)]
)
def test_a_region_changed_if_its_mean_or_its_cells_differ_from_its_surroundings_by_three_sigma(
    mean, swing, sign
):
    parts = Component("nugget", 0, 0.4), Component("exponential", 50, 0.3, False)
    count, area = 4.0 * OUTLINE, 4 * 70 * OUTLINE.sum()
    rises = np.array([0.4 * 4, 0.3 * (1 - np.exp(-3 * (area / 2) ** 0.5 / 50))])
    of_mean = rises @ (1 / (2 + area / np.array([70, 2500])))
    values = (
        7 + 3 * mean * of_mean**0.5 + 3 * swing * rises.sum() ** 0.5 * np.sign(COLS - 8) * (21 / 16) ** 0.5
    )
    errors, around = Errors(source(ROWS, 10, 7), ErrorModel(parts)), np.array([3 * ~OUTLINE, 21 * ~OUTLINE])
    assert known_ground._changes(errors, ROWS**0, (count, count * values), around, 2 * ROWS**0)[1] == sign


def patches(level, local=None):
    size, local = np.repeat([0, 1], [100, 25]), np.ones(125) if local is None else local
    return Withheld(
        size, 9 + size, 3 + size, 2 * np.sqrt(level * local) * np.resize([1, -1], 125), np.full(125, 2), local
    )


@pytest.mark.parametrize("level", [1, 1.2, 3, 0.25])
def test_a_level_is_believed_as_far_as_it_exceeds_chance_and_its_doubt_is_added(level):
    chance = 1 / 100 + 1 / 25
    believed = max(1 - chance / (np.log(level) ** 2 or 1e-9), 0)
    close(patches(level).calibration(), [level**believed * np.exp(chance * (1 + believed)), 0])


@pytest.mark.parametrize(("spread", "power"), [(0.42, 0), (0.45, 1)])
def test_the_variance_follows_local_misses_if_that_gains_enough(spread, power):
    local = np.exp(spread * np.resize([1, -1], 125))
    assert (np.log(np.cosh(spread)) > 0.06 + 4 / 125) == bool(power)
    assert patches(2, local).calibration()[1] == power
    close(patches(2, local).calibration(patchy=True), [2 * np.exp(2 * (1 / 100 + 1 / 25)), 1])


def check_of(**more):
    ones = np.ones(1)
    return Validation(
        9 * ones, 50 * ones, ones, 2 * ones, ones, ones, ones, 96 * ones, 96, False, ones, **more
    )


def test_the_table_of_the_check_has_the_corrected_patches_below():
    check = check_of(withheld=patches(4))
    columns = check.columns()
    close(
        [columns[name] for name in ("area_m2", "coverage", "corrected", "rms_plain", "rms")],
        [[9, 9, 10], [0.96, 0, 0], [0, 1, 1], [2, 3, 4], [2, 4, 4]],
    )
    assert (
        "from 3.2 to 4.0 m, and 0% of" in check.withheld.statement
        and np.isnan(columns["sig_short"][1:]).all()
    )
    assert (check_of(withheld=patches(1)).final_coverage, check_of().final_coverage) == (100, 96)


@pytest.mark.parametrize(("missed", "keys"), [(18, []), (19, ["check-failed"])])
def test_corrected_bars_fail_if_clearly_under_88_in_100_hold(missed, keys):
    assert said(check_of().after, replace(patches(1), after=9.0 * (np.arange(125) < missed))) == keys


def test_the_folds_are_a_chequerboard_and_the_quantiles_are_in_nmads():
    rows, cols = np.indices((20, 28))
    assert (validation._fold(Grid(20, 28, 1, 1), rows, cols) == (rows // 5 + cols // 7) % 2).all()
    z = 3 * evenly(5000)
    normal_, before, after = validation._quantiles(
        SimpleNamespace(lattices=[SimpleNamespace(values=z)], inverses=[z**-2])
    )
    close([after, normal_[[0] * 81]], [normal_, [-3.0902] * 81], atol=0.04)
    close(before, normal_**3 / 0.6745**2, 0.04, 1e-3)


def test_a_corrections_record_holds_its_cells_what_it_used_and_what_is_left(monkeypatch):
    monkeypatch.setattr(correction, "MOST_CELLS", 700)
    monkeypatch.setattr(Withheld, "calibration", lambda _, patchy: (1.7, 0.6))
    parts, (rows, cols) = (
        (Component("nugget", 0, 0.1), Component("gaussian", 300, 1.0, False)),
        np.indices((72, 78)),
    )
    inside = (abs(rows - 34) < 9) & (abs(cols - 40) < 9)
    values = correlated_field(parts, Grid(72, 78, 10, 7), np.random.default_rng(0))
    values[60:63, 9:12] += 3
    stable, errors = (
        stable_sample(values, ~inside, dy=7),
        Errors(source(values, 10, 7), ErrorModel(parts), use=Use.MEANS),
    )
    found = correct(
        stable, errors, replace(AlignmentRecord.of_nothing(), cell=(6, 6), offset=True), Monitor()
    )
    done, kriging, at = found.record.correction, found.term.kriging, np.indices((24, 26)).reshape(2, -1)
    close([done.cell, done.kriged], [0.5, 4.5 * 70**0.5])
    close(done.unused, np.where(done.labels > 0, block_means(1.0 * inside, 3), 1), atol=1e-3)
    assert done.labels[20, 3] == 0 and (done.labels > 0).sum() == done.labels.max() == len(done.means)
    local = LocalMisses(kriging, kriging.means(block_means(np.where(inside, np.nan, values), 3))).at(*at)
    close(np.exp(done.scale).ravel(), 1.7 * local**0.6, 1e-3)
    close(
        np.exp(done.left).ravel() / np.maximum(1.7 * local**0.6, 1),
        correction._left(Predictor(kriging, kriging), [0, 1], *at),
        1e-3,
    )
    again = check_again(stable, errors, found.record, Monitor())
    close([found.check.area.max(), again.area.max()], 25 * 9 * 70)


def test_a_smooth_function_is_worked_out_at_about_900_cells():
    asked = []
    found = correction._everywhere(
        lambda rows, cols: asked.append(len(rows)) or 3.0 * rows - cols, CellGrid((0, 0), (1, 1), (97, 133))
    )
    close(found, np.subtract.outer(3 * np.arange(97), np.arange(133)), atol=1e-9)
    assert 900 < asked[0] < 1050
