"""Record what this checkout promises, for tests/plugin/test_released.py: `python -m tools.freeze FOLDER`.

It writes the public names, and small files made by every algorithm that writes a model or a tagged raster.
"""

import inspect
import json
import re
import sys
import tempfile
from pathlib import Path

import numpy as np
from osgeo import gdal, ogr
from qgis.core import QgsApplication, QgsProcessingContext, QgsProcessingFeedback
from scipy.ndimage import gaussian_filter

from .checkout import ROOT, link

SIZE, PIXEL = 64, 10.0
ENDINGS = {"rasterDestination": "tif", "sink": "gpkg", "folderDestination": ""}


def algorithms():
    provider = QgsApplication.processingRegistry().providerById("demuncertainty")
    return {each.name(): each for each in provider.algorithms()}


def interface():
    """Every algorithm's parameters and outputs, and the arguments of every public name of `core`."""
    from dem_uncertainty import core
    from dem_uncertainty.layers import compat

    def parameter(each):
        default = None if compat.is_null(each.defaultValue()) else each.defaultValue()
        options = {"options": each.options()} if each.type() == "enum" else {}
        return {
            "type": each.type(),
            "optional": bool(each.flags() & compat.OPTIONAL),
            "default": default,
            **options,
        }

    def arguments(thing):
        if isinstance(thing, type) and issubclass(thing, Exception):
            return []
        return [name for name, p in inspect.signature(thing).parameters.items() if p.kind != p.KEYWORD_ONLY]

    return {
        "algorithms": {
            name: {
                "parameters": {each.name(): parameter(each) for each in algorithm.parameterDefinitions()},
                "outputs": {each.name(): each.type() for each in algorithm.outputDefinitions()},
            }
            for name, algorithm in sorted(algorithms().items())
        },
        "core": {name: arguments(getattr(core, name)) for name in core.__all__},
    }


def run(name, folder, label="", **parameters):
    """Run with every output that is not set, each named after the algorithm or `label`."""
    algorithm = algorithms()[name].create()
    for output in algorithm.destinationParameterDefinitions():
        ending = ENDINGS.get(output.type(), output.defaultFileExtension())
        parameters.setdefault(
            output.name(), str(Path(folder, f"{label or name}_{output.name().lower()}.{ending}"))
        )
    context, feedback = QgsProcessingContext(), QgsProcessingFeedback()
    results, succeeded = algorithm.run(parameters, context, feedback)
    if not succeeded:
        raise RuntimeError(feedback.textLog())
    return results


def write_inputs(folder):
    """A small pair with one outline, and points on the earlier surface."""
    sys.path.insert(0, str(ROOT / "tests"))
    from support.files import NORTH, WEST, box, write_features, write_raster

    rng, size = np.random.default_rng(1), 4 * SIZE
    ground = 1000 + 900 * gaussian_filter(rng.standard_normal((size, size)), 9)
    noisy = (
        ground + rng.normal(0, 0.5, ground.shape) + 9 * gaussian_filter(rng.standard_normal(ground.shape), 7)
    )
    rows, cols = np.divmod(rng.permutation(SIZE**2)[:400], SIZE)
    places = [f"POINT({WEST + PIXEL * (c + 0.5)} {NORTH - PIXEL * (r + 0.5)})" for r, c in zip(rows, cols)]
    return {
        "dem": write_raster(Path(folder, "dem.tif"), noisy[:SIZE, :SIZE] + 2),
        "reference": write_raster(Path(folder, "reference.tif"), ground[:SIZE, :SIZE]),
        "large": write_raster(Path(folder, "large.tif"), noisy),
        "outline": write_features(Path(folder, "outline.gpkg"), [box(10, 12, 20, 24)]),
        "points": write_features(Path(folder, "points.gpkg"), places, z=ground[rows, cols].tolist()),
    }


def run_all(folder):
    """The results of every algorithm that writes a model, a tagged raster or a table."""
    files = write_inputs(folder)
    pair = {"DEM": files["dem"], "REFERENCE": files["reference"], "UNSTABLE": files["outline"]}
    outlined, points = {"POLYGONS": files["outline"]}, {"POINTS": files["points"]}
    done = {"analyse": run("analyse", folder, **pair, **outlined)}
    difference = {"DIFFERENCE": done["analyse"]["OUTPUT_DIFFERENCE"]}
    errors = {"MODEL": done["analyse"]["OUTPUT_MODEL"], "PRECISION": done["analyse"]["OUTPUT_PRECISION"]}
    for label, name, parameters in (
        ("equal", "analyse", {**pair, **outlined, "SAME_PRECISION": True}),
        ("precision", "precision", {**difference, "TERRAIN": files["reference"]}),
        ("correlation", "correlation", difference),
        ("polygons", "polygons", {**difference, **errors, **outlined, "TERRAIN": files["reference"]}),
        ("validate", "validate", {**difference, **errors}),
        ("significance", "significance", {**difference, **errors, **outlined}),
        ("checkpoints", "checkpoints", {"DEM": files["dem"], **points}),
        ("srtm", "definemodel", {"PRESET": 1}),
        ("gdem2", "definemodel", {"PRESET": 4}),
        ("typed", "definemodel", {"COMPONENTS": ["gaussian", 30, 2.4, "yes", "spherical", 900, 0.1, "no"]}),
        ("noreference", "noreference", {"DEM": files["large"]}),
        ("floodprobability", "floodprobability", {"DEM": files["dem"], **errors, "LEVEL": 1000}),
        ("tin", "tin", {**points, "SIGMA_Z": 0.1, "QUERY": files["points"]}),
        ("pointvariogram", "pointvariogram", {**points, "TREND": 1}),
    ):
        done[label] = run(name, folder, label, **parameters)
    return done


def fields(done):
    """The fields of each table or layer that those runs wrote."""
    found = {}
    for label, results in done.items():
        for name, path in results.items():
            if str(path).endswith(".gpkg"):
                dataset = ogr.Open(path)
                found[f"{label} {name}"] = {
                    each.name: each.GetTypeName() for each in dataset.GetLayer(0).schema
                }
    return found


def main(target):
    link()
    from dem_uncertainty.provider import Plugin

    application, plugin = QgsApplication([], False), Plugin()
    application.initQgis()
    plugin.initProcessing()
    target.mkdir(parents=True)
    with tempfile.TemporaryDirectory() as folder:
        done = run_all(folder)
        for label, results in done.items():
            if "OUTPUT_MODEL" in results:
                (target / f"{label}.json").write_bytes(Path(results["OUTPUT_MODEL"]).read_bytes())
        for name, path in {
            "difference": done["analyse"]["OUTPUT_DIFFERENCE"],
            "precision": done["analyse"]["OUTPUT_PRECISION"],
            "precision_of_one": done["equal"]["OUTPUT_PRECISION"],
            "checkpoints": done["checkpoints"]["OUTPUT_PRECISION"],
        }.items():
            gdal.Translate(
                str(target / f"{name}.tif"), path, creationOptions=["COMPRESS=DEFLATE", "PREDICTOR=3"]
            )
        dataset = ogr.Open(done["analyse"]["OUTPUT"])
        result = dataset.GetLayer(0).GetNextFeature().items()
        promised = {**interface(), "fields": fields(done), "result": result}
    # Each innermost object goes on one line.
    text = re.sub(
        r"{[^{}]*}", lambda m: " ".join(m[0].split()), json.dumps(promised, indent=1, ensure_ascii=False)
    )
    (target / "interface.json").write_text(text + "\n")
    plugin.unload()


if __name__ == "__main__":
    main(Path(sys.argv[1]))
