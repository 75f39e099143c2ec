"""Dates as people type them, and the time between two."""

from __future__ import annotations

import calendar
import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

from ..runtime.errors import InputError
from ..runtime.monitor import Monitor

YEAR = 365.25
# The starts of the months' names in English, German, French, Spanish, Italian and Portuguese.
_MONTHS = (
    "jan jän ene gen", "feb fév fev", "mar mär", "apr avr abr", "may mai mag", "jun juin giu", "jul juil lug",
    "aug aoû aou ago", "sep set", "oct okt ott out", "nov", "dec dez déc dic",
)  # fmt: skip
_FILLERS = {"st", "nd", "rd", "th", "of", "de", "er", "the"}
_TIME = re.compile(r"(?<=\d)(t\d{4,6}z?|[t ,]+\d{1,2}:\d\d.*)$")
_REMEDY = "Type it as year-month-day, such as 2020-09-01."


class When(NamedTuple):
    """A day, counted as `date.toordinal` does, and how many `days` long the time is that it stands for."""

    day: float
    days: int = 1

    @property
    def date(self) -> date:
        """The day that holds it."""
        return date.fromordinal(int(self.day))

    @property
    def variance(self) -> float:
        """In years², for not knowing the day."""
        return (self.days**2 - 1) / 12 / YEAR**2

    def __str__(self) -> str:
        found = self.date
        return (
            found.isoformat()
            if self.days == 1
            else f"the middle of {found.isoformat()[: 7 if self.days < 99 else 4]}"
        )


class Period(NamedTuple):
    """Years between two surveys, and their σ where a date was only a year or a month."""

    years: float
    sigma: float = 0.0


def _when(year: int, month: int | None = None, day: int | None = None) -> When | None:
    try:
        first = date(year, 1 if month is None else month, 1 if day is None else day).toordinal()
    except (ValueError, OverflowError):
        return None
    days = 1 if day else calendar.monthrange(year, month)[1] if month else 365 + calendar.isleap(year)
    return When(first + (days - 1) / 2, days) if 1000 <= year < 3000 else None


def readings(text: str) -> dict[str, When]:
    """Every way to read a date: by "day" first, by "month" first, or by neither ("") where that is no question.

    >>> [{key: str(each) for key, each in readings(text).items()} for text in ("1 Sept. 2020", "3/4/2020")]
    [{'': '2020-09-01'}, {'day': '2020-04-03', 'month': '2020-03-04'}]
    """
    text = _TIME.sub("", text.strip().lower())
    words = [each for each in re.findall(r"[^\W\d_]+", text) if each not in _FILLERS]
    months = [
        n for word in words for n, each in enumerate(_MONTHS, 1) if word.startswith(tuple(each.split()))
    ]
    parts = re.findall(r"[0-9]+", text)
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    years, rest = (
        [int(each) for each in parts if len(each) == 4],
        [int(each) for each in parts if len(each) != 4],
    )
    if len(years) != 1 or len(words) != len(months) or len(months) > 1 or len(months + rest) > 2:
        return {}
    found = {"": _when(years[0], *months, *rest)}
    if len(rest) == 2 and len(parts[0]) != 4:
        found = {"day": _when(years[0], *rest[::-1]), "month": _when(years[0], *rest)}
    if re.fullmatch(r"\d{4}\.\d+", text) and (start := _when(years[0])):
        found = {"": When(start.day + start.days * (float(text) % 1 - 0.5) + 0.5)}
    valid = {key: each for key, each in found.items() if each}
    return {"": valid["day"]} if len(valid) == 2 and valid["day"] == valid["month"] else valid


def chosen(text: str, label: str, others: Sequence[str], monitor: Monitor) -> When:
    """One date, which messages call by `label`. The `others` that came with it may show which way round it is."""
    found = readings(text)
    if not found:
        raise InputError(f"The {label}, '{text}', is not a date with a year of four digits. {_REMEDY}")
    if len(found) == 1:
        return next(iter(found.values()))
    both = f"The {label}, '{text}', could be {found['day']} or {found['month']}."
    # Dates are typed the same way round, and dots are used where the day comes first.
    clear = {key for each in map(readings, others) if len(each) == 1 for key in each if key}
    order = clear.pop() if len(clear) == 1 else "day" * ("." in text)
    if not order:
        raise InputError(f"{both} {_REMEDY}")
    monitor.warn(f"{both} It is taken as {found[order]}.", "date-unsure", _REMEDY)
    return found[order]


def period(dem: str, reference: str, monitor: Monitor, *, reference_is_newer: bool = False) -> Period | None:
    """From the dates as typed; None if neither is given."""
    if not (dem.strip() and reference.strip()):
        if dem.strip() or reference.strip():
            raise InputError(
                "A rate needs the dates of both the DEM and the reference. Give both, or neither."
            )
        return None
    end, start = (
        chosen(dem, "DEM's date", [reference], monitor),
        chosen(reference, "reference's date", [dem], monitor),
    )
    years, told = (end.day - start.day) / YEAR, f"The DEM is dated {end} and the reference {start}"
    if not years:
        raise InputError(f"{told}, so no time passed. Correct a date, or leave both empty.")
    if (years < 0) != reference_is_newer:
        raise InputError(
            f"{told}, but the change was taken with the {'reference' if reference_is_newer else 'DEM'} as the newer "
            "one. Swap the dates, or say rightly which is newer."
        )
    sigma = (end.variance + start.variance) ** 0.5
    monitor.assume(f"{told}: {abs(years):.4g}{f' ± {sigma:.2g}' * bool(sigma)} years apart.")
    return Period(abs(years), sigma)
