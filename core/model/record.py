"""What later stages must know about all that was fitted to a difference, to carry its error."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..grids.cells import CellGrid
from ..grids.grid import Array, Grid, Window
from ..grids.plane import plane_terms
from ..grids.sources import Source, combined
from ..grids.stable import LeftOut
from .correction import Correction
from .packing import packed, packed_field, unpacked, unpacked_field
from .terms import PLANE, Term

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
    - `span`: the aligned grid's rows and columns, in cells.
    - `terms`: the errors that were removed from the DEM, the plane among them. Older records have none.
    - `beyond`: what the other terms took off the difference, on cells `beyond_cell` times as large.
    - `correction`: the correlated error that was then taken off it.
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
    span: tuple[float, float] | None = None
    terms: tuple[Term, ...] = ()
    beyond: Array | None = None
    beyond_cell: float = 1.0
    correction: Correction | None = None

    @classmethod
    def of_nothing(cls) -> AlignmentRecord:
        """For a difference that was not aligned here."""
        one, nil = np.full((1, 1), 255, np.uint8), np.zeros((2, 2))
        return cls(
            one,
            (0, 0),
            (1, 1),
            tilt=False,
            shift=(0, 0, 0),
            shift_covariance=nil,
            gradient=nil[:, :1, None],
            offset=False,
        )

    @property
    def systematic(self) -> tuple[Term, ...]:
        """The terms beyond shift and plane."""
        return tuple(each for each in self.terms if each.kind != PLANE)

    def cells(self, values: Array, size: float = 1.0) -> CellGrid:
        """Where the cells of one of its fields lie, if they are `size` times as large as those of `stable`."""
        rows, cols = values.shape[-2:]
        return CellGrid(self.origin, (self.cell[0] * size, self.cell[1] * size), (rows, cols))

    def position(self, rows: Array, cols: Array) -> tuple[Array, Array]:
        """East and north, as terms take them, of positions in pixels."""
        down, across = self.span or self.stable.shape
        unit = (rows - self.origin[0]) / self.cell[0] / down, (cols - self.origin[1]) / self.cell[1] / across
        return plane_terms(Grid(1, 1, 1, 1), *unit)[1:]

    def basis(self, rows: Array, cols: Array) -> Array:
        """All that least squares fitted, or an offset at least, where a column of rows crosses a row of columns."""
        east, north = self.position(rows, cols)
        found = [np.ones((rows.size, cols.size)), *[east, north] * self.tilt]
        for term in self.systematic:
            if term.covariance is None and term.cells is None:
                found += term.basis(east, north)
            elif term.covariance is None and term.cells is not None:
                found += list(self.cells(term.cells).at(term.cells, rows, cols))
        return np.array(np.broadcast_arrays(*found))

    def kriged(self, grid: Grid) -> Source | None:
        """The correlated error that was taken off, if any."""
        done = self.correction
        return self.cells(done.field, done.cell).source(done.field, grid, "correction") if done else None

    def before_correction(self, restored: Source) -> AlignmentRecord | None:
        """The record of the `restored` difference; None if nothing else was done to it."""
        if self.correction is None:
            return self
        return (
            replace(self, correction=None, witness=tuple(self.probe(restored).tolist()))
            if self.offset
            else None
        )

    def restored(self, difference: Source) -> Source:
        """The difference as alignment left it, with the correlated error put back."""
        kriged = self.kriged(difference.grid)
        return difference if kriged is None else combined(np.add, difference, kriged)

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
        optional = {
            "span": self.span and list(self.span),
            "terms": [each.to_dict() for each in self.terms],
            "screened": self.screened is not None
            and {**packed(self.screened, "u1"), "cell": self.screened_cell},
            "beyond": self.beyond is not None and {**packed_field(self.beyond), "cell": self.beyond_cell},
            "correction": self.correction and self.correction.to_dict(),
        }
        return {
            "shift": list(self.shift),
            "shift_covariance": self.shift_covariance.tolist(),
            "offset": self.offset,
            "tilt": self.tilt,
            "origin": list(self.origin),
            "cell": list(self.cell),
            "georeference": self.georeference and list(self.georeference),
            "witness": [None if np.isnan(each) else float(f"{each:.6g}") for each in self.witness],
            **{key: value for key, value in optional.items() if value},
            "stable": packed(self.stable, "u1"),
            "gradient": packed(self.gradient, "<f2"),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> AlignmentRecord:
        """The inverse of `to_dict`. Damage raises KeyError, TypeError or ValueError."""
        row, col, cell_rows, cell_cols, east, north, up = map(
            float, (*data["origin"], *data["cell"], *data["shift"])
        )
        stable, gradient = unpacked(data["stable"], "u1"), unpacked(data["gradient"], "<f2")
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
        if screened := data.get("screened"):
            classes = np.atleast_2d(unpacked(screened, "u1"))
            record = replace(record, screened=classes, screened_cell=float(screened["cell"]))
        if beyond := data.get("beyond"):
            record = replace(record, beyond=unpacked_field(beyond), beyond_cell=float(beyond["cell"]))
        return replace(
            record,
            span=(float(data["span"][0]), float(data["span"][1])) if data.get("span") else None,
            terms=tuple(map(Term.from_dict, data.get("terms", ()))),
            correction=Correction.from_dict(data["correction"]) if data.get("correction") else None,
        )
