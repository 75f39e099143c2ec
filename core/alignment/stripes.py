"""Stripes: an error that is the same along every line of one direction, as from detectors or fast jitter."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import fft, linalg, ndimage

from ..grids.grid import Array
from ..model.terms import STRIPES, Term
from ..runtime.wording import rounded
from ..statistics.robust import nmad
from .blocks import StableCells, gain
from .surfaces import bearing

# What the spectrum along a direction must score. The best of a scene's directions reaches about half of it by chance.
LEAST_SCORE = 15.0
# The share of the squared error in withheld blocks that stripes must remove.
LEAST_GAIN = 0.04
FOLDS, STRETCHES = 4, 64


def _direction(image: Array) -> float | None:
    """In radians from east towards south: the line of the spectrum that stands out most, if one does."""
    side = fft.next_fast_len(int(1.5 * max(image.shape)), real=True)
    power = np.abs(fft.rfft2(image.astype(np.float32), (side, side))) ** 2
    angles, radii = (
        np.linspace(-np.pi / 2, np.pi / 2, 2 * side, endpoint=False)[:, None],
        np.arange(5, side // 2),
    )
    lines = power[np.rint(radii * np.sin(angles)).astype(int), np.rint(radii * np.cos(angles)).astype(int)]
    usual = np.median(lines[::8], axis=0) / np.log(2) + 1e-30
    scores = np.log(np.maximum(lines / usual / 4, 1)).sum(axis=1)
    # A scene that is merely rougher one way than the other lifts a broad fan of directions.
    scores -= ndimage.median_filter(scores, side // 3 | 1, mode="wrap")
    return float(angles[np.argmax(scores), 0]) if scores.max() > LEAST_SCORE else None


class _Profile:
    """Means of cells along the lines of one direction, at knots one cell apart."""

    def __init__(self, rows: Array, cols: Array, angle: float, shape: tuple[int, ...]) -> None:
        self.cos, self.sin = float(np.cos(angle).round(12)), float(np.sin(angle).round(12))
        corners = np.add.outer([0, (shape[0] - 1) * self.sin], [0, (shape[1] - 1) * self.cos])
        self.start, self.size = float(corners.min()), int(np.ptp(corners)) + 2
        self.at, self.along = (
            cols * self.cos + rows * self.sin - self.start,
            rows * self.cos - cols * self.sin,
        )
        self._below = np.clip(self.at, 0, self.size - 2).astype(np.intp)

    def sums(self, values: Array) -> Array:
        share = self.at - self._below
        return np.bincount(self._below, values * (1 - share), self.size) + np.bincount(
            self._below + 1, values * share, self.size
        )

    def read(self, profile: Array) -> Array:
        return profile[self._below] + np.diff(profile)[self._below] * (self.at - self._below)

    def fitted(self, values: Array, weights: Array, rounds: int = 3) -> Array:
        """Knots with little ground are drawn towards zero. Later rounds restore what sharing between knots blurs."""
        total, profile = self.sums(weights), np.zeros(self.size)
        for _ in range(rounds):
            profile += self.sums(weights * (values - self.read(profile))) / (
                total + 0.05 * total.mean() + 1e-30
            )
        return profile


def _wiener(profile: Array, noise: Array) -> tuple[Array, Array]:
    """By frequency, the share of a profile that is signal, and the power of the noise."""
    power, noisy = (np.abs(fft.rfft(each, 2 * len(each))) ** 2 / len(each) for each in (profile, noise))
    # Over about an octave, since the noise may be steep but has no peaks.
    index = np.arange(len(power))
    low, high = np.maximum(index * 2 // 3 - 4, 0), np.minimum(index * 3 // 2 + 5, len(power))
    running = np.r_[0, np.cumsum(noisy)]
    noisy = (running[high] - running[low]) / (high - low)
    # The broadest patterns are few, so their noise is least well known.
    return np.maximum(
        1 - (2 + 40 / (index + 5)) * noisy / (ndimage.uniform_filter1d(power, 7) + 1e-300), 0
    ), noisy


def _filtered(profile: Array, passed: Array) -> Array:
    return fft.irfft(fft.rfft(profile, 2 * len(profile)) * passed)[: len(profile)]


def _covariance(profile: Array, error: Array, ground: Array) -> Array:
    """Of the profile's error in equal stretches, from its spectrum. Where no ground was, the stripes are all error."""
    size, relative = len(profile), ground / np.average(ground, weights=ground)
    own = np.abs(fft.rfft(profile, 2 * size)) ** 2 / max(np.count_nonzero(relative > 0.1), 1)
    means = np.arange(size) * STRETCHES // size == np.arange(STRETCHES)[:, None]
    means = means / np.maximum(means.sum(axis=1, keepdims=True), 1)
    total = np.zeros((STRETCHES, STRETCHES))
    for spectrum, share in ((error, np.sqrt(relative) / (relative + 0.03)), (own, 0.01 / (relative + 0.01))):
        total += (means * share) @ linalg.toeplitz(fft.irfft(spectrum)[:size]) @ (means * share).T
    return total


def fit_stripes(cells: StableCells, misses: Array) -> Term | None:
    """In what the other terms leave of the cells' values; None if there are none worth removing."""
    rows, cols = np.nonzero(cells.count)
    weights, values = cells.count[rows, cols], misses[rows, cols]
    if len(values) < 2000:
        return None
    values = values - np.average(values, weights=weights)
    image, reach = np.zeros(misses.shape), 5 * nmad(values[:: len(values) // 50_000 + 1])
    image[rows, cols] = values = np.clip(values, -reach, reach)
    # Without its broad patterns, whose cut at the edges of the ground would pass for stripes along those.
    for _ in range(2):
        means, share = (
            ndimage.uniform_filter(each, 11, mode="constant") for each in (image, 1.0 * (cells.count > 0))
        )
        image[rows, cols] -= means[rows, cols] / share[rows, cols]
    image *= share > 0.9 * np.median(share[rows, cols])
    if (angle := _direction(image)) is None:
        return None
    detail = image[rows, cols]

    def sharpness(angle: float) -> float:
        lines = _Profile(rows, cols, angle, misses.shape)
        return float((weights * detail) @ lines.read(lines.fitted(detail, weights, 1)))

    for step in np.array([3, 1, 0.3]) / max(misses.shape):
        angle = max(angle + step * np.arange(-2, 3), key=sharpness)
    along_axis = np.round(angle / (np.pi / 2)) * np.pi / 2
    lines = _Profile(
        rows, cols, along_axis if abs(along_axis - angle) < 0.5 / max(misses.shape) else angle, misses.shape
    )

    # Stripes are the same in both halves of each line, and other errors are not.
    first = lines.along < lines.read(lines.sums(weights * lines.along) / (lines.sums(weights) + 1e-30))
    profile, one, other = (lines.fitted(values, weights * part) for part in (1, first, ~first))
    passed, noise = _wiener(profile, (one - other) / 2)
    pixels = (np.array([rows, cols]) + 0.5) * cells.factor
    folds, left = (pixels[0] // cells.block + 2 * (pixels[1] // cells.block)) % FOLDS, values.copy()
    for fold in range(FOLDS):
        left -= lines.read(_filtered(lines.fitted(values, weights * (folds != fold)), passed)) * (
            folds == fold
        )
    gained = gain(values, left, weights, cells.blocks(*pixels))
    if not (gained.places < 1 - LEAST_GAIN and gained.means < 1.1):
        return None
    profile, grid, (height, width) = (
        _filtered(profile, passed),
        cells.grid,
        np.divide(cells.grid.whole.shape, cells.factor),
    )
    centre = lines.cos * (width - 1) / 2 + lines.sin * (height - 1) / 2 - lines.start
    term = Term(STRIPES, profile, (float(lines.cos * width), float(-lines.sin * height), float(centre)))
    size, heading = float(np.std(lines.read(profile))), bearing(lines.cos / grid.dx, -lines.sin / grid.dy)
    return replace(
        term,
        covariance=_covariance(profile, passed * noise, lines.sums(weights)),
        words=f"stripes of σ = {rounded(size, 2)} m that run {heading} ({gained})",
    )
