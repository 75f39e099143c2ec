"""What the ground does between the points of a TIN, as leaving points out shows it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..statistics.robust import median
from .across import Across
from .roughness import LEAST_IN_CLASS, Misses, Roughness, most_likely
from .triangulation import Stencils

# Beyond 2 the ground is smooth, and d^α is a generalised covariance, which a plane's errors may have.
EXPONENTS = (*np.arange(0.2, 1.9, 0.2).tolist(), 2.2, 2.6, 3.0, 3.4)
# A power law says nothing of errors this many triangles apart.
FURTHEST_SHARED = 30


@dataclass(frozen=True)
class InterpolationError:
    """Variance = level · roughness · `Stencils.power_variance`. ln level is `levels` where ln of the last is `sizes`.

    On an uneven survey, `across` raises it between the lines.
    """

    exponent: float
    roughness: Roughness
    sizes: Array
    levels: Array
    across: Across | None = None

    @classmethod
    def fitted(cls, single: Misses, holes: Misses | None, monitor: Monitor) -> InterpolationError:
        """To points left out one at a time, and to those in `holes` as wide as the survey's gaps."""
        some = np.arange(0, len(single.squares), -(-len(single.squares) // 30_000))
        parts = [
            (single.stencils.where(some), single.squares[some], single.noise[some]),
            *([holes[1:]] if holes else []),
        ]
        squares, noise = (np.concatenate([part[n] for part in parts]) for n in (1, 2))

        def misfit(exponent: float) -> tuple[float, float, float]:
            monitor.check()
            shape = np.concatenate([part[0].power_variance(exponent) for part in parts])
            scale = most_likely(squares, noise, shape)
            expected = scale * shape + noise + 1e-30
            return float(np.mean(np.log(expected) + squares / expected)), exponent, scale

        _, exponent, overall = min(map(misfit, EXPONENTS))
        shape = single.stencils.power_variance(exponent)
        scale = max(most_likely(single.squares, single.noise, shape), 0.1 * overall, 1e-30)
        roughness = Roughness(
            single.xy, single.squares / (scale * shape), monitor, single.noise / (scale * shape)
        )
        nodes = [(median(shape), scale)]
        if holes is not None:
            # No power law spans all scales, so the level is measured again on ever wider holes.
            sizes = holes.stencils.power_variance(exponent)
            shape, wider = sizes * roughness.at(holes.xy), np.argsort(sizes)[np.sort(sizes) > 2 * nodes[0][0]]
            for each in (
                np.array_split(wider, min(len(wider) // LEAST_IN_CLASS, 4))
                if len(wider) >= LEAST_IN_CLASS
                else ()
            ):
                nodes.append(
                    (
                        median(sizes[each]),
                        max(most_likely(holes.squares[each], holes.noise[each], shape[each]), 1e-30),
                    )
                )
        return cls(exponent, roughness, *np.log(nodes).T)

    @classmethod
    def unknown(cls, monitor: Monitor) -> InterpolationError:
        """NaN everywhere."""
        return cls(1.0, Roughness(np.empty((0, 2)), np.empty(0), monitor), np.zeros(1), np.full(1, np.nan))

    def variance(self, xy: Array, stencils: Stencils) -> Array:
        """In m², at positions with these stencils."""
        factors = self.roughness.at(xy)

        def along(each: Stencils) -> Array:
            shape = each.power_variance(self.exponent)
            return np.exp(np.interp(np.log(shape), self.sizes, self.levels)) * factors * shape

        return along(stencils) * (1 if self.across is None else self.across.rise(xy, stencils, along))

    def covariance(self, xy: tuple[Array, Array], stencils: tuple[Stencils, Stencils]) -> Array:
        """In m², between two lists of positions with their stencils."""
        (one, two), lag = (each.less(np.zeros(len(xy[0]), int)) for each in stencils), xy[1] - xy[0]
        east, north = (
            a[:, :, None] - b[:, None] - lag[:, n, None, None]
            for n, (a, b) in enumerate(zip(one[2:], two[2:]))
        )
        shared = np.einsum("ni,nij,nj->n", one.weights, np.hypot(east, north) ** self.exponent, two.weights)
        amplitudes = [
            self.variance(at, each) / each.power_variance(self.exponent) for at, each in zip(xy, stencils)
        ]
        near = np.hypot(*lag.T) < FURTHEST_SHARED * stencils[0].edges().max(axis=1)
        return np.sign(self.exponent - 2) * shared * np.sqrt(amplitudes[0] * amplitudes[1]) * near
