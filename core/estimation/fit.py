"""Fitting a sum of components, with no starting guess.

Everything observed is linear in the components' variances. So non-negative least squares over a
ladder of shapes and ranges has one optimum, and that leads the search for the best few.
"""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag
from scipy.optimize import nnls

from ..grids.grid import Array, Grid
from ..model.components import SHAPES, Component, correlation
from ..model.support import lag_shares
from ..runtime.blas import product
from ..runtime.errors import InputError

MOST_COMPONENTS = 4
LADDER_STEP = 1.03
# Pairs of components are searched on every so many rungs, and on all rungs this near their own.
COARSE_RUNGS = 9
# What one more component must gain in χ². Chance alone gives that about one time in twenty.
PENALTY = 6.0
RADII = 400


@dataclass(frozen=True)
class Observations:
    """Positive quantities whose expected value is Σ variance · (kernel @ ρ(radii)) over the components.

    `scaled` and `unscaled` are the kernels for each kind of component. `error` is relative.
    """

    values: Array
    error: Array
    radii: Array
    scaled: Array
    unscaled: Array

    @classmethod
    def of_variogram(cls, lags: Array, gamma: Array, error: Array) -> Observations:
        """Semivariances at lags in metres, with their relative errors."""
        kernel = np.hstack([np.ones((len(lags), 1)), -np.eye(len(lags))])
        return cls(gamma, error, np.r_[0.0, lags], kernel, kernel)

    @classmethod
    def of_squares(cls, grid: Grid, sides: Sequence[int], variances: Array, error: Array) -> Observations:
        """The variances of the means of squares with these sides in pixels, and their relative errors."""
        radii = radii_between(min(grid.dx, grid.dy), 1.5 * max(sides) * max(grid.dx, grid.dy))
        kernel = np.vstack([block_kernels(np.ones((1, 1, 1)), grid, side, radii) for side in sides])
        return cls(variances, error, radii, kernel, kernel)

    def joined(self, other: Observations) -> Observations:
        """Both sets together."""
        return Observations(
            np.r_[self.values, other.values],
            np.r_[self.error, other.error],
            np.r_[self.radii, other.radii],
            block_diag(self.scaled, other.scaled),
            block_diag(self.unscaled, other.unscaled),
        )

    def design(self, shape: str, ranges: Array, scaled: Array) -> Array:
        """What each of these components would give at unit variance, one column each."""
        rho = np.broadcast_to(correlation(shape, self.radii[:, None], ranges), (len(self.radii), len(ranges)))
        return np.maximum(np.where(scaled, product(self.scaled, rho), product(self.unscaled, rho)), 0)

    def columns(self, components: Sequence[Component]) -> Array:
        """`design` for a list of components."""
        return np.hstack(
            [self.design(c.model, np.array([c.range]), np.array([c.scaled])) for c in components]
        )

    def expected(self, components: Sequence[Component]) -> Array:
        """The values that these components would give."""
        return self.columns(components) @ [each.variance for each in components]

    def without(self, component: Component) -> Observations:
        """Less what a known component contributes, though never by more than two thirds."""
        left = np.maximum(self.values - self.expected([component]), self.values / 3)
        return replace(self, values=left, error=self.error * self.values / left)

    def solve(self, design: Array) -> tuple[Array, Array]:
        """Variances by reweighted non-negative least squares, and the values they predict."""
        expected = self.values
        for damping in (1.0, 0.5, 0.7, 0.7, 1.0):
            weights = 1 / (self.error * expected)
            variances = _nnls(design * weights[:, None], self.values * weights)[0]
            fitted = np.maximum(design @ variances, 1e-4 * self.values)
            expected = fitted**damping * expected ** (1 - damping)
        return variances, fitted

    def misfit(self, expected: Array) -> float:
        """χ², in the form that suits estimates of variance: they scatter as χ² does, not normally."""
        ratio = self.values / expected
        return float(np.sum(2 * (ratio - 1 - np.log(ratio)) / self.error**2))


def radii_between(shortest: float, longest: float, count: int = RADII) -> Array:
    """Zero, then distances even in log, for a kernel to be given at."""
    return np.r_[0, np.geomspace(shortest, longest, count)]


def spread(distances: Array, radii: Array, power: int = 1) -> sparse.csc_matrix:
    """The matrix that shares weights on distances between the two nearest radii: exact for ρ linear in d ^ `power`."""
    below = np.clip(np.searchsorted(radii, distances * (1 + 1e-9)) - 1, 0, len(radii) - 2)
    share = np.minimum((distances**power - radii[below] ** power) / np.diff(radii**power)[below], 1)
    data, rows = np.column_stack([1 - share, share]).ravel(), np.column_stack([below, below + 1]).ravel()
    return sparse.csc_matrix((data, rows, 2 * np.arange(len(below) + 1)), (len(radii), len(below)))


def block_kernels(tables: Array, grid: Grid, factor: int, radii: Array) -> Array:
    """Weights on radii, from a stack of tables of weights on the lags between blocks of `factor` pixels."""
    (down, row_shares), (across, col_shares) = (lag_shares(factor, size) for size in tables.shape[1:])
    on_pixels = product(row_shares.T, tables, col_shares).reshape(len(tables), -1)
    return (spread(np.hypot(down[:, None] * grid.dy, across * grid.dx).ravel(), radii) @ on_pixels.T).T


def _nnls(design: Array, target: Array) -> tuple[Array, float]:
    norms = np.linalg.norm(design, axis=0) + 1e-300
    # A trace of ridge keeps near-identical rungs from stalling the solver.
    padded = np.concatenate([design / norms, 1e-5 * np.eye(len(norms))])
    solution, residual = nnls(padded, np.concatenate([target, 0 * norms]), maxiter=50 * len(norms) + 100)
    return solution / norms, float(residual) ** 2


class _Ladder:
    """Every candidate component, and the search for the best few by weighted least squares."""

    def __init__(self, data: Observations, shortest: float, longest: float, scaled_below: float) -> None:
        ranges = shortest * LADDER_STEP ** np.arange(
            int(np.log(longest / shortest) / np.log(LADDER_STEP)) + 1
        )
        # Far beyond the data, a Gaussian's variance is all but free: it shows only as a parabola.
        per_shape = [np.zeros(1), ranges[ranges <= max(longest / 2, shortest)], ranges, ranges]
        self.shape = np.concatenate([np.full(len(each), n) for n, each in enumerate(per_shape)])
        self.rung = np.concatenate([np.arange(len(each)) for each in per_shape])
        self.range, self.data = np.concatenate(per_shape), data
        self.scaled = self.range <= scaled_below
        self.design = np.hstack(
            [data.design(s, each, each <= scaled_below) for s, each in zip(SHAPES, per_shape)]
        )
        self.coarse = self.rung % COARSE_RUNGS == 0
        self.free_variances, expected = data.solve(self.design[:, self.coarse])
        weights = 1 / (data.error * expected)
        self.weighted, self.target = self.design * weights[:, None], data.values * weights
        self._costs: dict[tuple[int, ...], float] = {}

    def cost(self, chosen: Sequence[int]) -> float:
        if (key := tuple(chosen)) not in self._costs:
            self._costs[key] = _nnls(self.weighted[:, list(chosen)], self.target)[1]
        return self._costs[key]

    def pruned(self) -> list[list[int]]:
        """The free solution, then that with ever fewer components, down to one."""
        steps = [np.flatnonzero(self.coarse)[self.free_variances > 0].tolist()]
        while len(steps[-1]) > 1:
            options = [[each for each in steps[-1] if each != dropped] for dropped in steps[-1]]
            steps.append(options[int(np.argmin([self.cost(each) for each in options]))])
        return steps

    def improved(self, chosen: list[int], shapes: Sequence[int] = ()) -> list[int]:
        """Replace one or two components at a time with the best of the ladder, until none helps."""
        slots = list(itertools.combinations(range(len(chosen)), min(len(chosen), 2)))
        cost = self.cost(chosen)
        tried = set()
        for _ in range(4):
            before = cost
            for free in slots:
                if (free, *chosen) in tried:
                    continue
                tried.add((free, *chosen))
                for trial in self.replacements(chosen, free, shapes):
                    in_order = not shapes or (np.diff(self.range[trial]) >= 0).all()
                    if in_order and (trial_cost := self.cost(trial)) < cost:
                        chosen, cost = trial, trial_cost
            if cost > before - 0.05:
                break
        return chosen

    def replacements(
        self, chosen: list[int], free: tuple[int, ...], shapes: Sequence[int]
    ) -> list[list[int]]:
        """The most promising ways to fill the `free` slots, with the other components kept."""
        kept = np.linalg.qr(self.weighted[:, [c for slot, c in enumerate(chosen) if slot not in free]])[0]
        options, columns = [], []
        for slot in free:
            near = (
                self.coarse | (np.abs(self.rung - self.rung[chosen[slot]]) < COARSE_RUNGS) | (len(free) == 1)
            )
            options.append(np.flatnonzero(near & (self.shape == shapes[slot]) if shapes else near))
            column = self.weighted[:, options[-1]]
            beyond = column - kept @ (kept.T @ column)
            # Of a rung that the kept ones explain, only rounding is left, which must not steer the search.
            sizes = np.linalg.norm(beyond, axis=0)
            columns.append(beyond / np.where(sizes > 1e-7 * np.linalg.norm(column, axis=0), sizes, np.inf))
        first = self.target @ columns[0]
        if len(free) == 1:
            gain = np.maximum(first, 0)
        else:
            first, second, overlap = (
                first[:, None],
                self.target @ columns[1],
                product(columns[0].T, columns[1]),
            )
            a, b = first - overlap * second, second - overlap * first
            gain = (a * first + b * second) / np.maximum(1 - overlap**2, 1e-9) * ((a > 0) & (b > 0))
            if shapes:
                gain *= self.range[options[0]][:, None] <= self.range[options[1]]
        # A pair ties with itself the other way round. In single precision, its place decides, and not rounding.
        top, trials = np.argpartition(-gain.ravel(), min(4, gain.size - 1))[:4], []
        for best in top[np.lexsort((top, -gain.take(top).astype(np.float32)))[:3]]:
            trial = list(chosen)
            for slot, option, index in zip(free, options, np.unravel_index(best, gain.shape)):
                trial[slot] = int(option[index])
            trials.append(trial)
        return trials

    def settled(self, starts: list[list[int]], shapes: Sequence[int] = ()) -> tuple[float, list[int]]:
        """The misfit and the choice that the best of these starts leads to."""
        chosen = min((self.improved(start, shapes) for start in starts), key=self.cost)
        return self.data.misfit(self.data.solve(self.design[:, chosen])[1]), chosen

    def components(self, chosen: list[int]) -> tuple[Component, ...]:
        """The chosen rungs, shortest first, with their variances."""
        unit = [
            Component(SHAPES[self.shape[c]], float(f"{self.range[c]:.4g}"), 1.0, bool(self.scaled[c]))
            for c in sorted(set(chosen), key=lambda c: self.range[c])
        ]
        return refit_variances(self.data, unit)


def refit_variances(data: Observations, components: Sequence[Component]) -> tuple[Component, ...]:
    """The same shapes and ranges with the best variances. Those that get none are dropped."""
    variances = data.solve(data.columns(components))[0]
    return tuple(replace(c, variance=float(v)) for c, v in zip(components, variances) if v > 0)


def fit_components(
    data: Observations,
    shortest: float,
    longest: float,
    count: int = 0,
    shapes: Sequence[str] = (),
    scaled_below: float = np.inf,
) -> tuple[Component, ...]:
    """The sum of components, with ranges between two limits in metres, that best explains the data.

    With neither `count` nor `shapes` (shortest range first), a component must earn its place.

    >>> lags = np.geomspace(1, 300, 20)
    >>> data = Observations.of_variogram(lags, 2 * (1 - correlation("spherical", lags, 50.0)), np.full(20, 0.03))
    >>> [(c.model, round(c.range, -1), round(c.variance, 1)) for c in fit_components(data, 1.2, 600)]
    [('spherical', 50.0, 2.0)]
    """
    if unknown := set(shapes) - set(SHAPES):
        raise InputError(f"'{min(unknown)}' is not a component shape. Use: {', '.join(SHAPES)}.")
    if max(count, len(shapes)) > MOST_COMPONENTS or (shapes and count not in (0, len(shapes))):
        raise InputError(f"Name one shape for each component, and at most {MOST_COMPONENTS} components.")
    ladder = _Ladder(data, shortest, max(longest, shortest * 2), scaled_below)
    if shapes:
        kinds = sorted((SHAPES.index(each) for each in shapes), key=bool)
        starts = []
        for low, high in ((0.15, 0.85), (0.05, 0.4), (0.5, 0.95)):
            rungs = np.linspace(low, high, len(kinds)) * ladder.rung.max()
            starts.append(
                [
                    int(np.argmin(np.abs(ladder.rung - r) + 1e6 * (ladder.shape != k)))
                    for k, r in zip(kinds, rungs)
                ]
            )
        return ladder.components(ladder.settled(starts, kinds)[1])
    fits: list[tuple[float, list[int]]] = []
    pruned = ladder.pruned()
    for size in range(1, (count or MOST_COMPONENTS) + 1):
        starts = [pruned[-min(size, len(pruned))]]
        if fits:
            starts += ladder.replacements([*fits[-1][1], 0], (len(fits[-1][1]),), ())[:1]
        fits.append(ladder.settled(starts))
        # No further component can gain its penalty once the misfit is below it.
        if not count and fits[-1][0] < PENALTY:
            break
    # Where even the best sum misses by more than the errors allow, small gains mean less.
    spare = len(data.values) - 2 * len(fits)
    penalty = PENALTY * max(min(misfit for misfit, _ in fits) / max(spare, 1), 1)
    best = fits[-1] if count else min(fits, key=lambda fit: fit[0] + penalty * len(fit[1]))
    return ladder.components(best[1])
