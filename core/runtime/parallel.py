"""Run independent pieces on threads, with results that do not depend on the threads."""

from __future__ import annotations

import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

from .monitor import Monitor

Piece = TypeVar("Piece")
Result = TypeVar("Result")

# Each worker holds a window's working arrays, so memory grows with this number.
WORKERS = min(os.cpu_count() or 1, 4)


def run_pieces(
    work: Callable[[Piece], Result], pieces: Sequence[Piece], monitor: Monitor, *, threads: bool = True
) -> Iterator[Result]:
    """Yield `work(piece)` in order, a few pieces ahead of the caller, reporting progress.

    Pieces that are mostly Python, not numpy, run faster without `threads`.
    """
    monitor.check()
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
