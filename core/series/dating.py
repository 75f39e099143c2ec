"""The surveys' dates: as typed in a list, as their layers state them, or from their names."""

from __future__ import annotations

import re
from collections.abc import Sequence

from ..change.dates import When, chosen, readings
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor

_YEAR, _GAP = r"(18[5-9]\d|19\d\d|20\d\d)", r"[-_. ]"
_MONTH = (
    r"(?<![a-z])(jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?|sep(?:t|tember)?"
    r"|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)(?![a-z])"
)
# A number before a unit, as in "2010_05m", is a pixel size.
_NO_UNIT = r"(?!(?:[cd]?m|ft)(?![a-z]))"
# By how much they say: a day, a month, a year.
_FORMS = (
    (
        rf"{_YEAR}(\d\d)(\d\d)(?:\d{{4}}|\d{{6}})?",
        rf"{_YEAR}{_GAP}(\d\d?){_GAP}(\d\d?){_NO_UNIT}",
        rf"(\d\d?){_GAP}(\d\d?){_GAP}{_YEAR}",
        rf"(\d\d)(\d\d){_YEAR}",
        rf"(\d\d?){_GAP}?{_MONTH}{_GAP}?{_YEAR}",
        rf"{_YEAR}{_GAP}?{_MONTH}{_GAP}?(\d\d?){_NO_UNIT}",
    ),
    (rf"{_YEAR}{_GAP}?{_MONTH}", rf"{_MONTH}{_GAP}?{_YEAR}", rf"{_YEAR}{_GAP}?(\d\d){_NO_UNIT}"),
    (rf"{_YEAR}{_NO_UNIT}",),
)
_REMEDY = "Type one date for each DEM, in their order, such as 2018-06-01, 2019-05-16."


def in_name(name: str) -> list[list[str]]:
    """The days that a name may hold, the months, and the years.

    >>> in_name("19700901_ned1_2003_adj"), in_name("2005Dec_DEM_05m")
    ([['1970-09-01'], [], ['2003']], [[], ['2005-dec'], ['2005']])
    """
    found = []
    for forms in _FORMS:
        matches = (each for form in forms for each in re.finditer(rf"(?<!\d){form}(?!\d)", name.lower()))
        texts = (("." if "." in each[0] else "-").join(each.groups()) for each in matches)
        found.append([each for each in dict.fromkeys(texts) if readings(each)])
    return found


def _from_names(names: Sequence[str]) -> list[list[str]]:
    """For each name, the dates that say most. One that is in every name tells none of them apart."""
    found = [in_name(each) for each in names]
    common = set.intersection(*({text for level in each for text in level} for each in found))
    own = [[[text for text in level if text not in common] for level in each] for each in found]
    return [next(filter(None, first + second), []) for first, second in zip(own, found)]


def _split(typed: str) -> list[str]:
    """At semicolons or commas, but for the comma in "Sep 1, 2020"."""
    joined = re.sub(r"([^\W\d_]\.? *\d\d?(?:st|nd|rd|th)?),(?= *\d{4} *(?:[,;\n]|$))", r"\1 ", typed)
    return [each.strip() for each in re.split(r"[,;\n]", joined) if each.strip()]


def _untyped(name: str, stated: str, named: Sequence[str], monitor: Monitor) -> tuple[str, str]:
    """A survey's date, and where that comes from."""
    if stated:
        (when,) = readings(stated).values()
        others = [each for text in named for each in readings(text).values()]
        if others and all(abs(each.day - when.day) > each.days / 2 + 1 for each in others):
            monitor.warn(
                f"The temporal properties of '{name}' give {when}, which is used, but its name says {others[0]}.",
                "date-unsure",
                _REMEDY,
            )
        return stated, "its temporal properties"
    if len(named) != 1:
        found = f"several in its name ({', '.join(named)})" if named else "none in its name"
        raise InputError(
            f"'{name}' needs a date. There is none in its temporal properties, and {found}. {_REMEDY}"
        )
    return named[0], "its name"


def survey_dates(names: Sequence[str], typed: str, stated: Sequence[str], monitor: Monitor) -> list[When]:
    """From the `typed` list if there is one. Else each is as its layer has `stated` it, or else from its name."""
    if texts := _split(typed):
        if len(texts) != len(names):
            odd = (
                f"'{names[len(texts)]}' has none"
                if len(texts) < len(names)
                else f"'{texts[-1]}' is left over"
            )
            raise InputError(f"There are {len(texts)} date(s) for {len(names)} DEMs: {odd}. {_REMEDY}")
        origins = ["as typed"] * len(texts)
    else:
        found = [_untyped(*each, monitor) for each in zip(names, stated, _from_names(names))]
        texts, origins = [text for text, _ in found], [f"from {origin}" for _, origin in found]
    dates = [chosen(text, f"date of '{name}'", texts, monitor) for name, text in zip(names, texts)]
    taken: dict[int, str] = {}
    for when, name, origin in sorted(zip(dates, names, origins)):
        monitor.assume(f"'{name}' is dated {when} ({origin}).")
        if int(when.day) in taken:
            raise InputError(
                f"'{taken[int(when.day)]}' and '{name}' are both dated {when}. Correct a date, or leave one out. If "
                "they are tiles of one survey, merge them first."
            )
        taken[int(when.day)] = name
    return dates
