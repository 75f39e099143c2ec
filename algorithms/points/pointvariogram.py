"""`pointvariogram`: how the ground's height varies with distance and direction."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ..shared import parameters as p
from ..shared.point_blunders import Survey, blaming_strays, blunders_output, drop_blunders
from ..shared.point_inputs import PointAlgorithm, point_parameters

if TYPE_CHECKING:
    from ..running.job import Job

# Nothing else here triangulates all the points.
MOST_SEARCHED = 200_000


class VariogramOfPoints(PointAlgorithm):
    """Writes variograms of heights and their model."""

    key = "pointvariogram"
    title = "Variogram of survey points"
    topic = "points"
    help = """
    Measures how much the ground's height changes with distance and direction, and fits a model to it.

    Use it to look at the structure of a survey, or to make a model for 'DEM and uncertainty by simulation'. The
    model describes the terrain, not its errors, so no other algorithm takes it.

    Matheron's estimator is the one to use for simulation. The others give less weight to blunders and cliffs, and
    so describe smoother ground. Removing a trend takes out a general slope or bowl, which otherwise hides any
    real difference between directions. Large surveys are sampled, in a way that keeps the close pairs.

    This is the only algorithm here that needs the Python package scikit-gstat, which also loads numba.
    """

    def parameters(self) -> list[Any]:
        return [
            *point_parameters(),
            p.choice("ESTIMATOR", "Estimator", ("Matheron", "Cressie and Hawkins", "Dowd", "Genton")),
            p.choice("TREND", "Trend to remove", ("None", "Plane", "Quadratic surface")),
            p.flag("DIRECTIONAL", "Add variograms in four directions", on=True),
            drop_blunders(),
            *p.advanced(
                p.number(
                    "MAX_LAG",
                    "Longest distance (m)",
                    None,
                    0,
                    tip="If empty, half the diagonal.",
                    optional=True,
                )
            ),
            p.seed(),
            p.model_output(),
            p.plot_output("Variogram plot"),
            p.features_output("OUTPUT_TABLE", "Variogram table"),
            blunders_output(),
        ]

    @blaming_strays
    def work(self, job: Job) -> None:
        from ...core.points.scikit import (
            SCIKIT_ESTIMATORS,
            StructureOptions,
            analyse_structure,
            load_estimator,
        )
        from ...layers.point_grid import point_frame
        from ...report.points import structure_plot

        steps, read = job.monitor.steps(load=4, read=3, spikes=3, analyse=10, plot=2), job.read
        options = StructureOptions(
            SCIKIT_ESTIMATORS[read.choice("ESTIMATOR")],
            read.choice("TREND"),
            read.flag("DIRECTIONAL"),
            read.number("MAX_LAG"),
            read.integer("SEED"),
        )
        load_estimator(options.estimator, steps["load"])
        survey = Survey(job, steps["read"])
        frame = point_frame(survey.points, None, None, job.monitor)
        xy, z = survey.distinct(frame, steps["spikes"], MOST_SEARCHED)
        structure = analyse_structure(xy, z, options, survey.points.name, steps["analyse"])
        survey.write()
        job.write.model(survey.noted(structure.model))
        job.write.table("OUTPUT_TABLE", structure.table())
        job.write.plot(*structure_plot(structure))
