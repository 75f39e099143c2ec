"""Where a run's outputs go: files, layers in GeoPackages, memory and databases. Checked first, published last."""

from __future__ import annotations

import os
import re
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsFeatureSink,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingOutputLayerDefinition,
    QgsProperty,
)

from ...core.runtime.errors import InputError
from ...core.runtime.wording import listed
from ...layers import packages
from ...layers.open_layers import OpenLayers
from ...layers.packages import Layer
from ...layers.readback import check_vector_file
from ...layers.staging import Staging, identity
from ...layers.tables import Table
from .inputs import Inputs

_MEMORY = re.compile(r"TEMPORARY_OUTPUT$|memory:")
# A destination that is not a plain file, such as "postgres://…". "C:" is a drive.
_PROVIDER = re.compile(r"[A-Za-z]{2,}:")


class Destinations:
    """`paths` are where each output that is a file is to be written for now, and `results` are its final names."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._algorithm = inputs, inputs.algorithm
        self._staging = Staging(filter(None, inputs.files))
        self._open = OpenLayers(inputs.context.project())
        self._layers: dict[str, Layer] = {}
        self._waiting: dict[str, Callable[[], None]] = {}
        self.paths: dict[str, str] = {}
        self.results: dict[str, Any] = {}

    def typed(self, name: str) -> str:
        """A destination as the user gave it."""
        value = self._inputs.parameters[name]
        value = getattr(value, "sink", value)
        if isinstance(value, QgsProperty):
            value = value.valueAsString(self._inputs.context.expressionContext())[0]
        return str(value)

    def reserve(self, name: str, kind: str) -> None:
        """Refuse a destination that cannot be used."""
        typed, value = self.typed(name), self._inputs.parameters[name]
        if kind == "sink" and (layer := self._layer(typed)):
            self._refuse_taken(layer)
            if layer.path.lower().endswith(".gpkg") and not _appends(value):
                return self._reserve_layer(name, layer)
        if kind == "sink" and (_MEMORY.match(typed) or _PROVIDER.match(typed) or _appends(value)):
            return None
        is_layer = kind in ("sink", "rasterDestination")
        read = self._algorithm.parameterAsOutputLayer if is_layer else self._algorithm.parameterAsFileOutput
        path = self.results[name] = read(self._inputs.parameters, name, self._inputs.context)
        if kind == "folderDestination":
            return None
        if len(packages.tables_in(path)) > 1 or any(
            identity(each.path) == identity(path) for each in self._layers.values()
        ):
            raise InputError(
                f"The output '{path}' would replace a whole GeoPackage that holds other layers. "
                "Choose another file."
            )
        self.paths[name] = self._file(path)
        return None

    def _file(self, path: str) -> str:
        return self._staging.reserve(path, ours=self._open.holds((path, "")))

    def _layer(self, typed: str) -> Layer | None:
        """A GeoPackage that holds several layers gets one more, named as the file is, and loses none."""
        return Layer.named_by(typed) or (
            Layer(typed, Path(typed).stem) if len(packages.tables_in(typed)) > 1 else None
        )

    def _refuse_taken(self, layer: Layer) -> None:
        def is_it(path: str, table: str) -> bool:
            # An input that names no table is the file's first.
            same = identity(path) == identity(layer.path)
            return (
                same
                and (table or [*packages.tables_in(path), Path(path).stem][0]).lower() == layer.table.lower()
            )

        if any(is_it(*each) for each in self._inputs.tables.values()):
            raise InputError(
                f"The output table '{layer.table}' is also an input. Choose another name for it."
            )
        if self._staging.holds(layer.path) or any(is_it(*each[:2]) for each in self._layers.values()):
            raise InputError(
                f"Two outputs would replace each other in '{layer.path}'. Give each its own layer name."
            )

    def _reserve_layer(self, name: str, layer: Layer) -> None:
        path = Path(layer.path).absolute()
        self._open.holds(layer[:2])
        if path.exists() and not (
            os.access(path, os.W_OK) and (not path.stat().st_size or packages.is_package(path))
        ):
            raise InputError(f"The output '{path}' is read-only, or is no GeoPackage. Choose another file.")
        self.paths[name] = str(self._staging.aside(path) / f"{path.stem} {len(self._layers) + 1}.gpkg")
        self._layers[name], self.results[name] = layer, layer.source
        if project := getattr(self._inputs.parameters[name], "destinationProject", None):
            label = self._algorithm.parameterDefinition(name).description()
            self._inputs.context.addLayerToLoadOnCompletion(
                layer.source, QgsProcessingContext.LayerDetails(label, project, name)
            )

    def in_folder(self, name: str, file: str) -> str:
        """The path to write to for one file of a folder output."""
        return self._file(os.path.join(self.results[name], file))

    def write(self, name: str, table: Table, geometry: tuple[Any, Any]) -> None:
        """`geometry` is its type and CRS. A table for a database waits until all else has succeeded."""
        value, path = self._inputs.parameters[name], self.paths.get(name, "")
        if not path and not _MEMORY.match(self.typed(name)):
            self._waiting[name] = lambda: self._fill(name, value, table, geometry)
        elif not path:
            self._fill(name, value, table, geometry)
        else:
            staged = QgsProcessingOutputLayerDefinition(path)
            staged.createOptions = {"fileEncoding": "UTF-8", **getattr(value, "createOptions", {})}
            self._fill(name, staged, table, geometry)
            if not os.path.exists(path) and os.path.exists(alone := str(Path(path).with_suffix(".dbf"))):
                # A Shapefile without geometry is its table alone.
                self._rename(name, str(Path(self.results[name]).with_suffix(".dbf")))
                path = self.paths[name] = alone
            check_vector_file(path, len(table), table.filled, self._inputs.monitor)

    def _fill(self, name: str, destination: Any, table: Table, geometry: tuple[Any, Any]) -> None:
        action, remedy = (
            f"The output '{self.results.get(name) or name}' cannot be written",
            "Check the free disk space, or choose a GeoPackage.",
        )
        try:
            sink, source = self._algorithm.parameterAsSink(
                {name: destination}, name, self._inputs.context, table.fields, *geometry
            )
        except QgsProcessingException as error:
            raise InputError(f"{action}: {str(error).rstrip('. ')}. {remedy}") from error
        self.results.setdefault(name, source)
        written = sink is not None
        for count, row in enumerate(table.rows(Path(self.paths.get(name, "")).suffix.lower())):
            if name not in self._waiting:
                table.written(count)
            written = written and sink.addFeature(row, QgsFeatureSink.Flag.FastInsert)
        fault = "" if written and sink.flushBuffer() else (sink and sink.lastError()) or "it was refused"
        del sink
        if fault:
            raise InputError(f"{action}: {fault.rstrip('. ')}. {remedy}")

    def _rename(self, name: str, destination: str | None) -> None:
        """Give a result, and any layer that is to load from it, another destination or none."""
        layers = self._inputs.context.layersToLoadOnCompletion()
        details = layers.pop(self.results.pop(name), None)
        if destination:
            self.results[name] = destination
        if details is not None:
            self._inputs.context.setLayersToLoadOnCompletion(
                {**layers, **({destination: details} if destination else {})}
            )

    def publish(self) -> None:
        """All files and GeoPackage layers, or none; then the tables for databases, which cannot be taken back."""
        for name, path in self.paths.items():
            if not os.path.exists(path):
                self._rename(name, None)
        by_file: dict[object, dict[Layer, str]] = {}
        for name in (each for each in self._layers if each in self.results):
            by_file.setdefault(identity(self._layers[name].path), {})[self._layers[name]] = self.paths[name]
        committed: list[str] = []
        places = [
            *((each, "") for each in self._staging.written),
            *(each[:2] for each in self._layers.values()),
        ]
        try:
            with ExitStack() as steps:
                steps.enter_context(self._open.released(places))
                steps.enter_context(self._staging.published())
                for staged in by_file.values():
                    steps.enter_context(packages.added(next(iter(staged)).path, staged, committed))
        except InputError as error:
            state = (
                f"Only the layers in {listed(committed)} were replaced."
                if committed
                else "No output was replaced."
            )
            raise InputError(f"{error} {state} {self._staging.rescue()}") from error
        for done, write in enumerate(self._waiting.values()):
            try:
                write()
            except InputError as error:
                raise InputError(
                    f"{error} All outputs were written but for {listed(list(self._waiting)[done:])}."
                ) from error

    def discard(self) -> None:
        """Remove what was not published."""
        self._staging.discard()


def _appends(value: Any) -> bool:
    """Whether the user chose to add the rows to a layer that exists."""
    return isinstance(value, QgsProcessingOutputLayerDefinition) and bool(value.useRemapping())
