"""A small seeded version of the calibration benchmark, and of the check that users get."""

import numpy as np
import pytest

from benchmarks.calibration import score, summary
from benchmarks.families import SHORT, Family, make_case
from dem_uncertainty.core import Cancelled, Component, ErrorModel, Monitor, Options, analyse_arrays
from dem_uncertainty.core.change.validation import validate
from dem_uncertainty.core.estimation.scores import standardise
from dem_uncertainty.core.model.errors import Errors
from dem_uncertainty.core.synthetic.scene import Recipe, make_scene
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import square, stable_sample

PARTS = (SHORT, Component("spherical", 400, 0.25, False), Component("spherical", 1300, 0.25, False))
SMALL = Recipe(size=320, components=PARTS, polygons=30, smallest=20, largest=4000)


def test_intervals_cover_and_sigma_is_near_the_true_one():
    coverage, _, median, high = summary([score(Family(SMALL), seed) for seed in range(8)])
    assert 90 <= coverage <= 99 and median < 0.1 and high < 0.22


def test_the_benchmarks_true_sigma_is_the_spread_of_simulated_means():
    case = make_case(Family(Recipe(size=64, components=PARTS[:2], polygons=3, smallest=30, largest=400)), 0)
    scene, rng = case.scene, np.random.default_rng(0)
    terms = np.column_stack([np.ones(64 * 64), *np.indices((64, 64)).reshape(2, -1)])
    fit, means = np.linalg.pinv(terms * case.stable.reshape(-1, 1)), []
    for _ in range(1500):
        error = scene.gain * correlated_field(PARTS[:1], scene.grid, rng) + correlated_field(
            PARTS[1:2], scene.grid, rng
        )
        error -= (terms @ (fit @ error.ravel())).reshape(64, 64)
        means.append([scene.mean_over(error, n) for n in range(3)])
    np.testing.assert_allclose(np.std(means, axis=0), case.sigma(), rtol=0.06)


def checked(difference, model):
    sample, monitor = stable_sample(difference), Monitor()
    return validate(
        sample, standardise(sample, None, 1, monitor), Errors(sample.source, model), None, 1, monitor
    ), monitor.warnings


def test_the_check_passes_the_true_model_and_fails_wrong_ones():
    truth = ErrorModel(PARTS[:2])
    difference = correlated_field(truth.components, square(500), np.random.default_rng(0))
    result, warnings = checked(difference, truth)
    assert (
        93 < result.coverage < 97 and "pass" in result.verdict and not result.cross_validated and not warnings
    )
    np.testing.assert_allclose(result.rms[:7], result.predicted[:7], rtol=0.15)
    np.testing.assert_allclose(result.uncorrelated, np.sqrt(truth.variance * 100 / result.areas), rtol=1e-6)
    np.testing.assert_allclose(result.quantiles[2][20:60], result.quantiles[0][20:60], atol=0.1)
    result, warnings = checked(difference, ErrorModel((Component("gaussian", 35, truth.variance),)))
    assert result.coverage < 70 and "cannot be trusted" in warnings[0]
    assert "wider" in checked(difference / 3, truth)[0].verdict


def test_a_run_repeats_exactly_reports_progress_and_can_be_cancelled():
    scene, steps = make_scene(SMALL, 0), []
    arguments = scene.dem, scene.reference, 10, None, scene.shapes
    first = analyse_arrays(*arguments, monitor=Monitor(on_progress=steps.append))
    assert first.validation.cross_validated and max(steps) > 0.98 and len(set(steps)) > 30
    second = analyse_arrays(*arguments, options=Options(check=False))
    assert first.inventory.columns(first.inventory.features) == second.inventory.columns(
        second.inventory.features
    )
    steps.clear()
    with pytest.raises(Cancelled):
        analyse_arrays(
            *arguments, monitor=Monitor(on_progress=steps.append, is_cancelled=lambda: len(steps) > 5)
        )
    assert max(steps) < 0.2


def test_polygons_unlike_stable_terrain_are_warned_of():
    scene = make_scene(SMALL, 1)
    steep = (scene.covered == 0) & (scene.gain > np.median(scene.gain))
    result = analyse_arrays(scene.dem, scene.reference, 10, steep, scene.shapes, options=Options(check=False))
    assert result.representation.slope == pytest.approx(
        np.mean(scene.gain[scene.covered > 0.5] < np.median(scene.gain)), abs=0.03
    )
    assert any("extrapolated" in text for text in result.warnings)


def test_a_grid_too_large_to_hold_gives_the_true_sigma_from_samples(monkeypatch):
    for module in ("grids.sources", "statistics.sampling", "grids.stable", "linear.aligned_sums"):
        monkeypatch.setattr(f"dem_uncertainty.core.{module}.HELD_PIXELS", 1000)
    monkeypatch.setattr("dem_uncertainty.core.statistics.sampling.SAMPLE_TILES", 12)
    recipe = Recipe(size=1100, components=PARTS, polygons=10, correction=(31.0, -52.0, 1.0))
    case = make_case(Family(recipe), 0)
    result = analyse_arrays(case.dem, case.scene.reference, 10, case.stable, case.scene.shapes)
    np.testing.assert_allclose(result.alignment.record.shift[:2], (31, -52), atol=0.3)
    np.testing.assert_allclose(
        [row.change.sigma for row in result.inventory.features], case.sigma(result), rtol=0.2
    )
    assert result.validation.trusted and result.correlation.variogram.lags[-1] > 5000
