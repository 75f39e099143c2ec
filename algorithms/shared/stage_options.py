"""Options that `analyse` shares with the single stages: their parameters, and how they are read."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from ...core.runtime.errors import InputError
from ...layers import compat
from . import parameters as p

if TYPE_CHECKING:
    from ...core.alignment.pair import AlignOptions
    from ...core.estimation.correlation import CorrelationOptions
    from ...core.grids.sources import Source
    from ...core.grids.units import Unit
    from ...core.runtime.monitor import Monitor
    from ...layers.frame import Frame
    from ..running.job import Job


def pair() -> list[Any]:
    """`DEM`, `REFERENCE` and which is newer."""
    return [
        p.raster("DEM", "Newer DEM (is aligned)"),
        p.raster(
            "REFERENCE", "Older DEM (the reference; stays in place)", "Change is the DEM minus the reference."
        ),
        *p.advanced(
            p.flag(
                "REFERENCE_IS_NEWER",
                "The reference is the newer one",
                "Turns the difference round, so that loss is negative.",
            )
        ),
    ]


def alignment() -> list[Any]:
    """The advanced options of alignment."""
    return p.advanced(
        p.flag(
            "AUTO_STABLE",
            "Leave water, vegetation and change out of the stable terrain",
            "Terrain that you give as known to be stable is kept, with a warning if it looks otherwise.",
            on=True,
            optional=True,
        ),
        p.flag("SHIFT", "Correct a horizontal shift", on=True),
        p.flag("TILT", "Correct a tilt", on=True),
        p.flag(
            "OFFSET",
            "Correct a vertical offset",
            "Untick to keep the heights as surveyed. No tilt or other error of height is corrected then.",
            on=True,
        ),
        p.flag(
            "SYSTEMATIC",
            "Correct other systematic errors",
            "A turn and scale, a dome, biases with height and curvature, waves and stripes. Each is removed "
            "only if it predicts withheld stable ground better.",
            on=True,
            optional=True,
        ),
    )


def pair_units() -> list[Any]:
    """The two DEMs' vertical units, advanced."""
    return [p.vertical_unit(), p.vertical_unit("REFERENCE_VERTICAL_UNIT", "the reference")]


def polygons_stable() -> Any:
    """`POLYGONS_STABLE`, advanced."""
    tip = "For a test on ground that did not change, or polygons that cover the scene."
    return p.advanced(p.flag("POLYGONS_STABLE", "The polygons may count as stable", tip, optional=True))[0]


def remove_correlated() -> Any:
    """`REMOVE_CORRELATED`, advanced."""
    tip = (
        "Carries the error that stable ground shows into the polygons and takes it off, if that helps on withheld "
        "patches."
    )
    return p.advanced(p.flag("REMOVE_CORRELATED", "Remove correlated error", tip, on=True, optional=True))[0]


def read_pair(job: Job) -> tuple[Source, Source, Frame, Unit]:
    """The DEM and the reference on one frame, the frame, and the DEM's own vertical unit."""
    job.read.overlapping("DEM", "REFERENCE")
    dem, reference = job.read.heights("DEM"), job.read.heights("REFERENCE", "REFERENCE_VERTICAL_UNIT")
    frame = job.read.frame(reference, dem)
    return job.read.place(dem, frame), job.read.place(reference, frame), frame, dem.unit


def difference() -> Any:
    """`DIFFERENCE`."""
    return p.raster(
        "DIFFERENCE",
        "Elevation difference",
        "Best as 'Align two DEMs' wrote it: it then records the alignment.",
    )


def errors_of() -> Any:
    """`ERRORS_OF`, advanced."""
    options = "Automatic", "Two DEMs", "One DEM (the other surface is exact)"
    tip = "A model of one DEM is doubled for two. Automatic takes two, unless the raster is a DEM made here."
    return p.advanced(
        p.choice("ERRORS_OF", "The difference holds the errors of", options, tip=tip, optional=True)
    )[0]


def read_alignment_options(job: Job) -> AlignOptions:
    """The options of `pair` and `alignment`, and the seed."""
    from ...core.alignment.pair import AlignOptions

    flags = {
        name: job.read.flag(name.upper())
        for name in ("shift", "tilt", "offset", "reference_is_newer", "auto_stable", "systematic")
        if job.read.algorithm.parameterDefinition(name.upper())
    }
    return AlignOptions(**flags, seed=job.read.integer("SEED"))


def read_difference(job: Job) -> tuple[Source, Frame]:
    """`DIFFERENCE` in metres, and its frame."""
    raster = job.read.heights("DIFFERENCE")
    frame = job.read.frame(raster)
    return job.read.place(raster, frame), frame


def same_precision() -> Any:
    """`SAME_PRECISION`, for the stages that measure precision."""
    tip = (
        "Tick if both come from the same sensor and processing. The precision raster is then that of one DEM: "
        "the difference's divided by √2. Error bars of change stay the same."
    )
    return p.flag("SAME_PRECISION", "The two DEMs are equally precise", tip)


def correlation() -> list[Any]:
    """The advanced options of the variogram and its fit."""
    return p.advanced(
        p.choice("ESTIMATOR", "Variogram estimator", ("Dowd (robust)", "Matheron", "Cressie–Hawkins")),
        p.number("COMPONENTS", "Number of components (0 for automatic)", 0, 0, 4, whole=True),
        p.text(
            "SHAPES",
            "Component shapes, shortest range first",
            "Such as 'gaussian, spherical'. Choose from nugget, gaussian, exponential and spherical. "
            "Empty for automatic.",
        ),
        p.number(
            "EXTRA_RANGE", "Added long range (m)", None, 0, optional=True,
            tip="A correlation that you know of but the scene is too small to show, such as a satellite's swath.",
        ),
        p.number("EXTRA_SIGMA", "σ of the added long range (m)", None, 0, optional=True),
    )  # fmt: skip


def read_correlation(job: Job) -> CorrelationOptions:
    """The options of `correlation`."""
    from ...core.estimation.correlation import CorrelationOptions
    from ...core.model.components import Component
    from ...core.statistics.robust import ESTIMATORS

    range_, sigma = (
        job.read.number(name) if job.read.given(name) else 0 for name in ("EXTRA_RANGE", "EXTRA_SIGMA")
    )
    if bool(range_) != bool(sigma):
        raise InputError("An added long range needs both its range and its σ. Give both, or neither.")
    return CorrelationOptions(
        ESTIMATORS[job.read.choice("ESTIMATOR")],
        job.read.integer("COMPONENTS"),
        tuple(job.read.text("SHAPES").lower().replace(",", " ").replace(";", " ").replace("+", " ").split()),
        Component("spherical", range_, sigma**2, scaled=False, in_precision=0.0) if range_ else None,
    )


def drop_blunders() -> Any:
    """`DROP_BLUNDERS`, advanced."""
    tip = "Clouds, spikes and other patches over 80 m high with sheer sides. Pits, slides and buildings stay."
    return p.advanced(p.flag("DROP_BLUNDERS", "Treat blunders in the polygons as voids", tip, optional=True))[
        0
    ]


def stable_output() -> Any:
    """`OUTPUT_STABLE`."""
    return p.raster_output("OUTPUT_STABLE", "Stable ground, and what was left out", by_default=False)


def write_stable(job: Job, classes: Source, frame: Frame, monitor: Monitor) -> None:
    """`OUTPUT_STABLE`, which says what its values mean."""
    from ...layers.tags import CLASSES

    job.write.raster("OUTPUT_STABLE", classes, frame, "ground", monitor, "")
    job.write.tag("OUTPUT_STABLE", CLASSES)


def group_field() -> Any:
    """`GROUP_FIELD`."""
    return p.field(
        "GROUP_FIELD", "Field to group totals by", "POLYGONS", "Each of its values gets a row in the totals."
    )


def dates() -> list[Any]:
    """`DEM_DATE` and `REFERENCE_DATE`."""
    tip = "With both dates, you get rates. Type 2020-09-01, 1 Sep 2020 or the like; a year alone widens the error bar."
    return [
        p.text("DEM_DATE", "Date of the DEM", tip),
        p.text("REFERENCE_DATE", "Date of the reference", tip),
    ]


def density(tip: str) -> list[Any]:
    """`DENSITY` and `DENSITY_SIGMA`."""
    shared = "It is common to all polygons, and does not average away in totals."
    return [
        p.number("DENSITY", "Density (kg/m³)", None, tip=tip, optional=True),
        p.number("DENSITY_SIGMA", "σ of the density (kg/m³)", None, tip=shared, optional=True),
    ]


def reporting(terrain: str) -> list[Any]:
    """The options for mass, outlines and voids. `terrain` is the tip of `TERRAIN`."""
    ways = "Fill by height and kriging", "Fill with the polygon's mean", "Leave out of the volume"
    return [
        *density("Gives tonnes, and with dates metres of water a year. For glaciers, use 850 ± 60 (Huss 2013)."),
        p.number(
            "OUTLINE_SIGMA", "σ of the outlines' position (m)", None, 0, optional=True,
            tip="Adds the change that a misplaced outline would take in or miss. Half a pixel of the image that it "
            "was drawn on is usual.",
        ),
        p.choice("VOIDS", "Voids in the polygons", ways, tip="The error bars cover the filling.", optional=True),
        p.raster("TERRAIN", "DEM to fill voids by height", terrain, optional=True),
        p.vertical_unit("TERRAIN_VERTICAL_UNIT", "the DEM to fill voids by", optional=True),
    ]  # fmt: skip


def polygon_outputs() -> list[Any]:
    """`OUTPUT` and `OUTPUT_TOTALS`."""
    return [
        p.features_output("OUTPUT", "Change by polygon", compat.POLYGON_SOURCE),
        p.features_output("OUTPUT_TOTALS", "Total change"),
    ]


def void_outputs() -> list[Any]:
    """`OUTPUT_FILLED` and `OUTPUT_BANDS`."""
    return [
        p.raster_output("OUTPUT_FILLED", "Difference with voids filled (m)", by_default=False),
        p.features_output("OUTPUT_BANDS", "Change by height band", by_default=False),
    ]


def level(label: str) -> Any:
    """An optional `LEVEL`."""
    return p.number("LEVEL", label, None, optional=True)


def level_unit(*, optional: bool = True) -> Any:
    """`LEVEL_IN_DEM_UNIT`, advanced."""
    label = "The level is in the DEM's vertical unit, not metres"
    return p.advanced(p.flag("LEVEL_IN_DEM_UNIT", label, optional=optional))[0]


def read_level(job: Job, unit: Unit) -> float:
    """`LEVEL` in metres."""
    level = job.read.number("LEVEL")
    if job.read.flag("LEVEL_IN_DEM_UNIT"):
        return level * unit.metres
    if unit.metres != 1 and level:
        job.monitor.warn(
            f"The level is read as {level:g} m, which is {level / unit.metres:g} in the DEM's unit ({unit.name}).",
            "scale-unknown",
            "If you typed it in that unit, say so in the advanced parameters.",
        )
    return level
