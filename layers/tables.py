"""Writing features and tables, without overwriting or losing an input's attributes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
from qgis.core import QgsFeature, QgsFields
from qgis.PyQt.QtCore import QDate

from ..core.runtime.monitor import Monitor
from . import compat
from .encoding import inert
from .faces import plain_geometry

Columns = Mapping[str, Sequence[Any]]
SHAPEFILE_NAME, SHAPEFILE_TEXT = 10, 254


class Table:
    """New columns, after the attributes of the features they describe, if any.

    A column's type follows its values: text, else whole numbers, else real. None and NaN are NULL.
    """

    def __init__(
        self,
        columns: Columns,
        monitor: Monitor,
        features: Sequence[QgsFeature] | None = None,
        fields: QgsFields | None = None,
        kinds: Mapping[str, type] | None = None,
    ) -> None:
        self._features, self.fields = features, QgsFields()
        self._steps, self._columns = monitor.steps(columns=1, rows=3), []
        for column in columns.values():
            self._columns.append([_plain(value) for value in column])
            self._steps["columns"].progress(len(self._columns) / len(columns))
        self._taken = {each.name().lower() for each in fields or ()}
        self.names: dict[str, str] = {}
        for index, old in enumerate(fields or ()):
            if old.name().lower() == "fid" and not _is_key([feature[index] for feature in features or ()]):
                # A GeoPackage takes a field of this name as its key, and would refuse the rows.
                old.setName(self._free(old.name()))
                monitor.info(
                    f"The field 'fid' is not a unique whole number, so it is written as '{old.name()}'."
                )
            self.fields.append(old)
        for name, column in zip(columns, self._columns):
            self.names[name] = self._free(name)
            if self.names[name] != name:
                monitor.warn(
                    f"The input has a field '{name}', which is kept. The new one is '{self.names[name]}'.",
                    "unused",
                )
            found = {type(value) for value in column if value is not None}
            kind = str if str in found else int if found == {int} else float
            self.fields.append(compat.field(self.names[name], (kinds or {}).get(name, kind)))

    def _free(self, name: str) -> str:
        candidate, number = name, 1
        while candidate.lower() in self._taken:
            number += 1
            candidate = f"{name[: SHAPEFILE_NAME - 1 - len(str(number))]}_{number}"
        self._taken.add(candidate.lower())
        return candidate

    @property
    def filled(self) -> list[str]:
        """The final names of the new fields that hold a value."""
        return [
            name
            for name, column in zip(self.names.values(), self._columns)
            if any(each is not None for each in column)
        ]

    def written(self, count: int) -> None:
        """Report that so many rows are done, and stop if cancelled."""
        self._steps["rows"].progress(count / len(self))

    def __len__(self) -> int:
        return len(self._columns[0])

    def rows(self, ending: str = "") -> Iterator[QgsFeature]:
        """The output features, for a file with this ending.

        In a CSV file, text that would run as a formula gets an apostrophe. In a Shapefile, a long note ends in dots.
        """
        for index, new in enumerate(zip(*self._columns)):
            row, values = (
                QgsFeature(self.fields),
                list(map(_shortened, new) if ending in (".shp", ".dbf") else new),
            )
            if self._features is not None:
                row.setGeometry(plain_geometry(self._features[index].geometry()))
                values = self._features[index].attributes() + values
            row.setAttributes([inert(value) for value in values] if ending == ".csv" else values)
            yield row


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, date):
        return QDate(value.year, value.month, value.day)
    return int(value) if isinstance(value, bool) else value


def _shortened(value: Any) -> Any:
    if isinstance(value, str) and len(value.encode()) > SHAPEFILE_TEXT:
        return value.encode()[: SHAPEFILE_TEXT - 3].decode(errors="ignore") + "..."
    return value


def _is_key(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int) and value >= 0 for value in values) and len(set(values)) == len(values)
