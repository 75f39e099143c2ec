"""`MODEL` and `PRECISION` as the errors of the raster being worked on, and how that raster was aligned."""

from __future__ import annotations

from dataclasses import replace

from ...core.grids.sources import Source, held
from ...core.grids.stable import StableMask
from ...core.model.error_model import DEM, DIFFERENCE, TERRAIN, ErrorModel
from ...core.model.errors import Errors, Given, Precision, Use, errors_for
from ...core.model.record import AlignmentRecord
from ...core.model.remaining import Remaining
from ...core.runtime.errors import InputError
from ...core.runtime.monitor import Monitor
from ...layers import tags
from ...layers.frame import Frame
from ...layers.placement import own_frame
from ..running.inputs import Inputs


def read_model(read: Inputs) -> ErrorModel | None:
    """`MODEL`, if given. Its caveats become warnings."""
    model = read.model()
    read.monitor.caveats(model.caveats if model and model.subject != TERRAIN else ())
    return model


def read_precision(read: Inputs, frame: Frame, name: str = "PRECISION") -> Precision | None:
    """A precision raster, if given, with what it says of itself. A corrected one is read as it was before."""
    if not read.rasters(name):
        return None
    (raster,) = read.rasters(name)
    remaining = Remaining.of(
        tags.read_alignment(raster, own_frame(raster), read.monitor.quiet(), tags.RECORD)
    )
    if tags.RECORD in raster.tags and remaining is None:
        raise InputError(
            f"'{raster.name}' holds a record, but is not the σ of a corrected difference in its own CRS. Use that "
            "raster as it was written, or the one from '2. Map precision'."
        )

    def before(sigma: Source) -> Source:
        return remaining.before(tags.read_precision(raster, sigma)).sigma if remaining else sigma

    sigma = read.sigma(name, frame, before if remaining else None)
    return (
        replace(tags.read_precision(raster, sigma), record=remaining.record if remaining else None)
        if sigma
        else None
    )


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


def difference_errors(
    read: Inputs, difference: Source, frame: Frame, use: Use, monitor: Monitor
) -> tuple[Errors, AlignmentRecord | None]:
    """The errors of `DIFFERENCE` before any correction, and the record of what was done to it."""
    given = read_given(read, frame, "DIFFERENCE")
    record = None if read.given("SUBTRACT") else read_alignment(read, difference, frame, given)
    return errors_under(record, difference_subject(read), difference, given, use, monitor), record


def errors_under(
    record: AlignmentRecord | None, subject: str, data: Source, given: Given, use: Use, monitor: Monitor
) -> Errors:
    """`errors_for`, of a raster that may have been corrected: its errors before that."""
    remaining = Remaining.of(record)
    errors = errors_for(
        subject, data, remaining.completed(given, monitor) if remaining else given, use, monitor
    )
    if remaining and not remaining.rests_on(errors):
        monitor.warn(
            f"'{data.name}' was corrected under another error model. Yours gives the errors that remain.",
            "model-converted",
            "If yours is the better one, give it to 'Remove correlated error' (correct) too.",
        )
    return errors


def as_aligned(
    difference: Source, record: AlignmentRecord | None, monitor: Monitor
) -> tuple[Source, AlignmentRecord | None]:
    """With any correlated error put back, since stable ground that was corrected with itself shows too little."""
    if record is None or record.correction is None:
        return difference, record
    monitor.info(f"'{difference.name}' was corrected. Its correlated error is put back for this step.")
    restored = held(record.restored(difference), monitor.still())
    return restored, record.before_correction(restored)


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
    read: Inputs, difference: Source, frame: Frame, given: Given, of: str = "DIFFERENCE"
) -> AlignmentRecord | None:
    """How the raster was aligned: by its own record, else by a `given` one if it is a copy that lost its tags."""
    (raster,) = read.rasters(of)
    lent = [
        each
        for each in (given.model and given.model.alignment, given.precision and given.precision.record)
        if each
    ]
    if tags.ALIGNMENT in raster.tags or not lent:
        return tags.read_alignment(raster, frame, read.monitor)
    for record in (each.on(frame.georeference) for each in lent):
        if record.is_of(difference):
            read.monitor.info(
                f"'{raster.name}' is the difference that the model was fitted to, so it has that alignment."
            )
            return record
    if of == "DIFFERENCE":
        read.monitor.warn(
            f"'{raster.name}' records no alignment, so its error bars are those of an unaligned difference.",
            "alignment-lost",
            "If it was aligned here, use it as it was written.",
        )
    return None
