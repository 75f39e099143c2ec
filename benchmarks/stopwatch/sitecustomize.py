"""Loaded by qgis_process's Python in the size benchmark. It notes when the progress moves, to the file `STAMPS`.

qgis_process itself prints only every 2.5%, which in a long run is rarer than the bar in a dialog moves.
"""

import os
import time

from qgis.core import QgsFeedback

_stamps = open(os.environ["STAMPS"], "w", buffering=1)  # noqa: SIM115 - open until the process ends
_set_progress = QgsFeedback.setProgress


def _stamped(feedback, percent):
    _stamps.write(f"{time.perf_counter()}\n")
    _set_progress(feedback, percent)


QgsFeedback.setProgress = _stamped
