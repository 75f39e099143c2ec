import numpy as np
import pytest

from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.sources import ArraySource, Computed
from dem_uncertainty.core.grids.stable import StableMask
from dem_uncertainty.core.linear.weighted_sums import weighted_variance
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.noise import patches
from dem_uncertainty.core.noise.estimate import estimate_noise
from dem_uncertainty.core.noise.patch_fit import NoiseRasters
from dem_uncertainty.core.noise.patches import NoiseOptions
from dem_uncertainty.core.runtime.errors import Cancelled
from dem_uncertainty.core.runtime.monitor import Monitor
from support.noise_scenes import PIXEL, fbm_patches, noise, scene, spectral

WHITE, GAUSSIAN = NoiseOptions(shapes=("nugget",)), NoiseOptions(shapes=("gaussian",))


@pytest.mark.parametrize(
    ("terrain", "hurst", "relief", "shape", "width"),
    [
        (fbm_patches, 0.7, 1, "gaussian", 2),
        pytest.param(spectral, 0.8, 1, "exponential", 0.7, marks=pytest.mark.long),
        pytest.param(spectral, 1.5, 8, "nugget", 0, marks=pytest.mark.long),
    ],
)
def test_planted_noise_is_recovered_with_no_options(terrain, hurst, relief, shape, width):
    result = estimate_noise(ArraySource(*scene(1, terrain, hurst, relief, shape, width)))
    assert [each.model for each in result.model.components] == [shape]
    assert result.sigma == pytest.approx(2, rel=0.05)
    assert result.width == pytest.approx(width * PIXEL, rel=0.1)
    assert result.model.precision.form == "constant" and not result.is_bound
    distance = np.array(width * PIXEL)
    expected = {"gaussian": np.exp(-0.5), "exponential": np.exp(-1), "nugget": 1}[shape]
    assert result.model.components[0].correlation(distance) == pytest.approx(expected, rel=0.1)


def test_the_height_error_form_is_found_and_an_idle_raster_is_not_used():
    ground, grid = scene(2, sigma=0, size=220, relief=0.3)
    rng = np.random.default_rng(2)
    error, idle = (np.kron(rng.uniform(0.3, 2, (10, 10)), np.ones((22, 22))) for _ in range(2))
    heights = ground + np.sqrt(0.5 + 2.8 * error**2) * rng.normal(size=ground.shape)
    sources = [ArraySource(each, grid) for each in (heights, error, idle)]
    result = estimate_noise(sources[0], NoiseRasters(None, sources[1], sources[2:]), options=WHITE)
    assert result.attempts[-1].solution.regressions[0][-1].name == "1 + HEM²"
    assert result.finding.rasters == (sources[1],)
    assert result.model.precision.values == pytest.approx((0.5, 2.8), rel=0.15)


@pytest.mark.long
def test_a_users_raster_can_drive_both_variance_and_width():
    ground, grid = scene(3, sigma=0, size=220, relief=0.3)
    rng, forest = np.random.default_rng(3), np.indices(ground.shape)[1] // 22 % 2 * 1.0
    errors = np.where(forest, 3 * noise(grid, rng, "gaussian", 27), 2 * noise(grid, rng, "gaussian", 18))
    result = estimate_noise(
        ArraySource(ground + errors, grid), NoiseRasters(others=[ArraySource(forest, grid)]), options=GAUSSIAN
    )
    assert result.model.precision.sigma([np.array([0.0, 1.0])]) == pytest.approx([2, 3], rel=0.1)
    assert np.sqrt(np.cumsum(result.attempts[-1].solution.regressions[1][-1].coefficients)) == pytest.approx(
        [18, 27], rel=0.1
    )


def test_blunders_do_not_move_the_estimate():
    heights, grid = scene(4, size=220, width=0.6)
    heights[np.random.default_rng(4).random(heights.shape) < 3e-4] += 80
    result = estimate_noise(ArraySource(heights, grid), options=GAUSSIAN)
    assert (result.sigma, result.width) == pytest.approx((2, 18), rel=0.05)


def test_downsampling_reaches_wide_correlation_and_keeps_the_meaning_of_sigma():
    dem = ArraySource(*scene(5, size=880, width=4, relief=0.2))
    result = estimate_noise(dem, options=NoiseOptions(every=5, shapes=("gaussian",)))
    assert (result.sigma, result.width) == pytest.approx((2, 4 * PIXEL), rel=0.05)


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_terrain_with_no_noise_gives_a_bound_or_a_small_number_with_a_warning(seed):
    dem, monitor = ArraySource(*scene(seed, fbm_patches, 0.7, sigma=0, size=165), "clean"), Monitor()
    result = estimate_noise(dem, options=WHITE, monitor=monitor)
    assert result.is_bound or result.sigma < 0.5
    assert any(("upper bound" if result.is_bound else "Few patches") in each for each in monitor.warnings)


def test_noise_far_below_the_terrain_is_warned_of():
    monitor = Monitor()
    estimate_noise(
        ArraySource(*scene(1, relief=4, shape="nugget", sigma=1.5, size=165)), options=WHITE, monitor=monitor
    )
    assert any("Few patches" in each for each in monitor.warnings)


@pytest.mark.parametrize("rounded", [False, True])
def test_each_kind_of_unreliable_patch_is_rejected(rounded):
    heights, grid = scene(7, size=88)
    stack, stable = np.full(heights.shape, 4.0), np.ones(heights.shape)
    heights[3, 3], stable[3, 14], stack[3, 25], stack[3, 36], stack[3, 47] = np.nan, 0, -1, 9, 8
    heights[:4, 55:66] = 500
    heights[:11, 66:77] = 500 + np.arange(11) + 2 * np.arange(11)[:, None]
    dem = ArraySource(np.rint(heights) if rounded else heights, grid)
    mask = StableMask().where(ArraySource(stable, grid))
    found = patches.sample_patches(
        dem, [ArraySource(stack, grid)], mask, NoiseOptions(most_patches=100, seed=0), Monitor(), stacked=True
    )
    fates = {
        tuple(place): patches.FATES[fate] for place, fate in zip(found.places.tolist(), found.fates) if fate
    }
    assert fates == {
        (0, 0): "void",
        (0, 1): "masked",
        (0, 2): "no predictor",
        (0, 3): "stack count jumps",
        (0, 5): "flattened",
        (0, 6): "flattened",
    }
    assert (found.step, len(found.heights)) == (rounded, 58)


def test_a_steady_slope_is_not_taken_for_rounding():
    ramp = np.arange(11) + np.random.default_rng(8).normal(0, 0.02, (50, 11, 11))
    assert patches.exact_step(ramp) == 0
    assert patches.exact_step((np.rint(ramp * 30 + 5000) * 0.3048).astype(np.float32)) == pytest.approx(
        0.3048, rel=1e-5
    )


def test_a_raster_beyond_memory_is_sampled_by_seed_with_steady_progress():
    pixels, progress = [], []

    def read(window):
        pixels.append(window.size)
        return np.random.default_rng(window).normal(100, 3, window.shape)

    dem = Computed(Grid(20_000, 20_000, 1.0, 1.0), read, "huge")
    options = [NoiseOptions(1, ("nugget",), 200, seed) for seed in (1, 1, 2)]
    first = estimate_noise(dem, options=options[0], monitor=Monitor(progress.append))
    assert sum(pixels) < 500_000
    assert first.sigma == pytest.approx(3, rel=0.02)
    assert np.diff(np.maximum.accumulate([0, *progress, 1])).max() < 0.3
    again, other = (estimate_noise(dem, options=each).sigma for each in options[1:])
    assert again == first.sigma != other


def test_cancel_stops_the_fit_at_the_next_check():
    progress = []
    monitor = Monitor(progress.append, is_cancelled=lambda: len(progress) >= 5)
    with pytest.raises(Cancelled):
        estimate_noise(ArraySource(*scene(9, size=110)), monitor=monitor)
    assert len(progress) == 5
    assert 0.15 < progress[-1] < 0.5


@pytest.mark.parametrize(("shape", "width"), [("nugget", 0), ("gaussian", 1.0)])
@pytest.mark.long
def test_noise_that_looks_white_between_far_pixels_keeps_its_width_on_the_dems_own(shape, width):
    heights, grid = scene(3, relief=0.3, shape=shape, width=width, size=660)
    model = estimate_noise(ArraySource(heights, grid), options=NoiseOptions(every=4, most_patches=400)).model
    truth = Component(shape, 8**0.5 * width * grid.dx, model.variance)
    square = np.full((20, 20), 1 / 400)
    found, wanted = (
        weighted_variance(square, each, grid.dx, grid.dy) ** 0.5 for each in (model.components, [truth])
    )
    assert found == pytest.approx(wanted, rel=0.1) and model.support == (grid.dx, grid.dy, False)
