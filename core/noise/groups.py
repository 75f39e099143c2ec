"""Noise-informative groups of patches with similar predictors (steps 6 and 7 of Algorithm 1)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..grids.grid import Array

HOMOGENEITY = 0.125
GROUP_SIZE = 15
# A cell is not split into halves too small to fill a group.
LEAST_CELL = 30


def cells(predictors: Array) -> list[Array]:
    """Patches with similar predictors. Each column is one predictor, in units of its resolution."""
    done, pending = [], [np.arange(len(predictors))]
    while pending:
        members = pending.pop()
        spread = np.ptp(predictors[members], axis=0)
        if spread.max() < 1 or len(members) < 2 * LEAST_CELL:
            done.append(members)
        else:
            pending += np.array_split(
                members[np.argsort(predictors[members, spread.argmax()], kind="stable")], 2
            )
    return done


def informative(information: Array, size: int = GROUP_SIZE) -> Array:
    """Which patches would, with `size` of their like, have a homogeneity index below `HOMOGENEITY`.

    A patch's own index is 1/√information.
    """
    return information * size > HOMOGENEITY**-2


def label_groups(alike: list[Array], information: Array) -> Array:
    """The group of each patch, or −1. In each cell, patches join until they are homogeneous.

    Rough ones join too, and count by their information. They are not sorted by it first: a patch's index goes with
    its estimate, so sorted groups scatter more than their bounds allow, and show trends that are not there.
    """
    labels, count, members, total = np.full(len(information), -1), 0, [], 0.0
    # Cells are in order of likeness, so what one leaves over starts the first group of the next.
    order = np.concatenate(alike)
    for patch in order[information[order] > 0].tolist():
        members.append(patch)
        total += information[patch]
        if total > HOMOGENEITY**-2:
            labels[members], count, members, total = count, count + 1, [], 0.0
    return labels


@dataclass(frozen=True)
class Groups:
    """Patches' group `labels` and their `information` on ln of one noise parameter."""

    labels: Array
    information: Array

    @property
    def count(self) -> int:
        """Number of groups."""
        return int(self.labels.max()) + 1

    def _sums(self, values: Array) -> Array:
        return np.bincount(self.labels + 1, values, self.count + 1)[1:]

    def means(self, values: Array) -> Array:
        """Each group's mean of a value of its patches, weighted by their information."""
        return self._sums(values * self.information) / self._sums(self.information)

    def estimates(self, predicted: Array, scores: Array) -> tuple[Array, Array]:
        """The parameter in each group, by one scoring step from its prediction, and its Cramér–Rao bound (1σ).

        Repeated with the regression, these steps climb to the maximum of eqs. 10 and 11.
        """
        information = self._sums(self.information)
        estimate = self._sums(predicted * (self.information + scores)) / information
        return estimate, np.sqrt(self.means(predicted**2) / information)
