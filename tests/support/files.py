"""Make and read small input and output files, with GDAL alone."""

import json
from pathlib import Path

import numpy as np
import pytest
from osgeo import gdal, gdal_array, ogr, osr

from tools.checkout import DATA

gdal.UseExceptions()
UTM = "EPSG:32632"
WEST, NORTH = 500_000.0, 5_200_000.0
# What a GeoPackage holds for no CRS, by the library that wrote it.
STAND_INS = {
    "geographic": 'GEOGCS["Undefined geographic SRS",DATUM["unknown",SPHEROID["unknown",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]]',
    "cartesian": 'LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]',
    "unitless": 'LOCAL_CS["Undefined Cartesian SRS with unknown unit",UNIT["unknown",0]]',
}


def real(name):
    """A public data file, or a skip where they are not at hand."""
    path = DATA / name
    if not path.exists():
        pytest.skip(f"the real data file {name} is not in ../shared/data")
    return str(path)


def reference(crs):
    result = osr.SpatialReference()
    result.SetFromUserInput(crs)
    result.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return result


def write_raster(path, values, pixel=10.0, crs=UTM, transform=None, nodata=None, unit=None, dtype=np.float32):
    bands = np.asarray(values).astype(dtype).reshape(-1, *np.shape(values)[-2:])
    kind = gdal_array.NumericTypeCodeToGDALTypeCode(bands.dtype)
    dataset = gdal.GetDriverByName("GTiff").Create(
        str(path), bands.shape[2], bands.shape[1], len(bands), kind
    )
    dataset.SetGeoTransform(transform or (WEST, pixel, 0, NORTH, 0, -pixel))
    if crs:
        dataset.SetSpatialRef(reference(crs))
    for number, each in enumerate(bands, 1):
        band = dataset.GetRasterBand(number)
        if nodata is not None:
            band.SetNoDataValue(nodata)
        if unit:
            band.SetUnitType(unit)
        band.WriteArray(each)
    dataset.FlushCache()
    return str(path)


def mosaic(path, west, north, rows, cols):
    """A VRT of this size, with its corner near this place, that is empty but for this raster."""
    x, width, _, y, _, height = gdal.Open(path).GetGeoTransform()
    west, north = x + round((west - x) / width) * width, y + round((north - y) / height) * height
    bounds, target = (west, north + rows * height, west + cols * width, north), f"{path}.{cols}.vrt"
    gdal.BuildVRT(target, [path], outputBounds=bounds, VRTNodata=-9999)
    return target


def read_raster(path):
    """All bands as float64 with NaN for nodata; two-dimensional if there is one band."""
    dataset = gdal.Open(str(path))
    values = dataset.ReadAsArray().astype(float)
    values[values == dataset.GetRasterBand(1).GetNoDataValue()] = np.nan
    return values


def box(col, row, cols, rows, pixel=10.0):
    """WKT of a rectangle, given in the pixels of `write_raster`'s default grid."""
    x0, x1, y0, y1 = (
        WEST + col * pixel,
        WEST + (col + cols) * pixel,
        NORTH - row * pixel,
        NORTH - (row + rows) * pixel,
    )
    return f"POLYGON(({x0} {y0},{x1} {y0},{x1} {y1},{x0} {y1},{x0} {y0}))"


def write_features(path, geometries, crs=UTM, **columns):
    """A vector file from WKT (None for no geometry), with a field for each keyword."""
    driver = {".gpkg": "GPKG", ".shp": "ESRI Shapefile", ".geojson": "GeoJSON"}[Path(path).suffix]
    dataset = ogr.GetDriverByName(driver).CreateDataSource(str(path))
    shapes = [wkt and ogr.CreateGeometryFromWkt(wkt) for wkt in geometries]
    kind = next(each for each in shapes if each).GetGeometryType()
    layer = dataset.CreateLayer(Path(path).stem, reference(crs) if crs else None, kind)
    for name, values in columns.items():
        first = next(value for value in values if value is not None)
        kinds = {str: ogr.OFTString, int: ogr.OFTInteger}
        layer.CreateField(ogr.FieldDefn(name, kinds.get(type(first), ogr.OFTReal)))
    layer.StartTransaction()
    for index, shape in enumerate(shapes):
        feature = ogr.Feature(layer.GetLayerDefn())
        feature.SetGeometry(shape)
        for name, values in columns.items():
            if values[index] is not None:
                feature[name] = values[index]
        layer.CreateFeature(feature)
    layer.CommitTransaction()
    return str(path)


def read_features(path):
    """Each row's attributes as a dict."""
    dataset = ogr.Open(str(path))
    return [
        feature.items() for feature in dataset.GetLayer(0 if dataset.GetLayerCount() else Path(path).stem)
    ]


def write_model(path, *components, **keys):
    """A model file as typed by hand, from (shape, range, variance[, scaled[, in_precision]]) tuples."""
    items = [dict(zip(("model", "range", "variance", "scaled", "in_precision"), each)) for each in components]
    Path(path).write_text(
        json.dumps({"format": "dem-uncertainty-model", "version": 1, "components": items, **keys})
    )
    return str(path)
