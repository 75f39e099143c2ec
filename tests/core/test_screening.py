"""Ground that is not stable, against what was planted."""

from functools import cache

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from dem_uncertainty.core import Options, Shape, analyse_arrays
from dem_uncertainty.core.change.adjoining import changed_around
from dem_uncertainty.core.estimation.regions import dominant_plane, find_regions
from dem_uncertainty.core.grids.stable import Ground, LeftOut
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.runtime.wording import area_words
from dem_uncertainty.core.synthetic.scene import Recipe, make_scene

SIZE, CHANGE = 240, -3.0
ROWS, COLS = np.indices((SIZE, SIZE))
MEASURED = np.hypot(ROWS - 190, COLS - 190) < 25
SHORT = Component("gaussian", 35, 0.2)


@cache
def pair(*more):
    scene = make_scene(Recipe(size=SIZE, components=(SHORT, *more), polygons=0, correction=(6, -4, 1.5)), 3)
    return scene.dem + CHANGE * MEASURED, scene.reference


def analysed(dem, reference, stable=None, **options):
    result = analyse_arrays(dem, reference, 10, stable, [MEASURED], options=Options(check=False, **options))
    return (
        result,
        result.alignment.ground.read(result.difference.grid.whole),
        result.inventory.features[0].change,
    )


def keys(result):
    return {each.key for each in result.doubts}


def texture(seed):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(ROWS.shape), 1)
    return field / field.std()


@pytest.mark.parametrize(
    "more", [(), (Component("spherical", 700, 0.3, False),), (Component("exponential", 2000, 1.0, False),)]
)
def test_honest_error_is_kept(more):
    result, ground, _ = analysed(*pair(*more))
    assert np.mean(ground > Ground.MASKED) < 0.02 and result.verdict == "pass"
    assert np.all(ground[MEASURED] == Ground.MASKED)


@pytest.mark.parametrize(
    ("where", "height", "kind"),
    [
        (ROWS < 90, -2.0, Ground.CHANGED),
        (np.hypot(ROWS - 80, COLS - 100) < 40, 1.0, Ground.CHANGED),
        ((ROWS // 30 + COLS // 30) % 4 == 0, 1.5, Ground.CHANGED),
        (COLS < 70, 12 + 4 * texture(1), Ground.ROUGH),
    ],
    ids=["three eighths", "slide", "fields", "forest"],
)
def test_change_that_nobody_outlined_is_left_out(where, height, kind):
    (dem, reference), where = pair(), where & ~MEASURED
    result, ground, change = analysed(dem + where * height, reference)
    assert np.mean(ground[where] == kind) > 0.9
    assert np.mean(ground[ndimage.distance_transform_edt(~where) > 20] > Ground.MASKED) < 0.02
    assert abs(change.mean - CHANGE) < 3 * change.sigma < 0.3
    assert any(
        f"{area_words(100 * np.sum(ground == kind))} of {kind.words}" in each for each in result.warnings
    )
    assert ("much-left-out" in keys(result)) == (where.mean() > 0.2) == (result.verdict == "caution")


def test_without_screening_the_same_change_counts_as_error():
    dem, reference = pair()
    _, ground, change = analysed(dem - 2 * (ROWS < 90), reference, auto_stable=False, systematic=False)
    assert (
        not np.any(ground > Ground.MASKED)
        and change.plain_sigma > 3 * analysed(dem, reference)[2].plain_sigma
    )


@pytest.mark.parametrize("share", [0.03, 0.55])
@pytest.mark.parametrize("both", [True, False])
def test_flattened_water_is_left_out(share, both):
    dem, reference = (each.copy() for each in pair())
    lake = (reference < np.quantile(reference, share)) & ~ndimage.binary_dilation(MEASURED, iterations=5)
    reference[lake] = reference[lake].max()
    dem[lake] = reference[lake] + 0.8 + (0 if both else 0.3 * texture(2)[lake])
    result, ground, change = analysed(dem, reference)
    assert np.mean(ground[lake] == Ground.WATER) > 0.9 and keys(result) & {"water", "change-left-out"}
    assert abs(change.mean - CHANGE) < 3 * change.sigma < 6 * analysed(*pair())[2].sigma


def test_declared_ground_is_kept_with_a_warning():
    dem, reference = pair()
    result, ground, _ = analysed(dem + 3 * (np.hypot(ROWS - 80, COLS - 100) < 40), reference, ~MEASURED)
    assert not np.any(ground > Ground.MASKED) and "not-stable" in keys(result) and result.verdict != "pass"
    assert any("you declared it stable" in each for each in result.warnings)


def test_whole_metres_keep_their_spread():
    dem, reference = (np.round(each) for each in pair())
    result, ground, _ = analysed(dem, reference)
    left = result.difference.read(result.difference.grid.whole)[ground == Ground.STABLE]
    assert result.alignment.nmad_after == pytest.approx(np.std(left), rel=0.25)
    assert np.mean(ground > Ground.MASKED) < 0.02


@given(st.integers(0, 999), st.floats(0, 0.42), st.floats(6, 500))
def test_the_dominant_plane_ignores_up_to_two_fifths(seed, share, height):
    rng = np.random.default_rng(seed)
    terms, plane = np.vstack([np.ones(3000), rng.uniform(-0.5, 0.5, (2, 3000))]), rng.normal(0, 1, 3)
    values = plane @ terms + rng.standard_normal(3000) + height * (rng.random(3000) < share)
    found, sigma = dominant_plane(values, terms)
    assert np.abs(found - plane).max() < 0.5 and sigma == pytest.approx(1, rel=0.2)


def test_heavy_tails_and_noisy_steep_ground_are_no_regions():
    rng, steepness = np.random.default_rng(0), np.where(COLS > 200, 5.0, 1.0) + ROWS / 1e4
    regions = find_regions(rng.standard_t(3, ROWS.shape) * np.sqrt(steepness), steepness, 25)
    assert regions.changed.mean() < 0.005


def test_a_small_slide_is_left_out_too():
    (dem, reference), where = pair(), np.hypot(ROWS - 80, COLS - 100) < 11
    assert np.mean(analysed(dem + 4 * where, reference)[1][where] > Ground.MASKED) > 0.9


@pytest.mark.parametrize(("row", "col", "doubted"), [(190, 150, True), (190, 100, False), (90, 190, False)])
def test_a_polygon_that_borders_on_left_out_change_gets_a_caution(row, col, doubted):
    dem, reference = pair()
    result = analysed(dem + 4 * (np.hypot(ROWS - row, COLS - col) < 40) * ~MEASURED, reference)[0]
    assert "change-left-out" in keys(result) and result.verdict == ("caution" if doubted else "pass")
    assert ("around it differs too" in result.inventory.features[0].note) == doubted


@pytest.mark.parametrize(
    ("changed", "share"),
    [(np.s_[:, :10], 18 / 56), (np.s_[:, :8], 0), (np.s_[:, :12], 26 / 56), (np.s_[:, :13], 0)],
)
def test_the_share_is_of_two_cells_around_it_unless_it_outlines_that_change_itself(changed, share):
    classes, inside = np.zeros((30, 40), np.uint8), np.zeros((60, 130), bool)
    classes[changed], classes[:, 16:], inside[26:36, 35:50] = Ground.CHANGED, Ground.ROUGH, True
    assert changed_around(LeftOut(classes, (6, 5), (2, 3)), Shape.from_mask(inside)) == pytest.approx(share)
