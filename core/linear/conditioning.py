"""The one conditioning routine: universal kriging from a bounded number of means of cells.

With K the means' covariance and F their basis, J is the inverse of [[K, F], [Fᵀ, 0]]. A wanted sum has a vector v: its
covariance with each mean, then its basis. The means' weights are the top of Jv, and they take vᵀJv off its variance.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence

import numpy as np
from scipy import linalg, sparse

from ..grids.grid import Array, Window
from ..runtime.blas import product

# This share of each mean's variance is added to it, to cover the rounding of single precision.
JITTER = 2e-6
# In grouping, e times the distance from what is wanted counts as this many cells along its edge.
ACROSS = 10.0


def _pooled(values: Array, side: int) -> Array:
    """Squares of a map, padded with zeros, on the last axis."""
    padded = np.pad(values, [(0, -size % side) for size in values.shape])
    blocks = padded.reshape(len(padded) // side, side, -1, side).swapaxes(1, 2)
    return blocks.reshape(*blocks.shape[:2], -1)


def _expanded(values: Array, side: int, shape: Sequence[int]) -> Array:
    return values.repeat(side, 0).repeat(side, 1)[: shape[0], : shape[1]]


def grouped(known: Array, distance: Array, most: int) -> Array:
    """Labels from 1 that join the known cells in up to `most` groups: strips along what is wanted, blocks further off.

    Kriging weights fall fast with the `distance` from it, and change slowly along its edge. So the groups that spread
    most in row, column or log distance are halved in turn, and near cells count most.
    """
    # Symmetric groups tie. The last digit of a logarithm or a power, which varies by processor, would decide.
    places = np.array([*np.nonzero(known), (ACROSS * np.log(distance[known])).astype(np.float32)], float)
    weights, labels, count = 1 / np.square(distance[known]), np.zeros(places.shape[1], np.intp), 1
    while count < most:
        total = np.bincount(labels, weights)
        centres = np.array([np.bincount(labels, weights * each) for each in places]) / total
        spreads = np.array([np.bincount(labels, weights * each**2) for each in places - centres[:, labels]])
        axis, spread = spreads.argmax(axis=0), spreads.max(axis=0)
        widest = np.argsort(-spread.astype(np.float32), kind="stable")[: min(count // 3 + 1, most - count)]
        if not len(widest := widest[spread[widest] > 1e-9 * total[widest]]):
            break
        centre, along = centres[axis, np.arange(count)], places[axis[labels], np.arange(len(labels))]
        # Cuts at multiples of a power of two leave few `_squares`, and the time goes by those.
        step = np.ldexp(0.5, np.frexp(np.maximum(2 * np.sqrt(spread / total), 1))[1])
        cut = np.where(axis == 2, centre, step * np.round((centre + 0.5) / step) - 0.5)
        parts = np.bincount(labels, along > cut[labels]) % np.bincount(labels) > 0
        fresh = np.zeros(count, np.intp)
        fresh[widest] = count + np.arange(len(widest))
        moved = (fresh[labels] > 0) & (along > np.where(parts, cut, centre)[labels])
        labels, count = np.where(moved, fresh[labels], labels), count + len(widest)
    found = np.zeros(known.shape, np.intp)
    found[known] = labels + 1
    return found


def renumbered(labels: Array) -> Array:
    """The same groups from 1 on, in their order. 0 stays."""
    return np.cumsum(np.bincount(labels.ravel()) * (np.arange(labels.max() + 1) > 0) > 0)[labels]


def _squares(labels: Array) -> Iterator[tuple[int, Array, Array]]:
    """The fewest aligned squares that make up the groups: by side from 1 up, their rows and columns in such squares."""
    side, own = 1, labels
    while own.any():
        blocks = _pooled(own, 2)
        parents = blocks[..., 0] * (blocks == blocks[..., :1]).all(axis=2)
        rows, cols = np.nonzero(own * (_expanded(parents, 2, own.shape) == 0))
        yield side, rows, cols
        side, own = 2 * side, parents


def _with_cells(table: Array, labels: Array, gain: Array) -> tuple[Array, Array]:
    """Each group's sum's covariance with every cell, and the gains that it was taken with: one for each square."""
    (height, width), used = labels.shape, np.zeros(labels.shape)
    shared = np.zeros((labels.max(), height, width), np.float32)
    for side, rows, cols in _squares(labels):
        gains, single = _pooled(gain, side).mean(axis=2)[rows, cols], table.astype(np.float32)
        for row, col, each in zip((rows * side).tolist(), (cols * side).tolist(), gains.tolist()):
            seen = single[height - 1 - row : 2 * height - 1 - row, width - 1 - col : 2 * width - 1 - col]
            shared[labels[row, col] - 1] += seen if each == 1 else each * seen
            used[row : row + side, col : col + side] = each
        for axis in (0, 1):
            table = table + np.roll(table, side, axis)
    return shared, used


class Kriging:
    """Conditioning on the means of the groups of cells that `labels` numbers from 1.

    `tables` are the `signed_covariance` of the cells, for the components that follow `gain` and for the others; None
    where there are none. `basis` is a stack of maps, and `noise` each mean's own variance. `priors` are the σ about
    zero of the basis's coefficients, which are free where that is infinite.
    """

    def __init__(
        self,
        tables: Sequence[Array | None],
        gain: Array,
        labels: Array,
        basis: Array,
        noise: Array,
        priors: Array | float = np.inf,
    ) -> None:
        self.tables, self.gain, self.labels, self.basis, self.count = tables, gain, labels, basis, len(noise)
        cells = np.flatnonzero(labels)
        rows = labels.ravel()[cells] - 1
        self._sizes = np.bincount(rows)
        self._averages = sparse.csr_matrix((1 / self._sizes[rows], (rows, cells)), (self.count, labels.size))
        self._priors, self._cells = priors, cells[np.argsort(rows, kind="stable")]
        parts = [
            None if each is None else self._covariances(each, gains)
            for each, gains in zip(tables, (gain, np.ones(labels.shape)))
        ]
        self._shared = [each and each[0] for each in parts]
        self._invert(sum(each[1] for each in parts if each) + np.diag(noise))

    def _covariances(self, table: Array, gain: Array) -> tuple[Array, Array]:
        """Of the means with every cell, and with each other."""
        shared, used = _with_cells(table, self.labels, gain)
        shared /= self._sizes[:, None, None].astype(np.float32)
        weights, starts = used.ravel()[self._cells], np.cumsum(self._sizes) - self._sizes
        flat, upper = shared.reshape(self.count, -1), np.zeros((self.count, self.count))
        for first in range(0, self.count, 32):
            rows, later = slice(first, first + 32), slice(starts[first], None)
            products = flat[rows].take(self._cells[later], axis=1) * weights[later]
            upper[rows, first:] = np.add.reduceat(products, starts[first:] - starts[first], axis=1)
        upper = np.triu(upper) / self._sizes
        return shared, upper + upper.T + np.diag((JITTER - 1) * upper.diagonal())

    def _invert(self, matrix: Array) -> None:
        self.matrix, basis = matrix, self.means(self.basis)
        try:
            self._inverse = _bordered_inverse(matrix, basis, self._priors)
        except linalg.LinAlgError:
            # The tables are approximate, which very smooth components can feel. That error counts as noise.
            matrix[np.diag_indices(self.count)] += 3 * abs(linalg.eigvalsh(matrix)[0])
            self._inverse = _bordered_inverse(matrix, basis, self._priors)

    def plus(self, table: Array) -> Kriging:
        """From all the same means, with one more table that follows no gain."""
        other, (shared, matrix) = copy.copy(self), self._covariances(table, np.ones(self.labels.shape))
        if self.tables[1] is not None:
            table = table + self.tables[1]
            shared += self._shared[1]
        other.tables, other._shared = [self.tables[0], table], [self._shared[0], shared]
        other._invert(self.matrix + matrix)
        return other

    def means(self, values: Array) -> Array:
        """Of one map, or of a stack of them as columns."""
        return self._averages @ values.reshape(*values.shape[:-2], -1).T

    def without(self, dropped: Array) -> Kriging:
        """With these means, by index, given no weight."""
        other, columns = copy.copy(self), self._inverse[:, dropped]
        other._inverse = (
            self._inverse - columns @ np.linalg.pinv(columns[dropped], 1e-12, hermitian=True) @ columns.T
        )
        other._inverse[dropped] = other._inverse[:, dropped] = 0
        return other

    @property
    def precision(self) -> Array:
        """The inverse of the means' covariance, blind to the basis."""
        return self._inverse[: self.count, : self.count]

    @property
    def active(self) -> Array:
        """Whether each mean has any weight."""
        return self.precision.diagonal() > 0

    def field(self, means: Array) -> Array:
        """The kriged value of every cell."""
        solved = self._inverse[:, : self.count] @ means
        field = np.tensordot(solved[self.count :], self.basis, 1)
        for shared, gain in zip(self._shared, (self.gain, 1.0)):
            if shared is not None:
                field += gain * np.einsum("a,aij->ij", solved[: self.count], shared)
        return field

    def vector(self, place: Window, weights: Array, gained: Array | None = None) -> Array:
        """v of a weighted sum of the cells in `place`. `gained` is the weights times a gain other than the cells'."""
        index, shared = (slice(None), *place.slices), np.zeros(self.count)
        gained = weights * self.gain[place.slices] if gained is None else gained
        for each, given in zip(self._shared, (gained, weights)):
            if each is not None:
                shared += np.einsum("aij,ij->ai", each[index], given.astype(np.float32)).sum(
                    axis=1, dtype=float
                )
        return np.r_[shared, np.einsum("aij,ij->a", self.basis[index], weights)]

    def square_vectors(self, weights: Array, side: int) -> Array:
        """v, on the last axis, of the weighted sum in each square of this side that the cells are cut into."""
        starts, strips = np.arange(0, weights.shape[1], side), []
        for rows in (slice(start, start + side) for start in range(0, len(weights), side)):
            layers = zip((*self._shared, self.basis), (weights * self.gain, weights, weights))
            *shared, basis = (
                np.add.reduceat(
                    np.einsum("aij,ij->aj", each[:, rows], given[rows].astype(each.dtype)), starts, 1, float
                )
                for each, given in layers
                if each is not None
            )
            strips.append(np.vstack([sum(shared), basis]).T)
        return np.array(strips)

    def cell_vectors(self, rows: Array, cols: Array) -> Array:
        """v of single cells, as columns."""
        gains = self.gain[rows, cols], 1.0
        shared = sum(
            each[:, rows, cols] * gain for each, gain in zip(self._shared, gains) if each is not None
        )
        return np.vstack([shared, self.basis[:, rows, cols]])

    def solved(self, vectors: Array) -> Array:
        """Jv. Its first `count` rows are the means' weights."""
        return product(self._inverse, vectors)

    def trend_variance(self, vector: Array) -> float:
        """The part of a sum's remaining variance that comes of not knowing the basis's coefficients."""
        solved, trend = self.solved(vector)[self.count :], -self._inverse[self.count :, self.count :]
        sizes = np.sqrt(np.abs(trend.diagonal())) + 1e-300
        inverse = np.linalg.pinv(trend / np.outer(sizes, sizes), 1e-12, hermitian=True)
        return float(solved / sizes @ inverse @ (solved / sizes))

    def withheld(self, solved: Array, left_out: Array) -> Array:
        """What `solved` of one sum becomes without some of the means."""
        rows = self._inverse[left_out]
        return solved - np.linalg.solve(rows[:, left_out], solved[left_out]) @ rows

    def explained(self, vectors: Array, solved: Array) -> Array:
        """What this covariance says that weights, of any kriging from the same means, take off each sum's variance."""
        weights = solved[: self.count]
        return np.sum((2 * vectors[: self.count] - product(self.matrix, weights)) * weights, axis=0)


def _bordered_inverse(matrix: Array, basis: Array, priors: Array | float) -> Array:
    factor, lower = linalg.cho_factor(matrix, lower=True, check_finite=False)
    inverse = np.tril(linalg.lapack.dpotri(factor, lower=lower, overwrite_c=True)[0])
    inverse += np.tril(inverse, -1).T
    pulled = inverse @ basis
    normal = basis.T @ pulled
    trend = np.linalg.inv(normal + np.diag(1e-9 * normal.diagonal() + 1 / np.square(priors) + 1e-100))
    return np.block([[inverse - pulled @ trend @ pulled.T, pulled @ trend], [trend @ pulled.T, -trend]])
