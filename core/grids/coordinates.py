"""What a `DataArray`'s coordinates, CRS and attributes say of its pixels and heights. pyproj reads the CRS."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from .grid import Array, Grid
from .ground import WGS_84, Projection, ground_grid, warn_of_distortion
from .labelled import is_labelled
from .units import METRE, Unit, named_unit, unit_of

# Coordinates may stray from a lattice by this share of a pixel.
STRAY = 0.02
_OF_CRS = {"crs_wkt", "spatial_ref", "grid_mapping_name"}


def _mapping(values: Any) -> dict[str, Any]:
    """The CRS as the attributes of a CF grid mapping; empty if there is none."""
    found = [each.attrs for each in values.coords.values() if _OF_CRS.intersection(each.attrs)]
    return dict(found[0]) if found else {"crs_wkt": str(crs)} if (crs := values.attrs.get("crs")) else {}


def _projection(crs: Any, name: str) -> Projection:
    """Of a projected CRS of pyproj's."""
    from pyproj import Transformer

    flat = (crs.sub_crs_list or [crs])[0]
    inverse = Transformer.from_crs(flat, flat.geodetic_crs, always_xy=True)
    angle = flat.geodetic_crs.axis_info[0].unit_conversion_factor
    return Projection(
        f"the CRS of '{name}'",
        lambda points: np.transpose(inverse.transform(*points.T)) * angle,
        (flat.ellipsoid.semi_major_metre, flat.ellipsoid.semi_minor_metre),
        flat.axis_info[0].unit_conversion_factor,
    )


@dataclass(frozen=True)
class Coordinates:
    """The centre of a north-up `DataArray`'s first pixel, and the steps to the next, as (y, x).

    `label` is the unit that the axes state, if any.
    """

    name: str
    first: Array
    step: Array
    label: str
    mapping: dict[str, Any]

    @classmethod
    def of(cls, values: Any, name: str) -> Coordinates | None:
        """None if it is no `DataArray`, or has no coordinates."""
        if not (is_labelled(values) and all(each in values.coords for each in values.dims)):
            return None
        axes = [np.asarray(values[each], np.float64) for each in values.dims]
        step = np.array([(each[-1] - each[0]) / (len(each) - 1) for each in axes])
        # Coordinates in single precision cannot be more even than that allows.
        slack = [np.spacing(np.abs(np.asarray(values[each])).max()) for each in values.dims]
        for axis, size, more in zip(axes, step, slack):
            if (
                not size
                or np.abs(axis - axis[0] - size * np.arange(len(axis))).max() > STRAY * abs(size) + 2 * more
            ):
                raise InputError(
                    f"The coordinates of '{name}' are not evenly spaced. Resample it to a regular grid."
                )
        label = str(values[values.dims[0]].attrs.get("units", "")).lower()
        label = "degrees" if str(values.dims[0]).lower().startswith("lat") else label
        return cls(name, np.array([each[0] for each in axes]), step, label, _mapping(values))

    @property
    def _text(self) -> str:
        return str(self.mapping.get("crs_wkt") or self.mapping.get("spatial_ref") or "")

    @cached_property
    def _crs(self) -> Any:
        """None if there is none, or it cannot be read."""
        if not self.mapping:
            return None
        try:
            from pyproj import CRS

            return CRS.from_cf(self.mapping)
        except (ImportError, KeyError, RuntimeError):
            return None

    def _projection(self, monitor: Monitor) -> Projection | None:
        """None if the coordinates must be taken as ground metres."""
        crs, name = self._crs, self.name
        if "deg" in self.label or (crs.is_geographic if crs else self._text.startswith("GEOG")):
            return WGS_84
        if max(np.abs(self.step)) < 0.005 and np.abs(self.first).max() <= 360:
            raise InputError(
                f"The coordinates of '{name}' look like degrees, but nothing says so. Call them 'lat' and 'lon', "
                "or give `pixel_size`."
            )
        found = _projection(crs, name) if crs and crs.is_projected else None
        if not (found and found.unit != 1) and (
            named_unit(self.label or "m") != METRE or (not found and "foot" in self._text.lower())
        ):
            raise InputError(
                f"The coordinates of '{name}' are not in metres. Give `pixel_size`, and heights in metres."
            )
        if not self.mapping:
            monitor.warn(
                f"'{name}' has no CRS, so its coordinates are taken as metres on the ground.",
                "crs-assumed",
                "If they are polar stereographic or Mercator, give it its CRS.",
            )
        elif crs is None:
            monitor.warn(
                f"The CRS of '{name}' cannot be read, so its coordinates are taken as metres on the ground. If the "
                "map's scale is not 1, areas and volumes are wrong.",
                "scale-unknown",
                "Install pyproj, set PROJ_DATA if it cannot find its data, or give `pixel_size`.",
            )
        return found

    def grid(self, shape: tuple[int, int], monitor: Monitor) -> Grid:
        """In ground metres."""
        height, width = np.abs(self.step).tolist()
        if (projection := self._projection(monitor)) is None:
            return Grid(*shape, width, height)

        def spacing(cols: Array, rows: Array) -> tuple[Array, Array]:
            y, x = self.first[:, None] + self.step[:, None] * (np.array([rows, cols]) - 0.5)
            along_x, along_y = projection.scale(x, y)
            return along_x * width, along_y * height

        grid = ground_grid(*shape, spacing)
        warn_of_distortion(grid, spacing, monitor)
        y, x = self.first + self.step * (np.array(shape) - 1) / 2
        projection.warn_of_skew(x, y, monitor)
        return grid

    def vertical_unit(self) -> Unit:
        """That of the vertical CRS, else the metre. A map in feet may have its heights in either, and is refused."""
        axes = self._crs.axis_info if self._crs else []
        if len(axes) > 2:
            return unit_of(axes[2].unit_conversion_factor)
        if axes and self._crs.is_projected and axes[0].unit_conversion_factor != 1:
            raise InputError(
                f"The coordinates of '{self.name}' are not in metres, and nothing gives the unit of its heights. "
                "Set its `units`, for instance to 'ft' or 'm'."
            )
        return METRE

    def corner_in(self, other: Coordinates) -> tuple[int, int]:
        """The row and column of the other's first pixel among these."""
        at = (other.first - self.first) / self.step
        alike = np.allclose(self.step, other.step, 1e-5, 0) and np.abs(at - np.rint(at)).max() < STRAY
        # Two ways of writing one CRS begin with the same name.
        named = {each.split('"')[1] for each in (self._text, other._text) if '"' in each}
        if not alike or len(named) > 1:
            raise InputError(
                f"'{self.name}' is not on the DEM's grid: its CRS, its pixels' size or their positions differ. "
                "Resample it first, for instance with rioxarray's `reproject_match`."
            )
        return round(at[0]), round(at[1])


def height_unit(values: Any, name: str, monitor: Monitor, *, as_given: bool) -> Unit:
    """Of a `DataArray`'s heights: from its `units`, else its vertical CRS. Taken `as_given`, they are metres."""
    label = str(values.attrs.get("units", "")).strip()
    unit, reason = named_unit(label), "its `units`"
    if unit is None and label.lower() not in ("", "unknown", "unspecified"):
        monitor.warn(
            f"'{name}' gives its unit as '{label}', which is not a known length.",
            "scale-unknown",
            "Set its `units` to 'm', 'ft' or 'cm'.",
        )
    if unit is None:
        own = None if as_given else Coordinates.of(values, name)
        unit, reason = own.vertical_unit() if own else METRE, "its vertical CRS"
    if unit != METRE and as_given:
        monitor.warn(
            f"'{name}' gives its unit as '{label}', but with `pixel_size` heights are taken as metres.",
            "scale-unknown",
            "Convert them, and set `units` to 'm'.",
        )
        return METRE
    if unit != METRE:
        monitor.warn(
            f"The heights of '{name}' are converted to metres from the {unit.name}, going by {reason}.",
            "reading",
            "If they are in metres, set its `units` to 'm'.",
        )
    return unit
