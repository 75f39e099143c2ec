"""`checkpoints`: a DEM against surveyed points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qgis.core import QgsProcessingOutputString

from ...layers import compat
from ..shared import parameters as p
from ..shared.point_inputs import PointAlgorithm, point_parameters, read_heights, write_residuals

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
    is 1 if it lies on valid, stable terrain. The report gives bias, NMAD, RMSE, LE90 and LE95. If the DEM is out of
    place, it says how much of the error a shift explains.

    It also gives the accuracy statement of the ASPRS standards, edition 2. For that, choose a field of land cover, and
    give the check points' own RMSE and the class to test (advanced).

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
        "NVA": "Non-vegetated vertical accuracy (RMSE, m)",
        "VVA": "Vegetated vertical accuracy (RMSE, m)",
        "SHIFT_SHARE": "Share of the mean square error that a shift explains",
    }

    def extra_outputs(self) -> list[Any]:
        return [*super().extra_outputs(), QgsProcessingOutputString("STATEMENT", "Accuracy statement")]

    def parameters(self) -> list[Any]:
        return [
            p.raster("DEM", "DEM"),
            *point_parameters("Check points"),
            p.field(
                "COVER_FIELD", "Land cover field", "POINTS", "Parts vegetated from non-vegetated points."
            ),
            *p.masks(),
            *p.advanced(
                p.text(
                    "VEGETATED",
                    "Land covers that are vegetated",
                    "Between commas. If empty, usual words such as VVA, forest and bare are understood.",
                ),
                p.number(
                    "POINTS_RMSE",
                    "Vertical RMSE of the check points (m)",
                    None,
                    0,
                    optional=True,
                    tip="It is added to NVA and VVA.",
                ),
                p.number("ACCURACY_CLASS", "Accuracy class to test (RMSE, cm)", None, 0, optional=True),
            ),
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
        from ...core.points.checkpoints import check_points
        from ...core.points.standard import Terms, assess, vegetated

        steps, read = job.monitor.steps(read=2, check=5, sigma=4, report=1), job.read
        raster, seed = read.heights("DEM"), read.integer("SEED")
        frame = read.frame(raster)
        dem = read.place(raster, frame)
        points, heights, labels = read_heights(job, frame, steps["read"], "COVER_FIELD", "OUTPUT")
        cover = (
            None
            if labels is None
            else vegetated(labels, read.text("VEGETATED"), read.text("COVER_FIELD"), job.monitor)
        )
        result = check_points(dem, read.stable(frame), heights, seed, steps["check"])
        used, residuals = result.used, result.residuals[result.used]
        terms = Terms(
            read.number("POINTS_RMSE") if read.given("POINTS_RMSE") else None,
            read.number("ACCURACY_CLASS") / 100 if read.given("ACCURACY_CLASS") else None,
        )
        standard = assess(residuals, None if cover is None else cover[used], terms, job.monitor)

        figures = {
            **result.statistics,
            **{each.short: each.accuracy for each in standard.covers},
        }
        for name in self.numbers:
            job.write.number(name, figures[name])
        job.write.results["STATEMENT"] = standard.statement
        precision = as_written(result.model, precision_map(result.precision.function, dem), result.model)
        job.write.precision("OUTPUT_PRECISION", precision, frame, steps["sigma"])
        job.write.model(result.model)
        write_residuals(
            job,
            "OUTPUT",
            points,
            {"dem_z": result.heights, "residual": result.residuals, "used": used},
            ["used"],
        )
        if job.write.wanted("OUTPUT_REPORT"):
            from ...report.checkpoints import checkpoints_report

            job.write.report(checkpoints_report(result, standard, dem.name, points.name, job.monitor))
