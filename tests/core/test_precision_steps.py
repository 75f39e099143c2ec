"""The bins, limits and corrections of the fit of σ."""

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Component, ErrorModel, InputError, Monitor
from dem_uncertainty.core.estimation import precision, precision_sample
from dem_uncertainty.core.estimation.own_noise import convexity, shared_part, with_borrowed_noise
from dem_uncertainty.core.estimation.transfer import transferred
from dem_uncertainty.core.grids import grid
from dem_uncertainty.core.model.precision_function import PrecisionFunction, Predictor
from support.arrays import close, evenly, mountains, normal, said, source, stable_sample


@pytest.mark.parametrize("shape", [(4,), (15, 15), (3, 1, 5), (2, 300)])
def test_a_table_is_interpolated_in_logs_and_held_beyond_its_nodes(shape):
    rng = np.random.default_rng(1)
    nodes, logs = [np.cumsum(rng.uniform(0.1, 1, size)) for size in shape], rng.normal(size=shape)
    predictors = tuple(
        Predictor("x", "raster", each[0], each[-1], each.mean(), tuple(each)) for each in nodes
    )
    variables = [
        rng.permutation(np.r_[rng.uniform(-1, each[-1] + 1, 400), each[[0, -1]], np.nan, np.inf, -np.inf])
        for each in nodes
    ]
    places = [
        np.interp(np.where(np.isnan(x), each.mean(), x), each, np.arange(len(each)))
        for x, each in zip(variables, nodes)
    ]
    found = PrecisionFunction("table", predictors, tuple(np.exp(logs).ravel())).sigma(variables)
    close(found, np.exp(ndimage.map_coordinates(logs, places, order=1, mode="nearest")), 1e-5)


def test_the_sample_does_not_depend_on_the_strips_that_it_is_drawn_in(monkeypatch):
    heights, found = mountains(60), []
    stable = stable_sample(normal(60, 60), normal(60, 60, seed=1) < 1)
    monkeypatch.setattr(precision_sample, "SAMPLE_PIXELS", 900)
    for tile in (512, 20):
        monkeypatch.setattr(grid, "TILE", tile)
        found.append(
            precision_sample.sampled_pixels(stable, source(heights), [source(-heights)], 1, Monitor())
        )
    assert len(stable.windows[0].strips()) == 10 and 800 < len(found[0][-1]) < 1000
    np.testing.assert_equal(*found)
    np.testing.assert_equal(found[1][0][4], -found[1][-1])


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


def table_at(values, *variables):
    fit = precision.fit_precision_samples(values, variables, [("x", "raster")] * len(variables), Monitor())
    return fit.function.sigma(variables)


@pytest.mark.parametrize(("spread", "wanted"), [(0.1, 2 * 1.4826), (0, 1)])
def test_an_offset_that_the_smoothest_ground_shares_is_error_unless_it_is_one_value(spread, wanted):
    """As on the facets with which photogrammetry fills water and shadow."""
    cover = 1.0 * (np.arange(20_000) >= 400)
    values = np.where(cover, normal(20_000), 2 + spread * normal(20_000, seed=1))
    assert table_at(values, cover)[[0, -1]] == pytest.approx([wanted, 1], rel=0.06)


def test_a_class_with_a_bias_has_intervals_that_hold():
    forest = 1.0 * (np.arange(20_000) % 10 == 0)
    values = normal(20_000) + 2 * forest
    held = np.abs(values - np.median(values)) < 1.96 * table_at(values, forest)
    assert held[forest == 1].mean() > 0.95 and held[forest == 0].mean() == pytest.approx(0.95, abs=0.01)


@pytest.mark.parametrize("factor", [0.25, 4])
def test_a_corner_cells_departure_is_not_carried_further(factor):
    """Each predictor alone shows nothing, as the cell has a tenth of its bins."""
    rng = np.random.default_rng(2)
    x, y = rng.random((2, 60_000))
    x[:60], y[:60] = 0.008 * rng.random((2, 60))
    corner = (x < np.quantile(x, 0.01)) & (y < np.quantile(y, 0.01))
    sigma = table_at(rng.normal(size=60_000) * np.where(corner, factor, 1), x, y)
    assert 2 < np.exp(np.abs(np.log(sigma)).max()) < 6


def test_the_mean_variance_is_in_doubt_by_what_patches_of_rough_ground_do_to_it():
    def fitted(seed):
        rng = np.random.default_rng(seed)
        rough = np.repeat(1.0 * (rng.random(40) < 0.3), 100)
        values = rng.normal(size=4000) * (1 + 3 * rough)
        fit = precision.fit_precision_samples(values, [rough], [("x", "raster")], Monitor())
        return fit.mean_variance, fit.variance_error

    variances, errors = np.transpose([fitted(seed) for seed in range(150)])
    close(np.mean(errors**2) ** 0.5, variances.std() / variances.mean(), 0.15)


@pytest.mark.parametrize(("rise", "form"), [(0.04, "constant"), (0.13, "loglinear")])
def test_a_predictor_of_few_samples_must_earn_its_place(rise, form):
    x = np.repeat([-1.0, 1.0], 400)
    values = 3 * np.tile(evenly(400), 2) * np.exp(rise * x)
    found = precision._loglinear(values, [x], [Predictor("x", "raster", -1, 1, 0)])
    assert found.form == form and found.values[1:] == pytest.approx([rise] * (form == "loglinear"), rel=0.05)


@pytest.mark.parametrize(
    ("level", "spread", "step", "left_out", "keys"),
    [
        (25, 0.1, 0, True, []),
        (35, 0.1, 0, True, ["not-stable"]),
        (300, 0.3, 0, True, []),
        (840, 0.1, 0, True, ["not-stable"]),
        (860, 0.1, 0, False, []),
        (300, 0.1, 1, False, []),
    ],
)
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


def fitted(values, x, step=0.0):
    return precision.fit_precision_samples(values, [x], [("x", "raster")], Monitor(), step)


@pytest.mark.parametrize(
    ("count", "form"), [(299, "constant"), (301, "loglinear"), (2999, "loglinear"), (3001, "table")]
)
def test_the_form_follows_the_number_of_samples_and_holds_the_rounding(count, form):
    x = np.linspace(0.1, 2.1, count)
    found = fitted(np.rint(evenly(count) * np.exp(x / 2) / 1.5) * 1.5, x, 1.5).function
    assert found.form == form
    close(
        found.sigma([np.array([1.1])]), np.hypot(np.exp(0.55), 1.5 / 12**0.5), 0.12 if count < 400 else 0.04
    )


@pytest.mark.parametrize(("effect", "kept"), [(0.068, False), (0.073, True)])
def test_classes_that_differ_no_more_than_by_chance_have_no_effect(effect, kept, monkeypatch):
    monkeypatch.setattr(precision, "_shrunk", lambda departures, _: 0 * departures)
    x = np.repeat([0.0, 1.0], 2000)
    found = fitted(np.tile(evenly(2000), 2) * np.exp(effect * (2 * x - 1)), x).function.values
    close(np.log(found[1] / found[0]), 2 * effect * kept, 1e-3, 1e-6)


def test_the_sample_of_pixels_is_bounded_and_needs_a_hundred_heights(monkeypatch):
    monkeypatch.setattr(precision_sample, "SAMPLE_PIXELS", 1000)
    stable, dem = stable_sample(normal(64, 64)), source(mountains(64))
    assert precision.fit_precision(stable, dem, [dem] * 4, 1, Monitor()).samples == pytest.approx(
        1000, abs=80
    )
    with pytest.raises(InputError, match="the limit is 4"):
        precision.fit_precision(stable, dem, [dem] * 5, 1, Monitor())
    with pytest.raises(InputError, match="has heights on only"):
        precision.fit_precision(
            stable, source(np.where(np.indices((64, 64))[0] < 5, dem.values, np.nan)), [], 1, Monitor()
        )


@pytest.mark.parametrize(
    ("count", "rho", "clear"),
    [(99, 0.9, False), (150, 0.31, False), (150, 0.34, True), (900, 0.24, False), (900, 0.26, True)],
)
def test_errors_show_in_the_curvature_beyond_four_standard_errors_and_a_quarter(count, rho, clear):
    first, second = np.linalg.qr(np.c_[np.ones(count), normal(count, 2)])[0].T[1:] * (count - 1) ** 0.5
    close(
        shared_part(
            np.r_[3 * first, 9, np.nan], np.r_[2 * (rho * first + (1 - rho**2) ** 0.5 * second), np.nan, 1]
        ),
        6 * rho * clear,
    )


@pytest.mark.parametrize(
    ("pixel", "keys"), [(7.9, ["model-unsuited"]), (8.1, []), (12.4, []), (12.6, ["model-unsuited"])]
)
def test_a_function_of_slope_suits_pixels_within_a_quarter_of_its_own(pixel, keys):
    function, parts = (
        PrecisionFunction("loglinear", (Predictor("slope", "slope", 0, 90, 9),), (0, 0.01), (), 10),
        (Component("nugget", 0, 9.0),),
    )
    dem = source(mountains(64), pixel)
    assert said(transferred, ErrorModel(parts, function), dem, []) == keys
    close(transferred(ErrorModel(parts), dem, [], Monitor()).sigma.read(dem.grid.whole), 3)
