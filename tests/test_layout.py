"""The import rules of the architecture, and the examples in docstrings."""

import ast
import doctest
import graphlib
import importlib
import sys

import pytest

from tools.checkout import ROOT

MAY_IMPORT = {
    "core": {"core", "numpy", "scipy", "numba", "skgstat", "dask", "pyproj"},
    "report": {"report", "core", "numpy", "matplotlib"},
    "layers": {"layers", "core", "numpy", "qgis", "osgeo"},
    "region": {"region", "layers", "core", "numpy", "osgeo", "multiprocessing", "distributed"},
    "algorithms": {"algorithms", "layers", "report", "core", "numpy", "qgis", "processing"},
}
# From the bottom up. A folder imports only from the floors below its own.
FLOORS = (
    ["runtime"], ["grids"], ["statistics"], ["model"], ["linear"], ["estimation"], ["alignment"],
    ["change", "noise", "points", "propagation", "stockpiles", "synthetic"], ["series"],
)  # fmt: skip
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


def core_imports():
    """Each folder of `core` with the others that it imports, for types too."""
    found = {}
    for path in (each for each in FILES if each.parts[0] == "core" and len(each.parts) > 2):
        nodes = [
            node
            for node in ast.walk(ast.parse((ROOT / path).read_text()))
            if isinstance(node, ast.ImportFrom)
        ]
        found.setdefault(path.parts[1], set()).update(
            n.module.split(".")[0] for n in nodes if n.level == 2 and n.module
        )
    return found


def test_core_imports_point_down_its_floors():
    floor = {folder: number for number, folders in enumerate(FLOORS) for folder in folders}
    imports = core_imports()
    assert set(imports) == set(floor)
    assert [
        (folder, other) for folder in imports for other in imports[folder] if floor[other] >= floor[folder]
    ] == []


def test_no_modules_import_each_other_in_a_circle():
    def own(path):
        for node in ast.walk(ast.parse((ROOT / path).read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                start = (*path.parts[: -node.level], *filter(None, (node.module or "").split(".")))
                yield from (start, *((*start, each.name) for each in node.names))

    graph = {path.with_suffix("").parts: set(own(path)) for path in FILES if path.parts[0] != "algorithms"}
    assert ("core", "api") in graphlib.TopologicalSorter(graph).static_order()


def test_only_the_api_lies_loose():
    loose = {str(path) for path in FILES if len(path.parts) == 2 and path.name != "__init__.py"}
    assert {path for path in loose if path.startswith(("core", "algorithms"))} == {"core/api.py"}
