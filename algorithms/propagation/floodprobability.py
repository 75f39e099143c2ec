"""`floodprobability`: the chance that a still-water level covers each cell."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qgis.core import QgsProcessingParameterFeatureSource, QgsWkbTypes

from ...core.runtime.errors import InputError
from ...layers import compat
from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared import stage_options as stage
from ..shared.point_inputs import read_positions
from ..shared.uncertain_dem import HELP, dem_and_model, error_options, read_uncertain_dem

if TYPE_CHECKING:
    from ...core.propagation.flood import WaterSources
    from ...layers.frame import Frame
    from ..running.job import Job


class FloodProbability(Algorithm):
    """Maps the probability of flooding, and gives the distribution of flooded area."""

    key = "floodprobability"
    title = "Flood probability at a water level"
    topic = "propagation"
    help = f"""
    Maps the probability that each cell lies below a water level, given the DEM's errors.

    This is a still-water level, not a hydraulic model: the water is flat and unlimited, and there is no flow, tide,
    wave, rain or drainage. Give the level in metres, in the DEM's own vertical datum.

    With source points or polygons, such as the sea or a river, a cell floods only if an unbroken path of wet cells
    joins it to a source, so hollows behind a dyke stay dry. A source feeds the flood only when its own ground is
    under the level, so prefer a polygon to a single point. Nodata stops the water, except inside a source polygon,
    where it counts as open water. Without sources, the probability is exact, from the normal distribution.

    The flooded area is measured in each realisation. Its spread is far wider than independent pixels would give,
    because neighbouring cells err together. The plot, the table and the log give its distribution.
    {HELP}"""
    numbers = {
        "AREA_MEAN": "Mean flooded area (m²)",
        "AREA_SIGMA": "Standard deviation of the flooded area (m²)",
        "AREA_LOW": "2.5th percentile of the flooded area (m²)",
        "AREA_HIGH": "97.5th percentile of the flooded area (m²)",
    }

    def parameters(self) -> list[Any]:
        kinds = [compat.POINT_SOURCE, compat.POLYGON_SOURCE]
        return [
            *dem_and_model(),
            p.number("LEVEL", "Water level (m)", None, tip="In the DEM's vertical datum."),
            p.explained(
                QgsProcessingParameterFeatureSource("SOURCES", "Water sources", kinds, optional=True),
                "Points or polygons. If given, only cells connected to them flood.",
            ),
            *error_options(200, 2, "With sources, 200 give each probability to ±0.035 (1σ) or better."),
            *p.advanced(p.flag("DIAGONAL", "Water passes between cells that share only a corner")),
            stage.level_unit(optional=False),
            p.raster_output("OUTPUT", "Flood probability"),
            p.plot_output("Distribution of flooded area"),
            p.features_output("OUTPUT_TABLE", "Flooded area by realisation", by_default=False),
        ]

    def work(self, job: Job) -> None:
        import numpy as np

        from ...core.propagation.ensemble import warn_if_few
        from ...core.propagation.flood import Flood
        from ...core.runtime.wording import area_words

        dem = read_uncertain_dem(job, "fields")
        flood = Flood(
            dem.ensemble,
            stage.read_level(job, dem.unit),
            _sources(job, dem.frame),
            diagonal=job.read.flag("DIAGONAL"),
        )
        what = "the probabilities and the areas are" if flood.sources else "the distribution of area is"
        warn_if_few(dem.realisations, what, job.monitor)
        sink = job.write.sink("OUTPUT", dem.frame, "probability", unit="")
        areas = flood.write(dem.realisations, sink, dem.monitor)

        low, high = np.percentile(areas, [2.5, 97.5])
        for name, value in zip(self.numbers, (areas.mean(), areas.std(ddof=1), low, high)):
            job.write.number(name, value)
        caption = (
            f"Flooded area at {flood.level:g} m: {area_words(areas.mean())} on average, and {area_words(low)} to "
            f"{area_words(high)} in 95% of {len(areas):,} realisations."
        )
        job.write.headline(caption)
        job.write.table("OUTPUT_TABLE", {"number": list(range(1, len(areas) + 1)), "area_m2": areas.tolist()})
        if job.write.wanted("OUTPUT_PLOT"):
            from ...report.propagation import area_figure

            job.write.plot(area_figure(areas), caption)


def _sources(job: Job, frame: Frame) -> WaterSources | None:
    """`SOURCES` as cells of the frame."""
    from ...core.propagation.flood import WaterSources

    source = job.read.source("SOURCES")
    if source is None:
        return None
    if QgsWkbTypes.geometryType(source.wkbType()) == compat.POINT_GEOMETRY:
        points = read_positions(job.read, "SOURCES", frame, job.monitor.still())
        cols, rows = frame.to_pixels(points.x, points.y)
        outside = int((~((cols >= 0) & (cols < frame.cols) & (rows >= 0) & (rows < frame.rows))).sum())
        if outside:
            job.monitor.warn(
                f"{outside:,} of the {len(cols):,} points of '{points.name}' lie off the DEM.",
                "flood",
                "Check their CRS.",
            )
        return WaterSources.of_points(cols, rows, points.name)
    if QgsWkbTypes.geometryType(source.wkbType()) != compat.POLYGON_GEOMETRY:
        raise InputError(
            f"'{source.sourceName()}' holds neither points nor polygons. Buffer lines to polygons."
        )
    found = job.read.shapes("SOURCES", frame)
    return found and WaterSources.of_shapes(*found)
