"""The report on a DEM's noise: the answer, its spectrum and a map of the patches."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from ..core.grids.grid import Array, Grid
from ..core.noise.bands import WAVELENGTHS
from ..core.noise.estimate import NoiseEstimate
from ..core.noise.finding import Route
from ..core.noise.groups import informative
from ..core.noise.iteration import LEAST_INFORMATION
from ..core.noise.patch_fit import Attempt
from ..core.noise.patches import FATES, USABLE
from ..core.noise.spectrum import GENTLE_SHARE
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import plus_minus, rounded
from . import figures
from .noise_forms import regression_section
from .page import Page

# The usable patches fall into the first four classes, and the others keep their fates.
_CLASSES = ("shows the noise", "rough, so of little weight", "outlier", "not fitted", *FATES[1:])
_COLOURS = (
    *(figures.GREEN, "#f0e442", figures.RED, "#b8d8b8"),
    *(figures.GREY, figures.PINK, figures.INK, figures.ORANGE, figures.SKY, "#8c6d4f", figures.BLUE),
)
_MAP_CELLS = 300


def noise_report(noise: NoiseEstimate, name: str, monitor: Monitor) -> str:
    """The page for the DEM of this name, with the monitor's warnings."""
    page, last = Page(f"Noise of '{name}', from that DEM alone"), noise.attempts[-1]
    page.paragraph(noise.in_words(name), "lead")
    page.paragraph(_evidence(noise))
    page.heading("Relief by wavelength")
    page.figure(
        _spectrum(noise),
        "The relief in bands half an octave wide. Terrain gives a line that is straight or bends down to the left. "
        "Noise lifts the left end, and smoothing makes it plunge.",
    )
    limits = [(cause.capitalize(), rounded(size)) for cause, size in noise.limits.items() if size]
    page.table(("What limits the resolution", "Below this wavelength (m)"), limits)
    page.heading("Error model, as an upper bound" if noise.is_bound else "Error model")
    page.model(noise.model)
    if last.patches.step:
        page.paragraph(
            f"The last row is the rounding of heights to {last.patches.step:.4g} m. σ includes it."
        )
    if noise.finding.route.by_patches and last.solution and last.solution.regressions[0]:
        for title, fits in zip(("Noise variance", "Squared correlation width"), last.solution.regressions):
            monitor.check()
            if fits:
                regression_section(page, title, fits)
        page.paragraph(
            "Z is the height in metres, N the stack count and HEM the height error in metres. R² is the generalised "
            "coefficient of determination, 0 for a constant. The model file holds one width, the typical one."
        )
    monitor.check()
    _patch_section(page, noise)
    page.doubts(monitor)
    return page.html()


def _evidence(noise: NoiseEstimate) -> str:
    found = noise.finding
    if found.route is Route.BOUND:
        return f"The terrain hides the noise, so σ is {found.route.value}, terrain and all. Its correlation is a guess."
    correlation = "It is uncorrelated from one pixel to the next."
    if found.width:
        width = (
            plus_minus(found.width, found.width * found.width_error)
            if found.width_error
            else rounded(found.width)
        )
        correlation = f"Its correlation is {found.shape.replace('gaussian', 'Gaussian')}, of width {width} m."
    return (
        f"The noise comes from {found.route.value}: {plus_minus(found.sigma, found.sigma * found.total_error)} m. "
        f"{correlation} Each ± is one standard error of the fit alone: on a real DEM, allow σ a factor of 2 or 3. "
        f"If all the typical pixel's fine relief were noise, σ would be {rounded(noise.spectrum.ceiling, 2)} m."
    )


def _spectrum(noise: NoiseEstimate) -> Any:
    figure, (axes,) = figures.new_figure(3.6)
    spectrum, wavelengths = noise.spectrum, noise.spectrum.pixel * WAVELENGTHS
    for (amplitude, error), colour, label in (
        (spectrum.typical, figures.INK, "Typical ground"),
        (spectrum.gentle, figures.GREEN, f"Gentlest {GENTLE_SHARE:.0%}"),
    ):
        x = wavelengths[: len(amplitude)]
        axes.fill_between(
            x, amplitude * np.exp(-error), amplitude * np.exp(error), color=colour, alpha=0.15, lw=0
        )
        axes.plot(x, amplitude, "o-", color=colour, markersize=4, label=label)
    line, label = noise.in_bands**0.5, "Noise"
    if noise.is_bound:
        line, label = spectrum.ceilings, "Upper bound of the noise"
    axes.plot(wavelengths[: len(line)], line, "--", color=figures.ORANGE, label=label)
    axes.axvline(noise.resolution, color=figures.BLUE, linestyle=":", label="Effective resolution")
    shown = np.r_[spectrum.typical.amplitude, spectrum.gentle.amplitude, line.max()]
    axes.set(
        xlabel="Wavelength (m)", ylabel="Relief in the band (σ, m)", ylim=(shown.min() / 2, shown.max() * 1.6)
    )
    figures.log_axis(axes)
    figures.log_axis(axes, "y", 8)
    axes.legend(frameon=False, fontsize=9)
    return figure


def _classes(attempt: Attempt) -> Array:
    """The index into `_CLASSES` of each patch that was looked at."""
    patches, solution = attempt.patches, attempt.solution
    classes = np.where(patches.fates == USABLE, 3, patches.fates + 3)
    if solution is not None:
        classes[patches.usable] = np.where(solution.outliers, 2, ~informative(solution.groups.information))
    return classes


def _patch_map(attempt: Attempt, grid: Grid) -> Any:
    classes = _classes(attempt)
    counts = np.bincount(classes, minlength=len(_CLASSES))
    # In a large raster one cell of the map stands for several patches, and shows the most useful of them.
    shape = np.array(grid.whole.shape) / attempt.patches.span
    merged = int(np.ceil(shape.max() / _MAP_CELLS))
    cells = np.full(np.ceil(shape / merged).astype(int), np.inf)
    np.minimum.at(cells, tuple((attempt.patches.places // merged).T), classes)
    figure, (axes,) = figures.new_figure(
        float(np.clip(6 * shape[0] * grid.dy / (shape[1] * grid.dx), 2.5, 6))
    )
    side = merged * attempt.patches.span
    coarse = Grid(len(cells), len(cells.T), side * grid.dx, side * grid.dy)
    figures.draw_map(axes, cells, coarse, ListedColormap(_COLOURS), -0.5, len(_CLASSES) - 0.5)
    handles = [Patch(color=c, label=f"{name}: {n:,}") for name, c, n in zip(_CLASSES, _COLOURS, counts) if n]
    axes.legend(handles=handles, loc="upper left", bbox_to_anchor=(1.02, 1), frameon=False, fontsize=9)
    return figure


def _patch_section(page: Page, noise: NoiseEstimate) -> None:
    page.heading("Patches")
    last = noise.attempts[-1]
    set_aside = last.finding is not None and not noise.finding.route.by_patches
    if len(last.patches.fates):
        caption = f"What became of each patch of {last.patches.span} × {last.patches.span} pixels."
        page.figure(_patch_map(last, noise.grid), f"{caption} Pale grey was not sampled.")
    page.table(
        ("Patches tried", "Usable", "Information", "σ (m)"),
        [
            (
                _described(each),
                f"{each.patches.counts[USABLE]:,}",
                f"{each.information:,.0f}",
                rounded(each.finding.sigma) if each.finding else "none",
            )
            for each in noise.attempts
        ],
    )
    page.paragraph(
        f"A patch of pure noise gives about 60 units of information, and an estimate needs {LEAST_INFORMATION:.0f}."
        + " The spectrum contradicts or improves on the patches' σ, so that is not used." * set_aside
    )


def _described(attempt: Attempt) -> str:
    options = attempt.options
    words = [f"{options.side} × {options.side} pixels", f"one in {options.every}" * (options.every > 1)]
    words += [
        "white noise only" * (options.shapes == ("nugget",)),
        "fractal terrain only" * (not attempt.curved),
    ]
    return ", ".join(filter(None, words))
