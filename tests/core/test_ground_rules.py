"""The rules that tell stable ground, heights and directions from what is not, each on both sides of its limit."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Component, InputError, Monitor
from dem_uncertainty.core.estimation import directions, precision, regions, screening
from dem_uncertainty.core.estimation.differences import rounding_step
from dem_uncertainty.core.estimation.impostors import _growth, find_fills, likeness, require_one_place
from dem_uncertainty.core.estimation.own_noise import convexity, shared_part, with_borrowed_noise
from dem_uncertainty.core.estimation.units import require_one_unit
from dem_uncertainty.core.grids.stable import Ground
from dem_uncertainty.core.model.precision_function import Predictor
from support.arrays import close, evenly, mask_of, mountains, normal, said, source, stable_sample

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
    [(0, 60, "slope"), (2, 60, ""), (0, 160, ""), (5, 175, "hillshade"), (5, 254, "hillshade"), (5, 257, ""), (0, 359.9, "aspect"), (0, 361, ""), (-0.5, 60, ""), (0, 3, "")],
)  # fmt: skip
def test_pictures_are_told_by_their_range(low, high, look):
    found = likeness(np.random.default_rng(0).uniform(low, high, (1, 60, 70)))
    assert look in found and bool(look) == bool(found)
    assert likeness(low + (high - low) * (ROWS / 59.1)[None]) == ""


def test_two_places_are_told_apart_by_their_hills_and_not_their_heights():
    here, there = (mountains(96, seed)[None] for seed in (0, 1))
    require_one_place(("a", "b"), (here, here + 0.5 * there + 900))
    require_one_place(("a", "b"), (here, there / 100))
    with pytest.raises(InputError, match="different terrain"):
        require_one_place(("a", "b"), (here, there))


def test_borrowed_noise_keeps_the_curvatures_size_and_breaks_its_link():
    own, other, ground = normal(3, 9, 20_000) * np.array([1, 2, 0.5])[:, None, None]
    swapped = with_borrowed_noise(ground + own, own + other)
    assert convexity(np.arange(9.0) ** 2) == 16 - 84 / 4
    close(
        [convexity(swapped).var(), shared_part(convexity(swapped), (own + other)[4], if_clear=False)],
        [1.56, 0],
        atol=0.06,
    )
    assert with_borrowed_noise(ground, own) is None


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
    assert (found.changed <= ndimage.maximum_filter(inside, 5)).all() and found.lopsided < 0.01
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


def cells_with(image, sides=(7.0, 10.0)):
    return SimpleNamespace(image=lambda: image, sides=np.array(sides), means=image.ravel())


def across(azimuth):
    return COLS * 10 * np.cos(np.radians(azimuth)) + ROWS * 7 * np.sin(np.radians(azimuth))


@pytest.mark.parametrize(("azimuth", "size"), [(25, 1), (110, 0.5), (70, 0.35)])
def test_a_waves_length_direction_and_share_come_back(azimuth, size):
    found = directions.strongest_wave(
        cells_with(size * np.sin(2 * np.pi * across(azimuth) / 90) + normal(60, 70))
    )
    if size < 0.4:
        assert found is None
    else:
        close(found[2], size**2 / (size**2 + 2), 0.15)
        close([found[0], found[1] % 180], [90, azimuth], 0.03)


@pytest.mark.parametrize(("azimuth", "ratio"), [(30, 0.6), (-50, 0.7), (0, 0.85)])
def test_a_stretched_map_shows_its_azimuth_and_contrast(azimuth, ratio):
    # A smooth map's squared jumps go with the square of the stretched distance.
    rows, cols = np.indices((200, 140))
    along, square = Component("gaussian", 1, 1, azimuth=azimuth).axes(10.0 * cols, -7.0 * rows)
    smooth = ndimage.gaussian_filter(normal(256, 256), 4, mode="wrap")
    image = ndimage.map_coordinates(smooth, [along * ratio / 7 % 255, square / 7 % 255])
    found = directions._stretch(image, np.array([7.0, 10.0]))
    expected = pytest.approx(azimuth, abs=8), pytest.approx(ratio**2, abs=0.08)
    assert found == (expected if ratio < 0.8 else None)


def test_each_step_of_the_search_changes_one_thing_both_ways():
    search = directions._Search(
        SimpleNamespace(covariance=np.ones_like, trend=np.ones((3, 1))), 1000, Monitor()
    )
    streak, wave = (
        Component("gaussian", 900, 2.0, azimuth=40, **more) for more in ({"ratio": 0.4}, {"wavelength": 90})
    )

    def steps(each):
        found = [
            [(c.variance, c.range, c.azimuth, c.ratio, c.wavelength) for c in both]
            for both in search._steps(each, 3)
        ]
        return np.array(found) - (2, 900, 40, each.ratio, each.wavelength)

    close(
        steps(streak)[:, 0],
        [[14, 0, 0, 0, 0], [0, 1600, 0, 0, 0], [6, 1600, 0, 0, 0], [0, 0, 36, 0, 0], [0, -540, 0, 0.6, 0]],
        atol=1e-9,
    )
    close(
        steps(streak)[[0, 2, 4], 1],
        [[-1.75, 0, 0, 0, 0], [-1.5, -675, 0, 0, 0], [0, 2700, 0, -0.3, 0]],
        atol=1e-9,
    )
    close(steps(wave)[3:, 1], [[0, 0, -9, 0, 0], [0, 0, 0, 0, 90 * (4**-0.12 - 1)]], atol=1e-9)


def test_the_search_starts_from_the_same_variance_and_area():
    model = Component("nugget", 0, 1.0), Component("spherical", 400, 3.0, False)
    starts = list(
        directions._starts(cells_with(np.sin(2 * np.pi * across(25) / 90) + 0.7 * normal(60, 70)), model, [1])
    )
    close([[each[0].variance, sum(c.variance for c in each)] for each in starts], [[1, 4]] * len(starts))
    close(
        [(each[2].variance, each[2].range) for each in starts[:3]],
        [(2.25, 360), (2.7, 360), (1.8, 1440)],
        0.1,
    )
    stretched = next(
        iter(
            each[1]
            for each in directions._starts(cells_with(np.sin(across(25) / 200)), model, [1])
            if len(each) == 2
        )
    )
    close([stretched.range**2 * stretched.ratio, stretched.ratio], [400**2, 0.15])


def test_bins_are_cut_at_quantiles_that_leave_enough_samples():
    x = np.random.default_rng(0).permutation(5000) * 1.0
    predictor, bins = precision._binned("x", "raster", x, 12)
    edges = np.array([0, 500, 1000, 1750, 2500, 3250, 4000, 4500, 5000])
    close([bins.count, predictor.nodes], [np.diff(edges), (edges[1:] + edges[:-1] - 1) / 2])
    assert precision._binned("x", "raster", x, 5)[1].count.tolist() == [1000] * 5


@pytest.mark.parametrize(
    ("low", "high", "nodes"), [(1, 8, [1, 2, 4, 7, 8]), (-9, 99, [0, 2, 4, 7, 10]), (2, 7, [2, 4, 7])]
)
def test_a_table_is_carried_to_the_ends_of_its_sample_by_one_step_at_most(low, high, nodes):
    predictor, matrix = precision._extended(Predictor("x", "raster", low, high, 4, (2, 4, 7)))
    close([predictor.nodes, matrix @ [5, 9, 15]], [nodes, 2 * np.array(nodes) + 1])


def test_departures_shrink_by_the_share_that_is_noise_unless_they_are_far_beyond_it():
    counts, departures = np.full(100, 250), np.r_[1, np.resize([0.1, -0.1], 99)]
    real = np.mean(departures**2) - 0.01
    close(precision._shrunk(departures, counts), np.r_[0.96, departures[1:] * real / (real + 0.01)])
    close(precision._shrunk(departures, counts // 10), 0)


@pytest.mark.parametrize(("rise", "form"), [(0.04, "constant"), (0.13, "loglinear")])
def test_a_predictor_of_few_samples_must_earn_its_place(rise, form):
    x = np.repeat([-1.0, 1.0], 400)
    values = 3 * np.tile(evenly(400), 2) * np.exp(rise * x)
    found = precision._loglinear(values, [x], [Predictor("x", "raster", -1, 1, 0)])
    assert found.form == form and found.values[1:] == pytest.approx([rise] * (form == "loglinear"), rel=0.05)


@pytest.mark.parametrize(
    ("level", "spread", "step", "left_out", "keys"),
    [(25, 0.1, 0, True, []), (35, 0.1, 0, True, ["not-stable"]), (300, 0.3, 0, True, []), (840, 0.1, 0, True, ["not-stable"]), (860, 0.1, 0, False, []), (300, 0.1, 1, False, [])],
)  # fmt: skip
def test_level_pixels_are_left_out_unless_they_are_the_rule(level, spread, step, left_out, keys):
    flat = np.arange(1000) < level
    arguments = normal(9, 1000) * ~flat, 5 * np.r_[spread * evenly(level), evenly(1000 - level)], step
    assert (precision._flattened(*arguments, Monitor()) == flat * left_out).all()
    assert said(precision._flattened, *arguments) == keys


@pytest.mark.parametrize(
    ("rise", "step", "follows"), [(1.25, 0, False), (1.35, 0, True), (1.2, 1, False), (1.5, 1, True)]
)
def test_roughness_counts_if_rough_ground_spreads_three_tenths_more_than_sigma_says(rise, step, follows):
    x, sigma = np.repeat([0.0, 1.0], 4000), np.repeat([3.0, 1.0], 4000)
    values = 7 + np.tile(evenly(4000), 2) * sigma * rise**x
    assert precision._follows(x, np.rint(values) if step else values, sigma, step) == follows
