"""Every kind of destination gets its output whole, or the run says so and changes nothing."""

import os
import resource
import sqlite3
import subprocess
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal, ogr
from qgis.core import (
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingOutputLayerDefinition,
    QgsProcessingUtils,
    QgsProject,
    QgsProperty,
    QgsRemappingSinkDefinition,
    QgsVectorLayer,
)

from dem_uncertainty.layers.packages import Layer
from dem_uncertainty.layers.staging import Staging
from support.arrays import mountains
from support.files import box, read_features, read_raster, write_features, write_model, write_raster

NAME = "Ötztal 氷河"


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    """Those of `polygons`, in a folder whose name is not ASCII."""
    folder = tmp_path_factory.mktemp("inputs") / NAME
    folder.mkdir()
    squares = [box(n % 20 * 3, n // 20 * 3, 2, 2) for n in range(60)]
    return {
        "DIFFERENCE": write_raster(folder / "d.tif", np.random.default_rng(0).normal(-2, 1, (60, 60))),
        "MODEL": write_model(folder / "m.json", ("nugget", 0, 1)),
        "POLYGONS": write_features(folder / "p.gpkg", squares, name=[NAME] * 60),
        "OUTPUT_TOTALS": None,
        "OUTPUT_REPORT": None,
    }


@pytest.fixture(scope="module")
def wanted(run, inputs):
    return read_features(run("polygons", **inputs)["OUTPUT"])


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def layers_of(path):
    dataset = ogr.Open(str(path))
    return {layer.GetName(): layer.GetFeatureCount() for layer in dataset}


def package(path):
    """One with two layers of the user's, and an earlier result."""
    write_features(path, [box(0, 0, 1, 1)], a=[1])
    for name in ("roads", "dh"):
        gdal.VectorTranslate(
            str(path),
            write_features(path.with_name("x.geojson"), [box(0, 0, 1, 1)] * 2, a=[1, 2]),
            accessMode="update",
            layerName=name,
        )
        path.with_name("x.geojson").unlink()
    return path


def table(path, name):
    return f"ogr:dbname='{path}' table=\"{name}\" (geom)"


@pytest.mark.parametrize("ending", ["gpkg", "shp", "csv", "xlsx", "ods", "geojson", "sqlite", "gml"])
def test_each_format_holds_the_numbers_and_the_names(run, inputs, wanted, tmp_path, ending):
    for _ in range(2):
        result = run(
            "polygons",
            **{**inputs, "OUTPUT_TOTALS": str(tmp_path / f"totals.{ending}")},
            OUTPUT=str(tmp_path / f"{NAME}.{ending}"),
        )
    rows, (total,) = read_features(result["OUTPUT"]), read_features(result["OUTPUT_TOTALS"])
    for field in ("dh_mean", "vol_sigma", "loss_sigma"):
        np.testing.assert_allclose(
            sorted(float(row[field]) for row in rows), sorted(row[field] for row in wanted), 1e-6
        )
    assert float(total["vol"]) == pytest.approx(sum(row["vol"] for row in wanted)) and rows[0]["name"] == NAME
    assert not result.warnings and not list(tmp_path.glob(".*"))


def test_a_format_that_drops_the_fields_is_named(run, inputs, tmp_path):
    try:
        said = run("polygons", **inputs, OUTPUT=str(tmp_path / "out.dxf")).warnings
    except QgsProcessingException as refusal:
        said = str(refusal)
    assert "out.dxf" in said and "GeoPackage" in said


def test_named_layers_replace_their_namesakes_and_leave_the_rest(run, inputs, wanted, tmp_path):
    path, context = package(tmp_path / "work.gpkg"), QgsProcessingContext()
    context.setProject(QgsProject.instance())
    loaded = QgsProcessingOutputLayerDefinition(table(path, "dh"), QgsProject.instance())
    result = run(
        "polygons", context=context, **{**inputs, "OUTPUT_TOTALS": f"{path}|layername={NAME}"}, OUTPUT=loaded
    )
    assert layers_of(path) == {"work": 1, "roads": 2, "dh": 60, NAME: 1} and list(contents(tmp_path)) == [
        "work.gpkg"
    ]
    layer = QgsProcessingUtils.mapLayerFromString(result["OUTPUT"], context)
    assert [each["vol"] for each in layer.getFeatures()] == [
        row["vol"] for row in wanted
    ] and layer.crs().authid() == "EPSG:32632"
    assert context.layerToLoadOnCompletionDetails(result["OUTPUT"]).postProcessor()


def test_a_geopackage_named_alone_keeps_its_layers_and_a_new_one_takes_several(run, inputs, tmp_path):
    path, new = package(tmp_path / "work.gpkg"), tmp_path / "new" / "all.gpkg"
    assert run("polygons", **inputs, OUTPUT=str(path))["OUTPUT"].endswith("|layername=work")
    assert layers_of(path) == {"work": 60, "roads": 2, "dh": 2}
    run("polygons", **{**inputs, "OUTPUT_TOTALS": table(new, "b")}, OUTPUT=table(new, "a"))
    assert layers_of(new) == {"a": 60, "b": 1}
    (tmp_path / "text.gpkg").write_text("no GeoPackage")
    for outputs, words in (
        ({"OUTPUT_FILLED": str(path)}, "holds other layers"),
        ({"OUTPUT": table(new, "c"), "OUTPUT_TOTALS": table(new, "C")}, "replace each other"),
        (
            {"OUTPUT": str(tmp_path / "n.gpkg"), "OUTPUT_TOTALS": table(tmp_path / "n.gpkg", "t")},
            "replace each other",
        ),
        ({"OUTPUT": table(tmp_path / "text.gpkg", "t")}, "no GeoPackage"),
    ):
        with pytest.raises(QgsProcessingException, match=words):
            run("polygons", **{**inputs, **outputs})


def test_memory_a_database_and_rows_added_to_a_layer(run, inputs, tmp_path):
    context, database = QgsProcessingContext(), tmp_path / "base.sqlite"
    result = run(
        "polygons",
        context=context,
        **{**inputs, "OUTPUT_TOTALS": table(database, "totals")},
        OUTPUT="memory:change",
    )
    assert QgsProcessingUtils.mapLayerFromString(result["OUTPUT"], context).featureCount() == 60
    assert QgsVectorLayer(result["OUTPUT_TOTALS"]).featureCount() == 1

    log = write_features(tmp_path / "log.gpkg", [box(0, 0, 1, 1)], volume=[7.0])
    existing, remapping = QgsVectorLayer(log), QgsRemappingSinkDefinition()
    remapping.setDestinationFields(existing.fields())
    remapping.setDestinationWkbType(existing.wkbType())
    remapping.addMappedField("volume", QgsProperty.fromField("vol"))
    appended = QgsProcessingOutputLayerDefinition(log)
    appended.setRemappingDefinition(remapping)
    run("polygons", **inputs, OUTPUT=appended)
    volumes = [row["volume"] for row in read_features(log)]
    assert len(volumes) == 61 and volumes[0] == 7 and max(volumes[1:]) < 0


def test_windows_paths_name_their_layers(plugin):
    assert Layer.named_by(r"ogr:dbname='C:/Jo\'s/a.gpkg' table=" + '"d h" (shape)') == (
        "C:/Jo's/a.gpkg",
        "d h",
        "shape",
    )
    assert Layer.named_by(r"D:\Données\a.gpkg|layername=dh")[:2] == (r"D:\Données\a.gpkg", "dh")
    assert Layer.named_by(r"D:\Données\a.gpkg") is None


def test_the_hidden_folder_is_no_more_private_than_its_parent(tmp_path):
    (tmp_path / "usual").mkdir()
    staged = Path(Staging([]).reserve(str(tmp_path / "a.tif")))
    assert (
        staged.parent.stat().st_mode
        == staged.parents[1].stat().st_mode
        == (tmp_path / "usual").stat().st_mode
    )


@contextmanager
def immutable(path):
    """Locked even against root."""
    if subprocess.run(["chattr", "+i", path], capture_output=True, check=False).returncode:
        pytest.skip("files cannot be made immutable here")
    try:
        yield
    finally:
        subprocess.run(["chattr", "-i", path], check=True)


@contextmanager
def taken_by_a_folder(path):
    aside = path.rename(path.parent.parent / "aside")
    path.mkdir()
    yield
    path.rmdir()
    aside.rename(path)


@contextmanager
def being_edited(path):
    with closing(sqlite3.connect(path)) as other:
        other.execute("BEGIN IMMEDIATE")
        yield


@pytest.mark.parametrize(
    ("lock", "file"),
    [
        (immutable, "report.html"),
        (immutable, "out.dbf"),
        (taken_by_a_folder, "report.html"),
        pytest.param(being_edited, "work.gpkg", marks=pytest.mark.long),
    ],
)
def test_one_destination_locked_during_the_run_leaves_all_as_they_were(
    run, inputs, tmp_path, log, lock, file
):
    (folder := tmp_path / "results").mkdir()
    outputs = {
        name: str(folder / each)
        for name, each in (
            ("OUTPUT", "out.shp"),
            ("OUTPUT_FILLED", "filled.tif"),
            ("OUTPUT_REPORT", "report.html"),
        )
    }
    outputs["OUTPUT_TOTALS"] = table(package(folder / "work.gpkg"), "dh")
    for each in ("out.shp", "out.dbf", "filled.tif", "filled.tif.ovr", "report.html"):
        (folder / each).write_text("earlier")
    # Tried first, since a skip from inside a Qt slot would abort the process.
    with lock(folder / file):
        pass
    before = contents(folder)
    with ExitStack() as locks:
        once = iter([lock])
        log.progressChanged.connect(lambda _: [locks.enter_context(each(folder / file)) for each in once])
        with pytest.raises(
            QgsProcessingException, match=f"{file}.*No output was replaced.*kept in '.*new results 1'"
        ):
            run("polygons", feedback=log, **{**inputs, **outputs})
    assert contents(folder) == {**before, "new results 1": False}
    assert len(read_features(folder / "new results 1" / "out.shp")) == 60
    assert np.isfinite(read_raster(folder / "new results 1" / "filled.tif")).all()


def test_a_locked_destination_is_refused_before_the_work(run, inputs, tmp_path, log):
    (path := tmp_path / "out.csv").write_text("earlier")
    with immutable(path), pytest.raises(QgsProcessingException, match=r"out\.csv' cannot be replaced"):
        run("polygons", feedback=log, **inputs, OUTPUT=str(path))
    assert not log.lines and list(contents(tmp_path)) == ["out.csv"]


@contextmanager
def room_for(size):
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)


@pytest.mark.parametrize(
    ("algorithm", "file"),
    [
        *(("errorfields", f"a.{each}") for each in ("tif", "img")),
        ("applyalignment", "a.tif"),
        *(("polygons", f"a.{each}") for each in ("gpkg", "shp", "csv", "geojson", "xlsx")),
    ],
)
def test_a_disk_that_fills_at_the_very_end_is_noticed(
    run, inputs, wanted, aligned, tmp_path, capfd, algorithm, file
):
    given = {
        "errorfields": {
            "DEM": write_raster(tmp_path / "dem.tif", np.zeros((300, 300))),
            "MODEL": inputs["MODEL"],
            "REALISATIONS": 1,
        },
        "applyalignment": {"INPUT": aligned["OUTPUT"], "ALIGNED": aligned["OUTPUT"]},
        "polygons": inputs,
    }[algorithm]
    (folder := tmp_path / "out").mkdir()
    run(algorithm, **given, OUTPUT=str(folder / file))
    before = contents(folder)
    size = max(map(len, before.values()))
    for missing in (20, size // 500 + 20, size // 20, size // 2):
        try:
            with capfd.disabled(), room_for(size - missing):
                run(algorithm, **given, OUTPUT=str(folder / file))
        except QgsProcessingException as refusal:
            assert "disk space" in str(refusal) and contents(folder) == before
        else:
            # SQLite leaves out the spatial index that it has no room for.
            assert file == "a.gpkg" and missing < size // 2 and read_features(folder / file) == wanted
            before = contents(folder)


def test_a_disk_that_fills_inside_a_geopackage_loses_no_layer(run, inputs, tmp_path, capfd):
    path = package(tmp_path / "work.gpkg")
    with (
        capfd.disabled(),
        room_for(path.stat().st_size + 4096),
        pytest.raises(QgsProcessingException, match="disk space"),
    ):
        run("polygons", **inputs, OUTPUT=table(path, "dh"))
    assert layers_of(path) == {"work": 1, "roads": 2, "dh": 2}


def pair_in(folder, crs):
    noise = np.random.default_rng(1).normal(0, 0.5, (100, 100))
    return {
        name: write_raster(folder / f"{name}.tif", mountains(100) + each, crs=crs)
        for name, each in (("DEM", noise + 3), ("REFERENCE", 0))
    }


@pytest.fixture(scope="module")
def aligned(run, tmp_path_factory):
    return run("coregister", **pair_in(tmp_path_factory.mktemp("aligned"), "EPSG:32632"), OUTPUT_PLOT=None)


def sigma_from(run, difference, folder, crs="EPSG:32632"):
    """Of a large square under a long range, which is far less if the alignment's record is known."""
    given = {
        "MODEL": write_model(folder / "long.json", ("spherical", 9000, 1)),
        "POLYGONS": write_features(folder / "square.gpkg", [box(10, 10, 80, 80)], crs),
    }
    result = run("polygons", DIFFERENCE=difference, **given, OUTPUT_REPORT=None)
    return read_features(result["OUTPUT"])[0]["dh_sigma"], result.warnings


@pytest.mark.parametrize(
    "crs", ["EPSG:5555", "EPSG:32632+5773", "+proj=tmerc +lon_0=9.3 +k=0.9996 +x_0=500000 +ellps=GRS80"]
)
def test_a_record_survives_in_any_crs_and_is_dropped_when_reprojected(run, tmp_path, crs):
    difference = run("coregister", **pair_in(tmp_path, crs), OUTPUT_PLOT=None)["OUTPUT_DIFFERENCE"]
    sigma, warnings = sigma_from(run, difference, tmp_path, crs)
    assert (
        sigma < 0.1
        and "reprojected" not in warnings
        and not gdal.Open(difference).GetSpatialRef().IsCompound()
    )
    gdal.Warp(moved := str(tmp_path / "moved.tif"), difference, dstSRS="EPSG:32633")
    os.remove(tmp_path / "square.gpkg")
    assert "reprojected" in sigma_from(run, moved, tmp_path, crs)[1]


@pytest.mark.parametrize("ending", ["img", "asc", "gpkg", "nc", "bil", "sdat", "rst", "xyz", "png", "jpg"])
def test_other_raster_formats_keep_the_values_and_the_record_or_say_so(run, aligned, tmp_path, ending):
    try:
        result = run(
            "coregister",
            **pair_in(tmp_path, "EPSG:32632"),
            OUTPUT=None,
            OUTPUT_PLOT=None,
            OUTPUT_DIFFERENCE=str(tmp_path / f"d.{ending}"),
        )
    except QgsProcessingException as refusal:
        assert ending in ("png", "jpg") and ".tif" in str(refusal) and not list(tmp_path.glob("d.*"))
        return
    np.testing.assert_allclose(
        read_raster(result["OUTPUT_DIFFERENCE"]), read_raster(aligned["OUTPUT_DIFFERENCE"]), atol=1e-5
    )
    kept = sigma_from(run, result["OUTPUT_DIFFERENCE"], tmp_path)[0] < 0.1
    assert kept != ("did not keep" in result.warnings and "records" in result.warnings) and (
        kept or ending != "img"
    )


def test_stale_overviews_and_statistics_go_with_the_raster(run, inputs, tmp_path):
    path = write_raster(tmp_path / "filled.tif", np.full((60, 60), 99))
    dataset = gdal.Open(path)
    dataset.BuildOverviews("NEAREST", [2])
    dataset.GetRasterBand(1).ComputeStatistics(False)
    del dataset
    assert len(contents(tmp_path)) == 3
    run("polygons", **inputs, OUTPUT_FILLED=path)
    assert list(contents(tmp_path)) == ["filled.tif"]
