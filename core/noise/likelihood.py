"""The likelihood of every patch at every terrain amplitude and Hurst exponent, and its derivatives."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..grids.grid import Array
from ..runtime.blas import product

# ln of terrain amplitude over noise variance. The steps widen where either hides the other.
_RUNS = ((-5, -1, 0.5), (-1, 1, 0.2), (1, 5.5, 0.1), (5.5, 8, 0.25), (8, 22, 0.5))
LOG_AMPLITUDE = np.concatenate([np.arange(*run) for run in _RUNS])
AMPLITUDE = np.exp(LOG_AMPLITUDE)

Blocks = Sequence[Array]


class Diagonalised:
    """Terrain and noise covariances, made diagonal together by one eigendecomposition for each H.

    In that basis the covariance at amplitude a is 1 + a·λ, so no patch needs a factorisation of its own.
    `terrain_changes` and `noise_changes` are the covariances' derivatives by their parameters (eqs. 13 to 15).
    """

    def __init__(
        self,
        terrain: Blocks,
        noise: Blocks,
        terrain_changes: Sequence[Blocks] = (),
        noise_changes: Sequence[Blocks] = (),
    ) -> None:
        ends = np.cumsum([len(block) for block in noise]).tolist()
        self._parts = [slice(start, end) for start, end in zip([0, *ends], ends)]
        self._of_terrain = np.arange(len(terrain_changes) + len(noise_changes)) < len(terrain_changes)
        self._vectors, self._changes, self._couplings, values, log_determinant = [], [], [], [], 0.0
        for number, noise_block in enumerate(noise):
            lower = np.linalg.cholesky(noise_block)
            whiten = np.linalg.inv(lower)
            found, vectors = np.linalg.eigh(whiten @ terrain[number] @ whiten.T)
            found, vectors = np.abs(found), whiten.T @ vectors
            changes = [
                vectors.swapaxes(1, 2) @ each[number] @ vectors for each in (*terrain_changes, *noise_changes)
            ]
            gap = found[:, None, :] - found[:, :, None]
            gap[np.abs(gap) <= 3e-6 * found[:, None, :]] = np.inf
            ratios = ((-1 if of_terrain else found[:, None, :]) / gap for of_terrain in self._of_terrain)
            self._vectors.append(vectors)
            self._changes.append(changes)
            self._couplings.append(
                [(each * ratio).astype(np.float32) for each, ratio in zip(changes, ratios)]
            )
            values.append(found)
            log_determinant += 2 * np.log(np.diag(lower)).sum()
        self._values = np.hstack(values)
        variances = 1 + self._values[:, :, None] * AMPLITUDE
        self._inverse = 1 / variances
        self._constant = np.log(variances).sum(axis=1, keepdims=True) + log_determinant
        inverse = np.ascontiguousarray(self._inverse.swapaxes(1, 2), np.float32)
        scaled = inverse * AMPLITUDE[:, None].astype(np.float32)
        self._moments = ((inverse, scaled), (inverse * inverse, scaled * inverse))

    def project(self, contrasts: Array) -> Array:
        """Patches in the diagonal basis of each Hurst exponent."""
        return np.concatenate(
            [product(contrasts[:, p], v) for p, v in zip(self._parts, self._vectors)], axis=2
        )

    def log_likelihood(self, projected: Array) -> Array:
        """ln L (eq. 6), indexed by Hurst exponent, patch and amplitude."""
        return -0.5 * (product(projected**2, self._inverse) + self._constant)

    def scores(self, projected: Array, posterior: Array) -> Array:
        """Σ over amplitudes of posterior × derivative of ln L, indexed by change, Hurst exponent and patch.

        With r = 1 / (1 + a·λ), the noise needs rₖ·rₗ = (λₖ·rₖ − λₗ·rₗ) / (λₖ − λₗ), and the terrain
        a·rₖ·rₗ = (rₖ − rₗ) / (λₗ − λₖ). So the sum over amplitudes is needed only of r and r², not of every pair.
        The first form times a would lose every digit where the terrain is far stronger than the noise.
        """
        projected, posterior = projected.astype(np.float32), posterior.astype(np.float32)
        # Products of negligible weights would be subnormal numbers, which are very slow.
        posterior[posterior < 1e-8] = 0
        firsts, diagonals = ([product(posterior, table) for table in tables] for tables in self._moments)
        for first, diagonal in zip(firsts, diagonals):
            diagonal *= projected
            diagonal *= projected
            diagonal -= first
        weighted = firsts[0] * projected
        scores = np.zeros((len(self._of_terrain), *posterior.shape[:2]))
        for number, of_terrain in enumerate(self._of_terrain.tolist()):
            diagonal = diagonals[of_terrain]
            for part, changes, couplings in zip(self._parts, self._changes, self._couplings):
                coupled = product(projected[:, :, part], couplings[number])
                scores[number] += np.einsum("hpk,hpk->hp", coupled, weighted[:, :, part])
                own = np.einsum("hkk->hk", changes[number]).astype(np.float32) / 2
                scores[number] += (diagonal[:, :, part] @ own[:, :, None])[..., 0]
        return scores

    def information(self) -> Array:
        """Fisher matrices, indexed by Hurst exponent and amplitude, of ln amplitude and then the changes."""
        count = 1 + len(self._of_terrain)
        total = np.zeros((len(self._values), len(AMPLITUDE), count, count))
        for part, others in zip(self._parts, self._changes):
            values, inverse = self._values[:, part], self._inverse[:, part]
            changes = [values[:, :, None] * np.eye(values.shape[1]), *others]
            for row, col in zip(*np.tril_indices(count)):
                total[..., row, col] += ((changes[row] * changes[col]) @ inverse * inverse).sum(axis=1) / 2
                total[..., col, row] = total[..., row, col]
        factor = np.where(np.r_[True, self._of_terrain], AMPLITUDE[:, None], 1)
        return total * factor[:, :, None] * factor[:, None, :]
