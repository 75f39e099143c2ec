"""Inputs as people bring them, and the verdict, through QGIS."""

import html
import re
import zipfile
from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import (
    QgsApplication,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
)
from scipy import ndimage

from dem_uncertainty.core.runtime.doubts import Doubt, notes_by_feature, verdict, verdict_in_words
from support.arrays import normal
from support.files import (
    NORTH,
    WEST,
    box,
    read_features,
    read_raster,
    reference,
    write_features,
    write_raster,
)
from support.pair import outline_texts, scene

SITE = 'LOCAL_CS["Quarry",LOCAL_DATUM["Site",0],UNIT["metre",1],AXIS["x",EAST],AXIS["y",NORTH]]'
ROWS, COLS = np.indices((200, 200))
QUICK = {"OUTPUT_REPORT": None}


@pytest.fixture(scope="module")
def plain(run, pair):
    return run("analyse", **pair)


def numbers(result):
    return np.array([(row["dh_mean"], row["dh_sigma"]) for row in read_features(result["OUTPUT"])])


def report(result):
    return html.unescape(Path(result["OUTPUT_REPORT"]).read_text())


def test_the_gravest_doubt_gives_the_verdict_and_notes_go_where_they_belong():
    doubts = [
        Doubt("fill", "Zeros."),
        Doubt("waves", "Waves.", "Remove them."),
        Doubt("blunders", "A cloud.", "Drop it.", ((1, "a cloud"),)),
    ]
    assert [verdict(doubts[:n]) for n in range(4)] == ["pass", "pass", "caution", "fail"]
    assert verdict_in_words(doubts).startswith("Verdict: fail. A cloud. Drop it.")
    assert notes_by_feature(doubts, 2) == [["the errors undulate"], ["a cloud", "the errors undulate"]]


def test_every_algorithm_gives_a_verdict_and_it_heads_the_report(plain):
    algorithms = QgsApplication.processingRegistry().providerById("demuncertainty").algorithms()
    assert {each.outputDefinition("VERDICT").type() for each in algorithms} == {"outputString"}
    page = report(plain)
    assert page.index(f"Verdict: {plain['VERDICT']}") < page.index("<h2")
    assert all(words in page for words in ("Vertical unit of", "Grid: 200 × 200", "Stable terrain:"))


def test_measured_polygons_are_not_stable_unless_asked(run, pair, plain):
    bare = {**pair, **QUICK, "UNSTABLE": None, "OUTPUT_STABLE": "TEMPORARY_OUTPUT"}
    assert numbers(run("analyse", **bare)) == pytest.approx(numbers(plain))
    asked = run("analyse", **bare, POLYGONS_STABLE=True, AUTO_STABLE=False)
    assert np.nanmax(read_raster(asked["OUTPUT_STABLE"])) == 1


def test_a_polygon_over_the_whole_scene_is_measured_with_a_caution(run, pair, tmp_path):
    whole = write_features(tmp_path / "all.gpkg", [box(0, 0, 200, 200)])
    result = run("analyse", **{**pair, "POLYGONS": whole}, **QUICK)
    assert result["VERDICT"] == "caution" and "covers nearly all" in result.warnings
    assert "served as stable ground" in read_features(result["OUTPUT"])[0]["note"]


def test_what_is_left_out_is_mapped_and_stays_out_down_the_chain(run, pair, tmp_path):
    slide = (ROWS < 50) & (COLS < 90)
    spoilt = {**pair, "DEM": write_raster(tmp_path / "slid.tif", scene().dem - 9 * slide)}
    whole = run("analyse", **spoilt, REMOVE_CORRELATED=False, OUTPUT_STABLE=str(tmp_path / "ground.tif"))
    ground = read_raster(whole["OUTPUT_STABLE"])
    assert np.mean(ground[slide & np.isfinite(ground)] > 1) > 0.98 and np.mean(ground[~slide] > 2) < 0.03
    assert "other change" in whole.warnings and "other change" in report(whole)

    inputs = {name: spoilt[name] for name in ("DEM", "REFERENCE", "UNSTABLE")}
    difference = run("coregister", **inputs)["OUTPUT_DIFFERENCE"]
    for masks in ({"UNSTABLE": pair["UNSTABLE"]}, {"STABLE_RASTER": whole["OUTPUT_STABLE"]}):
        sigma = run("precision", DIFFERENCE=difference, TERRAIN=pair["REFERENCE"], **masks)["OUTPUT"]
        ratio = read_raster(sigma) / read_raster(whole["OUTPUT_PRECISION"])
        assert np.nanmedian(ratio) == pytest.approx(1, abs=0.02)


def test_a_large_lake_without_screening_gets_a_message_or_a_doubt(run, pair, tmp_path):
    level = np.quantile(scene().reference, 0.7)
    lake = scene().reference < level
    dems = {
        "DEM": write_raster(tmp_path / "a.tif", np.where(lake, level + 1, scene().dem)),
        "REFERENCE": write_raster(tmp_path / "b.tif", np.where(lake, level, scene().reference)),
    }
    try:
        assert run("analyse", **{**pair, **dems}, **QUICK, AUTO_STABLE=False)["VERDICT"] != "pass"
    except QgsProcessingException as error:
        assert "water" in str(error)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        pytest.param("DEM", 0, marks=pytest.mark.long),
        ("REFERENCE", -50),
        pytest.param("DEM", 9999, marks=pytest.mark.long),
    ],
)
def test_an_undeclared_fill_is_nodata(run, pair, tmp_path, name, value):
    heights, collar = read_raster(pair[name]), ROWS + COLS < 60
    filled, declared = (
        run(
            "analyse",
            **{**pair, name: write_raster(tmp_path / f"{n}.tif", np.where(collar, value, heights), nodata=n)},
            **outputs,
        )
        for n, outputs in ((None, {}), (value, QUICK))
    )
    assert numbers(filled) == pytest.approx(numbers(declared)) and f"fill value {value}" in report(filled)
    assert filled["VERDICT"] == declared["VERDICT"]


def test_pictures_are_refused(run, pair, tmp_path):
    gdal.DEMProcessing(shade := str(tmp_path / "shade.tif"), pair["REFERENCE"], "hillshade")
    photo = write_raster(tmp_path / "photo.tif", [read_raster(shade)] * 3, dtype=np.uint8)
    for path, words in (
        (shade, "'shade' looks like a hillshade"),
        (photo, "'photo' looks like a colour image"),
    ):
        with pytest.raises(QgsProcessingException, match=words):
            run("analyse", **{**pair, "DEM": path})


@pytest.mark.parametrize("local", [("DEM", "REFERENCE", "POLYGONS"), ("DEM",), ("REFERENCE",), ("POLYGONS",)])
def test_a_site_grid_works_on_any_of_the_layers(run, pair, plain, tmp_path, local):
    layers = {
        "DEM": write_raster(tmp_path / "a.tif", scene().dem, crs=SITE),
        "REFERENCE": write_raster(tmp_path / "b.tif", scene().reference, crs=SITE),
        "POLYGONS": write_features(tmp_path / "c.gpkg", outline_texts(), SITE),
    }
    result = run("analyse", **{**pair, "UNSTABLE": None, **{name: layers[name] for name in local}}, **QUICK)
    assert numbers(result) == pytest.approx(numbers(plain), rel=0.01)
    assert ("assumed" in result.warnings) == (len(local) == 1)


def test_a_site_grid_elsewhere_is_refused(run, pair, tmp_path):
    far = write_raster(tmp_path / "far.tif", scene().dem, crs=SITE, transform=(1000, 10, 0, 5000, 0, -10))
    with pytest.raises(QgsProcessingException, match=r"'far'.*CRS"):
        run("analyse", **{**pair, "DEM": far})


def test_closed_lines_are_outlines(run, pair, plain, tmp_path):
    rings = [each.replace("POLYGON((", "LINESTRING(")[:-1] for each in outline_texts()]
    lines = write_features(
        tmp_path / "lines.gpkg", [*rings, f"LINESTRING({WEST} {NORTH},{WEST + 50} {NORTH - 50})"]
    )
    result = run("analyse", **{**pair, "UNSTABLE": None, "POLYGONS": lines}, **QUICK)
    *closed, open_line = read_features(result["OUTPUT"])
    assert [row["dh_mean"] for row in closed] == pytest.approx(numbers(plain)[:, 0])
    assert open_line["dh_mean"] is None and "not closed" in open_line["note"]


def test_tables_of_latitude_and_longitude_and_swapped_axes(run, pair, tmp_path):
    rng = np.random.default_rng(0)
    rows, cols = rng.integers(0, 200, (2, 150))
    x, y, z = (
        WEST + 10 * cols + 5,
        NORTH - 10 * rows - 5,
        scene().reference[rows, cols] + rng.normal(0, 0.2, 150),
    )
    to_degrees = gdal.osr.CoordinateTransformation(reference("EPSG:32632"), reference("EPSG:4326"))
    lon, lat, _ = np.array(to_degrees.TransformPoints(np.c_[x, y].tolist())).T

    def checked(header, *columns):
        path = tmp_path / f"{header[:3]}.csv"
        np.savetxt(path, np.c_[columns], "%.9f", ",", header=header, comments="")
        return run("checkpoints", DEM=pair["REFERENCE"], POINTS=str(path), **QUICK)

    expected = np.sqrt(np.mean((z - scene().reference[rows, cols]) ** 2))
    assert checked("Latitude,Longitude,Height", lat, lon, z)["RMSE"] == pytest.approx(expected, rel=0.01)
    with pytest.raises(QgsProcessingException, match="swapped"):
        checked("x,y,z", y, x, z)


def test_a_zipped_srtm_tile_is_read(run, tmp_path):
    heights = np.round(np.kron(scene().reference, np.ones((7, 7)))[:1201, :1201] + 3 * np.arange(1201))
    with zipfile.ZipFile(path := tmp_path / "N46E008.hgt.zip", "w") as archive:
        archive.writestr("N46E008.hgt", heights.astype(">i2").tobytes())
    result = run(
        "floodprobability", DEM=str(path), MODEL=run("definemodel", PRESET=1)["OUTPUT_MODEL"], LEVEL=2000
    )
    assert read_raster(result["OUTPUT"]).shape == heights.shape


def test_the_verdict_is_a_variable_for_conditions_in_the_modeller(plugin):
    model, step, branch = (
        QgsProcessingModelAlgorithm(),
        *map(QgsProcessingModelChildAlgorithm, ("demuncertainty:analyse", "native:condition")),
    )
    step.setChildId("step")
    step.setDescription(step.algorithm().displayName())
    branch.setChildId("branch")
    for each in (step, branch):
        model.addChildAlgorithm(each)
    context, results = QgsProcessingContext(), {"step": {"VERDICT": "pass"}}
    scope = model.createExpressionContextScopeForChildAlgorithm("branch", context, {}, results)
    assert scope.variable("Elevation_and_volume_change_with_error_bars_VERDICT") == "pass"


def test_a_bias_with_a_class_is_told_by_the_stage_and_for_a_polygon_of_that_class(run, pair, tmp_path):
    trees = ndimage.gaussian_filter(normal(200, 200, seed=1), 2) > 0.12
    trees[96:112, 96:112], trees[100:108, 100:108] = False, True
    cover = [write_raster(tmp_path / "cover.tif", 1.0 + trees)]
    inputs = {
        "DEM": write_raster(tmp_path / "new.tif", scene().reference + normal(200, 200) + trees),
        "REFERENCE": pair["REFERENCE"],
        "POLYGONS": write_features(tmp_path / "plots.gpkg", [box(100, 100, 8, 8)]),
    }
    result = run("analyse", **inputs, PREDICTORS=cover)
    (stand,) = read_features(result["OUTPUT"])
    assert result["VERDICT"] == "caution"
    told = float(re.search(r"a bias with 'cover' may account for (\S+) m", stand["note"])[1])
    assert stand["dh_mean"] == pytest.approx(told, abs=0.4)
    assert told > 0.6
    assert "m higher where 'cover' is 2 than where it is 1" in report(result)
    stage = run(
        "precision",
        DIFFERENCE=result["OUTPUT_DIFFERENCE"],
        TERRAIN=pair["REFERENCE"],
        PREDICTORS=cover,
        OUTPUT_PLOT=None,
    )
    assert "polygons that follow 'cover'" in stage.warnings


def test_alignment_tells_of_unequal_sharpness_that_it_leaves(run, pair, tmp_path):
    blurred = write_raster(tmp_path / "blurred.tif", ndimage.gaussian_filter(scene().reference, 1.5))
    result = run("coregister", DEM=pair["REFERENCE"], REFERENCE=blurred, SYSTEMATIC=False, OUTPUT_PLOT=None)
    assert "polygons that follow the relief" in result.warnings
    assert (
        "relief"
        not in run("coregister", DEM=pair["DEM"], REFERENCE=pair["REFERENCE"], OUTPUT_PLOT=None).warnings
    )


def test_a_flank_is_told_what_a_shift_along_a_straight_valley_does(run, tmp_path):
    rows, cols = np.indices((200, 200)) - 100

    def survey(name, south):
        heights = 30 * np.sin(cols / 15) + 20 * np.exp(-(cols**2 + (rows - south) ** 2) / 14**2)
        return write_raster(tmp_path / name, 100 + heights + 0.1 * normal(200, 200, seed=len(name)))

    inputs = {
        "DEM": survey("new.tif", 0.5),
        "REFERENCE": survey("older.tif", 0),
        "UNSTABLE": write_features(tmp_path / "mound.gpkg", [box(60, 60, 80, 80)]),
        "POLYGONS": write_features(tmp_path / "plots.gpkg", [box(108, 95, 11, 11), box(94, 108, 11, 11)]),
    }
    result = run("analyse", **inputs)
    across, along = sorted(read_features(result["OUTPUT"]), key=lambda each: each["dh_mean"])
    told = float(re.search(r"an unseen shift of 5.0 m would move the mean by (\S+) m", along["note"])[1])
    assert along["dh_mean"] == pytest.approx(told, rel=0.1) and abs(across["dh_mean"]) < told / 10
    assert "Verdict: caution. Stable terrain cannot rule out a horizontal shift" in report(result)
