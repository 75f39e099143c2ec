"""The import rules of the architecture, and the examples in docstrings."""

import ast
import doctest
import importlib
import sys

import pytest

from tools.checkout import ROOT

MAY_IMPORT = {
    "core": {"core", "numpy", "scipy", "numba", "skgstat"},
    "report": {"report", "core", "numpy", "matplotlib"},
    "layers": {"layers", "core", "numpy", "qgis", "osgeo"},
    "algorithms": {"algorithms", "layers", "report", "core", "numpy", "qgis", "processing"},
}
FILES = sorted(path.relative_to(ROOT) for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*.py"))


def imported(path):
    """The top folder of each of our own imports, and the top package of the others."""
    for node in ast.walk(ast.parse((ROOT / path).read_text())):
        if isinstance(node, ast.Import):
            yield from (each.name.split(".")[0] for each in node.names)
        elif isinstance(node, ast.ImportFrom):
            start = path.parts[: -node.level] if node.level else ()
            yield from [*start, *filter(None, (node.module or "").split("."))][:1]


def test_each_layer_imports_only_what_it_may():
    allowed = set(sys.stdlib_module_names) - {"multiprocessing", "subprocess"}
    assert [
        (str(path), name)
        for path in FILES
        for name in imported(path)
        if name not in MAY_IMPORT[path.parts[0]] | allowed
    ] == []
    assert [
        path for path in FILES if "import pyplot" in (text := (ROOT / path).read_text()) or ".pyplot" in text
    ] == []


@pytest.mark.parametrize("path", [path for path in FILES if ">>>" in (ROOT / path).read_text()], ids=str)
def test_docstring_examples(path):
    outcome = doctest.testmod(
        importlib.import_module(".".join(("dem_uncertainty", *path.with_suffix("").parts)))
    )
    assert outcome.attempted and not outcome.failed
