"""Biases with the relief or a raster, and the polygons that follow them, against what was planted."""

import re

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Monitor, Options, Shape, analyse_arrays
from dem_uncertainty.core.alignment.ground_biases import ground_biases
from dem_uncertainty.core.change.effects import effects
from dem_uncertainty.core.grids.grid import Window
from support.arrays import close, mountains, normal, source, stable_sample

SIZE = 224
WHOLE, (ROWS, COLS), GROUND = Window(0, 0, SIZE, SIZE), np.indices((SIZE, SIZE)), mountains(SIZE)


def smooth(width, seed):
    field = ndimage.gaussian_filter(normal(SIZE, SIZE, seed=seed), width)
    return field / field.std()


ERRORS = 0.3 * smooth(1, 1) + 0.3 * smooth(12, 2)
TREES = smooth(4, 3) > 0.8


def found(difference, rasters=(), dems=()):
    rasters = [source(each, name="cover") for each in rasters]
    return ground_biases(source(difference), list(map(source, dems)), rasters, 1, Monitor())


def patches(marked, count):
    labels = ndimage.label(marked)[0]
    return [labels == 1 + each for each in np.argsort(-np.bincount(labels.ravel())[1:])[:count]]


def biases_of(result):
    """What the notes say is added to each feature."""
    notes = [each for doubt in result.doubts if doubt.key == "bias" for each in doubt.notes]
    return {n: float(re.search(r"account for (\S+) m", words)[1].replace("−", "-")) for n, words in notes}


def changes(result):
    return np.array([(row.change.mean, row.change.sigma) for row in result.inventory.features]).T


def test_each_class_gets_its_bias_and_one_that_stable_ground_lacks_gets_none():
    cover = np.where(COLS > 200, 9, np.digitize(smooth(3, 4), [-0.9, 0.4, 1.0]))
    planted = np.select([cover == 0, cover == 3, cover == 9], [-0.4, 0.7, np.nan])
    (bias,) = found(ERRORS + planted, [cover])
    close(bias.source.read(WHOLE), planted, atol=0.06)
    size = re.search(r"(\S+) m higher where 'cover' is 3 than where it is 0", bias.statement)[1]
    assert float(size) == pytest.approx(1.1, abs=0.12)


def test_a_rare_class_far_beyond_the_noise_is_no_outlier_but_a_blunder_is():
    sheds, blunders = smooth(4, 3) > 1.8, 500.0 * (normal(SIZE, SIZE, seed=6) > 3.3)
    (bias,) = found(ERRORS + 10 * sheds + blunders, [sheds])
    close(bias.source.read(WHOLE), 10.0 * sheds, atol=0.15)


def test_a_bias_may_bend_along_a_raster_of_measurements():
    quality = smooth(3, 4)
    planted = 0.5 * np.maximum(quality, 0)
    (bias,) = found(ERRORS + planted, [np.where(ROWS < 10, np.nan, quality)])
    seen = bias.source.read(WHOLE)
    assert np.isnan(seen[:10]).all()
    assert np.std((seen - planted)[10:]) < 0.15 * planted.std()


@pytest.mark.parametrize("seed", range(6))
def test_noise_alone_shows_no_bias_though_it_follows_the_raster_and_is_each_dems_own_relief(seed):
    own = [smooth(0.8, 10 + 2 * seed + n) * (1 + 2 * TREES) for n in (0, 1)]
    dems = GROUND + own[0], GROUND + own[1] * (seed % 3) / 2
    assert not found(dems[0] - dems[1], [TREES, smooth(5, 30 + seed)], dems)


def test_a_class_in_one_place_shows_no_bias():
    shed = (abs(ROWS - 100) < 10) & (abs(COLS - 100) < 10)
    assert not found(ERRORS + 0.6 * shed, [shed, np.full(shed.shape, np.nan), np.ones(shed.shape)])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_blurred_dem_shows_a_bias_with_the_relief_and_a_pile_in_one_dem_is_no_relief(sign):
    yard, pile = np.hypot(ROWS - 60, COLS - 60) < 25, np.maximum(40 - 4 * np.hypot(ROWS - 60, COLS - 60), 0)
    ground = np.where(yard, GROUND[yard].mean(), GROUND)
    dems = (ground + pile + ERRORS, ndimage.gaussian_filter(ground, 1.5))[::sign]
    planted = sign * (ground - ndimage.gaussian_filter(ground, 1.5))
    (bias,) = found(np.where(yard, np.nan, dems[0] - dems[1]), dems=dems)
    seen, inner = bias.source.read(WHOLE), np.s_[100:-10, 10:-10]
    assert np.corrcoef(seen[inner].ravel(), planted[inner].ravel())[0, 1] > 0.7
    assert np.abs(seen[pile > 0]).max() < 0.01


def test_an_effect_is_the_mean_over_the_pixels_with_data_less_that_of_stable_ground():
    masks = [(abs(ROWS - row) < side) & (abs(COLS - 50) < side) for row, side in ((9, 3), (20, 4), (120, 45))]
    stable, bias = ~np.any(masks, axis=0), normal(SIZE, SIZE) + ROWS / 100
    difference = np.where(COLS == 51, np.nan, ERRORS)
    shapes, valid = dict(enumerate(map(Shape.from_mask, masks))), np.isfinite(difference)
    seen = effects(source(bias), stable_sample(difference, stable), None, shapes, Monitor())
    for n, each in enumerate(masks):
        close(seen[n], bias[each & valid].mean() - bias[stable & valid].mean(), atol=1e-5)


def analysed(polygons, bias=0.6 * TREES, stable=None, **options):
    options = Options(check=False, **options)
    return analyse_arrays(GROUND + ERRORS + bias, GROUND, 10, stable, polygons, [bias > 0], options)


def test_stands_of_a_biased_class_are_told_how_far_they_are_off():
    result = analysed(patches(TREES, 8))
    (mean, sigma), told = changes(result), biases_of(result)
    assert result.verdict == "caution"
    assert np.mean(abs(mean) > 2 * sigma) > 0.7
    assert np.all(abs(mean - [told[n] for n in range(8)]) < 3 * sigma)
    assert "a bias with 'predictor 1' may account for" in result.inventory.features[0].note


def test_the_remedy_of_like_stable_ground_removes_it():
    result = analysed(patches(TREES, 8), stable=TREES & ~np.any(patches(TREES, 8), axis=0))
    mean, sigma = changes(result)
    assert np.all(abs(mean) < 3 * sigma)
    assert "bias" not in [each.key for each in result.doubts]


@pytest.mark.parametrize("corrected", [True, False])
def test_a_bias_that_the_ground_around_shares_is_none_once_that_is_kriged(corrected):
    forest = np.hypot(ROWS - 112, COLS - 112) < 45
    clearing = np.hypot(ROWS - 112, COLS - 112) < 8
    result = analysed([clearing], 0.8 * (TREES | forest), remove_correlated=corrected, auto_stable=False)
    assert bool(biases_of(result)) != corrected


def test_a_bias_too_slight_for_any_one_stand_shows_in_their_total():
    shrubs = smooth(1.5, 5) > 1.2
    result = analysed(patches(shrubs, 150)[90:], 0.1 * shrubs)
    (doubt,) = [each for each in result.doubts if each.key == "bias"]
    assert not doubt.notes
    assert "of 1 total(s)" in doubt.sentence


def test_without_polygons_the_bias_is_a_note():
    assert [each.key for each in analysed([]).doubts if "bias" in each.key] == ["ground-bias"]


def test_gullies_that_one_dem_blurs_are_told_and_a_disc_is_not():
    blurred = ndimage.gaussian_filter(GROUND, 1.5)
    hollows = ndimage.gaussian_filter(GROUND, 5) - ndimage.gaussian_filter(GROUND, 1)
    options, dem = Options(check=False, systematic=False), GROUND + 3 * ERRORS
    result = analyse_arrays(
        dem, blurred, 10, None, patches(hollows > np.quantile(hollows, 0.9), 6), (), options
    )
    (mean, sigma), told = changes(result), biases_of(result)
    assert np.mean(mean < -2 * sigma) > 0.5
    assert np.all(abs(mean - [told[n] for n in range(6)]) < 3 * sigma)
    disc = analyse_arrays(dem, blurred, 10, None, [np.hypot(ROWS - 100, COLS - 120) < 30], (), options)
    assert not [each for each in disc.doubts if "bias" in each.key]
