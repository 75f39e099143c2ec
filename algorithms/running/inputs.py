"""A run's parameters as clean values, rasters on one grid, masks and models."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import numpy as np
from qgis.core import QgsCoordinateReferenceSystem, QgsProcessingContext, QgsProviderRegistry

from ...core.grids.grid import Window
from ...core.grids.shapes import ShapeSet
from ...core.grids.sources import Computed, Source, combined
from ...core.grids.stable import Ground, StableMask
from ...core.grids.units import UNITS, Unit, named_unit
from ...core.model.error_model import ErrorModel
from ...core.model.file import load_model
from ...core.runtime.errors import InputError
from ...core.runtime.monitor import Monitor
from ...layers import compat, tags
from ...layers.frame import Frame, are_like_degrees, is_geographic, is_on_earth, warn_of_no_crs
from ...layers.heights import screen_heights
from ...layers.mosaics import cut_to, cut_to_each_other
from ...layers.placement import Placed, common_frame, footprint, no_overlap
from ...layers.polygons import PolygonReader
from ...layers.raster import Raster
from ...layers.undefined_crs import raster_crs, stated_crs


class Inputs:
    """Made in the main thread, where it takes what it needs of each layer; used in the worker."""

    def __init__(
        self, algorithm: Any, parameters: dict[str, Any], context: QgsProcessingContext, monitor: Monitor
    ) -> None:
        self.algorithm, self.parameters, self.context, self.monitor = algorithm, parameters, context, monitor
        self.files: list[str] = []
        self.tables: dict[str, tuple[str, str]] = {}
        self._sources: dict[str, Any] = {}
        self._placed: list[tuple[QgsCoordinateReferenceSystem, Any]] = []
        layers: dict[str, list[Any]] = {}
        for definition in algorithm.parameterDefinitions():
            if self.given(definition.name()) and not definition.isDestination():
                layers[definition.name()] = self._take(definition.name(), definition.type())
        self._rasters = {
            name: [Raster.of_layer(layer, self._crs_of(layer), monitor) for layer in found]
            for name, found in layers.items()
            if found
        }
        self.files += [file for found in self._rasters.values() for raster in found for file in raster.files]

    def _take(self, name: str, kind: str) -> list[Any]:
        """Note one input's files and CRS, and return its raster layers."""
        arguments, rasters = (self.parameters, name, self.context), []
        if kind == "file":
            self.files.append(self.algorithm.parameterAsFile(*arguments))
        elif kind == "raster":
            rasters = [self.algorithm.parameterAsRasterLayer(*arguments)]
        elif kind == "multilayer":
            listed = (
                self.parameters[name] if isinstance(self.parameters[name], list) else [self.parameters[name]]
            )
            found = [
                self.algorithm.parameterAsLayerList({name: [each]}, name, self.context) for each in listed
            ]
            rasters = [layer for layers in found for layer in layers or [None]]
        elif kind == "source":
            source = self._sources[name] = self.algorithm.parameterAsSource(*arguments)
            if source is None:
                raise InputError(
                    f"{self.algorithm.invalidSourceError(self.parameters, name)}. Check the layer."
                )
            self._placed.append((stated_crs(source.sourceCrs()), source.sourceExtent()))
            value = self.parameters[name]
            layer = self.algorithm.parameterAsVectorLayer(
                {name: getattr(value, "source", value)}, name, self.context
            )
            if layer is not None:
                uri = QgsProviderRegistry.instance().decodeUri(layer.providerType(), layer.source())
                self.files.append(uri.get("path") or "")
                self.tables[name] = self.files[-1], uri.get("layerName") or ""
        if not all(hasattr(layer, "bandCount") for layer in rasters):
            raise InputError(
                f"'{self.parameters[name]}' ({name}) cannot be opened as one raster. Check the path. If it is a netCDF "
                'file with several variables, name one as NETCDF:"file.nc":variable.'
            )
        self._placed[:0] = [(stated_crs(layer.crs()), layer.extent()) for layer in rasters]
        return rasters

    def _crs_of(self, layer: Any) -> QgsCoordinateReferenceSystem:
        """The layer's CRS, else that of another input that it overlaps, else none."""
        if is_on_earth(own := raster_crs(layer, self.monitor)):
            return own
        like_degrees = are_like_degrees(layer.rasterUnitsPerPixelX(), layer.extent().center().y())
        for crs, extent in self._placed:
            # GeoJSON claims degrees whatever it holds, so a claim of degrees must suit the pixels.
            if (
                (is_on_earth(crs) or (crs.isValid() and not own.isValid()))
                and extent.intersects(layer.extent())
                and (like_degrees or not is_geographic(crs))
            ):
                self.monitor.warn(
                    f"'{layer.name()}' has {'a local' if own.isValid() else 'no'} CRS. It is assumed to be "
                    f"in {crs.authid() or crs.description()}, like another input that it overlaps.",
                    "crs-assumed",
                )
                return crs
        if not own.isValid():
            remedy = "If they are not, assign its CRS in the layer's properties."
            warn_of_no_crs(layer.name(), remedy, self.monitor, like_degrees=like_degrees)
        return own

    def given(self, name: str) -> bool:
        """Whether the user set this parameter."""
        value = self.parameters.get(name)
        return not (compat.is_null(value) or (isinstance(value, (str, list)) and not value))

    def number(self, name: str) -> float:
        """A real parameter."""
        # QGIS reads one of numpy's numbers as the default, or as zero.
        raw = self.parameters.get(name)
        value = float(
            raw
            if isinstance(raw, np.number)
            else self.algorithm.parameterAsDouble(self.parameters, name, self.context)
        )
        if not np.isfinite(value):
            raise InputError(
                f"'{self.algorithm.parameterDefinition(name).description()}' is {value}. Give a number."
            )
        return value

    def integer(self, name: str) -> int:
        """A whole parameter, at any size: QGIS's own reader wraps at 2³¹."""
        return round(self.number(name))

    def flag(self, name: str) -> bool:
        """A check box."""
        return bool(self.algorithm.parameterAsBoolean(self.parameters, name, self.context))

    def choice(self, name: str) -> int:
        """The index of the chosen option."""
        return int(self.algorithm.parameterAsEnum(self.parameters, name, self.context))

    def text(self, name: str) -> str:
        """A string or a field's name; empty if not given."""
        return str(self.algorithm.parameterAsString(self.parameters, name, self.context))

    def unit(self, name: str = "VERTICAL_UNIT") -> Unit | None:
        """The vertical unit that the user chose, or None for automatic."""
        index = self.choice(name) if self.algorithm.parameterDefinition(name) else 0
        return UNITS[index - 1] if index else None

    def source(self, name: str) -> Any:
        """A vector input as the user sees it (filter, selection, unsaved edits); None if not given."""
        return self._sources.get(name)

    def field_index(self, name: str, layer: str) -> int | None:
        """The index of the field that parameter `name` picks in the vector input `layer`, if any."""
        source = self.source(layer)
        if source is None or not self.text(name):
            return None
        index = int(source.fields().lookupField(self.text(name)))
        if index < 0:
            raise InputError(
                f"'{source.sourceName()}' has no field '{self.text(name)}'. "
                f"Choose one of: {', '.join(source.fields().names())}."
            )
        return index

    def rasters(self, name: str) -> list[Raster]:
        """The rasters of a parameter as they are, with no unit: none, one or several."""
        return self._rasters.get(name, [])

    def heights(self, name: str, unit: str = "VERTICAL_UNIT") -> Raster:
        """A raster of heights or differences, read in metres. `unit` is its override parameter. A DEM is screened."""
        (raster,) = self.all_heights(name, unit)
        return raster

    def all_heights(self, name: str, unit: str = "VERTICAL_UNIT") -> list[Raster]:
        """The same for a parameter that takes several."""
        for raster in self.rasters(name):
            raster.settle_unit(self.unit(unit))
            if (name != "DIFFERENCE" or self.given("SUBTRACT")) and tags.subject_of(raster) is None:
                screen_heights(raster, self.monitor)
        return self.rasters(name)

    def overlapping(self, *names: str) -> None:
        """Say, before their heights are asked for, that these parameters' rasters are used only where they meet."""
        rasters = [raster for name in names for raster in self.rasters(name)]
        cut_to_each_other(rasters, self.context.transformContext())

    def frame(self, *rasters: Raster, any_two: bool = False) -> Frame:
        """The grid to work on: the overlap of all the rasters, or of `any_two`, with the coarsest one's pixels."""
        frame, chosen = common_frame(rasters, self.context.transformContext(), any_two=any_two)
        where = ", wherever two overlap" if any_two else ", over the overlap" * (len(rasters) > 1)
        frame.announce(f"from '{chosen.name}'{where}", self.monitor)
        return frame

    def place(self, raster: Raster, frame: Frame, *, classes: bool = False, cubic: bool = True) -> Placed:
        """The raster on the frame. The options are those of `Placed`."""
        self._near(raster, frame)
        if self.algorithm.rereads:
            raster.keep()
        return Placed(raster, frame, self.context.transformContext(), classes=classes, cubic=cubic)

    def _near(self, raster: Raster, frame: Frame) -> Raster:
        """The raster, which must reach the frame, without its parts that are far from it."""
        if not footprint(raster, frame, self.context.transformContext()).size:
            raise no_overlap(raster.name, next(iter(self._rasters.values()))[0].name)
        cut_to(raster, [frame], self.context.transformContext())
        return raster

    def heights_on(self, frame: Frame, name: str = "TERRAIN", unit: str = "TERRAIN_VERTICAL_UNIT") -> Placed:
        """A further DEM, on a frame that it has no say in."""
        self._near(self.rasters(name)[0], frame)
        return self.place(self.heights(name, unit), frame)

    def predictors(self, frame: Frame, name: str = "PREDICTORS") -> list[Source]:
        """Extra rasters on the frame. One that holds classes keeps them."""
        return [
            self.place(raster, frame, classes=self._near(raster, frame).holds_classes(), cubic=False)
            for raster in self.rasters(name)
        ]

    def sigma(
        self, name: str, frame: Frame, convert: Callable[[Source], Source] | None = None
    ) -> Source | None:
        """A raster of σ on the frame, in metres; None if not given. Negative values stop the run.

        `convert` works on the raster's own pixels, before they are resampled.
        """
        if not self.rasters(name):
            return None
        (raster,) = self.rasters(name)
        raster.settle_unit(None if named_unit(raster.unit_label) else self.unit())
        if self.algorithm.rereads:
            raster.keep()
        placed = self.place(raster.converted(convert) if convert else raster, frame, cubic=False)

        def read(window: Window) -> Any:
            values = placed.read(window)
            if (values < 0).any():
                raise InputError(
                    f"'{raster.name}' holds negative values, such as {np.nanmin(values):.4g}, so it is not a "
                    "standard deviation. Choose a precision raster, or set that value as its nodata."
                )
            return values

        return Computed(frame.grid, read, raster.name)

    def model(self) -> ErrorModel | None:
        """`MODEL`, as its file has it; None if not given."""
        return (
            load_model(self.algorithm.parameterAsFile(self.parameters, "MODEL", self.context))
            if self.given("MODEL")
            else None
        )

    def polygons(self, name: str, frame: Frame) -> PolygonReader | None:
        """A polygon input, to be read on the frame; None if not given."""
        source = self.source(name)
        return None if source is None else PolygonReader(source, frame, self.context, self.monitor)

    def shapes(self, name: str, frame: Frame) -> tuple[ShapeSet, str] | None:
        """A polygon input as a mask, and its name; None if not given."""
        reader = self.polygons(name, frame)
        if reader is None:
            return None
        outlines = reader.outlines(self.monitor.still(), as_mask=True)
        shapes = ShapeSet([each.shape for each in outlines if each.shape is not None])
        if not len(shapes.touching(frame.grid.whole)):
            self.monitor.warn(
                f"No polygon of '{reader.name}' lies on the grid.",
                "mask-misses",
                "Check its CRS, filter and selection.",
            )
        return shapes, reader.name

    def stable(self, frame: Frame) -> StableMask:
        """The three mask parameters together."""
        mask = StableMask()
        if found := self.shapes("STABLE", frame):
            mask = mask.inside(*found)
        if found := self.shapes("UNSTABLE", frame):
            mask = mask.outside(*found)
        for raster in self.rasters("STABLE_RASTER"):
            placed: Source = self.place(raster, frame, classes=True)
            if tags.CLASSES.keys() <= raster.tags.keys():
                placed = combined(lambda classes, _: 1.0 * (classes == Ground.STABLE), placed, placed)
            mask = mask.where(placed)
        words = " and ".join(words for words, _ in mask.steps)
        self.monitor.assume(
            f"Stable terrain: {words}."
            if words
            else "No mask was given, so all terrain counts as stable unless this run says that it left some out."
        )
        return mask.held(frame.grid)

    @property
    def title(self) -> str:
        """The run, by its main inputs."""
        names = {key: [each.name for each in found] for key, found in self._rasters.items()}
        words = next(iter(names.values()), [each.sourceName() for each in self._sources.values()][:1])
        if "REFERENCE" in names:
            words = [
                " − ".join((words + names["REFERENCE"])[:: -1 if self.flag("REFERENCE_IS_NEWER") else 1])
            ]
        inputs = f"{min(words)} … {max(words)}" if len(words) > 1 else "".join(words)
        return f"{inputs} ({self.algorithm.name()})" if inputs else str(self.algorithm.displayName())

    def provenance(self) -> dict[str, Any]:
        """The inputs by name, without their folders, and the options."""
        inputs: dict[str, Any] = {
            name: ", ".join(r.name for r in found) for name, found in self._rasters.items()
        }
        inputs.update({name: source.sourceName() for name, source in self._sources.items()})
        readers = {
            "number": self.number,
            "boolean": self.flag,
            "enum": self.choice,
            "field": self.text,
            "string": self.text,
        }
        options = {}
        for definition in self.algorithm.parameterDefinitions():
            name, kind = definition.name(), definition.type()
            if kind == "file" and self.given(name):
                inputs[name] = os.path.basename(self.text(name))
            elif kind in readers and (self.given(name) or not compat.is_null(definition.defaultValue())):
                options[name] = readers[kind](name)
        return {"algorithm": self.algorithm.name(), "inputs": inputs, "parameters": options}

    def close(self) -> None:
        """Let go of every file."""
        for found in self._rasters.values():
            for raster in found:
                raster.close()
        self._sources.clear()
