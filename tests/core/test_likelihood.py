"""The refit of a terrain model by its points left out, against dense kriging and planted fields."""

import numpy as np
import pytest
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from dem_uncertainty.core import Component, ErrorModel, Monitor
from dem_uncertainty.core.points.holes import Holes
from dem_uncertainty.core.points.likelihood import LeftOut, refitted
from support.arrays import close, normal

XY = np.random.default_rng(0).uniform(0, 100, (900, 2))
HOLES = Holes.made(cKDTree(XY), np.arange(900), 1, 16, Monitor())
SMOOTH = Component("gaussian", 60, 4.0)
ROUGH = Component("exponential", 50, 0.2)
NOISE = Component("nugget", 0, 0.02)


def field(*parts):
    return np.linalg.cholesky(ErrorModel(parts).covariance(cdist(XY, XY))) @ normal(900)


def gamma(parts, *lags):
    return ErrorModel(parts).semivariance(np.array(lags, float))


def test_a_trial_is_ordinary_kriging_and_its_slopes_are_its_derivatives():
    z, parts, holes = field(SMOOTH, ROUGH, NOISE), (SMOOTH, ROUGH, NOISE), HOLES.some(20)
    points, sizes = LeftOut(parts, XY, z, holes), np.array([each.variance for each in parts])
    found = points.trial(sizes)
    for n, (own, near) in enumerate(zip(*holes)):
        among = ErrorModel(parts).covariance(cdist(XY[near], XY[near]))
        right = np.r_[ErrorModel(parts).covariance(cdist(XY[[own]], XY[near])[0]), 1]
        weights = np.linalg.solve(np.block([[among, np.ones((16, 1))], [np.ones(16), 0]]), right)
        close(found.errors[n], z[own] - weights[:16] @ z[near], atol=0.002)
        close(found.variances[n], sizes.sum() - weights @ right, 0.002)
    for k, step in enumerate(np.diag(sizes * 1e-3)):
        above, below = points.trial(sizes + step), points.trial(sizes - step)
        for of, slopes in (0, found.error_slopes), (1, found.variance_slopes):
            close((above[of] - below[of]) / (2 * step[k]), slopes[k], 0.01, 1e-4)


@pytest.mark.parametrize(("true", "taken"), [(ROUGH, NOISE), (NOISE, ROUGH)])
def test_noise_and_roughness_are_told_apart(true, taken):
    found = refitted((taken, SMOOTH), XY, field(SMOOTH, true), HOLES, 50, Monitor())
    close(gamma(found, 1, 3, 10, 40), gamma((true, SMOOTH), 1, 3, 10, 40), 0.25)
    assert sum(each.variance for each in found if not each.range) == pytest.approx(
        0.02 * (true is NOISE), abs=0.004
    )


def test_a_model_that_suits_the_points_is_kept():
    assert refitted((NOISE, SMOOTH), XY, field(NOISE, SMOOTH), HOLES, 50, Monitor()) == (NOISE, SMOOTH)


def test_pure_noise_gains_no_structure_from_two_odd_heights_side_by_side():
    z = normal(900) * 0.02**0.5
    z[[0, HOLES.around[0, 0]]] += 5
    assert refitted((NOISE,), XY, z, HOLES, 50, Monitor()) == (NOISE,)


def test_long_lags_stay_with_the_variogram_which_the_neighbours_cannot_see():
    given = Component("nugget", 0, 0.2), SMOOTH.times(5)
    found = refitted(given, XY, field(NOISE, SMOOTH), HOLES, 50, Monitor())
    close(gamma(found, 50), gamma(given, 50), 0.3)
    close(gamma(found, 0.1), 0.02, 0.3)


def test_a_refit_survives_a_step_that_aims_at_no_variance_at_all():
    parts = refitted((SMOOTH, NOISE), XY, 1000.0 * (XY[:, 0] > 50), HOLES.some(80), 50, Monitor())
    assert sum(each.variance for each in parts) > SMOOTH.variance
