"""Recover planted noise with `noreference`'s defaults on fractal terrain."""

import argparse
import sys

import numpy as np

from dem_uncertainty.core.grids.sources import ArraySource
from dem_uncertainty.core.noise.estimate import estimate_noise
from dem_uncertainty.core.runtime.errors import InputError
from dem_uncertainty.core.runtime.monitor import Monitor
from tools.checkout import ROOT

sys.path.append(str(ROOT / "tests"))
from dem_uncertainty.core.noise.estimate import NoiseRasters
from support.noise_scenes import PIXEL, fbm_patches, scene, smoothed, spectral, stacked_scene

# Generator, Hurst exponent and increment in metres. The noise has σ = 2 m.
TERRAINS = {
    "fBm, H 0.7": (fbm_patches, 0.7, 1),
    "Spectral, H 0.8": (spectral, 0.8, 1),
    "Spectral, H 1.5, steep": (spectral, 1.5, 8),
    "Spectral, H 0.9, faded": (smoothed, 0.9, 1),
}
NOISES = [("nugget", 0), ("gaussian", 0.5), ("gaussian", 2), ("exponential", 0.5), ("exponential", 2)]


def attempt(heights, grid, stack=None, options=None):
    """The estimate, or None if there is none, and the warnings or the refusal."""
    monitor, count = Monitor(), None if stack is None else ArraySource(stack, grid)
    try:
        dem = ArraySource(heights.astype(np.float32), grid)
        return estimate_noise(dem, NoiseRasters(count), options=options, monitor=monitor), monitor.warnings
    except InputError as error:
        return None, [str(error)]


def header(*names):
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")


def row(terrain, shape, width, sigma, pixel, attempts):
    def cells(result, warnings):
        if result is None:
            return "refused", "–", "–", "–", "–"
        wide = f"{100 * (result.width / width / pixel - 1):+.0f}" if width else "–"
        return (
            f"{100 * (result.sigma / sigma - 1):+.1f}",
            wide,
            result.finding.shape[:3],
            result.finding.route.name.lower(),
            "yes" if warnings else "no",
        )

    columns = [", ".join(each) for each in zip(*(cells(*each) for each in attempts))]
    print("| " + " | ".join([terrain, f"{shape} {width}" if width else "white", *columns]) + " |", flush=True)


def planted_header():
    header(
        "Terrain",
        "Noise, width in pixels",
        "σ error (%)",
        "Width error (%)",
        "Shape chosen",
        "From",
        "Warned",
    )


def fractal(seeds):
    planted_header()
    for first, (name, terrain) in enumerate(TERRAINS.items()):
        for second, (shape, width) in enumerate(NOISES):
            attempts = [attempt(*scene((seed, first, second), *terrain, shape, width)) for seed in seeds]
            row(name, shape, width, 2, PIXEL, attempts)


def stacked(seeds):
    header("Seed", "Form chosen", "Coefficients", "Largest σ error of any pixel (%)")
    for seed in seeds:
        heights, grid, stack, sigma = stacked_scene(seed)
        result, _ = attempt(heights, grid, stack)
        function = result.model.precision
        predicted = function.sigma(
            [heights if each.kind == "height" else stack for each in function.predictors]
        )
        values = ", ".join(f"{each:.3g}" for each in function.values)
        worst = 100 * np.abs(predicted / sigma - 1).max()
        print(
            f"| {seed} | {result.attempts[-1].solution.regressions[0][-1].name} | {values} | {worst:.1f} |",
            flush=True,
        )


def main():
    parts = {each.__name__: each for each in (fractal, stacked)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--seeds", nargs="+", type=int, default=[100])
    arguments = parser.parse_args()
    for name in arguments.parts:
        parts[name](arguments.seeds)


if __name__ == "__main__":
    main()
