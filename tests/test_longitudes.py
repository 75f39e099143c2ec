"""Polygons in degrees at the seam, against a test of each point on the globe."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.path import Path

from dem_uncertainty.core import Monitor
from dem_uncertainty.core.grids.shapes import Shape
from dem_uncertainty.layers.frame import Frame
from dem_uncertainty.layers.longitudes import LONGEST_DRAWN, LONGEST_PROJECTED, around
from dem_uncertainty.layers.plain_crs import PlainCrs
from dem_uncertainty.region import Outlines
from support.files import reference, write_features

ANGLES = np.linspace(0, 2 * np.pi, 61) % (2 * np.pi)


def flower(x, y, size):
    return (
        np.c_[x, y] + size * (1 + 0.3 * np.sin(5 * ANGLES))[:, None] * np.c_[np.cos(ANGLES), np.sin(ANGLES)]
    )


def holds(polygons, points):
    return sum(Path(ring).contains_points(points) for rings in polygons for ring in rings) % 2 == 1


@given(st.floats(-180, 180), st.floats(-180, 360), st.booleans())
def test_the_same_ground_lies_within_half_a_turn_of_the_middle(centre, middle, projected):
    rings = [flower(centre, 10, 50), flower(centre + 12, 10, 9)]
    given_as = (
        [np.c_[(x + 180) % 360 - 180, y] for x, y in (each.T for each in rings)] if projected else rings
    )
    found = around(
        [given_as], (middle - 180, middle + 180), LONGEST_PROJECTED if projected else LONGEST_DRAWN
    )
    points = np.random.default_rng(0).uniform((middle - 180, -60), (middle + 180, 80), (2000, 2))
    expected = np.any([holds([rings], points + np.array([turn, 0])) for turn in (-720, -360, 0, 360)], axis=0)
    assert (holds(found, points) == expected).all() and expected.any()
    assert Shape.from_polygons(found).pixels == pytest.approx(Shape.from_polygons([rings]).pixels)


@pytest.mark.parametrize(
    ("x", "y", "longest", "area"),
    [
        ([-180, 180, 180, -180], [60, 60, 80, 80], LONGEST_DRAWN, 360 * 20),
        ([-150, 150, 150, -150], [60, 60, 80, 80], LONGEST_DRAWN, 300 * 20),
        ([179, -178, -178, 179], [60, 60, 80, 80], LONGEST_DRAWN, 3 * 20),
        ([-135, -45, 45, 135], [-70] * 4, LONGEST_PROJECTED, 360 * 20),
        ([175, -175, 175, -175], [0, 2, 2, 0], LONGEST_DRAWN, 10),
    ],
    ids=["a zone", "most of a zone", "over the seam", "round a pole", "crossing itself"],
)
def test_long_edges(x, y, longest, area):
    ring = np.c_[x, y][[0, 1, 2, 3, 0]].astype(float)
    assert Shape.from_polygons(around([[ring]], (99, 101), longest)).pixels == pytest.approx(area)


@pytest.mark.parametrize("west", [-160, 200])
def test_a_region_takes_the_outlines_on_its_side_of_the_world(tmp_path, west):
    boxes = [(200.2, 200.4), (-159.5, -159.2), (19, 22)]
    shapes = [f"POLYGON(({a} 60,{b} 60,{b} 60.1,{a} 60.1,{a} 60))" for a, b in boxes]
    outlines = Outlines(write_features(tmp_path / "o.gpkg", shapes, "EPSG:4326"))
    frame = Frame(west, 60.5, 0.01, 0.01, 100, 100, PlainCrs(reference("EPSG:4326")))
    fids, _, features = outlines.on(frame, Monitor())
    assert fids == [1, 2] and [each.pixels for each in features.shapes] == pytest.approx([200, 300])
