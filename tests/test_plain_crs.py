"""The CRS that regions use, outside QGIS."""

import numpy as np
import pytest
from osgeo import osr

from dem_uncertainty.layers.frame import ground_scale
from dem_uncertainty.layers.plain_crs import PlainCrs
from support.files import reference

WITH_GEOID = "+proj=utm +zone=32 +datum=WGS84 +geoidgrids=not_installed.gtx +vunits=m"
X, Y = np.array([5e5]), np.array([5.2e6])


@pytest.mark.parametrize(("target", "flat"), [("EPSG:4979", 4326), ("EPSG:32633+5773", 32633)])
def test_positions_move_between_crss_whose_geoid_is_not_installed(target, flat):
    moved = PlainCrs(reference(WITH_GEOID)).transformed(X, Y, PlainCrs(reference(target)))
    ends = reference("EPSG:32632"), reference(f"EPSG:{flat}")
    ends[1].SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    np.testing.assert_allclose(moved[0], osr.CoordinateTransformation(*ends).TransformPoint(*X, *Y)[:2])


def test_a_vertical_part_leaves_the_map_scale_alone():
    found = ground_scale(PlainCrs(reference("EPSG:3857+5773")), X, Y)
    np.testing.assert_allclose(found, 1 / np.cosh(Y[0] / 6378137), rtol=0.005)
