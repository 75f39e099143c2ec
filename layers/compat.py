"""Everything that is spelled differently between QGIS 3.22 and 4.x."""

from __future__ import annotations

from datetime import date
from typing import Any

from qgis.core import (
    Qgis,
    QgsColorRampShader,
    QgsCoordinateReferenceSystem,
    QgsFeatureRequest,
    QgsField,
    QgsProcessing,
    QgsProcessingFeatureSource,
    QgsProcessingParameterDefinition,
    QgsProcessingParameterField,
    QgsProcessingParameterNumber,
    QgsVectorLayerTemporalProperties,
    QgsWkbTypes,
)


def _enum(new: str, old_owner: Any, old: str) -> Any:
    """A member of an enum that moved into `Qgis`, by its new and its old dotted name."""
    owner, path = (Qgis, new) if hasattr(Qgis, new.split(".")[0]) else (old_owner, old)
    for name in path.split("."):
        owner = getattr(owner, name)
    return owner


POLYGON_SOURCE = _enum("ProcessingSourceType.VectorPolygon", QgsProcessing, "SourceType.TypeVectorPolygon")
POINT_SOURCE = _enum("ProcessingSourceType.VectorPoint", QgsProcessing, "SourceType.TypeVectorPoint")
TABLE_SOURCE = _enum("ProcessingSourceType.Vector", QgsProcessing, "SourceType.TypeVector")
RASTER_SOURCE = _enum("ProcessingSourceType.Raster", QgsProcessing, "SourceType.TypeRaster")
ADVANCED = _enum("ProcessingParameterFlag.Advanced", QgsProcessingParameterDefinition, "Flag.FlagAdvanced")
OPTIONAL = _enum("ProcessingParameterFlag.Optional", QgsProcessingParameterDefinition, "Flag.FlagOptional")
DOUBLE = _enum("ProcessingNumberParameterType.Double", QgsProcessingParameterNumber, "Type.Double")
INTEGER = _enum("ProcessingNumberParameterType.Integer", QgsProcessingParameterNumber, "Type.Integer")
ANY_FIELD = _enum("ProcessingFieldParameterDataType.Any", QgsProcessingParameterField, "DataType.Any")
UNCHECKED_GEOMETRY = _enum(
    "ProcessingFeatureSourceFlag.SkipGeometryValidityChecks",
    QgsProcessingFeatureSource,
    "Flag.FlagSkipGeometryValidityChecks",
)
SKIP_INVALID = _enum(
    "InvalidGeometryCheck.SkipInvalid", QgsFeatureRequest, "InvalidGeometryCheck.GeometrySkipInvalid"
)
NO_GEOMETRY = _enum("WkbType.NoGeometry", QgsWkbTypes, "Type.NoGeometry")
POLYGON_GEOMETRY = _enum("GeometryType.Polygon", QgsWkbTypes, "GeometryType.PolygonGeometry")
LINE_GEOMETRY = _enum("GeometryType.Line", QgsWkbTypes, "GeometryType.LineGeometry")
LINE_SOURCE = _enum("ProcessingSourceType.VectorLine", QgsProcessing, "SourceType.TypeVectorLine")
POINT_GEOMETRY = _enum("GeometryType.Point", QgsWkbTypes, "GeometryType.PointGeometry")
LINEAR_RAMP = _enum("ShaderInterpolationMethod.Linear", QgsColorRampShader, "Type.Interpolated")
DISCRETE_RAMP = _enum("ShaderInterpolationMethod.Discrete", QgsColorRampShader, "Type.Discrete")
WKT_FOR_GDAL = _enum(
    "CrsWktVariant.PreferredGdal", QgsCoordinateReferenceSystem, "WktVariant.WKT_PREFERRED_GDAL"
)
START_AND_END = _enum(
    "VectorTemporalMode.FeatureDateTimeStartAndEndFromFields",
    QgsVectorLayerTemporalProperties,
    "ModeFeatureDateTimeStartAndEndFromFields",
)


def field(name: str, kind: type) -> QgsField:
    """A field for Python's `float`, `int`, `str` or `date`."""
    if Qgis.QGIS_VERSION_INT >= 33800:
        from qgis.PyQt.QtCore import QMetaType

        types = {
            float: QMetaType.Type.Double,
            int: QMetaType.Type.Int,
            str: QMetaType.Type.QString,
            date: QMetaType.Type.QDate,
        }
    else:
        from qgis.PyQt.QtCore import QVariant

        types = {float: QVariant.Double, int: QVariant.Int, str: QVariant.String, date: QVariant.Date}
    # A Shapefile's default real has no room for a volume's digits.
    return QgsField(name, types[kind], "", 24, 9) if kind is float else QgsField(name, types[kind])


def is_null(value: Any) -> bool:
    """Whether an attribute is NULL: a QVariant under Qt 5, None under Qt 6."""
    return value is None or (hasattr(value, "isNull") and value.isNull())


# By a verdict's severity.
MESSAGE_LEVELS = Qgis.MessageLevel.Success, Qgis.MessageLevel.Warning, Qgis.MessageLevel.Critical
