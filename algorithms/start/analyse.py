"""`analyse`: the whole job in one dialog."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from collections.abc import Callable

    from ...core.runtime.monitor import Monitor
    from ..running.job import Job


def _report_maker() -> Callable[..., str]:
    from ...report.analysis import analysis_report

    return analysis_report


class Analyse(Algorithm):
    """Runs alignment, precision, correlation, polygons and the check."""

    key = "analyse"
    title = "Elevation and volume change with error bars"
    topic = "start"
    rereads = True
    help = """
    Compares two DEMs and gives each polygon its elevation and volume change, with error bars you can publish.

    Choose the two DEMs, the polygons to measure, and any other terrain that may have changed. The rest is screened for
    water, vegetation and change. What passes counts as stable ground, and its differences are taken as error.

    The DEM is aligned to the reference. Then the errors are measured on stable ground: how they grow with slope and
    curvature, and how far they are correlated. What stable ground reveals of the error under the polygons is taken off.
    The DEMs may differ in CRS, pixel size, extent and vertical unit.

    Read the report first. It gives a verdict (pass, caution or fail), the result, a check of the error bars on your own
    data, any warnings, and a methods paragraph to adapt.

    In the polygons, dh_mean ± dh_ci is the mean change in metres with its confidence interval, and vol and vol_sigma
    are the volume and its 1σ error in m³. gain and loss are its two sides. With dates you get rates, and with a
    density (850 ± 60 kg/m³ for glaciers, after Huss 2013) tonnes and metres of water a year. Voids are filled by height
    and kriging. dh_plain and sig_plain are the result after shift and plane alone. Grey polygons show no significant
    change. For sums of polygons, use the totals: errors are correlated, so they cannot be added up afterwards.
    """

    def parameters(self) -> list[Any]:
        return [
            *stage.pair(),
            p.polygons("POLYGONS", "Polygons to measure", optional=True),
            *p.masks(),
            *stage.dates(),
            *p.advanced(stage.group_field()),
            *p.advanced(*stage.reporting("If empty, the fuller DEM serves. Give one where both have gaps.")),
            *p.advanced(p.confidence(), p.predictors(), stage.same_precision()),
            stage.drop_blunders(),
            stage.polygons_stable(),
            *stage.alignment(),
            *stage.pair_units(),
            stage.remove_correlated(),
            *stage.correlation(),
            p.seed(),
            p.report_output("Elevation change report"),
            *stage.polygon_outputs(),
            p.raster_output("OUTPUT_DIFFERENCE", "Elevation difference (m)"),
            p.raster_output("OUTPUT_PRECISION", "Precision (1σ, m)"),
            stage.stable_output(),
            p.model_output(),
            *stage.void_outputs(),
        ]

    def work(self, job: Job) -> None:
        from contextlib import nullcontext
        from dataclasses import asdict, replace
        from functools import partial

        import numpy as np

        from ...core.change.workflow import Comparison, Options, analyse
        from ...core.grids.sources import combined
        from ...core.grids.tiles import working
        from ...core.runtime.parallel import meanwhile, run_together
        from ..shared.inventory import (
            read_features,
            read_reporting,
            read_stable,
            read_terrain,
            write_inventory,
        )

        steps, read = job.monitor.steps(features=1, mask=2, analyse=72, tables=1, files=24), job.read
        # Loaded now, so that a missing matplotlib stops the run before the work and not after.
        with meanwhile(_report_maker) if job.write.wanted("OUTPUT_REPORT") else nullcontext():
            dem, reference, frame, _ = stage.read_pair(job)
            options = Options(
                **asdict(stage.read_alignment_options(job)),
                same_precision=read.flag("SAME_PRECISION"),
                correlation=stage.read_correlation(job),
                **read_reporting(job),
                remove_correlated=read.flag("REMOVE_CORRELATED"),
            )
            features, originals = read_features(job, frame, steps["features"])
            mask = read_stable(job, frame, features, combined(np.add, dem, reference), steps["mask"])
        result = analyse(
            Comparison(dem, reference, mask, features, read.predictors(frame), read_terrain(job, frame)),
            options,
            partial(working, frame.grid),
            steps["analyse"],
        )

        record = result.corrected.record or result.alignment.record
        job.write.model(replace(result.model, alignment=record.on(frame.georeference)))
        job.write.noise("OUTPUT_DIFFERENCE", result.alignment.nmad_after)
        if result.inventory is not None:
            write_inventory(job, result.inventory, originals, result.terrain, frame, steps["tables"])
        elif (
            options.period or options.density or any(map(job.write.wanted, ("OUTPUT_FILLED", "OUTPUT_BANDS")))
        ):
            job.monitor.warn(
                "Rates, masses, filled voids and height bands need polygons to measure.", "unused"
            )
        ground = mask.classes(record.left_out, result.aligned)

        def report(monitor: Monitor) -> None:
            if job.write.wanted("OUTPUT_REPORT"):
                job.write.report(_report_maker()(result, (dem.name, reference.name), ground, monitor))

        def rasters(monitor: Monitor) -> None:
            difference, precision, stable = monitor.split([4, 4, 1])
            job.write.difference("OUTPUT_DIFFERENCE", result.difference, record, frame, difference)
            job.write.precision("OUTPUT_PRECISION", result.precision_raster, frame, precision)
            stage.write_stable(job, ground, frame, stable)

        run_together([(1, report), (2, rasters)], steps["files"])
