"""The horizontal shift between two DEMs, from Nuth and Kääb's relation.

A shift s leaves a difference of gradient · s, which is their tan(slope) · cos(aspect − direction).
It is fitted together with a plane, or with an offset for each small block: that keeps errors of
long range, which resemble the terrain by chance, from pulling on it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from ..grids import terrain
from ..grids.grid import Array, Grid, Window, block_means
from ..grids.plane import plane_basis
from ..grids.resample import moved_stack
from ..grids.sources import ArraySource, Computed, Source, combined, factor_for, overview
from ..runtime.monitor import Monitor
from ..statistics.robust import median, nmad
from ..statistics.sampling import sample_tiles
from .plane import biweight

TILE, TILES, MARGIN = 32, 128, 6
# Sides of the blocks that get their own offset; 0 stands for one plane over everything.
BLOCKS = (8, 32, 0)
OVERVIEW_SIDE = 256
# The search for a large shift goes this far, as a share of the grid's side.
SEARCH = 0.3
# Below this correlation between the two DEMs' gradients, a direction holds noise and no terrain.
LEAST_AGREEMENT = 0.08
# Shifts are multiples of this, in pixels. Their last digits vary by processor, and screening magnifies that.
QUANTUM = 2.0**-13
# In pixels: the σ that a shift is taken to have if it cannot be measured.
UNMEASURED = 0.5


@dataclass(frozen=True)
class Shift:
    """How far to move the DEM, in pixels south and east, and the covariance of that.

    `directions` is how many of the two could be measured. `spread` is the NMAD left, less a plane.
    `cubic` is whether to resample by cubic convolution, or else bilinearly. `dropped` is a shift that was measured,
    and left out as too small to be sure of. It is `belied` if the ground that it was not measured on speaks against it.
    """

    pixels: Array
    covariance: Array
    directions: int
    spread: float = np.inf
    cubic: bool = True
    dropped: Shift | None = None
    belied: bool = False


NO_SHIFT = Shift(np.zeros(2), np.zeros((2, 2)), 0)


class _Tiles:
    """Tiles of the reference's stable terrain, and the DEM at any shift over them."""

    def __init__(self, dem: Source, reference: Source, count: int, seed: int, monitor: Monitor) -> None:
        self._dem, self._monitor = dem, monitor
        both = combined(np.add, reference, dem)
        self._windows, _ = sample_tiles(both, TILE, count, seed, monitor.quiet())
        padded = np.array([reference.read(each.grown(1)) for each in self._windows], np.float32)
        padded = padded.reshape(-1, TILE + 2, TILE + 2)
        self.heights, self.gradient = padded[:, 1:-1, 1:-1], _gradient(padded)
        self._anchor: Array | None = None
        corners = np.array(self._windows).reshape(-1, 4)[:, :2]
        rows = corners[:, 0, None, None] + np.arange(TILE)[:, None]
        cols = corners[:, 1, None, None] + np.arange(TILE)
        self.plane = plane_basis(dem.grid, rows + 0.5, cols + 0.5).astype(np.float32)
        # Errors are taken as independent between these groups of pixels, for the standard errors.
        span = np.maximum(np.ptp(corners, axis=0) + TILE, 1) if len(corners) else np.ones(2)
        start = corners.min(axis=0, initial=2**40)
        self.groups = ((rows - start[0]) * 7 // span[0] * 7 + (cols - start[1]) * 7 // span[1]).astype(
            np.intp
        )

    def dem_at(self, shift: Array, *, cubic: bool = True) -> Array:
        """The moved DEM on each tile, with a margin of one pixel."""
        self._monitor.check()
        if self._anchor is None or np.abs(shift - self._anchor).max() > MARGIN - 3.5:
            self._anchor = np.rint(shift)
            windows = [
                each.moved(*(-self._anchor).astype(int).tolist()).grown(MARGIN) for each in self._windows
            ]
            self._stack = np.array([self._dem.read(each) for each in windows], np.float32)
        return moved_stack(
            self._stack, shift[0] - self._anchor[0], shift[1] - self._anchor[1], MARGIN - 1, cubic=cubic
        )


def _gradient(padded: Array) -> Array:
    """Rise per pixel south and east."""
    east, north = terrain.horn_gradient(terrain.neighbourhoods(padded), 1.0, 1.0)
    return np.stack([-north, east])


def _without_trend(values: Array, weights: Array, tiles: _Tiles, block: int) -> Array:
    """Each of a stack of layers less its weighted block means, or less its weighted plane."""
    if block:
        shape = (-1, TILE // block, block, TILE // block, block)
        ones = np.ones(block, np.float32)

        def sums(each: Array) -> Array:
            return (each.reshape(-1, block) @ ones).reshape(*shape[:4]).sum(axis=2)

        total = sums(weights) + 1e-6
        means = [(sums(each * weights) / total)[:, :, None, :, None] for each in values]
        return np.array(
            [(each.reshape(shape) - mean).reshape(each.shape) for each, mean in zip(values, means)]
        )
    terms, flat = tiles.plane.reshape(3, -1), values.reshape(len(values), -1)
    weighted = terms * weights.ravel()
    planes = np.linalg.lstsq((weighted @ terms.T).astype(float), weighted @ flat.T, rcond=1e-6)[0]
    return (flat - planes.T.astype(np.float32) @ terms).reshape(values.shape)


def _refined(tiles: _Tiles, start: Array, block: int, tolerance: float = 0.004) -> Shift:
    """Newton's method on Σ weight · gradient · difference = 0.

    The gradient is the reference's and the slope of the equation comes from the DEM's, so that the
    noise of either neither biases nor slows the solution.
    """
    shift, weights = start.astype(float), np.empty(0)

    for _ in range(25 if len(tiles.heights) else 0):
        padded = tiles.dem_at(shift)
        layers = np.concatenate(
            [(padded[:, 1:-1, 1:-1] - tiles.heights)[None], tiles.gradient, _gradient(padded)]
        )
        valid = np.isfinite(layers.sum(axis=0))
        if valid.sum() < 50:
            return NO_SHIFT
        layers[0] -= median(layers[0][valid][::7])
        layers[:, ~valid] = 0
        if not weights.size:
            weights = biweight(layers[0], valid)
            for _ in range(2):
                weights = biweight(_without_trend(layers[:1], weights, tiles, block)[0], valid)
        weights = biweight(_without_trend(layers[:1], weights * valid, tiles, block)[0], valid)
        # A blunder in either DEM spoils its neighbours' gradients too.
        mismatch = np.abs(layers[1:3] - layers[3:]).sum(axis=0)
        weights *= mismatch <= 6 * median(mismatch[valid][::7]) + 1e-6
        residual, *gradients = _without_trend(layers, weights, tiles, block).reshape(5, -1)
        own, other = np.array(gradients[:2]), np.array(gradients[2:])
        weighted = own * weights.ravel()
        slope = (weighted @ other.T).astype(float)
        axes = _measurable(slope, weighted @ own.T, (other * weights.ravel()) @ other.T, weights, tiles)
        if not axes.size:
            return NO_SHIFT
        inverse = axes @ np.linalg.inv(axes.T @ slope @ axes) @ axes.T
        step = inverse @ (weighted @ residual)
        # Reweighting alone would creep: the biweight's slope is about 0.8 of its weight.
        shift = axes @ axes.T @ (shift + 1.15 * step / max(np.abs(step).max() / 2, 1))
        shift = np.rint(shift / QUANTUM) * QUANTUM
        if np.abs(step).max() < tolerance:
            break
    else:
        if not len(tiles.heights) or np.abs(step).max() > 0.1:
            return NO_SHIFT
    scores = np.array([np.bincount(tiles.groups.ravel(), each * residual) for each in weighted])
    count = np.count_nonzero(scores[0])
    covariance = inverse @ scores @ scores.T @ inverse.T * count / max(count - 3, 1) / 0.8**2
    spread = nmad(_without_trend(layers[:1], weights, tiles, 0)[0][valid])
    return Shift(shift, covariance, axes.shape[1], spread)


def _measurable(shared: Array, own: Array, other: Array, weights: Array, tiles: _Tiles) -> Array:
    """As columns, the directions in which the two DEMs show the same relief."""
    strength, axes = np.linalg.eigh((shared + shared.T) / 2)
    power = np.sqrt(np.abs(np.diag(axes.T @ own @ axes) * np.diag(axes.T @ other @ axes)))
    count = float(weights.sum()) + 1
    rounding = (
        4 * np.finfo(np.float32).eps * np.fmax.reduce(np.abs(tiles.heights[:, ::4, ::4]), None, initial=1)
    ) ** 2
    agreeing = strength > power * max(LEAST_AGREEMENT, 12 / count**0.5)
    return axes[
        :, (agreeing | (strength > 0.7 * power)) & (strength > max(rounding * count, 1e-5 * strength[-1]))
    ]


def _best_match(dem: Array, reference: Array) -> Array:
    """The whole-pixel shift at which the two gradient fields agree most significantly."""
    shape = [fft.next_fast_len(int(size * (1 + SEARCH)) + 1, real=True) for size in dem.shape]
    spectra = []
    for heights in (dem, reference):
        gradient = _gradient(heights)
        valid = np.isfinite(gradient[0] + gradient[1])
        if valid.sum() < 50:
            return np.zeros(2)
        centred = [each - median(each[valid]) for each in gradient]
        layers = [np.clip(each / (2 * nmad(each[valid]) + 1e-9), -1, 1) for each in centred]
        spectra.append(fft.rfft2(np.where(valid, [*layers, valid], 0).astype(np.float32), shape))
    south, east, overlap = fft.irfft2(spectra[1] * spectra[0].conj(), shape)
    rows, cols = (np.rint(fft.fftfreq(size) * size) for size in shape)
    within = (np.abs(rows)[:, None] <= SEARCH * dem.shape[0]) & (np.abs(cols) <= SEARCH * dem.shape[1])
    score = np.where(
        within & (overlap > overlap.max() / 3), (south + east) / np.sqrt(np.maximum(overlap, 1)), -np.inf
    )
    row, col = np.unravel_index(np.argmax(score), score.shape)
    return np.array([rows[row], cols[col]])


def _bilinear_fits_better(tiles: _Tiles, shift: Array) -> bool:
    """It smooths, which helps where the DEM has finer detail or more noise than the reference."""
    both = np.array(
        [tiles.dem_at(shift, cubic=cubic)[:, 1:-1, 1:-1] - tiles.heights for cubic in (True, False)]
    )
    valid = np.isfinite(both.sum(axis=0))
    both = np.where(valid, both - median(both[0][valid]), 0)
    left = _without_trend(both, biweight(both[0], valid), tiles, 0)
    return nmad(left[1][valid]) < 0.99 * nmad(left[0][valid])


def _coarse_grid(grid: Grid, factor: int) -> Grid:
    return Grid(-(-grid.rows // factor), -(-grid.cols // factor), grid.dx * factor, grid.dy * factor)


def _reduced(source: Source, factor: int) -> Source:
    def read(window: Window) -> Array:
        return block_means(source.read(Window(*(factor * each for each in window))), factor, 0.5)

    return Computed(_coarse_grid(source.grid, factor), read, source.name)


def measure_shift(dem: Source, reference: Source, seed: int, monitor: Monitor) -> Shift:
    """The shift, from coarse to fine. `reference` is NaN off stable terrain."""
    factor = factor_for(dem.grid, OVERVIEW_SIDE)
    grid = _coarse_grid(dem.grid, factor)
    parts = zip((dem, reference), monitor.split([9, 9, 2]))
    small = [ArraySource(overview(each, part, OVERVIEW_SIDE), grid) for each, part in parts]
    match = _best_match(small[0].values, small[1].values)
    tiles = _Tiles(small[0], small[1], TILES // 2, seed, monitor)
    starts = [match, np.zeros(2)] if np.abs(match).max() > 1 else [match]
    coarse = min((_refined(tiles, start, TILE, 0.02) for start in starts), key=lambda shift: shift.spread)
    pixels = coarse.pixels * factor
    monitor.progress(0.92)
    while (factor := factor // 4) > 1:
        tiles = _Tiles(_reduced(dem, factor), _reduced(reference, factor), TILES // 4, seed, monitor)
        finer = _refined(tiles, pixels / factor, TILE, 0.02)
        pixels = finer.pixels * factor if finer.directions else pixels
    monitor.progress(0.95)

    tiles, fits = _Tiles(dem, reference, TILES, seed, monitor), []
    for block in BLOCKS:
        fits.append(_refined(tiles, pixels, block))
        pixels = fits[-1].pixels if fits[-1].directions else pixels
    best = min(fits, key=lambda fit: (-fit.directions, np.trace(fit.covariance)))
    if best.directions < coarse.directions:
        # Noise can drown the relief between neighbouring pixels and yet leave the valleys clear.
        factor = factor_for(dem.grid, OVERVIEW_SIDE)
        return replace(coarse, pixels=coarse.pixels * factor, covariance=coarse.covariance * factor**2)
    return replace(best, cubic=not (best.directions and _bilinear_fits_better(tiles, best.pixels)))
