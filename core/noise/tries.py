"""Which sizes and scales of patch to try on a DEM, and in what order."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..grids.sources import Source
from ..grids.stable import StableMask
from ..runtime.monitor import Monitor
from . import remarks
from .covariance import SMALL_SIDE
from .finding import Finding
from .iteration import LEAST_INFORMATION
from .patch_fit import LARGEST_ERROR, WIDEST, Attempt, NoiseRasters, try_patches
from .patches import MASKED, USABLE, VOID, NoiseOptions
from .shoulder import Shoulder
from .spectrum import Spectrum

# From this cut-off, in pixels, the patches take fewer pixels from the start.
SMOOTH = 6.0
# Two findings agree within this factor.
AGREEMENT = 1.75
# Below this correlation between the pixels that were used, the noise's width lies hidden between them.
UNRESOLVED = 0.1
Try = Callable[..., Attempt]


def agree(found: Finding, shoulder: Shoulder) -> bool:
    """Whether the patches and the spectrum give much the same σ."""
    return 1 / AGREEMENT < found.sigma / shoulder.sigma < AGREEMENT


def try_in_turn(
    attempt: Try, options: NoiseOptions, spectrum: Spectrum, shoulder: Shoulder | None, monitor: Monitor
) -> list[Attempt]:
    """Patches as asked, or as coarse as the DEM's detail; further tries; then one with the paper's terrain."""
    steps = monitor.steps(first=24, further=2, plain=1)
    smoothed = round(spectrum.cutoff / 2) if spectrum.cutoff > SMOOTH else 1
    options = replace(
        options, every=max(options.every, spectrum.every * smoothed), noisy=shoulder is not None
    )
    tried = [first := attempt(options, steps["first"])]
    further = _further_tries(first, hopeful=shoulder is None)
    for other, part in zip(further, steps["further"].split([1] * len(further))):
        if tried[-1].finding is None:
            tried.append(attempt(other, part))
    # Smooth noise can pass for terrain whose spectrum curves.
    curved = tried[-1].finding is None and first.solution is not None and first.solution.fit.curved
    if curved and shoulder and shoulder.width > options.every * spectrum.pixel / spectrum.every:
        plain = attempt(options, steps["plain"], curved=False)
        tried.append(
            plain if plain.finding and agree(plain.finding, shoulder) else replace(plain, finding=None)
        )
    return tried if tried[-1].finding else [*tried[1:], first]


def _further_tries(first: Attempt, *, hopeful: bool) -> list[NoiseOptions]:
    """What the failure of the first suggests. Unless `hopeful`, those unlikely to succeed are not worth their time."""
    options, solution, counts = first.options, first.solution, first.patches.counts
    smaller = replace(options, side=SMALL_SIDE)
    if first.patches.mostly_terraced:
        return []
    if solution is None or counts[VOID] + counts[MASKED] > 4 * counts[USABLE]:
        return [smaller]
    if solution.width.mean() > WIDEST:
        coarser = [replace(options, every=2 * options.every)] * (solution.error <= LARGEST_ERROR)
        return coarser + [replace(options, shapes=("nugget",))] * (hopeful and "nugget" in options.shapes)
    return [smaller] * (hopeful and solution.information > LEAST_INFORMATION / 4)


def on_own_pixels(
    dem: Source, mask: StableMask, options: NoiseOptions, found: Finding, spectrum: Spectrum, monitor: Monitor
) -> Finding:
    """Noise that looks white on every few pixels, with the correlation that closer pixels show."""
    reach = options.every * dem.grid.pixel
    if options.every == 1 or found.components[0].correlation(np.array(reach)) >= UNRESOLVED:
        return found
    if spectrum.every > 1 or spectrum.cutoff > SMOOTH:
        # The noise was smoothed or repeated with the terrain. This width gives it the area of one source pixel.
        return replace(
            found, shape="gaussian", width=spectrum.pixel * spectrum.cutoff / 2 / (2 * np.pi) ** 0.5
        )
    closer = replace(options, every=options.every // 2)
    finer = try_patches(dem, NoiseRasters(), mask, closer, monitor.quiet()).finding
    if finer is None:
        remarks.width_unknown(dem.name, reach, monitor)
        return replace(found, shape="gaussian", width=reach / (2 * np.pi) ** 0.5)
    monitor.info("The noise is not correlated between the pixels used, so its width comes from closer ones.")
    finer = on_own_pixels(dem, mask, closer, finer, spectrum, monitor)
    return replace(found, shape=finer.shape, width=finer.width, width_error=finer.width_error)
