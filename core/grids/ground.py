"""From a map's units to metres on the ground."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from .grid import Array, Grid

# A projection whose scale is this close to 1, as UTM's is in its zone, is taken at face value.
FAITHFUL_SCALE = 0.002
NOTABLE_DISTORTION = 0.02

# The width and height in ground metres of the pixels at some columns and rows.
Spacing = Callable[[Array, Array], tuple[Array, Array]]


class Projection(NamedTuple):
    """`radians` takes rows of x and y to rows of longitude and latitude, on an ellipsoid with these two `axes`.

    `unit` is the map's unit in metres, or None if it is an angle.
    """

    name: str
    radians: Callable[[Array], Array]
    axes: tuple[float, float]
    unit: float | None

    def scale(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Ground metres per map unit along x and along y, at these map positions."""
        step = 1.0 if self.unit else 1e-5
        points = self.radians(np.concatenate([np.c_[x, y], np.c_[x + step, y], np.c_[x, y - step]]))
        longitude, latitude = np.where(np.isfinite(points), points, np.nan).T
        if not (np.abs(latitude) <= np.pi / 2 + 1e-3).all():
            raise InputError(
                f"Coordinates such as ({x[0]:.7g}, {y[0]:.7g}) do not exist in {self.name}. "
                "Assign the layer the CRS that its coordinates are really in."
            )
        major, flattened = self.axes[0], (self.axes[1] / self.axes[0]) ** 2
        normal = major / np.sqrt(1 - (1 - flattened) * np.sin(latitude) ** 2)
        across = normal * np.cos(latitude)
        position = np.c_[
            across * np.cos(longitude), across * np.sin(longitude), normal * flattened * np.sin(latitude)
        ]
        here, east, south = np.split(position, 3)
        along_x, along_y = (
            np.maximum(np.linalg.norm(end - here, axis=1) / step, 1e-9) for end in (east, south)
        )
        if self.unit and np.abs(np.r_[along_x, along_y] / self.unit - 1).max() < FAITHFUL_SCALE:
            return np.full(len(x), self.unit), np.full(len(x), self.unit)
        return along_x, along_y


WGS_84 = Projection("degrees", np.radians, (6_378_137.0, 6_356_752.314_245), None)


def ground_grid(rows: int, cols: int, spacing: Spacing) -> Grid:
    """With the pixels of its middle column."""
    places = np.linspace(0.5, rows - 0.5, 129)
    dx, dy = spacing(np.full(len(places), cols / 2), places)
    centre = rows, cols, float(dx[64]), float(dy[64])
    if np.ptp(dx) == 0 and np.ptp(dy) == 0:
        return Grid(*centre)
    every = np.arange(rows) + 0.5
    return Grid(*centre, np.interp(every, places, dx), np.interp(every, places, dy))


def warn_of_distortion(grid: Grid, spacing: Spacing, monitor: Monitor) -> None:
    """If one pixel size cannot stand for all of the grid."""
    dx, dy = spacing(np.array([0.5, grid.cols - 0.5] * 2), np.repeat([0.5, grid.rows - 0.5], 2))
    distortion = max(np.abs(dx / grid.dx - 1).max(), np.abs(dy / grid.dy - 1).max())
    if distortion > NOTABLE_DISTORTION:
        monitor.warn(
            f"The pixels' ground size varies by {distortion:.0%} across the grid. Slopes and areas follow it "
            "from north to south, but distances between pixels use one size.",
            "scale-unknown",
            "For better, split the area or reproject it to a local CRS.",
        )
