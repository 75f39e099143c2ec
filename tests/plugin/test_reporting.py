"""Stockpiles, rates, masses, filled voids and simulated volumes, through QGIS."""

from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal
from qgis.core import QgsProcessingException
from qgis.PyQt.QtCore import QDate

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

ROWS, COLS = np.indices((60, 60))
BLOCK = (ROWS // 20 == 1) & (COLS // 20 == 1)
GROUND = 100 + 0.01 * COLS + np.random.default_rng(0).normal(0, 0.01, BLOCK.shape)


@pytest.fixture
def heap(tmp_path):
    """800 m³."""
    toes = write_features(
        tmp_path / "toes.gpkg", [box(20, 20, 20, 20, 1), box(90, 0, 5, 5, 1), None], rho=[0, 1600, None]
    )
    return {"DEM": write_raster(tmp_path / "dem.tif", GROUND + 2 * BLOCK, 1), "POLYGONS": toes}


def test_the_example_yard_through_qgis_process(qgis_process, example, tmp_path):
    outputs = {"OUTPUT": "p.shp", "OUTPUT_TOTALS": "t.csv", "OUTPUT_BASE": "b.tif", "OUTPUT_REPORT": "r.html"}
    result = qgis_process(
        "stockpile", DEM=example / "yard.tif", POLYGONS=example / "piles.gpkg", GROUP_FIELD="material",
        DENSITY_FIELD="density", DENSITY_SIGMA=50, **{key: tmp_path / file for key, file in outputs.items()},
    )  # fmt: skip
    piles, totals = read_features(result["OUTPUT"]), read_features(result["OUTPUT_TOTALS"])
    for row in piles:
        assert abs(row["vol"] - row["true_vol"]) < 3 * row["vol_sigma"] < 0.04 * abs(row["true_vol"])
        assert row["mass_t"] == pytest.approx(row["vol"] * row["density"] / 1000)
    assert [row["group"] for row in totals] == ["Crushed rock", "Excavation", "Gravel", "Sand", "All"]
    assert (
        "off the ground" in piles[1]["note"]
        and "an object" in piles[2]["note"]
        and result["VERDICT"] == "pass"
    )
    above = read_raster(example / "yard.tif") - read_raster(result["OUTPUT_BASE"])
    assert np.nansum(above) / 16 == pytest.approx(float(totals[-1]["vol"]), rel=0.02)
    assert Path(result["OUTPUT_REPORT"]).read_text().count("<img") == 2 + len(piles)


def test_bad_toes_and_densities_get_notes_and_the_others_results(run, heap):
    result = run("stockpile", **heap, DENSITY_FIELD="rho")
    good, off, none = read_features(result["OUTPUT"])
    assert (
        good["vol"] == pytest.approx(800, abs=1)
        and good["mass_t"] is None
        and "its density is 0" in good["note"]
    )
    assert off["vol"] is None and "outside the DEM" in off["note"] and "geometry" in none["note"]
    assert "2 of 3" in read_features(result["OUTPUT_TOTALS"])[0]["note"]


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"BASE": 4}, "given level"),
        ({"BASE": 5}, "earlier DEM"),
        ({"DENSITY": 0}, "kg/m³"),
        ({"DENSITY_SIGMA": 5}, "no value"),
    ],
)
def test_what_stockpile_refuses(run, heap, given, words):
    with pytest.raises(QgsProcessingException, match=words):
        run("stockpile", **heap, **given)


def test_no_toe_on_the_dem_fails_with_a_report_and_no_empty_base(run, heap, tmp_path):
    toes, base = write_features(tmp_path / "off.gpkg", [box(90, 0, 5, 5, 1)]), tmp_path / "base.tif"
    result = run("stockpile", DEM=heap["DEM"], POLYGONS=toes, OUTPUT_BASE=str(base))
    assert result["VERDICT"] == "fail" and not base.exists()
    assert "No pile could be measured" in Path(result["OUTPUT_REPORT"]).read_text()


def test_feet_an_earlier_dem_on_another_grid_and_a_model(run, heap, tmp_path):
    heap["DEM"] = write_raster(tmp_path / "feet.tif", (GROUND + 3 * BLOCK) / 0.3048, 1, unit="ft")
    # A metre of the pile was there before.
    earlier = write_raster(tmp_path / "before.tif", (GROUND + BLOCK + 0.3).repeat(2, 0).repeat(2, 1), 0.5)
    given = {**heap, "BASE_DEM": earlier, "LEVEL": 100.295 / 0.3048, "LEVEL_IN_DEM_UNIT": True}
    result = run("stockpile", **given, BASE=5, OUTPUT_BASE=str(tmp_path / "base.tif"))
    row = read_features(result["OUTPUT"])[0]
    assert [row[f"vol{each}"] for each in ("", "_before", "_kriged", "_level")] == pytest.approx(
        [800, 800, 1200, 1200], abs=2
    )
    assert read_raster(result["OUTPUT_BASE"])[BLOCK] * 0.3048 == pytest.approx(GROUND[BLOCK] + 1, abs=0.01)
    model = write_model(tmp_path / "model.json", ("nugget", 0, 0.25))
    assert read_features(run("stockpile", **given, BASE=4, MODEL=model)["OUTPUT"])[0][
        "vol_sigma"
    ] == pytest.approx(10, rel=1e-3)


def test_a_pile_on_a_real_dem_in_degrees(run, tmp_path):
    dataset = gdal.Open(real("oetztal/srtm_oetztal.tif"))
    ground, place = dataset.ReadAsArray()[100:160, 100:160], dataset.GetGeoTransform()
    dem = write_raster(tmp_path / "dem.tif", ground + 2000 * BLOCK, crs="EPSG:4326", transform=place)
    (x0, x1), (y0, y1) = (place[a] + place[b] * np.array([20, 40]) for a, b in ((0, 1), (3, 5)))
    toe = write_features(
        tmp_path / "toe.gpkg", [f"POLYGON(({x0} {y0},{x1} {y0},{x1} {y1},{x0} {y1},{x0} {y0}))"], "EPSG:4326"
    )
    (row,) = read_features(run("stockpile", DEM=dem, POLYGONS=toe)["OUTPUT"])
    assert abs(row["vol"] / row["area_m2"] - 2000) < 3 * row["vol_sigma"] / row["area_m2"] < 300


@pytest.fixture
def thinned(tmp_path):
    """From 10 m lost at the foot to none at the top, of which a quarter is void."""
    change = np.where(BLOCK & (ROWS > 34), np.nan, BLOCK * (ROWS - 39.5) / 2 + GROUND - 100 - 0.01 * COLS)
    return {
        "DIFFERENCE": write_raster(tmp_path / "dh.tif", change),
        "TERRAIN": write_raster(tmp_path / "heights.tif", GROUND + 5 * ROWS),
        "MODEL": write_model(tmp_path / "model.json", ("nugget", 0, 1e-4)),
        "POLYGONS": write_features(tmp_path / "glacier.gpkg", [box(20, 20, 20, 20)]),
    }


def test_polygons_fills_converts_and_reports(run, thinned, tmp_path):
    outputs = {"OUTPUT_FILLED": "f.tif", "OUTPUT_BANDS": "b.gpkg", "OUTPUT_REPORT": "r.html"}
    result = run(
        "polygons", **thinned, DEM_DATE=QDate(2020, 9, 1), REFERENCE_DATE="1 Sep 2000", DENSITY=850, DENSITY_SIGMA=60,
        OUTLINE_SIGMA=1, **{key: str(tmp_path / file) for key, file in outputs.items()},
    )  # fmt: skip
    (row,), bands = read_features(result["OUTPUT"]), read_features(result["OUTPUT_BANDS"])
    assert [row[key] for key in ("dh_mean", "dh_rate", "mwe_rate", "mass_t", "loss")] == pytest.approx(
        [-5, -0.25, -0.2125, -170e3, -200e3], rel=0.01
    )
    assert read_raster(result["OUTPUT_FILLED"])[BLOCK].mean() == pytest.approx(row["dh_mean"], rel=1e-5)
    assert sum(each["vol"] for each in bands) == pytest.approx(row["vol"]) and bands[-1]["valid_frac"] == 0
    page = Path(result["OUTPUT_REPORT"]).read_text()
    assert "Where the error comes from" in page and "Change by height" in page and "of water a year" in page
    (plain,) = read_features(run("polygons", **thinned, VOIDS=1)["OUTPUT"])
    assert (
        plain["dh_mean"] == pytest.approx(-6.25, abs=0.01)
        and plain["dh_sigma"] > 1.2
        and not {"dh_rate", "mass_t"} & set(plain)
    )


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"DEM_DATE": "2000", "REFERENCE_DATE": "2020"}, "Swap"),
        ({"DEM_DATE": "1/2/2020", "REFERENCE_DATE": "2000"}, "could be"),
        ({"DENSITY": 0}, "kg/m³"),
        ({"TERRAIN": None, "OUTPUT_BANDS": "memory:"}, "needs heights"),
    ],
)
def test_what_polygons_refuses(run, thinned, given, words):
    with pytest.raises(QgsProcessingException, match=words):
        run("polygons", **{**thinned, **given})


def test_analyse_gives_rates_with_either_dem_as_the_newer(run, pair):
    dates = {"DEM_DATE": "2000-01-01", "REFERENCE_DATE": "2004-01-01", "REFERENCE_IS_NEWER": True}
    result = run("analyse", **pair, **dates, DENSITY=900)
    (total,) = read_features(result["OUTPUT_TOTALS"])
    assert total["mwe_rate"] == pytest.approx(0.9 * total["dh_mean"] / 4) and total["pc_fitted"] > 0
    assert sum(value for key, value in total.items() if key.startswith("pc_")) == pytest.approx(100)
    assert "Rates are over 4 years" in Path(result["OUTPUT_REPORT"]).read_text()


def test_simulate_gives_the_volumes_of_its_own_realisations(run, tmp_path):
    x, y = np.random.default_rng(0).uniform(-20, 320, (2, 400))
    z = 50 + 3 * np.sin(x / 30) * np.cos(y / 40)
    places = [f"POINT({WEST + a} {NORTH - b})" for a, b in zip(x, y)]
    given = {
        "POINTS": write_features(tmp_path / "points.gpkg", places, z=z.tolist()),
        "Z_FIELD": "z", "PIXEL_SIZE": 10,
        "EXTENT": f"{WEST},{WEST + 300},{NORTH - 300},{NORTH} [EPSG:32632]",
        "POLYGONS": write_features(tmp_path / "pond.gpkg", [box(5, 8, 12, 10)]),
    }  # fmt: skip
    with pytest.raises(QgsProcessingException, match="both the polygons and the level"):
        run("simulate", **given)
    result = run(
        "simulate",
        **given,
        LEVEL=49,
        OUTPUT_REALISATIONS=str(tmp_path / "r.tif"),
        OUTPUT_TABLE=str(tmp_path / "t.gpkg"),
    )
    volumes = 100 * (read_raster(result["OUTPUT_REALISATIONS"])[:, 8:18, 5:17] - 49).sum(axis=(1, 2))
    (row,), centres = read_features(result["OUTPUT_VOLUMES"]), np.indices((10, 12)) * 10 + 5
    assert (row["vol"], row["vol_sigma"]) == pytest.approx((volumes.mean(), volumes.std()), rel=1e-4)
    truth = 100 * np.sum(1 + 3 * np.sin((centres[1] + 50) / 30) * np.cos((centres[0] + 80) / 40))
    assert abs(row["vol"] - truth) < 3 * row["vol_sigma"]
    assert [each["vol"] for each in read_features(result["OUTPUT_TABLE"])][:100] == pytest.approx(
        volumes, rel=1e-5
    )
    assert "Net (m³" in Path(result["OUTPUT_REPORT"]).read_text()


def test_the_top_of_a_dome_from_points_gets_a_caution_by_either_route(run, tmp_path):
    x, y = np.random.default_rng(0).uniform(0, 600, (2, 500))
    places = [f"POINT({WEST + a} {NORTH - b})" for a, b in zip(x, y)]
    z = 50 + 30 * np.exp(-((np.hypot(x - 300, y - 300) / 150) ** 2))
    given = {
        "POINTS": write_features(tmp_path / "p.gpkg", places, z=z.tolist()),
        "Z_FIELD": "z",
        "PIXEL_SIZE": 10,
    }
    top = {"POLYGONS": write_features(tmp_path / "top.gpkg", [box(22, 22, 16, 16)]), "LEVEL": 50}
    simulated = run("simulate", **given, **top)
    (row,) = read_features(simulated["OUTPUT_VOLUMES"])
    assert simulated["VERDICT"] == "caution" and "follows a crest" in row["note"]
    tin = run("tin", **given, SIGMA_Z="0.01", INTERPOLATION_ERROR=True)
    pile = run(
        "stockpile",
        **top,
        DEM=tin["OUTPUT"],
        PRECISION=tin["OUTPUT_PRECISION"],
        MODEL=tin["OUTPUT_MODEL"],
        BASE=4,
    )
    assert pile["VERDICT"] == "caution" and "lowers crests" in Path(pile["OUTPUT_REPORT"]).read_text()
