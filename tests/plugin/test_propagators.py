import re
from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsProcessingException
from scipy import ndimage, stats

from dem_uncertainty.core.model.file import load_model
from support.arrays import resampled_variance
from support.files import (
    NORTH,
    WEST,
    box,
    read_features,
    read_raster,
    real,
    write_features,
    write_model,
    write_raster,
)

# What each algorithm needs besides a DEM and a model, and its main raster.
NEEDS = {
    "errorfields": ({"ADD_TO_DEM": False}, "OUTPUT"),
    "terrainuncertainty": ({}, "OUTPUT_SLOPE"),
    "floodprobability": ({"LEVEL": 104, "OUTPUT_PLOT": None}, "OUTPUT"),
    "upscale": ({"FACTOR": 4, "OUTPUT_PLOT": None}, "OUTPUT_PRECISION"),
}
PARTS = (("gaussian", 40, 2.0), ("spherical", 150, 0.5, False))
HILL = 100 + np.add.outer(0.2 * np.arange(18), 0.3 * np.arange(22))
SIGMA = 1 + np.add.outer(0.1 * np.arange(18), np.zeros(22))


@pytest.fixture
def inputs(tmp_path):
    return {
        "DEM": write_raster(tmp_path / "dem.tif", HILL),
        "MODEL": write_model(tmp_path / "m.json", *PARTS),
    }


@pytest.fixture(params=NEEDS)
def propagate(request, run, inputs):
    """One of the four algorithms on the hill, with some inputs changed. Its main raster is `values`."""
    needs, output = NEEDS[request.param]

    def call(**changes):
        results = run(request.param, **{**inputs, "REALISATIONS": 6, **needs, **changes})
        results.values = read_raster(results[output])
        return results

    return call


def test_other_forms_of_the_same_dem_give_the_same_result(propagate, tmp_path):
    holed = np.where(np.eye(18, 22, 3), np.nan, HILL)
    clean = propagate(DEM=write_raster(tmp_path / "clean.tif", holed)).values
    assert np.isfinite(clean).mean() > 0.9
    foot, south_up = 1200 / 3937, (WEST, 10, 0, NORTH - 180, 0, 10)
    forms = {
        "fill value": write_raster(tmp_path / "é <fill>.tif", np.nan_to_num(holed, nan=-9999)),
        "US survey foot": write_raster(tmp_path / "feet.tif", holed / foot, 10 / foot, "EPSG:2227",
                                       (6e6, 10 / foot, 0, 2e6, 0, -10 / foot)),
        "centimetre": write_raster(tmp_path / "cm.tif", np.nan_to_num(np.rint(holed * 100)), nodata=0, unit="cm",
                                   dtype=np.uint16),
        "22 × 18": write_raster(tmp_path / "flipped.tif", holed[::-1], transform=south_up),
        "no CRS": write_raster(tmp_path / "bare.tif", holed, crs=None),
    }  # fmt: skip
    for words, path in forms.items():
        result = propagate(DEM=path)
        np.testing.assert_allclose(result.values, clean, atol=2e-3, err_msg=words)
        assert words in result.log


def test_degrees_give_what_their_ground_size_gives(propagate, tmp_path):
    # On WGS 84 at 60° N, a degree is 55,800 m along the parallel and 111,412 m along the meridian.
    degrees = write_raster(
        tmp_path / "deg.tif", HILL, crs="EPSG:4326", transform=(10, 2e-4, 0, 60.0018, 0, -2e-4)
    )
    metres = write_raster(tmp_path / "m.tif", HILL, transform=(WEST, 11.16, 0, NORTH, 0, -22.2824))
    np.testing.assert_allclose(propagate(DEM=degrees).values, propagate(DEM=metres).values, atol=5e-3)


def test_a_difference_of_equally_precise_dems_is_halved_once(propagate, tmp_path):
    half = write_model(tmp_path / "half.json", ("gaussian", 40, 1.0), ("spherical", 150, 0.25, False))
    saying = write_model(tmp_path / "saying.json", *PARTS, same_precision=True)
    both, one = write_raster(tmp_path / "both.tif", SIGMA), write_raster(tmp_path / "one.tif", SIGMA / 2**0.5)
    wanted = propagate(MODEL=half, PRECISION=one).values
    gdal.Open(one, gdal.GA_Update).SetMetadataItem(
        "DEM_UNCERTAINTY_SIGMA_OF", "one of two equally precise DEMs"
    )
    for changes in (
        {"SAME_PRECISION": True, "PRECISION": both},
        {"MODEL": saying, "PRECISION": one},
        {"MODEL": saying, "SAME_PRECISION": True, "PRECISION": both},
    ):
        result = propagate(**changes)
        np.testing.assert_allclose(result.values, wanted, atol=1e-3)
        assert "halved" in result.log
    assert not np.allclose(propagate(PRECISION=both).values, wanted, atol=1e-2)


def test_bad_requests_are_refused_with_the_cause(propagate, inputs, tmp_path):
    void = write_raster(tmp_path / "void.tif", HILL * np.nan)
    away = write_raster(tmp_path / "away.tif", SIGMA, transform=(WEST + 9000, 10, 0, NORTH, 0, -10))
    for changes, message in (
        ({"REALISATIONS": 10**9}, "396,000,000,000 simulated values.*65,535"),
        ({"DEM": void}, "'void' has no data"),
        ({"PRECISION": void}, "'void' has a value at 0 of the 396"),
        ({"PRECISION": away}, "do not overlap"),
        ({"PRECISION": write_raster(tmp_path / "signed.tif", SIGMA - 2)}, "'signed' holds negative"),
        ({"OUTPUT": inputs["DEM"], "OUTPUT_SLOPE": inputs["DEM"]}, "input"),
    ):
        with pytest.raises(QgsProcessingException, match=message):
            propagate(**changes)


def test_a_precision_raster_on_another_grid_or_with_gaps(propagate, tmp_path):
    coarse = propagate(
        PRECISION=write_raster(
            tmp_path / "coarse.tif",
            np.full((11, 13), 2.5**0.5),
            transform=(WEST - 20, 20, 0, NORTH + 20, 0, -20),
        )
    )
    np.testing.assert_allclose(
        coarse.values,
        propagate(PRECISION=write_raster(tmp_path / "s.tif", 0 * HILL + 2.5**0.5)).values,
        atol=1e-4,
    )
    part = propagate(PRECISION=write_raster(tmp_path / "part.tif", SIGMA[:8] / 2))
    assert "no value at 220 of the 396" in part.warnings
    assert "below the 0.707 m" in part.warnings
    typical = np.where(np.arange(18)[:, None] < 8, SIGMA / 2, np.sqrt(np.mean(SIGMA[:8] ** 2)) / 2)
    np.testing.assert_allclose(
        part.values, propagate(PRECISION=write_raster(tmp_path / "whole.tif", typical)).values, atol=1e-3
    )


def test_progress_is_steady_and_cancel_leaves_nothing(propagate, log, tmp_path):
    steps = []
    log.progressChanged.connect(steps.append)
    propagate(feedback=log, REALISATIONS=60)
    assert np.diff([0, *steps]).min() >= 0
    assert np.diff([0, *steps]).max() < 10
    log.setProgress(0)
    log.progressChanged.connect(lambda percent: percent > 30 and log.cancel())
    (folder := tmp_path / "out").mkdir()
    with pytest.raises(QgsProcessingException, match="Cancelled"):
        propagate(
            feedback=log, REALISATIONS=60, OUTPUT=str(folder / "a.tif"), OUTPUT_SLOPE=str(folder / "b.tif")
        )
    assert steps[-1] < 35
    assert list(folder.iterdir()) == []


def test_fields_keep_the_dems_unit_and_the_seed(run, inputs, tmp_path):
    inputs["DEM"] = write_raster(tmp_path / "feet.tif", HILL, unit="ft")
    added = run("errorfields", **inputs, REALISATIONS=3)["OUTPUT"]
    alone = read_raster(run("errorfields", **inputs, REALISATIONS=5, ADD_TO_DEM=False)["OUTPUT"])
    np.testing.assert_allclose(read_raster(added), HILL + alone[:3] / 0.3048, atol=1e-4)
    assert (dataset := gdal.Open(added)).GetRasterBand(3).GetUnitType() == "foot", dataset
    assert not np.allclose(
        read_raster(run("errorfields", **inputs, REALISATIONS=3, SEED=1)["OUTPUT"]), read_raster(added)
    )


def test_fields_have_no_seam_between_tiles(run, tmp_path):
    dem, model = (
        write_raster(tmp_path / "dem.tif", np.zeros((40, 1100))),
        write_model(tmp_path / "m.json", ("spherical", 1e5, 1)),
    )
    steps = np.mean(
        np.diff(read_raster(run("errorfields", DEM=dem, MODEL=model)["OUTPUT"])) ** 2, axis=(0, 1)
    )
    assert steps.mean() / 2 == pytest.approx(1.5e-4, rel=0.03)
    assert steps.max() < 1.5 * steps.mean()


def test_terrain_equals_gdaldem_on_the_simulated_dems(run, inputs, tmp_path):
    inputs.update(REALISATIONS=41, PRECISION=write_raster(tmp_path / "sigma.tif", SIGMA))
    details = {f"OUTPUT_{n}_DETAIL": str(tmp_path / f"{n}.tif") for n in ("SLOPE", "NORTHNESS", "EASTNESS")}
    result, dems = run("terrainuncertainty", **inputs, **details), run("errorfields", **inputs)["OUTPUT"]

    def attributes(path, band):
        slope, aspect = (
            gdal.DEMProcessing("", path, kind, format="MEM", band=band).ReadAsArray()[1:-1, 1:-1]
            for kind in ("slope", "aspect")
        )
        return slope, np.cos(np.radians(aspect)), np.sin(np.radians(aspect))

    simulated = np.array([attributes(dems, band) for band in range(1, 42)]).swapaxes(0, 1)
    for name, values, own in zip(details, simulated, attributes(inputs["DEM"], 1)):
        low, high = stats.mstats.mquantiles(values.reshape(41, -1), [0.16, 0.84], 3 / 8, 3 / 8, 0).reshape(
            2, 16, 20
        )
        np.testing.assert_allclose(
            read_raster(result[name])[:, 1:-1, 1:-1], [values.mean(0) - own, low, high], atol=2e-3
        )
        np.testing.assert_allclose(read_raster(result[name[:-7]])[1:-1, 1:-1], (high - low) / 2, atol=2e-3)
    assert "only 41 realisation" in result.warnings


def test_a_dem_one_pixel_wide_has_no_slope(run, inputs, tmp_path):
    with pytest.raises(QgsProcessingException, match="'strip' has neighbours"):
        run("terrainuncertainty", MODEL=inputs["MODEL"], DEM=write_raster(tmp_path / "strip.tif", HILL[:1]))


def test_flood_without_sources_is_normal(run, inputs, tmp_path):
    result = run("floodprobability", **inputs, LEVEL=104, OUTPUT_TABLE=str(tmp_path / "areas.gpkg"))
    np.testing.assert_allclose(read_raster(result["OUTPUT"]), stats.norm.cdf(104, HILL, 2.5**0.5), atol=1e-5)
    areas = [row["area_m2"] for row in read_features(result["OUTPUT_TABLE"])]
    assert (len(areas), np.mean(areas)) == (200, pytest.approx(result["AREA_MEAN"]))
    low, high = (result[f"AREA_{end}"] for end in ("LOW", "HIGH"))
    assert sorted(areas)[4] <= low <= sorted(areas)[5] and sorted(areas)[-6] <= high <= sorted(areas)[-5]
    assert result["AREA_SIGMA"] == pytest.approx(np.std(areas, ddof=1))
    assert result["AREA_LOW"] < 100 * read_raster(result["OUTPUT"]).sum() < result["AREA_HIGH"]
    assert "Flooded area at 104 m" in Path(result["OUTPUT_PLOT"]).read_text()
    assert "far below all of 'dem'" in run("floodprobability", **inputs, LEVEL=0).warnings


def test_a_dyke_keeps_the_hollow_behind_it_dry(run, tmp_path):
    heights = np.tile([-9.0] * 4 + [30] + [-9] * 5, (8, 1))
    heights[:, 0] = np.nan
    inputs = {
        "DEM": write_raster(tmp_path / "dem.tif", heights),
        "MODEL": write_model(tmp_path / "m.json", ("nugget", 0, 1)),
        "LEVEL": 0,
        "OUTPUT_PLOT": None,
    }

    def flood(name, geometry, **options):
        return run(
            "floodprobability", **inputs, SOURCES=write_features(tmp_path / name, [geometry], **options)
        )

    # The second point is the first, in UTM 32 with its false northing for the south.
    for result in (
        flood("point.gpkg", f"POINT({WEST + 25} {NORTH - 35})"),
        flood("moved.gpkg", f"MULTIPOINT({WEST + 25} {NORTH + 1e7 - 35})", crs="EPSG:32732"),
        flood("sea.gpkg", box(-5, 0, 6, 8)),
    ):
        np.testing.assert_array_equal(read_raster(result["OUTPUT"])[3], [np.nan, 1, 1, 1] + [0] * 6)
        assert (result["AREA_MEAN"], result["AREA_SIGMA"]) == (2400, 0)
    assert "Nothing floods" in flood("crest.gpkg", f"POINT({WEST + 45} {NORTH - 35})").warnings
    with pytest.raises(QgsProcessingException, match="No feature of 'far' lies on 'dem'"):
        flood("far.gpkg", box(50, 50, 2, 2))


def test_the_level_may_be_in_the_dems_unit(run, inputs, tmp_path):
    inputs.update(
        DEM=write_raster(tmp_path / "feet.tif", HILL / 0.3048, unit="ft"), OUTPUT_PLOT=None, REALISATIONS=5
    )
    metres = run("floodprobability", **inputs, LEVEL=104)
    feet = run("floodprobability", **inputs, LEVEL=104 / 0.3048, LEVEL_IN_DEM_UNIT=True)
    np.testing.assert_allclose(read_raster(feet["OUTPUT"]), read_raster(metres["OUTPUT"]), atol=1e-5)
    assert "341.207 in the DEM's unit" in metres.warnings


def test_west_africa_on_the_command_line(run, qgis_process, tmp_path):
    result = qgis_process(
        "upscale",
        DEM=write_raster(tmp_path / "dem.tif", np.zeros((120, 120)), 30),
        MODEL=run("definemodel", PRESET=3, OUTPUT_PLOT=None)["OUTPUT_MODEL"],
        FACTOR=30,
        REALISATIONS=200,
        OUTPUT_PRECISION=tmp_path / "sigma.tif",
        OUTPUT_REALISATIONS=tmp_path / "bands.tif",
        OUTPUT_PLOT=tmp_path / "curve.png",
    )
    assert (result["NEIGHBOUR_SIGMA"], result["PROBABILITY_WITHIN"]) == pytest.approx(
        (0.9136, 0.7263), abs=5e-5
    )
    bands = read_raster(result["OUTPUT_REALISATIONS"])
    assert np.diff(bands).std() == pytest.approx(0.9136, rel=0.05)
    assert bands.std() == pytest.approx(read_raster(result["OUTPUT_PRECISION"]).mean(), rel=0.06)


def test_block_sigma_feels_the_outliers_and_a_huge_block_is_refused(run, inputs, tmp_path):
    tails = [{"model": "nugget", "variance": 3}]
    inputs.update(MODEL=write_model(tmp_path / "t.json", ("nugget", 0, 1), tails=tails), OUTPUT_PLOT=None)
    result = run("upscale", **inputs, FACTOR=4, REALISATIONS=0)
    np.testing.assert_allclose(
        read_raster(result["OUTPUT_PRECISION"])[[0, 0, -1], [0, -1, -1]], [0.5, 0.5**0.5, 1]
    )
    assert "OUTPUT_REALISATIONS" not in result
    assert "No two whole blocks" in run("upscale", **inputs, FACTOR=50).warnings
    with pytest.raises(QgsProcessingException, match="limit is 100,000"):
        run("upscale", **inputs, FACTOR=10**9)


def test_oetztal_in_degrees(run):
    dem = real("oetztal/srtm_oetztal.tif")
    parts = ["exponential", 300, 2.65**2, "yes", "exponential", 3000, 2.06**2, "yes"]
    inputs = {"DEM": dem, "MODEL": run("definemodel", COMPONENTS=parts, OUTPUT_PLOT=None)["OUTPUT_MODEL"]}
    errors = read_raster(run("errorfields", **inputs, REALISATIONS=3)["OUTPUT"]) - read_raster(dem)
    for axis, metres in ((2, 63.6), (1, 92.6)):
        wanted = 2.65**2 * (1 - np.exp(-metres / 100)) + 2.06**2 * (1 - np.exp(-metres / 1000))
        assert np.mean(np.diff(errors, axis=axis) ** 2) / 2 == pytest.approx(wanted, rel=0.02)
    # The preset is those components on 30 m pixels, and each of these is the mean of about two by three.
    preset = run("definemodel", PRESET=0, OUTPUT_PLOT=None)["OUTPUT_MODEL"]
    errors = read_raster(
        run("errorfields", DEM=dem, MODEL=preset, REALISATIONS=3, ADD_TO_DEM=False)["OUTPUT"]
    )
    wanted = resampled_variance(
        np.array([[1.0, -1]]), load_model(preset).components, (63.6 / 30, 92.6 / 30), 30
    )
    assert np.mean(np.diff(errors) ** 2) == pytest.approx(wanted, rel=0.02)
    coarse = read_raster(run("upscale", **inputs, FACTOR=10, REALISATIONS=0, OUTPUT_PLOT=None)["OUTPUT"])
    assert coarse[-1, -1] == pytest.approx(read_raster(dem)[440:, 580:].mean())


@pytest.mark.parametrize(
    ("kind", "value"), [(None, 0.5), (1, 0.5), (2, 0.5 * stats.norm.ppf(0.95)), (3, 0.98)]
)
def test_a_plain_accuracy_is_the_model_that_it_stands_for(propagate, tmp_path, kind, value):
    model = write_model(tmp_path / "same.json", ("exponential", 60, 0.25))
    stated = propagate(MODEL=None, SIGMA=value, SIGMA_KIND=kind, RANGE=60)
    np.testing.assert_allclose(stated.values, propagate(MODEL=model).values, rtol=1e-3, atol=1e-4)
    assert "σ = 0.5" in stated.log and "The range matters" in stated.log and "range" not in stated.warnings


def test_without_a_range_the_guess_and_its_weight_are_told(run, tmp_path):
    level = {
        "DEM": write_raster(tmp_path / "level.tif", np.zeros((240, 240))),
        "SIGMA": 0.15,
        "REALISATIONS": 30,
    }
    result = run("errorfields", **level, ADD_TO_DEM=False)
    slopes, means = (
        float(re.search(rf"{words} has σ = [\d.]+, ([\d.]+)", result.warnings)[1])
        for words in ("slope", "300 m")
    )
    fields = gdal.Open(result["OUTPUT"]).ReadAsArray()
    horn = ndimage.correlate(fields, np.outer([1, 2, 1], [-1, 0, 1])[None] / 80)[:, 1:-1, 1:-1]
    assert result["VERDICT"] == "caution" and np.degrees(horn.std()) == pytest.approx(slopes, rel=0.03)
    assert fields.reshape(30, 8, 30, 8, 30).mean((2, 4)).std() == pytest.approx(means, rel=0.06)


@pytest.mark.parametrize("preset", [1, 4])
def test_a_preset_is_the_model_that_definemodel_writes(run, inputs, preset):
    common = {"DEM": inputs["DEM"], "FACTOR": 3, "REALISATIONS": 6, "OUTPUT_PLOT": None}
    direct = run("upscale", **common, PRESET=preset)
    model = run("definemodel", PRESET=preset, STACK_COUNT=10, HEIGHT=float(HILL.mean()), OUTPUT_PLOT=None)[
        "OUTPUT_MODEL"
    ]
    sigmas = (
        read_raster(each["OUTPUT_PRECISION"]) for each in (direct, run("upscale", **common, MODEL=model))
    )
    np.testing.assert_allclose(*sigmas, rtol=0.01)
    assert "those of the preset" in direct.log


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"MODEL": None}, "Nothing says how good 'dem'"),
        ({"SIGMA": 1}, "Give only one"),
        ({"MODEL": None, "SIGMA": 1, "PRESET": 0}, "Give only one"),
        ({"MODEL": None, "SIGMA": 0}, "above zero"),
    ],
)
def test_none_or_two_ways_to_say_how_good_it_is(propagate, changes, words):
    with pytest.raises(QgsProcessingException, match=words):
        propagate(**changes)
