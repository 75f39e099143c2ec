import numpy as np
import pytest

from dem_uncertainty.core.change.inventory import measure_inventory
from dem_uncertainty.core.change.measuring import Measurer
from dem_uncertainty.core.change.volumes import Propagator
from dem_uncertainty.core.grids.features import Features
from dem_uncertainty.core.grids.grid import block_sums
from dem_uncertainty.core.grids.shapes import Shape, coverage
from dem_uncertainty.core.linear.weighted_sums import weighted_variance
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.model.error_model import ErrorModel
from dem_uncertainty.core.model.errors import Errors
from dem_uncertainty.core.model.record import AlignmentRecord
from dem_uncertainty.core.runtime.monitor import Monitor
from support.arrays import covariance_matrix, source

PARTS = (Component("nugget", 0, 0.3), Component("gaussian", 35, 1.0), Component("spherical", 700, 0.5, False))
RNG = np.random.default_rng(0)
SIGMA, CHANGE = RNG.uniform(1, 3, (48, 48)), RNG.normal(-2, 1, (48, 48))
EVERY = np.ones((48, 48), bool)
MATRIX = covariance_matrix(PARTS, EVERY, sigma=SIGMA)
SHAPES = [
    Shape.from_polygons([[np.array(ring)]])
    for ring in (
        [[1.3, 2.2], [17.8, 4.1], [9.5, 19.9]],
        [[30.5, 30.5], [46, 33], [44, 47], [28, 41]],
        [[25.2, 5.2], [25.7, 5.3], [25.5, 5.8]],
    )
]


def propagator(change=CHANGE, alignment=None):
    return Propagator(Errors(source(change), ErrorModel(PARTS), source(SIGMA)), alignment, Monitor())


def shares(shape):
    return coverage(shape.edges, source(CHANGE).grid.whole).ravel()


def inventory(change=CHANGE, groups=()):
    features = Features(
        [*SHAPES, None],
        [100 * s.pixels for s in SHAPES] + [np.nan],
        ["", "", "", "no geometry"],
        "abcd",
        groups,
    )
    monitor = Monitor()
    return measure_inventory(Measurer(propagator(change)), features, 95, monitor).noting(monitor.doubts)


def test_features_groups_and_the_total_equal_the_double_sum():
    result = inventory(groups=["x", "y", "x", "z"])
    a, b, c = map(shares, SHAPES)
    for row, weights in zip(
        [*result.features[:3], *result.totals[:2], result.totals[3]], (a, b, c, a + c, b, a + b + c)
    ):
        weights = weights / weights.sum()
        assert row.change.mean == pytest.approx(weights @ CHANGE.ravel(), rel=1e-5)
        assert row.change.sigma == pytest.approx(np.sqrt(weights @ MATRIX @ weights), rel=1e-4)
        assert row.change.sigma_uncorrelated == pytest.approx(
            np.linalg.norm(weights * SIGMA.ravel()), rel=1e-4
        )
        assert row.change.effective_samples == pytest.approx(
            weights @ SIGMA.ravel() ** 2 / row.change.sigma**2, rel=1e-4
        )
    short = covariance_matrix(PARTS[:2], EVERY, sigma=SIGMA)
    assert result.features[0].change.sigma_short == pytest.approx(np.sqrt(a @ short @ a) / a.sum(), rel=1e-4)
    assert [row.name for row in result.totals] == ["x", "y", "z", "All"]
    assert "1 of 4 features" in result.totals[-1].note and np.isnan(result.totals[2].change.mean)


def test_voids_take_the_mean_get_a_note_and_the_total_is_the_sum_of_the_volumes():
    change = CHANGE.copy()
    change[:8] = np.nan
    result = inventory(change)
    first, valid = result.features[0], shares(SHAPES[0]) * np.isfinite(change).ravel()
    assert (
        first.change.valid_fraction == pytest.approx(valid.sum() / SHAPES[0].pixels)
        and "under 85%" in first.note
    )
    assert first.change.volume == pytest.approx(
        valid @ CHANGE.ravel() / valid.sum() * 100 * SHAPES[0].pixels, rel=1e-5
    )
    assert "no valid pixels" in result.features[2].note
    assert result.totals[-1].change.volume == pytest.approx(
        first.change.volume + result.features[1].change.volume
    )
    weights = 100 * (valid / first.change.valid_fraction + shares(SHAPES[1]))
    assert result.totals[-1].change.volume_sigma == pytest.approx(
        np.sqrt(weights @ MATRIX @ weights), rel=1e-4
    )


@pytest.mark.parametrize(("cell", "tolerance"), [(1, 1e-3), (3, 0.04)])
@pytest.mark.parametrize("tilt", [True, False])
def test_alignment_enters_as_weights_subtracted_from_the_polygons(tilt, cell, tolerance):
    rows, cols = np.indices(EVERY.shape)
    stable = (rows > 20) & (cols < 26) | (rows < 3)
    terms = np.column_stack([np.ones(rows.size), rows.ravel(), cols.ravel()])[:, : 3 if tilt else 1]
    fit = np.linalg.pinv(terms * stable.reshape(-1, 1))
    counts = np.rint(block_sums(stable, cell) * 255 / cell**2)
    record = AlignmentRecord(
        counts, (0, 0), (cell, cell), tilt, (0, 0, 0), np.diag([4.0, 0]), np.full((2, 1, 1), 0.1)
    )
    for shape in SHAPES:
        weights = shares(shape) / shape.pixels
        weights = weights - weights @ terms @ fit
        found = propagator(alignment=AlignmentRecord.from_dict(record.to_dict())).measure(shape, 1, Monitor())
        assert found.sigma == pytest.approx(np.sqrt(weights @ MATRIX @ weights + 4 * 0.1**2), rel=tolerance)


def test_a_polygon_too_large_for_one_fft_matches_one():
    sigma = np.random.default_rng(1).uniform(1, 3, (1200, 1300))
    shape = Shape.from_polygons([[np.array([[3.5, 9], [1290, 40.2], [1100, 1195], [20, 900]])]])
    found = Propagator(Errors(source(sigma), ErrorModel(PARTS), source(sigma)), None, Monitor()).measure(
        shape, 1, Monitor()
    )
    weights = coverage(shape.edges, source(sigma).grid.whole) / shape.pixels
    scaled = weighted_variance(weights * np.sqrt((sigma**2 - 0.5) / 1.3), PARTS[:2], 10, 10)
    assert found.sigma == pytest.approx(
        np.sqrt(scaled + weighted_variance(weights, PARTS[2:], 10, 10)), rel=1e-3
    )
    assert found.mean == pytest.approx(np.sum(weights * sigma), rel=1e-5)


def test_the_budget_gives_the_shifts_error_to_the_fitted_terms():
    stable = np.indices(EVERY.shape)[0] > 20
    record = AlignmentRecord(
        255.0 * stable, (0, 0), (1, 1), False, (0, 0, 0), np.diag([400.0, 0]), np.full((2, 1, 1), 0.1)
    )
    errors = Errors(source(CHANGE), ErrorModel((Component("nugget", 0, 1.0),)))
    measurer, area = Measurer(Propagator(errors, record, Monitor())), 100 * SHAPES[0].pixels
    (total,) = measure_inventory(measurer, Features(SHAPES[:1], [area], [""], "a"), 95, Monitor()).totals
    # The shift's 20 m on a gradient of 0.1, and the error of the stable ground's mean.
    wanted = [np.sum((100 * shares(SHAPES[0])) ** 2), 0, area**2 * (4 + 1 / stable.sum()), 0, 0]
    assert total.variances == pytest.approx(wanted, rel=1e-3, abs=1)
