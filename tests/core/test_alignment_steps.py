"""The steps of the shift and the plane, and their record, against least squares written out and exact scenes."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Monitor
from dem_uncertainty.core.alignment import align as align_module
from dem_uncertainty.core.alignment import pair as pair_module
from dem_uncertainty.core.alignment import plane, shift
from dem_uncertainty.core.alignment.align import _gradient, _report, align
from dem_uncertainty.core.alignment.applying import recorded_motion
from dem_uncertainty.core.alignment.pair import AlignOptions, Pair, _supported
from dem_uncertainty.core.estimation.screening import Screening
from dem_uncertainty.core.grids.grid import Grid, block_means
from dem_uncertainty.core.grids.motion import Motion
from dem_uncertainty.core.grids.stable import LeftOut
from dem_uncertainty.core.model.record import AlignmentRecord
from dem_uncertainty.core.statistics.robust import nmad
from dem_uncertainty.core.synthetic.surfaces import moved
from support.arrays import close, mask_of, mountains, normal, said, source, weighted_fit

GRID = Grid(96, 128, 10, 7)
ROWS, COLS = np.indices(GRID.whole.shape)
EAST, NORTH = (COLS + 0.5) / 128 - 0.5, 0.5 - (ROWS + 0.5) / 96
GROUND = mountains(128)[:96]


def test_the_plane_is_tukeys_fit_to_all_the_pixels():
    rng = np.random.default_rng(0)
    values = 3 + 4 * EAST - 2 * NORTH + rng.gamma(2, 0.2, EAST.shape)
    design, weights = np.c_[np.ones(EAST.size), EAST.ravel(), NORTH.ravel()], np.ones(EAST.size)
    for _ in range(30):
        fit = weighted_fit(design, values.ravel(), weights)
        misses = values.ravel() - design @ fit
        weights = np.maximum(1 - (misses / 3.5 / nmad(misses)) ** 2, 0) ** 2
    close(plane.fit_plane(source(values), 0, 1, Monitor(), tilt=True).coefficients, fit, atol=2e-3)


def test_a_cells_pull_and_weight_are_tukeys_function_and_its_slope():
    values = np.linspace(-2, 5, 48).reshape(6, 8)
    used, weights, pull = plane._cell_heights(source(values + 1), np.array([1.0, 0, 0]), 9.0, 2, Monitor())

    def tukey(x):
        return x * (1 - (x / 9) ** 2) ** 2

    close(pull, 4 * block_means(tukey(values), 2), 1e-5)
    close(weights, used * np.mean(tukey(values + 1e-4) - tukey(values - 1e-4)) / 2e-4, 1e-5)


@pytest.mark.parametrize("across", [3, 6])
def test_a_tilt_is_supported_by_walds_test_on_groups_of_cells(across):
    cells, rng = np.indices((12, 18)).reshape(2, -1), np.random.default_rng(1)
    terms, weights, misses = (
        np.vstack([np.ones(216), cells / 9]),
        rng.uniform(1, 3, 216),
        rng.normal(size=216),
    )
    groups = cells[0] * across // 12 * 10 + cells[1] * across // 18
    changes = [weighted_fit(terms.T, misses * (groups == each), weights)[1:] for each in np.unique(groups)]
    tilt = np.array([1.0, -2])
    tilt *= (
        11 * (1 + 27 / across**2) / (tilt @ np.linalg.solve(np.transpose(changes) @ changes, tilt))
    ) ** 0.5
    found = [
        plane._tilt_is_supported(cells + 5, terms, weights, misses, each * tilt, across)
        for each in (0.99, 1.01)
    ]
    assert found == [False, True]


@pytest.mark.parametrize(("share", "keys"), [(0.41, []), (0.39, ["alignment-weak"])])
def test_a_tilt_is_measured_on_a_strip_of_two_fifths_of_the_scene(share, keys):
    # From a strip along one side, the scene's mean leverage is 2 + (1 + 3 (1 − share)²) / share².
    values = np.where(share > EAST + 0.5, normal(96, 128), np.nan)
    assert said(plane.fit_plane, source(values), 0, 1, tilt=True) == keys


@pytest.mark.parametrize(
    ("rows", "cols", "found"), [(17, -30, True), (-25, 36, True), (31, 0, False), (0, 41, False)]
)
def test_the_search_for_a_large_shift_reaches_three_tenths_of_the_grid(rows, cols, found):
    ground = mountains(256) + np.indices((256, 256))[1] * 9
    dem, reference = ground[50 + rows : 146 + rows, 50 + cols : 178 + cols].copy(), ground[50:146, 50:178]
    dem[40:50, 40:70] = np.nan
    assert (shift._best_match(dem, reference).tolist() == [rows, cols]) == found


@pytest.mark.parametrize("block", [0, 8])
def test_a_shift_and_its_covariance_are_those_of_the_regression_on_the_gradient(block):
    noise = np.random.default_rng(2).uniform(-0.5, 0.5, (128, 128))
    dem, padded = mountains(128) + noise, np.pad(mountains(128), 1, constant_values=np.nan)
    tiles = shift._Tiles(source(dem), source(mountains(128)), 99, 1, Monitor())
    found = shift._refined(tiles, np.array([0.6, -0.4]), block, 1e-4)
    rows, cols = np.indices((128, 128))[:, 2:-2, 2:-2].reshape(2, -1)
    rises = [ndimage.sobel(padded, n)[3:-3, 3:-3].ravel() / 8 for n in (0, 1)]
    levels = (
        np.c_[rows**0, rows, cols] if not block else (rows // 8 * 16 + cols // 8)[:, None] == np.arange(256)
    )
    layers = np.c_[noise[2:-2, 2:-2].ravel(), rises[0], rises[1]]
    layers -= levels @ np.linalg.solve(1.0 * levels.T @ levels, levels.T @ layers)
    weighted = layers[:, 1:].T * (1 - (layers[:, 0] / 3.5 / nmad(layers[:, 0])) ** 2) ** 2
    groups = rows * 7 // 128 * 7 + cols * 7 // 128
    pulls = np.linalg.solve(weighted @ layers[:, 1:], weighted) * layers[:, 0]
    scores = np.array([np.bincount(groups, each) for each in pulls])
    close(np.trace(found.covariance), np.trace(scores @ scores.T) * 49 / 46 / 0.8**2, 0.15)
    close([*found.pixels, found.spread], [*scores.sum(axis=1), 1.4826 / 4], atol=0.01)


@pytest.mark.parametrize(
    ("agreement", "count", "directions"),
    [(0.075, 1e6, 1), (0.085, 1e6, 2), (0.29, 1600, 1), (0.31, 1600, 2), (0.69, 100, 1), (0.71, 100, 2)],
)
def test_a_direction_is_measurable_if_the_gradients_correlate_beyond_chance(agreement, count, directions):
    tiles, own, other = SimpleNamespace(heights=np.ones((1, 4, 4))), np.diag([2e3, 9e3]), np.diag([8e3, 9e3])
    axes = shift._measurable(
        np.array([[4e3 * agreement, 50], [-50, 9e3]]), own, other, np.array([count]), tiles
    )
    close(np.abs(axes), np.eye(2)[:, 2 - directions :])


def test_slopes_within_the_rounding_of_high_ground_are_not_measurable():
    found = [
        shift._measurable(
            *[np.eye(2) * 100 * rise**2] * 3,
            np.array([99]),
            SimpleNamespace(heights=np.full((1, 4, 4), 4000)),
        ).size
        for rise in (0.0017, 0.0021)
    ]
    assert found == [0, 4]


def test_a_large_grids_shift_is_carried_down_from_its_overview(monkeypatch):
    monkeypatch.setattr(shift, "OVERVIEW_SIDE", 48)
    dem = moved(mountains(384), 21.3, -30.6)
    close(
        shift.measure_shift(source(dem), source(mountains(384)), 1, Monitor()).pixels,
        [-21.3, 30.6],
        atol=0.02,
    )
    reduced = shift._reduced(source(dem, 10, 7), 5)
    assert reduced.grid == Grid(77, 77, 50, 35)
    close(reduced.read(reduced.grid.whole.moved(1, 2))[:70, :70], block_means(dem, 5)[1:71, 2:72], 1e-5)


def test_bilinear_resampling_is_chosen_for_a_noisy_dem_and_not_for_a_noisy_reference():
    noise, ground = normal(128, 128), mountains(128)
    pairs = (
        (moved(ground, 0.5, 0.5) + 9 + 2 * noise, ground),
        (moved(ground, 0.5, 0.5) + 9, ground + noise / 9),
    )
    found = [shift._Tiles(source(dem), source(other), 9, 1, Monitor()) for dem, other in pairs]
    assert [shift._bilinear_fits_better(each, np.full(2, -0.5)) for each in found] == [True, False]


@pytest.mark.parametrize(
    ("size", "sigma", "directions", "kept", "keys"),
    [
        (0.32, 0.1, 2, False, []),
        (0.34, 0.1, 2, True, []),
        (3, 0.34, 2, True, []),
        (3, 0.37, 2, True, ["alignment-weak"]),
        (3, 0.1, 1, True, ["shift-unmeasured"]),
        (3, 0.1, 0, False, ["shift-unmeasured"]),
    ],
)
def test_a_shift_must_exceed_its_own_uncertainty(size, sigma, directions, kept, keys):
    measured = shift.Shift(size * np.array([0.6, -0.8]), sigma**2 * np.eye(2), directions)
    assert (_supported(measured, GRID, Monitor()) is measured, said(_supported, measured, GRID)) == (
        kept,
        keys,
    )


def test_the_record_holds_the_fit_in_metres_and_on_its_cells(monkeypatch):
    monkeypatch.setattr(plane, "CELLS", 32)
    dem = moved(mountains(128), 0.5, -1.5)[:96] + 0.1 * normal(96, 128) + 2 + 4 * EAST - 3 * NORTH
    dem[50:70, 50:70] += 30
    stable = (COLS > 1) & (COLS < 124) & (ROWS > 1) & (ROWS < 94)
    found = align(
        source(dem, 10, 7),
        source(GROUND, 10, 7),
        replace(mask_of(stable), declared=False),
        AlignOptions(reference_is_newer=True, systematic=False),
        Monitor(),
    )
    record, whole = found.record, GRID.whole
    close([*record.shift, *found.tilt], [15, 3.5, -2, -4 / 1280, 3 / 672], 0.03)
    close(record.shift_covariance, found.measured.covariance[::-1, ::-1] * [[100, -70], [-70, 49]])
    assert (record.cell, record.span, record.screened_cell) == ((4, 4), (24, 32), 0.5)
    assert record.stable[[0, 0, 15], [0, 5, 15]].tolist() == [64, 128, 0]
    used = found.mask.read(whole)
    close(found.before, (GROUND - dem)[used], atol=1e-3)
    close(found.after, found.difference.read(whole)[used], atol=1e-3)
    assert recorded_motion(replace(record, origin=(3, 5)), Monitor()) == Motion(
        *record.shift[:2], 0, 0, (51, 69)
    )


def test_the_records_gradient_is_the_rise_per_metre_on_at_most_32_cells():
    found = _gradient(source(3.0 * COLS + 1.4 * ROWS, 10, 7), np.ones((48, 64)), Monitor())
    close(found, np.multiply.outer([0.3, -0.2], np.ones((24, 32))), 1e-3)


@pytest.mark.parametrize(
    ("up", "spread", "keys"), [(9.5, 1, []), (-10.5, 1, ["datum"]), (14, 5, []), (16, 5, ["datum"])]
)
def test_an_offset_over_ten_metres_and_three_nmads_may_be_a_datum(up, spread, keys):
    record = replace(AlignmentRecord.of_nothing(), shift=(0, 0, up))
    assert (
        said(
            _report,
            SimpleNamespace(record=record, tilt=(0, 0), stable_pixels=9, nmad_before=9, nmad_after=spread),
        )
        == keys
    )


def test_a_shift_that_only_the_overview_shows_is_given_in_the_dems_pixels(monkeypatch):
    coarse = shift.Shift(np.array([0.5, -1]), np.eye(2) / 9, 2, 1.0)
    monkeypatch.setattr(shift, "OVERVIEW_SIDE", 43)
    monkeypatch.setattr(shift, "_refined", lambda *given: coarse if len(given) == 4 else shift.NO_SHIFT)
    found = shift.measure_shift(source(GROUND), source(GROUND), 1, Monitor())
    close([found.pixels, *found.covariance], [[1.5, -3], [1, 0], [0, 1]])


def test_spikes_in_the_reference_do_not_spoil_the_shift_through_their_neighbours_gradients():
    dem, spikes = (
        moved(mountains(128), 0.3, -0.2) + 0.3 * normal(128, 128),
        900 * (normal(128, 128, seed=1) > 2.5),
    )
    clean, spoilt = (
        shift._refined(
            shift._Tiles(source(dem), source(mountains(128) + each), 99, 1, Monitor()), np.zeros(2), 8
        )
        for each in (0, spikes)
    )
    close(spoilt.pixels, clean.pixels, atol=1e-3)
    close(np.trace(spoilt.covariance), np.trace(clean.covariance), 0.4)


@pytest.mark.parametrize(("changed", "shifts"), [(4, 1), (6, 2)])
def test_the_shift_is_measured_again_if_a_twentieth_of_the_ground_changed(changed, shifts, monkeypatch):
    classes, calls = np.repeat([5, 3, 0], [changed, 20, 80 - changed]).reshape(10, 10), []
    monkeypatch.setattr(pair_module, "screen", lambda *_: Screening(LeftOut(classes, (0, 0), (10, 13))))
    monkeypatch.setattr(Pair, "shift", lambda *_: calls.append(1) or shift.NO_SHIFT)
    align(
        source(GROUND + normal(96, 128)),
        source(GROUND),
        mask_of(None),
        AlignOptions(systematic=False),
        Monitor(),
    )
    assert len(calls) == shifts


def test_a_shift_that_widens_the_spread_is_left_out(monkeypatch):
    monkeypatch.setattr(Pair, "shift", lambda *_: shift.Shift(np.ones(2), np.eye(2) / 1e4, 2))
    options = AlignOptions(systematic=False, auto_stable=False)
    found = align(source(GROUND + normal(96, 128)), source(GROUND), mask_of(None), options, Monitor())
    assert found.record.shift[:2] == (0, 0) and found.resampling == ""


def test_the_record_holds_what_the_terms_beyond_the_plane_took_off(monkeypatch):
    monkeypatch.setattr(plane, "CELLS", 32)
    monkeypatch.setattr(align_module, "FINE_CELLS", 64)
    both = source(GROUND + 0.1 * normal(96, 128) + 0.02 * GROUND), source(GROUND)
    full, plain = (
        align(*both, mask_of(None), AlignOptions(shift=False, systematic=each), Monitor())
        for each in (True, False)
    )
    taken, (term,) = (
        plain.difference.read(GRID.whole) - full.difference.read(GRID.whole),
        full.record.systematic,
    )
    close(full.record.beyond, block_means(taken, 2), atol=2e-3)
    assert full.record.cells(full.record.beyond, full.record.beyond_cell).cell == (2, 2)
    close(
        [term.cells[0], 0 * GROUND + term.shape[0]],
        [GROUND - GROUND.mean(), 0 * GROUND + GROUND.mean()],
        atol=0.1,
    )
    close(full.record.shift[2], -0.02 * GROUND.mean(), 1e-3)
