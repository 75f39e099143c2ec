"""Writing features and tables, without overwriting or losing an input's attributes."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
from osgeo import gdal
from qgis.core import QgsFeature, QgsFields
from qgis.PyQt.QtCore import QDate

from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from . import compat
from .gdal_calls import failures

Columns = Mapping[str, Sequence[Any]]
SHAPEFILE_NAME = 10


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
        self._columns = [[_plain(value) for value in column] for column in columns.values()]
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

    def rows(self, *, for_spreadsheet: bool = False) -> Iterator[QgsFeature]:
        """The output features. For a spreadsheet, text that would run as a formula gets an apostrophe."""
        for index, new in enumerate(zip(*self._columns)):
            row, values = QgsFeature(self.fields), list(new)
            if self._features is not None:
                row.setGeometry(self._features[index].geometry())
                values = self._features[index].attributes() + values
            row.setAttributes([_inert(value) for value in values] if for_spreadsheet else values)
            yield row


def check_vector_file(path: str, rows: int) -> None:
    """Read a closed file back: QGIS does not report a disk that fills as the last rows are committed."""
    action = f"The output '{os.path.basename(path)}' was not written whole"
    remedy = "Check the free disk space, or choose a GeoPackage."
    if not rows:
        return
    with failures(action, remedy):
        dataset = gdal.OpenEx(path, gdal.OF_VECTOR)
        layer = None if dataset is None else dataset.GetLayer(0)
        found = 0 if layer is None else layer.GetFeatureCount()
    if found < rows:
        raise InputError(f"{action}: it has {found:,} of {rows:,} rows. {remedy}")


def _plain(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not np.isfinite(value):
        return None
    if isinstance(value, date):
        return QDate(value.year, value.month, value.day)
    return int(value) if isinstance(value, bool) else value


def _is_key(values: Sequence[Any]) -> bool:
    return all(isinstance(value, int) and value >= 0 for value in values) and len(set(values)) == len(values)


def _inert(value: Any) -> Any:
    if not (isinstance(value, str) and value.startswith(("=", "+", "-", "@"))):
        return value
    try:
        float(value.replace(",", "."))
    except ValueError:
        return f"'{value}"
    return value
