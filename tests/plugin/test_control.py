"""`aligntopoints`, and what `checkpoints` says of shifts and standards, in real QGIS."""

from pathlib import Path

import numpy as np
import pytest
from qgis.core import QgsProcessingException
from scipy.ndimage import map_coordinates

from dem_uncertainty.core import load_model
from support.arrays import mountains
from support.files import NORTH, WEST, read_features, read_raster, real, write_features, write_raster

GROUND = mountains(150)
ROWS, COLS = np.random.default_rng(0).uniform(8, 142, (2, 300))
HEIGHTS = map_coordinates(GROUND, [ROWS - 0.5, COLS - 0.5]) + np.random.default_rng(1).normal(0, 0.1, 300)


def control(path, heights=HEIGHTS, east=12, north=-9, **columns):
    places = [f"POINT({WEST + 10 * col + east} {NORTH - 10 * row + north})" for row, col in zip(ROWS, COLS)]
    return write_features(path, places[: len(heights)], z=heights.tolist(), **columns)


def test_a_dem_in_feet_is_moved_and_its_blunder_listed_and_others_can_follow(run, tmp_path):
    dem, heights = (
        write_raster(tmp_path / "dem.tif", GROUND / 0.3048, unit="ft"),
        HEIGHTS + 1.5 + 20 * (np.arange(300) == 7),
    )
    points = control(tmp_path / "p.gpkg", heights, beam=[f"gt{n % 4}" for n in range(300)])
    result = run("aligntopoints", DEM=dem, POINTS=points, TRACK_FIELD="beam")
    for axis, wanted in zip("XYZ", (12, -9, 1.5)):
        assert abs(result[f"SHIFT_{axis}"] - wanted) < 3.5 * result[f"SHIFT_{axis}_SIGMA"] < 0.2
    assert "each of 4 tracks" in result.log and "Blunders" in Path(result["OUTPUT_REPORT"]).read_text()
    assert [n for n, row in enumerate(read_features(result["OUTPUT_POINTS"])) if row["blunder"]] == [7]
    assert load_model(result["OUTPUT_MODEL"]).variance ** 0.5 == pytest.approx(result["RMSE"], rel=0.3)
    check = run(
        "checkpoints",
        DEM=result["OUTPUT"],
        POINTS=control(tmp_path / "q.gpkg", HEIGHTS + 1.5),
        OUTPUT_REPORT=None,
    )
    assert check["RMSE"] == pytest.approx(result["RMSE"], rel=0.05) and check["SHIFT_SHARE"] == 0
    again = run("applyalignment", INPUT=dem, ALIGNED=result["OUTPUT"], IS_HEIGHT=True)
    np.testing.assert_allclose(read_raster(again["OUTPUT"]), read_raster(result["OUTPUT"]), atol=0.01)


def test_a_handful_gives_an_offset_and_two_give_a_message(run, tmp_path):
    dem = write_raster(tmp_path / "dem.tif", GROUND)
    result = run("aligntopoints", DEM=dem, POINTS=control(tmp_path / "four.gpkg", HEIGHTS[:4] + 47, 0, 0))
    assert (result["SHIFT_X"], result["VERDICT"]) == (0, "caution") and not result["SHIFT_X_SIGMA"]
    np.testing.assert_allclose(read_raster(result["OUTPUT"]) - GROUND, result["SHIFT_Z"], atol=1e-3)
    assert abs(result["SHIFT_Z"] - 47) < 0.3 and "geoid" in result.warnings
    with pytest.raises(QgsProcessingException, match=r"Too few points of 'two'.*At least 3"):
        run("aligntopoints", DEM=dem, POINTS=control(tmp_path / "two.gpkg", HEIGHTS[:2]))


def test_points_that_fit_exactly_give_the_offset_and_no_model(run, tmp_path):
    dem = write_raster(tmp_path / "dem.tif", 100 + np.indices((150, 150))[1] + 0.5)
    result = run("aligntopoints", DEM=dem, POINTS=control(tmp_path / "p.gpkg", 102 + COLS, 0, 0))
    assert [result[f"SHIFT_{axis}"] for axis in "XYZ"] == pytest.approx([0, 0, 2], abs=1e-4)
    assert "OUTPUT_MODEL" not in result and "no error model" in result.warnings


def test_real_lidar_is_put_back_in_place(run, tmp_path):
    x, y, z = np.loadtxt(real("lidar/coromandel_ground.csv"), delimiter=",", skiprows=1).T
    for name, table in (("made", np.c_[x - 2, y + 1.5, z - 0.7][::2]), ("control", np.c_[x, y, z][1::2])):
        np.savetxt(tmp_path / f"{name}.csv", table, "%.3f", ",", header="x,y,z", comments="")
    dem = run(
        "tin",
        POINTS=str(tmp_path / "made.csv"),
        POINTS_CRS="EPSG:2193",
        SIGMA_Z=0.05,
        PIXEL_SIZE=1,
        OUTPUT_MODEL=None,
    )
    result = run("aligntopoints", DEM=dem["OUTPUT"], POINTS=str(tmp_path / "control.csv"), OUTPUT_POINTS=None)
    np.testing.assert_allclose([result[f"SHIFT_{axis}"] for axis in "XYZ"], (2, -1.5, 0.7), atol=0.06)


def test_checkpoints_see_a_shift_and_state_the_accuracy(run, tmp_path):
    dem, green = write_raster(tmp_path / "dem.tif", GROUND), np.arange(300) < 20
    shifted = run("checkpoints", DEM=dem, POINTS=control(tmp_path / "p.gpkg"), OUTPUT_REPORT=None)
    assert shifted["SHIFT_SHARE"] > 0.95 and "aligntopoints" in shifted.warnings and not shifted["VVA"]
    assert (
        shifted["NVA"] == pytest.approx(shifted["RMSE"]) and "All points were counted" in shifted["STATEMENT"]
    )

    points = control(tmp_path / "q.gpkg", HEIGHTS - 0.5 * green, 0, 0, cover=np.where(green, 4, 1).tolist())
    result = run(
        "checkpoints",
        DEM=dem,
        POINTS=points,
        COVER_FIELD="cover",
        VEGETATED="4",
        POINTS_RMSE=0.1,
        ACCURACY_CLASS=33.3,
        OUTPUT=None,
    )
    residuals = map_coordinates(GROUND, [ROWS - 0.5, COLS - 0.5], order=1) - HEIGHTS + 0.5 * green
    assert [result["NVA"], result["VVA"]] == pytest.approx(
        [np.sqrt(np.mean(residuals[each] ** 2) + 0.01) for each in (~green, green)], abs=1e-3
    )
    assert (
        "20 vegetated check points" in result.warnings
        and "meets the 33.3 cm class" in Path(result["OUTPUT_REPORT"]).read_text()
    )
