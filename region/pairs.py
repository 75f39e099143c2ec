"""The table of pairs."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from ..core.change.dates import Period, chosen, period
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from ..layers.encoding import decoded

COLUMNS = ("dem", "reference", "dem_date", "reference_date")


class Pair(NamedTuple):
    """Two files, and their dates as typed. Either may be the newer."""

    name: str
    dem: str
    reference: str
    dem_date: str
    reference_date: str

    def timing(self, monitor: Monitor) -> tuple[Period, bool]:
        """The time between them, and whether the reference is the newer."""
        for column in (each for each in COLUMNS if not getattr(self, each)):
            raise InputError(f"'{column}' is empty. Fill it in, in the table of pairs.")
        dem = chosen(self.dem_date, "DEM's date", [self.reference_date], monitor)
        newer = chosen(self.reference_date, "reference's date", [self.dem_date], monitor).day > dem.day
        found = period(self.dem_date, self.reference_date, monitor, reference_is_newer=newer)
        return found or Period(float("nan")), newer


def _file_rows(path: Path) -> Iterator[Mapping[Any, Any]]:
    try:
        text = decoded(path.read_bytes()).lstrip()
    except OSError as error:
        raise InputError(
            f"The table of pairs '{path}' cannot be read: {error.strerror}. Check the path."
        ) from error
    delimiter = max(",;\t", key=text.partition("\n")[0].count)
    return csv.DictReader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)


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
