"""Units of length, and how files spell them."""

from __future__ import annotations

from typing import NamedTuple

from ..runtime.errors import InputError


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


def unit_of(metres: float) -> Unit:
    """The one that is so long."""
    if not metres > 0:
        raise InputError(
            "The CRS has no usable length unit. Set the vertical unit in the advanced parameters."
        )
    known = (unit for unit in UNITS if abs(unit.metres / metres - 1) < 1e-7)
    return next(known, Unit(f"{metres:g} m", metres))
