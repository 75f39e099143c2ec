"""The commands and snippets that the docs show are run, and their links lead somewhere."""

import json
import re
import subprocess
import sys
from pathlib import Path

import pytest

from dem_uncertainty.core.model.file import model_from_dict
from tools import headless
from tools.checkout import PLUGINS, ROOT

PAGES = {
    str(path.relative_to(ROOT)): path.read_text()
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def pages_with(language):
    return [page for page in PAGES if blocks(page, language)]


def results_in(text):
    found = re.findall(r"(−?\d[\d,.]*) ± ([\d,]*\.?\d+)", text)
    return [[float(each.replace("−", "-").replace(",", "")) for each in pair] for pair in found]


@pytest.fixture(scope="module")
def follow(tmp_path_factory):
    """Runs a page's commands, in the folder where the tutorial's were run. Returns that."""
    folder = tmp_path_factory.mktemp("manual")
    variables = headless.environment(folder / "profile", stock=True)
    # This profile has the plugin enabled already, and QGIS calls enabling it twice an error.
    subprocess.run(
        [headless.executable(), "plugins", "disable", "dem_uncertainty"], env=variables, check=True
    )

    def commands(page):
        script = "".join(blocks(page, "sh")).replace("qgis_process", headless.executable())
        subprocess.run(["bash", "-ec", script], cwd=folder, env=variables, check=True)
        assert all((folder / name).exists() for name in re.findall(r"OUTPUT\w*=(\S+)", script))
        return folder

    commands("docs/tutorial.md")
    return commands


@pytest.mark.parametrize("name", ["glacier", "stockpiles", "beach"])
def test_a_walk_through_gives_the_numbers_that_it_quotes(follow, name):
    page = f"docs/walkthroughs/{name}.md"
    (report,) = (follow(page) / name).glob("*.html")
    found, quoted = results_in(report.read_text()), results_in(PAGES[page].partition("\n> ")[2])
    assert len(quoted) >= 2
    for value, half in quoted:
        assert any(abs(value - each) < 0.2 * half and abs(half - bar) < 0.2 * half for each, bar in found), (
            value
        )


def test_the_demo_prints_where_its_report_is():
    printed = subprocess.run(
        ["make", "-s", "demo"], cwd=ROOT, capture_output=True, text=True, check=True
    ).stdout
    assert "error bars pass" in Path(printed.splitlines()[-1]).read_text()


@pytest.mark.parametrize("page", pages_with("python"))
def test_python_snippets(page, tmp_path):
    for snippet in blocks(page, "python"):
        subprocess.run(
            [sys.executable, "-c", snippet], cwd=tmp_path, env={"PYTHONPATH": str(PLUGINS)}, check=True
        )


@pytest.mark.parametrize("page", pages_with("json"))
def test_model_files(page):
    assert all(model_from_dict(json.loads(text)).variance > 0 for text in blocks(page, "json"))


@pytest.mark.parametrize("page", PAGES)
def test_links_make_targets_and_benchmarks_exist(page):
    links = [link.split("#")[0] for link in re.findall(r"\]\(([^)]+)\)", PAGES[page]) if "://" not in link]
    assert [link for link in links if not ((ROOT / page).parent / link).exists()] == []
    targets = re.findall(r"^([\w.-]+):", (ROOT / "Makefile").read_text(), re.MULTILINE)
    assert set(re.findall(r"(?:`|^)make ([\w.-]+)", PAGES[page], re.MULTILINE)) <= set(targets)
    assert all(
        (ROOT / "benchmarks" / f"{name}.py").exists()
        for name in re.findall(r"-m benchmarks\.([a-z_]+)", PAGES[page])
    )
