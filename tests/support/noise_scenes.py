"""Terrain and noise with known parameters, made without the estimator's own covariances."""

import numpy as np
from scipy import fft

from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.model.components import Component
from dem_uncertainty.core.synthetic.surfaces import correlated_field, fractal_terrain

PIXEL = 30.0
EQUATION_16 = (1.0293, 25.6667, 4.8991e-7, 6.1069e-6)


def noise(grid, rng, shape, width):
    """Noise of unit variance with the paper's width, in metres."""
    if shape == "nugget":
        return rng.standard_normal(grid.whole.shape)
    reach = {"gaussian": 2 * np.sqrt(2), "exponential": 3}[shape] * width
    return correlated_field([Component(shape, reach, 1.0)], grid, rng)


def fbm_patches(grid, rng, hurst):
    """A mosaic of exact, independent 11 × 11 pieces of fBm, with increments of unit variance at one pixel."""
    rows, cols = np.indices((11, 11)).reshape(2, -1)
    points = (cols * grid.dx + 1j * rows * grid.dy) / np.sqrt(grid.dx * grid.dy)
    power = np.abs(points[:, None] - points) ** (2 * hurst)
    lower = np.linalg.cholesky((power[0, 1:] + power[1:, :1] - power[1:, 1:]) / 2)
    down, across = -(-grid.rows // 11), -(-grid.cols // 11)
    pieces = np.pad(rng.standard_normal((down * across, 120)) @ lower.T, ((0, 0), (1, 0)))
    mosaic = pieces.reshape(down, across, 11, 11).swapaxes(1, 2).reshape(down * 11, -1)
    return mosaic[: grid.rows, : grid.cols]


def spectral(grid, rng, hurst):
    """Spectral synthesis, with neighbouring differences of unit variance."""
    frequency = np.hypot(fft.fftfreq(grid.rows, grid.dy)[:, None], fft.rfftfreq(grid.cols, grid.dx))
    frequency[0, 0] = np.inf
    white = fft.rfft2(rng.standard_normal(grid.whole.shape))
    heights = fft.irfft2(white * frequency ** -(hurst + 1), grid.whole.shape)
    return heights / np.diff(heights).std()


def smoothed(grid, rng, hurst):
    """The same with its finest scales faded."""
    heights = fractal_terrain(grid, rng, hurst=hurst)
    return (heights - heights.mean()) / np.diff(heights).std()


def scene(seed, terrain=spectral, hurst=0.8, relief=1.0, shape="gaussian", width=0.8, sigma=2.0, size=300):
    """Heights on a 30 m grid, and the grid. `relief` is the terrain's increment and `width` is in pixels."""
    rng, grid = np.random.default_rng(seed), Grid(size, size, PIXEL, PIXEL)
    return 500 + relief * terrain(grid, rng, hurst) + sigma * noise(grid, rng, shape, width * PIXEL), grid


def stacked_scene(seed, size=440, width=0.6):
    """Heights with the noise of the paper's eq. 16, their grid, the stack count and the true σ."""
    rng, grid = np.random.default_rng(seed), Grid(size, size, PIXEL, PIXEL)
    ground = np.linspace(100, 5000, size)[:, None] + 1.5 * spectral(grid, rng, 0.8)
    blocks = np.rint(np.exp(rng.uniform(0, np.log(30), (size // 40 + 1,) * 2)))
    stack = np.kron(blocks, np.ones((40, 40)))[:size, :size]
    a, b, c, d = EQUATION_16
    sigma = np.sqrt(a + b / stack + (c + d / stack) * ground**2)
    return ground + sigma * noise(grid, rng, "gaussian", width * PIXEL), grid, stack, sigma
