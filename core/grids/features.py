"""A layer of outlines to measure: their names, groups and overlaps."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..runtime.monitor import Monitor
from .shapes import Shape, ShapeSet

ALL = "All"


def _natural(label: str) -> tuple[float, str]:
    try:
        return float(np.nan_to_num(float(label))), label
    except ValueError:
        return np.inf, label


def graph_of(pairs: Sequence[tuple[int, int]], count: int) -> sparse.csr_matrix:
    """Of `count` things, with these pairs of indices linked."""
    rows, cols = np.array(pairs, int).reshape(-1, 2).T
    return sparse.csr_matrix((np.ones(len(rows)), (rows, cols)), (count, count))


@dataclass(frozen=True)
class Features:
    """Outlines in their layer's order, with areas in m². Where a shape is None, its note says why.

    `groups` has a label for each, or is empty. `overlaps` lists the pairs that overlap, and `union`
    makes one shape, with its area, of those with the given indices.
    """

    shapes: Sequence[Shape | None]
    areas: Sequence[float]
    notes: Sequence[str]
    names: Sequence[str]
    groups: Sequence[str] = ()
    overlaps: Sequence[tuple[int, int]] = ()
    union: Callable[[Sequence[int]], tuple[Shape, float]] | None = field(default=None, repr=False)

    @property
    def measurable(self) -> ShapeSet:
        """Those that have a shape."""
        return ShapeSet([each for each in self.shapes if each is not None])

    @property
    def members(self) -> list[tuple[str, list[int]]]:
        """The name of each total and the indices in it: each group, then all."""
        groups: dict[str, list[int]] = {}
        for n, label in enumerate(self.groups):
            groups.setdefault(label, []).append(n)
        return [
            *sorted(groups.items(), key=lambda item: _natural(item[0])),
            (ALL, list(range(len(self.shapes)))),
        ]

    @cached_property
    def _graph(self) -> sparse.csr_matrix:
        return graph_of(self.overlaps, len(self.shapes) or 1)

    def clusters(self, indices: Sequence[int]) -> list[list[int]]:
        """These features, with those that overlap each other together."""
        found: dict[int, list[int]] = {}
        labels = connected_components(self._graph[list(indices)][:, list(indices)], directed=False)[1]
        for n, label in zip(indices, labels):
            found.setdefault(label, []).append(n)
        return list(found.values())


def left_out_note(measured: int, members: int) -> str:
    """For a total; empty if all its members were measured."""
    return f"{members - measured:,} of {members:,} features could not be measured and are left out" * (
        measured < members
    )


def warn_of_unmeasured(missing: int, count: int, raster: str, monitor: Monitor) -> None:
    """If so many of the features have no result. `raster` is what they should overlap, in a word."""
    sentence = f"{missing:,} of {count:,} features could not be measured; their 'note' says why."
    if missing == count:
        monitor.warn(sentence, "nothing-measured", f"Check that they overlap the {raster}, and their CRS.")
    elif missing:
        monitor.warn(sentence, "unmeasured")
