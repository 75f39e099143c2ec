"""Fitting a DEM to control points: an offset, and a tilt, shift and dome if left-out points bear them out."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..alignment.plane import MOST_LEVERAGE, SUPPORT
from ..grids.grid import Array, Grid
from ..grids.plane import plane_basis
from ..grids.resample import interpolate
from ..grids.sources import ArraySource, Source, factor_for, overview
from ..model.terms import DOME, Term
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..runtime.wording import listed
from ..statistics.robust import median
from .folds import Folds, folds
from .probing import Heights, Probe

MOST_POINTS, SEARCH_POINTS, OVERVIEW_SIDE = 10_000, 400, 1024
# The search for a large shift needs this many points, and goes this many cells of the overview.
SEARCH_FROM, SEARCH_CELLS = 30, 40
# In robust σ: where Tukey's weight ends, and up to where a miss counts when fits are compared.
CUTOFF, CLIPPED = 4.685, 3.0
# The biweight's slope is about this share of its weight.
SLOPE = 0.85
# The sizes of the basis for an offset, a plane and a dome.
OFFSET, PLANE, DOMED = 1, 3, 6


def surface_basis(grid: Grid, rows: Array, cols: Array) -> Array:
    """The plane's, then the dome's, at positions in pixels."""
    plane = plane_basis(grid, rows, cols)
    return np.concatenate([plane, Term(DOME, np.zeros(3)).basis(plane[1], plane[2])])


@dataclass(frozen=True)
class Fit:
    """The DEM moves by `shift` pixels south and east, and is lowered by the `surface`'s coefficients.

    The shift was measured along the columns of `axes`. `covariance` is of the surface's coefficients, then of the shift
    along those. `changes` has a row for each fold: how leaving it out changes the same. `misses` are of the points,
    each left out, and `scale` is their robust σ.
    """

    shift: Array
    axes: Array
    surface: Array
    covariance: Array
    changes: Array
    misses: Array
    scale: float

    @property
    def size(self) -> int:
        """How many numbers were fitted."""
        return len(self.covariance)

    @property
    def shift_covariance(self) -> Array:
        """In pixels²."""
        return self.axes @ self.covariance[len(self.surface) :, len(self.surface) :] @ self.axes.T

    @property
    def words(self) -> str:
        """What was fitted."""
        return listed(
            [
                "an offset",
                *["a tilt"] * (len(self.surface) > OFFSET),
                *["a shift"] * bool(self.axes.size),
                *["a dome"] * (len(self.surface) > PLANE),
            ]
        )


class Control(NamedTuple):
    """The `chosen` fit and all that were `tried`, on the points of the `sample`, left out by these `folds`.

    `spread` is the mean of the basis's products over the DEM, and `spans` whether the points can measure a tilt of it.
    """

    chosen: Fit
    tried: list[Fit]
    sample: Array
    folds: Folds
    spread: Array
    spans: bool


def _scale(misses: Array, size: int) -> float:
    """A robust σ about zero. What was fitted to few points follows them too closely."""
    return 1.4826 * median(np.abs(misses)) * (1 + 2.5 * size / max(len(misses) - size, 1)) + 1e-9


def _least_squares(design: Array, values: Array, weights: Array) -> Array:
    weighted = design * weights
    return np.linalg.lstsq(weighted @ design.T, weighted @ values, rcond=1e-14)[0]


def _robust(design: Array, values: Array) -> tuple[Array, Array]:
    """Coefficients and weights: least absolute misses first, which blunders cannot lead astray, then Tukey's."""
    misses, found = values - median(values), np.zeros(len(design))
    for _ in range(8):
        found = _least_squares(design, values, 1 / np.maximum(np.abs(misses), 0.3 * _scale(misses, 0)))
        misses = values - found @ design
    for _ in range(4):
        weights = np.maximum(1 - (misses / (CUTOFF * _scale(misses, len(design)))) ** 2, 0) ** 2
        found = _least_squares(design, values, weights)
        misses = values - found @ design
    return found, weights


@dataclass(frozen=True)
class _Problem:
    """Heights `z` at the probe's points, and the `basis` of the surface there."""

    probe: Probe
    z: Array
    basis: Array

    def linear(self, shift: Array, axes: Array) -> tuple[Array, Array, Array]:
        """The design and the residuals at the points that have them, and which those are."""
        heights, rise = self.probe.at(shift)
        valid = np.isfinite(heights + rise.sum(axis=0) * 0) if axes.size else np.isfinite(heights)
        return (
            np.vstack([self.basis, axes.T @ np.nan_to_num(rise)])[:, valid],
            (heights - self.z)[valid],
            valid,
        )

    def settled(self, shift: Array, axes: Array, gains: Array | float = 1.0) -> tuple[Array, float]:
        """The shift by Gauss and Newton, and the robust σ that it leaves; infinite if it runs off the DEM."""
        shift, damping, last = axes @ axes.T @ shift, 1.0, np.zeros(2)
        for _ in range(30):
            design, values, valid = self.linear(shift, axes)
            if valid.sum() < max(len(valid) / 2, len(design) + 2):
                return shift, np.inf
            found = _robust(design, values)[0]
            step = axes @ (gains * found[len(self.basis) :])
            damping, last = damping / 2 if step @ last < 0 else damping, step
            shift = shift + damping * step / max(np.abs(step).max() / 2, 1)
            if damping * np.abs(step).max() < 0.002:
                break
        return shift, _scale(values - found @ design, len(design))

    def measurable(self, shift: Array) -> tuple[Array, Array]:
        """The directions in which the DEM's slopes are terrain and not noise, and the share that is terrain."""
        design, values, valid = self.linear(shift, np.eye(2))
        weights, count = _robust(design, values)[1], len(self.basis)

        def own(rise: Array) -> Array:
            return np.array(
                [each - _least_squares(design[:count], each, weights) @ design[:count] for each in rise]
            )

        def pull(moved: Array) -> Array:
            heights, rise = self.probe.at(moved)
            layers = own(np.nan_to_num(np.vstack([heights - self.z - median(values), rise])[:, valid]))
            return layers[1:] @ (weights * layers[0] * np.isfinite(heights + rise.sum(axis=0))[valid])

        rise = own(design[count:])
        strength, axes = np.linalg.eigh(rise * weights @ rise.T)
        near, far = (
            np.array([each @ (pull(shift - step * each) - pull(shift + step * each)) for each in axes.T])
            / (2 * step * np.maximum(strength, 1e-9 * weights.sum()))
            for step in (0.5, 2.0)
        )
        # Among noise, the solution settles where chance makes the pull steep, but that does not last for pixels.
        shares = np.where(far > near / 2, near, np.minimum(near, 1.5 * far))
        kept = (shares > np.clip(3 / weights.sum() ** 0.5, 0.05, 0.5)) & (strength > 1e-5 * strength[-1])
        return axes[:, kept], np.minimum(shares[kept], 1)

    def judged(self, shift: Array, axes: Array, shares: Array, labels: Array) -> Fit:
        """The fit at this shift, with each fold left out in turn."""
        design, values, valid = self.linear(shift, axes)
        (found, weights), own = _robust(design, values), labels[valid]
        changes = np.array(
            [_least_squares(design, values, weights * (own != n)) - found for n in range(labels.max() + 1)]
        )
        misses = np.full(len(valid), np.nan)
        misses[valid] = values - np.sum((found + changes[own]).T * design, axis=0)
        count = np.count_nonzero(np.bincount(own))
        jackknife = np.sum(changes**2, axis=0) * (count - 1) / count
        variance = weights**2 @ (values - found @ design) ** 2 / max(weights.sum() - len(design), 1)
        plain = variance * np.linalg.pinv(design * weights @ design.T, 1e-12)
        # Few folds can agree by chance, so each σ is at least that of independent errors.
        growth = (
            np.sqrt(np.maximum(jackknife / (plain.diagonal() + 1e-300), 1))
            / SLOPE
            / np.r_[np.ones(len(self.basis)), shares]
        )
        surface = found[: len(self.basis)]
        return Fit(
            shift + axes @ found[len(surface) :],
            axes,
            surface,
            plain * np.outer(growth, growth),
            changes,
            misses,
            _scale(misses[valid], 0),
        )

    def shifted(self, starts: list[Array], labels: Array) -> Fit | None:
        """From the first start, unless another ends far better. None if the relief cannot show a shift."""
        ends = [self.settled(each, np.eye(2)) for each in starts]
        shift, spread = min(ends, key=lambda end: end[1] * (1 if end is ends[0] else 1.5))
        axes, shares = self.measurable(shift) if np.isfinite(spread) else (np.empty(0), np.empty(0))
        if not axes.size:
            return None
        shift, spread = self.settled(shift, axes, 1 / shares)
        return self.judged(shift, axes, shares, labels) if np.isfinite(spread) else None


def _search(small: ArraySource, points: Heights, basis: Array, monitor: Monitor) -> Array:
    """A shift too large to be found from slopes alone, in the pixels of an overview that `points` are on too."""
    reach = min(SEARCH_CELLS, max(small.values.shape) // 6)
    steps = np.arange(-reach, reach + 1, 2.0)
    trials = np.array(np.meshgrid(steps, steps)).reshape(2, -1, 1)
    misses = (
        interpolate(small.values, points.rows - 0.5 - trials[0], points.cols - 0.5 - trials[1], cubic=False)
        - points.z
    )
    enough = np.isfinite(misses).mean(axis=1) >= 0.7 * np.isfinite(misses).mean(axis=1).max()
    if not np.isfinite(misses).any():
        return np.zeros(2)
    misses, trials = misses[enough], trials[:, enough, 0]
    misses -= np.nanmedian(misses, axis=1, keepdims=True)
    limit = 4 * np.nanmedian(np.abs(misses), axis=1, keepdims=True)
    misses -= np.nan_to_num(np.clip(misses, -limit, limit)) @ np.linalg.pinv(basis, 1e-3) @ basis
    best = trials[:, np.argmin(np.nanmedian(np.abs(misses), axis=1))]
    return _Problem(Probe(small, points.rows, points.cols, monitor), points.z, basis).settled(
        best, np.eye(2)
    )[0]


def _loss(fit: Fit, other: Fit) -> tuple[Array, Array]:
    """Clipped squared misses, at the points that both fits have and that are no blunders to both; and those points."""
    both = np.minimum(np.abs(fit.misses), np.abs(other.misses)) < 2 * CUTOFF * min(fit.scale, other.scale)
    return np.minimum(np.abs(fit.misses[both]), CLIPPED * max(fit.scale, other.scale)) ** 2, both


def is_better(fit: Fit, other: Fit, labels: Array) -> bool:
    """Whether it predicts the points that were left out better, by more than chance and in most folds."""
    (ours, both), (theirs, _) = _loss(fit, other), _loss(other, fit)
    gains = np.bincount(labels[both], theirs - ours)
    clear = both.sum() * np.log((theirs.sum() + 1e-12) / (ours.sum() + 1e-12)) > 2.5 * (fit.size - other.size)
    return bool(clear and gains.sum() > np.sqrt(len(gains) * gains.var(ddof=min(len(gains) - 1, 1))))


def unshifted(fit: Fit, tried: list[Fit]) -> Fit:
    """The fit of the same surface without a shift."""
    return next(each for each in tried if len(each.surface) == len(fit.surface) and not each.axes.size)


def _is_real(fit: Fit, still: Fit) -> bool:
    """Whether a shift is beyond its own σ, and gains more than the luckiest of so many places would.

    A pixel further on, the points meet other noise. Leaving points out of one linearised fit cannot show that.
    """
    (ours, both), (theirs, _), pixels = _loss(fit, still), _loss(still, fit), float(np.hypot(*fit.shift))
    luck = 2 * min(pixels, 1) ** 2 * (2.5 + np.log(1 + np.pi * pixels**2) ** 0.5) / both.sum() ** 0.5
    gain = np.log((theirs.sum() + 1e-12) / (ours.sum() + 1e-12))
    return bool(gain > luck and fit.shift @ np.linalg.pinv(fit.shift_covariance) @ fit.shift > SUPPORT)


def fit_control(dem: Source, points: Heights, tracks: Array | None, seed: int, monitor: Monitor) -> Control:
    """From points on valid, stable terrain: a sample of them, if there are very many."""
    steps, grid, quiet = monitor.steps(overview=1, fits=3), dem.grid, monitor.quiet()
    sample = generator(seed, Stream.CONTROL_POINTS).permutation(len(points.z))[:MOST_POINTS]
    points, factor = points.some(sample), factor_for(grid, OVERVIEW_SIDE)
    left_out = folds(
        np.column_stack([points.cols * grid.dx, points.rows * grid.dy]),
        None if tracks is None else tracks[sample],
    )
    cells, basis = (
        overview(dem, steps["overview"], OVERVIEW_SIDE),
        surface_basis(grid, points.rows, points.cols),
    )
    ground = surface_basis(
        grid, *(np.argwhere(np.isfinite(cells))[:: cells.size // 20_000 | 1].T + 0.5) * factor
    )
    spread, starts = ground @ ground.T / ground.shape[1], [np.zeros(2)]
    if len(sample) >= SEARCH_FROM:
        some = Heights(points.rows / factor, points.cols / factor, points.z, "").some(
            np.arange(len(sample))[:SEARCH_POINTS]
        )
        small = ArraySource(cells, Grid(len(cells), len(cells.T), grid.dx * factor, grid.dy * factor))
        far = float(factor) * _search(small, some, basis[:PLANE, :SEARCH_POINTS], quiet)
        starts += [far] * bool(np.abs(far).max() > 1)

    def spans(size: int) -> bool:
        own = basis[:size] @ basis[:size].T / len(sample) + 1e-12 * np.eye(size)
        return bool(np.trace(np.linalg.solve(own, spread[:size, :size])) < MOST_LEVERAGE * size / PLANE)

    probe, labels, tried = Probe(dem, points.rows, points.cols, quiet), left_out.labels, []
    places = len(sample) if left_out.words != "each point" else labels.max() + 1
    sizes = [
        size for size in (OFFSET, PLANE, DOMED) if size == OFFSET or (places >= 2 * size + 2 and spans(size))
    ]
    for size, part in zip(sizes, steps["fits"].split([1] * len(sizes))):
        problem = _Problem(probe, points.z, basis[:size])
        tried.append(problem.judged(np.zeros(2), np.empty((2, 0)), np.empty(0), labels))
        if places >= 2 * (size + 2) + 2 and (moved := problem.shifted(starts, labels)):
            tried.append(moved)
            starts = (
                [moved.shift, *starts[1:]] if np.abs(moved.shift - starts[-1]).max() > 1 else [moved.shift]
            )
        part.progress(1)
    tried.sort(key=lambda fit: fit.size)
    offered = [fit for fit in tried if not fit.axes.size or _is_real(fit, unshifted(fit, tried))]
    chosen = next(
        fit
        for n, fit in enumerate(offered)
        if not any(is_better(other, fit, labels) for other in offered[n + 1 :])
    )
    return Control(chosen, tried, sample, left_out, spread, spans(PLANE))
