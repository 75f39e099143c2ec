"""Maps with slanted pixels, of other globes than WGS 84, and of the whole world."""

import numpy as np
import pytest
from osgeo import osr
from qgis.core import QgsProcessingException

from support.files import read_features, read_raster, reference, write_features, write_model, write_raster

MARS, MOON = 3_396_190, 1_737_400
SIZE, PIXEL = 40, 30.0


def rectangle(west, south, east, north):
    return f"POLYGON(({west} {south},{east} {south},{east} {north},{west} {north},{west} {south}))"


@pytest.fixture
def raised(run, tmp_path):
    """Each polygon's row for a rise of 1 m, the gain over the whole raster, and the warnings."""

    def measure(crs, west, north, polygons, pixel=PIXEL):
        transform = west, pixel, 0, north, 0, -pixel
        given = {
            "DIFFERENCE": write_raster(
                tmp_path / "d.tif", np.ones((SIZE, SIZE)), transform=transform, crs=crs
            ),
            "MODEL": write_model(tmp_path / "m.json", ("nugget", 0, 1e-4)),
        }
        result = run("polygons", POLYGONS=write_features(tmp_path / "p.gpkg", polygons, crs), **given)
        return read_features(result["OUTPUT"]), run("significance", **given)["GAIN"], result.warnings

    return measure


# The raster's centre, the ground area of a square metre of map there, and the slant, from each projection's formulas.
MAPS = {
    "sinusoidal": ("ESRI:54008", 8.5e6, 3.1e6, 1, 35),
    "sinusoidal on a sphere": ("+proj=sinu +R=6371007.181", -6e6, 6371007.181 * np.pi / 4, 1, 43),
    "azimuthal in Asia": ("EPSG:6931", 4.2e6, -4.2e6, 1, 14),
    "azimuthal in the Alps": ("EPSG:3035", 4.1e6, 2.5e6, 1, 0),
    "custom ellipsoid": ("+proj=cea +lat_ts=30 +a=6378273 +b=6356889.449", 1e6, 6e6, 1, 0),
    "Mars": (f"+proj=eqc +R={MARS}", 1e6, MARS * np.pi / 3, 0.5, 0),
    "Moon": (f"+proj=stere +lat_0=-90 +R={MOON}", 0, 0.4 * MOON, 1.04**-2, 0),
}


@pytest.mark.parametrize("name", MAPS)
def test_areas_and_volumes_are_true_and_a_slant_is_told(raised, name):
    crs, x, y, scale, slant = MAPS[name]
    half = SIZE * PIXEL / 2
    (row,), gain, warnings = raised(crs, x - half, y + half, [rectangle(x - 90, y - 60, x + 90, y + 60)])
    expected = scale * np.array([21_600, 21_600, 4 * half**2])
    np.testing.assert_allclose([row["area_m2"], row["vol"], gain], expected, rtol=1e-5)
    assert f"slanted by {slant}°" in warnings if slant else "slanted" not in warnings


def test_a_polygon_far_larger_than_the_raster_has_its_whole_area(raised):
    rows, _, _ = raised(
        f"+proj=longlat +R={MARS}", 10, 60, [rectangle(0, 50, 20, 70), rectangle(100, -31, 101, -30)], 0.01
    )
    zones = np.diff(np.sin(np.radians([[50, 70], [-31, -30]]))).ravel()
    expected = MARS**2 * np.radians([20, 1]) * zones
    np.testing.assert_allclose([each["area_m2"] for each in rows], expected, rtol=1e-5)


def test_a_polygon_where_the_map_does_not_exist_spoils_no_other(raised):
    polygons = [rectangle(10.1, 59.7, 10.2, 59.8), rectangle(10, 500, 11, 501)]
    (inside, beyond), _, _ = raised(f"+proj=longlat +R={MOON}", 10, 60, polygons, 0.01)
    expected = MOON**2 * np.radians(0.1) * np.diff(np.sin(np.radians([59.7, 59.8])))[0]
    assert inside["vol"] == pytest.approx(expected, rel=1e-6) and beyond["vol"] is None


def heights(lon, lat):
    return 300 * np.sin(7 * np.radians(lon) + 1) * np.cos(np.radians(lat)) + 40 * lat


@pytest.fixture
def less_the_world(run, tmp_path):
    """A DEM of 60 × 60 pixels around a place, 100 m too high, less a belt round the world from `west` on."""

    def subtract(west, crs, lon, lat, pixel):
        north, ends = max(lat + 8, -74), (reference("EPSG:4326"), reference(crs))
        belt = heights(west + 0.1 * (np.arange(3600) + 0.5), north - 0.1 * (np.arange(160)[:, None] + 0.5))
        x, y = osr.CoordinateTransformation(*ends).TransformPoint(lon, lat)[:2] + pixel * np.array([-27, 30])
        rows, cols = pixel * (np.indices((60, 60)).reshape(2, -1) + 0.5)
        places = osr.CoordinateTransformation(*ends[::-1]).TransformPoints(np.c_[x + cols, y - rows].tolist())
        dem = heights(*np.transpose(places)[:2]).reshape(60, 60) + 100
        result = run(
            "significance",
            DIFFERENCE=write_raster(
                tmp_path / "dem.tif", dem, transform=(x, pixel, 0, y, 0, -pixel), crs=crs
            ),
            SUBTRACT=write_raster(
                tmp_path / "belt.tif", belt, transform=(west, 0.1, 0, north, 0, -0.1), crs="EPSG:4326"
            ),
            MODEL=write_model(tmp_path / "m.json", ("nugget", 0, 1e-6)),
        )
        return read_raster(result["OUTPUT"])

    return subtract


@pytest.mark.parametrize(
    ("west", "crs", "lon", "lat", "pixel", "columns"),
    [
        (-180, "EPSG:32660", 180, 60, 12_000, 60),
        (-180, "EPSG:32660", 180, 60, 3000, 34),
        (0, "EPSG:32631", 0, 51, 12_000, 60),
        (0, "EPSG:4326", 0, 51, 0.2, 60),
        (0, "EPSG:4326", 0, 51, 0.05, 30),
        (0, "EPSG:4326", -30, 51, 0.05, 30),
        (-180, "EPSG:4326", 200, 51, 0.2, 60),
        (-180.05, "EPSG:4269", -168, 53, 0.2, 60),
        (0, "EPSG:4230", -10, 51, 0.2, 60),
        (0, "EPSG:4230", 10, 51, 0.2, 60),
        (-180, "EPSG:4272", 170, -40, 0.2, 60),
        (-180, "EPSG:4267", -168, 53, 0.2, 60),
    ],
)
def test_a_raster_of_the_world_is_read_across_its_own_edge(
    less_the_world, west, crs, lon, lat, pixel, columns
):
    found = less_the_world(west, crs, lon, lat, pixel)
    assert found.shape[1] == pytest.approx(columns, abs=1) and np.isfinite(found[len(found) // 2, 2:-2]).all()
    assert np.nanmax(np.abs(found[1:-1, 1:-1] - 100)) < 1


def test_degrees_are_refused_on_a_grid_around_the_pole(less_the_world):
    with pytest.raises(QgsProcessingException, match="'belt' is in degrees, and the grid reaches a pole"):
        less_the_world(-180, "EPSG:3031", 0, -90, 12_000)
