"""A smoke test in desktop QGIS under Xvfb, since faults of the worker thread show only there."""

import json
import subprocess
from pathlib import Path

import pytest

from support.files import read_features
from tools import headless
from tools.checkout import ROOT

RESULTS = [
    ["Change by polygon", True],
    ["Elevation difference (m)", True],
    ["Precision (1σ, m)", False],
    ["Total change", False],
]


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    tmp_path = tmp_path_factory.mktemp("desktop")
    variables = {
        **headless.environment(tmp_path / "unused", stock=True),
        "QT_QPA_PLATFORM": "xcb",
        "DESKTOP_FOLDER": str(tmp_path),
    }
    del variables["QGIS_CUSTOM_CONFIG_PATH"]
    options = [
        "--nologo",
        "--noversioncheck",
        "--profiles-path",
        tmp_path,
        "--code",
        ROOT / "tests/support/desktop_session.py",
    ]
    screen = ["xvfb-run", "-a", "-s", "-screen 0 1500x1000x24"]
    subprocess.run([*screen, headless.executable("qgis"), *options], env=variables, timeout=400, check=True)
    seen = json.loads((tmp_path / "seen.json").read_text())
    assert "error" not in seen, seen["error"]
    return {**seen, "folder": tmp_path}


def test_a_new_users_first_run_from_the_dialogs(seen):
    assert "Cancelled" in seen["cancelled_log"] and seen["layers_after_cancel"] == 3
    assert "error bars pass" in seen["log"] and "Traceback" not in seen["log"] + seen["batch_log"]
    assert seen["layers"]["Change by polygon"] == "RuleRenderer"
    assert (
        seen["layers"]["Elevation difference (m)"]
        == seen["layers"]["Precision (1σ, m)"]
        == "singlebandpseudocolor"
    )
    assert "mean change" in Path(seen["reports"][0]).read_text()
    assert (
        read_features(seen["folder"] / "batch 0.csv") == read_features(seen["folder"] / "batch 1.csv") != []
    )
    assert seen["valid_models"] == seen["models"] == [True] * 4
    assert len(seen["dialogs"]) == 24 and seen["numba_setting"] is False and seen["left"] == []


def test_each_run_has_a_group_in_a_fixed_order(seen):
    (title, results), (_, example) = seen["tree"]
    assert title == "Example DEM (later) − Example reference (earlier) (analyse)" and results == RESULTS
    assert [name.split()[1] for name, _ in example] == ["glaciers", "DEM", "reference"]


def test_a_run_to_the_same_files_leaves_nothing_old_in_the_project(seen):
    (title, results), _ = seen["swapped_tree"]
    assert title == "Example reference (earlier) − Example DEM (later) (analyse)" and results == RESULTS
    assert seen["first"][0] < -1 and seen["swapped"] == pytest.approx(
        [-each for each in seen["first"]], rel=0.1
    )
    assert (
        seen["swapped"][0]
        == read_features(seen["folder"] / "results/analyse_total_change.gpkg")[0]["dh_mean"]
    )


def test_the_message_bar_answers_and_opens_the_report(seen):
    title, text = seen["bar"]
    assert (
        title == "Verdict"
        and text.startswith("pass.")
        and f"{seen['first'][0]:.1f}"[1:-1] in text
        and "±" in text
    )
    assert (
        seen["visited"]
        == seen["reports"][0]
        == str(seen["folder"] / "results/analyse_elevation_change_report.html")
    )


def test_the_main_dialog_fits_a_laptop_down_to_its_folder(seen):
    height, needed, room = seen["fit"]
    assert height == 700 and 300 < needed <= room
