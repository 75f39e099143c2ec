"""The search for systematic errors beyond a shift and a plane, in the order in which each uncovers the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from ..grids import terrain
from ..grids.grid import Array, Grid, Window
from ..grids.motion import Motion
from ..grids.plane import plane_terms
from ..grids.sources import Computed, Source, combined, factor_for, held, overview
from ..grids.stable import on_stable
from ..model.packing import as_stored
from ..model.terms import CURVATURE, HEIGHT, PLANE, STRIPES, TURN, WAVE, Term
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from ..statistics.robust import median
from .blocks import StableCells
from .detail import DetailFit, curvature_bias, measure_curvature, measure_turn, motion_basis
from .pair import Pair, Trial
from .plane import CELLS
from .shift import Shift
from .stripes import fit_stripes
from .surfaces import fit_surfaces
from .tiles import StableTiles

# In NMADs: differences beyond this are blunders, whatever the terms.
LIMIT = 8.0
# A turn must keep the misfit of all the ground, masked or not, under this multiple of what it was.
TURN_LOSS = 1.05


def filled(cells: Array) -> Array:
    """Voids take the nearest value."""
    return cells[
        tuple(ndimage.distance_transform_edt(np.isnan(cells), return_distances=False, return_indices=True))
    ]


def _turn_term(fit: DetailFit, heights: Array, grid: Grid) -> Term:
    """For the record. `heights` are the reference's on its cells."""
    factor, (_, _, turn, scale) = factor_for(grid, CELLS), fit.coefficients
    around = terrain.rises(terrain.neighbourhoods(np.pad(filled(heights), 1, constant_values=np.nan)))
    rows, cols = (np.indices(heights.shape) + 0.5) * factor - 0.5
    basis = motion_basis(grid, terrain.horn_gradient(around, factor * grid.dx, factor * grid.dy), rows, cols)
    words = f"a turn of {rounded(float(np.degrees(-turn)), 2)}° anticlockwise and a scale of {-scale:+.2%} ({fit.gain})"
    return Term(TURN, fit.coefficients, (), np.array(list(map(as_stored, basis))), fit.covariance, words)


def _curvature_term(fit: DetailFit, bias: Array) -> Term:
    """For the record. `bias` is the error on its cells, and only its size is taken to be in doubt."""
    size = np.abs(fit.coefficients).sum()
    along = np.sign(fit.coefficients) / size
    words = f"a bias with curvature, as from unequal resolutions ({fit.gain})"
    doubt = np.array([[min(along @ fit.covariance @ along, 1.0)]])
    return Term(CURVATURE, fit.coefficients, (), as_stored(np.nan_to_num(bias))[None], doubt, words)


def _is_part_of(wave: Term, stripes: Term) -> bool:
    """Whether it runs the same way and is weaker: any profile has its strongest frequency."""
    across = complex(*wave.shape) / complex(*stripes.shape[:2])
    return bool(
        abs(across.imag) < 0.05 * abs(across)
        and np.sum(wave.coefficients[:2] ** 2) < 2 * stripes.coefficients.var()
    )


def _smooth_terms(cells: StableCells, older: Source, monitor: Monitor, *, tilt: bool) -> list[Term]:
    """The surfaces and stripes in the stable cells."""

    def with_stripes(terms: list[Term]) -> list[Term]:
        misses = cells.values - sum(each.surface(*cells.positions, cells.heights) for each in terms)
        return [*terms, *filter(None, [fit_stripes(cells, misses)])]

    terms = with_stripes(fit_surfaces(cells, monitor, tilt=tilt))
    waves = [each for each in terms if each.kind == WAVE]
    if waves and terms[-1].kind == STRIPES and all(_is_part_of(each, terms[-1]) for each in waves):
        terms = with_stripes(fit_surfaces(cells, monitor, tilt=tilt, waves=0))
    for number, term in enumerate(terms):
        if term.kind == HEIGHT:
            heights = filled(overview(older, monitor.still(), CELLS)) - term.shape[0]
            terms[number] = replace(term, cells=as_stored(heights)[None])
    return terms


def vertical_error(terms: Sequence[Term], older: Source) -> Source:
    """What these terms, but for a turn and curvature, say that the DEM is too high by."""
    grid, on_height = older.grid, any(each.kind == HEIGHT for each in terms)

    def read(window: Window) -> Array:
        rows, cols = window.centres
        position, heights = (
            plane_terms(grid, rows[:, None], cols)[1:],
            older.read(window) if on_height else np.zeros(()),
        )
        return np.broadcast_to(sum(each.surface(*position, heights) for each in terms), window.shape).astype(
            np.float32
        )

    return Computed(grid, read, "systematic error")


def without_systematic(pair: Pair, plain: Trial, monitor: Monitor) -> tuple[Trial, list[Term]]:
    """The trial without the terms that are kept, and those. A plane among them adds to the trial's."""
    options, grid, trial, terms = pair.options, pair.dem.grid, plain, []
    if plain.plane is None or not (options.shift or options.offset):
        return plain, []
    steps = monitor.steps(cells=6, turn=1, curvature=1, surfaces=1, plane=1)

    def older(trial: Trial) -> Source:
        return trial.moved if options.reference_is_newer else pair.reference

    def cells_of(trial: Trial, monitor: Monitor) -> StableCells:
        limit = LIMIT * max(trial.spread, trial.step, 1e-3) + abs(median(trial.left))
        return StableCells.gather(
            trial.levelled(trial.difference, ""), older(trial), pair.mask, limit, monitor
        )

    def tried(shift: Shift, moved: Source, monitor: Monitor) -> Trial:
        return pair.trial(shift, held(moved, monitor.still()), monitor)

    cells = cells_of(plain, steps["cells"])
    tiles = StableTiles(on_stable(plain.difference, pair.mask), cells, options.seed, monitor)
    start = Motion(plain.shift.pixels[1] * grid.dx, -plain.shift.pixels[0] * grid.dy)
    turn = (
        measure_turn((pair.dem, plain.moved), pair.reference, start, cells, tiles) if options.shift else None
    )
    if turn and pair.misfit_ratio(plain.moved, pair.dem.moved(Motion(*turn.coefficients))) < TURN_LOSS:
        motion = Motion(*turn.coefficients)
        shift = Shift(np.array([-motion.north / grid.dy, motion.east / grid.dx]), plain.shift.covariance, 2)
        trial = tried(shift, pair.dem.moved(motion), steps["turn"])
        terms.append(_turn_term(turn, overview(pair.reference, monitor.still(), CELLS), grid))
    if not options.offset:
        return trial, terms
    base, newer = older(trial), pair.reference if options.reference_is_newer else trial.moved
    if bent := measure_curvature(trial.difference, base, newer, tiles, keep_noise=options.keep_noise):
        bias = held(curvature_bias(base, bent.coefficients), monitor.still())
        trial = tried(trial.shift, combined(np.subtract, trial.moved, bias), steps["curvature"])
        terms.append(_curvature_term(bent, overview(bias, monitor.still(), CELLS)))
    if trial.plane is None:
        return plain, []
    cells = cells_of(trial, monitor.still()) if terms else cells
    if smooth := _smooth_terms(cells, base, steps["surfaces"], tilt=trial.plane.free_of_tilt):
        smooth.append(Term(PLANE, trial.plane.coefficients))
        trial = tried(
            trial.shift, combined(np.subtract, trial.moved, vertical_error(smooth, base)), steps["plane"]
        )
    return (trial, terms + smooth) if trial.plane is not None else (plain, [])
