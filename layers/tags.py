"""What our rasters say about themselves in their metadata, so that chained stages agree."""

from __future__ import annotations

import json

from ..core.model.record import AlignmentRecord
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from .frame import Frame
from .raster import Raster

ALIGNMENT = "DEM_UNCERTAINTY_ALIGNMENT"
# On a precision raster: σ is of one of two equally precise DEMs, so their difference has √2 times it.
ONE_OF_TWO = {"DEM_UNCERTAINTY_SIGMA_OF": "one of two equally precise DEMs"}


def is_one_of_two(raster: Raster) -> bool:
    """Whether a precision raster has been divided by √2 already."""
    return ONE_OF_TWO.items() <= raster.tags.items()


def alignment_tags(record: AlignmentRecord, frame: Frame) -> dict[str, str]:
    """The metadata of an aligned difference."""
    content = {**record.on(frame.georeference).to_dict(), "crs": frame.crs.authid()}
    return {ALIGNMENT: json.dumps(content, separators=(",", ":"))}


def read_alignment(raster: Raster, frame: Frame, monitor: Monitor) -> AlignmentRecord | None:
    """The alignment that made this difference, in the frame's pixels; None if it does not say."""
    if ALIGNMENT not in raster.tags:
        return None
    try:
        content = json.loads(raster.tags[ALIGNMENT])
        record = AlignmentRecord.from_dict(content)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The alignment record in '{raster.name}' is damaged. Align the DEMs again."
        ) from error
    if content.get("crs") and content["crs"] != frame.crs.authid():
        monitor.warn(
            f"'{raster.name}' was reprojected after alignment, so the alignment's own error is left out of "
            "the error bars. Use the difference as it was written."
        )
        return None
    return record.on(frame.georeference)
