"""`terrainuncertainty`: error bars on slope and aspect."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...core.runtime.errors import InputError
from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared.uncertain_dem import HELP, dem_and_model, error_options, read_uncertain_dem

if TYPE_CHECKING:
    from ..running.job import Job


UNITS = {"slope": "degree", "northness": "", "eastness": ""}
DETAILS = ("bias", "16th percentile", "84th percentile")


class TerrainUncertainty(Algorithm):
    """Maps the spread of three terrain attributes."""

    key = "terrainuncertainty"
    title = "Uncertainty of slope and aspect"
    topic = "propagation"
    rereads = True
    help = f"""
    Maps how uncertain each pixel's slope, northness and eastness are, given the DEM's errors.

    It simulates many versions of the DEM and gives half the range between the 16th and 84th percentiles of each
    attribute, which is 1σ for a bell-shaped distribution. Slope is in degrees, by Horn's method as in QGIS's Slope.
    Aspect is circular, so it is split into northness (its cosine: 1 faces north) and eastness (its sine).

    The distributions are often skewed: errors make flat ground look steeper, never flatter. The optional detail
    rasters show this in three bands: the bias (the mean of the simulations less the DEM's own value), the 16th
    percentile and the 84th.

    The maps are speckled by about 7% with 200 realisations and 3% with 1,000. More take longer but need no more
    memory. Pixels at edges and beside voids have fewer neighbours, so their slope is less certain.
    {HELP}"""

    def parameters(self) -> list[Any]:
        return [
            *dem_and_model(),
            *error_options(200, 2, "Four times as many halve the speckle."),
            p.raster_output("OUTPUT_SLOPE", "Slope uncertainty (degrees)"),
            p.raster_output("OUTPUT_NORTHNESS", "Northness uncertainty"),
            p.raster_output("OUTPUT_EASTNESS", "Eastness uncertainty"),
            *(
                p.raster_output(
                    f"OUTPUT_{name.upper()}_DETAIL", f"{name.title()}: {', '.join(DETAILS)}", by_default=False
                )
                for name in UNITS
            ),
        ]

    def work(self, job: Job) -> None:
        import numpy as np

        from ...core.propagation.ensemble import warn_if_few
        from ...core.propagation.slopes import terrain_spreads

        dem, halves, details, measured = read_uncertain_dem(job, "slopes"), {}, {}, False
        warn_if_few(dem.realisations, "the percentiles are", job.monitor)
        for name, unit in UNITS.items():
            output = f"OUTPUT_{name.upper()}"
            halves[name] = job.write.sink(output, dem.frame, "sigma", unit)
            details[name] = job.write.sink(f"{output}_DETAIL", dem.frame, "difference", unit, len(DETAILS))
        for detail in filter(None, details.values()):
            detail.tag({"BANDS": ", ".join(DETAILS)})
        names = [name for name in UNITS if halves[name] or details[name]] or ["slope"]
        for tile, spreads in terrain_spreads(dem.ensemble, dem.realisations, dem.monitor, names=names):
            measured |= bool(np.isfinite(spreads[names[0]].low).any())
            for name, spread in spreads.items():
                if half := halves[name]:
                    half.write(tile, spread.half_range)
                if bands := details[name]:
                    for band, values in enumerate((spread.bias, spread.low, spread.high)):
                        bands.write(tile, values, band)
        if not measured:
            raise InputError(
                f"No pixel of '{dem.ensemble.dem.name}' has neighbours along both axes, so it has no slope. "
                "Use a DEM at least two pixels wide, with fewer voids."
            )
