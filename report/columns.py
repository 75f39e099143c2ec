"""Tables of results, built column by column, each in one unit that suits it."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ..core.runtime.doubts import KINDS_OF_DOUBT
from ..core.runtime.wording import fitting, plus_minus
from .page import Page

YES_OR_NO = {1: "yes", 0: "no", None: "–"}
# These words are in every row, and the verdict gives them once.
_SHARED = {each.title for each in KINDS_OF_DOUBT.values() if each.severity}


def measured(title: str, unit: str, values: Any, intervals: Any, confidence: float) -> dict[str, list[str]]:
    """One column of values with half their intervals, under its heading."""
    sizes = np.fmax(np.abs(np.array(values, float)), np.array(intervals, float))
    scale, name = fitting(float(np.quantile(sizes[sizes > 0], 0.95)) if (sizes > 0).any() else 0, unit)
    cells = [plus_minus(value / scale, half / scale) for value, half in zip(values, intervals)]
    return {f"{title} ({name}, {confidence:g}%)": cells}


def own_notes(notes: Sequence[str]) -> list[str]:
    """Without what touches all rows alike."""
    return ["; ".join(each for each in note.split("; ") if each not in _SHARED) for note in notes]


def add_columns(page: Page, columns: Mapping[str, Sequence[str]]) -> None:
    """The first column holds names. A last one of notes is left out if it is empty."""
    kept = {title: cells for title, cells in columns.items() if title != "Note" or any(cells)}
    page.table(list(kept), zip(*kept.values()), (0, *[len(kept) - 1] * ("Note" in kept)))
