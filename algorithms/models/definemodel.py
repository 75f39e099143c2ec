"""`definemodel`: an error model from a preset or a typed table."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Any

from qgis.core import QgsProcessingParameterMatrix

from ...core.runtime.errors import InputError
from ...layers import compat
from ..running.base import Algorithm
from ..shared import parameters as p
from ..shared.uncertain_dem import REGIONS, preset

if TYPE_CHECKING:
    from ...core.model.components import Component
    from ...core.model.error_model import ErrorModel
    from ..running.job import Job

COLUMNS = ("Shape", "Range (m)", "Variance (m²)", "Scaled (yes or no)")
SUBJECTS = {
    "Unstated": None,
    "The errors of one DEM": "dem",
    "The errors of a difference": "difference",
    "The errors of survey points": "points",
    "The terrain itself": "terrain",
}
ANSWERS = ("yes", "no", "true", "false")


class DefineModel(Algorithm):
    """Writes a model file without any data."""

    key = "definemodel"
    title = "Define an error model (SRTM, ASTER or your own)"
    topic = "models"
    help = """
    Writes an error model from a published preset or from a table that you type, for a DEM with nothing to compare to.

    The SRTM presets are from table 1 of Rougier (2016), 'Quantifying and using spatial errors in the SRTM 30m DEM',
    fitted to GPS tracks in four regions. One pixel's σ is 3.4 m in Italy, 3.5 m in Spain, 2.0 m in Tunisia and 2.2 m
    in West Africa; elsewhere, take the most similar. They hold for 30 m pixels and distances up to 3 km. They leave
    out the long undulations of about 2 m from the shuttle's mast, and know nothing of slope, forest, buildings,
    snow or filled voids, so expect larger errors there. On coarser SRTM, they are averaged as its pixels were.

    The ASTER GDEM2 preset is from equations 16 and 17 of Uss and others, who estimated it from the DEM alone. Give
    the typical stack count (the NUM layer, 1 to 50) and height of your area. It is fine-scale noise only, measured
    on 90 m pixels in version 2: no bias, cloud artefacts or long-range errors. Under 20 stacked pairs, runway
    surveys found up to twice its variance. With the NUM layer, 'Apply a model's precision to another DEM' maps σ.

    Or leave the preset empty and type one row per component: its shape (nugget, gaussian, exponential or
    spherical), its range in metres (0 for a nugget), its variance in m² (σ squared), and whether it follows a
    precision raster (yes, if left empty). On the command line: gaussian,30,2.4,yes,spherical,3900,0.1,no
    """

    def parameters(self) -> list[Any]:
        table = QgsProcessingParameterMatrix(
            "COMPONENTS", "Or your own components", 1, headers=list(COLUMNS), optional=True
        )
        return [
            preset("Preset", "Leave it empty to type your own components."),
            p.explained(table, f"One row each: {', '.join(COLUMNS).lower()}."),
            p.choice(
                "SUBJECT",
                "Your components describe",
                list(SUBJECTS),
                optional=True,
                tip="Unstated, they describe whatever they are used on.",
            ),
            p.number(
                "PIXEL_SIZE",
                "Pixel size that they hold on (m)",
                None,
                0,
                optional=True,
                tip="With it, they are converted for rasters with other pixels.",
            ),
            p.number(
                "STACK_COUNT", "Stack count (ASTER GDEM2 only)", 10, 1, tip="The number of stereo pairs."
            ),
            p.number(
                "HEIGHT",
                "Height in metres (ASTER GDEM2 only)",
                0,
                -500,
                9000,
                tip="Of the area, above sea level.",
            ),
            p.model_output(),
            p.plot_output("Variogram and correlation"),
        ]

    def work(self, job: Job) -> None:
        model = _model(job)
        caption = f"One pixel's σ is {model.variance**0.5:.3g} m."
        job.monitor.info(
            f"{model.provenance.get('preset', 'Typed model')}: {caption[0].lower()}{caption[1:]}"
        )
        job.monitor.caveats(model.caveats)
        job.write.model(model)
        if job.write.wanted("OUTPUT_PLOT"):
            from ...report.propagation import model_figure

            job.write.plot(
                model_figure(model), f"{caption} Errors are correlated as far as the variogram rises."
            )


def _model(job: Job) -> ErrorModel:
    from ...core.model import presets
    from ...core.model.error_model import POINTS, TERRAIN, ErrorModel
    from ...core.model.support import POINT, Support

    rows, subject, size = (
        _rows(job),
        list(SUBJECTS.values())[job.read.choice("SUBJECT")],
        job.read.number("PIXEL_SIZE"),
    )
    if bool(rows) == job.read.given("PRESET"):
        found = (
            "Both a preset and a table of components were" if rows else "Neither a preset nor components were"
        )
        raise InputError(f"{found} given. Give one of the two.")
    if rows:
        components = tuple(_component(row, number) for number, row in enumerate(rows, 1))
        support = (
            POINT if subject in (POINTS, TERRAIN) else Support(size, size, nominal=True) if size else None
        )
        return ErrorModel(components, subject=subject, support=support)
    if subject or size:
        raise InputError("A preset has its own subject and pixel size. Leave those two empty.")
    if job.read.choice("PRESET") < len(REGIONS):
        return presets.srtm_model(REGIONS[job.read.choice("PRESET")])
    stacked, height = job.read.number("STACK_COUNT"), job.read.number("HEIGHT")
    job.monitor.info(f"The stack count is {stacked:g} and the height {height:g} m.")
    if stacked > presets.MOST_STACKED:
        job.monitor.warn(
            f"The GDEM2 model was fitted to stack counts up to {presets.MOST_STACKED}, not {stacked:g}.",
            "model-unsuited",
            "Give a lower count.",
        )
    return presets.gdem2_model(stacked, height)


def _rows(job: Job) -> list[list[str]]:
    """The table's rows. QGIS gives one flat list of cells, so each word that is no answer starts a row."""
    read = job.read
    cells = read.parameters["COMPONENTS"] if read.given("COMPONENTS") else []
    if not isinstance(cells, list):
        cells = read.algorithm.parameterAsMatrix(read.parameters, "COMPONENTS", read.context)
    rows: list[list[str]] = []
    for cell in (each for item in cells for each in (item if isinstance(item, (list, tuple)) else [item])):
        text = "" if compat.is_null(cell) else str(cell).strip()
        if (text[:1].isalpha() and text.lower() not in (*ANSWERS, "nan", "inf")) or (text and not rows):
            rows.append([])
        if rows:
            rows[-1].append(text)
    return rows


def _component(cells: list[str], row: int) -> Component:
    from ...core.model.file import component_from_dict
    from ...layers.numbers import number

    shape, range_, variance, scaled, *extra = [*cells, "", "", ""]
    try:
        if any(extra) or scaled.lower() not in ("", *ANSWERS):
            raise InputError("it must hold a shape, a range, a variance, and yes or no. Use decimal points.")
        values: dict[str, Any] = {}
        for key, text in (("range", range_), ("variance", variance)):
            if re.fullmatch(r"[1-9]\d{0,2},\d{3}", text):
                raise InputError(
                    f"the comma in '{text}' may mark thousands or decimals. Drop it, or use a point."
                )
            if text:
                values[key] = value if (value := number(text)) >= 0 else text
        return component_from_dict({"model": shape, **values, "scaled": scaled or True})
    except InputError as error:
        raise InputError(
            f"Row {row} of the components ({', '.join(filter(None, cells))}): {error}"
        ) from error
