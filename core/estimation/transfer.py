"""Using a precision function on a DEM that it was not fitted to."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..grids.grid import Array, Window
from ..grids.sources import Source, require_data
from ..model.error_model import DEM, DIFFERENCE, ErrorModel
from ..model.errors import NOTABLE_SHARE, Given, Precision, Use, as_written, errors_for
from ..model.precision_function import PrecisionFunction, precision_map, read_variables
from ..model.support import POINT, Support
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces

CHECKED_TILES = 64


def transferred(model: ErrorModel, dem: Source, rasters: Sequence[Source], monitor: Monitor) -> Precision:
    """The precision raster that a model gives the pixels of this DEM."""
    steps, subject = (
        monitor.steps(terrain=1, support=1),
        DIFFERENCE if model.same_precision or model.subject == DIFFERENCE else DEM,
    )
    mapped = Precision(
        _mapped(model, dem, rasters, steps["terrain"]), Support.of(dem.grid), model.subject, model.support
    )
    errors = errors_for(subject, dem, Given(model, mapped), Use.PIXELS, steps["support"])
    here = None if model.support in (None, POINT) else mapped.pixel
    return as_written(replace(model, support=here), errors.precision or mapped.sigma, model)


def _mapped(model: ErrorModel, dem: Source, rasters: Sequence[Source], monitor: Monitor) -> Source:
    """The model's σ on this DEM, for the model's own pixels, with warnings where the DEM is unlike what the fit saw."""
    function = model.precision
    if function is None:
        function = PrecisionFunction("constant", (), (sum(model.in_precision) ** 0.5,))
        monitor.warn("The model has no precision function, so σ is the same everywhere.", "simplified")
    sigma = precision_map(function, dem, rasters)
    require_data(dem, monitor)
    on_terrain = any(each.kind in ("slope", "curvature", "roughness") for each in function.predictors)
    if (
        on_terrain
        and function.pixel_size
        and abs(np.log(dem.grid.pixel / function.pixel_size)) > np.log(1.25)
    ):
        monitor.warn(
            f"The model was fitted on {function.pixel_size:.3g} m pixels and '{dem.name}' has {dem.grid.pixel:.3g} "
            "m ones. Slope and curvature change with pixel size: resample the DEM to match.",
            "model-unsuited",
        )

    def count(window: Window) -> Array:
        variables, heights = read_variables(function.predictors, dem, rasters, window)
        beyond = [~p.covers(x) & np.isfinite(heights) for p, x in zip(function.predictors, variables)]
        return np.sum([np.isfinite(heights), *beyond], axis=(1, 2))

    tiles = dem.grid.whole.tiles()
    pixels, *outside = np.sum(
        list(run_pieces(count, tiles[:: -(-len(tiles) // CHECKED_TILES)], monitor)), axis=0
    )
    for predictor, share in zip(function.predictors, np.array(outside) / max(pixels, 1)):
        text = f"For {share:.1%} of '{dem.name}', {predictor.name} is missing or beyond what the model covers"
        text += f" ({predictor.low:.3g} to {predictor.high:.3g})."
        if share > NOTABLE_SHARE:
            monitor.warn(
                f"{text} σ there is that of the nearest or the typical terrain, and may be too low.",
                "unlike-terrain",
                "Use a model fitted on terrain like this.",
            )
        else:
            monitor.info(text)
    return sigma
