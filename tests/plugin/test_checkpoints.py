from pathlib import Path

import numpy as np
import pytest
from qgis.core import QgsProcessingException
from scipy.ndimage import map_coordinates

from dem_uncertainty.core import Component, ErrorModel, load_model
from dem_uncertainty.core.synthetic.surfaces import correlated_field, slope_of
from support.arrays import mountains, square
from support.files import NORTH, WEST, box, read_features, read_raster, write_features, write_raster

SIZE = 400
TRUTH = (Component("nugget", 0, 0.5), Component("spherical", 400, 0.5))
SIGMA = 0.6 * np.exp(slope_of(mountains(SIZE), square(SIZE)) / 28)
DEM = mountains(SIZE)
GROUND = DEM - (1.5 + SIGMA * correlated_field(TRUTH, square(SIZE), np.random.default_rng(11)))


def survey(path, rows, cols, unit=1.0):
    heights = map_coordinates(GROUND, [rows - 0.5, cols - 0.5], order=1) / unit
    return write_features(
        path,
        [f"POINT({WEST + 10 * c} {NORTH - 10 * r})" for r, c in zip(rows, cols)],
        height=heights.tolist(),
    )


def test_many_points_give_the_planted_precision_and_correlation(run, tmp_path):
    rows, cols = np.array(np.divmod(np.random.default_rng(0).permutation(SIZE**2)[:6000], SIZE)) + 0.5
    result = run(
        "checkpoints",
        DEM=write_raster(tmp_path / "dem.tif", DEM),
        POINTS=survey(tmp_path / "p.gpkg", rows, cols),
        Z_FIELD="height",
    )
    assert np.percentile(np.abs(np.log(read_raster(result["OUTPUT_PRECISION"]) / SIGMA)), 90) < 0.15
    model, lags = load_model(result["OUTPUT_MODEL"]), np.array([30, 100, 200, 600])
    np.testing.assert_allclose(
        model.covariance(lags) / model.variance, ErrorModel(TRUTH).covariance(lags), atol=0.1
    )
    assert "m off the points" in result.warnings and "cannot be measured" not in result.warnings


def test_few_points_give_the_figures_and_say_what_is_missing(run, tmp_path):
    rows, cols = np.random.default_rng(1).uniform(1, SIZE - 1, (2, 40))
    rows[0] = -5
    inputs = {
        "DEM": write_raster(tmp_path / "dem.tif", DEM),
        "POINTS": survey(tmp_path / "p.gpkg", rows, cols),
    }
    result = run(
        "checkpoints", **inputs, UNSTABLE=write_features(tmp_path / "u.gpkg", [box(0, 0, 100, SIZE)])
    )
    expected, used = (
        map_coordinates(DEM - GROUND, [rows - 0.5, cols - 0.5], order=1),
        (cols > 100) & (rows > 0),
    )
    written = read_features(result["OUTPUT"])
    np.testing.assert_allclose([row["residual"] for row in written[1:]], expected[1:], atol=1e-3)
    assert [row["used"] for row in written] == used.tolist() and written[0]["residual"] is None
    kept = expected[used]
    figures = [
        kept.mean(),
        1.4826 * np.median(np.abs(kept - np.median(kept))),
        np.sqrt(np.mean(kept**2)),
        *np.percentile(np.abs(kept), [90, 95]),
    ]
    np.testing.assert_allclose(
        [result[name] for name in ("BIAS", "NMAD", "RMSE", "LE90", "LE95")], figures, atol=1e-3
    )
    page = Path(result["OUTPUT_REPORT"]).read_text()
    assert "correlation cannot be measured" in page and "σ is a constant" in page
    assert any("lower bound" in text for text in load_model(result["OUTPUT_MODEL"]).caveats)


def test_points_in_feet_or_elsewhere_get_messages(run, tmp_path):
    dem, (rows, cols) = (
        write_raster(tmp_path / "dem.tif", DEM),
        np.random.default_rng(2).uniform(1, SIZE - 1, (2, 40)),
    )
    with pytest.raises(QgsProcessingException, match="different units"):
        run("checkpoints", DEM=dem, POINTS=survey(tmp_path / "feet.gpkg", rows, cols, 0.3048))
    with pytest.raises(QgsProcessingException, match="40 have a height, 0 lie on valid pixels of 'dem'"):
        run("checkpoints", DEM=dem, POINTS=survey(tmp_path / "far.gpkg", rows + 900, cols))
