"""`DEM`, `MODEL`, `PRECISION` and their options: what every algorithm that propagates errors takes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from . import parameters as p

if TYPE_CHECKING:
    from ...core.propagation.ensemble import Ensemble
    from ...core.runtime.monitor import Monitor
    from ...layers.frame import Frame
    from ...layers.units import Unit
    from ..running.job import Job


HELP = """
    Without a precision raster, every pixel has the model's variance. If the model says how precision varies with
    terrain, make that raster with 'Apply a model's precision to another DEM'. A model fitted to the difference of
    two DEMs holds the errors of both: if they are equally precise, tick the box that says so, and one DEM gets
    half the variance. A model that was measured on other pixels is converted to these.
    """


class UncertainDem(NamedTuple):
    """The DEM with its errors, frame and vertical unit; the realisations asked for; the rest of the progress."""

    ensemble: Ensemble
    frame: Frame
    unit: Unit
    realisations: int
    monitor: Monitor


def dem_and_model() -> list[Any]:
    """`DEM` and `MODEL`."""
    return [p.raster("DEM", "DEM"), p.model()]


def error_options(realisations: int, least: int, tip: str) -> list[Any]:
    """`PRECISION`, `SAME_PRECISION` and `REALISATIONS`, then the advanced `VERTICAL_UNIT` and `SEED`."""
    return [
        p.precision(),
        p.flag(
            "SAME_PRECISION",
            "The model describes a difference of two equally precise DEMs",
            "Halves the variance, of the precision raster too. A model file that says so is halved anyway, once.",
        ),
        p.number("REALISATIONS", "Number of realisations", realisations, least, tip=tip, whole=True),
        p.vertical_unit(),
        p.seed(),
    ]


def read_uncertain_dem(job: Job, use: str, *, conditioned: bool = False) -> UncertainDem:
    """Read and check the inputs, for one of the values of `Use`. If `conditioned`, a correction counts."""
    from ...core.model.error_model import DEM
    from ...core.model.errors import Use
    from ...core.propagation.ensemble import Ensemble, check_request
    from ...layers.tags import subject_of
    from .error_inputs import errors_under, read_alignment, read_given

    steps, read = job.monitor.steps(errors=1, heights=2, work=97), job.read
    raster, count, equal = read.heights("DEM"), read.integer("REALISATIONS"), read.flag("SAME_PRECISION")
    frame = read.frame(raster)
    check_request(frame.grid, count, raster.name)
    subject, given = (not equal and subject_of(raster)) or DEM, read_given(read, frame, "DEM", equal=equal)
    data = read.place(raster, frame)
    # The others work some results out from the model alone, and so keep the wider errors.
    record = read_alignment(read, data, frame, given, "DEM") if conditioned and not equal else None
    if record and record.correction:
        job.monitor.info(f"'{raster.name}' was corrected, so it gets the errors that remain.")
    errors = errors_under(record, subject, data, given, Use(use), steps["errors"])
    ensemble = Ensemble.of_dem(errors, read.integer("SEED"), steps["heights"], record)
    return UncertainDem(ensemble, frame, raster.unit, count, steps["work"])
