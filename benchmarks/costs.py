"""What screening and the corrections add to a run of `analyse`, in processor time and in memory."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
from qgis.core import QgsApplication

from dem_uncertainty.algorithms.running import inputs
from dem_uncertainty.core.alignment import align, pair
from dem_uncertainty.core.change import workflow
from dem_uncertainty.provider import Plugin
from tools.checkout import DATA
from tools.freeze import run

from .large_files import write_pair
from .measuring import machine, measured, print_table
from .real_files import PAIRS

# The tests that run whatever AUTO_STABLE says. None calls another.
ALWAYS = {
    inputs: ["screen_heights"],
    align: ["require_heights"],
    pair: ["require_one_place"],
    workflow: ["find_suspects", "outside_measured"],
}
UNCORRECTED = {"SYSTEMATIC": False, "REMOVE_CORRELATED": False}
NOT_BY_DEFAULT = {"OUTPUT_FILLED": None, "OUTPUT_BANDS": None}
SWITCHES = ({**UNCORRECTED, "AUTO_STABLE": False}, UNCORRECTED, {})
_seconds = []


def timed(function):
    def call(*arguments):
        start = time.process_time()
        result = function(*arguments)
        _seconds.append(time.process_time() - start)
        return result

    return call


def cost(parameters, folder, **more):
    """Processor seconds of a run, those of the tests that always run, and its peak memory."""
    _seconds.clear()
    start = time.process_time()
    peak = measured(lambda: run("analyse", folder, **parameters, **more, **NOT_BY_DEFAULT))[-1]
    return time.process_time() - start, sum(_seconds), peak / 1e9


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="*", default=[1000, 4000])
    parser.add_argument("--repeats", type=int, default=3)
    options = parser.parse_args()
    application, plugin, rows = QgsApplication([], False), Plugin(), []
    application.initQgis()
    plugin.initProcessing()
    print(machine())
    # One after the other, so that a test is not charged with the work beside it.
    workflow.run_together = lambda works, monitor: [work(monitor) for _, work in works]
    for module, names in ALWAYS.items():
        for name in names:
            setattr(module, name, timed(getattr(module, name)))
    with tempfile.TemporaryDirectory() as folder:
        scenes = {f"Generated, {size:,}²": write_pair(Path(folder), size) for size in options.sizes}
        if DATA.exists():
            rainier = {key: DATA / file for key, file in PAIRS["Rainier"].items()}
            scenes = {"Rainier": {**rainier, "POLYGONS": rainier["UNSTABLE"]}, **scenes}
        for name, files in scenes.items():
            parameters = {key: str(path) for key, path in files.items()}
            if not rows:
                cost(parameters, folder)
            runs = [[cost(parameters, folder, **each) for each in SWITCHES] for _ in range(options.repeats)]
            (off, always, _), (screened, _, low), (whole, _, high) = np.median(runs, axis=0)
            times = (f"{each:.1f} s" for each in (off - always, screened, whole))
            added = f"{screened / (off - always) - 1:+.0%}", f"{whole / screened - 1:+.0%}"
            rows.append((name, *times, *added, f"{low:.2f} GB", f"{high:.2f} GB"))
    header = (
        "Neither",
        "Screening",
        "And corrections",
        "Screening adds",
        "Corrections add",
        "Peak without",
        "Peak with",
    )
    print_table(["Scene", *header], rows)
    plugin.unload()


if __name__ == "__main__":
    main()
