"""Every algorithm on every public data file that it could be given, and the two real pairs' figures.

A run may succeed or give a message. A traceback, or an output with no values, is a fault.
"""

import argparse
import json
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
from osgeo import gdal, ogr
from qgis.core import QgsApplication, QgsProcessingContext, QgsProcessingFeedback

from dem_uncertainty.provider import Plugin
from tools.checkout import DATA

from .measuring import print_table

PAIRS = {
    "Chillán": {
        "DEM": "chillan/LasTermas_2024.tif",
        "REFERENCE": "chillan/IGM_1954.tif",
        "UNSTABLE": "chillan/Nevados_polygons_DGA2000.shp",
    },
    "Marengo, June 2018": {
        "DEM": "marengo/mar_20180621_dsm_resampled_1m.tif",
        "REFERENCE": "marengo/mar_20180601_dsm_resampled_1m.tif",
    },
    "Rainier": {
        "DEM": "rainier/20150818_rainier_summer-tile-30.tif",
        "REFERENCE": "rainier/19700901_ned1_2003_adj_warp.tif",
        "UNSTABLE": "rainier/rgi60_glacierpoly_rainier.shp",
    },
    "Fort Bragg, 2016 against 2012": {
        "DEM": "fort-bragg/elevation_2016.tif",
        "REFERENCE": "fort-bragg/elevation_2012.tif",
    },
}
PAIRED = ("chillan", "marengo", "sulphur-creek")
ENDINGS = {"rasterDestination": "tif", "sink": "gpkg"}


class Errors(QgsProcessingFeedback):
    text = ""

    def reportError(self, text, fatal=False):
        self.text += text


def run(name, folder, **parameters):
    """The results, or the message."""
    algorithm = QgsApplication.processingRegistry().createAlgorithmById(f"demuncertainty:{name}")
    for output in algorithm.destinationParameterDefinitions():
        ending = ENDINGS.get(output.type(), output.defaultFileExtension())
        parameters[output.name()] = Path(folder, f"{name} {output.name()}.{ending}")
    parameters = {key: str(value) if isinstance(value, Path) else value for key, value in parameters.items()}
    context, feedback = QgsProcessingContext(), Errors()
    results, succeeded = algorithm.run(parameters, context, feedback)
    return results if succeeded else feedback.text


def pairs(folder):
    for title, files in PAIRS.items():
        inputs = {key: DATA / file for key, file in files.items()}
        aligned, result = run("coregister", folder, **inputs), run("analyse", folder, **inputs)
        made = {key: result[f"OUTPUT_{key}"] for key in ("DIFFERENCE", "PRECISION", "MODEL")}
        check = run("validate", folder, **made, UNSTABLE=inputs.get("UNSTABLE"))
        print(
            f"{title}: NMAD {aligned['NMAD_BEFORE']:.3g} m before, {aligned['NMAD_AFTER']:.3g} m after; "
            f"coverage {check['COVERAGE']:.1%}"
        )
        table = ogr.Open(check["OUTPUT_TABLE"])
        rows = [
            [
                f"{row['area_m2']:,.0f}",
                row["patches"],
                *(f"{row[key]:.2g}" for key in ("nmad", "rms", "sigma", "sig_short", "sig_nocorr")),
                f"{row['coverage']:.0%}",
            ]
            for row in table.GetLayer(0)
            if not row["corrected"]
        ]
        print_table(
            ["Area (m²)", "Patches", "NMAD", "RMS", "Model", "Short only", "No correlation", "Coverage"], rows
        )


def seeds(folder, count=12):
    """How far the seed alone moves the total of the pairs that have outlines, beside its stated σ."""
    rows = []
    for title, files in PAIRS.items():
        if "UNSTABLE" not in files:
            continue
        inputs, found, verdicts = {key: DATA / file for key, file in files.items()}, [], Counter()
        for seed in range(1, count + 1):
            result = run("analyse", folder, **inputs, POLYGONS=inputs["UNSTABLE"], SEED=seed)
            table = ogr.Open(result["OUTPUT_TOTALS"])
            total = table.GetLayer(0).GetNextFeature()
            found.append([[total["dh_mean"], total["dh_sigma"]], [total["dh_plain"], total["sig_plain"]]])
            verdicts[result["VERDICT"]] += 1
            del table
        for name, (means, sigmas) in zip(("corrected", "plain"), np.moveaxis(found, 0, -1)):
            figures = (means.min(), means.max(), means.std(ddof=1), np.median(sigmas))
            said = ", ".join(f"{verdict} {times}" for verdict, times in verdicts.items())
            rows.append([f"{title}, {name}", *(f"{each:.2f}" for each in figures), said])
    print_table(["Mean change (m)", "Lowest", "Highest", "σ between seeds", "Stated σ", "Verdicts"], rows)


def noisy_copy(raster, folder, seed=0):
    """A second date for a raster that has none."""
    source, path = gdal.Open(str(raster)), folder / f"noisy {seed}.tif"
    if not source.RasterCount:
        return raster
    copy = gdal.Translate(str(path), source, bandList=[1], outputType=gdal.GDT_Float32)
    values, band = copy.ReadAsArray(), copy.GetRasterBand(1)
    noise = np.random.default_rng(seed).normal(0, 1, values.shape)
    band.WriteArray(np.where(values == band.GetNoDataValue(), values, values + noise))
    copy.FlushCache()
    return path


def cases(model):
    rasters = sorted(path for path in DATA.rglob("*") if path.suffix in (".tif", ".asc", ".nc"))
    for raster in rasters:
        beside = sorted(raster.parent.iterdir())
        outlines = next((path for path in beside if path.suffix in (".shp", ".gpkg")), None)
        other = (
            next(path for path in beside if path in rasters and path != raster)
            if raster.parent.name in PAIRED
            else noisy_copy(raster, model.parent)
        )
        dem, masked = (
            {"DEM": raster, "MODEL": model, "REALISATIONS": 10},
            {"DIFFERENCE": raster, "UNSTABLE": outlines},
        )
        for name, parameters in {
            "analyse": {"DEM": raster, "REFERENCE": other, "UNSTABLE": outlines, "POLYGONS": outlines},
            "coregister": {"DEM": other, "REFERENCE": raster},
            "precision": {**masked, "TERRAIN": raster},
            "correlation": masked,
            "validate": {**masked, "MODEL": model},
            "polygons": {
                "DIFFERENCE": raster,
                "TERRAIN": raster,
                "MODEL": model,
                "POLYGONS": outlines or DATA / "oetztal/rgi_oetztal.shp",
            },
            "stockpile": {"DEM": raster, "POLYGONS": outlines or DATA / "oetztal/rgi_oetztal.shp"},
            "significance": {"DIFFERENCE": raster, "MODEL": model, "POLYGONS": outlines, "CONFIDENCE": 50},
            "checkpoints": {"DEM": raster, "POINTS": DATA / "lidar/coromandel_ground.csv"},
            "aligntopoints": {"DEM": raster, "POINTS": DATA / "lidar/coromandel_ground.csv"},
            "series": {
                "DEMS": [str(each) for each in (raster, other, noisy_copy(raster, model.parent, 1))],
                "DATES": "2001,2002,2004",
                "POLYGONS": outlines,
            },
            "applymodel": {"TERRAIN": raster, "MODEL": model},
            "errorfields": dem,
            "terrainuncertainty": dem,
            "floodprobability": {**dem, "LEVEL": 100},
            "upscale": {**dem, "FACTOR": 2},
            "noreference": {"DEM": raster, "UNSTABLE": outlines},
        }.items():
            yield raster, name, parameters
    for points in sorted(DATA.glob("lidar/*.csv")):
        for name, options in (
            ("tin", {"SIGMA_Z": 0.05}),
            ("pointvariogram", {}),
            ("simulate", {"REALISATIONS": 20}),
        ):
            yield points, name, {"POINTS": points, **options}


def sweep(folder, only):
    model, faults, counts = Path(folder, "typed.json"), 0, [0, 0]
    parts = [
        {"model": "gaussian", "range": 60, "variance": 0.01},
        {"model": "spherical", "range": 900, "variance": 0.002},
    ]
    model.write_text(json.dumps({"format": "dem-uncertainty-model", "version": 1, "components": parts}))
    for file, name, parameters in cases(model):
        if only and name not in only:
            continue
        result = run(name, folder, **parameters)
        counts[isinstance(result, str)] += 1
        if isinstance(result, str):
            faults += "Traceback" in result
            print(f"{file.name}, {name}: {result}", flush=True)
        elif empty := [key for key, value in result.items() if _is_empty(value)]:
            faults += 1
            print(f"{file.name}, {name}: FAULT, no values in {empty}", flush=True)
    print(f"{counts[0]} runs gave results and {counts[1]} gave a message; {faults} faults.")
    return faults


def _is_empty(value):
    if isinstance(value, float):
        return not np.isfinite(value)
    return str(value).endswith(".tif") and not np.isfinite(gdal.Open(value).ReadAsArray()).any()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", default=["pairs", "seeds", "sweep"])
    parser.add_argument("--only", nargs="+", help="the algorithms to sweep")
    options = parser.parse_args()
    parts = options.parts
    application = QgsApplication([], False)
    application.initQgis()
    plugin = Plugin()
    plugin.initProcessing()
    with tempfile.TemporaryDirectory() as folder:
        if "pairs" in parts:
            pairs(folder)
        if "seeds" in parts:
            seeds(folder)
        faults = sweep(folder, options.only) if "sweep" in parts else 0
    plugin.unload()
    sys.exit(bool(faults))


if __name__ == "__main__":
    main()
