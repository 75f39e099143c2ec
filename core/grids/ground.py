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

    def _axes(self, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Ground metres per map unit along x and along y, and the cosine of their angle on the ground; or NaN."""
        step = 1.0 if self.unit else 1e-5
        points = self.radians(np.concatenate([np.c_[x, y], np.c_[x + step, y], np.c_[x, y - step]]))
        exists = np.isfinite(points) & (np.abs(points[:, 1:]) <= np.pi / 2 + 1e-3)
        longitude, latitude = np.where(exists, points, np.nan).T
        major, flattened = self.axes[0], (self.axes[1] / self.axes[0]) ** 2
        normal = major / np.sqrt(1 - (1 - flattened) * np.sin(latitude) ** 2)
        across = normal * np.cos(latitude)
        position = np.c_[
            across * np.cos(longitude), across * np.sin(longitude), normal * flattened * np.sin(latitude)
        ]
        here, east, south = np.split(position, 3)
        east, south = (east - here) / step, (south - here) / step
        along_x, along_y = (np.maximum(np.linalg.norm(each, axis=1), 1e-9) for each in (east, south))
        return (
            along_x,
            along_y,
            np.minimum(np.abs(np.sum(east * south, axis=1)) / along_x / along_y, 1 - 1e-9),
        )

    def scale(self, x: Array, y: Array) -> tuple[Array, Array]:
        """Ground metres per map unit along x and along y, at these map positions.

        Where the two are not at right angles on the ground, both are shortened so that their product is the area.
        """
        along_x, along_y, cosine = self._axes(x, y)
        if np.isnan(cosine).any():
            raise InputError(
                f"Coordinates such as ({x[0]:.7g}, {y[0]:.7g}) do not exist in {self.name}. "
                "Assign the layer the CRS that its coordinates are really in."
            )
        along_x, along_y = np.array([along_x, along_y]) * (1 - cosine**2) ** 0.25
        if self.unit and np.abs(np.r_[along_x, along_y] / self.unit - 1).max() < FAITHFUL_SCALE:
            return np.full(len(x), self.unit), np.full(len(x), self.unit)
        return along_x, along_y

    def area(self, x: Array, y: Array) -> Array:
        """Ground m² per square map unit at these map positions; NaN where they do not exist."""
        along_x, along_y, cosine = self._axes(x, y)
        return along_x * along_y * np.sqrt(1 - cosine**2)

    def warn_of_skew(self, x: float, y: float, monitor: Monitor) -> None:
        """If pixels at this position are slanted on the ground, as in a world's equal-area map."""
        cosine = float(self._axes(np.array([x]), np.array([y]))[2][0])
        if (error := ((1 + cosine) / (1 - cosine)) ** 0.25 - 1) > NOTABLE_DISTORTION:
            monitor.warn(
                f"In {self.name}, the pixels are slanted by {np.degrees(np.arcsin(cosine)):.0f}° on the ground. Areas "
                f"and volumes allow for that, but slopes and distances are up to {error:.0%} off.",
                "scale-unknown",
                "For better, reproject to a local CRS such as UTM.",
            )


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
