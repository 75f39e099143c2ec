"""Which of the pairs that see an outline it is taken from."""

from __future__ import annotations

import json
import math
import sqlite3
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from ..core.runtime.doubts import FAIL, KINDS_OF_DOUBT
from .one_pair import MOST_REMOTE, Outcome

# What a pair does not see may differ by this many times the outline's mean rate, as a glacier's tongue does.
UNSEEN = 3.0
# With more of an outline than this far from its data, a pair has only a glimpse of it.
GLIMPSE = 1 / 3
# A pair that cannot see its own long-range errors is typically off by this many of its σ.
BLIND = 5.0


def _is_blind(outcome: Outcome) -> bool:
    """Whether its stable ground is too scarce to show its errors, and a borrowed variogram does not make up for it."""
    doubts = outcome["doubts"]
    return "alignment-weak" in doubts or ("little-stable" in doubts and "borrowed" not in doubts)


def _is_spoilt(row: dict[str, Any]) -> bool:
    """Whether what fails its pair touches this outline."""
    return any(KINDS_OF_DOUBT[each].severity is FAIL for each in row["doubts"])


def _size(row: dict[str, Any]) -> float:
    return float(abs(row["dh_rate"]) + row["rate_sigma"])


class Owners:
    """In temporary tables, so that the client holds little."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._run = database.execute
        self._run("CREATE TEMP TABLE sizes (fid INTEGER PRIMARY KEY, size)")
        self._run("CREATE TEMP TABLE owners (fid INTEGER PRIMARY KEY, pair, tier, error, seen, cells)")

    def choose(self, outcomes: Callable[[], Iterable[tuple[int, Outcome]]]) -> None:
        """Afresh, among the numbered pairs' outcomes.

        σ alone will not do, as the less a pair sees, the fewer errors it finds. One that clips the quiet top of a
        glacier has the narrowest bar, and so has one whose stable ground is a gap in the clouds.
        """
        self._run("DELETE FROM sizes")
        self._run("DELETE FROM owners")
        for _, outcome in outcomes():
            for row in (each for each in outcome["rows"] if not _is_spoilt(each)):
                self._run("INSERT OR REPLACE INTO sizes VALUES (?, ?)", (row["fid"], self._largest(row)))
        for pair, outcome in outcomes():
            for row in outcome["rows"]:
                self._offer(pair, row, outcome)

    def _largest(self, row: dict[str, Any]) -> float:
        """The largest rate that this row, or any sound one so far, allows the outline."""
        known = self._run("SELECT size FROM sizes WHERE fid = ?", (row["fid"],)).fetchone()
        return max([_size(row), *(known or ())])

    def _offer(self, pair: int, row: dict[str, Any], outcome: Outcome) -> None:
        fid, remote = row["fid"], row["remote_frac"]
        sigma = row["rate_sigma"] * (BLIND if _is_blind(outcome) else 1)
        faults = remote > MOST_REMOTE, _is_spoilt(row), remote > GLIMPSE, outcome["verdict"] == "fail"
        rank = (
            sum(each << n for n, each in enumerate(reversed(faults))),
            math.hypot(sigma, remote * UNSEEN * self._largest(row)),
        )
        old = self._run("SELECT tier, error, seen FROM owners WHERE fid = ?", (fid,)).fetchone()
        seen = 1 + (old[2] if old else 0)
        if old is None or rank < old[:2]:
            cells = fid, None if faults[0] else pair, *rank, seen, json.dumps(row)
            self._run("INSERT OR REPLACE INTO owners VALUES (?, ?, ?, ?, ?, ?)", cells)
        else:
            self._run("UPDATE owners SET seen = ? WHERE fid = ?", (seen, fid))

    def of(self, fids: Iterable[int]) -> Iterator[tuple[int | None, int, str]]:
        """For each outline: its pair or None, how many pairs saw it, and its row as JSON."""
        for fid in fids:
            found = self._run("SELECT pair, seen, cells FROM owners WHERE fid = ?", (fid,)).fetchone()
            yield found or (None, 0, "{}")
