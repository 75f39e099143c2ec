"""How much relief a DEM holds at each wavelength, and what follows from that alone: its cut-off and a ceiling."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from ..grids.grid import Array, Grid, Window
from ..grids.sources import Computed, Source
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..statistics.sampling import sample_tiles
from . import bands, edits
from .bands import WAVELENGTHS
from .patches import NoiseOptions

# A raster up to the first side is one tile. Tiles are taken until they hold `ENOUGH` usable pixels.
WHOLE, TILE, MOST_TILES, ENOUGH = 640, 256, 32, 500_000
# The gentle ground is this share of the pixels, by the relief of these bands in a square of this side.
GENTLE_SHARE, GENTLE_BANDS, AROUND = 0.3, (2, 4, 6), 21
# A pixel counts in a band if this share of the ground within three quarters of a wavelength has heights.
LEAST_KNOWN = 0.85
# A band ends the spectrum once the standard error of its ln amplitude passes this.
LARGEST_ERROR = 0.3
# No terrain loses relief towards short wavelengths faster than with this Hurst exponent. The cut-off is where a DEM
# has fallen below that by this factor in amplitude.
SMOOTHEST, SHORTFALL = 1.8, 1.3
# Or below its own exponent an octave further up, plus the first of these and at least the second, if it falls there
# more steeply than the third. That test is for the first few bands: further up, landforms change the slope as much.
STEEPENING, ROUGHEST, STEEP, SOFTENED_BANDS = 0.25, 1.2, 1.7, 6
# Real errors stop growing with wavelength by this band, or one band beyond the cut-off. The ceiling counts it again
# for so many further bands.
LEVEL_BAND, LEVEL_BANDS = 3, 3
# Relief that grows more slowly than this power of wavelength may still be noise.
SLOW_GROWTH = 0.8


class Relief(NamedTuple):
    """The robust σ in metres of each band that could be measured, and the standard error of its logarithm."""

    amplitude: Array
    error: Array


@dataclass(frozen=True)
class Spectrum:
    """The relief of the `typical` pixel and of the `gentle` ground, on one pixel in `every` along each axis.

    `spacing` is the width and height of such a pixel in metres. `pixels` were usable. Resampling copied each
    height `repeats` times along an axis, or interpolated between heights `stretch` pixels apart.
    """

    typical: Relief
    gentle: Relief
    spacing: tuple[float, float]
    every: int
    pixels: int
    repeats: float
    stretch: float

    @property
    def pixel(self) -> float:
        """The unit of the wavelengths, in metres."""
        return float(np.prod(self.spacing) ** 0.5)

    @property
    def aspect(self) -> float:
        """Pixel width over height."""
        return self.spacing[0] / self.spacing[1]

    @property
    def measured(self) -> bool:
        """Whether there were pixels enough for the bands that the ceiling needs."""
        return len(self.typical.amplitude) > LEVEL_BAND

    @property
    def slopes(self) -> Array:
        """The Hurst exponent that would explain each step from a band of the typical pixel to the next."""
        amplitude = self.typical.amplitude
        level = np.log2(amplitude / bands.of_terrain(SMOOTHEST, self.aspect)[: len(amplitude)] ** 0.5)
        return SMOOTHEST + 2 * np.diff(level)

    @property
    def cutoff(self) -> float:
        """The wavelength in pixels below which relief is missing even for the smoothest terrain; 2 if none is."""
        return _end_of([self._lack(band, SMOOTHEST) for band in range(len(self.typical.error))])

    @property
    def softened(self) -> float:
        """The same for terrain as rough as this: interpolation leaves rough ground looking merely smooth."""
        slopes, count = self.slopes, len(self.typical.error)
        lacks, steep = [self._lack(0, SMOOTHEST)], np.r_[slopes > STEEP, False]
        for band in range(1, min(count - 2, SOFTENED_BANDS)):
            own = max(slopes[band : band + 2].mean() + STEEPENING, ROUGHEST)
            lack = self._lack(band, own)
            # Relief that returns at shorter wavelengths was not smoothed away.
            lacks.append(np.where(steep & (np.arange(count) >= band - 3) & (lack[1] > 0), lack, -np.inf))
        return max(_end_of(lacks), self.cutoff)

    def _lack(self, band: int, slope: float) -> Array:
        """ln of how far each shorter band falls below a line of this slope from `band`, beyond `SHORTFALL`."""
        below = np.cumsum((self.slopes[:band] - slope)[::-1])[::-1] * np.log(2) / 2 - self.typical.error[band]
        return np.pad(below, (0, len(self.typical.error) - band)) - np.log(SHORTFALL)

    @property
    def level_band(self) -> int:
        """The band beyond which relief is taken to grow by terrain alone."""
        first = max(LEVEL_BAND, int(np.searchsorted(WAVELENGTHS, 1.4 * self.cutoff)))
        slow = np.flatnonzero(np.cumsum(self.slopes[first : first + LEVEL_BANDS] - SLOW_GROWTH) < 0)
        return min(first + int(slow.max(initial=-1)) + 1, len(self.slopes))

    @property
    def ceilings(self) -> Array:
        """The most noise that each band of the typical pixel can hold: its relief, at the upper 95% limit."""
        limits = self.typical.amplitude * np.exp(1.645 * self.typical.error)
        return np.pad(limits[: self.level_band + 1], (0, LEVEL_BANDS), "edge")[: len(WAVELENGTHS)]

    @property
    def ceiling(self) -> float:
        """The σ of all that."""
        return float(np.linalg.norm(self.ceilings))


def _end_of(lacks: Sequence[Array]) -> float:
    lack = np.max(lacks, axis=0)
    return crossing(lack) if (lack > 0).any() else float(WAVELENGTHS[0])


def crossing(excess: Array) -> float:
    """The longest wavelength at which a value for each band is positive, interpolated towards the next band."""
    last = int(np.flatnonzero(excess > 0)[-1])
    beyond = excess[last] / (excess[last] - excess[last + 1]) if last + 1 < len(excess) else 0
    return float(WAVELENGTHS[last] * 2 ** (beyond / 2))


def measure_spectrum(dem: Source, options: NoiseOptions, monitor: Monitor) -> Spectrum:
    """From a seeded sample of tiles. A DEM of repeated or very smooth heights is measured again on fewer pixels."""
    steps = monitor.steps(own=3, fewer=1)
    found = _on_every(dem, 1, options, steps["own"])
    every = int(np.ceil(found.repeats - 0.1))
    if every == 1 and found.measured and found.cutoff > WAVELENGTHS[6]:
        every = 4
    fewer = _on_every(dem, every, options, steps["fewer"]) if every > 1 else found
    return replace(fewer, repeats=found.repeats, stretch=found.stretch) if fewer.measured else found


def _on_every(dem: Source, every: int, options: NoiseOptions, monitor: Monitor) -> Spectrum:
    def read(window: Window) -> Array:
        # By strips, since the pixels between those that are kept can be many.
        whole, rows = Window(*(every * each for each in window)), 16 * every if every > 1 else window.rows
        strips = (
            Window(whole.row + start, whole.col, min(rows, whole.rows - start), whole.cols)
            for start in range(0, whole.rows, rows)
        )
        values = np.vstack([dem.read(each)[::every, ::every] for each in strips])
        return values if np.any(values != values[0, 0]) else np.full(window.shape, np.nan)

    steps, shape = monitor.steps(read=1, split=4), [-(-size // every) for size in dem.grid.whole.shape]
    side = max(shape) if max(shape) <= WHOLE else TILE
    count = int(np.clip(options.most_patches // 300, 2, MOST_TILES))
    source = Computed(Grid(shape[0], shape[1], 1.0, 1.0), read, dem.name)
    windows, tiles = sample_tiles(source, side, count, options.seed, steps["read"])
    rows = [min(every * (each.row + side / 2), dem.grid.rows) for each in windows] or [0]
    dx, dy = (every * float(np.median(each)) for each in dem.grid.spacing_at(np.array(rows)))
    found: list[Array] = []
    copies, pixels = [], 0
    for number in generator(options.seed, Stream.SPECTRUM_TILES).permutation(len(tiles)):
        steps["split"].progress(max(pixels / ENOUGH, len(found) / len(tiles)))
        copies.append((edits.repeats(tiles[number]), edits.stretch(tiles[number])))
        found.append(_split(tiles[number], dx / dy, monitor))
        if (pixels := pixels + found[-1].shape[1]) >= ENOUGH:
            break
    roughness, *sizes = np.hstack([np.empty((1 + len(WAVELENGTHS), 0), np.float32), *found])
    gentle = roughness <= np.quantile(roughness, GENTLE_SHARE) if pixels else roughness > 0
    reliefs = _relief(sizes), _relief([each[gentle] for each in sizes])
    return Spectrum(*reliefs, (dx, dy), every, pixels, *np.median(copies or [(1, 1)], axis=0).tolist())


def _relief(sizes: Sequence[Array]) -> Relief:
    known = [each[np.isfinite(each)] for each in sizes]
    amplitude = np.array([1.4826 * np.median(each) if len(each) else 0 for each in known])
    # A band of wavelength λ has about 2.2 independent values in each square of that side.
    error = WAVELENGTHS / np.sqrt(2.2 * np.maximum([len(each) for each in known], 1))
    count = int(np.cumprod((error <= LARGEST_ERROR) & (amplitude > 0)).sum())
    return Relief(amplitude[:count], error[:count])


def _split(tile: Array, aspect: float, monitor: Monitor) -> Array:
    """A column for each usable pixel: the roughness around it, then its size in each band, NaN too near an edge."""
    heights = tile[ndimage.find_objects(np.isfinite(tile).astype(np.int8))[0]].astype(np.float64)
    if min(heights.shape) < WAVELENGTHS[LEVEL_BAND]:
        return np.empty((1 + len(WAVELENGTHS), 0), np.float32)
    padding = [(0, fft.next_fast_len(size, real=True) - size) for size in heights.shape]
    heights = np.pad(heights, padding, constant_values=np.nan)
    known = np.isfinite(heights)
    whole = filled(heights, monitor)
    usable = known & ~edits.water(whole)
    measured = usable & ~edits.drawn_out(heights)
    # Ground that is straight one way nearly everywhere is so by nature, like dunes or a levee.
    usable = measured if measured.sum() > 0.1 * usable.sum() else usable
    terms, frequency = (
        fft.dctn(whole - _plane(whole)).astype(np.float32),
        bands.frequencies(whole.shape, aspect),
    )
    columns, roughness = [], np.zeros(whole.shape, np.float32)
    nearby = np.maximum(ndimage.uniform_filter(usable.astype(np.float32), AROUND), 1e-3)
    # Voids of a pixel or two are filled well enough to count as ground.
    ground = ndimage.minimum_filter(ndimage.maximum_filter(known, 3), 3).astype(np.float32)
    for band, wavelength in enumerate(WAVELENGTHS):
        monitor.check()
        size = np.abs(fft.idctn(terms * bands.gain(frequency, band)))
        if band in GENTLE_BANDS:
            roughness += np.log(np.maximum(ndimage.uniform_filter(size * usable, AROUND) / nearby, 1e-12))
        around = ndimage.uniform_filter(ground, int(0.75 * wavelength) * 2 + 3, mode="constant")
        columns.append(np.where(around > LEAST_KNOWN, size, np.nan)[usable])
    return np.array([roughness[usable], *columns], np.float32)


def _plane(heights: Array) -> Array:
    """Without it, the mirrored edges of a sloping tile would be ridges."""
    down, across = (np.arange(size) for size in heights.shape)
    rises = [np.diff(heights, axis=axis).mean() for axis in (0, 1)]
    return down[:, None] * rises[0] + across * rises[1]


def filled(heights: Array, monitor: Monitor) -> Array:
    """With voids bridged by a surface that bends little, by smoothing it ever less and restoring what is known."""
    known = np.isfinite(heights)
    if known.all():
        return heights
    nearest = ndimage.distance_transform_edt(~known, return_distances=False, return_indices=True)
    surface = heights[tuple(nearest)]
    plane = _plane(surface)
    surface, rest, bend = (
        surface - plane,
        heights - plane,
        (2 * np.pi * bands.frequencies(known.shape, 1)) ** 4,
    )
    for stiffness in np.geomspace(3e3, 0.03, 30).tolist():
        monitor.check()
        surface = np.where(known, rest, fft.idctn(fft.dctn(surface) / (1 + stiffness * bend)))
    return np.where(known, heights, surface + plane)
