"""Errors on pixels of another size, against the double sum over the original pixels."""

import json
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dem_uncertainty.core import Component, ErrorModel, weighted_variance
from dem_uncertainty.core.grids.grid import Window
from dem_uncertainty.core.model.components import SHAPES
from dem_uncertainty.core.model.file import model_from_dict, model_to_dict
from dem_uncertainty.core.model.support import POINT, Support
from dem_uncertainty.core.propagation.fields import RandomField
from dem_uncertainty.core.runtime.errors import InputError
from support.arrays import resampled_variance

OWN = Support(10, 10)
RATIOS = st.sampled_from([1 / 3, 0.5, 0.7, 1, 1.5, 2, 3])
parts = st.builds(Component, st.sampled_from(SHAPES), st.floats(8, 3000), st.floats(0.1, 5))


def on(ratios, *components):
    return ErrorModel(components, support=OWN).on(Support(10 * ratios[0], 10 * ratios[1]))


@given(parts, RATIOS, RATIOS, st.booleans())
def test_sums_and_contrasts_of_resampled_pixels(part, across, down, contrast):
    weights = np.random.default_rng(0).uniform(0, 1, (3, 4))
    weights -= weights.mean() * contrast
    found = weighted_variance(weights, on((across, down), part).components, 10 * across, 10 * down)
    assert found == pytest.approx(resampled_variance(weights, [part], (across, down)), rel=0.02)


@given(parts, st.sampled_from([1 / 40, 0.25, 0.8, 1.3, 4, 12]))
def test_a_large_area_has_the_same_error_on_any_pixels(part, ratio):
    side = 480 if ratio > 0.1 else 24
    own, other = (np.full((count, count), count**-2.0) for count in (side, round(side / ratio)))
    found = weighted_variance(other, on((ratio, ratio), part).components, 10 * ratio, 10 * ratio)
    assert found == pytest.approx(weighted_variance(own, [part], 10, 10), rel=0.04)


@given(parts)
def test_two_steps_are_one_and_splitting_loses_nothing(part):
    once, east, north = on((12, 6), part), np.array([0, 120, 0, 360]), np.array([0, 0, 60, 120])
    for between in ((4, 2), (0.5, 0.5)):
        twice = on(between, part).on(once.support)
        np.testing.assert_allclose(
            twice.covariance(east, north), once.covariance(east, north), atol=2e-3 * once.variance
        )
    assert on((4, 4), part).on(Support(20, 20)).variance == pytest.approx(on((4, 4), part).variance)


@pytest.mark.parametrize("ratios", [(3, 3), (1.5, 4), (0.25, 0.25), (0.7, 2)])
def test_random_fields_have_the_resampled_covariance(ratios):
    model = on(
        ratios,
        Component("nugget", 0, 2.0),
        Component("exponential", 900, 1.0),
        Component("gaussian", 25, 1.0),
    )
    field = RandomField(model.components, *model.support[:2], seed=1)
    values = np.array([field.read(Window(-7, 11, 40, 40), n) for n in range(150)])
    found = [
        np.mean((values[:, r:, c:] - values[:, : 40 - r, : 40 - c]) ** 2) / 2
        for r, c in ((0, 1), (1, 0), (3, 5))
    ]
    lags = np.array([[1, 0, 5], [0, 1, 3]]) * np.array(model.support[:2])[:, None]
    np.testing.assert_allclose(found, model.semivariance(*lags), rtol=0.05)
    np.testing.assert_allclose(field.read(Window(3, 20, 9, 8), 0), values[0, 10:19, 9:17], atol=1e-4)


def test_only_a_model_that_names_other_pixels_is_converted():
    white = (Component("nugget", 0, 1.0),)
    for support in (
        None,
        POINT,
        Support(40, 40),
        Support(41, 39),
        Support(30, 30, True),
        Support(52, 52, True),
    ):
        assert (
            ErrorModel(white, support=support)
            .on(Support(40, 40) if support is None or not support.nominal else Support(35, 45))
            .components
            == white
        )
    assert ErrorModel(white, support=Support(20, 20, True)).on(Support(40, 40)).variance == 0.25
    assert ErrorModel(white, support=Support(40, 20)).on(Support(40, 40)).variance == 0.5


def test_a_resampled_model_survives_its_file_and_damage_is_named():
    model = replace(on((4, 0.5), Component("spherical", 90, 2.0)), subject="dem")
    content = json.loads(json.dumps(model_to_dict(model)))
    assert model_from_dict(content) == model
    for change, message in (
        ({"support": 100}, "last of each component's 'pixels'"),
        ({"support": -4}, "'support' is -4"),
        ({"support": "30 m"}, "'support' is '30 m'"),
        ({"subject": "glacier"}, "'subject' is 'glacier'"),
        ({"same_precision": True}, "'same_precision' is for a difference"),
    ):
        with pytest.raises(InputError, match=message):
            model_from_dict({**content, **change})
