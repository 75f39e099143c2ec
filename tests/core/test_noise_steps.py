"""The steps of the estimate from one DEM alone, each against a known answer."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from dem_uncertainty.core.noise import forms, iteration, marginal, patches, prior
from dem_uncertainty.core.noise.forms import CONSTANT, Variable
from dem_uncertainty.core.noise.groups import Groups, cells
from dem_uncertainty.core.noise.regression import Designs, Regression, select

seeds = st.integers(0, 10**6)


@given(seeds)
def test_a_quasi_newton_update_meets_the_secant_and_stays_positive(seed):
    rng = np.random.default_rng(seed)
    root, step = rng.normal(size=(4, 9)), rng.normal(size=4)
    curvature = root @ root.T
    change = 1.5 * curvature @ step + 0.05 * rng.normal(size=4)
    np.testing.assert_allclose(marginal._updated(curvature, step, change) @ step, change, atol=1e-9)
    damped = marginal._updated(curvature, step, -change)
    assert np.linalg.eigvalsh(damped).min() > 0 and step @ damped @ step == pytest.approx(
        0.2 * step @ curvature @ step
    )


@given(seeds)
def test_a_bounded_step_is_the_best_within_its_bounds(seed):
    rng = np.random.default_rng(seed)
    root, gradient, room = (
        rng.normal(size=(4, 9)),
        rng.normal(0, 5, 4),
        rng.uniform(0.05, 1, (2, 4)) * [[-1], [1]],
    )
    curvature = root @ root.T + np.eye(4)
    best = optimize.minimize(
        lambda x: x @ curvature @ x / 2 - gradient @ x, np.zeros(4), bounds=room.T, tol=1e-12
    ).x
    np.testing.assert_allclose(marginal._bounded_step(curvature, gradient, *room), best, atol=1e-4)


@pytest.mark.parametrize("shape", ["gaussian", "exponential", "nugget"])
def test_every_parameter_starts_within_its_limits_and_means_something_there(shape):
    start, least, most, large = marginal.limits(shape, 2)
    assert (
        np.all((least <= start) & (start <= most) & (large > 0) & (large < most - least)) and len(start) == 15
    )
    assert (
        least[[marginal.HURST, marginal.ALIASING, marginal.FADE, marginal.LEVEL, marginal.HURST_SPREAD]].min()
        >= 0
    )
    quiet, loud = (np.where(np.arange(15) == marginal.VARIANCE, each, start) for each in (least, start - 6))
    assert [marginal.Fit(shape, each, 0, large, True).silent for each in (quiet, loud)] == [True, False]


@pytest.mark.parametrize("scatter", [0.5, 1, 3])
def test_outliers_lie_five_spreads_out_among_the_patches_that_tell(scatter):
    rng = np.random.default_rng(0)
    information = np.r_[rng.uniform(0, 1e-3, 5000), rng.uniform(20, 60, 5000)]
    z = rng.normal(0, scatter, 10_000).clip(-3 * scatter, 3 * scatter) * (information > 1)
    z[-4:] = np.array([4.6, -4.6, 5.4, -5.4]) * max(scatter, 1)
    assert np.flatnonzero(iteration._outliers(z * np.sqrt(information + 1), information)).tolist() == [
        9998,
        9999,
    ]


@given(seeds, st.floats(0.001, 1))
def test_widths_fall_in_few_classes_that_keep_their_mean(seed, spread):
    ln = np.random.default_rng(seed).uniform(0, spread, 300)
    found = iteration._width_classes(np.exp(ln))
    assert len(set(found)) <= min(7, spread / 0.03 + 2) and found.mean() == pytest.approx(ln.mean())
    assert np.abs(found - ln).max() < max(spread / 6, 0.03) * 0.7


@pytest.mark.parametrize(
    ("block", "exact", "rounded"),
    [
        ((2, 2), False, False), ((2, 3), True, False), ((3, 2), True, False), ((1, 5), False, False),
        ((5, 1), False, False), ((1, 6), True, False), ((6, 1), True, False), ((4, 5), True, False),
        ((5, 4), True, False), ((5, 5), True, True), ((3, 8), True, False), ((8, 3), True, False),
        ((2, 9), True, False), ((9, 2), True, False), ((3, 9), True, True), ((9, 3), True, True),
    ],
)  # fmt: skip
def test_a_level_block_flattens_a_patch_from_the_documented_size_on(block, exact, rounded):
    heights = np.random.default_rng(1).permutation(121).reshape(1, 11, 11) + 100.0
    heights[0, 1 : 1 + block[0], 2 : 2 + block[1]] = 50
    assert [patches.flattened(heights, step)[0] for step in (0, 1)] == [exact, rounded]


@pytest.mark.parametrize("step", [0, 1, 0.3048, 1200 / 3937, 0.1, 0.01])
def test_the_step_of_rounding_is_found_in_single_precision(step):
    heights = np.random.default_rng(2).normal(60, 9, (50, 11, 11))
    found = patches.exact_step((step * np.rint(heights / step) if step else heights).astype(np.float32))
    assert found == pytest.approx(step, rel=1e-5)


def variables(count=400):
    rng = np.random.default_rng(3)
    pixels = [
        np.repeat(rng.uniform(low, high, (count, 1)), 4, axis=1)
        for low, high in ((100, 2000), (2, 30), (1, 5))
    ]
    return [Variable(role, "q", each) for role, each in zip((forms.HEIGHT, forms.STACK, forms.OTHER), pixels)]


def test_the_forms_are_the_papers_and_a_users_raster_extends_them():
    def names(found):
        return [" + ".join(forms.term_name(term, variables()) for term in form) for form in found]

    assert names(forms.paper_forms(variables())) == [
        "1",
        "1 + 1/N",
        "1 + Z",
        "1 + Z²",
        "1 + 1/N + Z + Z/N",
        "1 + 1/N + Z² + Z²/N",
    ]
    assert names(forms.extensions(CONSTANT, variables())) == [
        "1 + [q]",
        "1 + [q]²",
        "1 + [q] + [q]²",
        "1 + 1/[q]",
    ]
    assert forms.extensions(((), ((2, 1),)), variables()) == [] and [
        each.resolution for each in variables()
    ] == pytest.approx([100, 1, 0.2], rel=0.02)


@pytest.mark.parametrize(("gain", "name"), [(40, "1"), (70, "1 + 1/N")])
def test_a_term_must_lower_chi_squared_by_twelve_and_a_tenth_a_group(gain, name):
    effect = 1 / variables()[1].pixels[:, 0]
    effect = (effect - effect.mean()) / np.linalg.norm(effect - effect.mean())
    fits = select(
        Designs(variables()), Groups(np.arange(400), np.ones(400)), 100 + effect * gain**0.5, np.ones(400)
    )
    assert fits[-1].name == name and fits[0].form == CONSTANT
    assert fits[1].r_squared(fits[0], 1) == pytest.approx(1 - np.exp(-gain / 400), rel=0.06)


def test_the_robust_misfit_is_chi_squared_for_small_residuals_and_bounded_for_large():
    def misfit(residual):
        one = np.ones(1)
        return Regression(CONSTANT, ("1",), one, one, one[None], one + residual, 2 * one, 1).misfit(3)

    assert (misfit(0.6), misfit(600), misfit(-6000)) == pytest.approx(
        (0.01, 4.685**2 / 3, 4.685**2 / 3), rel=1e-3
    )


def test_a_groups_estimate_is_the_mean_square_of_its_patches():
    squares, predicted = np.array([3, 5, 9, 2, 7.0]), np.array([4, 4, 1, 6, 6.0])
    # The information on ln variance of 120 white contrasts, and their score.
    groups = Groups(np.array([0, 0, -1, 1, 1]), np.full(5, 60.0))
    estimates, bounds = groups.estimates(predicted, 60 * (squares / predicted - 1))
    np.testing.assert_allclose([estimates, bounds], [[4, 4.5], np.array([4, 6]) / 120**0.5])


@given(seeds)
def test_cells_hold_each_patch_once_and_are_alike_or_too_small_to_split(seed):
    predictors = np.random.default_rng(seed).uniform(0, (1.5, 6), (2000, 2))
    found = cells(predictors)
    assert (
        sorted(np.concatenate(found)) == list(range(2000)) and min(map(len, found)) >= 30 and len(found) <= 32
    )
    assert all(len(each) < 60 or np.ptp(predictors[each], axis=0).max() < 1 for each in found)


def test_the_prior_has_the_means_and_spreads_that_its_values_say():
    values = np.array([3, np.log(1.2), 7, np.log(1.2), np.log(3), 0.5, 0.4])
    found = prior.Prior(values, np.array([0, 1.0]), np.array([0, 0.5]), np.array([[0], [2.0]]))
    amplitude, hurst = found.amplitude - prior.ODD / len(prior.LOG_AMPLITUDE), found.hurst - prior.ODD / 7
    np.testing.assert_allclose([amplitude.sum(axis=1), hurst.sum(axis=1)], 1)
    np.testing.assert_allclose(
        [amplitude @ prior.LOG_AMPLITUDE, hurst @ prior.HURST_NODES], [[4, 4.3], [0, 0.5]], atol=0.06
    )
    assert hurst[0] @ prior.HURST_NODES**2 == pytest.approx(1.25, abs=0.04)
