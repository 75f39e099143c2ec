import numpy as np
import pytest
from qgis.core import QgsProcessingException

from support.files import read_raster, write_model, write_raster

BY_SLOPE = {
    "form": "loglinear",
    "values": [0.0, 0.02],
    "predictors": [{"name": "slope", "kind": "slope", "low": 0, "high": 40, "typical": 20}],
    "pixel_size": 10,
}


def ramp(degrees):
    return np.tile(np.arange(30) * 10 * np.tan(np.radians(degrees)), (20, 1))


def test_sigma_follows_the_saved_function_up_to_edges_and_voids(run, qgis_process, tmp_path):
    heights = ramp(30)
    heights[5:8, 5:8] = np.nan
    inputs = {
        "MODEL": write_model(tmp_path / "m.json", ("nugget", 0, 1), precision=BY_SLOPE),
        "TERRAIN": write_raster(tmp_path / "dem.tif", heights),
    }
    expected = np.where(np.isnan(heights), np.nan, np.exp(0.6))
    np.testing.assert_allclose(read_raster(run("applymodel", **inputs)["OUTPUT"]), expected, rtol=1e-4)
    output = qgis_process("applymodel", **inputs, OUTPUT=tmp_path / "out.tif")["OUTPUT"]
    np.testing.assert_allclose(read_raster(output), expected, rtol=1e-4)


def test_unlike_terrain_and_pixel_size_are_warned_of(run, tmp_path):
    model = write_model(tmp_path / "m.json", ("nugget", 0, 1), precision=BY_SLOPE)
    result = run("applymodel", MODEL=model, TERRAIN=write_raster(tmp_path / "dem.tif", ramp(30), pixel=2))
    assert "fitted on 10 m pixels" in result.warnings
    assert "100.0% of 'dem', slope" in result.warnings
    np.testing.assert_allclose(read_raster(result["OUTPUT"]), np.exp(0.8), rtol=1e-5)


def test_a_missing_predictor_is_named(run, tmp_path):
    function = {
        **BY_SLOPE,
        "predictors": [{**BY_SLOPE["predictors"][0], "name": "quality", "kind": "raster"}],
    }
    model = write_model(tmp_path / "m.json", ("nugget", 0, 1), precision=function)
    with pytest.raises(QgsProcessingException, match="'quality'"):
        run("applymodel", MODEL=model, TERRAIN=write_raster(tmp_path / "dem.tif", ramp(10)))
