"""Small shapes that are measured in stacks get what each gets alone."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from dem_uncertainty.core import Component, ErrorModel, Monitor, Shape
from dem_uncertainty.core.change import blunders, cut_and_fill
from dem_uncertainty.core.change.measuring import Measurer
from dem_uncertainty.core.change.volumes import Propagator
from dem_uncertainty.core.grids.grid import Grid, Window
from dem_uncertainty.core.grids.shapes import coverage
from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.grids.stacks import WindowStack, by_groups, stackable
from dem_uncertainty.core.model.errors import Errors
from support.arrays import covariance_matrix, source

PARTS = (Component("nugget", 0, 0.3), Component("gaussian", 25, 0.2), Component("spherical", 300, 0.1, False))


def ring(rng, size=60):
    angles = np.linspace(0, 2 * np.pi, rng.integers(4, 9), endpoint=False)
    radii = np.exp(rng.uniform(-1, 2.3)) * rng.uniform(0.5, 1, (len(angles), 1))
    return (rng.uniform(0, size, 2) + radii * np.c_[np.cos(angles), np.sin(angles)])[:: rng.choice([1, -1])]


def scene(seed, grid=None):
    rng = np.random.default_rng(seed)
    change, sigma = rng.normal(0, 0.8, (60, 60)), rng.uniform(0.6, 1.2, (60, 60))
    change[:15] += 9 * np.sign(np.sin(np.arange(60) / 2))
    change[15:30] *= 2
    change[40:, 40:], change[rng.random((60, 60)) < 0.03] = np.nan, np.nan
    change[32::7, 3::9] = 300
    grid = grid or source(change).grid
    errors = Errors(ArraySource(change, grid), ErrorModel(PARTS), ArraySource(sigma, grid))
    return errors, dict(enumerate(Shape.from_polygons([[ring(rng)]]) for _ in range(70)))


def numbers(change):
    sigmas = change.sigma, change.sigma_short, change.sigma_uncorrelated, change.effective_samples
    return [change.valid_fraction, change.mean, *sigmas, *change.split]


@pytest.mark.parametrize("in_degrees", [False, True])
def test_stacked_shapes_get_the_numbers_of_single_ones(in_degrees):
    widths = np.repeat([9.0, 11.0], 30)
    errors, shapes = scene(3, Grid(60, 60, 10.0, 10.0, widths, np.full(60, 10.0)) if in_degrees else None)
    measurer, areas = (
        Measurer(Propagator(errors, None, Monitor())),
        [100 * each.pixels for each in shapes.values()],
    )
    together = measurer.measure_all(shapes, areas, Monitor())
    alone = np.array([numbers(measurer.measure(shapes[n], areas[n], None, Monitor())) for n in shapes])
    found = np.array([numbers(together[n]) for n in shapes])
    # In degrees, a side takes the pixels of its polygon's latitude in a stack, and those of its own alone.
    kept = np.r_[:8, 10] if in_degrees else slice(None)
    np.testing.assert_allclose(found[:, kept], alone[:, kept], 1e-9, 1e-9)
    gain, loss, hidden = alone[:, [6, 7, 10]].T
    assert ((gain > 0) & (loss < 0)).any() and (hidden > 0).any() and np.isnan(gain).any()
    assert sum(len(each) for each in stackable(shapes, errors.data.grid) if len(each) > 1) > 45


def test_stacked_shapes_get_the_double_sum():
    errors, shapes = scene(4)
    valid, whole = np.isfinite(errors.data.values), errors.data.grid.whole
    matrix = covariance_matrix(PARTS, valid, sigma=errors.precision.values)
    found = Measurer(Propagator(errors, None, Monitor())).measure_all(shapes, np.ones(70), Monitor())
    weights = np.array([coverage(each.edges, whole)[valid] for each in shapes.values()])
    weights = weights[(some := np.flatnonzero(weights.any(axis=1)))]
    weights /= weights.sum(axis=1, keepdims=True)
    assert [found[n].mean for n in some] == pytest.approx(weights @ errors.data.values[valid])
    assert [found[n].sigma ** 2 for n in some] == pytest.approx(
        np.sum(weights @ matrix * weights, axis=1), 1e-4
    )


def test_the_quick_look_at_a_stack_misses_no_blunder():
    errors, shapes = scene(5)
    found = blunders.find_suspects(errors, [None, *shapes.values()], Monitor())
    alone = [None, *(blunders.find_suspects(errors, [each], Monitor())[0] for each in shapes.values())]
    effects = [[each and each.effects.tolist() for each in side] for side in (found, alone)]
    assert effects[0] == effects[1] and sum(map(bool, alone)) > 3


@given(st.integers(0, 10**6))
def test_shapes_are_placed_and_covered_together_as_they_are_alone(seed):
    rng = np.random.default_rng(seed)
    holed = [np.array([[0, 0], [9, 0], [9, 9], [0, 9]]), np.array([[2, 2], [4, 2], [2, 5]])]
    features = [[[ring(rng)]], [holed, [ring(rng) + 20]], [[ring(rng)]]]
    shapes = Shape.each_from(features, lambda points: np.add(points, (100, -7)))
    for shape, parts, shares in zip(shapes, features, WindowStack.of_shapes(shapes).shares):
        alone = Shape.from_polygons(parts)
        assert shape.window == alone.window.moved(-7, 100) and shape.pixels == pytest.approx(shares.sum())
        own = coverage(alone.edges, Window(*alone.window[:2], *shares.shape))
        np.testing.assert_allclose(shares, own, atol=1e-8)
    assert shapes[1].pixels == pytest.approx(78 + Shape.from_polygons(features[1][1:]).pixels)


@given(st.integers(0, 10**6))
def test_signs_are_those_of_benjamini_and_hochberg(seed):
    rng = np.random.default_rng(seed)
    scores = rng.normal(rng.uniform(0, 3.5, (4, 1, 1)), 1, (4, 9, 11))
    for layer, found in zip(scores, cut_and_fill._standing_out(scores, np.full(4, 99))):
        chances = np.sort(special.ndtr(-layer.ravel()))
        passed = chances[chances <= cut_and_fill.FALSE_SIGNS * np.arange(1, 100) / 99]
        assert (found == (special.ndtr(-layer) <= passed.max(initial=-1))).all()


def test_a_stack_is_never_larger_than_a_tile():
    shape = Shape.from_polygons([[np.array([[0, 0], [63, 0], [0, 63]])]])
    groups = stackable(dict.fromkeys(range(200), shape), Grid(99, 99, 1.0, 1.0))
    assert 1 < max(map(len, groups)) <= 512**2 / 63**2 and sum(map(len, groups)) == 200


def test_every_shape_is_visited_once_and_large_ones_move_the_progress():
    small = Shape.from_polygons([[np.array([[0, 0], [4, 0], [0, 4]])]])
    windows = [Window(9, 9, 1500, 1500), Window(-2, 0, 4, 4), Window(0, 0, 65, 2), small.window, small.window]
    shapes, moved, found = {n: replace(small, window=each) for n, each in enumerate(windows)}, [], []

    def work(group, monitor):
        monitor.progress(0.5)
        found.append(list(group))
        return group

    assert by_groups(work, shapes, Grid(2000, 2000, 1.0, 1.0), Monitor(moved.append)) == shapes
    assert (
        found == [[1], [2], [3, 4], [0]]
        and moved == sorted(moved)
        and moved[-1] == pytest.approx(0.5, abs=0.01)
    )
