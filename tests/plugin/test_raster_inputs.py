"""Rasters as users bring them. `layers` serves every algorithm, so the simplest ones stand for all."""

import gc

import numpy as np
import pytest
from osgeo import gdal, osr
from qgis.core import QgsCoordinateReferenceSystem, QgsProcessingException, QgsRasterLayer, QgsRasterRange

from support.arrays import mountains
from support.files import (
    NORTH,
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
from support.pair import scene

HEIGHTS = np.round(mountains(64), 2)
VOID = np.zeros(HEIGHTS.shape, bool)
VOID[20:24, 30:35] = True
SLOPE = {
    "form": "loglinear",
    "values": [0, 0.01],
    "predictors": [{"name": "slope", "kind": "slope", "low": 0, "high": 90, "typical": 0}],
}


@pytest.fixture
def seen(run, tmp_path):
    """The metres that an algorithm reads from a raster, less another's, and the run's results."""
    model = write_model(tmp_path / "exact.json", ("nugget", 0, 1e-20))

    def read(raster, **others):
        result = run("significance", DIFFERENCE=raster, MODEL=model, OUTPUT_PROBABILITY=None, **others)
        return read_raster(result["OUTPUT"]), result

    return read


def edited(path, change):
    dataset = gdal.Open(path, gdal.GA_Update)
    change(dataset)
    dataset.FlushCache()
    return path


def filled(value):
    return np.where(VOID, value, HEIGHTS)


@pytest.mark.parametrize(
    ("fill", "nodata", "warned"),
    [(np.nan, None, False), (np.inf, None, False), (-np.inf, -1, False), (3.4e38, 3.4e38, False), (-1, -1, False)]
    + [(fill, None, True) for fill in (-9999, -10000, -32768, 3.4e38, -3.4e38)] + [(-9999, -32768, True)],
)  # fmt: skip
def test_every_kind_of_nodata(seen, tmp_path, fill, nodata, warned):
    values, result = seen(write_raster(tmp_path / "dem.tif", filled(fill), nodata=nodata))
    np.testing.assert_allclose(values, filled(np.nan), atol=1e-3)
    assert ("'dem' holds the fill value" in result.warnings) == warned


def test_nodata_and_crs_set_only_in_qgis(seen, tmp_path):
    layer = QgsRasterLayer(write_raster(tmp_path / "dem.tif", filled(7.3), crs=None), "dem")
    layer.dataProvider().setUserNoDataValue(1, [QgsRasterRange(7.3, 7.3)])
    layer.setCrs(QgsCoordinateReferenceSystem(UTM))
    values, result = seen(layer)
    np.testing.assert_allclose(values, filled(np.nan), atol=1e-3)
    assert (
        not result.warnings and gdal.Open(result["OUTPUT"]).GetSpatialRef().GetAuthorityCode(None) == "32632"
    )


def packed(path):
    def scale(dataset):
        dataset.GetRasterBand(1).SetScale(0.01)
        dataset.GetRasterBand(1).SetOffset(1200)

    return edited(
        write_raster(
            path, np.where(VOID, -32768, np.rint((HEIGHTS - 1200) * 100)), dtype=np.int16, nodata=-32768
        ),
        scale,
    )


def masked(path):
    def mask(dataset):
        dataset.CreateMaskBand(gdal.GMF_PER_DATASET)
        dataset.GetRasterBand(1).GetMaskBand().WriteArray(255 * ~VOID)

    return edited(write_raster(path, filled(5)), mask)


def with_alpha(path):
    return edited(
        write_raster(path, [filled(5), 255 * ~VOID]),
        lambda d: d.GetRasterBand(2).SetColorInterpretation(gdal.GCI_AlphaBand),
    )


def converted(ending):
    def convert(path):
        gdal.Translate(str(path.with_suffix(ending)), write_raster(path, filled(-9999), nodata=-9999))
        return str(path.with_suffix(ending))

    return convert


def pixel_is_point(path):
    gdal.Translate(
        str(path),
        write_raster(path.with_name("area.tif"), filled(np.nan)),
        metadataOptions=["AREA_OR_POINT=Point"],
    )
    return str(path)


FORMS = {
    "scale and offset": packed,
    "mask band": masked,
    "alpha band": with_alpha,
    "several bands": lambda path: write_raster(path, [filled(np.nan), 0 * HEIGHTS]),
    **{ending: converted(ending) for ending in (".vrt", ".asc", ".nc")},
    "pixel is point": pixel_is_point,
    "south-up": lambda path: write_raster(
        path, filled(np.nan)[::-1], transform=(WEST, 10, 0, NORTH - 640, 0, 10)
    ),
    "quarter turn": lambda path: write_raster(path, filled(np.nan).T, transform=(WEST, 0, 10, NORTH, -10, 0)),
    "feet in the band": lambda path: write_raster(path, filled(np.nan) / 0.3048, unit="ft"),
    "centimetres in the band": lambda path: write_raster(
        path, np.where(VOID, 0, np.rint(HEIGHTS * 100)), unit="cm", nodata=0, dtype=np.int32
    ),
    "feet in the vertical CRS": lambda path: write_raster(
        path, filled(np.nan) * 3937 / 1200, crs="EPSG:32632+6360"
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_reads_as_the_plain_file(seen, tmp_path, form):
    values, result = seen(FORMS[form](tmp_path / "dem.tif"))
    np.testing.assert_allclose(values, filled(np.nan), atol=1e-3)
    output = gdal.Open(result["OUTPUT"])
    np.testing.assert_allclose(output.GetGeoTransform(), (WEST, 10, 0, NORTH, 0, -10), atol=1e-6)
    assert output.GetRasterBand(1).GetUnitType() == "metre" and ("2 bands" in result.warnings) == (
        form == "several bands"
    )


def test_an_srtm_tile(seen, tmp_path):
    heights = np.add.outer(np.arange(1201), np.arange(1201)) + 1
    heights[5, 5] = -32768
    heights.astype(">i2").tofile(tmp_path / "N46E010.hgt")
    np.testing.assert_array_equal(
        seen(str(tmp_path / "N46E010.hgt"))[0], np.where(heights < 0, np.nan, heights)
    )


def surface(x, y):
    return (
        500 + 0.3 * (x - WEST) - 0.2 * (y - NORTH) + 20 * np.sin((x - WEST) / 150) * np.cos((y - NORTH) / 200)
    )


def sampled(path, transform, shape, crs=UTM):
    """The smooth surface at the pixel centres of any grid."""
    rows, cols = np.indices(shape) + 0.5
    x, y = (transform[n] + cols * transform[n + 1] + rows * transform[n + 2] for n in (0, 3))
    points = np.array(
        osr.CoordinateTransformation(reference(crs.split("+")[0]), reference(UTM)).TransformPoints(
            np.c_[x.ravel(), y.ravel()].tolist()
        )
    )
    values = surface(points[:, 0], points[:, 1]).reshape(shape)
    values[shape[0] // 2, shape[1] // 2] = -9999
    return write_raster(path, values, transform=transform, crs=crs)


GRIDS = {
    "another origin": ((WEST - 33.3, 10, 0, NORTH + 41.7, 0, -10), (80, 80), UTM),
    "finer": ((WEST - 7, 3, 0, NORTH + 11, 0, -4), (180, 240), UTM),
    "rotated": ((WEST - 350, 8.66, 5, NORTH - 100, 5, -8.66), (100, 100), UTM),
    "finer, in degrees": ((8.999, 5e-5, 0, 46.9545, 0, -4e-5), (200, 220), "EPSG:4326"),
    "geoid heights": ((8.999, 1.3e-4, 0, 46.9545, 0, -9e-5), (90, 90), "EPSG:4326+5773"),
}


@pytest.mark.parametrize("grid", GRIDS)
def test_another_grid_lands_on_this_one_without_bias_or_leaks(seen, tmp_path, grid):
    rows, cols = np.indices((60, 60)) + 0.5
    plain = write_raster(tmp_path / "plain.tif", surface(WEST + 10 * cols, NORTH - 10 * rows) + 1)
    values, result = seen(plain, SUBTRACT=sampled(tmp_path / "other.tif", *GRIDS[grid]))
    assert (
        values.shape == (60, 60)
        and np.isnan(values).sum() <= 4
        and "60 × 60 pixels of 10 × 10 m" in result.log
    )
    assert (
        np.nanmean(values) == pytest.approx(1, abs=0.005) and np.nanpercentile(np.abs(values - 1), 99) < 0.1
    )


def test_the_finer_dem_is_averaged_down_not_sampled(seen, tmp_path):
    fine = np.random.default_rng(0).uniform(1, 2, (90, 90))
    values, _ = seen(
        write_raster(tmp_path / "fine.tif", fine),
        SUBTRACT=write_raster(tmp_path / "coarse.tif", np.zeros((20, 40)), pixel=30),
    )
    np.testing.assert_allclose(values, fine.reshape(30, 3, 30, 3).mean(axis=(1, 3))[:20], rtol=1e-6)


def test_a_shift_between_crss_is_measured_in_ground_metres(run, tmp_path):
    moved = str(tmp_path / "moved.tif")
    gdal.Warp(
        moved,
        write_raster(tmp_path / "dem.tif", scene().dem),
        dstSRS="EPSG:3857",
        xRes=7,
        yRes=7,
        resampleAlg="cubic",
        dstNodata=-9999,
        errorThreshold=0,
    )
    result = run(
        "coregister",
        DEM=moved,
        REFERENCE=write_raster(tmp_path / "old.tif", scene().reference),
        OUTPUT_PLOT=None,
    )
    np.testing.assert_allclose([result["SHIFT_X"], result["SHIFT_Y"]], (13, -6), atol=0.5)


# The ground size of a pixel, from the length of a degree on WGS 84 and from Mercator's scale.
GROUND = {
    "equator": ("EPSG:4326", (10, 1e-4, 0, 0.002, 0, -1e-4), 11.1319, 11.0574, 1),
    "75 south": ("EPSG:4326", (190, 1e-3, 0, -74.998, 0, -1e-4), 28.902, 11.1618, 1),
    "Mercator at 60": ("EPSG:3857", (0, 20, 0, 8_400_138, 0, -20), 10.0252, 10.0083, 1),
    "US survey feet": ("EPSG:2227", (6_561_000, 30, 0, 2_000_000, 0, -10), 9.14402, 3.04801, 1200 / 3937),
}


@pytest.mark.parametrize("place", GROUND)
def test_slopes_areas_and_distances_are_those_on_the_ground(run, tmp_path, place):
    crs, transform, dx, dy, unit = GROUND[place]
    rows, cols = np.indices((40, 40))
    dem = write_raster(
        tmp_path / "dem.tif", (0.3 * dx * cols + 0.4 * dy * rows) / unit, transform=transform, crs=crs
    )
    model = write_model(tmp_path / "m.json", ("exponential", 200, 1), precision=SLOPE)
    slope = 100 * np.log(read_raster(run("applymodel", MODEL=model, TERRAIN=dem)["OUTPUT"]))
    np.testing.assert_allclose(slope, np.degrees(np.arctan(0.5)), atol=0.02)

    (x0, x1), (y0, y1) = (
        transform[0] + transform[1] * np.array([5, 35]),
        transform[3] + transform[5] * np.array([10, 30]),
    )
    polygon = write_features(
        tmp_path / "p.gpkg", [f"POLYGON(({x0} {y0},{x1} {y0},{x1} {y1},{x0} {y1},{x0} {y0}))"], crs
    )
    (row,) = read_features(run("polygons", POLYGONS=polygon, DIFFERENCE=dem, MODEL=model)["OUTPUT"])
    points = np.argwhere(np.ones((20, 30))) * (dy, dx)
    sigma = np.sqrt(np.exp(-3 * np.linalg.norm(points[:, None] - points, axis=2) / 200).mean())
    area, mean = 600 * dx * dy, 19.5 * (0.3 * dx + 0.4 * dy)
    np.testing.assert_allclose(
        [row["area_m2"], row["vol"], row["dh_sigma"]], [area, area * mean, sigma], rtol=1e-3
    )


def test_a_dem_in_feet_stays_in_feet_and_an_unlabelled_one_is_caught(run, tmp_path):
    pair = {
        "DEM": write_raster(tmp_path / "feet.tif", scene().dem / 0.3048),
        "REFERENCE": write_raster(tmp_path / "old.tif", scene().reference),
    }
    with pytest.raises(QgsProcessingException, match=r"'feet' is 3\.\d+ times.*vertical unit"):
        run("coregister", **pair)
    result = run("coregister", **pair, VERTICAL_UNIT=2, OUTPUT_PLOT=None)
    assert np.nanmedian(read_raster(result["OUTPUT"]) * 0.3048 - scene().reference) == pytest.approx(
        0, abs=0.2
    )
    aligned = gdal.Open(result["OUTPUT"])
    assert aligned.GetRasterBand(1).GetUnitType() == "foot" and "foot (as you set)" in result.log


def test_a_datum_offset_is_measured_and_reported(run, tmp_path):
    result = run(
        "coregister",
        DEM=write_raster(
            tmp_path / "geoid.tif", scene().reference + scene().error - 48, crs="EPSG:32632+5773"
        ),
        REFERENCE=write_raster(tmp_path / "ellipsoid.tif", scene().reference),
        OUTPUT_PLOT=None,
    )
    assert result["SHIFT_Z"] == pytest.approx(48, abs=0.3) and "geoid" in result.warnings


@pytest.mark.parametrize(
    ("vertical", "sign", "warned"), [(5715, 1, True), (5715, -1, False), (5714, 1, False)]
)
def test_positive_values_in_a_crs_of_depths_are_a_caution(run, seen, tmp_path, vertical, sign, warned):
    crs, bed = f"{UTM}+{vertical}", sign * (HEIGHTS - HEIGHTS.min() + 5)
    values, result = seen(write_raster(tmp_path / "bed.tif", bed, crs=crs))
    np.testing.assert_allclose(values, bed, atol=1e-3)
    assert result.warnings.count("'bed' counts depths downward") == warned == (result["VERDICT"] == "caution")
    places = np.random.default_rng(0).uniform(0, 100, (60, 3))
    soundings = [f"POINT Z({WEST + x} {NORTH - y} {sign * (5 + z / 99)})" for x, y, z in places]
    result = run("tin", POINTS=write_features(tmp_path / "soundings.gpkg", soundings, crs))
    assert ("'soundings' counts depths downward" in result.warnings) == warned


def test_missing_crss(run, seen, tmp_path):
    bare, placed = (
        write_raster(tmp_path / "bare.tif", HEIGHTS + 1, crs=None),
        write_raster(tmp_path / "placed.tif", HEIGHTS),
    )
    assert "'bare' has no CRS, so its coordinates are taken as local metres" in seen(bare)[1].warnings
    values, result = seen(bare, SUBTRACT=placed)
    np.testing.assert_allclose(values, 1, atol=1e-3)
    assert "'bare' has no CRS. It is assumed to be in EPSG:32632" in result.warnings
    inputs = {"DIFFERENCE": placed, "MODEL": write_model(tmp_path / "m.json", ("nugget", 0, 1))}
    result = run(
        "polygons", **inputs, POLYGONS=write_features(tmp_path / "near.shp", [box(0, 0, 4, 4)], None)
    )
    assert (
        read_features(result["OUTPUT"])[0]["dh_sigma"] == pytest.approx(0.25)
        and "'near' has no CRS" in result.warnings
    )
    with pytest.raises(QgsProcessingException, match="'far' does not overlap"):
        run("polygons", **inputs, POLYGONS=write_features(tmp_path / "far.shp", [box(900, 0, 4, 4)], None))


def test_no_overlap_no_data_a_wrong_crs_and_a_cut_file_get_messages(run, seen, tmp_path):
    dem = write_raster(tmp_path / "dem.tif", HEIGHTS)
    with pytest.raises(QgsProcessingException, match="'far' and 'dem' do not overlap: 0 pixels"):
        run(
            "analyse",
            DEM=write_raster(tmp_path / "far.tif", HEIGHTS, transform=(WEST + 9000, 10, 0, NORTH, 0, -10)),
            REFERENCE=dem,
        )
    with pytest.raises(QgsProcessingException, match="4,096 in the grid; 0 with a value in 'empty'"):
        run("analyse", DEM=write_raster(tmp_path / "empty.tif", np.nan * HEIGHTS), REFERENCE=dem)
    with pytest.raises(QgsProcessingException, match=r"'wrong': Coordinates .* do not exist in EPSG:4326"):
        seen(write_raster(tmp_path / "wrong.tif", HEIGHTS, crs="EPSG:4326"))
    gdal.Translate(
        str(tmp_path / "cut.tif"), dem, format="COG", creationOptions=["COMPRESS=NONE", "BLOCKSIZE=64"]
    )
    (tmp_path / "cut.tif").write_bytes((tmp_path / "cut.tif").read_bytes()[:9000])
    with pytest.raises(QgsProcessingException, match="'cut' cannot be read"):
        seen(str(tmp_path / "cut.tif"))


def test_a_coarser_precision_raster_reaches_the_edges(run, tmp_path):
    inputs = {
        "DIFFERENCE": write_raster(tmp_path / "d.tif", np.ones((60, 60))),
        "PRECISION": write_raster(tmp_path / "s.tif", np.ones((6, 6)), pixel=100),
    }
    np.testing.assert_allclose(
        read_raster(run("significance", **inputs)["OUTPUT_PROBABILITY"]), 0.6827, atol=1e-4
    )


def test_unlabelled_centimetres_are_warned_of_until_the_unit_is_set(seen, tmp_path):
    path = write_raster(tmp_path / "cm.tif", np.rint(HEIGHTS * 100), dtype=np.int32)
    assert "'cm' rises above 9,000 m" in seen(path)[1].warnings
    values, result = seen(path, VERTICAL_UNIT=4)
    np.testing.assert_allclose(values, HEIGHTS, atol=1e-3)
    assert not result.warnings


def test_a_fill_is_found_at_any_edge_of_a_large_raster(run, tmp_path):
    heights = np.pad(HEIGHTS, (0, 1736), "reflect")
    model = write_model(tmp_path / "model.json", ("nugget", 0, 1.0), precision=SLOPE)
    thresholds = gc.get_threshold()
    for edge in (np.s_[:9], np.s_[-9:], np.s_[:, :9], np.s_[:, -9:]):
        collar = np.zeros(heights.shape, bool)
        collar[edge] = True
        dem = write_raster(tmp_path / "dem.tif", np.where(collar, -50, heights))
        assert np.array_equal(
            np.isnan(read_raster(run("applymodel", TERRAIN=dem, MODEL=model)["OUTPUT"])), collar
        )
    assert gc.get_threshold() == thresholds
