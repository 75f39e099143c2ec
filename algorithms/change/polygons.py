"""`polygons`: means and volumes with their errors."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from ..running.job import Job


class Polygons(Algorithm):
    """Propagates an error model to polygons."""

    key = "polygons"
    title = "5. Change and error bars by polygon"
    topic = "change"
    help = """
    Gives each polygon its mean elevation change and volume change, with error bars that allow for spatial
    correlation.

    New fields: area_m2; valid_frac, the share with data; dh_mean, dh_sigma (1σ) and dh_ci (half the confidence
    interval), in metres; vol and vol_sigma, in m³; n_eff, the number of independent pixels it is worth; signif,
    1 if the interval excludes zero; and note. For comparison, sig_nocorr and sig_short are the σ that assuming
    no correlation, or only the shortest range, would have given. dh_plain and sig_plain are the result after shift and
    plane alone, without the other corrections.

    The totals have a row for each group and a last row for all. They allow for the correlation between
    polygons, so do not add up the polygons' errors yourself. Overlaps count once.

    Pixels count by the share that is covered. Voids take the mean of the valid pixels, and the error bar does
    not cover that assumption: polygons with under 85% valid pixels get a note.
    """

    def parameters(self) -> list[Any]:
        return [
            p.polygons("POLYGONS", "Polygons to measure"),
            stage.difference(),
            p.model(),
            p.precision(),
            stage.group_field(),
            p.confidence(),
            stage.drop_blunders(),
            stage.errors_of(),
            p.vertical_unit(of="the difference"),
            *stage.polygon_outputs(),
        ]

    def work(self, job: Job) -> None:
        from ...core.change.workflow import Options, polygon_stage
        from ...core.grids.sources import held
        from ...core.model.errors import Use
        from ..shared.error_inputs import difference_errors
        from ..shared.inventory import read_features, write_inventory

        steps = job.monitor.steps(read=2, errors=3, features=8, measure=82, write=5)
        difference, frame = stage.read_difference(job)
        errors, alignment = difference_errors(
            job.read, held(difference, steps["read"]), frame, Use.MEANS, steps["errors"]
        )
        features, originals = read_features(job, frame, steps["features"])
        if features is not None:
            options = Options(
                confidence=job.read.number("CONFIDENCE"), drop_blunders=job.read.flag("DROP_BLUNDERS")
            )
            inventory = polygon_stage(features, errors, alignment, options, steps["measure"])
            write_inventory(job, inventory.noting(job.monitor.doubts), originals)
