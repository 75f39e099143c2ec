"""`example`: generated layers with their known truth."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from qgis.core import (
    QgsProcessingOutputRasterLayer,
    QgsProcessingOutputVectorLayer,
    QgsProcessingParameterFolderDestination,
)

from ..running.base import Algorithm
from ..shared import parameters as p

if TYPE_CHECKING:
    from ..running.job import Job

# The files that models can connect to, by output name.
LAYERS = {
    "DEM": ("dem.tif", "Example DEM (later)"),
    "REFERENCE": ("reference.tif", "Example reference (earlier)"),
    "POLYGONS": ("glaciers.gpkg", "Example glaciers"),
    "POINTS": ("points.gpkg", "Example check points"),
    "YARD": ("yard.tif", "Example yard"),
    "PILES": ("piles.gpkg", "Example piles"),
}


class Example(Algorithm):
    """Writes the example folder."""

    key = "example"
    title = "Create example data"
    topic = "start"
    help = """
    Generates a mountain landscape at two dates, with glaciers and known errors, to try the other algorithms on.

    reference.tif is the earlier DEM. dem.tif is the later one: misaligned, noisy, and lower on most glaciers.
    glaciers.gpkg has the outlines, with the true change in true_dh and true_vol. These three are added to the
    project. Next, open 'Elevation and volume change with error bars', choose the two DEMs, and choose the
    glaciers both as the polygons to measure and as the terrain that may have changed.

    The folder also holds points.gpkg (check points at the later date), survey_before.gpkg and survey_after.gpkg
    (a dense repeat survey), true_precision.tif, and truth.json with everything that was planted.

    For 'Stockpile volumes with error bars', there are yard.tif and piles.gpkg, with the true volumes in true_vol.

    For 'Rates from a series of DEMs', the folder 'beach' has five dated DEMs and sections.gpkg, with true_rate.
    """

    def parameters(self) -> list[Any]:
        return [p.seed(), QgsProcessingParameterFolderDestination("OUTPUT", "Folder for the example")]

    def extra_outputs(self) -> list[Any]:
        return [
            (QgsProcessingOutputRasterLayer if file.endswith(".tif") else QgsProcessingOutputVectorLayer)(
                name, label
            )
            for name, (file, label) in LAYERS.items()
        ]

    def work(self, job: Job) -> None:
        import json
        from pathlib import Path

        from qgis.core import QgsCoordinateReferenceSystem

        from ...core.grids.units import METRE
        from ...core.synthetic.example import make_example
        from ...core.synthetic.series import FLIGHTS, beach, make_series
        from ...core.synthetic.yard import GRID, make_yard
        from ...layers.frame import Frame
        from ...layers.new_vectors import write_points, write_polygons
        from ...layers.raster_styles import raster_style
        from ...layers.styles import outline_style
        from ...layers.writer import RasterWriter

        example = make_example(job.read.integer("SEED"))
        scene, grid = example.scene, example.scene.grid
        crs, yard = QgsCoordinateReferenceSystem("EPSG:32632"), make_yard(job.read.integer("SEED"))
        series = make_series(FLIGHTS, beach(job.read.integer("SEED")), job.read.integer("SEED"))
        frame, of_yard, of_series = (
            Frame(west, 5_200_000, each.dx, each.dy, each.rows, each.cols, crs)
            for west, each in ((500_000, grid), (499_000, GRID), (507_000, series.grid))
        )
        job.monitor.progress(0.5)
        for name, values, place in (
            ("dem", scene.dem, frame),
            ("reference", scene.reference, frame),
            ("true_precision", scene.sigma, frame),
            ("yard", yard.dem, of_yard),
            *((f"beach/survey_{day}", dem, of_series) for day, dem in zip(series.dates, series.dems)),
        ):
            writer = RasterWriter(
                job.write.in_folder("OUTPUT", f"{name}.tif"), name, place, METRE, job.monitor
            )
            writer.write(place.grid.whole, values)
            writer.close()
        write_polygons(job.write.in_folder("OUTPUT", "piles.gpkg"), of_yard, yard.rings, yard.columns)
        write_polygons(job.write.in_folder("OUTPUT", "glaciers.gpkg"), frame, scene.rings, example.glaciers)
        write_polygons(
            job.write.in_folder("OUTPUT", "beach/sections.gpkg"), of_series, series.rings, series.columns
        )
        for name, points in example.points.items():
            write_points(job.write.in_folder("OUTPUT", f"{name}.gpkg"), frame, points)
        Path(job.write.in_folder("OUTPUT", "truth.json")).write_text(
            json.dumps(example.truth, indent=2), encoding="utf-8"
        )

        heights = raster_style("height", scene.reference.ravel())
        shown = {"DEM": heights, "REFERENCE": heights, "POLYGONS": outline_style}
        for name, (file, label) in LAYERS.items():
            job.write.folder_layer(name, "OUTPUT", file, label, shown.get(name))
