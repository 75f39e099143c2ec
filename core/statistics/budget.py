"""Where the error of a total comes from, and what would narrow it most."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array


class Cause(NamedTuple):
    """A source of error: its output field, its name, and what would shrink it."""

    field: str
    name: str
    remedy: str


OF_DENSITY = Cause("pc_density", "Density", "measure the density")


@dataclass(frozen=True)
class Budget:
    """The variance of a volume or a mass from each of some causes."""

    causes: Sequence[Cause]
    variances: Array

    @property
    def shares(self) -> Array:
        """Of the variance, in per cent."""
        return 100 * self.variances / (self.variances.sum() or np.nan)

    @property
    def advice(self) -> str:
        """One sentence.

        >>> Budget([OF_DENSITY] * 2, np.array([1.0, 3])).advice.split(": ")[1]
        'without that source (75% of the variance) it would be 50% narrower.'
        """
        if not self.variances.sum() > 0:
            return "The error bar has no width to narrow."
        largest = int(np.argmax(self.variances))
        share = self.shares[largest] / 100
        return (
            f"To narrow the bar most, {self.causes[largest].remedy}: without that source ({share:.0%} of the variance) "
            f"it would be {1 - max(1 - share, 0) ** 0.5:.0%} narrower."
        )


def share_columns(budgets: Sequence[Budget]) -> dict[str, list[float]]:
    """An output field for each cause, and a row for each budget."""
    shares = np.array([each.shares for each in budgets]).T
    return {cause.field: each.tolist() for cause, each in zip(budgets[0].causes, shares)}
