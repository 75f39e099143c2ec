"""Reports in real Chromium."""

from pathlib import Path

import numpy as np
import pytest

from dem_uncertainty.report.columns import add_columns, measured
from dem_uncertainty.report.page import Page
from support.browser import look
from support.files import box, write_features

NAMES = ['<img src=x onerror="console.error(1)">', "</script><b>&amp;", "W" * 120]


@pytest.fixture(scope="module")
def report(run, pair, tmp_path_factory):
    outlines = write_features(
        tmp_path_factory.mktemp("names") / "outlines.gpkg",
        [box(20 + 30 * n, 20, 25, 10 + 9 * n) for n in range(3)],
        name=NAMES,
    )
    return Path(run("analyse", **{**pair, "POLYGONS": outlines})["OUTPUT_REPORT"])


@pytest.mark.parametrize("width", [360, 1280])
def test_the_report_fits_and_names_stay_text(report, width):
    found = look(
        report,
        """const first = all("img")[0].getBoundingClientRect();
        return {
          over: page.documentElement.scrollWidth - page.documentElement.clientWidth, map: first.bottom,
          names: column(all("table")[0], 0), bold: all("b").length, sections: all("h2").map(each => each.textContent),
          opening: [...page.body.children].slice(1, 4).map(each => each.className || each.tagName),
          images: all("img").map(each => each.naturalWidth > 100 && each.alt.length > 20),
          fetched: all("[src], [href]").filter(each => !(each.src || each.href).startsWith("data:")).length};""",
        width,
    )
    assert found["over"] == found["bold"] == found["fetched"] == 0 and all(found["images"])
    assert found["names"] == NAMES[::-1] and found["sections"] == ["Results", "Checks", "Method"]
    assert found["opening"][1:] == ["lead", "FIGURE"] and found["map"] < 700


def test_fifty_thousand_rows_sort_turn_and_filter(tmp_path):
    values, page = np.random.default_rng(0).permutation(50_000) - 20_000.0, Page("Many")
    names = [*NAMES, *(f"Glacier {n}" for n in range(3, len(values)))]
    values[7] = np.nan
    add_columns(page, {"Name": names, **measured("Change", "m", values, np.full(len(values), 20.0), 95)})
    (path := tmp_path / "many.html").write_text(page.html(), encoding="utf-8")
    rising, following, falling, kept, status, cells = look(
        path,
        """const table = all("table")[0], seen = [], input = all("input")[0];
        for (const each of [all("th")[1], all("button")[1], all("th")[1]]) {
          each.click(); seen.push(column(table, 0));
        }
        const cells = ["beforeprint", "afterprint"].map(
          name => frames[0].dispatchEvent(new Event(name)) && all("td").length);
        input.value = "</SCRIPT"; input.dispatchEvent(new Event("input"));
        return [...seen, column(table, 0), all(".pager span")[0].textContent, cells];""",
    )
    order = [names[n] for n in np.argsort(values)[:-1]]
    assert rising + following == order[:50] and falling == order[:-26:-1] and cells == [2000, 50]
    assert kept == [NAMES[1]] and status == "Rows 1 to 1 of 1."


def test_a_fault_in_a_page_is_noticed(tmp_path):
    (path := tmp_path / "faulty.html").write_text("<script>missing()</script>")
    with pytest.raises(AssertionError, match="missing is not defined"):
        look(path, "return 1;")
