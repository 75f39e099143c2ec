"""Point layers and tables as arrays, with heights in metres and a count of what was dropped."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from qgis.core import QgsCoordinateReferenceSystem, QgsCoordinateTransformContext, QgsWkbTypes

from ..core.estimation.fills import FILL_VALUES, HUGE
from ..core.grids.grid import Array
from ..core.grids.units import METRE, Unit, named_unit
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from . import compat, point_text
from .frame import Frame, is_on_earth
from .numbers import numbers
from .point_rows import Rows, file_rows, source_rows
from .reprojection import reproject, unwrapped
from .undefined_crs import DEGREES_ACROSS, vector_crs
from .units import counts_down, crs_unit, stored_crs, vertical_crs, warn_of_depths

MOST_POINTS = 10_000_000
# Column names in order of preference, in lower case, less any unit that follows them.
_NAMES = {
    "x": "x easting east xcoord coordx pointx lon long longitude lng e",
    "y": "y northing north ycoord coordy pointy lat latitude n",
    "z": "z elevation elev height zcoord coordz pointz altitude alt ele h level rl",
}
_UNIT_SUFFIX = re.compile(r"\s*[(\[](.*)[)\]]\s*$|[ _](m|ft|feet|usft|cm|mm|deg)$", re.IGNORECASE)


@dataclass(frozen=True)
class Request:
    """What to read. Empty field names, an invalid `crs` and no `unit` mean "work it out".

    `file` is the path and table behind the layer, and `whole` whether what the user sees is exactly what it holds.
    """

    x_field: str = ""
    y_field: str = ""
    z_field: str = ""
    extra_fields: Sequence[str] = ()
    crs: QgsCoordinateReferenceSystem = field(default_factory=QgsCoordinateReferenceSystem)
    unit: Unit | None = None
    file: tuple[str, str] = ("", "")
    whole: bool = False
    keep_features: bool = False
    with_heights: bool = True
    label_fields: Sequence[str] = ()


@dataclass(frozen=True)
class Points:
    """The usable points of a layer: x and y in `crs`, z in metres. Duplicates are not merged.

    Point i comes from row `owner[i]` of the layer; a multipoint gives several. If features were kept,
    `features` has every row, usable or not, and `source` describes them for `Outputs.table`. `extra` holds
    fields as numbers, and `labels` as text.
    """

    name: str
    crs: QgsCoordinateReferenceSystem
    x: Array
    y: Array
    z: Array
    unit: Unit
    extra: Mapping[str, Array]
    owner: Array
    source: Any
    features: Sequence[Any]
    labels: Mapping[str, Array] = field(default_factory=dict)

    def some(self, chosen: Array) -> Points:
        """Those with these indices."""
        extra, labels = ({key: each[chosen] for key, each in of.items()} for of in (self.extra, self.labels))
        x, y, z, owner = (each[chosen] for each in (self.x, self.y, self.z, self.owner))
        return replace(self, x=x, y=y, z=z, owner=owner, extra=extra, labels=labels)

    def rows(self, values: Mapping[str, Array]) -> tuple[list[Any], dict[str, list[float]]]:
        """Features and columns to write, from values for each point. Features must have been kept.

        A dropped feature gets NaN, and a multipoint is repeated for each of its points.
        """
        dropped = np.setdiff1d(np.arange(len(self.features)), self.owner)
        owners = np.r_[self.owner, dropped]
        order = np.argsort(owners, kind="stable")
        columns = {name: np.r_[each, dropped * np.nan][order].tolist() for name, each in values.items()}
        return [self.features[index] for index in owners[order]], columns

    def on(self, frame: Frame, context: QgsCoordinateTransformContext, monitor: Monitor) -> Points:
        """The same points in the frame's CRS, with NaN for x and y where it does not reach. Heights stay."""
        x, y = self.x.copy(), self.y.copy()
        for start in range(0, len(x), 20_000):
            monitor.check()
            part = slice(start, start + 20_000)
            x[part], y[part] = reproject(x[part], y[part], self.crs, frame.crs, context)
        if not frame.holds(unwrapped(x, frame), y).any():
            some = slice(None, None, len(x) // 200 + 1)
            if frame.holds(*reproject(self.y[some], self.x[some], self.crs, frame.crs, context)).any():
                raise InputError(
                    f"No point of '{self.name}' lies on the grid, but they do with x and y swapped. Choose the "
                    "easting or longitude as the X field, and the northing or latitude as the Y field, in the "
                    "advanced parameters."
                )
            if is_on_earth(self.crs) != is_on_earth(frame.crs):
                raise InputError(
                    f"'{self.name}' does not overlap the grid, and only one of the two has a CRS. "
                    "Assign the missing CRS in the layer's properties."
                )
        return replace(self, crs=frame.crs, x=unwrapped(x, frame), y=y)


def _bare(name: str) -> str:
    return re.sub(r"[\W_]", "", _UNIT_SUFFIX.sub("", name.strip()).lower())


def _find(names: Sequence[str], given: str, role: str, layer: str) -> int | None:
    """The index of the field that was named, else of one with a usual name for its role."""
    if not given:
        bare = [_bare(each) for each in names]
        return next((bare.index(each) for each in _NAMES[role].split() if each in bare), None)
    for spelling in (str, str.lower, _bare):
        if spelling(given) in (spelled := [spelling(each) for each in names]):
            return spelled.index(spelling(given))
    raise InputError(f"'{layer}' has no field '{given}'. Choose one of: {', '.join(names)}.")


def _roles(
    names: Sequence[str], request: Request, layer: str, *, located: bool, has_z: bool
) -> dict[str, int]:
    """Which field holds x, y and z, for those that the geometry does not give."""
    wanted = {} if located else {"x": request.x_field, "y": request.y_field}
    if request.with_heights and (request.z_field or not has_z):
        wanted["z"] = request.z_field
    roles = {}
    for role, given in wanted.items():
        if (index := _find(names, given, role, layer)) is None:
            lack = "no Z values" if role == "z" else "no geometry"
            remedy = "the height field" if role == "z" else "the X and Y fields in the advanced parameters"
            raise InputError(
                f"'{layer}' has {lack}, and no field named like '{role}'. "
                f"Choose {remedy}. Its fields are: {', '.join(names) or 'none'}."
            )
        roles[role] = index
    return roles


def read_points(source: Any, request: Request, monitor: Monitor, frame: Frame | None = None) -> Points:
    """Read a feature source. If it has no CRS, it takes the frame's or local metres, with a warning."""
    name, kind = source.sourceName(), source.wkbType()
    path, table = request.file if request.whole else ("", "")
    located = kind != compat.NO_GEOMETRY
    if QgsWkbTypes.geometryType(kind) != compat.POINT_GEOMETRY and QgsWkbTypes.wkbDimensions(kind) > 0:
        raise InputError(f"'{name}' holds lines or polygons. Give points: 'Extract vertices' makes them.")
    _check_count(source.featureCount(), name)
    crs = request.crs if request.crs.isValid() else vector_crs(source, frame, monitor)
    text = None
    if not located and path.lower().endswith(point_text.ENDINGS):
        text = point_text.TextTable(path, name, crs)
        if not text.has_header and text.names == ["x", "y", "z"]:
            monitor.warn(
                f"'{name}' has no header. Its columns are taken as x (east), y (north) and z.", "reading"
            )
    names = text.names if text else source.fields().names()
    roles = _roles(names, request, name, located=located, has_z=QgsWkbTypes.hasZ(kind))
    extra = {each: _find(names, each, "", name) or 0 for each in request.extra_fields}
    labelled = {each: _find(names, each, "", name) or 0 for each in request.label_fields}
    numeric = {*roles.values(), *extra.values()}
    indices = sorted({*numeric, *labelled.values()})

    rows, reading = None, monitor.steps(read=4, clean=1)["read"]
    if text:
        cells = text.columns(indices, reading)
        rows = Rows(np.empty(0), np.empty(0), cells, len(cells[0]), [])
    elif located and path.lower().endswith(".gpkg") and not request.keep_features:
        rows = file_rows(path, table, [names[i] for i in indices], source.featureCount(), reading)
    rows = rows or source_rows(source, indices, reading, keep=request.keep_features)
    values = {
        i: numbers(each, f"'{names[i]}' in '{name}'", monitor)
        for i, each in zip(indices, rows.columns)
        if i in numeric
    }
    owner = rows.owner if located else np.arange(rows.total)
    x, y, z = (
        values[roles[role]][owner] if role in roles else rows.vertices[:, n] if located else owner * np.nan
        for n, role in enumerate("xyz")
    )
    features = text.features(x, y, monitor.quiet()) if text and request.keep_features else rows.features
    _check_count(len(x), name)
    usable = _usable(
        x,
        y,
        z if request.with_heights else None,
        rows.total - np.count_nonzero(np.bincount(owner)),
        name,
        monitor,
    )
    x, y, z, owner = x[usable], y[usable], z[usable], owner[usable]

    named = {_bare(names[roles[role]])[:3] for role in "xy" if role in roles}
    in_degrees = (
        named in ({"lon", "lat"}, {"lng", "lat"}) and np.abs(x).max() <= 360 and np.abs(y).max() <= 180
    )
    if not crs.isValid() and in_degrees and not (frame and frame.in_degrees):
        crs = QgsCoordinateReferenceSystem("EPSG:4326")
        monitor.warn(
            f"'{name}' has no CRS. By its fields' names, it is assumed to be in WGS 84 degrees.",
            "crs-assumed",
            "For another datum, give the CRS of the points.",
        )
    crs = crs if crs.isValid() else _assume_crs(x, y, frame and frame.crs, name, monitor)
    unit = METRE
    if request.with_heights:
        label = names[roles["z"]] if "z" in roles else ""
        vertical = vertical_crs(crs, None if request.crs.isValid() else stored_crs(*request.file))
        unit, reason = _unit(request.unit, label, crs, vertical)
        origin = f"the field '{label}'" if label else "the geometry's Z"
        monitor.assume(f"'{name}': {len(x):,} points. Heights from {origin}; unit: {unit.name} ({reason}).")
        if counts_down(vertical) and z.sum() > 0:
            warn_of_depths(name, monitor)
        if not label and not z.any():
            monitor.warn(
                f"Every Z of '{name}' is 0.",
                "scale-unknown",
                "If its heights are in a field, choose that field.",
            )
    monitor.progress(1)
    columns = {key: values[index][owner] for key, index in extra.items()}
    labels = {key: _labels(rows.columns[indices.index(index)])[owner] for key, index in labelled.items()}
    return Points(name, crs, x, y, z * unit.metres, unit, columns, owner, text or source, features, labels)


def _labels(cells: Sequence[Any]) -> Array:
    return np.array(
        ["" if compat.is_null(each) or each == "NULL" else str(each).strip() for each in cells], str
    )


def _check_count(count: int, name: str) -> None:
    if count > MOST_POINTS:
        raise InputError(
            f"'{name}' has {count:,} points; the limit is {MOST_POINTS:,}. Thin them, or split the area."
        )


def _usable(x: Array, y: Array, z: Array | None, empty: int, name: str, monitor: Monitor) -> Array:
    """Which points have a position and a height. The others are counted in a warning."""
    usable = np.isfinite(x) & np.isfinite(y)
    dropped = {"no position": empty + int((~usable).sum())}
    if z is not None:
        filled = np.isin(z, FILL_VALUES) | (np.isfinite(z) & (np.abs(z) > HUGE))
        dropped["no height"] = int((usable & ~np.isfinite(z)).sum())
        dropped["a fill value such as -9999 for height"] = int((usable & filled).sum())
        usable &= np.isfinite(z) & ~filled
    counts = ", ".join(f"{count:,} with {cause}" for cause, count in dropped.items() if count)
    if not usable.any():
        raise InputError(
            f"'{name}' has no usable point ({counts or 'it is empty'}). Check its height field, filter and selection."
        )
    if counts:
        monitor.warn(f"Points of '{name}' were dropped: {counts}.", "reading")
    return usable


def _assume_crs(
    x: Array, y: Array, assumed: QgsCoordinateReferenceSystem | None, name: str, monitor: Monitor
) -> QgsCoordinateReferenceSystem:
    if assumed is not None and assumed.isValid():
        monitor.warn(
            f"'{name}' has no CRS. It is assumed to be in {assumed.authid() or 'that of the grid'}.",
            "crs-assumed",
        )
        return assumed
    like_degrees = (
        np.abs(x).max() <= 360 and np.abs(y).max() <= 90 and max(np.ptp(x), np.ptp(y)) < DEGREES_ACROSS
    )
    hint = " Its numbers look like degrees: if they are, every result is wrong." if like_degrees else ""
    monitor.warn(
        f"'{name}' has no CRS, so its coordinates are taken as local metres.{hint}",
        "scale-unknown" if like_degrees else "crs-assumed",
        "If they are not, assign its CRS in the layer's properties or the advanced parameters.",
    )
    return QgsCoordinateReferenceSystem()


def _unit(
    chosen: Unit | None, label: str, crs: QgsCoordinateReferenceSystem, vertical: Any
) -> tuple[Unit, str]:
    if chosen is not None:
        return chosen, "as chosen"
    implied, suffix = crs_unit(crs, vertical), _UNIT_SUFFIX.search(label)
    named = named_unit(suffix[0]) if suffix else None
    # "ft" in a name does not say which foot; the CRS does.
    if named is not None and abs(named.metres / implied[0].metres - 1) > 1e-4:
        return named, "from the field's name"
    return implied
