"""The report of `aligntopoints`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.grids.grid import Array
from ..core.grids.sources import overview
from ..core.points.aligning import PointAlignment
from ..core.points.checkpoints import accuracy
from ..core.points.probing import Heights
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import rounded
from .checkpoints import MOST_DRAWN
from .figures import BLUE, GREY, INK, draw_map, new_figure
from .page import Page

MOST_LISTED = 50
_FIGURES = ("BIAS", "NMAD", "RMSE", "LE95")


def _figure(result: PointAlignment, points: Heights, monitor: Monitor) -> Any:
    grid, used = result.dem.grid, np.flatnonzero(result.used)
    figure, (*maps, histogram) = new_figure(3.1, 1, 3)
    shown, heights = used[:: len(used) // MOST_DRAWN + 1], overview(result.dem, monitor, 300)
    low, high = np.nanmin(heights), np.nanmax(heights)
    for plot, values, title in zip(maps, (result.before, result.left_out), ("Before", "After, left out")):
        _, width, _, height = draw_map(plot, heights, grid, "Greys_r", 3 * low - 2 * high, high).get_extent()
        x, y = points.cols[shown] * width / grid.cols, height * (1 - points.rows[shown] / grid.rows)
        reach = float(np.nanpercentile(np.abs(values[used][~result.blunder[used]]), 95)) or 1e-3
        size = 3 if len(shown) > 1000 else 14
        dots = plot.scatter(
            x,
            y,
            size,
            values[shown],
            cmap="RdBu",
            vmin=-reach,
            vmax=reach,
            linewidths=0.3 * (size > 3),
            edgecolors=INK,
        )
        plot.plot(x[result.blunder[shown]], y[result.blunder[shown]], "x", color=INK, markersize=4)
        plot.set_title(f"{title} (m)", fontsize=9)
        figure.colorbar(dots, ax=plot, shrink=0.75).ax.tick_params(labelsize=8)
    both = [each[used][np.isfinite(each[used])] for each in (result.before, result.left_out)]
    ends = np.percentile(np.concatenate(both), [1, 99]) + np.array([-1e-3, 1e-3])
    for values, colour, label in zip(both, (GREY, BLUE), ("Before", "After")):
        histogram.hist(
            np.clip(values, *ends),
            int(np.clip(3 * len(used) ** 0.4, 10, 70)),
            range=tuple(ends),
            color=colour,
            alpha=0.7,
            label=label,
        )
    histogram.set(xlabel="DEM − point (m)", ylabel="Points")
    histogram.legend(frameon=False, fontsize=8)
    return figure


def control_report(result: PointAlignment, points: Heights, places: Sequence[Array], monitor: Monitor) -> str:
    """The page. `places` are the points' x and y on the map, and their rows in their layer."""
    page, found = Page(f"Alignment of {result.dem.name} to {points.name}"), result.control
    page.paragraph(result.headline, "lead")
    sound = result.used & ~result.blunder
    rows = (
        ("Before", result.before[sound & np.isfinite(result.before)]),
        ("After, each left out: quote this", result.left_out[sound]),
        *[("The same, with the blunders", result.left_out[result.used])] * bool(result.blunder.any()),
        ("After, as fitted", result.after[sound]),
    )
    page.table(
        ("DEM − point (m)", "Bias", *_FIGURES[1:]),
        [
            (name, *(rounded(figures[key]) for key in _FIGURES))
            for name, figures in ((n, accuracy(each)) for n, each in rows)
        ],
    )
    page.figure(
        _figure(result, points, monitor.still()),
        "DEM minus point, each map on its own scale. Crosses are blunders. The histogram's outer bars hold its tails.",
    )
    page.heading("What was tried")
    page.table(
        ("Fit", "Robust σ when left out (m)", "Kept"),
        [
            (each.words.capitalize(), rounded(each.scale), "yes" * (each is found.chosen))
            for each in found.tried
        ],
    )
    page.paragraph(
        f"Each was fitted to {len(found.sample):,} points, leaving out {found.folds.words} in turn. The simplest is "
        "kept that no other clearly beats. A fit that the points are too few or too badly spread for is not listed."
    )
    if count := int(result.blunder.sum()):
        worst = np.argsort(-np.abs(np.where(result.blunder, result.left_out, 0)))[: min(count, MOST_LISTED)]
        page.heading(
            "Blunders" if count <= MOST_LISTED else f"The {MOST_LISTED} largest of {count:,} blunders"
        )
        page.table(
            ("Row of the layer", "x", "y", "Height (m)", "DEM − point (m)"),
            [
                (
                    f"{places[2][n] + 1:,}",
                    f"{places[0][n]:.9g}",
                    f"{places[1][n]:.9g}",
                    f"{points.z[n]:.2f}",
                    rounded(result.left_out[n]),
                )
                for n in worst
            ],
        )
    if result.model:
        page.heading("Error model")
        page.model(result.model)
        page.paragraph(
            "The last range is what is not known of the fit itself. The points' own errors are in the rest."
        )
    page.doubts(monitor)
    return page.html()
