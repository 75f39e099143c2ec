"""A run's outputs: checked before the work, written aside, then published, named and styled."""

from __future__ import annotations

import math
import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsProcessingContext,
    QgsProcessingUtils,
)

from ... import __version__
from ...core.grids.sources import Source, copy
from ...core.grids.units import METRE, Unit
from ...core.model.error_model import DEM, ErrorModel
from ...core.model.errors import Precision
from ...core.model.file import save_model
from ...core.model.record import AlignmentRecord
from ...core.model.support import Support
from ...core.runtime.doubts import gravest, verdict, verdict_in_words
from ...core.runtime.monitor import Monitor
from ...core.runtime.wording import rounded
from ...layers import compat
from ...layers.arranging import Arranger, Group
from ...layers.faces import plain_type
from ...layers.field_styles import field_style
from ...layers.frame import Frame
from ...layers.message_bar import Answer
from ...layers.raster_styles import raster_style
from ...layers.styles import Style
from ...layers.tables import Columns, Table
from ...layers.tags import DERIVED, alignment_tags, model_tags, precision_tags, subject_tags
from ...layers.writer import RasterWriter
from .destinations import Destinations
from .inputs import Inputs

_FEATURES, _RASTER, _TABLE = range(3)


class Outputs:
    """Every method does nothing for an output that the user skipped."""

    def __init__(self, inputs: Inputs) -> None:
        self._inputs, self._algorithm, self._monitor = inputs, inputs.algorithm, inputs.monitor
        self._destinations = Destinations(inputs)
        self._paths, self.results = self._destinations.paths, self._destinations.results
        self._writers: dict[str, tuple[RasterWriter, str]] = {}
        self._styles: dict[str, list[Style]] = {}
        self._levels: dict[str, int] = {}
        self._noise: dict[str, float] = {}
        self._headline, self._of_tables = "", self._monitor.still()
        self._scratch: str | None = None

    def reserve(self) -> None:
        """Refuse any destination that cannot be used, before the work starts."""
        for definition in self._algorithm.destinationParameterDefinitions():
            if self.wanted(definition.name()):
                self._destinations.reserve(definition.name(), definition.type())

    def wanted(self, name: str) -> bool:
        """Whether the user asked for this output."""
        return self._inputs.given(name) and bool(self._destinations.typed(name))

    def in_folder(self, name: str, file: str) -> str:
        """The path to write to for one file of a folder output."""
        return self._destinations.in_folder(name, file)

    def folder_layer(self, name: str, folder: str, file: str, label: str, style: Style | None) -> None:
        """Return one file of a folder output as the result `name`. With a style, it loads into the project."""
        context, path = self._inputs.context, os.path.join(self.results[folder], file)
        self.results[name] = path
        if style is not None and context.project() is not None:
            self._styles[name] = [style]
            self._levels[name] = _FEATURES if file.endswith(".gpkg") else _RASTER
            context.addLayerToLoadOnCompletion(
                path, QgsProcessingContext.LayerDetails(label, context.project(), name)
            )

    def scratch(self, file: str) -> str:
        """A path for a working file, removed when the run ends."""
        self._scratch = self._scratch or tempfile.mkdtemp(dir=QgsProcessingUtils.tempFolder())
        return os.path.join(self._scratch, file)

    def headline(self, text: str) -> None:
        """Give the main result in words, for the log and the message bar."""
        self._headline = text
        self._monitor.info(text)

    def noise(self, name: str, sigma: float) -> None:
        """Give the σ of a raster of differences, so that its style can set smaller ones apart."""
        self._noise[name] = sigma

    @property
    def answer(self) -> Answer:
        """For the message bar. Without a headline, it lists the numbers."""
        numbers = [
            f"{label}: {rounded(self.results[name])}"
            for name, label in self._algorithm.numbers.items()
            if self.results.get(name) is not None
        ]
        pages = [each for name in ("OUTPUT_REPORT", "OUTPUT_PLOT") if (each := self.results.get(name))]
        text = self._headline or "; ".join(numbers[:5]) or f"'{self._algorithm.displayName()}' is done."
        return Answer(text, gravest(self._monitor.doubts), next(iter(pages), ""))

    def number(self, name: str, value: float) -> None:
        """Set a numeric output. NaN is NULL."""
        self.results[name] = None if math.isnan(value) else float(value)

    def store(
        self,
        name: str,
        frame: Frame,
        style: str,
        unit: Unit | str = METRE,
        bands: int = 1,
        tags: Mapping[str, str] | None = None,
    ) -> RasterWriter:
        """A raster to write by windows, in one of the `RAMPS`. If skipped, it is a working file."""
        path = self._paths.get(name) or self.scratch(f"{name}.tif")
        label = self._algorithm.parameterDefinition(name).description()
        self._writers[name] = RasterWriter(path, label, frame, unit, self._monitor, bands), style
        self._writers[name][0].tag(tags or {})
        return self._writers[name][0]

    def sink(
        self, name: str, frame: Frame, style: str, unit: Unit | str = METRE, bands: int = 1
    ) -> RasterWriter | None:
        """Like `store`, but None if the output is skipped."""
        return self.store(name, frame, style, unit, bands) if self.wanted(name) else None

    def raster(
        self, name: str, source: Source, frame: Frame, style: str, monitor: Monitor, unit: Unit | str = METRE
    ) -> None:
        """Write a whole source, as `store` would."""
        if self.wanted(name):
            copy(source, self.store(name, frame, style, unit), monitor)

    def precision(self, name: str, precision: Precision, frame: Frame, monitor: Monitor) -> None:
        """Write a precision raster that says what it describes."""
        self.raster(name, precision.sigma, frame, "sigma", monitor)
        self.tag(name, precision_tags(precision, frame))

    def difference(
        self, name: str, source: Source, record: AlignmentRecord | None, frame: Frame, monitor: Monitor
    ) -> None:
        """Write a difference that holds the record of what was done to it."""
        self.raster(name, source, frame, "difference", monitor)
        self.tag(name, alignment_tags(record, frame))

    def path(self, name: str) -> str:
        """Where to write an output that another program makes."""
        return self._paths[name]

    def tag(self, name: str, tags: Mapping[str, str]) -> None:
        """Add metadata to a raster that is being written."""
        if name in self._writers:
            self._writers[name][0].tag(tags)

    def derived(self, model: ErrorModel | None, frame: Frame) -> None:
        """`OUTPUT_MODEL`, of the DEM in `OUTPUT`. `OUTPUT_PRECISION` holds it too, as no other model suits it."""
        tags = {**subject_tags(model.subject if model else DEM, Support.of(frame.grid)), **DERIVED}
        self.tag("OUTPUT", tags)
        self.tag("OUTPUT_PRECISION", {**tags, **model_tags(model)})
        if model is not None:
            self.model(model)
        elif self.wanted("OUTPUT_MODEL"):
            self._monitor.warn(
                "No pixel has a known error above zero, so no error model is written.", "unused"
            )

    def model(self, model: ErrorModel, name: str = "OUTPUT_MODEL", file: str = "") -> None:
        """Write a model file that says how it was made. In a folder output, it is called `file`."""
        if self.wanted(name):
            provenance = {**model.provenance, "plugin_version": __version__, **self._inputs.provenance()}
            save_model(
                replace(model, provenance=provenance),
                self.in_folder(name, file) if file else self._paths[name],
            )

    def plot(self, figure: Any, caption: str, name: str = "OUTPUT_PLOT") -> None:
        """Write a figure: as an image, or in an HTML page with its caption and the run's warnings."""
        if self.wanted(name):
            from ...report.page import save_plot

            title = self._algorithm.parameterDefinition(name).description()
            save_plot(figure, self._paths[name], title, caption, self._monitor)

    def report(self, html: str, name: str = "OUTPUT_REPORT") -> None:
        """Write an HTML page."""
        if self.wanted(name):
            Path(self._paths[name]).write_text(html, encoding="utf-8")

    @contextmanager
    def tables_under(self, monitor: Monitor) -> Iterator[None]:
        """Let a long table move this monitor's progress as it is written."""
        earlier, self._of_tables = self._of_tables, monitor
        try:
            yield
        finally:
            self._of_tables = earlier

    def table(
        self,
        name: str,
        columns: Columns,
        source: Any = None,
        features: Sequence[Any] | None = None,
        kinds: Mapping[str, type] | None = None,
        style: Callable[[Mapping[str, str]], Style] | None = None,
    ) -> None:
        """Write columns as a table, or after the attributes of these `features` of `source`.

        `style` gets the columns' final names, which differ where the input has them already.
        """
        if not self.wanted(name):
            return
        table = Table(columns, self._of_tables, features, None if source is None else source.fields(), kinds)
        geometry = (compat.NO_GEOMETRY, QgsCoordinateReferenceSystem())
        if source is not None:
            geometry = plain_type(source.wkbType()), source.sourceCrs()
        self._destinations.write(name, table, geometry)
        confidence = (
            self._inputs.number("CONFIDENCE") if self._algorithm.parameterDefinition("CONFIDENCE") else 95
        )
        self._styles[name] = [
            field_style(columns, table.names, confidence),
            *([style(table.names)] if style else []),
        ]
        self._levels[name] = _TABLE if source is None else _FEATURES

    def publish(self) -> dict[str, Any]:
        """Complete the files, move them into place, and return the algorithm's results."""
        for name, (writer, kind) in self._writers.items():
            writer.close()
            self._styles[name] = [
                raster_style(kind, writer.sample(), writer.unit.name, self._noise.get(name, 0.0))
            ]
        self._monitor.check()
        self._destinations.publish()
        self._monitor.info(verdict_in_words(self._monitor.doubts))
        self._arrange()
        return {**self.results, "VERDICT": verdict(self._monitor.doubts)}

    def _arrange(self) -> None:
        """Features, then rasters with any difference first, then tables; each in the dialog's order."""
        context, group = self._inputs.context, Group(self._inputs.title)
        order = [each.name() for each in self._algorithm.outputDefinitions()]
        loading = sorted(
            (self._levels.get(name, _RASTER), name != "OUTPUT_DIFFERENCE", order.index(name), name)
            for name, each in self.results.items()
            if isinstance(each, str) and context.willLoadLayerOnCompletion(each)
        )
        seen = {_TABLE}
        for level, other, place, name in loading:
            details = context.layerToLoadOnCompletionDetails(self.results[name])
            details.forceName, rank = True, 200 * level + 100 * other + place
            details.setPostProcessor(
                Arranger(self._styles.get(name, []), group, rank, shown=level not in seen)
            )
            seen.add(level)

    def discard(self) -> None:
        """Remove working files, and outputs that were not published."""
        for writer, _ in self._writers.values():
            writer.release()
        self._destinations.discard()
        if self._scratch:
            shutil.rmtree(self._scratch, ignore_errors=True)
