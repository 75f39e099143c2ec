"""Quick guards for the stacks that this run is not on: the oldest libraries, and QGIS 4 with Qt 6."""

import ast
import re

import pytest
import qgis.core
from qgis.PyQt import QtCore, QtGui

from tools.checkout import ROOT
from tools.oldest_api import sources, too_new

TEXTS = {str(path.relative_to(ROOT)): path.read_text() for path in sources()}
QT = {**vars(QtCore), **vars(QtGui), **vars(qgis.core)}


def test_nothing_is_too_new_for_the_oldest_stack():
    """A name that is only missing from the record joins it with `make test-oldest`."""
    own = {name for text in TEXTS.values() for name in re.findall(r"def (\w+)", text)}
    own |= {name for kind in (list, dict, str, set, qgis.core.QgsGeometry) for name in dir(kind)}
    assert {path: found for path, text in TEXTS.items() if (found := set(too_new(text, own)))} == {}


@pytest.mark.parametrize(
    "text",
    [
        "from numpy.typing import NDArray",
        "import numpy as np; np.nanmax(x, initial=0)",
        "import numpy as np; np.quantile(x, 0.5, method='lower')",
        "axes.stairs(x)",
        "x[n := 1]",
        "reference.StripVertical()",
        "from scipy import ndimage; ndimage.value_indices(x)",
    ],
)
def test_the_guard_sees_what_is_too_new(text):
    assert list(too_new(text))


def against_qt6(text):
    """By the rules of QGIS's own script for moving plugins to Qt 6."""
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.ImportFrom) and re.match(r"PyQt|qgis\.PyQt\.Qt$", node.module or ""):
            yield node.module
        elif isinstance(node, ast.Name) and node.id in ("QRegExp", "qApp", "QDesktopWidget", "QVariant"):
            yield node.id
        elif isinstance(node, ast.Attribute):
            owner = QT.get(getattr(node.value, "id", ""))
            kind = type(getattr(owner, node.attr, None))
            # An enum's member must be named through its enum.
            if node.attr == "exec_" or (
                isinstance(owner, type) and kind is not int and "enum" in type(kind).__name__.lower()
            ):
                yield ast.unparse(node)


def test_nothing_breaks_a_rule_of_qt6():
    found = {path: set(against_qt6(text)) for path, text in TEXTS.items()}
    # There, QVariant is for QGIS before 3.38.
    found["layers/compat.py"] = {
        each for each in found["layers/compat.py"] if not each.startswith("QVariant")
    }
    assert {path: each for path, each in found.items() if each} == {}


@pytest.mark.parametrize(
    "text", ["QgsFeatureSink.FastInsert", "Qt.red", "dialog.exec_()", "from PyQt5 import QtGui"]
)
def test_the_guard_sees_what_qt6_refuses(text):
    assert list(against_qt6(text))


def test_text_files_name_their_encoding_as_windows_needs():
    calls = [
        node for text in TEXTS.values() for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Call)
    ]
    texts = [each for each in calls if getattr(each.func, "attr", "") in ("read_text", "write_text")]
    assert (
        len(texts) > 2
        and [ast.unparse(each) for each in texts if "encoding" not in [k.arg for k in each.keywords]] == []
    )
