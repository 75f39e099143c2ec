"""The work on one pair. Its task and its outcome are small, and travel between processes."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

from ..core.change.inventory import Inventory
from ..core.change.shares import pair_shares
from ..core.change.workflow import Analysis, Comparison, Options, analyse
from ..core.estimation.borrowing import to_lend
from ..core.grids.features import Features
from ..core.grids.sources import Source
from ..core.grids.stable import StableMask
from ..core.grids.tiles import working
from ..core.model.components import Component
from ..core.runtime.blas import one_blas_thread
from ..core.runtime.doubts import Doubt, serious_first
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from ..layers.frame import Frame, are_like_degrees, warn_of_no_crs
from ..layers.gdal_calls import failures, return_freed_memory, small_cache
from ..layers.heights import screen_heights
from ..layers.mosaics import cut_to_each_other
from ..layers.placement import Placed, common_frame
from ..layers.plain_crs import PlainCrs
from ..layers.raster import Raster
from ..layers.settings import Settings
from .outlines import Outlines
from .pairs import Pair

# An outcome is plain data, as JSON can hold it. One with a "reason" is a failure.
Outcome = dict[str, Any]
# Outlines that overlap by more than this share of their area are warned of.
OVERLAP = 0.002
# An outline is not measured if more of it than this lies far from the data.
MOST_REMOTE = 0.8


@dataclass(frozen=True)
class Task:
    """A pair, and a `variogram` if it borrows one.

    Without `links`, every outline that it measures is its own. With them, those listed belong to other pairs: each
    with that pair's share of this one's errors, over that pair's years.
    """

    pair: Pair
    outlines: Outlines
    options: Options
    variogram: Sequence[Component] = ()
    links: Mapping[int, float] = field(default_factory=dict)


def run_task(task: Task) -> Outcome:
    """Whatever goes wrong with the pair becomes its outcome."""
    try:
        with small_cache(), one_blas_thread():
            return _outcome(task, Monitor())
    except InputError as error:
        return {"reason": str(error)}
    except Exception as error:
        return {"reason": f"It stopped with {type(error).__name__}: {error}"}
    finally:
        return_freed_memory()


def _raster(path: str, monitor: Monitor) -> Raster:
    name, settings = os.path.basename(path), Settings(path)
    with failures(
        f"'{name}' cannot be read", "Check its path in the table, and that every worker can reach it."
    ):
        dataset = settings.open()
        crs = PlainCrs(dataset.GetSpatialRef())
    raster = Raster(settings, name, crs, monitor)
    if not crs.isValid():
        degrees = are_like_degrees(raster.transform[1], raster.transform[3])
        warn_of_no_crs(name, "If they are not, assign its CRS.", monitor, like_degrees=degrees)
    raster.warn_of_bands("For another, save it as a file of its own.")
    raster.settle_unit(None)
    return raster


@contextmanager
def _on_one_grid(pair: Pair, monitor: Monitor) -> Iterator[tuple[Source, Source, Frame]]:
    if pair.dem == pair.reference:
        raise InputError("The DEM and the reference are one file. Correct the table of pairs.")
    with ExitStack() as opened:
        dem, reference = (opened.enter_context(closing(_raster(each, monitor))) for each in pair[1:3])
        cut_to_each_other([dem, reference], None)
        for raster in (dem, reference):
            screen_heights(raster, monitor)
            raster.keep()
        frame, chosen = common_frame([reference, dem], None)
        frame.announce(f"from '{chosen.name}'", monitor)
        yield Placed(dem, frame, None), Placed(reference, frame, None), frame


def _warn_of_overlaps(features: Features, frame: Frame, monitor: Monitor) -> None:
    shapes, twice = features.measurable, 0.0
    for tile in shapes.window.clipped(frame.grid.whole).tiles():
        twice += float((shapes.coverage(tile) - 1).clip(0).sum())
    if (share := twice / sum(each.pixels for each in shapes.shapes)) > OVERLAP:
        monitor.warn(
            f"The outlines overlap, so totals count {share:.1%} of their area twice.",
            "outlines-overlap",
            "Trim them.",
        )


def _outcome(task: Task, monitor: Monitor) -> Outcome:
    period, reference_is_newer = task.pair.timing(monitor)
    options = replace(task.options, period=period, reference_is_newer=reference_is_newer)
    with _on_one_grid(task.pair, monitor) as (dem, reference, frame):
        fids, groups, features = task.outlines.on(frame, monitor)
        if not fids:
            raise InputError(
                "No outline lies where the two DEMs overlap. Check their CRS, or leave the pair out."
            )
        _warn_of_overlaps(features, frame, monitor)
        mask = StableMask().outside(features.measurable, "the outlines").held(frame.grid)
        comparison = Comparison(dem, reference, mask, features, variogram=task.variogram)
        result = analyse(
            comparison,
            replace(options, check=options.check and not task.links),
            partial(working, frame.grid),
            monitor,
        )
        if (inventory := result.inventory) is None:
            raise InputError("No outline could be measured.")
        links = {n: 0.0 for n, gap in enumerate(inventory.gaps) if gap.remote > MOST_REMOTE}
        links.update((n, task.links[fid]) for n, fid in enumerate(fids) if fid in task.links)
        shares = pair_shares(inventory, features, groups, links, monitor)
    return {
        **_about(result, frame),
        "years": period.years,
        "sign": -1 if reference_is_newer else 1,
        "rows": _rows(inventory, fids, result.doubts),
        "shares": shares,
    }


def _rows(inventory: Inventory, fids: Sequence[int], doubts: Sequence[Doubt]) -> list[dict[str, Any]]:
    """Of the outlines that were measured. Each has the keys of the serious `doubts` that touch it."""
    columns, gaps = inventory.columns(inventory.features), inventory.gaps
    serious = [(each.key, {n for n, _ in each.notes}) for each in serious_first(doubts)]
    return [
        {
            "fid": fid,
            **{name: values[n] for name, values in columns.items()},
            "remote_frac": gaps[n].remote,
            "doubts": sorted({key for key, touched in serious if n in touched or not touched}),
        }
        for n, (fid, row) in enumerate(zip(fids, inventory.features))
        if row.change.sums is not None
    ]


def _about(result: Analysis, frame: Frame) -> Outcome:
    alignment, lent = result.alignment, to_lend(result.model, frame.grid.pixel)
    serious = serious_first(result.doubts)
    return {
        "verdict": result.verdict,
        "doubts": list(dict.fromkeys(each.key for each in serious)),
        "warnings": " ".join(map(str, serious)),
        "pixel": frame.grid.pixel,
        "stable_pixels": alignment.stable_pixels,
        "nmad": float(alignment.nmad_after),
        "shift": list(alignment.record.shift),
        "coverage": result.validation and float(result.validation.coverage),
        "variogram": [(each.model, each.range, each.variance, each.scaled) for each in lent],
    }
