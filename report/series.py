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
from .figures import BLUE, GREY, INK, ORANGE, PALE, RED, draw_map, literal, log_axis, new_figure
from .page import Page
from .results import SHARED_NOTES

# Beyond this many polygons or groups, the largest are shown.
MOST_SHOWN = 120
ACROSS, DOWN = 3, 4


def series_report(
    series: Series, tables: Sequence[Table] | None, rasters: Sequence[Source], monitor: Monitor
) -> str:
    """The page. `tables` are of the features and the totals, and `rasters` are the rate and its σ."""
    dates, steps = series.dates, monitor.steps(totals=1, features=4, maps=2)
    page = Page(f"{len(dates)} surveys from {dates[0].date} to {dates[-1].date}")
    page.paragraph(
        tables[1].headline
        if tables
        else "Give polygons to get heights, volumes and rates with their error bars.",
        "lead",
    )
    if tables:
        _add_rates(page, tables[1], "Group", steps["totals"])
    page.heading("Map of the rate")
    page.figure(
        _maps(rasters, steps["maps"]),
        "Each pixel's rate is fitted to the dates that it has. Its σ grows where a line does not fit.",
    )
    if tables:
        _add_rates(page, tables[0], "Polygon", steps["features"])
    _add_surveys(page, series)
    page.doubts(monitor)
    page.heading("Methods, to adapt for a paper")
    page.paragraph(_methods(series))
    return page.html()


def _add_rates(page: Page, table: Table, kind: str, monitor: Monitor) -> None:
    columns, level = table.trend_columns(), f"{table.series.options.confidence:g}%"
    known = np.flatnonzero(np.isfinite(table.histories.trends.rate))
    shown = sorted(sorted(known.tolist(), key=lambda n: -columns["area_m2"][n])[:MOST_SHOWN])
    if not shown:
        return
    title = "Totals" if kind == "Group" else "Polygons"
    page.heading(
        title if len(shown) == len(known) else f"The {len(shown)} largest of {len(known):,} {title.lower()}"
    )
    rows = [{name: each[n] for name, each in columns.items()} for n in shown]
    page.table(
        (
            kind,
            "Area",
            "Dates",
            f"Rate (m a year, {level})",
            f"Volume (m³ a year, {level})",
            "Significant",
            "Linear",
            "Note",
        ),
        [
            (
                table.names[n],
                area_words(row["area_m2"]),
                str(row["dates"]),
                plus_minus(row["dh_rate"], row["rate_ci"]),
                plus_minus(row["vol_rate"], row["rate_ci"] * row["area_m2"]),
                "yes" if row["signif"] else "no",
                {1: "yes", 0: "no", None: "–"}[row["linear"]],
                "; ".join(
                    each
                    for each in table.notes[n].split("; ")
                    if each not in SHARED_NOTES and not each.startswith("not linear")
                ),
            )
            for n, row in zip(shown, rows)
        ],
        text=(0, 7),
    )
    batches = [shown[start : start + ACROSS * DOWN] for start in range(0, len(shown), ACROSS * DOWN)]
    for batch, part in zip(batches, monitor.split([1] * len(batches))):
        page.figure(
            _time_figure(table, batch),
            f"Mean height against that at the first date, and the fitted line with its band, all at {level}. A line is "
            "orange where the change is not linear; its band then holds the scatter.",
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


def _maps(rasters: Sequence[Source], monitor: Monitor) -> Any:
    grid, (rate, sigma) = (
        rasters[0].grid,
        (overview(each, part) for each, part in zip(rasters, monitor.split([1, 1]))),
    )
    figure, axes = new_figure(
        float(np.clip(3.4 * grid.rows * grid.dy / (grid.cols * grid.dx), 2, 5)) + 0.5, 1, 2
    )
    for plot, values, colours, label in zip(axes, (rate, sigma), ("RdBu", "Purples"), ("Rate", "1σ")):
        sizes = np.abs(values[np.isfinite(values)])
        top = float(np.percentile(sizes, 98)) if sizes.size else 1.0
        image = draw_map(plot, values, grid, colours, -top * (values is rate), top)
        figure.colorbar(image, ax=plot, shrink=0.8).ax.tick_params(labelsize=8)
        plot.set_title(f"{label} (m a year)", fontsize=9)
    return figure


def _add_surveys(page: Page, series: Series) -> None:
    columns = survey_columns(series)
    rows = [dict(zip(columns, each)) for each in zip(*columns.values())]
    page.heading("Surveys")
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
