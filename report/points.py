"""The variogram plot of survey points, and the report of a conditional simulation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.ticker import MaxNLocator

from ..core.grids.grid import Array, Grid
from ..core.model.components import Component
from ..core.points.checks import Reproduction, Simulation, Withheld
from ..core.points.kriging import Kriging
from ..core.points.volumes import SimulatedVolumes
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import plus_minus, rounded
from ..core.statistics.robust import normal_quantile
from ..core.statistics.variogram import Variogram
from .figures import BLUE, GREEN, GREY, INK, ORANGE, PALE, PINK, SKY, draw_map, log_axis, new_figure
from .page import Page
from .variogram import draw_components

if TYPE_CHECKING:
    from ..core.points.scikit import Structure

MOST_ROWS = 15
_DIRECTIONS = {0: "North–south", 45: "North-east", 90: "East–west", 135: "South-east"}


def _draw_variogram(axes: Any, found: Variogram, components: Sequence[Component]) -> None:
    axes.plot(found.lags, found.gamma, "o", color=INK, markersize=3.5, label="Points", zorder=3)
    draw_components(axes, components, found.lags[0] * 0.8, found.lags[-1] * 1.2)


def _finish_variogram(axes: Any, found: Variogram) -> None:
    positive = found.gamma[found.gamma > 0]
    axes.set(xlabel="Distance between pairs (m)", ylabel="Semivariance (m²)")
    axes.set_xlim(found.lags[0] * 0.7, found.lags[-1] * 1.3)
    axes.set_ylim(positive.min() / 5, positive.max() * 3)
    log_axis(axes, most=8)
    log_axis(axes, "y")
    axes.legend(fontsize=8, frameon=False)


def structure_plot(structure: Structure) -> tuple[Any, str]:
    """The figure of `pointvariogram`, and its caption."""
    whole, *directional = structure.variograms
    figure, axes = new_figure(3.8, 1, 2 if directional else 1)
    _draw_variogram(axes[0], whole, structure.model.components)
    for each, colour in zip(directional, (ORANGE, GREEN, PINK, SKY)):
        label = f"{_DIRECTIONS[each.azimuth or 0]} ({each.azimuth}°)"
        axes[1].plot(each.lags, each.gamma, ".-", color=colour, linewidth=1, label=label)
    for each, title in zip(axes, ("All directions", "By direction")):
        each.set_title(title, fontsize=10)
        _finish_variogram(each, whole)
    return figure, (
        f"Variogram of the points' heights by {structure.estimator.capitalize()}'s estimator: half the squared "
        "height difference expected at each distance. Short distances matter most for interpolation."
    )


def _accuracy_figure(withheld: Withheld) -> Any:
    figure, (accuracy, errors) = new_figure(3.4, 1, 2)
    levels = np.linspace(0.01, 0.99, 50)
    margin = 200 * np.sqrt(levels * (1 - levels) / len(withheld.errors))
    accuracy.fill_between(
        100 * levels, 100 * levels - margin, 100 * levels + margin, color=PALE, label="Ideal"
    )
    accuracy.plot(100 * levels, [100 * withheld.coverage(each) for each in levels], color=BLUE, label="Found")
    accuracy.set(
        xlabel="Probability of the interval (%)", ylabel="Points inside it (%)", xlim=(0, 100), ylim=(0, 100)
    )
    reach = max(float(np.quantile(np.abs(withheld.tin_errors), 0.99)), withheld.rmse, 1e-6)
    for values, colour, label in (
        (withheld.errors, BLUE, "Simulation mean"),
        (withheld.tin_errors, ORANGE, "TIN"),
    ):
        errors.hist(values, np.linspace(-reach, reach, 42), histtype="step", color=colour, label=label)
    errors.set(xlabel="Predicted less measured height (m)", ylabel="Points")
    errors.xaxis.set_major_locator(MaxNLocator(6))
    for each in (accuracy, errors):
        each.legend(fontsize=8, frameon=False, loc="upper left")
    return figure


def _reproduction_figure(terrain: Kriging, found: Reproduction) -> Any:
    figure, (histogram, variogram) = new_figure(3.8, 1, 2)
    histogram.plot(found.data_quantiles, found.quantiles.T, color=SKY, linewidth=1)
    histogram.plot(found.data_quantiles, found.data_quantiles, "--", color=INK, linewidth=1)
    histogram.set(xlabel="Quantiles of the declustered points (m)", ylabel="Quantiles of a realisation (m)")
    for number, each in enumerate(found.variograms):
        variogram.plot(
            each.lags, each.gamma, color=GREY, linewidth=2, label=None if number else "Realisations"
        )
    _draw_variogram(variogram, terrain.variogram, terrain.components)
    _finish_variogram(variogram, terrain.variogram)
    return figure


def _maps(values: Array, grid: Grid) -> Any:
    step = max(max(values.shape[:2]) // 300, 1)
    cells = values[::step, ::step, :100]
    figure, axes = new_figure(
        float(np.clip(3.6 * grid.rows * grid.dy / (grid.cols * grid.dx), 1.5, 5)) + 0.8, 1, 2
    )
    layers = (
        (cells.mean(axis=2), "viridis", "Mean height (m)"),
        (cells.std(axis=2), "YlOrRd", "Uncertainty (1σ, m)"),
    )
    for each, (layer, colours, title) in zip(axes, layers):
        image = draw_map(each, layer, grid, colours, *np.percentile(layer, [1, 98]))
        figure.colorbar(image, ax=each, shrink=0.8).ax.tick_params(labelsize=8)
        each.set_title(title, fontsize=10)
    return figure


def _add_volumes(page: Page, volumes: SimulatedVolumes) -> None:
    page.heading("Volumes")
    page.paragraph(volumes.headline, "lead")
    if not volumes.totals[-1].valid:
        return
    largest = sorted((each for each in volumes.features if each.valid), key=lambda each: -each.area)[
        :MOST_ROWS
    ]
    rows, factor = [*largest, *volumes.totals[-MOST_ROWS:]], normal_quantile(volumes.confidence)
    columns, shown = volumes.columns(rows), {"vol": "Net", "gain": "Above", "loss": "Below"}
    page.table(
        ["Polygon or group", *(f"{title} (m³, {volumes.confidence:g}%)" for title in shown.values()), "Note"],
        [
            [
                row.name,
                *(plus_minus(columns[key][n], factor * columns[f"{key}_sigma"][n]) for key in shown),
                row.note,
            ]
            for n, row in enumerate(rows)
        ],
        text=(0, 4),
    )
    figure, (axes,) = new_figure(2.4)
    axes.hist(volumes.totals[-1].net, "auto", color=SKY, edgecolor="white")
    for key in ("vol_low", "vol_high"):
        axes.axvline(columns[key][-1], color=INK, linestyle="--", linewidth=1)
    axes.set(xlabel="Net volume of all polygons (m³)", ylabel="Realisations")
    axes.ticklabel_format(useOffset=False, style="plain")
    page.figure(figure, f"{volumes.confidence:g}% of the realisations lie between the dashed lines.")


def simulation_report(
    name: str, simulation: Simulation, volumes: SimulatedVolumes | None, monitor: Monitor
) -> str:
    """The HTML report of `simulate`."""
    terrain, grid, values, withheld, reproduction = simulation
    monitor.check()
    page = Page(f"Conditional simulation of {name}")
    if withheld is not None:
        page.paragraph(
            f"{len(withheld.errors):,} withheld points put the DEM's RMSE at {rounded(withheld.rmse)} m, against "
            f"{rounded(withheld.tin_rmse)} m for a TIN. {withheld.coverage():.1%} fall inside the 95% interval."
            + " Those points lie on lines, so both figures are rough."
            * (terrain.thinned is not None),
            "lead",
        )
    page.paragraph(
        f"{values.shape[-1]:,} realisations of {grid.cols:,} × {grid.rows:,} pixels, from {len(terrain.z):,} points."
    )
    page.figure(_maps(values, grid), "Uncertainty grows in gaps between the points and on rough ground.")
    monitor.check()
    if volumes is not None:
        _add_volumes(page, volumes)
    page.checks(monitor)
    if withheld is not None:
        page.subheading("Withheld points")
        page.figure(
            _accuracy_figure(withheld),
            "Left: the accuracy plot. Below the grey band, the intervals are too narrow; above it, too wide. The "
            "analysis was redone without these points, and without their neighbours as far as the DEM's pixels lie "
            f"from a point. The pixels' expected error is {withheld.carried[0]:.2f} times theirs, which the RMSE "
            "allows for. The rasters use these points too.",
        )
    monitor.check()
    if reproduction is not None:
        page.subheading("Histogram and variogram")
        page.figure(
            _reproduction_figure(terrain, reproduction),
            f"The realisations' variance is {reproduction.variance_ratio:.1%} of the declustered points'. They "
            "should agree if the grid covers the same ground as the points. The variogram of the points is not "
            "declustered, so it leans towards the ground where they are dense."
            + " The variograms are of heights less the model's trend."
            * bool(terrain.options.trend),
        )
    page.subheading("Variogram model")
    page.table(
        ("Component", "Range (m)", "Variance (m²)"),
        [(c.model, rounded(c.range) if c.range else "–", rounded(c.variance)) for c in terrain.components],
    )
    by_height = terrain.height_effect
    nearby = (by_height and by_height.roughness.neighbours) or terrain.roughness.neighbours
    page.paragraph(
        f"Kriging variance is multiplied by {rounded(terrain.level)} on average, "
        + (
            f"and follows the roughness of about {nearby} nearby points."
            if nearby
            else "with no regard to place."
        )
        + (
            ""
            if terrain.across is None
            else " Between lines it is raised where the ground is rougher across them."
        )
        + ("" if by_height is None else " It also follows the height, with a share for noise.")
        + (
            f" The histogram's shape does not suit the points left out, so each draw is {normal:.0%} normal."
            if (normal := 1 - terrain.distributions.share)
            else ""
        )
    )
    if terrain.flattening is not None:
        page.paragraph(terrain.flattening.sentence)
    page.method(monitor)
    return page.html()
