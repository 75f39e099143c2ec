"""What there is to say of piles: why one has no volume, and the doubts about the others."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from ..runtime.doubts import Doubt
from ..runtime.monitor import Monitor
from ..runtime.wording import per_cent, rounded
from .bases import Base, Yard
from .piles import LEAST_VALID, Pile

# The base is largely a guess with less than the first share of the toe on open ground, or with a σ above the second
# share of the volume.
LEAST_OPEN, MOST_SIGMA = 0.4, 0.25
ENOUGH_VALID, MUCH_RAISED = 0.85, 0.1


def why_not(pile: Pile, base: Base) -> str:
    """Empty if it has a volume."""
    dem = "both DEMs" if base is Base.EARLIER else "the DEM"
    if not pile.valid:
        return f"no valid pixels: outside {dem} or all nodata"
    if pile.valid < LEAST_VALID:
        return f"only {per_cent(pile.valid)} of it has data in {dem}"
    return "" if np.isfinite(pile.volume) else "no ground is seen around it: give a level and an error model"


def _guess(pile: Pile) -> str:
    if not pile.sigmas.ground or pile.unlevel:
        return ""
    if pile.open < LEAST_OPEN:
        return f"the base is largely a guess: {pile.open:.0%} of the toe is on open ground"
    weak = pile.sigmas.ground > MOST_SIGMA * (pile.sides[0] - pile.sides[2])
    return "the base is largely a guess: the ground is uneven beside so low a pile" * weak


def warn_of_piles(yard: Yard, piles: Mapping[int, Pile], monitor: Monitor) -> None:
    """Of the measured ones, by their index."""

    def doubt(key: str, words: Callable[[Pile], str], sentence: str, remedy: str) -> None:
        if notes := tuple((n, note) for n, each in sorted(piles.items()) if (note := words(each))):
            monitor.doubt(Doubt(key, f"{len(notes):,} pile(s) {sentence}", remedy, notes))

    doubt(
        "base-guessed",
        _guess,
        "have a base that is largely a guess. The error bars hold only if the hidden ground is like that nearby.",
        "Give an earlier DEM of the empty yard, or the floor's level.",
    )
    doubt(
        "toe-raised",
        lambda pile: f"{pile.raised:.0%} of the toe is off the ground" * (pile.raised > MUCH_RAISED),
        "lean on something, or have a toe that is drawn up their side. The base comes from the ground beyond.",
        "If the pile goes on outside its toe, widen the toe: only what lies inside is counted.",
    )
    doubt(
        "machine",
        lambda pile: f"an object of {rounded(pile.machines, 2)} m³ on it is left out" * bool(pile.machines),
        "carry something with sheer sides, such as a machine. It is left out of their volumes.",
        "Check their pictures in the report.",
    )
    doubt(
        "voids",
        lambda pile: f"only {per_cent(pile.valid)} valid pixels: the rest is kriged"
        * (pile.valid < ENOUGH_VALID),
        f"have under {ENOUGH_VALID:.0%} valid pixels, or reach beyond the DEM. The rest of their surface is kriged.",
        "Survey them whole, or quote the valid share with the result.",
    )
    doubt(
        "bias",
        lambda pile: "the level is not that of the ground, and the DEM's bias is not in σ"
        * bool(pile.unlevel),
        f"stand on ground that is not at {yard.level or 0:g} m. Nothing shows how well the DEM knows its own height, "
        "so their error bars are too small.",
        "Check the level. If it is right, give the DEM's error model.",
    )
