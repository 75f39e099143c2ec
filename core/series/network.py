"""From the change in each pair to a height at each date, and a rate by generalised least squares.

A pair's change is the difference of two surveys' heights. Each survey has one error, which all its pairs share. Each
pair has a smaller one of its own, from its own stable ground and kriging: that is what keeps triangles from closing.
Arrays have a row for each polygon.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from ..grids.grid import Array
from .hat import hat
from .links import Link, incidence

# The relative error of the variance that a pair gives a polygon.
VARIANCE_ERROR = 0.2
# The share of a pair's variance that is its own: before any triangle is seen, the least, and the most that is taken
# out of the surveys'.
USUAL_OWN, LEAST_OWN, MOST_OWN = 0.05, 0.002, 0.5
# A line is rejected if chance would miss it by as much less often than the first. Below the second, its bar widens.
NOT_LINEAR, SCATTERED = 0.01, 0.05


class Changes(NamedTuple):
    """For each link: the mean change or NaN, its variance as measured, and the σ of filling its voids."""

    mean: Array
    variance: Array
    void: Array


class Trends(NamedTuple):
    """The rate and its σ. `scatter` is the σ about the line beyond the errors, if any shows, with so much `freedom`.

    The line passes through `level` at the time `pivot`, with the σ `level_sigma`.
    """

    rate: Array
    sigma: Array
    linear: Array
    scatter: Array
    freedom: Array
    level: Array
    pivot: Array
    level_sigma: Array

    def at(self, years: Array) -> tuple[Array, Array]:
        """The line at these times, and its σ."""
        since = years - self.pivot[:, None]
        return self.level[:, None] + self.rate[:, None] * since, np.hypot(
            self.level_sigma[:, None], self.sigma[:, None] * since
        )

    def interval(self, confidence: float) -> Array:
        """The half-width of the rate's interval, by Student's t where the scatter had to be estimated."""
        level = 0.5 + confidence / 200
        student = special.stdtrit(np.where(self.scatter > 0, self.freedom, 1), level)
        return self.sigma * np.where(self.scatter > 0, student, special.ndtri(level))


def _joined(design: Array, known: Array) -> Array:
    """Which surveys are in the largest group that the known links join."""
    ends = np.abs(design)
    reach = ((ends.T * known[:, None]) @ ends > 0).astype(np.float32)
    for _ in range(design.shape[1].bit_length()):
        reach = np.minimum(reach @ reach, 1)
    return reach[np.arange(len(reach)), reach.sum(axis=2).argmax(axis=1)] > 0


def _solver(design: Array, weights: Array, present: Array) -> Array:
    """The weights on the links that give each survey's height, about their mean."""
    pulled = design.T * weights[:, None]
    normal = pulled @ design
    size = np.trace(normal, axis1=1, axis2=2)[:, None, None] / design.shape[1] + 1e-30
    fixed = present[:, :, None] * present[:, None] + np.eye(design.shape[1]) * ~present[:, None]
    return np.linalg.solve(normal + size * fixed, pulled)


def misclosure(links: Sequence[Link], count: int, changes: Changes) -> tuple[Array, Array]:
    """How far the triangles fail to close, as χ² under the pairs' whole variances; and the number of triangles."""
    design, known = incidence(links, count), np.isfinite(changes.mean)
    present = _joined(design, known)
    known = known & (present @ np.abs(design).T.astype(float) > 1)
    weights = np.where(known, 1 / (changes.variance + changes.void**2 / USUAL_OWN), 0)
    values = np.nan_to_num(changes.mean)
    misses = values - (_solver(design, weights, present) @ values[..., None])[..., 0] @ design.T
    return np.sum(weights * misses**2, axis=1), np.maximum(
        known.sum(axis=1) - present.sum(axis=1) + 1, 0
    ) * known.any(axis=1)


def own_shares(squares: Array, triangles: Array) -> Array:
    """The share of a pair's variance that is its own, from each polygon's `misclosure` and from that of all."""
    usual = (np.minimum(squares, MOST_OWN * triangles).sum() + 2 * USUAL_OWN) / (triangles.sum() + 2)
    return np.maximum((squares + 3 * usual) / (triangles + 3), LEAST_OWN)


@dataclass(frozen=True)
class Network:
    """`heights` are about their mean, and NaN at dates that are not `present`. `solver` gives them from the links.

    `surveys` and `own` are the variances of each survey and each link. `void` is each link's σ from its voids, and
    `excess` its variance less the sum of its two surveys', where those clearly differ. `unexplained` is the part of
    that beyond the variances' own error.
    """

    design: Array
    present: Array
    heights: Array
    solver: Array
    surveys: Array
    own: Array
    void: Array
    weights: Array
    excess: Array
    unexplained: Array

    @classmethod
    def of(cls, links: Sequence[Link], changes: Changes, shares: Array, sizes: Array) -> Network:
        """`shares` are the `own_shares`, and `sizes` the surveys' variances on a pixel."""
        design = incidence(links, len(sizes))
        present = _joined(design, np.isfinite(changes.mean))
        known = np.isfinite(changes.mean) & (present @ np.abs(design).T.astype(float) > 1)
        values, whole, void = (np.where(known, each, 0) for each in changes)
        shared = whole * (1 - np.minimum(shares, MOST_OWN))[:, None]
        surveys = hat(links, shared, VARIANCE_ERROR, sizes).variances
        sums = known * (surveys @ np.abs(design).T)
        excess = (shared - sums) * (np.abs(shared - sums) > VARIANCE_ERROR * sums)
        # What the surveys clearly do not explain of a pair's variance may be its own too, as where it was not kriged.
        own, unexplained = whole * shares[:, None], np.maximum(excess - VARIANCE_ERROR * sums, 0)
        weights = known / (own + unexplained + void**2 + ~known)
        solver = _solver(design, weights, present)
        heights = np.where(present, (solver @ values[..., None])[..., 0], np.nan)
        return cls(design, present, heights, solver, surveys, own, void, weights, excess, unexplained)

    def _variance(self, factors: Array, surveys: Array) -> Array:
        """Of the sums of heights with these rows of factors, each of which adds up to zero.

        Where change has a lasting pattern, a void is filled wrongly in the same sense in every pair, and those add up.
        An `excess` may be its pair's own, or come of errors that surveys share; the wider of the two counts. However
        those errors correlate, a sum's variance is −Σ fᵢ fⱼ Vᵢⱼ over all pairs.
        """
        on_links = factors @ self.solver
        measured = factors**2 @ surveys[..., None] + on_links**2 @ self.own[..., None]
        voids = np.maximum((on_links @ self.void[..., None]) ** 2, on_links**2 @ self.void[..., None] ** 2)
        ends = factors[..., self.design.argmin(axis=1)] * factors[..., self.design.argmax(axis=1)]
        excess = np.maximum(on_links**2 @ self.unexplained[..., None], -ends @ self.excess[..., None])
        return (measured + voids + excess)[..., 0]

    def since(self, earlier: Array) -> tuple[Array, Array]:
        """The change at each date since the one with this index, and its σ."""
        unit = np.eye(self.design.shape[1])
        change = self.heights - np.take_along_axis(self.heights, earlier, 1)
        return change, np.sqrt(self._variance(unit - unit[earlier], self.surveys)) + 0 * change

    @property
    def sigmas(self) -> Array:
        """Of each height, against a datum that the better surveys fix between them.

        Voids that all of a survey's pairs have are its own, and make it a worse one.
        """
        touching = (self.design.T != 0) & (self.weights > 0)[:, None]
        weights = self.present / (
            self.surveys + np.where(touching, self.void[:, None], np.inf).min(axis=2) ** 2
        )
        centre = weights / np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        apart = self._variance(np.eye(self.design.shape[1]) - centre[:, None], 0 * self.surveys)
        return np.sqrt(self.surveys + apart) + 0 * self.heights

    def _line(self, years: Array, surveys: Array) -> tuple[Array, Array, Array]:
        """The factors on the heights that give the rate, the rate, and the χ² about the line."""
        normal, inverse = (
            (self.design.T * self.weights[:, None]) @ self.design,
            np.eye(len(years)) / surveys[:, None],
        )
        information = normal @ np.linalg.solve(normal + inverse, inverse)
        pull, heights = information @ years, np.nan_to_num(self.heights)
        factors = pull / np.maximum(pull @ years, 1e-300)[:, None]
        rate = np.sum(factors * heights, axis=1)
        misses = heights - rate[:, None] * years
        # A perfect line can round to below zero, whose chance newer scipy gives as NaN.
        return factors, rate, np.maximum(np.einsum("bi,bij,bj->b", misses, information, misses), 0)

    def trends(self, years: Array, vague: Array) -> Trends:
        """`vague` is the variance of each date. Where a line does not fit, scatter is added until it does."""
        years, spare = years - years[0], self.present.sum(axis=1) - 2
        surveys = self.surveys + self._line(years, self.surveys)[1][:, None] ** 2 * vague
        chance = np.where(spare < 1, 1, special.chdtrc(np.maximum(spare, 1), self._line(years, surveys)[2]))
        linear, bent, scatter = chance > NOT_LINEAR, chance < SCATTERED, np.zeros(len(spare))
        if bent.any():
            some = Network(self.design, *(each[bent] for each in list(vars(self).values())[1:]))
            scatter[bent] = some._scatter(years, surveys[bent], spare[bent])
        factors, rate, _ = self._line(years, surveys + scatter[:, None])
        variance = self._variance(factors[:, None], surveys + scatter[:, None])[:, 0]
        # Welch and Satterthwaite: only the scatter's part of the variance rests on so few dates.
        freedom = (
            spare
            * (variance / np.maximum(scatter * np.sum(factors**2, axis=1), 1e-9 * variance + 1e-300)) ** 2
        )
        weights = np.nan_to_num(1 / (self.sigmas**2 + scatter[:, None]))
        total = np.where(spare >= 0, weights.sum(axis=1), np.nan)
        level, pivot = np.sum(weights * np.nan_to_num(self.heights), axis=1) / total, weights @ years / total
        return Trends(
            rate + 0 * total,
            np.sqrt(variance) + 0 * total,
            linear,
            np.sqrt(scatter),
            freedom,
            level,
            pivot,
            total**-0.5,
        )

    def _scatter(self, years: Array, surveys: Array, spare: Array) -> Array:
        """The variance to add at every date for χ² to equal its degrees of freedom (Paule and Mandel)."""
        high = np.log(np.nansum(self.heights**2, axis=1) / spare)
        low = high - 30
        for _ in range(16):
            middle = (low + high) / 2
            enough = self._line(years, surveys + np.exp(middle)[:, None])[2] < spare
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return np.exp(high)
