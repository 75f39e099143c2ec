"""The sums, sides, voids and blunders of a polygon, by hand on small scenes."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import integrate, ndimage, stats

from dem_uncertainty.core import Component, ErrorModel, Monitor, Options, Period, Shape
from dem_uncertainty.core.change import blunders, discs, voids
from dem_uncertainty.core.change.cut_and_fill import Classifier, Part, Signs, Split
from dem_uncertainty.core.change.discs import draw_discs
from dem_uncertainty.core.change.hypsometry import Curve, Profile, Region
from dem_uncertainty.core.change.inventory import Inventory, Row
from dem_uncertainty.core.change.measuring import Measurer
from dem_uncertainty.core.change.outline_error import outline_effects
from dem_uncertainty.core.change.representation import compare_terrain
from dem_uncertainty.core.change.significance import Budget
from dem_uncertainty.core.change.voids import Filling, VoidError, Voids
from dem_uncertainty.core.change.volumes import Change, Propagator
from dem_uncertainty.core.change.workflow import Difference, outside_measured, polygon_stage
from dem_uncertainty.core.grids.grid import Window, block_means, block_sums
from dem_uncertainty.core.grids.shapes import ShapeSet
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.model.errors import Errors
from dem_uncertainty.core.statistics import sampling
from dem_uncertainty.core.statistics.density import Density
from support.arrays import close, covariance_matrix, evenly, mask_of, normal, source, stable_sample
from support.yards import features

ROWS, COLS = np.indices((40, 48))
WHOLE, BOX = Window(0, 0, 40, 48), (abs(ROWS - 19.5) < 15) & (abs(COLS - 21.5) < 15)
SHAPE, WHITE = Shape.from_mask(BOX), ErrorModel((Component("nugget", 0, 0.25),))


def errors_of(values, model=WHITE, sigma=None):
    return Errors(source(values, 10, 7), model, None if sigma is None else source(sigma, 10, 7))


def patch(side, row=15, col=15):
    return (row <= ROWS) & (row + side > ROWS) & (col <= COLS) & (col + side > COLS)


@pytest.mark.parametrize(
    ("side", "height", "kind"),
    [(1, 3.9, None), (1, 4.1, 0), (3, 7.3, 2), (3, -7.7, 0), (4, 79, 2), (4, 81, 1), (7, -81, 1)],
)
def test_a_patch_eight_sigma_out_is_a_spike_a_tall_blunder_or_abrupt(side, height, kind):
    level = 0.5 * np.sign(height)
    (found,) = blunders.find_suspects(errors_of(level + height * patch(side)), [SHAPE], Monitor())
    if kind is None:
        assert found is None
        return
    close([found.shares, found.effects], np.outer([1, height], np.eye(3)[kind]) * side**2 / 900, 1e-5)
    dropped = ndimage.maximum_filter(patch(side), 2 * kind + 1) * (kind < 2)
    left = blunders.without_blunders(source(ROWS), [None, found])
    assert (np.isnan(left.read(WHOLE)) == dropped).all()
    assert (np.isnan(left.read(Window(15, 16, 2, 9))) == dropped[15:17, 16:25]).all()


@pytest.mark.parametrize(
    ("values", "sigma", "found"),
    [
        (20 + 7.7 * 3 * patch(4) + 3 * evenly(1920).reshape(40, 48) * ~patch(4), None, False),
        (20 + 8.6 * 3 * patch(4) + 3 * evenly(1920).reshape(40, 48) * ~patch(4), None, True),
        (20 - 13 * patch(4), None, True),
        (20 - 14 * patch(4), None, False),
        (20 + 9 * patch(4), 0.5 + 0.7 * patch(4), False),
        (20 + 9 * patch(4), 0.5 + 0.6 * patch(4), True),
        (20 + 6 * patch(4) + 3.5 * patch(8, 13, 13), None, True),
        (20 + 2 * patch(4) + 3.5 * patch(8, 13, 13), None, False),
    ],
)
def test_a_patch_must_stand_out_from_the_spread_its_own_sigma_no_change_and_its_surroundings(
    values, sigma, found
):
    assert (
        blunders.find_suspects(errors_of(values, sigma=sigma), [SHAPE], Monitor())[0] is not None
    ) == found


def test_a_very_large_polygon_is_searched_thinly_and_loses_whole_squares(monkeypatch):
    monkeypatch.setattr(blunders, "HELD_PIXELS", 300)
    values = 99.0 * patch(6, 11, 13)
    found = blunders.find_suspects(errors_of(values), [SHAPE], Monitor())
    close([found[0].stride, found[0].effects[1]], [2, 99 * 36 / 900])
    assert (
        np.isnan(blunders.without_blunders(source(values), found).read(WHOLE.moved(10, 0)))[:30]
        == patch(10, 9, 11)[10:]
    ).all()


@pytest.mark.parametrize(
    ("effects", "dropped", "keys"),
    [
        ((0.69, -0.19, 0.19), False, []),
        ((-0.71, 0.01, 0), False, ["blunders"]),
        ((0.49, 0.21, 0), False, ["blunders"]),
        ((0.69, 0.01, 0), True, ["blunders-dropped"]),
        ((0, 0, -0.21), False, ["abrupt"]),
    ],
)
def test_blunders_are_named_if_they_move_the_mean_beyond_its_bar(effects, dropped, keys):
    found, monitor = blunders.Suspects(np.array([0.01, 0.02, 0.04]), np.array(effects), None, 1), Monitor()
    blunders.report_suspects([None, found], [9, 0.2], monitor, dropped=dropped)
    assert [each.key for each in monitor.doubts] == keys
    for ((number, words),) in (each.notes for each in monitor.doubts):
        share = "4.0" if effects[2] else "3.0"
        assert number == 1 and f"on {share}% of" in words and words.endswith(f"{sum(effects):+.2g} m")


@pytest.mark.parametrize("rest", [3, -3])
def test_what_has_no_clear_sign_goes_to_the_side_of_its_sum(rest):
    assert Split(10, -4, 3, 7.5, 4).of(6 + rest) == (10 + max(rest, 0), 5, -4 + min(rest, 0), 8.5)


@pytest.mark.parametrize(("mean", "spread"), [(0, 1.0), (-0.4, 1.5), (0.3, 0.6)])
def test_hidden_change_is_what_a_normal_pattern_holds_on_the_far_side_of_zero(mean, spread):
    values = mean + np.hypot(spread, 1) * evenly(1920).reshape(40, 48)
    values = values - np.kron(block_means(values, 2) - mean, np.ones((2, 2)))
    values = mean + (values - mean) * np.hypot(spread, 1) / values.std()
    layers = 0.5 * np.array([values**0, values, 2 * values**0])[:, None]
    expected = integrate.quad(lambda x: x * stats.norm.pdf(x, -abs(mean), spread), 0, 20)[0]
    # Up to 1.3 times the noise's variance, and chance, nothing is taken to be hidden.
    close(Classifier(errors_of(values))._hidden(layers), [expected * (spread > 0.65)], 1e-5)


def test_a_polygon_without_its_gain_is_the_rest_of_each_cell():
    areas = np.zeros((3, 15, 15))
    areas[0], areas[0, 4:9, 2:], areas[1, 4:9, 2:], areas[2, 4:9, 2:] = 4, 1, 2, 1
    part = Signs(SHAPE, SHAPE.window, 2, areas, (0, 0, 0), 0).without(0)
    assert part.window == Window(13, 11, 10, 26) and part.share == pytest.approx(65 * 0.75 / 225)
    close(part.shares(WHOLE), 0.75 * BOX * (abs(ROWS - 17.5) < 5) * (COLS >= 11))


def test_a_sides_error_holds_its_share_of_the_voids_and_of_the_outline():
    raw, filled = source(np.where(patch(4) | patch(2, 25), np.nan, 1), 10, 7), errors_of(ROWS**0)
    measurer = Measurer(Propagator(filled, None, Monitor()), Filling(raw, filled.data), 1.0)
    sums = np.array([0, 900.0, 0, 0])
    change = Change(4000, 0.5, -2, 0.1, sums=sums, counted=0.75, voids=VoidError(30, 40), outline=(70, 0))
    part, found = Part(SHAPE.shares, Window(0, 0, 20, 48), 0.2), Change(200, mean=1, sigma=0.3)
    voided = 16 * 70 + 0.2 * (3000 - 900)
    expected = 0.25 * 210**2 + (60 * 3000 / 900) ** 2 + 50**2 * voided / 2000 + (70 * 1500 / 6000) ** 2
    close(measurer._side_error(part, found, 1500, change, Monitor()) ** 2, expected)
    close(measurer._side_error(part._replace(share=0.99), found, 1500, change, Monitor()), np.hypot(300, 70))
    change = replace(change, outline=(0, 0), effective_samples=50, plain_sigma=0.2)
    wider = Measurer(measurer.propagator)._widened(change, VoidError(300, 0, -300), None, None, Monitor())
    close([wider.sigma**2, wider.plain_sigma**2, wider.effective_samples], [0.03, 0.06, 50 / 3])


def test_overlapping_polygons_share_the_error_of_their_voids():
    raw, filled = source(np.where(patch(4), np.nan, 1), 10, 7), errors_of(ROWS**0)
    measurer = Measurer(Propagator(filled, None, Monitor()), Filling(raw, filled.data))
    beyond = Shape.from_polygons([[np.array([[10, -2], [30, -2], [30, 28], [10, 28]])]])
    members = [Change(28_000, 0.86, voids=VoidError(30, 4)), Change(28_000, 0.72, voids=VoidError(60, 2, 9))]
    change = measurer.merged(beyond, 42_000, members, Monitor()).change
    close([change.valid_fraction, *change.voids, change.volume], [1 - 56 / 600, 30, 2, 3, 42_000])


def test_gain_and_loss_are_extended_over_what_lies_off_the_grid():
    beyond = Shape.from_polygons([[np.array([[10, -5], [30, -5], [30, 20], [10, 20]])]])
    measurer = Measurer(Propagator(errors_of(np.where(COLS < 22, 5, -9)), None, Monitor()))
    close(measurer.measure(beyond, 35_000, None, Monitor()).gain_and_loss[::2], [5 * 21_000, -9 * 14_000])


def test_the_fields_of_a_polygon_and_the_headline():
    parts = (
        Component("gaussian", 30, 0.5),
        Component("exponential", 400, 0.2, False),
        Component("nugget", 0, 0.3, False),
    )
    sigma, small = 1 + COLS / 30, patch(9)
    options = Options(confidence=90, period=Period(2), density=Density(900))
    inventory = polygon_stage(
        features([Shape.from_mask(small)], 70**0.5),
        Difference(errors_of(0.9 + 0 * ROWS, ErrorModel(parts), sigma)),
        options,
        Monitor(),
    )
    row = {name: each[0] for name, each in inventory.total_columns().items()}
    variance = covariance_matrix(parts, small, 10, 7, sigma).mean()
    long = covariance_matrix(parts[1:2], small, 10, 7).mean()
    half = 1.644854 * variance**0.5
    expected = {
        "dh_ci": half,
        "vol_ci": 5670 * half,
        "n_eff": np.mean(sigma[small] ** 2) / variance,
        "dh_plain": 0.9,
        "signif": 0,
        "pc_long": 100 * long / variance,
        "pc_short": 100 - 100 * long / variance,
    }
    close([row[name] for name in expected], list(expected.values()), 1e-5)
    close(inventory.totals[0].change.sigma_unaligned ** 2, variance, 1e-5)
    assert "0.90 ± 1.00 m, volume change 5,100 ± 5,700 m³" in inventory.headline
    assert "0.45 ± 0.50 m a year" in inventory.headline


def test_an_outline_without_data_along_it_takes_the_mean():
    west = np.where(COLS < 22, -2.0, np.nan)
    length = outline_effects(source(ROWS**0, 10, 7), SHAPE.shares, SHAPE.window, 0, Monitor())[0]
    close(length, 2 * (300 + 210), 0.03)
    close(
        outline_effects(source(west, 10, 7), SHAPE.shares, SHAPE.window, -2, Monitor()),
        [2 * length, 0],
        atol=1e-3,
    )
    ramp = source(np.where(BOX, 3.0, 9), 10, 7)
    half = outline_effects(
        ramp,
        lambda window: np.maximum(SHAPE.shares(window), SHAPE.shares(window.moved(1, 0)) / 2),
        SHAPE.window.grown(1),
        1,
        Monitor(),
    )
    close(half, [3 * length, 2 * length], 0.05)


def test_the_budget_counts_significant_pixels_by_their_area():
    values = np.where(patch(2), np.nan, 2 * normal(40, 48))
    budget, grid = Budget(errors_of(values, sigma=1 + COLS / 40), 90), source(values, 10, 7).grid
    rasters, size = [ArraySource.empty(grid) for _ in range(2)], np.abs(values) / (1 + COLS / 40)
    found = budget.write(*rasters, Monitor()), budget.by_shape([None, SHAPE], Monitor())
    close(
        [each.values for each in rasters],
        [np.where(size > 1.644854, values, np.nan), 2 * stats.norm.cdf(size) - 1],
        1e-4,
    )
    for row, inside in (list(found[0].values()), ROWS >= 0), ([each[1] for each in found[1].values()], BOX):
        every, clear = values[inside & (size >= 0)], values[inside & (size > 1.644854)]
        sums = [np.sum(each * chosen) for each in (clear, every) for chosen in (each > 0, each < 0, 1)]
        close(row, 70 * np.array([len(every), np.sum(clear > 0), np.sum(clear < 0), *sums]), 1e-4)
    assert np.isnan(found[1]["net_raw"][0])


def test_a_polygon_on_coarse_cells_that_starts_off_the_grid(monkeypatch):
    monkeypatch.setattr(voids, "MOST_CELLS", 64)
    shape = Shape.from_polygons([[np.array([[-1, -2], [23, -2], [23, 22], [-1, 22]])]])
    values, heights = np.where(normal(40, 48) > 0.5, np.nan, COLS), 3.0 * ROWS + COLS % 2
    cells = voids._Cells.read(source(values, 10, 7), source(heights, 10, 7), shape, Monitor())
    values, heights = (
        np.pad(each[:22, :23], ((2, 0), (1, 0)), constant_values=np.nan) for each in (values, heights)
    )
    close(
        [cells.valid, cells.on_grid, cells.whole],
        [block_sums(each, 3) for each in (values >= 0, heights >= 0, np.ones((24, 24)))],
    )
    close([cells.change, cells.profile.height], [block_means(each, 3) for each in (values, heights)], 1e-5)
    seen = cells.valid > 0
    close(cells.profile.of_valid[seen], block_means(heights + 0 * values, 3)[seen], 1e-5)
    site = cells.site(source(values), None)
    close([site.fill, site.values], [cells.valid / 9, np.where(cells.valid > 2, cells.change, np.nan)])


def test_a_cell_is_brought_to_its_mean_height_along_the_curve():
    heights, region = 10.0 * ROWS[:8, :6], Region(np.array([0, 100]), np.array([1, 3]), 1, 1)
    profile = Profile(
        heights, heights + 4 * normal(8, 6).clip(-1, 1), None, np.full((8, 6), 2.0), np.full((8, 6), 4.0)
    )
    profile = replace(profile, change=0.1 * profile.of_valid)
    cells = voids._Cells(
        Window(0, 0, 16, 12),
        2,
        profile.whole,
        profile.whole,
        profile.valid,
        profile.valid,
        profile.change,
        profile,
    )
    curve = Curve.of(profile, region)
    close(cells.site(source(ROWS), curve).values, 0.1 * heights - 1 - 0.02 * heights, atol=0.06)
    close(curve.at(heights, curve.rough), 0.12 * heights + 1, atol=0.06)


@pytest.mark.parametrize(("seen", "regional"), [(1, False), (0.5, False), (0.5, True)])
def test_a_curves_priors_follow_the_rise_that_its_data_show_or_else_the_regions(seen, regional):
    heights = np.linspace(1000, 1200, 2001)
    change, areas = 0.03 * heights + 0.4 * np.resize([1, -1], 2001), 5.0 * (heights <= 1000 + 200 * seen)
    curve = Curve.of(
        Profile(heights, heights, change, areas, 5 + 0 * areas), Region(0, 0, 0.8, 4) if regional else None
    )
    rise = np.sqrt(9 + 0.75 * 16) if regional else 6
    trust = (1 + 0.16 * 12 / (6 * seen) ** 2) ** -6
    close([curve.rise, curve.trust], [rise, trust], 0.01)
    close(
        curve.priors[[0, 1, -1]],
        [*([0.8, 0.7 * rise] if regional else [np.inf] * 2), (1 - trust) * 0.7 * rise],
        0.02,
    )
    assert 0.7 * rise * (2 / (2 + 4 * seen)) ** 0.5 < curve.bend < 0.7 * rise * (2 / (2 + seen)) ** 0.5


def test_a_regions_bands_are_means_by_area():
    rng = np.random.default_rng(0)
    heights, areas = rng.uniform(0, 900, (5, 400)), rng.uniform(1, 9, (5, 400))
    region = Region.of([Profile(z, z, 0.01 * z - 4, w, w) for z, w in zip(heights, areas)])
    close(region.change, 0.01 * region.heights - 4)
    close(region.heights, np.arange(45, 900, 90), atol=25)


def test_voids_that_take_the_mean_carry_how_far_that_is_from_the_kriged_volume():
    values = np.where(patch(10, 5, 7), np.nan, 0.1 * ROWS + 0.01 * normal(40, 48))
    kriged, mean = (
        voids.fill_voids(source(values, 10, 7), [source(10.0 * ROWS, 10, 7)], [SHAPE], each, Monitor())
        for each in (Voids.KRIGED, Voids.MEAN)
    )
    close(
        mean.gaps[0].error.miss, 70 * np.sum((mean.filled.read(WHOLE) - kriged.filled.read(WHOLE))[BOX]), 1e-3
    )
    own, shared, miss = kriged.gaps[0].error
    assert miss == 0 and 0 < 3**0.5 * shared < own and mean.gaps[0].error[:2] == (own, shared)


@pytest.mark.parametrize(("gentle", "steep", "keys"), [(1, 1, []), (2, 2, ["unlike-terrain"])])
def test_polygons_steeper_or_gentler_than_all_stable_ground_are_counted(gentle, steep, keys):
    # The slope grows steadily eastwards, and the stable ground lies between the polygon's two sides.
    stable, monitor = stable_sample(normal(40, 48), (7 + gentle <= COLS) & (37 - steep > COLS)), Monitor()
    found = compare_terrain(stable, source(COLS**2 / 8), ShapeSet([SHAPE]), 1, monitor)
    close([found.slope, found.curvature], [(gentle + steep) / 30, 0])
    assert [each.key for each in monitor.doubts] == keys


@pytest.mark.parametrize(("left", "kept"), [(100, True), (99, False)])
def test_polygons_are_left_out_of_the_stable_ground_unless_next_to_nothing_remains(left, kept):
    shapes = ShapeSet([Shape.from_mask(left + 48 <= ROWS * 48 + COLS)])
    data = source(np.where(ROWS == 0, np.nan, 1))
    assert outside_measured(mask_of(None), shapes, "", data, Monitor()).read(WHOLE).all() != kept


def test_a_change_is_significant_beyond_its_interval():
    rows = [Row("", Change(9, mean=each, sigma=3), "") for each in (5.8, -5.95, np.nan)]
    assert Inventory(rows, [], 95, None).columns(rows)["signif"] == [0, 1, None]


def test_on_a_large_grid_the_larger_discs_are_made_of_cells(monkeypatch):
    for module, name, value in (
        (sampling, "HELD_PIXELS", 99),
        (sampling, "SAMPLE_TILE", 25),
        (discs, "CELLS", 34),
    ):
        monkeypatch.setattr(module, name, value)
    rows, cols = np.indices((90, 100)) + 0.5
    found = draw_discs(stable_sample(3 * rows + cols, rows % 9 > 1, dy=7), source(1 + cols), 1, Monitor())
    assert [(each.factor, len(each.disc)) for each in found] == [
        (1, 3),
        (1, 5),
        (1, 7),
        (3, 5),
        (3, 7),
        (3, 11),
    ]
    for each in found:
        close([each.means, each.precision], [3 * each.rows + each.cols, 1 + each.cols], atol=1.6)
        assert each.fill.min() >= 0.8 and each.fill.max() <= 1


def test_without_filling_a_total_counts_the_pixels_with_data_alone():
    values, shapes = (
        np.where(patch(6), np.nan, 2.0),
        [Shape.from_mask(patch(10)), Shape.from_mask(patch(10, 0, 0))],
    )
    found = polygon_stage(
        features(shapes, 70**0.5),
        Difference(errors_of(values)),
        Options(voids=Voids.NONE),
        monitor := Monitor(),
    )
    total = found.totals[0]
    close(
        [total.change.counted, total.change.volume, total.change.volume_sigma],
        [0.82, 140 * 164, 35 * 164**0.5],
    )
    assert (
        total.note == "the volume is of the 82% with valid pixels alone"
        and "left out of their volumes" in monitor.warnings[0]
    )
