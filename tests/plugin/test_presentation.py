"""How results look once they are loaded, and the folder that takes them all."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from qgis.core import (
    QgsApplication,
    QgsExpression,
    QgsExpressionContext,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsProject,
    QgsVectorLayer,
)

from dem_uncertainty.algorithms.running.folder import file_name
from dem_uncertainty.layers.field_styles import alias
from dem_uncertainty.layers.raster_styles import classes
from support.files import box, read_features, write_features, write_model, write_raster
from tools.checkout import ROOT


@pytest.fixture(scope="module")
def layers(run, pair):
    context, project = QgsProcessingContext(), QgsProject.instance()
    context.setProject(project)
    names = ("OUTPUT", "OUTPUT_TOTALS", "OUTPUT_DIFFERENCE", "OUTPUT_PRECISION")
    outputs = {name: QgsProcessingOutputLayerDefinition("TEMPORARY_OUTPUT", project) for name in names}
    dates = {"DEM_DATE": "2020-08-01", "REFERENCE_DATE": "2010-08-01", "DENSITY": 850}
    run("analyse", context=context, **pair, **dates, CONFIDENCE=90, OUTPUT_REPORT=None, **outputs)
    found = {}
    for source, details in context.layersToLoadOnCompletion().items():
        layer = QgsProcessingUtils.mapLayerFromString(source, context)
        details.setOutputLayerName(layer)
        details.postProcessor().postProcessLayer(layer, context, None)
        found[layer.name()] = layer
    yield found
    found.clear()


def test_legends_are_centred_named_and_set_noise_apart(layers):
    difference, sigma = (
        [label for label, _ in layers[name].renderer().legendSymbologyItems()]
        for name in ("Elevation difference (m)", "Precision (1σ, m)")
    )
    assert re.fullmatch(r"Within ±[\d.]+ m: noise", difference[len(difference) // 2])
    assert difference[0].replace("Below −", "Above ") == difference[-1]
    assert len(sigma) > 1 and all(each.endswith(" m") for each in sigma)
    rules = {rule.label(): rule for rule in layers["Change by polygon"].renderer().rootRule().children()}
    assert rules["Not significant"].symbol().color().saturation() == 0 and len(rules) == 6


@given(st.sampled_from(["difference", "sigma"]), st.floats(-4, 4), st.floats(0, 3), st.integers(0, 50))
def test_limits_rise_and_are_round(kind, power, noise, count):
    values = 10**power * np.random.default_rng(count).gamma(2, size=count)
    limits, labels = classes(kind, values, " m", noise * 10**power)
    assert np.all(np.diff(limits) > 0) and len(set(labels)) == len(limits) + 1 <= 11
    assert all(float(f"{each:.3g}") == each for each in limits)


def test_fields_have_units_decimals_and_a_map_tip(layers):
    layer = layers["Change by polygon"]
    names, fields = layer.fields().names(), {each.name(): each for each in layer.fields()}
    assert names[names.index("vol") + 1] == "vol_ci" and fields["vol_ci"].alias() == "Volume, ± at 90% (m³)"
    assert [name for name, each in fields.items() if not each.alias()] == ["fid", "name", "basin"][
        -3 + ("fid" not in names) :
    ]
    assert all(each.alias() for each in layers["Total change"].fields())
    assert [fields[name].editorWidgetSetup().config()["Precision"] for name in ("dh_mean", "vol")] == [2, 0]
    for feature in layer.getFeatures():
        context = QgsExpressionContext()
        context.setFeature(feature)
        tip = QgsExpression.replaceExpressionText(layer.mapTipTemplate(), context)
        value, half = re.fullmatch(r"(−?[\d.]+) ± (0\.0*[1-9]\d) m", tip).groups()
        assert (float(value.replace("−", "-")), float(half)) == pytest.approx(
            (feature["dh_mean"], feature["dh_ci"]), abs=0.005
        )


def test_every_released_field_has_an_alias_but_the_points_own_heights():
    tables = json.loads((ROOT / "tests/released/1.0.0/interface.json").read_text())["fields"]
    assert len(tables) > 5 and {name for each in tables.values() for name in each if not alias(name, 95)} == {
        "z"
    }


def test_no_two_outputs_share_a_name_in_the_folder(plugin):
    for algorithm in QgsApplication.processingRegistry().providerById("demuncertainty").algorithms():
        names = [file_name(algorithm, each) for each in algorithm.destinationParameterDefinitions()]
        assert len(set(names)) == len(names) and all(
            re.fullmatch(r"\w{3,75}(\.\w+)?", each) for each in names
        ), names
        assert (algorithm.parameterDefinition("OUTPUT_FOLDER") is None) == (len(names) == 1)


@pytest.fixture
def sums(tmp_path):
    return {
        "DIFFERENCE": write_raster(tmp_path / "dh.tif", np.full((20, 20), 2.0)),
        "MODEL": write_model(tmp_path / "m.json", ("gaussian", 30, 1.0)),
        "POLYGONS": write_features(tmp_path / "p.gpkg", [box(2, 2, 5, 5)]),
    }


def test_the_folder_takes_what_has_no_path_of_its_own(qgis_process, sums, tmp_path):
    folder = tmp_path / "new" / "Höhe"
    qgis_process("polygons", **sums, OUTPUT_FOLDER=folder, OUTPUT_TOTALS=tmp_path / "own.csv")
    assert sorted(each.name for each in folder.iterdir()) == ["polygons_change_by_polygon.gpkg"]
    assert read_features(folder / "polygons_change_by_polygon.gpkg")[0]["vol"] == pytest.approx(5000)
    assert len(read_features(tmp_path / "own.csv")) == 1


def test_a_layer_that_is_being_edited_is_not_replaced(run, sums):
    path = run("polygons", **sums)["OUTPUT"]
    layer = QgsProject.instance().addMapLayer(QgsVectorLayer(path, "mine"))
    layer.startEditing()
    with pytest.raises(QgsProcessingException, match="'mine', which is being edited"):
        run("polygons", **sums, OUTPUT=path)
    layer.rollBack()
    run(
        "polygons",
        **{**sums, "DIFFERENCE": write_raster(Path(path).with_name("b.tif"), np.full((20, 20), -3.0))},
        OUTPUT=path,
    )
    assert [each["dh_mean"] for each in layer.getFeatures()] == pytest.approx([-3])
    QgsProject.instance().removeMapLayer(layer.id())
