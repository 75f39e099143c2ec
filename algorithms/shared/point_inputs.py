"""`POINTS` and `Z_FIELD`: their declaration and their reading, for every algorithm that takes points."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from qgis.core import QgsProcessingParameterCrs, QgsProcessingParameterFeatureSource, QgsProviderRegistry

from ...core.runtime.errors import InputError
from ...layers import compat
from ..running.base import Algorithm
from . import parameters as p

if TYPE_CHECKING:
    from ...core.points.probing import Heights
    from ...core.runtime.monitor import Monitor
    from ...layers.frame import Frame
    from ...layers.points import Points
    from ..running.inputs import Inputs
    from ..running.job import Job


class PointAlgorithm(Algorithm):
    """An algorithm whose `POINTS` may be the path of a text file that QGIS itself cannot open."""

    def _readable(self, parameters: dict[str, Any]) -> dict[str, Any]:
        from ...layers.point_text import readable_copy

        path = parameters.get("POINTS")
        if not isinstance(path, str) or (copy := readable_copy(path)) == path:
            return parameters
        for output in self.destinationParameterDefinitions():
            value = parameters.get(output.name())
            if isinstance(value, str) and os.path.exists(value) and os.path.samefile(value, path):
                raise InputError(f"The output '{value}' is also an input. Choose another name for it.")
        return {**parameters, "POINTS": copy}

    def checkParameterValues(self, parameters: dict[str, Any], context: Any) -> tuple[bool, str]:
        """QGIS's own check, on the readable copy."""
        try:
            return super().checkParameterValues(self._readable(parameters), context)
        except (InputError, OSError) as error:
            return False, str(error)
        except ImportError:
            # The run will say which package is missing.
            return super().checkParameterValues(parameters, context)

    def _open(self, parameters: dict[str, Any], context: Any, feedback: Any) -> Job:
        return super()._open(self._readable(parameters), context, feedback)


def point_layer(name: str, label: str, tip: str, *, optional: bool = False) -> Any:
    """A point layer, or a table with coordinates in its columns."""
    kinds = [compat.POINT_SOURCE, compat.TABLE_SOURCE]
    return p.explained(QgsProcessingParameterFeatureSource(name, label, kinds, optional=optional), tip)


def point_parameters(label: str = "Survey points") -> list[Any]:
    """`POINTS` and `Z_FIELD`, then the advanced `X_FIELD`, `Y_FIELD`, `POINTS_CRS` and `POINTS_UNIT`."""
    guess = "Only for a table with no geometry. If empty, a field with a usual name is taken."
    return [
        point_layer(
            "POINTS", label, "A point layer, or a table (such as a CSV file) with x, y and z columns."
        ),
        p.field(
            "Z_FIELD",
            "Height field",
            "POINTS",
            "If empty: the points' own Z, else a field named like z, elevation or height.",
        ),
        *p.advanced(
            p.field("X_FIELD", "X (east) field", "POINTS", guess),
            p.field("Y_FIELD", "Y (north) field", "POINTS", guess),
            p.explained(
                QgsProcessingParameterCrs("POINTS_CRS", "CRS of the points", optional=True),
                "For points that have none, or the wrong one. They are not reprojected.",
            ),
        ),
        p.vertical_unit("POINTS_UNIT", "the points"),
    ]


def _is_whole_file(read: Inputs, name: str) -> bool:
    """Whether no filter, selection, edit or added field sets a layer apart from its file."""
    value = read.parameters[name]
    if hasattr(value, "selectedFeaturesOnly"):
        if value.selectedFeaturesOnly or value.featureLimit >= 0 or getattr(value, "filterExpression", ""):
            return False
        value = value.source
    layer = read.algorithm.parameterAsVectorLayer({name: value}, name, read.context)
    if layer is None or layer.providerType() != "ogr" or layer.subsetString() or layer.isModified():
        return False
    uri = QgsProviderRegistry.instance().decodeUri("ogr", layer.source())
    return layer.fields().count() == layer.dataProvider().fields().count() and not any(
        map(uri.get, ("vsiPrefix", "openOptions", "geometryType"))
    )


def read_points(
    read: Inputs,
    monitor: Monitor,
    frame: Frame | None = None,
    *,
    keep_features: bool = False,
    extra_fields: Sequence[str] = (),
    label_field: str = "",
) -> Points:
    """`POINTS`, in the frame's CRS if one is given, else in their own."""
    from ...layers import points

    request = points.Request(
        read.text("X_FIELD"),
        read.text("Y_FIELD"),
        read.text("Z_FIELD"),
        extra_fields,
        read.algorithm.parameterAsCrs(read.parameters, "POINTS_CRS", read.context),
        read.unit("POINTS_UNIT"),
        read.tables.get("POINTS", ("", "")),
        _is_whole_file(read, "POINTS"),
        keep_features,
        label_fields=[label_field] if label_field else [],
    )
    found = points.read_points(read.source("POINTS"), request, monitor, frame)
    return found if frame is None else found.on(frame, read.context.transformContext(), monitor)


def read_heights(
    job: Job, frame: Frame, monitor: Monitor, label: str, output: str
) -> tuple[Points, Heights, Any]:
    """`POINTS`, the same on the frame's pixels, and the text of the field that parameter `label` picks, or None.

    Their features are kept if that `output` is wanted.
    """
    from ...core.points.probing import Heights

    field = job.read.text(label)
    points = read_points(job.read, monitor, frame, keep_features=job.write.wanted(output), label_field=field)
    cols, rows = frame.to_pixels(points.x, points.y)
    return points, Heights(rows, cols, points.z, points.name), points.labels.get(field)


def write_residuals(
    job: Job, name: str, points: Points, values: Mapping[str, Any], flags: Sequence[str]
) -> None:
    """The points with these columns, coloured by their `residual`. The `flags` among them are whole numbers."""
    from ...layers.styles import signed_style

    if job.write.wanted(name):
        features, columns = points.rows(values)
        job.write.table(
            name, columns, points.source, features, dict.fromkeys(flags, int),
            lambda names: signed_style(names["residual"], values["residual"], ("DEM too low", "DEM too high")),
        )  # fmt: skip


def read_positions(read: Inputs, name: str, frame: Frame, monitor: Monitor) -> Points:
    """Another point input, with its features and without heights, in the frame's CRS."""
    from ...layers import points

    request = points.Request(
        file=read.tables.get(name, ("", "")),
        whole=_is_whole_file(read, name),
        keep_features=True,
        with_heights=False,
    )
    found = points.read_points(read.source(name), request, monitor, frame)
    return found.on(frame, read.context.transformContext(), monitor)
