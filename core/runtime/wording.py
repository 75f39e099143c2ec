"""Numbers as people read them, for logs and reports."""

from __future__ import annotations

import math


def rounded(value: float, digits: int = 3) -> str:
    """A number to read: significant digits, thousands separated, no exponent; a dash for NaN.

    >>> rounded(-1234567.0), rounded(0.012345), rounded(float("nan"))
    ('−1,230,000', '0.0123', '–')
    """
    if not math.isfinite(value):
        return "–"
    return _fixed(value, digits - 1 - math.floor(math.log10(abs(value))) if value else 0)


def per_cent(share: float) -> str:
    """In whole per cent, unless that would make a sliver nothing.

    >>> per_cent(0.823), per_cent(0.0031), per_cent(0)
    ('82%', '0.3%', '0%')
    """
    return f"{rounded(100 * share, 1)}%" if 0 < share < 0.01 else f"{share:.0%}"


def plus_minus(value: float, error: float) -> str:
    """A value to the precision that two digits of its error bar allow.

    >>> plus_minus(-12.3456, 0.789)
    '−12.35 ± 0.79'
    """
    if not (math.isfinite(value) and 0 < error < math.inf):
        return rounded(value)
    decimals = 1 - math.floor(math.log10(error))
    return f"{_fixed(value, decimals)} ± {_fixed(error, decimals)}"


def _fixed(value: float, decimals: int) -> str:
    return f"{round(value, decimals) + 0.0:,.{max(decimals, 0)}f}".replace("-", "−")


def area_words(area: float) -> str:
    """An area in m² with the unit that suits it.

    >>> area_words(2_500_000), area_words(830)
    ('2.50 km²', '830 m²')
    """
    return f"{rounded(area / 1e6)} km²" if area >= 1e5 else f"{rounded(area)} m²"


def listed(words: list[str]) -> str:
    """As a sentence lists them.

    >>> listed(["a", "b", "c"]), listed(["a"])
    ('a, b and c', 'a')
    """
    return " and ".join(filter(None, [", ".join(words[:-1]), *words[-1:]]))


# From which size on each larger unit is used, and how many of the plain one it holds.
_LARGER = {
    "m³": ((1e8, 1e9, "km³"), (1e6, 1e6, "million m³")),
    "t": ((1e8, 1e9, "Gt"), (1e6, 1e6, "Mt")),
    "m²": ((1e5, 1e6, "km²"),),
}


def fitting(size: float, unit: str) -> tuple[float, str]:
    """The unit that suits a number of this size, and what to divide by for it.

    >>> fitting(-6.3e8, "m³ a year"), fitting(6e5, "m³")
    ((1000000000.0, 'km³ a year'), (1.0, 'm³'))
    """
    plain, _, rest = unit.partition(" ")
    found = (
        (scale, f"{name} {rest}".strip())
        for least, scale, name in _LARGER.get(plain, ())
        if abs(size) >= least
    )
    return next(found, (1.0, unit))


def quantity(value: float, error: float, unit: str) -> str:
    """`plus_minus`, in the unit that suits it.

    >>> quantity(-631_234_567, 21_345_678, "m³")
    '−0.631 ± 0.021 km³'
    """
    scale, name = fitting(max(abs(value), error), unit)
    return f"{plus_minus(value / scale, error / scale)} {name}"


def round_number(value: float) -> float:
    """The nearest of 1, 2 and 5 times a power of ten.

    >>> round_number(0.0372), round_number(12)
    (0.05, 10.0)
    """
    power = math.floor(math.log10(value))
    return min(
        (float(f"{digit}e{power}") for digit in (1, 2, 5, 10)), key=lambda each: abs(math.log(each / value))
    )
