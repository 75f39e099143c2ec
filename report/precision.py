"""The spread of the differences against each predictor."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..core.estimation.precision import PrecisionFit, Profile
from .figures import BLUE, GREY, INK, draw_counts, literal, new_figure

_LABELS = {"slope": "Slope (°)", "curvature": "Maximum curvature (per 100 m)", "roughness": "Roughness (m)"}
_FORMS = {"table": "interpolated between bins", "loglinear": "a log-linear formula", "constant": "a constant"}


def _label(profile: Profile) -> str:
    return _LABELS.get(profile.predictor.kind) or literal(profile.predictor.name)


def _draw_profile(axes: Any, profile: Profile) -> None:
    classes = profile.predictor.classes
    x = np.arange(len(profile.centre)) if classes else profile.centre
    draw_counts(axes, x, profile.count, "Samples")
    axes.plot(x, profile.sigma, "_" if classes else "-", color=BLUE, markersize=16, label="Model")
    axes.plot(x, profile.nmad, "o", color=INK, markersize=4, label="Measured")
    top = np.nanmax(np.r_[profile.nmad, profile.sigma])
    axes.set(xlabel=_label(profile), ylabel="NMAD (m)", ylim=(0, 1.25 * top))
    if classes:
        axes.set_xticks(x)
        axes.set_xticklabels([f"{each:g}" for each in profile.centre])


def precision_plot(fit: PrecisionFit) -> tuple[Any, str]:
    """The figure and its caption."""
    count = len(fit.profiles)
    rows = -(-(count + 1) // 3)
    figure, panels = new_figure(2.9 * rows, rows, 3)
    for axes, profile in zip(panels, fit.profiles):
        _draw_profile(axes, profile)
    panels[0].legend(fontsize=8, frameon=False, loc="upper left")
    for axes in panels[count + (count > 1) :]:
        axes.remove()
    caption = f"Bars count the samples. The model is {_FORMS[fit.function.form]}."
    if count == 1:
        return figure, f"Robust spread of {fit.samples:,} stable differences in bins of slope. {caption}"

    heat = panels[count]
    heat.set_facecolor(GREY)
    image = heat.imshow(np.ma.masked_invalid(fit.two_way.T), cmap="Purples", origin="lower", aspect="auto")
    for axis, profile in zip((heat.xaxis, heat.yaxis), fit.profiles):
        ticks = np.arange(len(profile.centre))[:: -(-len(profile.centre) // 5)]
        axis.set_ticks(ticks)
        axis.set_ticklabels(
            [f"{each:.3g}" if each >= 100 else f"{each:.2g}" for each in profile.centre[ticks]]
        )
        axis.set_label_text(_label(profile).replace("Maximum c", "C"))
    if np.isfinite(fit.two_way).any():
        figure.colorbar(image, ax=heat, label="NMAD (m)")
    return figure, (
        f"Robust spread of {fit.samples:,} stable differences in bins of each predictor, and of slope and curvature "
        f"together (grey: too few samples). {caption}"
    )
