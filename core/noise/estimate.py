"""A DEM's noise from that DEM alone: which evidence to take, and the error model and resolution that follow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..grids.grid import Array, Grid
from ..grids.sources import Source
from ..grids.stable import StableMask, on_stable
from ..model.error_model import DEM, ErrorModel
from ..model.precision_function import PrecisionFunction
from ..model.support import Support
from ..runtime.monitor import Monitor
from ..runtime.wording import rounded
from . import bands, remarks
from .finding import Finding, Route
from .patch_fit import Attempt, NoiseRasters, try_patches
from .patches import NoiseOptions
from .shoulder import Shoulder, fit_shoulder
from .spectrum import Spectrum, crossing, measure_spectrum
from .tries import AGREEMENT, SMOOTH, agree, on_own_pixels, try_in_turn

# Noise with less than this share of every band of the gentle ground was found in a few odd patches.
LEAST_SHARE = 0.05


@dataclass(frozen=True)
class NoiseEstimate:
    """The result, with its evidence. `model.precision` takes the DEM and `finding.rasters`.

    `attempts` are the tries with patches, the one that counts last.
    """

    finding: Finding
    spectrum: Spectrum
    attempts: Sequence[Attempt]
    grid: Grid

    @property
    def sigma(self) -> float:
        """In metres, rounding included: a root mean square over the usable patches, if it varies."""
        return self.finding.sigma

    @property
    def width(self) -> float:
        """Of the correlation, in metres; 0 for white noise. For a bound it is assumed."""
        return self.finding.width

    @property
    def is_bound(self) -> bool:
        """Whether `sigma` is only an upper bound."""
        return self.finding.route is Route.BOUND

    @property
    def model(self) -> ErrorModel:
        """With caveats that say what it leaves out."""
        constant = PrecisionFunction("constant", (), (self.sigma,), pixel_size=self.grid.pixel)
        return ErrorModel(
            self.finding.components,
            self.finding.function or constant,
            caveats=(remarks.BOUND, remarks.SHORT_RANGE)[not self.is_bound :],
            subject=DEM,
            support=Support.of(self.grid),
            is_bound=self.is_bound,
        )

    @property
    def in_bands(self) -> Array:
        """The variance of the noise in each band of the spectrum."""
        return _in_bands(self.finding, self.spectrum)[: len(self.spectrum.typical.amplitude)]

    @property
    def limits(self) -> dict[str, float]:
        """The wavelength in metres below which each cause leaves the typical pixel without true detail, or 0."""
        spectrum, share = self.spectrum, self.in_bands / self.spectrum.typical.amplitude**2
        excess = np.log(np.maximum(share, 1e-9) / np.maximum(1 - share, 0.05))
        shortest, enlarged = (
            2 * max(spectrum.spacing) / spectrum.every,
            max(spectrum.repeats, spectrum.stretch),
        )
        return {
            "the size of its pixels": shortest,
            "resampling from larger pixels": shortest * enlarged * (enlarged > 1.1),
            "smoothing": spectrum.pixel * spectrum.softened * (spectrum.softened > bands.WAVELENGTHS[0]),
            "noise": spectrum.pixel * crossing(excess) if (excess > 0).any() else 0.0,
        }

    @property
    def resolution(self) -> float:
        """The effective resolution: the longest of the `limits`."""
        return max(self.limits.values())

    def in_words(self, name: str) -> str:
        """The answer for the DEM of this name."""
        size = (
            f"at most σ = {rounded(self.sigma)} m: an upper bound"
            if self.is_bound
            else f"σ = {rounded(self.sigma)} m"
        )
        return (
            f"The short-range noise of '{name}' is {size}. Its effective resolution is {rounded(self.resolution)} m, "
            f"the shortest wavelength that pixels of {rounded(self.resolution / 2)} m hold."
        )


def estimate_noise(
    dem: Source,
    rasters: NoiseRasters | None = None,
    mask: StableMask | None = None,
    options: NoiseOptions | None = None,
    monitor: Monitor | None = None,
) -> NoiseEstimate:
    """Estimate the variance and correlation width of a DEM's noise, or bound it where the terrain hides it.

    With too few measured pixels it raises `InputError`, which says what became of them.
    """
    options, monitor, mask = options or NoiseOptions(), monitor or Monitor(), mask or StableMask()
    steps, rasters = monitor.steps(spectrum=2, patches=18), rasters or NoiseRasters()
    attempt = partial(try_patches, dem, rasters, mask)
    spectrum = measure_spectrum(on_stable(dem, mask), options, steps["spectrum"])
    if not spectrum.measured:
        raise remarks.too_few(dem, spectrum, attempt(options, monitor.quiet()).patches)
    shoulder = fit_shoulder(spectrum, options.shapes)
    clear = shoulder if shoulder and shoulder.clear else None
    attempts = try_in_turn(attempt, options, spectrum, clear, steps["patches"])
    found, rounding = attempts[-1].finding, attempts[0].patches.step ** 2 / 12
    if found is None or _is_minor(found, spectrum, clear):
        found = _of_shoulder(clear, rounding) if clear else _of_ceiling(spectrum, rounding, options.shapes[0])
    elif (
        spectrum.cutoff > SMOOTH
        and attempts[-1].faded
        and shoulder
        and agree(found, shoulder)
        and not found.function
    ):
        # The patches confirm the noise. They overstate it, as no shape that they know has so sharp a cut-off.
        found = _of_shoulder(shoulder, rounding)
    else:
        found = on_own_pixels(dem, mask, attempts[-1].options, found, spectrum, monitor.still())
    monitor.progress(1)
    remarks.comment(dem.name, found, spectrum, attempts[-1], rasters, monitor)
    return NoiseEstimate(found, spectrum, attempts, dem.grid)


def _in_bands(found: Finding, spectrum: Spectrum) -> Array:
    """Of a bound, only the rounding is known."""
    own = found.variance * (found.route is not Route.BOUND)
    noise = own * bands.of_noise(found.shape, found.width / spectrum.pixel, spectrum.aspect)
    return noise + found.rounding * bands.of_noise("nugget", 0, spectrum.aspect)


def _is_minor(found: Finding, spectrum: Spectrum, shoulder: Shoulder | None) -> bool:
    """Whether the patches found only a small part of the noise, as they do if it varies much from place to place."""
    relief = spectrum.gentle.amplitude if len(spectrum.gentle.amplitude) else spectrum.typical.amplitude
    share = (_in_bands(found, spectrum)[: len(relief)] / relief**2).max()
    return bool(share < LEAST_SHARE or (shoulder and found.sigma < shoulder.sigma / AGREEMENT))


def _less_rounding(sigma: float, rounding: float) -> float:
    return max(sigma**2 - rounding, 0.01 * rounding)


def _of_shoulder(shoulder: Shoulder, rounding: float) -> Finding:
    variance, errors = _less_rounding(shoulder.sigma, rounding), (shoulder.error, shoulder.width_error)
    return Finding(Route.SHOULDER, shoulder.shape, variance, shoulder.width, rounding, *errors)


def _of_ceiling(spectrum: Spectrum, rounding: float, shape: str) -> Finding:
    # Gaussian noise of this width is strongest about the last band that the ceiling measures.
    width = spectrum.pixel * float(bands.WAVELENGTHS[spectrum.level_band]) / 4 * (shape != "nugget")
    return Finding(Route.BOUND, shape, _less_rounding(spectrum.ceiling, rounding), width, rounding)
