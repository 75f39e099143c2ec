"""The stable pixels that σ is fitted to, each with what it may depend on."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..grids import terrain
from ..grids.grid import Array, Window
from ..grids.sources import Source
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.streams import Stream, generator
from .differences import StableDifferences

SAMPLE_PIXELS = 160_000


def sampled_pixels(
    stable: StableDifferences, dem: Source, rasters: Sequence[Source], seed: int, monitor: Monitor
) -> list[Array]:
    """Of random stable pixels: the heights and the differences around each, its row, its roughness and the rasters."""
    share, rng = (
        SAMPLE_PIXELS / np.count_nonzero(np.isfinite(stable.values)),
        generator(seed, Stream.PRECISION_SAMPLE),
    )
    padded = np.pad(stable.values, ((0, 0), (1, 1), (1, 1)), constant_values=np.nan)
    pieces = [
        (strip, values[strip.grown(1).within(window.grown(1))], rng.random(strip.shape, np.float32) < share)
        for window, values in zip(stable.windows, padded)
        for strip in window.strips()
    ]

    def part(piece: tuple[Window, Array, Array]) -> list[Array]:
        (window, values, drawn), wide = piece, piece[0].grown(terrain.ROUGHNESS_MARGIN)
        ground = dem.read(wide)
        heights = ground[window.grown(1).within(wide)]
        rows, cols = np.divmod(np.flatnonzero(drawn & np.isfinite(values + heights)[1:-1, 1:-1]), window.cols)
        return [
            *(terrain.neighbourhoods_at(each, rows, cols) for each in (heights, values)),
            rows + window.row,
            terrain.roughness(ground)[rows, cols],
            *(each.read(window)[rows, cols] for each in rasters),
        ]

    parts = run_pieces(part, pieces, monitor, threads=len(stable.windows) == 1)
    return [np.concatenate(each, axis=-1) for each in zip(*parts)]
