"""Corrections through QGIS: the stage, what reads its outputs, and moving other rasters by a record."""

from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsProcessingException
from scipy import ndimage

from dem_uncertainty.core import Component
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import mountains, square
from support.files import (
    NORTH,
    WEST,
    box,
    read_features,
    read_raster,
    real,
    write_features,
    write_model,
    write_raster,
)
from tools.checkout import ROOT

SIDE = 200
ROWS, COLS = np.indices((SIDE, SIDE)) - 99.5
CORNERS = [(20 + 45 * row, 20 + 45 * col) for row, col in np.ndindex(4, 4)]
INSIDE = np.any([(abs(ROWS + 90 - row) < 10) & (abs(COLS + 90 - col) < 10) for row, col in CORNERS], axis=0)
PARTS = (Component("nugget", 0, 0.09), Component("gaussian", 600, 1.0))
# In about one such field in thirty, a rim stands out by chance, and its outline keeps a wide bar. In this, none does.
ERROR = correlated_field(PARTS, square(SIDE), np.random.default_rng(2))


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("corrections")
    return {
        "DIFFERENCE": write_raster(folder / "d.tif", ERROR),
        "MODEL": write_model(folder / "m.json", ("nugget", 0, 0.09), ("gaussian", 600, 1)),
        "UNSTABLE": write_features(folder / "u.gpkg", [box(col, row, 20, 20) for row, col in CORNERS]),
    }


@pytest.fixture(scope="module")
def corrected(run, files, tmp_path_factory):
    return run("correct", **files, OUTPUT_CORRECTION=str(tmp_path_factory.mktemp("taken") / "c.tif"))


def column(result, name):
    return np.array([row[name] for row in read_features(result["OUTPUT"])])


def test_a_difference_from_elsewhere_loses_its_correlated_error(files, corrected):
    left, taken, sigma = (
        read_raster(corrected[each]) for each in ("OUTPUT", "OUTPUT_CORRECTION", "OUTPUT_PRECISION")
    )
    np.testing.assert_allclose(left + taken, ERROR, atol=1e-5)
    assert left[INSIDE].std() < 0.33 and np.std((left / sigma)[INSIDE]) == pytest.approx(1, abs=0.05)
    assert "each withheld from its own correction" in Path(corrected["OUTPUT_PLOT"]).read_text()


@pytest.mark.parametrize("with_precision", [False, True])
def test_later_stages_give_the_errors_that_remain(run, files, corrected, with_precision, tmp_path):
    given = {"MODEL": files["MODEL"], "PRECISION": corrected["OUTPUT_PRECISION"] if with_precision else None}
    inputs = {"DIFFERENCE": corrected["OUTPUT"], **given}
    table, plain = (
        run("polygons", **each, POLYGONS=files["UNSTABLE"])
        for each in (inputs, {**inputs, "DIFFERENCE": files["DIFFERENCE"]})
    )
    mean, sigma = column(table, "dh_mean"), column(table, "dh_sigma")
    assert 0.6 < np.sqrt(np.mean((mean / sigma) ** 2)) < 1.4 and sigma.max() < 0.12 and not table.warnings
    for new, old in (("dh_plain", "dh_mean"), ("sig_plain", "dh_sigma")):
        np.testing.assert_allclose(column(table, new), column(plain, old), atol=1e-4)

    flagged = np.isfinite(read_raster(run("significance", **inputs)["OUTPUT"]))
    assert flagged[INSIDE].mean() == pytest.approx(0.05, abs=0.012)
    check = run(
        "validate",
        **inputs,
        UNSTABLE=files["UNSTABLE"],
        OUTPUT_TABLE=str(tmp_path / "t.gpkg"),
        OUTPUT_PLOT=None,
    )
    rows = [row for row in read_features(check["OUTPUT_TABLE"]) if row["corrected"]]
    assert (
        0.9 < check["COVERAGE"] < 0.99
        and all(row["rms"] < row["rms_plain"] / 3 for row in rows)
        and len(rows) > 1
    )
    fields = read_raster(
        run("errorfields", DEM=corrected["OUTPUT"], **given, ADD_TO_DEM=False, REALISATIONS=30)["OUTPUT"]
    )
    means = [fields[:, row : row + 20, col : col + 20].mean(axis=(1, 2)) for row, col in CORNERS]
    assert np.std(means / sigma[:, None]) == pytest.approx(1, abs=0.15)


def test_another_model_scales_what_remains_and_the_precision_alone_suffices(run, files, corrected, tmp_path):
    doubled = write_model(tmp_path / "m.json", ("nugget", 0, 0.36), ("gaussian", 600, 4))
    own, other = (
        run("polygons", DIFFERENCE=corrected["OUTPUT"], MODEL=each, POLYGONS=files["UNSTABLE"])
        for each in (files["MODEL"], doubled)
    )
    np.testing.assert_allclose(column(other, "dh_sigma"), 2 * column(own, "dh_sigma"), rtol=0.03)
    assert "another error model" in other.warnings
    for precision in (
        corrected["OUTPUT_PRECISION"],
        write_raster(tmp_path / "s.tif", read_raster(corrected["OUTPUT_PRECISION"])),
        None,
    ):
        kept = read_raster(run("significance", DIFFERENCE=corrected["OUTPUT"], PRECISION=precision)["OUTPUT"])
        assert np.isfinite(kept)[INSIDE].mean() == pytest.approx(0.05, abs=0.012)


def test_correcting_twice_and_refitting_see_the_error_that_was_there(run, files, corrected):
    again = run(
        "correct",
        **{**files, "DIFFERENCE": corrected["OUTPUT"]},
        PRECISION=corrected["OUTPUT_PRECISION"],
        OUTPUT_PLOT=None,
    )
    np.testing.assert_allclose(read_raster(again["OUTPUT"]), read_raster(corrected["OUTPUT"]), atol=2e-3)
    first, second = (
        read_raster(
            run(
                "precision",
                DIFFERENCE=each,
                TERRAIN=files["DIFFERENCE"],
                UNSTABLE=files["UNSTABLE"],
                OUTPUT_PLOT=None,
            )["OUTPUT"]
        )
        for each in (files["DIFFERENCE"], corrected["OUTPUT"])
    )
    np.testing.assert_allclose(first, second, rtol=0.01)


def test_a_polygon_that_was_not_masked_says_that_it_is_not_corrected(run, files, corrected, tmp_path):
    outlines = write_features(tmp_path / "p.gpkg", [box(20, 20, 20, 20), box(42, 42, 20, 20)])
    result = run("polygons", DIFFERENCE=corrected["OUTPUT"], MODEL=files["MODEL"], POLYGONS=outlines)
    masked, other = read_features(result["OUTPUT"])
    assert (
        other["dh_mean"] == pytest.approx(ERROR[42:62, 42:62].mean(), abs=1e-4)
        and other["dh_sigma"] == other["sig_plain"]
    )
    assert (masked["note"], other["note"]) == (
        None,
        "correlated error not removed",
    ) and "Mask them" in result.warnings


def test_a_damaged_record_gets_a_message(run, files, corrected, tmp_path):
    copy = gdal.Translate(str(tmp_path / "copy.tif"), corrected["OUTPUT"])
    copy.SetMetadataItem(
        "DEM_UNCERTAINTY_ALIGNMENT",
        copy.GetMetadataItem("DEM_UNCERTAINTY_ALIGNMENT").replace('"labels"', '"lables"'),
    )
    copy = None
    with pytest.raises(QgsProcessingException, match=r"'copy' is damaged"):
        run(
            "polygons",
            DIFFERENCE=str(tmp_path / "copy.tif"),
            MODEL=files["MODEL"],
            POLYGONS=files["UNSTABLE"],
        )


def displaced(values, pixel=1):
    """As a survey that is turned by 0.4°, 0.3% too large and 23 m too far east would show them."""
    rows, cols = (np.indices(values.shape) + 0.5) * pixel - 100
    place = (cols - 2.3 - 1j * rows) / (1.003 * np.exp(0.007j))
    return ndimage.map_coordinates(
        values, (np.array([-place.imag, place.real]) + 100) / pixel - 0.5, mode="nearest"
    )


@pytest.fixture(scope="module")
def survey(run, tmp_path_factory):
    folder, noise = tmp_path_factory.mktemp("survey"), np.random.default_rng(2).normal(0, 0.2, ROWS.shape)
    dem = displaced(mountains(SIDE)) + noise + 5 + COLS / 90 - (ROWS**2 + COLS**2) / 6000
    inputs = {
        "DEM": write_raster(folder / "dem.tif", dem),
        "REFERENCE": write_raster(folder / "old.tif", mountains(SIDE)),
    }
    return inputs, run("coregister", **inputs)


def test_the_log_and_the_report_name_what_was_kept(run, survey):
    inputs, result = survey
    page = Path(run("analyse", **inputs)["OUTPUT_REPORT"]).read_text()
    assert result["NMAD_AFTER"] < 0.25 < 1 < run("coregister", **inputs, SYSTEMATIC=False)["NMAD_AFTER"]
    assert all(
        words in text for words in ("a turn of 0.40°", "a dome of 1.7 m") for text in (result.log, page)
    )


@pytest.mark.parametrize("holder", ["OUTPUT", "OUTPUT_DIFFERENCE"])
def test_the_dem_itself_comes_out_as_it_was_aligned(run, survey, holder):
    inputs, result = survey
    moved = run("applyalignment", INPUT=inputs["DEM"], ALIGNED=result[holder], IS_HEIGHT=True)["OUTPUT"]
    np.testing.assert_allclose(
        read_raster(moved)[5:-5, 5:-5], read_raster(result["OUTPUT"])[5:-5, 5:-5], atol=0.02
    )


def test_heights_in_feet_and_another_crs_are_corrected_in_place(run, survey, tmp_path):
    inputs, result = survey
    feet = write_raster(tmp_path / "feet.tif", read_raster(inputs["DEM"]) / 0.3048, unit="ft")
    gdal.Warp(
        str(tmp_path / "other.tif"),
        feet,
        dstSRS="EPSG:32633",
        xRes=5,
        yRes=5,
        resampleAlg="cubic",
        dstNodata=-9999,
    )
    moved = run(
        "applyalignment", INPUT=str(tmp_path / "other.tif"), ALIGNED=result["OUTPUT"], IS_HEIGHT=True
    )["OUTPUT"]
    bounds = WEST, NORTH - 10 * SIDE, WEST + 10 * SIDE, NORTH
    gdal.Warp(
        str(tmp_path / "back.tif"),
        moved,
        dstSRS="EPSG:32632",
        outputBounds=bounds,
        xRes=10,
        yRes=10,
        resampleAlg="cubic",
    )
    misses = (read_raster(tmp_path / "back.tif") * 0.3048 - mountains(SIDE))[8:-8, 8:-8]
    assert abs(misses.mean()) < 0.03 and misses.std() < 0.5


def test_an_orthophoto_keeps_its_bands_type_and_grid_and_classes_are_not_blended(run, survey, tmp_path):
    rows, cols = np.indices((2 * SIDE, 2 * SIDE))
    colours = np.array([125 + 100 * np.sin(rows / each) * np.cos(cols / 7) for each in (5, 6, 8)])
    photo = write_raster(
        tmp_path / "photo.tif", [displaced(each, 0.5) for each in colours], 5, dtype=np.uint8
    )
    moved = run("applyalignment", INPUT=photo, ALIGNED=survey[1]["OUTPUT"])["OUTPUT"]
    dataset = gdal.Open(moved)
    assert (
        dataset.GetGeoTransform() == gdal.Open(photo).GetGeoTransform()
        and dataset.GetRasterBand(3).DataType == gdal.GDT_Byte
    )
    assert np.abs(read_raster(moved) - colours)[:, 20:-20, 20:-20].max() < 4 and dataset.RasterCount == 3
    valid = dataset.GetRasterBand(1).GetMaskBand().ReadAsArray() > 0
    assert valid[20:-20, 20:-20].all() and not valid[:, -1].any()
    classes = write_raster(tmp_path / "cover.tif", 10 + 30 * (rows // 50 % 3), 5, nodata=0, dtype=np.int16)
    found = read_raster(run("applyalignment", INPUT=classes, ALIGNED=survey[1]["OUTPUT"])["OUTPUT"])
    assert set(found[np.isfinite(found)]) == {10, 40, 70} and np.isnan(found[:, -1]).all()


def test_a_raster_without_a_record_or_from_elsewhere_or_of_the_first_release(run, survey, tmp_path):
    inputs, result = survey
    with pytest.raises(QgsProcessingException, match="'old' holds no record"):
        run("applyalignment", INPUT=inputs["DEM"], ALIGNED=inputs["REFERENCE"])
    far = write_raster(tmp_path / "far.tif", ERROR, transform=(WEST + 9e4, 10, 0, NORTH, 0, -10))
    with pytest.raises(QgsProcessingException, match="do not overlap"):
        run("applyalignment", INPUT=far, ALIGNED=result["OUTPUT"])
    old = str(ROOT / "tests" / "released" / "1.0.0" / "difference.tif")
    assert "Moved" in run("applyalignment", INPUT=inputs["DEM"], ALIGNED=old).log
    with pytest.raises(QgsProcessingException, match="without the size of its tilt"):
        run("applyalignment", INPUT=inputs["DEM"], ALIGNED=old, IS_HEIGHT=True)


def test_rainiers_forest_does_not_bend_the_glaciers_total(run):
    outlines = real("rainier/rgi60_glacierpoly_rainier.shp")
    dems = (
        real("rainier/20150818_rainier_summer-tile-30.tif"),
        real("rainier/19700901_ned1_2003_adj_warp.tif"),
    )
    skipped = dict.fromkeys(("OUTPUT_REPORT", "OUTPUT_DIFFERENCE", "OUTPUT_PRECISION"))
    result = run("analyse", DEM=dems[0], REFERENCE=dems[1], POLYGONS=outlines, **skipped)
    (total,) = read_features(result["OUTPUT_TOTALS"])
    # The source of these files finds −0.63 km³ without alignment.
    assert (
        -0.85e9 < total["vol"] < -0.5e9
        and total["dh_sigma"] < total["sig_plain"]
        and "Also removed" not in result.log
    )


def test_a_bar_that_chillans_volcano_widens_says_so_and_narrows_once_that_is_masked(run, tmp_path):
    inputs = {
        "DEM": real("chillan/LasTermas_2024.tif"),
        "REFERENCE": real("chillan/IGM_1954.tif"),
        "POLYGONS": real("chillan/Nevados_polygons_DGA2000.shp"),
    }
    first = run("analyse", **inputs, OUTPUT_STABLE=str(tmp_path / "ground.tif"))
    (total,), told = read_features(first["OUTPUT_TOTALS"]), "comes of ground left out"
    wide = [row for row in read_features(first["OUTPUT"]) if told in (row["note"] or "")]
    assert wide and all(row["dh_sigma"] > row["sig_plain"] for row in wide)
    assert total["dh_sigma"] > total["sig_plain"] and "have wider bars" in first.log
    assert "most, mask the ground left out" in Path(first["OUTPUT_REPORT"]).read_text()

    kept = gdal.Translate(str(tmp_path / "kept.tif"), str(first["OUTPUT_STABLE"]))
    kept.GetRasterBand(1).WriteArray(1.0 * (kept.ReadAsArray() == 1))
    del kept
    second = run("analyse", **inputs, STABLE_RASTER=str(tmp_path / "kept.tif"))
    (masked,) = read_features(second["OUTPUT_TOTALS"])
    assert masked["dh_sigma"] < masked["sig_plain"] and "have wider bars" not in second.log
    assert "most, mask the ground" not in Path(second["OUTPUT_REPORT"]).read_text()
