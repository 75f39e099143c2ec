"""Components with a direction or a wave: their covariance, their fields, and finding them."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft

from dem_uncertainty.core import (
    Component,
    CorrelationOptions,
    ErrorModel,
    InputError,
    Monitor,
    weighted_variance,
)
from dem_uncertainty.core.change.workflow import correlation_stage
from dem_uncertainty.core.grids.grid import Window
from dem_uncertainty.core.linear.weighted_sums import large_variances
from dem_uncertainty.core.model.components import block_covariance, round_covariance, signed_covariance
from dem_uncertainty.core.model.errors import Given
from dem_uncertainty.core.model.file import model_from_dict, model_to_dict
from dem_uncertainty.core.model.support import Support
from dem_uncertainty.core.propagation.fields import RandomField
from support.arrays import directed_covariance, directed_matrix, stable_sample

STREAKS = Component("spherical", 1600, 1.0, False, azimuth=60, ratio=0.2)
WAVES = Component("gaussian", 2500, 1.0, False, azimuth=115, wavelength=700)
directed = st.builds(
    Component,
    st.sampled_from(["gaussian", "exponential", "spherical"]),
    st.floats(30, 400),
    st.just(1.3),
    azimuth=st.floats(0, 180),
    ratio=st.floats(0.1, 0.9),
    wavelength=st.sampled_from([0, 75]),
)


@given(directed, st.integers(0, 10**6))
def test_sums_and_blocks_equal_the_double_sum(part, seed):
    weights, matrix = np.random.default_rng(seed).random((9, 12)), directed_matrix(part, (9, 12), 10, 7)
    assert weighted_variance(weights, [part], 10, 7) == pytest.approx(
        weights.ravel() @ matrix @ weights.ravel(), rel=2e-3
    )
    blocks = matrix.reshape(3, 3, 4, 3, 3, 3, 4, 3).mean(axis=(1, 3, 5, 7))
    table = signed_covariance([part], 10, 7, 3, 3, 4)
    np.testing.assert_allclose([table[2:, 3:], table[2:, :4]], [blocks[0, 0], blocks[0, 3]], atol=1e-9)
    np.testing.assert_allclose(
        block_covariance([part], 10, 7, 3, 3, 4), (blocks[0, 0] + blocks[0, 3, :, ::-1]) / 2, atol=1e-9
    )
    assert model_from_dict(model_to_dict(ErrorModel((part,)))).components == (part,)


@pytest.mark.parametrize("part", [STREAKS, WAVES])
def test_near_and_far_lags_add_up(part):
    rows, cols = np.indices((300, 340))
    weights = 1.0 * (np.abs(rows - 0.6 * cols - 40) < 25)
    (found,) = large_variances(
        lambda window: [weights[window.slices]], Window(0, 0, 300, 340), [[part]], (10, 10), Monitor()
    )
    assert found == pytest.approx(weighted_variance(weights, [part], 10, 10), rel=0.01)


@pytest.mark.parametrize("part", [STREAKS, WAVES])
def test_fields_have_the_covariance_in_any_window(part):
    field = RandomField([part, Component("nugget", 0, 0.2)], 100, 80, 1)
    draws = np.array([field.read(Window(-5, 3, 60, 60), number) for number in range(60)])
    for south, east in ((0, 0), (0, 2), (3, 0), (2, 3), (2, -3), (4, -6)):
        found = np.mean(draws[:, :50, 10:50] * draws[:, south : 50 + south, 10 + east : 50 + east])
        assert found == pytest.approx(
            directed_covariance(part, 100 * east, -80 * south) + 0.2 * (south == east == 0), abs=0.06
        )
    np.testing.assert_allclose(field.read(Window(20, 30, 9, 11), 7), draws[7, 25:34, 27:38], atol=2e-3)


def fitted(part, seed=0):
    lags, rng = fft.fftfreq(900) * 900 * 20, np.random.default_rng(seed)
    root = np.sqrt(np.maximum(fft.rfft2(directed_covariance(part, lags, -lags[:, None])).real, 0))
    values = fft.irfft2(root * fft.rfft2(rng.standard_normal((900, 900))))[:300, :300] + rng.normal(
        size=(300, 300)
    )
    monitor = Monitor()
    fit = correlation_stage(
        stable_sample(values, dx=20), Given(None), None, CorrelationOptions(), 1, monitor
    )[1]
    return fit.model.components, monitor


@pytest.mark.parametrize("part", [STREAKS, WAVES])
def test_a_planted_direction_is_found_and_tells_strips_along_from_strips_across(part):
    components, monitor = fitted(part)
    main = max((each for each in components if each.directed), key=lambda each: each.variance)
    assert main.azimuth == pytest.approx(part.azimuth, abs=8) and main.wavelength == pytest.approx(
        part.wavelength, rel=0.1
    )
    assert "waves" not in {each.key for each in monitor.doubts}
    along, across = part.axes(*np.meshgrid(np.arange(-40, 41) * 20, np.arange(40, -41, -1) * 20))
    for strip in ((np.abs(a) < 600) & (np.abs(b) < 120) for a, b in ((along, across), (across, along))):
        found, true = (
            weighted_variance(strip / strip.sum(), each, 20, 20)
            for each in (components, [part, Component("nugget", 0, 1)])
        )
        assert found**0.5 == pytest.approx(true**0.5, rel=0.3)


def test_round_errors_get_no_direction():
    found = [each.directed for seed in range(6) for each in fitted(Component("spherical", 900, 1.0), seed)[0]]
    assert not any(found)


def test_a_variogram_shows_the_mean_over_directions():
    angles = np.linspace(0, 2 * np.pi, 720, endpoint=False)
    expected = directed_covariance(WAVES, 400 * np.cos(angles), 400 * np.sin(angles)).mean()
    assert round_covariance([WAVES], np.array([0, 400])) == pytest.approx([1, expected])


@pytest.mark.parametrize("pixel", [50, 1000])
def test_a_large_area_has_the_same_error_on_larger_pixels(pixel):
    coarse = STREAKS.resampled(Support(25, 25), Support(pixel, pixel))
    found, expected = (
        weighted_variance(np.full((10_000 // size,) * 2, (size / 10_000) ** 2), [part], size, size)
        for part, size in ((coarse, pixel), (STREAKS, 25))
    )
    assert found == pytest.approx(expected, rel=0.1) and coarse.directed == (pixel == 50)


@pytest.mark.parametrize(
    "keys", [{"ratio": 0}, {"ratio": 1.5}, {"wavelength": -1}, {"model": "nugget", "ratio": 0.5}]
)
def test_an_impossible_direction_is_named(keys):
    content = model_to_dict(ErrorModel((Component("gaussian", 30, 1.0),)))
    content["components"][0].update(keys)
    with pytest.raises(InputError, match=list(keys)[-1]):
        model_from_dict(content)
