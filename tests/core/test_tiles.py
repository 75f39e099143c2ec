"""What makes large rasters quick gives what the plain way gives."""

import errno
import functools
import gc
import os
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from dem_uncertainty.core import Component, Monitor, Options, Shape, analyse_arrays, weighted_variance
from dem_uncertainty.core.change import known_ground
from dem_uncertainty.core.grids import shapes, stable, tiles
from dem_uncertainty.core.grids.cells import CellGrid
from dem_uncertainty.core.grids.grid import Grid, Window, block_sums, only
from dem_uncertainty.core.grids.sources import ArraySource, Computed, cell_sums, stored
from dem_uncertainty.core.linear import weighted_sums
from dem_uncertainty.core.linear.weighted_sums import large_variances
from dem_uncertainty.core.propagation.percentiles import Percentiles
from dem_uncertainty.core.runtime import blas, parallel
from dem_uncertainty.core.synthetic.surfaces import fractal_terrain
from support.arrays import close, covariance_matrix

GRID = Grid(700, 1100, 1.0, 1.0)
PLAIN = ArraySource(np.random.default_rng(0).normal(size=(700, 1100)).astype(np.float32), GRID)
windows = st.builds(
    Window, st.integers(-50, 750), st.integers(-50, 1150), st.integers(1, 700), st.integers(1, 700)
)
KEPT, STORED = tiles.TileFile(GRID, "", PLAIN), stored(PLAIN, tiles.TileFile(GRID, ""), Monitor())
ABOVE = stable._Bits(lambda window: (PLAIN.read(window) > 0) | (window.col == 512), GRID.whole)


@given(windows)
def test_any_window_comes_back_as_it_was_and_can_be_written_to(window):
    for source in (KEPT, STORED):
        np.testing.assert_array_equal(values := source.read(window), PLAIN.read(window))
        values[:] = 0
    inside = window.clipped(GRID.whole)
    wanted = (PLAIN.read(inside) > 0) | (inside.centres[1] // 512 == 1)
    assert not inside.size or (ABOVE(window)[inside.within(window)] == wanted).all()


def test_tiles_come_back_on_a_system_that_reads_only_at_a_files_position(monkeypatch):
    monkeypatch.delattr(os, "preadv", raising=False)
    windows = [each.grown(3) for each in GRID.whole.tiles(200)]
    with ThreadPoolExecutor(4) as pool:
        np.testing.assert_equal(list(pool.map(STORED.read, windows)), list(map(PLAIN.read, windows)))


@pytest.mark.parametrize("reach", [1, tiles.RIM, tiles.RIM + 1])
def test_a_tile_with_a_margin_comes_back_as_it_was(reach):
    for window in (
        Window(0, 512, 512, 512).grown(reach),
        Window(3, 510 - reach, 9, reach),
        Window(5, 513, 2, reach),
    ):
        np.testing.assert_array_equal(STORED.read(window), PLAIN.read(window))


@pytest.mark.parametrize("kind", [np.float32, np.float64])
def test_only_keeps_values_and_zeroes_even_nan(kind):
    values, where = (
        np.array([[-1.5, np.nan, 3, np.inf, np.nan]] * 2, kind).T,
        np.array([[1, 0, 0, 0, 1]], bool).T,
    )
    assert only(values, where).dtype == kind
    np.testing.assert_array_equal(only(values, where), np.where(where, values, 0))


def test_the_margin_of_changed_ground_is_a_square():
    marked = PLAIN.values[:40, :50] > 2.2
    assert (known_ground._grown(marked) == ndimage.maximum_filter(marked, 2 * known_ground.MARGIN + 1)).all()


def test_threads_work_each_tile_out_once_and_a_full_disk_only_costs_time(monkeypatch):
    reads = []
    source = Computed(GRID, lambda window: reads.append(window) or PLAIN.read(window).astype(float), "")
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(tiles.TileFile(GRID, "", source).read, [GRID.whole] * 4))
    assert (
        sorted(reads) == GRID.whole.tiles() and found[3].dtype == float and (found[3] == PLAIN.values).all()
    )

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(tiles.TileFile, "write", full)
    file = tiles.TileFile(GRID, "", source)
    assert all((file.read(GRID.whole) == PLAIN.values).all() for _ in range(2))


@given(st.integers(0, 10**6), st.sampled_from([2, 7, 300]))
def test_block_sums_of_stacks_and_of_truths(seed, factor):
    rng = np.random.default_rng(seed)
    values = rng.normal(1, 1, (2, *rng.integers(1, 2.5 * factor, 2)))
    for each in (values, values > -2):
        starts = [np.arange(0, size, factor) for size in each.shape[1:]]
        wanted = np.add.reduceat(np.add.reduceat(each * 1.0, starts[0], 1), starts[1], 2)
        np.testing.assert_allclose(block_sums(each, factor), wanted, atol=1e-9)


def test_coverage_by_runs_is_coverage_by_pixels(monkeypatch):
    shape = Shape.from_polygons(
        [
            [
                np.array([[-40.2, 3.3], [650.7, 90.1], [300.4, 480.9]]),
                np.array([[200, 200], [300, 210.5], [280, 300]]),
            ]
        ]
    )
    found = []
    for sparse in (0, 10**9):
        monkeypatch.setattr(shapes, "SPARSE", sparse)
        found.append(shapes.coverage(shape.edges, window := Window(-5, 10, 460, 600)))
        assert np.array_equal(shapes.ShapeSet([shape]).coverage(window, 0.3), found[-1] >= 0.3)
    np.testing.assert_allclose(*found, atol=1e-11)
    assert ((found[0] == 0) == (found[1] == 0)).all()


def test_a_large_sum_is_the_same_within_bounds_and_with_shared_fields():
    members = shapes.ShapeSet(
        [
            Shape.from_polygons([[np.array([[0, 0], [60, 5], [30, 70]]) + at]])
            for at in ((3, 4), (990, 600), (1500, 700))
        ]
    )
    parts = [
        [Component("nugget", 0, 2.0)],
        [Component("gaussian", 6, 1.0)],
        [Component("exponential", 900, 0.3)],
    ]
    whole = members.coverage(members.window)
    found = large_variances(
        lambda tile: [members.coverage(tile)] * 3, members.window, parts, (1, 1), Monitor(), members.bounds_in
    )
    assert found == pytest.approx([weighted_variance(whole, each, 1, 1) for each in parts], rel=1e-4)


def test_near_pairs_count_once_where_four_tiles_meet(monkeypatch):
    monkeypatch.setattr(weighted_sums, "SPLIT_TILE", 40)
    parts, support = (
        [[Component("spherical", 15, 1.0)], [Component("spherical", 4, 1.0)]],
        Window(0, 0, 90, 90),
    )
    # The first two lie south and east of a tile that is empty itself.
    for corners in ([(41, 35), (35, 41)], [(38, 38), (76, 30), (82, 28)]):
        members = shapes.ShapeSet(
            [Shape.from_polygons([[np.array([[0, 0], [4, 0], [4, 4], [0, 4]]) + at]]) for at in corners]
        )
        found = large_variances(
            lambda tile, of=members: [of.coverage(tile)] * 2,
            support,
            parts,
            (1, 1),
            Monitor(),
            members.bounds_in,
        )
        inside = members.coverage(support) > 0
        assert found == pytest.approx(
            [covariance_matrix(each, inside, 1, 1).sum() for each in parts], rel=1e-5
        )


@pytest.mark.parametrize("count", [1, 2, 3, 16, 17])
def test_few_values_are_sorted_as_many_are(count):
    values, streams = (
        np.random.default_rng(count).random((count, 50), np.float32),
        Percentiles(50, count, (0, 1), Monitor()),
    )
    for each in values:
        streams.add(each)
    np.testing.assert_array_equal(streams._sorted(slice(None)), np.sort(values, axis=0))


def test_results_do_not_depend_on_the_number_of_threads(monkeypatch):
    rng = np.random.default_rng(1)
    ground, glacier = fractal_terrain(Grid(90, 1100, 10.0, 10.0), rng), np.zeros((90, 1100), bool)
    glacier[20:60, 300:700], found = True, []
    dem = np.roll(ground, 1, 1) + rng.normal(size=ground.shape) - glacier
    for workers in (1, 3):
        monkeypatch.setattr(parallel, "WORKERS", workers)
        result = analyse_arrays(dem, ground, 10, polygons=[glacier], options=Options(check=False))
        found.append((result.inventory.total_columns(), result.difference.values.tobytes()))
    assert found[0] == found[1]


def test_an_analysis_leaves_no_arrays_for_the_garbage_collector():
    rng, glacier = np.random.default_rng(2), np.pad(np.ones((40, 40), bool), 50)
    ground = fractal_terrain(Grid(140, 140, 10.0, 10.0), rng)
    dem = (
        ground
        + rng.normal(size=ground.shape)
        + 20 * ndimage.gaussian_filter(rng.normal(size=ground.shape), 9)
    )
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        assert analyse_arrays(dem, ground, 10, polygons=[glacier]).corrected.term
        gc.collect()
        held = [each.size for each in gc.get_referents(*gc.garbage) if isinstance(each, np.ndarray)]
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert max(held, default=0) < 1000


@pytest.mark.skipif(sys.platform != "linux", reason="QGIS hides numpy's BLAS on Linux alone")
@pytest.mark.parametrize("kinds", [(np.float32, np.float32), (np.float32, np.float64), (np.int64, np.int64)])
def test_products_by_the_hidden_blas_are_numpys(monkeypatch, kinds):
    try:
        own = blas._own_products()
    except AttributeError:
        pytest.skip("this numpy brings a BLAS of its own, which nothing can hide")
    monkeypatch.setattr(blas, "_hidden_products", lambda: own)
    rng = np.random.default_rng(0)
    left, right = (
        rng.integers(-9, 9, shape).astype(kind) for shape, kind in zip(((3, 50, 140), (60, 70)), kinds)
    )
    for factors in (
        (left[:, :, ::2], right.T, right),
        (right, left[:, :, :70].swapaxes(1, 2)),
        (right, right[0]),
        (right.T, right, np.asfortranarray(left[0, :, :70].T)),
        (left[:, :, :60], np.asfortranarray(right)),
    ):
        found, wanted = blas.product(*factors), functools.reduce(np.matmul, factors)
        assert found.dtype == wanted.dtype and np.array_equal(found, wanted)


def summed_by_index(values, rows, cols):
    found = np.zeros((rows.max() + 1, cols.max() + 1))
    np.add.at(found, (rows[:, None], cols), values)
    return found[rows.min() :, cols.min() :]


@given(*[st.integers(1, 30)] * 3, *[st.integers(0, 40)] * 2, st.booleans())
def test_blocks_that_start_outside_the_values_are_partial(factor, rows, cols, top, left, truths):
    values = PLAIN.values[:rows, :cols] > 0 if truths else PLAIN.values[:rows, :cols]
    expected = summed_by_index(values, (top + np.arange(rows)) // factor, (left + np.arange(cols)) // factor)
    close(block_sums(values, factor, (top, left)), expected, atol=1e-4)


@pytest.mark.parametrize("factor", [1, 3, 12, 600])
def test_cell_sums_read_whole_tiles_once_and_join_the_cells_that_they_cut(factor):
    asked = []
    (found,) = cell_sums(GRID, lambda tile: asked.append(tile) or [PLAIN.read(tile)], factor, Monitor())
    close(
        found, summed_by_index(PLAIN.values, np.arange(700) // factor, np.arange(1100) // factor), atol=1e-3
    )
    assert sorted(asked) == GRID.whole.tiles()


@pytest.mark.parametrize("origin", [(0, 0), (-2, 3), (0.5, 0)])
@pytest.mark.parametrize("cell", [(4, 4), (4, 3), (2.5, 2.5)])
@pytest.mark.parametrize("window", [Window(5, 7, 9, 11), Window(0, 0, 50, 45)])
def test_sums_on_cells_go_to_the_cell_that_holds_each_pixel_or_the_nearest(origin, cell, window):
    values = PLAIN.read(window)
    rows, cols = (
        np.clip((centres - start) // size, 0, 9).astype(int)
        for centres, start, size in zip(window.centres, origin, cell)
    )
    close(
        CellGrid(origin, cell, (10, 10)).sums([values], window)[1][0],
        summed_by_index(values, rows, cols),
        atol=1e-4,
    )
