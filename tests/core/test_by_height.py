"""The variance by predicted height, against planted factors and a general optimiser."""

import numpy as np
import pytest
from scipy.optimize import minimize

from dem_uncertainty.core import Monitor
from dem_uncertainty.core.points.by_height import Estimates, HeightEffect
from dem_uncertainty.core.points.roughness import Roughness


def scattered(count, heights=None):
    """Estimates whose variances span two orders, and the squares of standard normal errors."""
    rng = np.random.default_rng(4)
    xy, heights = rng.uniform(0, 1000, (count, 2)), rng.uniform(0, 2, count) if heights is None else heights
    variances, of_noise = 10 ** rng.uniform(-1, 1, count), rng.uniform(1, 2, count)
    return Estimates(xy, heights, variances, of_noise), rng.normal(size=count) ** 2


def at(effect, heights, variance=1.0):
    ones = np.ones(len(heights))
    return effect.at(Estimates(np.full((len(heights), 2), 500), np.array(heights), variance * ones, ones))


@pytest.mark.parametrize("noise", [0, 0.05])
def test_a_planted_factor_and_noise_are_told_apart(noise):
    points, _ = scattered(3000)
    ratios = 0.1 * np.exp(2 * points.heights) + noise * points.of_noise / points.variances
    effect, heights = HeightEffect(points, ratios, Monitor()), np.array([0.25, 1, 1.75])
    assert at(effect, heights, 1e9) == pytest.approx(0.1 * np.exp(2 * heights), rel=0.03)
    assert at(effect, [1]) - at(effect, [1], 1e9) == pytest.approx(noise, abs=0.002)


def test_the_factors_are_the_most_likely_ones():
    points, squares = scattered(120)
    exposed = points.of_noise / points.variances
    ratios, knots = (
        (0.2 + points.heights + 0.1 * exposed) * squares,
        np.quantile(points.heights, [1 / 6, 0.5, 5 / 6]),
    )

    def deviance(logs):
        expected = np.interp(points.heights, knots, np.exp(logs[:3])) + np.exp(logs[3]) * exposed
        return np.mean(np.log(expected) + (ratios + 1e-4) / expected)

    best, effect = minimize(deviance, np.zeros(4)), HeightEffect(points, ratios, Monitor())
    assert at(effect, knots, 1e9) == pytest.approx(np.exp(best.x[:3]), rel=0.02)
    assert effect.deviance == pytest.approx(best.fun + 0.02 + 4 * 3 / 120, abs=1e-4)


def test_noise_adds_at_most_the_models_variance_beside_a_point():
    points, squares = scattered(2000)
    effect = HeightEffect(points, (0.3 + 0.1 * points.of_noise / points.variances) * squares, Monitor())
    assert at(effect, [1], 1e-9) - at(effect, [1], 1e9) == pytest.approx(1)


@pytest.mark.parametrize(("rise", "used"), [(0, False), (0.48, False), (0.54, True)])
def test_height_counts_only_if_it_is_worth_its_parameters(rise, used):
    points, squares = scattered(2000)
    ratios = np.exp(rise * (points.heights - 1)) * squares
    ratios /= ratios.mean()
    by_height, by_place = HeightEffect(points, ratios, Monitor()), Roughness(points.xy, ratios, Monitor())
    assert (by_height.deviance < by_place.deviance) == used


def test_a_lake_at_one_exact_height_gets_a_small_factor_and_its_shore_a_large_one():
    points, squares = scattered(1000, np.r_[np.zeros(700), np.linspace(0, 9, 300)])
    effect = HeightEffect(points, 3 * (points.heights > 0) * squares, Monitor())
    lake, shore = at(effect, [0, 6])
    assert 0 < lake < 0.2 and shore == pytest.approx(3, rel=0.4)
