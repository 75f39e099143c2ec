"""Robust weighted regression of the groups' estimates, and the choice of its form (step 8 of Algorithm 1)."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..grids.grid import Array
from .forms import CONSTANT, Form, Term, Variable, extensions, paper_forms, term_name, term_values
from .groups import Groups

BISQUARE = 4.685
# Each further term must lower χ² by this much in all, and by this much per group. The first guards against
# chance, the second against effects of a few per cent, which a slight misfit of the terrain can cause.
TERM_COST = 12.0
TERM_COST_PER_GROUP = 0.1
GROUPS_PER_TERM = 8


@dataclass(frozen=True)
class Regression:
    """One form fitted to the groups' `estimates`, whose Cramér–Rao bounds (1σ) are `bounds`.

    `errors` are the coefficients' standard errors, `scatter` is the robust spread of the residuals in
    units of the bounds.
    """

    form: Form
    names: tuple[str, ...]
    coefficients: Array
    errors: Array
    design: Array
    estimates: Array
    bounds: Array
    scatter: float

    @property
    def name(self) -> str:
        """The form as the paper writes it."""
        return " + ".join(self.names)

    @property
    def residuals(self) -> Array:
        """Estimates less predictions."""
        return self.estimates - self.design @ self.coefficients

    def misfit(self, scatter: float) -> float:
        """The robust counterpart of χ², for residuals that scatter this many times their bounds."""
        ratio = np.minimum((self.residuals / (self.bounds * scatter * BISQUARE)) ** 2, 1)
        return float((1 - (1 - ratio) ** 3).sum() * BISQUARE**2 / 3)

    def r_squared(self, constant: Regression, scatter: float) -> float:
        """The paper's generalised R², against the fit of a constant, with bounds widened by `scatter`."""
        gain = constant.misfit(scatter) - self.misfit(scatter)
        return float(-np.expm1(-max(gain, 0) / len(self.estimates)))


class Designs:
    """The mean of any term over each patch, worked out once."""

    def __init__(self, variables: Sequence[Variable]) -> None:
        self.variables = variables
        self._means: dict[Term, Array] = {}
        self._ranges = [np.linspace(each.pixels.min(), each.pixels.max(), 5) for each in variables]

    def of_patches(self, form: Form) -> Array:
        """A row for each patch and a column for each term."""
        for term in form:
            if term not in self._means:
                self._means[term] = term_values(term, [each.pixels for each in self.variables]).mean(axis=1)
        return np.column_stack([self._means[term] for term in form])

    def of_extremes(self, form: Form) -> Array:
        """The same for a lattice over the ranges of the form's variables."""
        used = {number for term in form for number, _ in term}
        axes = [values if number in used else values[:1] for number, values in enumerate(self._ranges)]
        lattice = list(np.array(list(itertools.product(*axes))).T)
        return np.column_stack([term_values(term, lattice) for term in form])


def robust_fit(
    design: Array, estimates: Array, bounds: Array, extremes: Array
) -> tuple[Array, Array, float] | None:
    """Coefficients, their errors and the scatter, by bisquare weights; None if the terms are not independent.

    A variance cannot be negative, so the prediction is held above a floor at the rows of `extremes`.
    """
    norms = np.linalg.norm(design / bounds[:, None], axis=0)
    if not norms.all():
        return None
    rows, targets, extremes = design / bounds[:, None] / norms, estimates / bounds, extremes / norms
    if np.linalg.cond(rows) > 1e6:
        return None
    floor = max(np.quantile(estimates, 0.05) / 4, np.median(bounds) / 20)
    weights, held = np.ones(len(rows)), np.zeros(len(extremes), bool)
    for _ in range(20):
        normal = rows.T @ (rows * weights[:, None]) + 1e-12 * np.eye(len(norms))
        stiff = extremes[held].T * 100 / floor
        solution = np.linalg.solve(
            normal + stiff @ stiff.T, rows.T @ (weights * targets) + 100 * stiff.sum(axis=1)
        )
        lowest = (extremes @ solution).argmin()
        held[lowest] |= extremes[lowest] @ solution < floor / 2
        residuals = targets - rows @ solution
        scatter = max(1.4826 * float(np.median(np.abs(residuals))), 1.0)
        weights = np.maximum(1 - (residuals / (BISQUARE * scatter)) ** 2, 0) ** 2
    if (extremes @ solution).min() <= 0:
        return None
    return solution / norms, scatter * np.sqrt(np.diag(np.linalg.inv(normal))) / norms, scatter


def select(designs: Designs, groups: Groups, estimates: Array, bounds: Array) -> list[Regression]:
    """Every form that can be fitted, the constant first and the chosen one last."""
    fits: dict[Form, Regression] = {}

    def best_with(forms: Sequence[Form]) -> Form:
        for form in forms:
            if form == CONSTANT or (form not in fits and groups.count >= GROUPS_PER_TERM * len(form)):
                design = np.column_stack([groups.means(column) for column in designs.of_patches(form).T])
                if found := robust_fit(design, estimates, bounds, designs.of_extremes(form)):
                    names = tuple(term_name(term, designs.variables) for term in form)
                    fits[form] = Regression(form, names, *found[:2], design, estimates, bounds, found[2])
        scatter = min(each.scatter for each in fits.values())
        cost = TERM_COST + TERM_COST_PER_GROUP * groups.count
        return min(fits, key=lambda form: fits[form].misfit(scatter) + cost * len(form))

    chosen = best_with(paper_forms(designs.variables))
    for _ in designs.variables:
        chosen = best_with(extensions(chosen, designs.variables))
    return [*fits.values(), fits[chosen]]
