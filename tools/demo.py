"""Generate the example, analyse it without a screen, and say where the report is."""

import json

from . import headless
from .checkout import ROOT


def main():
    folder = ROOT / "build" / "demo"
    variables = headless.environment(folder / "profile", stock=True)
    example = headless.run("example", {"OUTPUT": folder / "example"}, variables)
    results = headless.run(
        "analyse",
        {
            "DEM": example["DEM"],
            "REFERENCE": example["REFERENCE"],
            "POLYGONS": example["POLYGONS"],
            "UNSTABLE": example["POLYGONS"],
            "GROUP_FIELD": "basin",
            "OUTPUT": folder / "change.gpkg",
            "OUTPUT_TOTALS": folder / "totals.csv",
            "OUTPUT_DIFFERENCE": folder / "difference.tif",
            "OUTPUT_PRECISION": folder / "precision.tif",
            "OUTPUT_MODEL": folder / "model.json",
            "OUTPUT_REPORT": folder / "report.html",
        },
        variables,
    )
    truth = json.loads((folder / "example" / "truth.json").read_text())
    print(f"The true volume change is {truth['total_volume']:,.0f} m³. Compare it with the report:")
    print(results["OUTPUT_REPORT"])


if __name__ == "__main__":
    main()
