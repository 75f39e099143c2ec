"""How often is `analyse` confidently wrong? Generated scenes and real pairs are spoilt at random, and run blind.

Only the polygons to measure are given, and for real pairs their glaciers. Wrong is over 3σ from the truth.
"""

import argparse
import functools
import tempfile
from collections import defaultdict
from pathlib import Path

import numpy as np
from osgeo import gdal, ogr
from qgis.core import QgsApplication
from scipy import ndimage

from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.statistics.robust import nmad
from dem_uncertainty.core.synthetic.scene import Recipe, make_scene
from dem_uncertainty.provider import Plugin
from tools.checkout import DATA
from tools.freeze import run

from .measuring import machine, print_table
from .real_files import PAIRS
from .spoils import SPOILS, Scene

SHORT = Component("gaussian", 35, 0.2)
ERRORS = (
    (SHORT,),
    (SHORT, Component("spherical", 600, 0.02, False)),
    (SHORT, Component("exponential", 1500, 0.25, False)),
)
OUTLINES, MARGIN = 8, 4
NO_FILES = dict.fromkeys(("OUTPUT_REPORT", "OUTPUT_STABLE", "OUTPUT_MODEL", "OUTPUT_TOTALS"))


def generated(rng):
    errors, shift = ERRORS[rng.integers(len(ERRORS))], tuple(rng.normal(0, [8, 8, 2]))
    made = make_scene(
        Recipe(size=300, components=errors, polygons=0, correction=shift), int(rng.integers(2**31))
    )
    return made.dem, made.reference, np.ones(made.dem.shape, bool), np.zeros(made.dem.shape, bool), 10.0


@functools.cache
def _real(name, folder):
    """On one grid, unaligned. Its stable ground is what passes screening before it is spoilt."""
    inputs = {key: str(DATA / file) for key, file in PAIRS[name].items()}
    plain, screened = (
        run("coregister", folder, "plain", **inputs, SHIFT=False, OFFSET=False),
        run("coregister", folder, **inputs),
    )
    dem, difference, classes = (
        gdal.Open(each).ReadAsArray()
        for each in (plain["OUTPUT"], plain["OUTPUT_DIFFERENCE"], screened["OUTPUT_STABLE"])
    )
    dataset = gdal.Open(plain["OUTPUT"])
    return (
        dem,
        dem - difference,
        (classes == 1) & np.isfinite(difference),
        classes == 2,
        dataset.GetGeoTransform()[1],
    )


def with_outlines(source, rng):
    """A scene with discs of known change on its stable ground; those changes; and what else may have changed."""
    dem, reference, stable, masked, pixel = source
    scene = Scene(
        dem.astype(float), reference.astype(float), np.zeros(dem.shape, int), stable.copy(), pixel, 0
    )
    scene.noise, changes = nmad(np.diff((dem - reference)[stable][::7])) / 2**0.5, []
    for area in np.geomspace(0.06, 0.004, OUTLINES) * stable.sum():
        discs = (scene.distance(rng) < np.sqrt(area / np.pi) for _ in range(50))
        disc = next(
            (
                each
                for each in discs
                if scene.ground[each].sum() > 0.6 * area and not scene.outlines[each].any()
            ),
            None,
        )
        if disc is not None:
            changes.append(scene.noise * rng.normal(0, 5))
            scene.outlines[disc & stable] = len(changes)
            # With a margin, so that the shift carries no spoil into it.
            scene.ground[ndimage.binary_dilation(disc, iterations=MARGIN)] = False
            # The outlines lie in the reference's frame, and the DEM is yet to be shifted onto that.
            scene.reference[disc & stable] -= changes[-1]
    return scene, np.array(changes), masked


def write(path, values, pixel):
    dataset = gdal.GetDriverByName("GTiff").Create(str(path), *values.shape[::-1], 1, gdal.GDT_Float32)
    dataset.SetGeoTransform((500_000, pixel, 0, 5_000_000, 0, -pixel))
    dataset.SetProjection("EPSG:32632")
    dataset.GetRasterBand(1).WriteArray(values)
    return str(path)


def write_outlines(path, labels, pixel):
    raster, memory = (
        gdal.Open(write(path.with_suffix(".tif"), labels, pixel)),
        ogr.GetDriverByName("Memory").CreateDataSource(""),
    )
    parts, shapes = memory.CreateLayer("parts"), defaultdict(lambda: ogr.Geometry(ogr.wkbMultiPolygon))
    parts.CreateField(ogr.FieldDefn("label", ogr.OFTInteger))
    gdal.Polygonize(raster.GetRasterBand(1), raster.GetRasterBand(1), parts, 0)
    for part in parts:
        shapes[part["label"]].AddGeometry(part.geometry())
    dataset = ogr.GetDriverByName("GPKG").CreateDataSource(str(path))
    layer = dataset.CreateLayer("outlines", raster.GetSpatialRef(), ogr.wkbMultiPolygon)
    for label in sorted(shapes):
        feature = ogr.Feature(layer.GetLayerDefn())
        feature.SetGeometry(shapes[label])
        layer.CreateFeature(feature)
    return str(path)


def trial(source, spoils, rng):
    """The verdict, and each measured outline's error in σ."""
    scene, changes, masked = with_outlines(source, rng)
    for spoil in spoils:
        spoil(scene, rng, rng.uniform(0.03, 0.4) / len(spoils) ** 0.5)
    with tempfile.TemporaryDirectory() as folder:
        inputs = {
            name.upper(): write(Path(folder, f"{name}.tif"), getattr(scene, name), scene.pixel)
            for name in ("dem", "reference")
        }
        for name, labels in (("POLYGONS", scene.outlines), ("UNSTABLE", masked)):
            inputs[name] = (
                write_outlines(Path(folder, f"{name}.gpkg"), 1 * labels, scene.pixel)
                if labels.any()
                else None
            )
        try:
            result = run("analyse", folder, **inputs, **NO_FILES)
        except RuntimeError as error:
            if "Traceback" in str(error):
                raise
            return "refused", np.empty(0)
        dataset = ogr.Open(result["OUTPUT"])
        mean, sigma = np.array([(row["dh_mean"], row["dh_sigma"]) for row in dataset.GetLayer(0)], float).T
    return result["VERDICT"], ((mean - changes) / sigma)[np.isfinite(mean)]


def summary(name, trials):
    verdicts, wrong = [verdict for verdict, _ in trials], [np.abs(z) > 3 for _, z in trials]
    count, silent = (
        sum(map(len, wrong)),
        sum(each.sum() for each, verdict in zip(wrong, verdicts) if verdict == "pass"),
    )
    shares = (f"{verdicts.count(each) / len(trials):.0%}" for each in ("pass", "caution", "fail", "refused"))
    return (
        name,
        len(trials),
        *shares,
        count,
        f"{sum(map(np.sum, wrong)) / count:.1%}",
        f"{silent / count:.2%}",
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--runs", type=int, default=240, help="a quarter are on real pairs, and a sixth are clean"
    )
    parser.add_argument("--seed", type=int, default=1)
    options = parser.parse_args()
    application, plugin, groups = QgsApplication([], False), Plugin(), defaultdict(list)
    application.initQgis()
    plugin.initProcessing()
    print(machine())
    with tempfile.TemporaryDirectory() as folder:
        for number in range(options.runs):
            rng, is_real = np.random.default_rng([options.seed, number]), DATA.exists() and number % 4 == 3
            source = _real(list(PAIRS)[number // 4 % len(PAIRS)], folder) if is_real else generated(rng)
            count = 0 if number // 4 % 6 == 0 else rng.choice([1, 1, 2, 3])
            spoils = [SPOILS[n] for n in sorted(rng.choice(len(SPOILS), count, replace=False))]
            outcome, kind = trial(source, spoils, rng), "real" if is_real else "generated"
            names = [f"{'Spoilt' if spoils else 'Unspoilt'}, {kind}", *["Spoilt, all"] * bool(spoils)]
            for name in names + [f"With {each.__name__.replace('_', ' ')}" for each in spoils]:
                groups[name].append(outcome)
    header = [
        "Scenes",
        "Runs",
        "Pass",
        "Caution",
        "Fail",
        "Refused",
        "Polygons",
        "Wrong",
        "Wrong with a pass",
    ]
    print_table(header, [summary(name, trials) for name, trials in sorted(groups.items())])
    plugin.unload()


if __name__ == "__main__":
    main()
