"""Polygons that follow a kind of ground which is biased, as an outline follows a gully or a stand of trees.

The variogram holds such a bias only as far as a polygon that is placed at random would meet it. Nor does the correction
help: it takes off the bias of the ground around, which is of another kind.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..alignment.ground_biases import GroundBias
from ..estimation.differences import StableDifferences
from ..grids.features import Features
from ..grids.grid import Array, Window, known, only, summed
from ..grids.shapes import Shape
from ..grids.sources import Source, cell_sums, held
from ..grids.stacks import WindowStack, by_groups
from ..linear.corrected_sums import CorrectionTerm
from ..runtime.doubts import Doubt
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.wording import listed, rounded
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


def warn_of_bias(
    bias: GroundBias,
    stable: StableDifferences,
    term: CorrectionTerm | None,
    measured: tuple[Features, Inventory],
    monitor: Monitor,
) -> None:
    """A doubt if the bias moves the mean of a feature, or of a total, by more than its σ."""
    features, inventory = measured
    changes = [row.change for row in inventory.features]
    shapes = {n: each for n, each in enumerate(features.shapes) if each and changes[n].sums is not None}
    moved = {
        n: float(plain if changes[n].uncorrected else corrected)
        for n, (plain, corrected) in effects(bias.source, stable, term, shapes, monitor).items()
    }
    notes = tuple(
        (n, f"a bias with {bias.with_} may account for {rounded(moved[n], 2)} m")
        for n in sorted(moved)
        if abs(moved[n]) > MATTERS * changes[n].sigma
    )
    totals = []
    for (name, members), row in zip(features.members, inventory.totals):
        if some := [n for n in members if n in moved]:
            effect = float(np.average([moved[n] for n in some], weights=[changes[n].area for n in some]))
            if abs(effect) > MATTERS * row.change.sigma:
                totals.append((name, effect))
    if not (notes or totals):
        monitor.info(f"{bias.statement} That moves no polygon's mean by more than its σ.")
        return
    counts = [f"{len(each):,} {kind}(s)" for each, kind in ((notes, "feature"), (totals, "total")) if each]
    sentence = f"{bias.statement} That bias is not in the error bars, and exceeds the σ of {listed(counts)}."
    if totals:
        sentence += (
            f" It may account for {rounded(totals[-1][1], 2)} m of the mean change of '{totals[-1][0]}'."
        )
    monitor.doubt(Doubt("bias", sentence, bias.remedy, notes))
