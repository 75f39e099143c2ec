"""Catching two sets of heights that are in different units."""

from __future__ import annotations

import numpy as np

from ..grids.grid import Array
from ..runtime.errors import InputError

UNIT_RATIOS = {
    1 / 0.3048: "feet",
    10: "decimetres",
    30.48: "centimetres against feet",
    100: "centimetres",
    1000: "millimetres",
}


def require_one_unit(names: tuple[str, str], first: Array, second: Array) -> None:
    """Stop if heights of the same places agree in shape, but their reliefs differ as units do."""
    heights = np.array([first, second])
    reliefs = np.diff(np.percentile(heights, [10, 90], axis=1), axis=0)[0]
    if reliefs.min() <= 0 or np.corrcoef(np.argsort(np.argsort(heights)))[0, 1] < 0.8:
        return
    larger, smaller = names if reliefs[0] > reliefs[1] else names[::-1]
    ratio = reliefs.max() / reliefs.min()
    for factor, unit in UNIT_RATIOS.items():
        if abs(np.log(ratio / factor)) < 0.2:
            raise InputError(
                f"The relief of '{larger}' is {ratio:.3g} times that of '{smaller}', so their heights are in "
                f"different units (probably {unit}). Set each one's vertical unit in the advanced parameters."
            )
