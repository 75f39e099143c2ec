"""Systematic errors that are smooth over the scene: a dome, a bias with height, and waves.

Errors of long range resemble any of them by chance. So a term must predict withheld blocks better, and must also be
more than a random field with the scene's own roughness would show: the more so, the further it would be extrapolated.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import fft, linalg, ndimage, sparse

from ..grids.grid import Array, block_sums
from ..model.components import correlation
from ..model.terms import DOME, HEIGHT, PLANE, WAVE, Term
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from ..statistics.robust import nmad
from .blocks import StableCells, gain, withheld_misses
from .plane import CELLS, biweight

# The share of the squared error in withheld blocks that a term must remove.
LEAST_GAIN = 0.1
# Twice the log-likelihood that it must gain, and that much more for each coefficient.
EVIDENCE, PER_COEFFICIENT = 12.0, 2.5
COARSE_CELLS = 360
# Random fields that a term is set against: their shape, and range as a share of the stable ground's diagonal.
FIELDS = (("exponential", 0.2), ("exponential", 2.0), ("gaussian", 0.2))
# A dome or a bias with height is the same between neighbours as over the scene, within this factor. It also holds in
# each half of its range by this share of the other half's, unless the difference is under this much evidence.
AGREEMENT, LEAST_HALF, UNEVEN = 1.6, 0.5, 4.0
# No survey's heights are out of scale by more than the first. The older DEM's own errors may account for the second
# share of a bias with height.
LARGEST_BIAS, OWN_ERRORS = 0.1, 0.2
# A wave has this many cycles over the scene or more, is this many cells long, and has this many times the usual power.
LEAST_CYCLES, SHORTEST_WAVE, WAVE_CONTRAST = 1.8, 5, 20.0
# Coarse cells resolve waves of up to this many cycles.
COARSE_CYCLES = 6
MOST_WAVES = 3
# A term whose leverage is over the first needs this much evidence for each unit of it, times the share of the error
# that it leaves. A dome or a bias with height keeps its form beyond the stable ground; what passes for a wave may not.
EVEN_LEVERAGE, PER_LEVERAGE = 2.0, {DOME: 1.0, HEIGHT: 1.0, WAVE: 20.0}


def _fit(values: Array, basis: Array, weights: Array) -> Array:
    normal = (basis * weights) @ basis.T
    sizes = np.sqrt(normal.diagonal()) + 1e-30
    return (
        np.linalg.lstsq(normal / np.outer(sizes, sizes), basis @ (weights * values) / sizes, rcond=1e-10)[0]
        / sizes
    )


class _Samples:
    """Stable cells merged `merge` times, as lists, with the plane's first `count` terms."""

    def __init__(self, cells: StableCells, merge: int, count: int) -> None:
        self.cells, self.merge, self._count = cells, merge, count
        weights = block_sums(cells.count, merge)
        self.kept = weights >= 0.1 * np.sum(weights**2) / weights.sum()
        self.weights = weights[self.kept]
        self.values, self.heights, self.east, self.north = map(
            self.means, (cells.values, cells.heights, *cells.positions)
        )
        grid = cells.grid
        self.blocks = cells.blocks((0.5 - self.north) * grid.rows, (self.east + 0.5) * grid.cols)

    def means(self, fine: Array) -> Array:
        return block_sums(self.cells.count * fine, self.merge)[self.kept] / self.weights

    def basis(self, terms: Sequence[Term]) -> Array:
        found = [np.ones(len(self.values)), self.east, self.north][: self._count]
        for term in terms:
            found += (
                [self.heights - term.shape[0]] if term.kind == HEIGHT else term.basis(self.east, self.north)
            )
        return np.array(found)

    def moments(self, terms: Sequence[Term]) -> Array:
        """The mean products of the basis's functions."""
        basis = self.basis(terms)
        return (basis * self.weights) @ basis.T / self.weights.sum()

    def tamed(self, terms: Sequence[Term]) -> tuple[Array, Array]:
        """The values, and what these terms leave of them, with outliers pulled in."""
        basis = self.basis(terms)
        misses: Array = self.values - _fit(self.values, basis, self.weights) @ basis
        tamed: Array = np.clip(misses, -5 * nmad(misses), 5 * nmad(misses))
        return self.values - misses + tamed, tamed

    def shows_in_both(self, height: Term, others: Sequence[Term]) -> bool:
        """Whether a bias with height is plausible, and the newer DEM's heights would give nearly the same one.

        On level ground, the older DEM's highs are its own errors, which the difference mirrors. Taken for a bias, that
        would remove most of a pile's height. The true bias lies between the two regressions.
        """
        base, (values, misses) = self.basis(others), self.tamed([*others, height])
        relief: Array = self.heights - _fit(self.heights, base, self.weights) @ base
        spread = self.weights @ relief**2 + 1e-300
        bias = abs(self.weights @ (relief * values) / spread)
        return bool(self.weights @ misses**2 / spread / OWN_ERRORS < bias < LARGEST_BIAS)


class _Search:
    """Terms chosen one at a time."""

    def __init__(self, cells: StableCells, count: int) -> None:
        self.samples, self._count = _Samples(cells, -(-max(cells.count.shape) // CELLS), count), count
        self.terms: list[Term] = []

    @cached_property
    def fine(self) -> _Samples:
        """What the terms are fitted to in the end."""
        return _Samples(self.samples.cells, 1, self._count)

    @cached_property
    def _coarse(self) -> tuple[Array, list[tuple[Array, Array]]]:
        """The matrix that sums the samples in coarse cells, and each random field's eigenvalues and vectors."""
        samples, grid = self.samples, self.samples.cells.grid
        rows, cols = np.nonzero(samples.kept)
        side = max(int((len(rows) / COARSE_CELLS) ** 0.5), 1)
        while (
            len((groups := np.unique(rows // side * 10_000 + cols // side, return_inverse=True))[0])
            > COARSE_CELLS
        ):
            side += 1
        sums = sparse.csr_matrix((samples.weights, (groups[1], np.arange(len(rows)))))
        root = np.sqrt(np.bincount(groups[1], samples.weights))
        x, y = (
            sums @ each / root**2
            for each in (samples.east * grid.cols * grid.dx, samples.north * grid.rows * grid.dy)
        )
        distance, fields = np.hypot(x[:, None] - x, y[:, None] - y), []
        for shape, share in FIELDS:
            values, vectors = linalg.eigh(
                correlation(shape, distance, share * distance.max()) * np.outer(root, root), driver="evd"
            )
            fields.append((np.maximum(values, 0) / values.mean(), vectors.T / root))
        return sums, fields

    def likelihood(self, values: Array, basis: Array) -> tuple[float, Array]:
        """Twice its log under the likeliest noisy random field, and the fit by generalised least squares."""
        (sums, fields), fits = self._coarse, []
        columns = sums @ np.column_stack([values, basis.T])
        for variances, vectors in fields:
            turned = (vectors @ columns).T
            for noise in np.geomspace(1e-3, 1e3, 13):
                weights = 1 / (variances + noise)
                fit = _fit(turned[0], turned[1:], weights)
                left = weights @ (turned[0] - fit @ turned[1:]) ** 2 + 1e-300
                fits.append((float(np.log(weights).sum() - len(weights) * np.log(left)), fit))
        return max(fits, key=lambda each: each[0])

    def leverage(self, term: Term) -> float:
        """The variance that fitting a term adds to all the ground, over what it adds to the stable ground."""
        samples, found = self.samples, []
        scene = _Samples(samples.cells.everywhere, samples.merge, self._count)
        for terms in (self.terms, [*self.terms, term]):
            known, whole = (each.moments(terms) for each in (samples, scene))
            sizes = np.sqrt(np.outer(known.diagonal(), known.diagonal())) + 1e-300
            found.append(np.sum(np.linalg.inv(known / sizes + 1e-10 * np.eye(len(known))) * whole / sizes))
        return float(found[1] - found[0]) / len(term.coefficients)

    def is_more_than_chance(self, term: Term, values: Array, left: float = 1.0) -> bool:
        """`left` is the share of the squared error in withheld blocks that it leaves."""
        leverage = self.leverage(term)
        needed = PER_LEVERAGE[term.kind] * leverage * left * (leverage > EVEN_LEVERAGE)
        if term.kind != WAVE or np.linalg.norm(term.shape) <= COARSE_CYCLES:
            needed = max(needed, EVIDENCE + PER_COEFFICIENT * len(term.coefficients))
        if not needed:
            return True
        base, basis = (self.samples.basis(each) for each in (self.terms, [*self.terms, term]))
        without, with_it = (self.likelihood(values, each)[0] for each in (base, basis))
        if with_it - without < needed:
            return False
        if term.kind == WAVE:
            return True
        # A ring of forest looks like a bowl and like a bias with height, but holds on half of the ground alone.
        own = _fit(values, basis, self.samples.weights)[len(base) :] @ basis[len(base) :]
        own -= _fit(own, base, self.samples.weights) @ base * (term.kind == DOME)
        halves = [np.minimum(own - np.median(own), 0), np.maximum(own - np.median(own), 0)]
        (whole, fit), (split, slopes) = (
            self.likelihood(values, np.vstack([base, *each])) for each in ([own], halves)
        )
        even = split - whole < UNEVEN or slopes[-2:].min() > LEAST_HALF * slopes[-2:].max()
        return bool(even and 1 / AGREEMENT < fit[-1] < AGREEMENT)

    def wave(self, misses: Array) -> Term | None:
        """The wave that stands out most from the others of its length."""
        samples, grid = self.samples, self.samples.cells.grid
        image = np.zeros(samples.kept.shape)
        image[samples.kept] = misses * samples.weights
        side, size = fft.next_fast_len(2 * max(image.shape)), samples.merge * samples.cells.factor
        power = np.abs(fft.rfft2(image, (side, side))) ** 2
        down, across = np.broadcast_arrays(fft.fftfreq(side)[:, None], fft.rfftfreq(side))
        rate = np.hypot(down, across)
        # Cycles over the stable ground, along the wave's own direction.
        cycles = np.hypot(
            *(each * np.ptp(index) for each, index in zip((down, across), np.nonzero(samples.kept)))
        )
        allowed, rings = (
            (cycles >= LEAST_CYCLES) & (rate < 1 / SHORTEST_WAVE),
            np.rint(rate * side / 2).astype(int),
        )
        if not allowed.any():
            return None
        usual = ndimage.median(power[allowed], rings[allowed], np.arange(rings[allowed].max() + 1))
        contrast = np.zeros(power.shape)
        contrast[allowed] = power[allowed] / (np.array(usual)[rings[allowed]] + 1e-300)
        peak = np.unravel_index(np.argmax(power * (contrast > WAVE_CONTRAST)), power.shape)
        if not contrast[peak] > WAVE_CONTRAST:
            return None
        term = Term(WAVE, np.zeros(6), (across[peak] * grid.cols / size, -down[peak] * grid.rows / size))
        for _ in range(4):
            # A phase that drifts across the scene is a frequency that is slightly off.
            fit = _fit(misses, samples.basis([*self.terms, term]), samples.weights)[-6:]
            own, *drifts = fit[::2] - 1j * fit[1::2]
            steps = np.clip((np.array(drifts) / own).imag / (2 * np.pi), -0.3, 0.3)
            term = replace(term, shape=tuple((term.shape + steps).tolist()))
        return term

    def extend(self, offers: Sequence[Term], *, waves: bool) -> bool:
        """Take the best of these terms, or of the waves, that passes. False if none does."""
        samples = self.samples
        values, misses = samples.tamed(self.terms)
        offers = [*offers, *filter(None, [self.wave(misses)] if waves else [])]
        before, *after = (
            withheld_misses(values, samples.basis(terms), samples.weights, samples.blocks)
            for terms in (self.terms, *([*self.terms, each] for each in offers))
        )
        gains = [gain(before, each, samples.weights, samples.blocks) for each in after]
        for gained, term in sorted(zip(gains, offers), key=lambda each: each[0].places):
            if (
                gained.exceeds(LEAST_GAIN)
                and (term.kind != WAVE or gained.places < 1 - LEAST_GAIN / 2)
                and (term.kind != HEIGHT or self.fine.shows_in_both(term, self.terms))
                and self.is_more_than_chance(term, values, min(gained))
            ):
                self.terms.append(replace(term, words=str(gained)))
                return True
        return False


def fit_surfaces(cells: StableCells, monitor: Monitor, *, tilt: bool, waves: int = MOST_WAVES) -> list[Term]:
    """A plane, then the terms that are kept, fitted together; nothing if none is. A dome needs a `tilt`."""
    count, level = 3 if tilt else 1, float(np.average(cells.heights, weights=cells.count))
    search, offers = (
        _Search(cells, count),
        [Term(HEIGHT, np.zeros(1), (level,)), *[Term(DOME, np.zeros(3))] * tilt],
    )
    while len(search.samples.values) >= 200:
        kinds = [each.kind for each in search.terms]
        monitor.check()
        if not search.extend(
            [each for each in offers if each.kind not in kinds], waves=kinds.count(WAVE) < waves
        ):
            break
    if not search.terms:
        return []
    samples = search.fine
    basis, weights = samples.basis(search.terms), samples.weights
    for _ in range(3):
        fit = _fit(samples.values, basis, weights)
        weights = samples.weights * biweight(samples.values - fit @ basis, samples.weights > 0)
    plane, *parts = np.split(fit, np.cumsum([count, *(len(each.coefficients) for each in search.terms[:-1])]))
    terms = [_described(replace(term, coefficients=each), cells) for term, each in zip(search.terms, parts)]
    return [Term(PLANE, np.r_[plane, np.zeros(3 - count)]), *terms]


def bearing(east: float, north: float) -> str:
    """In words, the direction at right angles to this one."""
    return f"{round(np.degrees(np.arctan2(east, north)) + 90) % 180}° east of grid north"


def _described(term: Term, cells: StableCells) -> Term:
    grid, values = cells.grid, term.coefficients
    if term.kind == HEIGHT:
        words = f"a bias of {values[0]:+.2%} of the height"
    elif term.kind == DOME:
        rise = -(values[0] + values[1]) / 8
        words = (
            f"a {'dome' if rise > 0 else 'bowl'} of {rounded(abs(rise), 2)} m from the centre to the sides"
        )
    else:
        east, north = term.shape[0] / (grid.cols * grid.dx), term.shape[1] / (grid.rows * grid.dy)
        words = (
            f"a wave of {rounded(float(np.hypot(*values[:2])), 2)} m, {rounded(1 / float(np.hypot(east, north)))} m "
            f"long, with crests {bearing(east, north)}"
        )
    return replace(term, words=f"{words} ({term.words})")
