"""`series`: heights, changes and rates from many dated DEMs."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qgis.core import QgsProcessingParameterFolderDestination

from ...layers import compat
from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from ..running.job import Job


class SeriesOfDems(Algorithm):
    """Aligns many surveys jointly, and fits rates."""

    key = "series"
    title = "Rates from a series of DEMs"
    topic = "start"
    help = """
    Takes three or more dated DEMs, and gives each polygon its height at every date and its rate, with error bars.

    Choose the DEMs, the polygons to measure, and any other terrain that may have changed. The DEMs may differ in grid
    and footprint. Leave the dates empty if each is in its layer's name or temporal properties; the log shows what was
    understood.

    All surveys are aligned jointly, then screened and corrected in pairs, as two DEMs are. The differences also reveal
    each survey's own precision, so a poor survey counts for less, and the table of surveys points it out. Errors that
    all surveys share cannot be seen.

    In the rates, dh_rate ± rate_ci is in metres a year. Where linear is 0, a line does not fit, and the error bar holds
    the scatter about it. The history has a row for each polygon and date: dh_mean and vol are the change since its
    first date, and dh_step that since the date before. Switch on QGIS's temporal controller to play it.
    """

    def parameters(self) -> list[Any]:
        dates = (
            "One for each DEM, in their order, between commas. If empty: from temporal properties or names."
        )
        return [
            p.rasters(
                "DEMS",
                "DEMs",
                "Three or more, in any order. Two give what the main algorithm gives.",
                optional=False,
            ),
            p.text("DATES", "Their dates", dates),
            p.polygons("POLYGONS", "Polygons to measure", optional=True),
            stage.group_field(),
            *p.masks(),
            *p.advanced(
                *stage.density("Gives metres of water a year. For glaciers, use 850 ± 60 (Huss 2013).")
            ),
            *p.advanced(p.confidence(optional=True)),
            stage.drop_blunders(),
            stage.polygons_stable(),
            *stage.alignment(),
            stage.remove_correlated(),
            p.vertical_unit(of="all the DEMs"),
            p.seed(),
            p.report_output("Series report"),
            p.features_output("OUTPUT_TRENDS", "Rate by polygon", compat.POLYGON_SOURCE),
            p.features_output("OUTPUT", "History by polygon and date", compat.POLYGON_SOURCE),
            p.features_output("OUTPUT_TOTALS", "Totals by date"),
            p.features_output("OUTPUT_SURVEYS", "Surveys"),
            p.raster_output("OUTPUT_RATE", "Rate (m a year)"),
            p.raster_output("OUTPUT_RATE_PRECISION", "Precision of the rate (1σ, m a year)"),
            QgsProcessingParameterFolderDestination(
                "OUTPUT_MODELS", "Folder for each survey's error model", optional=True
            ),
        ]

    def work(self, job: Job) -> None:
        from dataclasses import asdict
        from functools import partial

        from ...core.change.workflow import Options
        from ...core.grids.tiles import working
        from ...core.series.links import seen_twice
        from ...core.series.tables import Table
        from ...core.series.workflow import Stack, analyse_series
        from ..shared.inventory import read_density, read_features, read_stable
        from ..shared.surveys import read_surveys, write_histories, write_rates, write_surveys

        if job.write.wanted("OUTPUT_REPORT"):
            from ...report.series import series_report

        steps, read = job.monitor.steps(features=1, series=88, rates=7, report=4), job.read
        dems, dates, frame = read_surveys(job)
        options = Options(
            **asdict(stage.read_alignment_options(job)),
            confidence=read.number("CONFIDENCE"),
            drop_blunders=read.flag("DROP_BLUNDERS"),
            remove_correlated=read.flag("REMOVE_CORRELATED"),
            density=read_density(job),
        )
        features, originals = read_features(job, frame, steps["features"])
        stack = Stack(
            dems, dates, read_stable(job, frame, features, seen_twice(dems), job.monitor.still()), features
        )
        series = analyse_series(stack, options, partial(working, frame.grid), steps["series"])

        write_surveys(job, series)
        tables = Table.both(series, series.measured, job.monitor.doubts) if series.measured else None
        if tables:
            write_histories(job, *tables, originals)
        rasters = write_rates(job, series, frame, steps["rates"])
        if rasters and job.write.wanted("OUTPUT_REPORT"):
            job.write.report(series_report(series, tables, rasters, steps["report"]))
