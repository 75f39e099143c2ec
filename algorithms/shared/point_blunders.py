"""`DROP_BLUNDERS` and `OUTPUT_BLUNDERS`: survey points that the others contradict, named or left out."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import wraps
from typing import TYPE_CHECKING, Any, NamedTuple

from ...core.runtime.errors import InputError
from ...core.runtime.wording import rounded
from ...layers import compat
from . import parameters as p
from .point_inputs import read_points

if TYPE_CHECKING:
    from ...core.grids.grid import Array
    from ...core.model.error_model import ErrorModel
    from ...core.points.tin import PointErrors, Tin
    from ...core.runtime.monitor import Monitor
    from ...layers.frame import Frame
    from ...layers.points import Points
    from ..running.job import Job

_OPTION, _OUTPUT = "Leave out blunders", "Suspect points"
_REMEDY = f"Correct them, or tick '{_OPTION}'. The output '{_OUTPUT}' lists them."
SPOILT = "The model was made with points that may be blunders"
_STRAY, _SPIKE = "it lies far outside the survey", "its height disagrees with the others"


def drop_blunders() -> Any:
    """`DROP_BLUNDERS`."""
    tip = "Lone spikes and pits, and points far outside the survey. Cliffs, walls and ditches stay."
    return p.flag("DROP_BLUNDERS", _OPTION, tip, optional=True)


def blunders_output() -> Any:
    """`OUTPUT_BLUNDERS`."""
    return p.features_output("OUTPUT_BLUNDERS", _OUTPUT, compat.POINT_SOURCE, by_default=False)


def blaming_strays(work: Callable[[Any, Job], None]) -> Callable[[Any, Job], None]:
    """A stray point stretches the grid and the triangles. So if the run is then refused, the message names it."""

    @wraps(work)
    def guarded(self: Any, job: Job) -> None:
        try:
            work(self, job)
        except InputError as error:
            for doubt in job.monitor.doubts:
                if doubt.key == "stray-points":
                    raise InputError(f"{error} Note that {doubt}") from error
            raise

    return guarded


class _Suspect(NamedTuple):
    """Its index among all the points, and its metres above the ground, or NaN."""

    number: int
    above: float
    note: str
    used: bool


class Survey:
    """`POINTS`, searched for strays at once and for spikes when they are triangulated. `points` are those in use."""

    def __init__(self, job: Job, monitor: Monitor, extra_fields: Sequence[str] = ()) -> None:
        import numpy as np

        from ...core.points.blunders import find_strays
        from ...layers.point_grid import about_middle

        self._job, self._drop = job, job.read.flag("DROP_BLUNDERS")
        self.points = self._all = read_points(
            job.read, monitor, extra_fields=extra_fields, keep_features=job.write.wanted("OUTPUT_BLUNDERS")
        )
        self._in_use = np.arange(len(self._all.z))
        self._suspects: list[_Suspect] = []
        strays = find_strays(about_middle(self._all))
        found = self._record(strays, strays * np.nan, _STRAY, drop=self._drop)
        if self._drop:
            self._warn(found, "lie far outside the survey and were left out, {}.", "blunders-dropped")
        else:
            words = "lie far outside the survey, {}. They stretch the grid, and distort the heights and σ."
            self._warn(found, words, "stray-points", _REMEDY)

    def _record(self, points: Array, misses: Array, note: str, *, drop: bool) -> list[_Suspect]:
        """The new suspects among these, which are indices among the points in use."""
        import numpy as np

        known = {each.number for each in self._suspects}
        pairs = zip(self._in_use[points].tolist(), misses.tolist())
        found = [_Suspect(number, miss, note, not drop) for number, miss in pairs if number not in known]
        self._suspects += found
        if drop and found:
            self._in_use = np.delete(self._in_use, points)
            self.points = self._all.some(self._in_use)
        return found

    def _warn(self, suspects: Sequence[_Suspect], words: str, key: str, remedy: str = "") -> None:
        """If there are any. The worst of them fills the gap in the `words`."""
        if not suspects:
            return
        points = self._all
        number, above, note, _ = max(
            suspects, key=lambda each: math.inf if math.isnan(each.above) else abs(each.above)
        )
        example = f"such as the one at {points.x[number]:.10g}, {points.y[number]:.10g}"
        if note == _SPIKE:
            how = "seems to stand for no height"
            if not math.isnan(above):
                how = f"is {rounded(abs(above))} m {'above' if above > 0 else 'below'} the ground around it"
            example += f", whose height of {points.z[number] / points.unit.metres:.7g} {how}"
        self._job.monitor.warn(
            f"{len(suspects):,} point(s) of '{points.name}' {words.format(example)}", key, remedy
        )

    def tin(
        self, frame: Frame, errors: Callable[[Points], PointErrors], longest: float, monitor: Monitor
    ) -> Tin:
        """Of the points that are in use once it has been searched for spikes."""
        from ...core.points.blunders import find_spikes
        from ...core.points.tin import Tin
        from ...layers.point_grid import positions

        dropped: list[_Suspect] = []
        # Spikes can hide others, so the points that remain are searched again.
        parts = monitor.split([4, 4, 1] if self._drop else [1])
        for part in parts:
            steps, xy, points = part.steps(mesh=5, spikes=1), positions(self.points, frame), self.points
            tin = Tin(xy, points.z, errors(points), longest, points.name, steps["mesh"])
            spikes = find_spikes(tin.xy, tin.z, tin.mesh, steps["spikes"]).unexplained(tin.vertical_sigma)
            drop = part is not parts[-1]
            found = self._record(*spikes.among(tin.xy, tin.z, xy, points.z), _SPIKE, drop=drop)
            if not (found and drop):
                break
            dropped += found
            # Two meshes of a large survey may not fit in memory.
            del tin.mesh
        self._warn(dropped, "were left out as blunders, {}.", "blunders-dropped")
        self._warn(
            found,
            "may be blunders, {}. They distort the ground near them, and can widen σ over the whole survey.",
            "spikes",
            "Clean the points first." if self._drop else f"{_REMEDY} If one is real, add points around it.",
        )
        return tin

    def distinct(self, frame: Frame, monitor: Monitor, most: float = math.inf) -> tuple[Array, Array]:
        """Positions and heights, one at a place. More than `most` are searched for spikes only to drop them."""
        from ...core.points.cloud import distinct
        from ...core.points.tin import PointErrors
        from ...layers.point_grid import positions

        if len(self.points.z) > most and not self._drop:
            monitor.info(f"Over {most:,} points are searched for spikes only if '{_OPTION}' is ticked.")
        else:
            try:
                tin = self.tin(frame, lambda _: PointErrors(), math.inf, monitor)
            except InputError:
                monitor.info("The points make no surface, so they are not searched for spikes.")
            else:
                return tin.xy, tin.z
        return distinct(positions(self.points, frame), self.points.z, self.points.name, monitor)

    def noted(self, model: ErrorModel) -> ErrorModel:
        """With a caveat, if suspects were kept."""
        kept = sum(each.used for each in self._suspects)
        caveat = (
            f"{SPOILT} ({kept:,} in '{self._all.name}'). Correct them or leave them out, and make it again."
        )
        return replace(model, caveats=model.caveats + (caveat,) * bool(kept))

    def write(self) -> None:
        """The suspects, with their own attributes."""
        if self._job.write.wanted("OUTPUT_BLUNDERS"):
            rows, points = sorted(self._suspects), self._all
            columns: dict[str, list[Any]] = {
                "above_m": [each.above for each in rows],
                "used": [each.used for each in rows],
                "note": [each.note for each in rows],
            }
            features = [points.features[points.owner[each.number]] for each in rows]
            self._job.write.table(
                "OUTPUT_BLUNDERS", columns, points.source, features, {"used": int, "note": str}
            )
