"""The tails: of gross outliers, which random pairs meet only by luck, and on precise and imprecise ground."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Component, CorrelationOptions, Monitor
from dem_uncertainty.core.estimation.correlation import fit_correlation
from dem_uncertainty.core.estimation.score_variogram import score_variogram
from dem_uncertainty.core.estimation.scores import standardise
from dem_uncertainty.core.linear.weighted_sums import weighted_variance
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import source, square, stable_sample

SIZE, SIDE, SEEDS = 600, 20, range(6)


def scattered(count, height, side=1, size=SIZE):
    """Squares of this height, up or down, that do not touch."""
    rng, marks, step = np.random.default_rng(count), np.zeros((size, size)), 2 * side + 2
    places = marks[step:-step:step, step:-step:step]
    places.flat[rng.choice(places.size, count, replace=False)] = height * rng.choice([-1, 1], count)
    return ndimage.uniform_filter(marks, side) * side**2


@cache
def noise(size=SIZE):
    return np.random.default_rng(0).standard_normal((size, size))


def scores_of(values, seed, sigma=None):
    return standardise(stable_sample(values), None if sigma is None else source(sigma), seed, Monitor())


def model_of(values, seed, sigma=None, estimator="dowd"):
    options = CorrelationOptions(estimator)
    return fit_correlation(scores_of(values, seed, sigma), None, options, seed, Monitor(), quick=True).model


def sigma_of_squares(model):
    parts = (*model.components, *model.tails)
    return weighted_variance(np.full((SIDE, SIDE), SIDE**-2.0), parts, 10, 10) ** 0.5


def spread_of_squares(values):
    return ndimage.uniform_filter(values, SIDE, mode="wrap").std()


KINDS = {
    "spikes": lambda: scattered(30, 150),
    "two clouds": lambda: scattered(2, 100, 5),
}


@pytest.mark.parametrize("kind", KINDS)
def test_gross_outliers_give_means_their_true_sigma_on_every_seed(kind):
    values = noise() + KINDS[kind]()
    found = [sigma_of_squares(model_of(values, seed)) for seed in SEEDS]
    np.testing.assert_allclose(found, spread_of_squares(values), rtol=0.15)


@pytest.mark.parametrize("patches", [0, 150])
def test_a_few_freak_pixels_neither_widen_the_bars_nor_hide_patches_of_outliers(patches):
    usual = noise() + scattered(patches, 7, 5)
    found = [sigma_of_squares(model_of(usual + scattered(3, 400), seed)) for seed in SEEDS]
    np.testing.assert_allclose(found, spread_of_squares(usual), rtol=0.2)


def test_in_a_small_scene_a_few_are_no_freaks():
    values = noise(100) + scattered(3, 100, size=100)
    (tail,) = model_of(values, 1).tails
    assert tail.model == "nugget" and tail.variance == pytest.approx(3, rel=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_the_mean_square_is_that_of_all_pairs(kind):
    values = noise() + KINDS[kind]()
    found = score_variogram(scores_of(values, 1), "dowd", (300, 300), 1, Monitor())
    squares = found.variogram.gamma + found.excess
    neighbours = np.mean([np.mean(np.diff(values, axis=n) ** 2) / 2 for n in (0, 1)])
    assert squares[0] == pytest.approx(neighbours, rel=0.08)
    np.testing.assert_allclose(squares[found.variogram.lags > 80], values.var(), rtol=0.03)


@pytest.mark.parametrize("scaled", [False, True])
def test_gross_outliers_follow_the_precision_only_if_they_do(scaled):
    sigma = np.where(np.arange(SIZE) < SIZE / 2, 1.0, 3.0) + np.linspace(0, 0.1, SIZE)[:, None]
    values = sigma * noise() + scattered(60, 120) * (sigma if scaled else 2)
    assert all(
        max(model_of(values, n, sigma).tails, key=lambda each: each.variance).scaled == scaled for n in SEEDS
    )


def test_matherons_estimator_leaves_no_tails():
    assert not any(model_of(noise() + scattered(30, 150), seed, estimator="matheron").tails for seed in SEEDS)


@pytest.mark.parametrize(
    ("steady", "following", "long", "within"),
    [(0.5, 0.5, 0, 0.14), (0, 1, 1.5, 0.14), (1, 0.3, 1.5, 0.25), (1, 0, 1.5, 0.14)],
)
@pytest.mark.parametrize("striped", [False, True])
def test_outliers_get_their_own_variance_on_precise_and_on_imprecise_ground(
    steady, following, long, within, striped
):
    """A `long` range that is alike everywhere makes the short one's gain far steeper than σ."""
    rng = np.random.default_rng(5)
    # In stripes, the two ends of a pair differ in σ.
    ranks = rng.permutation(SIZE) if striped else np.arange(SIZE)
    short = np.tile(np.geomspace(0.4, 3, SIZE)[ranks], (SIZE, 1))
    sigma = np.sqrt(short**2 + long)
    sizes = np.sqrt(steady * np.median(sigma) ** 2 + following * sigma**2)
    outliers = 12 * sizes * rng.choice([-1, 1], sigma.shape) * (rng.random(sigma.shape) < 0.02)
    smooth = correlated_field([Component("spherical", 400, 1.0)], square(SIZE), rng)
    values = short * noise() + long**0.5 * smooth + outliers
    model = model_of(values, 1, sigma).for_means()
    found = model.pixel_variance(model.gain(sigma))
    fifths = [np.bincount(5 * ranks // SIZE, each.sum(axis=0)) for each in (found, values**2)]
    np.testing.assert_allclose(*fifths, rtol=within)
