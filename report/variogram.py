"""An empirical variogram with its fitted components."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import cycle, product
from typing import TYPE_CHECKING, Any

import numpy as np

from ..core.grids.grid import Array
from ..core.model.components import Component, round_covariance
from ..core.runtime.wording import rounded
from ..core.statistics.variogram import Variogram
from .figures import BLUE, GREEN, INK, ORANGE, PINK, SKY, draw_counts, log_axis, new_figure

if TYPE_CHECKING:
    from ..core.estimation.correlation import CorrelationFit


def draw_components(axes: Any, components: Sequence[Component], shortest: float, longest: float) -> None:
    """The model's variogram and each component's, between two lags in metres."""
    lags = np.geomspace(shortest, longest, 200)
    axes.plot(
        lags,
        sum(c.variance for c in components) - round_covariance(components, lags),
        color=BLUE,
        label="Model",
    )
    styles = cycle(product(("-", "--", ":"), (ORANGE, GREEN, PINK, SKY)))
    for each, (dashes, colour) in zip(components if len(components) > 1 else (), styles):
        label = each.model.capitalize() + ("" if each.model == "nugget" else f", {rounded(each.range)} m")
        axes.plot(
            lags,
            each.variance - round_covariance([each], lags),
            color=colour,
            linestyle=dashes,
            linewidth=1,
            label=label + ", directed" * each.directed,
        )


def variogram_figure(
    found: Variogram,
    components: Sequence[Component],
    unit: str = "m²",
    lowering: Array | None = None,
) -> Any:
    """Points with two standard errors, the components, and pair counts, on a log lag axis."""
    lags, gamma, error, pairs = found.lags, found.gamma, found.error, found.pairs
    figure, (axes,) = new_figure(3.4)
    draw_counts(axes, lags, pairs, "Pairs")
    axes.errorbar(
        lags, gamma, 2 * error, fmt="o", color=INK, markersize=3.5, linewidth=1, label="Measured", zorder=3
    )
    draw_components(axes, components, lags[0] * 0.8, lags[-1] * 1.2)
    if lowering is not None and lowering.max() > 0.01 * gamma.max():
        expected = sum(c.variance for c in components) - round_covariance(components, lags) - lowering
        axes.plot(lags, expected, "--", color=BLUE, linewidth=1, label="Model, less what\nalignment removes")
    axes.set(xlabel="Distance between pairs (m)", ylabel=f"Semivariance ({unit})", ylim=(0, None))
    log_axis(axes)
    axes.legend(fontsize=8, frameon=False, loc="upper left", bbox_to_anchor=(1.04, 1))
    return figure


def correlation_plot(fit: CorrelationFit) -> tuple[Any, str]:
    """The figure of `correlation`, and its caption."""
    figure = variogram_figure(
        fit.variogram, fit.components, "standardised" if fit.standardised else "m²", fit.lowering
    )
    return figure, (
        f"Variogram of stable terrain by {fit.estimator.capitalize()}'s estimator. Errors are correlated as far as it "
        "keeps rising. Whiskers are two standard errors of the pair sampling; at long distances one scene scatters "
        "more than that, so those ranges are fitted to the means of coarse cells."
    )
