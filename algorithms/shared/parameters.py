"""Short ways to declare parameters, and the ones that several algorithms share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterEnum,
    QgsProcessingParameterFeatureSink,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterFile,
    QgsProcessingParameterFileDestination,
    QgsProcessingParameterMultipleLayers,
    QgsProcessingParameterNumber,
    QgsProcessingParameterRasterDestination,
    QgsProcessingParameterRasterLayer,
    QgsProcessingParameterString,
)

from ...core import DEFAULT_SEED
from ...layers import compat

UNIT_OPTIONS = ("Automatic", "Metres", "Feet", "US survey feet", "Centimetres", "Millimetres", "Decimetres")


def explained(parameter: Any, text: str) -> Any:
    """The parameter with a tooltip, which `qgis_process help` and the reference show too."""
    parameter.setHelp(text)
    return parameter


def advanced(*parameters: Any) -> list[Any]:
    """The parameters, moved under "Advanced parameters"."""
    for parameter in parameters:
        parameter.setFlags(parameter.flags() | compat.ADVANCED)
    return list(parameters)


def raster(name: str, label: str, tip: str = "", *, optional: bool = False) -> Any:
    """A raster layer."""
    return explained(QgsProcessingParameterRasterLayer(name, label, optional=optional), tip)


def rasters(name: str, label: str, tip: str = "", *, optional: bool = True) -> Any:
    """Any number of raster layers."""
    return explained(
        QgsProcessingParameterMultipleLayers(name, label, compat.RASTER_SOURCE, optional=optional), tip
    )


def polygons(name: str, label: str, tip: str = "", *, optional: bool = False) -> Any:
    """A layer of polygons, or of closed lines."""
    return explained(
        QgsProcessingParameterFeatureSource(
            name, label, [compat.POLYGON_SOURCE, compat.LINE_SOURCE], optional=optional
        ),
        tip,
    )


def field(name: str, label: str, parent: str, tip: str = "") -> Any:
    """An optional field, of any type, of the layer parameter `parent`."""
    return explained(
        QgsProcessingParameterField(name, label, None, parent, compat.ANY_FIELD, optional=True), tip
    )


def number(  # noqa: PLR0913 - one for each property of the widget
    name: str,
    label: str,
    default: float | None,
    low: float | None = None,
    high: float | None = None,
    *,
    tip: str = "",
    optional: bool = False,
    whole: bool = False,
) -> Any:
    """A real number, or a `whole` one."""
    parameter = QgsProcessingParameterNumber(
        name, label, compat.INTEGER if whole else compat.DOUBLE, default, optional
    )
    if low is not None:
        parameter.setMinimum(low)
    if high is not None:
        parameter.setMaximum(high)
    if not whole:
        parameter.setMetadata({"widget_wrapper": {"decimals": 4}})
    return explained(parameter, tip)


def flag(name: str, label: str, tip: str = "", *, on: bool = False, optional: bool = False) -> Any:
    """A check box."""
    return explained(QgsProcessingParameterBoolean(name, label, on, optional), tip)


def text(name: str, label: str, tip: str = "") -> Any:
    """An optional line of text."""
    return explained(QgsProcessingParameterString(name, label, optional=True), tip)


def choice(
    name: str,
    label: str,
    options: Sequence[str],
    default: int | None = 0,
    tip: str = "",
    *,
    optional: bool = False,
) -> Any:
    """One of several options. Their order is public: add new ones at the end."""
    return explained(
        QgsProcessingParameterEnum(name, label, list(options), defaultValue=default, optional=optional), tip
    )


def model(label: str = "Error model", tip: str = "", *, optional: bool = False) -> Any:
    """`MODEL`: an error model file."""
    parameter = QgsProcessingParameterFile(
        "MODEL", label, optional=optional, fileFilter="Error models (*.json *.JSON);;All files (*.*)"
    )
    return explained(parameter, tip or "A .json file written by any algorithm here, or typed by hand.")


def precision(tip: str = "") -> Any:
    """`PRECISION`: an optional raster of total σ."""
    default = "Total error of each pixel. Without it, every pixel has the model's variance."
    return raster("PRECISION", "Precision raster (1σ)", tip or default, optional=True)


def predictors(tip: str = "") -> Any:
    """`PREDICTORS`: extra rasters that σ depends on."""
    default = (
        "Such as stereo correlation or land cover. One with few whole-number values is taken as classes. "
        "You are warned if the difference is biased with one."
    )
    return rasters("PREDICTORS", "Other rasters that precision depends on", tip or default)


def masks(
    unstable: str = "Terrain that may have changed", stable: str = "Terrain known to be stable"
) -> list[Any]:
    """`UNSTABLE`, `STABLE` and `STABLE_RASTER`. A stable pixel satisfies all that are given."""
    return [
        polygons(
            "UNSTABLE",
            unstable,
            "Glaciers, landslides, water, forest: left out of the error statistics.",
            optional=True,
        ),
        polygons(
            "STABLE",
            stable,
            "If given, only terrain inside these counts as stable.",
            optional=True,
        ),
        *advanced(
            raster(
                "STABLE_RASTER",
                "Stable terrain as a raster",
                "Non-zero is stable; zero and nodata are not.",
                optional=True,
            )
        ),
    ]


def vertical_unit(name: str = "VERTICAL_UNIT", of: str = "the DEM", *, optional: bool = False) -> Any:
    """An advanced override of a layer's vertical unit."""
    tip = "Automatic takes it from the band, else the vertical CRS, else the horizontal unit."
    return advanced(choice(name, f"Vertical unit of {of}", UNIT_OPTIONS, tip=tip, optional=optional))[0]


def confidence(*, optional: bool = False) -> Any:
    """`CONFIDENCE`, in per cent."""
    return number("CONFIDENCE", "Confidence level (%)", 95, 50, 99.9999, optional=optional)


def seed() -> Any:
    """`SEED`, advanced."""
    tip = "The same inputs and seed give the same result."
    return advanced(number("SEED", "Random seed", DEFAULT_SEED, 0, tip=tip, whole=True))[0]


def raster_output(name: str, label: str, *, by_default: bool = True) -> Any:
    """A raster to write. Its label becomes the layer's name."""
    return QgsProcessingParameterRasterDestination(name, label, optional=True, createByDefault=by_default)


def features_output(
    name: str, label: str, kind: Any = compat.TABLE_SOURCE, *, by_default: bool = True
) -> Any:
    """A vector layer to write; a table unless `kind` says otherwise."""
    return QgsProcessingParameterFeatureSink(name, label, kind, optional=True, createByDefault=by_default)


def model_output(label: str = "Error model") -> Any:
    """`OUTPUT_MODEL`."""
    return QgsProcessingParameterFileDestination(
        "OUTPUT_MODEL", label, "Error models (*.json)", optional=True
    )


def plot_output(label: str) -> Any:
    """`OUTPUT_PLOT`. As HTML it opens in the Results Viewer."""
    formats = "HTML files (*.html);;PNG images (*.png);;SVG images (*.svg);;PDF files (*.pdf)"
    return QgsProcessingParameterFileDestination("OUTPUT_PLOT", label, formats, optional=True)


def report_output(label: str = "Report", *, by_default: bool = True) -> Any:
    """`OUTPUT_REPORT`."""
    return QgsProcessingParameterFileDestination(
        "OUTPUT_REPORT", label, "HTML files (*.html)", optional=True, createByDefault=by_default
    )
