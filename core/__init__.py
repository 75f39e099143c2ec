"""All the mathematics, on arrays, in metres. It needs neither QGIS nor GDAL."""

DEFAULT_SEED = 42
