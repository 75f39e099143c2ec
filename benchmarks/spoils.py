"""The ways in which people's DEMs go wrong, each at a random strength.

A spoil changes a `Scene`'s arrays in place, and leaves the true change of its outlines as it was.
"""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

FILLS = (0, 0, 0, -1, -999, 9999, -100, 32000)


@dataclass
class Scene:
    """`outlines` labels the polygons from 1, `ground` is where else nothing changed, and `noise` is an NMAD."""

    dem: np.ndarray
    reference: np.ndarray
    outlines: np.ndarray
    ground: np.ndarray
    pixel: float
    noise: float

    def smooth(self, rng, width):
        field = ndimage.gaussian_filter(rng.standard_normal(self.dem.shape), width, mode="wrap")
        return field / field.std()

    def distance(self, rng, among=None):
        """In pixels, from a random pixel of the ground."""
        centre = rng.choice(np.argwhere(self.ground if among is None else among))
        return np.hypot(*(np.indices(self.dem.shape) - centre[:, None, None]))

    def lowest(self, values, share):
        """That share of the ground, where the values are lowest."""
        return self.ground & (values <= np.quantile(values[self.ground], share))

    def either(self, rng):
        return (self.dem, self.reference)[rng.integers(2)]


def between(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def lake(scene, rng, share):
    water = scene.lowest(scene.reference, 1.5 * share)
    scene.reference[water] = scene.reference[water].max()
    scene.dem[water] = scene.reference[water] + scene.noise * rng.normal(0, 3)


def crops(scene, rng, share):
    side = rng.integers(10, 40)
    plots = rng.random((2, *(np.array(scene.dem.shape) // side + 1)))
    order, height = (
        np.kron(each, np.ones((side, side)))[: len(scene.dem), : scene.dem.shape[1]] for each in plots
    )
    scene.dem += scene.lowest(order, share) * (0.7 + 0.6 * height) * scene.noise * between(rng, 0.3, 30)


def canopy(scene, rng, share):
    wooded = scene.lowest(scene.reference / np.nanstd(scene.reference) + 0.5 * scene.smooth(rng, 7), share)
    scene.either(rng)[wooded] += (
        np.clip(1 + 0.5 * scene.smooth(rng, 1), 0, 2)[wooded] * scene.noise * between(rng, 1, 40)
    )


def slide(scene, rng, share):
    depth = rng.choice([-1, 1]) * scene.noise * between(rng, 0.3, 30)
    scene.dem += scene.lowest(scene.distance(rng), share) * depth * (1 + 0.15 * scene.smooth(rng, 12))


def subsidence(scene, rng, share):
    distance = scene.distance(rng)
    bowl = np.cos(np.minimum(distance / np.quantile(distance[scene.ground], share), 1) * np.pi / 2) ** 2
    scene.dem -= scene.ground * bowl * scene.noise * between(rng, 0.5, 30)


def collar(scene, rng, share):
    rows, cols = np.indices(scene.dem.shape)
    along = (np.exp(2j * np.pi * rng.random()) * (rows + 1j * cols)).real
    scene.either(rng)[along < np.quantile(along[scene.ground], share / 2)] = rng.choice(FILLS)


def holes(scene, rng, share):
    field = scene.smooth(rng, rng.uniform(2, 8))
    scene.either(rng)[field < np.quantile(field, share / 5)] = rng.choice(FILLS)


def cloud(scene, rng, _):
    inside = scene.outlines == rng.integers(1, scene.outlines.max() + 1)
    radius = np.sqrt(inside.sum() * between(rng, 0.003, 0.2) / np.pi)
    height = rng.choice([-1, 1, 1]) * max(between(rng, 5, 1500), 10 * scene.noise)
    scene.dem += (scene.distance(rng, inside) <= radius) * height * (1 + 0.1 * scene.smooth(rng, 2))


def whole_metres(scene, rng, _):
    for each in (scene.dem, scene.reference):
        each[:] = np.round(each)


# In the order in which they are applied.
SPOILS = (crops, canopy, slide, subsidence, lake, cloud, whole_metres, collar, holes)
