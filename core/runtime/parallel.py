"""Run independent pieces on threads, with results that do not depend on the threads."""

from __future__ import annotations

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import replace
from functools import cache, partial
from itertools import chain
from typing import Any, TypeVar

import numpy as np

from .monitor import Monitor
from .settings import borrowing

Piece = TypeVar("Piece")
Result = TypeVar("Result")

# Each worker holds a window's working arrays, so memory grows with this number.
WORKERS = min(os.cpu_count() or 1, 4)
POLL_SECONDS, TURN_SECONDS = 0.1, 0.0002

# A thread that is back from numpy waits for Python's lock as long as another may keep it: by default, 5 ms.
_quick_turns = borrowing(sys.getswitchinterval, sys.setswitchinterval, lambda _: TURN_SECONDS)


@cache
def _keep_working_memory() -> None:
    """Stop glibc from returning each piece's arrays to the system, only to fault them in again for the next.

    It keeps up to twice the largest block under 32 MB that it has seen freed.
    """
    np.empty(30 * 2**20, np.uint8)


def run_pieces(
    work: Callable[[Piece], Result], pieces: Sequence[Piece], monitor: Monitor, *, threads: bool = True
) -> Iterator[Result]:
    """Yield `work(piece)` in order, a few pieces ahead of the caller, reporting progress.

    Pieces that are mostly Python, not numpy, run faster without `threads`.
    """
    monitor.check()
    _keep_working_memory()
    if len(pieces) == 1 or not threads:
        for done, piece in enumerate(pieces, 1):
            yield work(piece)
            monitor.progress(done / len(pieces))
        return
    pending: deque[Future[Result]] = deque()
    with ThreadPoolExecutor(WORKERS) as pool:
        try:
            for done in range(len(pieces)):
                for piece in pieces[done + len(pending) : done + WORKERS + 1]:
                    pending.append(pool.submit(work, piece))
                yield pending.popleft().result()
                monitor.progress((done + 1) / len(pieces))
        finally:
            for future in pending:
                future.cancel()


def run_together(works: Sequence[tuple[float, Callable[[Monitor], Any]]], monitor: Monitor) -> list[Any]:
    """The results of unlike works, each given with its weight in the progress, and run in a thread of its own.

    One that is mostly Python leaves cores idle, which another can use. Their messages come in the order of the works.
    If one fails, the others are stopped.
    """
    later: list[list[Callable[[], None]]] = [[] for _ in works[1:]]
    done, stop = [0.0] * len(works), threading.Event()
    monitors = [
        replace(each, on_progress=partial(done.__setitem__, n), is_cancelled=stop.is_set, start=0.0, end=1.0)
        for n, each in enumerate([monitor, *map(monitor.deferred, later)])
    ]
    with _quick_turns(), ThreadPoolExecutor(len(works)) as pool:
        futures = [pool.submit(copy_context().run, work, own) for (_, work), own in zip(works, monitors)]
        try:
            while (state := wait(futures, POLL_SECONDS, FIRST_EXCEPTION)).not_done:
                for each in state.done:
                    each.result()
                shares = [1.0 if each in state.done else share for each, share in zip(futures, done)]
                monitor.progress(sum(w * s for (w, _), s in zip(works, shares)) / sum(w for w, _ in works))
        finally:
            stop.set()
    results = [each.result() for each in futures]
    for say in chain(*later):
        say()
    monitor.progress(1)
    return results


@contextmanager
def meanwhile(work: Callable[[], object]) -> Iterator[None]:
    """Do a short, silent work in another thread while this one goes on. If it fails, that is raised at the end."""
    with _quick_turns(), ThreadPoolExecutor(1) as pool:
        future = pool.submit(work)
        yield
        future.result()
