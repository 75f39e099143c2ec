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

    Choose the two DEMs, the polygons to measure, and the terrain that may have changed. For glaciers, the same
    outlines serve as both. Everything outside them counts as stable ground, and its differences are taken as error.

    The DEM is aligned to the reference. Then the errors are measured on stable ground: how they grow with slope and
    curvature, and how far they are correlated. The DEMs may differ in CRS, pixel size, extent and vertical unit.

    Read the report first. It gives the result, a check of the error bars on your own data, any warnings, and a
    methods paragraph to adapt.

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
            *stage.alignment(),
            *stage.correlation(),
            p.seed(),
            p.report_output("Elevation change report"),
            *stage.polygon_outputs(),
            p.raster_output("OUTPUT_DIFFERENCE", "Elevation difference (m)"),
            p.raster_output("OUTPUT_PRECISION", "Precision (1σ, m)"),
            p.model_output(),
        ]

    def work(self, job: Job) -> None:
        from dataclasses import asdict, replace

        from ...core.change.workflow import Comparison, Options, analyse
        from ...core.model.errors import Precision
        from ...layers.tags import alignment_tags, precision_tags
        from ..shared.inventory import read_features, write_inventory

        # Imported first, so that a missing matplotlib stops the run before the work and not after.
        if job.write.wanted("OUTPUT_REPORT"):
            from ...report.analysis import analysis_report

        steps, read = job.monitor.steps(features=2, analyse=88, report=10), job.read
        dem, reference, frame, _ = stage.read_pair(job)
        options = Options(
            **asdict(stage.read_alignment_options(job)),
            same_precision=read.flag("SAME_PRECISION"),
            correlation=stage.read_correlation(job),
            confidence=read.number("CONFIDENCE"),
        )

        def store(what: Any) -> Any:
            if isinstance(what, Precision):
                return job.write.store("OUTPUT_PRECISION", frame, "sigma", tags=precision_tags(what))
            return job.write.store("OUTPUT_DIFFERENCE", frame, "difference", tags=alignment_tags(what, frame))

        features, originals = read_features(job, frame, steps["features"])
        mask = read.stable(frame)
        result = analyse(
            Comparison(dem, reference, mask, features, read.predictors(frame)),
            options,
            store,
            steps["analyse"],
        )

        job.write.model(replace(result.model, alignment=result.alignment.record.on(frame.georeference)))
        if result.inventory is not None:
            write_inventory(job, result.inventory, originals)
        if job.write.wanted("OUTPUT_REPORT"):
            job.write.report(analysis_report(result, (dem.name, reference.name), mask, steps["report"]))
