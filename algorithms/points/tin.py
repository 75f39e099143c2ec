"""`tin`: a DEM by triangulation, with the precision that its points give it."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...layers import compat
from ..shared import parameters as p
from ..shared.gridding import grid_parameters, read_frame
from ..shared.point_errors import error_parameters, read_errors, read_sigmas
from ..shared.point_inputs import PointAlgorithm, point_layer, point_parameters, read_points, read_positions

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
    leaves out one point at a time to see how far the surface misses. With no errors given, that is done for you.

    A maximum edge length keeps gaps and concave edges as nodata. With query points, each gets the height (tin_z)
    and precision (tin_sigma) at its own position.

    The DEM keeps the points' vertical unit, and the precision is in metres. To compare two surveys, make both with
    the same pixel size, and give the DEMs and precisions to 'Significant change by pixel'.
    """

    def parameters(self) -> list[Any]:
        return [
            *point_parameters(),
            *error_parameters(),
            p.flag("INTERPOLATION_ERROR", "Add interpolation error, from cross-validation", False),
            *grid_parameters(),
            p.number(
                "MAX_EDGE", "Maximum edge length (m)", None, 0, tip="Empty or 0 is no limit.", optional=True
            ),
            *p.advanced(point_layer("QUERY", "Query points", "Where you want height and precision.", True)),
            p.seed(),
            p.raster_output("OUTPUT", "DEM"),
            p.raster_output("OUTPUT_PRECISION", "Precision (1σ, m)"),
            p.features_output("OUTPUT_QUERY", "Query points with height and precision", compat.POINT_SOURCE),
        ]

    def work(self, job: Job) -> None:
        import numpy as np

        from ...core.points.tin import Tin
        from ...layers.point_grid import positions

        sigmas, monitor = read_sigmas(job.read), job.monitor
        fields = [each for each in sigmas.values() if isinstance(each, str)]
        points = read_points(job.read, monitor.part(0, 0.25), extra_fields=fields)
        errors, frame = read_errors(job.read, sigmas, points), read_frame(job.read, points)
        heights = job.write.sink("OUTPUT", frame, "height", points.unit)
        precision = job.write.sink("OUTPUT_PRECISION", frame, "sigma")
        longest = job.read.number("MAX_EDGE") or np.inf
        tin = Tin(positions(points, frame), points.z, errors, longest, points.name, monitor.part(0.25, 0.65))
        if job.read.flag("INTERPOLATION_ERROR"):
            tin.add_interpolation_error(job.read.integer("SEED"), monitor.part(0.65, 0.75))
        elif sigmas or errors.model is not None:
            monitor.info("σ holds measurement error only, and not what the ground does between the points.")
        elif precision is not None or job.read.given("QUERY"):
            tin.estimate_all_error(job.read.integer("SEED"), monitor.part(0.65, 0.75))
        if job.read.given("QUERY"):
            query = read_positions(job.read, "QUERY", frame, monitor.part(0.75, 0.78))
            found = tin.at_many(positions(query, frame), monitor.part(0.78, 0.8)) / [points.unit.metres, 1]
            features, columns = query.rows({"tin_z": found[:, 0], "tin_sigma": found[:, 1]})
            job.write.table("OUTPUT_QUERY", columns, query.source, features)
        if heights is not None or precision is not None:
            tin.write(frame.grid, heights, precision, monitor.part(0.8, 1))
