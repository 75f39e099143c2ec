"""The chart and table of where the error of each total comes from."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..core.runtime.wording import fitting, rounded
from ..core.statistics.budget import Budget
from .figures import BLUE, GREEN, ORANGE, PINK, RED, SKY, literal, new_figure
from .page import Page


def add_budgets(page: Page, names: Sequence[str], budgets: Sequence[Budget], *, mass: bool) -> None:
    """A section with a row for each total. The advice is for the last."""
    (of, unit), causes = ("mass", "t") if mass else ("volume", "m³"), budgets[0].causes
    scale, unit = fitting(float(np.sqrt(np.nansum(budgets[-1].variances))), unit)
    shares = np.nan_to_num([each.shares for each in budgets])
    figure, (axes,) = new_figure(1.1 + 0.26 * len(names))
    places, starts = np.arange(len(names))[::-1], np.cumsum(shares, axis=1) - shares
    for n, (cause, colour) in enumerate(zip(causes, (SKY, BLUE, GREEN, ORANGE, RED, PINK))):
        axes.barh(places, shares[:, n], 0.7, starts[:, n], color=colour, label=cause.name)
    axes.set(yticks=places, xlim=(0, 100), xlabel=f"Share of the variance of the {of} (%)")
    axes.set_yticklabels([literal(each[:30]) for each in names])
    axes.legend(ncol=len(causes), loc="lower center", bbox_to_anchor=(0.5, 1), frameon=False, fontsize=8)
    page.subheading("Where the error comes from")
    page.paragraph(budgets[-1].advice)
    page.figure(figure, f"The table gives each source's σ of the {of}. They add in quadrature.")
    page.table(
        ["Group", *(f"{each.name} ({unit})" for each in causes)],
        [
            [
                name,
                *(
                    rounded(each**0.5 / scale, 2) if share >= 0.01 else "–"
                    for each, share in zip(budget.variances, own)
                ),
            ]
            for name, budget, own in zip(names, budgets, shares)
        ],
    )
