"""`DEMS` as dated surveys on one grid, and a series' results written back."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from ...core.change.dates import When
from ...core.grids.sources import Source
from ...core.runtime.monitor import Monitor
from ...core.series.dating import survey_dates
from ...core.series.tables import Table, survey_columns
from ...core.series.workflow import Series, require_several
from ...layers.frame import Frame
from ...layers.styles import Style, in_time, signed_style
from ..running.job import Job
from .inventory import KINDS as SHARED_KINDS

KINDS = {
    **SHARED_KINDS,
    "linear": int,
    "model": str,
    **dict.fromkeys(("date", "until", "first", "last"), date),
}
_SIDES = "Loss", "Gain"


def read_surveys(job: Job) -> tuple[list[Source], list[When], Frame]:
    """The DEMs in metres on one frame, oldest first; their dates; and the frame."""
    rasters = job.read.rasters("DEMS")
    names, paths = [each.name for each in rasters], [each.settings.path for each in rasters]
    require_several(names)
    for raster in rasters:
        # Photogrammetry software gives every survey's DEM the same name, in a folder of its own.
        if names.count(raster.name) > 1:
            raster.name = f"{_distinct_folder(raster.settings.path, paths)}/{raster.name}"
    dates = survey_dates(
        [r.name for r in rasters], job.read.text("DATES"), [r.settings.date for r in rasters], job.monitor
    )
    job.read.overlapping("DEMS")
    dated = sorted(zip(dates, job.read.all_heights("DEMS")), key=lambda each: each[0])
    frame = job.read.frame(*(raster for _, raster in dated), any_two=True)
    return [job.read.place(raster, frame) for _, raster in dated], [when for when, _ in dated], frame


def _distinct_folder(path: str, paths: Sequence[str]) -> str:
    """The innermost folder of a path that is not in all of them."""
    own, *others = (re.split(r"[\\/]", each)[:-1] for each in (path, *paths))
    return next(
        (name for name in reversed(own) if not all(name in each for each in others)), own[-1] if own else ""
    )


def write_surveys(job: Job, series: Series) -> None:
    """`OUTPUT_SURVEYS`, and a file in `OUTPUT_MODELS` for each."""
    columns = survey_columns(series)
    if job.write.wanted("OUTPUT_MODELS"):
        files = [
            re.sub(r"[^\w.-]+", "_", f"{each.when.date}_{each.dem.name[:80]}.json") for each in series.surveys
        ]
        for survey, file in zip(series.surveys, files):
            provenance = {"survey": survey.dem.name, "date": str(survey.when)}
            job.write.model(replace(survey.errors.model, provenance=provenance), "OUTPUT_MODELS", file)
        columns["model"] = [os.path.join(job.write.results["OUTPUT_MODELS"], file) for file in files]
    job.write.table("OUTPUT_SURVEYS", columns, kinds=KINDS)


def write_histories(job: Job, features: Table, totals: Table, originals: Sequence[Any]) -> None:
    """`OUTPUT`, `OUTPUT_TRENDS` and `OUTPUT_TOTALS`."""
    source, count, histories = job.read.source("POLYGONS"), len(features.series.surveys), features.histories

    def by_date(names: Mapping[str, str]) -> Style:
        changes = histories.dated.change[:, 1:]
        return in_time(
            signed_style(names["dh_mean"], changes, _SIDES, names["signif"]), names["date"], names["until"]
        )

    def by_rate(names: Mapping[str, str]) -> Style:
        return signed_style(names["dh_rate"], histories.trends.rate, _SIDES, names["signif"], "m a year")

    def repeated(values: Sequence[Any]) -> list[Any]:
        return [each for each in values for _ in range(count)]

    job.write.table("OUTPUT_TRENDS", features.trend_columns(), source, originals, KINDS, by_rate)
    if job.write.wanted("OUTPUT"):
        job.write.table("OUTPUT", features.dated_columns(), source, repeated(originals), KINDS, by_date)
    dated = totals.dated_columns()
    rates = {name: repeated(each) for name, each in totals.trend_columns().items() if name not in dated}
    job.write.table("OUTPUT_TOTALS", {"group": repeated(totals.names), **dated, **rates}, kinds=KINDS)
    job.write.headline(totals.headline)


def write_rates(job: Job, series: Series, frame: Frame, monitor: Monitor) -> list[Source]:
    """`OUTPUT_RATE` and `OUTPUT_RATE_PRECISION`, to be read again; nothing if neither they nor the report is wanted."""
    if not any(map(job.write.wanted, ("OUTPUT_RATE", "OUTPUT_RATE_PRECISION", "OUTPUT_REPORT"))):
        return []
    rate, sigma = (
        job.write.store(name, frame, style, "m/year")
        for name, style in (("OUTPUT_RATE", "difference"), ("OUTPUT_RATE_PRECISION", "sigma"))
    )
    series.write_rates(rate, sigma, monitor)
    if (sigmas := sigma.sample()).size:
        job.write.noise("OUTPUT_RATE", float(np.median(sigmas)))
    return [rate.finish(), sigma.finish()]
