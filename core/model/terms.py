"""Systematic errors that alignment removed beyond a shift and a plane."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..grids.grid import Array
from .packing import packed_field, unpacked_field

PLANE, TURN, CURVATURE, DOME, HEIGHT, WAVE, STRIPES = KINDS_OF_TERM = (
    "plane", "turn", "curvature", "dome", "height", "wave", "stripes",
)  # fmt: skip


@dataclass(frozen=True, eq=False)
class Term:
    """One systematic error of the DEM, as coefficients of basis functions.

    Positions are `plane_terms`' east and north, from −½ to ½ across the aligned grid.

    | Kind | Coefficients of | `shape` |
    | --- | --- | --- |
    | plane | 1, east, north | |
    | dome | east², north², east · north | |
    | wave | cos and sin of the phase, each times 1, east and north | cycles east and north |
    | height | the reference's height above a level | that level |
    | stripes | a profile's knots | knots east and north, and the knot at the centre |
    | turn | what moved the DEM, in metres east and north, radians anticlockwise, and scale | |
    | curvature | the reference's height above its neighbours, at each width | |

    `cells` holds the basis on the record's cells, where it follows the terrain. A term with a `covariance` was measured
    on fine detail, and its error is independent of the rest; the others were fitted together by least squares. For
    stripes, that is the covariance of equal stretches of the profile. `words` describes the term.
    """

    kind: str
    coefficients: Array
    shape: tuple[float, ...] = ()
    cells: Array | None = None
    covariance: Array | None = None
    words: str = ""

    def basis(self, east: Array, north: Array) -> list[Array]:
        """For a plane, a dome or a wave, at positions that broadcast."""
        plane = [np.ones(()), east, north]
        if self.kind == WAVE:
            # By the sum of angles, so that rows and columns each need their own sines alone.
            across, down = (np.exp(2j * np.pi * f * x) for f, x in zip(self.shape, (east, north)))
            turn = across * down
            return [wave * each for each in plane for wave in (turn.real, turn.imag)]
        return plane if self.kind == PLANE else [east * east, north * north, east * north]

    def knots(self, east: Array, north: Array) -> Array:
        """For stripes: where positions lie along the profile, in knots."""
        return self.shape[0] * east + self.shape[1] * north + self.shape[2]

    def stretches(self, east: Array, north: Array, count: int) -> Array:
        """For stripes: which of `count` equal stretches of the profile holds each position."""
        return np.clip(self.knots(east, north) * count / len(self.coefficients), 0, count - 1).astype(np.intp)

    def surface(self, east: Array, north: Array, heights: Array) -> Array | float:
        """The error in metres, for the kinds that follow from a position and its height alone; else 0."""
        if self.kind in (TURN, CURVATURE):
            return 0.0
        if self.kind == HEIGHT:
            return self.coefficients[0] * (heights - self.shape[0])
        if self.kind == STRIPES:
            return np.interp(self.knots(east, north), np.arange(len(self.coefficients)), self.coefficients)
        return sum(value * each for value, each in zip(self.coefficients, self.basis(east, north)))

    def to_dict(self) -> dict[str, Any]:
        """For JSON."""
        fields = {"cells": self.cells, "covariance": self.covariance}
        return {
            "kind": self.kind,
            "words": self.words,
            "coefficients": [float(f"{each:.7g}") for each in self.coefficients],
            "shape": list(self.shape),
            **{
                key: [packed_field(layer) for layer in each]
                for key, each in fields.items()
                if each is not None
            },
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Term:
        """The inverse of `to_dict`."""
        if data["kind"] not in KINDS_OF_TERM:
            raise ValueError(f"'{data['kind']}' is no known term")
        cells, covariance = (
            np.array([unpacked_field(layer) for layer in data[key]]) if key in data else None
            for key in ("cells", "covariance")
        )
        shape, values = tuple(map(float, data["shape"])), np.array(data["coefficients"], float)
        return cls(data["kind"], values, shape, cells, covariance, str(data["words"]))
