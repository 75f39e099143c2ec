"""Random terrain, error fields and outlines.

The fields here come from one plain padded FFT, so they are an independent check on `propagation`.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import fft

from ..grids import terrain
from ..grids.grid import Array, Grid
from ..grids.shapes import Shape, coverage
from ..model.components import Component, covariance


def slope_of(heights: Array, grid: Grid) -> Array:
    """Horn's slope in degrees, edges included."""
    around = terrain.neighbourhoods(np.pad(heights, 1, constant_values=np.nan))
    return terrain.slope_degrees(*terrain.horn_gradient(terrain.rises(around), grid.dx, grid.dy))


def fractal_terrain(
    grid: Grid, rng: np.random.Generator, median_slope: float = 22.0, hurst: float = 0.9
) -> Array:
    """Heights in metres with a power-law spectrum and this median slope in degrees. They wrap round."""
    frequency = np.hypot(fft.fftfreq(grid.rows, grid.dy)[:, None], fft.rfftfreq(grid.cols, grid.dx))
    frequency[0, 0] = np.inf
    # The finest scales fade, as they do in a real DEM, so that a sub-pixel shift is well defined.
    amplitude = frequency ** -(hurst + 1) * np.exp(-((frequency * max(grid.dx, grid.dy) / 0.35) ** 4))
    heights = fft.irfft2(fft.rfft2(rng.standard_normal(grid.whole.shape)) * amplitude, grid.whole.shape)
    heights /= heights.std()
    heights *= np.tan(np.radians(median_slope)) / np.tan(np.radians(np.median(slope_of(heights, grid))))
    return heights - heights.min() + 1000


def moved(heights: Array, rows: float, cols: float) -> Array:
    """Terrain that wraps round, moved exactly south and east by a number of pixels."""
    phase = fft.fftfreq(heights.shape[0])[:, None] * rows + fft.rfftfreq(heights.shape[1]) * cols
    return fft.irfft2(fft.rfft2(heights) * np.exp(-2j * np.pi * phase), heights.shape)


def correlated_field(components: Sequence[Component], grid: Grid, rng: np.random.Generator) -> Array:
    """One Gaussian field with this covariance. Memory grows with the longest range."""
    if not components:
        return np.zeros(grid.whole.shape)
    reach = max(each.range * (1 if each.model == "spherical" else 2) for each in components)
    shape = [
        fft.next_fast_len(int(max(size, reach / step) + reach / step) + 1, real=True)
        for size, step in ((grid.rows, grid.dy), (grid.cols, grid.dx))
    ]
    rows, cols = (np.minimum(np.arange(size), size - np.arange(size)) for size in shape)
    quarter = covariance(
        components, np.arange(cols.max() + 1) * grid.dx, np.arange(rows.max() + 1)[:, None] * grid.dy
    )
    power = fft.rfft2(quarter[rows][:, cols].astype(np.float32)).real
    noise = fft.rfft2(rng.standard_normal(shape, np.float32))
    return fft.irfft2(noise * np.sqrt(np.maximum(power, 0)), shape)[: grid.rows, : grid.cols].astype(
        np.float64
    )


def outlines(
    grid: Grid, areas: Sequence[float], rng: np.random.Generator, preference: Array | None = None
) -> list[Array]:
    """Lobed, elongated rings of (column, row) with these areas in pixels, apart from each other.

    Give the largest first. Each takes the place, of a few free ones, where `preference` is highest.
    """
    taken, rings = np.zeros(grid.whole.shape, bool), []
    for area in areas:
        places = []
        for _ in range(5000):
            ring = _lobed_ring(area, rng)
            room = np.array([grid.cols, grid.rows]) - np.ptp(ring, axis=0) - 4
            ring = ring - ring.min(0) + 2 + room * rng.random(2)
            shape = Shape.from_polygons([[ring]])
            if room.min() > 0 and not taken[tuple(ring[:, ::-1].astype(int).T)].any():
                inside = coverage(shape.edges, shape.window) > 0
                if not taken[shape.window.slices][inside].any():
                    score = 0 if preference is None else preference[shape.window.slices][inside].mean()
                    places.append((score, ring, shape.window, inside))
            if len(places) == (1 if preference is None else 12):
                break
        _, ring, window, inside = max(places, key=lambda place: place[0])
        taken[window.slices] |= inside
        rings.append(ring)
    return rings


def _lobed_ring(area: float, rng: np.random.Generator) -> Array:
    angle = np.linspace(0, 2 * np.pi, 72, endpoint=False)
    waves = np.arange(2, 8)[:, None]
    radius = np.exp(
        (
            rng.normal(0, 0.28, waves.shape) / waves * np.cos(waves * angle + rng.uniform(0, 7, waves.shape))
        ).sum(0)
    )
    points = (
        radius * (rng.uniform(1, 2) * np.cos(angle) + 1j * np.sin(angle)) * np.exp(1j * rng.uniform(0, np.pi))
    )
    ring = np.column_stack([points.real, points.imag])
    return ring * np.sqrt(area / Shape.from_polygons([[ring]]).pixels)
