import numpy as np
import pytest
import skgstat
from hypothesis import given
from hypothesis import strategies as st

from dem_uncertainty.core.change.workflow import correlation_stage
from dem_uncertainty.core.estimation.correlation import CorrelationOptions
from dem_uncertainty.core.estimation.fit import Observations, fit_components
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.linear.weighted_sums import weighted_variance
from dem_uncertainty.core.model.components import SHAPES, Component, correlation
from dem_uncertainty.core.model.error_model import ErrorModel
from dem_uncertainty.core.model.errors import Given, Precision
from dem_uncertainty.core.model.support import Support
from dem_uncertainty.core.runtime.errors import InputError
from dem_uncertainty.core.runtime.monitor import Monitor
from dem_uncertainty.core.statistics.robust import ESTIMATORS, semivariance
from dem_uncertainty.core.synthetic.surfaces import correlated_field, slope_of
from support.arrays import mountains, source, square, stable_sample
from support.scikit import DOWD_EXCESS

SIZE = 500
GAIN = np.exp(slope_of(mountains(SIZE), square(SIZE)) / 28)


def field(seed, *components, grid=None):
    return correlated_field(components, grid or square(SIZE), np.random.default_rng(seed))


def fitted(difference, sigma=None, stable=None, dy=None, **options):
    monitor = Monitor()
    sample = stable_sample(difference, stable, monitor, dy=dy)
    precision = None if sigma is None else Precision(source(sigma), Support(10, 10))
    return correlation_stage(sample, Given(None, precision), None, CorrelationOptions(**options), 1, monitor)[
        1
    ], " ".join(monitor.warnings)


def sigma_of_square(components, side):
    return weighted_variance(np.full((side, side), side**-2.0), components, 10, 10) ** 0.5


@pytest.mark.parametrize("name", ESTIMATORS)
def test_estimators_agree_with_scikit_gstat(name):
    jumps = np.abs(np.random.default_rng(0).standard_t(4, 999))
    theirs = getattr(skgstat.estimators, name)(jumps) / (DOWD_EXCESS if name == "dowd" else 1)
    assert semivariance(jumps, name) == pytest.approx(theirs, rel=1e-6)


@pytest.mark.parametrize("shape", SHAPES[1:])
def test_curves_agree_with_scikit_gstat(shape):
    lags = np.linspace(1, 200, 30)
    np.testing.assert_allclose(
        3 * (1 - correlation(shape, lags, 120.0)), getattr(skgstat.models, shape)(lags, 120.0, 3.0)
    )


@given(
    st.sampled_from(SHAPES[1:]),
    st.floats(20, 80),
    st.sampled_from(SHAPES[1:]),
    st.floats(600, 4000),
    st.floats(0.1, 2),
)
def test_the_fit_finds_any_two_components_without_a_start(first, short, second, long, variance):
    lags = np.geomspace(10, 10_000, 30)
    gamma = ErrorModel((Component(first, short, 1.0), Component(second, long, variance))).semivariance(lags)
    found = fit_components(Observations.of_variogram(lags, gamma, np.full(30, 0.02)), 12, 20_000)
    assert len(found) == 2
    np.testing.assert_allclose(ErrorModel(found).semivariance(lags), gamma, rtol=0.05)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_white_noise_has_sill_sigma_squared_and_no_range(estimator):
    fit, warnings = fitted(np.random.default_rng(0).normal(0, 3, (SIZE, SIZE)), estimator=estimator)
    np.testing.assert_allclose(fit.variogram.gamma, 9, rtol=0.1)
    assert sigma_of_square(fit.model.components, 100) == pytest.approx(0.03, rel=0.05)
    assert (
        fit.variogram.lags[0] == 10 and fit.variogram.lags[-1] > 4000 and not fit.model.tails and not warnings
    )
    assert np.std((fit.variogram.gamma - 9) / fit.variogram.error) == pytest.approx(1.1, abs=0.5)


@pytest.mark.parametrize("gaps", [0, 0.5])
def test_planted_components_are_recovered_on_oblong_pixels_with_scattered_gaps(gaps):
    truth = Component("gaussian", 45, 2.0), Component("spherical", 500, 0.5)
    stable = np.random.default_rng(9).random((SIZE, SIZE)) >= gaps
    model = fitted(field(1, *truth, grid=Grid(SIZE, SIZE, 10, 15)), stable=stable, dy=15)[0].model
    lags = np.geomspace(10, 3000, 12)
    np.testing.assert_allclose(model.semivariance(lags), ErrorModel(truth).semivariance(lags), rtol=0.07)
    assert sigma_of_square(model.components, 60) == pytest.approx(sigma_of_square(truth, 60), rel=0.15)


def test_the_user_can_choose_the_number_or_the_shapes():
    difference = field(2, Component("gaussian", 40, 2.0), Component("spherical", 600, 1.0))
    assert len(fitted(difference, count=1)[0].model.components) == 1
    short, long = fitted(difference, shapes=("gaussian", "spherical"))[0].model.components
    assert (short.model, long.model) == ("gaussian", "spherical")
    np.testing.assert_allclose(
        [short.range, short.variance, long.range, long.variance], [40, 2, 600, 1], rtol=0.2
    )
    with pytest.raises(InputError, match="'cubic' is not"):
        fitted(difference, shapes=("cubic",))


@pytest.mark.parametrize("scales", [True, False])
def test_the_data_decide_whether_a_long_range_scales(scales):
    short, long = field(3, Component("gaussian", 35, 0.36)), field(4, Component("spherical", 700, 0.2))
    gain = GAIN if scales else 1
    components = fitted(GAIN * short + gain * long, np.sqrt(0.36 * GAIN**2 + 0.2 * gain**2))[
        0
    ].model.components
    assert components[0].scaled and {each.scaled for each in components if each.range > 300} == {scales}


def test_the_data_decide_that_a_nugget_does_not_scale():
    white = np.random.default_rng(5).normal(0, 0.8, GAIN.shape)
    model = fitted(GAIN * field(3, Component("gaussian", 60, 0.3)) + white, np.sqrt(0.3 * GAIN**2 + 0.64))[
        0
    ].model
    assert not model.components[0].scaled and model.components[0].variance == pytest.approx(0.64, rel=0.15)


@pytest.mark.parametrize("patch", [1, 4])
def test_blunders_leave_the_sill_alone_but_count_in_a_mean(patch):
    rng = np.random.default_rng(6)
    shape = (SIZE // patch,) * 2
    blunders = np.kron((rng.random(shape) < 0.01) * rng.normal(0, 20, shape), np.ones((patch, patch)))
    model, warnings = fitted(rng.normal(size=blunders.shape) + blunders)
    assert model.model.variance == pytest.approx(1, abs=0.1) and "Outliers" in warnings
    expected = np.sqrt(1 + blunders.var() * patch**2) / 60
    assert sigma_of_square(model.model.for_means().components, 60) == pytest.approx(expected, rel=0.2)


def test_whole_metres_do_not_collapse_dowds_estimator():
    rounded = np.rint(np.random.default_rng(7).normal(0, 0.7, (SIZE, SIZE)))
    fit, _ = fitted(rounded + 0.001 * np.arange(SIZE) / 50)
    assert fit.model.variance == pytest.approx(rounded.var(), rel=0.1)


def test_weak_evidence_is_warned_of_and_an_added_range_keeps_the_short_one_whole():
    white, rows = np.random.default_rng(8).normal(size=GAIN.shape), np.arange(SIZE)[:, None]
    assert "not levelled off" in fitted(white + rows / 100)[1]
    assert "undulate" in fitted(white + np.sin(rows / 12), count=2)[1]
    assert "differs by +3 m" in fitted(white + 3)[1]
    assert "scarce" in fitted(white, stable=(rows < 40) & (rows.T >= 0))[1]
    extra = Component("spherical", 20_000, 0.8, scaled=False, in_precision=0)
    model = fitted(white, np.ones(GAIN.shape), extra=extra)[0].model
    assert model.pixel_variance(model.gain(np.ones(1))) == pytest.approx(1.8, rel=0.01)


def test_a_precision_raster_of_the_wrong_size_is_corrected():
    fit, warnings = fitted(3 * GAIN * np.random.default_rng(8).normal(size=GAIN.shape), GAIN)
    assert "times as widely" in warnings
    assert fit.model.pixel_variance(fit.model.gain(np.array([2.0]))) == pytest.approx(36, rel=0.03)


@pytest.mark.parametrize("scaled", [False, True])
def test_tails_follow_the_precision_only_if_the_outliers_do(scaled):
    rng = np.random.default_rng(3)
    outliers = (
        12 * rng.standard_normal(GAIN.shape) * (rng.random(GAIN.shape) < 0.01) * (GAIN if scaled else 2)
    )
    (tail,) = fitted(GAIN * rng.standard_normal(GAIN.shape) + outliers, GAIN)[0].model.tails
    assert tail.scaled == scaled
