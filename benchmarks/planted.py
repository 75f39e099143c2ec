"""Systematic errors to plant in a scene's DEM, by the kind of term that should remove each."""

import numpy as np
from scipy import ndimage


def _across(scene, rng):
    """Metres along a random direction."""
    heading, (rows, cols) = rng.uniform(0, np.pi), np.indices(scene.dem.shape) * scene.grid.dx
    return rows * np.cos(heading) + cols * np.sin(heading)


def dome(scene, rng):
    """Of 3 m, elliptical and off centre."""
    rows, cols = np.indices(scene.dem.shape) / scene.grid.rows - rng.uniform(0.35, 0.65, (2, 1, 1))
    return -12 * (rows**2 + rng.uniform(0.5, 1.5) * cols**2 + rng.uniform(-0.5, 0.5) * rows * cols)


def height(scene, rng):
    return rng.choice([-1, 1]) * 0.005 * (scene.reference - scene.reference.mean())


def turn(scene, rng):
    """By up to 0.3°, with a scale of up to 0.2%."""
    angle, scale = np.radians(rng.uniform(0.1, 0.3)), 1 + rng.uniform(-0.002, 0.002)
    matrix = scale * np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    centre = np.array(scene.dem.shape) / 2
    return ndimage.affine_transform(scene.dem, matrix, centre - matrix @ centre, mode="reflect") - scene.dem


def curvature(scene, rng):
    return ndimage.gaussian_filter(scene.reference, rng.uniform(1, 2), mode="nearest") - scene.reference


def wave(scene, rng):
    """Of 0.7 m, 3 km long."""
    return 0.7 * np.sin(2 * np.pi * _across(scene, rng) / 3000 + rng.uniform(0, 2 * np.pi))


def stripes(scene, rng):
    """Of σ = 0.5 m, 80 m wide."""
    return rng.normal(0, 0.5, 400)[(_across(scene, rng) // 80).astype(int)]
