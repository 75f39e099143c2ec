"""The report of `analyse`: the result first, then the evidence, then words for a paper."""

from __future__ import annotations

import numpy as np

from .. import __version__
from ..core.change.workflow import Analysis
from ..core.estimation.correlation import describe
from ..core.grids.sources import Source
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import rounded
from .alignment import alignment_plot
from .correction import correction_plot
from .ground import ground_plot
from .page import Page
from .precision import precision_plot
from .results import add_map, add_results, conversion_sentences
from .validation import validation_plot
from .variogram import correlation_plot

_FORMS = {
    "table": "as the NMAD about the overall median in bins of {}, interpolated between bins",
    "loglinear": "as a log-linear function of {}",
    "constant": "as a constant, the NMAD",
}


def analysis_report(result: Analysis, names: tuple[str, str], ground: Source, monitor: Monitor) -> str:
    """The page. `names` are the DEM's and the reference's, and `ground` holds each pixel's class."""
    newer, older = names[::-1] if result.options.reference_is_newer else names
    page = Page(f"Elevation change: {newer} minus {older}")
    check, inventory = result.validation, result.inventory
    steps = monitor.steps(results=6, ground=2, maps=7, correction=2, rest=1)
    if inventory is None:
        page.paragraph(
            f"The aligned DEMs agree to an NMAD of {rounded(result.alignment.nmad_after)} m on stable terrain. "
            "Give polygons to get mean changes and volumes with their error bars.",
            "lead",
        )
        add_map(page, result.difference, result.terrain, [], steps["results"])
    else:
        add_results(page, inventory, result.terrain, steps["results"])

    page.checks(monitor)
    page.subheading("Check of the error bars")
    page.paragraph("Stable terrain was too small for a check." if check is None else check.verdict)
    if check is not None:
        page.figure(*validation_plot(check))
    if result.representation is not None:
        page.paragraph(result.representation.statement)
    page.subheading("Stable ground")
    page.figure(*ground_plot(ground, steps["ground"]))
    page.subheading("Alignment")
    page.figure(*alignment_plot(result.alignment, result.aligned, steps["maps"]))
    page.subheading("Precision")
    page.figure(*precision_plot(result.precision))
    monitor.check()
    page.subheading("Spatial correlation")
    page.figure(*correlation_plot(result.correlation))
    page.model(result.model)
    monitor.check()
    page.subheading("Correlated error")
    if result.corrected.check is None:
        page.paragraph(result.corrected.statement)
    else:
        page.figure(
            *correction_plot(result.corrected, result.aligned, result.alignment.mask, steps["correction"])
        )
    found = f" {inventory.headline}" if inventory else ""
    page.method(monitor, _methods(result, names) + found)
    page.paragraph(
        "Hugonnet, R., Brun, F., Berthier, E., Dehecq, A., Mannerfelt, E. S., Eckert, N. and Farinotti, D. (2022). "
        "Uncertainty analysis of digital elevation models by spatial inference from stable terrain. IEEE Journal of "
        "Selected Topics in Applied Earth Observations and Remote Sensing, 15. doi:10.1109/JSTARS.2022.3188922"
    )
    return page.html()


def _methods(result: Analysis, names: tuple[str, str]) -> str:
    alignment, grid, function = result.alignment, result.difference.grid, result.precision.function
    east, north, up = (rounded(each) for each in alignment.record.shift)
    terms = [f"a vertical offset of {up} m" if alignment.record.offset else "no vertical correction"]
    if alignment.resampling:
        terms.append(
            f"a horizontal shift of {east} m east and {north} m north, found from the relation of the "
            f"differences to slope and aspect and applied by {alignment.resampling}"
        )
    if any(alignment.tilt):
        terms.append(f"a tilt of {rounded(1e3 * float(np.hypot(*alignment.tilt)), 2)} m per km")
    terms += [each.words.split(" (")[0] for each in alignment.record.systematic]
    predictors = ", ".join(each.name for each in function.predictors).replace(
        "curvature", "maximum absolute curvature", 1
    )
    sentences = [
        f"We aligned {names[0]} to {names[1]} on a {rounded(grid.dx)} × {rounded(grid.dy)} m grid, by a robust fit to "
        f"{alignment.stable_pixels:,} pixels of stable terrain, with {'; '.join(terms)}.",
        f"The normalised median absolute deviation (NMAD) of stable terrain was {rounded(alignment.nmad_before)} m "
        f"before and {rounded(alignment.nmad_after)} m after.",
        f"Following Hugonnet et al. (2022), we modelled precision {_FORMS[function.form].format(predictors)}.",
        f"We estimated the spatial correlation of the standardised differences from their variogram "
        f"({result.correlation.estimator.capitalize()}'s estimator) and from the means of coarse cells, as a sum of "
        f"components: {describe(result.model.components)}.",
    ]
    if alignment.record.left_out is not None:
        sentences.insert(
            1,
            "Flattened water, and regions set apart by an edge or far beyond the errors, were left out of it.",
        )
    if result.model.tails:
        sentences.append(f"For outliers we added: {describe(result.model.tails)}.")
    if result.corrected.term and result.corrected.check:
        sentences.append(
            "We predicted the correlated error from means of stable terrain by universal kriging, subtracted it, "
            "and used the conditional variance, calibrated on withheld patches, with allowances for ground left out "
            "as changed and for areas larger than those patches. " + result.corrected.check.statement
        )
    if result.inventory is not None:
        sentences.append(
            "We propagated these errors to each outline and to their totals by the exact double sum over pixel "
            "pairs, including the error of the alignment. "
            + "".join(f"{each} " for each in conversion_sentences(result.inventory))
            + f"Intervals are at the {result.options.confidence:g}% level."
        )
    if result.validation is not None:
        withheld = " withheld from the correlation fit" if result.validation.cross_validated else ""
        sentences.append(
            f"On stable patches{withheld}, {result.validation.coverage:.0f}% of the 95% intervals contained zero."
        )
    sentences.append(
        f"We used the QGIS plugin DEM Uncertainty {__version__} with random seed {result.options.seed}."
    )
    return " ".join(sentences)
