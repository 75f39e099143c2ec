"""Positions, bounds, pictures and estimators, by hand."""

import numpy as np
import pytest

from dem_uncertainty.core import Monitor, Shape
from dem_uncertainty.core.grids import sources
from dem_uncertainty.core.grids.cells import CellGrid
from dem_uncertainty.core.grids.grid import Grid, Window, block_means, centres
from dem_uncertainty.core.grids.motion import Motion
from dem_uncertainty.core.grids.resample import moved_stack, nearest
from dem_uncertainty.core.grids.shapes import ShapeSet
from dem_uncertainty.core.grids.stable import Ground, LeftOut
from dem_uncertainty.core.model.support import lag_shares
from dem_uncertainty.core.statistics.pairs import Scatter
from dem_uncertainty.core.statistics.robust import robust_spread, semivariance, undithered
from support.arrays import averaging, close, evenly, normal, source

GRID, (ROWS, COLS) = Grid(24, 30, 10, 7), np.indices((24, 30))


def test_the_picture_of_a_large_raster_is_of_the_middle_rows_of_its_cells(monkeypatch):
    monkeypatch.setattr(sources, "HELD_PIXELS", 99)
    values = np.where(normal(60, 72) > 1, np.nan, normal(60, 72, seed=1))
    middles = np.array([values[top : top + 4] for top in (10, 34, 52)]).reshape(3, 4, 3, 24)
    close(sources.picture(source(values), Monitor(), 3), np.nanmean(middles, axis=(1, 3)), 1e-5)
    close(sources.picture(source(values), Monitor(), 6), block_means(values, 12), 1e-5)


def test_positions_on_oblong_pixels():
    close(centres(GRID, np.array([2]), np.array([3])), [[35, -17.5]])
    close(Motion(0, 0).offsets(GRID, 2, 3), [-115, 66.5])
    close(source(ROWS * 100 + COLS, 10, 7).moved(Motion(20, -21)).read(Window(9, 9, 1, 1)), [[607]])
    close(moved_stack((ROWS * 100.0 + COLS)[None], 0.5, -1.25, 4)[0], (ROWS * 100 + COLS - 48.75)[4:-4, 4:-4])
    close(
        nearest(ROWS * 100.0 + COLS, np.array([-0.6, 2.4, 2.6, 23.4]), np.array([0, -0.4, 3.6, 29.6])),
        [np.nan, 200, 304, np.nan],
    )
    cells = CellGrid.over(GRID, 7)
    assert (cells.shape, cells.centres[0][1, 0], cells.holding(np.array([-9, 7, 99]), 1).tolist()) == (
        (4, 5),
        10.5,
        [0, 1, 4],
    )
    assert (
        LeftOut(ROWS[:2, :3] * 3 + COLS[:2, :3], (4, 2), (2, 3)).read(Window(5, 4, 4, 2)).tolist()
        == [[0, 1]] + [[3, 4]] * 3
    )
    assert Grid(24, 30, 1, 1, np.arange(24), np.arange(24)).local(Window(4, 0, 7, 2)).dx == 7
    assert len({each.colour for each in Ground}) == 5 and Ground.WATER.colour == "#56b4e9"


def test_the_bounds_of_shapes():
    first, second = (
        Shape.from_mask((abs(ROWS - 5) < 2) & (abs(COLS - 8) < 4)),
        Shape.from_mask((ROWS > 20) & (COLS == 20)),
    )
    both = ShapeSet([first, second])
    assert (both.window, both.bounds_in(Window(0, 0, 9, 99))) == (Window(4, 5, 20, 16), Window(4, 5, 3, 7))
    assert [
        both.touching(
            Window(
                0,
                *each,
            )
        ).tolist()
        for each in ((2, 99, 3), (2, 99, 4), (12, 99, 8), (11, 99, 10))
    ] == [[], [0], [], [0, 1]]
    ring = Shape.from_polygons(
        [[np.array([[3, 2], [9, 2], [9, 7], [3, 7]]), np.array([[4, 3], [6, 3], [6, 5]])]]
    )
    assert (ring.pixels, ring.window) == (28, Window(2, 3, 5, 6))


def test_estimators_of_spread_allow_for_few_pairs_and_for_rounding():
    close(semivariance(np.array([4.0, -4]), "cressie"), 8 / (0.457 + 0.247 + 0.01125))
    close([undithered(np.array([2, 1.6]), 3)], [[0.5, 0.4]])
    close(robust_spread(2 * np.rint(evenly(40_000)), 2), 2 * (1 + 1 / 12) ** 0.5, 0.03)


def test_lag_classes_of_points_start_at_their_spacing_and_grow_by_three_tenths():
    edges = Scatter(np.indices((45, 45)).reshape(2, -1).T * 10.0, np.zeros(2025), 1).edges()
    close(edges, np.r_[0, np.geomspace(10.5, 220 * 2**0.5, 14)])


@pytest.mark.parametrize("ratio", [0.7, 1.6, 2.5])
def test_the_pairs_under_two_new_pixels_are_those_over_all_the_places_of_their_edges(ratio):
    lags, shares = lag_shares(ratio, 3)
    expected = np.zeros((3, 12))
    for offset in (np.arange(200) + 0.5) / 200:
        weights = averaging(ratio, 3, offset)
        apart = np.abs(np.subtract.outer(*[np.arange(weights.shape[1])] * 2)).ravel()
        expected += [np.bincount(apart, np.outer(weights[0], each).ravel(), 12) / 200 for each in weights]
    close(shares, expected[:, : len(lags)], atol=1e-4)
