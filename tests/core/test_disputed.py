"""Ground that screening left out beside an outline, when it is an error and when it is change."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Component, ErrorModel, Monitor, Options, Shape, analyse_arrays
from dem_uncertainty.core.change.correction import correct
from dem_uncertainty.core.change.volumes import Propagator
from dem_uncertainty.core.estimation.differences import stable_differences
from dem_uncertainty.core.grids.grid import Window
from dem_uncertainty.core.grids.stable import Ground, LeftOut
from dem_uncertainty.core.model.errors import Errors, Use
from dem_uncertainty.core.model.record import AlignmentRecord
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import close, covariance_matrix, mask_of, mountains, source, square

ROWS, COLS = np.indices((100, 100))
PARTS = (Component("nugget", 0, 0.01), Component("gaussian", 200, 1.0), Component("exponential", 300, 0.05))
OUTLINE, BESIDE = (np.hypot(ROWS - 50, COLS - 50) < radius for radius in (6, 20))
BESIDE &= ~OUTLINE & (COLS > 46)


def errors_of(values):
    return Errors(source(values), ErrorModel(PARTS), None, Use.MEANS)


def draw(seed):
    return correlated_field(PARTS, square(100), np.random.default_rng(seed))


def corrected(values, left_out, kind=Ground.CHANGED):
    mask, errors = (
        mask_of(~OUTLINE).without(LeftOut(left_out * np.uint8(kind), (0, 0), (1, 1))),
        errors_of(values),
    )
    return correct(stable_differences(errors.data, mask, [], 1, Monitor()), errors, None, Monitor())


def measured(result, where=OUTLINE):
    """The mean, its σ, and that without the ground left out, from the record as a file gives it back."""
    record, errors = (
        AlignmentRecord.from_dict(result.record.to_dict()),
        errors_of(result.difference.read(square(100).whole)),
    )
    found, blind = (
        Propagator(errors, each, Monitor()).measure(Shape.from_mask(where), 100 * where.sum(), Monitor())
        for each in (record, replace(record, correction=replace(record.correction, disputed=None)))
    )
    return found.mean, found.sigma, blind.sigma


@cache
def high_beside(seed):
    """The highest point of a far wider error, put beside the outline; and the top of that."""
    error = correlated_field(PARTS, square(400), np.random.default_rng(seed))
    row, col = np.unravel_index(np.argmax(error[50:350, 58:350]), (300, 292))
    error = error[row:, col:][:100, :100]
    regions = ndimage.label(error > 1)[0]
    return error, ndimage.binary_dilation(regions == regions[50, 58], iterations=2)


@cache
def measured_beside(seed):
    return measured(corrected(*high_beside(seed)))


def test_the_bar_holds_the_truth_beside_a_high_of_the_error_that_was_taken_for_change():
    mean, sigma, blind = np.transpose([measured_beside(seed) for seed in range(6)])
    assert np.sqrt(np.mean((mean / blind) ** 2)) > 2 and 0.6 < np.sqrt(np.mean((mean / sigma) ** 2)) < 1.2


def kriged(values):
    """The outline's mean by ordinary kriging from every pixel near it, beyond its margin."""
    near = np.hypot(ROWS - 50, COLS - 50) < 18
    matrix, known = covariance_matrix(PARTS, near), ~ndimage.maximum_filter(OUTLINE, 5)[near]
    system = np.pad(matrix[known][:, known], (0, 1), constant_values=1)
    system[-1, -1] = 0
    weights = np.linalg.solve(system, np.r_[matrix[known][:, OUTLINE[near]].mean(axis=1), 1])
    return weights[:-1] @ values[near][known]


@pytest.mark.parametrize("seed", range(3))
def test_the_doubt_is_what_kriging_from_that_ground_would_add(seed):
    values, (mean, sigma, blind) = high_beside(seed)[0], measured_beside(seed)
    added = kriged(values) - (values[OUTLINE].mean() - mean)
    assert np.sqrt(sigma**2 - blind**2) == pytest.approx(added, rel=0.15)


@pytest.mark.parametrize("change", [-40, 15])
def test_clear_change_beside_an_outline_leaves_its_bar_alone(change):
    _, sigma, blind = measured(corrected(draw(0) + change * BESIDE, BESIDE))
    close(sigma, blind, 0.01)


@pytest.mark.parametrize(("beyond", "step"), [(2, -5), (3, -5), (3, 3), (4, -3)])
def test_nor_does_a_step_that_runs_just_past_the_outline(beyond, step):
    distance = np.hypot(*(np.indices((300, 300)) - 150))
    parts = (Component("gaussian", 30, 0.25), Component("gaussian", 700, 0.04))
    change = correlated_field(parts, square(300), np.random.default_rng(0)) + step * (distance < 55 + beyond)
    result = analyse_arrays(
        mountains(300) + change, mountains(300), 10, polygons=[distance < 55], options=Options(check=False)
    )
    found = result.inventory.features[0].change
    assert result.corrected.record.correction.disputed is not None
    assert abs(found.mean - step) < 3 * found.sigma and found.sigma < 1.2 * found.plain_sigma


def test_slight_change_that_screening_found_can_itself_be_measured():
    _, sigma, blind = measured(
        corrected(draw(0) + 1.5 * BESIDE, BESIDE), ndimage.binary_erosion(BESIDE, iterations=2)
    )
    close(sigma, blind, 0.01)


def test_water_is_not_in_dispute_and_a_record_without_a_dispute_opens():
    stored = corrected(*high_beside(0), Ground.WATER).record.to_dict()
    assert (
        "disputed" not in stored["correction"]
        and AlignmentRecord.from_dict(stored).correction.disputed is None
    )


def test_a_mask_tells_what_screening_took_from_what_the_user_did():
    classes = np.where(COLS < 50, Ground.WATER, np.where(ROWS < 50, Ground.ROUGH, 0))
    mask = mask_of(~OUTLINE).without(LeftOut(classes, (0, 0), (1, 1))).held(square(100))
    assert (mask.screened(square(100).whole) == ((COLS >= 50) & (ROWS < 50) & ~OUTLINE)).all()
    assert (
        mask.screened(Window(60, 0, 40, 100)) is None
        and mask_of(~OUTLINE).screened(square(100).whole) is None
    )


@pytest.mark.parametrize("seed", range(3))
def test_the_disputed_share_is_what_the_variance_loses_without_it(seed):
    result, (_, sigma, blind) = corrected(*high_beside(seed)), measured_beside(seed)
    propagator = Propagator(errors_of(result.difference.read(square(100).whole)), result.record, Monitor())
    found = propagator.measure(Shape.from_mask(OUTLINE), 100 * OUTLINE.sum(), Monitor())
    close(propagator.disputed(found), 1 - (blind / sigma) ** 2, 1e-3)
