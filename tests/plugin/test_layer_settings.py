"""A layer's own settings hold however its raster is read, and surfaces made of faces serve as polygons."""

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsProcessingException, QgsRasterLayer, QgsRasterRange

from support.arrays import mountains
from support.files import NORTH, WEST, read_features, read_raster, write_features, write_model, write_raster

SIZE, HOLE = 100, np.s_[40:50, 40:50]
VALUES = 50 + np.indices((SIZE, SIZE))[1] / 7


def with_hole(value):
    values = VALUES.copy()
    values[HOLE] = value
    return values


def open_option(folder):
    """Its own georeference is far off, and its world file is right."""
    path = write_raster(folder / "a.tif", with_hole(np.nan), transform=(WEST + 9e4, 10, 0, NORTH, 0, -10))
    (folder / "a.tfw").write_text(f"10\n0\n0\n-10\n{WEST + 5}\n{NORTH - 5}\n")
    return QgsRasterLayer(f"{path}|option:GEOREF_SOURCES=WORLDFILE,INTERNAL", "a"), np.nan


def nodata_switched_off(folder):
    layer = QgsRasterLayer(write_raster(folder / "a.tif", with_hole(0), nodata=0), "a")
    layer.dataProvider().setUseSourceNoDataValue(1, False)
    return layer, 0


def ranged(folder, bounds):
    layer = QgsRasterLayer(write_raster(folder / "a.tif", with_hole(56.3), nodata=-1), "a")
    layer.dataProvider().setUserNoDataValue(1, [QgsRasterRange(56.29, 56.3, bounds)])
    return layer


def user_range(folder):
    return ranged(folder, QgsRasterRange.BoundsType.IncludeMinAndMax), np.nan


def user_range_that_stops_short(folder):
    return ranged(folder, QgsRasterRange.BoundsType.Exclusive), 56.3


def masked(folder, flags, nodata):
    dataset = gdal.Open(path := write_raster(folder / "a.tif", with_hole(55), nodata=nodata), gdal.GA_Update)
    gdal.SetThreadLocalConfigOption("GDAL_TIFF_INTERNAL_MASK", "NO")
    dataset.GetRasterBand(1).CreateMaskBand(flags)
    gdal.SetThreadLocalConfigOption("GDAL_TIFF_INTERNAL_MASK", None)
    dataset.GetRasterBand(1).GetMaskBand().WriteArray(255 * np.isfinite(with_hole(np.nan)))
    del dataset
    return QgsRasterLayer(path, "a"), np.nan


def mask_of_the_band(folder):
    return masked(folder, 0, None)


def mask_beside_nodata(folder):
    return masked(folder, gdal.GMF_PER_DATASET, -1)


@pytest.fixture(scope="module")
def aligned(run, tmp_path_factory):
    """It holds a shift of about 3 pixels east."""
    folder, noise = tmp_path_factory.mktemp("aligned"), np.random.default_rng(0).normal(0, 0.1, (SIZE, SIZE))
    dems = {
        "DEM": write_raster(folder / "a.tif", np.roll(mountains(SIZE), -3, 1) + noise),
        "REFERENCE": write_raster(folder / "b.tif", mountains(SIZE)),
    }
    return run("coregister", **dems, OFFSET=False, OUTPUT_PLOT=None)["OUTPUT"]


@pytest.mark.parametrize(
    "make",
    [
        open_option,
        nodata_switched_off,
        user_range,
        user_range_that_stops_short,
        mask_of_the_band,
        mask_beside_nodata,
    ],
)
def test_settings_hold_as_read_as_resampled_and_as_warped(run, aligned, tmp_path, make):
    layer, inside = make(tmp_path)
    model = write_model(tmp_path / "m.json", ("nugget", 0, 1e-12))
    direct = run("errorfields", DEM=layer, MODEL=model, REALISATIONS=1)
    np.testing.assert_allclose(read_raster(direct["OUTPUT"]), with_hole(inside), atol=1e-3)
    for is_height in (True, False):
        moved = read_raster(
            run("applyalignment", INPUT=layer, ALIGNED=aligned, IS_HEIGHT=is_height)["OUTPUT"]
        )
        np.testing.assert_allclose(moved[42:48, 45:51], inside, atol=0.01)
        np.testing.assert_allclose(moved[5:35, 10:90], VALUES[5:35, 7:87], atol=0.01)
        if np.isnan(inside):
            assert np.nanmax(np.abs(moved[:, 10:90] - VALUES[:, 7:87])) < 0.1


def faces(kind, *rings):
    corners = (
        ",".join(f"{WEST + 10 * x} {NORTH - 10 * y} {z}" for x, y, z in (*ring, ring[0])) for ring in rings
    )
    return f"{kind} Z ({','.join(f'(({each}))' for each in corners)})"


LOW, HIGH = ([(x, y, z) for x, y in ((10, 10), (30, 10), (30, 20), (10, 20))] for z in (0, 5))
SURFACES = {
    "tin": faces("TIN", LOW[:3], [LOW[0], *LOW[2:]]),
    "box": faces(
        "POLYHEDRALSURFACE", LOW, HIGH, *([LOW[n - 1], LOW[n], HIGH[n], HIGH[n - 1]] for n in range(4))
    ),
    "twice": faces("MULTIPOLYGON", LOW, HIGH),
    "triangle": faces("TRIANGLE", [(10, 10, 0), (50, 10, 0), (10, 20, 0)])
    .replace("(((", "((")
    .replace(")))", "))"),
}


@pytest.mark.parametrize("kind", SURFACES)
def test_surfaces_of_faces_count_by_their_footprint_and_are_refused_as_points(run, tmp_path, kind):
    layer = write_features(tmp_path / "s.gpkg", [SURFACES[kind]], z=[1.0])
    given = {
        "DIFFERENCE": write_raster(tmp_path / "d.tif", np.full((60, 60), 2)),
        "MODEL": write_model(tmp_path / "m.json", ("nugget", 0, 1)),
    }
    (row,) = read_features(run("polygons", **given, POLYGONS=layer, OUTPUT_REPORT=None)["OUTPUT"])
    assert (row["area_m2"], row["vol"]) == pytest.approx((20_000, 40_000))
    with pytest.raises(QgsProcessingException, match=r"'s' holds lines or polygons.*Extract vertices"):
        run("tin", POINTS=layer, SIGMA_Z=0.1)
