"""Filling voids, against what was cut out."""

from functools import cache

import numpy as np
import pytest

from dem_uncertainty.core import Component, ErrorModel, Monitor, Options, Shape, analyse_arrays
from dem_uncertainty.core.change.hypsometry import Curve, Profile, Region
from dem_uncertainty.core.change.voids import VoidError, Voids, fill_voids
from dem_uncertainty.core.change.workflow import Difference, polygon_stage
from dem_uncertainty.core.estimation.infill import Site, infill, plane_on, pooled_variogram
from dem_uncertainty.core.grids.grid import Grid, block_means
from dem_uncertainty.core.model.components import covariance
from dem_uncertainty.core.model.errors import Errors
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import covariance_matrix, mountains, source, square
from support.yards import features

PARTS = Component("nugget", 0, 0.1), Component("exponential", 150, 1.0)
ROWS, COLS = np.indices((160, 160))
GLACIER = np.hypot(ROWS - 80, COLS - 80) < 60
NOISE = ErrorModel((Component("nugget", 0, 0.04),))


def test_infill_is_universal_kriging_by_the_textbook():
    rng, shape = np.random.default_rng(0), (14, 15)
    hole = np.hypot(*(np.indices(shape) - 7)) < 3.5
    values, matrix = rng.standard_normal(shape), covariance_matrix(PARTS, np.ones(shape, bool))
    site = Site(Grid(*shape, 10, 10), 1, np.where(hole, np.nan, values), 1.0 * ~hole, plane_on(shape))
    found, (inside, known) = infill(site, PARTS, 100.0 * hole, mapped=True), (hole.ravel(), ~hole.ravel())
    basis = site.basis.reshape(3, -1)
    system = np.block([[matrix[known][:, known], basis[:, known].T], [basis[:, known], np.zeros((3, 3))]])
    weights = np.linalg.solve(system, np.vstack([matrix[known][:, inside], basis[:, inside]]))[:-3]
    misses = np.zeros((inside.sum(), hole.size))
    misses[:, known], misses[:, inside] = weights.T, -np.eye(inside.sum())
    left = misses @ matrix @ misses.T
    np.testing.assert_allclose(found.surface[hole], weights.T @ values[~hole], atol=1e-3)
    np.testing.assert_allclose(found.weights[~hole], 100 * weights.sum(axis=1), atol=0.1)
    # The site sets the level of both.
    np.testing.assert_allclose(
        found.sigma[hole] ** 2 / left.diagonal(), found.variance / (1e4 * left.sum()), rtol=2e-3
    )


@pytest.mark.parametrize("factor", [1, 3])
def test_sites_of_unlike_roughness_each_get_their_own_sigma(factor):
    rng, grid, sites, truths = np.random.default_rng(factor), square(24 * factor), [], []
    hole = np.hypot(*(np.indices((24, 24)) - 11.5)) < 6
    for n in range(200):
        values = (
            block_means(correlated_field(PARTS, grid, rng), factor) * (1, 2.5)[n % 2]
            + 5 * plane_on((24, 24))[1]
        )
        sites.append(Site(grid, factor, np.where(hole, np.nan, values), 1.0 * ~hole, plane_on((24, 24))))
        truths.append(values[hole].sum())
    components, area = pooled_variogram(sites[:12], Monitor()), 100 * factor**2
    fitted, true = (
        covariance(each, np.array([30.0])) - covariance(each, np.array([45.0, 70]))
        for each in (components, PARTS)
    )
    # The pool lies at the geometric mean of its sites.
    np.testing.assert_allclose(fitted / true, 2.5, rtol=0.35)
    found = [infill(each, components, area * hole) for each in sites]
    scores = np.array([area * (f.surface[hole].sum() - t) / f.variance**0.5 for f, t in zip(found, truths)])
    assert [np.sqrt(np.mean(scores[n::2] ** 2)) for n in (0, 1)] == pytest.approx([1, 1], abs=0.3)


@cache
def thinning(seed=0):
    """A loss of 20 m at the foot and none at the top, where three tenths are void."""
    heights = mountains(160, seed) + 3.0 * COLS
    loss = -20 * (heights[GLACIER].max() - heights) / np.ptp(heights[GLACIER]) * GLACIER
    values = loss + np.random.default_rng(seed).normal(0, 0.2, loss.shape)
    return heights, loss, np.where(GLACIER & (heights > np.quantile(heights[GLACIER], 0.7)), np.nan, values)


def measured(values, masks, heights=None, groups=(), **options):
    found, monitor = features([Shape.from_mask(each) for each in masks], 10, groups=groups), Monitor()
    difference = Difference(Errors(source(values), NOISE), None, [] if heights is None else [source(heights)])
    return polygon_stage(found, difference, Options(**options), monitor).noting(monitor.doubts)


def test_a_void_at_the_top_by_each_method():
    heights, loss, values = thinning()
    truth, seen = loss[GLACIER].mean(), np.nanmean(values[GLACIER])
    kriged, mean, none = (measured(values, [GLACIER], heights, voids=each) for each in Voids)
    filled = kriged.measurer.filling.filled.read(square(160).whole)
    assert np.abs(filled - loss)[GLACIER & np.isnan(values)].max() < 0.5
    np.testing.assert_allclose(filled[np.isfinite(values)], values[np.isfinite(values)], rtol=1e-6)
    (kriged,), (mean,), (none,) = (each.features for each in (kriged, mean, none))
    assert (
        abs(kriged.change.mean - truth) < 0.1 < kriged.change.sigma < 0.5
        and "by height and kriging" in kriged.note
    )
    # The mean's bar covers how far it is from the better filling.
    assert mean.change.mean == pytest.approx(seen) and "with their mean" in mean.note
    assert mean.change.sigma == pytest.approx(
        np.hypot(seen - kriged.change.mean, kriged.change.sigma), rel=0.02
    )
    assert none.change.volume == pytest.approx(100 * np.nansum(values[GLACIER]), rel=1e-5)
    assert none.change.volume_sigma == pytest.approx(20 * np.isfinite(values[GLACIER]).sum() ** 0.5, rel=1e-3)
    assert [each.change.valid_fraction for each in (kriged, mean, none)] == pytest.approx([0.7] * 3, abs=1e-3)


@pytest.mark.parametrize("pile_in", [0, 1])
@pytest.mark.parametrize("voids_in", [(0,), (1,), (0, 1)])
def test_a_piles_voids_are_filled_whichever_dem_holds_it_and_whichever_has_them(pile_in, voids_in):
    """The change follows one DEM's heights exactly, so the other's, or a guess at them, would be far off."""
    rng = np.random.default_rng(4)
    lumps = correlated_field([Component("exponential", 300, 0.01)], square(160), rng)
    pile = np.maximum(4 - np.hypot(ROWS - 80, COLS - 80) / 14, 0) * (1 + lumps)
    dems = [mountains(160) / 500 + pile * (n == pile_in) + rng.normal(0, 0.02, pile.shape) for n in (0, 1)]
    for n in voids_in:
        dems[n][np.hypot(ROWS - 80, COLS - (55, 106)[n]) < 13] = np.nan
    result = analyse_arrays(*dems, 10, polygons=[GLACIER], options=Options(shift=False, check=False))
    found, truth = result.inventory.features[0].change, pile[GLACIER].mean() * (1 - 2 * pile_in)
    assert abs(found.mean - truth) < 3 * found.sigma < 0.06


def test_voids_without_a_height_are_kriged_as_if_none_had_one():
    (heights, loss, _), small = thinning(), np.s_[80:83, 100:103]
    hole, values = (
        np.hypot(ROWS - 80, COLS - 45) < 11,
        loss + np.random.default_rng(0).normal(0, 0.2, loss.shape),
    )
    values[hole], values[small] = np.nan, np.nan
    partly, never, always = (
        measured(values, [GLACIER], each).measurer.filling
        for each in (np.where(hole, np.nan, heights), None, heights)
    )
    assert partly.gaps[0].error.sigma == pytest.approx(never.gaps[0].error.sigma, rel=0.1)
    assert partly.gaps[0].error.sigma > 3 * always.gaps[0].error.sigma
    partly, never, always = (each.filled.read(square(160).whole) for each in (partly, never, always))
    for where, same, other in ((hole, never, always), (small, always, never)):
        assert np.abs(partly - same)[where].mean() < 0.3 * np.abs(partly - other)[where].mean()


def test_without_heights_kriging_fills_patches_and_its_sigma_is_their_spread():
    rng, cells = (
        np.random.default_rng(3),
        [np.s_[r : r + 24, c : c + 24] for r in range(0, 150, 26) for c in range(0, 150, 26)],
    )
    values, masks = correlated_field(PARTS, square(160), rng) - 4, np.zeros((len(cells), 160, 160), bool)
    for mask, cell in zip(masks, cells):
        mask[cell] = True
    voids = np.hypot(ROWS % 26 - 9, COLS % 26 - 14) < 8
    inventory = measured(np.where(voids, np.nan, values), masks)
    changes = [row.change for row in inventory.features]
    errors = np.array([each.mean - values[cell].mean() for each, cell in zip(changes, cells)])
    assert np.sqrt(np.mean((errors / [each.sigma for each in changes]) ** 2)) == pytest.approx(1, abs=0.3)
    assert errors.std() < 0.85 * np.std(
        [values[cell][~voids[cell]].mean() - values[cell].mean() for cell in cells]
    )
    assert inventory.totals[0].change.voids.sigma == pytest.approx(
        np.linalg.norm([each.voids.sigma for each in changes])
    )
    assert inventory.total_columns()["pc_voids"][0] > 90 and "by kriging" in inventory.features[0].note


def test_a_glacier_with_next_to_no_data_takes_the_regions_curve():
    heights, rng = 1000 + 5.0 * ROWS + 0.01 * mountains(160), np.random.default_rng(0)
    loss, masks = -20 * np.exp(-ROWS / 50), [(n == COLS // 20) & (COLS % 20 < 16) for n in range(8)]
    values = np.where(masks[0] & (ROWS > 8), np.nan, loss + rng.normal(0, 0.2, loss.shape))
    among, alone = (measured(values, each, heights).features[0].change for each in (masks, masks[:1]))
    assert abs(among.mean - loss.mean()) < min(2 * among.sigma, 1) and abs(alone.mean - loss.mean()) > 3
    assert abs(alone.mean - loss.mean()) < 3 * alone.sigma


def profile(heights, change, valid=None):
    return Profile(
        heights, heights, change, np.ones(len(heights)) if valid is None else valid, np.ones(len(heights))
    )


def test_a_regions_curve_and_the_scatter_about_it():
    heights, offsets = np.linspace(0, 1000, 500), np.array([-2.0, -1, 0, 1, 2])
    profiles = [profile(heights, 0.01 * heights + each) for each in offsets]
    region = Region.of([*profiles, profile(heights, 99 + heights, 1.0 * (heights < 400))])
    np.testing.assert_allclose(region.change, 0.01 * region.heights, atol=0.02)
    # The variance of one more, from five with their own mean.
    assert region.offset == pytest.approx((10 / 2) ** 0.5, rel=0.01) and region.rise == pytest.approx(
        10, rel=0.01
    )
    assert Region.of(profiles[:3]) is None


def test_a_curve_is_carried_beyond_its_data_only_if_it_explains_them():
    heights, rng = np.linspace(0, 1000, 500), np.random.default_rng(0)
    clear, vague = (
        Curve.of(profile(heights, 0.01 * heights + rng.normal(0, sigma, 500), 1.0 * (heights < 600)), None)
        for sigma in (0.01, 3)
    )
    assert clear.first(np.array([100, 1000])) == pytest.approx(
        [1, 10], abs=0.2
    ) and clear.rise == pytest.approx(10, rel=0.02)
    assert np.ptp(vague.first(np.array([600, 1000]))) < 0.1 and vague.priors[-2] > 5 > 100 * clear.priors[-2]
    bent = Curve.of(profile(heights, 0.03 * np.abs(heights - 400)), None)
    assert bent.bend / bent.rise > 2 * clear.bend / clear.rise


def test_errors_of_voids_add_up_by_their_kind():
    total = VoidError.of_sum([VoidError(3, 1, 5), VoidError(4, 2, -1)])
    assert total == (5, 3, 4) and total.sigma == pytest.approx(50**0.5)


def test_an_empty_polygon_stays_empty_and_ground_off_the_grid_widens_the_bar():
    heights, loss, values = thinning()
    empty, shapes = GLACIER & np.isnan(values), [Shape.from_mask(GLACIER)]
    assert np.isnan(measured(values, [GLACIER, empty], heights).features[1].change.mean)
    gap = fill_voids(source(loss[:, :100]), [], shapes, Voids.KRIGED, Monitor()).gaps[0]
    error = 100 * GLACIER.sum() * (loss[:, :100][GLACIER[:, :100]].mean() - loss[GLACIER].mean())
    assert (
        gap.valid == pytest.approx(GLACIER[:, :100].sum() / GLACIER.sum())
        and 0.4 < abs(error) / gap.error.sigma < 2
    )


def test_white_noise_has_no_broad_patterns_to_single_out():
    values = np.random.default_rng(0).standard_normal((12, 12))
    hole = np.arange(144).reshape(12, 12) < 24
    site = Site(square(12), 1, np.where(hole, np.nan, values), 1.0 * ~hole, np.ones((1, 12, 12)))
    found = infill(site, [Component("nugget", 0, 1.0)], 100.0 * hole)
    np.testing.assert_allclose(found.surface[hole], values[~hole].mean(), atol=1e-6)
    assert found.variance == pytest.approx(1e4 * (24 + 24**2 / 120), rel=0.6)


def test_a_missing_sigma_is_a_doubt_under_data_and_none_under_a_void():
    values, toe = thinning()[2], features([Shape.from_mask(GLACIER)], 10)
    for more, doubted in ((False, False), (COLS == 40, True)):
        gaps, sigma = [], source(np.where(np.isnan(values) | more, np.nan, 0.2))
        errors = Errors(source(values), NOISE, sigma, typical=0.2, on_gap=lambda gaps=gaps: gaps.append(1))
        inventory = polygon_stage(toe, Difference(errors), Options(), Monitor())
        assert bool(gaps) == doubted and np.isfinite(inventory.features[0].change.sigma)
