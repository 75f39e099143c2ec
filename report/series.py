"""The report of `series`: rates, a plot through time for each group and polygon, and the surveys."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter, date2num

from .. import __version__
from ..core.change.dates import YEAR
from ..core.grids.sources import Source, overview
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import area_words, plus_minus, rounded
from ..core.series.histories import years_of
from ..core.series.network import Trends
from ..core.series.surveys import square_sides
from ..core.series.tables import Table, survey_columns
from ..core.series.workflow import Series
from ..core.statistics.robust import normal_quantile
from .columns import YES_OR_NO, add_columns, measured, own_notes
from .figures import BLUE, GREY, INK, ORANGE, PALE, RED, draw_map, literal, log_axis, new_figure
from .maps import Colouring, Map
from .page import Page

# Beyond this many polygons or groups, the largest are plotted.
MOST_SHOWN = 120
ACROSS, DOWN = 3, 4


def series_report(
    series: Series, tables: Sequence[Table] | None, rasters: Sequence[Source], monitor: Monitor
) -> str:
    """The page. `tables` are of the features and the totals, and `rasters` are the rate and its σ."""
    dates, steps = series.dates, monitor.steps(map=2, totals=1, features=4, sigma=1)
    page = Page(f"{len(dates)} surveys from {dates[0].date} to {dates[-1].date}")
    headline = tables[1].headline if tables else ""
    page.paragraph(
        headline or "Give polygons to get heights, volumes and rates with their error bars.", "lead"
    )
    shapes = series.measured.features.measurable.shapes if series.measured else ()
    widest = series.surveys[int(np.argmax(series.areas))].dem
    page.figure(
        Map(widest, Colouring(rasters[0], "Rate (m a year)"), shapes, steps["map"]).figure,
        "Red is loss and blue is gain. Each pixel's rate is fitted to the dates that it has.",
        "Map of the rate of elevation change on shaded relief, with any outlines.",
    )
    if tables:
        page.heading("Results")
        _add_rates(page, tables[1], "Group", steps["totals"])
        _add_rates(page, tables[0], "Polygon", steps["features"])
    page.checks(monitor)
    _add_surveys(page, series)
    page.subheading("Precision of the map")
    page.figure(
        _sigma_map(rasters[1], steps["sigma"]),
        "The σ of each pixel's rate. It grows where a line does not fit.",
    )
    page.method(monitor, f"{_methods(series)} {headline}".strip())
    return page.html()


def _add_rates(page: Page, table: Table, kind: str, monitor: Monitor) -> None:
    columns, confidence = table.trend_columns(), table.series.options.confidence
    known = np.flatnonzero(np.isfinite(table.histories.trends.rate))
    shown = sorted(sorted(known.tolist(), key=lambda n: -columns["area_m2"][n])[:MOST_SHOWN])
    if not shown:
        return
    page.subheading("Totals" if kind == "Group" else "Polygons")
    volumes = np.multiply(columns["rate_ci"], columns["area_m2"])
    found = {
        kind: table.names,
        **measured("Rate", "m a year", columns["dh_rate"], columns["rate_ci"], confidence),
        **measured("Volume", "m³ a year", columns["vol_rate"], volumes, confidence),
        "Significant": [YES_OR_NO[each] for each in columns["signif"]],
        "Linear": [YES_OR_NO[each] for each in columns["linear"]],
        "Area": [area_words(each) if np.isfinite(each) else "–" for each in columns["area_m2"]],
        "Dates": list(map(str, columns["dates"])),
        "Note": own_notes(table.notes),
    }
    add_columns(page, found)
    if len(shown) < len(known):
        page.paragraph(f"The {len(shown)} largest are plotted.")
    batches = [shown[start : start + ACROSS * DOWN] for start in range(0, len(shown), ACROSS * DOWN)]
    for batch, part in zip(batches, monitor.split([1] * len(batches))):
        page.figure(
            _time_figure(table, batch),
            f"Mean height against that at the first date, and the fitted line with its band, all at {confidence:g}%. "
            "A line is orange where the change is not linear; its band then holds the scatter.",
        )
        part.progress(1)


def _time_figure(table: Table, shown: Sequence[int]) -> Any:
    across = min(len(shown), ACROSS)
    down, (dated, trends) = -(-len(shown) // across), (table.histories.dated, table.histories.trends)
    figure, axes = new_figure(2.1 * down + 0.8 * (across == 1), down, across, sharex=True)
    confidence, years = table.series.options.confidence, years_of(table.series.dates)
    start, fine = date2num(table.series.dates[0].date), np.linspace(0, years[-1], 40)
    own = Trends._make(each[list(shown)] for each in trends)
    lines, sigmas = own.at(fine)
    bands = sigmas * (own.interval(confidence) / own.sigma)[:, None]
    for plot, n, line, band in zip(axes, shown, lines, bands):
        zero, colour = np.nanmean(dated.height[n] - dated.change[n]), BLUE if trends.linear[n] else ORANGE
        plot.axhline(0, color=PALE, linewidth=1)
        plot.fill_between(
            start + YEAR * fine, line - zero - band, line - zero + band, color=colour, alpha=0.25, linewidth=0
        )
        plot.plot(start + YEAR * fine, line - zero, color=colour, linewidth=1.2)
        bars = normal_quantile(confidence) * dated.height_sigma[n]
        known = np.isfinite(bars)
        plot.errorbar(
            start + YEAR * years[known],
            dated.change[n, known],
            bars[known],
            fmt="o",
            color=INK,
            markersize=3,
            linewidth=1,
        )
        plot.set_title(literal(table.names[n][:40]), fontsize=9)
    locator = AutoDateLocator(minticks=3, maxticks=6 if across > 1 else 10)
    axes[0].xaxis.set_major_locator(locator)
    axes[0].xaxis.set_major_formatter(ConciseDateFormatter(locator, show_offset=years[-1] < 1))
    for plot in axes[::across]:
        plot.set_ylabel("Change (m)")
    for n in range(len(shown), len(axes)):
        axes[n].set_visible(False)
        axes[n - across].tick_params(labelbottom=True)
    return figure


def _sigma_map(sigma: Source, monitor: Monitor) -> Any:
    grid, values = sigma.grid, overview(sigma, monitor)
    figure, (axes,) = new_figure(float(np.clip(7 * grid.rows * grid.dy / (grid.cols * grid.dx), 2, 3.6)))
    top = float(np.nanpercentile(values, 98)) if np.isfinite(values).any() else 1.0
    figure.colorbar(draw_map(axes, values, grid, "Purples", 0, top), ax=axes, label="1σ (m a year)")
    return figure


def _add_surveys(page: Page, series: Series) -> None:
    columns = survey_columns(series)
    rows = [dict(zip(columns, each)) for each in zip(*columns.values())]
    page.subheading("Surveys")
    page.table(
        (
            "Survey",
            "Date",
            "σ of a pixel (m)",
            f"σ over {rounded(rows[0]['side_m'], 2)} m (m)",
            "East (m)",
            "North (m)",
            "Up (m)",
            "Area",
            "Note",
        ),
        [
            (
                row["survey"],
                str(row["date"]),
                plus_minus(row["sigma"], row["sigma_se"]),
                rounded(row["sig_area"], 2),
                *(rounded(row[f"shift_{axis}"], 2) for axis in "xyz"),
                area_words(row["area_m2"]),
                "; ".join(filter(None, [row["note"], "the datum" * (n == series.datum)])),
            )
            for n, row in enumerate(rows)
        ],
        text=(0, 8),
    )
    page.figure(
        _errors_figure(series),
        "Each survey's own error, for a pixel and for the mean over a square. Bad surveys are red. East, north and up "
        "in the table are the corrections that were applied.",
    )


def _errors_figure(series: Series) -> Any:
    figure, (by_date, by_side) = new_figure(2.8, 1, 2, sharey=True)
    grid = series.surveys[0].dem.grid
    for survey in series.surveys:
        errors, colour = survey.errors, RED if survey.errors.note.startswith("bad") else GREY
        by_date.plot(
            [survey.when.date], [errors.sigma], "o", color=INK if colour == GREY else RED, markersize=4
        )
        by_side.plot(np.multiply(square_sides(grid), grid.pixel), errors.sigmas, color=colour, linewidth=1)
    by_date.xaxis.set_major_formatter(ConciseDateFormatter(by_date.xaxis.get_major_locator()))
    by_date.set_ylabel("σ (m)")
    by_side.set_xlabel("Side of the square (m)")
    log_axis(by_side, "x", 7)
    log_axis(by_date, "y", 8)
    return figure


def _methods(series: Series) -> str:
    grid, pairs = series.surveys[0].dem.grid, series.pairs.values()
    terms = sorted({term.kind for each in pairs for term in each.record.systematic})
    checks = [each.coverage for each in pairs if np.isfinite(each.coverage)]
    sentences = [
        f"We aligned {len(series.surveys)} DEMs jointly to {series.surveys[series.datum].dem.name}, on a "
        f"{rounded(grid.dx)} × {rounded(grid.dy)} m grid, and differenced {len(pairs)} pair(s) of them.",
        "For each pair, we modelled the precision and spatial correlation of the errors on stable terrain, following "
        "Hugonnet et al. (2022), and propagated them to each outline.",
        f"Where they predicted withheld ground better, we removed further terms: {', '.join(terms)}."
        * bool(terms),
        f"In {(kriged := sum(bool(each.record.correction) for each in pairs))} pair(s), we kriged the correlated error "
        "from stable terrain and subtracted it." * bool(kriged),
        "We separated each survey's variance from those of the differences by the three-cornered hat, which cannot see "
        "errors that all surveys share.",
        "We adjusted the pairs to one height at each date, and fitted rates by generalised least squares, with pairs "
        "correlated through the surveys that they share. Where a χ² test doubted a line at the 5% level, we added the "
        "scatter about it to the variance and used Student's t.",
        f"Intervals are at the {series.options.confidence:g}% level.",
        f"On stable patches of {len(checks)} pair(s), {np.mean(checks or 0):.0f}% of the 95% intervals contained zero."
        * bool(checks),
        f"We used the QGIS plugin DEM Uncertainty {__version__} with random seed {series.options.seed}.",
    ]
    return " ".join(filter(None, sentences))
