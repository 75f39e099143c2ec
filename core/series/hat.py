"""The three-cornered hat: each survey's own variance, from those of their differences.

For independent errors, a difference's variance is the sum of the two. The sums are fitted in logarithms with a weak
pull to a first guess, so that no variance comes out negative, nor zero for a survey that is merely the best.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array
from .links import Link, incidence

# The σ of a variance's logarithm about the first guess.
GUESS_DOUBT = 1.2


class Hat(NamedTuple):
    """A row for each row of the differences' variances: the surveys' own, and the σ of their logarithms.

    `least` is the error of the sums that each was found from.
    """

    variances: Array
    doubt: Array
    least: Array

    @property
    def safe(self) -> Array:
        """For using one survey's variance by itself: it cannot be known to be smaller than that error."""
        return np.maximum(self.variances, self.least)


def hat(links: Sequence[Link], variances: Array, error: Array | float, sizes: Array) -> Hat:
    """`variances` has rows with one for each link, NaN where unknown, and this relative `error`, or one for each link.

    The first guess shares out each survey's quietest link in the ratio of their `sizes`.

    >>> hat([(0, 1), (0, 2), (1, 2)], np.array([[5.0, 10.0, 13.0]]), 0.001, np.ones(3)).variances.round(1)
    array([[1., 4., 9.]])
    """
    ends, known = np.abs(incidence(links, len(sizes))), variances > 0
    shares = ends * np.clip(sizes / (ends @ sizes)[:, None], 0.1, 0.9)
    offers = np.where(known[..., None] & (ends > 0), np.nan_to_num(variances)[..., None], np.inf)
    quietest = np.argmin(offers, axis=1)
    least = np.nan_to_num(offers.min(axis=1), posinf=0)
    guess = np.log(np.where(least > 0, least * shares[quietest, np.arange(len(sizes))], 1))
    logs, target, weights = guess.copy(), np.log(np.where(known, variances, 1)), known / error**2
    spare = known.sum(axis=1, keepdims=True) - len(sizes)
    for number in range(40):
        own = np.exp(logs)
        sums = own @ ends.T
        slopes, misses = ends * own[:, None] / sums[..., None], target - np.log(sums)
        if number == 15:
            # Links that contradict each other are worth less than they claim.
            found = np.sum(known * misses**2, axis=1, keepdims=True) / np.maximum(spare, 1)
            weights = known / np.maximum(error**2, found * (spare > 0))
        pulled = (slopes * weights[..., None]).swapaxes(1, 2)
        normal = pulled @ slopes + np.eye(len(sizes)) / GUESS_DOUBT**2
        step = np.linalg.solve(
            normal, pulled @ misses[..., None] + (guess - logs)[..., None] / GUESS_DOUBT**2
        )[..., 0]
        logs += step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / (1 if number < 25 else 0.2), 1)
    floor = least * np.minimum(weights.max(axis=1, keepdims=True).clip(1) ** -0.5, 0.5) / 2
    return Hat(np.exp(logs), np.sqrt(np.diagonal(np.linalg.inv(normal), axis1=1, axis2=2)), floor)
