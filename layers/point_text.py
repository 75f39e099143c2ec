"""Tables of points in text files, in whatever encoding and layout they were saved.

GDAL reads neither UTF-16 nor a title above the header, and is slow at millions of rows.
"""

from __future__ import annotations

import csv
import io
import itertools
import re
import shutil
import tempfile
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFields,
    QgsGeometry,
    QgsPointXY,
    QgsProcessingUtils,
)

from ..core.grids.grid import Array
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from . import compat
from .encoding import decoded
from .numbers import number

ENDINGS = (".csv", ".tsv", ".txt", ".xyz", ".psv")
_SEPARATORS = "\t;|, "
_HEAD = 200
# A spreadsheet's error, such as #N/A or #DIV/0!, is a cell and not a comment.
_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]$|N/A$)")


def readable_copy(path: str) -> str:
    """A text table in UTF-16 or UTF-32, which QGIS cannot open, as a temporary one in UTF-8. Else the path."""
    if not (path.lower().endswith(ENDINGS) and Path(path).is_file()):
        return path
    with open(path, "rb") as file:
        if b"\0" not in file.read(8):
            return path
    copy = Path(tempfile.mkdtemp(dir=QgsProcessingUtils.tempFolder())) / f"{Path(path).stem}.csv"
    copy.write_bytes(decoded(Path(path).read_bytes()).encode())
    if (projection := Path(path).with_suffix(".prj")).is_file():
        shutil.copy(projection, copy.parent)
    return str(copy)


def _split(text: str, separator: str) -> Iterator[list[str]]:
    lines = io.StringIO(text, newline=None)
    if separator == " ":
        return (line.split() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _count_numbers(row: Sequence[str]) -> int:
    return sum(not np.isnan(number(cell)) for cell in row)


class TextTable:
    """A delimited file. It answers what `Outputs.table` asks of a feature source."""

    def __init__(self, path: str, name: str, crs: QgsCoordinateReferenceSystem) -> None:
        self._name, self._crs = name, crs
        self._text = decoded(Path(path).read_bytes()).rstrip("\x1a\0")
        layouts = []
        for separator in _SEPARATORS:
            try:
                head = list(itertools.islice(_split(self._text[:200_000], separator), _HEAD))
            except csv.Error:
                continue
            counts = [_count_numbers(row) for row in head]
            layouts.append(
                (sum(count >= 3 for count in counts), sum(c >= 2 for c in counts), separator, head)
            )
        _, usable, self._separator, head = max(layouts, key=lambda each: each[:2], default=(0, 0, "", []))
        if not usable:
            raise InputError(
                f"'{name}' has no geometry and no rows of numbers. Give a point layer, or a table with x, y and z."
            )
        self._width = Counter(len(row) for row in head if _count_numbers(row) >= 2).most_common(1)[0][0]
        self._first = next(
            n for n, row in enumerate(head) if _count_numbers(row) >= 2 and len(row) >= min(self._width, 3)
        )
        above = [row for row in head[: self._first] if sum(bool(cell.strip()) for cell in row) >= 2]
        # A row of units may lie between the names and the data.
        named = [row for row in above if any(re.match(r"\W*(x|east|lon)", c.lower()) for c in row)]
        self.has_header = bool(above)
        header = (named or above or [["x", "y", "z"] if self._width == 3 else []])[-1]
        if self._separator == " " and header[:1] in (["#"], ["//"]):
            header = header[1:]
        header = [cell.strip().lstrip("#/\ufeff").strip() for cell in header]
        self._width = max(len(header), self._width if not header else 0)
        self.names = [
            cell if cell and cell not in header[:n] else f"field_{n + 1}"
            for n, cell in enumerate(header + [""] * (self._width - len(header)))
        ]

    def columns(self, indices: Sequence[int], monitor: Monitor) -> list[list[str]]:
        """These columns of every row that is neither blank nor a comment."""
        rows = itertools.islice(_split(self._text, self._separator), self._first, None)
        columns: list[list[str]] = [[] for _ in indices]
        total, done = max(self._text.count("\n"), self._text.count("\r"), 1), 0
        try:
            # Small batches keep few lists alive, which spares the garbage collector.
            while batch := list(itertools.islice(rows, 500)):
                done += len(batch)
                if not all(len(row) == self._width and row[0] and row[0][0] != "#" for row in batch):
                    batch = [
                        self._fitted(row)
                        for row in batch
                        if "".join(row).strip() and not _COMMENT.match(row[0])
                    ]
                for column, index in zip(columns, indices):
                    column += [row[index] for row in batch]
                monitor.progress(min(done / total, 1))
        except csv.Error as error:
            raise InputError(f"'{self._name}' cannot be read: {error}. Check its quotation marks.") from error
        return columns

    def _fitted(self, row: list[str]) -> list[str]:
        if any(cell.strip() for cell in row[self._width :]):
            raise InputError(
                f"'{self._name}' has {self._width} columns, but the row '{self._separator.join(row)[:60]}' has "
                f"{len(row)}. If commas both separate columns and mark decimals, save it with semicolons."
            )
        return row + [""] * (self._width - len(row))

    def features(self, x: Array, y: Array, monitor: Monitor) -> list[QgsFeature]:
        """A feature for each row, at these positions, with its cells as text."""
        fields, features = self.fields(), []
        for east, north, *cells in zip(x, y, *self.columns(range(self._width), monitor)):
            monitor.check()
            features.append(QgsFeature(fields))
            features[-1].setAttributes(cells)
            if np.isfinite(east + north):
                features[-1].setGeometry(QgsGeometry.fromPointXY(QgsPointXY(east, north)))
        return features

    def fields(self) -> QgsFields:
        """The columns, all as text."""
        fields = QgsFields()
        for name in self.names:
            fields.append(compat.field(name, str))
        return fields

    def wkbType(self) -> Any:
        """Plain points."""
        return QgsGeometry.fromPointXY(QgsPointXY(0, 0)).wkbType()

    def sourceCrs(self) -> QgsCoordinateReferenceSystem:
        """The CRS of the coordinate columns."""
        return self._crs
