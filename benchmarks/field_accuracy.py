"""The variogram that the field generator has in expectation, worked out from its kernels.

Run: python -m benchmarks.field_accuracy
"""

import numpy as np
from scipy import signal

from dem_uncertainty.core.model.components import Component, covariance
from dem_uncertainty.core.propagation.levels import plan_levels, spline_filter

from .measuring import print_table


def _weights(levels, axis, position):
    """For each level: the first cell that a pixel draws on along one axis, and the cells' weights."""
    first, weights = position, np.ones(1)
    for level in levels:
        step = level.step[axis]
        if level is not levels[0]:
            taps = np.pad(spline_filter(step), (0, 3))
            cells = first + np.arange(len(weights))
            index = (cells // step - first // step)[:, None] + np.arange(4)
            shares = weights[:, None] * taps[(cells % step)[:, None] + step * np.arange(3, -1, -1)]
            first, weights = first // step, np.bincount(index.ravel(), shares.ravel())
        yield first, weights


def expected_variogram(levels, origin, lags):
    """γ between the pixel at `origin` and those at each (rows, columns) lag from it."""
    overlaps = [
        None if each.kernel is None else signal.fftconvolve(each.kernel, each.kernel) for each in levels
    ]

    def between(a, b):
        total = 0.0
        axes = [zip(_weights(levels, axis, a[axis]), _weights(levels, axis, b[axis])) for axis in (0, 1)]
        for overlap, *pairs in zip(overlaps, *axes):
            if overlap is not None:
                picks = []
                for ((start_a, of_a), (start_b, of_b)), size in zip(pairs, overlap.shape):
                    shares = np.convolve(of_b, of_a[::-1])
                    index = start_b - start_a - len(of_a) + 1 + np.arange(len(shares)) + size // 2
                    inside = (index >= 0) & (index < size)
                    picks.append((index[inside], shares[inside]))
                (rows, row_shares), (cols, col_shares) = picks
                total += row_shares @ overlap[np.ix_(rows, cols)] @ col_shares
        return total

    variance = between(origin, origin)
    others = [(origin[0] + rows, origin[1] + cols) for rows, cols in lags]
    return np.array([(variance + between(b, b)) / 2 - between(origin, b) for b in others])


def worst_error(components, dx, dy, rng, count=12):
    """The largest relative error of γ along rows, columns and diagonals, from a random pixel."""
    longest = max(3 * max(each.range for each in components) / min(dx, dy), 8)
    steps = np.unique(np.geomspace(1, longest, count).astype(int)).tolist()
    lags = [(a * step, b * step) for step in steps for a, b in ((0, 1), (1, 0), (1, 1))]
    found = expected_variogram(plan_levels(components, dx, dy), rng.integers(0, 10_000, 2).tolist(), lags)
    distance = np.hypot(*(np.array(lags) * (dy, dx)).T)
    wanted = sum(each.variance for each in components) - covariance(components, distance)
    return np.abs(found / wanted - 1).max()


def main():
    rng, rows = np.random.default_rng(0), []
    for shape in ("gaussian", "exponential", "spherical"):
        worst = [
            max(worst_error([Component(shape, r, 1.0)], 1.0, dy, rng) for r in np.geomspace(0.5, 2e4, 40))
            for dy in (1.0, 1.46, 6.0)
        ]
        rows.append([shape, *(f"{each:.2%}" for each in worst)])
    print("Worst error of the variogram, over 40 ranges from 0.5 to 20,000 pixels\n")
    print_table(["Shape", "Square pixels", "1 : 1.46", "1 : 6"], rows)


if __name__ == "__main__":
    main()
