"""Polygons over the antimeridian, and masks of the whole world."""

import numpy as np
import pytest
from osgeo import osr

from support.files import read_features, read_raster, reference, write_features, write_model, write_raster

DEGREES, ZONE = "EPSG:4326", "EPSG:32660"


def ring(west, south, east, north):
    return f"({west} {south},{east} {south},{east} {north},{west} {north},{west} {south})"


def placed(crs, lon, lat):
    return osr.CoordinateTransformation(reference(DEGREES), reference(crs)).TransformPoint(lon, lat)[:2]


@pytest.fixture
def measure(run, tmp_path):
    """The rows and the total of a rise of 1 m around 180°, 71.25° N."""

    def rows(raster_crs, polygons, crs):
        x, y = placed(ZONE, 180, 71.25)
        transform = (x - 5000, 100, 0, y + 5000, 0, -100)
        if raster_crs == DEGREES:
            transform = (179.9, 0.002, 0, 71.3, 0, -0.001)
        result = run(
            "polygons",
            POLYGONS=write_features(tmp_path / "p.gpkg", polygons, crs),
            DIFFERENCE=write_raster(
                tmp_path / "d.tif", np.ones((100, 100)), transform=transform, crs=raster_crs
            ),
            MODEL=write_model(tmp_path / "m.json", ("nugget", 0, 1)),
        )
        assert not result.warnings
        return read_features(result["OUTPUT"]), read_features(result["OUTPUT_TOTALS"])[-1]

    return rows


def test_holes_and_overlaps_survive_on_a_grid_in_degrees(measure):
    x, y = placed(ZONE, 180, 71.25)
    polygons = [
        f"POLYGON({ring(x - 1500, y - 1000, x + 1500, y + 1000)},{ring(x + 300, y, x + 900, y + 500)})",
        f"POLYGON({ring(x - 500, y - 2000, x + 1000, y - 500)})",
    ]
    rows, total = measure(DEGREES, polygons, ZONE)
    expected = [5.7e6, 2.25e6, 5.7e6 + 1.5e6]
    np.testing.assert_allclose([each["vol"] for each in (*rows, total)], expected, rtol=1e-3)


@pytest.mark.parametrize("raster_crs", [DEGREES, ZONE])
def test_three_ways_to_write_a_box_over_the_antimeridian_agree(measure, raster_crs):
    spans = [(179.97, 180), (-180, -179.97)], [(179.97, 180.03)], [(179.97, -179.97)]
    polygons = [
        f"MULTIPOLYGON({','.join(f'({ring(a, 71.24, b, 71.26)})' for a, b in each)})" for each in spans
    ]
    rows, total = measure(raster_crs, polygons, DEGREES)
    area = 0.06 * 35_891 * 0.02 * 111_577
    np.testing.assert_allclose([each["vol"] for each in (*rows, total)], area, rtol=1e-3)


# In each, only the ground north of 46.95° is masked.
WORLDS = {
    "a zone": [f"POLYGON({ring(-180, 46.95, 180, 90)})"],
    "an ocean": [f"POLYGON({ring(-180, -90, 180, 90)},{ring(0, 30, 20, 46.95)})"],
    "lakes": [f"POLYGON({ring(9, 46.95, 11, 48)})", f"POLYGON({ring(-171, 46, -169, 48)})"],
    "from 0 to 360": [f"POLYGON({ring(0, 46.95, 360, 60)})"],
}


@pytest.mark.parametrize("crs", [DEGREES, "EPSG:32632"])
@pytest.mark.parametrize("world", WORLDS)
def test_a_mask_of_the_world_covers_what_it_covers_on_the_map(run, tmp_path, crs, world):
    x, y = placed(crs, 10, 47)
    size = 0.001 if crs == DEGREES else 100
    rng, transform = np.random.default_rng(0), (x, size, 0, y, 0, -size)
    ground = 500 + rng.normal(0, 5, (100, 100))
    dem, older = (
        write_raster(
            tmp_path / f"{n}.tif", ground + rng.normal(0, 0.1, ground.shape), transform=transform, crs=crs
        )
        for n in "ab"
    )
    mask = write_features(tmp_path / "mask.gpkg", WORLDS[world], DEGREES)
    stable = str(tmp_path / "stable.tif")
    run(
        "coregister", DEM=dem, REFERENCE=older, UNSTABLE=mask, SHIFT=False, SYSTEMATIC=False, AUTO_STABLE=False,
        OUTPUT_STABLE=stable, OUTPUT_PLOT=None,
    )  # fmt: skip
    rows, cols = np.indices(ground.shape).reshape(2, -1) + 0.5
    back = osr.CoordinateTransformation(reference(crs), reference(DEGREES))
    latitude = np.array(back.TransformPoints(np.c_[x + size * cols, y - size * rows].tolist()))[:, 1]
    clear = np.abs(latitude - 46.95) > 0.0006
    assert ((read_raster(stable).ravel() == 1) == (latitude < 46.95))[clear].all()
