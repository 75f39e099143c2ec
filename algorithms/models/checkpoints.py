"""`checkpoints`: a DEM against surveyed points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...layers import compat
from ..shared import parameters as p
from ..shared.point_inputs import PointAlgorithm, point_parameters, read_points

if TYPE_CHECKING:
    from ..running.job import Job


class AccuracyAtPoints(PointAlgorithm):
    """Measures accuracy, precision and correlation at check points."""

    key = "checkpoints"
    title = "Accuracy at check points"
    topic = "models"
    help = """
    Compares a DEM with GNSS, ICESat-2 or other independent points, and fits as much of an error model as they support.

    Each point gets the DEM's height (dem_z, bilinear) and its residual (DEM minus point), in metres, and 'used', which
    is 1 if it lies on valid, stable terrain. The report gives bias, NMAD, RMSE, LE90 and LE95.

    From 100 points, it also measures spatial correlation, and from 300 how precision varies with slope and curvature.
    The report and the model say which parts the points could not support. The model leaves the bias out.

    The points and the DEM must share a vertical datum: heights are never converted. Geoid against ellipsoid heights
    shows as a bias of up to 100 m.
    """
    numbers = {
        "BIAS": "Bias (m)",
        "NMAD": "NMAD (m)",
        "RMSE": "RMSE (m)",
        "LE90": "LE90 (m)",
        "LE95": "LE95 (m)",
    }

    def parameters(self) -> list[Any]:
        return [
            p.raster("DEM", "DEM"),
            *point_parameters("Check points"),
            *p.masks(),
            p.vertical_unit(),
            p.seed(),
            p.report_output("Accuracy report"),
            p.features_output("OUTPUT", "Residuals (m)", compat.POINT_SOURCE),
            p.raster_output("OUTPUT_PRECISION", "Precision (1σ, m)"),
            p.model_output(),
        ]

    def work(self, job: Job) -> None:
        from ...core.model.errors import as_written
        from ...core.model.precision_function import precision_map
        from ...core.points.checkpoints import Heights, check_points
        from ...layers.styles import signed_style

        steps, raster = job.monitor.steps(read=2, check=3, sigma=4, report=1), job.read.heights("DEM")
        frame = job.read.frame(raster)
        dem = job.read.place(raster, frame)
        points = read_points(job.read, steps["read"], frame, keep_features=job.write.wanted("OUTPUT"))
        cols, rows = frame.to_pixels(points.x, points.y)
        heights = Heights(rows, cols, points.z, points.name)
        result = check_points(dem, job.read.stable(frame), heights, job.read.integer("SEED"), steps["check"])

        for name in self.numbers:
            job.write.number(name, result.statistics[name])
        precision = as_written(result.model, precision_map(result.precision.function, dem), result.model)
        job.write.precision("OUTPUT_PRECISION", precision, frame, steps["sigma"])
        job.write.model(result.model)
        if job.write.wanted("OUTPUT"):
            features, columns = points.rows(
                {"dem_z": result.heights, "residual": result.residuals, "used": result.used}
            )
            words = "DEM too low", "DEM too high"
            job.write.table(
                "OUTPUT", columns, points.source, features, {"used": int},
                lambda names: signed_style(names["residual"], result.residuals, words),
            )  # fmt: skip
        if job.write.wanted("OUTPUT_REPORT"):
            from ...report.checkpoints import checkpoints_report

            job.write.report(checkpoints_report(result, dem.name, points.name, job.monitor))
