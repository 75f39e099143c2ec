import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from benchmarks.field_accuracy import worst_error
from dem_uncertainty.core.grids.grid import Window
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.model.error_model import ErrorModel
from dem_uncertainty.core.model.errors import Errors
from dem_uncertainty.core.propagation.ensemble import Ensemble
from dem_uncertainty.core.propagation.fields import RandomField, white_noise
from support.arrays import covariance_matrix, rho, source

components = st.builds(
    Component,
    st.sampled_from(["nugget", "gaussian", "exponential", "spherical"]),
    st.floats(0, 5).map(lambda power: 10**power),
    st.floats(0.01, 10),
)


@given(st.lists(components, min_size=1, max_size=3), st.sampled_from([5.0, 7.3, 20.0]))
def test_the_kernels_give_the_variogram_at_every_lag(parts, dy):
    assert worst_error(parts, 5.0, dy, np.random.default_rng(0), 8) < 0.02


@pytest.mark.parametrize(
    "parts",
    [
        [("nugget", 0, 2.6), ("exponential", 300, 0.9), ("exponential", 3000, 1.5)],
        [("spherical", 200_000, 1.0)],
        [("gaussian", 60, 1.0)],
    ],
)
def test_realisations_have_the_variogram_at_short_lags(parts):
    field = RandomField([Component(*each) for each in parts], 20.0, 30.0, seed=1)
    values = np.array([field.read(Window(0, 0, 200, 200), n) for n in range(60)], np.float64)
    for rows, cols in [(0, 1), (1, 0), (2, 2), (0, 5), (7, 0)]:
        found = np.mean((values[:, rows:, cols:] - values[:, : 200 - rows, : 200 - cols]) ** 2) / 2
        wanted = sum(v * (1 - rho(shape, np.hypot(30 * rows, 20 * cols), r)) for shape, r, v in parts)
        assert found == pytest.approx(wanted, rel=0.03)


@pytest.mark.parametrize("part", [("exponential", 400), ("spherical", 30_000), ("gaussian", 3000)])
def test_opposite_edges_are_as_far_apart_as_they_look(part):
    field, count = RandomField([Component(*part, 1.0)], 10.0, 10.0, seed=2), 500
    ends = np.array([field.read(Window(0, 0, 1, 64), n)[0, [0, -1]] for n in range(count)])
    tolerance = 3.5 * (2 / count) ** 0.5
    assert np.mean(np.diff(ends) ** 2) / 2 == pytest.approx(1 - rho(part[0], 630.0, part[1]), rel=tolerance)
    assert np.mean(ends**2) == pytest.approx(1, rel=tolerance)


@given(st.lists(components, min_size=1, max_size=3), st.integers(-70, 70), st.integers(-70, 70))
def test_a_window_holds_the_same_values_however_it_is_cut(parts, row, col):
    field, whole = RandomField(parts, 10.0, 14.0, seed=3), Window(row, col, 70, 90)
    values = field.read(whole, 4)
    for tile in whole.tiles(53):
        np.testing.assert_allclose(field.read(tile, 4), values[tile.within(whole)], atol=5e-5)
    assert not np.allclose(field.read(whole, 5), values)


def test_noise_blocks_are_independent():
    blocks = white_noise(np.random.default_rng(0), Window(-320, -320, 640, 640)).reshape(10, 64, 10, 64)
    between = np.corrcoef(blocks.swapaxes(1, 2).reshape(100, -1))[np.triu_indices(100, 1)]
    assert between.std() == pytest.approx(1 / 64, rel=0.05)
    assert np.abs(between).max() < 5 / 64


def test_a_precision_raster_scales_only_the_scaled_components():
    parts = (Component("gaussian", 40, 3.0), Component("spherical", 90, 1.0, False))
    sigma = np.array([[1.1, 2.0, 5.0], [1.5, 3.0, 1.2]])
    ensemble = Ensemble(Errors(source(np.zeros((2, 3))), ErrorModel(parts), source(sigma)), 5)
    patch = ensemble.patch(ensemble.grid.whole)
    found = np.cov([ensemble.draw(patch, n).ravel() for n in range(3000)], rowvar=False)
    wanted = covariance_matrix(parts, sigma > 0, sigma=sigma)
    assert np.abs((found - wanted) / np.outer(sigma, sigma)).max() < 0.08
