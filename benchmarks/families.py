"""Families of scenes with known errors, and each outline's true σ under the generating model."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage, special, stats

from dem_uncertainty.core.grids.shapes import coverage
from dem_uncertainty.core.model.components import Component, covariance
from dem_uncertainty.core.synthetic.scene import Recipe, make_scene
from dem_uncertainty.core.synthetic.surfaces import correlated_field

SHORT, MIDDLE, LONG = Recipe().components


@dataclass(frozen=True)
class Family:
    """`stable_share` and `voids` are shares of the grid. `undulation` is (amplitude, wavelength) in metres."""

    recipe: Recipe
    stable_share: float = 1.0
    voids: float = 0.0
    heavy_tails: bool = False
    undulation: tuple = ()


def with_components(*components):
    return Family(Recipe(components=components))


FAMILIES = {
    "reference": Family(Recipe()),
    "other shapes": with_components(
        Component("nugget", 0, 0.12),
        Component("exponential", 80, 0.24),
        Component("gaussian", 700, 0.15, False),
        Component("exponential", 3000, 0.2, False),
    ),
    "weak long range": with_components(SHORT, Component("spherical", 2500, 0.04, False)),
    "long ranges scale": with_components(
        SHORT, Component("spherical", 1500, 0.05), Component("spherical", 5000, 0.05)
    ),
    "no long range": with_components(SHORT),
    "tails and blunders": Family(
        Recipe(components=(SHORT, replace(MIDDLE, variance=0.05))), heavy_tails=True
    ),
    "undulations": Family(Recipe(components=(SHORT, MIDDLE)), undulation=(0.7, 3000.0)),
    "10% stable": Family(Recipe(), stable_share=0.1),
    "steep stable terrain": Family(Recipe(gentle_polygons=True), stable_share=-0.35),
    "voids": Family(Recipe(), voids=0.2),
}
BLUNDER_SHARE, BLUNDER_SIZE, FREEDOM = 0.005, 20.0, 5


@dataclass
class Case:
    """A scene as a user gets it, with the true change and true σ of each outline."""

    scene: object
    dem: np.ndarray
    stable: np.ndarray
    change: np.ndarray
    sigma: np.ndarray


def _patches(scene, share, range_, rng):
    field = correlated_field([Component("gaussian", range_, 1.0)], scene.grid, rng)
    return field < np.quantile(field, share)


def _student(normal):
    """Gaussian values mapped to Student's t with unit variance."""
    levels = np.linspace(-7, 7, 2001)
    return np.interp(normal, levels, stats.t.ppf(special.ndtr(levels), FREEDOM) * np.sqrt(1 - 2 / FREEDOM))


def _student_correlation(rho):
    """What that mapping makes of a Gaussian correlation, by its Hermite series."""
    nodes, weights = special.roots_hermitenorm(80)
    orders = np.arange(1, 16, 2)
    terms = [
        np.average(_student(nodes) * special.eval_hermitenorm(n, nodes), weights=weights) ** 2
        / special.factorial(n)
        for n in orders
    ]
    return sum(term * rho**n for term, n in zip(terms, orders))


def make_case(family, seed):
    scene, rng = make_scene(family.recipe, seed), np.random.default_rng([seed, 99])
    grid, components = scene.grid, family.recipe.components
    scaled, unscaled = ([c for c in components if c.scaled == flag] for flag in (True, False))
    dem, stable = scene.dem.copy(), scene.covered == 0
    size = 2 * grid.rows
    lags = np.hypot(*np.ix_(*[np.minimum(np.arange(size), size - np.arange(size)) * grid.dx] * 2))
    kernels, white = [covariance(scaled, lags), covariance(unscaled, lags)], 0.0
    if family.heavy_tails:
        unit = correlated_field([replace(SHORT, variance=1.0)], grid, rng)
        blunders = (rng.random(dem.shape) < BLUNDER_SHARE) * rng.normal(0, BLUNDER_SIZE, dem.shape)
        dem += (
            scene.gain * SHORT.variance**0.5 * _student(unit)
            + correlated_field(unscaled, grid, rng)
            + blunders
            - scene.error
        )
        kernels[0], white = (
            SHORT.variance * _student_correlation(SHORT.correlation(lags)),
            BLUNDER_SHARE * BLUNDER_SIZE**2,
        )
    waves = []
    if family.undulation:
        (amplitude, wavelength), heading = family.undulation, rng.uniform(0, np.pi)
        rows, cols = np.indices(dem.shape) * grid.dx
        phase = 2 * np.pi * (rows * np.cos(heading) + cols * np.sin(heading)) / wavelength
        dem += amplitude * np.sin(phase + rng.uniform(0, 2 * np.pi))
        waves = [amplitude / 2**0.5 * wave(phase) for wave in (np.sin, np.cos)]
    if 0 < family.stable_share < 1:
        stable &= _patches(scene, family.stable_share / stable.mean(), 600, rng)
    elif family.stable_share < 0:
        steepness = ndimage.uniform_filter(scene.gain, 5)
        stable &= steepness > np.quantile(steepness[stable], 1 + family.stable_share / stable.mean())
    if family.voids:
        dem[_patches(scene, family.voids, 150, rng) | (rng.random(dem.shape) < 0.02)] = np.nan

    valid = np.isfinite(dem)
    rows, cols = np.indices(dem.shape) / grid.rows - 0.5
    terms = np.array([np.ones(dem.shape), rows, cols])
    used = terms * (stable & valid)
    fit = np.tensordot(np.linalg.inv(np.einsum("aij,bij->ab", used, terms)), used, 1)

    def convolved(weights, kernel):
        shape = [min(size, fft.next_fast_len(2 * n)) for n in weights.shape[-2:]]
        index = np.ix_(*[np.minimum(np.arange(n), n - np.arange(n)) for n in shape])
        return fft.irfft2(fft.rfft2(weights, shape) * fft.rfft2(kernel[index]), shape)[
            ..., : weights.shape[-2], : weights.shape[-1]
        ]

    def times_covariance(weights, window):
        gain = scene.gain[window]
        product = (
            gain * convolved(weights * gain, kernels[0]) + convolved(weights, kernels[1]) + white * weights
        )
        return product + sum(
            np.sum(weights * w[window], axis=(-2, -1), keepdims=True) * w[window] for w in waves
        )

    fit_covariance = times_covariance(fit, np.s_[:, :])
    own = np.einsum("aij,bij->ab", fit, fit_covariance)
    change, sigma = np.full((2, len(scene.shapes)), np.nan)
    for index, shape in enumerate(scene.shapes):
        window = shape.window.slices
        weights = coverage(shape.edges, shape.window) * valid[window]
        if weights.sum() > 1e-6:
            weights /= weights.sum()
            t, cross = (
                np.tensordot(each[(slice(None), *window)], weights, 2) for each in (terms, fit_covariance)
            )
            sigma[index] = np.sqrt(
                np.sum(weights * times_covariance(weights, window)) - 2 * t @ cross + t @ own @ t
            )
            change[index] = np.sum(weights * scene.change[window])
    return Case(scene, dem, stable, change, sigma)
