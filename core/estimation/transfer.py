"""Using a precision function on a DEM that it was not fitted to."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..grids.grid import Array, Window
from ..grids.sources import Source, require_data
from ..model.error_model import ErrorModel
from ..model.precision_function import PrecisionFunction, precision_map, read_variables
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces

NOTABLE_SHARE = 0.05
CHECKED_TILES = 64


def transfer_precision(model: ErrorModel, dem: Source, rasters: Sequence[Source], monitor: Monitor) -> Source:
    """The model's σ on this DEM, with warnings where the DEM is unlike what the fit saw."""
    function = model.precision
    if function is None:
        function = PrecisionFunction("constant", (), (model.variance**0.5,))
        monitor.warn(f"The model has no precision function, so σ is {function.values[0]:.3g} m everywhere.")
    sigma = precision_map(function, dem, rasters)
    require_data(dem, monitor)
    pixel = (dem.grid.dx * dem.grid.dy) ** 0.5
    on_terrain = any(each.kind in ("slope", "curvature") for each in function.predictors)
    if on_terrain and function.pixel_size and abs(np.log(pixel / function.pixel_size)) > np.log(1.25):
        monitor.warn(
            f"The model was fitted on {function.pixel_size:.3g} m pixels and '{dem.name}' has {pixel:.3g} m "
            "ones. Slope and curvature change with pixel size: resample the DEM to match."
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
            monitor.warn(f"{text} σ there is that of the nearest or the typical terrain, and may be too low.")
        else:
            monitor.info(text)
    return sigma
