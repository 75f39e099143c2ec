"""The variables that noise may depend on, and the forms of that dependence (eqs. 4, 5 and 18)."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..grids.grid import Array

HEIGHT, STACK, HEIGHT_ERROR, OTHER = "height", "stack count", "height error", "other"
_SYMBOLS = {HEIGHT: "Z", STACK: "N", HEIGHT_ERROR: "HEM"}
# The paper's resolution in each variable, for grouping. Others are resolved to a twentieth of their range.
_RESOLUTIONS = {HEIGHT: 100.0, STACK: 1.0}

# A term is a product of (variable's number, power); a form is a sum of terms, the first of them constant.
Term = tuple[tuple[int, int], ...]
Form = tuple[Term, ...]
CONSTANT: Form = ((),)


@dataclass(frozen=True)
class Variable:
    """One variable's `role`, its name for the user, and its pixels in each patch (a row for each)."""

    role: str
    name: str
    pixels: Array

    @property
    def symbol(self) -> str:
        """What stands for it in a formula."""
        return _SYMBOLS.get(self.role, f"[{self.name}]")

    @property
    def resolution(self) -> float:
        """Patches that differ by less than this count as alike."""
        return _RESOLUTIONS.get(self.role, float(np.ptp(self.pixels)) / 20 or 1.0)


def term_name(term: Term, variables: Sequence[Variable]) -> str:
    """A term as the paper writes it, such as Z²/N."""
    above = "·".join(variables[k].symbol + "²" * (power == 2) for k, power in term if power > 0)
    return (above or "1") + "".join(f"/{variables[k].symbol}" for k, power in term if power < 0)


def term_values(term: Term, values: Sequence[Array]) -> Array:
    """A term's value, from an array for each variable."""
    product = np.ones(values[0].shape)
    for number, power in term:
        product *= values[number].astype(np.float64) ** power
    return product


def paper_forms(variables: Sequence[Variable]) -> list[Form]:
    """The six forms in stack count and height, and the height-error form, as far as the variables allow."""
    number = {variable.role: k for k, variable in enumerate(variables)}
    heights = [((number[HEIGHT], power),) for power in (1, 2)]
    forms: list[Form] = [CONSTANT, *(((), height) for height in heights)]
    if STACK in number:
        stack = ((number[STACK], -1),)
        forms.insert(1, ((), stack))
        forms += [((), stack, height, height + stack) for height in heights]
    if HEIGHT_ERROR in number:
        forms.append(((), ((number[HEIGHT_ERROR], 2),)))
    return forms


def extensions(form: Form, variables: Sequence[Variable]) -> list[Form]:
    """The form plus one variable it lacks: a user's raster x as x, x², x + x² or 1/x, or else HEM²."""
    used, forms = {number for term in form for number, _ in term}, []
    for number, variable in enumerate(variables):
        choices: list[tuple[int, ...]] = []
        if variable.role == OTHER:
            choices = [(1,), (2,), (1, 2), *[(-1,)] * bool(variable.pixels.min() > 0)]
        elif variable.role == HEIGHT_ERROR:
            choices = [(2,)]
        if number not in used:
            forms += [(*form, *(((number, power),) for power in powers)) for powers in choices]
    return forms
