"""A DEM moved onto control points, its accuracy at points that were left out, and the model of what remains."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..alignment.systematic import vertical_error
from ..grids.grid import Array, Grid
from ..grids.sources import Source, combined
from ..grids.stable import StableMask
from ..model.components import Component
from ..model.error_model import ErrorModel
from ..model.record import AlignmentRecord
from ..model.terms import DOME, PLANE, Term
from ..runtime.monitor import Monitor
from ..runtime.wording import plus_minus, rounded
from ..statistics.robust import nmad
from . import control
from .checkpoints import FEW_POINTS, accuracy, modelled, shows_errors, usable_points
from .control import Control, Fit, fit_control, surface_basis
from .probing import AtPoints, Heights, at_points

LEAST_POINTS = 3
# A point is a blunder if, left out, it is missed by this many robust σ. With few points that σ is itself in doubt.
BLUNDER, BLUNDER_DOUBT = 4.5, 12.0
MANY_BLUNDERS = 0.1
NOTABLE_OFFSET = 10.0


@dataclass(frozen=True)
class PointAlignment:
    """The aligned DEM and its record. `sigmas` are of the record's shift, and NaN where that could not be measured.

    For each point: its residual `before`, that `after` the fit and that when it was `left_out` of it, whether it was
    `used`, and whether it is a `blunder`. `figures` are of the left-out residuals, without blunders but for the NMAD.
    There is no
    `model` if the points fit exactly.
    """

    dem: Source
    record: AlignmentRecord
    sigmas: Array
    control: Control
    before: Array
    after: Array
    left_out: Array
    used: Array
    blunder: Array
    figures: dict[str, float]
    model: ErrorModel | None

    @property
    def headline(self) -> str:
        """The correction and the accuracy."""
        east, north, up = (plus_minus(*each) for each in zip(self.record.shift, self.sigmas))
        across = f"{east} m east, {north} m north and " * bool(self.control.chosen.axes.size)
        return (
            f"The points support {self.control.chosen.words}. The DEM moves {across}{up} m up (1σ). Leaving out "
            f"{self.control.folds.words} in turn, RMSE is {rounded(self.figures['RMSE'])} m and NMAD "
            f"{rounded(self.figures['NMAD'])} m, at {np.count_nonzero(self.used & ~self.blunder):,} points."
        )


def _record(fit: Fit, grid: Grid) -> AlignmentRecord:
    surface, to_metres = np.pad(fit.surface, (0, control.DOMED - len(fit.surface))), grid.to_metres
    east, north = (to_metres @ fit.shift + 0.0).tolist()
    return replace(
        AlignmentRecord.of_nothing(),
        cell=(float(grid.rows), float(grid.cols)),
        tilt=len(fit.surface) > control.OFFSET,
        shift=(east, north, float(-surface[0])),
        shift_covariance=to_metres @ fit.shift_covariance @ to_metres.T,
        offset=True,
        terms=(
            Term(PLANE, surface[:3]),
            *[Term(DOME, surface[3:], words="a dome")] * bool(surface[3:].any()),
        ),
    )


def _sigmas(found: Control, grid: Grid) -> Array:
    """For a shift that was left out as too small, that of its measurement."""
    across, size = np.full(2, np.nan), len(found.chosen.surface)
    for fit in (each for each in found.tried if each.axes.size and len(each.surface) == size):
        if fit is found.chosen or np.hypot(*fit.shift) < 0.5:
            measured = np.abs(grid.to_metres @ fit.axes / grid.pixel).max(axis=1) > 0.5
            across[measured] = np.sqrt(_record(fit, grid).shift_covariance.diagonal())[measured]
    return np.r_[across, found.chosen.covariance[0, 0] ** 0.5]


def _when_left_out(found: Control, fitted: Heights, points: Heights, at: AtPoints, grid: Grid) -> Array:
    """How each point's residual changes when the fold that it lies in is left out of the fit."""
    fit, known = found.chosen, np.flatnonzero(np.isfinite(at.heights))
    places = [
        np.column_stack([each.cols * grid.dx, each.rows * grid.dy]) for each in (fitted, points.some(known))
    ]
    labels = found.folds.labels[cKDTree(places[0]).query(places[1])[1]]
    basis = surface_basis(grid, points.rows[known], points.cols[known])[: len(fit.surface)]
    design = np.vstack([basis, fit.axes.T @ np.nan_to_num([at.south[known], at.east[known]])])
    changes = np.full(len(at.heights), np.nan)
    changes[known] = -np.einsum("ij,ji->i", fit.changes[labels], design)
    return changes


def _with_fit_error(model: ErrorModel, found: Control, grid: Grid) -> ErrorModel:
    """What is not known of the fitted surface is an error that all pixels share."""
    size = len(found.chosen.surface)
    variance = float(np.sum(found.chosen.covariance[:size, :size] * found.spread[:size, :size]))
    shared = Component(
        "gaussian",
        float(f"{4 * grid.diagonal:.3g}"),
        float(f"{variance:.6g}"),
        scaled=False,
        in_precision=0.0,
    )
    return replace(model, components=(*model.components, shared))


def _warn(result: PointAlignment, name: str, monitor: Monitor) -> None:
    found, count, wrong = result.control, int(result.used.sum()), int(result.blunder.sum())
    if wrong:
        monitor.warn(
            f"{wrong:,} of the {count:,} points of '{name}' are blunders, up to "
            f"{rounded(float(np.abs(result.left_out[result.blunder]).max()))} m from the DEM. They are left out of the "
            f"fit and the accuracy; with them, RMSE is {rounded(accuracy(result.left_out[result.used])['RMSE'])} m.",
            "weak-evidence" if wrong > max(MANY_BLUNDERS * count, 1) else "points-rejected",
            "They are marked in the residuals. If the DEM is what is wrong there, quote that larger figure.",
        )
    if count < FEW_POINTS:
        monitor.warn(
            f"With {count} points, the accuracy is itself uncertain by {(2 * count - 2) ** -0.5:.0%}, and errors that "
            "they cannot show may remain.",
            "weak-evidence",
            f"Use {FEW_POINTS} or more, spread over the DEM.",
        )
    if not found.spans:
        monitor.warn(
            f"The points of '{name}' lie in too small a part of the DEM, or too nearly on one line, to measure a tilt. "
            "The accuracy holds near them alone.",
            "alignment-weak",
            "Add points near the DEM's edges.",
        )
    if np.isnan(result.sigmas).any() or found.chosen.axes.shape[1] == 1:
        along = " along the relief" * (found.chosen.axes.shape[1] == 1)
        monitor.warn(
            f"The horizontal shift{along} cannot be measured, and is left out: that takes 8 points or more, on slopes "
            "that face several ways.",
            "shift-unmeasured",
        )
    if abs(result.record.shift[2]) > max(NOTABLE_OFFSET, 3 * result.figures["NMAD"]):
        monitor.warn(
            f"The DEM was {abs(result.record.shift[2]):.1f} m from the points, as geoid and ellipsoid heights can be. "
            "It is now in the points' vertical datum.",
            "datum",
        )


def align_to_points(
    dem: Source, mask: StableMask, points: Heights, tracks: Array | None, seed: int, monitor: Monitor
) -> PointAlignment:
    """`tracks` names each point's track, if that is known. The DEM is resampled once, or not at all."""
    steps, grid = monitor.steps(read=2, fit=4, again=3, model=2), dem.grid
    unmoved = at_points(dem, mask, points.rows, points.cols, steps["read"])
    usable = usable_points(dem, unmoved, points, LEAST_POINTS)
    found = fit_control(
        dem, points.some(usable), None if tracks is None else tracks[usable], seed, steps["fit"]
    )
    record, shift = _record(found.chosen, grid), found.chosen.shift.tolist()
    moved = dem.shifted(*shift) if any(shift) else dem
    aligned = combined(np.subtract, moved, vertical_error(record.terms, moved))

    at = at_points(aligned, mask, points.rows, points.cols, steps["again"])
    used, after = usable_points(aligned, at, points, LEAST_POINTS), at.heights - points.z
    changes = _when_left_out(found, points.some(usable).some(found.sample), points, at, grid)
    left_out = after + changes
    scale = max(1.4826 * float(np.median(np.abs(left_out[used]))), 1e-3)
    blunder = used & (np.abs(left_out) > (BLUNDER + BLUNDER_DOUBT / (used.sum() - 2) ** 0.7) * scale)
    sound, model = used & ~blunder, None
    if sound.sum() >= LEAST_POINTS and shows_errors(left_out[sound], points.z[sound]):
        unseen = points._replace(z=points.z - changes)
        model = _with_fit_error(modelled(aligned, unseen, at, sound, seed, steps["model"]).model, found, grid)
    result = PointAlignment(
        aligned, record, _sigmas(found, grid), found, unmoved.heights - points.z, after, left_out, used, blunder,
        {**accuracy(left_out[sound]), "NMAD": nmad(left_out[used])}, model,
    )  # fmt: skip
    _warn(result, points.name, monitor)
    for each in model.caveats if model else ():
        monitor.warn(f"Of the error model: {each}", "simplified")
    return result
