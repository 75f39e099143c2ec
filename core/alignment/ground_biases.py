"""Biases that go with the kind of ground: its relief, or a predictor raster. They are measured, not removed."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from ..estimation.scores import OUTLIER_NMADS
from ..grids.grid import Array, Window, clamped, known
from ..grids.sources import Computed, Source
from ..model.precision_function import are_classes
from ..runtime.blas import product
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from ..statistics.robust import nmad
from .blocks import LEAST_BLOCKS
from .detail import WIDTHS, convexities
from .tiles import StableTiles, levelled

TILES = 256
# In standard errors between tiles: how clear a bias must be, and one with the relief in the other DEM too.
CLEAR, IN_BOTH = 3.5, 2.0
# A bias is linear between these quantiles of a raster that does not hold classes.
NODES = (0.005, 0.25, 0.5, 0.75, 0.995)


class GroundBias(NamedTuple):
    """A bias in metres, NaN where no stable ground is alike; what it goes `with_`; and what it means to a user."""

    source: Source
    with_: str
    statement: str
    remedy: str

    def announce(self, monitor: Monitor) -> None:
        """For a stage that does not know the polygons."""
        monitor.warn(
            f"{self.statement} The error bars of polygons that follow {self.with_} will not hold that.",
            "ground-bias",
            "'Elevation and volume change with error bars' says which polygons do.",
        )


def shared_relief(first: Array, second: Array) -> Array:
    """The part of two DEMs' convexities that both have, so that a pile or a pit in one of them is no relief.

    >>> shared_relief(np.array([3.0, -1.0, 2.0]), np.array([1.0, -4.0, -2.0]))
    array([ 1., -1.,  0.])
    """
    return np.maximum(np.minimum(first, second), 0) + np.minimum(np.maximum(first, second), 0)


def _detail(layers: Array, valid: Array) -> Array:
    return levelled(known(layers)[0], 1.0 * valid) * valid


def _clipped_detail(values: Array, valid: Array) -> Array:
    detail = _detail(values, valid)
    reach = OUTLIER_NMADS * nmad(detail[valid][::7])
    return _detail(clamped(detail, -reach, reach), valid) if reach else detail


def _fitted(values: Array, layers: Array) -> tuple[Array, Array]:
    """The coefficients of stacks of tiles, and whether each is clear.

    Misses are clipped, not weighted down: a class that is rare and far off, or noisy, would get no weight.
    """
    valid = np.isfinite(values + layers[0])
    basis = _detail(layers, valid).reshape(len(layers), len(values), -1)
    flat, coefficients = basis.reshape(len(layers), -1), np.zeros(len(layers))
    pull = np.linalg.pinv(product(flat, flat.T), 1e-9, hermitian=True)
    for detail in (_detail, *[_clipped_detail] * 3):
        misses = detail(values - np.tensordot(coefficients, layers, 1), valid).reshape(len(values), -1)
        by_tile = pull @ np.einsum("ktp,tp->kt", basis, misses)
        coefficients = coefficients + by_tile.sum(axis=1)
    # A layer that varies in few tiles has a standard error of few degrees of freedom.
    shares = np.einsum("ktp,ktp->kt", basis, basis)
    freedom = np.maximum(shares.sum(axis=1) ** 2 / (np.sum(shares**2, axis=1) + 1e-300) - 1, 0.1)
    errors = np.sqrt(np.sum(by_tile**2, axis=1) * (1 + 1 / freedom))
    return coefficients, np.abs(coefficients) > special.stdtrit(freedom, special.ndtr(CLEAR)) * errors


def _with_relief(values: Array, dems: Sequence[Source], tiles: StableTiles) -> GroundBias | None:
    margin = WIDTHS[-1] // 2
    own = [convexities(tiles.read(each, margin)) for each in dems]
    coefficients, detail = (
        _fitted(values, shared_relief(*own))[0],
        _clipped_detail(values, np.isfinite(values)),
    )
    # A DEM's own noise makes the difference follow its relief alone. Unequal resolutions make it follow both.
    by_tile = np.array([np.sum(np.tensordot(coefficients, each, 1) * detail, axis=(1, 2)) for each in own])
    less, more = np.sort(by_tile.mean(axis=1) * len(values) ** 0.5 / (by_tile.std(axis=1, ddof=1) + 1e-300))
    if less < IN_BOTH or more < CLEAR:
        return None

    def read(window: Window) -> Array:
        relief = shared_relief(*(convexities(each.read(window.grown(margin))) for each in dems))
        return np.tensordot(coefficients, relief, 1).astype(np.float32)

    return GroundBias(
        Computed(tiles.grid, read, "bias"),
        "the relief",
        "On stable ground, hollows and crests are sharper in one DEM than in the other.",
        "Widen the outlines by ten pixels, over which blur evens out, or quote this with the result.",
    )


def _with_raster(values: Array, raster: Source, tiles: StableTiles) -> GroundBias | None:
    found = tiles.read(raster) + 0 * values
    if not (valid := np.isfinite(found)).any():
        return None
    classes = are_classes(found[valid])
    nodes = np.unique(found[valid] if classes else np.quantile(found[valid], NODES))

    def between(x: Array, at_nodes: Array) -> Array:
        return np.where(
            np.isin(x, nodes) if classes else np.isfinite(x), np.interp(x, nodes, at_nodes), np.nan
        )

    shares = np.array([between(found, each) for each in np.eye(len(nodes))])
    others = np.arange(len(nodes)) != np.argmax(np.nansum(shares, axis=(1, 2, 3)))
    biases = np.zeros(len(nodes))
    if others.any():
        biases[others] = np.multiply(*_fitted(values, shares[others]))
    if not biases.any():
        return None
    low, high = (
        f"{each:.0f}" if classes else rounded(each) for each in nodes[[biases.argmin(), biases.argmax()]]
    )
    return GroundBias(
        Computed(tiles.grid, lambda window: between(raster.read(window), biases).astype(np.float32), "bias"),
        f"'{raster.name}'",
        f"On stable ground, the difference is {rounded(float(np.ptp(biases)), 2)} m higher where '{raster.name}' is "
        f"{high} than where it is {low}.",
        "Leave as stable only ground that is like the polygons', or quote this with the result.",
    )


def ground_biases(
    stable: Source, dems: Sequence[Source], rasters: Sequence[Source], seed: int, monitor: Monitor
) -> list[GroundBias]:
    """Those that the `stable` differences clearly show. `dems` are the two, aligned, or none."""
    if not (dems or rasters):
        return []
    tiles = StableTiles(stable, None, seed, monitor, count=TILES)
    if len(values := tiles.read(stable)) < LEAST_BLOCKS:
        return []
    found = [_with_relief(values, dems, tiles)] if dems else []
    return list(filter(None, [*found, *(_with_raster(values, each, tiles) for each in rasters)]))
