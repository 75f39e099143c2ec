"""Regions of many pairs, without QGIS."""

import os
import signal
import subprocess
import sys
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor
from contextlib import closing

import numpy as np
import pytest
from osgeo import gdal

from dem_uncertainty.core import Cancelled, Density, InputError, Monitor, Options
from dem_uncertainty.layers.frame import Frame
from dem_uncertainty.layers.plain_crs import PlainCrs
from dem_uncertainty.region import Outlines, analyse_region
from dem_uncertainty.region.__main__ import main
from dem_uncertainty.region.one_pair import Task
from dem_uncertainty.region.pairs import Pair, read_pairs
from dem_uncertainty.region.running import KILLED, Runner
from dem_uncertainty.region.tables import Standing
from support.files import STAND_INS
from support.regions import read_table, reference, write_region
from tools.checkout import PLUGINS

QUICK = Options(check=False, systematic=False, remove_correlated=False, density=Density(850, 60))


class Counting(ThreadPoolExecutor):
    def __init__(self):
        super().__init__(1)
        self.names = []

    def submit(self, work, task):
        self.names.append(task.pair.name)
        return super().submit(work, task)


def run(planted, folder, rows=None, executor=None, options=QUICK, **more):
    outlines = Outlines(planted.outlines, "label", "side")
    with executor or Counting() as used:
        region = analyse_region(
            rows or planted.table, outlines, folder, executor=used, options=options, **more
        )
    return region, *(read_table(region.files[name]) for name in ("outlines", "pairs"))


@pytest.fixture(scope="module")
def planted(tmp_path_factory):
    return write_region(tmp_path_factory.mktemp("region"), 4, 7, 100, scarce=[3], split=[0])


@pytest.fixture(scope="module")
def whole(planted):
    return run(planted, planted.table.parent / "whole")


def test_each_outline_counts_once_in_its_better_pair_and_the_total_holds_the_truth(planted, whole):
    region, outlines, pairs = whole
    assert [row["id"] for row in outlines] == list(planted.rates)
    assert [(row["pair"], row["pairs_seen"]) for row in outlines[:4]] == [
        ("new 0", "2"),
        ("other 0", "2"),
    ] * 2
    assert [row["outlines_used"] for row in pairs] == ["2", "2", "4", "4", "3"]
    assert all(
        abs(float(r["dh_rate"]) - planted.rates[r["id"]]) < 4 * float(r["rate_sigma"]) for r in outlines
    )
    east, west, total = region.totals
    assert total["measured_m2"] == pytest.approx(sum(planted.areas.values())) == total["area_m2"]
    assert total["vol_rate"] == pytest.approx(east["vol_rate"] + west["vol_rate"])
    assert abs(total["vol_rate"] - planted.volume_rate()) < 3 * total["vol_rate_sigma"]
    assert total["mass_rate_sigma"] == pytest.approx(
        np.hypot(0.85 * total["vol_rate_sigma"], 0.06 * total["vol_rate"])
    )
    assert "independent" in (region.files["totals"].parent / "summary.txt").read_text(encoding="utf-8")


def test_a_pair_with_scarce_ground_borrows_the_others_variogram_and_says_so(planted, whole):
    _, outlines, pairs = whole
    assert [row["borrowed"] for row in pairs] == ["0"] * 4 + ["1"] and "mean variogram" in pairs[-1]["reason"]
    assert "other pairs" in outlines[-1]["note"]
    _, alone, pairs = run(planted, planted.table.parent / "whole", borrow=False)
    assert pairs[-1]["borrowed"] == "0" and alone[-1]["dh_sigma"] != outlines[-1]["dh_sigma"]


def test_a_pair_listed_twice_adds_nothing_and_swapped_columns_change_no_sign(planted, tmp_path):
    row = planted.rows[2]
    once, twice = (
        run(planted, tmp_path, rows)[0].totals[-1] for rows in ([row], [row, {**row, "name": "again"}])
    )
    assert once == twice and (once["measured"], once["outlines"]) == (4, 15)
    swapped = {
        "dem": row["reference"],
        "reference": row["dem"],
        "dem_date": "1.1.2000",
        "reference_date": "2010-01-01",
    }
    assert run(planted, tmp_path, [swapped])[0].totals[-1]["dh_rate"] == pytest.approx(
        once["dh_rate"], abs=0.01
    )


def test_totals_of_unlike_periods_are_warned_of(planted, whole, tmp_path):
    later = {**planted.rows[3], "reference_date": "2011-01-01", "dem_date": "2021-01-01"}
    monitor, folder = Monitor(), whole[0].files["totals"].parent
    run(planted, tmp_path, [planted.rows[2], later], monitor=monitor)
    (warning,) = monitor.warnings
    assert "between 2000-01-01 and 2021-01-01" in warning and "spans 48%" in warning
    assert warning in (tmp_path / "summary.txt").read_text(encoding="utf-8")
    assert "unlike periods" not in (folder / "summary.txt").read_text(encoding="utf-8")


def test_pairs_that_share_a_dem_share_half_their_errors_with_its_sign():
    def standing(dem, reference, sign=1):
        return Standing(Pair("", dem, reference, "", ""), sign=sign)

    others = [standing(*each) for each in ("ca", "cb", "ba", "cd", ("a", "c", -1))]
    assert [standing("b", "a").shared_with(each) for each in others] == [0.5, -0.5, 1, 0, 0.5]


def test_a_run_resumes_and_repeats_only_what_changed_or_failed(planted, tmp_path):
    copy = gdal.Translate(str(tmp_path / "copy.tif"), planted.rows[2]["dem"]).GetDescription()
    rows = [
        {**planted.rows[2], "dem": copy},
        planted.rows[3],
        {**planted.rows[0], "dem": str(tmp_path / "late.tif")},
    ]
    said = []
    with pytest.raises(Cancelled):
        run(planted, tmp_path, rows, monitor=Monitor(on_info=said.append, is_cancelled=lambda: bool(said)))
    region, _, pairs = run(planted, tmp_path, rows, second := Counting())
    assert "new 1" not in second.names and region.failed == 1 and region.totals[-1]["measured"] == 8
    assert pairs[2]["verdict"] == "error" and "'late.tif' cannot be read" in pairs[2]["reason"]
    gdal.Translate(rows[2]["dem"], planted.rows[0]["dem"])
    os.utime(copy, (1, 1))
    assert run(planted, tmp_path, rows, third := Counting())[0].failed == 0 and third.names == [
        "new 1",
        "new 0",
    ]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"dem_date": ""}, "'dem_date' is empty"),
        ({"dem_date": "soon"}, "is not a date"),
        ({"dem_date": "2000-01-01"}, "no time passed"),
        ({"dem": "old 1.tif"}, "one file"),
        ({"dem": "new 2.tif"}, "do not overlap"),
        ({"dem": "pairs.csv"}, "cannot be read"),
    ],
)
def test_a_bad_pair_is_a_row_with_its_reason(planted, tmp_path, change, words):
    change = {key: str(planted.table.parent / each) if key == "dem" else each for key, each in change.items()}
    region, outlines, (row,) = run(planted, tmp_path, [{**planted.rows[2], **change}])
    assert words in row["reason"] and region.failed == 1 and "No outline could be measured" in region.headline
    assert {each["note"] for each in outlines} == {"no pair measured it"} and np.isnan(
        region.totals[-1]["vol_rate"]
    )


@pytest.mark.parametrize(
    ("encoding", "separator", "end"),
    [("utf-8-sig", ";", "\r\n"), ("utf-16", "\t", "\n"), ("cp1252", ", ", "\n")],
)
def test_tables_are_read_as_spreadsheets_save_them(tmp_path, encoding, separator, end):
    lines = [
        ["Pairs of DEMs; draft, 2"],
        ["DEM", "Reference", "DEM date", "reference_date"],
        ["é.tif", "/vsizip/a.zip/b.tif", "2010", "2000"],
        [""] * 4,
    ]
    (tmp_path / "t.csv").write_bytes(end.join(map(separator.join, lines)).encode(encoding))
    assert read_pairs(tmp_path / "t.csv") == [
        Pair("1", str(tmp_path / "é.tif"), "/vsizip/a.zip/b.tif", "2010", "2000")
    ]


def test_bad_tables_and_outlines_stop_the_run_before_any_work(planted, tmp_path):
    for table, outlines, words in [
        ([{"dem": "a"}], planted.outlines, "no column 'reference'"),
        ([], planted.outlines, "no rows"),
        (planted.rows[0], planted.outlines, "Row 1 .* has no column names"),
        (planted.rows, {"type": "FeatureCollection"}, "are a dict.* save them"),
        (planted.rows[:1] * 2, planted.outlines, "Two pairs are called"),
        (tmp_path / "none.csv", planted.outlines, "cannot be read"),
        (planted.rows, tmp_path / "none.gpkg", "'none.gpkg' cannot be read"),
        (planted.rows, Outlines(planted.outlines, "rgi"), "no field 'rgi'. Choose one of: label"),
        (planted.rows, planted.table, "it has none"),
    ]:
        with pytest.raises(InputError, match=words):
            analyse_region(table, outlines, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_a_table_that_cannot_be_written_is_a_message_and_costs_no_pair_and_names_stay_text(planted, tmp_path):
    rows = [{**planted.rows[2], "name": "=1+1"}]
    (tmp_path / "pairs.csv").mkdir()
    with pytest.raises(InputError, match=r"cannot be written.*pairs\.csv.*finished pairs are saved"):
        run(planted, tmp_path, rows)
    (tmp_path / "pairs.csv").rmdir()
    _, outlines, (pair,) = run(planted, tmp_path, rows, again := Counting())
    assert not again.names and pair["name"] == outlines[4]["pair"] == "'=1+1"


def test_somebody_elses_broken_executor_is_a_message(planted, tmp_path):
    class Broken(ThreadPoolExecutor):
        def submit(self, *_):
            (future := Future()).set_exception(BrokenExecutor())
            return future

    with pytest.raises(InputError, match="run again to go on"):
        run(planted, tmp_path, executor=Broken())


def killing(find):
    """A monitor that kills a worker once the first pair is done."""
    said = []
    return Monitor(
        on_info=lambda text: said.append(text) or len(said) > 1 or os.kill(find(), signal.SIGKILL)
    ), said


def test_the_local_pool_survives_a_killed_worker_with_the_same_numbers(planted, whole, tmp_path):
    from multiprocessing import active_children

    monitor, said = killing(lambda: active_children()[0].pid)
    outlines = Outlines(planted.outlines, "label", "side")
    region = analyse_region(planted.rows[1:4], outlines, tmp_path, workers=1, options=QUICK, monitor=monitor)
    assert any("worker was lost" in each for each in said) and not active_children()
    assert read_table(region.files["outlines"])[4:12] == whole[1][4:12]


def test_a_pair_that_keeps_killing_its_worker_is_a_reason_and_the_others_go_on():
    class Killer:
        def __reduce__(self):
            return os._exit, (1,)

    undated = Task(Pair("", "a", "b", "", ""), Outlines("none"), QUICK)
    with closing(Runner(None, 1, Monitor())) as runner:
        found = dict(runner.run([("killer", Killer()), ("other", undated)]))
    assert found["killer"] == {"reason": KILLED} and "'dem_date' is empty" in found["other"]["reason"]


def test_a_dask_cluster_survives_a_killed_worker_with_the_same_numbers(planted, whole, tmp_path):
    distributed = pytest.importorskip("distributed")
    with distributed.Client(n_workers=1, threads_per_worker=1, dashboard_address=None) as client:
        (worker,) = client.run(os.getpid).values()
        region, outlines, _ = run(
            planted, tmp_path, executor=client.get_executor(), monitor=killing(lambda: worker)[0]
        )
        assert list(client.run(os.getpid).values()) != [worker]
        (tmp_path / "t.csv").write_text(
            "dem,reference,dem_date,reference_date\n{dem},{reference},2010,2000".format(**planted.rows[2])
        )
        files = [str(each) for each in (tmp_path / "t.csv", planted.outlines, tmp_path / "typed")]
        with distributed.get_task_stream(client) as tasks:
            assert main([*files, "--scheduler", client.scheduler.address]) == 0
        assert len(tasks.data) == 1
    assert (region.totals, outlines) == (whole[0].totals, whole[1])


def test_the_command_line_runs_without_qgis(planted, tmp_path):
    (tmp_path / "qgis.py").write_text("raise ModuleNotFoundError('No module named qgis', name='qgis')")
    row = planted.rows[2]
    (tmp_path / "t.csv").write_text(
        f"dem,reference,dem_date,reference_date\n{row['dem']},{row['reference']},2010,2000\nx,y,,"
    )
    command = [
        sys.executable,
        "-m",
        "dem_uncertainty.region",
        "t.csv",
        planted.outlines,
        "out",
        "--workers",
        "1",
    ]
    done = subprocess.run(
        command,
        cwd=tmp_path,
        env={"PYTHONPATH": f"{tmp_path}:{PLUGINS}", "PYTHONIOENCODING": "ascii"},
        capture_output=True,
        text=True,
    )
    assert (
        done.returncode == 1
        and "4 of 15 outlines" in done.stdout
        and "1 of 2 pairs could not be run" in done.stderr
    )


def test_outlines_with_no_crs_need_dems_in_metres(planted, whole, tmp_path):
    bare = str(tmp_path / "bare.gpkg")
    gdal.VectorTranslate(bare, str(planted.outlines), dstSRS=STAND_INS["geographic"], reproject=False)
    with Counting() as executor:
        region = analyse_region(
            planted.table, Outlines(bare, "label", "side"), tmp_path / "m", executor=executor, options=QUICK
        )
    assert [(row["area_m2"], row["vol"]) for row in read_table(region.files["outlines"])] == [
        (row["area_m2"], row["vol"]) for row in whole[1]
    ]
    in_feet = PlainCrs(reference(2994))
    with pytest.raises(InputError, match=r"'bare\.gpkg' has no CRS, and the DEMs' is not in ground metres"):
        Outlines(bare).on(Frame(1e6, 1e6, 30, 30, 9, 9, in_feet), Monitor())
