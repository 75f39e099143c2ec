"""The steps of the fits of alignment, precision and correlation, each against a known answer."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dem_uncertainty.core import Component, CorrelationOptions, ErrorModel, Monitor
from dem_uncertainty.core.alignment.plane import biweight, fit_plane
from dem_uncertainty.core.alignment.shift import measure_shift
from dem_uncertainty.core.change.validation import Validation, validate
from dem_uncertainty.core.change.workflow import correlation_stage
from dem_uncertainty.core.estimation.averaging import averaged
from dem_uncertainty.core.estimation.correlation import _in_metres
from dem_uncertainty.core.estimation.fit import Observations, fit_components, radii_between, spread
from dem_uncertainty.core.estimation.own_noise import convexity, shared_part
from dem_uncertainty.core.estimation.precision import fit_precision, fit_precision_samples
from dem_uncertainty.core.estimation.scores import standardise
from dem_uncertainty.core.estimation.transfer import transferred
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.model.errors import Errors, Given, Precision
from dem_uncertainty.core.model.precision_function import PrecisionFunction, Predictor, precision_map
from dem_uncertainty.core.model.support import Support
from dem_uncertainty.core.statistics.robust import nmad
from dem_uncertainty.core.synthetic.surfaces import correlated_field, moved
from support.arrays import covariance_matrix, mountains, rho, source, square, stable_sample

seeds = st.integers(0, 10**6)


@pytest.mark.parametrize("shape", [(90, 120), (390, 260)])
def test_a_plane_comes_back_to_its_standard_error_despite_blunders(shape):
    rng, (rows, cols) = np.random.default_rng(0), np.indices(shape) + 0.5
    values = 3 + 40 * (cols / shape[1] - 0.5) - 25 * (0.5 - rows / shape[0]) + rng.normal(0, 0.1, shape)
    values[rng.random(shape) < 0.05] += 9
    values[:20, :30] = np.nan
    plane = fit_plane(source(values), 0, 1, Monitor(), tilt=True)
    np.testing.assert_allclose(plane.coefficients, [3, 40, -25], atol=0.03)
    assert plane.free_of_tilt and plane.stable.sum() == pytest.approx(
        0.95 * np.isfinite(values).sum(), rel=0.01
    )


def test_white_noise_seldom_has_a_tilt_and_one_of_five_standard_errors_mostly_shows():
    def tilts(rise):
        noises = np.random.default_rng(1).normal(size=(40, 100, 100))
        planes = [
            fit_plane(source(each + rise * np.arange(100) / 100), 0, 1, Monitor(), tilt=True)
            for each in noises
        ]
        return sum(each.coefficients[1:].any() for each in planes)

    assert tilts(0) <= 1 and tilts(5 * 12**0.5 / 100) >= 33


def test_biweights_are_tukeys_on_the_scale_of_the_valid_residuals():
    residual = np.random.default_rng(2).normal(0, 2, 20_000)
    valid = np.arange(20_000) % 3 > 0
    found = biweight(np.where(valid, residual, 99), valid)
    np.testing.assert_allclose(found, valid * np.maximum(1 - (residual / 7) ** 2, 0) ** 2, atol=0.02)


def test_a_shifts_covariance_is_its_scatter():
    ground = mountains(150)
    dem = moved(ground, 0.4, -0.7)
    errors = (
        correlated_field([Component("gaussian", 40, 1.0)], square(150), np.random.default_rng(n))
        for n in range(30)
    )
    found = [measure_shift(source(dem + each), source(ground), 1, Monitor()) for each in errors]
    pixels, sigma = (
        np.array([each.pixels for each in found]),
        np.sqrt(np.mean([each.covariance.diagonal() for each in found])),
    )
    np.testing.assert_allclose(pixels.mean(axis=0), [-0.4, 0.7], atol=0.01)
    assert sigma == pytest.approx(np.sqrt(pixels.var(axis=0, ddof=1).mean()), rel=0.3)
    assert np.mean([each.spread for each in found]) == pytest.approx(1, abs=0.1)


def test_a_shift_is_the_same_when_the_scene_is_turned_over_or_tilted():
    ground, ramp = mountains(160)[:, :128], np.indices((160, 128))[1] / 5
    dem = moved(mountains(160), 2.3, -1.2)[:, :128] + np.random.default_rng(3).normal(0, 0.5, ground.shape)
    plain, over, tilted = (
        measure_shift(source(a), source(b), 1, Monitor())
        for a, b in ((dem, ground), (dem.T, ground.T), (dem + ramp, ground))
    )
    np.testing.assert_allclose([over.pixels[::-1], tilted.pixels], [plain.pixels] * 2, atol=0.004)
    np.testing.assert_allclose(over.covariance.diagonal()[::-1], plain.covariance.diagonal(), rtol=0.05)
    assert tilted.spread == pytest.approx(plain.spread, rel=0.05)


@pytest.mark.parametrize(("count", "form"), [(100_000, "table"), (2500, "loglinear")])
def test_sigma_follows_a_planted_law_to_the_ends_of_the_sample(count, form):
    rng = np.random.default_rng(4)
    x, idle = rng.normal(5, 2, count).clip(-2, 12), rng.uniform(0, 1, count)
    values = 7 + np.exp(0.2 * x) * rng.normal(size=count)
    fit = fit_precision_samples(values, [x, idle], [("x", "raster"), ("idle", "raster")], Monitor())
    at = np.array([-1, 2, 5, 8, 11.8 if form == "table" else 10])
    np.testing.assert_allclose(fit.function.sigma([at, np.full(5, 0.5)]), np.exp(0.2 * at), rtol=0.15)
    np.testing.assert_allclose(
        *(fit.function.sigma([at, np.full(5, each)]) for each in (0.1, 0.9)), rtol=0.06
    )
    assert fit.function.form == form and fit.mean_variance == pytest.approx(
        np.mean(np.exp(0.4 * x)), rel=0.08
    )
    profile = fit.profiles[0]
    assert profile.count.sum() == count and profile.count.min() >= 240
    for n in (0, len(profile.count) // 2, -1):
        inside = (x >= profile.low[n]) & (x <= profile.high[n])
        assert (profile.count[n], profile.centre[n]) == pytest.approx(
            (inside.sum(), np.median(x[inside])), rel=0.03, abs=0.05
        )
        assert (profile.nmad[n], profile.sigma[n]) == pytest.approx(
            (nmad(values[inside]), np.exp(0.2 * x[inside].mean())), rel=0.13
        )


def test_roughness_predicts_sigma_where_it_adds_to_slope_and_curvature():
    rng, cols = np.random.default_rng(5), np.indices((300, 300))[1]
    shrubs = cols // 30 % 2 == 1
    dem = mountains(300) / 100 + np.where(shrubs, 0.4, 0.15) * rng.normal(size=cols.shape)
    sigma, inner = np.where(shrubs, 0.5, 0.1), (cols % 30 > 4) & (cols % 30 < 25)
    for errors, expected in ((sigma, ["slope", "curvature", "roughness"]), (0.3, ["slope", "curvature"])):
        fit = fit_precision(
            stable_sample(errors * rng.normal(size=cols.shape)), source(dem), [], 1, Monitor()
        )
        assert [each.kind for each in fit.function.predictors] == expected
        found = precision_map(fit.function, source(dem)).read(square(300).whole)
        assert np.quantile(np.abs(np.log(found / errors))[inner], 0.9) < 0.3


@pytest.mark.parametrize(
    ("form", "values", "powers", "expected"),
    [
        ("table", (1.0, 4.0), (), [1, 2, 4, 2**0.5]),
        ("loglinear", (0.5, 0.25), (), np.exp([0.75, 1, 1.25, 0.875])),
        ("variance_terms", (1.0, 2.0), ((0,), (2,)), np.sqrt([3, 9, 19, 5.5])),
        ("constant", (3.0,), (), 3),
    ],
)
def test_each_form_of_sigma_is_held_at_its_ends_fills_gaps_and_scales(form, values, powers, expected):
    function = PrecisionFunction(form, (Predictor("x", "raster", 1, 3, 1.5, (1, 3)),), values, powers)
    x = [np.array([0, 2, 9, np.nan])]
    np.testing.assert_allclose([function.sigma(x), function.times(3).sigma(x) / 3], [expected] * 2, rtol=1e-6)


def test_a_transferred_model_counts_the_terrain_that_it_never_saw():
    function = PrecisionFunction("loglinear", (Predictor("height", "height", 0, 74.5, 40),), (0.0, 0.01))
    model, monitor, heights = (
        ErrorModel((Component("nugget", 0, 1.0),), function),
        Monitor(),
        np.indices((100, 50))[0],
    )
    found = transferred(model, source(heights), [], monitor).sigma.read(Grid(100, 50, 10, 10).whole)
    np.testing.assert_allclose(found, np.exp(0.01 * np.minimum(heights, 74.5)), rtol=1e-5)
    assert [each[:9] for each in monitor.warnings] == ["For 25.0%"]


def test_white_noise_shares_its_variance_with_its_convexity_and_others_do_not():
    z, other = np.random.default_rng(6).normal(0, 2, (2, 9, 40_000))
    assert convexity(z).var() == pytest.approx(5, rel=0.03) and shared_part(
        convexity(z), z[4]
    ) == pytest.approx(4, rel=0.03)
    assert (
        shared_part(convexity(z), other[4] + 0.15 * z[4])
        == 0
        < shared_part(convexity(z), other[4] + 0.4 * z[4])
    )


@given(seeds, st.sampled_from([1, 2]))
def test_spreading_onto_radii_is_exact_for_its_power(seed, power):
    radii, distances = (
        radii_between(0.5, 90, 30),
        np.r_[0, 90, np.random.default_rng(seed).uniform(0, 90, 50)],
    )
    matrix = spread(distances, radii, power).toarray()
    np.testing.assert_allclose(
        [matrix.sum(axis=0), radii**power @ matrix], [distances**0, distances**power], atol=1e-6
    )
    assert matrix.min() > -1e-6


def test_observations_of_squares_misfit_and_subtraction():
    parts, ones = [Component("nugget", 0, 0.5), Component("exponential", 80, 1.0)], np.full(3, 0.1)
    expected = np.array(
        [covariance_matrix(parts, np.ones((side, side), bool), 10, 7).mean() for side in (1, 4, 15)]
    )
    data = Observations.of_squares(Grid(50, 50, 10, 7), [1, 4, 15], expected, ones)
    np.testing.assert_allclose(data.expected(parts), expected, rtol=2e-3)
    np.testing.assert_allclose(data.solve(data.columns(parts))[0], [0.5, 1], rtol=0.01)
    assert data.misfit(expected * 1.01) == pytest.approx(3 * 0.1**2, rel=0.02) and data.misfit(expected) == 0
    less = data.without(parts[0])
    np.testing.assert_allclose(
        [less.values, less.error * less.values],
        [expected - 0.5 / np.array([1, 16, 225]), ones * expected],
        rtol=2e-3,
    )


def test_averaging_over_long_ranges_follows_sharp_data_and_smooths_rough_data():
    parts, lags = [Component("nugget", 0, 1.0), Component("spherical", 900, 2.0)], np.geomspace(10, 2000, 14)
    true, wobble = 3 - 2 * rho("spherical", lags, 900), np.where(lags > 500, np.resize([1.5, 0.67], 14), 1)
    data = Observations.of_variogram(lags, true * wobble, np.where(lags > 500, 0.5, 0.03))
    found = averaged(data, parts, 50, 3000, np.random.default_rng(7))
    np.testing.assert_allclose(found.values[lags < 500], true[lags < 500], rtol=0.04)
    np.testing.assert_allclose(found.values, true, rtol=0.25)
    assert np.all(np.diff(found.values) >= 0) and np.all(found.error <= data.error) and found.error[-1] < 0.1
    assert averaged(data, parts, 1000, 3000, np.random.default_rng(7)) is None


def test_a_fit_that_has_what_was_asked_warns_of_nothing_and_keeps_each_pixels_sigma():
    rng, sigma = np.random.default_rng(8), 1 + np.indices((300, 300))[1] / 150
    values = sigma * rng.normal(size=sigma.shape) + correlated_field(
        [Component("spherical", 200, 0.5)], square(300), rng
    )
    monitor, precision = Monitor(), Precision(source(np.hypot(sigma, 0.5**0.5)), Support(10, 10))
    options = CorrelationOptions(shapes=("nugget", "spherical"))
    fit = correlation_stage(stable_sample(values), Given(None, precision), None, options, 1, monitor)[1]
    white, long = fit.model.components
    assert monitor.warnings == [] and (long.scaled, white.scaled) == (False, True)
    assert (white.variance, long.variance) == pytest.approx((np.mean(sigma**2), 0.5), rel=0.15)
    np.testing.assert_allclose(fit.columns()["model"][:6], fit.columns()["gamma"][:6], rtol=0.04)


def test_the_check_reports_the_spread_of_patches_and_the_tails():
    values = 2 * np.random.default_rng(9).standard_t(5, (260, 260)) / (5 / 3) ** 0.5
    stable, errors = stable_sample(values), Errors(source(values), ErrorModel((Component("nugget", 0, 4.0),)))
    found = validate(stable, standardise(stable, None, 1, Monitor()), errors, None, 1, Monitor())
    expected, many = 2 / np.sqrt(found.areas / 100), found.counts > 400
    np.testing.assert_allclose(
        [found.predicted, found.uncorrelated, found.short_range], [expected] * 3, rtol=1e-3
    )
    np.testing.assert_allclose([found.rms[many], found.nmad[many]], [expected[many]] * 2, rtol=0.1)
    assert (
        found.coverage
        == pytest.approx(found.coverages[found.counts >= 15].mean())
        == pytest.approx(95, abs=2)
    )
    normal, _, after = found.quantiles
    # Student's t with five degrees of freedom, over its NMAD.
    assert np.interp([-2.326, 0, 1.645], normal, after) == pytest.approx([-3.12, 0, 1.87], abs=0.06)


@pytest.mark.parametrize(
    ("coverages", "nmads", "words"),
    [
        ((95, 93), (1, 1), "pass"),
        ((89, 86), (1, 1), "cannot"),
        ((100, 77), (1, 1.4), "fewer at 900"),
        ((100, 77), (1, 1.2), "pass"),
        ((100, 79), (1, 1.4), "pass"),
        ((100, 99), (1, 1), "wider"),
    ],
)
def test_the_checks_verdict(coverages, nmads, words):
    areas, ones = np.array([100, 900]), np.ones(2)
    check = Validation(
        areas,
        100 * ones,
        np.array(nmads),
        ones,
        ones,
        ones,
        ones,
        np.array(coverages),
        np.mean(coverages),
        False,
        ones,
    )
    assert words in check.verdict and check.trusted == (words in ("pass", "wider"))


def test_a_model_with_no_scaled_part_gets_its_variance_in_metres():
    scores = SimpleNamespace(spread=1.0, mean_variance=4.0, mean_inverse_variance=0.25)
    model = ErrorModel((Component("spherical", 100, 1.0, scaled=False),))
    with np.errstate(all="raise"):
        assert _in_metres(model, scores, 10, Monitor()).variance == 4


def test_rounding_does_not_steer_the_search_for_components():
    rng, lags = np.random.default_rng(0), np.geomspace(1, 400, 28)
    for _ in range(10):
        gamma = sum(rng.uniform(0.2, 1) * (1 - np.exp(-((lags / each) ** 1.5))) for each in (3, 15, 60, 200))
        gamma *= np.exp(rng.normal(0, 0.02, 28))
        nudged = (gamma * (1 + 1e-10 * rng.normal(size=28)) for _ in range(3))
        fits = [
            fit_components(Observations.of_variogram(lags, each, np.full(28, 0.015)), 1.2, 800)
            for each in nudged
        ]
        assert len({tuple((each.model, each.range) for each in fit) for fit in fits}) == 1
