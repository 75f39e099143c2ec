"""The example, and the shipped models run on it without a screen."""

import json

import numpy as np
import pytest
from qgis.core import QgsApplication, QgsProcessingModelAlgorithm, QgsProcessingModelChildAlgorithm
from scipy import stats

from support.files import read_features, read_raster, write_raster
from tools.checkout import ROOT

MODELS = ROOT / "models"
# What each input accepts in the modeller, as QGIS's widgets list it.
ACCEPTS = {"raster": ["outputRaster"], "source": ["outputVector"], "file": ["outputFile"]}


def test_the_example_holds_what_its_truth_file_says(run, example):
    truth, glaciers = json.loads((example / "truth.json").read_text()), str(example / "glaciers.gpkg")
    aligned = run(
        "coregister",
        DEM=str(example / "dem.tif"),
        REFERENCE=str(example / "reference.tif"),
        UNSTABLE=glaciers,
    )
    assert (aligned["SHIFT_X"], aligned["SHIFT_Y"]) == pytest.approx(
        (truth["shift_x"], truth["shift_y"]), abs=0.5
    )
    assert sum(row["true_vol"] for row in read_features(glaciers)) == pytest.approx(truth["total_volume"])
    checked = run(
        "checkpoints", DEM=str(example / "reference.tif"), POINTS=str(example / "survey_before.gpkg")
    )
    assert abs(checked["BIAS"]) < 0.01 and truth["point_sigma"] < checked["RMSE"] < 0.5
    assert np.std(read_raster(run("example", SEED=1)["DEM"]) - read_raster(example / "dem.tif")) > 10


@pytest.mark.parametrize("count", ["four", "five"])
def test_the_stages(qgis_process, example, tmp_path, count):
    glaciers = example / "glaciers.gpkg"
    inputs = {
        "DEM": example / "dem.tif",
        "REFERENCE": example / "reference.tif",
        "UNSTABLE": glaciers,
        "POLYGONS": glaciers,
    }
    outputs = {
        "align:Difference": "d.tif",
        "precision:Precision": "p.tif",
        "correlation:Model": "m.json",
        "polygons:Change": "c.gpkg",
        "polygons:Totals": "t.gpkg",
        **({"correct:Corrected": "e.tif"} if count == "five" else {}),
    }
    qgis_process(
        MODELS / f"change_in_{count}_stages.model3",
        **inputs,
        **{key: tmp_path / file for key, file in outputs.items()},
    )
    scores = [
        (row["dh_mean"] - row["true_dh"]) / row["dh_sigma"] for row in read_features(tmp_path / "c.gpkg")
    ]
    assert len(scores) == 16 and 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6
    assert any(row["dh_sigma"] < 0.9 * row["sig_plain"] for row in read_features(tmp_path / "c.gpkg")) == (
        count == "five"
    )


def test_srtm_preset_to_flood_probability(qgis_process, example, tmp_path):
    heights = read_raster(example / "reference.tif")[:150, :150]
    level, outputs = (
        np.median(heights),
        {"preset:Model": tmp_path / "m.json", "flood:Probability": tmp_path / "p.tif"},
    )
    qgis_process(
        MODELS / "srtm_flood_probability.model3",
        DEM=write_raster(tmp_path / "dem.tif", heights),
        REGION=3,
        LEVEL=level,
        **outputs,
    )
    expected = stats.norm.cdf(level, heights, np.linalg.norm([1.62, 0.95, 1.23]))
    np.testing.assert_allclose(read_raster(tmp_path / "p.tif"), expected, atol=1e-3)


def test_two_surveys_to_significant_change(qgis_process, example, tmp_path):
    surveys = {"EARLIER": example / "survey_before.gpkg", "LATER": example / "survey_after.gpkg"}
    outputs = {"change:Change": tmp_path / "c.tif", "change:Probability": tmp_path / "p.tif"}
    qgis_process(
        MODELS / "two_surveys_significant_change.model3", **surveys, SIGMA_Z=0.05, PIXEL_SIZE=5, **outputs
    )
    change, probability = read_raster(tmp_path / "c.tif"), read_raster(tmp_path / "p.tif")
    # The survey straddles the edge of a glacier that thinned by metres.
    assert 0.2 < np.mean(change < -1) < 0.7 and np.nanmean(probability < 0.95) > 0.3


def test_every_output_is_offered_to_inputs_of_its_kind_in_the_modeller(plugin):
    algorithms = QgsApplication.processingRegistry().providerById("demuncertainty").algorithms()
    model = QgsProcessingModelAlgorithm()
    for algorithm in algorithms:
        child = QgsProcessingModelChildAlgorithm(algorithm.id())
        child.setChildId(algorithm.name())
        model.addChildAlgorithm(child)
    offered = {
        kind: {
            (each.outputChildId(), each.outputName())
            for each in model.availableSourcesForChild("new", [], types)
        }
        for kind, types in ACCEPTS.items()
    }
    for algorithm in algorithms:
        for output in algorithm.destinationParameterDefinitions():
            kind = {"rasterDestination": "raster", "sink": "source"}.get(
                output.type(), "file" * (output.name() == "OUTPUT_MODEL")
            )
            assert not kind or (algorithm.name(), output.name()) in offered[kind]
