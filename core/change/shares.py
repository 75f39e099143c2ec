"""One pair's share of the totals of a region that many pairs cover."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..grids.features import Features
from ..runtime.monitor import Monitor
from .dates import Period
from .inventory import Inventory
from .measuring import Piece
from .volumes import Propagator


def pair_shares(
    inventory: Inventory,
    features: Features,
    groups: Sequence[str],
    links: Mapping[int, float],
    monitor: Monitor,
) -> dict[str, tuple[float, float]]:
    """For each group, and for all under "": what the pair adds to the variance of the volume's rate, in (m³ a year)².

    That is the variance of its own features, and their covariance with those that other pairs own. `links` lists
    the latter, each with the share of this pair's errors that its owner has too, signed, over its owner's years.
    """
    (years, doubt), shares = inventory.period or Period(1.0), {}
    pieces = {
        n: Piece(shape, row.change)
        for n, (shape, row) in enumerate(zip(features.shapes, inventory.features))
        if shape is not None and row.change.sums is not None
    }
    for group in sorted({"", *groups}):
        members = [n for n in pieces if group in ("", groups[n])]
        if not (own := [pieces[n] for n in members if n not in links]):
            continue
        whole = len(own) == len(pieces)
        total = inventory.totals[-1].change if whole else inventory.measurer.total(own, monitor)[0]
        others = [(pieces[n], links[n] * years) for n in members if links.get(n)]
        shared = _covariance(inventory.measurer.propagator, own, others, monitor)
        shares[group] = (
            (total.volume_sigma**2 + (total.volume * doubt / years) ** 2) / years**2,
            shared / years**2,
        )
    return shares


def _covariance(
    propagator: Propagator, own: Sequence[Piece], others: Sequence[tuple[Piece, float]], monitor: Monitor
) -> float:
    """Of the volume of the first, and a weighted sum of what is seen here of the others. It comes from variances."""

    def variance(pieces: Sequence[Piece]) -> float:
        shapes, changes = zip(*pieces)
        return propagator.total(shapes, changes, monitor).volume_sigma ** 2

    first, total = [_over(each, each.change.area * each.change.counted) for each in own], 0.0
    # Shares of pixels cannot be negative, so each sign has its turn.
    for sign in (1, -1):
        second = [
            _over(each, sign * weight * each.change.summed_area)
            for each, weight in others
            if sign * weight > 0
        ]
        if second:
            total += sign * (variance(first + second) - variance(first) - variance(second)) / 2
    return total


def _over(piece: Piece, area: float) -> Piece:
    return Piece(piece.shape, replace(piece.change, area=area))
