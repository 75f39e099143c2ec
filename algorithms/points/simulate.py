"""`simulate`: a DEM and its uncertainty by direct sequential simulation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...core.runtime.errors import InputError
from ...layers import compat
from ..running.settings import numba_allowed
from ..shared import parameters as p
from ..shared import stage_options as stage
from ..shared.gridding import grid_parameters, read_frame
from ..shared.point_blunders import SPOILT, Survey, blaming_strays, blunders_output, drop_blunders
from ..shared.point_inputs import PointAlgorithm, point_parameters

if TYPE_CHECKING:
    from ...core.points.kriging import KrigingOptions
    from ...core.points.volumes import SimulatedVolumes
    from ..running.job import Job


class Simulate(PointAlgorithm):
    """Writes the statistics of many surfaces through the points."""

    key = "simulate"
    title = "DEM and uncertainty by simulation"
    topic = "points"
    help = """
    Makes many possible surfaces through your survey points, and maps their mean and how much they disagree.

    Each surface (a realisation) passes through the points, and has their spread of heights and their roughness.
    The mean is the best DEM. The standard deviation is its precision: it grows in gaps and on rough ground. The
    interquartile range and the entropy measure the same spread without assuming a bell curve.

    Use it when the space between the points is your main source of error. The points are taken as exact, so an
    error that they share, such as a wrong datum, is not included. Each pixel gives the height at its centre.
    Lone spikes and stray positions are named in the log. They are used unless you tick 'Leave out blunders'.
    Repeat shots of one place are averaged.

    Leave the model empty to have one fitted, or give one from 'Variogram of survey points'. The report redoes the
    analysis without some of the points, and shows whether they fall where the simulation says they should.

    Give polygons and a level to get their volume over that level in every realisation: vol and vol_sigma are the
    mean and the σ in m³, and vol_low and vol_high the percentiles. gain and loss are the parts above and below it.

    The mean and the realisations keep the points' vertical unit. The spreads are in metres. For floods and
    change, go on with the mean, its precision and the error model written here.
    """
    numbers = {
        "RMSE": "RMSE of the DEM, from withheld points (m)",
        "TIN_RMSE": "RMSE of a TIN, from the same points (m)",
        "COVERAGE": "Share of withheld points inside the 95% interval",
    }

    def parameters(self) -> list[Any]:
        return [
            *point_parameters(),
            p.model("Variogram model of the terrain", "If empty, one is fitted to the points.", optional=True),
            *grid_parameters(),
            p.number("REALISATIONS", "Realisations", 100, 1, tip="100 give each pixel's σ to about 7%.", whole=True),
            drop_blunders(),
            p.polygons("POLYGONS", "Polygons to measure volumes in", optional=True),
            stage.level("Level to measure volumes over (m)"),
            stage.level_unit(),
            *p.advanced(
                stage.group_field(),
                p.confidence(optional=True),
                p.flag("LOCAL_ROUGHNESS", "Let uncertainty follow the local roughness", on=True,
                       tip="This also lets the mean stay flat between far points, where that predicts them better."),
                p.number(
                    "ENTROPY_CLASS", "Height class for entropy (m)", None, 0, optional=True,
                    tip="If empty, half the typical σ. Use the same value to compare runs.",
                ),
            ),
            p.seed(),
            p.raster_output("OUTPUT", "Mean DEM"),
            p.raster_output("OUTPUT_PRECISION", "Precision (1σ, m)"),
            p.raster_output("OUTPUT_IQR", "Interquartile range (m)"),
            p.raster_output("OUTPUT_ENTROPY", "Entropy (nats)"),
            p.raster_output("OUTPUT_REALISATIONS", "Realisations", by_default=False),
            p.model_output("Error model of the mean DEM"),
            p.report_output(),
            p.features_output("OUTPUT_VOLUMES", "Volumes by polygon", compat.POLYGON_SOURCE),
            p.features_output("OUTPUT_TOTALS", "Total volumes"),
            p.features_output("OUTPUT_TABLE", "Volumes by realisation", by_default=False),
            blunders_output(),
        ]  # fmt: skip

    @blaming_strays
    def work(self, job: Job) -> None:
        from ...core.points import checks, simulation, summary
        from ...core.points.dem_errors import simulation_model
        from ...core.points.kriging import Kriging
        from ...core.points.landforms import with_landforms_noted
        from ...core.points.repeats import without_repeats
        from ...core.points.volumes import simulated_volumes
        from ..shared.inventory import read_features

        monitor, options, count = job.monitor, _options(job), job.read.integer("REALISATIONS")
        steps = monitor.steps(
            read=4,
            spikes=4,
            repeats=1,
            fit=13,
            check=12,
            simulate=53,
            maps=5,
            bands=7,
            model=2,
            volumes=1,
            forms=1,
            report=3,
        )
        if job.read.given("POLYGONS") != job.read.given("LEVEL"):
            raise InputError(
                "Volumes need both the polygons and the level to measure from. Give both, or neither."
            )
        survey = Survey(job, steps["read"])
        points, frame = survey.points, read_frame(job.read, survey.points)
        simulation.check_size(frame.grid, count)
        (features, originals), volumes = read_features(job, frame, monitor.still()), None
        sinks = [
            job.write.sink("OUTPUT", frame, "height", points.unit),
            job.write.sink("OUTPUT_PRECISION", frame, "sigma"),
            job.write.sink("OUTPUT_IQR", frame, "sigma"),
            job.write.sink("OUTPUT_ENTROPY", frame, "sigma", "nat"),
        ]
        bands = job.write.sink("OUTPUT_REALISATIONS", frame, "height", points.unit, count)

        xy, z = survey.distinct(frame, steps["spikes"])
        survey.write()
        xy, z = without_repeats(xy, z, frame.grid, points.name, steps["repeats"])
        terrain = Kriging(xy, z, options, points.name, steps["fit"])
        withheld = checks.withhold(terrain, frame.grid, steps["check"])
        if withheld is not None:
            for name, value in zip(self.numbers, (withheld.rmse, withheld.tin_rmse, withheld.coverage())):
                job.write.number(name, value)
        compiled = frame.grid.whole.size * count >= simulation.WORTH_COMPILING and numba_allowed()
        values = simulation.simulate(terrain, frame.grid, count, steps["simulate"], compiled=compiled)

        width = job.read.number("ENTROPY_CLASS") or summary.default_class_width(values)
        monitor.info(f"Entropy uses height classes of {width:g} m.")
        summary.write_statistics(values, width, terrain.noise, sinks, steps["maps"])
        if bands is not None:
            summary.write_realisations(values, bands, steps["bands"])
        model = simulation_model(terrain, frame.grid, values, steps["model"])
        job.write.derived(model and survey.noted(model), frame)
        reproduction = checks.reproduction(terrain, frame.grid, values, monitor)
        if features is not None:
            level, confidence = stage.read_level(job, points.unit), job.read.number("CONFIDENCE")
            volumes = simulated_volumes(values, frame.grid, features, level, confidence, steps["volumes"])
            volumes = with_landforms_noted(
                volumes, terrain.mesh, values, frame.grid, features, steps["forms"]
            )
            _write_volumes(job, volumes, originals)
        if job.write.wanted("OUTPUT_REPORT"):
            from ...report.points import simulation_report

            found = checks.Simulation(terrain, frame.grid, values, withheld, reproduction)
            job.write.report(simulation_report(points.name, found, volumes, monitor))


def _write_volumes(job: Job, volumes: SimulatedVolumes, originals: list[Any]) -> None:
    from ..shared.inventory import KINDS

    totals = {"group": [each.name for each in volumes.totals], **volumes.columns(volumes.totals)}
    job.write.table(
        "OUTPUT_VOLUMES", volumes.columns(volumes.features), job.read.source("POLYGONS"), originals, KINDS
    )
    job.write.table("OUTPUT_TOTALS", totals, kinds=KINDS)
    job.write.table("OUTPUT_TABLE", volumes.by_realisation(), kinds={"name": str, "number": int})
    job.write.headline(volumes.headline)


def _options(job: Job) -> KrigingOptions:
    """With the components of `MODEL`, and the trend that its variogram was taken without."""
    from ...core.model.error_model import TERRAIN
    from ...core.model.errors import Given, of_subject
    from ...core.points.kriging import KrigingOptions
    from ..shared.error_inputs import read_model

    model, _ = of_subject(TERRAIN, Given(read_model(job.read)), job.monitor)
    job.monitor.caveats(each for each in (model.caveats if model else ()) if each.startswith(SPOILT))
    trend = (model.variogram or {}).get("trend", 0) if model else 0
    if trend not in (0, 1, 2):
        raise InputError(
            f"The model's 'trend' is {trend!r}. Give 0 (none), 1 (a plane) or 2 (a quadratic surface)."
        )
    return KrigingOptions(
        model.components if model else None,
        int(trend),
        job.read.flag("LOCAL_ROUGHNESS"),
        job.read.integer("SEED"),
    )
