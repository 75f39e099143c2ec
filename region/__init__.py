"""Many pairs of DEMs over one layer of outlines, on any executor. It needs GDAL, but not QGIS."""

from .outlines import Outlines
from .workflow import Region, analyse_region

__all__ = ["Outlines", "Region", "analyse_region"]
