"""The map of what counted as stable ground, and of what was left out."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch as Swatch

from ..core.grids.grid import Window
from ..core.grids.sources import Source, factor_for
from ..core.grids.stable import Ground
from ..core.runtime.monitor import Monitor
from ..core.runtime.parallel import run_pieces
from ..core.runtime.wording import area_words
from .figures import draw_map, new_figure

MAP_SIDE = 500


def ground_plot(classes: Source, monitor: Monitor) -> tuple[Any, str]:
    """The figure and its caption."""
    grid, step = classes.grid, factor_for(classes.grid, MAP_SIDE)
    rows = [Window(row, 0, 1, grid.cols) for row in range(0, grid.rows, step)]
    values = np.vstack([each[:, ::step] for each in run_pieces(classes.read, rows, monitor, threads=False)])
    figure, (axes,) = new_figure(
        1 + 3.4 * float(np.clip(grid.rows * grid.dy / (grid.cols * grid.dx), 0.4, 1.1))
    )
    draw_map(axes, values, grid, ListedColormap([each.colour for each in Ground]), 0.5, len(Ground) + 0.5)
    axes.set_facecolor("white")
    area = (step * grid.pixel) ** 2
    swatches = [
        Swatch(
            color=each.colour, label=f"{each.words.capitalize()}: {area_words(area * np.sum(values == each))}"
        )
        for each in Ground
        if (values == each).any()
    ]
    axes.legend(handles=swatches, fontsize=9, frameon=False, loc="upper left", bbox_to_anchor=(1.03, 1))
    return (
        figure,
        "The errors were measured on the stable ground alone. White has no data in one of the DEMs.",
    )
