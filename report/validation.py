"""The check of an error model: patch spread against area, coverage, and a Q–Q plot."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.change.validation import Validation
from .figures import BLUE, GREEN, GREY, INK, ORANGE, PALE, PINK, log_axis, new_figure


def validation_plot(result: Validation) -> tuple[Any, str]:
    """The figure and its caption."""
    figure, (spread, coverage, normality) = new_figure(3.3, 1, 3, gridspec_kw={"width_ratios": [1.35, 1, 1]})
    unit, name = (1e6, "km²") if result.areas.max() > 1e5 else (1, "m²")
    areas = result.areas / unit
    spread.plot(areas, result.predicted, color=BLUE, label="Model")
    spread.plot(areas, result.short_range, "--", color=ORANGE, label="Short range only")
    spread.plot(areas, result.uncorrelated, ":", color=PINK, label="No correlation")
    spread.plot(areas, result.rms, "x", color=GREY, markersize=5, label="Measured, RMS")
    spread.errorbar(
        areas,
        result.nmad,
        result.nmad * 1.17 / np.sqrt(result.counts),
        fmt="o",
        color=INK,
        markersize=4,
        linewidth=1,
        label="Measured, NMAD",
    )
    spread.set(xlabel=f"Patch area ({name})", ylabel="σ of the patch mean (m)")
    log_axis(spread, "y")
    spread.legend(fontsize=8, frameon=False, loc="lower left")

    chance = 200 * np.sqrt(0.95 * 0.05 / result.counts)
    coverage.fill_between(areas, 95 - chance, np.minimum(95 + chance, 100), color=PALE, linewidth=0)
    coverage.axhline(95, color=BLUE)
    coverage.plot(areas, result.coverages, "o", color=INK, markersize=4, clip_on=False)
    coverage.set(
        xlabel=f"Patch area ({name})",
        ylabel="95% intervals that hold (%)",
        ylim=(min(70, result.coverages.min() - 3), 100),
    )
    for axes in (spread, coverage):
        log_axis(axes, most=5)

    normal, before, after = result.quantiles
    normality.plot(normal, normal, color=PALE, linewidth=3, label="Normal")
    normality.plot(normal, before, color=GREY, linewidth=1, label="Differences")
    normality.plot(normal, after, color=BLUE, label="Standardised")
    normality.set(
        xlabel="Normal quantile",
        ylabel="Measured quantile (NMADs)",
        ylim=np.clip(normality.get_ylim(), -10, 10),
    )
    normality.legend(fontsize=8, frameon=False, loc="upper left")
    judged = (
        "each judged by a fit to the other half of the scene"
        if result.cross_validated
        else "judged by the model as given"
    )
    after = ""
    if result.withheld:
        table = result.withheld.columns()
        sizes = np.array(table["area_m2"]) / unit
        spread.plot(sizes, table["sigma"], color=GREEN, label="Model, corrected")
        spread.plot(sizes, table["rms"], "s", color=GREEN, markersize=4, label="Corrected, RMS")
        spread.legend(fontsize=7, frameon=False, loc="lower left")
        coverage.plot(sizes, 100 * np.array(table["coverage"]), "s", color=GREEN, markersize=4, clip_on=False)
        coverage.set_ylim(min(coverage.get_ylim()[0], 100 * min(table["coverage"]) - 3), 100)
        after = " Green is after the correction, with each patch withheld from its own."
    return figure, (
        "Left: the spread of the means of stable patches, which the model should follow. Middle: how many patches "
        f"have zero inside their interval, {judged}; grey is what chance allows independent patches. Right: "
        f"curves that leave the diagonal show heavier tails than a normal distribution's.{after}"
    )
