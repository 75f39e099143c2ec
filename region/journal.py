"""What has been worked out so far, on disk: so that a run can resume, and the client holds little."""

from __future__ import annotations

import hashlib
import json
import os
import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from .. import __version__
from ..core.runtime.errors import InputError
from .one_pair import Outcome, Task

FILE = "progress.sqlite"
# A shapefile's attributes and CRS lie beside it, and a GeoPackage's latest edits may.
_BESIDE = (".dbf", ".prj", ".gpkg-wal")


def _stamp(path: str) -> list[tuple[int, int]]:
    files = [path, *(os.path.splitext(path)[0] + each for each in _BESIDE)]
    found = (os.stat(each) for each in files if os.path.isfile(each))
    return [(each.st_size, each.st_mtime_ns) for each in found if each.st_size]


def key_of(task: Task) -> str:
    """It changes with anything that could change the outcome, the files' sizes and times included."""
    files = map(_stamp, (task.pair.dem, task.pair.reference, os.fspath(task.outlines.path)))
    parts = (
        __version__,
        task.pair[1:],
        task.outlines,
        task.options,
        task.variogram,
        sorted(task.links.items()),
        *files,
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class Journal:
    """Outcomes by key, each committed as it arrives; and for this run alone, which pair owns each outline."""

    def __init__(self, folder: Path) -> None:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            self._database = sqlite3.connect(folder / FILE, isolation_level=None)
            self._database.execute("CREATE TABLE IF NOT EXISTS outcomes (key TEXT PRIMARY KEY, outcome TEXT)")
        except (OSError, sqlite3.Error) as error:
            raise InputError(
                f"'{folder / FILE}' cannot be used: {error}. Choose another folder, or delete that file to start again."
            ) from error
        self._database.execute(
            "CREATE TEMP TABLE owners (fid INTEGER PRIMARY KEY, pair, failed, sigma, seen, cells)"
        )

    def close(self) -> None:
        """Let go of the file."""
        self._database.close()

    def get(self, key: str) -> Outcome:
        """Empty if there is none."""
        found = self._database.execute("SELECT outcome FROM outcomes WHERE key = ?", (key,)).fetchone()
        return dict(json.loads(found[0])) if found else {}

    def put(self, key: str, outcome: Outcome) -> None:
        """It is on disk when this returns."""
        text = json.dumps(outcome, default=lambda number: number.item())
        self._database.execute("INSERT OR REPLACE INTO outcomes VALUES (?, ?)", (key, text))

    def forget_owners(self) -> None:
        """Before they are chosen afresh."""
        self._database.execute("DELETE FROM owners")

    def offer(self, pair: int, rows: Iterable[dict[str, Any]], *, failed: bool) -> None:
        """A pair takes each outline whose rate it knows best so far. One whose verdict is `failed` comes last."""
        for row in rows:
            old = self._database.execute(
                "SELECT failed, sigma, seen FROM owners WHERE fid = ?", (row["fid"],)
            ).fetchone()
            seen = 1 + (old[2] if old else 0)
            if old is None or (failed, row["rate_sigma"]) < old[:2]:
                cells = row["fid"], pair, failed, row["rate_sigma"], seen, json.dumps(row)
                self._database.execute("INSERT OR REPLACE INTO owners VALUES (?, ?, ?, ?, ?, ?)", cells)
            else:
                self._database.execute("UPDATE owners SET seen = ? WHERE fid = ?", (seen, row["fid"]))

    def owners(self, fids: Iterable[int]) -> Iterator[tuple[int | None, int, str]]:
        """For each outline: its pair or None, how many pairs measured it, and its row as JSON."""
        for fid in fids:
            found = self._database.execute(
                "SELECT pair, seen, cells FROM owners WHERE fid = ?", (fid,)
            ).fetchone()
            yield found or (None, 0, "{}")
