"""A covariance as a sum of short-reaching ones, on ever coarser lattices.

The cusp of an exponential or spherical covariance is a mixture of Gaussian ones of all widths. Each
lattice takes the widths that it resolves and the next one does not (Ewald's split). So every lattice
needs only a small kernel, and the fine-scale roughness of a long range is kept.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, special

from ..grids.grid import Array
from ..model.components import Component, correlation, covariance

COARSENING = 4
# A lattice resolves exp(−(d/w)²) if the width w is this many cells or more.
CUT_CELLS = 1.7
# A lattice takes all that is left of a component that dies out within this many cuts.
ENDING_CUTS = 8
# Ranges are held to this many metres: no distance on Earth tells a longer one from it.
LONGEST_RANGE = 1e9
# The share of a kernel's energy that its trimmed edges may hold.
TRIMMED = 1e-5
# In ranges: where a component has died out.
_EXTENT = {"nugget": 0.0, "gaussian": 1.5, "exponential": 2.2, "spherical": 1.0}


@dataclass(frozen=True, eq=False)
class Level:
    """A lattice, `step` times coarser than the one before along rows and columns.

    White noise convolved with `kernel` (odd sides) is its share of the field, as spline coefficients.
    """

    step: tuple[int, int]
    kernel: Array | None


def spline_filter(step: int) -> Array:
    """The discrete cubic B-spline that makes a lattice `step` times finer.

    >>> spline_filter(2) * 8
    array([1., 4., 6., 4., 1.])
    """
    triangle = np.convolve(np.ones(step), np.ones(step))
    return np.convolve(triangle, triangle) / step**3


def plan_levels(components: Sequence[Component], dx: float, dy: float) -> list[Level]:
    """The lattices, from the pixels up, whose fields add up to one with this covariance."""
    components = [
        replace(each, range=min(each.range, LONGEST_RANGE)) for each in components if each.variance > 0
    ]
    left, averaged = [each.original for each in components], [each for each in components if each.pixels]
    levels: list[Level] = []
    pixel, size, step, cut = np.array([dy, dx]), np.ones(2), np.ones(2), 0.0
    while left:
        cell = pixel * size
        next_step = np.maximum(np.rint(COARSENING * cell.min() / cell), 1)
        next_cut = CUT_CELLS * float((cell * next_step).max())
        ending = [each for each in left if _extent(each) <= ENDING_CUTS * next_cut]
        left = [each for each in left if each not in ending]
        # A Gaussian component has no roughness to keep, so it moves up whole.
        rough = [each for each in left if each.model != "gaussian"]
        kernel = None
        if ending or rough or averaged:
            reach = max([2.5 * next_cut if rough or averaged else 0.0, *map(_extent, ending)])
            rows, cols = (np.arange(int(1.5 * reach / side) + 9) * side for side in cell)
            distance = np.hypot(rows[:, None], cols)
            share = sum(_beyond(each, cut, distance) for each in ending + rough)
            # What averaging over the pixels changed lies within the first lattice's reach.
            share += covariance(averaged, cols, rows[:, None]) - covariance(
                [each.original for each in averaged], distance
            )
            kernel = _root(np.asarray(share - sum(_beyond(each, next_cut, distance) for each in rough)), size)
        levels.append(Level((int(step[0]), int(step[1])), kernel))
        size, step, cut, averaged = size * next_step, next_step, next_cut, []
    return levels


def _extent(component: Component) -> float:
    return _EXTENT[component.model] * component.range


def _beyond(component: Component, cut: float, distance: Array) -> Array:
    """The covariance without its parts that are narrower than `cut` metres."""
    if not cut or component.model == "gaussian":
        return component.variance * component.correlation(distance)
    x = distance / cut
    if component.model == "exponential":
        h = 1.5 * cut / component.range
        rho = np.exp(-2 * h * x) * special.erfc(h - x) + np.exp(-h * h - x * x) * special.erfcx(h + x)
        return component.variance * rho / 2
    # The kink at the range is too sharp for a lattice, so the range is blurred, keeping slope and sill.
    nodes, weights = np.polynomial.hermite.hermgauss(7)
    ranges = component.range + cut * nodes
    rho = sum(w * r * correlation("spherical", distance, r) for w, r in zip(weights, ranges)) / (
        weights @ ranges
    )
    cusp = 1.5 * cut / component.range * (np.exp(-x * x) / np.sqrt(np.pi) - x * special.erfc(x))
    return component.variance * (rho - cusp)


def _spline_gain(size: float, count: int) -> Array:
    """What refining by `size` does to the power at `count` frequencies from 0 to Nyquist's."""
    step = int(min(size, 64))
    weights = spline_filter(step)
    overlap = np.correlate(weights, weights, "full")[len(weights) - 1 :: step] / step
    overlap[1:] *= 2
    return np.cos(np.linspace(0, np.pi, count)[:, None] * np.arange(len(overlap))) @ overlap


def _root(quarter: Array, size: Array) -> Array:
    """The kernel whose autocorrelation, once refined to pixels, is this quadrant of a covariance."""
    power = np.maximum(fft.dctn(quarter, type=1), 0)
    power /= np.outer(*(_spline_gain(each, count) for each, count in zip(size, quarter.shape)))
    root = fft.idctn(np.sqrt(power), type=1)[:-1, :-1]
    rows, cols = (np.abs(np.arange(1 - count, count)) for count in root.shape)
    kernel = root[rows][:, cols]
    energy = kernel * kernel
    top, left = (
        int(np.searchsorted(np.cumsum(energy.sum(axis)), TRIMMED / 4 * energy.sum())) for axis in (1, 0)
    )
    return kernel[top : len(rows) - top, left : len(cols) - left]
