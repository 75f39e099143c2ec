"""`tin`, `pointvariogram` and `simulate` in real QGIS."""

import sys
from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal, osr
from qgis.core import (
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProcessingModelAlgorithm,
    QgsProcessingModelChildAlgorithm,
    QgsProcessingModelChildParameterSource,
    QgsProject,
    QgsProperty,
    QgsVectorLayer,
)

from support.files import NORTH, UTM, WEST, read_features, read_raster, reference, write_features, write_model
from tools import headless

RNG = np.random.default_rng(0)
XY = np.r_[[[0, 0], [100, 0], [0, -100], [100, -100]], RNG.random((200, 2)) * [100, -100]].round(3)
PLANE = (1200 + XY @ [0.3, 0.4]).round(4)
HILLS = (PLANE + 3 * np.sin(XY[:, 0] / 9) * np.cos(XY[:, 1] / 13)).round(3)
CENTRES = (np.arange(20) + 0.5) * 5
EXPECTED = 1200 + np.add.outer(-0.4 * CENTRES, 0.3 * CENTRES)
ERRORS = {"SIGMA_X": 0.1, "SIGMA_Y": 0.2, "SIGMA_Z": 0.05}
# Equation 28 for that plane, at a node.
NODE_SIGMA = (0.05**2 + 0.03**2 + 0.08**2) ** 0.5


def layer(path, z=PLANE, xy=XY, crs=UTM, origin=(WEST, NORTH), **columns):
    places = [f"POINT Z({x:.12f} {y:.12f} {h})" for (x, y), h in zip(xy + origin, z)]
    return write_features(path, places, crs, **columns)


@pytest.fixture(scope="module")
def plane(tmp_path_factory):
    return layer(tmp_path_factory.mktemp("points") / "plane é.gpkg", sz=[0.05] * len(XY), n=[*range(len(XY))])


@pytest.fixture(scope="module")
def hills(tmp_path_factory):
    return layer(tmp_path_factory.mktemp("points") / "a<b> & $hills$.gpkg", HILLS)


def assert_plane(result):
    np.testing.assert_allclose(read_raster(result["OUTPUT"]), EXPECTED, atol=1e-3)


def test_tin_gives_the_plane_and_equation_28(run, plane):
    result = run("tin", POINTS=plane, PIXEL_SIZE=5, QUERY=plane, **ERRORS)
    assert_plane(result)
    m = (read_raster(result["OUTPUT_PRECISION"]) / NODE_SIGMA) ** 2
    assert m.min() > 0.333
    assert m.mean() == pytest.approx(0.5, abs=0.03)
    rows = read_features(result["OUTPUT_QUERY"])
    assert [row["tin_z"] for row in rows] == pytest.approx(PLANE)
    assert [row["tin_sigma"] for row in rows] == pytest.approx([NODE_SIGMA] * len(XY), rel=0.01)
    assert "measurement error only" in result.log
    assert not result.warnings


@pytest.mark.parametrize(
    "sigma", ["sz", "SZ", "0,05", QgsProperty.fromField("sz"), QgsProperty.fromValue(0.05)]
)
def test_sigma_as_a_number_or_a_field(run, plane, sigma):
    rows = read_features(run("tin", POINTS=plane, SIGMA_Z=sigma, QUERY=plane)["OUTPUT_QUERY"])
    assert [row["tin_sigma"] for row in rows] == pytest.approx([0.05] * len(XY))


def test_errors_shared_over_a_long_range_do_not_average_out(run, plane, tmp_path):
    result = run(
        "tin", POINTS=plane, MODEL=write_model(tmp_path / "m.json", ("gaussian", 1e5, 0.04)), PIXEL_SIZE=5
    )
    assert read_raster(result["OUTPUT_PRECISION"]) == pytest.approx(0.2, rel=1e-4)


def test_with_no_errors_given_sigma_comes_from_cross_validation(run, hills):
    result = run("tin", POINTS=hills, PIXEL_SIZE=5)
    truth = EXPECTED + 3 * np.outer(np.cos(CENTRES / 13), np.sin(CENTRES / 9))
    errors, sigma = (
        (read_raster(result["OUTPUT"]) - truth)[2:-2, 2:-2],
        read_raster(result["OUTPUT_PRECISION"]),
    )
    assert 0.6 < np.std(errors / sigma[2:-2, 2:-2]) < 1.5
    assert "No errors were given" in result.warnings


def test_gaps_stay_nodata_and_queries_there_are_null(run, tmp_path):
    kept = np.hypot(*(XY - [50, -50]).T) > 25
    query = write_features(
        tmp_path / "q.gpkg", [f"POINT({WEST + 50} {NORTH - 50})", None], name=["gap", "none"]
    )
    points = layer(tmp_path / "gap.gpkg", PLANE[kept], XY[kept])
    result = run("tin", POINTS=points, SIGMA_Z=0.1, PIXEL_SIZE=5, MAX_EDGE=25, QUERY=query)
    heights = read_raster(result["OUTPUT"])
    assert np.isnan(heights[8:12, 8:12]).all()
    assert np.isclose(heights, EXPECTED, atol=1e-3).mean() > 0.5
    assert [(row["name"], row["tin_z"]) for row in read_features(result["OUTPUT_QUERY"])] == [
        ("gap", None),
        ("none", None),
    ]


@pytest.mark.parametrize(
    ("crs", "size"), [("EPSG:4326", 1e-4), ("EPSG:4326", 5), ("EPSG:3857", 10), ("EPSG:2994", 15)]
)
def test_degrees_mercator_and_feet_give_true_metres(run, tmp_path, crs, size):
    feet = crs == "EPSG:2994"
    centre = "+lat_0=44 +lon_0=-123" if feet else "+lat_0=65 +lon_0=10"
    transform = osr.CoordinateTransformation(reference(f"+proj=tmerc {centre} +datum=WGS84"), reference(crs))
    xy, unit = np.array(transform.TransformPoints(XY.tolist()))[:, :2], 0.3048 if feet else 1
    points = layer(tmp_path / "p.gpkg", PLANE / unit, xy, crs, (0, 0))
    result = run("tin", POINTS=points, PIXEL_SIZE=size, QUERY=points, SIGMA_X=0.1, SIGMA_Y=0.1)
    rows = read_features(result["OUTPUT_QUERY"])
    assert [row["tin_sigma"] for row in rows] == pytest.approx([0.05] * len(XY), rel=0.005)
    assert np.nanmean(read_raster(result["OUTPUT"])) * unit == pytest.approx(1195, abs=1)
    dem, sigma = gdal.Open(result["OUTPUT"]), gdal.Open(result["OUTPUT_PRECISION"])
    assert [each.GetRasterBand(1).GetUnitType() for each in (dem, sigma)] == [
        "foot" if feet else "metre",
        "metre",
    ]


@pytest.mark.parametrize(
    ("crs", "ending", "unit", "source"),
    [
        ("EPSG:26910+6360", ".gpkg", "US survey foot", "{}"),
        ("EPSG:26910+6360", ".gpkg", "US survey foot", "{}|layername=p|subset=fid > 1"),
        ("EPSG:2927+5703", ".gpkg", "metre", "{}"),
        ("EPSG:2927+5703", ".shp", "metre", "{}"),
    ],
)
def test_a_files_vertical_crs_gives_the_unit(run, tmp_path, crs, ending, unit, source):
    result = run("tin", POINTS=source.format(layer(tmp_path / f"p{ending}", PLANE, XY, crs)), SIGMA_Z=0.1)
    dem = gdal.Open(result["OUTPUT"])
    assert dem.GetRasterBand(1).GetUnitType() == unit and "from the vertical CRS" in result.log


def test_a_chosen_compound_crs_gives_the_unit(run, tmp_path):
    points = layer(tmp_path / "p.shp", PLANE, XY * 1e-5, None, (-100, 40))
    result = run("tin", POINTS=points, POINTS_CRS="EPSG:7406", SIGMA_Z=0.1)
    assert "unit: US survey foot (from the vertical CRS)" in result.log


def test_text_heights_nulls_fills_and_duplicates_are_counted(run, tmp_path):
    heights = [f" {h:.4f}".replace(".", ",") for h in PLANE]
    xy = np.r_[XY, XY[:3], [[1, -1], [2, -2], [3, -3]]]
    points = layer(
        tmp_path / "p.gpkg", np.zeros(len(xy)), xy, h=[*heights, *heights[:3], None, "lost", "-9999"]
    )
    result = run("tin", POINTS=points, Z_FIELD="h", SIGMA_Z=0.1, PIXEL_SIZE=5)
    assert_plane(result)
    for words in ("3 duplicate", "2 with no height", "1 with a fill value", "'lost'"):
        assert words in result.warnings


@pytest.mark.parametrize("ending", [".gpkg", ".shp"])
def test_multipoints(run, tmp_path, ending):
    parts = [f"({x + WEST} {y + NORTH} {z})" for (x, y), z in zip(XY, PLANE)]
    shapes = [f"MULTIPOINT Z({','.join(parts[n::7])})" for n in range(7)]
    points = write_features(tmp_path / f"m{ending}", [*shapes, None])
    result = run("tin", POINTS=points, SIGMA_Z=0.1, PIXEL_SIZE=5)
    assert_plane(result)
    assert "1 with no position" in result.warnings


@pytest.mark.parametrize("way", ["filter", "selection", "edit"])
def test_what_the_user_sees_is_used(run, tmp_path, way):
    path = layer(tmp_path / "p.gpkg", np.r_[PLANE, 0], np.r_[XY, [[52, -52]]], bad=[0] * len(XY) + [1])
    points = source = QgsProject.instance().addMapLayer(QgsVectorLayer(path, "points"))
    if way == "filter":
        points.setSubsetString("bad = 0")
    elif way == "selection":
        points.selectByExpression("bad = 0")
        source = QgsProcessingFeatureSourceDefinition(points.id(), True)
    else:
        points.startEditing()
        points.deleteFeature(len(XY) + 1)
    assert_plane(run("tin", POINTS=source, SIGMA_Z=0.1, PIXEL_SIZE=5))
    points.rollBack()
    QgsProject.instance().removeMapLayer(points)


@pytest.mark.parametrize(
    ("head", "separator", "encoding", "spell"),
    [
        ("x,y,z", ",", "utf-8", str),
        ("Survey of 3 May\r\n\r\n X ;Y;Elevation (m)", ";", "utf-8-sig", lambda v: str(v).replace(".", ",")),
        ("Easting\tNorthing\tZ", "\t", "utf-16", lambda v: f"{v:,}".replace(",", "\u00a0")),
        ("x,y,z,Höhe", ",", "cp1252", lambda v: f'"{v:,}"'),
        ("", " ", "ascii", str),
    ],
)
def test_csv_as_people_save_it(run, tmp_path, head, separator, encoding, spell):
    rows = [
        separator.join(map(spell, row))
        for row in np.c_[XY + np.array([WEST, NORTH]), PLANE].round(4).tolist()
    ]
    (tmp_path / "p.csv").write_bytes("\r\n".join([head, *rows, "", ""]).lstrip().encode(encoding))
    result = run("tin", POINTS=str(tmp_path / "p.csv"), POINTS_CRS=UTM, SIGMA_Z=0.1, PIXEL_SIZE=5)
    assert_plane(result)
    assert gdal.Open(result["OUTPUT"]).GetGeoTransform() == (WEST, 5, 0, NORTH, 0, -5)


@pytest.mark.parametrize(
    ("texts", "values", "warns"),
    [
        (["827,196", "12,5"], [827.196, 12.5], False),
        (["827,196", "821,130"], [827.196, 821.13], True),
        (["998", "1,002"], [998, 1002], True),
        (["1.838.854,45", "1,838,854.45", "−3,5"], [1838854.45, 1838854.45, -3.5], False),
    ],
)
def test_commas_are_settled_by_the_whole_column(texts, values, warns):
    from dem_uncertainty.core import Monitor
    from dem_uncertainty.layers.numbers import numbers

    assert numbers(texts, "z", monitor := Monitor()) == pytest.approx(values)
    assert bool(monitor.warnings) == warns


@pytest.mark.parametrize(
    ("algorithm", "options", "message"),
    [
        ("tin", {"PIXEL_SIZE": 1e-4}, "limit is"),
        ("tin", {"Z_FIELD": "absent"}, "no field 'absent'"),
        ("tin", {"SIGMA_Z": -1}, "zero or more"),
        ("tin", {"EXTENT": "0,10,0,10"}, "does not overlap"),
        ("tin", {"MAX_EDGE": 0.01}, "longer maximum edge"),
        ("simulate", {"REALISATIONS": 10**9}, "limits are"),
        ("simulate", {"PIXEL_SIZE": 0.01}, "GB of memory"),
        ("simulate", {"Z_FIELD": "sz"}, "do not vary"),
        ("pointvariogram", {"Z_FIELD": "sz"}, "do not vary"),
    ],
)
def test_bad_requests_get_a_message_and_no_file(run, plane, tmp_path, algorithm, options, message):
    with pytest.raises(QgsProcessingException, match=message):
        run(algorithm, POINTS=plane, OUTPUT=str(tmp_path / "dem.tif"), **options)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("algorithm", ["tin", "simulate"])
def test_points_that_make_no_surface(run, tmp_path, algorithm):
    with pytest.raises(QgsProcessingException, match=r"'line.*collinear"):
        run(algorithm, POINTS=layer(tmp_path / "line.gpkg", PLANE, XY[:, :1] * [1, 0.37]))
    with pytest.raises(QgsProcessingException, match="no Z values"):
        run(algorithm, POINTS=write_features(tmp_path / "flat.gpkg", ["POINT(1 2)"], name=["a"]))
    with pytest.raises(QgsProcessingException, match="lines or polygons"):
        run(algorithm, POINTS=write_features(tmp_path / "lines.gpkg", ["LINESTRING Z(0 0 1, 1 1 2)"]))


@pytest.mark.parametrize("algorithm", ["tin", "simulate", "pointvariogram"])
def test_cancel_leaves_nothing(run, hills, log, tmp_path, algorithm):
    log.progressChanged.connect(lambda percent: percent > 40 and log.cancel())
    with pytest.raises(QgsProcessingException, match="Cancelled"):
        run(
            algorithm,
            log,
            POINTS=hills,
            OUTPUT=str(tmp_path / "a.tif"),
            OUTPUT_MODEL=str(tmp_path / "a.json"),
        )
    assert not list(tmp_path.iterdir())


def test_two_tins_chain_into_significance_in_a_model(plugin, plane, log, tmp_path):
    value = QgsProcessingModelChildParameterSource.fromStaticValue
    output = QgsProcessingModelChildParameterSource.fromChildOutput
    model = QgsProcessingModelAlgorithm("change", "tests")
    steps = {
        name: ("tin", {"POINTS": value(points), "SIGMA_Z": value(0.05), "PIXEL_SIZE": value(5)})
        for name, points in (("old", plane), ("new", layer(tmp_path / "new.gpkg", PLANE + 1)))
    }
    links = {
        "DIFFERENCE": output("new", "OUTPUT"),
        "SUBTRACT": output("old", "OUTPUT"),
        "PRECISION": output("new", "OUTPUT_PRECISION"),
        "PRECISION_2": output("old", "OUTPUT_PRECISION"),
    }
    for name, (algorithm, sources) in {**steps, "change": ("significance", links)}.items():
        child = QgsProcessingModelChildAlgorithm(f"demuncertainty:{algorithm}")
        child.setChildId(name)
        for key, source in sources.items():
            child.addParameterSources(key, [source])
        model.addChildAlgorithm(child)
    results, succeeded = model.run({}, QgsProcessingContext(), log)
    assert succeeded, log.errors
    assert results["CHILD_RESULTS"]["change"]["GAIN"] == pytest.approx(10_000, rel=1e-3)


def test_a_point_variogram_feeds_simulate_and_is_refused_elsewhere(run, hills):
    pytest.importorskip("skgstat")
    found = run("pointvariogram", POINTS=hills, TREND=1)
    rows = read_features(found["OUTPUT_TABLE"])
    assert {row["azimuth"] for row in rows} == {"all", "0", "45", "90", "135"}
    assert np.mean([row["gamma"] for row in rows if row["lag_m"] > 30]) == pytest.approx(2.25, rel=0.3)
    result = run("simulate", POINTS=hills, MODEL=found["OUTPUT_MODEL"], PIXEL_SIZE=5)
    assert "not the errors" not in result.warnings
    assert result["RMSE"] < result["TIN_RMSE"]
    with pytest.raises(QgsProcessingException, match="describes how the terrain itself varies"):
        run("tin", POINTS=hills, MODEL=found["OUTPUT_MODEL"])


def test_pointvariogram_says_what_to_install(run, hills, monkeypatch):
    monkeypatch.delitem(sys.modules, "skgstat.estimators", raising=False)
    monkeypatch.setitem(sys.modules, "skgstat", None)
    with pytest.raises(QgsProcessingException, match="pip install scikit-gstat"):
        run("pointvariogram", POINTS=hills)


def test_simulate_in_feet_writes_heights_in_feet_and_spreads_in_metres(run, hills, tmp_path):
    feet = layer(
        tmp_path / "feet.gpkg",
        HILLS / 0.3048,
        XY / 0.3048,
        "EPSG:2994",
        (12000 / 0.3048 * 16, 260000 / 0.3048),
    )
    result = run(
        "simulate", POINTS=feet, PIXEL_SIZE=5 / 0.3048, OUTPUT_REALISATIONS=str(tmp_path / "all.tif")
    )
    bands, metric = read_raster(result["OUTPUT_REALISATIONS"]), run("simulate", POINTS=hills, PIXEL_SIZE=5)
    mean, sigma, spread = (read_raster(result[f"OUTPUT{name}"]) for name in ("", "_PRECISION", "_IQR"))
    assert bands.shape == (100, 20, 20)
    np.testing.assert_allclose(bands.mean(axis=0), mean, atol=1e-3)
    np.testing.assert_allclose(bands.std(axis=0) * 0.3048, sigma, atol=1e-4)
    assert np.median(spread / sigma) == pytest.approx(1.349, abs=0.05)
    assert np.corrcoef(np.log(sigma).ravel(), read_raster(result["OUTPUT_ENTROPY"]).ravel())[0, 1] > 0.9
    assert np.median(np.abs(mean * 0.3048 - read_raster(metric["OUTPUT"]))) < 0.01
    report = Path(metric["OUTPUT_REPORT"]).read_text()
    assert "a&lt;b&gt; &amp;" in report
    assert "accuracy plot" in report


def test_simulate_digs_no_moat_around_a_pile_whose_toe_was_traced(run, tmp_path):
    angles, top = np.arange(0, 6.2, 0.2), np.random.default_rng(1).uniform(-14, 14, (100, 2))
    yard = XY[:60][np.hypot(*(XY[:60] - [50, -50]).T) > 22]
    xy = np.r_[yard, np.r_[top, 20 * np.c_[np.cos(angles), np.sin(angles)]] + [50, -50]]
    survey = layer(tmp_path / "pile.gpkg", 300 + 0.6 * np.maximum(20 - np.hypot(*(xy - [50, -50]).T), 0), xy)
    leaning, plain = (
        run("simulate", POINTS=survey, PIXEL_SIZE=2, LOCAL_ROUGHNESS=each) for each in (True, False)
    )
    left, dug = (np.maximum(300 - read_raster(each["OUTPUT"]), 0).sum() * 4 for each in (leaning, plain))
    assert dug > 500 and left < dug / 10
    told = [
        "leans towards flat triangles" in Path(each["OUTPUT_REPORT"]).read_text() for each in (leaning, plain)
    ]
    assert told == [True, False]


def test_tin_and_simulate_on_stock_qgis_from_the_command_line(hills, plane, tmp_path):
    stock, dem = headless.environment(tmp_path / "profile", stock=True), tmp_path / "dem.tif"
    assert_plane(
        headless.run("tin", {"POINTS": plane, "SIGMA_Z": "sz", "PIXEL_SIZE": 5, "OUTPUT": dem}, stock)
    )
    result = headless.run("simulate", {"POINTS": hills, "PIXEL_SIZE": 5, "OUTPUT": dem}, stock)
    truth = EXPECTED + 3 * np.outer(np.cos(CENTRES / 13), np.sin(CENTRES / 9))
    assert np.std(read_raster(result["OUTPUT"]) - truth) < 0.15
