"""The two promises, against what each release left in tests/released (see tools/freeze.py)."""

import json

import numpy as np
import pytest
from qgis.core import QgsProcessingException
from scipy import special

from dem_uncertainty.core import load_model, save_model
from dem_uncertainty.core.model.support import POINT, Support
from support.files import box, read_features, read_raster, write_features, write_raster
from tools import freeze
from tools.checkout import ROOT

RELEASES = sorted((ROOT / "tests" / "released").iterdir())
FIRST = RELEASES[0]
MODELS = [path for release in RELEASES for path in sorted(release.glob("*.json")) if path.stem != "interface"]


@pytest.fixture(params=RELEASES, ids=lambda path: path.name)
def promised(request):
    return json.loads((request.param / "interface.json").read_text())


def test_ids_parameters_options_and_outputs_stay_and_new_parameters_are_optional(plugin, promised):
    now = freeze.interface()["algorithms"]
    for name, then in promised["algorithms"].items():
        assert then["outputs"].items() <= now[name]["outputs"].items()
        assert set(then["parameters"]) <= set(now[name]["parameters"])
        for key, parameter in now[name]["parameters"].items():
            old = then["parameters"].get(key)
            if old is None:
                assert parameter["optional"], f"{name}: {key}"
            else:
                options = old.get("options", [])
                assert parameter.get("options", [])[: len(options)] == options
                assert (parameter["type"], parameter["default"]) == (old["type"], old["default"]), (
                    f"{name}: {key}"
                )
                assert parameter["optional"] >= old["optional"]


def test_public_names_of_core_keep_their_arguments_in_order(plugin, promised):
    now = freeze.interface()["core"]
    assert {name: now[name][: len(arguments)] for name, arguments in promised["core"].items()} == promised[
        "core"
    ]


def test_fields_stay_and_the_same_pair_gives_the_same_result(plugin, promised, tmp_path):
    done = freeze.run_all(tmp_path)
    now = freeze.fields(done)
    assert all(fields.items() <= now[table].items() for table, fields in promised["fields"].items())
    (row,), then = read_features(done["analyse"]["OUTPUT"]), promised["result"]
    assert abs(row["dh_plain"] - then["dh_mean"]) < 0.1 * then["dh_sigma"]
    assert row["sig_plain"] == pytest.approx(then["dh_sigma"], rel=0.1)


def held_in(old, new):
    """Whether everything in one JSON value is in another."""
    if isinstance(old, dict):
        return all(key in new and held_in(value, new[key]) for key, value in old.items())
    if isinstance(old, list):
        return len(old) == len(new) and all(map(held_in, old, new))
    return old == new


@pytest.mark.parametrize("path", MODELS, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_released_model_file_opens_whole(path, tmp_path):
    save_model(load_model(path), tmp_path / "again.json")
    assert held_in(json.loads(path.read_text()), json.loads((tmp_path / "again.json").read_text()))
    assert load_model(tmp_path / "again.json").support == load_model(path).support


@pytest.mark.parametrize(
    ("name", "subject", "size"),
    [
        *((name, "difference", 10) for name in ("analyse", "equal", "precision", "correlation")),
        *((name, "dem", 10) for name in ("checkpoints", "noreference")),
        *((name, "dem", 30) for name in ("srtm", "gdem2")),
        ("pointvariogram", "terrain", 0),
        ("typed", None, None),
    ],
)
def test_a_file_of_the_first_release_is_known_by_its_provenance(name, subject, size):
    model = load_model(FIRST / f"{name}.json")
    assert (model.subject, model.support) == (
        subject,
        {0: POINT, None: None}.get(size, Support(size, size, True)),
    )


def released(name):
    return str(FIRST / name)


@pytest.mark.parametrize(("model", "precision"), [("analyse", "precision"), ("equal", "precision_of_one")])
def test_the_first_releases_rasters_give_its_own_result(run, tmp_path, model, precision):
    files = {"DIFFERENCE": "difference.tif", "MODEL": f"{model}.json", "PRECISION": f"{precision}.tif"}
    inputs, outline = (
        {key: released(name) for key, name in files.items()},
        write_features(tmp_path / "p.gpkg", [box(10, 12, 20, 24)]),
    )
    (row,) = read_features(run("polygons", **inputs, POLYGONS=outline)["OUTPUT"])
    then = json.loads((FIRST / "interface.json").read_text())["result"]
    then.update(dh_plain=then["dh_mean"], sig_plain=then["dh_sigma"])
    assert {key: row[key] for key in then} == pytest.approx(then, rel=2e-3)
    assert run("validate", **inputs, OUTPUT_PLOT=None)["COVERAGE"] > 0.9


def test_the_first_releases_files_are_right_in_chains_too(run, tmp_path):
    flat = write_raster(tmp_path / "flat.tif", np.full((64, 64), 0.5))
    one_dem = {"MODEL": released("checkpoints.json"), "PRECISION": released("checkpoints.tif")}
    probability = read_raster(run("significance", DIFFERENCE=flat, **one_dem)["OUTPUT_PROBABILITY"])
    np.testing.assert_allclose(
        probability, special.erf(0.5 / 2 / read_raster(one_dem["PRECISION"])), atol=1e-4
    )
    with pytest.raises(QgsProcessingException, match="how the terrain itself varies"):
        run("errorfields", DEM=flat, MODEL=released("pointvariogram.json"))
