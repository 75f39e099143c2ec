"""`POLYGONS` as features to measure, and their results written back."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ...core.change.inventory import Features, Inventory
from ...core.runtime.monitor import Monitor
from ...layers import compat
from ...layers.frame import Frame
from ...layers.styles import Style, signed_style
from ..running.job import Job

_KINDS = {"signif": int, "note": str, "group": str}


def _label(value: Any) -> str:
    if compat.is_null(value):
        return "(no value)"
    return value.toString("yyyy-MM-dd") if hasattr(value, "toJulianDay") else str(value)


def read_features(job: Job, frame: Frame, monitor: Monitor) -> tuple[Features | None, list[Any]]:
    """The polygons for `core`, and their QGIS features; None and nothing if not given."""
    reader = job.read.polygons("POLYGONS", frame)
    if reader is None:
        return None, []
    group = job.read.field_index("GROUP_FIELD", "POLYGONS")
    outlines = reader.outlines(monitor)
    originals = [each.feature for each in outlines]
    titles = [name for name in reader.source.fields().names() if name.lower().startswith(("name", "nom"))]

    def title(feature: Any) -> str:
        named = titles and not compat.is_null(feature[titles[0]]) and str(feature[titles[0]]).strip()
        return f"{named} (feature {feature.id()})" if named else f"Feature {feature.id()}"

    features = Features(
        [each.shape for each in outlines],
        [each.area for each in outlines],
        [each.note for each in outlines],
        [title(each) for each in originals],
        () if group is None else [_label(each[group]) for each in originals],
        reader.overlaps(outlines),
        lambda members: reader.union([outlines[n] for n in members]),
    )
    return features, originals


def write_inventory(job: Job, inventory: Inventory, originals: Sequence[Any]) -> None:
    """`OUTPUT` and `OUTPUT_TOTALS`."""
    columns = inventory.columns(inventory.features)

    def style(names: Mapping[str, str]) -> Style:
        return signed_style(names["dh_mean"], np.array(columns["dh_mean"]), ("Loss", "Gain"), names["signif"])

    job.write.table("OUTPUT", columns, job.read.source("POLYGONS"), originals, _KINDS, style)
    totals = {"group": [row.name for row in inventory.totals], **inventory.columns(inventory.totals)}
    job.write.table("OUTPUT_TOTALS", totals, kinds=_KINDS)
    job.monitor.info(inventory.headline)
