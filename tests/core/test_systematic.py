"""Systematic terms: planted ones are found, chance ones are not, and their uncertainty is carried."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Component, ErrorModel, Monitor, Options, Shape, analyse_arrays
from dem_uncertainty.core.alignment.align import align
from dem_uncertainty.core.alignment.applying import corrected_heights, recorded_motion
from dem_uncertainty.core.alignment.blocks import StableCells, clustered_covariance, gain, withheld_misses
from dem_uncertainty.core.alignment.pair import AlignOptions
from dem_uncertainty.core.change.volumes import Propagator
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.motion import Motion
from dem_uncertainty.core.model.errors import Errors
from dem_uncertainty.core.model.record import AlignmentRecord
from dem_uncertainty.core.synthetic.surfaces import correlated_field, fractal_terrain
from support.arrays import covariance_matrix, mask_of, source

GRID = Grid(220, 260, 10.0, 8.0)
ROWS, COLS = np.indices(GRID.whole.shape)
EAST, NORTH = (COLS + 0.5 - 130) * 10, (110 - ROWS - 0.5) * 8
GROUND = fractal_terrain(GRID, np.random.default_rng(2))
OUTLINE = np.hypot(EAST - 300, NORTH + 100) < 300


def noise(seed=0, *more):
    return correlated_field([Component("gaussian", 25, 0.16), *more], GRID, np.random.default_rng(seed))


def aligned(dem, stable=~OUTLINE, reference=GROUND, **options):
    both = (source(each, 10, 8) for each in (dem, reference))
    return align(*both, mask_of(stable), AlignOptions(**options), Monitor())


def left(result):
    """What remains beside the noise, away from the edges."""
    return (result.difference.read(GRID.whole) - noise())[10:-10, 10:-10]


def kinds(result):
    return [each.kind for each in result.record.systematic]


def turned(values, degrees, scale, east=0.0):
    """With its content turned anticlockwise about the centre, enlarged, and moved east."""
    place = (EAST - east + 1j * NORTH) / (scale * np.exp(1j * np.radians(degrees)))
    return ndimage.map_coordinates(values, [109.5 - place.imag / 8, 129.5 + place.real / 10], cval=np.nan)


ACROSS = EAST * np.cos(np.radians(25)) - NORTH * np.sin(np.radians(25))
PLANTED = {
    "dome": (
        -1.5 * ((EAST - 200) / 1300) ** 2 - 2.5 * (NORTH / 880) ** 2 + EAST * NORTH / 2e6,
        "a dome of 2.0 m",
    ),
    "height": (-0.0085 * (GROUND - 500), "a bias of -0.8"),
    "wave": (
        0.9 * np.sin(2 * np.pi * ACROSS / 430 + 1),
        "a wave of 0.90 m, 430 m long, with crests 25° east",
    ),
    "stripes": (
        np.random.default_rng(1).normal(0, 0.5, 999)[(ACROSS // 45).astype(int)],
        "that run 25° east",
    ),
    "curvature": (ndimage.gaussian_filter(GROUND, 1.5) - GROUND, "a bias with curvature"),
}


@cache
def without(kind):
    return aligned(GROUND + noise() + PLANTED[kind][0] + 3 - EAST / 1e3)


@pytest.mark.parametrize(
    ("kind", "most"),
    [("dome", 0.03), ("height", 0.03), ("wave", 0.04), ("stripes", 0.2), ("curvature", 0.15)],
)
def test_a_planted_error_is_named_and_removed(kind, most):
    result = without(kind)
    assert kinds(result) == [kind] and PLANTED[kind][1] in result.record.systematic[0].words
    assert np.sqrt(np.nanmean(left(result) ** 2)) < most and abs(np.nanmean(left(result))) < 0.02
    assert result.nmad_after < 0.45 < result.nmad_plain and result.tilt[0] == pytest.approx(1e-3, abs=4e-4)


@pytest.mark.parametrize("kind", ["dome", "height", "wave", "stripes"])
def test_the_record_does_to_the_dem_again_what_was_done_to_it(kind):
    result, dem = without(kind), source(GROUND + noise() + PLANTED[kind][0] + 3 - EAST / 1e3, 10, 8)
    record = AlignmentRecord.from_dict(result.record.to_dict())
    moved = dem.moved(recorded_motion(record, Monitor()), cubic="cubic" in result.resampling)
    again = corrected_heights(
        moved, record, lambda window: (window.centres[0][:, None], window.centres[1]), Monitor()
    )
    np.testing.assert_allclose(again.read(GRID.whole), result.dem.read(GRID.whole), atol=0.03)


@pytest.mark.parametrize(("degrees", "scale"), [(0.2, 1.0), (-1.5, 1.004), (0, 0.994)])
def test_a_turn_and_a_scale_are_undone(degrees, scale):
    result = aligned(turned(GROUND, degrees, scale, east=14) + noise())
    (term,) = result.record.systematic
    assert (np.degrees(-term.coefficients[2]), 1 - term.coefficients[3]) == pytest.approx(
        (degrees, scale), abs=0.011
    )
    assert (
        1 - term.coefficients[3] == pytest.approx(scale, abs=4e-4)
        and result.nmad_after < 0.42 < result.nmad_plain
    )
    assert result.record.shift[:2] == pytest.approx((-14, 0), abs=0.3)
    assert 0 < np.sqrt(term.covariance[2, 2]) < 3e-5


def test_a_motion_moves_content_as_it_says():
    moved = source(GROUND, 10, 8).moved(Motion(14, 0, np.radians(0.3), 0.002)).read(GRID.whole)
    assert np.nanstd((moved - turned(GROUND, 0.3, 1.002, 14))[8:-8, 8:-8]) < 0.15


def test_several_terms_at_once():
    result = aligned(
        turned(GROUND, 0.4, 1) + noise() + sum(PLANTED[each][0] for each in ("dome", "height", "wave"))
    )
    assert sorted(kinds(result)) == ["dome", "height", "turn", "wave"] and result.nmad_after < 0.42


@pytest.mark.long
def test_errors_of_long_range_seldom_pass_for_a_term():
    found = [kinds(aligned(GROUND + noise(seed, Component("spherical", 900, 0.5)))) for seed in range(12)]
    assert sum(map(bool, found)) <= 1 and kinds(aligned(GROUND + noise())) == []


def test_forest_on_the_low_ground_is_no_bias_with_height_and_a_ring_of_it_no_bowl():
    low = np.clip((np.median(GROUND) - GROUND) / GROUND.std(), 0, 1)
    ring = np.clip(np.hypot(EAST / 1300, NORTH / 880) * 4 - 3.3, 0, 1)
    assert [kinds(aligned(GROUND + noise() + 3 * each)) for each in (low, ring)] == [[], []]


def test_the_noise_of_the_reference_is_no_bias_with_curvature():
    rough = GROUND / 50 + np.random.default_rng(5).normal(0, 1, GROUND.shape)
    assert kinds(aligned(GROUND / 50 + noise(), reference=rough)) == []


@pytest.mark.parametrize(
    ("relief", "own", "newer"),
    [
        (0.03, Component("gaussian", 250, 0.01), False),
        (0.03, Component("gaussian", 250, 0.01), True),
        (0.08, Component("spherical", 400, 0.02), False),
    ],
)
def test_the_older_dems_own_errors_on_level_ground_are_no_bias_with_height(relief, own, newer):
    """Taken for one, they would remove most of a pile that only the older DEM holds."""
    ground, pile = relief * GROUND / GROUND.std(), np.maximum(3 - np.hypot(EAST - 300, NORTH + 100) / 90, 0)
    dems = [ground + noise(1) / 20, ground + pile + noise(2) / 20]
    dems[1] += correlated_field([own], GRID, np.random.default_rng(3))
    options = Options(reference_is_newer=newer, check=False)
    result = analyse_arrays(*dems[:: -1 if newer else 1], (10, 8), polygons=[OUTLINE], options=options)
    change = result.inventory.features[0].change
    assert "height" not in kinds(result.alignment)
    assert abs(change.mean + pile[OUTLINE].mean()) < 3 * change.sigma < 0.3


@pytest.mark.parametrize(
    ("relief", "bias", "kept"), [(300, 0.09, True), (300, 0.11, False), (6, 0.05, True), (3, 0.05, False)]
)
def test_a_bias_with_height_is_under_a_tenth_and_five_times_what_the_errors_could_mimic(relief, bias, kept):
    """Noise of 0.4 m could mimic (0.4 / relief)²."""
    level = GROUND - np.polyval(np.polyfit(EAST.ravel(), GROUND.ravel(), 1), EAST)
    level -= np.polyval(np.polyfit(NORTH.ravel(), level.ravel(), 1), NORTH)
    ground = relief * level / level[~OUTLINE].std()
    result = aligned(ground * (1 + bias) + noise(), reference=ground, shift=False)
    assert ("height" in kinds(result)) == kept


def test_a_wave_that_cancels_in_the_blocks_is_kept_though_their_means_get_worse_by_chance():
    result = aligned(
        GROUND + noise(2, Component("gaussian", 1500, 0.3)) + 0.8 * np.sin(2 * np.pi * ACROSS / 300 + 2)
    )
    assert "wave" in kinds(result)


@pytest.mark.parametrize(("length", "slump"), [(700, 0), (1000, 0), (1000, -9)])
def test_sharp_crests_are_a_wave_and_no_change_but_a_slump_among_them_is_left_out(length, slump):
    phase = 2 * np.pi * ACROSS / length
    result = aligned(GROUND + noise() + 2 * np.cos(phase) + 0.8 * np.cos(2 * phase) + slump * OUTLINE, None)
    stable = result.mask.read(GRID.whole)
    assert kinds(result) == ["wave", "wave"] and result.nmad_after < 0.42 and stable[~OUTLINE].mean() > 0.95
    assert stable[OUTLINE].mean() == pytest.approx(0 if slump else 1, abs=0.02)


@pytest.mark.parametrize("whose", [0, 1])
def test_the_bar_covers_a_bias_with_height_whichever_dem_has_it(whose):
    """In the newer one, it stretches the change too."""
    dems = [GROUND + noise() - 30 * OUTLINE, GROUND]
    dems[whose] = dems[whose] * (1.02, 0.98)[whose]
    inventory = analyse_arrays(*dems, (10, 8), polygons=[OUTLINE], options=Options(check=False)).inventory
    found, budget = inventory.totals[-1].change, inventory.total_columns()
    assert found.mean == pytest.approx((-30.6, -30)[whose], abs=0.06)
    assert found.sigma == pytest.approx(0.6 / 2**0.5, rel=0.07) and budget["pc_fitted"][-1] > 95


def test_the_switches():
    dem = turned(GROUND, 0.4, 1) + noise() + PLANTED["dome"][0]
    assert kinds(aligned(dem, systematic=False)) == kinds(aligned(dem, shift=False, offset=False)) == []
    assert kinds(aligned(dem, offset=False)) == ["turn"] and "dome" not in kinds(aligned(dem, tilt=False))


@pytest.mark.parametrize("newer", [False, True])
def test_the_plain_result_is_that_of_a_run_without_the_corrections(newer):
    dem = (
        GROUND
        + noise(0, Component("spherical", 500, 0.1))
        + PLANTED["dome"][0]
        + PLANTED["height"][0]
        - 4 * OUTLINE
    )
    on, off = (
        analyse_arrays(dem, GROUND, (10, 8), ~OUTLINE, [OUTLINE], options=options)
        .inventory.features[0]
        .change
        for options in (
            Options(reference_is_newer=newer, check=False, systematic=flag, remove_correlated=flag)
            for flag in (True, False)
        )
    )
    truth = 4 if newer else -4
    assert on.plain_mean == pytest.approx(off.mean, abs=1e-3) and (off.plain_mean, off.plain_sigma) == (
        off.mean,
        off.sigma,
    )
    assert abs(on.mean - truth) < 3 * on.sigma < 0.5 < abs(off.mean - truth) < 2 * on.plain_sigma


@pytest.mark.parametrize("kind", ["dome", "height", "wave"])
def test_a_terms_uncertainty_is_that_of_least_squares_and_grows_beyond_the_stable_ground(kind):
    record, parts = without(kind).record, [Component("nugget", 0, 1.0), Component("exponential", 500, 0.2)]
    # A coarse copy of the scene, on which the covariance fits in a matrix.
    rows, cols, heights = (each[2::5, 2::5] for each in (EAST, NORTH, ndimage.uniform_filter(GROUND, 5)))
    stable = (heights < np.quantile(heights, 0.7)) & (rows < 700)
    terms = [replace(each, cells=heights[None]) if each.cells is not None else each for each in record.terms]
    record = replace(
        record, stable=stable * 255, cell=(1, 1), span=stable.shape, terms=tuple(terms), beyond=None
    )
    record = replace(record, shift_covariance=np.zeros((2, 2)))
    phase = 2 * np.pi * ACROSS[2::5, 2::5] / 430
    extra = {
        "dome": [rows**2, cols**2, rows * cols],
        "height": [heights],
        "wave": [wave(phase) * each for wave in (np.sin, np.cos) for each in (1, rows, cols)],
    }[kind]
    basis = np.array([each / np.abs(each).max() for each in (rows**0, rows, cols, *extra)]).reshape(
        len(extra) + 3, -1
    )
    matrix, fit = covariance_matrix(parts, rows < np.inf, 50, 40), np.linalg.pinv(basis * stable.ravel())
    propagator = Propagator(Errors(source(0 * heights, 50, 40), ErrorModel(tuple(parts))), record, Monitor())
    for where in (np.hypot(rows - 1100, cols - 600) < 150, heights > np.quantile(heights, 0.95)):
        weights = where.ravel() / where.sum()
        weights = weights - fit @ basis @ weights
        found = propagator.measure(Shape.from_mask(where), 1, Monitor())
        assert found.sigma == pytest.approx(np.sqrt(weights @ matrix @ weights), rel=0.01)


def test_stripes_that_no_stable_ground_shows_stay_in_the_bar():
    stripes, band = np.random.default_rng(6).normal(0, 0.6, 52).repeat(5), (COLS >= 100) & (COLS < 130)
    result = aligned(GROUND + noise() + stripes, ~band)
    propagator = Propagator(
        Errors(result.difference, ErrorModel((Component("gaussian", 25, 0.16),))), result.record, Monitor()
    )
    hidden, seen = (
        propagator.measure(Shape.from_mask(each), 1, Monitor()).sigma for each in (band, np.roll(band, 60))
    )
    assert kinds(result) == ["stripes"] and hidden == pytest.approx(0.6 / 6**0.5, rel=0.4) and seen < 0.04


def test_withheld_misses_and_their_gain_equal_refitting_without_each_block():
    rng = np.random.default_rng(7)
    basis, weights, blocks = (
        rng.normal(size=(3, 400)) * [[1], [1e3], [1e-2]],
        rng.uniform(0.5, 2, 400),
        rng.integers(0, 9, 400),
    )
    values = basis[0] + rng.normal(size=400)
    expected, roots = np.empty(400), np.sqrt(weights)
    for block in range(9):
        fit = np.linalg.lstsq(
            (basis * roots).T[blocks != block], (values * roots)[blocks != block], rcond=None
        )[0]
        expected[blocks == block] = (values - fit @ basis)[blocks == block]
    np.testing.assert_allclose(withheld_misses(values, basis, weights, blocks), expected, atol=1e-6)
    found = gain(values, values / 2, weights, blocks)
    assert (
        found == pytest.approx((0.25, 0.25))
        and "by 50%" in str(found)
        and found.exceeds(0.7)
        and not found.exceeds(0.8)
    )
    level = values - (np.bincount(blocks, weights * values) / np.bincount(blocks, weights))[blocks]
    assert gain(values, level, weights, blocks).means < 1e-12 and gain(
        values, level, weights, blocks % 7
    ) == (1, 1)


def test_clustered_covariance_is_that_of_means_of_blocks():
    blocks = np.arange(5000) // 100
    means = np.random.default_rng(8).normal(size=50)
    found = clustered_covariance(
        np.ones((1, 5000)), (means - means.mean())[blocks], np.full((1, 1), 1 / 5000), blocks
    )
    assert found.item() == pytest.approx(means.var(ddof=1) / 50)


@pytest.mark.parametrize(("side", "block"), [(30, 30), (4, 17), (0, 30), (120, 52)])
def test_blocks_are_as_large_as_the_outlines_within_limits(side, block):
    flat = source(np.ones(GROUND.shape))
    cells = StableCells.gather(flat, flat, mask_of((side <= ROWS) | (side <= COLS)), 2, Monitor())
    assert cells.block == pytest.approx(block, abs=0.6)
    assert len(np.unique(cells.blocks(ROWS, COLS))) == np.ceil(219.01 / cells.block) * np.ceil(
        259.01 / cells.block
    )


@pytest.mark.parametrize("bent", [False, True])
def test_a_strong_bias_with_height_neither_passes_for_one_with_curvature_nor_hides_it(bent):
    result = aligned(GROUND + noise() + 0.04 * GROUND + bent * PLANTED["curvature"][0])
    assert kinds(result) == ["curvature"] * bent + ["height"]
    assert np.nanstd(left(result)) < (0.15 if bent else 0.03)
