"""The table of pairs."""

from __future__ import annotations

import csv
import io
import os
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..core.change.dates import Period, When, chosen, period
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from ..layers.encoding import decoded

COLUMNS = ("dem", "reference", "dem_date", "reference_date")
_HEADER = re.compile(r"(?=.*\bdem[ _]date\b)(?=.*\breference[ _]date\b)", re.IGNORECASE)


class Pair(NamedTuple):
    """Two files, and their dates as typed. Either may be the newer."""

    name: str
    dem: str
    reference: str
    dem_date: str
    reference_date: str

    def dates(self, monitor: Monitor) -> tuple[When, When]:
        """The DEM's and the reference's."""
        for column in (each for each in COLUMNS if not getattr(self, each)):
            raise InputError(f"'{column}' is empty. Fill it in, in the table of pairs.")
        return (
            chosen(self.dem_date, "DEM's date", [self.reference_date], monitor),
            chosen(self.reference_date, "reference's date", [self.dem_date], monitor),
        )

    def timing(self, monitor: Monitor) -> tuple[Period, bool]:
        """The time between them, and whether the reference is the newer."""
        dem, reference = self.dates(monitor)
        found = period(
            self.dem_date, self.reference_date, monitor, reference_is_newer=reference.day > dem.day
        )
        return found or Period(float("nan")), reference.day > dem.day


def _file_rows(path: Path) -> Iterator[Mapping[Any, Any]]:
    try:
        lines = io.StringIO(decoded(path.read_bytes()).lstrip(), newline="").readlines()
    except OSError as error:
        raise InputError(
            f"The table of pairs '{path}' cannot be read: {error.strerror}. Check the path."
        ) from error
    # A title or notes may stand above the header.
    first = next((n for n, line in enumerate(lines) if _HEADER.match(line)), 0)
    delimiter = max(",;\t", key="".join(lines[first : first + 1]).count)
    return csv.DictReader(lines[first:], delimiter=delimiter, skipinitialspace=True)


def _cell(value: Any) -> str:
    """Tables in memory hold missing values as None or NaN, and may hold years as floats."""
    text = "" if value is None else str(value).strip()
    return (
        ""
        if text.lower() in ("nan", "nat", "<na>")
        else text.removesuffix(".0")
        if isinstance(value, float)
        else text
    )


def located(name: str, folder: Path) -> str:
    """A file's one absolute name, which shows where two pairs share it. GDAL's own kinds of name stay as they are."""
    if not name or name.startswith("/vsi") or ":" in name[2:]:
        return name
    return os.path.realpath(folder / os.path.expanduser(name))


def read_pairs(table: Any) -> list[Pair]:
    """From a CSV file, a data frame or mappings. In a file, relative paths start at its folder."""
    folder, rows = Path.cwd(), table.to_dict("records") if hasattr(table, "to_dict") else table
    if isinstance(table, (str, os.PathLike)):
        folder, rows = Path(table).parent, _file_rows(Path(table))
    pairs: dict[str, Pair] = {}
    for number, row in enumerate(rows, 1):
        if not hasattr(row, "items"):
            raise InputError(
                f"Row {number} of the table of pairs has no column names. Give a CSV file, a data frame, or a list "
                f"with a mapping for each pair, of: {', '.join(COLUMNS)}."
            )
        if None in row and any(row[None]):
            raise InputError(
                f"Row {number} of the table of pairs has more cells than columns. Put quotes round commas."
            )
        cells = {"_".join(str(key).lower().split()): _cell(value) for key, value in row.items() if key}
        if missing := [each for each in COLUMNS if each not in cells]:
            raise InputError(
                f"The table of pairs has no column '{missing[0]}'. It needs: {', '.join(COLUMNS)}."
            )
        if not any(cells.values()):
            continue
        name = cells.get("name") or str(number)
        if name in pairs:
            raise InputError(f"Two pairs are called '{name}'. Give each its own name, or none.")
        files = (located(cells[each], folder) for each in COLUMNS[:2])
        pairs[name] = Pair(name, next(files), next(files), cells["dem_date"], cells["reference_date"])
    if not pairs:
        raise InputError(f"The table of pairs has no rows. Give each pair a row of: {', '.join(COLUMNS)}.")
    return list(pairs.values())
