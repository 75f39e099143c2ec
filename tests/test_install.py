"""The ZIP on stock QGIS, and the wheel without QGIS."""

import configparser
import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import pytest

from support.files import read_features
from support.pair import write_pair
from tools import headless, package
from tools.checkout import PLUGIN_PARTS, ROOT

STOCK_PYTHON = Path(sys.base_prefix, "bin", "python3")


@pytest.fixture(scope="module")
def plugins(tmp_path_factory):
    """The plugins folder of an empty profile, with the ZIP unpacked in it as the plugin manager does."""
    folder = tmp_path_factory.mktemp("stock")
    archive = package.build(
        folder, "https://example.org/a%20b", "https://example.org/issues", "team@example.org"
    )
    with zipfile.ZipFile(archive) as opened:
        opened.extractall(folder / "profiles" / "default" / "python" / "plugins")
    return folder / "profiles" / "default" / "python" / "plugins"


def test_the_zip_follows_the_repositorys_rules(plugins):
    with zipfile.ZipFile(next(plugins.parents[3].glob("*.zip"))) as archive:
        paths = [Path(name) for name in archive.namelist()]
        metadata = configparser.ConfigParser()
        metadata.read_string(archive.read("dem_uncertainty/metadata.txt").decode())
    assert {path.parts[0] for path in paths} == {"dem_uncertainty"} and {
        path.parts[1] for path in paths
    } == set(PLUGIN_PARTS)
    assert {path.suffix for path in paths} == {".py", ".txt", ".svg", ".model3", ""}
    general = metadata["general"]
    assert all(
        general[key]
        for key in ("name", "description", "about", "version", "author", "email", "tracker", "homepage")
    )
    assert (general["qgisMinimumVersion"], general["qgisMaximumVersion"]) == ("3.22", "4.99")
    assert (
        general["repository"] == "https://example.org/a%20b"
        and Path("dem_uncertainty", general["icon"]) in paths
    )
    scan = subprocess.run(
        [sys.executable, "-m", "bandit", "-q", "-r", plugins], capture_output=True, text=True, check=False
    )
    assert scan.returncode == 0, scan.stdout


def hiding(folder, *names):
    """A folder for PYTHONPATH in which these packages fail to import, as if they were not installed."""
    folder.mkdir()
    for name in names:
        (folder / f"{name}.py").write_text(
            f"raise ModuleNotFoundError('No module named {name}', name='{name}')"
        )
    return str(folder)


# Runs one algorithm for each line that it reads, which spares starting QGIS for each.
SESSION = """
import json, sys
from qgis.core import QgsApplication, QgsProcessingContext, QgsProcessingFeedback
application = QgsApplication([], False)
application.initQgis()
import dem_uncertainty
plugin = dem_uncertainty.classFactory(None)
plugin.initProcessing()
for line in sys.stdin:
    name, parameters = json.loads(line)
    algorithm, feedback = application.processingRegistry().createAlgorithmById(name), QgsProcessingFeedback()
    print(json.dumps([algorithm.run(parameters, QgsProcessingContext(), feedback)[1], feedback.textLog()]), flush=True)
"""


def test_every_algorithm_runs_from_the_zip_on_stock_qgis(plugins, tmp_path, request):
    variables = {
        **headless.environment(plugins.parents[3], "", stock=True),
        "PYTHONPATH": hiding(tmp_path / "none", "numba", "skgstat"),
    }
    listed = json.loads(
        subprocess.run(
            [headless.executable(), "list", "--json"], env=variables, capture_output=True, check=True
        ).stdout
    )
    remaining = {name.split(":")[1] for name in listed["providers"]["demuncertainty"]["algorithms"]}

    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    session = subprocess.Popen([STOCK_PYTHON, "-c", SESSION], cwd=plugins, env=variables, **pipes)
    request.addfinalizer(session.communicate)

    def run(name, output, file, **inputs):
        remaining.discard(name)
        parameters = {**inputs, output: (path := tmp_path / file)}
        if name in ("analyse", "pointvariogram"):
            headless.run(name, parameters, variables)
        else:
            print(
                json.dumps([f"demuncertainty:{name}", parameters], default=str),
                file=session.stdin,
                flush=True,
            )
            done, log = json.loads(session.stdout.readline())
            assert done, log
        assert path.stat().st_size > 100
        return path

    pair, example = write_pair(tmp_path), run("example", "OUTPUT", "example")
    dems, points = {key: pair[key] for key in ("DEM", "REFERENCE")}, example / "survey_before.gpkg"
    run("analyse", "OUTPUT_REPORT", "report.html", **pair)
    difference = {
        "DIFFERENCE": run(
            "coregister", "OUTPUT_DIFFERENCE", "difference.tif", **dems, UNSTABLE=pair["UNSTABLE"]
        )
    }
    function = run("precision", "OUTPUT_MODEL", "precision.json", **difference, TERRAIN=pair["REFERENCE"])
    model = {
        "MODEL": run("correlation", "OUTPUT_MODEL", "model.json", **difference, UNSTABLE=pair["UNSTABLE"])
    }
    assert (
        len(
            read_features(
                run("polygons", "OUTPUT", "change.gpkg", **difference, **model, POLYGONS=pair["POLYGONS"])
            )
        )
        == 4
    )
    run("validate", "OUTPUT_TABLE", "check.csv", **difference, **model, UNSTABLE=pair["UNSTABLE"])
    run("correct", "OUTPUT", "corrected.tif", **difference, **model, UNSTABLE=pair["UNSTABLE"])
    run("applyalignment", "OUTPUT", "moved.tif", INPUT=pair["DEM"], ALIGNED=difference["DIFFERENCE"])
    run("significance", "OUTPUT", "significant.tif", **difference, **model)
    run("applymodel", "OUTPUT", "sigma.tif", MODEL=function, TERRAIN=pair["DEM"])
    run("checkpoints", "OUTPUT_MODEL", "points.json", DEM=example / "dem.tif", POINTS=example / "points.gpkg")
    run("aligntopoints", "OUTPUT", "controlled.tif", DEM=example / "dem.tif", POINTS=example / "points.gpkg")
    run("series", "OUTPUT_REPORT", "series.html", DEMS=list(dems.values()), DATES="2020,2010")
    run("stockpile", "OUTPUT_REPORT", "piles.html", DEM=example / "yard.tif", POLYGONS=example / "piles.gpkg")
    run("noreference", "OUTPUT_MODEL", "noise.json", DEM=pair["DEM"], MOST_PATCHES=100, CORRELATION=3)
    preset = {
        "DEM": pair["DEM"],
        "MODEL": run("definemodel", "OUTPUT_MODEL", "srtm.json", PRESET=0),
        "REALISATIONS": 20,
    }
    run("errorfields", "OUTPUT", "fields.tif", **preset)
    run("terrainuncertainty", "OUTPUT_SLOPE", "slope.tif", **preset)
    run("floodprobability", "OUTPUT", "flood.tif", **preset, LEVEL=1100)
    run("upscale", "OUTPUT", "coarse.tif", **preset, FACTOR=10)
    run("tin", "OUTPUT_PRECISION", "tin.tif", POINTS=points, SIGMA_Z=0.05)
    run("simulate", "OUTPUT_PRECISION", "simulated.tif", POINTS=points, PIXEL_SIZE=15, REALISATIONS=20)
    with pytest.raises(RuntimeError, match="pip install scikit-gstat"):
        run("pointvariogram", "OUTPUT_MODEL", "terrain.json", POINTS=points)
    assert not remaining


def test_loading_imports_nothing_heavy_and_unloading_leaves_nothing(plugins):
    script = """
import sys
from qgis.core import QgsApplication
application = QgsApplication([], False)
application.initQgis()
before, registry = set(sys.modules), application.processingRegistry()
import dem_uncertainty
plugin = dem_uncertainty.classFactory(None)
plugin.initGui()
assert registry.algorithmById("demuncertainty:analyse")
loaded = {name.split(".")[0] for name in set(sys.modules) - before}
assert not loaded & {"numpy", "scipy", "matplotlib", "numba", "osgeo"}
plugin.unload()
assert not registry.providerById("demuncertainty") and not registry.algorithmById("demuncertainty:analyse")
"""
    subprocess.run([STOCK_PYTHON, "-B", "-c", script], cwd=plugins, check=True)


def test_a_missing_package_is_named(plugins, tmp_path):
    variables = {
        **headless.environment(plugins.parents[3], "", stock=True),
        "PYTHONPATH": hiding(tmp_path / "none", "scipy", "matplotlib"),
    }
    with pytest.raises(RuntimeError, match=r"needs the Python package (scipy|matplotlib).*pip install"):
        headless.run("analyse", {**write_pair(tmp_path), "OUTPUT_REPORT": tmp_path / "r.html"}, variables)


@pytest.mark.parametrize("route", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_pip_gives_core_outside_the_checkout_and_without_qgis(tmp_path, route):
    source = tmp_path / "any name"
    shutil.copytree(ROOT, source, ignore=shutil.ignore_patterns(".*", "build", "dist", "__pycache__"))
    if route == "wheel":
        subprocess.run([sys.executable, "-m", "build", "--wheel", source], check=True, capture_output=True)
        requirement = next((source / "dist").glob("*.whl"))
    else:
        for command in ("init", "add .", "-c user.name=test -c user.email=test@example.org commit -m test"):
            subprocess.run(["git", *command.split()], cwd=source, check=True, capture_output=True)
        requirement = f"git+{source.as_uri()}"
    target = tmp_path / "installed"
    subprocess.run(
        [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--target", target, requirement],
        check=True,
    )
    assert {p.relative_to(target / "dem_uncertainty") for p in target.rglob("*.py")} == {
        Path("__init__.py"), Path("provider.py"),
        *(p.relative_to(ROOT) for part in ("core", "layers", "region") for p in (ROOT / part).rglob("*.py")),
    }  # fmt: skip
    assert (target / "bin" / "dem-uncertainty-region").exists()
    shutil.rmtree(source)
    snippet = (ROOT / "docs" / "python.md").read_text().split("```python")[1].split("```")[0]
    paths = f"{target}:{hiding(tmp_path / 'none', 'qgis', 'osgeo', 'matplotlib')}"
    done = subprocess.run(
        [STOCK_PYTHON, "-c", snippet],
        cwd=tmp_path,
        env={"PYTHONPATH": paths},
        capture_output=True,
        text=True,
        check=False,
    )
    assert "mean change" in done.stdout, done.stderr
