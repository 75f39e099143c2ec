"""The error model from check points, against planted errors."""

import re

import numpy as np
import pytest
from scipy.ndimage import map_coordinates

from dem_uncertainty.core import Component, Monitor, weighted_variance
from dem_uncertainty.core.model.precision_function import precision_map
from dem_uncertainty.core.points.checkpoints import LEAST_POINTS, modelled, usable_points
from dem_uncertainty.core.points.probing import Heights, at_points
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import mask_of, mountains, source, square

SIZE, WHITE = 300, Component("nugget", 0, 1.0)
AREA = np.full((60, 60), 1 / 3600)


def checked(errors, count, ground=None, seed=0):
    ground = 500 + np.add.outer(0.3 * np.arange(SIZE), 0.2 * np.arange(SIZE)) if ground is None else ground
    rows, cols = np.random.default_rng(seed).uniform(3, SIZE - 3, (2, count))
    points = Heights(rows, cols, map_coordinates(ground, [rows - 0.5, cols - 0.5], order=1), "points")
    dem = source(ground + errors)
    found = at_points(dem, mask_of(None), rows, cols, Monitor())
    result = modelled(dem, points, found, usable_points(dem, found, points, LEAST_POINTS), 1, Monitor())
    return result.model, precision_map(result.precision.function, dem).read(square(SIZE).whole)


def planted(seed, *parts):
    return correlated_field(parts, square(SIZE), np.random.default_rng(seed))


@pytest.mark.parametrize("part", [WHITE, Component("gaussian", 30, 1.0), Component("exponential", 80, 1.0)])
@pytest.mark.parametrize("count", [1000, 4000])
def test_sigma_is_that_of_a_pixel_whatever_the_correlation(part, count):
    model, sigma = checked(2 * planted(1, part), count)
    np.testing.assert_allclose([*np.percentile(sigma, [5, 95]), model.variance**0.5], 2, rtol=0.1)
    assert not model.tails


def test_rough_ground_is_not_taken_for_error():
    model, _ = checked(0.05 * planted(2, Component("gaussian", 80, 1.0)), 4000, 3 * mountains(SIZE))
    assert model.variance**0.5 == pytest.approx(0.05, rel=0.25)


def test_blunders_become_tails():
    rng = np.random.default_rng(3)
    model, _ = checked(
        planted(3, WHITE) + 10 * rng.choice([-1, 0, 1], (SIZE, SIZE), p=[0.015, 0.97, 0.015]), 8000
    )
    assert model.variance == pytest.approx(1, rel=0.2) and model.for_means().variance == pytest.approx(
        4, rel=0.15
    )


@pytest.mark.parametrize(
    "parts", [[WHITE], [Component("gaussian", 80, 1.0)], [WHITE, Component("spherical", 600, 0.4)]]
)
@pytest.mark.long
def test_few_points_say_how_far_off_an_areas_sigma_may_be(parts):
    truth, inside = weighted_variance(AREA, parts, 10, 10) ** 0.5, []
    for seed in range(10):
        model, _ = checked(planted(seed, *parts), 150, seed=seed)
        (doubt,) = (
            re.search(r"from ([\d.]+) to ([\d.]+) times", text)
            for text in model.caveats
            if "in doubt" in text
        )
        low, high = (
            float(each) * weighted_variance(AREA, model.components, 10, 10) ** 0.5 for each in doubt.groups()
        )
        inside.append(low / 1.2 < truth < 1.2 * high)
    assert sum(inside) >= 8


def test_many_points_give_an_area_its_sigma():
    parts = [WHITE, Component("spherical", 400, 1.0)]
    found = [
        weighted_variance(AREA, checked(planted(seed, *parts), 4000, seed=seed)[0].components, 10, 10)
        for seed in range(3)
    ]
    assert np.mean(found) ** 0.5 == pytest.approx(weighted_variance(AREA, parts, 10, 10) ** 0.5, rel=0.15)
