import numpy as np
import pytest

from dem_uncertainty.core.estimation.precision import fit_precision, fit_precision_samples
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.model.precision_function import precision_map
from dem_uncertainty.core.runtime.monitor import Monitor
from dem_uncertainty.core.statistics.robust import nmad
from dem_uncertainty.core.synthetic.surfaces import correlated_field, slope_of
from support.arrays import mountains, source, square, stable_sample

SIZE = 400
TRUE = 0.6 * np.exp(slope_of(mountains(SIZE), square(SIZE)) / 28)
NOISE = np.random.default_rng(10).normal(size=TRUE.shape)


def fitted(difference, stable=None, rasters=(), dem=None):
    monitor, terrain = Monitor(), source(mountains(SIZE) if dem is None else dem)
    rasters = [source(each) for each in rasters]
    fit = fit_precision(stable_sample(difference, stable, monitor), terrain, rasters, 1, monitor)
    return fit, precision_map(fit.function, terrain, rasters).read(terrain.grid.whole), monitor.warnings


def misfit(sigma, truth, percentile=95):
    return np.percentile(np.abs(np.log(sigma / truth)), percentile)


def test_planted_dependence_on_slope_is_recovered_despite_blunders():
    blunders = 80 * (np.random.default_rng(1).random(TRUE.shape) < 0.01)
    fit, sigma, _ = fitted(TRUE * NOISE + blunders)
    assert fit.function.form == "table" and misfit(sigma, TRUE) < 0.05
    assert nmad(((TRUE * NOISE + blunders) / sigma).ravel()) == pytest.approx(1, abs=0.01)


def test_extra_rasters_count_as_quantities_or_classes_and_interact():
    rng = np.random.default_rng(2)
    quality, cover = rng.uniform(0, 1, TRUE.shape), rng.choice([10, 20, 80], TRUE.shape)
    truth = TRUE * np.where(cover == 20, 1.5 + 2 * quality, 1)
    assert misfit(fitted(truth * NOISE, rasters=[quality, cover])[1], truth, 90) < 0.12


def test_constant_noise_gives_a_flat_map():
    assert misfit(fitted(2 * NOISE)[1], 2, 99) < 0.03


@pytest.mark.parametrize(("count", "form", "tolerance"), [(1500, "loglinear", 0.15), (200, "constant", 0.9)])
def test_few_samples_fall_back_with_a_warning(count, form, tolerance):
    stable = np.random.default_rng(3).permutation(TRUE.size).reshape(TRUE.shape) < count
    fit, sigma, warnings = fitted(TRUE * NOISE, stable)
    assert fit.function.form == form and "falls back" in warnings[0] and misfit(sigma, TRUE) < tolerance


def test_sigma_is_positive_wherever_there_is_terrain():
    dem, quality = mountains(SIZE).copy(), np.where(NOISE > 1, np.nan, TRUE)
    dem[np.random.default_rng(4).random(dem.shape) < 0.4] = np.nan
    sigma = fitted(TRUE * NOISE, np.indices(dem.shape)[0] < 100, [quality], dem)[1]
    np.testing.assert_array_equal((sigma > 0) & np.isfinite(sigma), np.isfinite(dem))


@pytest.mark.parametrize("scale", [0.3, 0.6, 1.2])
def test_whole_metres_give_neither_zero_nor_a_staircase(scale):
    difference = np.rint(mountains(SIZE) + scale * TRUE * NOISE) - np.rint(mountains(SIZE))
    _, sigma, warnings = fitted(difference + 0.37)
    by_slope = np.array_split((difference / sigma).ravel()[np.argsort(TRUE.ravel())], 10)
    np.testing.assert_allclose([each.std() for each in by_slope], 1, atol=0.25 if scale < 0.5 else 0.12)
    assert not warnings


def test_an_exact_copy_of_the_reference_is_left_out_even_in_whole_metres():
    difference = np.rint(3 * NOISE)
    difference[:220] = 0
    _, sigma, warnings = fitted(difference)
    assert misfit(sigma, 3) < 0.05 and "exactly zero" in warnings[0]


@pytest.mark.parametrize(("reach", "share", "sign"), [(0, 0.5, 1), (0, 1.0, -1), (30, 0.5, 1)])
def test_a_dems_own_noise_does_not_pass_for_curvature(reach, share, sign):
    part = [Component("gaussian" if reach else "nugget", reach, 1.0)]
    own, other = (correlated_field(part, square(SIZE), np.random.default_rng(seed)) for seed in (1, 2))
    own, other = own * share**0.5, other * (1 - share) ** 0.5
    assert misfit(fitted(sign * (other - own), dem=mountains(SIZE) / 20 + own)[1], 1, 99) < 0.05


def test_real_dependence_on_curvature_survives_in_a_noisy_dem():
    rough = np.indices(TRUE.shape)[0] < SIZE // 2
    ground, truth = 6 * np.random.default_rng(3).normal(size=TRUE.shape) * rough, np.where(rough, 2.0, 1.0)
    own = np.random.default_rng(4).normal(0, 0.9, TRUE.shape)
    difference = np.sqrt(truth**2 - 0.81) * NOISE - own
    sigma = fitted(difference, dem=ground / 2 + own)[1]
    np.testing.assert_allclose([np.median(sigma[rough]), np.median(sigma[~rough])], [2, 1], rtol=0.2)


@pytest.mark.parametrize("unit", [0.001, 100])
def test_precision_with_blunders_is_the_same_in_any_unit(unit):
    rng = np.random.default_rng(4)
    slope = rng.uniform(0, 40, 20_000)
    values = np.exp(slope / 30) * rng.standard_normal(len(slope)) + 90 * (rng.random(len(slope)) < 0.1)
    plain, other = (
        fit_precision_samples(each * values, [slope], [("slope", "slope")], Monitor()).profiles[0]
        for each in (1, unit)
    )
    assert other.nmad / unit == pytest.approx(plain.nmad, rel=1e-3)
    assert np.mean(plain.nmad / np.exp(plain.centre / 30)) == pytest.approx(1, abs=0.06)


def test_a_log_linear_fit_keeps_only_the_predictor_that_earns_it():
    rng = np.random.default_rng(0)
    slope, idle = rng.uniform(0, 40, (2, 1500))
    values = np.exp(slope / 28) * rng.standard_normal(1500)
    fit = fit_precision_samples(values, [slope, idle], [("slope", "slope"), ("idle", "raster")], Monitor())
    sigma = fit.function.sigma([np.array([5.0, 5, 33]), np.array([5.0, 35, 5])])
    assert fit.function.form == "loglinear" and sigma[0] == sigma[1]
    assert sigma[2] / sigma[0] == pytest.approx(np.e, rel=0.15)
