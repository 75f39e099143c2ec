import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dem_uncertainty.core.grids.grid import Window
from dem_uncertainty.core.linear.weighted_sums import large_variances, weighted_variance
from dem_uncertainty.core.model.components import SHAPES, Component, block_covariance
from dem_uncertainty.core.runtime.monitor import Monitor
from support.arrays import covariance_matrix

components = st.builds(Component, st.sampled_from(SHAPES), st.floats(3, 5000), st.floats(0.1, 5))


@given(st.lists(components, min_size=1, max_size=3), st.integers(1, 25), st.integers(1, 25), st.floats(5, 30))
def test_fft_equals_the_double_sum(parts, rows, cols, dy):
    weights = np.random.default_rng(rows).uniform(-0.3, 1, (rows, cols))
    expected = weights.ravel() @ covariance_matrix(parts, weights < 2, 10, dy) @ weights.ravel()
    assert weighted_variance(weights, parts, 10, dy) == pytest.approx(expected, rel=5e-4)


@pytest.mark.parametrize("layout", ["disc", "specks"])
def test_near_and_far_lags_add_up_to_the_single_fft(layout):
    rows, cols = np.ogrid[:1300, :1500]
    weights = 1.0 * (np.hypot(rows - 600, cols - 700) < 640)
    if layout == "specks":
        weights = np.kron(np.random.default_rng(0).random((260, 300)) < 0.002, np.ones((5, 5)))
    ranges = {
        "nugget": [0],
        "gaussian": [30, 350, 4000],
        "exponential": [90, 2000],
        "spherical": [290, 50_000],
    }
    models = [[Component(shape, each, 1.0)] for shape in ranges for each in ranges[shape]]
    found = large_variances(
        lambda w: [weights[w.slices]] * len(models), Window(0, 0, 1300, 1500), models, (10, 14), Monitor()
    )
    np.testing.assert_allclose(
        found, [weighted_variance(weights, each, 10, 14) for each in models], rtol=0.003
    )


@pytest.mark.parametrize("factor", [1, 4, 60])
def test_block_covariance_matches_sums_over_blocks(factor):
    parts = [Component("nugget", 0, 1.0), Component("exponential", 900, 2.0)]
    table = block_covariance(parts, 10, 20, factor, 2, 3)
    pair = np.kron([[1, 0, 0], [0, 0, -1]], np.full((factor, factor), factor**-2.0))
    assert 2 * (table[0, 0] - table[1, 2]) == pytest.approx(weighted_variance(pair, parts, 10, 20), rel=2e-3)
