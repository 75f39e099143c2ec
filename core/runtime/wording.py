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
