"""The paper's likelihood and Fisher information of one patch, by a plain Cholesky factorisation."""

import numpy as np
from scipy import linalg

ROWS, COLS = np.indices((11, 11)).reshape(2, -1)
# Any orthonormal basis of what a plane leaves gives the same likelihood.
BASIS = linalg.null_space(np.array([np.ones(121), ROWS, COLS]))


def distances(aspect=1.0):
    points = COLS * aspect**0.5 + 1j * ROWS / aspect**0.5
    return np.abs(points[:, None] - points)


def fbm(hurst, aspect=1.0):
    """Covariance of fractional Brownian motion whose increments have unit variance at unit distance."""
    return BASIS.T @ (-0.5 * distances(aspect) ** (2 * hurst)) @ BASIS


def noise(shape, width, aspect=1.0):
    ratio = distances(aspect) / width
    return BASIS.T @ np.exp(-(ratio**2) / 2 if shape == "gaussian" else -ratio) @ BASIS


def log_likelihood(patches, covariance):
    """Eq. 6 for patches that share a covariance."""
    lower = linalg.cholesky(covariance, lower=True, check_finite=False)
    whitened = linalg.solve_triangular(
        lower, (patches.reshape(-1, 121) @ BASIS).T, lower=True, check_finite=False
    )
    return -0.5 * (whitened**2).sum(axis=0) - np.log(np.diag(lower)).sum()


def fisher(covariance, changes):
    solved = [np.linalg.solve(covariance, change) for change in changes]
    return np.array([[np.trace(first @ second) / 2 for second in solved] for first in solved])
