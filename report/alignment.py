"""Maps and histograms of a difference before and after alignment."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.alignment.align import Alignment
from ..core.grids.sources import Computed, Source, picture
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import rounded
from .figures import BLUE, GREY, INK, draw_map, new_figure

MAP_SIDE = 400


def alignment_plot(result: Alignment, difference: Source, monitor: Monitor) -> tuple[Any, str]:
    """The figure and its caption. `difference` is the aligned one, from wherever it reads fastest."""
    grid, mask = difference.grid, result.mask
    reach = float(
        f"{max(2.5 * min(result.nmad_before, 3 * result.nmad_after), 4 * result.nmad_after, 1e-3):.2g}"
    )
    steps = monitor.steps(before=2, after=2, mask=1)
    maps = (
        picture(result.unaligned, steps["before"], MAP_SIDE),
        picture(difference, steps["after"], MAP_SIDE),
    )
    aspect = np.clip(grid.rows * grid.dy / (grid.cols * grid.dx), 0.45, 1.3)
    record = result.record
    rows = 1 if record.beyond is None else 2
    figure, (before, after, histogram, *more) = new_figure(
        rows * (0.9 + 2.6 * aspect), rows, 3, gridspec_kw={"width_ratios": [1, 1, 0.75]}
    )
    if record.beyond is not None:
        centres = [
            (np.arange(count) + 0.5) * size / count for count, size in zip(maps[1].shape, grid.whole.shape)
        ]
        taken = record.cells(record.beyond, record.beyond_cell).at(record.beyond, *centres) + 0 * maps[1]
        for axes, values, title in zip(
            more, (maps[1] + taken, taken), ("After shift and plane alone", "Systematic terms")
        ):
            draw_map(axes, values, grid, "RdBu", -reach, reach)
            axes.set_title(title, fontsize=11)
        more[1].tick_params(labelleft=False)
        more[2].remove()
    for axes, values, title in zip((before, after), maps, ("Before alignment", "After alignment")):
        image = draw_map(axes, values, grid, "RdBu", -reach, reach)
        axes.set_title(title, fontsize=11)
    after.tick_params(labelleft=False)
    figure.colorbar(image, ax=after, label="Difference (m)", extend="both", shrink=0.8)
    if mask.steps:
        stable = Computed(grid, lambda window: mask.read(window).astype(np.float32), "stable")
        share = picture(stable, steps["mask"], MAP_SIDE)
        if share.min() < 0.5 < share.max() and min(share.shape) > 1:
            after.contour(share, [0.5], colors=INK, linewidths=0.4, extent=image.get_extent(), origin="upper")

    low, high = np.percentile(np.r_[result.before, result.after], [1, 99])
    for values, nmad, label, colour in (
        (result.before, result.nmad_before, "Before", GREY),
        (result.after, result.nmad_after, "After", BLUE),
    ):
        counts, edges = np.histogram(values, 70, (low - 1e-3, high + 1e-3))
        histogram.step(
            edges,
            np.r_[counts[0], counts] / len(values),
            linewidth=1,
            color=colour,
            label=f"{label}: NMAD {rounded(nmad)} m",
        )
    histogram.set(xlabel="Difference (m)", yticks=[], ylim=(0, 1.3 * histogram.get_ylim()[1]))
    histogram.set_title("Stable terrain", fontsize=11)
    histogram.legend(fontsize=8, frameon=False, loc="upper left")
    east, north, up = record.shift
    kept = "".join(f" Also removed: {each.words}." for each in record.systematic)
    if kept:
        kept += f" After shift and plane alone, the NMAD was {rounded(result.nmad_plain)} m."
    return figure, (
        f"The DEM was moved {rounded(east)} m east, {rounded(north)} m north and {rounded(up)} m up. After a good "
        "alignment, stable terrain no longer looks like shaded "
        f"relief.{' Lines bound stable terrain.' if mask.steps else ''}{kept}"
    )
