"""The correlated error that was taken off a difference, and its check on withheld patches."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.change.correction import Corrected
from ..core.grids.sources import Source, picture
from ..core.grids.stable import StableMask, on_stable
from ..core.runtime.monitor import Monitor
from .alignment import MAP_SIDE
from .figures import BLUE, GREEN, GREY, INK, draw_map, log_axis, new_figure


def correction_plot(
    result: Corrected, aligned: Source, mask: StableMask, monitor: Monitor
) -> tuple[Any, str]:
    """The figure and its caption. `aligned` is the difference before the correction."""
    grid, check, term = aligned.grid, result.check, result.term
    shown = picture(on_stable(aligned, mask), monitor, MAP_SIDE // 2)
    reach = float(f"{max(np.nanpercentile(np.abs(shown), 96), 1e-3):.2g}")
    aspect = np.clip(grid.rows * grid.dy / (grid.cols * grid.dx), 0.6, 1.3)
    figure, (known, kriged, patches) = new_figure(
        0.9 + 2.4 * aspect, 1, 3, gridspec_kw={"width_ratios": [1, 1, 0.85]}
    )
    draw_map(known, shown, grid, "RdBu", -reach, reach)
    field = np.zeros(shown.shape)
    if term is not None:
        centres = [
            (np.arange(count) + 0.5) * size / count for count, size in zip(shown.shape, grid.whole.shape)
        ]
        field = term.cells.at(term.done.field, *centres)
    image = draw_map(kriged, field, grid, "RdBu", -reach, reach)
    if np.isnan(shown).any() and min(shown.shape) > 1:
        kriged.contour(
            np.isnan(shown), [0.5], colors=INK, linewidths=0.3, extent=image.get_extent(), origin="upper"
        )
    known.set_title("Stable ground shows", fontsize=11)
    kriged.set_title("Taken off" if term else "Nothing is taken off", fontsize=11)
    kriged.tick_params(labelleft=False)
    figure.colorbar(image, ax=kriged, label="Error (m)", extend="both", shrink=0.8)
    if check is None:
        patches.remove()
        return figure, result.statement
    table = check.columns()
    unit, name = (1e6, "km²") if max(table["area_m2"]) > 1e5 else (1, "m²")
    areas = np.array(table["area_m2"]) / unit
    patches.plot(areas, table["rms_plain"], "o-", color=GREY, markersize=4, label="Before")
    patches.plot(areas, table["rms"], "s-", color=GREEN, markersize=4, label="After")
    patches.plot(areas, table["sigma"], "--", color=BLUE, label="σ after")
    top = 1.5 * max(*table["rms_plain"], *table["rms"], *table["sigma"])
    patches.set(xlabel=f"Patch area ({name})", ylabel="RMS error (m)", ylim=(0, top))
    patches.set_title("Withheld patches", fontsize=11)
    log_axis(patches, most=6)
    patches.legend(fontsize=8, frameon=False, loc="upper right")
    return (
        figure,
        f"{result.statement} Lines bound stable ground; far from it, little is known and little is taken off.",
    )
