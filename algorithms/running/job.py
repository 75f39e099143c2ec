"""One run of an algorithm."""

from __future__ import annotations

import gc
import threading
import time
from collections import deque
from collections.abc import Callable
from typing import Any

from qgis.core import QgsApplication, QgsProcessingFeedback, QgsProcessingUtils
from qgis.PyQt.QtCore import QCoreApplication

from ...core.grids.tiles import kept_in
from ...core.runtime.blas import one_blas_thread
from ...core.runtime.monitor import Monitor
from ...core.runtime.settings import borrowing
from ...layers.gdal_calls import return_freed_memory, small_cache
from .inputs import Inputs
from .outputs import Outputs

TRIM_SECONDS, LISTEN_SECONDS = 3, 0.02

# Python's full sweep for garbage goes through all of QGIS's and matplotlib's objects, while every thread waits.
_few_sweeps = borrowing(
    gc.get_threshold, lambda counts: gc.set_threshold(*counts), lambda counts: (*counts[:2], 100)
)


class Job:
    """`read` gives the inputs, `write` takes the outputs, and `monitor` goes to long work.

    Once it is complete, it has an `answer`.
    """

    def __init__(self, algorithm: Any, parameters: dict[str, Any], context: Any, feedback: Any) -> None:
        self._feedback = feedback or QgsProcessingFeedback()
        self._thread, self._percent = threading.get_ident(), 0.0
        self._trimmed = self._listened = time.monotonic()
        self._on_command_line = QgsApplication.platform() == "qgis_process"
        self._messages: deque[tuple[Callable[[str], None], str]] = deque()
        self.monitor = Monitor(
            self._progress,
            lambda text: self._say(self._feedback.pushInfo, text),
            lambda text: self._say(self._feedback.pushWarning, text),
            self._cancelled,
        )
        self.read = Inputs(algorithm, parameters, context, self.monitor)
        self.write = Outputs(self.read)

    def complete(self, run: Callable[[Job], None], context: Any) -> dict[str, Any]:
        """Do the work in the calling thread, with that thread's context, and return the results."""
        self._thread, self.read.context = threading.get_ident(), context
        with small_cache(), one_blas_thread(), _few_sweeps(), kept_in(QgsProcessingUtils.tempFolder()):
            try:
                self.write.reserve()
                run(self)
                results, self.answer = self.write.publish(), self.write.answer
                self._progress(1.0)
                return results
            finally:
                self._flush()
                self.write.discard()
                self.read.close()
                # The monitor points back here. That cycle must not keep the context's layers open.
                del self.read, self.write

    def _cancelled(self) -> bool:
        # qgis_process learns of Ctrl+C through Qt's events, which it handles only when it prints progress.
        if (
            self._on_command_line
            and time.monotonic() > self._listened + LISTEN_SECONDS
            and threading.current_thread() is threading.main_thread()
        ):
            QCoreApplication.processEvents()
            self._listened = time.monotonic()
        return bool(self._feedback.isCanceled())

    def _say(self, push: Callable[[str], None], text: str) -> None:
        self._messages.append((push, text))
        self._flush()

    def _flush(self) -> None:
        """Messages from other threads wait here: QGIS's feedback is for one thread."""
        while self._messages and threading.get_ident() == self._thread:
            push, text = self._messages.popleft()
            push(text)

    def _progress(self, fraction: float) -> None:
        self._flush()
        if 100 * fraction > self._percent + 0.02 and threading.get_ident() == self._thread:
            self._percent = 100 * fraction
            self._feedback.setProgress(self._percent)
            if time.monotonic() > self._trimmed + TRIM_SECONDS:
                return_freed_memory()
                self._trimmed = time.monotonic()
