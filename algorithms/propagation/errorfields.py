"""`errorfields`: realisations of the errors, or of the DEM."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared.uncertain_dem import HELP, dem_and_model, error_options, read_uncertain_dem

if TYPE_CHECKING:
    from ..running.job import Job


class ErrorFields(Algorithm):
    """Writes one realisation a band."""

    key = "errorfields"
    title = "Simulate DEMs or error fields"
    topic = "propagation"
    help = f"""
    Makes equally plausible versions of a DEM, by adding random errors with the model's size and spatial pattern.

    Use it to put error bars on any result that this plugin does not compute, such as a watershed or a viewshed: run
    your own analysis on each band, and look at the spread of the answers.

    Each band is one realisation. Added to the DEM, it keeps the DEM's vertical unit; the errors alone are in metres.
    Nodata stays nodata. The same DEM and seed give the same bands, and asking for more leaves the first ones
    unchanged. Another DEM gets independent errors, even with the same seed. The file takes up to 4 bytes per pixel
    and band. A difference whose correlated error was removed gets only the errors that remain.
    {HELP}"""

    def parameters(self) -> list[Any]:
        return [
            *dem_and_model(),
            p.flag(
                "ADD_TO_DEM", "Add the errors to the DEM", "If off, the bands hold the errors alone.", on=True
            ),
            *error_options(10, 1, "One band each; at most 65,535."),
            p.raster_output("OUTPUT", "Realisations"),
        ]

    def work(self, job: Job) -> None:
        from ...core.grids.units import METRE
        from ...core.propagation.ensemble import write_realisations

        dem, added = read_uncertain_dem(job, "fields", conditioned=True), job.read.flag("ADD_TO_DEM")
        style, unit = ("height", dem.unit) if added else ("difference", METRE)
        if sink := job.write.sink("OUTPUT", dem.frame, style, unit, dem.realisations):
            write_realisations(dem.ensemble, dem.realisations, sink, dem.monitor, add_to_dem=added)
