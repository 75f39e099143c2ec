import numpy as np
import pytest
from qgis.core import QgsProcessingException
from scipy import stats

from support.files import box, read_features, read_raster, real, write_features, write_model, write_raster

CHANGE = np.random.default_rng(0).normal(0.5, 2, (40, 50)).astype(np.float32)


def test_probability_threshold_and_budget_follow_the_normal_distribution(run, tmp_path):
    result = run(
        "significance",
        DIFFERENCE=write_raster(tmp_path / "later.tif", CHANGE + 100),
        SUBTRACT=write_raster(tmp_path / "earlier.tif", 100 + 0 * CHANGE),
        PRECISION=write_raster(tmp_path / "a.tif", 0.6 + 0 * CHANGE),
        PRECISION_2=write_raster(tmp_path / "b.tif", 0.8 + 0 * CHANGE),
        POLYGONS=write_features(tmp_path / "p.gpkg", [box(0, 0, 20, 10), box(90, 0, 5, 5)]),
        CONFIDENCE=90,
    )
    beyond = np.abs(CHANGE) > stats.norm.ppf(0.95)
    np.testing.assert_allclose(
        read_raster(result["OUTPUT_PROBABILITY"]), 2 * stats.norm.cdf(np.abs(CHANGE)) - 1, atol=1e-4
    )
    np.testing.assert_allclose(read_raster(result["OUTPUT"]), np.where(beyond, CHANGE, np.nan), atol=1e-4)
    inside, outside = read_features(result["OUTPUT_POLYGONS"])
    kept = (CHANGE * beyond)[:10, :20]
    expected = 100 * np.array(
        [kept[kept > 0].sum(), kept[kept < 0].sum(), CHANGE[:10, :20].sum(), (kept < 0).sum()]
    )
    np.testing.assert_allclose(
        [inside[name] for name in ("gain_vol", "loss_vol", "net_raw", "loss_m2")], expected, rtol=1e-4
    )
    signed = [CHANGE[where].sum() for where in (beyond & (CHANGE > 0), beyond & (CHANGE < 0))]
    assert [result["GAIN"], result["LOSS"]] == pytest.approx(100 * np.array(signed), rel=1e-4)
    own = CHANGE[:10, :20]
    expected = 100 * np.array(
        [own[own > 0].sum(), own[own < 0].sum(), (kept > 0).sum(), own.size, kept.sum(), kept.mean() / 100]
    )
    names = ("gain_raw", "loss_raw", "gain_m2", "valid_m2", "net_vol", "net_depth")
    np.testing.assert_allclose([inside[name] for name in names], expected, rtol=1e-4)
    assert outside["gain_vol"] is None and result["GAIN"] + result["LOSS"] == pytest.approx(
        100 * (CHANGE * beyond).sum(), rel=1e-4
    )


def test_a_model_alone_gives_a_constant_sigma_and_neither_is_refused(run, tmp_path):
    difference = write_raster(tmp_path / "d.tif", CHANGE)
    model = write_model(tmp_path / "m.json", ("nugget", 0, 1), ("spherical", 500, 3))
    kept = read_raster(run("significance", DIFFERENCE=difference, MODEL=model)["OUTPUT"])
    np.testing.assert_array_equal(np.isfinite(kept), np.abs(CHANGE) > 2 * 1.959964)
    with pytest.raises(QgsProcessingException, match="Give a precision raster"):
        run("significance", DIFFERENCE=difference)
    with pytest.raises(QgsProcessingException, match="'d' holds negative values"):
        run("significance", DIFFERENCE=difference, PRECISION=difference)


def test_sulphur_creek_with_its_two_error_rasters(run):
    names = {
        "DIFFERENCE": "2006Feb_DEM",
        "SUBTRACT": "2005Dec_DEM",
        "PRECISION": "2006_FIS",
        "PRECISION_2": "2005_FIS",
    }
    files = {key: real(f"sulphur-creek/{name}.asc") for key, name in names.items()}
    result = run("significance", **files)
    later, earlier, first, second = map(read_raster, files.values())
    change = np.where(np.abs(later - earlier) > 1.959964 * np.hypot(first, second), later - earlier, 0)
    assert (result["GAIN"], result["LOSS"]) == pytest.approx(
        (change[change > 0].sum() / 4, change[change < 0].sum() / 4), rel=1e-3
    )
    assert "local metres" in result.warnings
