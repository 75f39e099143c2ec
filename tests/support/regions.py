"""A region with known rates: sites in a row, each with a stack of dated DEMs and a few outlines."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from osgeo import gdal, ogr, osr

from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.synthetic.surfaces import correlated_field, fractal_terrain

PIXEL, WEST, NORTH = 30.0, 300_000, 5_200_000
ERRORS = Component("gaussian", 60, 1.0), Component("spherical", 1500, 0.25)


@dataclass
class Planted:
    """`rates` are in metres a year and `areas` in m², by the outlines' labels."""

    table: Path
    outlines: Path
    rows: list
    rates: dict
    areas: dict

    def volume_rate(self, labels=None):
        return sum(self.rates[each] * self.areas[each] for each in labels or self.rates)


def reference(code):
    found = osr.SpatialReference()
    found.ImportFromEPSG(code)
    found.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return found


def write_dem(path, heights, west, north):
    dataset = gdal.GetDriverByName("GTiff").Create(str(path), *heights.shape[::-1], 1, gdal.GDT_Float32)
    dataset.SetGeoTransform((west, PIXEL, 0, north, 0, -PIXEL))
    dataset.SetSpatialRef(reference(32632))
    dataset.GetRasterBand(1).WriteArray(heights)


def boxes(size, scarce):
    """Rows and columns of each outline. On a `scarce` site they leave only a small square of stable ground."""
    if scarce:
        return [(0, 38, 38, size), (38, size, 0, size // 2), (38, size, size // 2, size)]
    return [
        (r * size // 10, (r + 2) * size // 10, c * size // 10, (c + 2) * size // 10)
        for r in (2, 6)
        for c in (3, 5)
    ]


def write_region(folder, sites, seed, size=120, scarce=(), split=()):
    """One pair, of 2000 and 2010, for each site. A `split` site has two pairs with one reference, whose DEMs are
    each noisy and full of voids over the outlines on one side, so that each pair is the better one for half."""
    folder.mkdir(parents=True, exist_ok=True)
    grid, planted = (
        Grid(size, size, PIXEL, PIXEL),
        Planted(folder / "pairs.csv", folder / "outlines.gpkg", [], {}, {}),
    )
    file = ogr.GetDriverByName("GPKG").CreateDataSource(str(planted.outlines))
    layer = file.CreateLayer("outlines", reference(32632), ogr.wkbPolygon)
    for name in ("label", "side", "site"):
        layer.CreateField(ogr.FieldDefn(name, ogr.OFTString))
    layer.StartTransaction()
    for site in range(sites):
        rng, west, rate = (
            np.random.default_rng([seed, site]),
            WEST + site % 50 * (size + 10) * PIXEL,
            np.zeros((size, size)),
        )
        for number, (top, bottom, left, right) in enumerate(boxes(size, site in scarce)):
            label = f"{site}-{number}"
            rate[top:bottom, left:right] = planted.rates[label] = float(rng.uniform(-1.5, 0))
            planted.areas[label] = (bottom - top) * (right - left) * PIXEL**2
            x, y = (
                west + PIXEL * np.array([left, right, right, left, left]),
                north_of(site, size) - PIXEL * np.array([top, top, bottom, bottom, top]),
            )
            feature = ogr.Feature(layer.GetLayerDefn())
            feature.SetGeometry(
                ogr.CreateGeometryFromWkt(f"POLYGON(({', '.join(f'{a} {b}' for a, b in zip(x, y))}))")
            )
            feature["label"], feature["side"] = label, ("west", "east")[number % 2]
            feature["site"] = str(site)
            layer.CreateFeature(feature)
        ground = fractal_terrain(grid, rng)
        for name, years in [("old", 0), ("new", 10), *[("other", 10)] * (site in split)]:
            heights = ground + years * rate + rng.normal(0, 2) + correlated_field(ERRORS, grid, rng)
            for top, bottom, left, right in (
                boxes(size, False)[name == "new" :: 2] if years and site in split else ()
            ):
                heights[top:bottom, left:right] += rng.normal(0, 6, (bottom - top, right - left))
                heights[top:bottom, left:right][rng.random((bottom - top, right - left)) < 0.3] = np.nan
            write_dem(folder / f"{name} {site}.tif", heights, west, north_of(site, size))
            if years:
                files = {
                    "dem": str(folder / f"{name} {site}.tif"),
                    "reference": str(folder / f"old {site}.tif"),
                }
                planted.rows.append(
                    {
                        "name": f"{name} {site}",
                        **files,
                        "dem_date": "2010-01-01",
                        "reference_date": "2000-01-01",
                    }
                )
    layer.CommitTransaction()
    with planted.table.open("w", newline="") as table:
        writer = csv.DictWriter(table, list(planted.rows[0]))
        writer.writeheader()
        writer.writerows(
            {**row, **{key: Path(row[key]).name for key in ("dem", "reference")}} for row in planted.rows
        )
    return planted


def north_of(site, size):
    return NORTH - site // 50 * (size + 10) * PIXEL


def read_table(path):
    with open(path, encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))
