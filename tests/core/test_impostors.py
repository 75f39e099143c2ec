"""Values that are not heights: fills, pictures, other places, and blunders inside polygons."""

import numpy as np
import pytest

from dem_uncertainty.core import InputError, Monitor, Options, analyse_arrays
from dem_uncertainty.core.alignment.align import align
from dem_uncertainty.core.alignment.pair import AlignOptions
from dem_uncertainty.core.estimation.impostors import find_fills, likeness
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.synthetic.scene import Recipe, make_scene
from support.arrays import mask_of, source

RECIPE = Recipe(size=160, components=(Component("gaussian", 35, 0.2),), polygons=0, correction=(0, 0, 0))
SCENE = make_scene(RECIPE, 8)
GROUND = SCENE.reference - SCENE.reference.min() + 400
ROWS, COLS = np.indices(GROUND.shape)
DISTANCE = np.hypot(ROWS - 80, COLS - 80)
SOUTH, EAST = np.gradient(GROUND, 10)
SHADE = np.round(255 * np.clip((1 + 0.7 * (EAST + SOUTH)) / np.sqrt(2 + 2 * EAST**2 + 2 * SOUTH**2), 0, 1))


def fills(heights):
    padded = np.pad(heights, 1, constant_values=np.nan)[None]
    return find_fills(padded, np.isnan(padded))


@pytest.mark.parametrize("value", [0, -1, -999, 100, 8888])
@pytest.mark.parametrize("where", [ROWS + COLS < 50, DISTANCE < 6], ids=["collar", "hole"])
@pytest.mark.parametrize("prepare", [np.asarray, np.round])
def test_a_fill_of_any_value_is_found(value, where, prepare):
    assert fills(np.where(where, value, prepare(GROUND))) == [(value, True)]


@pytest.mark.parametrize(
    "heights",
    [
        np.maximum(GROUND - np.median(GROUND), 0),
        np.round(np.maximum(GROUND - np.median(GROUND), 0)),
        np.maximum(GROUND, np.quantile(GROUND, 0.2)),
        np.where(DISTANCE < 8, 30 + GROUND[80, 80] / 20, GROUND / 20),
        np.round(GROUND / 50),
        np.where(COLS < 40, 0, np.round(2 + (GROUND - 400) / 200)),
    ],
    ids=["sea", "sea in whole metres", "lake", "roof", "plain in whole metres", "low coast in whole metres"],
)
def test_real_level_ground_is_no_fill(heights):
    assert fills(heights) == []


@pytest.mark.parametrize(
    ("values", "look"),
    [
        (SHADE, "a hillshade or a grey image"),
        (np.degrees(np.arctan(np.hypot(EAST, SOUTH))), "a slope map"),
        (np.degrees(np.arctan2(EAST, SOUTH)) % 360, "an aspect map"),
        (np.round(255 * (GROUND - 400) / np.ptp(GROUND)), ""),
        (80 * (GROUND - 400) / np.ptp(GROUND), ""),
        (np.round(SHADE / 3), ""),
    ],
    ids=["hillshade", "slope", "aspect", "hills in bytes", "low hills", "rough lowland in whole metres"],
)
def test_one_layer_alone_is_told_by_its_range_and_texture(values, look):
    assert likeness(values[None]) == look


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (SHADE, "looks like a hillshade"),
        (np.degrees(np.arctan(np.hypot(EAST, SOUTH))), "looks like a slope map"),
        (make_scene(RECIPE, 9).reference, "some other place"),
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_what_is_no_dem_of_the_place_is_refused(values, words, order):
    with pytest.raises(InputError, match=words):
        analyse_arrays(*(values, GROUND)[::order], 10)


def test_a_stable_strip_where_the_heights_follow_the_slopes_by_chance_is_no_slope_map():
    """The newer DEM has a wall of surf or canopy there."""
    strip, slopes = COLS < 12, np.hypot(EAST, SOUTH)
    rough = np.where(strip, GROUND[strip].mean() + 20 * slopes, GROUND + SCENE.error)
    assert analyse_arrays(rough, GROUND, 10, strip, options=Options(check=False)).verdict != "pass"


def test_stable_ground_too_narrow_to_show_the_same_hills_is_no_other_place():
    """No shift can be measured on a line of pixels, and on this one the rises disagree without it."""
    road = COLS % 40 == 0
    dem = np.where(road, np.roll(GROUND, 12, 0), GROUND + SCENE.error)
    result = align(source(dem), source(GROUND), mask_of(road), AlignOptions(), Monitor())
    assert result.record.shift[:2] == (0, 0)


def measured(patch, **options):
    polygons = [DISTANCE < 30, np.hypot(ROWS - 25, COLS - 25) < 12]
    result = analyse_arrays(
        SCENE.dem - 5 * polygons[0] + patch,
        SCENE.reference,
        10,
        None,
        polygons,
        options=Options(check=False, **options),
    )
    return result, *result.inventory.features


@pytest.mark.parametrize(
    "patch",
    [400.0 * (DISTANCE < 5), -900.0 * (DISTANCE < 1), 50.0 * (DISTANCE < 25) * (ROWS % 9 + COLS % 9 == 0)],
)
def test_blunders_are_flagged_with_their_effect_and_can_be_dropped(patch):
    effect = patch[DISTANCE < 30].mean()
    result, spoilt, other = measured(patch)
    assert result.verdict == "fail" and "blunders" not in other.note
    assert float(spoilt.note.split("mean by ")[1].split()[0]) == pytest.approx(effect, rel=0.03)
    result, mended, _ = measured(patch, drop_blunders=True)
    assert abs(mended.change.mean + 5) < 3 * mended.change.sigma < 0.2
    assert result.verdict == "pass" and "were dropped" in mended.note


@pytest.mark.parametrize(
    ("patch", "verdict"),
    [(-120 * np.exp(-((DISTANCE / 7) ** 2)), "pass"), (25.0 * (DISTANCE < 5), "caution")],
    ids=["pit", "building"],
)
def test_real_change_stays(patch, verdict):
    result, row, _ = measured(patch, drop_blunders=True)
    assert abs(row.change.mean + 5 - patch[DISTANCE < 30].mean()) < 3 * row.change.sigma < 0.2
    assert result.verdict == verdict and "blunders" not in row.note
