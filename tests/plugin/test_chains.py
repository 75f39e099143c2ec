"""What a model and a precision raster describe, carried through chains. test_matrix.py has every pair."""

import json
from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsProcessingException
from scipy import ndimage, special

from dem_uncertainty.core import load_model
from support.files import box, read_features, read_raster, write_features, write_model, write_raster
from support.writers import points

RNG = np.random.default_rng(0)
WHITE, HILL = RNG.normal(size=(120, 120)), 100 + np.add.outer(0.2 * np.arange(120), 0.3 * np.arange(120))
PLACES = RNG.uniform(0, 1200, (500, 2))
NO_PLOT = {"OUTPUT_PLOT": None}


@pytest.fixture
def raster(tmp_path):
    def write(values, pixel=10, name=None):
        path = tmp_path / f"{name or len(list(tmp_path.iterdir()))}.tif"
        return write_raster(path, np.broadcast_to(values, (1200 // pixel,) * 2), pixel)

    return write


@pytest.fixture
def area(run, tmp_path):
    """The row for a square of 48 × 48 pixels of 10 m, with the run's warnings."""
    outline = write_features(tmp_path / "square.gpkg", [box(24, 24, 48, 48)])

    def measure(difference, model, precision=None, **options):
        result = run(
            "polygons", POLYGONS=outline, DIFFERENCE=difference, MODEL=model, PRECISION=precision, **options
        )
        return {**read_features(result["OUTPUT"])[0], "warnings": result.warnings}

    return measure


def pixel_sigma(result, change=1.0):
    return change / 2**0.5 / special.erfinv(read_raster(result["OUTPUT_PROBABILITY"]))


def test_means_feel_the_tails_and_pixels_do_not(run, area, raster, tmp_path):
    model = write_model(tmp_path / "m.json", ("nugget", 0, 1), tails=[{"model": "nugget", "variance": 3}])
    assert area(raster(0), model)["dh_sigma"] == pytest.approx(2 / 48)
    assert area(raster(0), model, raster(3))["dh_sigma"] == pytest.approx(6 / 48)
    np.testing.assert_allclose(
        pixel_sigma(run("significance", DIFFERENCE=raster(1), MODEL=model)), 1, rtol=1e-4
    )


def test_a_model_of_one_dem_is_doubled_unless_the_other_surface_is_exact(area, raster, tmp_path):
    model = write_model(tmp_path / "m.json", ("nugget", 0, 1), subject="DEM")
    both, one = area(raster(0), model), area(raster(0), model, ERRORS_OF=2)
    assert (both["dh_sigma"], one["dh_sigma"]) == pytest.approx((2**0.5 / 48, 1 / 48))
    assert "doubled" in both["warnings"] and not one["warnings"]
    with pytest.raises(QgsProcessingException, match=r"survey points, not .*\(tin\)"):
        area(raster(0), write_model(tmp_path / "p.json", ("nugget", 0, 1), subject="points"))


def test_significance_takes_from_the_model_what_the_raster_lacks(run, raster, tmp_path):
    model = write_model(tmp_path / "m.json", ("nugget", 0, 1), ("spherical", 9000, 3, False, 0))
    given = {"DIFFERENCE": raster(1), "MODEL": model}
    np.testing.assert_allclose(
        pixel_sigma(run("significance", **given, PRECISION=raster(2))), 7**0.5, rtol=1e-4
    )
    two = run("significance", **given, PRECISION=raster(1), PRECISION_2=raster(2))
    np.testing.assert_allclose(pixel_sigma(two), 8**0.5, rtol=1e-4)


def test_applymodel_counts_an_added_range_once(run, area, raster, tmp_path):
    model = write_model(tmp_path / "m.json", ("nugget", 0, 1), ("spherical", 30, 3, False, 0))
    precision = run("applymodel", MODEL=model, TERRAIN=raster(HILL))["OUTPUT"]
    assert area(raster(0), model, precision)["dh_sigma"] == pytest.approx(area(raster(0), model)["dh_sigma"])


def test_equal_precision_is_kept_by_the_raster_alone(run, raster):
    difference = raster(2 * WHITE)
    one = run("precision", DIFFERENCE=difference, TERRAIN=raster(HILL), SAME_PRECISION=True, **NO_PLOT)[
        "OUTPUT"
    ]
    assert gdal.Open(one).GetMetadataItem("DEM_UNCERTAINTY_SIGMA_OF") == "one of two equally precise DEMs"
    fitted = run("correlation", DIFFERENCE=difference, PRECISION=one, **NO_PLOT)
    assert load_model(fitted["OUTPUT_MODEL"]).variance == pytest.approx(4, rel=0.05) and not fitted.warnings
    given = {"MODEL": fitted["OUTPUT_MODEL"], "ADD_TO_DEM": False}
    assert read_raster(run("errorfields", DEM=raster(HILL), **given)["OUTPUT"]).var() == pytest.approx(
        2, rel=0.05
    )
    coarse = run("upscale", DEM=raster(HILL), MODEL=given["MODEL"], PRECISION=one, FACTOR=2, **NO_PLOT)
    again = {"DEM": coarse["OUTPUT"], "MODEL": coarse["OUTPUT_MODEL"], "SAME_PRECISION": True}
    result = run("upscale", **again, FACTOR=2, **NO_PLOT)
    assert np.mean(read_raster(result["OUTPUT_PRECISION"])) == pytest.approx(2**0.5 / 4, rel=0.05)
    assert "not halved" in result.warnings


def test_tin_halves_a_difference_of_equally_precise_surveys(run, tmp_path):
    survey, model = (
        points(tmp_path, PLACES, PLACES[:, 0]),
        write_model(tmp_path / "m.json", ("nugget", 0, 8), same_precision=True),
    )
    rows = read_features(run("tin", POINTS=survey, MODEL=model, QUERY=survey)["OUTPUT_QUERY"])
    assert [row["tin_sigma"] for row in rows] == pytest.approx([2] * len(PLACES))


def test_a_chain_with_no_derived_model_takes_it_from_the_precision_raster(run, area, raster, tmp_path):
    model = write_model(tmp_path / "m.json", ("nugget", 0, 6), ("exponential", 60, 4))
    given = {"MODEL": model, "REALISATIONS": 0, **NO_PLOT}
    once, first = (run("upscale", DEM=raster(HILL), **given, FACTOR=factor) for factor in (12, 4))
    second = run("upscale", DEM=first["OUTPUT"], PRECISION=first["OUTPUT_PRECISION"], **given, FACTOR=3)
    np.testing.assert_allclose(
        read_raster(second["OUTPUT_PRECISION"]), read_raster(once["OUTPUT_PRECISION"]), rtol=0.01
    )
    assert "Its own model is used" in second.warnings
    # A DEM that says that it is one is not doubled, and its mean has the error of the pixels under it.
    whole = area(raster(HILL), model)["dh_sigma"]
    assert area(second["OUTPUT"], second["OUTPUT_MODEL"])["dh_sigma"] == pytest.approx(whole, rel=0.01)
    assert "the error bars are wrong" in area(first["OUTPUT"], model)["warnings"]


def test_rasters_resampled_elsewhere_keep_their_areas_error(run, area, raster, tmp_path):
    difference = raster(WHITE)
    sigma = run("precision", DIFFERENCE=difference, TERRAIN=raster(HILL), **NO_PLOT)["OUTPUT"]
    model = run("correlation", DIFFERENCE=difference, PRECISION=sigma, **NO_PLOT)["OUTPUT_MODEL"]
    gdal.Warp(warped := str(tmp_path / "warped.tif"), sigma, xRes=40, yRes=40, resampleAlg="average")
    coarse = raster(WHITE.reshape(30, 4, 30, 4).mean(axis=(1, 3)), 40)
    # With its tags; without them; and a raster of the coarse pixels' own σ.
    for precision in (warped, raster(read_raster(warped), 40), raster(read_raster(warped) / 4, 40)):
        assert area(coarse, model, precision)["dh_sigma"] == pytest.approx(1 / 48, rel=0.05)
    refitted = run("correlation", DIFFERENCE=coarse, PRECISION=warped, **NO_PLOT)["OUTPUT_MODEL"]
    assert area(coarse, refitted, warped)["dh_sigma"] == pytest.approx(1 / 48, rel=0.1)


def test_slopes_on_much_finer_pixels_are_those_of_interpolated_errors(run, tmp_path):
    ramp = write_raster(tmp_path / "fine.tif", np.tile(np.arange(60.0), (60, 1)), 1)
    result = run(
        "terrainuncertainty",
        DEM=ramp,
        MODEL=write_model(tmp_path / "m.json", ("nugget", 0, 0.25), support=10),
    )
    errors = ndimage.zoom(0.5 * WHITE, 10, order=1, grid_mode=True, mode="nearest")
    low, high = np.percentile(np.degrees(np.arctan(1 + ndimage.sobel(errors, 1) / 8)), [16, 84])
    assert np.mean(read_raster(result["OUTPUT_SLOPE"])) == pytest.approx((high - low) / 2, rel=0.05)
    assert "interpolated bilinearly" in result.warnings


def test_a_hole_in_the_precision_raster_loses_no_volume(run, area, raster, tmp_path):
    holed, model = (
        raster(np.where(HILL < 125, np.nan, 0.5)),
        write_model(tmp_path / "m.json", ("nugget", 0, 1)),
    )
    row = area(raster(HILL), model, holed)
    assert (row["dh_mean"], row["valid_frac"], row["dh_sigma"]) == pytest.approx(
        (HILL[24:72, 24:72].mean(), 1, 0.5 / 48)
    )
    outline = write_features(tmp_path / "all.gpkg", [box(0, 0, 120, 120)])
    result = run("significance", DIFFERENCE=raster(2), PRECISION=holed, POLYGONS=outline)
    (budget,) = read_features(result["OUTPUT_POLYGONS"])
    assert (budget["net_raw"], budget["net_vol"]) == pytest.approx(
        (200 * HILL.size, 200 * (HILL >= 125).sum())
    )
    assert (
        f"no value at {(HILL < 125).sum():,} of the 14,400" in result.warnings
        and "typical σ, 0.5 m" in row["warnings"]
    )


def test_a_lent_model_brings_no_alignment(run, area, raster, tmp_path):
    dem = raster(HILL + WHITE + np.sin(np.arange(120) / 20))
    model = Path(run("analyse", DEM=dem, REFERENCE=raster(HILL), OUTPUT_REPORT=None)["OUTPUT_MODEL"])
    (bare := tmp_path / "bare.json").write_text(
        json.dumps({**json.loads(model.read_text()), "alignment": None})
    )
    lent = area(raster(WHITE.T), str(model))
    assert (
        lent["dh_sigma"] == area(raster(WHITE.T), str(bare))["dh_sigma"]
        and "records no alignment" in lent["warnings"]
    )


def test_dems_that_differ_in_one_pixel_get_independent_errors(run, raster, tmp_path):
    given = {
        "MODEL": write_model(tmp_path / "m.json", ("nugget", 0, 1)),
        "REALISATIONS": 1,
        "ADD_TO_DEM": False,
    }
    dems = (HILL, HILL, HILL + 0.01 * (HILL.max() == HILL))
    first, same, other = (
        read_raster(run("errorfields", DEM=raster(each), **given)["OUTPUT"]).ravel() for each in dems
    )
    assert np.array_equal(first, same) and abs(np.corrcoef(first, other)[0, 1]) < 0.03


def test_simulate_reads_the_trend_and_a_pixel_on_a_point_has_its_noise(run, tmp_path):
    places = np.unique(np.rint(PLACES / 20), axis=0) * 20 + 10
    survey = points(tmp_path, places, places @ [0.5, 0.2] + RNG.normal(0, 0.1, len(places)))
    model = write_model(tmp_path / "m.json", ("nugget", 0, 0.01), subject="terrain", variogram={"trend": 1})
    result = run("simulate", POINTS=survey, MODEL=model, PIXEL_SIZE=20, OUTPUT_REPORT=None)
    assert result["RMSE"] == pytest.approx(0.1, rel=0.25) and "does not suit" not in result.warnings
    assert read_raster(result["OUTPUT_PRECISION"]).min() > 0.04


def test_damaged_tags_are_named(run, raster):
    gdal.Open(sigma := raster(1, name="sigma"), gdal.GA_Update).SetMetadataItem(
        "DEM_UNCERTAINTY_SUPPORT", "[10,"
    )
    with pytest.raises(QgsProcessingException, match="metadata of 'sigma' is damaged"):
        run("significance", DIFFERENCE=raster(1), PRECISION=sigma)
