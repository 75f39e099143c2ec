"""What the oldest numpy, scipy, matplotlib and GDAL offer, and the calls in our source that they lack.

`make test-oldest` writes the record on that stack. The check needs only the record, so it runs everywhere.
"""

import ast
import importlib
import inspect
import sys
from contextlib import suppress

from .checkout import PLUGIN_PARTS, ROOT

RECORD = ROOT / "tests" / "oldest_api.txt"
LIBRARIES = ("numpy", "scipy", "matplotlib", "osgeo")
# A method is judged by its name alone, since the source does not say what it is called on.
CLASSES = (
    "numpy.ndarray", "numpy.random.Generator", "scipy.sparse.csr_matrix", "scipy.spatial.cKDTree",
    "scipy.spatial.Delaunay", "matplotlib.axes.Axes", "matplotlib.axis.XAxis", "matplotlib.figure.Figure",
    "matplotlib.colors.Colormap", "osgeo.gdal.Dataset", "osgeo.gdal.Band", "osgeo.gdal.Driver", "osgeo.ogr.Layer",
    "osgeo.ogr.Driver", "osgeo.ogr.Feature", "osgeo.osr.SpatialReference",
)  # fmt: skip


def sources():
    return sorted(path for part in (*PLUGIN_PARTS, "region") for path in (ROOT / part).rglob("*.py"))


def resolved(name):
    """The object of a dotted name, or None."""
    parts = name.split(".")
    for count in range(len(parts), 0, -1):
        with suppress(ImportError, AttributeError):
            found = importlib.import_module(".".join(parts[:count]))
            for part in parts[count:]:
                found = getattr(found, part)
            return found
    return None


def _dotted(node, imported):
    if isinstance(node, ast.Attribute):
        return (owner := _dotted(node.value, imported)) and f"{owner}.{node.attr}"
    return imported.get(node.id) if isinstance(node, ast.Name) else None


def uses(text):
    """Each library name in Python 3.9 source, or method as ".name", with the keywords that it is called with."""
    tree, imported = ast.parse(text, feature_version=(3, 9)), {}
    for node in ast.walk(tree):
        if isinstance(node, ast.If) and getattr(node.test, "id", "") == "TYPE_CHECKING":
            node.body = []
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            imported.update({each.asname or each.name: each.name for each in node.names})
        elif isinstance(node, ast.ImportFrom) and not node.level:
            imported.update({each.asname or each.name: f"{node.module}.{each.name}" for each in node.names})
    imported = {alias: name for alias, name in imported.items() if name.startswith(LIBRARIES)}
    yield from ((name, ()) for name in imported.values())
    for node in ast.walk(tree):
        if isinstance(node, ast.Call):
            name = _dotted(node.func, imported) or (
                isinstance(node.func, ast.Attribute) and f".{node.func.attr}"
            )
            yield from [(name, [each.arg for each in node.keywords if each.arg])] * bool(name)
        elif isinstance(node, ast.Subscript) and isinstance(node.slice, ast.NamedExpr):
            # Python 3.9 refuses this, but later parsers do not say so when asked to be 3.9.
            yield "an assignment as an index", ()
        elif name := _dotted(node, imported):
            yield name, ()


def _entry(name, thing):
    """Its name and its parameters; a star if it takes any, or does not say."""
    with suppress(TypeError, ValueError):
        parameters = inspect.signature(thing).parameters.values()
        if not any(each.kind is each.VAR_KEYWORD for each in parameters):
            return " ".join([name, *(each.name for each in parameters if each.name != "self")])
    return f"{name} *"


def record():
    """All of numpy's own names and of the classes' methods, and of the rest what the source uses."""
    used = {name for path in sources() for name, _ in uses(path.read_text()) if not name.startswith(".")}
    used |= {f"numpy.{name}" for name in dir(resolved("numpy")) if not name.startswith("_")}
    lines = {
        _entry(name, thing)
        for name in used
        if (thing := resolved(name)) is not None or name == "numpy.newaxis"
    }
    for kind in map(resolved, CLASSES):
        lines |= {_entry(f".{name}", getattr(kind, name)) for name in dir(kind) if not name.startswith("_")}
    return "\n".join(sorted(lines)) + "\n"


def too_new(text, own=()):
    """What this source uses that the record lacks. Methods that are among our `own` names are not judged."""
    known = {}
    for name, *parameters in map(str.split, RECORD.read_text().splitlines()):
        known.setdefault(name, set()).update(parameters)
    methods = {f".{name}" for kind in map(resolved, CLASSES) for name in dir(kind)} - {
        f".{name}" for name in own
    }
    for name, keywords in uses(text):
        if name.startswith(".") and name not in methods:
            continue
        if name not in known:
            yield name
        elif "*" not in known[name]:
            yield from (f"{name}({each}=)" for each in keywords if each not in known[name])


if __name__ == "__main__":
    sys.stdout.write(record())
