"""Layers of the project whose files a run replaces. They let go of them first, and open the new ones afterwards.

Left open, they would go on showing the old numbers, and Windows would refuse to replace their files.
"""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from qgis.core import QgsDataProvider, QgsMapLayerStyle, QgsProject, QgsProviderRegistry
from qgis.PyQt.QtCore import QCoreApplication, QObject, pyqtSignal, pyqtSlot

from ..core.runtime.errors import InputError
from .staging import identity

# In seconds. The main thread may be waiting for this one, and then never answers.
PATIENCE = 20

Place = tuple[str, str]


class _Courier(QObject):
    asked = pyqtSignal(object)

    @pyqtSlot(object)
    def deliver(self, task: Callable[[], None]) -> None:
        task()


_couriers: list[_Courier] = []


def in_main_thread(work: Callable[[], Any]) -> Any:
    """The result of `work`; None if the main thread does not get to it."""
    if threading.current_thread() is threading.main_thread():
        return work()
    if not _couriers:
        _couriers.append(_Courier())
        _couriers[0].moveToThread(QCoreApplication.instance().thread())
        _couriers[0].asked.connect(_couriers[0].deliver)
    claim, done, results = threading.Lock(), threading.Event(), [None]

    def task() -> None:
        try:
            if claim.acquire(blocking=False):
                results[0] = work()
        finally:
            done.set()

    _couriers[0].asked.emit(task)
    if not done.wait(PATIENCE) and not claim.acquire(blocking=False):
        done.wait()
    return results[0]


class OpenLayers:
    """Made when a run starts, in the main thread. A place is a file, and a table in it or nothing for all of it."""

    def __init__(self, project: QgsProject | None) -> None:
        self._project = project
        self._sources: dict[str, Place] = {}
        self._edited: dict[str, str] = {}
        for key, layer in project.mapLayers().items() if project else ():
            uri = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
            if uri.get("path"):
                self._sources[key] = uri["path"], uri.get("layerName") or ""
                if layer.isEditable():
                    self._edited[key] = layer.name()

    def _at(self, places: Sequence[Place]) -> list[str]:
        wanted = {(identity(path), table.lower()) for path, table in places}
        return [
            key
            for key, (path, table) in self._sources.items()
            if wanted & {(identity(path), ""), (identity(path), table.lower())}
        ]

    def holds(self, place: Place) -> bool:
        """Whether a layer has it open. One that is being edited stops the run."""
        found = self._at([place])
        for key in self._edited.keys() & found:
            raise InputError(
                f"The output would replace the layer '{self._edited[key]}', which is being edited. Save or discard its "
                "edits first, or choose another name."
            )
        return bool(found)

    @contextmanager
    def released(self, places: Sequence[Place]) -> Iterator[None]:
        """While the files are replaced. Afterwards the layers are as they were, but for their data."""
        keys = self._at(places)
        closed = keys and in_main_thread(
            lambda: [_close(each, self._project) for key in keys if (each := self._layer(key)) is not None]
        )
        try:
            yield
        finally:
            if closed:
                in_main_thread(lambda: [reopen() for reopen in closed])

    def _layer(self, key: str) -> Any:
        return self._project.mapLayer(key) if self._project else None


def _close(layer: Any, project: Any) -> Callable[[], None]:
    """Returns what opens it again."""
    style, source, provider = QgsMapLayerStyle(), layer.source(), layer.providerType()
    style.readFromLayer(layer)
    key = layer.id()
    # Without this, OGR's pool would keep its connections to the old file.
    if layer.dataProvider() is not None:
        layer.dataProvider().reloadData()
    layer.setDataSource("", layer.name(), provider, QgsDataProvider.ProviderOptions())

    def reopen() -> None:
        if (again := project.mapLayer(key)) is not None:
            again.setDataSource(source, again.name(), provider, QgsDataProvider.ProviderOptions())
            style.writeToLayer(again)
            again.reload()
            again.triggerRepaint()

    return reopen
