"""Piles against what was planted, and their bases against plain geometry."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from dem_uncertainty.core import Component, Density, ErrorModel, Monitor, Shape
from dem_uncertainty.core.grids.shapes import ShapeSet
from dem_uncertainty.core.model.errors import Errors
from dem_uncertainty.core.stockpiles.bases import Base
from dem_uncertainty.core.stockpiles.ground import find_floor, local_planes, plane_through
from dem_uncertainty.core.stockpiles.machines import find_machines
from dem_uncertainty.core.stockpiles.piles import Surveyor
from dem_uncertainty.core.stockpiles.surroundings import read_surroundings
from support.arrays import covariance_matrix, source
from support.yards import TROUBLES, Planted, planted, stock_of

ROWS, COLS = np.indices((60, 90)) + 0.5
NOTES = {
    "machine": {"machine"},
    **dict.fromkeys(
        ["wall", "terrace", "bunker", "unmapped heap", "toe all round", "toe to one side", "toe across"],
        frozenset({"toe-raised"}),
    ),
}


def block(col, row, cols, rows):
    return Shape.from_polygons(
        [[np.array([[col, row], [col + cols, row], [col + cols, row + rows], [col, row + rows]])]]
    )


def shares(shape):
    return shape.on_cells(source(ROWS).grid.whole, 1)


def yard(ground, toes, heights, pixel=2.0):
    """Blocks on the ground."""
    return Planted(
        ground + sum(h * (shares(each) > 0) for each, h in zip(toes, heights)), ground, toes, np.nan, pixel
    )


def bumpy(seed=0, size=0.1):
    field = ndimage.gaussian_filter(np.random.default_rng(seed).standard_normal(ROWS.shape), 3)
    return 20 + size * field / field.std()


def around(scene):
    return read_surroundings(
        source(scene.dem, scene.pixel), None, scene.toes[0], ShapeSet(scene.toes), 1, Monitor()
    )


def keys(monitor):
    return {each.key for each in monitor.doubts}


@pytest.mark.parametrize("trouble", TROUBLES)
def test_each_trouble_leaves_the_volume_right_and_is_named(trouble):
    scene, monitor = planted(trouble, 11, 0.5), Monitor()
    pile = stock_of(scene, monitor=monitor).piles[0].pile
    assert abs(pile.volume - scene.volume) < min(3 * pile.sigmas.total, 0.03 * abs(scene.volume))
    assert pile.sigmas.total < (0.06 if trouble == "unmapped heap" else 0.025) * abs(scene.volume)
    assert keys(monitor) == NOTES.get(trouble, set())
    assert pile.height == pytest.approx(-3 if trouble == "pit" else 7.7, abs=0.3)
    assert (pile.sigmas.voids > 0) == (trouble in ("void", "machine"))
    assert pile.machines == pytest.approx(3 * 6 * 2.8 * (trouble == "machine"), rel=0.25)


def test_sigma_is_the_spread_of_the_errors_and_kriging_beats_the_other_bases():
    scenes = [planted("none", seed, 1.0) for seed in range(24)]
    # Side by side, as one yard.
    toes = [
        Shape(
            each.toes[0].edges + np.array([64, 0, 64, 0]) * n,
            each.toes[0].window.moved(0, 64 * n),
            each.toes[0].pixels,
        )
        for n, each in enumerate(scenes)
    ]
    stock = stock_of(Planted(np.hstack([each.dem for each in scenes]), None, toes, np.nan, 1.0))
    columns, truth = stock.columns(stock.piles), np.array([each.volume for each in scenes])
    errors = {base: np.sqrt(np.mean((columns[base.field] - truth) ** 2)) for base in stock.bases}
    assert np.sqrt(np.mean(((columns["vol"] - truth) / columns["vol_sigma"]) ** 2)) == pytest.approx(
        1, abs=0.3
    )
    assert errors[Base.KRIGED] < 0.8 * min(errors[Base.TIN], errors[Base.PLANE])
    assert stock.totals[0].pile.sigmas.total == pytest.approx(np.linalg.norm(columns["vol_sigma"]))
    # The band holds the ground.
    scores = [
        ((each.base - source(np.hstack([s.ground for s in scenes])).read(each.window)) / each.sigma)[
            each.inside > 0
        ]
        for each in (entry.pile.section for entry in stock.piles)
    ]
    assert np.concatenate(scores).std() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize("base", list(Base))
def test_every_base_on_a_plane(base):
    ground = 20 + 0.04 * COLS - 0.02 * ROWS
    scene = yard(ground, [block(30, 20, 20, 10)], [3])
    stock = stock_of(scene, base=base, level=21.0, earlier=source(ground - 0.7, 2.0))
    # The lowest of the pixels around it is at its south-west corner.
    lowest, level = 800 * (3 + 0.04 * 10.5 + 0.02 * 5.5), 800 * (3 + 0.04 * 40 - 0.02 * 25 - 1)
    wanted, pile = [2400, 2400, 2400, lowest, level, 2400], stock.piles[0].pile
    assert [pile.volumes[each] for each in Base] == pytest.approx(wanted, abs=0.05)
    assert pile.volume == pile.volumes[base] and pile.sigmas.total == pytest.approx(
        abs(wanted[base] - 2400), abs=0.2
    )
    written = stock.base_raster.read(source(ROWS).grid.whole)
    assert np.array_equal(np.isfinite(written), shares(scene.toes[0]) > 0)
    assert 4 * np.nansum(scene.dem - written) == pytest.approx(wanted[base], abs=0.05)


def test_triangles_follow_a_fold_that_a_plane_misses():
    ground = 20 + 0.03 * np.abs(COLS - 40.5)
    pile = stock_of(yard(ground, [block(25, 25, 31, 4)], [2])).piles[0].pile
    assert pile.volumes[Base.TIN] == pytest.approx(992, abs=3) and pile.volumes[Base.PLANE] < 985


@pytest.mark.parametrize("level", [15.0, 19.2])
def test_a_level_that_is_not_the_grounds_needs_a_model(level):
    scene, monitor = yard(bumpy(), [block(30, 20, 20, 10)], [3]), Monitor()
    pile = stock_of(scene, monitor=monitor, base=Base.LEVEL, level=level).piles[0].pile
    assert pile.volume == pytest.approx(4 * np.sum(shares(scene.toes[0]) * (scene.dem - level)))
    assert keys(monitor) == {"bias"} and pile.sigmas.miss == 0


PARTS = Component("gaussian", 12, 0.04), Component("spherical", 400, 0.09, False)


@cache
def matrix():
    return covariance_matrix(PARTS, ROWS[:40, :60] > 0, 2, 2, (0.4 + COLS / 100)[:40, :60])


def errors_of(scene):
    return Errors(source(scene.dem, 2.0), ErrorModel(PARTS), source(0.4 + COLS / 100, 2.0))


def test_over_a_level_the_dems_error_is_the_double_sum_for_piles_and_totals():
    scene = yard(bumpy(), [block(8, 12, 12, 10), block(36, 14, 14, 12)], [3, 2])
    densities = [Density(1500, 0), Density(2500, 0)]
    stock = stock_of(scene, densities, base=Base.LEVEL, level=20.0, errors=errors_of(scene))
    first, second = (4 * shares(each)[:40, :60].ravel() for each in scene.toes)
    for found, weights in (
        (stock.piles[0].pile.sigmas.total, first),
        (stock.piles[1].pile.sigmas.total, second),
        (stock.totals[0].pile.sigmas.total, first + second),
        (np.linalg.norm(stock.totals[0].mass[1:]), 1.5 * first + 2.5 * second),
    ):
        assert found == pytest.approx(np.sqrt(weights @ matrix() @ weights), rel=0.01)


def test_a_kriged_base_takes_up_the_error_that_it_shares_with_the_pile():
    scene, root = yard(bumpy(), [block(20, 14, 14, 12)], [3]), np.linalg.cholesky(matrix())
    surveyor = Surveyor(source(scene.dem, 2.0), errors_of(scene), scene.toes, Monitor())
    found, moved, rng = surveyor.measure(scene.toes[0], Base.KRIGED, None), [], np.random.default_rng(1)
    for _ in range(40):
        # Small enough to leave the choice of ground as it is.
        surveyor._dem = source(
            scene.dem + np.pad(0.01 * (root @ rng.standard_normal(2400)).reshape(40, 60), ((0, 20), (0, 30))),
            2.0,
        )
        surveyor._sample = {}
        moved.append(100 * (surveyor.measure(scene.toes[0], Base.KRIGED, None).volume - found.volume))
    assert found.sigmas.dem == pytest.approx(np.sqrt(np.mean(np.square(moved))), rel=0.25)
    assert found.sigmas.total == pytest.approx(np.hypot(found.sigmas.dem, found.sigmas.ground))


def test_totals_count_overlaps_once_join_neighbours_and_share_the_density():
    toes = [
        block(10, 20, 10, 10),
        block(20, 20, 10, 10),
        block(60, 20, 10, 10),
        block(64, 20, 10, 10),
        block(200, 0, 5, 5),
    ]
    ground = bumpy()
    scene = Planted(ground + 2 * (sum(map(shares, toes)) > 0), ground, toes, np.nan, 2.0)
    densities = [Density(1500, 100), Density(2000, 50), Density(1000, 10), None, None]
    stock = stock_of(scene, densities, overlaps=[(2, 3)], groups="aabbb")
    piles, totals = stock.columns(stock.piles), stock.total_columns()
    volume, sigma = np.array(piles["vol"]), np.array(piles["vol_sigma"])
    assert totals["vol"] == pytest.approx([1600, 1120, 2720], rel=0.04) and totals[
        "area_m2"
    ] == pytest.approx([800, 560, 1360])
    assert totals["vol_sigma"][:2] == pytest.approx([sigma[0] + sigma[1], sigma[2] + 0.4 * sigma[3]])
    assert totals["vol_sigma"][2] == pytest.approx(np.hypot(*totals["vol_sigma"][:2]))
    assert totals["vol_ci"] == pytest.approx(1.959964 * np.array(totals["vol_sigma"]))
    assert piles["mass_t"][:3] == pytest.approx(volume[:3] * [1.5, 2, 1]) and np.isnan(piles["mass_t"][3])
    assert piles["mass_sigma"][0] == pytest.approx(np.hypot(1.5 * sigma[0], 0.1 * volume[0]))
    of_density = 0.1 * volume[0] + 0.05 * volume[1]
    assert totals["mass_sigma"][0] == pytest.approx(np.hypot(1.5 * sigma[0] + 2 * sigma[1], of_density))
    assert totals["pc_density"][0] == pytest.approx(100 * (of_density / totals["mass_sigma"][0]) ** 2)
    assert totals["gain"] == pytest.approx(totals["vol"]) and totals["gain_sigma"] == pytest.approx(
        totals["vol_sigma"]
    )
    assert totals["vol_kriged"] == pytest.approx(totals["vol"]) and totals["height"][2] == max(
        piles["height"][:4]
    )
    assert all(words in totals["note"][1] for words in ("1 of 3", "overlaps count once", "1 with no density"))
    assert totals["note"][0] is None and "no valid pixels" in piles["note"][4]


def test_cut_and_fill_in_one_toe_hold_no_noise():
    ground, toe = (
        bumpy(size=0.03) + np.random.default_rng(2).normal(0, 0.05, ROWS.shape),
        block(20, 15, 40, 20),
    )
    scene = Planted(
        ground + 2 * shares(block(20, 15, 10, 20)) - shares(block(55, 15, 5, 20)), ground, [toe], 0, 2.0
    )
    pile = stock_of(scene).piles[0].pile
    gain, gain_sigma, loss, loss_sigma = pile.sides
    assert (
        abs(gain - 1600) < 3 * gain_sigma
        and abs(loss + 400) < 3 * loss_sigma
        and gain + loss == pytest.approx(pile.volume)
    )
    assert (gain_sigma, loss_sigma) == pytest.approx(
        (0.875 * pile.sigmas.total, 0.75 * pile.sigmas.total), rel=0.03
    )


@pytest.mark.parametrize(
    ("kept", "valid", "doubts"),
    [(50, 1, {"base-guessed"}), (45, 0.75, {"voids"}), (38, 0.4, {"nothing-measured"})],
)
def test_a_dem_that_ends_at_the_toe_or_within_it(kept, valid, doubts):
    toe, monitor = block(30, 20, 20, 20), Monitor()
    cone = 0.3 * np.maximum(9.5 - np.maximum(np.abs(ROWS - 30), np.abs(COLS - 40)), 0)
    dem = np.where((shares(toe) > 0) | (valid < 1), bumpy(size=0.02) + cone, np.nan)[:, :kept]
    entry = stock_of(Planted(dem, None, [toe], 0, 2.0), monitor=monitor).piles[0]
    assert entry.pile.valid == pytest.approx(valid) and keys(monitor) >= doubts
    if valid < 0.5:
        assert not entry.measured and "only 40%" in entry.note
    else:
        assert abs(entry.pile.volume - 4 * cone.sum()) < 3 * entry.pile.sigmas.total


def test_a_pile_hemmed_in_by_others_finds_ground_further_off_and_is_called_a_guess():
    toes, monitor = [block(col, row, 12, 12) for row in (24, 12, 36) for col in (39, 27, 51)], Monitor()
    piles = [each.pile for each in stock_of(yard(bumpy(), toes, [2] * 9), monitor=monitor).piles]
    assert all(abs(each.volume - 1152) < 3 * each.sigmas.total for each in piles)
    guessed = next(each.notes for each in monitor.doubts if each.key == "base-guessed")
    assert guessed[0][0] == 0 and piles[0].sigmas.total > piles[4].sigmas.total and piles[4].open > 0.5


def test_an_outline_of_the_whole_yard_hides_no_ground():
    scene = yard(bumpy(), [block(30, 20, 20, 10)], [3])
    both = scene._replace(toes=[*scene.toes, block(5, 5, 80, 50)])
    assert np.array_equal(around(both).free, around(scene).free)


@pytest.mark.parametrize("toe", [block(40.2, 30.3, 0.4, 0.3), block(40, 30, 1, 1), block(5, 30, 80, 1)])
def test_the_smallest_and_thinnest_toes(toe):
    pile = stock_of(yard(bumpy(size=0.01), [toe], [1])).piles[0].pile
    assert (
        pile.volume == pytest.approx(4 * toe.pixels, rel=0.02) and 0 < pile.sigmas.total < 0.1 * pile.volume
    )


def test_a_large_pile_is_read_on_cells_and_summed_on_pixels():
    scene = planted("machine", 3, 0.08)
    cells, pile = around(scene), stock_of(scene).piles[0].pile
    assert cells.factor > 1 and cells.inside.size < 1.2 * 200**2 and cells.joined > 1
    assert cells.inside.sum() * cells.size**2 == pytest.approx(scene.toes[0].pixels * 0.08**2)
    assert abs(pile.volume - scene.volume) < min(
        3 * pile.sigmas.total, 30
    ) and pile.machines == pytest.approx(50, rel=0.2)


def test_local_planes_are_exact_up_to_the_edge_of_what_is_known():
    known, plane = (COLS < 30) | (ROWS > 41), 5 + 0.3 * ROWS - 0.7 * COLS
    height, down, across, share = local_planes(np.where(known, plane, np.nan), known, 1.5)
    for found, wanted in ((height, plane[known]), (down, 0.3), (across, -0.7)):
        np.testing.assert_allclose(found[known], wanted, atol=0.01)
    assert share[20, 10] == pytest.approx(1) and share[20, 29] + share[20, 30] == pytest.approx(1)
    np.testing.assert_allclose(plane_through(plane, known), plane, atol=1e-3)


def test_a_step_that_passes_under_the_pile_is_ground_and_one_that_it_leans_on_is_not():
    step, toe = bumpy(size=0.02) + 2 * np.clip((COLS - 45) / 2, 0, 1), block(35, 20, 20, 20)
    crossing = around(yard(step, [toe], [0.1], 1.0))
    assert np.array_equal(find_floor(crossing).cells, crossing.free)
    beside = around(yard(step, [block(25, 20, 20, 20)], [2], 1.0))
    floor = find_floor(beside)
    assert beside.heights[floor.cells].max() < 20.1 and floor.cells.sum() > 0.6 * beside.free.sum()


def test_a_heap_that_may_go_on_under_the_pile_widens_the_bar_by_its_flank():
    scene, (x, y) = planted("unmapped heap", 2), np.mgrid[6:9:0.01, -9:9:0.01]
    flank = 1e-4 * np.sum(0.65 * np.maximum(12 - np.hypot(x - 18, y), 0))
    assert find_floor(around(scene)).wedge == pytest.approx(flank, rel=0.4)
    assert stock_of(scene).piles[0].pile.sigmas.total > 0.6 * flank


def test_a_loaders_face_is_no_machine():
    scene = planted("none", 5, 0.25)
    rows, cols = np.indices(scene.dem.shape) / 4 - 32
    dug = scene._replace(dem=np.where(np.hypot(rows, cols - 10) < 5, scene.ground, scene.dem))
    assert not find_machines(around(dug)).any()


def test_ground_along_one_line_gives_a_level_base():
    toe = block(30, 20, 10, 6)
    dem = np.where((shares(toe) > 0) | (ROWS == 26.5), bumpy(size=0.01) + shares(toe), np.nan)
    pile = stock_of(Planted(dem, None, [toe], 0, 2.0)).piles[0].pile
    assert pile.volume == pytest.approx(240, rel=0.03) and pile.sigmas.total < 24
