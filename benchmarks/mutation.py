"""Can the tests fail? cosmic-ray plants one fault at a time in the numerical code, and they must notice.

Each mutant runs in a copy of the checkout, against as many of the tests that execute its line as fit a budget of time.
One that outlasts them counts as surviving, so the score is a lower bound. A kill counts only if the same tests pass
once the fault is taken out. This file is also the pytest plugin that records which tests those are.
"""

import argparse
import json
import os
import queue
import resource
import shutil
import subprocess
import sys
import tempfile
from collections import Counter, defaultdict
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from importlib.util import cache_from_source
from itertools import accumulate
from pathlib import Path

import coverage
import pytest

from tools.checkout import ROOT

from .measuring import machine, print_table
from .peers import peer_python

NOT_NUMERICAL = ("runtime", "synthetic", "__init__.py", "file.py")
# In two halves of about the same length, which are traced side by side.
SUITES = ["tests/core", "tests/test_layout.py"], ["tests/plugin"]
# The tests of so many seconds are run first, by themselves: they kill most mutants, and need no QGIS.
QUICK = 1.5
MOST_MEMORY = 8 << 30
_measured, _seconds = [], defaultdict(float)


def pytest_configure():
    _measured.append(coverage.Coverage(data_file=None, include="*/core/*", omit="*/tests/*"))
    _measured[0].start()


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    # What a fixture made may serve every test of its file.
    _measured[0].switch_context("tests/" + item.nodeid.split("::")[0])


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_call(item):
    _measured[0].switch_context("tests/" + item.nodeid)


def pytest_runtest_logreport(report):
    for name in (report.nodeid, report.nodeid.split("::")[0]):
        _seconds["tests/" + name] += report.duration


def pytest_unconfigure():
    _measured[0].stop()
    data = _measured[0].get_data()
    files = [each for each in data.measured_files() if each.startswith(str(ROOT))]
    lines = {os.path.relpath(each, ROOT): data.contexts_by_lineno(each) for each in files}
    Path(os.environ["LINES_TO"]).write_text(json.dumps({"lines": lines, "seconds": _seconds}))


def copy_of_checkout(folder):
    shutil.copytree(ROOT, folder, ignore=shutil.ignore_patterns(".*", "build", "dist", "__pycache__"))
    return folder


@contextmanager
def borrowed(folders):
    folder = folders.get()
    try:
        yield folder
    finally:
        folders.put(folder)


def rewrite(path, text):
    """Python would take a change within one second, of the same length, for none."""
    path.write_text(text)
    Path(cache_from_source(path)).unlink(missing_ok=True)


def run_tests(folder, arguments, timeout=None, **variables):
    """pytest's exit code; None if it ran out of time."""
    environment = {**os.environ, "OPENBLAS_NUM_THREADS": "1", **variables}
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-x",
        "-p",
        "no:cacheprovider",
        f"--basetemp={folder}/temp",
        *arguments,
    ]
    with (
        open(folder / "output.txt", "w") as output,
        subprocess.Popen(
            command, cwd=folder, env=environment, stdout=output, stderr=subprocess.DEVNULL
        ) as child,
    ):
        resource.prlimit(child.pid, resource.RLIMIT_DATA, (MOST_MEMORY, MOST_MEMORY))
        try:
            return child.wait(timeout)
        except subprocess.TimeoutExpired:
            child.kill()
            return None


def trace(suite, folders):
    """Which of its tests execute each line, and how long they take. They must pass."""
    with borrowed(folders) as folder:
        if run_tests(folder, ["-p", "benchmarks.mutation", *suite], LINES_TO=str(folder / "lines.json")):
            sys.exit("The tests fail without any mutant.")
        return json.loads((folder / "lines.json").read_text())


def joined(traces):
    lines, seconds = defaultdict(lambda: defaultdict(list)), {}
    for each in traces:
        seconds.update(each["seconds"])
        for file, own in each["lines"].items():
            for line, tests in own.items():
                lines[file][line] += tests
    return {"lines": lines, "seconds": seconds}


def tests_of(mutant, traced, budget):
    """Those that execute its line or, if that may run on import, any of its file, up to `budget` seconds of them."""
    lines, seconds = traced["lines"].get(mutant["file"], {}), traced["seconds"]
    text = mutant["code"].splitlines()[mutant["line"] - 1]
    own = set(lines.get(str(mutant["line"]), ())) - {""}
    if not own or not text.startswith(" " * 8):
        own |= {test for tests in lines.values() for test in tests if test}
    own |= {test for test in seconds if test.split("::")[0] in own}
    # Quick tests of the mathematics come first, and every function has a turn before any has a second case.
    turns, ranked = Counter(), []
    for test in sorted((each for each in own if "::" in each), key=lambda each: (seconds[each], each)):
        turns[test.split("[")[0]] += 1
        ranked.append(((3 if "/plugin/" in test else 1) * turns[test.split("[")[0]] * seconds[test], test))
    tests = [test for _, test in sorted(ranked)]
    spent = accumulate((seconds[test] for test in tests), initial=0)
    return [test for test, before in zip(tests, spent) if before < budget]


def outcome_of(tests, folder, seconds):
    if not tests:
        return 0
    (listed := folder / "chosen.txt").write_text("\n".join(tests))
    without_qgis = [] if any("/plugin/" in each for each in tests) else ["-p", "no:pytest_qgis"]
    return run_tests(folder, [*without_qgis, f"@{listed}"], 60 + 3 * sum(seconds[each] for each in tests))


def up_to_failure(tests, folder):
    """The tests of the last run as far as the one that failed; all of them if none is named."""
    output = (folder / "output.txt").read_text(errors="replace").splitlines()
    failed = {
        each.split(" ", 1)[1].split(" - ")[0] for each in output if each.startswith(("FAILED ", "ERROR "))
    }
    return tests[: next((n + 1 for n, test in enumerate(tests) if test in failed), None)]


def fate_of(mutant, traced, folder, budget):
    quick = [each for each in tests_of(mutant, traced, QUICK) if "/plugin/" not in each]
    rest = [each for each in tests_of(mutant, traced, budget) if each not in quick]
    original = (target := folder / mutant["file"]).read_text()
    rewrite(target, mutant["code"])
    for tests in (quick, rest):
        if (outcome := outcome_of(tests, folder, traced["seconds"])) != 0:
            break
    rewrite(target, original)
    if outcome == 0:
        return "Survived"
    if outcome_of(up_to_failure(tests, folder), folder, traced["seconds"]) != 0:
        return "Unproven"
    return "Killed" if outcome else "Endless"


def is_killed(mutant, traced, folders, budget):
    with borrowed(folders) as folder:
        fate = fate_of(mutant, traced, folder, budget)
    line = mutant["code"].splitlines()[mutant["line"] - 1].strip()
    print(f"{fate} {mutant['operator']} at {mutant['file']}:{mutant['line']}: {line}", flush=True)
    return fate in ("Killed", "Endless")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--count", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--budget", type=float, default=30, help="seconds of tests for each mutant")
    options = parser.parse_args()
    print(machine())
    with tempfile.TemporaryDirectory() as scratch:
        # The real data lie beside the checkout.
        Path(scratch, "shared").symlink_to(ROOT.parent / "shared")
        copies, folders = (
            [copy_of_checkout(Path(scratch, str(n))) for n in range(options.workers)],
            queue.Queue(),
        )
        files = sorted(path.relative_to(ROOT) for path in ROOT.glob("core/**/*.py"))
        command = [
            peer_python("cosmic-ray", "cosmic-ray>=8.4,<9"),
            ROOT / "benchmarks" / "mutants.py",
            options.seed,
            options.count,
        ]
        command += [each for each in files if not set(each.parts) & set(NOT_NUMERICAL)]
        sample = json.loads(subprocess.check_output(list(map(str, command)), cwd=copies[0]))
        for each in copies:
            folders.put(each)
        with ThreadPoolExecutor(options.workers) as pool:
            traced = joined(pool.map(lambda suite: trace(suite, folders), SUITES))
            killed = list(
                pool.map(lambda mutant: is_killed(mutant, traced, folders, options.budget), sample["mutants"])
            )
    kinds = defaultdict(list)
    for mutant, outcome in zip(sample["mutants"], killed):
        name = mutant["operator"].split("_")[0]
        kinds[name if name.endswith(("Operator", "NumberReplacer")) else "Others"].append(outcome)
    rows = [*sorted(kinds.items()), (f"All, of {sample['population']:,} possible", killed)]
    print_table(
        ["Mutation", "Sampled", "Killed"],
        [(name, len(each), f"{sum(each) / len(each):.1%}") for name, each in rows],
    )
    sys.exit(sum(killed) < 0.85 * len(killed))


if __name__ == "__main__":
    main()
