"""Aligning all surveys jointly: shifts are measured on the links, and each survey gets the one that suits them all."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import numpy as np

from ..alignment.align import align
from ..alignment.pair import AlignOptions
from ..alignment.plane import SUPPORT
from ..alignment.shift import UNMEASURED
from ..estimation.screening import NOTABLE, cell_size
from ..grids.grid import Array, Grid
from ..grids.motion import Motion
from ..grids.sources import Source
from ..grids.stable import Ground, LeftOut, StableMask
from ..model.terms import TURN
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.wording import area_words
from .hat import hat
from .links import Footprints, Link, incidence

Result = TypeVar("Result")

# In pixels: no link's shift is trusted beyond the first, and one that misses by the second is worth a warning.
FINEST, MISCLOSED = 0.003, 0.5
# Ground is left out of every pair if screening finds change there in over this share of the links.
OFTEN = 0.4


class Measured(NamedTuple):
    """A link's `Motion`, the inverse of its shift's covariance, its plane, the NMAD left, and what was screened out."""

    motion: Array
    information: Array
    plane: Array
    nmad: float
    left_out: LeftOut | None


@dataclass(frozen=True)
class Placing:
    """The `dems`, moved onto the one that is the `datum`, and the ground that is stable in all.

    `motions` has a row of a `Motion` for each, and `covariances` that of its position in m². `ranking` starts with the
    most precise. `misplaced` is the covariance of where they all still lie, indexed (survey, axis) twice.
    """

    dems: Sequence[Source]
    mask: StableMask
    datum: int
    motions: Array
    covariances: Array
    ranking: Sequence[int]
    misplaced: Array

    def unknown_shift(self, link: Link) -> Array:
        """The covariance in m² of the shift that may remain between two surveys."""
        (signs,) = incidence([link], len(self.dems))
        return np.einsum("i,iajb,j->ab", signs, self.misplaced, signs)


def over_links(
    footprints: Footprints,
    ranking: Sequence[int],
    work: Callable[[Link, Monitor], Result],
    monitor: Monitor,
) -> dict[Link, Result]:
    """`work` on each link. One that fails gives way to another, if there is one."""
    done: dict[Link, Result] = {}
    failures: dict[Link, InputError] = {}
    todo, names = footprints.links(ranking), footprints.names
    for part in (monitor, monitor.part(1, 1)):
        for link, step in zip(todo, part.split([1] * len(todo))):
            try:
                done[link] = work(link, step.unheard())
            except InputError as error:
                # Its traceback would keep the pair's rasters in memory.
                failures[link] = InputError(str(error))
        barred = list(failures)
        todo = [each for each in footprints.links(ranking, barred) if each not in done] if barred else []
    footprints.require_joined(list(done), failures)
    for (i, j), failure in failures.items():
        monitor.warn(
            f"'{names[i]}' and '{names[j]}' are compared through the other DEMs alone. {failure}",
            "pair-skipped",
        )
    return dict(sorted(done.items()))


def _measure(
    dem: Source, reference: Source, mask: StableMask, options: AlignOptions, monitor: Monitor
) -> Measured:
    found, grid = align(dem, reference, mask, options, monitor), dem.grid
    to_metres, shift = grid.to_metres, found.measured
    turn = next((each.coefficients[2:] for each in found.record.terms if each.kind == TURN), np.zeros(2))
    # A direction that could not be measured has no variance on record.
    variances, axes = np.linalg.eigh(to_metres @ shift.covariance @ to_metres.T)
    weights = (np.arange(2) >= 2 - shift.directions) / (variances.clip(0) + (FINEST * grid.pixel) ** 2)
    return Measured(
        np.r_[to_metres @ shift.pixels, turn],
        axes * weights @ axes.T,
        found.record.terms[0].coefficients,
        found.nmad_after,
        found.record.left_out,
    )


def _normal(design: Array, information: Array) -> Array:
    """The inverse covariance of the surveys' positions, with two rows for each, from that of the links."""
    return np.einsum("ei,ej,eab->iajb", design, design, information).reshape(2 * design.shape[1], -1)


def closed_shifts(
    design: Array, shifts: Array, information: Array, vague: float = np.inf
) -> tuple[Array, Array]:
    """Each survey's shift from the links', about their mean, and the covariance, indexed (survey, axis) twice.

    A link that the others contradict loses its weight. Links that each measure one direction, never quite the same,
    would fix the other to within hundreds of pixels. So what has a σ over `vague`, and far over any link's, stays 0.
    """
    count, trust = design.shape[1], np.ones(len(design))
    own = np.linalg.eigvalsh(information)
    least = min(vague**-2, own[own > 1e-9 * own[:, 1:]].min(initial=np.inf) / count**2)
    for _ in range(20):
        weights = information * trust[:, None, None]
        values, axes = np.linalg.eigh(_normal(design, weights))
        known = values > max(least, 1e-11 * values[-1])
        inverse = axes[:, known] / values[known] @ axes[:, known].T
        found = (inverse @ np.einsum("ei,eab,eb->ia", design, weights, shifts).ravel()).reshape(count, 2)
        misses = shifts - design @ found
        trust = 1 / (1 + np.einsum("ea,eab,eb->e", misses, information, misses) / SUPPORT)
    return found, inverse.reshape(count, 2, count, 2)


def _misplaced(design: Array, information: Array, unapplied: Array, pixel: float) -> Array:
    """From the shifts that were measured and left out, and what the links leave of a prior on each position."""
    normal = _normal(design, information)
    unseen = np.linalg.inv(normal + np.eye(len(normal)) * 2 / (UNMEASURED * pixel) ** 2)
    return (unseen + np.outer(unapplied, unapplied)).reshape(*unapplied.shape, *unapplied.shape)


def _closed(design: Array, values: Array, weights: Array) -> Array:
    return np.linalg.lstsq(design * weights[:, None], values * weights[:, None], rcond=None)[0]


def _central(positions: Array, planes: Array, ranking: Sequence[int]) -> int:
    """The survey that lies nearest to all the others, across and in height alike."""
    total = np.zeros(len(ranking))
    for values in (positions, planes * [1, 12**-0.5, 12**-0.5]):
        distances = np.linalg.norm(values[:, None] - values, axis=2).sum(axis=1)
        total += distances / (distances.min() + 1e-9)
    return min(ranking, key=lambda n: round(total[n], 2))


def _lasting_change(measured: dict[Link, Measured], grid: Grid, monitor: Monitor) -> LeftOut | None:
    """Change that shows over the longest time, or in many links. Between two close dates it could pass for error."""
    screened = {link: each.left_out.classes for link, each in measured.items() if each.left_out is not None}
    if not screened:
        return None
    longest = screened.get(max(measured, key=lambda link: link[1] - link[0]), np.uint8(0))
    worst, count = np.zeros((), np.uint8), np.zeros(())
    for each in screened.values():
        worst, count = np.maximum(worst, each), count + (each > Ground.WATER)
    classes, size = (worst * ((longest > Ground.WATER) | (count > OFTEN * len(measured)))), cell_size(grid)
    if not classes.any():
        return None
    sentence = (
        f"{area_words(np.count_nonzero(classes) * (size * grid.pixel) ** 2)} changed over the series, and are left out "
        "of the stable ground at every date."
    )
    if np.mean(classes > 0) > NOTABLE:
        monitor.warn(sentence, "change-left-out", "Check the map of rates for more, and mask it.")
    else:
        monitor.info(sentence)
    return LeftOut(classes, (0.0, 0.0), (size, size))


def _warn(measured: dict[Link, Measured], misses: Array, dems: Sequence[Source], monitor: Monitor) -> None:
    for n, dem in enumerate(dems):
        if not any(each.information.any() for link, each in measured.items() if n in link):
            monitor.warn(
                f"The horizontal shift of '{dem.name}' cannot be measured, and is left out: the stable terrain shows "
                "no relief that it has in common with the others.",
                "shift-unmeasured",
            )
    sizes = np.linalg.norm(misses, axis=1) * [each.information.any() for each in measured.values()]
    i, j = list(measured)[int(np.argmax(sizes))]
    sentence = (
        f"The shifts close around every triangle. That of '{dems[j].name}' on '{dems[i].name}' gave way most, "
        f"by {sizes.max():.2g} m."
    )
    if sizes.max() > MISCLOSED * dems[0].grid.pixel:
        monitor.warn(sentence, "alignment-weak", "More stable relief would help.")
    else:
        monitor.info(sentence)


def place(
    dems: Sequence[Source], mask: StableMask, footprints: Footprints, options: AlignOptions, monitor: Monitor
) -> Placing:
    """For three surveys or more, in the order of their dates. Each is resampled once, or not at all."""
    count, grid = len(dems), dems[0].grid
    measured = over_links(
        footprints,
        footprints.by_cover,
        lambda link, part: _measure(dems[link[1]], dems[link[0]], mask, options, part),
        monitor,
    )
    motions, information, planes, spreads = (
        np.array([each[n] for each in measured.values()]) for n in range(4)
    )
    design, variances = incidence(list(measured), count), spreads**2 + 1e-12
    ranking = np.argsort(hat(list(measured), variances[None], 0.05, np.ones(count)).variances[0]).tolist()
    shifts, covariance = closed_shifts(design, motions[:, :2], information, UNMEASURED * grid.pixel)
    if options.shift:
        _warn(measured, motions[:, :2] - design @ shifts, dems, monitor)
    own = np.column_stack([shifts, _closed(design, motions[:, 2:], variances**-0.5)])
    reach = np.array([1, 1, grid.diagonal / 4, grid.diagonal / 4])
    datum = _central(own * reach, _closed(design, planes, variances**-0.5), ranking)

    own, covariances = own - own[datum], np.zeros((count, 2, 2))
    for n in range(count):
        # The links share their surveys' errors, so two of them are worth about one.
        between = 2 * (
            covariance[n, :, n]
            + covariance[datum, :, datum]
            - covariance[n, :, datum]
            - covariance[datum, :, n]
        )
        own[n, 2:] *= np.abs(own[n, 2:] * reach[2:]).max() > 0.02 * grid.pixel
        if own[n, 2:].any() or own[n, :2] @ np.linalg.pinv(between) @ own[n, :2] > SUPPORT:
            covariances[n] = between / 2
        else:
            own[n] = 0
    moved = [dem.moved(Motion(*each.tolist())) if each.any() else dem for dem, each in zip(dems, own)]
    monitor.assume(
        f"Positions and heights are those of '{dems[datum].name}', which lies nearest to all the others."
    )
    misplaced = _misplaced(design, information, shifts - own[:, :2], grid.pixel) * options.shift
    stable = mask.without(_lasting_change(measured, grid, monitor))
    return Placing(moved, stable, datum, own, covariances, ranking, misplaced)
