"""Mistyped and repeated survey points in `tin`, `pointvariogram` and `simulate`, in real QGIS."""

import json
from pathlib import Path

import numpy as np
import pytest
from osgeo import ogr
from qgis.core import QgsProcessingException

from support.files import NORTH, UTM, WEST, read_features, read_raster, write_features

RNG = np.random.default_rng(0)
XY = (RNG.random((400, 2)) * [100, -100] + [WEST, NORTH]).round(2)
Z = (400 + 2 * np.sin(XY[:, 0] / 19) * np.cos(XY[:, 1] / 23) + RNG.normal(0, 0.02, 400)).round(2)
# A slipped decimal point, a wrong pole height at a place that was also measured rightly, and no fix.
SPIKES = [(WEST + 40.5, NORTH - 60.25, 4003.1), (*XY[7], Z[7] - 6)]
STRAY = [(0, 0, 400.0)]
OPTIONS = {
    "tin": {"SIGMA_Z": "sz", "INTERPOLATION_ERROR": True},
    "simulate": {"REALISATIONS": 30, "OUTPUT_REPORT": None},
    "pointvariogram": {"OUTPUT_PLOT": None},
}


def survey(path, wrong=(), xy=XY, crs=UTM):
    rows = [*wrong, *np.c_[xy, Z]]
    names = [f"P{n - len(wrong)}" for n in range(len(rows))]
    sigmas = [0.5] * len(wrong) + np.linspace(0.01, 0.03, len(Z)).tolist()
    return write_features(path, [f"POINT Z({x} {y} {z})" for x, y, z in rows], crs, name=names, sz=sigmas)


def model(result):
    return json.loads(Path(result["OUTPUT_MODEL"]).read_text(encoding="utf-8"))


@pytest.mark.parametrize("name", OPTIONS)
def test_leaving_blunders_out_gives_the_clean_survey_s_result(run, tmp_path, name):
    points, listed = survey(tmp_path / "dirty.gpkg", SPIKES + STRAY), str(tmp_path / "listed.gpkg")
    clean = run(name, POINTS=survey(tmp_path / "clean.gpkg"), **OPTIONS[name])
    result = run(name, POINTS=points, DROP_BLUNDERS=True, OUTPUT_BLUNDERS=listed, **OPTIONS[name])
    assert "blunder" not in clean.warnings
    assert "2 point(s) of 'dirty' were left out as blunders" in result.warnings
    assert "1 point(s) of 'dirty' lie far outside the survey and were left out" in result.warnings
    assert result["VERDICT"] == clean["VERDICT"]
    assert model(result)["components"] == model(clean)["components"]
    assert "blunders" not in str(model(result).get("caveats"))
    for output in ("OUTPUT", "OUTPUT_PRECISION") if name != "pointvariogram" else ():
        np.testing.assert_array_equal(read_raster(result[output]), read_raster(clean[output]))
    rows = read_features(listed)
    assert [(row["name"], row["used"]) for row in rows] == [("P-3", 0), ("P-2", 0), ("P-1", 0)]
    assert [row["above_m"] for row in rows] == [
        pytest.approx(3603, abs=2.5),
        pytest.approx(-6, abs=0.3),
        None,
    ]


@pytest.mark.parametrize("name", OPTIONS)
def test_by_default_a_spike_stays_and_is_named(run, tmp_path, name):
    listed = str(tmp_path / "listed.shp")
    # The spike lies on a pixel's centre.
    grid = {"PIXEL_SIZE": 1, "EXTENT": f"{WEST},{WEST + 100},{NORTH - 99.75},{NORTH + 0.25}"}
    options = OPTIONS[name] | ({} if name == "pointvariogram" else grid)
    result = run(name, POINTS=survey(tmp_path / "dirty.gpkg", SPIKES[:1]), OUTPUT_BLUNDERS=listed, **options)
    assert result["VERDICT"] != "pass"
    place = f"the one at {WEST + 40.5}, {NORTH - 60.25}, whose height of 4003.1 is 3,600 m above"
    assert f"1 point(s) of 'dirty' may be blunders, such as {place}" in result.warnings
    assert any("may be blunders (1 in 'dirty')" in each for each in model(result)["caveats"])
    assert name == "pointvariogram" or read_raster(result["OUTPUT"])[60, 40] == pytest.approx(4003.1)
    file = ogr.Open(listed)
    (row,) = file.GetLayer()
    assert (row["used"], row.GetGeometryRef().GetPoint()) == (1, SPIKES[0])


def test_a_point_that_is_as_poor_as_its_sigma_says_is_no_blunder(run, tmp_path):
    points = survey(tmp_path / "float.gpkg", [(*XY[7] + 0.5, Z[7] + 1.5)])
    assert "may be blunders" in run("tin", POINTS=points, SIGMA_Z=0.02).warnings
    assert "may be blunders" not in run("tin", POINTS=points, SIGMA_Z="sz").warnings


def test_later_steps_hear_of_a_spike_that_was_kept(run, tmp_path):
    points = survey(tmp_path / "dirty.gpkg", SPIKES[:1])
    spoilt = run("pointvariogram", POINTS=points, **OPTIONS["pointvariogram"])["OUTPUT_MODEL"]
    result = run("simulate", POINTS=points, MODEL=spoilt, DROP_BLUNDERS=True, **OPTIONS["simulate"])
    assert "made with points that may be blunders" in result.warnings
    dem = run("tin", POINTS=points, **OPTIONS["tin"])
    result = run("floodprobability", DEM=dem["OUTPUT"], PRECISION=dem["OUTPUT_PRECISION"], LEVEL=400)
    assert "made with points that may be blunders" in result.warnings


def test_a_refusal_that_a_stray_causes_names_it(run, tmp_path):
    with pytest.raises(
        QgsProcessingException, match=r"'dirty' lie far outside the survey, such as the one at 0, 0"
    ):
        run("tin", POINTS=survey(tmp_path / "dirty.gpkg", STRAY), PIXEL_SIZE=0.5, SIGMA_Z=0.02)


def test_a_survey_across_the_antimeridian_has_only_its_real_stray(run, tmp_path):
    x, y = ((XY - [WEST + 99, NORTH]) * 1e-5).T
    places = np.c_[np.where(x > 0, x - 180, x + 180), y - 17]
    assert 0 < (x > 0).sum() < 10
    points = survey(tmp_path / "fiji.gpkg", STRAY, places, "EPSG:4326")
    result = run("tin", POINTS=points, SIGMA_Z=0.02, DROP_BLUNDERS=True)
    assert "1 point(s) of 'fiji' lie far outside" in result.warnings
    assert np.nanmean(read_raster(result["OUTPUT"])) == pytest.approx(Z.mean(), abs=0.2)


def test_a_table_in_feet_through_the_command_line(qgis_process, tmp_path):
    path, listed = tmp_path / "feet.csv", tmp_path / "listed.gpkg"
    np.savetxt(path, [SPIKES[0], *np.c_[XY, Z]], "%.2f", ",", header="x,y,z (ft)", comments="")
    qgis_process(
        "tin", POINTS=path, POINTS_CRS=UTM, DROP_BLUNDERS=True,
        OUTPUT=tmp_path / "dem.tif", OUTPUT_BLUNDERS=listed,
    )  # fmt: skip
    assert np.nanmax(read_raster(tmp_path / "dem.tif")) < 403
    (row,) = read_features(listed)
    assert row["above_m"] == pytest.approx(3603 * 0.3048, abs=1)


def test_shots_repeated_a_millimetre_away_neither_widen_sigma_nor_bend_the_ground(run, tmp_path):
    rng = np.random.default_rng(1)
    again = np.c_[XY, Z] + rng.normal(0, [0.001, 0.001, 0.03], (len(Z), 3))
    once, twice = (
        run("simulate", POINTS=survey(tmp_path / f"{name}.gpkg", extra), PIXEL_SIZE=2, **OPTIONS["simulate"])
        for name, extra in (("once", ()), ("twice", again))
    )
    assert "points of 'twice' are taken as repeat shots" in twice.log
    sigma = [np.median(read_raster(each["OUTPUT_PRECISION"])) for each in (once, twice)]
    assert sigma[1] == pytest.approx(sigma[0], rel=0.3)
    assert np.median(np.abs(read_raster(twice["OUTPUT"]) - read_raster(once["OUTPUT"]))) < sigma[0]
