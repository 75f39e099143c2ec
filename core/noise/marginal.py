"""The likelihood of the noise with each patch's terrain integrated out, and its maximum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from . import prior
from .covariance import noise_blocks, terrain_blocks
from .likelihood import LOG_AMPLITUDE, Diagonalised

# The parameters that all patches share, as in `prior.PARAMETERS`, which follow them.
SHARED = np.array(
    [
        (0.9, 0.2, 2.1, 0.2),  # mean H
        (0.5, 0.0, 1.0, 0.7),  # aliasing of the terrain
        (0.0, 0.0, 3.5, 0.7),  # ln (1 + fade) of the terrain
        (0.0, 0.0, 1.0, 0.1),  # levelling of the terrain, in units of `LEVELLING`
        (0.0, -9.0, 5.0, 0.5),  # ln noise variance
        (0.0, np.log(0.2), np.log(5.0), 0.25),  # ln width in pixels
        (0.1, 0.01, 0.35, 0.1),  # standard deviation of H
    ]
)
HURST, ALIASING, FADE, LEVEL, VARIANCE, WIDTH, HURST_SPREAD, PRIOR = range(8)
LEVELLING = 0.1**2
NARROWEST_GAUSSIAN = 0.3
STEP = 1e-5
CHUNK = 192
MOST_STEPS = 40
TOLERANCE = 0.1
# Where the model is not exact the last steps are slow, so the climb also ends if so many gain so little
# for each 1,000 patches.
STALLED_STEPS, STALLED_GAIN = 6, 0.7
REMEMBERED = 3


@dataclass(frozen=True)
class Sample:
    """Patches, each divided by its predicted noise σ, that all hold white noise of variance `white`.

    `stretch` is ln of a patch's width over the shared one; it takes few distinct values.
    The other arrays are those of `prior.Prior`.
    """

    contrasts: Array
    stretch: Array
    departure: Array
    offset: Array
    trends: Array
    white: float
    aspect: float

    @property
    def side(self) -> int:
        """Of the patches, in pixels."""
        return round((self.contrasts.shape[1] + 3) ** 0.5)

    def only(self, index: Array) -> Sample:
        """Some of the patches."""
        arrays = ("contrasts", "stretch", "departure", "offset", "trends")
        return replace(self, **{name: getattr(self, name)[index] for name in arrays})


class Evaluation(NamedTuple):
    """For each patch: ln marginal likelihood, its derivatives, its own H in nodes, and its ln amplitude.

    `information` is on ln variance and ln width: the inverse of their Cramér–Rao bounds.
    """

    log_likelihood: Array
    scores: Array
    hurst: Array
    log_amplitude: Array
    information: Array


class Fit(NamedTuple):
    """The maximum for one shape of noise, with the standard errors of `values`."""

    shape: str
    values: Array
    log_likelihood: float
    errors: Array
    curved: bool

    @property
    def silent(self) -> bool:
        """Whether the fit found no noise at all."""
        return bool(self.values[VARIANCE] < SHARED[VARIANCE, 1] + 1)

    @property
    def boundless(self) -> bool:
        """Whether its noise is so wide that, within a patch, it is only a second kind of terrain."""
        return self.shape != "nugget" and bool(self.values[WIDTH] > SHARED[WIDTH, 2] - 0.05)


def limits(shape: str, trends: int) -> Array:
    """Rows of start, least, most and large step for all the parameters."""
    table = np.vstack([SHARED, prior.PARAMETERS, *[prior.TREND] * trends])
    if shape == "gaussian":
        table[WIDTH, 1] = np.log(NARROWEST_GAUSSIAN)
    return table.T


def diagonalised(sample: Sample, shape: str, values: Array, *, with_changes: bool = True) -> Diagonalised:
    """The covariances at these values. The changes are by the first six, in their order."""

    def terrain(at: Array) -> list[Array]:
        hurst = at[HURST] + at[HURST_SPREAD] * prior.HURST_NODES
        return terrain_blocks(
            hurst, sample.aspect, at[ALIASING], np.expm1(at[FADE]), LEVELLING * at[LEVEL], sample.side
        )

    def noise(at: Array) -> list[Array]:
        return noise_blocks(
            shape, np.exp(at[WIDTH]), sample.aspect, np.exp(at[VARIANCE]), sample.white, sample.side
        )

    def changes(blocks: Callable[[Array], list[Array]], numbers: tuple[int, ...]) -> list[list[Array]]:
        here, steps = blocks(values), STEP * np.eye(len(values))
        return [[(b - a) / STEP for a, b in zip(here, blocks(values + steps[k]))] for k in numbers]

    derivatives = (
        (changes(terrain, (HURST, ALIASING, FADE, LEVEL)), changes(noise, (VARIANCE, WIDTH)))
        if with_changes
        else ()
    )
    return Diagonalised(terrain(values), noise(values), *derivatives)


def _node_information(model: Diagonalised, values: Array) -> Array:
    """Information on ln variance and on ln width at each node, with amplitude and H known only by their priors."""
    fisher = model.information()
    own, noise = [0, 1 + HURST], [1 + VARIANCE, 1 + WIDTH]
    priors = np.diag([1 / prior.amplitude_variance(values[PRIOR:]), values[HURST_SPREAD] ** -2])
    shared = fisher[..., own, :][..., noise]
    lost = (shared * np.linalg.solve(fisher[..., own, :][..., own] + priors, shared)).sum(axis=-2)
    return np.maximum(fisher[..., noise, noise] - lost, 0)


def evaluate(
    sample: Sample, shape: str, values: Array, monitor: Monitor, *, bounds: bool = False
) -> Evaluation:
    """One pass over the patches. `information` is worked out only with `bounds`."""
    count = len(sample.contrasts)
    result = Evaluation(*(np.zeros((count, *more)) for more in ((), (len(values),), (), (), (2,))))
    pieces, steps, stretches = [], monitor.steps(models=1, patches=2), np.unique(sample.stretch)
    for number, stretch in enumerate(stretches):
        steps["models"].progress(number / len(stretches))
        model = diagonalised(sample, shape, values + stretch * (np.arange(len(values)) == WIDTH))
        information = _node_information(model, values) if bounds else None
        members = np.flatnonzero(sample.stretch == stretch)
        pieces += [
            (index, model, information) for index in np.array_split(members, -(-len(members) // CHUNK))
        ]

    def work(piece: tuple[Array, Diagonalised, Array | None]) -> None:
        index, model, information = piece
        part = sample.only(index)
        weights = prior.Prior(values[PRIOR:], part.departure, part.offset, part.trends)
        projected = model.project(part.contrasts)
        table = model.log_likelihood(projected)
        top = table.max(axis=(0, 2))
        table -= top[:, None]
        posterior = np.exp(np.maximum(table, -60, out=table), out=table)
        posterior *= weights.amplitude
        own = posterior.sum(axis=2).T
        total = (own * weights.hurst).sum(axis=1, keepdims=True)
        posterior *= (weights.hurst / total).T[:, :, None]
        scores, amplitude = model.scores(projected, posterior), posterior.sum(axis=0)
        result.log_likelihood[index] = top + np.log(total[:, 0])
        result.scores[index] = np.column_stack(
            [
                scores.sum(axis=1).T,
                prior.HURST_NODES @ scores[HURST],
                weights.scores(own * weights.hurst / total, amplitude),
            ]
        )
        result.hurst[index] = own @ prior.HURST_NODES / own.sum(axis=1)
        result.log_amplitude[index] = amplitude @ LOG_AMPLITUDE
        if information is not None:
            result.information[index] = (posterior @ information).sum(axis=0)

    for _ in run_pieces(work, pieces, steps["patches"]):
        pass
    return result


def _of_step(monitor: Monitor, number: int) -> Monitor:
    """Its part of the progress, when nobody knows how many there will be."""
    return monitor.part(number / (number + 8), (number + 1) / (number + 9))


def maximise(
    sample: Sample, shape: str, start: Array, monitor: Monitor, rival: float = -np.inf, *, curved: bool = True
) -> Fit:
    """Climb by damped quasi-Newton steps until less than `TOLERANCE` of ln L is left to gain.

    The climb ends sooner once it clearly cannot reach the ln L of a `rival`. Unless `curved`, the
    terrain's spectrum is a power law, with no fade or levelling.
    """
    _, least, most, large = limits(shape, sample.trends.shape[1])
    if not curved:
        most[[FADE, LEVEL]] = 1e-9
    values = np.clip(start, least, most)
    here = evaluate(sample, shape, values, _of_step(monitor, 0))
    history: list[tuple[Array, Array]] = []
    damping, reached = 1.0, []
    for number in range(MOST_STEPS):
        # The scatter of the patches' scores gives the curvature if the model is true; the last steps correct it.
        gradient, curvature = here.scores.sum(axis=0), np.cov(here.scores.T) * len(here.scores)
        for step, change in history[-REMEMBERED:]:
            curvature = _updated(curvature, step, change)
        room = least - values, most - values
        left = gradient @ _bounded_step(curvature + np.diag(large**-2), gradient, *room) / 2
        reached.append(here.log_likelihood.sum())
        stalled = number >= STALLED_STEPS and reached[-1] - reached[-1 - STALLED_STEPS] < STALLED_GAIN * max(
            len(here.scores) / 1000, 1
        )
        if left < TOLERANCE or stalled or (number > 3 and reached[-1] + 20 * left + 10 < rival):
            break
        step = _bounded_step(curvature + np.diag(damping / large**2), gradient, *room)
        step /= max(np.abs(step / large).max() / 2, 1)
        there = evaluate(sample, shape, values + step, _of_step(monitor, number + 1))
        history.append((step, here.scores.sum(axis=0) - there.scores.sum(axis=0)))
        if there.log_likelihood.sum() > here.log_likelihood.sum():
            values, here, damping = np.clip(values + step, least, most), there, max(damping / 3, 1)
        else:
            damping *= 6
    errors = np.sqrt(np.diag(np.linalg.inv(here.scores.T @ here.scores + np.diag(large**-2))))
    return Fit(shape, values, float(here.log_likelihood.sum()), errors, curved)


def _updated(curvature: Array, step: Array, change: Array) -> Array:
    """The BFGS update, with Powell's damping to keep it positive."""
    expected = curvature @ step
    assumed, seen = step @ expected, step @ change
    if assumed <= 0:
        return curvature
    if seen < 0.2 * assumed:
        change = expected + 0.8 * assumed / (assumed - seen) * (change - expected)
    return curvature + np.outer(change, change) / (step @ change) - np.outer(expected, expected) / assumed


def _bounded_step(curvature: Array, gradient: Array, least: Array, most: Array) -> Array:
    """The Newton step that is best within bounds."""
    values, vectors = np.linalg.eigh(curvature)
    roots = np.sqrt(np.maximum(values, 0.1))
    return optimize.lsq_linear(
        (vectors * roots).T, gradient @ vectors / roots, (least, most), method="bvls"
    ).x


def first_guess(sample: Sample, shape: str, monitor: Monitor) -> Array:
    """The best of a few widths, variances and Hurst exponents, each with the amplitudes that suit it."""
    start = limits(shape, sample.trends.shape[1])[0]
    best, guess, few = -np.inf, start, sample.contrasts[:96]
    for width in (1.0,) if shape == "nugget" else (0.45, 0.9, 1.8):
        # Noise alone would explain the quieter patches with this variance, so it is about the most there is.
        alone = linalg.block_diag(*noise_blocks(shape, width, sample.aspect, 1, 0.02, sample.side))
        whitened = (few @ np.linalg.inv(alone) * few).mean(axis=1)
        ceiling = np.quantile(np.minimum(whitened, (few**2).sum(axis=1) / np.trace(alone)), 0.3)
        for share in (0.85, 0.5, 0.2, 0.06):
            monitor.check()
            values = start.copy()
            values[[VARIANCE, WIDTH, HURST, HURST_SPREAD]] = np.log(share * ceiling), np.log(width), 1.1, 0.22
            model = diagonalised(sample, shape, values, with_changes=False)
            table = model.log_likelihood(model.project(few))
            top = table.max(axis=2, keepdims=True)
            likelihood = np.exp(np.maximum(table - top, -60))
            weights = np.full((len(table), len(LOG_AMPLITUDE), 1), 1 / len(LOG_AMPLITUDE))
            for _ in range(10):
                weights *= likelihood.swapaxes(1, 2) @ (1 / (likelihood @ weights)) / len(few)
            totals = (top + np.log(likelihood @ weights)).sum(axis=(1, 2))
            if totals.max() > best:
                node = totals.argmax()
                quartiles = np.interp([0.25, 0.75], np.cumsum(weights[node]), LOG_AMPLITUDE)
                values[PRIOR:][prior.MEANS] = quartiles + np.median(sample.offset)
                values[HURST] += values[HURST_SPREAD] * prior.HURST_NODES[node]
                values[HURST_SPREAD] = start[HURST_SPREAD]
                best, guess = totals.max(), values
    return guess
