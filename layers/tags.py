"""What our rasters say about themselves in their metadata, so that chained stages agree."""

from __future__ import annotations

import json

import numpy as np
from qgis.core import QgsCoordinateReferenceSystem, QgsCoordinateTransformContext

from ..core.grids.sources import Source
from ..core.grids.stable import Ground
from ..core.model.error_model import DEM, DIFFERENCE, ErrorModel
from ..core.model.errors import Precision
from ..core.model.file import bare_dict, model_from_dict, support_from_json, support_to_json
from ..core.model.record import AlignmentRecord
from ..core.model.support import POINT, Support
from ..core.runtime.errors import InputError
from ..core.runtime.monitor import Monitor
from .frame import Frame
from .placement import own_frame
from .raster import Raster
from .reprojection import reproject

ALIGNMENT = "DEM_UNCERTAINTY_ALIGNMENT"
# The same record on a raster that is no difference: an aligned DEM, or the σ of a corrected difference.
RECORD = "DEM_UNCERTAINTY_RECORD"
SUBJECT, SUPPORT, MODEL = "DEM_UNCERTAINTY_SUBJECT", "DEM_UNCERTAINTY_SUPPORT", "DEM_UNCERTAINTY_MODEL"
# On a raster of stable ground: what its values mean. Only the first is stable.
CLASSES = {"DEM_UNCERTAINTY_CLASSES": "; ".join(f"{each.value}: {each.words}" for each in Ground)}
DERIVED = {"DEM_UNCERTAINTY_DERIVED": "interpolated or averaged"}
# On a precision raster: σ is of one of two equally precise DEMs, so their difference has √2 times it.
ONE_OF_TWO = {"DEM_UNCERTAINTY_SIGMA_OF": "one of two equally precise DEMs"}


def subject_of(raster: Raster) -> str | None:
    """Whether a raster says that it is, or gives the σ of, one DEM or a difference."""
    if ONE_OF_TWO.items() <= raster.tags.items():
        return DEM
    stated = raster.tags.get(SUBJECT, DIFFERENCE if ALIGNMENT in raster.tags else "").strip().lower()
    return stated if stated in (DEM, DIFFERENCE) else None


def is_derived(raster: Raster) -> bool:
    """Whether it is a DEM that was interpolated or averaged here, or the σ of one."""
    return DERIVED.items() <= raster.tags.items()


def subject_tags(subject: str | None, support: Support | None) -> dict[str, str]:
    """The metadata that says those two things, as far as they are known."""
    stated = {SUBJECT: subject, SUPPORT: support and json.dumps(support_to_json(support))}
    return {key: value for key, value in stated.items() if value}


def precision_tags(precision: Precision, frame: Frame) -> dict[str, str]:
    """The metadata of a precision raster."""
    tags = {
        **subject_tags(precision.subject, precision.support),
        **(ONE_OF_TWO if precision.one_of_two else {}),
        **(record_tags(precision.record, frame) if precision.record else {}),
    }
    return {**tags, **model_tags(precision.model)}


def model_tags(model: ErrorModel | None) -> dict[str, str]:
    """The metadata by which a precision raster holds the covariance that goes with it."""
    return {MODEL: json.dumps(bare_dict(model))} if model else {}


def read_precision(raster: Raster, sigma: Source) -> Precision:
    """What those tags say of a raster that is read as `sigma`."""
    try:
        support = support_from_json(json.loads(raster.tags.get(SUPPORT, '"unknown"')))
        model = model_from_dict(json.loads(raster.tags[MODEL])) if MODEL in raster.tags else None
    except ValueError as error:
        raise InputError(
            f"The metadata of '{raster.name}' is damaged ({error}). Make that raster again."
        ) from error
    pixel, one_of_two = Support.of(own_frame(raster).grid), ONE_OF_TWO.items() <= raster.tags.items()
    return Precision(
        sigma,
        pixel,
        subject_of(raster),
        None if support == POINT else support,
        one_of_two,
        model,
        is_derived(raster),
    )


def _crs_text(crs: QgsCoordinateReferenceSystem) -> str:
    """Its code, unless it has none that another computer would know."""
    known = crs.authid() and not crs.authid().startswith("USER")
    return str(crs.authid() if known or not crs.isValid() else f"WKT:{crs.toWkt()}")


def _is_same_map(recorded: QgsCoordinateReferenceSystem, frame: Frame) -> bool:
    """Whether the frame's coordinates mean the same places in this CRS, whatever its name and vertical part."""
    x, y = frame.to_map(np.array([0.0, frame.cols]), np.array([0.0, frame.rows]))
    cols, rows = frame.to_pixels(*reproject(x, y, frame.crs, recorded, QgsCoordinateTransformContext()))
    return bool(np.hypot(cols - (0, frame.cols), rows - (0, frame.rows)).max() < 0.1)


def record_tags(record: AlignmentRecord, frame: Frame, key: str = RECORD) -> dict[str, str]:
    """The metadata by which a raster holds a record."""
    content = {**record.on(frame.georeference).to_dict(), "crs": _crs_text(frame.crs)}
    return {key: json.dumps(content, separators=(",", ":"))}


def alignment_tags(record: AlignmentRecord | None, frame: Frame) -> dict[str, str]:
    """The metadata of an aligned difference."""
    return {SUBJECT: DIFFERENCE, **(record_tags(record, frame, ALIGNMENT) if record else {})}


def read_alignment(
    raster: Raster, frame: Frame, monitor: Monitor, key: str = ALIGNMENT
) -> AlignmentRecord | None:
    """The alignment that made this difference, in the frame's pixels; None if it does not say."""
    if key not in raster.tags:
        return None
    try:
        content = json.loads(raster.tags[key])
        record = AlignmentRecord.from_dict(content)
    except (KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The alignment record in '{raster.name}' is damaged. Align the DEMs again."
        ) from error
    if not _is_same_map(QgsCoordinateReferenceSystem(str(content.get("crs", ""))), frame):
        monitor.warn(
            f"'{raster.name}' was reprojected after alignment, so the alignment's own error is left out of the "
            "error bars.",
            "alignment-lost",
            "Use the difference as it was written.",
        )
        return None
    return record.on(frame.georeference)
