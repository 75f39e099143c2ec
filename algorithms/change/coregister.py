"""`coregister`: shift, offset, tilt and systematic terms."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage

if TYPE_CHECKING:
    from ..running.job import Job


class Coregister(Algorithm):
    """Aligns one DEM to another on stable terrain."""

    key = "coregister"
    title = "1. Align two DEMs"
    topic = "change"
    rereads = True
    help = """
    Shifts, raises and tilts a DEM to match a reference on stable terrain, and writes their difference.

    Half a pixel of misalignment already looks like metres of change on a slope. Give outlines of whatever
    may have changed, such as glaciers, water and forest, so that only stable ground is matched. Flattened
    water, vegetation and change that you miss are found and left out, here and in the later steps.

    It also looks for a turn and a change of scale, a dome, a bias with height or with curvature, waves and stripes.
    A correction that the data do not support is left out, and the log says so. The outputs cover the overlap,
    on the grid of the coarser DEM. The aligned DEM keeps its vertical unit; the difference is in metres, and
    records the alignment so that later steps allow for its error.

    The shifts reported are what was added to the DEM, in metres east, north and up, at the centre of the
    grid. NMAD is a robust standard deviation of the differences on stable terrain.
    """
    numbers = {
        "SHIFT_X": "Shift east (m)",
        "SHIFT_Y": "Shift north (m)",
        "SHIFT_Z": "Shift up (m)",
        "NMAD_BEFORE": "NMAD before (m)",
        "NMAD_AFTER": "NMAD after (m)",
    }

    def parameters(self) -> list[Any]:
        return [
            *stage.pair(),
            *p.masks(),
            *stage.alignment(),
            *stage.pair_units(),
            p.seed(),
            p.raster_output("OUTPUT", "Aligned DEM"),
            p.raster_output("OUTPUT_DIFFERENCE", "Elevation difference (m)"),
            stage.stable_output(),
            p.plot_output("Alignment plot"),
        ]

    def work(self, job: Job) -> None:
        from dataclasses import replace

        from ...core.alignment.align import align
        from ...core.alignment.ground_biases import ground_biases
        from ...core.grids.stable import on_stable
        from ...layers.tags import record_tags

        steps = job.monitor.steps(align=5, dem=2, difference=2, stable=1, plot=1)
        dem, reference, frame, unit = stage.read_pair(job)
        mask = job.read.stable(frame)
        options = stage.read_alignment_options(job)
        result = align(dem, reference, mask, options, steps["align"])
        stable = on_stable(result.difference, result.mask)
        for bias in ground_biases(stable, (result.dem, reference), (), options.seed, job.monitor):
            bias.announce(job.monitor)

        for name, value in zip(self.numbers, (*result.record.shift, result.nmad_before, result.nmad_after)):
            job.write.number(name, value)
        job.write.raster("OUTPUT", result.dem, frame, "height", steps["dem"], unit)
        job.write.tag("OUTPUT", record_tags(replace(result.record, beyond=None, screened=None), frame))
        job.write.difference(
            "OUTPUT_DIFFERENCE", result.difference, result.record, frame, steps["difference"]
        )
        job.write.noise("OUTPUT_DIFFERENCE", result.nmad_after)
        stage.write_stable(job, result.ground, frame, steps["stable"])
        if job.write.wanted("OUTPUT_PLOT"):
            from ...report.alignment import alignment_plot

            job.write.plot(*alignment_plot(result, result.difference, steps["plot"]))
