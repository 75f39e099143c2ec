"""Polygons as users bring them."""

from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import (
    QgsFeature,
    QgsFeatureRequest,
    QgsGeometry,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
)
from qgis.PyQt.QtGui import QTransform

from support.files import NORTH, UTM, WEST, box, read_features, write_features, write_model, write_raster
from support.pair import outline_texts, write_pair


@pytest.fixture
def measure(run, tmp_path):
    """Polygons on a difference that equals the column of each pixel's centre, with white noise of σ = 1."""
    inputs = {
        "DIFFERENCE": write_raster(tmp_path / "difference.tif", np.indices((40, 40))[1] + 0.5),
        "MODEL": write_model(tmp_path / "white.json", ("nugget", 0, 1)),
    }

    def measured(polygons, **others):
        result = run("polygons", POLYGONS=polygons, **inputs, **others)
        return read_features(result["OUTPUT"]), read_features(result["OUTPUT_TOTALS"]), result

    return measured


def placed(text):
    """WKT in pixels, on the map."""
    geometry = QgsGeometry.fromWkt(text)
    geometry.transform(QTransform(10, 0, 0, -10, WEST, NORTH))
    return geometry


def memory_layer(geometries, kind="MultiPolygon", fields="", rows=None):
    layer = QgsVectorLayer(f"{kind}?crs={UTM}{fields}", "outlines", "memory")
    for number, geometry in enumerate(geometries):
        feature = QgsFeature(layer.fields())
        feature.setGeometry(QgsGeometry.fromWkt(geometry) if isinstance(geometry, str) else geometry)
        feature.setAttributes(rows[number] if rows else [])
        assert layer.dataProvider().addFeature(feature)
    layer.updateExtents()
    return layer


# Layer type, WKT in pixels, area in pixels, mean column.
GEOMETRIES = {
    "multipart": ("MultiPolygon", "MULTIPOLYGON(((0 0,2 0,2 2,0 2,0 0)),((10 5,12 5,12 7,10 7,10 5)))", 8, 6),
    "hole": ("Polygon", "POLYGON((0 0,10 0,10 10,0 10,0 0),(1 1,5 1,5 6,1 6,1 1))", 80, 5.5),
    "z and m": ("PolygonZM", "POLYGON ZM((2 2 7 1,6 2 8 1,6 4 9 1,2 4 7 1,2 2 7 1))", 8, 4),
    "curve": ("CurvePolygon", "CURVEPOLYGON(CIRCULARSTRING(10 20,30 20,10 20))", 100 * np.pi, 20),
    "bow tie": ("Polygon", "POLYGON((0 0,8 8,8 0,0 8,0 0))", 32, 4),
    "spike": ("Polygon", "POLYGON((0 0,4 0,4 2,9 2,4 2,4 4,0 4,0 0))", 16, 2),
    "under a pixel": ("Polygon", "POLYGON((7.1 3.1,7.3 3.1,7.3 3.6,7.1 3.6,7.1 3.1))", 0.1, 7.5),
    "half off the raster": ("Polygon", "POLYGON((36 0,44 0,44 2,36 2,36 0))", 16, 38),
}


@pytest.mark.parametrize("form", GEOMETRIES)
def test_each_geometry_is_measured_by_the_share_of_each_pixel(measure, form):
    kind, text, pixels, mean = GEOMETRIES[form]
    (row,), _, _ = measure(memory_layer([placed(text)], kind))
    np.testing.assert_allclose(
        [row["area_m2"], row["dh_mean"], row["vol"]], [100 * pixels, mean, 100 * pixels * mean], rtol=2e-4
    )
    note = {
        "bow tie": "geometry repaired",
        "spike": "geometry repaired",
        "half off the raster": "only 50% valid",
    }.get(form)
    assert row["note"] is None if note is None else row["note"].startswith(note)


def test_every_feature_comes_out_and_overlaps_count_once(measure):
    geometries = [
        box(0, 0, 10, 10),
        box(5.5, 0, 10, 10),
        box(0, 0, 10, 10),
        QgsGeometry(),
        box(90, 0, 2, 2),
        box(15.5, 0, 4.5, 10),
    ]
    rows, totals, result = measure(
        memory_layer(geometries, "Polygon", "&field=g:string", [[g] for g in "aabbbc"]), GROUP_FIELD="g"
    )
    assert [row["dh_mean"] for row in rows[:5]] == pytest.approx([5, 10.5, 5, None, None])
    assert (
        rows[3]["note"] == "no geometry"
        and "outside the raster" in rows[4]["note"]
        and "2 of 6" in result.warnings
    )
    assert [row["area_m2"] for row in totals] == pytest.approx([15_500, 10_000, 4500, 20_000])
    assert (totals[-1]["dh_mean"], totals[-1]["dh_sigma"]) == pytest.approx((10, 200**-0.5))
    with pytest.raises(QgsProcessingException, match="no field 'h'"):
        measure(memory_layer(geometries, "Polygon"), GROUP_FIELD="h")


def test_another_crs_gives_the_same_and_keeps_its_own(measure, tmp_path):
    gdal.VectorTranslate(
        str(tmp_path / "degrees.gpkg"),
        write_features(tmp_path / "utm.gpkg", [box(3, 4, 20, 10)]),
        dstSRS="EPSG:4326",
    )
    (row,), _, result = measure(str(tmp_path / "degrees.gpkg"))
    assert (row["area_m2"], row["dh_mean"]) == pytest.approx((20_000, 13), rel=1e-4)
    assert QgsVectorLayer(result["OUTPUT"]).crs().authid() == "EPSG:4326"


def test_invalid_geometry_is_skipped_where_qgis_is_set_to(measure):
    context = QgsProcessingContext()
    context.setInvalidGeometryCheck(QgsFeatureRequest.InvalidGeometryCheck.GeometrySkipInvalid)
    (row,), _, _ = measure(memory_layer([placed(GEOMETRIES["bow tie"][1])], "Polygon"), context=context)
    assert row["dh_mean"] is None and "skipped" in row["note"]


def test_filters_selections_and_unsaved_edits_are_what_is_measured(measure, tmp_path):
    layer = QgsVectorLayer(
        write_features(tmp_path / "p.gpkg", [box(n, 0, 2, 2) for n in (0, 10, 20)], n=[1, 2, 3]), "p"
    )
    QgsProject.instance().addMapLayer(layer)
    layer.setSubsetString("n > 1")
    layer.startEditing()
    layer.changeGeometry(3, QgsGeometry.fromWkt(box(30, 0, 2, 2)))
    assert [row["dh_mean"] for row in measure(layer.id())[0]] == [11, 31]
    layer.selectByIds([3])
    assert [row["dh_mean"] for row in measure(QgsProcessingFeatureSourceDefinition(layer.id(), True))[0]] == [
        31
    ]
    layer.rollBack()
    QgsProject.instance().removeMapLayer(layer)


@pytest.mark.parametrize("ending", [".gpkg", ".shp"])
def test_clashing_fields_lose_nothing(measure, tmp_path, ending):
    fields = "&field=fid:integer&field=DH_MEAN:string&field=valid_frac:double"
    layer = memory_layer([box(0, 0, 2, 2)] * 2, "Polygon", fields, [[7, "old", 0.5]] * 2)
    rows, _, result = measure(layer, OUTPUT=str(tmp_path / f"out{ending}"))
    expected = {"fid_2": 7, "DH_MEAN": "old", "valid_frac": 0.5, "dh_mean_2": 1, "valid_fr_2": 1}
    assert [{key: row[key] for key in expected} for row in rows] == [
        expected
    ] * 2 and "'dh_mean_2'" in result.warnings


def test_awkward_names_stay_text_in_html_plots_and_csv(run, tmp_path):
    folder = tmp_path / "Ötztal año 2020"
    folder.mkdir()
    pair, name = write_pair(folder), "=1+<b>&\"'$\\frac{$"
    outlines = memory_layer(outline_texts(), "Polygon", "&field=name:string", [[name]] * 4)
    layers = {key: QgsRasterLayer(pair[key], name) for key in ("DEM", "REFERENCE")}
    outputs = {"OUTPUT_TOTALS": str(folder / "tötals.csv"), "OUTPUT_REPORT": str(folder / "informe ñ.html")}
    result = run(
        "analyse",
        **layers,
        POLYGONS=outlines,
        UNSTABLE=outlines,
        GROUP_FIELD="name",
        PREDICTORS=[layers["DEM"]],
        **outputs,
    )
    page = Path(result["OUTPUT_REPORT"]).read_text()
    assert "<b>" not in page and "=1+&lt;b&gt;&amp;" in page
    assert (
        read_features(result["OUTPUT_TOTALS"])[0]["group"] == f"'{name}"
        and read_features(result["OUTPUT"])[0]["name"] == name
    )


@pytest.mark.parametrize("geometries", [[], [QgsGeometry()]], ids=["no features", "no geometry"])
def test_nothing_to_measure_is_warned_of(run, tmp_path, geometries):
    inputs = {**write_pair(tmp_path), "POLYGONS": memory_layer(geometries, "Polygon")}
    result = run("analyse", **inputs)
    assert "could not be measured" in result.warnings and len(read_features(result["OUTPUT"])) == len(
        geometries
    )
    assert read_features(result["OUTPUT_TOTALS"])[0]["dh_mean"] is None
