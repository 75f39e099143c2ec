"""A shift that stable ground cannot show is told where it would matter, against one that is planted."""

from datetime import date
from types import SimpleNamespace

import numpy as np
import pytest

from dem_uncertainty.core import Component, Monitor, Options, analyse_arrays, series_arrays
from dem_uncertainty.core.alignment.align import Alignment
from dem_uncertainty.core.alignment.shift import NO_SHIFT, Shift
from dem_uncertainty.core.grids.grid import Grid
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from support.arrays import close

GRID = Grid(160, 160, 10.0, 8.0)
ROWS, COLS = np.indices(GRID.whole.shape)
EAST, NORTH = 10 * (COLS - 79.5), 8 * (79.5 - ROWS)
MOUND = np.hypot(EAST, NORTH) < 400
FLANKS = [np.hypot(EAST - east, NORTH - north) < 60 for east, north in ((0, 130), (130, 0))]
QUICK = Options(check=False)


def survey(seed, north=0.0, *, valley=30, hills=0):
    """Of a mound in valleys that run north, moved that way by so many metres."""
    heights = valley * np.sin(EAST / 150) + hills * np.sin((NORTH - north) / 150)
    heights += 20 * np.exp(-(EAST**2 + (NORTH - north) ** 2) / 140**2)
    return heights + correlated_field([Component("gaussian", 25, 0.02)], GRID, np.random.default_rng(seed))


def told(doubts):
    """By feature, the amount in its note."""
    found = [each for each in doubts if each.key == "shift-matters"]
    return {n: float(words.split()[-2]) for each in found for n, words in each.notes}


def analysed(polygons, north=4, options=QUICK, **ground):
    return analyse_arrays(
        survey(1, north, **ground), survey(2, **ground), (10, 8), ~MOUND, polygons, options=options
    )


def test_the_flank_that_faces_along_a_valley_is_told_what_half_a_pixel_does():
    result = analysed(FLANKS)
    along, across = (row.change for row in result.inventory.features)
    assert told(result.doubts) == {0: pytest.approx(along.mean, abs=2.5 * along.sigma)}
    assert along.mean > 8 * along.sigma and abs(across.mean) < 3 * across.sigma
    assert "an unseen shift of 4.0 m" in result.inventory.features[0].note


def test_on_a_plain_every_flank_is_told_and_a_whole_pile_is_not():
    assert set(told(analysed(FLANKS, valley=0).doubts)) == {0, 1}
    assert "shift-matters" not in [each.key for each in analysed([MOUND], valley=0).doubts]


@pytest.mark.parametrize(
    "given", [{"hills": 30}, {"hills": 30, "north": 0}, {"options": Options(check=False, shift=False)}]
)
def test_nothing_is_told_of_a_shift_that_is_known_or_not_wanted(given):
    assert "shift-matters" not in [each.key for each in analysed(FLANKS, **given).doubts]


@pytest.mark.parametrize(
    ("shift", "applied", "expected"),
    [
        (NO_SHIFT, 0, [[25, 0], [0, 16]]),
        (Shift(np.array([0, 2.0]), np.diag([0, 0.09]), 1), 20, [[9, 0], [0, 16]]),
        (Shift(np.array([0.5, 0.2]), np.diag([0.25, 0.09]), 2), 0, [[4 + 9, -8], [-8, 16 + 16]]),
        (Shift(np.array([5, 2.0]), np.diag([0.04, 0.09]), 2), 20, [[9, 0], [0, 2.56]]),
    ],
    ids=["unmeasured", "one way", "left out", "applied"],
)
def test_the_unknown_shift_is_the_doubt_of_the_measured_one_and_what_was_not_applied(
    shift, applied, expected
):
    record, dem = SimpleNamespace(shift=(applied, 0, 0)), SimpleNamespace(grid=GRID)
    close(Alignment.unknown_shift.fget(SimpleNamespace(measured=shift, record=record, dem=dem)), expected)


@pytest.mark.parametrize(("hills", "expected"), [(0, {0}), (30, set())])
def test_a_series_tells_it_too(hills, expected):
    dems = {date(2000 + n, 1, 1): survey(n, 4 * n, hills=hills) for n in range(3)}
    series_arrays(dems, (10, 8), ~MOUND, FLANKS, options=QUICK, monitor=(monitor := Monitor()))
    assert set(told(monitor.doubts)) == expected


@pytest.mark.parametrize("seed", [6, 9])
def test_a_series_is_moved_across_its_valley_and_never_along_it(seed):
    """Each pair measures across the valley, in a direction that differs from the others' by chance."""
    dems = {date(2000 + n, 1, 1): np.roll(survey(seed + n), n, 1) for n in range(3)}
    found = series_arrays(dems, (10, 8), ~MOUND, options=QUICK).shifts[:, :2]
    close(found - found[0], [[0, 0], [-10, 0], [-20, 0]], atol=0.2)
