"""A raster that is far larger than the area of a run gives what a clipped copy gives."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsProcessingException

from dem_uncertainty.core import Options
from dem_uncertainty.region import Outlines, analyse_region
from support.files import NORTH, WEST, mosaic, read_raster, real, write_model, write_raster
from support.pair import scene
from support.regions import read_table

PLAIN = {"SYSTEMATIC": False, "OUTPUT_PLOT": None}
ROWS, COLS = np.indices((200, 200))
# Half sides in pixels. The second is over the limit for a grid.
SIZES = [6000, 60_000]


def around(path, half):
    """A mosaic with this raster in it, away from its middle."""
    return mosaic(path, WEST - 3 * half, NORTH + 15 * half, 2 * half, 2 * half)


def valid(path):
    values = read_raster(path)
    return values[np.isfinite(values)]


@pytest.fixture(scope="module")
def collared(tmp_path_factory):
    """The reference with a corner of undeclared zeros."""
    folder = tmp_path_factory.mktemp("collared")
    return write_raster(folder / "old.tif", np.where(ROWS + COLS < 90, 0, scene().reference))


@pytest.mark.parametrize("half", SIZES)
def test_a_fill_in_the_overlap_is_found(run, pair, collared, tmp_path, half):
    model = write_model(tmp_path / "m.json", ("nugget", 0, 1e-6))
    clipped, whole = (
        run("significance", DIFFERENCE=pair["DEM"], SUBTRACT=each, MODEL=model)
        for each in (collared, around(collared, half))
    )
    assert "fill value 0" in whole.warnings and np.abs(valid(whole["OUTPUT"])).max() < 100
    np.testing.assert_array_equal(read_raster(whole["OUTPUT"]), read_raster(clipped["OUTPUT"]))


def test_a_grid_far_out_in_a_fill_gets_a_warning(run, pair, tmp_path):
    zeros = around(write_raster(tmp_path / "zeros.tif", 0 * ROWS), SIZES[0])
    model = write_model(tmp_path / "m.json", ("nugget", 0, 1))
    result = run("significance", DIFFERENCE=pair["DEM"], SUBTRACT=zeros, MODEL=model)
    assert "is level at 0 all around the grid" in result.warnings


@pytest.mark.parametrize("name", ["DEM", "REFERENCE"])
def test_either_dem_of_a_pair(run, pair, name):
    inputs = {key: pair[key] for key in ("DEM", "REFERENCE", "UNSTABLE")}
    clipped, whole = (
        run("coregister", **{**inputs, name: each}, SHIFT=False, **PLAIN)
        for each in (pair[name], around(pair[name], SIZES[1]))
    )
    np.testing.assert_array_equal(*(read_raster(each["OUTPUT_DIFFERENCE"]) for each in (clipped, whole)))


def test_terrain_predictors_and_masks(run, pair, collared, tmp_path):
    """The classes are on other pixels, and must not be blended."""
    classes, rng = 1 + ROWS // 25 % 2, np.random.default_rng(1)
    difference = write_raster(tmp_path / "d.tif", classes * rng.normal(size=ROWS.shape))
    offset = (WEST + 3, 10, 0, NORTH - 3, 0, -10)
    inputs = {
        "TERRAIN": collared,
        "PREDICTORS": write_raster(tmp_path / "cover.tif", classes, transform=offset),
        "STABLE_RASTER": write_raster(tmp_path / "mask.tif", COLS > 20),
    }
    clipped, whole = (
        read_raster(run("precision", DIFFERENCE=difference, **each, OUTPUT_PLOT=None)["OUTPUT"])
        for each in (inputs, {key: around(path, SIZES[1]) for key, path in inputs.items()})
    )
    np.testing.assert_array_equal(whole, clipped)
    assert np.nanmedian(whole / classes) == pytest.approx(1, rel=0.05)


def world(path, west):
    """A mosaic of the whole world on this raster's pixels."""
    x, width, _, y, _, _ = gdal.Open(path).GetGeoTransform()
    cols, north = round(360 / width), y + (90 - y) // width * width
    return mosaic(path, x - round((x - west) / width) * width, north, cols // 2 - 1, cols)


def test_srtm_in_a_mosaic_of_the_world(run, tmp_path):
    """Its pixels are 76 m here, and so finer than the DEM's, but 92 m at the middle of the mosaic."""
    srtm = str(tmp_path / "srtm.tif")
    gdal.Translate(srtm, real("oetztal/srtm_oetztal.tif"), outputType=gdal.GDT_Float32)
    box = (635_000, 5_180_000, 655_000, 5_200_000)
    local = gdal.Warp("", srtm, format="MEM", dstSRS="EPSG:32632", outputBounds=box, width=200, height=200)
    heights = local.ReadAsArray() + np.random.default_rng(2).normal(5, 1, (200, 200))
    dem = write_raster(tmp_path / "dem.tif", heights, transform=local.GetGeoTransform())
    clipped, whole = (
        run("coregister", DEM=dem, REFERENCE=each, **PLAIN) for each in (srtm, world(srtm, -180))
    )
    assert "from 'dem'" in whole.log and whole["SHIFT_Z"] == pytest.approx(-5, abs=1)
    np.testing.assert_allclose(
        *(read_raster(each["OUTPUT_DIFFERENCE"]) for each in (clipped, whole)), atol=0.01
    )


@pytest.mark.parametrize("west", [-180, 0])
def test_a_mosaic_of_the_world_is_cut_across_its_own_edge(run, tmp_path, west):
    step, heights = 1 / 3600, scene().reference
    halves = [
        write_raster(tmp_path / f"{n}.tif", part, transform=(x, step, 0, 60, 0, -step), crs="EPSG:4326")
        for n, (part, x) in enumerate(zip(np.hsplit(heights, 2), (west + 360 - 100 * step, west)))
    ]
    gdal.BuildVRT(str(tmp_path / "world.vrt"), halves, outputBounds=(west, -90, west + 360, 90))
    place = (west - 100 * step, step, 0, 60, 0, -step)
    result = run(
        "significance",
        DIFFERENCE=write_raster(tmp_path / "dem.tif", heights + 7, transform=place, crs="EPSG:4326"),
        SUBTRACT=str(tmp_path / "world.vrt"),
        MODEL=write_model(tmp_path / "m.json", ("nugget", 0, 1e-6)),
    )
    np.testing.assert_allclose(read_raster(result["OUTPUT"]), np.full((200, 200), 7), atol=1e-3)


def test_one_survey_of_a_series(run, tmp_path):
    noise = np.random.default_rng(3).normal(size=(3, 80, 80))
    first, *others = (
        write_raster(tmp_path / f"{2000 + n}.tif", scene().reference[:80, :80] + each)
        for n, each in enumerate(noise)
    )
    quick = {"DATES": "2000,2001,2002", "SHIFT": False, "SYSTEMATIC": False, "OUTPUT_REPORT": None}
    clipped, whole = (
        run("series", DEMS=[each, *others], **quick) for each in (first, around(first, SIZES[1]))
    )
    np.testing.assert_array_equal(read_raster(whole["OUTPUT_RATE"]), read_raster(clipped["OUTPUT_RATE"]))


def test_a_region(pair, collared, tmp_path):
    rows, quick = [], Options(check=False, systematic=False, remove_correlated=False)
    for name, reference in (("clipped", collared), ("whole", around(collared, SIZES[1]))):
        table = [{"dem": pair["DEM"], "reference": reference, "dem_date": "2020", "reference_date": "2010"}]
        with ThreadPoolExecutor(1) as pool:
            done = analyse_region(
                table, Outlines(pair["POLYGONS"]), tmp_path / name, executor=pool, options=quick
            )
        rows.append([float(row["dh_mean"]) for row in read_table(done.files["outlines"])])
    assert len(rows[0]) == 4 and rows[1] == pytest.approx(rows[0], abs=1e-6)


@pytest.mark.parametrize("other", [None, "REFERENCE"])
def test_a_grid_that_is_too_large_is_refused(run, pair, other):
    large = {key: around(pair[key], SIZES[1]) for key in ("DEM", other) if key}
    with pytest.raises(QgsProcessingException, match=r"from '\w+.*120,000 × 120,000 pixels.*Clip it"):
        run("coregister" if other else "noreference", **large)


def test_a_mosaic_of_another_place_is_refused(run, pair, tmp_path):
    far = write_raster(tmp_path / "far.tif", scene().dem, transform=(WEST, 10, 0, NORTH - 3e6, 0, -10))
    with pytest.raises(QgsProcessingException, match="do not overlap"):
        run("coregister", DEM=far, REFERENCE=around(pair["REFERENCE"], SIZES[1]))
