"""What later stages must know about the correlated error that was kriged out of a difference."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..grids.grid import Array
from .packing import packed, packed_field, unpacked, unpacked_field

_FIELDS = ("field", "gain", "unused", "left", "scale")
_OPTIONAL = ("disputed",)


def scale_of_pixels(scale: Array) -> Array:
    """What a correction's `scale` means for single pixels. Patches average their noise out, so cannot narrow it."""
    return np.maximum(scale, 0)


@dataclass(frozen=True, eq=False)
class Correction:
    """Fields on cells `cell` times as large as the record's, from its corner.

    - `field`: the error that was taken off, in metres.
    - `labels`: the mean that each cell is part of, from 1; 0 for none.
    - `means`, `noise`: each mean in metres, and its own variance in m², which tells nothing of other places.
    - `gain`: of the scaled components.
    - `unused`: the share of each cell that is in no mean.
    - `left`: the log of the share of the kriged components' variance that remains at a pixel, with its scale.
    - `scale`: the log of what withheld patches say the remaining variance must be multiplied by.
    - `kriged`: in metres, the range from which components were kriged.
    - `calibration`: the level and the power that `scale` was made with.
    - `model`: the error model that it rests on, as in a model file.
    - `hedge`: ranges in metres and variances in m², which joined the model for the weights but not for the variance.
    - `disputed`: in metres, what the ground that was left out might have added to `field`; None if there was none.
    """

    cell: float
    field: Array
    gain: Array
    unused: Array
    left: Array
    scale: Array
    labels: Array
    means: Array
    noise: Array
    kriged: float
    calibration: tuple[float, float]
    model: Mapping[str, Any]
    hedge: tuple[tuple[float, float], ...] = ()
    disputed: Array | None = None

    def to_dict(self) -> dict[str, Any]:
        """For JSON."""
        return {
            **{key: getattr(self, key) for key in ("cell", "kriged", "calibration", "model", "hedge")},
            **{
                key: packed_field(getattr(self, key))
                for key in (*_FIELDS, *_OPTIONAL)
                if getattr(self, key) is not None
            },
            "labels": packed(self.labels, "<u2"),
            "means": packed(self.means, "<f4"),
            "noise": packed(self.noise, "<f4"),
        }

    @classmethod
    def from_dict(cls, data: Mapping[str, Any]) -> Correction:
        """The inverse of `to_dict`."""
        fields = {key: unpacked_field(data[key]) for key in (*_FIELDS, *filter(data.get, _OPTIONAL))}
        labels, (level, power) = (
            unpacked(data["labels"], "<u2").astype(np.intp),
            map(float, data["calibration"]),
        )
        means, noise = (unpacked(data[key], "<f4") for key in ("means", "noise"))
        if {each.shape for each in fields.values()} != {labels.shape} or not labels.max() == len(
            means
        ) == len(noise):
            raise ValueError("its cells do not match")
        return cls(
            float(data["cell"]), **fields, labels=labels, means=means, noise=noise, kriged=float(data["kriged"]),
            calibration=(level, power), model=dict(data["model"]),
            hedge=tuple((float(range_), float(variance)) for range_, variance in data.get("hedge", ())),
        )  # fmt: skip
