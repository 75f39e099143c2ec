"""A smoke test in desktop QGIS under Xvfb, since faults of the worker thread show only there."""

import json
import shutil
import subprocess
from pathlib import Path

from support.files import read_features
from tools import headless
from tools.checkout import ROOT


def test_a_new_users_first_run_from_the_dialogs(tmp_path):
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
    subprocess.run(
        [*screen, shutil.which("qgis.bin") or "qgis", *options], env=variables, timeout=400, check=True
    )
    seen = json.loads((tmp_path / "seen.json").read_text())
    assert "error" not in seen, seen["error"]
    assert "Cancelled" in seen["cancelled_log"] and seen["layers_after_cancel"] == 3
    assert "error bars pass" in seen["log"] and "Traceback" not in seen["log"] + seen["batch_log"]
    assert seen["layers"]["Change by polygon"] == "RuleRenderer"
    assert (
        seen["layers"]["Elevation difference (m)"]
        == seen["layers"]["Precision (1σ, m)"]
        == "singlebandpseudocolor"
    )
    assert "mean change" in Path(seen["reports"][0]).read_text()
    assert read_features(tmp_path / "batch 0.csv") == read_features(tmp_path / "batch 1.csv") != []
    assert seen["valid_models"] == [True] * 4
    assert len(seen["dialogs"]) == 24 and seen["numba_setting"] is False and seen["left"] == [False, False]
