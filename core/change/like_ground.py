"""Polygons that follow a kind of ground which is biased, as an outline follows a gully or a stand of trees.

The variogram holds such a bias only as far as a polygon that is placed at random would meet it. Nor does the correction
help: it takes off the bias of the ground around, which is of another kind.
"""

from __future__ import annotations

from ..alignment.ground_biases import GroundBias
from ..runtime.doubts import Doubt
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from .effects import MeasuredFeatures


def warn_of_bias(bias: GroundBias, measured: MeasuredFeatures, monitor: Monitor) -> None:
    """A doubt if the bias moves the mean of a feature, or of a total, by more than its σ."""
    found = measured.exceeded_by([bias.source], monitor)
    if not found.words:
        monitor.info(f"{bias.statement} That moves no polygon's mean by more than its σ.")
        return
    sentence = f"{bias.statement} That bias is not in the error bars, and exceeds the σ of {found.words}."
    for name, (effect,) in found.totals[-1:]:
        sentence += f" It may account for {rounded(float(effect), 2)} m of the mean change of '{name}'."
    notes = tuple(
        (n, f"a bias with {bias.with_} may account for {rounded(float(effect), 2)} m")
        for n, (effect,) in found.features.items()
    )
    monitor.doubt(Doubt("bias", sentence, bias.remedy, notes))
