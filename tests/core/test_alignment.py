import numpy as np
import pytest

from dem_uncertainty.core.alignment.align import AlignOptions, align
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.runtime.errors import InputError
from dem_uncertainty.core.runtime.monitor import Monitor
from dem_uncertainty.core.synthetic.surfaces import correlated_field, moved
from support.arrays import mask_of, mountains, source, square

SIZE = 300
ROWS, COLS = np.mgrid[:SIZE, :SIZE]


def noise(seed, sigma=1.0):
    return np.random.default_rng(seed).normal(0, sigma, (SIZE, SIZE))


def aligned(dem, reference, stable=None, **options):
    log = []
    monitor = Monitor(on_info=log.append, on_warning=log.append)
    result = align(
        source(dem, name="new"),
        source(reference, name="old"),
        mask_of(stable),
        AlignOptions(seed=1, **options),
        monitor,
    )
    return result, " ".join(log)


def displaced(east, north, terrain=None):
    """A DEM that needs this correction in pixels, cut from wider terrain so that nothing wraps, and its reference."""
    terrain = mountains(512) if terrain is None else terrain
    return moved(terrain, north, -east)[100 : 100 + SIZE, 100 : 100 + SIZE], terrain[
        100 : 100 + SIZE, 100 : 100 + SIZE
    ]


@pytest.mark.parametrize(
    ("east", "north"), [(0.08, 0), (0.25, -0.5), (-1.3, 2.75), (18.4, -7.7), (-61.2, 44.6)]
)
def test_a_planted_shift_comes_back_within_a_twentieth_of_a_pixel(east, north):
    dem, reference = displaced(east, north)
    result, _ = aligned(dem + noise(1) - 4, reference + noise(2, 0.7))
    np.testing.assert_allclose(result.record.shift, (10 * east, 10 * north, 4), atol=0.3)
    assert result.nmad_after < 1.3


SPOILERS = {
    "geoid offset": lambda dem: dem + 2500,
    "blunders": lambda dem: dem + (noise(3) > 1.3) * noise(4, 150),
    "cloud": lambda dem: dem + 400 * (np.hypot(ROWS - 90, COLS - 90) < 70),
    "unmasked thinning": lambda dem: dem - 8 * (dem > np.percentile(dem, 75)),
    "height-dependent bias": lambda dem: dem * 1.03,
    "undulation": lambda dem: dem + 8 * np.sin(ROWS / 14 + COLS / 40),
    "dome and tilt": lambda dem: dem + 0.2 * COLS + ((ROWS - 150) ** 2 + (COLS - 150) ** 2) / 1500,
    "long ranges": lambda dem: dem
    + correlated_field([Component("spherical", 900, 25)], square(SIZE), np.random.default_rng(0)),
    "voids": lambda dem: np.where(noise(5) > 1.3, np.nan, dem),
    "whole metres": np.rint,
}


@pytest.mark.parametrize("spoiler", SPOILERS)
def test_errors_in_height_move_the_shift_by_under_a_tenth_of_a_pixel(spoiler):
    dem, reference = displaced(2.3, -1.6)
    result, _ = aligned(SPOILERS[spoiler](dem + noise(1)), reference + noise(2, 0.5))
    np.testing.assert_allclose(result.record.shift[:2], (23, -16), atol=0.6)


def test_a_shift_is_found_on_smooth_hills_that_noise_drowns_pixel_by_pixel():
    rows, cols = np.mgrid[:512, :512] * 2 * np.pi / 512
    dem, reference = displaced(
        3.4, 1.2, 40 * np.sin(3 * rows) * np.cos(4 * cols) + 20 * np.sin(5 * cols + rows)
    )
    result, _ = aligned(dem + noise(1, 3), reference + noise(2, 3))
    np.testing.assert_allclose(result.record.shift[:2], (34, 12), atol=1)


def test_tilt_is_removed_and_unstable_terrain_keeps_its_change():
    dem, reference = displaced(0.4, 0.7)
    stable = np.hypot(ROWS - 150, COLS - 100) > 80
    result, _ = aligned(dem + 0.01 * COLS + 0.02 * ROWS - 3 * ~stable + noise(1, 0.3), reference, stable)
    np.testing.assert_allclose(result.tilt, (-0.001, 0.002), atol=1e-5)
    assert np.nanmean(result.difference.read(square(SIZE).whole)[120:180, 70:130]) == pytest.approx(
        -3, abs=0.03
    )


def test_terms_that_the_data_do_not_support_are_left_out_and_nothing_is_resampled():
    reference = displaced(0, 0)[1]
    dem = reference + noise(1)
    result, log = aligned(dem, reference, reference_is_newer=True)
    assert "shift is left out" in log and "tilt is left out" in log
    assert result.nmad_after == result.nmad_before
    np.testing.assert_allclose(result.difference.read(square(SIZE).whole), reference - dem, atol=0.02)


@pytest.mark.parametrize("noisy", [0, 0.3])
@pytest.mark.parametrize("ground", [100 + 0 * ROWS, 2000 + 1.7 * ROWS + 0.9 * COLS])
def test_flat_or_planar_terrain_gives_no_shift(ground, noisy):
    result, log = aligned(ground + noise(1, 0.3) + 2, ground + noise(2, noisy))
    assert result.record.shift[:2] == (0, 0) and "cannot be measured" in log
    assert result.record.shift[2] == pytest.approx(-2, abs=0.01)


def test_ridges_give_the_shift_across_them_only():
    result, log = aligned(
        30 * np.sin((COLS + 0.6) / 9) + noise(1, 0.3), 30 * np.sin(COLS / 9) + noise(2, 0.3)
    )
    np.testing.assert_allclose(result.record.shift[:2], (6, 0), atol=0.2)
    assert "runs one way" in log


def test_a_tilt_is_not_extrapolated_from_one_corner():
    reference = displaced(0, 0)[1]
    error = correlated_field([Component("spherical", 300, 1.0)], square(SIZE), np.random.default_rng(3))
    result, log = aligned(reference + error + noise(1, 0.3), reference, (ROWS < 50) & (COLS < 50))
    assert result.tilt == (0, 0) and "too small a part" in log


def test_pixels_copied_from_the_reference_are_left_out():
    dem, reference = displaced(0.5, 0.5)
    dem = np.where(ROWS < 180, reference, dem + noise(1) + 5)
    result, log = aligned(dem, reference)
    np.testing.assert_allclose(result.record.shift, (5, 5, -5), atol=0.3)
    assert "exactly zero" in log and np.isnan(result.difference.read(square(SIZE).whole)[:178]).all()


def test_identical_dems_mixed_units_and_no_stable_terrain_get_messages():
    reference = displaced(0, 0)[1]
    with pytest.raises(InputError, match="identical"):
        aligned(reference, reference)
    for factor, unit in ((1 / 0.3048, "feet"), (100, "centimetres")):
        with pytest.raises(InputError, match=f"'new' is .* times that of 'old'.*{unit}"):
            aligned((reference + noise(1)) * factor, reference)
    with pytest.raises(
        InputError, match=r"90,000 in the grid; 45,000 with a value in 'new'.*; 20 where 'stable'"
    ):
        aligned(np.where(ROWS < 150, reference + 1, np.nan), reference, (ROWS == 0) & (COLS < 20))
