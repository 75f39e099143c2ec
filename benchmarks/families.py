"""Families of scenes with known errors."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage, special, stats

from dem_uncertainty.core.model.components import Component, correlation, covariance
from dem_uncertainty.core.synthetic.scene import Recipe, make_scene
from dem_uncertainty.core.synthetic.surfaces import correlated_field

from . import planted
from .true_sigma import Truth, outline_weights

SHORT, MIDDLE, LONG = Recipe().components


@dataclass(frozen=True)
class Family:
    """`stable_share` and `voids` are shares of the grid. `planted` makes a systematic error, and `directed` is
    a component that gets a random azimuth."""

    recipe: Recipe
    stable_share: float = 1.0
    voids: float = 0.0
    heavy_tails: bool = False
    planted: object = None
    directed: object = None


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
    "undulations": Family(Recipe(components=(SHORT, MIDDLE)), planted=planted.wave),
    "10% stable": Family(Recipe(), stable_share=0.1),
    "steep stable terrain": Family(Recipe(gentle_polygons=True), stable_share=-0.35),
    "voids": Family(Recipe(), voids=0.2),
    "dome": Family(Recipe(components=(SHORT, MIDDLE)), planted=planted.dome),
    "height scale": Family(Recipe(components=(SHORT, MIDDLE)), planted=planted.height),
    "turn and scale": Family(Recipe(components=(SHORT, MIDDLE)), planted=planted.turn),
    "unequal resolutions": Family(Recipe(components=(SHORT, MIDDLE)), planted=planted.curvature),
    "stripes": Family(Recipe(components=(SHORT, MIDDLE)), planted=planted.stripes),
    "anisotropic": Family(
        Recipe(components=(SHORT,)), directed=Component("spherical", 4000, 0.4, False, ratio=0.25)
    ),
    "drifting waves": Family(
        Recipe(components=(SHORT, replace(MIDDLE, variance=0.05))),
        directed=Component("gaussian", 5000, 0.4, False, wavelength=1500),
    ),
}
BLUNDER_SHARE, BLUNDER_SIZE, FREEDOM = 0.005, 20.0, 5


@dataclass
class Case:
    """A scene as a user gets it, with the true change of each outline, and the name and map of any planted error."""

    scene: object
    dem: np.ndarray
    stable: np.ndarray
    change: np.ndarray
    truth: Truth
    planted: object

    def sigma(self, result=None):
        """Each outline's true σ: as this analysis estimated its change, or else after a plane alone."""
        return self.truth.sigmas(self.dem, self.stable, self.planted, result)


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


def _directed_kernel(part, size, pixel):
    """Its covariance on a periodic grid, written out again."""
    south, east = np.meshgrid(*[fft.fftfreq(size) * size * pixel] * 2, indexing="ij")
    turned = (east - 1j * south) * np.exp(1j * np.radians(part.azimuth))
    along, across = turned.imag, turned.real
    wave = np.cos(2 * np.pi * across / part.wavelength) if part.wavelength else 1
    return part.variance * correlation(part.model, np.hypot(along, across / part.ratio), part.range) * wave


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
    if family.directed:
        part = replace(family.directed, azimuth=rng.uniform(0, 180))
        kernels.append(_directed_kernel(part, size, grid.dx))
        root = np.sqrt(np.maximum(fft.rfft2(kernels[-1]).real, 0))
        dem += fft.irfft2(root * fft.rfft2(rng.standard_normal((size, size))))[: grid.rows, : grid.cols]
        kernels[1] = kernels[1] + kernels.pop()
    systematic = family.planted(scene, rng) if family.planted else 0.0
    dem += systematic
    if 0 < family.stable_share < 1:
        stable &= _patches(scene, family.stable_share / stable.mean(), 600, rng)
    elif family.stable_share < 0:
        steepness = ndimage.uniform_filter(scene.gain, 5)
        stable &= steepness > np.quantile(steepness[stable], 1 + family.stable_share / stable.mean())
    if family.voids:
        dem[_patches(scene, family.voids, 150, rng) | (rng.random(dem.shape) < 0.02)] = np.nan

    truth = Truth(scene, kernels, white)
    # Voids are filled, so the change is that of the whole outline.
    change = [np.sum(weights * scene.change[window]) for window, weights in outline_weights(scene, scene.dem)]
    return Case(
        scene, dem, stable, np.array(change), truth, family.planted and (family.planted.__name__, systematic)
    )
