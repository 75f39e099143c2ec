"""`analyse`: the whole job in one dialog."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from ..running.job import Job


class Analyse(Algorithm):
    """Runs alignment, precision, correlation, polygons and the check."""

    key = "analyse"
    title = "Elevation and volume change with error bars"
    topic = "start"
    help = """
    Compares two DEMs and gives each polygon its elevation and volume change, with error bars you can publish.

    Choose the two DEMs, the polygons to measure, and any other terrain that may have changed. The rest is screened for
    water, vegetation and change. What passes counts as stable ground, and its differences are taken as error.

    The DEM is aligned to the reference. Then the errors are measured on stable ground: how they grow with slope and
    curvature, and how far they are correlated. The DEMs may differ in CRS, pixel size, extent and vertical unit.

    Read the report first. It gives a verdict (pass, caution or fail), the result, a check of the error bars on your own
    data, any warnings, and a methods paragraph to adapt.

    In the polygons, dh_mean ± dh_ci is the mean change in metres with its confidence interval, and vol and vol_sigma
    are the volume and its 1σ error in m³. Grey polygons show no significant change. For sums of polygons, use the
    totals: errors are correlated, so they cannot be added up afterwards.
    """

    def parameters(self) -> list[Any]:
        return [
            *stage.pair(),
            p.polygons("POLYGONS", "Polygons to measure", optional=True),
            stage.group_field(),
            *p.masks(),
            *p.advanced(p.confidence(), p.predictors(), stage.same_precision()),
            stage.drop_blunders(),
            *p.advanced(
                p.flag(
                    "POLYGONS_STABLE",
                    "The polygons may count as stable",
                    "For a test on ground that did not change, or polygons that cover the scene.",
                    optional=True,
                )
            ),
            *stage.alignment(),
            *stage.correlation(),
            p.seed(),
            p.report_output("Elevation change report"),
            *stage.polygon_outputs(),
            p.raster_output("OUTPUT_DIFFERENCE", "Elevation difference (m)"),
            p.raster_output("OUTPUT_PRECISION", "Precision (1σ, m)"),
            stage.stable_output(),
            p.model_output(),
        ]

    def work(self, job: Job) -> None:
        from dataclasses import asdict, replace

        import numpy as np

        from ...core.change.workflow import Comparison, Options, analyse, outside_measured
        from ...core.grids.sources import combined
        from ...core.model.errors import Precision
        from ...layers.tags import alignment_tags, precision_tags
        from ..shared.inventory import read_features, write_inventory

        # Imported first, so that a missing matplotlib stops the run before the work and not after.
        if job.write.wanted("OUTPUT_REPORT"):
            from ...report.analysis import analysis_report

        steps, read = job.monitor.steps(features=2, analyse=86, stable=2, report=10), job.read
        dem, reference, frame, _ = stage.read_pair(job)
        options = Options(
            **asdict(stage.read_alignment_options(job)),
            same_precision=read.flag("SAME_PRECISION"),
            correlation=stage.read_correlation(job),
            confidence=read.number("CONFIDENCE"),
            drop_blunders=read.flag("DROP_BLUNDERS"),
        )

        def store(what: Any) -> Any:
            if isinstance(what, Precision):
                return job.write.store("OUTPUT_PRECISION", frame, "sigma", tags=precision_tags(what))
            return job.write.store("OUTPUT_DIFFERENCE", frame, "difference", tags=alignment_tags(what, frame))

        features, originals = read_features(job, frame, steps["features"])
        mask = read.stable(frame)
        if features is not None and not read.flag("POLYGONS_STABLE"):
            both = combined(np.add, dem, reference)
            mask = outside_measured(
                mask, features.measurable, read.source("POLYGONS").sourceName(), both, job.monitor
            )
        result = analyse(
            Comparison(dem, reference, mask, features, read.predictors(frame)),
            options,
            store,
            steps["analyse"],
        )

        job.write.model(replace(result.model, alignment=result.alignment.record.on(frame.georeference)))
        ground = mask.classes(result.alignment.record.left_out, result.difference)
        stage.write_stable(job, ground, frame, steps["stable"])
        if result.inventory is not None:
            write_inventory(job, result.inventory, originals)
        if job.write.wanted("OUTPUT_REPORT"):
            job.write.report(analysis_report(result, (dem.name, reference.name), ground, steps["report"]))
