"""Which surveys to compare: a few partners each, so that the work grows only as their number does."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..estimation.differences import LEAST_PIXELS
from ..grids.features import graph_of
from ..grids.grid import Array, Window
from ..grids.shapes import Shape, coverage
from ..grids.sources import Computed, Source, cell_sums, factor_for, require_data
from ..grids.stable import StableMask
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.wording import listed

Link = tuple[int, int]

CELLS = 128
# One more partner must cover this share of a survey's ground that the others do not, or this share of a polygon.
OF_GROUND, OF_POLYGON = 0.05, 0.3
MOST_PARTNERS = 3
# A better survey is preferred as long as it covers this share of what the widest would.
NEARLY = 0.8
# The first and last surveys are compared if they share this much of the stable ground.
LONGEST_SHARE = 0.2


def incidence(links: Sequence[Link], count: int) -> Array:
    """The matrix that takes a value for each survey to each link's later minus its earlier."""
    return np.eye(count)[[j for _, j in links]] - np.eye(count)[[i for i, _ in links]]


def seen_twice(dems: Sequence[Source]) -> Source:
    """0 where two surveys or more have a height, and NaN elsewhere."""
    return Computed(
        dems[0].grid,
        lambda window: np.where(
            sum(np.isfinite(each.read(window)) for each in dems) > np.ones(()), 0.0, np.nan
        ),
        dems[0].name,
    )


def groups(links: Sequence[Link], count: int) -> Array:
    """A label for each survey, shared by those that a chain of links joins."""
    return connected_components(graph_of(links, count), directed=False)[1]


@dataclass(frozen=True)
class Footprints:
    """On coarse cells: the `shares` that each survey has data in, and what a cell is `worth`, with 1 worth a partner.

    `stable` is about how many stable pixels each two surveys have in common, and `areas` each one's in m².
    """

    names: Sequence[str]
    shares: Array
    worth: Array
    stable: Array
    areas: Array

    @classmethod
    def of(
        cls, dems: Sequence[Source], mask: StableMask, shapes: Sequence[Shape], monitor: Monitor
    ) -> Footprints:
        """In one pass over each. A survey that meets no other stops the run."""
        grid, parts = dems[0].grid, monitor.split([1] * (len(dems) + 1))
        factor = factor_for(grid, CELLS)

        def counted(dem: Source, part: Monitor) -> Array:
            def layers(window: Window) -> list[Array]:
                valid = np.isfinite(dem.read(window))
                return [valid, valid & mask.read(window)]

            return cell_sums(grid, layers, factor, part).astype(np.float32)

        counts = np.array([counted(dem, part) for dem, part in zip(dems, parts)])
        valid, stable = counts.reshape(len(dems), 2, -1).swapaxes(0, 1)
        for dem, own in zip(dems, valid):
            if not own.any():
                require_data(dem, monitor)
            if not np.minimum(own, valid.sum(axis=0) - own).any():
                raise InputError(
                    f"'{dem.name}' overlaps none of the other DEMs: 0 of its pixels with data are in another. Check "
                    "its CRS and nodata value, or leave it out."
                )
        worth = np.full(valid.shape[1], factor**2 / OF_GROUND / np.median(valid.sum(axis=1)))
        if shapes:
            weights = np.repeat(
                [1 / max(each.pixels / factor**2, 1e-9) for each in shapes], [len(s.edges) for s in shapes]
            )
            edges = np.concatenate([each.edges for each in shapes]) / factor
            worth += coverage(edges, Window(0, 0, *counts.shape[2:]), weights).ravel() / OF_POLYGON
        shared = np.array([np.minimum(own, stable).sum(axis=1) for own in stable])
        names = [each.name for each in dems]
        return cls(names, valid / factor**2, worth, shared, valid.sum(axis=1, dtype=float) * grid.pixel**2)

    @property
    def by_cover(self) -> list[int]:
        """The surveys from the widest on; those alike from the middle date outwards."""
        cover, count = self.shares @ self.worth, len(self.names)
        return sorted(range(count), key=lambda n: (cover[n] < NEARLY * cover.max(), abs(n - count / 2 + 0.6)))

    def _partners(self, survey: int, better: Sequence[int]) -> list[int]:
        """The best of the `better` surveys that cover it between them."""
        found: list[int] = []
        left = self.shares[survey]
        while better and len(found) < MOST_PARTNERS:
            gains = np.minimum(left, self.shares[list(better)]) @ self.worth
            if found and gains.max() < 1:
                break
            found.append(better[int(np.argmax(gains >= NEARLY * gains.max()))])
            left, better = np.maximum(left - self.shares[found[-1]], 0), [n for n in better if n != found[-1]]
        return found

    def links(self, ranking: Sequence[int], barred: Sequence[Link] = ()) -> list[Link]:
        """Triangles: each survey with the one before it, and with the first in the `ranking` that cover it."""
        count, meets = len(ranking), self.stable >= LEAST_PIXELS
        for i, j in [*barred, *zip(range(count), range(count))]:
            meets[i, j] = meets[j, i] = False
        pairs = [each for each in itertools.combinations(ranking[:3], 2) if meets[each]]
        # The longest time shows slow change best.
        pairs += [(0, count - 1)] * bool(
            meets[0, -1] and self.stable[0, -1] > LONGEST_SHARE * self.stable.max()
        )
        for place, survey in enumerate(ranking):
            partners = self._partners(survey, [n for n in ranking[:place] if meets[survey, n]])
            pairs += [(survey, n) for n in (*partners, *np.flatnonzero(meets[survey, :survey])[-1:].tolist())]
        found = {(min(each), max(each)) for each in pairs}
        for survey in ranking:
            others = [(min(survey, n), max(survey, n)) for n in ranking if meets[survey, n]]
            if len(found.intersection(others)) < 2:
                found.update([each for each in others if each not in found][:1])
        while (labels := groups(sorted(found), count)).any():
            across = self.stable * meets * (labels[:, None] != labels)
            if not across.any():
                break
            i, j = sorted(divmod(int(np.argmax(across)), count))
            found.add((i, j))
        return sorted(found)

    def require_joined(self, links: Sequence[Link], failures: dict[Link, InputError]) -> None:
        """Stop if the links leave some surveys apart from the rest."""
        labels = groups(links, len(self.names))
        apart = np.flatnonzero(labels != np.bincount(labels).argmax()).tolist()
        if not apart:
            return
        names = listed([f"'{self.names[n]}'" for n in apart])
        reason = next((str(error) for link, error in failures.items() if set(link) & set(apart)), None)
        raise InputError(
            f"{names} cannot be compared with the other DEMs. "
            + (
                reason
                or f"They share under {LEAST_PIXELS} stable pixels. Mask less terrain, or run them apart."
            )
        )
