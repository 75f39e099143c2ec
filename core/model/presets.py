"""Published error models of global DEMs."""

from __future__ import annotations

from .components import Component
from .error_model import DEM, ErrorModel
from .precision_function import PrecisionFunction, Predictor
from .support import Support

# Rougier (2016), table 1: σ in metres of the nugget and of the two exponential components.
SRTM_SIGMAS = {
    "Italy": (0.00, 2.65, 2.06),
    "Spain": (1.52, 2.29, 2.22),
    "Tunisia": (0.92, 1.35, 1.16),
    "West Africa": (1.62, 0.95, 1.23),
}
_SRTM_SHAPES = (("nugget", 0.0), ("exponential", 300.0), ("exponential", 3000.0))
# Uss et al., eq. 16: the terms of σ² in m², and their powers of stack count and height.
_GDEM2_TERMS = (1.0293, 25.6667, 4.8991e-7, 6.1069e-6)
_GDEM2_POWERS = ((0, 0), (-1, 0), (0, 2), (-1, 2))
MOST_STACKED = 50
PRESET_PIXEL = Support(30.0, 30.0, nominal=True)


def srtm_model(region: str) -> ErrorModel:
    """The near-field error of 30 m SRTM in one of the `SRTM_SIGMAS` regions.

    >>> round(srtm_model("Italy").variance ** 0.5, 2)
    3.36
    """
    parts = zip(_SRTM_SHAPES, SRTM_SIGMAS[region])
    return ErrorModel(
        tuple(Component(shape, range_, round(sigma**2, 4)) for (shape, range_), sigma in parts if sigma),
        subject=DEM,
        support=PRESET_PIXEL,
        provenance={
            "preset": f"SRTM 30 m, {region}",
            "source": "Rougier (2016), Quantifying and using spatial errors in the SRTM 30m DEM, table 1",
            "valid": "30 m pixels and distances up to 3 km; without baseline roll errors of about 2 m",
        },
    )


def gdem2_model(stack_count: float, height: float) -> ErrorModel:
    """The fine-scale noise of ASTER GDEM2 for this many stereo pairs, at this height in metres.

    Its precision function gives σ for every pixel, from a DEM and its raster of stack counts.

    >>> round(gdem2_model(1, 0).variance ** 0.5, 4)
    5.1668
    """
    variance = sum(term * stack_count**a * height**b for term, (a, b) in zip(_GDEM2_TERMS, _GDEM2_POWERS))
    # Eq. 17 gives the squared width w of exp(−d²/2w²), in pixels of 90 m.
    width = 90 * (0.1937 + 1.7786e-8 * height**2) ** 0.5
    predictors = (
        Predictor("stack count", "raster", 1, MOST_STACKED, stack_count),
        Predictor("height", "height", -500, 9000, height),
    )
    return ErrorModel(
        (Component("gaussian", 8**0.5 * width, variance),),
        PrecisionFunction("variance_terms", predictors, _GDEM2_TERMS, _GDEM2_POWERS),
        caveats=(
            "The ASTER GDEM2 model holds fine-scale noise only. Bias, artefacts and long-range errors are "
            "left out, so error bars on areas and blocks are too small.",
        ),
        subject=DEM,
        support=PRESET_PIXEL,
        provenance={
            "preset": "ASTER GDEM2",
            "source": "Uss et al., the no-reference estimate of DEM error, equations 16 and 17",
        },
    )
