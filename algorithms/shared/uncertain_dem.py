"""`DEM`, `MODEL`, `PRECISION` and their options: what every algorithm that propagates errors takes."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

from . import parameters as p

if TYPE_CHECKING:
    from ...core.grids.sources import Source
    from ...core.model.error_model import ErrorModel
    from ...core.propagation.ensemble import Ensemble
    from ...layers.frame import Frame
    from ...layers.units import Unit
    from ..running.job import Job

# The share of the progress bar that reading and checking the inputs takes.
CHECKED = 0.03
HELP = """
    Without a precision raster, every pixel has the model's variance. If the model says how precision varies with
    terrain, make that raster with 'Apply a model's precision to another DEM'. A model fitted to the difference of
    two DEMs holds the errors of both: if they are equally precise, tick the box that says so, and one DEM gets
    half the variance.
    """


class UncertainDem(NamedTuple):
    """The DEM with its errors, frame and vertical unit; the realisations asked for; if the model was halved."""

    ensemble: Ensemble
    frame: Frame
    unit: Unit
    realisations: int
    halved: bool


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
            False,
            "Halves the variance, of the precision raster too. A model file that says so is halved anyway, once.",
        ),
        p.number("REALISATIONS", "Number of realisations", realisations, least, tip=tip, whole=True),
        p.vertical_unit(),
        p.seed(),
    ]


def read_uncertain_dem(job: Job, for_means: bool = False) -> UncertainDem:
    """Read and check the inputs. `for_means` adds the variance of the model's outliers."""
    from ...core.propagation.ensemble import Ensemble, check_request

    model, raster, count = job.read.model(), job.read.heights("DEM"), job.read.integer("REALISATIONS")
    frame = job.read.frame(raster)
    check_request(frame.grid, count, raster.name)
    sigma, halved = (
        job.read.sigma("PRECISION", frame),
        model.same_precision or job.read.flag("SAME_PRECISION"),
    )
    if halved:
        model, sigma = _of_one_dem(job, model, sigma)
    else:
        job.monitor.info("All of the model's variance is taken as this DEM's.")
    if sigma is None and model.precision is not None and model.precision.predictors:
        job.monitor.warn(
            f"With no precision raster, every pixel has σ = {model.variance**0.5:.3g} m, although the model says "
            "how it varies. 'Apply a model's precision to another DEM' (applymodel) makes that raster."
        )
    model = model.for_means() if for_means else model
    ensemble = Ensemble(job.read.place(raster, frame), model, sigma, job.read.integer("SEED"))
    ensemble.check(job.monitor.part(0, CHECKED))
    return UncertainDem(ensemble, frame, raster.unit, count, halved)


def _of_one_dem(job: Job, model: ErrorModel, sigma: Source | None) -> tuple[ErrorModel, Source | None]:
    """Halve what describes the difference of two equally precise DEMs (Hugonnet et al. 2022, eq. 8)."""
    from ...core.grids.sources import multiplied
    from ...layers.tags import is_one_of_two

    job.monitor.info(
        "The model describes the difference of two equally precise DEMs: its variance is halved."
    )
    if sigma is not None and is_one_of_two(job.read.rasters("PRECISION")[0]):
        job.monitor.info(f"'{sigma.name}' describes one DEM already, and is used as it is.")
    elif sigma is not None:
        job.monitor.info(f"'{sigma.name}' is taken to describe the difference too, and is divided by √2.")
        sigma = multiplied(sigma, 0.5**0.5)
    return model.halved(), sigma
