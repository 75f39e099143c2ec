"""A GeoPackage cannot say "no CRS", and QGIS 3.22 does not know a custom CRS for one in degrees."""

import numpy as np
import pytest
from osgeo import gdal, osr

from support.files import (
    NORTH,
    STAND_INS,
    UTM,
    WEST,
    box,
    read_features,
    read_raster,
    reference,
    write_features,
    write_model,
    write_raster,
)

CUSTOM = "+proj=longlat +ellps=intl +towgs84=1,2,3"
SQUARE = "POLYGON((10 10,50 10,50 50,10 50,10 10))"


@pytest.fixture
def measured(run, tmp_path):
    model = write_model(tmp_path / "m.json", ("nugget", 0, 1))

    def measure(difference, polygons):
        result = run("polygons", DIFFERENCE=difference, MODEL=model, POLYGONS=polygons)
        return read_features(result["OUTPUT"])[0], result

    return measure


def ones(path, **keys):
    return write_raster(path, np.ones((8, 8)), **keys)


def corners(path, crs, west, south, side):
    """Points on a plane that rises 10 from west to east."""
    spots = [(0, 0), (1, 0), (0, 1), (1, 1), (0.4, 0.5)]
    return write_features(
        path, [f"POINT Z({west + x * side} {south + y * side} {10 * x})" for x, y in spots], crs
    )


@pytest.mark.parametrize("crs", [None, *STAND_INS.values()], ids=["none", *STAND_INS])
@pytest.mark.parametrize("ending", [".gpkg", ".shp"])
def test_outlines_with_no_crs_lie_on_a_raster_with_or_without_one(measured, tmp_path, crs, ending):
    outlines = write_features(tmp_path / f"o{ending}", [box(0, 0, 4, 4)], crs)
    for name, own in (("bare", None), ("placed", UTM)):
        row, result = measured(ones(tmp_path / f"{name}.tif", crs=own), outlines)
        assert (row["vol"], row["dh_sigma"]) == pytest.approx((1600, 0.25))
        assert "has no CRS" in result.warnings


@pytest.mark.parametrize("crs", [None, *STAND_INS.values()], ids=["none", *STAND_INS])
def test_small_local_numbers_are_metres_down_a_chain(measured, tmp_path, crs):
    raster = ones(tmp_path / "d.tif", crs=crs, transform=(0, 10, 0, 80, 0, -10))
    outlines = write_features(tmp_path / "o.gpkg", [SQUARE], crs)
    row, result = measured(raster, outlines)
    assert row["vol"] == pytest.approx(1600) and "taken as local metres" in result.warnings
    again, _ = measured(raster, result["OUTPUT"])
    assert again["vol"] == pytest.approx(1600)


def test_a_raster_in_a_geopackage_takes_the_crs_of_what_it_overlaps(run, tmp_path):
    gdal.Translate(str(tmp_path / "d.gpkg"), ones(tmp_path / "d.tif", crs=None))
    result = run(
        "significance",
        DIFFERENCE=str(tmp_path / "d.gpkg"),
        SUBTRACT=write_raster(tmp_path / "s.tif", np.full((8, 8), -4)),
        MODEL=write_model(tmp_path / "m.json", ("nugget", 0, 1e-6)),
    )
    assert "'d' has no CRS. It is assumed to be in EPSG:32632" in result.warnings
    np.testing.assert_allclose(read_raster(result["OUTPUT"]), 5)


def test_outlines_that_are_in_degrees_still_reach_a_projected_raster(measured, tmp_path):
    to_degrees = osr.CoordinateTransformation(reference(UTM), reference("EPSG:4326"))
    ring = [(WEST + x, NORTH - y) for x, y in ((10, 10), (50, 10), (50, 50), (10, 50), (10, 10))]
    wkt = f"POLYGON(({','.join(f'{x!r} {y!r}' for x, y, _ in to_degrees.TransformPoints(ring))}))"
    outlines = write_features(tmp_path / "o.gpkg", [wkt], STAND_INS["geographic"])
    row, result = measured(ones(tmp_path / "d.tif"), outlines)
    assert row["vol"] == pytest.approx(1600, rel=1e-4)
    assert "'o' has no defined CRS. By its numbers, it is assumed to be in WGS 84" in result.warnings


def test_a_raster_that_is_in_degrees_is_measured_on_the_ground(measured, tmp_path):
    raster = ones(tmp_path / "d.tif", crs=STAND_INS["geographic"], transform=(9, 1e-4, 0, 60, 0, -1e-4))
    wkt = "POLYGON((9 60,9.0004 60,9.0004 59.9996,9 59.9996,9 60))"
    row, result = measured(raster, write_features(tmp_path / "o.gpkg", [wkt], "EPSG:4326"))
    assert row["vol"] == pytest.approx(4e-4**2 * 111_412 * 55_800, rel=1e-3)
    assert "'d' has no defined CRS" in result.warnings


@pytest.mark.parametrize(
    ("west", "south", "side", "metres"),
    [(10, 10, 40, 40), (0, 0, 1, 1), (WEST, NORTH, 40, 40), (9, 60, 1e-3, 55.8)],
    ids=["site", "flume", "map", "degrees"],
)
def test_points_alone_are_in_degrees_only_if_they_look_it(run, tmp_path, west, south, side, metres):
    points = corners(tmp_path / "p.gpkg", STAND_INS["geographic"], west, south, side)
    result = run("tin", POINTS=points, PIXEL_SIZE=side / 10, QUERY=points, SIGMA_X=0.1)
    assert read_features(result["OUTPUT_QUERY"])[0]["tin_sigma"] == pytest.approx(0.1 * 10 / metres, rel=2e-3)
    assert "CRS" in result.warnings


def test_custom_degrees_wrap_at_the_antimeridian(measured, tmp_path):
    raster = ones(tmp_path / "d.tif", crs=CUSTOM, transform=(179.9996, 1e-4, 0, 60, 0, -1e-4))
    wkt = "POLYGON((-180 60,-179.9996 60,-179.9996 59.9996,-180 59.9996,-180 60))"
    row, _ = measured(raster, write_features(tmp_path / "o.gpkg", [wkt], CUSTOM))
    assert row["vol"] == pytest.approx(4e-4**2 * 111_412 * 55_800, rel=1e-3)


def test_a_pixel_too_large_for_custom_degrees_is_in_metres(run, tmp_path):
    result = run("tin", POINTS=corners(tmp_path / "p.gpkg", CUSTOM, 9, 60, 1e-3), PIXEL_SIZE=5, SIGMA_Z=0.1)
    assert gdal.Open(result["OUTPUT"]).GetGeoTransform()[1] == pytest.approx(5 / 55_800, rel=1e-3)
