"""Systematic terms and screening together: a term can hide change, and can pass for it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..estimation.screening import Screening, screen
from ..grids.grid import known
from ..grids.sources import cell_sums, factor_for
from ..grids.stable import Ground, on_stable
from ..model.terms import STRIPES, Term
from ..runtime.monitor import Monitor
from .pair import MUCH_CHANGE, Pair, Trial
from .systematic import without_systematic

# The terms are sought again if, without them, screening judges this share of the cells otherwise.
OTHER_GROUND = 0.003
# Terms explain what passed for change if they leave less than this share of it.
STILL_CHANGED = 1 / 3
RIPPLE_CELLS = 32


class Reading(NamedTuple):
    """One way to read a pair: the ground that its `screening` leaves, and the `trial` without these `terms`."""

    pair: Pair
    trial: Trial
    screening: Screening
    terms: Sequence[Term] = ()

    def ripples(self, monitor: Monitor) -> float:
        """The mean square of coarse cells' means, of what is left on its ground."""
        left = on_stable(self.trial.levelled(self.trial.difference, ""), self.pair.mask)
        factor = factor_for(left.grid, RIPPLE_CELLS)
        total, count = cell_sums(left.grid, lambda window: known(left.read(window)), factor, monitor)
        return float(np.sum(total**2 / np.maximum(count, 1)) / count.sum())

    def explains(self, other: Reading, monitor: Monitor) -> bool:
        """Whether its terms account for most of what the other leaves out as changed."""
        own, theirs = (each.screening.share(Ground.ROUGH, Ground.CHANGED) for each in (self, other))
        # Stripes may have any profile, and would as well account for a change with a straight edge.
        if (
            not self.terms
            or any(each.kind == STRIPES for each in self.terms)
            or own >= STILL_CHANGED * theirs
        ):
            return False
        # Waves that only mimic a change leave ripples.
        return self.ripples(monitor) < other.ripples(monitor)


def refined(whole: Pair, plain: Reading, monitor: Monitor) -> Reading:
    """With the systematic terms. `whole` is the pair before any screening.

    Screening may have taken the crests of a wave for change, and the rest would not show the wave. So where it left out
    much, the terms are also sought on all the dry ground.
    """
    steps = monitor.steps(screened=3, unscreened=1)
    usual = _with_terms(whole, plain, steps["screened"])
    if usual.screening.share(Ground.CHANGED) <= MUCH_CHANGE:
        return usual
    dry, silent = whole.dry(plain.screening.water, monitor.quiet()), steps["unscreened"].unheard()
    start = plain._replace(pair=dry, trial=dry.trial(plain.trial.shift, plain.trial.moved, silent.still()))
    other = _with_terms(whole, start, silent)
    return other if other.explains(usual, monitor.still()) else usual


def _with_terms(whole: Pair, start: Reading, monitor: Monitor) -> Reading:
    """If any are kept, the ground is screened again without them."""
    steps = monitor.steps(first=6, screen=1, again=1)
    trial, terms = without_systematic(start.pair, start.trial, steps["first"])
    found = start._replace(trial=trial, terms=terms)
    if not (terms and whole.options.auto_stable):
        return found
    again = screen(trial.moved, whole.reference, whole.mask, start.screening.water, steps["screen"])
    first, second = (
        0 if each.left_out is None else each.left_out.classes for each in (start.screening, again)
    )
    if np.mean(np.not_equal(first, second)) < OTHER_GROUND:
        return found
    other = whole.without(again.left_out, monitor.still())
    retried, terms = without_systematic(other, start.trial, steps["again"])
    return Reading(other, retried, again, terms) if terms else start
