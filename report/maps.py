"""The map at the head of a report: results on shaded relief, with outlines, a scale bar and a legend."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import LightSource, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from ..core.grids.grid import Array, Grid, Window
from ..core.grids.shapes import Shape, ShapeSet
from ..core.grids.sources import Computed, Source, factor_for, picture
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import round_number
from .figures import INK, PALE, WIDTH

MAP_SIDE, MOST_EDGES, STROKE = 700, 400_000, 1000
# In inches: the most that the map takes, and the room for its legend.
HEIGHT, LEGEND = 3.9, 1.9


class Colouring(NamedTuple):
    """A raster to colour about zero, and its name with its unit."""

    values: Source
    label: str


def shaded(heights: Array, dx: float, dy: float) -> Array:
    """From 0 to 1, lit from the north-west."""
    if min(heights.shape) < 2:
        return 0.7 + 0 * heights
    down, across = np.gradient(heights, dy, dx)
    east, north, up = LightSource(315, 45).direction
    return np.clip((up - across * east + down * north) / np.sqrt(1 + down**2 + across**2), 0, 1)


def _around(shapes: Sequence[Shape], grid: Grid) -> Window:
    """The outlines with some ground about them; all of the grid if there are none on it."""
    window = ShapeSet(shapes).window.clipped(grid.whole) if shapes else grid.whole
    return window.grown(max(window.shape) // 5 + 10).clipped(grid.whole) if window.size else grid.whole


def _scale_bar(axes: Any, width: float, height: float) -> None:
    length = round_number(width / 5)
    words = f"{length / 1000:g} km" if length >= 1000 else f"{length:g} m"
    left, low, box = (
        0.04 * width,
        0.04 * height,
        {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1.5},
    )
    for colour, thickness in (("white", 6), (INK, 3)):
        axes.plot([left, left + length], [low, low], color=colour, linewidth=thickness, solid_capstyle="butt")
    axes.annotate(
        words, (left + length / 2, low), (0, 6), textcoords="offset points", ha="center", fontsize=9, bbox=box
    )
    axes.text(0.97, 0.97, "N ↑", transform=axes.transAxes, ha="right", va="top", fontsize=9, bbox=box)


def _strokes(edges: Array) -> list[Array]:
    """A few long lines, broken by NaN after each edge. matplotlib takes far longer over a line for each."""
    broken = np.pad(edges, ((0, 0), (0, 1), (0, 0)), constant_values=np.nan)
    return [each.reshape(-1, 2) for each in np.array_split(broken, len(edges) // STROKE + 1)]


class Map:
    """Of the ground around some shapes. Without `terrain` there is no relief."""

    def __init__(
        self, terrain: Source | None, colouring: Colouring | None, shapes: Sequence[Shape], monitor: Monitor
    ) -> None:
        sources = [each for each in (terrain, colouring and colouring.values) if each]
        self._window = window = _around(shapes, sources[0].grid)
        self._grid = grid = sources[0].grid.local(window)

        def part_of(whole: Source, part: Monitor) -> Array:
            return picture(
                Computed(grid, lambda tile: whole.read(tile.moved(*window[:2])), ""), part, MAP_SIDE
            )

        pictures = list(map(part_of, sources, monitor.split([1] * len(sources))))
        cell, width, height = factor_for(grid, MAP_SIDE), grid.cols * grid.dx, grid.rows * grid.dy
        light = (
            shaded(pictures[0], cell * grid.dx, cell * grid.dy)
            if terrain
            else np.full(pictures[0].shape, np.nan)
        )
        scale = min(HEIGHT / height, (WIDTH - LEGEND) / width)
        across, down = max(scale * width, 1), max(scale * height, 1.6)
        self.figure = Figure(figsize=(across + LEGEND, down), dpi=110)
        FigureCanvasAgg(self.figure)
        self.axes = self.figure.add_axes((0, 0, across / (across + LEGEND), 1))
        self.axes.set_axis_off()
        colours, beside = np.ones((*light.shape, 3)), (across + 0.2) / (across + LEGEND)
        handles = [Line2D([], [], color=INK, linewidth=1, label="Outlines")] * bool(shapes)
        if colouring:
            colours = self._coloured(pictures[-1], colouring.label, shapes, beside)
            if np.isnan(pictures[-1]).any():
                handles.append(Line2D([], [], color=PALE, linewidth=8, label="No data"))
        image = (
            colours
            * (
                np.nan_to_num(0.55 + 0.6 * light, nan=1.0)
                if colouring
                else np.nan_to_num(0.15 + 0.95 * light, nan=1.0)
            )[..., None]
        )
        extent = (0, len(light.T) * cell * grid.dx, height - len(light) * cell * grid.dy, height)
        self.axes.imshow(image.clip(0, 1), extent=extent, interpolation="antialiased")
        if shapes:
            edges = np.concatenate([each.edges for each in sorted(shapes, key=lambda each: -each.pixels)])[
                :MOST_EDGES
            ]
            strokes = _strokes(self.placed(edges.reshape(-1, 2, 2)))
            lines = LineCollection(strokes, colors=INK, linewidths=0.7 if len(shapes) < 300 else 0.2)
            # Edges shorter than a pixel of the picture would be snapped to nothing.
            lines.set(snap=False, capstyle="round")
            self.axes.add_collection(lines, autolim=False)
        _scale_bar(self.axes, width, height)
        self.axes.set(xlim=(0, width), ylim=(0, height))
        if handles:
            self.figure.legend(
                handles=handles,
                loc="lower left",
                bbox_to_anchor=(beside - 0.02, 0),
                frameon=False,
                fontsize=9,
            )

    def placed(self, points: Array) -> Array:
        """Columns and rows, on the last axis, as positions on the map."""
        window, grid = self._window, self._grid
        return (points - (window.col, window.row + window.rows)) * (grid.dx, -grid.dy)

    def _coloured(self, values: Array, label: str, shapes: Sequence[Shape], left: float) -> Array:
        """Stretched on what lies in the outlines, if anything does."""
        largest = [each.edges for each in sorted(shapes, key=lambda each: -each.pixels)[:100]]
        together = Shape(np.concatenate([np.empty((0, 4)), *largest]), self._window, np.nan)
        inside = together.on_cells(self._window, factor_for(self._grid, MAP_SIDE)) > 0.5
        known = np.isfinite(values)
        sizes = np.abs(values[known & inside] if (known & inside).sum() > 20 else values[known])
        reach = round_number((float(np.percentile(sizes, 95)) if sizes.size else 1.0) or 1.0)
        scale = ScalarMappable(Normalize(-reach, reach), "RdBu")
        width, height = self.figure.get_size_inches()
        bar = self.figure.colorbar(
            scale,
            cax=self.figure.add_axes((left, 0.65 / height, 0.16 / width, 1 - 0.75 / height)),
            extend="both",
            label=label,
        )
        bar.set_ticks(np.linspace(-reach, reach, 5))
        bar.ax.yaxis.label.set_size(9)
        bar.ax.tick_params(labelsize=9)
        return np.where(known[..., None], scale.to_rgba(np.nan_to_num(values))[..., :3], 0.85)
