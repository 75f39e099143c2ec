"""Averaging over the long ranges that one scene cannot tell apart.

A scene holds few patterns as wide as itself, so the single best fit to them is erratic, and a
long range that falls just short of significance would be dropped, though it rules the largest areas.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..model.components import Component
from .fit import Observations

DRAWS = 6000
# Prior odds of the number of long components, and of their shapes. Ranges are even in log. Sums of many
# come close to equal variance in every octave, so the prior leans that way until the data say otherwise.
COUNT_ODDS = {1: 0.04, 2: 0.04, 4: 0.12, 8: 0.3, 16: 0.5}
SHAPE_ODDS = {"spherical": 0.5, "exponential": 0.3, "gaussian": 0.2}
RUNGS = 40


def averaged(
    data: Observations,
    components: Sequence[Component],
    shortest: float,
    longest: float,
    rng: np.random.Generator,
) -> Observations | None:
    """The observations replaced by their posterior expectation, with errors that make a refit follow it.

    Components with a range under `shortest` are kept. The others give way to random sums with ranges
    up to `longest`, each weighted by its likelihood. None if there are no others, or no sum fits.
    """
    long = np.array([each.range > shortest for each in components])
    if not long[1:].any():
        return None
    long[0] = False
    parts = data.columns(components) * [each.variance for each in components]
    fixed, best = parts[:, ~long].sum(axis=1), parts.sum(axis=1)
    scaled = np.array(max((c for c, flag in zip(components, long) if flag), key=lambda c: c.variance).scaled)
    ranges = np.geomspace(shortest, longest, RUNGS)
    ladder = np.hstack(
        [data.design(shape, ranges / (2 if shape == "gaussian" else 1), scaled) for shape in SHAPE_ODDS]
    ).T
    picks = rng.choice(
        len(ladder), (max(COUNT_ODDS), DRAWS), p=np.repeat(list(SHAPE_ODDS.values()), RUNGS) / RUNGS
    )
    counts = rng.choice(list(COUNT_ODDS), DRAWS, p=list(COUNT_ODDS.values()))
    shares = rng.exponential(size=picks.shape) * (np.arange(len(picks))[:, None] < counts)
    sums = sum(ladder[pick] * share[:, None] for pick, share in zip(picks, shares))
    # Each sum is brought near the right level, then scattered evenly in log about it.
    weights = (data.error * best) ** -2
    level = np.maximum(sums @ (weights * (data.values - fixed)) / (sums**2 @ weights), 1e-9)
    expected = fixed + sums * (level * np.exp(rng.uniform(-0.4, 0.4, DRAWS)))[:, None] + 1e-9 * best
    ratio = data.values / expected
    misfit = 2 * (ratio - 1 - np.log(ratio)) @ data.error**-2
    if misfit.min() > data.misfit(best) + 10:
        return None
    likelihood, logs = np.exp((misfit.min() - misfit) / 2), np.log(expected)
    mean = likelihood @ logs / likelihood.sum()
    doubt = np.sqrt(likelihood @ (logs - mean) ** 2 / likelihood.sum())
    broad = doubt > 0.03
    values = np.where(broad, likelihood @ expected / likelihood.sum(), data.values)
    return replace(
        data, values=values, error=np.where(broad, np.minimum(doubt / 4 + 0.02, data.error), data.error)
    )
