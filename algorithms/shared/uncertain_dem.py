"""`DEM`, `MODEL`, `PRECISION` and their options: what every algorithm that propagates errors takes."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

from ...core.runtime.errors import InputError
from . import parameters as p

if TYPE_CHECKING:
    from ...core.grids.sources import Source
    from ...core.grids.units import Unit
    from ...core.model.error_model import ErrorModel
    from ...core.propagation.ensemble import Ensemble
    from ...core.runtime.monitor import Monitor
    from ...layers.frame import Frame
    from ..running.job import Job


REGIONS = ("Italy", "Spain", "Tunisia", "West Africa")
PRESETS = (*(f"SRTM 30 m, {region}" for region in REGIONS), "ASTER GDEM2")
# For the GDEM2 preset, where nothing more is known.
USUAL_STACK = 10

HELP = """

    Say how good the DEM is in one of three ways: a plain σ, RMSE or LE90, with the range over which errors are alike
    if you know it; a preset for SRTM or ASTER; or an error model. The log says what was assumed, and how much the range
    matters.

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


def preset(label: str, tip: str) -> Any:
    """An optional `PRESET`."""
    return p.choice("PRESET", label, PRESETS, None, tip, optional=True)


def dem_and_model() -> list[Any]:
    """`DEM`, and the three ways to say how good it is."""
    figures = "σ (standard deviation)", "RMSE", "LE90", "LE95"
    reach = "The distance over which errors are alike; 0 for none. If empty, ten pixels are assumed, with a warning."
    return [
        p.raster("DEM", "DEM"),
        p.number("SIGMA", "Its vertical accuracy (m)", None, 0, tip="Such as 0.15 for 15 cm.", optional=True),
        p.choice("SIGMA_KIND", "That figure is its", figures, optional=True),
        p.number("RANGE", "Range of its errors (m)", None, 0, tip=reach, optional=True),
        preset("Or a preset", "As in 'Define an error model'. Take the most similar region."),
        p.model("Or an error model", optional=True),
    ]


def _stated(job: Job, data: Source) -> ErrorModel | None:
    """The model that `SIGMA` or `PRESET` stands for, if either is given."""
    import numpy as np

    from ...core.model import presets
    from ...core.model.stated import FIGURES, stated_model
    from ...core.statistics.sampling import sample

    read, monitor = job.read, job.monitor
    ways = [
        words
        for name, words in (("SIGMA", "an accuracy"), ("PRESET", "a preset"), ("MODEL", "an error model"))
        if read.given(name)
    ]
    if len(ways) > 1:
        raise InputError(f"For '{data.name}', both {ways[0]} and {ways[1]} were given. Give only one.")
    if read.given("SIGMA"):
        if read.given("PRECISION"):
            monitor.warn(
                "The precision raster gives each pixel's σ, so only the range is taken from you.", "unused"
            )
        reach = read.number("RANGE") if read.given("RANGE") else None
        return stated_model(
            read.number("SIGMA"), list(FIGURES)[read.choice("SIGMA_KIND")], reach, data.grid, monitor
        )
    if read.given("RANGE"):
        monitor.warn("The range is not used: it goes with a plain accuracy alone.", "unused")
    if not read.given("PRESET"):
        return None
    if (number := read.choice("PRESET")) < len(REGIONS):
        model = presets.srtm_model(REGIONS[number])
        more = f"It is for {model.provenance['valid']}"
    else:
        heights = sample(data, 0, monitor.still())[1]
        height = float(np.nanmean(heights)) if np.isfinite(heights).any() else 0.0
        model, more = (
            replace(presets.gdem2_model(USUAL_STACK, height), precision=None),
            f"That is for {USUAL_STACK} stacked pairs, at {height:.0f} m",
        )
    monitor.assume(
        f"The errors are those of the preset {PRESETS[number]}: σ = {model.variance**0.5:.3g} m. {more}."
    )
    monitor.caveats(model.caveats)
    return model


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

    read = job.read
    raster, count, equal = read.heights("DEM"), read.integer("REALISATIONS"), read.flag("SAME_PRECISION")
    steps = job.monitor.steps(errors=1, heights=2 * bool(count), work=min(8 + 4 * count, 97))
    frame = read.frame(raster)
    check_request(frame.grid, count, raster.name)
    subject, given = (not equal and subject_of(raster)) or DEM, read_given(read, frame, "DEM", equal=equal)
    data = read.place(raster, frame)
    given = replace(given, model=_stated(job, data) or given.model)
    if given.model is None and not (given.precision and given.precision.model):
        raise InputError(
            f"Nothing says how good '{data.name}' is. Give its accuracy, a preset or an error model."
        )
    # The others work some results out from the model alone, and so keep the wider errors.
    record = read_alignment(read, data, frame, given, "DEM") if conditioned and not equal else None
    if record and record.correction:
        job.monitor.info(f"'{raster.name}' was corrected, so it gets the errors that remain.")
    errors = errors_under(record, subject, data, given, Use(use), steps["errors"])
    ensemble = Ensemble.of_dem(errors, read.integer("SEED"), steps["heights"], record, drawn=count > 0)
    return UncertainDem(ensemble, frame, raster.unit, count, steps["work"])
