"""The report of `checkpoints`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.points.checkpoints import CheckPoints
from ..core.points.standard import Assessment
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import rounded
from .figures import BLUE, GREY, new_figure
from .page import Page
from .precision import precision_plot
from .variogram import variogram_figure

MOST_DRAWN = 5000
_MEANINGS = {
    "BIAS": ("Bias", "Mean of DEM minus point"),
    "MEDIAN": ("Median", "The bias, without the pull of outliers"),
    "NMAD": ("NMAD", "Robust standard deviation about the median"),
    "STD": ("Standard deviation", "About the mean, outliers included"),
    "RMSE": ("RMSE", "Root mean square, bias and outliers included"),
    "LE90": ("LE90", "90% of the residuals are smaller than this"),
    "LE95": ("LE95", "95% of the residuals are smaller than this"),
}


def _residual_figure(result: CheckPoints) -> Any:
    residuals, slope = result.residuals[result.used], result.slope[result.used]
    centre, reach = result.statistics["MEDIAN"], 6 * result.statistics["NMAD"]
    shown = np.clip(residuals, centre - reach, centre + reach)
    figure, (histogram, scatter) = new_figure(2.8, 1, 2)
    histogram.hist(shown, int(np.clip(2 * len(shown) ** 0.4, 8, 60)), color=BLUE)
    histogram.set(xlabel="DEM − point (m)", ylabel="Points")
    every = len(shown) // MOST_DRAWN + 1
    scatter.plot(
        slope[::every], shown[::every], ".", color=BLUE, markersize=3 if len(shown) > 300 else 6, alpha=0.5
    )
    scatter.axhline(0, color=GREY, linewidth=0.8)
    scatter.set(xlabel="Slope (°)", ylabel="DEM − point (m)")
    return figure


def _add_standard(page: Page, standard: Assessment) -> None:
    page.heading("Accuracy statement")
    page.paragraph(standard.statement, "note")
    rows = []
    for cover in (each for each in standard.covers if len(each.residuals)):
        values = cover.residuals
        spread = values.std(ddof=1) if len(values) > 1 else np.nan
        figures = (
            values.min(),
            values.max(),
            values.mean(),
            np.median(values),
            spread,
            cover.fit,
            cover.accuracy,
        )
        rows.append(
            (f"{cover.name.capitalize()} ({cover.short})", f"{len(values):,}", *map(rounded, figures))
        )
    page.table(
        (
            "In metres",
            "Points",
            "Least",
            "Most",
            "Mean",
            "Median",
            "Standard deviation",
            "RMSE at the points",
            "With their own error",
        ),
        rows,
    )


def checkpoints_report(
    result: CheckPoints, standard: Assessment, dem: str, points: str, monitor: Monitor
) -> str:
    """The page."""
    page, figures = Page(f"Accuracy of {dem} at {points}"), result.statistics
    page.paragraph(
        f"At {result.used.sum():,} points, the DEM has a bias of {rounded(figures['BIAS'])} m, an NMAD of "
        f"{rounded(figures['NMAD'])} m and an RMSE of {rounded(figures['RMSE'])} m.",
        "lead",
    )
    page.table(
        ("Figure", "Metres", "Meaning"),
        [(name, rounded(figures[key]), text) for key, (name, text) in _MEANINGS.items()],
        (0, 2),
    )
    page.figure(
        _residual_figure(result),
        "Residuals; those beyond six NMADs are drawn at that limit. The points' own errors are part of them.",
    )
    _add_standard(page, standard)
    page.heading("Error model")
    page.model(result.model)
    if result.precision.function.form != "constant":
        page.figure(*precision_plot(result.precision))
    if result.variogram is not None:
        figure = variogram_figure(result.variogram, result.components, "standardised")
        page.figure(
            figure,
            "Variogram of the normal scores of the standardised errors, with two standard errors. Only the short "
            "distances are fitted here; long ranges come from the broad patterns among the points.",
        )
    page.doubts(monitor)
    return page.html()
