"""The report of `stockpile`: the total, a map, the tables, then each pile."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from .. import __version__
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import area_words, plus_minus, rounded
from ..core.statistics.robust import normal_quantile
from ..core.stockpiles.bases import Base
from ..core.stockpiles.stock import Entry, Stock
from .budget import add_budgets
from .columns import add_columns, measured
from .page import Page
from .pile_figures import PileFigure, yard_map

# The largest so many piles get a picture.
MOST_PICTURES = 300
_METHODS = {
    Base.KRIGED: "was kriged from the ground around its toe, about a plane, with a variogram fitted to this yard",
    Base.PLANE: "is the least-squares plane through the ground at its toe",
    Base.TIN: "is a triangulation of the ground at its toe",
    Base.LOWEST: "is level, at the lowest ground along its toe",
    Base.LEVEL: "is the given level",
    Base.EARLIER: "is the earlier DEM, plus the difference between the two that was kriged from around its toe",
}


def stock_report(stock: Stock, monitor: Monitor) -> str:
    """The page."""
    page, steps = (
        Page(f"Stockpiles on {stock.yard.dem.name}"),
        monitor.steps(map=10, piles=min(len(stock.piles), 100)),
    )
    page.paragraph(stock.headline, "lead")
    if stock.totals[-1].measured:
        page.figure(
            yard_map(stock, steps["map"]),
            "The toes on shaded relief, with the numbers of the table.",
            "Map of the yard, with each pile outlined and numbered.",
        )
        page.heading("Totals")
        _table(page, stock, "Group", stock.totals, [each.name for each in stock.totals])
    names = [f"{n}. {each.name}" for n, each in enumerate(stock.piles, 1)]
    page.heading("Piles")
    _table(page, stock, "Pile", stock.piles, names)
    if stock.totals[-1].measured:
        _bases(page, stock, names)
        totals = [each for each in stock.totals if each.measured][-16:]
        add_budgets(
            page, [each.name for each in totals], [stock.budget(each) for each in totals], mass=stock.weighed
        )
        _pictures(page, stock, names, steps["piles"])
    page.checks(monitor)
    page.method(
        monitor,
        f"Each volume lies between the DEM and a base, within the toe. The base {_METHODS[stock.yard.base]}. Walls, "
        "other piles and skirts were not taken as ground. The error bars cover the unseen ground under the piles"
        + ", the DEM's own error" * bool(stock.yard.errors)
        + ", the density" * stock.weighed
        + f" and any voids. Intervals are at the {stock.confidence:g}% level. Made with DEM Uncertainty {__version__}.",
    )
    return page.html()


def _table(page: Page, stock: Stock, first: str, entries: Sequence[Entry], names: Sequence[str]) -> None:
    factor, columns = normal_quantile(stock.confidence), stock.columns(entries)
    shown = [("Volume", "m³", "vol", "vol_sigma"), *[("Mass", "t", "mass_t", "mass_sigma")] * stock.weighed]
    # The two sides are shown where some pile clearly has both.
    if any(
        min(abs(gain) - 2 * a, abs(loss) - 2 * b) > 0.02 * (gain - loss)
        for gain, a, loss, b in (each.pile.sides for each in entries)
    ):
        shown += [("Above base", "m³", "gain", "gain_sigma"), ("Below base", "m³", "loss", "loss_sigma")]
    found = {first: list(names)}
    for title, unit, value, sigma in shown:
        found.update(
            measured(title, unit, columns[value], np.multiply(factor, columns[sigma]), stock.confidence)
        )
    found["Area"] = [area_words(each.area) if np.isfinite(each.area) else "–" for each in entries]
    found["Height (m)"] = [rounded(each.pile.height) for each in entries]
    add_columns(page, {**found, "Note": [each.note for each in entries]})


def _bases(page: Page, stock: Stock, names: Sequence[str]) -> None:
    page.heading("The bases side by side")
    page.paragraph(
        "Volumes in m³. Bases disagree because each guesses the hidden ground in its own way. A plane misses the "
        "yard's hollows, triangles carry every bump at the toe across the pile, and the lowest point counts ground as "
        "material wherever the yard slopes."
    )
    rows = [
        [
            name,
            *(
                plus_minus(entry.pile.volumes.get(base, np.nan), _step(entry)).split(" ±")[0]
                for base in stock.bases
            ),
        ]
        for name, entry in zip([*names, "All"], [*stock.piles, stock.totals[-1]])
        if entry.measured
    ]
    page.table(
        [
            "Pile",
            *(
                each.words.replace(each.words[0], each.words[0].upper(), 1)
                + " (used)" * (each is stock.yard.base)
                for each in stock.bases
            ),
        ],
        rows,
    )


def _step(entry: Entry) -> float:
    """What sets the digits of its volumes."""
    return entry.pile.sigmas.ground or entry.pile.sigmas.total


def _pictures(page: Page, stock: Stock, names: Sequence[str], monitor: Monitor) -> None:
    measured = [n for n, each in enumerate(stock.piles) if each.pile.section]
    shown = sorted(sorted(measured, key=lambda n: -abs(stock.piles[n].pile.volume))[:MOST_PICTURES])
    page.heading("Each pile" if len(shown) == len(measured) else f"The {len(shown)} largest piles")
    factor, banded = normal_quantile(stock.confidence), stock.yard.base in (Base.KRIGED, Base.EARLIER)
    page.paragraph(
        "Left: height above the base, with north up. Right: sections along the two lines, in metres"
        + " above the earlier DEM" * (stock.yard.base is Base.EARLIER)
        + ". The base is blue"
        + f", with the band that holds the ground at {stock.confidence:g}% confidence" * banded
        + "."
    )
    figure = PileFigure(stock.yard.dem.grid, factor)
    for done, n in enumerate(shown, 1):
        pile = stock.piles[n].pile
        volume = plus_minus(pile.volume, factor * pile.sigmas.total)
        note = f" Note: {stock.piles[n].note}." * bool(stock.piles[n].note)
        page.figure(figure.of(pile), f"{names[n]}: {volume} m³.{note}")
        monitor.progress(done / len(shown))
