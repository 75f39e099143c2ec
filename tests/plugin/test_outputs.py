"""Outputs are refused early or appear whole, and load named and styled."""

import os
import resource
import signal
import subprocess
from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import (
    QgsProcessingException,
)

from support.files import read_raster, write_model, write_raster
from support.pair import write_pair
from tools import headless


@pytest.fixture
def pair(tmp_path):
    return write_pair(tmp_path)


def contents(folder):
    return {
        path.name: path.is_file() and path.read_bytes() for path in folder.iterdir() if path.suffix != ".xml"
    }


def test_destinations_that_cannot_work_are_refused_and_nothing_changes(run, pair, tmp_path):
    os.link(pair["DEM"], tmp_path / "same.tif")
    before = contents(tmp_path)
    for outputs, message in (
        ({"OUTPUT_DIFFERENCE": pair["REFERENCE"]}, "also an input"),
        ({"OUTPUT_PRECISION": str(tmp_path / "same.tif")}, "also an input"),
        ({"OUTPUT": pair["POLYGONS"]}, "also an input"),
        ({"OUTPUT": f"ogr:dbname='{pair['POLYGONS']}' table=\"outlines\" (geom)"}, "also an input"),
        (
            {"OUTPUT_DIFFERENCE": str(tmp_path / "a.tif"), "OUTPUT_PRECISION": str(tmp_path / "a.tif")},
            "both named",
        ),
        ({"OUTPUT_REPORT": pair["DEM"] + "/report.html"}, "cannot be written.*another folder"),
    ):
        with pytest.raises(QgsProcessingException, match=message):
            run("analyse", **pair, **outputs)
        assert contents(tmp_path) == before


def test_cancel_leaves_earlier_outputs_and_no_unfinished_file(run, pair, tmp_path, log):
    (tmp_path / "difference.tif").write_text("an earlier result")
    before = contents(tmp_path)
    log.progressChanged.connect(lambda percent: percent > 60 and log.cancel())
    with pytest.raises(QgsProcessingException, match="Cancelled"):
        run(
            "analyse",
            feedback=log,
            **pair,
            OUTPUT_DIFFERENCE=str(tmp_path / "difference.tif"),
            OUTPUT=str(tmp_path / "out.shp"),
        )
    assert contents(tmp_path) == before and log.progress() < 70


@pytest.mark.parametrize(
    "output",
    [
        "OUTPUT_DIFFERENCE=d.tif",
        "OUTPUT=p.gpkg",
        pytest.param("OUTPUT_REPORT=r.html", marks=pytest.mark.long),
    ],
)
def test_a_write_that_fails_as_on_a_full_disk_gets_a_message(pair, tmp_path, tmp_path_factory, output):
    def limit_file_size():
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
        resource.setrlimit(resource.RLIMIT_FSIZE, (70_000, 70_000))

    name, file = output.split("=")
    variables, before = headless.environment(tmp_path_factory.getbasetemp() / "limited"), contents(tmp_path)
    quick = dict.fromkeys(("AUTO_STABLE", "SYSTEMATIC", "REMOVE_CORRELATED"), False)
    command = headless.command("analyse", {**pair, **quick, name: tmp_path / file})
    done = subprocess.run(
        command, env=variables, preexec_fn=limit_file_size, capture_output=True, text=True, check=False
    )
    assert (
        done.returncode
        and "disk space" in done.stdout + done.stderr
        and "Traceback" not in done.stdout + done.stderr
    )
    assert contents(tmp_path) == before


def test_rasters_are_tiled_and_compressed_or_in_the_format_asked_for(run, tmp_path):
    heights = np.where(np.eye(700, 600), np.nan, 1)
    inputs = {
        "MODEL": write_model(tmp_path / "m.json", ("nugget", 0, 4)),
        "TERRAIN": write_raster(tmp_path / "dem.tif", heights),
    }
    Path(tmp_path / "out.tif.aux.xml").write_text("<PAMDataset><SRS>EPSG:4326</SRS></PAMDataset>")
    dataset = gdal.Open(run("applymodel", **inputs, OUTPUT=str(tmp_path / "out.tif"))["OUTPUT"])
    assert dataset.GetRasterBand(1).GetBlockSize() == [256, 256] and dataset.GetSpatialRef().IsProjected()
    assert dataset.GetMetadataItem("COMPRESSION", "IMAGE_STRUCTURE") == "DEFLATE"
    path = run("applymodel", **inputs, OUTPUT=str(tmp_path / "out.img"))["OUTPUT"]
    np.testing.assert_array_equal(read_raster(path), 2 * heights)
    assert gdal.Open(path).GetDriver().ShortName == "HFA" and not list(tmp_path.glob("out.img.tif"))
