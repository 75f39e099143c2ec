"""`aligntopoints`: a DEM moved onto control points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...layers import compat
from ..shared import parameters as p
from ..shared.point_inputs import PointAlgorithm, point_parameters, read_heights, write_residuals

if TYPE_CHECKING:
    from ..running.job import Job


class AlignToPoints(PointAlgorithm):
    """Fits what control points support, and models what is left."""

    key = "aligntopoints"
    title = "Align a DEM to control points"
    topic = "models"
    help = """
    Moves a DEM onto GNSS, lidar or ICESat-2 points, and gives its accuracy and error model afterwards.

    Three points give a vertical offset. From 8 points a tilt or a horizontal shift is tried, from 12 both, and from 14
    a dome. Each is kept only if it predicts points that were left out better. Points along lines are left out by whole
    tracks, which are found for you unless you name their field.

    The accuracy comes from the points that were left out, never from the fit. Blunders do not pull on the fit: they
    are listed in the report, and marked in the residuals.

    The aligned DEM takes the points' vertical datum. 'Move another raster by the same alignment' can move its
    orthophoto too.
    """
    numbers = {
        "SHIFT_X": "Shift east (m)",
        "SHIFT_Y": "Shift north (m)",
        "SHIFT_Z": "Shift up, at the DEM's centre (m)",
        "SHIFT_X_SIGMA": "σ of the shift east (m)",
        "SHIFT_Y_SIGMA": "σ of the shift north (m)",
        "SHIFT_Z_SIGMA": "σ of the shift up (m)",
        "RMSE": "RMSE at points left out, without blunders (m)",
        "NMAD": "NMAD at points left out (m)",
    }

    def parameters(self) -> list[Any]:
        return [
            p.raster("DEM", "DEM to align"),
            *point_parameters("Control points"),
            *p.masks(),
            *p.advanced(
                p.field(
                    "TRACK_FIELD", "Track field", "POINTS", "Points that share a value are left out together."
                )
            ),
            p.vertical_unit(),
            p.seed(),
            p.raster_output("OUTPUT", "Aligned DEM"),
            p.report_output("Alignment report"),
            p.features_output("OUTPUT_POINTS", "Residuals when left out (m)", compat.POINT_SOURCE),
            p.raster_output("OUTPUT_PRECISION", "Precision (1σ, m)", by_default=False),
            p.model_output("Error model of the aligned DEM"),
        ]

    def work(self, job: Job) -> None:
        from ...core.model.errors import as_written
        from ...core.model.precision_function import precision_map
        from ...core.points.aligning import align_to_points
        from ...layers.tags import record_tags

        steps, raster = job.monitor.steps(read=2, align=4, dem=3, sigma=1), job.read.heights("DEM")
        frame = job.read.frame(raster)
        points, heights, tracks = read_heights(job, frame, steps["read"], "TRACK_FIELD", "OUTPUT_POINTS")
        dem, mask = job.read.place(raster, frame), job.read.stable(frame)
        result = align_to_points(dem, mask, heights, tracks, job.read.integer("SEED"), steps["align"])

        job.write.headline(result.headline)
        for name, value in zip(
            self.numbers,
            (*result.record.shift, *result.sigmas, result.figures["RMSE"], result.figures["NMAD"]),
        ):
            job.write.number(name, value)
        job.write.raster("OUTPUT", result.dem, frame, "height", steps["dem"], raster.unit)
        job.write.tag("OUTPUT", record_tags(result.record, frame))
        if (model := result.model) and model.precision:
            job.write.model(model)
            precision = as_written(model, precision_map(model.precision, result.dem), model)
            job.write.precision("OUTPUT_PRECISION", precision, frame, steps["sigma"])
        else:
            job.monitor.warn(
                f"'{points.name}' shows no error that remains, so no error model is written.", "unused"
            )
        columns = {
            "before": result.before,
            "residual": result.left_out,
            "fitted": result.after,
            "used": result.used,
            "blunder": result.blunder,
        }
        write_residuals(job, "OUTPUT_POINTS", points, columns, ["used", "blunder"])
        if job.write.wanted("OUTPUT_REPORT"):
            from ...report.control import control_report

            job.write.report(control_report(result, heights, (points.x, points.y, points.owner), job.monitor))
