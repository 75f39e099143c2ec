"""The whole job on a series: align jointly, analyse the pairs, find each survey's errors, and fit the rates."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..change.dates import When
from ..change.workflow import Analysis, Comparison, Options, analyse
from ..grids.features import Features, warn_of_unmeasured
from ..grids.grid import Array, Window
from ..grids.motion import Motion
from ..grids.shapes import Shape, coverage
from ..grids.sources import Sink, Source, Store
from ..grids.stable import StableMask
from ..model.components import Component
from ..model.remaining import Remaining
from ..runtime.doubts import Doubt
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces
from ..runtime.wording import rounded
from ..statistics.sampling import spread_over
from .histories import Historian, Histories, years_of
from .links import Footprints, Link
from .pairs import Compared, announce, to_borrow
from .placing import Placing, over_links, place
from .rates import Survey, levelled, paths_to, pixel_rates
from .surveys import own_errors
from .unseen import with_unseen

# The error bars are checked on stable patches in this many pairs.
CHECKED_PAIRS = 3


@dataclass(frozen=True)
class Stack:
    """DEMs on one grid with their dates, in any order; their stable terrain; and the features to measure."""

    dems: Sequence[Source]
    dates: Sequence[When]
    mask: StableMask
    features: Features | None = None


@dataclass(frozen=True)
class Measured:
    """The histories of the features and of their totals. `bases` lift each one's heights into the datum."""

    features: Features
    rows: Histories
    totals: Histories
    bases: Array


@dataclass(frozen=True)
class Series:
    """Everything that the job finds, with the surveys in the order of their dates.

    `shifts` are each one's correction in metres east, north and up, and `areas` its m² with data. `rates` gives a
    window's rate and its σ, in metres a year.
    """

    surveys: Sequence[Survey]
    shifts: Array
    areas: Array
    datum: int
    pairs: dict[Link, Compared]
    measured: Measured | None
    rates: Callable[[Window], tuple[Array, Array]]
    options: Options

    @property
    def dates(self) -> list[When]:
        """The surveys'."""
        return [each.when for each in self.surveys]

    def write_rates(self, rate: Sink, sigma: Sink, monitor: Monitor) -> None:
        """Both rasters, in one pass over the surveys."""
        tiles = self.surveys[0].dem.grid.whole.tiles()
        for tile, values in zip(tiles, run_pieces(self.rates, tiles, monitor)):
            rate.write(tile, values[0])
            sigma.write(tile, values[1])


def _rates_of_two(result: Analysis, dates: Sequence[When], window: Window) -> tuple[Array, Array]:
    years, vague = years_of(dates)[1], sum(each.variance for each in dates) ** 0.5
    rate = result.difference.read(window) / years
    return rate, np.hypot(result.sigma.read(window), rate * vague) / years


def _pairs(
    placing: Placing,
    stack: Stack,
    footprints: Footprints,
    run: Callable[[Comparison, bool, Monitor], Analysis],
    monitor: Monitor,
) -> dict[Link, Compared]:
    links = footprints.links(placing.ranking)
    checked = [links[n] for n in spread_over(len(links), CHECKED_PAIRS)]

    def compared(link: Link, part: Monitor, variogram: Sequence[Component] = ()) -> Compared:
        (i, j), moved = link, placing.covariances[list(link)].sum(axis=0)
        pair = Comparison(
            placing.dems[j],
            placing.dems[i],
            placing.mask,
            stack.features,
            shift_covariance=moved if moved.any() else None,
            variogram=variogram,
            unknown_shift=placing.unknown_shift(link),
        )
        found = Compared.of(run(pair, link in checked, part))
        said = "borrows a variogram" if variogram else f"NMAD {rounded(found.nmad)} m on stable ground"
        monitor.info(f"'{pair.dem.name}' minus '{pair.reference.name}': {said}.")
        return found

    steps = monitor.steps(pairs=20, borrowers=1)
    pairs = over_links(footprints, placing.ranking, compared, steps["pairs"])
    pixel = placing.dems[0].grid.pixel
    lent = {link: found for link, each in pairs.items() if (found := to_borrow(each, pairs.values(), pixel))}
    for (link, variogram), part in zip(lent.items(), steps["borrowers"].split([1] * len(lent))):
        pairs[link] = compared(link, part.unheard(), variogram)
    announce(pairs, footprints.names, monitor)
    return pairs


def _mean_over(dem: Source, shape: Shape) -> float:
    sums = np.zeros(2)
    for tile in shape.window.clipped(dem.grid.whole).tiles():
        heights = dem.read(tile)
        shares = coverage(shape.edges, tile) * np.isfinite(heights)
        sums += np.sum(shares * np.nan_to_num(heights)), shares.sum()
    return float(sums[0] / sums[1]) if sums[1] else np.nan


def _measure(features: Features, historian: Historian, dems: Sequence[Source], monitor: Monitor) -> Measured:
    """`dems` are levelled. A polygon's absolute height comes from the best of those that cover most of it."""
    steps = monitor.steps(features=2, totals=1, heights=2)
    rows = historian.of_features(features, steps["features"])
    totals = historian.of_totals(features, rows, steps["totals"])
    fullest = rows.valid > rows.valid.max(axis=1, keepdims=True) - 1e-3
    anchors = np.argmin(np.where(fullest, np.nan_to_num(rows.dated.height_sigma, nan=1e9), np.inf), axis=1)

    def base(n: int) -> float:
        shape, height = features.shapes[n], rows.dated.height[n, anchors[n]]
        return _mean_over(dems[anchors[n]], shape) - height if shape and np.isfinite(height) else np.nan

    bases = np.array(list(run_pieces(base, range(len(anchors)), steps["heights"], threads=False)))
    # Totals are tied to the datum at the date where their lines are surest.
    of_totals = []
    for (_, members), level, pivot in zip(features.members, totals.trends.level, totals.trends.pivot):
        known = [n for n in members if np.isfinite(bases[n])]
        heights = (bases + rows.trends.at(np.array([pivot]))[0][:, 0])[known]
        of_totals.append(np.average(heights, weights=rows.area[known]) - level if known else np.nan)

    warn_of_unmeasured(int(np.isnan(rows.trends.rate).sum()), len(bases), "DEMs", monitor)
    notes = tuple(
        (n, f"not linear: it scatters by {rounded(rows.trends.scatter[n], 2)} m about its rate")
        for n in np.flatnonzero(~rows.trends.linear).tolist()
    )
    if notes:
        sentence = (
            f"The change of {len(notes):,} of {len(bases):,} feature(s) is not linear. Their rates are means over the "
            "whole time, and their error bars hold the scatter about the line."
        )
        monitor.doubt(Doubt("not-linear", sentence, "Quote the change between dates too.", notes))
    return Measured(features, rows, totals, np.r_[bases, of_totals])


def require_several(names: Sequence[str]) -> None:
    """Stop unless there are two DEMs."""
    if len(names) < 2:
        given = f"Only '{names[0]}'" if names else "None"
        raise InputError(f"A series needs two DEMs or more, and best three. {given} was given.")


def analyse_series(
    stack: Stack, options: Options, scratch: Callable[[str], Store], monitor: Monitor
) -> Series:
    """`scratch` is as for `analyse`. Only one pair's rasters are held at a time."""
    require_several([each.name for each in stack.dems])
    order = np.argsort([each.day for each in stack.dates]).tolist()
    dems, dates, count = [stack.dems[n] for n in order], [stack.dates[n] for n in order], len(order)
    steps = monitor.steps(footprints=1, place=20 * (count > 2), pairs=70, models=2, unseen=1, polygons=2)
    shapes = stack.features.measurable.shapes if stack.features else ()
    footprints, rates = Footprints.of(dems, stack.mask, shapes, steps["footprints"]), None

    # The hat needs each survey to bring the same errors to all its pairs.
    options = replace(options, keep_noise=count > 2)

    def run(pair: Comparison, check: bool, part: Monitor) -> Analysis:  # noqa: FBT001
        return analyse(pair, replace(options, shift=False, check=check and options.check), scratch, part)

    if count == 2:
        only = analyse(
            Comparison(dems[1], dems[0], stack.mask, stack.features), options, scratch, steps["pairs"]
        )
        pairs, rates = {(0, 1): Compared.of(only)}, partial(_rates_of_two, only, dates)
        motions, datum = np.array([(0, 0), only.alignment.record.shift[:2]]), 0
        dems = [dems[0], dems[1].moved(Motion(*motions[1].tolist()))]
    else:
        placing = place(dems, stack.mask, footprints, options.alignment, steps["place"])
        pairs = _pairs(placing, stack, footprints, run, steps["pairs"])
        dems, motions, datum = list(placing.dems), placing.motions[:, :2], placing.datum

    errors = own_errors(pairs, footprints.names, dems[0].grid, steps["models"])
    sizes, paths = np.array([each.sigma**2 for each in errors]), paths_to(datum, pairs, count)
    surveys = [
        Survey(dem, when, path, own, Remaining.of(pairs[own.link].record))
        for dem, when, path, own in zip(dems, dates, paths_to(int(np.argmin(sizes)), pairs, count), errors)
    ]
    shifts = np.column_stack(
        [motions, [sum(sign * record.shift[2] for sign, record in each) for each in paths]]
    )
    for survey, (east, north, up) in zip(surveys, shifts):
        monitor.info(
            f"'{survey.dem.name}': σ {rounded(survey.errors.sigma)} m; correction {east:+.3f} m east, {north:+.3f} m "
            f"north, {up:+.3f} m up."
        )
    measured = None
    if stack.features is not None:
        dems = list(map(levelled, dems, paths))
        whole = with_unseen(pairs, stack.features, dems, years_of(dates), steps["unseen"])
        measured = _measure(stack.features, Historian(whole, dates, sizes), dems, steps["polygons"])
    return Series(
        surveys,
        shifts,
        footprints.areas,
        datum,
        pairs,
        measured,
        rates or partial(pixel_rates, surveys),
        options,
    )
