"""`POLYGONS` as features to measure, and their results written back."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core.change.dates import period
from ...core.change.height_bands import band_columns
from ...core.change.inventory import Inventory
from ...core.change.workflow import outside_measured
from ...core.grids.features import Features
from ...core.grids.sources import Source
from ...core.grids.stable import StableMask
from ...core.runtime.doubts import Doubt
from ...core.runtime.errors import InputError
from ...core.runtime.monitor import Monitor
from ...core.statistics.density import Density
from ...layers import compat
from ...layers.frame import Frame
from ...layers.styles import Style, signed_style
from ..running.job import Job

KINDS = {"signif": int, "note": str, "group": str}
# Fields that may name a feature, best first.
_NAMING = ("^(name|nom)", "_(name|nom)|^(label|title|bezeichnung)$", "^(rgi_?id|glims_?id|cod|pile)")


def _label(value: Any) -> str:
    if compat.is_null(value):
        return "(no value)"
    return value.toString("yyyy-MM-dd") if hasattr(value, "toJulianDay") else str(value)


def _titles(features: Sequence[Any], fields: Sequence[str]) -> list[str]:
    """Each one's first name, label or code that is filled in. Its number is added where that is not unique."""
    ranked = [name for pattern in _NAMING for name in fields if re.search(pattern, name, re.IGNORECASE)]

    def named(feature: Any) -> str:
        texts = (feature[name] for name in ranked if not compat.is_null(feature[name]))
        return next(filter(None, (str(each).strip() for each in texts)), "")

    names = list(map(named, features))
    counts = Counter(names)
    return [
        name
        if name and counts[name] == 1
        else f"{name} (feature {each.id()})"
        if name
        else f"Feature {each.id()}"
        for name, each in zip(names, features)
    ]


def read_features(job: Job, frame: Frame, monitor: Monitor) -> tuple[Features | None, list[Any]]:
    """The polygons for `core`, and their QGIS features; None and nothing if not given."""
    reader = job.read.polygons("POLYGONS", frame)
    if reader is None:
        return None, []
    group = job.read.field_index("GROUP_FIELD", "POLYGONS")
    steps = monitor.steps(outlines=3, overlaps=1)
    outlines = reader.outlines(steps["outlines"])
    originals = [each.feature for each in outlines]
    features = Features(
        [each.shape for each in outlines],
        [each.area for each in outlines],
        [each.note for each in outlines],
        _titles(originals, reader.source.fields().names()),
        () if group is None else [_label(each[group]) for each in originals],
        reader.overlaps(outlines, steps["overlaps"]),
        lambda members: reader.union([outlines[n] for n in members]),
    )
    return features, originals


def read_stable(
    job: Job, frame: Frame, features: Features | None, data: Source, monitor: Monitor
) -> StableMask:
    """The masks, without the polygons unless they may count as stable. `data` shows where anything is known."""
    mask = job.read.stable(frame)
    if features is None or job.read.flag("POLYGONS_STABLE"):
        return mask
    return outside_measured(
        mask, features.measurable, job.read.source("POLYGONS").sourceName(), data, monitor
    )


def read_density(job: Job) -> Density | None:
    """`DENSITY` and `DENSITY_SIGMA`, if given."""
    read = job.read
    if not read.given("DENSITY"):
        if read.given("DENSITY_SIGMA") and not read.given("DENSITY_FIELD"):
            raise InputError("The density has a σ but no value. Give the density too, or neither.")
        return None
    density = Density(
        read.number("DENSITY"), read.number("DENSITY_SIGMA") if read.given("DENSITY_SIGMA") else 0
    )
    job.monitor.assume(
        f"The density is {density.value:g} ± {density.sigma:g} kg/m³ (1σ)."
        if density.sigma
        else f"The density of {density.value:g} kg/m³ is taken as exact, as it has no σ."
    )
    return density


def read_densities(job: Job, originals: Sequence[Any]) -> list[Density | None]:
    """One for each feature, from `DENSITY_FIELD` or else `DENSITY`; empty if neither is given."""
    common, index = read_density(job), job.read.field_index("DENSITY_FIELD", "POLYGONS")
    if index is None:
        return [common] * len(originals) if common else []
    sigma = job.read.number("DENSITY_SIGMA") if job.read.given("DENSITY_SIGMA") else 0.0
    found: list[Density | None] = []
    for feature in originals:
        try:
            found.append(common if compat.is_null(feature[index]) else Density(float(feature[index]), sigma))
        except (InputError, TypeError, ValueError):
            found.append(None)
    name = job.read.text("DENSITY_FIELD")
    job.monitor.assume(
        f"The densities in '{name}' are in kg/m³, " + (f"± {sigma:g} (1σ)." if sigma else "and exact.")
    )
    notes = tuple(
        (n, f"no mass: its density is {_label(originals[n][index])}")
        for n, each in enumerate(found)
        if not each
    )
    if notes:
        sentence = f"{len(notes):,} feature(s) get no mass, as '{name}' holds no usable density for them."
        job.monitor.doubt(Doubt("unmeasured", sentence, "Give it in kg/m³, such as 1600 for gravel.", notes))
    return found


def _typed_date(job: Job, name: str) -> str:
    """A model or a script may pass a date, not text."""
    value = job.read.parameters.get(name)
    if hasattr(value, "toJulianDay") or hasattr(value, "toMSecsSinceEpoch"):
        return str(value.toString("yyyy-MM-dd"))  # type: ignore[union-attr]
    return str(value) if hasattr(value, "isoformat") else job.read.text(name)


def read_reporting(job: Job) -> dict[str, Any]:
    """The `Options` of the polygon stage."""
    read = job.read
    dates = [_typed_date(job, name) for name in ("DEM_DATE", "REFERENCE_DATE")]
    newer = bool(read.algorithm.parameterDefinition("REFERENCE_IS_NEWER")) and read.flag("REFERENCE_IS_NEWER")
    return {
        "confidence": read.number("CONFIDENCE"),
        "drop_blunders": read.flag("DROP_BLUNDERS"),
        "voids": read.choice("VOIDS"),
        "outline_sigma": read.number("OUTLINE_SIGMA") if read.given("OUTLINE_SIGMA") else 0.0,
        "period": period(dates[0], dates[1], job.monitor, reference_is_newer=newer),
        "density": read_density(job),
    }


def read_terrain(job: Job, frame: Frame) -> Source | None:
    """`TERRAIN` on the frame, if given."""
    given = job.read.rasters("TERRAIN")
    return job.read.heights_on(frame) if given else None


def write_inventory(
    job: Job,
    inventory: Inventory,
    originals: Sequence[Any],
    terrain: Source | None,
    frame: Frame,
    monitor: Monitor,
) -> None:
    """`OUTPUT`, `OUTPUT_TOTALS`, `OUTPUT_FILLED` and `OUTPUT_BANDS`."""
    columns, steps = (
        inventory.columns(inventory.features),
        monitor.steps(columns=1, table=4, filled=1, bands=3),
    )
    steps["columns"].progress(1)

    def style(names: Mapping[str, str]) -> Style:
        return signed_style(names["dh_mean"], np.array(columns["dh_mean"]), ("Loss", "Gain"), names["signif"])

    with job.write.tables_under(steps["table"]):
        job.write.table("OUTPUT", columns, job.read.source("POLYGONS"), originals, KINDS, style)
    job.write.table("OUTPUT_TOTALS", inventory.total_columns(), kinds=KINDS)
    job.write.raster("OUTPUT_FILLED", inventory.measurer.filling.filled, frame, "difference", steps["filled"])
    if job.write.wanted("OUTPUT_BANDS") and terrain is not None:
        job.write.table("OUTPUT_BANDS", band_columns(inventory, terrain, steps["bands"]), kinds=KINDS)
    job.write.headline(inventory.headline)
    if inventory.totals[-1].pieces:
        job.monitor.info(inventory.budget(inventory.totals[-1]).advice)
