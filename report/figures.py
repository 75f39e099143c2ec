"""The look that all figures share. They use `Figure`, never `pyplot`, so they work in any thread."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from ..core.grids.grid import Array, Grid

WIDTH = 9.0
# Okabe and Ito's colours, which stay distinct for colour-blind readers.
BLUE, ORANGE, GREEN, PINK, SKY, RED = "#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00"
INK, GREY, PALE = "#222222", "#777777", "#d9d9d9"


def new_figure(height: float, rows: int = 1, cols: int = 1, **grid: Any) -> tuple[Figure, Array]:
    """A page-wide figure, `height` inches tall, and its axes as a flat array. `grid` goes to `subplots`."""
    figure = Figure(figsize=(WIDTH, height), dpi=110, constrained_layout=True)
    FigureCanvasAgg(figure)
    axes = figure.subplots(rows, cols, squeeze=False, **grid).ravel()
    for each in axes:
        each.spines["top"].set_visible(False)
        each.spines["right"].set_visible(False)
        each.tick_params(labelsize=8)
        each.xaxis.label.set_size(9)
        each.yaxis.label.set_size(9)
    return figure, axes


def literal(text: str) -> str:
    """A layer's name as text to draw: between dollar signs, matplotlib would read it as a formula."""
    return text.replace("$", r"\$")


def log_axis(axes: Any, which: str = "x", most: int = 12) -> None:
    """A logarithmic axis labelled with about `most` plain numbers. Call it after plotting."""
    getattr(axes, f"set_{which}scale")("log")
    axis = getattr(axes, f"{which}axis")
    low, high = axis.get_view_interval()
    axis.set_major_locator(
        LogLocator(subs=(1.0,) if high / low > 10 ** (most / 4.5) else (1.0, 2.0, 5.0), numticks=most)
    )
    # Each tick takes milliseconds to make and to lay out.
    axis.set_minor_locator(LogLocator(subs=(2.0, 5.0), numticks=most))
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))
    axis.set_minor_formatter(NullFormatter())


def draw_map(axes: Any, values: Array, grid: Grid, colours: Any, low: float, high: float) -> Any:
    """An overview of a grid in kilometres (metres if small), voids in grey. Returns the image."""
    unit, name = (1000, "km") if grid.diagonal > 3000 else (1, "m")
    extent = (0, grid.cols * grid.dx / unit, 0, grid.rows * grid.dy / unit)
    axes.set_facecolor(PALE)
    axes.set_xlabel(name)
    return axes.imshow(
        np.ma.masked_invalid(values),
        cmap=colours,
        vmin=low,
        vmax=high,
        extent=extent,
        interpolation="nearest",
    )


def draw_counts(axes: Any, x: Array, counts: Array, label: str) -> None:
    """Pale bars low behind a plot, on their own axis at the right."""
    twin = axes.twinx()
    twin.vlines(x, 0, counts, color=PALE, linewidth=4)
    twin.set_ylim(0, 3.5 * max(counts.max(), 1))
    twin.set_yticks([counts.max()])
    twin.set_yticklabels(
        [f"{counts.max():,} {label.lower()}"], rotation=90, va="center", fontsize=8, color=GREY
    )
    for side in ("top", "right"):
        twin.spines[side].set_visible(False)
    axes.set_zorder(1)
    axes.patch.set_visible(False)
