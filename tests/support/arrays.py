"""Planted data and brute-force answers for the tests of `core`."""

import itertools
from functools import cache

import numpy as np
from scipy import stats
from scipy.spatial.distance import cdist

from dem_uncertainty.core.estimation.differences import stable_differences
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.grids.stable import StableMask
from dem_uncertainty.core.runtime.monitor import Monitor
from dem_uncertainty.core.synthetic.surfaces import fractal_terrain


def square(size, pixel=10.0):
    return Grid(size, size, pixel, pixel)


def source(values, dx=10.0, dy=None, name="array"):
    return ArraySource(np.asarray(values, np.float32), Grid(*np.shape(values), dx, dy or dx), name)


def mask_of(stable):
    return StableMask() if stable is None else StableMask().where(source(stable, name="stable"))


def stable_sample(values, stable=None, monitor=None, dx=10.0, dy=None):
    difference = source(values, dx, dy, "difference")
    return stable_differences(difference, mask_of(stable), [difference], 1, monitor or Monitor())


@cache
def mountains(size, seed=0):
    heights = fractal_terrain(square(size), np.random.default_rng(seed))
    heights.flags.writeable = False
    return heights


def rho(shape, distance, range_):
    """The design's correlation functions, written out again."""
    if shape == "nugget":
        return 1.0 * (distance == 0)
    d = distance / range_
    return {
        "gaussian": np.exp(-((2 * d) ** 2)),
        "exponential": np.exp(-3 * d),
        "spherical": (1 - 1.5 * d + 0.5 * d**3) * (d < 1),
    }[shape]


def covariance_matrix(components, where, dx=10.0, dy=10.0, sigma=None):
    """Between the pixels where a mask holds, by the double sum's definition."""
    points = np.argwhere(where) * (dy, dx)
    distance = cdist(points, points)
    unscaled = sum(c.variance for c in components if not c.scaled)
    scaled = sum(c.variance for c in components if c.scaled)
    gain = np.ones(len(points)) if sigma is None else np.sqrt((sigma[where] ** 2 - unscaled) / scaled)
    return sum(
        c.variance * rho(c.model, distance, c.range) * (np.outer(gain, gain) if c.scaled else 1)
        for c in components
    )


def averaging(ratio, count, offset):
    """The matrix that takes old pixels to `count` new ones, `ratio` times as wide, that start `offset` old ones in."""
    edges, old = offset + ratio * np.arange(count + 1), np.arange(int(offset + ratio * count) + 1)
    return np.clip(np.minimum(edges[1:, None], old + 1) - np.maximum(edges[:-1, None], old), 0, None) / ratio


def resampled_variance(weights, components, ratios, pixel=10.0):
    """Of a weighted sum of area-weighted means, by the double sum, over all the places where their edges may fall."""

    def offsets(ratio):
        aligned = max(ratio, 1 / ratio) % 1 == 0
        return np.arange(0, 1 - 1e-9, min(ratio, 1)) if aligned else (np.arange(7) + 0.5) / 7

    found = []
    for across, down in itertools.product(*map(offsets, ratios)):
        old = (
            averaging(ratios[1], len(weights), down).T
            @ weights
            @ averaging(ratios[0], len(weights[0]), across)
        )
        found.append(old.ravel() @ covariance_matrix(components, old < np.inf, pixel, pixel) @ old.ravel())
    return np.mean(found)


def directed_covariance(part, east, north):
    """Of a component that may have a direction, written out again."""
    turned = (east + 1j * north) * np.exp(1j * np.radians(part.azimuth))
    wave = np.cos(2 * np.pi * turned.real / part.wavelength) if part.wavelength else 1
    return part.variance * rho(part.model, np.hypot(turned.imag, turned.real / part.ratio), part.range) * wave


def directed_matrix(part, shape, dx, dy):
    rows, cols = np.indices(shape).reshape(2, -1)
    return directed_covariance(part, (cols[:, None] - cols) * dx, (rows - rows[:, None]) * dy)


def said(call, *arguments, **options):
    """The keys of the doubts that a call raises, when it is given a monitor last."""
    call(*arguments, monitor := Monitor(), **options)
    return [each.key for each in monitor.doubts]


def close(found, expected, rtol=1e-6, atol=1e-12):
    """Arrays of one shape, or an array and a number, are equal but for rounding."""
    assert np.ndim(expected) == 0 or np.shape(found) == np.shape(expected)
    np.testing.assert_allclose(found, expected, rtol, atol)


def weighted_fit(design, values, weights):
    """Least-squares coefficients of the columns."""
    root = np.sqrt(weights)
    return np.linalg.lstsq(design * root[:, None], (values.T * root).T, rcond=None)[0]


def kriged(among, target):
    """Weights between simple and ordinary kriging's, and the variance of their error, from covariances."""
    simple, sill, ones = np.linalg.solve(among, target), among[0, 0], np.ones((1, len(target)))
    ordinary = np.linalg.solve(np.block([[among, ones.T], [ones, 0]]), np.r_[target, 1])[:-1]
    weights = ordinary + (1 - simple @ target / sill) ** 2 * (simple - ordinary)
    return weights, sill - 2 * weights @ target + weights @ among @ weights


def semivariances(covariances):
    """Half the variance of the difference of each two."""
    return np.add.outer(covariances.diagonal(), covariances.diagonal()) / 2 - covariances


def normal(*shape, seed=0):
    """Independent of the `mountains` of the same seed."""
    return np.random.default_rng([seed, 1]).normal(size=shape)


def evenly(count):
    """Normal numbers without the scatter of a sample."""
    return np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(count) + 0.5) / count))
