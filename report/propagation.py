"""Figures of a defined model, of flooded area, and of the difference between neighbouring blocks."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.grids.grid import Array
from ..core.model.error_model import ErrorModel
from ..core.runtime.wording import rounded
from .figures import BLUE, GREY, INK, RED, SKY, log_axis, new_figure
from .variogram import draw_components

if TYPE_CHECKING:
    from ..core.propagation.neighbours import Neighbours


def model_figure(model: ErrorModel) -> Any:
    """The variogram with its components, and the correlation."""
    ranges = [each.range for each in model.components if each.model != "nugget"] or [100.0]
    lags = np.geomspace(min(ranges) / 30, max(ranges) * 2, 200)
    figure, (left, right) = new_figure(3.4, 1, 2)
    draw_components(left, model.components, lags[0], lags[-1])
    left.set(xlabel="Distance (m)", ylabel="Semivariance (m²)", ylim=(0, 1.08 * model.variance))
    left.legend(fontsize=8, frameon=False)
    right.plot(lags, model.covariance(lags) / model.variance, color=BLUE)
    right.set(xlabel="Distance (m)", ylabel="Correlation", ylim=(-0.02, 1.02))
    for axes in (left, right):
        log_axis(axes, most=8)
    return figure


def area_figure(areas: Array) -> Any:
    """A histogram of the flooded areas in m², with their mean and central 95%."""
    scale, unit = (1e6, "km²") if areas.max() >= 1e5 else (1.0, "m²")
    figure, (axes,) = new_figure(3.2)
    axes.hist(areas / scale, int(np.clip(1.5 * len(areas) ** 0.5, 5, 60)), color=SKY, edgecolor="white")
    low, high = np.percentile(areas / scale, [2.5, 97.5])
    axes.axvline(areas.mean() / scale, color=INK, label="Mean")
    axes.axvline(low, color=INK, linestyle=":", label="Central 95%")
    axes.axvline(high, color=INK, linestyle=":")
    axes.ticklabel_format(axis="x", useOffset=False, style="plain")
    axes.set(xlabel=f"Flooded area ({unit})", ylabel="Realisations")
    axes.legend(fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1.01, 1))
    return figure


def neighbour_figure(found: Neighbours) -> Any:
    """σ of the difference between neighbours, and its chance of being tolerable, against block width."""
    figure, (left, right) = new_figure(3.4, 1, 2)
    left.plot(found.widths, found.sigmas, color=BLUE, label="This model")
    left.plot(
        found.widths, found.independent, "--", color=GREY, linewidth=1, label="If pixels were independent"
    )
    left.plot(found.width, found.sigma, "o", color=RED, label=f"Your blocks, {rounded(found.width)} m")
    left.set(xlabel="Block width (m)", ylabel="σ of the difference (m)", ylim=(0, None))
    left.legend(fontsize=8, frameon=False)
    right.plot(found.widths, found.probabilities, color=BLUE)
    right.plot(found.width, found.probability, "o", color=RED)
    right.axhline(0.95, color=GREY, linestyle=":", linewidth=1, label="0.95")
    right.set(xlabel="Block width (m)", ylabel=f"Probability within {found.tolerance:g} m", ylim=(0, 1.02))
    right.legend(fontsize=8, frameon=False, loc="lower right")
    for axes in (left, right):
        log_axis(axes, most=8)
    return figure
