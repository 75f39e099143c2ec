"""The error of the height difference between neighbouring blocks (Rougier 2016, eq. 8 and figure 4)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from ..grids.grid import Array, Window
from ..linear.weighted_sums import weighted_variance
from ..model.components import Component, block_covariance
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from .blocks import Blocks, BlockTally

# Larger blocks have their long lags summed in groups, which is far quicker and nearly exact.
EXACT_FACTOR = 128


def neighbour_sigmas(components: Sequence[Component], dx: float, dy: float, factor: int) -> Array:
    """σ of the difference between two whole blocks that lie west and east, then north and south.

    >>> neighbour_sigmas([Component("nugget", 0, 2.0)], 30, 30, 4).round(6).tolist()
    [0.5, 0.5]
    """
    if factor <= EXACT_FACTOR:
        step = np.tile(np.repeat([1.0, -1.0], factor), (factor, 1)) / factor**2
        return np.sqrt(
            np.maximum([weighted_variance(each, components, dx, dy) for each in (step, step.T)], 0)
        )
    between = block_covariance(components, dx, dy, factor, 2, 2)
    return np.sqrt(np.maximum(2 * (between[0, 0] - between[[0, 1], [1, 0]]), 0))


def summary(sigmas: Array, tolerance: float) -> tuple[float, float]:
    """For a pair picked at random: the σ of its difference, and the chance of it being within the tolerance."""
    within = special.erf(tolerance / np.sqrt(2) / np.maximum(sigmas, 1e-30))
    return float(np.sqrt(np.mean(sigmas**2))), float(within.mean())


@dataclass(frozen=True)
class Neighbours:
    """The `summary` for the chosen block, and as a curve against block width in metres."""

    width: float
    tolerance: float
    sigma: float
    probability: float
    widths: Array
    sigmas: Array
    probabilities: Array
    independent: Array


def compare_neighbours(blocks: Blocks, tally: BlockTally, tolerance: float, monitor: Monitor) -> Neighbours:
    """How much whole blocks that share an edge differ by error alone.

    With a precision raster, pairs of the DEM's own blocks are measured, and the curve has the mean variance.
    """
    ensemble, factor, grid = blocks.ensemble, blocks.factor, blocks.ensemble.grid
    (scaled, unscaled), varying = ensemble.errors.parts, ensemble.errors.precision is not None
    components = [*(each.times(tally.gain_squared) for each in scaled), *unscaled]
    sigmas = neighbour_sigmas(components, grid.dx, grid.dy, factor)
    if varying and len(measured := _measured(blocks, tally, monitor)):
        sigmas = measured
        which = "all" if len(tally.sample) == tally.whole else "a random sample of"
        monitor.info(f"Neighbours are compared over {which} {len(sigmas):,} pairs of whole blocks.")
    elif tally.whole < 2 or varying:
        monitor.warn(
            f"No two whole blocks of {factor} × {factor} pixels were found side by side in '{ensemble.dem.name}'. "
            "The figures for neighbours are those that whole blocks of average precision would have.",
            "unused",
        )

    factors = np.unique(np.r_[np.rint(np.geomspace(1, max(4 * factor, 200), 60)), factor]).astype(int)
    curve = []
    for each in factors.tolist():
        monitor.check()
        curve.append(summary(neighbour_sigmas(components, grid.dx, grid.dy, each), tolerance))
    independent = np.sqrt(2 * sum(each.variance for each in components)) / factors
    along, within = np.array(curve).T
    return Neighbours(
        factor * grid.pixel,
        tolerance,
        *summary(sigmas, tolerance),
        factors * grid.pixel,
        along,
        within,
        independent,
    )


def _measured(blocks: Blocks, tally: BlockTally, monitor: Monitor) -> Array:
    """The exact σ between each sampled block and the whole ones east and south of it."""
    size, small = blocks.factor**2, blocks.factor <= EXACT_FACTOR

    def measure(block: Sequence[int]) -> list[float]:
        own, variances = Window(block[0], block[1], 1, 1), []
        held = blocks.ensemble.patch(blocks.pixels(own._replace(rows=2, cols=2))) if small else None
        for rows, cols in ((0, 1), (1, 0)):
            other = blocks.pixels(own.moved(rows, cols))
            if other.size == size and not any(
                np.isnan(blocks.gain(part, held)).any() for part in other.tiles()
            ):
                both = blocks.pixels(own._replace(rows=1 + rows, cols=1 + cols))
                signs = [(blocks.pixels(own), 1 / size), (other, -1 / size)]
                variances.append(blocks.variance(both, signs, monitor, held))
        return variances

    pairs = run_pieces(measure, tally.sample.tolist(), monitor, threads=not small)
    return np.sqrt(np.maximum([each for pair in pairs for each in pair], 0))
