"""`MODEL` and `PRECISION` as the errors of the raster being worked on, and how that raster was aligned."""

from __future__ import annotations

from ...core.grids.sources import Source
from ...core.grids.stable import StableMask
from ...core.model.error_model import DEM, DIFFERENCE, TERRAIN, ErrorModel
from ...core.model.errors import Errors, Given, Precision, Use, errors_for
from ...core.model.record import AlignmentRecord
from ...core.runtime.monitor import Monitor
from ...layers import tags
from ...layers.frame import Frame
from ..running.inputs import Inputs


def read_model(read: Inputs) -> ErrorModel | None:
    """`MODEL`, if given. Its caveats become warnings."""
    model = read.model()
    read.monitor.caveats(model.caveats if model and model.subject != TERRAIN else ())
    return model


def read_precision(read: Inputs, frame: Frame, name: str = "PRECISION") -> Precision | None:
    """A precision raster, if given, with what it says of itself."""
    sigma = read.sigma(name, frame)
    return None if sigma is None else tags.read_precision(read.rasters(name)[0], sigma)


def read_given(read: Inputs, frame: Frame, of: str, *, equal: bool = False) -> Given:
    """`MODEL` and `PRECISION`, for the raster parameter `of`."""
    model, precision, (raster,) = read_model(read), read_precision(read, frame), read.rasters(of)
    if model and model.support is None and tags.is_derived(raster) and not (precision and precision.derived):
        read.monitor.warn(
            f"'{raster.name}' was made by interpolating or averaging, and the model is taken to hold on its pixels.",
            "model-unsuited",
            "If it describes what they were made from, the error bars are wrong: use the model written with that DEM.",
        )
    return Given(model, precision, equal)


def difference_subject(read: Inputs) -> str:
    """Whose errors `DIFFERENCE` holds: as the user says, else as its tags do, else those of two DEMs."""
    tagged = None if read.given("SUBTRACT") else tags.subject_of(read.rasters("DIFFERENCE")[0])
    return (tagged or DIFFERENCE, DIFFERENCE, DEM)[read.choice("ERRORS_OF")]


def difference_errors(read: Inputs, difference: Source, frame: Frame, use: Use, monitor: Monitor) -> Errors:
    """The errors of `DIFFERENCE`."""
    return errors_for(
        difference_subject(read), difference, read_given(read, frame, "DIFFERENCE"), use, monitor
    )


def read_screened(read: Inputs, frame: Frame, alignment: AlignmentRecord | None) -> StableMask:
    """The masks, without what was screened out when `DIFFERENCE` was aligned, unless stable ground is declared."""
    mask = read.stable(frame)
    if mask.declared or alignment is None or alignment.left_out is None:
        return mask
    read.monitor.assume(
        "The water and change that were left out when the DEMs were aligned are left out here too."
    )
    return mask.without(alignment.left_out).held(frame.grid)


def read_alignment(
    read: Inputs, difference: Source, frame: Frame, model: ErrorModel | None
) -> AlignmentRecord | None:
    """How `DIFFERENCE` was aligned: by its own record, else by the model's if it is a copy that lost its tags."""
    (raster,), lent = read.rasters("DIFFERENCE"), model and model.alignment
    if tags.ALIGNMENT in raster.tags or not lent:
        return tags.read_alignment(raster, frame, read.monitor)
    if (record := lent.on(frame.georeference)).is_of(difference):
        read.monitor.info(
            f"'{raster.name}' is the difference that the model was fitted to, so it has that alignment."
        )
        return record
    read.monitor.warn(
        f"'{raster.name}' records no alignment, so its error bars are those of an unaligned difference.",
        "alignment-lost",
        "If it was aligned here, use it as it was written.",
    )
    return None
