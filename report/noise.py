"""The report on a DEM's noise: coefficients, partial residual plots and a map of the patches."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ..core.grids.grid import Array
from ..core.noise import marginal
from ..core.noise.estimate import NoiseEstimate
from ..core.noise.patches import FATES, USABLE
from ..core.noise.regression import Regression
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import plus_minus, rounded
from . import figures
from .page import Page

# The usable patches fall into the first four classes, and the others keep their fates.
_CLASSES = ("informative", "too rough to tell", "outlier", "not needed", *FATES[1:])
_COLOURS = (
    figures.GREEN,
    "#f0e442",
    figures.RED,
    "#b8d8b8",
    figures.GREY,
    figures.PINK,
    figures.INK,
    figures.ORANGE,
    figures.SKY,
)
_MAP_CELLS = 300
_BINS = 12


def noise_report(noise: NoiseEstimate, name: str, monitor: Monitor) -> str:
    """The page for the DEM of this name, with the monitor's warnings."""
    page, solution = Page(f"Noise of '{name}', from that DEM alone"), noise.solution
    correlation = "It is uncorrelated from one pixel to the next."
    if noise.width:
        shape = solution.fit.shape.replace("gaussian", "Gaussian")
        correlation = f"Its correlation is {shape}, of width {plus_minus(noise.width, noise.width_error)} m."
    page.paragraph(
        f"The noise is σ = {plus_minus(noise.sigma, noise.sigma_error)} m. {correlation} Each ± is one standard "
        "error, and holds only as far as the terrain is fractal.",
        "lead",
    )
    page.heading("Error model")
    page.model(noise.model)
    if noise.patches.step:
        page.paragraph(
            f"The last row is the rounding of heights to {noise.patches.step:.4g} m. σ includes it."
        )
    titles = ("Noise variance", "Squared correlation width")
    for title, fits in zip(titles, solution.regressions):
        monitor.check()
        if fits:
            _regression_section(page, title, fits)
    page.paragraph(
        "Z is the height in metres, N the stack count and HEM the height error in metres. R² is the generalised "
        "coefficient of determination, 0 for a constant. The model file holds one width, the typical one."
    )
    monitor.check()
    _patch_section(page, noise)
    page.doubts(monitor)
    return page.html()


def _regression_section(page: Page, title: str, fits: list[Regression]) -> None:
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


def _classes(noise: NoiseEstimate) -> Array:
    """The index into `_CLASSES` of each patch that was looked at."""
    patches, solution = noise.patches, noise.solution
    classes = np.where(patches.fates == USABLE, 3, patches.fates + 3)
    classes[patches.usable] = np.where(solution.outliers, 2, solution.groups.labels < 0)
    return classes


def _patch_section(page: Page, noise: NoiseEstimate) -> None:
    classes, solution = _classes(noise), noise.solution
    counts = np.bincount(classes, minlength=len(_CLASSES))
    # In a large raster one cell of the map stands for several patches, and shows the most useful of them.
    shape = np.array(noise.grid.whole.shape) / noise.span
    merged = int(np.ceil(shape.max() / _MAP_CELLS))
    cells = np.full(np.ceil(shape / merged).astype(int), np.inf)
    np.minimum.at(cells, tuple((noise.patches.places // merged).T), classes)
    figure, (axes,) = figures.new_figure(
        float(np.clip(6 * shape[0] * noise.grid.dy / (shape[1] * noise.grid.dx), 2.5, 6))
    )
    figures.draw_map(axes, cells, noise.grid, ListedColormap(_COLOURS), -0.5, len(_CLASSES) - 0.5)
    handles = [Patch(color=c, label=f"{name}: {n:,}") for name, c, n in zip(_CLASSES, _COLOURS, counts) if n]
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, fontsize=9)
    page.heading("Patches")
    page.figure(
        figure, f"What became of each patch of {noise.span} × {noise.span} pixels. Pale grey was not sampled."
    )
    page.paragraph(
        f"The informative patches form {solution.groups.count:,} groups. The terrain has a mean Hurst exponent of "
        f"{solution.fit.values[marginal.HURST]:.2f}; {solution.textured.sum():,} patches are textured enough to give "
        f"their own. The fit {'converged in' if solution.converged else 'stopped after'} {solution.rounds} rounds."
    )
