"""A pile's surroundings, ground, machines and errors, on yards that are made of exact planes and blocks."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Component, ErrorModel, Monitor, Shape
from dem_uncertainty.core.grids.grid import Window, block_means
from dem_uncertainty.core.grids.shapes import ShapeSet
from dem_uncertainty.core.model.errors import Errors
from dem_uncertainty.core.statistics.density import Density
from dem_uncertainty.core.stockpiles import ground, piles, remarks, surroundings
from dem_uncertainty.core.stockpiles.bases import Base, Yard, through_toe
from dem_uncertainty.core.stockpiles.machines import find_machines
from dem_uncertainty.core.stockpiles.piles import Pile, Sigmas, Surveyor
from dem_uncertainty.core.stockpiles.stock import take_stock
from dem_uncertainty.core.stockpiles.totals import Together
from support.arrays import close, covariance_matrix, evenly, said, source
from support.yards import features

ROWS, COLS = np.indices((96, 96))
# Pixels are 0.2 m wide and 0.3 m high, and cells are two of them a side.
X, Y = (COLS - 47.5) * 0.2, (ROWS - 47.5) * 0.3
TOE, FLOOR = (abs(ROWS - 47.5) < 20) & (abs(COLS - 47.5) < 20), 30 + 0.05 * X - 0.02 * Y
HEAP, SHAPE = 0.6 * np.minimum(4 - abs(X), 6 - abs(Y)).clip(0), Shape.from_mask(TOE)
SPECKLE = np.kron(evenly(48**2).reshape(48, 48).clip(-1.5, 1.5), np.ones((2, 2)))
PARTS, SIGMA = (
    (Component("gaussian", 2, 0.01), Component("exponential", 9, 0.02, False)),
    0.2 + COLS // 4 / 100,
)


@pytest.fixture(autouse=True)
def _few_cells(monkeypatch):
    monkeypatch.setattr(surroundings, "MOST_CELLS", 2000)
    monkeypatch.setattr(surroundings, "MOST_KRIGED", 400)


def around_of(heights, errors=None):
    return surroundings.read_surroundings(
        source(heights, 0.2, 0.3), errors, SHAPE, ShapeSet([SHAPE]), 1, Monitor()
    )


def on_cells(values):
    return block_means(1.0 * values[12:84, 12:84], 2)


def errors_of(heights):
    return Errors(source(heights, 0.2, 0.3), ErrorModel(PARTS), source(SIGMA, 0.2, 0.3))


def test_the_surroundings_are_a_ring_of_seven_tenths_of_the_radius_on_cells():
    heights = np.where((ROWS == 40) & (COLS > 40), np.nan, FLOOR + HEAP)
    found, valid = around_of(heights, errors_of(heights)), np.isfinite(heights)
    assert (found.window, found.factor, found.joined, found.sides) == (
        Window(12, 12, 72, 72),
        2,
        2,
        (0.6, 0.4),
    )
    gain = np.sqrt((SIGMA**2 - 0.02) / 0.01) + 0 * heights
    close(
        [found.heights, found.filled, found.measured, found.gain],
        list(map(on_cells, (heights, valid, valid & TOE, gain))),
        1e-5,
    )
    assert found.free[2].tolist() == [False] * 3 + [True] * 30 + [False] * 3 and not found.free[0].any()
    site = found.site(np.where(found.free, found.heights, np.nan), 0.3)
    close(site.fill, block_means(1.0 * found.free, 2))
    assert site.factor == 4


@pytest.mark.parametrize(("height", "ground_"), [(0.4, True), (0.52, False), (-0.52, False)])
def test_a_terrace_is_ground_within_three_decimetres_and_three_spreads(height, ground_):
    terrace = COLS >= 76
    floor = ground.find_floor(around_of(FLOOR + HEAP + 0.05 * SPECKLE + height * terrace))
    assert floor.cells[14:22, 34].all() == ground_ and floor.cells[14:22, 2].all()
    if not ground_:
        close(floor.plane, on_cells(FLOOR), atol=0.015)
        close(floor.spread, 0.05, 0.12)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_pile_stands_on_the_lower_of_two_levels_and_a_pit_is_cut_into_the_higher(sign):
    floor = ground.find_floor(around_of(30 + sign * (HEAP + 2 * (X > -2.3) * ~TOE) + 0.25 * Y))
    wall = ground._main_level(
        around_of(FLOOR), np.where(on_cells(TOE) > 0, 0, 1 + (on_cells(X) > -2.3)), on_cells(sign * X), sign
    )
    assert (wall == (on_cells(TOE) == 0) & (on_cells(X) < -2.3)).all() and floor.cells[14:22, 2].all()


@pytest.mark.parametrize(("edge", "level"), [(-3.9, 1), (-4.3, 2)])
def test_a_level_needs_a_fifth_of_the_toe(edge, level):
    terraces = np.where(
        on_cells(TOE) > 0,
        0,
        1 + ((on_cells(X) > -4) | (abs(on_cells(Y)) > 9.9 + 1.2 * edge + 4 * (edge + 3.9))),
    )
    assert (ground._main_level(around_of(FLOOR), terraces, terraces, 1) == (terraces == level)).all()


@pytest.mark.parametrize(("rise", "banked"), [(0.7, True), (1.7, False)])
def test_a_bank_beside_the_pile_may_go_on_under_it_unless_it_is_a_wall(rise, banked):
    bank = rise * (X - 2.5 - Y**2 / 20).clip(0)
    floor = ground.find_floor(around_of(30 + np.maximum(HEAP, bank)))
    # A triangle as high as the bank is at the toe, for each cell along that.
    close(floor.wedge, np.sum(on_cells(bank)[:, 28] ** 2) / rise / 2 * 0.24**0.5 * banked, 0.15)


@pytest.mark.parametrize(("slope", "ground_"), [(0.1, True), (0.6, False)])
def test_a_skirt_that_climbs_to_the_toe_is_no_ground(slope, ground_):
    floor = ground.find_floor(
        around_of(FLOOR + HEAP + slope * np.minimum(4.8 - abs(X), 7.2 - abs(Y)).clip(0, 1.2))
    )
    assert (
        floor.cells[14:22, 7].all() == ground_ == floor.cells[14:22, 7].any() and floor.cells[14:22, 2].all()
    )


def test_without_surroundings_the_outermost_cells_of_the_toe_are_ground():
    floor, inside = ground.toe_as_floor(around_of(np.where(TOE, FLOOR, np.nan))), on_cells(TOE) > 0
    assert floor.assumed and (floor.cells == inside & ~ndimage.binary_erosion(inside)).all()


@pytest.mark.parametrize(
    ("height", "width", "found"), [(2.05, 2, False), (2.15, 2, True), (3, 3.2, True), (3, 4.8, False)]
)
def test_a_machine_has_sides_a_metre_steeper_than_a_heap_and_is_small_on_its_pile(height, width, found):
    block = (abs(X) < width / 2) & (abs(Y) < 2.4)
    expected = ndimage.maximum_filter(on_cells(block) > 0.9, 3)
    assert (find_machines(around_of(30 + height * block)) == expected * found).all()


def measured(heights, base=Base.KRIGED, level=None, errors=None, earlier=()):
    return Surveyor(source(heights, 0.2, 0.3), errors, [SHAPE], Monitor()).measure(
        SHAPE, base, level, earlier
    )


def test_a_pile_on_a_plane_has_its_volume_height_and_section():
    pile = measured(FLOOR + HEAP, earlier=[Shape.from_mask(COLS < 38)])
    close(
        [pile.volume, pile.height, *pile.shared],
        [0.06 * HEAP.sum(), on_cells(HEAP).max(), 0.06 * HEAP[:, :38].sum(), 0.25],
        1e-4,
    )
    close([pile.open, pile.raised, *pile.sides[::2]], [1, 0, pile.volume, 0], atol=1e-3)
    section = pile.section
    assert section.window == Window(22, 22, 52, 52) and 0 < section.sigma.max() < 1e-3
    close(
        [section.top - section.base, section.inside],
        [on_cells(each)[5:-5, 5:-5] for each in (HEAP, TOE)],
        atol=1e-4,
    )


def test_a_machine_and_a_void_are_filled_and_the_machine_adds_a_quarter_of_itself_to_sigma():
    block, void = (abs(X) < 0.8) & (abs(Y) < 1.2), (abs(X - 2.4) < 0.8) & (abs(Y - 3.6) < 1.2)
    pile = measured(np.where(void, np.nan, FLOOR + 3 * block))
    close(
        [pile.machines, pile.sigmas.voids, pile.volume, pile.valid],
        [0.18 * 64, 0.045 * 64, 0, 0.96],
        0.05,
        0.01,
    )


@pytest.mark.parametrize(("off", "unlevel"), [(0.4, False), (-0.5, True)])
def test_a_level_near_the_ground_is_a_guess_at_it_and_one_far_off_defines_the_volume(off, unlevel):
    pile = measured(30 + HEAP + 0.05 * SPECKLE, Base.LEVEL, 30 + off)
    assert pile.unlevel == unlevel and pile.sigmas.miss == pytest.approx(-96 * off * (not unlevel), abs=1)


def test_a_toe_that_is_taken_as_ground_may_lie_half_a_cell_up_the_side():
    pile = measured(np.where(TOE, FLOOR + 0.05 * SPECKLE, np.nan))
    close(pile.sigmas.ground, 96 * (0.05 + 0.3 * 0.24**0.5), 0.07)


def test_the_dems_error_is_the_double_sum_over_the_top_less_the_base():
    errors, small = errors_of(FLOOR), np.ones((18, 18), bool)
    around, weights = around_of(FLOOR, errors), np.pad(np.zeros((10, 10)), 4, constant_values=96 / 224)
    found = Surveyor(errors.data, errors, [SHAPE], Monitor())._dem_sigma(
        around, piles.Infill(None, None, 0, 0, weights, None)
    )
    # Every other pixel stands for four, which smooth errors allow.
    on_pixels = np.kron(0.96 * (weights == 0) - weights, np.ones((2, 2))).ravel() / 4
    matrix = covariance_matrix(PARTS, small.repeat(2, 0).repeat(2, 1), 0.4, 0.6, SIGMA[12:84:2, 12:84:2])
    close(found**2, on_pixels @ matrix @ on_pixels, 0.02)


def test_the_toe_is_open_near_ground_and_raised_where_it_stands_off_it():
    around = around_of(30 + np.where(X > 0, np.where(Y > 0, 0.36, 0.34), 0))
    floor = ground.Floor(around.free & (on_cells(X) < 0), None, 0.1)
    # Of its 84 cells, half are on ground, and four more at each end lie within two fifths of the radius of that.
    close(piles._toe(around, floor, 30), [(42 + 8) / 84, 21 / 84])


def test_what_is_not_clearly_above_or_below_goes_to_the_side_of_its_sum():
    found = [
        piles._sides(np.array([5, -4, sign, -0.25 * sign]), np.array([2, 3, 7, 8]), 1.5, 10)
        for sign in (1, -1)
    ]
    close(found, [[15, 8.5, -12, 9], [10, 8.5, -17, 9]])


def test_piles_that_touch_add_their_errors_and_count_what_they_share_once():
    shapes = [Shape.from_mask((abs(COLS - col) < 6) & (ROWS < 9)) for col in (10, 18, 50)]
    first = Pile(1, {Base.KRIGED: 100.0}, 100, Sigmas(3, 1, 2, 4), (110, 5, -10, 2), 3)
    second = replace(first, sigmas=Sigmas(8, 4, 8, -4), shared=(40, 0.25), height=-4)
    pile = Together(Yard(None), [first, second, first], shapes, Monitor()).as_pile()
    close(pile.sigmas, [(9**2 + 3**2) ** 0.5, (4**2 + 1) ** 0.5, (4 + 36 + 4) ** 0.5, 5])
    factor = pile.sigmas.total * ((2 + 0.75**2) / (30 + 160 * 0.75**2 + 30)) ** 0.5
    close(
        [pile.volume, pile.volumes[Base.KRIGED], *pile.sides, pile.height],
        [260, 260, 286, 5 * factor, -26, 2 * factor, -4],
    )
    level = Together(
        Yard(None, Base.LEVEL, errors_of(FLOOR)), [first, second], shapes[::2], Monitor()
    ).sigmas(np.array([2, 4]))
    inside = (ROWS < 9) & ((abs(COLS - 10) < 6) | (abs(COLS - 50) < 6))
    weights = 0.06 * np.where(COLS < 30, 2, 3)[inside]
    close(level.dem**2, weights @ covariance_matrix(PARTS, inside, 0.2, 0.3, SIGMA) @ weights, 1e-3)


@pytest.mark.parametrize(
    ("open_", "sigma", "words"), [(0.41, 29, ""), (0.39, 1, "39% of the toe"), (1, 31, "uneven")]
)
def test_a_base_is_a_guess_without_open_ground_or_beside_a_low_pile(open_, sigma, words):
    found = remarks._guess(Pile(1, sigmas=Sigmas(sigma), sides=(100, 0, -20, 0), open=open_))
    assert words in found and bool(words) == bool(found)


def test_on_a_steep_yard_slopes_count_from_its_own():
    slope = 0.5 * X + 0.2 * Y
    floor = ground.find_floor(around_of(30 + slope + HEAP + 2 * (COLS >= 76)))
    close(floor.plane, on_cells(30 + slope), atol=1e-3)
    assert floor.cells[14:22, 2].all() and not floor.cells[:, 32:].any()


@pytest.mark.parametrize(("height", "ground_"), [(0.28, True), (0.6, False)])
def test_a_steep_patch_is_mere_roughness_if_it_is_low(height, ground_):
    bump = (abs(ROWS - 47.5) < 2) & (abs(COLS - 18.5) < 1)
    assert ground.find_floor(around_of(FLOOR + HEAP + height * bump)).cells[17:19, 3].all() == ground_


def test_the_kriged_base_follows_ground_that_is_no_plane():
    bowl = (X**2 + Y**2 / 2) / 200
    pile = measured(FLOOR + bowl - HEAP)
    close([pile.volume, pile.height], [-0.06 * HEAP.sum(), -on_cells(HEAP).max()], 0.02)
    assert pile.volume > pile.volumes[Base.TIN] + 3


@pytest.mark.parametrize(("cols", "valid"), [(21, True), (19, False)])
def test_a_pile_needs_data_on_half_of_it(cols, valid):
    assert np.isfinite(measured(np.where(TOE & (28 + cols <= COLS), np.nan, FLOOR)).volume) == valid


@pytest.mark.parametrize(
    ("valid", "raised", "keys"), [(0.86, 0.09, []), (0.84, 0.11, ["toe-raised", "voids"])]
)
def test_a_raised_toe_and_voids_are_noted(valid, raised, keys):
    assert said(remarks.warn_of_piles, Yard(None), {0: Pile(valid, raised=raised)}) == keys


def test_the_stock_has_masses_a_headline_and_counts_what_it_could_not_measure():
    monitor = Monitor()
    both = replace(features([SHAPE] * 3, 0.06**0.5), shapes=[SHAPE, None, None])
    stock = take_stock(
        Yard(source(FLOOR + HEAP + 0.05 * SPECKLE, 0.2, 0.3)), both, [Density(1500, 150)] * 3, 90, monitor
    )
    total = {name: each[0] for name, each in stock.total_columns().items()}
    close(
        [total["mass_t"], total["mass_sigma"]],
        [1.5 * total["vol"], np.hypot(1.5 * total["vol_sigma"], 0.15 * total["vol"])],
    )
    assert (
        f"± {total['vol_ci']:.2g} m³" in stock.headline
        and f"± {1.645 * total['mass_sigma']:.0f} t" in stock.headline
    )
    assert monitor.warnings[0].startswith("2 of 3") and "overlaps" not in total["note"]


def test_the_triangles_through_the_toe_follow_a_fold_and_the_plane_is_their_mean():
    fold = FLOOR + 0.1 * abs(X)
    around = around_of(fold + HEAP)
    found, rim = through_toe(around, ground.Floor(around.free, None, 0)), around.rim
    close(found[Base.TIN][8, 8:28], on_cells(fold)[8, 8:28], atol=0.05)
    close(found[Base.PLANE], on_cells(FLOOR) + 0.1 * on_cells(abs(X))[rim].mean(), 1e-5)
    close(found[Base.LOWEST], on_cells(fold)[rim].min(), 1e-6)


def test_a_level_yard_beside_a_wide_bank_sets_the_slope():
    floor = ground.find_floor(around_of(30 + HEAP + 0.5 * (X + 4.4).clip(0) * (abs(Y) > 6)))
    assert floor.cells[14:22, 2].all() and not floor.cells[2:6, 14:22].any()


@pytest.mark.parametrize(("first", "hidden"), [(27, False), (30, False), (32, True)])
def test_a_toe_that_holds_nearly_all_of_this_one_hides_no_ground(first, hidden):
    toes = ShapeSet([SHAPE, Shape.from_mask(first - 1 <= COLS)])
    found = surroundings.read_surroundings(source(FLOOR, 0.2, 0.3), None, SHAPE, toes, 1, Monitor())
    assert found.free[:, 30].any() != hidden
