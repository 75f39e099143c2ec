import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from osgeo import gdal
from scipy import ndimage

from dem_uncertainty.core.grids import terrain
from dem_uncertainty.core.grids.resample import average_lattice, interpolate, interpolate_lattice
from support.arrays import mountains
from support.files import write_raster


def attributes(heights, dx, dy):
    sizes = (np.full((len(heights), 1), float(each)) for each in (dx, dy))
    return terrain.attribute_maps(np.pad(heights, 1, constant_values=np.nan), *sizes)


@given(st.integers(1, 9), st.integers(1, 9), st.sampled_from([0, 0.2]), st.booleans(), st.integers(0, 99))
def test_maps_of_attributes_are_those_of_single_pixels(rows, cols, voids, by_row, seed):
    rng = np.random.default_rng(seed)
    # Few whole heights give summits and saddles, where the slope has no direction.
    padded = np.where(
        rng.random((rows + 2, cols + 2)) < voids, np.nan, rng.integers(0, 3, (rows + 2, cols + 2))
    )
    dx, dy = (each + by_row * np.arange(rows)[:, None] for each in (2.0, 5.0))
    found = terrain.attribute_maps(padded, dx, dy)
    for name, wanted in terrain.attributes(terrain.neighbourhoods(padded), dx, dy).items():
        np.testing.assert_allclose(found[name], wanted, atol=1e-10)


def test_a_summit_has_its_larger_curvature():
    north, east = np.mgrid[5:-10:-5, -2:4:2].astype(float)
    for bends in ((0.02, 0.05), (0.05, 0.02)):
        heights = -(bends[0] * east**2 + bends[1] * north**2) / 2
        assert attributes(heights, 2, 5)["curvature"][1, 1] == pytest.approx(5)


def test_slope_equals_gdaldem_on_oblong_pixels(tmp_path):
    path = write_raster(tmp_path / "dem.tif", mountains(60), transform=(0, 10, 0, 0, 0, -25))
    expected = gdal.DEMProcessing("", path, "slope", format="MEM").ReadAsArray()
    np.testing.assert_allclose(
        attributes(mountains(60), 10, 25)["slope"][1:-1, 1:-1], expected[1:-1, 1:-1], atol=2e-3
    )


def test_curvature_of_a_quadric_is_its_larger_second_derivative_along_or_across_the_slope():
    north, east = np.mgrid[10:-15:-5, -4:6:2].astype(float)
    hessian, gradient = np.array([[0.02, 0.013], [0.013, -0.05]]), np.array([0.6, 0.8])
    heights = (
        gradient[0] * east
        + gradient[1] * north
        + (hessian[0, 0] * east**2 + hessian[1, 1] * north**2) / 2
        + hessian[0, 1] * east * north
    )
    across = np.array([-0.8, 0.6])
    expected = 100 * max(abs(gradient @ hessian @ gradient), abs(across @ hessian @ across))
    assert attributes(heights, 2, 5)["curvature"][2, 2] == pytest.approx(expected)


def test_a_plane_keeps_its_slope_at_edges_corners_and_voids():
    plane = np.add.outer(3.0 * np.arange(9), 4.0 * np.arange(9))
    plane[4, 4] = np.nan
    found = attributes(plane, 5, 5)
    np.testing.assert_allclose(found["slope"][np.isfinite(plane)], 45)
    np.testing.assert_allclose(found["curvature"][np.isfinite(plane)], 0, atol=1e-9)


def test_interpolation_is_exact_on_a_quadric_and_a_void_grows_by_one_pixel_at_most():
    rows, cols = np.mgrid[:12, :12].astype(float)
    values = rows**2 - 3 * rows * cols
    values[8, 8] = np.nan
    moved = interpolate_lattice(values, np.arange(11) + 0.3, np.arange(11) + 0.6)
    np.testing.assert_allclose(
        moved[1:5, 1:5], ((rows + 0.3) ** 2 - 3 * (rows + 0.3) * (cols + 0.6))[1:5, 1:5]
    )
    assert np.argwhere(np.isnan(moved)).tolist() == [[7, 7], [7, 8], [8, 7], [8, 8]]
    np.testing.assert_allclose(interpolate(values, rows[:11, :11] + 0.3, cols[:11, :11] + 0.6), moved)


def test_averaging_weights_pixels_by_the_area_inside():
    values = np.random.default_rng(0).random((6, 6))
    edges = np.arange(5) * 1.5 - 0.5
    expected = np.kron(values, np.ones((2, 2))).reshape(4, 3, 4, 3).mean(axis=(1, 3))
    np.testing.assert_allclose(average_lattice(values, edges, edges), expected)


def test_roughness_is_the_mean_bump_in_a_ring_where_half_of_it_is_known():
    heights = mountains(30).astype(float)
    heights[12:17, 4:20] = np.nan
    bumps = np.abs(ndimage.laplace(heights)) / 4
    ring = np.pad(np.zeros((3, 3), bool), 2, constant_values=True)
    found = terrain.roughness(heights)
    for row, col in np.ndindex(22, 22):
        around = bumps[row + 1 : row + 8, col + 1 : col + 8][ring]
        expected = np.nanmean(around) if np.isfinite(around).sum() > 20 else np.nan
        assert found[row, col] == pytest.approx(expected, 1e-4, nan_ok=True)
    assert found.shape == (22, 22) and 0 < np.isnan(found).sum() < 150
