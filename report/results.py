"""The results by polygon, as `analyse` and `polygons` report them: tables, the error budget and height bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.change.height_bands import HeightBands, by_height
from ..core.change.inventory import CONVERSIONS, Inventory, Row
from ..core.grids.shapes import Shape
from ..core.grids.sources import Source
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import area_words, per_cent, rounded
from ..core.statistics.robust import normal_quantile
from .budget import add_budgets
from .columns import YES_OR_NO, add_columns, measured, own_notes
from .figures import BLUE, GREY, INK, ORANGE, PALE, new_figure
from .maps import Colouring, Map
from .page import Page

MOST_BUDGETS = 15
_SIDES = [("gain", "gain_sigma", "m³"), ("loss", "loss_sigma", "m³")]
_TITLES = {
    "dh_mean": "Mean change",
    "dh_plain": "Plain",
    "vol": "Volume",
    "gain": "Gain",
    "loss": "Loss",
    "dh_rate": "Rate",
    "mass_t": "Mass",
    "mwe_rate": "Mass balance",
}


def polygons_report(inventory: Inventory, name: str, terrain: Source | None, monitor: Monitor) -> str:
    """The page of `polygons`."""
    page = Page(f"Change by polygon in {name}")
    add_results(page, inventory, terrain, monitor)
    page.doubts(monitor)
    return page.html()


def _largest(rows: Sequence[Row]) -> list[Row]:
    return sorted(rows, key=lambda row: -row.change.area if np.isfinite(row.change.mean) else 0)


def _tables(
    page: Page, inventory: Inventory, first: str, rows: Sequence[Row], *, plain: bool = False
) -> None:
    """The change; then gain and loss, with any rates and masses."""
    factor, columns, names = (
        normal_quantile(inventory.confidence),
        inventory.columns(rows),
        {first: [row.name for row in rows]},
    )

    def shown(*fields: tuple[str, str, str]) -> dict[str, list[str]]:
        found = {}
        for value, sigma, unit in fields:
            intervals = np.multiply(factor, columns[sigma])
            found.update(measured(_TITLES[value], unit, columns[value], intervals, inventory.confidence))
        return found

    main = {
        **names,
        **shown(
            ("dh_mean", "dh_sigma", "m"),
            *[("dh_plain", "sig_plain", "m")] * plain,
            ("vol", "vol_sigma", "m³"),
        ),
        "Significant": [YES_OR_NO[each] for each in columns["signif"]],
        "Area": [area_words(each) if np.isfinite(each) else "–" for each in columns["area_m2"]],
        "Valid": [per_cent(each) if np.isfinite(each) else "–" for each in columns["valid_frac"]],
        "Note": own_notes([row.note for row in rows]),
    }
    add_columns(page, main)
    add_columns(page, {**names, **shown(*_SIDES, *(each for each in CONVERSIONS if each[0] in columns))})


def add_map(
    page: Page, change: Source, terrain: Source | None, shapes: Sequence[Shape], monitor: Monitor
) -> None:
    """The change, on shaded relief if there is `terrain`."""
    page.figure(
        Map(terrain, Colouring(change, "Elevation change (m)"), shapes, monitor).figure,
        "Red is loss and blue is gain.",
        f"Map of the elevation change{' on shaded relief' * bool(terrain)}{', with the outlines' * bool(shapes)}.",
    )


def add_results(page: Page, inventory: Inventory, terrain: Source | None, monitor: Monitor) -> None:
    """From the headline on. Without `terrain`, there is no relief and there are no height bands."""
    page.paragraph(inventory.headline, "lead")
    (*groups, whole), steps = inventory.totals, monitor.steps(map=2, bands=1)
    total, groups = whole.change, _largest(groups)
    if not np.isfinite(total.mean):
        return
    add_map(
        page, inventory.measurer.filling.raw, terrain, [each.shape for each in whole.pieces], steps["map"]
    )
    corrected = not np.isclose(total.plain_mean, total.mean, 1e-9, 0)
    page.heading("Results")
    page.subheading("Polygons")
    _tables(page, inventory, "Polygon", _largest(inventory.features))
    page.subheading("Totals")
    _tables(page, inventory, "Group", [whole, *groups], plain=corrected)
    page.paragraph(
        f"The mean change of all polygons has σ = {rounded(total.sigma, 2)} m. Assuming only the shortest range would "
        f"have given {rounded(total.sigma_short, 2)} m, and assuming no correlation "
        f"{rounded(total.sigma_uncorrelated, 2)} m."
    )
    if corrected:
        page.paragraph(
            "The mean change and the volume are after all corrections. Quote them with their own intervals, and "
            "name the corrections. The plain change is after shift and plane alone, for "
            "comparison with studies that stop there. Its interval also covers the systematic error that was found "
            "and left in it. Never give one with the other's interval."
        )
    totals = [*(row for row in groups[:MOST_BUDGETS] if row.pieces), whole]
    add_budgets(
        page,
        [row.name for row in totals],
        [inventory.budget(row) for row in totals],
        mass=bool(inventory.density),
    )
    if terrain and (bands := by_height(inventory.measurer, whole, terrain, steps["bands"])):
        page.subheading("Change by height")
        page.figure(_bands_figure(bands), f"All polygons, in bands of {bands.width:g} m of '{terrain.name}'.")


def _bands_figure(bands: HeightBands) -> Any:
    figure, (change, area) = new_figure(3.2, 1, 2, sharey=True, gridspec_kw={"width_ratios": (3, 2)})
    middle, voids = bands.low + bands.width / 2, (bands.valid_area < 0.999 * bands.area).any()
    change.axvline(0, color=PALE, linewidth=1)
    change.plot(bands.measured_mean, middle, "o", color=INK, markersize=4, label="Pixels with data", zorder=3)
    change.plot(bands.mean, middle, color=BLUE, label="With the voids filled")
    change.set(xlabel="Mean change (m)", ylabel="Height (m)")
    unit, name = (1e6, "km²") if bands.area.max() > 1e5 else (1, "m²")
    area.barh(middle, bands.area / unit, 0.9 * bands.width, color=ORANGE, label="Voids")
    area.barh(middle, bands.valid_area / unit, 0.9 * bands.width, color=GREY, label="With data")
    area.set_xlabel(f"Area ({name})")
    for each in (change, area) if voids else ():
        each.legend(framealpha=0.9, edgecolor="none", fontsize=8)
    return figure


def conversion_sentences(inventory: Inventory) -> list[str]:
    """For a paper's methods: what was done about voids, outlines, dates and density."""
    sentences, total = [], inventory.totals[-1].change
    if ways := sorted({each.how for each in inventory.measurer.filling.gaps.values() if each.how}):
        sentences.append(
            f"Voids, {1 - total.valid_fraction:.1%} of the area, were filled {' or '.join(ways)} "
            "within each outline, and the error of that was added."
        )
    elif total.counted < 1:
        sentences.append(f"Voids, {1 - total.counted:.1%} of the area, were left out.")
    if sigma := inventory.measurer.outline_sigma:
        sentences.append(
            f"An error of {sigma:g} m (1σ) in the outlines was weighed by the change along them."
        )
    if inventory.period:
        sentences.append(f"Rates are over {inventory.period.years:.4g} years.")
    if density := inventory.density:
        sentences.append(
            f"Masses assume {density.value:g} ± {density.sigma:g} kg/m³ (1σ), common to all outlines."
        )
    return sentences
