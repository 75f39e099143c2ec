"""What has been worked out so far, on disk: so that a run can resume, and the client holds little."""

from __future__ import annotations

import hashlib
import json
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from .. import __version__
from ..core.runtime.errors import InputError
from .one_pair import Outcome, Task
from .owners import Owners

FILE = "progress.sqlite"
# Of the outcomes. Those of another form are worked out again.
FORM = 2
# Attributes, CRS, position and nodata may lie beside a file, and so may a GeoPackage's latest edits.
_IN_PLACE_OF_ENDING, _AFTER_ENDING = (".dbf", ".prj", ".tfw", ".wld", ".hdr"), ("-wal", ".aux.xml", ".msk")


def _stamp(path: str) -> list[tuple[int, int]]:
    stem = os.path.splitext(path)[0]
    files = [path, *(stem + each for each in _IN_PLACE_OF_ENDING), *(path + each for each in _AFTER_ENDING)]
    found = (os.stat(each) for each in files if os.path.isfile(each))
    return [(each.st_size, each.st_mtime_ns) for each in found if each.st_size]


def key_of(task: Task) -> str:
    """It changes with anything that could change the outcome, the files' sizes and times included."""
    files = map(_stamp, (task.pair.dem, task.pair.reference, os.fspath(task.outlines.path)))
    parts = (
        __version__,
        FORM,
        task.pair[1:],
        task.outlines,
        task.options,
        task.variogram,
        sorted(task.links.items()),
        *files,
    )
    return hashlib.sha256(repr(parts).encode()).hexdigest()


@contextmanager
def writing_to(folder: Path) -> Iterator[None]:
    """A failure to write the results becomes a message."""
    try:
        yield
    except (OSError, sqlite3.Error) as error:
        raise InputError(
            f"The results cannot be written to '{folder}': {error}. Free some space, or close any program or other run "
            "that has them open. Then run again: the finished pairs are saved."
        ) from error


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
        self.owners, self._folder = Owners(self._database), folder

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
        with writing_to(self._folder):
            self._database.execute("INSERT OR REPLACE INTO outcomes VALUES (?, ?)", (key, text))
