"""Handing tasks to an executor a few at a time, and going on when a worker dies."""

from __future__ import annotations

import multiprocessing
import os
from collections.abc import Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, ProcessPoolExecutor, wait
from itertools import islice
from typing import Generic, TypeVar

from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from .one_pair import Outcome, Task, run_task

Label = TypeVar("Label")
# Tasks that wait in somebody else's executor: enough for a large cluster, and few for the client's memory.
IN_FLIGHT = 2000
# A pair is blamed once it has killed its worker so often with no other pair running.
TRIES = 2
KILLED = (
    "Its worker was killed each time that it ran, most likely for want of memory. Cut the pair into tiles."
)


class Runner(Generic[Label]):
    """Runs on the user's executor, or on a pool of `workers` local processes that it starts when first needed."""

    def __init__(self, executor: Executor | None, workers: int | None, monitor: Monitor) -> None:
        # A Dask client submits too, but its futures are of another kind.
        executor = getattr(executor, "get_executor", lambda: executor)()
        self._given, self._workers, self._monitor = executor, max(workers or os.cpu_count() or 1, 1), monitor
        self._pool: ProcessPoolExecutor | None = None

    def close(self) -> None:
        """Stop the local pool, once the pairs that are running end."""
        if self._pool is not None:
            self._pool.shutdown(cancel_futures=True)
            self._pool = None

    def _executor(self) -> Executor:
        if self._given is not None:
            return self._given
        if self._pool is None:
            # A fork would copy the state of GDAL and of threads.
            self._pool = ProcessPoolExecutor(self._workers, multiprocessing.get_context("spawn"))
            if self._pool.submit(os.getpid).exception() is not None:
                raise InputError(
                    "The local workers cannot start. In a script, call `analyse_region` under "
                    '`if __name__ == "__main__":`.'
                )
        return self._pool

    def _submit(self, task: Task) -> Future[Outcome]:
        try:
            return self._executor().submit(run_task, task)
        except BrokenExecutor as error:
            failed: Future[Outcome] = Future()
            failed.set_exception(error)
            return failed

    def run(self, tasks: Iterable[tuple[Label, Task]]) -> Iterator[tuple[Label, Outcome]]:
        """Each label with its outcome, as they finish."""
        waiting, most = iter(tasks), IN_FLIGHT if self._given else 2 * self._workers
        pending: dict[Future[Outcome], tuple[Label, Task]] = {}
        try:
            while True:
                pending.update((self._submit(each[1]), each) for each in islice(waiting, most - len(pending)))
                if not pending:
                    return
                self._monitor.check()
                done = wait(pending, 0.5, FIRST_COMPLETED).done
                if broken := any(map(_is_broken, done)):
                    done = wait(pending).done
                for future in (each for each in done if not _is_broken(each)):
                    yield pending.pop(future)[0], _outcome_of(future)
                if broken:
                    yield from self._one_by_one([pending.pop(each) for each in list(pending)])
        finally:
            for future in pending:
                future.cancel()

    def _one_by_one(self, lost: list[tuple[Label, Task]]) -> Iterator[tuple[Label, Outcome]]:
        """A pool breaks as a whole, so each pair that was in it runs alone, to find any that is to blame."""
        if self._given is not None:
            raise InputError(
                "The executor broke, as a process pool does when a worker is killed. The finished pairs are saved: "
                "run again to go on. The default pool and Dask both replace their workers."
            )
        self._monitor.info(
            f"A worker was lost. Its pool is started again, for {len(lost)} unfinished pair(s)."
        )
        self.close()
        for label, task in lost:
            outcome = {"reason": KILLED}
            for _ in range(TRIES):
                self._monitor.check()
                if not _is_broken(future := self._submit(task)):
                    outcome = _outcome_of(future)
                    break
                self.close()
            yield label, outcome


def _is_broken(future: Future[Outcome]) -> bool:
    """It waits for the future."""
    return not future.cancelled() and isinstance(future.exception(), BrokenExecutor)


def _outcome_of(future: Future[Outcome]) -> Outcome:
    if future.cancelled():
        return {"reason": "The executor cancelled it. Run again."}
    if (error := future.exception()) is None:
        return future.result()
    return {
        "reason": KILLED if type(error).__name__ == "KilledWorker" else f"The executor lost it: {error!r}"
    }
