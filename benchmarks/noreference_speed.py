"""Time `noreference` on 10,000 patches, and its likelihood against direct Cholesky factorisation."""

import os
import sys
import time

import numpy as np

from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.noise import covariance, marginal
from dem_uncertainty.core.noise.estimate import estimate_noise
from dem_uncertainty.core.noise.likelihood import AMPLITUDE
from dem_uncertainty.core.noise.prior import HURST_NODES
from dem_uncertainty.core.runtime.monitor import Monitor
from tools.checkout import ROOT

sys.path.append(str(ROOT / "tests"))
from dem_uncertainty.core.noise.estimate import NoiseRasters
from support import direct_likelihood as direct
from support.noise_scenes import scene, stacked_scene


def timed(work):
    """The result, and the seconds on the clock and of processor time."""
    start = np.array([time.perf_counter(), time.process_time()])
    result = work()
    return result, *(np.array([time.perf_counter(), time.process_time()]) - start)


def convergence(label, heights, grid, stack=None):
    checks = []
    monitor = Monitor(is_cancelled=lambda: checks.append(time.perf_counter()))
    count = None if stack is None else ArraySource(stack, grid)
    result, clock, processor = timed(
        lambda: estimate_noise(ArraySource(heights, grid), NoiseRasters(count), monitor=monitor)
    )
    solution, patches = result.attempts[-1].solution, result.attempts[-1].patches
    rounds = solution.rounds if solution.converged else "not converged"
    cells = (
        f"{len(patches.heights):,} | {rounds} | {clock:.1f} | {processor:.1f} | {np.diff(checks).max():.2f}"
    )
    print(f"| {label} | {cells} |", flush=True)
    return result


def likelihoods(patches):
    """Each row finds ln L of a patch at every node of amplitude and Hurst exponent."""
    count, nodes, zero = len(patches), len(AMPLITUDE) * len(HURST_NODES), np.zeros(len(patches))
    sample = marginal.Sample(
        covariance.contrasts(patches) / 2, zero, zero, zero, np.zeros((count, 0)), 0.01, 1.0
    )
    values = marginal.limits("gaussian", 0)[0]
    terrain, noise = direct.fbm(0.8), direct.noise("gaussian", 0.8)

    def ours():
        model = marginal.diagonalised(sample, "gaussian", values, with_changes=False)
        for start in range(0, count, marginal.CHUNK):
            model.log_likelihood(model.project(sample.contrasts[start : start + marginal.CHUNK]))

    def factorised(some, amplitudes):
        seconds = timed(lambda: [direct.log_likelihood(some, a * terrain + noise) for a in amplitudes])[2]
        return seconds * nodes / len(amplitudes) / len(some)

    rows = {
        "Diagonalised": timed(ours)[2] / count,
        "Diagonalised, with the integral and all derivatives": timed(
            lambda: marginal.evaluate(sample, "gaussian", values, Monitor())
        )[2]
        / count,
        "Cholesky for each patch": factorised(patches[:1], np.tile(AMPLITUDE, 14)),
        "Cholesky shared by all patches": factorised(patches, AMPLITUDE[::4]),
    }
    print(f"\n| ln L at {nodes} nodes | Processor ms per patch | Times the first row |\n|---|---|---|")
    for label, seconds in rows.items():
        print(f"| {label} | {1000 * seconds:.3g} | {seconds / rows['Diagonalised']:,.0f} |")


def main():
    print(
        "| Scene | Patches | Rounds | Clock (s) | Processor (s) | Longest wait for Cancel (s) |\n"
        + "|---" * 6
        + "|"
    )
    result = convergence("Constant noise", *scene(0, size=1100))
    convergence("Eq. 16", *stacked_scene(0, size=1400)[:3])
    likelihoods(result.attempts[-1].patches.heights)
    print(f"\nLoad average: {os.getloadavg()[0]:.1f} on {os.cpu_count()} cores")


if __name__ == "__main__":
    main()
