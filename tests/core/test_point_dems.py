"""DEMs from points: their errors between survey lines, and the models of those errors, against planted ground."""

import numpy as np
import pytest
from scipy.interpolate import LinearNDInterpolator
from scipy.spatial.distance import cdist

from dem_uncertainty.core import Component, ErrorModel, Monitor, weighted_variance
from dem_uncertainty.core.grids.grid import Grid, block_means, centres
from dem_uncertainty.core.points import checks, simulation
from dem_uncertainty.core.points.dem_errors import simulation_model, tin_model
from dem_uncertainty.core.points.holes import withholding_rounds
from dem_uncertainty.core.points.kriging import Kriging, KrigingOptions
from dem_uncertainty.core.points.tin import PointErrors, Tin
from dem_uncertainty.core.points.tin_checks import complete_errors
from dem_uncertainty.core.synthetic.surfaces import correlated_field, fractal_terrain
from support.arrays import rho

GRID = Grid(161, 161, 1.0, 1.0)
CELLS = centres(GRID, *np.indices(GRID.whole.shape).reshape(2, -1))
LINES = np.flatnonzero(np.arange(len(CELLS)) // GRID.cols % 16 == 0)


def rms(values):
    return np.sqrt(np.nanmean(np.square(values)))


def lines(seed, hurst):
    rng = np.random.default_rng(seed)
    ground = fractal_terrain(GRID, rng, 10, hurst).ravel()
    return ground, CELLS[LINES], ground[LINES] + rng.normal(0, 0.02, len(LINES))


@pytest.mark.parametrize("hurst", [0.6, 1.3])
def test_a_tins_sigma_holds_between_survey_lines(hurst):
    ratios, held = [], []
    for seed in range(3):
        ground, xy, z = lines(seed, hurst)
        tin = Tin(xy, z, PointErrors(z=0.02))
        complete_errors(tin, 1, Monitor(), asked=True)
        heights, sigma = tin.at(CELLS).T
        ratios.append(rms(sigma) / rms(heights - ground))
        held.append(np.mean(np.abs(heights - ground) < 1.96 * sigma))
    assert np.mean(ratios) == pytest.approx(1, abs=0.15) and 0.92 < np.mean(held) < 0.98


@pytest.mark.parametrize("layout", ["lines", "lattice"])
@pytest.mark.long
def test_the_rmse_of_a_simulation_is_that_of_its_pixels(layout):
    ground, xy, z = lines(0, 0.7)
    if layout == "lattice":
        chosen = (np.indices(GRID.whole.shape) % 5 == 0).all(axis=0).ravel()
        xy, z = CELLS[chosen], ground[chosen]
    terrain = Kriging(xy, z, KrigingOptions(), "", Monitor())
    found, linear = checks.withhold(terrain, GRID, Monitor()), LinearNDInterpolator(xy, z)(CELLS)
    truth = np.array([rms(terrain.predict(CELLS, Monitor())[:, 0] - ground), rms(linear - ground)])
    misses = np.abs(
        np.log([[found.rmse, found.tin_rmse], [rms(found.errors), rms(found.tin_errors)]] / truth)
    )
    # A lattice shows nothing finer than its spacing, so there the pixels' RMSE is only nearer than the points'.
    assert (misses[0] < (0.25 if layout == "lines" else np.minimum(misses[1], 0.4))).all()


def test_holes_are_as_wide_as_the_gaps_and_even_points_need_none():
    rng = np.random.default_rng(0)
    places = rng.uniform(0, 160, (4000, 2)) * [1, -1]
    rounds = withholding_rounds(CELLS[LINES], places, rng)
    found = np.concatenate(
        [cdist(CELLS[LINES][each.tested], CELLS[LINES][each.kept]).min(axis=1) for each in rounds]
    )
    np.testing.assert_allclose(np.percentile(found, [50, 90]), [4.5, 7.7], atol=0.8)
    even = rng.uniform(0, 160, (3000, 2)) * [1, -1]
    assert not withholding_rounds(even, places, rng, holes_only=True)


@pytest.mark.parametrize(
    ("count", "sizes"), [(50, [5] * 10), (805, [80] * 5), (3000, [300] * 2), (40_000, [3000])]
)
def test_even_points_are_withheld_a_tenth_at_a_time_and_none_twice(count, sizes):
    rng = np.random.default_rng(0)
    xy = rng.uniform(0, 160, (count, 2))
    rounds = withholding_rounds(xy, xy + 1e-3, rng)
    assert [len(each.tested) for each in rounds] == sizes
    assert len(np.unique([each.tested for each in rounds])) == sum(sizes)
    assert all(sorted(np.concatenate(each)) == list(range(count)) for each in rounds)


def test_sigma_without_interpolation_error_says_so_where_it_matters():
    ground, xy, z = lines(0, 0.7)
    for heights, warned in ((z, True), (z - ground[LINES], False)):
        tin, monitor = Tin(xy, heights, PointErrors(z=0.02)), Monitor()
        complete_errors(tin, 1, monitor, asked=False)
        assert tin.interpolation is None and bool(monitor.warnings) == warned
        assert any("not of the DEM" in text for text in tin_model(tin, GRID, 1, Monitor()).caveats) == warned


def sigma_of_squares(model, sigma, side):
    """The root mean square over squares away from the edges."""
    gain, scaled = model.gain(sigma)[16:144, 16:144], [each for each in model.components if each.scaled]
    squares = gain.reshape(128 // side, side, -1, side).swapaxes(1, 2).reshape(-1, side, side)[:64] / side**2
    shared = weighted_variance(
        np.full((side, side), side**-2.0), [c for c in model.components if not c.scaled], 1, 1
    )
    return np.sqrt(np.mean([weighted_variance(each, scaled, 1, 1) for each in squares]) + shared)


def true_sigma_of_squares(errors, side):
    return rms([block_means(each.reshape(161, 161)[16:144, 16:144], side) for each in errors])


@pytest.mark.parametrize("shared", [0, 0.3])
def test_a_tins_model_gives_squares_the_error_that_the_points_give_them(shared):
    rng = np.random.default_rng(1)
    xy = rng.uniform(-10, 171, (900, 2)) * [1, -1]
    parts = [Component("nugget", 0, 1.0), Component("spherical", 400, shared, False)]
    errors = PointErrors(x=2.0, model=ErrorModel(tuple(parts), tails=(Component("nugget", 0, 0.5),)))
    tin, between = Tin(xy, 0 * xy[:, 0], errors), np.eye(900) + shared * rho("spherical", cdist(xy, xy), 400)
    model, sigma = tin_model(tin, GRID, 1, Monitor()), tin.at(CELLS)[:, 1].reshape(161, 161)
    for felt, matrix in ((model, between), (model.for_means(), between + 0.5 * np.eye(900))):
        drawn = LinearNDInterpolator(xy, np.linalg.cholesky(matrix) @ rng.normal(size=(900, 400)))(CELLS).T
        for side in (4, 16, 64):
            assert sigma_of_squares(felt, sigma, side) == pytest.approx(
                true_sigma_of_squares(drawn, side), rel=0.1
            )
    assert model.variance == pytest.approx(np.mean(sigma**2), rel=0.03) and (
        model.subject,
        model.support,
    ) == ("dem", (1, 1, False))


@pytest.mark.long
def test_both_models_hold_the_error_of_interpolating_rough_ground():
    """A model fitted to one ground is some 10% off by chance, so three are averaged."""
    rng, parts, sides = np.random.default_rng(2), (Component("exponential", 150, 4.0),), (4, 16, 64)
    chosen = rng.choice(len(CELLS), 1200, replace=False)
    grounds, xy = (
        np.array([correlated_field(parts, GRID, rng).ravel() for _ in range(120)]),
        CELLS[chosen] + 0.01,
    )
    linear = LinearNDInterpolator(xy, grounds[:, chosen].T)(CELLS).T - grounds
    towards = rho("exponential", cdist(CELLS[chosen], CELLS), 150)
    kriged = grounds[:, chosen] @ np.linalg.solve(towards[:, chosen], towards) - grounds

    def found(heights):
        tin, terrain = (
            Tin(xy, heights, PointErrors(z=0.0)),
            Kriging(xy, heights, KrigingOptions(), "", Monitor()),
        )
        complete_errors(tin, 1, Monitor(), asked=True)
        values = simulation.simulate(terrain, GRID, 50, Monitor())
        both = (
            (tin_model(tin, GRID, 1, Monitor()), tin.at(CELLS)[:, 1].reshape(161, 161)),
            (simulation_model(terrain, GRID, values, Monitor()), values.std(axis=2)),
        )
        return [[sigma_of_squares(*each, side) for side in sides] for each in both]

    wanted = [[true_sigma_of_squares(errors, side) for side in sides] for errors in (linear, kriged)]
    np.testing.assert_allclose(np.mean(list(map(found, grounds[:3, chosen])), axis=0), wanted, rtol=0.15)


def test_a_model_of_very_uneven_points_says_so():
    xy = np.random.default_rng(3).uniform(0, 161, (6000, 2)) * [1, -1]
    for kept, warned in ((xy, False), (xy[np.hypot(*(xy - [80, -80]).T) > 50], True)):
        assert (
            bool(tin_model(Tin(kept, 0 * kept[:, 0], PointErrors(z=1.0)), GRID, 1, Monitor()).caveats)
            == warned
        )


def test_a_tins_sigma_follows_the_roughness_of_the_ground():
    rng = np.random.default_rng(4)
    rough = CELLS[:, 0] > 80
    ground = correlated_field([Component("exponential", 60, 1.0)], GRID, rng).ravel() * np.where(rough, 4, 1)
    chosen = rng.choice(len(CELLS), 3000, replace=False)
    tin = Tin(CELLS[chosen] + 0.01, ground[chosen], PointErrors(z=0.0))
    complete_errors(tin, 1, Monitor(), asked=True)
    heights, sigma = tin.at(CELLS).T
    for side in (CELLS[:, 0] > 95, CELLS[:, 0] < 65):
        assert rms(sigma[side]) == pytest.approx(rms((heights - ground)[side]), rel=0.15)


@pytest.mark.parametrize("refit", [False, True])
def test_a_fitted_simulation_takes_its_level_from_the_points_left_out(refit):
    """Even if the fit has three times the true variance."""
    rng = np.random.default_rng(5)
    ground = correlated_field([Component("exponential", 60, 1.0)], GRID, rng).ravel()
    chosen = rng.choice(len(CELLS), 3000, replace=False)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(
            "dem_uncertainty.core.points.kriging.fit_terrain", lambda *_: (Component("exponential", 60, 3.0),)
        )
        if not refit:
            patch.setattr("dem_uncertainty.core.points.kriging.refitted", lambda parts, *_: parts)
        terrain = Kriging(CELLS[chosen] + 0.01, ground[chosen], KrigingOptions(local=False), "", Monitor())
    mean, sigma = terrain.predict(CELLS, Monitor()).T
    assert rms(sigma) == pytest.approx(rms(mean - ground), rel=0.1)
    assert terrain.level == pytest.approx(1 if refit else 1 / 3, rel=0.1)


def test_a_trend_that_the_model_lacks_is_put_back():
    rng, parts = np.random.default_rng(6), (Component("exponential", 30, 0.25),)
    ground = correlated_field(parts, GRID, rng).ravel() + CELLS @ [0.8, 0.3] + 0.004 * CELLS[:, 0] ** 2
    chosen = rng.choice(len(CELLS), 250, replace=False)
    values = simulation.simulate(
        Kriging(CELLS[chosen], ground[chosen], KrigingOptions(parts, 2), "", Monitor()), GRID, 40, Monitor()
    )
    errors, sigma = values.mean(axis=2).ravel() - ground, values.std(axis=2).ravel()
    assert rms(errors) < 0.5 and rms(sigma) == pytest.approx(rms(errors), rel=0.15)


def test_two_surveys_get_independent_realisations_from_one_seed():
    rng, grid, parts = np.random.default_rng(7), Grid(60, 60, 1.0, 1.0), (Component("exponential", 5, 1.0),)
    xy = rng.uniform(0, 60, (100, 2)) * [1, -1]
    runs = [
        simulation.simulate(
            Kriging(xy, rng.normal(size=100), KrigingOptions(parts), "", Monitor()), grid, 10, Monitor()
        )
        for _ in range(2)
    ]
    assert abs(np.corrcoef([(each - each.mean(axis=2, keepdims=True)).ravel() for each in runs])[0, 1]) < 0.05
