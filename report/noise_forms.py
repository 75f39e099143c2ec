"""How a DEM's noise depends on other rasters: coefficients and partial residual plots."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.noise.regression import Regression
from ..core.runtime.wording import rounded
from . import figures
from .page import Page

_BINS = 12


def regression_section(page: Page, title: str, fits: list[Regression]) -> None:
    """For what `select` gave."""
    constant, chosen = fits[0], fits[-1]
    page.heading(f"{title} (m²): {'constant' if len(chosen.form) == 1 else chosen.name}")
    page.table(
        ("Term", "Coefficient", "Standard error", "t"),
        [
            (name, f"{value:.4g}", f"{error:.2g}", rounded(value / error))
            for name, value, error in zip(chosen.names, chosen.coefficients, chosen.errors)
        ],
    )
    page.figure(
        _partial_residuals(chosen, title),
        f"Partial residuals of {len(chosen.estimates):,} groups of patches (grey), their medians (dots) and the fit "
        "(line). Each panel has the effect of the other terms removed.",
    )
    page.table(
        ("Form tried", "R²", "Smallest |t|", ""),
        [
            (
                fit.name,
                f"{fit.r_squared(constant, chosen.scatter):.3f}",
                rounded(np.abs(fit.coefficients / fit.errors)[len(fit.form) > 1 :].min()),
                "chosen" if fit.form == chosen.form else "",
            )
            for fit in fits[:-1]
        ],
    )


def _partial_residuals(fit: Regression, title: str) -> Any:
    """A panel for each term but the constant; for a constant alone, the groups in their order."""
    figure, axes = figures.new_figure(2.8, 1, max(len(fit.form) - 1, 1))
    for number, panel in enumerate(axes, 1):
        x, line = np.arange(1.0, len(fit.estimates) + 1), np.full(len(fit.estimates), fit.coefficients[0])
        panel.set_xlabel("Group")
        if number < len(fit.form):
            x = fit.design[:, number]
            line = line + fit.coefficients[number] * x
            panel.set_xlabel(figures.literal(fit.names[number]))
        y, order = line + fit.residuals, np.argsort(x)
        bins = np.array_split(order, min(_BINS, len(x) // 4))
        panel.plot(x, y, ".", color=figures.GREY, markersize=3, alpha=0.4)
        panel.plot(x[order], line[order], color=figures.ORANGE)
        panel.plot(
            [np.median(x[b]) for b in bins],
            [np.median(y[b]) for b in bins],
            "o",
            color=figures.BLUE,
            markersize=4,
        )
        low, high = np.quantile(y, [0.005, 0.995])
        panel.set_ylim(min(low, line.min(), 0), 1.1 * max(high, line.max()))
    axes[0].set_ylabel(f"{title} (m²)")
    return figure
