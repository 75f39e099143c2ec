"""The main job through QGIS: against planted truth, chained, and on the real pairs."""

import itertools
import json
import re
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsProcessingException

from dem_uncertainty.core import load_model
from dem_uncertainty.region import analyse_region
from support.files import read_features, read_raster, real, write_model, write_raster
from support.pair import CORRECTION, scene
from support.regions import read_table

FIELDS = [
    "area_m2",
    "valid_frac",
    "dh_mean",
    "dh_sigma",
    "dh_ci",
    "vol",
    "vol_sigma",
    "n_eff",
    "signif",
    "note",
]


@pytest.fixture(scope="module")
def analysed(run, pair):
    return run("analyse", **pair, GROUP_FIELD="basin")


def column(path, name):
    return [row[name] for row in read_features(path)]


def test_analyse_finds_the_planted_change_within_its_error_bars(analysed):
    rows, totals = read_features(analysed["OUTPUT"]), read_features(analysed["OUTPUT_TOTALS"])
    for number, row in enumerate(rows):
        assert abs(row["dh_mean"] - scene().mean_over(scene().change, number)) < 3 * row["dh_sigma"] < 2
        assert row["area_m2"] == pytest.approx(100 * scene().shapes[number].pixels)
        assert (row["vol"], row["dh_ci"]) == pytest.approx(
            (row["dh_mean"] * row["area_m2"], 1.959964 * row["dh_sigma"])
        )
        assert (
            row["signif"] == (abs(row["dh_mean"]) > row["dh_ci"])
            and row["sig_nocorr"] < row["sig_short"] < row["dh_sigma"]
        )
    assert [row["name"] for row in rows] == list("abcd") and set(FIELDS) <= set(rows[0]) & set(totals[0])
    assert [row["group"] for row in totals] == ["1", "2", "(no value)", "All"]
    assert totals[-1]["vol"] == pytest.approx(sum(row["vol"] for row in rows))
    assert np.nanmedian(read_raster(analysed["OUTPUT_PRECISION"]) / scene().sigma) == pytest.approx(
        1, abs=0.2
    )


def test_the_report_stands_alone_and_leads_with_the_result(analysed):
    page = Path(analysed["OUTPUT_REPORT"]).read_text()
    assert len(re.findall(r'src="data:image/png', page)) == page.count("src=") == 9 and "http" not in re.sub(
        r'src="[^"]*"', "", page
    )
    order = [
        "mean change",
        "Where the error comes from",
        "Change by height",
        "Checks",
        "Check of the error bars",
        "Alignment",
        "Precision",
        "Spatial correlation",
        "Correlated error",
        "Method",
        "A paragraph to adapt",
    ]
    places = [re.search(rf"{'<h[23]>' * bool(n)}{text}", page).start() for n, text in enumerate(order)]
    assert places == sorted(places) and "withheld from the correlation fit" in page


@pytest.mark.parametrize("same", [False, pytest.param(True, marks=pytest.mark.long)])
def test_the_stages_chained_give_what_analyse_gives(run, pair, analysed, same):
    mask = {"UNSTABLE": pair["UNSTABLE"]}
    if same:
        apart, analysed = analysed, run("analyse", **pair, GROUP_FIELD="basin", SAME_PRECISION=True)
        np.testing.assert_allclose(*(column(each["OUTPUT"], "dh_sigma") for each in (apart, analysed)), 1e-3)
    aligned = run("coregister", DEM=pair["DEM"], REFERENCE=pair["REFERENCE"], **mask)
    np.testing.assert_allclose([aligned[f"SHIFT_{axis}"] for axis in "XYZ"], CORRECTION, atol=0.4)
    difference = aligned["OUTPUT_DIFFERENCE"]
    np.testing.assert_allclose(
        read_raster(aligned["OUTPUT"]) - scene().reference, read_raster(difference), atol=1e-3
    )
    precision = run(
        "precision", DIFFERENCE=difference, TERRAIN=pair["REFERENCE"], SAME_PRECISION=same, **mask
    )
    sigma = {"DIFFERENCE": difference, "PRECISION": precision["OUTPUT"]}
    model = run("correlation", **sigma, MODEL=precision["OUTPUT_MODEL"], **mask)["OUTPUT_MODEL"]
    corrected = run("correct", **sigma, MODEL=model, **mask)
    assert "was removed" in corrected.log
    np.testing.assert_allclose(
        read_raster(corrected["OUTPUT"]), read_raster(analysed["OUTPUT_DIFFERENCE"]), atol=2e-4
    )
    for given in (precision["OUTPUT"], corrected["OUTPUT_PRECISION"]):
        inputs = {"DIFFERENCE": corrected["OUTPUT"], "PRECISION": given, "MODEL": model}
        result = run("polygons", **inputs, POLYGONS=pair["POLYGONS"], GROUP_FIELD="basin")
        assert "another error model" not in result.warnings
        for output, name in itertools.product(
            ("OUTPUT", "OUTPUT_TOTALS"), ("dh_mean", "dh_sigma", "dh_plain", "sig_plain")
        ):
            np.testing.assert_allclose(column(result[output], name), column(analysed[output], name), 1e-5)
    expected = read_raster(analysed["OUTPUT_PRECISION"])
    np.testing.assert_allclose(read_raster(corrected["OUTPUT_PRECISION"]), expected, rtol=1e-6)
    mapped = run("applymodel", MODEL=model, TERRAIN=pair["REFERENCE"])["OUTPUT"]
    np.testing.assert_allclose(read_raster(mapped), read_raster(precision["OUTPUT"]), rtol=1e-5)


def test_the_alignment_travels_in_the_rasters_and_in_the_model(run, pair, analysed, tmp_path):
    common = {"POLYGONS": pair["POLYGONS"], "PRECISION": analysed["OUTPUT_PRECISION"]}
    content = json.loads(Path(analysed["OUTPUT_MODEL"]).read_text())
    del content["alignment"]
    (tmp_path / "bare.json").write_text(json.dumps(content))
    bare = write_raster(tmp_path / "bare.tif", read_raster(analysed["OUTPUT_DIFFERENCE"]))
    gdal.Translate(str(tmp_path / "cut.tif"), analysed["OUTPUT_DIFFERENCE"], srcWin=[1, 2, 199, 198])

    def sigmas(difference, model):
        return column(
            run("polygons", **common, DIFFERENCE=str(difference), MODEL=str(model))["OUTPUT"], "dh_sigma"
        )

    expected = column(analysed["OUTPUT"], "dh_sigma")
    np.testing.assert_allclose(sigmas(tmp_path / "cut.tif", tmp_path / "bare.json"), expected, rtol=2e-3)
    np.testing.assert_allclose(sigmas(bare, analysed["OUTPUT_MODEL"]), expected, rtol=1e-6)
    np.testing.assert_allclose(sigmas(bare, tmp_path / "bare.json"), expected, rtol=1e-6)
    common["PRECISION"] = write_raster(tmp_path / "sigma.tif", read_raster(common["PRECISION"]))
    np.testing.assert_allclose(sigmas(bare, analysed["OUTPUT_MODEL"]), expected, rtol=1e-6)
    assert np.all(sigmas(bare, tmp_path / "bare.json")[0] > 1.05 * expected[0])


def test_options_reach_the_stages_and_tables_hold_the_evidence(run, pair, analysed, tmp_path):
    inputs = {
        "DIFFERENCE": analysed["OUTPUT_DIFFERENCE"],
        "UNSTABLE": pair["UNSTABLE"],
        "OUTPUT_TABLE": str(tmp_path / "t.gpkg"),
    }
    result = run(
        "correlation",
        **inputs,
        ESTIMATOR=1,
        SHAPES="Gaussian, spherical",
        EXTRA_RANGE=20000,
        EXTRA_SIGMA=0.5,
        OUTPUT_PLOT=str(tmp_path / "v.png"),
    )
    model = load_model(result["OUTPUT_MODEL"])
    assert [c.model for c in model.components] == ["gaussian", "spherical", "spherical"] and model.components[
        2
    ].variance == 0.25
    assert model.variogram["estimator"] == "matheron" and model.provenance["parameters"]["SEED"] == 42
    assert (
        column(result["OUTPUT_TABLE"], "lag_m")[0] == 10
        and (tmp_path / "v.png").read_bytes()[:4] == b"\x89PNG"
    )
    with pytest.raises(QgsProcessingException, match="both its range and its σ"):
        run("correlation", **inputs, EXTRA_RANGE=20000)
    cover = write_raster(tmp_path / "cover.tif", np.indices((50, 50))[0] // 20 * 10, pixel=40)
    result = run("precision", **inputs, TERRAIN=pair["REFERENCE"], PREDICTORS=[cover])
    assert [
        row["centre"] for row in read_features(result["OUTPUT_TABLE"]) if row["predictor"] == "cover"
    ] == [0, 10, 20]
    warned = run(
        "polygons", POLYGONS=pair["POLYGONS"], DIFFERENCE=inputs["DIFFERENCE"], MODEL=result["OUTPUT_MODEL"]
    )
    assert "precision only" in warned.warnings


def test_the_three_masks_combine(run, pair, tmp_path):
    half = write_raster(tmp_path / "half.tif", np.indices((200, 200))[1] < 100, nodata=0)
    dems = {"DEM": pair["DEM"], "REFERENCE": pair["REFERENCE"], "SHIFT": False, "OUTPUT_PLOT": None}

    def pixels(**masks):
        return int(
            re.search(r"on ([\d,]+) stable", run("coregister", **dems, **masks).log)[1].replace(",", "")
        )

    assert pixels(STABLE=pair["POLYGONS"]) == pytest.approx(scene().covered.sum(), rel=0.1)
    assert pixels(UNSTABLE=pair["POLYGONS"], STABLE_RASTER=half) == pytest.approx(
        (scene().covered[:, :100] == 0).sum(), rel=0.03
    )
    assert "all terrain counts as stable" in run("coregister", **dems).log


def test_validate_passes_the_fitted_model_and_fails_a_naive_one(run, pair, analysed, tmp_path):
    inputs = {
        "DIFFERENCE": analysed["OUTPUT_DIFFERENCE"],
        "PRECISION": analysed["OUTPUT_PRECISION"],
        "UNSTABLE": pair["UNSTABLE"],
    }
    good = run(
        "validate",
        **inputs,
        MODEL=analysed["OUTPUT_MODEL"],
        POLYGONS=pair["POLYGONS"],
        TERRAIN=pair["REFERENCE"],
        OUTPUT_TABLE=str(tmp_path / "t.csv"),
    )
    assert (
        0.9 < good["COVERAGE"] < 0.99
        and "other half" in Path(good["OUTPUT_PLOT"]).read_text()
        and "polygons' area" in good.log
    )
    assert float(read_features(good["OUTPUT_TABLE"])[0]["area_m2"]) == 900
    bad = run("validate", **inputs, MODEL=write_model(tmp_path / "white.json", ("nugget", 0, 1)))
    assert bad["COVERAGE"] < 0.5 and "cannot be trusted" in bad.warnings


def test_chillan_through_qgis_process(qgis_process, run, tmp_path):
    inputs = {
        "DEM": real("chillan/LasTermas_2024.tif"),
        "REFERENCE": real("chillan/IGM_1954.tif"),
        "UNSTABLE": real("chillan/Nevados_polygons_DGA2000.shp"),
    }
    aligned = run("coregister", **inputs, AUTO_STABLE=False)
    assert aligned["NMAD_BEFORE"] == pytest.approx(13.7, abs=0.1) and aligned["NMAD_AFTER"] <= 9.9
    outputs = {"OUTPUT": tmp_path / "out.shp", "OUTPUT_REPORT": tmp_path / "report.html"}
    rows = read_features(
        qgis_process("analyse", **inputs, POLYGONS=real("chillan/Nevados_polygons_DGA2019.shp"), **outputs)[
            "OUTPUT"
        ]
    )
    assert len(rows) == 993 and sum(row["note"] == "no geometry" for row in rows) == 965
    measured = [row for row in rows if row["dh_mean"] is not None]
    assert all(3 < row["sig_plain"] < 15 for row in measured)
    assert 0.5 < np.median([row["dh_sigma"] / row["sig_plain"] for row in measured]) < 1
    assert "error bars pass" in outputs["OUTPUT_REPORT"].read_text()


def test_marengo(run):
    inputs = {
        "DEM": real("marengo/mar_20180621_dsm_resampled_1m.tif"),
        "REFERENCE": real("marengo/mar_20180601_dsm_resampled_1m.tif"),
    }
    aligned = run("coregister", **inputs, AUTO_STABLE=False)
    assert aligned["NMAD_BEFORE"] == pytest.approx(0.235, abs=0.005) and aligned["NMAD_AFTER"] <= 0.22
    result = run("analyse", **inputs)
    assert result["VERDICT"] == "caution" and "Left out of the stable ground" in result.warnings
    assert "fill value -10000" in Path(result["OUTPUT_REPORT"]).read_text() and "OUTPUT" not in result
    assert np.nanmax(np.abs(read_raster(result["OUTPUT_DIFFERENCE"]))) < 15


def test_without_the_offset_heights_stay_and_their_bias_is_warned_of(run, pair, tmp_path):
    dem = write_raster(tmp_path / "high.tif", scene().reference + scene().error + 9)
    result = run("analyse", **{**pair, "DEM": dem}, SHIFT=False, OFFSET=False, OUTPUT_REPORT=None)
    np.testing.assert_allclose(read_raster(result["OUTPUT_DIFFERENCE"]), scene().error + 9, atol=1e-3)
    assert "differs by +" in result.warnings and not load_model(result["OUTPUT_MODEL"]).alignment.offset


def test_a_region_of_one_real_pair_gives_what_analyse_gives(run, tmp_path):
    files = {"DEM": real("chillan/LasTermas_2024.tif"), "REFERENCE": real("chillan/IGM_1954.tif")}
    outlines = sorted(Path(real("chillan")).glob("*2000*.shp"))[0]
    ours = read_features(run("analyse", **files, POLYGONS=str(outlines), OUTPUT_REPORT=None)["OUTPUT"])
    pair = {"dem": files["DEM"], "reference": files["REFERENCE"], "dem_date": 2024, "reference_date": 1954}
    with ThreadPoolExecutor(1) as alone:
        theirs = read_table(analyse_region([pair], outlines, tmp_path, executor=alone).files["outlines"])
    measured = [(a, b) for a, b in zip(ours, theirs) if b["pair"]]
    assert len(measured) == sum(bool(each["dh_sigma"]) for each in ours) > 3
    for a, b in measured:
        assert float(b["area_m2"]) == pytest.approx(a["area_m2"], rel=1e-3)
        assert [float(b[key]) for key in ("dh_mean", "dh_sigma")] == pytest.approx(
            [a["dh_mean"], a["dh_sigma"]], abs=0.02 * a["dh_sigma"]
        )
