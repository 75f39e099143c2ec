import json
from pathlib import Path

import numpy as np
import pytest
from qgis.core import QgsProcessingException

from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.model.file import load_model
from support.files import box, read_raster, real, write_features, write_raster
from support.noise_scenes import EQUATION_16, PIXEL, noise, scene, spectral, stacked_scene

GAUSSIAN = {"CORRELATION": 1, "OUTPUT_REPORT": None}
WHITE = {"CORRELATION": 3, "OUTPUT_REPORT": None}


@pytest.fixture(scope="module")
def stacked(run, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stacked")
    heights, _, stack, sigma = stacked_scene(1, size=550)
    heights[100:110, 505:520] = sigma[100:110, 505:520] = np.nan
    dem = write_raster(folder / "a <dem> & $x$.tif", heights, PIXEL)
    count = write_raster(folder / "count.tif", stack, PIXEL, dtype=np.int16)
    return run("noreference", DEM=dem, STACK_COUNT=count, MOST_PATCHES=800), dem, count, sigma


@pytest.mark.long
def test_equation_16_is_found_and_mapped_across_tiles(stacked):
    result, _, _, sigma = stacked
    function = json.loads(Path(result["OUTPUT_MODEL"]).read_text())["precision"]
    assert function["powers"] == [[0, 0], [0, -1], [2, 0], [2, -1]]
    assert function["values"][1::2] == pytest.approx(EQUATION_16[1::2], rel=0.1)
    np.testing.assert_allclose(read_raster(result["OUTPUT"]), sigma, rtol=0.1)
    assert result["CORRELATION_WIDTH"] == pytest.approx(0.6 * PIXEL, rel=0.1)


def test_applymodel_reproduces_the_raster(run, stacked):
    result, dem, count, _ = stacked
    applied = run("applymodel", MODEL=result["OUTPUT_MODEL"], TERRAIN=dem, PREDICTORS=[count])
    np.testing.assert_array_equal(read_raster(applied["OUTPUT"]), read_raster(result["OUTPUT"]))


def test_report_model_and_polygons_all_say_lower_bound(run, stacked, tmp_path):
    result, dem, *_ = stacked
    report = Path(result["OUTPUT_REPORT"]).read_text(encoding="utf-8")
    for words in ("lower bound", "1 + 1/N + Z² + Z²/N", "R²", "Partial residuals", "a &lt;dem&gt; &amp; $x$"):
        assert words in report
    assert report.count("<img") == 4
    assert "lower bound" in Path(result["OUTPUT_MODEL"]).read_text()
    outline = write_features(tmp_path / "p.gpkg", [box(5, 5, 30, 30, PIXEL)])
    inputs = {"MODEL": result["OUTPUT_MODEL"], "PRECISION": result["OUTPUT"]}
    assert "lower bound" in run("polygons", POLYGONS=outline, DIFFERENCE=dem, **inputs).warnings


@pytest.fixture(scope="module")
def hidden(run, tmp_path_factory):
    heights, _ = scene(5, relief=30, sigma=0.5, size=132)
    dem = write_raster(tmp_path_factory.mktemp("hidden") / "dem.tif", heights, PIXEL)
    return run("noreference", DEM=dem, CORRELATION=3), dem


def test_a_bound_is_marked_in_the_outputs_the_model_and_the_report_with_its_patches(hidden, stacked):
    result, _ = hidden
    assert (result["IS_BOUND"], stacked[0]["IS_BOUND"], result["RESOLUTION"]) == (1, 0, 2 * PIXEL)
    assert load_model(result["OUTPUT_MODEL"]).is_bound and not load_model(stacked[0]["OUTPUT_MODEL"]).is_bound
    report = Path(result["OUTPUT_REPORT"]).read_text(encoding="utf-8")
    assert (
        "is at most σ" in report and "What became of each patch" in report and result["VERDICT"] == "caution"
    )


@pytest.mark.parametrize(
    ("algorithm", "given"),
    [("polygons", "MODEL"), ("stockpile", "MODEL"), ("upscale", "MODEL"), ("upscale", "PRECISION")],
)
def test_whatever_averages_with_it_warns_of_a_lower_limit_and_of_the_bound(
    run, hidden, tmp_path, algorithm, given
):
    result, dem = hidden
    outline = write_features(tmp_path / "p.gpkg", [box(40, 40, 30, 30, PIXEL)])
    inputs = {
        "polygons": {"POLYGONS": outline, "DIFFERENCE": dem},
        "upscale": {"DEM": dem, "FACTOR": 12},
        "stockpile": {"DEM": dem, "POLYGONS": outline},
    }[algorithm]
    errors = {given: result["OUTPUT_MODEL" if given == "MODEL" else "OUTPUT"]}
    warnings = run(algorithm, **inputs, **errors, OUTPUT_REPORT=None).warnings
    assert "short-range noise only" in warnings and "lower limit" in warnings and "upper bound" in warnings


@pytest.mark.long
def test_whole_metres_are_a_nugget_through_the_command_line(qgis_process, tmp_path):
    heights, _ = scene(2, relief=0.2, sigma=0.7, size=220)
    dem = write_raster(tmp_path / "dem.tif", np.rint(heights), PIXEL, dtype=np.int16)
    result = qgis_process("noreference", DEM=dem, OUTPUT_MODEL=tmp_path / "m.json")
    own, nugget = json.loads((tmp_path / "m.json").read_text())["components"]
    assert (nugget["model"], nugget["variance"]) == ("nugget", pytest.approx(1 / 12))
    assert own["variance"] ** 0.5 == pytest.approx(0.7, rel=0.05)
    assert own["range"] == pytest.approx(8**0.5 * result["CORRELATION_WIDTH"])
    assert result["SIGMA"] == pytest.approx(np.sqrt(0.49 + 1 / 12), rel=0.05)
    assert result["CORRELATION_WIDTH"] == pytest.approx(0.8 * PIXEL, rel=0.1)


def test_degrees_give_a_width_in_ground_metres(run, tmp_path):
    rng, grid = np.random.default_rng(3), Grid(165, 165, 15.5, 30.95)
    heights = 0.3 * spectral(grid, rng, 0.8) + 2 * noise(grid, rng, "gaussian", 20)
    transform = (10, 1 / 3600, 0, 60.02, 0, -1 / 3600)
    dem = write_raster(tmp_path / "dem.tif", heights, crs="EPSG:4326", transform=transform)
    result = run("noreference", DEM=dem, **GAUSSIAN)
    assert (result["SIGMA"], result["CORRELATION_WIDTH"]) == pytest.approx((2, 20), rel=0.05)


def test_feet_fills_water_and_masked_terrain_leave_the_result_right(run, tmp_path):
    heights, _ = scene(4, relief=0.3, width=0.6, size=187)
    heights[:60] += np.random.default_rng(4).normal(0, 9, (60, 187))
    heights[150:, :70] = 480
    feet = heights / 0.3048
    feet[100:105, 100:140] = -9999
    place = (1e6, PIXEL / 0.3048, 0, 1e6, 0, -PIXEL / 0.3048)
    dem = write_raster(tmp_path / "dem.tif", feet, crs="EPSG:2994", transform=place)
    stable = write_raster(
        tmp_path / "s.tif", np.indices(feet.shape)[0] >= 60, crs="EPSG:2994", transform=place
    )
    result = run("noreference", DEM=dem, STABLE_RASTER=stable, **GAUSSIAN)
    assert (result["SIGMA"], result["CORRELATION_WIDTH"]) == pytest.approx((2, 18), rel=0.05)
    assert "fill value -9999" in result.warnings
    np.testing.assert_allclose(
        read_raster(result["OUTPUT"]), np.where(feet < 0, np.nan, result["SIGMA"]), 1e-5
    )


@pytest.mark.parametrize(
    ("heights", "words"),
    [
        (np.full((99, 99), np.nan), "'dem' has no data"),
        (np.full((99, 99), 7.0), "81 flattened; 0 usable"),
        (np.indices((99, 99)).sum(axis=0) * 0.37, "81 flattened; 0 usable"),
        (np.random.default_rng(0).normal(size=(15, 15)), "Too few valid pixels in 'dem'"),
        (np.random.default_rng(0).normal(size=(5, 400)), "gave 0 patches"),
    ],
)
def test_a_dem_that_says_nothing_gets_a_message_and_no_output(run, tmp_path, heights, words):
    with pytest.raises(QgsProcessingException, match=words):
        run("noreference", DEM=write_raster(tmp_path / "dem.tif", heights), OUTPUT=str(tmp_path / "out.tif"))
    assert not (tmp_path / "out.tif").exists()


def test_noise_added_to_real_terrain_is_recovered(run, tmp_path):
    heights = read_raster(real("exploradores/AST_L1A_00303182012144228_Z.tif"))
    heights += 10 * noise(Grid(*heights.shape, 30.0, 30.0), np.random.default_rng(5), "gaussian", 18)
    result = run(
        "noreference", DEM=write_raster(tmp_path / "dem.tif", heights, 30), MOST_PATCHES=500, **GAUSSIAN
    )
    assert (result["SIGMA"], result["CORRELATION_WIDTH"]) == pytest.approx((10, 18), rel=0.05)


def test_each_kind_of_real_raster_gives_a_number_or_a_message(run):
    files = [each for each in Path(real("")).rglob("*") if each.suffix in (".tif", ".asc", ".nc")]
    kinds = {each if each.parent.name == "odd-forms" else each.parent: each for each in sorted(files)}
    files = [each for each in kinds.values() if each.parent.name in ("odd-forms", "marengo", "sulphur-creek")]
    assert len(files) > 8
    for file in files:
        try:
            outcome = run("noreference", DEM=str(file), MOST_PATCHES=100, **WHITE)["SIGMA"] > 0
        except QgsProcessingException as error:
            outcome = file.stem in str(error)
        assert outcome, file


@pytest.mark.parametrize(
    ("file", "bound", "sigma", "resolution"),
    [
        # The limits of σ come from the other surveys of each place.
        ("fort-bragg/elevation_2004.tif", 1, (0.065, 0.2), (10, 20)),
        ("fort-bragg/elevation_2016.tif", 0, (0.017 / 1.5, 0.017 * 1.5), (5, 9)),
        ("chillan/IGM_1954.tif", 0, (2, 5.9), (90, 200)),
    ],
)
def test_real_dems_get_an_estimate_or_a_bound_that_other_surveys_bear_out(
    run, file, bound, sigma, resolution
):
    result = run("noreference", DEM=real(file), OUTPUT_REPORT=None)
    assert result["IS_BOUND"] == bound and sigma[0] < result["SIGMA"] < sigma[1]
    assert resolution[0] < result["RESOLUTION"] < resolution[1]
