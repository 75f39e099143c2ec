"""The answer in QGIS's message bar, with a button for the report."""

from __future__ import annotations

import threading
from functools import partial
from html import escape
from typing import Any, NamedTuple

from qgis.core import QgsApplication
from qgis.PyQt.QtCore import QTimer, QUrl
from qgis.PyQt.QtGui import QDesktopServices

from ..core.runtime.doubts import Severity
from . import compat

NAME = "dem_uncertainty_answer"


class Answer(NamedTuple):
    """The main result in words, the gravest doubt, and the path of the report or nothing."""

    headline: str
    severity: Severity
    report: str

    def show(self) -> None:
        """In place of the last one. It does nothing without QGIS's window."""
        if (
            QgsApplication.platform() != "desktop"
            or threading.current_thread() is not threading.main_thread()
        ):
            return
        # Later than QGIS's own "Task complete", which would hide it.
        QTimer.singleShot(100, partial(Answer._push, self))

    def _push(self) -> None:
        from qgis.PyQt.QtWidgets import QPushButton
        from qgis.utils import iface

        bar = iface.messageBar()
        for each in bar.items():
            if each.objectName() == NAME:
                bar.popWidget(each)
        verdict = ("pass", "caution", "fail")[self.severity]
        item: Any = bar.createMessage("Verdict", f"{verdict}. {escape(self.headline)}")
        item.setObjectName(NAME)
        if self.report:
            button = QPushButton("Open the report")
            button.clicked.connect(lambda: QDesktopServices.openUrl(QUrl.fromLocalFile(self.report)))
            item.layout().addWidget(button)
        bar.pushWidget(item, compat.MESSAGE_LEVELS[self.severity], 0)
