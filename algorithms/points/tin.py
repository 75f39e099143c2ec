"""`tin`: a DEM by triangulation, with the precision that its points give it."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

from ...layers import compat
from ..shared import parameters as p
from ..shared.gridding import grid_parameters, read_frame
from ..shared.point_blunders import Survey, blaming_strays, blunders_output, drop_blunders
from ..shared.point_errors import error_parameters, read_errors, read_sigmas
from ..shared.point_inputs import PointAlgorithm, point_layer, point_parameters, read_positions

if TYPE_CHECKING:
    from ..running.job import Job


class TinDem(PointAlgorithm):
    """Writes heights and σ, on a grid and at query points."""

    key = "tin"
    title = "DEM and precision by triangulation (TIN)"
    topic = "points"
    help = """
    Makes a DEM from survey points by joining them into triangles, and maps how precise each pixel is.

    Give the points' errors (1σ, in metres), each as one number or as the name of a field. Horizontal errors matter
    on slopes. If neighbouring points share their errors, as in one GNSS session or lidar strip, add an error model.

    This covers measurement error only: it assumes that the ground is flat between the points, so σ is smallest in the
    middle of a triangle. Where points are far apart or the ground is rough, tick 'Add interpolation error', which
    leaves points out to see how far the surface misses. With no errors given, that is done for you, and otherwise
    you are warned where it matters.

    One mistyped point can widen σ everywhere, so lone spikes and stray positions are named in the log. They stay in
    the DEM unless you tick 'Leave out blunders'.

    A maximum edge length keeps gaps and concave edges as nodata. With query points, each gets the height (tin_z)
    and precision (tin_sigma) at its own position.

    The DEM keeps the points' vertical unit, and the precision is in metres. To compare two surveys, make both with
    the same pixel size, and give the DEMs and precisions to 'Significant change by pixel'. For volumes and floods, use
    the model written here: pixels share their points' errors, so the points' own model does not describe them.
    """

    def parameters(self) -> list[Any]:
        return [
            *point_parameters(),
            *error_parameters(),
            p.flag("INTERPOLATION_ERROR", "Add interpolation error, from cross-validation"),
            *grid_parameters(),
            p.number(
                "MAX_EDGE", "Maximum edge length (m)", None, 0, tip="Empty or 0 is no limit.", optional=True
            ),
            drop_blunders(),
            *p.advanced(
                point_layer("QUERY", "Query points", "Where you want height and precision.", optional=True)
            ),
            p.seed(),
            p.raster_output("OUTPUT", "DEM"),
            p.raster_output("OUTPUT_PRECISION", "Precision (1σ, m)"),
            p.model_output("Error model of the DEM"),
            p.features_output("OUTPUT_QUERY", "Query points with height and precision", compat.POINT_SOURCE),
            blunders_output(),
        ]

    @blaming_strays
    def work(self, job: Job) -> None:
        import numpy as np

        from ...core.points.dem_errors import tin_model
        from ...core.points.tin_checks import complete_errors
        from ...layers.point_grid import positions

        steps = job.monitor.steps(read=25, mesh=42, check=12, query=3, sample=2, model=3, write=20)
        sigmas, seed = read_sigmas(job.read), job.read.integer("SEED")
        fields = [each for each in sigmas.values() if isinstance(each, str)]
        survey = Survey(job, steps["read"], fields)
        points, frame = survey.points, read_frame(job.read, survey.points)
        heights = job.write.sink("OUTPUT", frame, "height", points.unit)
        precision = job.write.sink("OUTPUT_PRECISION", frame, "sigma")
        modelled = precision is not None or job.write.wanted("OUTPUT_MODEL")
        longest = job.read.number("MAX_EDGE") or np.inf
        tin = survey.tin(frame, partial(read_errors, job.read, sigmas), longest, steps["mesh"])
        survey.write()
        if modelled or job.read.given("QUERY"):
            complete_errors(tin, seed, steps["check"], asked=job.read.flag("INTERPOLATION_ERROR"))
        if job.read.given("QUERY"):
            query = read_positions(job.read, "QUERY", frame, steps["query"])
            found = tin.at_many(positions(query, frame), steps["sample"]) / [points.unit.metres, 1]
            features, columns = query.rows({"tin_z": found[:, 0], "tin_sigma": found[:, 1]})
            job.write.table("OUTPUT_QUERY", columns, query.source, features)
        model = tin_model(tin, frame.grid, seed, steps["model"]) if modelled else None
        job.write.derived(model and survey.noted(model), frame)
        if heights is not None or precision is not None:
            tin.write(frame.grid, heights, precision, steps["write"])
