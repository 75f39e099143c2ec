import json
from pathlib import Path

import numpy as np
import pytest
from qgis.core import QgsProcessingException

from support.files import read_raster, write_raster

TYPED = [
    {"model": "gaussian", "range": 30, "variance": 2.4, "scaled": True},
    {"model": "spherical", "range": 3900, "variance": 0.1, "scaled": False},
]


def components(results):
    return json.loads(Path(results["OUTPUT_MODEL"]).read_text())["components"]


@pytest.mark.parametrize(
    "table",
    [
        ["gaussian", 30, 2.4, "yes", "spherical", 3900, 0.1, "no"],
        [" Gaussian ", "30", "2,4", "", "", "", "", "", "SPHERICAL", "3 900", "0.1", "False"],
        [["gaussian", 30, 2.4], ["spherical", 3900, 0.1, False]],
        "gaussian,30,2.4,spherical,3900,0.1,no",
    ],
)
def test_a_table_however_it_is_typed(run, table):
    assert components(run("definemodel", COMPONENTS=table, OUTPUT_PLOT=None)) == TYPED


def test_a_table_on_the_command_line(qgis_process, tmp_path):
    table = "gaussian,30,2.4,yes,spherical,3900,0.1,no"
    assert (
        components(qgis_process("definemodel", COMPONENTS=table, OUTPUT_MODEL=tmp_path / "m.json")) == TYPED
    )


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({}, "Neither a preset"),
        ({"PRESET": 0, "COMPONENTS": ["nugget", 0, 1]}, "Both a preset"),
        ({"COMPONENTS": ["nugget", 0, 1, "cubic", 10, 1]}, "Row 2.*'cubic'"),
        ({"COMPONENTS": ["gaussian", 30, -1]}, "Row 1.*'variance' is -1"),
        ({"COMPONENTS": ["gaussian", "", 1]}, "'range' is missing"),
        ({"COMPONENTS": ["gaussian", "3,900", 1]}, "thousands or decimals"),
        ({"COMPONENTS": "gaussian,30,2,1"}, "decimal points"),
    ],
)
def test_a_bad_request_is_named(run, parameters, message):
    with pytest.raises(QgsProcessingException, match=message):
        run("definemodel", **parameters)


def test_presets_come_in_the_papers_order(run):
    longest = [components(run("definemodel", PRESET=n, OUTPUT_PLOT=None))[-1]["variance"] for n in range(4)]
    assert np.sqrt(longest) == pytest.approx([2.06, 2.22, 1.16, 1.23])


def test_gdem2_maps_its_precision_from_the_stack_count(run, tmp_path):
    result = run("definemodel", PRESET=4, STACK_COUNT=1, HEIGHT=0)
    assert components(result)[0]["variance"] == pytest.approx(5.1668**2, rel=1e-4)
    assert "fine-scale noise only" in Path(result["OUTPUT_PLOT"]).read_text()
    sigma = run(
        "applymodel",
        MODEL=result["OUTPUT_MODEL"],
        TERRAIN=write_raster(tmp_path / "dem.tif", np.full((2, 3), 234.7)),
        PREDICTORS=[write_raster(tmp_path / "num.tif", [[1, 5, 20]] * 2)],
    )["OUTPUT"]
    np.testing.assert_allclose(read_raster(sigma)[0] ** 2, 1.0563 + 26.0031 / np.array([1, 5, 20]), rtol=1e-4)
