"""The rules that tell heights and stable ground from what is not, each on both sides of its limit."""

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import InputError, Monitor
from dem_uncertainty.core.estimation import regions, screening
from dem_uncertainty.core.estimation.differences import rounding_step
from dem_uncertainty.core.estimation.impostors import (
    _growth,
    find_fills,
    likeness,
    require_heights,
    require_one_place,
)
from dem_uncertainty.core.estimation.units import require_one_unit
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.stable import Ground
from support.arrays import close, evenly, mask_of, mountains, normal, source, stable_sample

ROWS, COLS = np.indices((60, 70))


@pytest.mark.parametrize(
    ("jumps", "noise", "step"), [(45, 0, 0.5), (35, 0, 0), (900, 0.07, 0.5), (900, 0.095, 0)]
)
def test_rounding_shows_in_one_jump_of_fifty_if_those_are_nearly_whole(jumps, noise, step):
    rises = np.r_[np.resize([0.5, -1.5, 1.5, -0.5], jumps) + noise * evenly(jumps), np.zeros(2000 - jumps)]
    assert rounding_step(np.cumsum(np.r_[0, rises])[None]) == step


@pytest.mark.parametrize(
    ("zeros", "keys"), [(8, []), (9, ["copied"]), (4100, ["copied"]), (4101, "identical")]
)
def test_exact_zeros_are_copies_from_one_in_five_hundred_on(zeros, keys):
    values = normal(60, 70) * (np.arange(4200) >= zeros).reshape(60, 70)
    if keys == "identical":
        with pytest.raises(InputError, match=keys):
            stable_sample(values)
        return
    found = stable_sample(values, monitor=(monitor := Monitor()))
    kept, whole = (values != 0) | (not keys), found.source.grid.whole
    assert [each.key for each in monitor.doubts] == keys and (found.holds(whole, values) == kept).all()
    close([found.source.read(whole), found.values[0]], [np.where(kept, values, np.nan)] * 2)


@pytest.mark.parametrize(
    ("ratio", "unit"),
    [
        (2.6, ""),
        (2.8, "feet"),
        (3.9, "feet"),
        (4.1, ""),
        (10, "decimetres"),
        (1 / 100, "centimetres"),
        (1000, "millimetres"),
    ],
)
def test_reliefs_that_differ_as_units_do_are_refused(ratio, unit):
    heights = evenly(200)
    require_one_unit(("a", "b"), heights * ratio, heights[::-1])
    if unit:
        with pytest.raises(
            InputError,
            match=f"of '{'ab'[ratio < 1]}' is {max(ratio, 1 / ratio):.3g}.*probably {unit}".replace(
                "+", r"\+"
            ),
        ):
            require_one_unit(("a", "b"), heights * ratio + 7, heights)
    else:
        require_one_unit(("a", "b"), heights * ratio, heights)


@pytest.mark.parametrize(
    ("value", "ground", "edge", "found"),
    [
        (0.0, 19, False, False),
        (0.0, 21, False, True),
        (-7.5, 50, False, True),
        (20.0, 50, False, True),
        (20.5, 50, False, False),
        (20.5, 50, True, True),
        (240.0, 50, False, False),
        (255.0, 50, False, True),
    ],
)
def test_a_fill_lies_behind_a_cliff_of_ten_steps_and_is_low_towering_or_at_the_edge(
    value, ground, edge, found
):
    heights = ground + 1.0 * (-1) ** (ROWS + COLS) + 1e-3 * normal(60, 70)
    heights[20:30, 20:30], outside = value, (COLS == 19) & edge
    assert [each.value for each in find_fills(heights[None], outside[None])] == [value] * found


def test_contrast_grows_as_the_square_of_distance_on_a_plane_and_not_at_all_in_noise():
    close([_growth((2.0 * ROWS - COLS)[None], 2, 16), _growth(normal(1, 200, 200), 4, 32)], [2, 0], atol=0.01)


@pytest.mark.parametrize(
    ("low", "high", "look"),
    [
        (0, 60, "slope"),
        (2, 60, ""),
        (0, 160, ""),
        (5, 175, "hillshade"),
        (5, 254, "hillshade"),
        (5, 257, ""),
        (0, 359.9, "aspect"),
        (0, 361, ""),
        (-0.5, 60, ""),
        (0, 3, ""),
    ],
)
def test_pictures_are_told_by_their_range(low, high, look):
    found = likeness(np.random.default_rng(0).uniform(low, high, (1, 60, 70)))
    assert look in found and bool(look) == bool(found)
    assert likeness(low + (high - low) * (ROWS / 59.1)[None]) == ""


def test_two_places_are_told_apart_by_their_hills_and_not_their_heights():
    here, there = (mountains(96, seed)[None] for seed in (0, 1))
    require_one_place(("a", "b"), [(here, here + 0.5 * there + 900)])
    require_one_place(("a", "b"), [(here, there / 100)])
    require_one_place(("a", "b"), [(here, there), (here, here)])
    with pytest.raises(InputError, match="different terrain"):
        require_one_place(("a", "b"), [(here, there)] * 2)


def test_the_dominant_plane_and_its_sigma_are_those_of_the_side_without_change():
    terms = np.array([np.ones(4200), ROWS.ravel() / 60, COLS.ravel() / 70])
    values = np.array([5, 2, -3]) @ terms + 0.5 * evenly(4200) + 9 * (ROWS.ravel() % 5 < 2)
    plane, sigma = regions.dominant_plane(values, terms)
    close([*plane, sigma], [5, 2, -3, 0.5], atol=0.06)


def test_smoothing_is_the_mean_of_the_used_cells_where_those_are_half():
    values, used = normal(12, 13), normal(12, 13, seed=1) > 0
    expected = ndimage.generic_filter(
        np.where(used, values, np.nan),
        lambda each: np.nanmean(each) if np.isfinite(each).sum() > 4 else np.nan,
        3,
        mode="constant",
        cval=np.nan,
    )
    close(regions._smoothed(values, used, 3), np.where(used, expected, np.nan))


def test_the_usual_contrast_is_that_of_each_class_and_no_less_than_that_of_all():
    classes = np.indices((200, 200))[1] // 70
    each, overall = regions._contrast(7 + np.array([0.2, 1, 3])[classes] * normal(200, 200), 2, classes)
    close(each[0, [0, 100, 199]], [overall, 2**0.5, 3 * 2**0.5], 0.05)
    assert 0.7 < overall < 1


@pytest.mark.parametrize(
    ("height", "around", "z", "contrast", "side", "found"),
    [
        (10, 5.5, 5, 1, 6, True),
        (10, 6.5, 5, 1, 6, False),
        (10, 2, 5, 3.1, 6, True),
        (10, 2, 5, 3.3, 6, False),
        (10, 9, 9.1, 1, 6, True),
        (10, 9, 8.9, 1, 6, False),
        (10, 2, 4.4, 1, 6, False),
        (10, 2, 5, 1, 5, False),
    ],
)
def test_a_region_is_large_and_high_and_has_an_edge_or_lies_far_out(height, around, z, contrast, side, found):
    inside = (side > ROWS - 20) & (ROWS >= 20) & (side > COLS - 20) & (COLS >= 20)
    near = ndimage.maximum_filter(inside, 9)
    misses = np.where(inside, height, around * near)
    assert (
        regions._apart(misses, np.where(inside, z, 1.9), contrast + 0.0 * ROWS, 4, 9) == inside * found
    ).all()


@pytest.mark.parametrize(("sign", "jump", "rough"), [(1, 1.4, False), (-1, 1.6, True)])
def test_a_region_is_found_with_a_margin_and_is_rough_by_half_as_much_again(sign, jump, rough):
    inside = (abs(ROWS - 25) < 7) & (abs(COLS - 30) < 8)
    values = ROWS / 9 + 0.3 * normal(60, 70) + sign * 6 * inside
    found = regions.find_regions(values, 0.0 * ROWS, 25)
    assert (ndimage.maximum_filter(inside, 3) <= found.changed).all()
    assert (found.changed <= ndimage.maximum_filter(inside, 7)).all() and found.lopsided < 0.01
    assert (regions._rough((-1) ** COLS * np.where(inside, jump, 1) * 3, inside) == inside * rough).all()


def test_change_without_an_edge_leaves_the_ground_lopsided():
    raised = np.random.default_rng(1).random(ROWS.shape) < 0.15
    found = regions.find_regions(0.3 * normal(60, 70) - 3 * raised, 0.0 * ROWS, 4000)
    assert not found.changed.any() and found.lopsided == pytest.approx(0.15, abs=0.03)


@pytest.mark.parametrize(
    ("wet", "changed", "declared", "keys"),
    [
        (0, 0, False, []),
        (4, 0, False, []),
        (6, 0, False, ["water"]),
        (500, 2, False, ["water"]),
        (500, 3, False, ["change-left-out"]),
        (500, 99, False, ["change-left-out"]),
        (500, 101, False, ["much-left-out"]),
        (849, 0, False, ["water"]),
        (851, 0, False, ["not-stable"]),
        (0, 29, True, ["outliers"]),
        (0, 31, True, ["not-stable"]),
    ],
)
def test_screening_says_more_as_it_leaves_more_out(wet, changed, declared, keys, monkeypatch):
    order, dem = np.arange(1000).reshape(25, 40), source(normal(50, 80), 10, 7)
    found = regions.Regions(order >= 1000 - changed, order < 0, 0.0)
    monkeypatch.setattr(screening, "find_regions", lambda *_: found)
    result = screening.screen(
        dem,
        source(normal(50, 80, seed=1), 10, 7),
        mask_of(dem.values < 9 if declared else None),
        order < wet,
        Monitor(),
    )
    assert [each.key for each in result.doubts] == keys
    if wet == 4:
        assert "1,120 m² of water" in result.remark
    if result.left_out:
        assert np.bincount(result.left_out.classes.ravel(), minlength=6)[
            [Ground.WATER, Ground.CHANGED]
        ].tolist() == [wet, changed]
    assert (result.left_out is None) == (declared or not 0 < wet + changed < 850)


def test_in_whole_metres_only_patches_of_zeros_far_beyond_chance_are_copies():
    values = np.rint(2 * normal(60, 70))
    values[10:30, 10:40] = 0
    assert np.isnan(stable_sample(values).source.read(Grid(60, 70, 1, 1).whole)).sum() == 600
    values[40:48, 10:18] = -1
    assert stable_sample(values).copied is None
    with pytest.raises(InputError, match="; 90 usable"):
        stable_sample(normal(60, 70) * (ROWS < 9), (COLS < 10) & (ROWS < 14))


def test_steep_ground_is_judged_by_its_own_noise_and_lone_outliers_make_no_region():
    rows, cols = np.indices((120, 120))
    steep = cols >= 110
    values = 5 + np.where(steep, 4, 0.3) * normal(120, 120) + 99 * (normal(120, 120, seed=1) > 2.7)
    patch = (abs(rows - 60) < 15) & (abs(cols - 40) < 5)
    found = regions.find_regions(values + 2 * patch, steep + 0.01 * normal(120, 120, seed=2), 25)
    assert found.changed[patch].all() and not (found.changed & ~ndimage.maximum_filter(patch, 9)).any()


def test_change_within_one_cells_noise_shows_in_wider_means():
    rows, cols = np.indices((120, 120))
    patch = (abs(rows - 60) < 18) & (abs(cols - 50) < 18)
    found = regions.find_regions(normal(120, 120) + 1.6 * patch, 0.0 * rows, 25).changed
    assert found[patch].mean() > 0.98 and not (found & ~ndimage.maximum_filter(patch, 19)).any()


@pytest.mark.parametrize(("lopsided", "keys"), [(0.11, []), (0.13, ["not-stable"])])
def test_lopsided_ground_is_warned_of(lopsided, keys, monkeypatch):
    monkeypatch.setattr(
        screening, "find_regions", lambda values, *_: regions.Regions(values > 99, values > 99, lopsided)
    )
    found = screening.screen(source(normal(60, 70)), source(ROWS), mask_of(None), None, Monitor())
    assert [each.key for each in found.doubts] == keys


def test_a_slope_map_is_refused_and_a_dem_with_a_lake_is_not():
    heights = np.maximum(mountains(96), np.quantile(mountains(96), 0.6))[None]
    require_heights(("a", "b"), (heights + 9 * np.roll(heights, 40, 1), heights), Grid(96, 96, 10, 10))
    with pytest.raises(InputError, match="'b' looks like a slope map of 'a'"):
        require_heights(("a", "b"), (heights, np.hypot(*np.gradient(heights[0]))[None]), Grid(96, 96, 10, 10))


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("ground", ["rough dunes", "one concave face"])
def test_a_dem_whose_high_ground_is_steep_is_no_picture_of_the_other(ground, order):
    inland, grid = np.indices((96, 96))[1] / 96, Grid(96, 96, 1, 1)
    bumps, sand = (ndimage.gaussian_filter(each, 3) for each in (normal(96, 96), normal(96, 96).T))
    before = 9 * inland**3 + (20 * inland**2 * bumps if ground == "rough dunes" else 0)
    after = before + 10 * sand
    require_heights(("a", "b"), (after[None], before[None])[::order], grid)
    with pytest.raises(InputError, match="looks like a slope map"):
        require_heights(("a", "b"), (after[None], np.hypot(*np.gradient(after))[None])[::order], grid)
