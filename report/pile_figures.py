"""The map of a yard, and the picture and sections of a pile."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ..core.grids.grid import Array, Grid
from ..core.grids.resample import interpolate
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import rounded
from ..core.stockpiles.piles import Pile, Section
from ..core.stockpiles.stock import Stock
from .figures import BLUE, INK, SKY, WIDTH
from .maps import Map, shaded

MOST_LABELS = 300


def yard_map(stock: Stock, monitor: Monitor) -> Figure:
    """Of the part of the DEM that holds the piles."""
    shown = {
        n: shape
        for n, (shape, each) in enumerate(zip(stock.shapes, stock.piles), 1)
        if shape and each.measured
    }
    drawn, box = (
        Map(stock.yard.dem, None, list(shown.values()), monitor),
        {"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
    )
    for n, shape in list(shown.items())[:MOST_LABELS]:
        middle = drawn.placed(shape.edges[:, :2].min(axis=0) / 2 + shape.edges[:, :2].max(axis=0) / 2)
        drawn.axes.text(
            *middle, n, ha="center", va="center", fontsize=9 if len(shown) < 50 else 6, bbox=box, clip_on=True
        )
    return drawn.figure


def _lines(section: Section, dx: float, dy: float) -> list[tuple[Array, Array, Array]]:
    """Along the pile and across it, through its middle: metres from the start, and the rows and columns of cells."""
    weights = section.inside * (np.abs(np.nan_to_num(section.top - section.base)) + 1e-6)
    places = np.indices(weights.shape).reshape(2, -1).T * (dy, dx)
    middle = np.average(places, 0, weights.ravel())
    sizes, turned = np.linalg.eigh(np.cov(places.T, aweights=weights.ravel() + 1e-30, bias=True))
    directions = turned.T[::-1] if sizes[1] > 1.3 * sizes[0] else np.array([[0.0, 1], [1, 0]])
    found = []
    for direction in directions:
        direction = direction * np.sign(direction[np.argmax(np.abs(direction))])
        along = np.linspace(-1, 1, 401) * np.linalg.norm(places[-1])
        cells = (middle + along[:, None] * direction) / (dy, dx)
        kept = ((cells >= 0) & (cells <= np.array(weights.shape) - 1)).all(axis=1)
        along = np.linspace(along[kept][0], along[kept][-1], 200) if kept.any() else along[200:201]
        found.append((along - along[0], *((middle + along[:, None] * direction) / (dy, dx)).T))
    return found


class PileFigure:
    """One figure that is drawn again for each pile, since making one takes longer than drawing it.

    The band is `factor` times the base's σ.
    """

    def __init__(self, grid: Grid, factor: float) -> None:
        self._grid, self._factor, self._figure = grid, factor, Figure(figsize=(WIDTH, 2.1), dpi=100)
        FigureCanvasAgg(self._figure)
        self._map = self._figure.add_axes((0.015, 0.04, 0.215, 0.8))
        self._map.set_axis_off()
        self._sections = [self._figure.add_axes((left, 0.12, 0.31, 0.76)) for left in (0.3, 0.68)]
        self._title = self._figure.text(0.115, 0.92, "", ha="center", fontsize=8)
        self._drawn: list[Any] = []
        for axes, name in zip(self._sections, "AB"):
            self._figure.text(axes.get_position().x0 + 0.005, 0.9, f"From {name}", fontsize=8)
            axes.tick_params(labelsize=7)
            axes.ticklabel_format(useOffset=False)
            for side, axis in (("top", axes.xaxis), ("right", axes.yaxis)):
                axes.spines[side].set_visible(False)
                axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))

    def of(self, pile: Pile) -> Figure:
        """The figure, with this pile in place of the last."""
        while self._drawn:
            self._drawn.pop().remove()
        if (section := pile.section) is None:
            return self._figure
        local = self._grid.local(section.window)
        dx, dy = section.factor * local.dx, section.factor * local.dy
        self._picture(section, abs(pile.height), dx, dy)
        self._title.set_text(
            f"{'Height' if pile.height > 0 else 'Depth'} up to {rounded(abs(pile.height))} m"
        )
        for axes, name, (along, rows, cols) in zip(self._sections, "AB", _lines(section, dx, dy)):
            top, base, sigma, inside = (interpolate(each, rows, cols, cubic=False) for each in section[2:])
            base, band = np.where(inside > 0.3, base, np.nan), self._factor * sigma
            self._drawn += [
                *self._map.plot(cols, rows, color=INK, linewidth=0.6),
                self._map.text(
                    cols[0], rows[0], name, fontsize=8, va="center", ha="center", backgroundcolor="white"
                ),
                axes.fill_between(along, base, top, color="#f3dfb5", linewidth=0),
                axes.fill_between(along, base - band, base + band, color=SKY, alpha=0.6, linewidth=0),
                *axes.plot(along, top, color=INK, linewidth=1),
                *axes.plot(along, base, color=BLUE, linewidth=1),
            ]
            heights = np.r_[top, base - band, base + band, np.nanmean(section.base)]
            low, high = np.nanmin(heights), np.nanmax(heights)
            axes.set(
                xlim=(0, along[-1] or 1),
                ylim=(low - 0.05 * (high - low) - 0.01, high + 0.05 * (high - low) + 0.01),
            )
        return self._figure

    def _picture(self, section: Section, height: float, dx: float, dy: float) -> None:
        share = np.nan_to_num((section.top - section.base) / (height or 1)).clip(-1, 1)[..., None]
        colour = np.where(
            share > 0, [1, 0.9, 0.65] - share * [0.15, 0.5, 0.6], [0.8, 0.9, 1] + share * [0.7, 0.45, 0.25]
        )
        colour = 0.92 + section.inside[..., None].clip(0, 1) * (colour - 0.92)
        light = np.nan_to_num(shaded(section.top, dx, dy), nan=1.0)[..., None]
        image = (255 * (colour * (0.5 + 0.65 * light)).clip(0, 1)).astype(np.uint8)
        self._drawn.append(self._map.imshow(image, aspect=dy / dx, interpolation="nearest"))
        self._map.set(xlim=(-0.5, image.shape[1] - 0.5), ylim=(len(image) - 0.5, -0.5))
