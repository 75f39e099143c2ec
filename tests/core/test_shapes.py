import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from osgeo import ogr

from dem_uncertainty.core.grids.grid import Window
from dem_uncertainty.core.grids.shapes import Shape, ShapeSet, coverage, sample_points


def star(seed, size=6.0):
    rng = np.random.default_rng(seed)
    angle = (np.arange(9) + rng.random(9)) * 2 * np.pi / 9
    return rng.uniform(0, 5, 2) + rng.uniform(0.2, 1, (9, 1)) * size * np.c_[np.cos(angle), np.sin(angle)]


def geos(*rings):
    texts = ("(" + ",".join(f"{x} {y}" for x, y in [*ring, ring[0]]) + ")" for ring in rings)
    return ogr.CreateGeometryFromWkt(f"POLYGON({','.join(texts)})")


@given(st.integers(0, 1000), st.booleans(), st.floats(0.3, 8))
def test_coverage_equals_the_area_that_geos_clips(seed, clockwise, size):
    ring = star(seed, size)[:: -1 if clockwise else 1]
    window, polygon = Window(1, 0, 5, 6), geos(ring)
    expected = [
        [
            polygon.Intersection(geos([(c, r), (c + 1, r), (c + 1, r + 1), (c, r + 1)])).GetArea()
            for c in range(6)
        ]
        for r in range(1, 6)
    ]
    shape = Shape.from_polygons([[ring]])
    np.testing.assert_allclose(coverage(shape.edges, window), expected, atol=1e-8)
    assert shape.pixels == pytest.approx(polygon.GetArea())


@given(st.integers(0, 1000))
def test_sample_points_have_the_mean_and_covariance_of_the_pixels_covered(seed):
    outer = 20 * star(seed) @ [[1, 0.6], [0, 1]]
    hole = outer.mean(axis=0) + (outer - outer.mean(axis=0)) / 9
    shapes = [
        Shape.from_polygons(each) for each in ([[outer, hole], [9 * star(seed + 1) + 400]], [[outer[::-1]]])
    ]
    for shape, points in zip(shapes, sample_points(shapes).transpose(2, 0, 1)):
        pixels = np.reshape(np.meshgrid(*shape.window.centres[::-1]), (2, -1))
        shares = coverage(shape.edges, shape.window).ravel().clip(0)
        np.testing.assert_allclose(points.mean(axis=1), np.average(pixels, 1, shares), atol=0.01)
        np.testing.assert_allclose(np.cov(points, ddof=0), np.cov(pixels, ddof=0, aweights=shares), atol=1)


def test_holes_parts_and_weights():
    box = np.array([[0, 0], [4, 0], [4, 4], [0, 4.0]])
    holed = Shape.from_polygons([[box, box / 4 + 1], [box / 8 + 5]])
    assert holed.pixels == 15.25
    shares = ShapeSet([holed, Shape.from_polygons([[box / 4]])], np.array([2.0, 1.0])).coverage(
        Window(0, 0, 6, 6)
    )
    assert (shares[0, 0], shares[1, 1], shares[3, 3], shares[5, 5], shares.sum()) == (3, 0, 2, 0.5, 31.5)


@given(st.integers(0, 1000))
def test_a_mask_comes_back_as_its_own_coverage(seed):
    mask = np.random.default_rng(seed).random((7, 9)) < 0.4
    np.testing.assert_array_equal(coverage(Shape.from_mask(mask).edges, Window(0, 0, 7, 9)), mask)
