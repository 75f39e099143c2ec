"""What a pattern of error that the bars leave out would add to each polygon's mean, after alignment and correction."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..estimation.differences import StableDifferences
from ..grids.features import Features
from ..grids.grid import Array, Window, known, only, summed
from ..grids.shapes import Shape
from ..grids.sources import Source, cell_sums, held
from ..grids.stacks import WindowStack, by_groups
from ..linear.corrected_sums import CorrectionTerm
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.wording import listed
from .correction import cell_factor
from .inventory import Inventory

# In σ of the mean: the effect that is worth a doubt.
MATTERS = 1.0


def _taken_off(
    bias: Source, stable: StableDifferences, term: CorrectionTerm | None, monitor: Monitor
) -> tuple[float, Source | None]:
    """What alignment alone takes off the bias, leaving its tilt aside, and what the correction does."""

    def layers(window: Window) -> Sequence[Array]:
        used = stable.holds(window, stable.unmasked.read(window))
        return used, only(known(bias.read(window))[0], used)

    count, total = cell_sums(bias.grid, layers, cell_factor(bias.grid), monitor)
    level = float(total.sum() / count.sum())
    if term is None:
        return level, None
    field = term.kriging.field(term.kriging.means(total / np.maximum(count, 1)))
    return level, term.cells.source(field, bias.grid, "")


def effects(
    bias: Source,
    stable: StableDifferences,
    term: CorrectionTerm | None,
    shapes: dict[int, Shape],
    monitor: Monitor,
) -> dict[int, Array]:
    """In metres, what the bias adds to each shape's mean: without the correction, and with it."""
    steps = monitor.steps(bias=1, stable=2, shapes=1)
    bias = held(bias, steps["bias"])
    level, kriged = _taken_off(bias, stable, term, steps["stable"])

    def sums(stack: WindowStack) -> Array:
        shares, own = stack.shares * np.isfinite(stack.read(stable.unmasked)), stack.read(bias)
        left = [own - level, own - (stack.read(kriged) if kriged else level)]
        return np.column_stack([shares.sum(axis=(1, 2)), *(summed(shares, known(each)[0]) for each in left)])

    def of_group(group: dict[int, Shape], part: Monitor) -> dict[int, Array]:
        if len(group) > 1:
            found = sums(WindowStack.of_shapes(list(group.values())))
        else:
            (shape,) = group.values()
            tiles = shape.window.clipped(bias.grid.whole).tiles()
            found = np.sum(
                list(run_pieces(lambda t: sums(WindowStack.of([(shape.shares, t)])), tiles, part)), axis=0
            )
        return dict(zip(group, found[:, 1:] / np.maximum(found[:, :1], 1e-9)))

    return by_groups(of_group, shapes, bias.grid, steps["shapes"])


class Exceeded(NamedTuple):
    """The features, by index, and the totals, by name, whose σ is exceeded; and each pattern's effect on them."""

    features: dict[int, Array]
    totals: list[tuple[str, Array]]

    @property
    def words(self) -> str:
        """How many there are of each; empty if none."""
        kinds = ((self.features, "feature"), (self.totals, "total"))
        return listed([f"{len(each):,} {kind}(s)" for each, kind in kinds if each]) if any(self) else ""


@dataclass(frozen=True)
class MeasuredFeatures:
    """The features with their results, and the stable ground and the correction that those rest on."""

    features: Features
    inventory: Inventory
    stable: StableDifferences
    term: CorrectionTerm | None

    def exceeded_by(self, patterns: Sequence[Source], monitor: Monitor) -> Exceeded:
        """Where the effects of independent patterns, in quadrature, are more than σ."""
        changes = [row.change for row in self.inventory.features]
        shapes = {
            n: each for n, each in enumerate(self.features.shapes) if each and changes[n].sums is not None
        }
        found = [
            effects(each, self.stable, self.term, shapes, part)
            for each, part in zip(patterns, monitor.split([1] * len(patterns)))
        ]
        moved = {
            n: np.array([each[n][0 if changes[n].uncorrected else 1] for each in found])
            for n in sorted(found[0])
        }
        totals = []
        for (name, members), row in zip(self.features.members, self.inventory.totals):
            if some := [n for n in members if n in moved]:
                effect = np.average([moved[n] for n in some], axis=0, weights=[changes[n].area for n in some])
                if np.linalg.norm(effect) > MATTERS * row.change.sigma:
                    totals.append((name, effect))
        return Exceeded(
            {n: each for n, each in moved.items() if np.linalg.norm(each) > MATTERS * changes[n].sigma},
            totals,
        )
