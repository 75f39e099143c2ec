"""Cross-validation of a TIN: the interpolation error to add, or the warning that σ lacks it."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import cKDTree

from ..grids.grid import Array
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.streams import Stream, generator
from ..runtime.wording import rounded
from .across import Across, warn_of_rough_gaps
from .holes import withholding_rounds
from .interpolation import InterpolationError
from .roughness import Misses
from .thinning import Thinned
from .tin import Tin
from .triangulation import Stencils, Triangulation

MOST_VALIDATED, LEAST_VALIDATED = 200_000, 10
# Enough to tell whether σ may go without interpolation error, and how much larger that must make σ to matter.
QUICK_VALIDATED, NOTABLE_RISE = 10_000, 1.15


def _misses(tin: Tin, points: Array, stencils: Stencils) -> Misses:
    short = stencils.edges().max(axis=1) <= 2 * tin.longest
    points, stencils = points[short], stencils.where(short)
    squares = (stencils.interpolate(tin.z) - tin.z[points]) ** 2
    return Misses(tin.xy[points], stencils, squares, tin.noise(stencils, points))


def _in_holes(tin: Tin, rng: np.random.Generator, monitor: Monitor) -> Misses | None:
    """The misses at points that stand for the survey's gaps; None if it has too few of those."""
    places, found = tin.mesh.random_places(rng, tin.longest), []
    for kept, tested in withholding_rounds(tin.xy, places, rng, holes_only=True) if len(places) else ():
        # Only the points around the holes need triangulating again.
        around = cKDTree(tin.xy[tested]).query(tin.xy[kept])[0] if len(kept) > MOST_VALIDATED else kept
        kept = kept[np.sort(np.argsort(around, kind="stable")[:MOST_VALIDATED])]
        with suppress(InputError):
            inside, stencils = Triangulation(tin.xy[kept], "", monitor.quiet()).locate(tin.xy[tested])
            found.append((tested[inside], *stencils._replace(corners=kept[stencils.corners])))
    if sum(len(each[0]) for each in found) < LEAST_VALIDATED:
        return None
    points, *columns = map(np.concatenate, zip(*found))
    return _misses(tin, points, Stencils(*columns))


def interpolation_error(
    tin: Tin, seed: int, monitor: Monitor, most: int = MOST_VALIDATED
) -> InterpolationError:
    """Measured on up to `most` points. Raises `InputError` if too few are surrounded by others."""
    steps, rng = (
        monitor.steps(single=4, holes=2, fit=4, thinning=1, across=5),
        generator(seed, Stream.LEFT_OUT),
    )
    points = np.sort(rng.permutation(len(tin.z))[:most])
    single = _misses(tin, *tin.mesh.left_out(points, steps["single"]))
    count, square, noise = len(single.squares), single.squares.sum(), single.noise.sum()
    if count < LEAST_VALIDATED:
        raise InputError(
            f"Only {count} point(s) of '{tin.name}' are surrounded by others; estimating interpolation "
            f"error needs {LEAST_VALIDATED}. Give the points' vertical error, and leave interpolation error off."
        )
    if count < 100:
        monitor.warn(
            f"Interpolation error rests on only {count} points, so it is a rough estimate.",
            "weak-evidence",
            "Use more points.",
        )
    monitor.info(
        f"Leaving out each of {count:,} points in turn gives an RMSE of {rounded((square / count) ** 0.5)} m. "
        f"Measurement error explains {rounded((noise / count) ** 0.5)} m."
    )
    if noise > 1.5 * square:
        monitor.warn(
            "Neighbouring points agree better than their stated errors allow. Those errors are too large, or "
            "shared between points; if shared, give an error model.",
            "model-unsuited",
        )
    holes = _in_holes(tin, rng, steps["holes"])
    if holes is not None:
        monitor.info(
            f"{len(holes.squares):,} points in holes as wide as the gaps give {rounded(holes.squares.mean() ** 0.5)} m."
        )
    checked = float(np.quantile(single.stencils.edges().max(axis=1), 0.98))
    places = tin.mesh.random_places(rng, tin.longest)
    edges = (stencils := tin.mesh.locate(places)[1]).edges().max(axis=1)
    if (gaps := np.count_nonzero(edges > checked) / max(len(edges), 1)) > 0.03:
        monitor.warn(
            f"{gaps:.0%} of the area lies in gaps over {rounded(checked, 2)} m across. Interpolation error there "
            "assumes ground like that at the points, and may be too small.",
            "extrapolated",
            "Set a maximum edge length to leave them out.",
        )
    found = InterpolationError.fitted(single, holes, steps["fit"])
    if holes is None:
        return found
    thinned = Thinned.of(tin.xy, tin.mesh, steps["thinning"])
    across = Across.measured(
        tin.mesh, thinned, points, partial(_misses, tin), found.exponent, steps["across"]
    )
    whole = replace(found, across=across)
    if np.mean(whole.variance(places, stencils) > 4 * found.variance(places, stencils)) > 0.25:
        warn_of_rough_gaps(monitor)
    return whole


def complete_errors(tin: Tin, seed: int, monitor: Monitor, *, asked: bool) -> None:
    """Add interpolation error if it is `asked` for or is all there is, and warn of what σ then lacks."""
    if asked:
        tin.interpolation = interpolation_error(tin, seed, monitor)
    else:
        tin.caveats += _unasked(tin, seed, monitor)
    monitor.caveats(tin.caveats)


def _unasked(tin: Tin, seed: int, monitor: Monitor) -> tuple[str, ...]:
    stated = tin.errors.stated
    try:
        found = interpolation_error(
            tin, seed, monitor.quiet() if stated else monitor, QUICK_VALIDATED if stated else MOST_VALIDATED
        )
    except InputError:
        found = None
    if not stated:
        tin.interpolation = found or InterpolationError.unknown(monitor)
        outcome = "they are too few to estimate any, so σ is nodata"
        if found:
            outcome = "σ comes from cross-validation alone. It is too small near the points, and misses shared errors"
        return (
            f"No errors were given for the points of '{tin.name}': {outcome}. Give their vertical error.",
        )
    monitor.info("σ holds measurement error only, and not what the ground does between the points.")
    places = tin.mesh.random_places(generator(seed, Stream.LEFT_OUT), tin.longest)
    if found is None or not len(places):
        return (
            f"The σ made from '{tin.name}' holds measurement error only: the points are too few to check the rest.",
        )
    own = float(np.mean(tin.at(places)[:, 1] ** 2))
    whole = own + float(np.mean(found.variance(places, tin.mesh.locate(places)[1])))
    if whole <= NOTABLE_RISE**2 * own:
        return ()
    return (
        f"The σ made from '{tin.name}' is that of the points ({rounded(own**0.5, 2)} m in the DEM), not of the DEM, "
        f"which misses the ground between them by about {rounded(whole**0.5, 2)} m. Tick 'Add interpolation error'.",
    )
