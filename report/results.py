"""The results by polygon, as `analyse` and `polygons` report them: tables, the error budget and height bands."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.change.height_bands import HeightBands, by_height
from ..core.change.inventory import CONVERSIONS, Inventory, Row
from ..core.grids.sources import Source
from ..core.runtime.doubts import KINDS_OF_DOUBT
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import area_words, plus_minus, rounded
from ..core.statistics.robust import normal_quantile
from .budget import add_budgets
from .figures import BLUE, GREY, INK, ORANGE, PALE, new_figure
from .page import Page

MOST_ROWS = 15
# These words are in every row, and the verdict gives them once.
SHARED_NOTES = {each.title for each in KINDS_OF_DOUBT.values()}
_SIDES = [("gain", "gain_sigma", "m³"), ("loss", "loss_sigma", "m³")]
_TITLES = {"gain": "Gain", "loss": "Loss", "dh_rate": "Rate", "mass_t": "Mass", "mwe_rate": "Mass balance"}


def polygons_report(inventory: Inventory, name: str, terrain: Source | None, monitor: Monitor) -> str:
    """The page of `polygons`."""
    page = Page(f"Change by polygon in {name}")
    add_results(page, inventory, terrain, monitor)
    page.doubts(monitor)
    return page.html()


def _largest(rows: Sequence[Row]) -> list[Row]:
    measured = (row for row in rows if np.isfinite(row.change.mean))
    return sorted(measured, key=lambda row: -row.change.area)[:MOST_ROWS]


def _table(page: Page, inventory: Inventory, first: str, rows: Sequence[Row], *, corrected: bool) -> None:
    factor, level = normal_quantile(inventory.confidence), f"{inventory.confidence:g}%"
    header = (
        first,
        "Area",
        "Valid",
        f"Mean change (m, {level})",
        *[f"Plain (m, {level})"] * corrected,
        f"Volume (m³, {level})",
        "Significant",
        "Note",
    )
    cells = [
        (
            row.name,
            area_words(row.change.area),
            f"{row.change.valid_fraction:.0%}",
            plus_minus(row.change.mean, factor * row.change.sigma),
            *[plus_minus(row.change.plain_mean, factor * row.change.plain_sigma)] * corrected,
            plus_minus(row.change.volume, factor * row.change.volume_sigma),
            "yes" if abs(row.change.mean) > factor * row.change.sigma else "no",
            "; ".join(each for each in row.note.split("; ") if each not in SHARED_NOTES),
        )
        for row in rows
    ]
    page.table(header, cells, text=(0, len(header) - 1))


def _more_tables(page: Page, inventory: Inventory, first: str, rows: Sequence[Row]) -> None:
    """Gain and loss, then any rates and masses."""
    factor, level = normal_quantile(inventory.confidence), f"{inventory.confidence:g}%"
    columns = inventory.columns(rows)
    for shown in filter(None, (_SIDES, [each for each in CONVERSIONS if each[0] in columns])):
        page.table(
            [first, *(f"{_TITLES[value]} ({unit}, {level})" for value, _, unit in shown)],
            [
                [
                    row.name,
                    *(plus_minus(columns[value][n], factor * columns[sigma][n]) for value, sigma, _ in shown),
                ]
                for n, row in enumerate(rows)
            ],
        )


def add_results(page: Page, inventory: Inventory, terrain: Source | None, monitor: Monitor) -> None:
    """From the headline on. Without `terrain`, there are no height bands."""
    page.paragraph(inventory.headline, "lead")
    total, totals = inventory.totals[-1].change, [*_largest(inventory.totals[:-1]), inventory.totals[-1]]
    if not np.isfinite(total.mean):
        return
    corrected = not np.isclose(total.plain_mean, total.mean, 1e-9, 0)
    page.heading("Totals")
    _table(page, inventory, "Group", totals, corrected=corrected)
    _more_tables(page, inventory, "Group", totals)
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
    shown, count = _largest(inventory.features), len(inventory.features)
    page.heading("Polygons" if len(shown) == count else f"The {len(shown)} largest of {count:,} polygons")
    _table(page, inventory, "Polygon", shown, corrected=corrected)
    _more_tables(page, inventory, "Polygon", shown)
    add_budgets(
        page,
        [row.name for row in totals],
        [inventory.budget(row) for row in totals],
        mass=bool(inventory.density),
    )
    if terrain and (bands := by_height(inventory.measurer, inventory.totals[-1], terrain, monitor)):
        page.heading("Change by height")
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
