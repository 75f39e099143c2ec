"""Numbers as people and spreadsheets write them: decimal commas, grouped thousands, other minus signs."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..core.grids.grid import Array
from ..core.runtime.monitor import Monitor
from . import compat

_TIDY = str.maketrans({"\u2212": "-", "\u2013": "-", **dict.fromkeys("'\u2019\u00a0\u202f\u2009")})
_SPACED = re.compile(r"(?<=\d) (?=\d{3}(?!\d))")
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ",."}
_BLANKS = {"", "null", "na", "n/a", "#n/a", "nan", "none", "-"}
_CHUNK = 50_000


def _tidy(value: Any) -> str:
    if not isinstance(value, str):
        return "" if compat.is_null(value) else str(value)
    if not value.isascii() or "'" in value:
        value = unicodedata.normalize("NFKC", value.translate(_TIDY))
    text = value.strip()
    return _SPACED.sub("", text) if " " in text else text


def _parse(text: str) -> float:
    """Of two kinds of mark the last is the decimal one. A mark that repeats groups thousands."""
    if "," in text or text.count(".") > 1:
        decimal, other = ",." if text.rfind(",") > text.rfind(".") else ".,"
        if _GROUPED[decimal].fullmatch(text) and text.count(decimal) > 1:
            text = text.replace(decimal, "")
        elif other not in text or _GROUPED[other].fullmatch(text.partition(decimal)[0]):
            text = text.replace(other, "").replace(",", ".")
    try:
        return float(text)
    except ValueError:
        return np.nan


def number(value: Any) -> float:
    """One value; NaN if it is not a number. A lone comma is a decimal comma."""
    return _parse(_tidy(value))


def numbers(values: Sequence[Any], label: str, monitor: Monitor) -> Array:
    """A column as floats, NaN where there is no number. `label` names it in warnings."""
    result = np.empty(len(values))
    texts: dict[int, str] = {}
    for start in range(0, len(values), _CHUNK):
        monitor.check()
        part = values[start : start + _CHUNK]
        try:
            result[start : start + _CHUNK] = list(map(float, part))
        except (TypeError, ValueError):
            tidied = list(map(_tidy, part))
            result[start : start + _CHUNK] = list(map(_parse, tidied))
            texts.update(enumerate(tidied, start))
    if unread := [
        texts[i] for i in np.flatnonzero(np.isnan(result)) if texts.get(i, "").lower() not in _BLANKS
    ]:
        monitor.warn(
            f"{len(unread):,} value(s) of {label} are not numbers, such as '{unread[0][:30]}'.", "reading"
        )
    _settle_commas(result, texts, label, monitor)
    return np.where(np.isfinite(result), result, np.nan)


def _settle_commas(result: Array, texts: dict[int, str], label: str, monitor: Monitor) -> None:
    """Decide by the rest of the column whether values like 1,234 hold a decimal comma or thousands."""
    doubtful = []
    for index, text in texts.items():
        if text.count(",") == 1 and text.rfind(",") > text.rfind(".") and not np.isnan(result[index]):
            if not _GROUPED[","].fullmatch(text):
                return
            doubtful.append(index)
    if not doubtful:
        return
    others, size = np.abs(np.delete(result, doubtful)), np.median(np.abs(result[doubtful]))
    others = others[np.isfinite(others)]
    if len(others) and others.max() > 30 * size:
        result[doubtful] *= 1000
    monitor.warn(
        f"Values of {label} such as '{texts[doubtful[0]]}' can be read two ways. That one is taken as "
        f"{result[doubtful[0]]:g}.",
        "scale-unknown",
        "If this is wrong, save the numbers with decimal points and no other marks.",
    )
