"""The spectrum of one DEM, and what it adds to the patches: bounds, resolution, and DEMs that were edited."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import fft, ndimage

from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.noise import bands, edits
from dem_uncertainty.core.noise.estimate import NoiseEstimate, estimate_noise
from dem_uncertainty.core.noise.finding import Finding, Route
from dem_uncertainty.core.noise.patches import FATES, NoiseOptions
from dem_uncertainty.core.noise.shoulder import fit_shoulder
from dem_uncertainty.core.noise.spectrum import measure_spectrum
from dem_uncertainty.core.runtime.monitor import Monitor
from support.noise_scenes import PIXEL, noise, scene, spectral

WHITE, ANY = NoiseOptions(shapes=("nugget",), most_patches=200), NoiseOptions()


def source(heights, dx=PIXEL, dy=PIXEL):
    return ArraySource(heights.astype(np.float32), Grid(*heights.shape, dx, dy), "dem")


def spectrum(heights, *spacing):
    return measure_spectrum(source(heights, *spacing), ANY, Monitor())


def enlarged(heights, factor, order):
    centres = [
        ((np.arange(round(size * factor)) + 0.5) / factor - 0.5).clip(0, size - 1) for size in heights.shape
    ]
    return ndimage.map_coordinates(heights, np.meshgrid(*centres, indexing="ij"), order=order, mode="nearest")


@given(st.floats(1 / 64, 0.9))
def test_the_bands_share_out_the_variance_of_every_wave(frequency):
    assert sum(bands.gain(np.array(frequency), band) ** 2 for band in range(11)) == pytest.approx(1)


@pytest.mark.parametrize(("shape", "width"), [("nugget", 0), ("gaussian", 30), ("exponential", 40)])
def test_measured_bands_of_simulated_noise_are_those_worked_out_for_it(shape, width):
    found = spectrum(
        2 * noise(Grid(320, 320, 20.0, 45.0), np.random.default_rng(1), shape, width), 20.0, 45.0
    )
    wanted = 2 * bands.of_noise(shape, width / 30, 20 / 45) ** 0.5
    np.testing.assert_allclose(found.typical.amplitude[:7], wanted[:7], rtol=0.08)
    assert found.ceiling > 2


def test_terrain_grows_by_its_hurst_exponent_and_has_no_cutoff_and_no_shoulder():
    found = spectrum(scene(2, hurst=1.2, relief=5, sigma=0)[0] + 9 * np.arange(300))
    assert np.polyfit(np.log(bands.WAVELENGTHS[2:8]), np.log(found.typical.amplitude[2:8]), 1)[
        0
    ] == pytest.approx(1.2, abs=0.06)
    assert found.softened == 2 and not fit_shoulder(found, ANY.shapes).clear


@pytest.mark.parametrize(("shape", "width"), [("nugget", 0), ("gaussian", 1.3)])
def test_the_shoulder_finds_noise_whose_strength_varies_from_place_to_place(shape, width):
    ground, grid = scene(3, hurst=1.2, relief=2, sigma=0)
    rng = np.random.default_rng(23)
    strength = 2 * np.exp(0.25 * noise(grid, rng, "gaussian", 2 * PIXEL))
    found = fit_shoulder(spectrum(ground + strength * noise(grid, rng, shape, width * PIXEL)), ANY.shapes)
    assert found.clear and (found.sigma, found.width) == pytest.approx((2, width * PIXEL), rel=0.2)


@pytest.mark.parametrize(
    ("shape", "width"), [("nugget", 0), ("gaussian", 1), ("gaussian", 2), ("exponential", 2)]
)
@pytest.mark.parametrize("relief", [0.1, 1, 10])
def test_the_ceiling_holds_whatever_the_noise_and_the_terrain(shape, width, relief):
    assert (
        2
        < spectrum(scene(4, spectral, 1.1, relief, shape, width, size=100)[0]).ceiling
        < 2 * np.hypot(2, relief)
    )


def test_noise_that_the_terrain_hides_gives_a_bound_marked_as_one():
    monitor = Monitor()
    result = estimate_noise(
        source(scene(5, hurst=1.1, relief=30, sigma=0.5, size=132)[0]), options=WHITE, monitor=monitor
    )
    assert result.is_bound and result.model.is_bound and 0.5 < result.sigma < 60
    assert "upper bound" in result.model.caveats[0] and [each.key for each in monitor.doubts] == [
        "upper-bound"
    ]
    assert result.resolution == 2 * PIXEL


@pytest.mark.parametrize(
    ("factor", "order"), [(2, 1), (3, 0), (3, 1), (3, 3), (2.5, 0), (3.4, 1), (5, 3), (12, 3)]
)
def test_a_dem_resampled_to_finer_pixels_keeps_the_resolution_of_its_own(factor, order):
    found = spectrum(enlarged(scene(6, hurst=1.1, relief=10, sigma=0, size=72)[0], factor, order))
    noise = Finding(Route.BOUND, "nugget", 1, 0, 0)
    assert NoiseEstimate(noise, found, (), None).resolution == pytest.approx(2 * factor * PIXEL, rel=0.25)


def test_the_resolution_of_a_noisy_dem_is_where_the_two_spectra_cross():
    ground, _ = scene(7, hurst=1, relief=0.5, sigma=0, size=256)
    frequency = np.hypot(fft.fftfreq(256)[:, None], fft.fftfreq(256))
    level = np.mean((np.abs(fft.fft2(ground)) ** 2 / ground.size * frequency**4)[frequency > 0.05])
    result = estimate_noise(
        source(ground + np.random.default_rng(27).normal(0, 2, ground.shape)), options=WHITE
    )
    assert result.resolution == pytest.approx(PIXEL * (4 / level) ** 0.25, rel=0.1)
    assert result.resolution == result.limits["noise"] > 8 * PIXEL


@pytest.mark.parametrize(("order", "route"), [(0, Route.PATCHES), (3, Route.SHOULDER)])
def test_the_noise_of_a_resampled_dem_is_found_at_its_own_scale(order, route):
    ground, _ = scene(8, hurst=1.2, sigma=0, size=77)
    errors = enlarged(np.random.default_rng(28).normal(0, 2, ground.shape), 5, order)
    result = estimate_noise(
        source(enlarged(ground, 5, order) + errors), options=NoiseOptions(shapes=("gaussian", "nugget"))
    )
    assert result.finding.route is route and result.attempts[-1].options.every >= 4
    assert result.sigma == pytest.approx(errors.std(), rel=0.1)
    # The width at which the planted noise has the correlation that defines a Gaussian's.
    correlations = [np.mean(errors[lag:] * errors[: len(errors) - lag]) / errors.var() for lag in range(5)]
    assert 1 / 1.5 < result.width / PIXEL / np.interp(-np.exp(-0.5), -np.array(correlations), range(5)) < 1.5


@pytest.mark.parametrize(("share", "route"), [(0.04, Route.PATCHES), (0.15, Route.SHOULDER)])
def test_scattered_voids_leave_an_estimate_from_smaller_patches_or_the_spectrum(share, route):
    heights, _ = scene(9, hurst=1.1, shape="nugget", size=200)
    heights[np.random.default_rng(29).random(heights.shape) < share] = np.nan
    result = estimate_noise(source(heights), options=WHITE)
    assert result.finding.route is route and result.sigma == pytest.approx(2, rel=share)
    assert result.attempts[-1].options.side == (7 if route is Route.PATCHES else 11)


def test_a_lake_and_a_margin_drawn_out_from_the_edge_change_nothing():
    heights, _ = scene(10, hurst=1.1, shape="nugget", size=220)
    edited, (rows, cols) = heights.copy(), np.indices((220, 80))
    edited[:, 140:] = np.interp(
        rows + 0.4 * cols, np.arange(220), ndimage.gaussian_filter1d(heights[:, 139], 1.5)
    )
    edited[:110, :70] = 490
    result = estimate_noise(source(edited), options=WHITE)
    counts = dict(zip(FATES, result.attempts[-1].patches.counts))
    assert counts["flattened"] >= 70 and counts["interpolated"] > 100 and counts["terraced"] == 0
    assert result.sigma == pytest.approx(2, rel=0.03)
    np.testing.assert_allclose(
        result.spectrum.gentle.amplitude[:3], spectrum(heights).gentle.amplitude[:3], rtol=0.08
    )
    assert not edits.drawn_out(heights).any() and not edits.water(heights).any()


def test_whole_metres_on_a_plain_give_about_the_error_of_rounding():
    ground, monitor = scene(11, hurst=1.3, relief=0.15, sigma=0, size=200)[0], Monitor()
    result = estimate_noise(source(np.rint(ground)), monitor=monitor)
    assert 0.28 < result.sigma < 0.43 and any("terraced" in each for each in monitor.warnings)


def test_a_dem_too_small_for_patches_still_gets_an_answer():
    result = estimate_noise(source(scene(12, shape="nugget", size=30)[0]))
    assert result.is_bound and 2 < result.sigma < 4
