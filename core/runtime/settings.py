"""Settings of the whole process that are changed while any run needs that, and then given back."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

Value = TypeVar("Value")


def borrowing(
    get: Callable[[], Value], put: Callable[[Value], object], changed: Callable[[Value], Value]
) -> Callable[[], Any]:
    """What makes a context in which a setting is `changed`. The last user to leave restores it, in any thread.

    >>> values = [5]
    >>> halved = borrowing(lambda: values[-1], values.append, lambda value: value / 2)
    >>> with halved(), halved():
    ...     pass
    >>> values
    [5, 2.5, 2.5, 2.5, 5]
    """
    lock = threading.Lock()
    earlier: list[Value] = []

    @contextmanager
    def borrowed() -> Iterator[None]:
        with lock:
            earlier.append(get())
            put(changed(earlier[0]))
        try:
            yield
        finally:
            with lock:
                put(earlier.pop())

    return borrowed
