"""`series` in real QGIS."""

from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import (
    QgsDateTimeRange,
    QgsFeatureRequest,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayerTemporalContext,
)
from qgis.PyQt.QtCore import QDate, QDateTime, QTime

from dem_uncertainty.core import load_model
from dem_uncertainty.core.synthetic.series import FLIGHTS
from support.arrays import mountains
from support.files import NORTH, WEST, box, read_features, read_raster, real, write_features, write_raster


def test_the_example_series(run, example):
    """Dates come from the names, and the history plays in the temporal controller."""
    context, folder = QgsProcessingContext(), example / "beach"
    context.setProject(QgsProject.instance())
    history = QgsProcessingOutputLayerDefinition("TEMPORARY_OUTPUT", QgsProject.instance())
    result = run(
        "series", context=context, DEMS=sorted(map(str, folder.glob("*.tif")), reverse=True), OUTPUT=history,
        POLYGONS=str(folder / "sections.gpkg"), GROUP_FIELD="side", DENSITY=850, DENSITY_SIGMA=60,
    )  # fmt: skip
    assert (
        "'survey_2022-08-31' is dated 2022-08-31 (from its name)" in result.log
        and result["VERDICT"] != "fail"
    )
    trends, surveys = read_features(result["OUTPUT_TRENDS"]), read_features(result["OUTPUT_SURVEYS"])
    assert [row["linear"] for row in trends] == [1, 1, 0, 1]
    for row in (each for each in trends if each["linear"]):
        assert abs(row["dh_rate"] - row["true_rate"]) < 3 * row["rate_sigma"] < 0.03
        assert row["mwe_sigma"] == pytest.approx(np.hypot(0.85 * row["rate_sigma"], 0.06 * row["dh_rate"]))
    for row, flight in zip(surveys, FLIGHTS):
        allowed = 2 * row["sigma_se"] if "guess" in (row["note"] or "") else 0.15 * row["sigma"]
        assert abs(row["sigma"] - np.hypot(flight.short, flight.long)) < allowed
    assert surveys[2]["note"].startswith("bad survey") and load_model(surveys[2]["model"]).variance > 0.03
    totals = read_features(result["OUTPUT_TOTALS"])
    assert [row["group"] for row in totals] == np.repeat(["North", "South", "All"], 5).tolist()
    assert totals[4]["vol"] + totals[9]["vol"] == pytest.approx(
        totals[14]["vol"], abs=totals[14]["vol_sigma"]
    )
    assert (
        np.nanmedian(
            np.abs(read_raster(result["OUTPUT_RATE"]) / read_raster(result["OUTPUT_RATE_PRECISION"]))
        )
        < 1
    )
    page = Path(result["OUTPUT_REPORT"]).read_text()
    assert page.count("<img") == 5 and "bad survey" in page and "all surveys share" in page

    layer = QgsProcessingUtils.mapLayerFromString(result["OUTPUT"], context)
    context.layerToLoadOnCompletionDetails(result["OUTPUT"]).postProcessor().postProcessLayer(
        layer, context, None
    )
    moments = QgsDateTimeRange(*(QDateTime(QDate(2023, 1, day), QTime(0, 0)) for day in (1, 2)))
    shown = layer.temporalProperties().createFilterString(QgsVectorLayerTemporalContext(), moments)
    rows = list(layer.getFeatures(QgsFeatureRequest().setFilterExpression(shown)))
    assert layer.featureCount() == 20 and [row["survey"] for row in rows] == ["survey_2022-08-31"] * 4


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    """Three DEMs of one ground that sinks in a square by 2 m a survey."""
    folder, rng, sink = tmp_path_factory.mktemp("small"), np.random.default_rng(0), np.zeros((100, 100))
    sink[40:60, 40:60] = -2
    dems = [
        write_raster(folder / f"{name}.tif", mountains(100) + n * sink + rng.normal(0, 0.3, sink.shape))
        for n, name in enumerate("abc")
    ]
    return dems, write_features(folder / "square.gpkg", [box(35, 35, 30, 30), box(300, 0, 5, 5)])


def test_any_grids_like_names_and_dates_from_temporal_properties(run, small, tmp_path):
    (dems, polygons), layers = small, []
    grids = (
        {},
        {"dstSRS": "EPSG:32633", "xRes": 6, "yRes": 6, "dstNodata": -9999},
        {"outputBounds": (WEST + 200, NORTH - 1000, WEST + 1000, NORTH)},
    )
    for year, dem, grid in zip((2010, 2012, 2014), dems, grids):
        (tmp_path / f"job{year % 9}").mkdir()
        gdal.Warp(path := str(tmp_path / f"job{year % 9}" / "dem.tif"), dem, resampleAlg="cubic", **grid)
        layers.append(QgsRasterLayer(path, "dem"))
        day = QDateTime(QDate(year, 8, 1), QTime(12, 0))
        layers[-1].temporalProperties().setFixedTemporalRange(QgsDateTimeRange(day, day))
        layers[-1].temporalProperties().setIsActive(True)
    result = run("series", DEMS=layers, POLYGONS=polygons, OUTPUT_REPORT=None)
    assert "'job5/dem' is dated 2012-08-01 (from its temporal properties)" in result.log
    row, outside = read_features(result["OUTPUT_TRENDS"])
    assert abs(row["vol_rate"] + 40_000) < 3 * row["vrate_sig"] < 2000
    assert outside["dh_rate"] is None and outside["dates"] == 0 and "no valid pixels" in outside["note"]
    assert np.isfinite(read_raster(result["OUTPUT_RATE"])[50, 10])


def test_two_dems_give_what_analyse_gives(run, small):
    (older, newer, _), polygons = small
    skipped = {"POLYGONS": polygons, "OUTPUT_REPORT": None}
    pair = run("analyse", DEM=newer, REFERENCE=older, DEM_DATE="2014-06-01", REFERENCE_DATE="2010", **skipped)
    series = run("series", DEMS=[newer, older], DATES="2014-06-01,2010", **skipped)
    wanted, found = (
        read_features(pair["OUTPUT"])[0],
        {**read_features(series["OUTPUT"])[1], **read_features(series["OUTPUT_TRENDS"])[0]},
    )
    for name in ("dh_mean", "dh_sigma", "vol", "vol_ci", "dh_rate", "rate_sigma"):
        assert found[name] == pytest.approx(wanted[name], rel=1e-6)
    assert series["VERDICT"] == pair["VERDICT"]


def test_what_series_refuses_is_named(run, small, tmp_path):
    dems, heights = small[0], read_raster(small[0][1])
    far = write_raster(tmp_path / "far.tif", heights, transform=(WEST + 9e4, 30, 0, NORTH, 0, -30))
    for given, dates, words in (
        (dems[:1], "2010", "Only 'a' was given"),
        (dems, "2010,2011", "'c' has none"),
        (dems, "2010-05-01,2011-05-01,2010-05-01", "'a' and 'c' are both dated"),
        (dems, "", "'a' needs a date"),
        ([*dems, far], "2010,2011,2012,2013", "'far' overlaps none"),
        (
            [*dems[:2], write_raster(tmp_path / "empty.tif", heights * np.nan)],
            "2010,2011,2012",
            "'empty' has no data",
        ),
        (
            [*dems[:2], write_raster(tmp_path / "feet.tif", heights / 0.3048)],
            "2010,2011,2012",
            "'feet' cannot be compared.*units",
        ),
    ):
        with pytest.raises(QgsProcessingException, match=words):
            run("series", DEMS=given, DATES=dates)


@pytest.mark.long
def test_fort_braggs_sparse_first_survey_is_pointed_out(run, tmp_path):
    dems = []
    for year in (2004, 2012, 2016):
        dems.append(str(tmp_path / f"elevation_{year}.tif"))
        gdal.Translate(dems[-1], real(f"fort-bragg/elevation_{year}.tif"), srcWin=(0, 0, 200, 200))
    result = run("series", DEMS=dems, OUTPUT_REPORT=None)
    first, *others = (row["sigma"] for row in read_features(result["OUTPUT_SURVEYS"]))
    assert 0.05 < first < 0.15 and 0 < max(others) < first / 1.5
