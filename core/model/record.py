"""What later stages must know about an alignment to carry its error."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..grids.grid import Array, Window
from ..grids.sources import Source
from ..grids.stable import LeftOut

WITNESSES = 24


@dataclass(frozen=True, eq=False)
class AlignmentRecord:
    """Where the fit stood, and what it removed.

    - `stable`: the share of each coarse cell that the fit used, from 0 to 255.
    - `origin`, `cell`: the cells' north-west corner and size in pixels, as (rows, columns).
    - `tilt`: whether the difference is free of tilt too, or only of an offset.
    - `shift`: the correction in metres east, north and up.
    - `shift_covariance`: 2 × 2, m², east and north; zero if no horizontal shift was applied.
    - `gradient`: the terrain's mean rise per metre east and north, on cells over the same area.
    - `georeference`: x origin, pixel width, y origin and pixel height in map units, if on a map.
    - `offset`: whether even the offset was removed.
    - `witness`: the aligned difference at a few stable pixels, by which a copy without tags is known.
    - `screened`: the classes of `LeftOut`, on cells `screened_cell` times as large as those of `stable`.
    """

    stable: Array
    origin: tuple[float, float]
    cell: tuple[float, float]
    tilt: bool
    shift: tuple[float, float, float]
    shift_covariance: Array
    gradient: Array
    georeference: tuple[float, float, float, float] | None = None
    offset: bool = True
    witness: tuple[float, ...] = ()
    screened: Array | None = None
    screened_cell: float = 1.0

    @property
    def left_out(self) -> LeftOut | None:
        """What screening took out of the stable ground, in this record's pixels."""
        cell = self.cell[0] * self.screened_cell, self.cell[1] * self.screened_cell
        return None if self.screened is None else LeftOut(self.screened, self.origin, cell)

    def probe(self, difference: Source) -> Array:
        """A difference at the centres of a few of the most stable cells."""
        cells = np.argwhere(self.stable >= self.stable.max() / 2)
        centres = (cells[:: -(-len(cells) // WITNESSES)] + 0.5) * self.cell + self.origin + 1e-3
        return np.array(
            [
                difference.read(Window(row, col, 1, 1))[0, 0]
                for row, col in np.floor(centres).astype(int).tolist()
            ]
        )

    def is_of(self, difference: Source) -> bool:
        """Whether this is the very difference that was aligned."""
        found = self.probe(difference)
        misses = np.abs(found - self.witness) if len(found) == len(self.witness) else np.empty(0)
        misses = misses[np.isfinite(misses)]
        return len(misses) >= 3 and bool(misses.max() < 1e-3 * np.nanmax(np.abs(found)))

    def on(self, georeference: tuple[float, float, float, float]) -> AlignmentRecord:
        """The record in the pixels of another raster in the same CRS, such as a clipped copy."""
        if self.georeference is None:
            return replace(self, georeference=georeference)
        (old_x, old_width, old_y, old_height), (x, width, y, height) = self.georeference, georeference
        return replace(
            self,
            origin=(
                (old_y + self.origin[0] * old_height - y) / height,
                (old_x + self.origin[1] * old_width - x) / width,
            ),
            cell=(self.cell[0] * old_height / height, self.cell[1] * old_width / width),
            georeference=georeference,
        )

    def to_dict(self) -> dict[str, Any]:
        """For JSON."""
        return {
            "shift": list(self.shift),
            "shift_covariance": self.shift_covariance.tolist(),
            "offset": self.offset,
            "tilt": self.tilt,
            "origin": list(self.origin),
            "cell": list(self.cell),
            "georeference": self.georeference and list(self.georeference),
            "witness": [None if np.isnan(each) else float(f"{each:.6g}") for each in self.witness],
            **(
                {}
                if self.screened is None
                else {"screened": {**_packed(self.screened, "u1"), "cell": self.screened_cell}}
            ),
            "stable": _packed(self.stable, "u1"),
            "gradient": _packed(self.gradient, "<f2"),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> AlignmentRecord:
        """The inverse of `to_dict`. Damage raises KeyError, TypeError or ValueError."""
        row, col, cell_rows, cell_cols, east, north, up = map(
            float, (*data["origin"], *data["cell"], *data["shift"])
        )
        stable, gradient = _unpacked(data["stable"], "u1"), _unpacked(data["gradient"], "<f2")
        if not (stable.ndim == 2 and stable.any() and gradient.ndim == 3 and min(cell_rows, cell_cols) > 0):
            raise ValueError("its cells are empty")
        place = None
        if data.get("georeference"):
            x, width, y, height = map(float, data["georeference"])
            place = (x, width, y, height)
        covariance = np.array(data["shift_covariance"], float).reshape(2, 2)
        witness = tuple(np.array(data.get("witness", ()), float).tolist())
        record = cls(
            stable, (row, col), (cell_rows, cell_cols), bool(data["tilt"]), (east, north, up),
            covariance, gradient, place, bool(data["offset"]), witness,
        )  # fmt: skip
        if not (screened := data.get("screened")):
            return record
        return replace(
            record, screened=np.atleast_2d(_unpacked(screened, "u1")), screened_cell=float(screened["cell"])
        )


def _packed(values: Array, dtype: str) -> dict[str, Any]:
    data = base64.b64encode(zlib.compress(values.astype(dtype).tobytes())).decode()
    return {"shape": list(values.shape), "data": data}


def _unpacked(packed: Mapping[str, Any], dtype: str) -> Array:
    try:
        raw = zlib.decompressobj().decompress(base64.b64decode(packed["data"]), 1 << 24)
    except zlib.error as error:
        raise ValueError(str(error)) from error
    return np.frombuffer(raw, dtype).reshape(packed["shape"])
