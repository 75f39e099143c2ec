"""Which pair an outline is taken from, where scenes cut it."""

import sqlite3
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from itertools import permutations

import numpy as np
import pytest

from dem_uncertainty.core import Monitor, Options
from dem_uncertainty.core.synthetic.surfaces import correlated_field
from dem_uncertainty.region import Outlines, analyse_region
from dem_uncertainty.region.journal import key_of
from dem_uncertainty.region.one_pair import Task
from dem_uncertainty.region.owners import Owners
from dem_uncertainty.region.pairs import Pair
from support.arrays import mountains, square
from support.regions import ERRORS, NORTH, PIXEL, WEST, read_table, reference, write_dem

ROWS, COLS = np.indices((130, 130))
LONG, SMALL = (
    (abs(ROWS - 79.5) < 40) & (abs(COLS - 39.5) < 12),
    (abs(ROWS - 19.5) < 12) & (abs(COLS - 99.5) < 12),
)
RATES = -4 * np.clip((ROWS - 70) / 50, 0, 1) ** 1.5 * LONG


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """A glacier that thins at its tongue alone, a small one that does not, and newer DEMs with several faults."""
    folder, rng = tmp_path_factory.mktemp("cut"), np.random.default_rng(0)

    def survey(sigma, years=10):
        return mountains(130) + years * RATES + sigma * correlated_field(ERRORS, square(130, PIXEL), rng)

    dems = {
        "old": survey(0.3, 0),
        "noisy": survey(3),
        "top": survey(0.3)[:60],
        "speckled": np.where(rng.random(ROWS.shape) < 0.3, np.nan, survey(0.3)),
        "gap": np.where(LONG | ((ROWS < 25) & (COLS > 112)), survey(1), np.nan),
        "plain": survey(1),
        "clouded": survey(1) + 800 * (np.hypot(ROWS - 20, COLS - 100) < 3),
        "edge": survey(1)[:42],
    }
    for name, heights in dems.items():
        write_dem(folder / f"{name}.tif", heights, WEST, NORTH)
    lines = ["id,WKT"]
    for name, (top, bottom, left, right) in {"long": (40, 120, 28, 52), "small": (8, 32, 88, 112)}.items():
        corners = (left, top), (right, top), (right, bottom), (left, bottom), (left, top)
        lines.append(
            f'{name},"POLYGON(({",".join(f"{WEST + PIXEL * x} {NORTH - PIXEL * y}" for x, y in corners)}))"'
        )
    (folder / "outlines.csv").write_text("\n".join(lines))
    (folder / "outlines.prj").write_text(reference(32632).ExportToWkt())
    return folder


def run(folder, *names, outlines="outlines.csv"):
    dates, monitor = {"dem_date": "2010-01-01", "reference_date": "2000-01-01"}, Monitor()
    pairs = [
        {"name": each, "dem": folder / f"{each}.tif", "reference": folder / "old.tif", **dates}
        for each in names
    ]
    with ThreadPoolExecutor(1) as executor:
        region = analyse_region(
            pairs,
            Outlines(folder / outlines, "id"),
            folder / "results",
            executor=executor,
            options=Options(check=False, systematic=False, remove_correlated=False),
            monitor=monitor,
        )
    return region.totals[-1], read_table(region.files["outlines"]), monitor.warnings


def test_a_precise_glimpse_of_the_top_loses_to_a_noisy_view_of_the_whole(folder):
    total, (long, small), warnings = run(folder, "top", "noisy")
    assert (long["pair"], small["pair"]) == ("noisy", "top") and not warnings and total["pc_remote"] == 0
    assert abs(total["dh_rate"] - RATES[LONG | SMALL].mean()) < 3 * total["rate_sigma"]
    assert float(run(folder, "top")[1][0]["rate_sigma"]) < float(long["rate_sigma"])


def test_scattered_voids_cost_a_precise_pair_nothing(folder):
    total, (long, _), (warning,) = run(folder, "noisy", "speckled")
    assert long["pair"] == "speckled" and float(long["valid_frac"]) < 0.75 and total["pc_remote"] == 0
    assert "doubts: voids (in 100%)." in warning


def test_a_total_that_rests_on_a_glimpse_says_so(folder):
    total, (long, _), (warning, doubts) = run(folder, "top")
    # Sixty rows of eighty are off the scene, and four of those are within a tenth of the glacier's width of it.
    assert float(long["remote_frac"]) == pytest.approx(56 / 80)
    assert total["pc_remote"] == pytest.approx(70 * LONG.sum() / (LONG | SMALL).sum(), rel=1e-3)
    assert "54% of the measured area lies far from any data" in warning and "voids (in 77%)" in doubts
    assert warning in (folder / "results" / "summary.txt").read_text(encoding="utf-8")


def test_an_outline_that_a_scene_barely_touches_stays_out_of_the_total(folder):
    total, (long, small), warnings = run(folder, "edge")
    assert (long["note"], long["pairs_seen"], long["dh_rate"]) == ("no pair sees enough of it", "1", "")
    assert total["measured"] == 1 and not any("far from any data" in each for each in warnings)
    assert total["rate_sigma"] == pytest.approx(float(small["rate_sigma"]), rel=0.01)
    assert run(folder, "edge", "noisy")[1][0]["pair"] == "noisy"


def test_a_gap_in_the_clouds_does_not_win_by_hiding_its_errors_and_is_warned_of(folder):
    (_, (alone, _), (warning,)), (_, (long, _), warnings) = run(folder, "gap"), run(folder, "gap", "plain")
    assert float(alone["rate_sigma"]) < float(long["rate_sigma"]) and long["pair"] == "plain" and not warnings
    assert "little stable ground (in 100%)" in warning


def test_an_outline_that_is_listed_twice_is_warned_of_in_the_total(folder):
    lines = (folder / "outlines.csv").read_text().splitlines()
    (folder / "twice.csv").write_text("\n".join([*lines, lines[-1]]))
    (folder / "twice.prj").write_text((folder / "outlines.prj").read_text())
    assert "overlapping outlines count twice" in run(folder, "plain", outlines="twice.csv")[2][0]


def test_a_cloud_on_one_outline_does_not_hand_another_to_a_glimpse(folder):
    _, (long, small), _ = run(folder, "clouded", "top")
    assert (long["pair"], long["verdict"], small["pair"]) == ("clouded", "fail", "top")


def offer(rate, sigma, remote=0.0, verdict="pass", *, spoilt=False):
    row = {
        "fid": 7,
        "dh_rate": rate,
        "rate_sigma": sigma,
        "remote_frac": remote,
        "doubts": ["blunders"] * spoilt,
    }
    return {"verdict": verdict, "doubts": row["doubts"], "rows": [row]}


@pytest.mark.parametrize(
    "offers",
    [
        [offer(-1, 0.1), offer(0, 0.01, 0.1), offer(-1, 0.2)],
        [offer(-1, 0.01, 0.02), offer(-1, 0.2), offer(90, 0.01, 0, "fail", spoilt=True)],
        [offer(-1, 0.5), offer(-1, 0.01, 0, "fail")],
        [offer(0, 0.01, 0.4), offer(-3, 0.01, 0.6), offer(-1, 0.01, 0, "fail", spoilt=True)],
    ],
    ids=["a missing tongue", "a missing corner", "a fail", "two halves"],
)
def test_the_first_of_these_wins_in_any_order(offers):
    with closing(sqlite3.connect(":memory:")) as database:
        owners = Owners(database)
        for order in permutations(enumerate(offers)):
            owners.choose(order.__iter__)
            assert [each[:2] for each in owners.of([7, 8])] == [(0, len(offers)), (None, 0)]


@pytest.mark.parametrize("name", ["a.tfw", "a.tif.aux.xml", "b.hdr", "c.gpkg-wal"])
def test_a_file_beside_an_input_that_could_move_it_makes_its_pair_run_again(tmp_path, name):
    pair = Pair("", str(tmp_path / "a.tif"), str(tmp_path / "b.bil"), "2010", "2000")
    task = Task(pair, Outlines(tmp_path / "c.gpkg"), Options())
    before = key_of(task)
    (tmp_path / "a.txt").write_text("Notes")
    assert key_of(task) == before
    (tmp_path / name).write_text("30")
    assert key_of(task) != before
