"""A whole region: every pair, then those that borrow a variogram, then those that share outlines."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from ..core.change.workflow import Options
from ..core.estimation.borrowing import MeanVariogram
from ..core.estimation.correlation import FEW_PIXELS
from ..core.model.components import Component
from ..core.runtime.monitor import Monitor
from .journal import Journal, key_of, writing_to
from .one_pair import Outcome, Task
from .outlines import Outlines
from .pairs import Pair, located, read_pairs
from .running import Runner
from .tables import Standing, write_tables

# A variogram is lent between pairs whose pixels are within this ratio in size, once so many pairs have one.
ALIKE, LEAST_LENDERS = 1.3, 3


@dataclass(frozen=True)
class Region:
    """The `totals` as rows, the one of all last; the three tables' files; and how many pairs `failed` to run."""

    totals: list[dict[str, Any]]
    headline: str
    files: dict[str, Path]
    failed: int


class _Run:
    """Keeps a `Standing` for each pair. All else is in the journal."""

    def __init__(
        self, pairs: Sequence[Pair], first: Task, journal: Journal, runner: Runner[tuple[int, str]]
    ) -> None:
        self._first, self._journal, self._runner = first, journal, runner
        self.standings = [Standing(each) for each in pairs]

    def _task(self, number: int) -> Task:
        standing = self.standings[number]
        return replace(self._first, pair=standing.pair, variogram=standing.variogram)

    def _outcomes(self, tasks: Iterable[tuple[int, Task]], count: int, monitor: Monitor) -> dict[int, str]:
        """Run the tasks that have no good outcome yet, and return all their keys."""
        keys: dict[int, str] = {}
        done = 0

        def missing() -> Iterator[tuple[tuple[int, str], Task]]:
            nonlocal done
            for number, task in tasks:
                keys[number] = key_of(task)
                if "rows" in self._journal.get(keys[number]):
                    monitor.progress((done := done + 1) / count)
                else:
                    yield (number, keys[number]), task

        for (number, key), outcome in self._runner.run(missing()):
            self._journal.put(key, outcome)
            monitor.info(
                f"Pair '{self.standings[number].pair.name}': {outcome.get('reason') or outcome['verdict']}"
            )
            monitor.progress((done := done + 1) / count)
        return keys

    def measure(self, numbers: Sequence[int], monitor: Monitor) -> None:
        """These pairs, with all their outlines."""
        for number, key in self._outcomes(
            ((n, self._task(n)) for n in numbers), len(numbers), monitor
        ).items():
            self.standings[number].key = self.standings[number].shares_key = key

    def _good(self) -> Iterator[tuple[int, Outcome]]:
        outcomes = ((n, self._journal.get(each.key)) for n, each in enumerate(self.standings))
        return ((number, outcome) for number, outcome in outcomes if "rows" in outcome)

    def lend(self) -> list[int]:
        """Give each pair with too little stable ground the mean variogram of those like it, and return which."""
        scarce = {n: each["pixel"] for n, each in self._good() if each["stable_pixels"] < FEW_PIXELS}
        means: dict[int, MeanVariogram] = defaultdict(MeanVariogram)
        classes = {_size_class(each) for each in scarce.values()}
        for number, outcome in self._good():
            if number not in scarce and outcome["verdict"] != "fail":
                for near in classes.intersection(_size_class(outcome["pixel"]) + np.arange(-2, 3)):
                    means[near].add([Component(*each) for each in outcome["variogram"]])
        lent = {near: mean.components for near, mean in means.items() if mean.count >= LEAST_LENDERS}
        for number, pixel in scarce.items():
            self.standings[number].variogram = lent.get(_size_class(pixel), ())
        return [number for number in scarce if self.standings[number].variogram]

    def share_out(self, monitor: Monitor) -> None:
        """Give each outline to one pair. Pairs that lose some then work out the error of those that they keep."""
        self._journal.owners.choose(self._good)
        for number, outcome in self._good():
            self.standings[number].years, self.standings[number].sign = outcome["years"], outcome["sign"]
        sharing = [
            number
            for number, outcome in self._good()
            if 0 < len(self._links(number, outcome)) < len(outcome["rows"])
        ]
        tasks = (
            (n, replace(self._task(n), links=self._links(n, self._journal.get(self.standings[n].key))))
            for n in sharing
        )
        lost = False
        for number, key in self._outcomes(tasks, len(sharing), monitor).items():
            self.standings[number].shares_key = key
            if "reason" in self._journal.get(key):
                self.standings[number].key, lost = key, True
        if lost:
            for each in self.standings:
                each.shares_key = each.key
            self.share_out(monitor.still())

    def _links(self, number: int, outcome: Outcome) -> dict[int, float]:
        fids, own = [row["fid"] for row in outcome["rows"]], self.standings[number]
        return {
            fid: own.shared_with(self.standings[owner]) / self.standings[owner].years
            for fid, (owner, *_) in zip(fids, self._journal.owners.of(fids))
            if owner is not None and owner != number
        }


def _size_class(pixel: float) -> int:
    """Two classes either way span `ALIKE`."""
    return round(2.5 * float(np.log(pixel) / np.log(ALIKE)))


def analyse_region(  # noqa: PLR0913 - all but three are keywords
    pairs: Any,
    outlines: Outlines | str | os.PathLike[str],
    folder: str | os.PathLike[str],
    *,
    executor: Executor | None = None,
    workers: int | None = None,
    options: Options | None = None,
    borrow: bool = True,
    monitor: Monitor | None = None,
) -> Region:
    """Measure every outline in the pair that knows it best, and add up the region's rate of change with its error.

    `pairs` is a CSV file, a data frame or mappings, with `dem`, `reference`, `dem_date`, `reference_date` and
    perhaps `name`. The tables go to `folder`, and a run resumes from what it finds there. Without an `executor`,
    `workers` local processes do the work. If pairs may `borrow`, those with little stable ground take the
    others' variogram.
    """
    table, options, monitor, folder = (
        read_pairs(pairs),
        options or Options(),
        monitor or Monitor(),
        Path(folder),
    )
    outlines = outlines if isinstance(outlines, Outlines) else Outlines(outlines)
    outlines = replace(outlines, path=located(os.fspath(outlines.path), Path.cwd()))
    outlines.require_polygons()
    steps = monitor.steps(pairs=80, borrowers=5, sharers=13, tables=2)
    with (
        closing(Journal(folder)) as journal,
        closing(Runner[tuple[int, str]](executor, workers, monitor)) as runner,
    ):
        run = _Run(table, Task(table[0], outlines, options), journal, runner)
        run.measure(range(len(table)), steps["pairs"])
        if borrow:
            run.measure(run.lend(), steps["borrowers"])
        run.share_out(steps["sharers"])
        with writing_to(folder):
            return Region(*write_tables(folder, run.standings, journal, outlines, options, steps["tables"]))
