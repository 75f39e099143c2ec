"""Vertical units: what one unit of a layer's heights is in metres, and how we know."""

from __future__ import annotations

from typing import TYPE_CHECKING, NamedTuple

from osgeo import osr

from ..core.runtime.errors import InputError
from .frame import spatial_reference

if TYPE_CHECKING:
    from qgis.core import QgsCoordinateReferenceSystem


class Unit(NamedTuple):
    """A length unit, by the name that GDAL gives it."""

    name: str
    metres: float


METRE = Unit("metre", 1.0)
# In the order of the vertical unit parameters' options, after "Automatic".
UNITS = (
    METRE,
    Unit("foot", 0.3048),
    Unit("US survey foot", 1200 / 3937),
    Unit("centimetre", 0.01),
    Unit("millimetre", 0.001),
    Unit("decimetre", 0.1),
)
_SPELLINGS = (
    "m metre metres meter meters masl mamsl",
    "ft foot feet internationalfoot internationalfeet intlfoot footintl",
    "ussurveyfoot ussurveyfeet ftus usft footus usfoot usfeet surveyfoot surveyfeet",
    "cm centimetre centimetres centimeter centimeters",
    "mm millimetre millimetres millimeter millimeters",
    "dm decimetre decimetres decimeter decimeters",
)
_BY_SPELLING = {word: unit for unit, words in zip(UNITS, _SPELLINGS) for word in words.split()}


def named_unit(text: str) -> Unit | None:
    """The unit that a band's label names, if it is one we know."""
    return _BY_SPELLING.get("".join(filter(str.isalpha, text.lower())))


def crs_unit(
    crs: QgsCoordinateReferenceSystem, stored: osr.SpatialReference | None = None
) -> tuple[Unit, str]:
    """The vertical unit that a CRS implies, and the reason.

    `stored` is the file's own CRS, whose vertical part QGIS may have dropped.
    """
    reference = spatial_reference(crs)
    for each in (reference, stored):
        if each is not None and each.IsVertical():
            return _nearest(each.GetTargetLinearUnits("VERT_CS")), "from the vertical CRS"
    if reference is not None and not reference.IsGeographic():
        return _nearest(reference.GetLinearUnits()), "assumed from the horizontal unit"
    return METRE, "assumed"


def _nearest(metres: float) -> Unit:
    if not metres > 0:
        raise InputError(
            "The CRS has no usable length unit. Set the vertical unit in the advanced parameters."
        )
    known = (unit for unit in UNITS if abs(unit.metres / metres - 1) < 1e-7)
    return next(known, Unit(f"{metres:g} m", metres))
