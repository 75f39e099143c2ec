"""The true σ of an estimate: its weights on the pixels, under the covariance that generated the scene."""

import numpy as np
from scipy import fft

from dem_uncertainty.core.grids.shapes import coverage


def outline_weights(scene, dem):
    """Each outline's window, and the weights of its mean there; NaN if it has no valid pixel."""
    for shape in scene.shapes:
        weights = coverage(shape.edges, shape.window) * np.isfinite(dem[shape.window.slices])
        yield shape.window.slices, weights / (weights.sum() if weights.sum() > 1e-6 else np.nan)


class _Quadratic:
    """wᵀCw for a periodic kernel. One that is smooth from pixel to pixel is summed on squares of 2 × 2."""

    def __init__(self, kernel, side):
        self.step = 2 if kernel[0, 2] > 0.95 * kernel[0, 0] else 1
        kernel, side = kernel[:: self.step, :: self.step], side // self.step
        lags = np.abs(fft.fftfreq(len(kernel)) * len(kernel))
        reach = np.maximum.outer(lags, lags)[np.abs(kernel) > 1e-7 * kernel[0, 0]].max(initial=0)
        self.size = min(2 * fft.next_fast_len(int(side + reach) // 2 + 1), len(kernel))
        index = np.rint(fft.fftfreq(self.size) * self.size).astype(int)
        self.spectrum = fft.rfft2(kernel[np.ix_(index, index)]).real / self.size**2
        self.spectrum[:, 1:-1] *= 2

    def __call__(self, weights):
        merged = sum(
            weights[row :: self.step, col :: self.step] for row, col in np.ndindex(self.step, self.step)
        )
        return np.sum(
            np.abs(fft.rfft2(merged.astype(np.float32), (self.size, self.size))) ** 2 * self.spectrum
        )


class Truth:
    """`kernels` are those of the scaled errors and of the others, and `white` a variance besides."""

    def __init__(self, scene, kernels, white):
        self.scene, self.kernels, self.white = scene, kernels, white

    def sigmas(self, dem, stable, planted, result):
        """A planted error adds what is left of it, unless a term of its kind was kept."""
        scene, record = self.scene, result and result.corrected.record
        scaled, unscaled = (_Quadratic(each, len(dem)) for each in self.kernels)
        used = np.isfinite(dem) & (result.alignment.mask.read(scene.grid.whole) if result else stable)
        taken = (
            kriged_weights(result.corrected.term, used)
            if record and record.correction
            else _fitted(record, used)
        )
        missed = planted and not (record and any(each.kind == planted[0] for each in record.terms))
        found = []
        for shape, (window, own) in zip(scene.shapes, outline_weights(scene, dem)):
            if np.isnan(own).any():
                found.append(np.nan)
                continue
            weights = -taken(shape.window, own)
            weights[window] += own
            variance = scaled(weights * scene.gain) + unscaled(weights) + self.white * np.sum(weights**2)
            found.append(np.sqrt(variance + (np.sum(weights * planted[1]) ** 2 if missed else 0)))
        return np.array(found)


def _fitted(record, used):
    """The weights of what least squares takes off a mean."""
    rows, cols = (np.arange(size) + 0.5 for size in used.shape)
    plane = np.array(np.broadcast_arrays(1.0, rows[:, None] / len(rows), cols / len(cols)))
    basis = record.basis(rows[:, None], cols[None]) if record else plane
    inverse = np.linalg.inv(basis[:, used] @ basis[:, used].T)
    return lambda window, own: used * np.tensordot(
        inverse @ np.tensordot(basis[(slice(None), *window.slices)], own, 2), basis, 1
    )


def kriged_weights(term, used):
    """The same for kriging: each mean's weight, shared among its cells and their stable pixels."""
    kriging, cells = (
        term.kriging,
        np.ix_(*(term.cells.holding(np.arange(size), n) for n, size in enumerate(used.shape))),
    )
    number = np.arange(kriging.labels.size).reshape(kriging.labels.shape)[cells]
    labels = kriging.labels[cells] * used
    pixels = np.bincount(number[used], minlength=kriging.labels.size)[number]
    shares = used / np.maximum(np.bincount(kriging.labels.ravel())[labels] * pixels, 1)

    def taken(window, own):
        solved = kriging.solved(kriging.vector(*term.cells.spread(own, window)))
        return np.r_[0, solved[: kriging.count]][labels] * shares

    return taken
