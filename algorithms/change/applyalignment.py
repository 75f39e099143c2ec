"""`applyalignment`: another raster, moved as a DEM was."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...core.runtime.errors import InputError
from ..running.base import Algorithm
from ..shared import parameters as p

if TYPE_CHECKING:
    from ..running.job import Job


class ApplyAlignment(Algorithm):
    """Moves any raster by an alignment's record."""

    key = "applyalignment"
    title = "Move another raster by the same alignment"
    topic = "change"
    help = """
    Moves an orthophoto, or any other raster of the same survey, exactly as its DEM was moved.

    Give the raster, and the aligned DEM or the difference that '1. Align two DEMs' or the main algorithm wrote. The
    raster is shifted, turned and scaled on its own grid. It keeps its bands, data type and colours; classes are never
    blended.

    If it holds heights, such as a terrain model made from the same points, tick the box. It then also gets the offset,
    tilt, dome, bias with height, waves and stripes. A bias with curvature and correlated error belong to the one pair
    of DEMs, and are not applied.
    """

    def parameters(self) -> list[Any]:
        return [
            p.raster("INPUT", "Raster to move", "From the same survey as the DEM that was aligned."),
            p.raster("ALIGNED", "Aligned DEM or difference", "As it was written: it holds the record."),
            p.flag("IS_HEIGHT", "The raster holds heights", "They are then corrected too.", optional=True),
            p.vertical_unit(of="the raster, if it holds heights"),
            p.raster_output("OUTPUT", "Moved raster"),
        ]

    def work(self, job: Job) -> None:
        from ...core.alignment.applying import corrected_heights, recorded_motion
        from ...layers import tags
        from ...layers.moving import Mover
        from ...layers.placement import footprint, no_overlap, own_frame

        (raster,), (aligned,) = job.read.rasters("INPUT"), job.read.rasters("ALIGNED")
        home, context = own_frame(aligned), job.read.context.transformContext()
        key = tags.ALIGNMENT if tags.ALIGNMENT in aligned.tags else tags.RECORD
        record = tags.read_alignment(aligned, home, job.monitor.quiet(), key)
        if record is None:
            raise InputError(
                f"'{aligned.name}' holds no record of an alignment in its own CRS. Choose the aligned DEM or the "
                "difference, as '1. Align two DEMs' wrote it."
            )
        if not footprint(raster, home, context).size:
            raise no_overlap(raster.name, aligned.name)
        motion = recorded_motion(record, job.monitor)
        mover = Mover(raster, home, motion, context)
        if not job.read.flag("IS_HEIGHT"):
            if job.write.wanted("OUTPUT"):
                mover.write(job.write.path("OUTPUT"), job.monitor)
            return
        job.read.heights("INPUT")
        heights = corrected_heights(mover.heights(), record, mover.at_home, job.monitor)
        job.write.raster("OUTPUT", heights, mover.frame, "height", job.monitor, raster.unit)
