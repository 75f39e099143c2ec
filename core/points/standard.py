"""Vertical accuracy by the ASPRS Positional Accuracy Standards for Digital Geospatial Data, edition 2.

Accuracy is an RMSE, of the fit to the check points and of their own survey together. Only non-vegetated ground can pass
or fail a class; vegetated ground is reported as found. No point is dropped as an outlier.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..grids.grid import Array
from ..runtime.errors import InputError
from ..runtime.monitor import Monitor
from ..runtime.wording import listed

STANDARD = "the ASPRS Positional Accuracy Standards for Digital Geospatial Data, edition 2"
LEAST_POINTS = 30
# As multiples of the class: the largest error of the check points, mean error, and error at one point.
OF_SURVEY, OF_MEAN, OF_POINT = 0.5, 0.25, 3.0
_OPEN = (
    r"nva|non.?veg.*|un.?veg.*|no[nt]?\b.*|false|bare.*|open.*|urban.*|"
    r"hard.*|pave.*|road.*|asphalt|concrete|rock|sand|(short|low) grass"
)
_VEGETATED = (
    r"vva|veg.*|yes|true|forest.*|wood.*|tree.*|shrub.*|scrub.*|"
    r"brush.*|bush.*|crop.*|weeds|(tall|high) (grass|weeds).*"
)


class Terms(NamedTuple):
    """In metres: the RMSE of the check points' own survey, and the class to test. None where not known."""

    survey: float | None = None
    target: float | None = None


def _key(label: str) -> str:
    return re.sub(r"(?<=\d)\.0*$", "", label.strip().casefold())


def vegetated(labels: Array, named: str, field: str, monitor: Monitor) -> Array:
    """1 for each vegetated point, 0 for the others, and NaN without a label. `named` lists the vegetated labels."""
    values, index = np.unique(labels, return_inverse=True)
    keys, given = (
        [_key(each) for each in values.tolist()],
        {_key(each) for each in re.split(r"[,;]", named) if each.strip()},
    )
    shown = ", ".join(f"'{each}'" for each in values[:12].tolist() if each)
    if absent := sorted(given - set(keys)):
        raise InputError(
            f"No point has '{absent[0]}' in its field '{field}'. The vegetated values must be among: {shown}."
        )
    if not given:
        flags = set(keys) <= {"0", "1", ""} and "veg" in field.lower()
        given = {each for each in keys if re.fullmatch(_VEGETATED, each) or (flags and each == "1")}
        if not flags and (
            unknown := [k for k in keys if k and k not in given and not re.fullmatch(_OPEN, k)]
        ):
            raise InputError(
                f"It is not clear whether '{unknown[0]}' in the field '{field}' is vegetated. List the values that "
                f"are, out of: {shown}."
            )
    monitor.assume(f"Vegetated in '{field}': {listed([repr(each) for each in sorted(given)]) or 'no value'}.")
    return np.array([float(each in given) if each else np.nan for each in keys])[index]


@dataclass(frozen=True)
class Cover:
    """The residuals on one kind of ground, and the RMSE of the points' own survey, in metres."""

    name: str
    short: str
    residuals: Array
    survey: float

    @property
    def fit(self) -> float:
        """The RMSE at the points; NaN if there are none."""
        return float(np.sqrt(np.mean(self.residuals**2))) if len(self.residuals) else np.nan

    @property
    def accuracy(self) -> float:
        """With their own error."""
        return float(np.hypot(self.fit, self.survey))


def _cm(metres: float) -> str:
    return f"{100 * metres:,.1f} cm".replace("-", "−")


@dataclass(frozen=True)
class Assessment:
    """Non-vegetated ground, then vegetated. Without a field of land cover it is not `classed`."""

    covers: Sequence[Cover]
    terms: Terms
    classed: bool

    @property
    def statement(self) -> str:
        """To deliver with the DEM."""
        (survey, target), bare = self.terms, self.covers[0]
        sentences = [f"The vertical accuracy of this DEM was tested by the method of {STANDARD}."]
        for each in (cover for cover in self.covers if len(cover.residuals)):
            few = f", fewer than the {LEAST_POINTS} that the standard asks for" * (
                len(each.residuals) < LEAST_POINTS
            )
            sentences.append(
                f"The {each.name} vertical accuracy ({each.short}) is an RMSE of {_cm(each.accuracy)}, from "
                f"{len(each.residuals):,} check points{few}."
            )
        sentences += ["All points were counted as non-vegetated."] * (not self.classed)
        sentences.append(
            "The check points' own error was not given, and is not included."
            if survey is None
            else f"This includes the check points' own RMSE of {_cm(survey)}."
        )
        if target and len(bare.residuals):
            outcome = (
                "meets"
                if len(bare.residuals) >= LEAST_POINTS and survey is not None
                else "would, on a full test with this result, meet"
            )
            sentences.append(
                f"The DEM {outcome if bare.accuracy <= target else 'does not meet'} the {100 * target:g} cm class."
            )
        return " ".join(sentences)

    def shortcomings(self) -> list[tuple[str, str]]:
        """What the standard would have looked into, each with its remedy."""
        (survey, target), bare = self.terms, self.covers[0]
        found = [
            (
                f"There are {len(each.residuals)} {each.name} check points; ASPRS asks for {LEAST_POINTS}.",
                "Survey more, or deliver the statement with that reservation.",
            )
            for each in self.covers
            if len(each.residuals) < LEAST_POINTS and (len(each.residuals) or each is bare)
        ]
        if not (target and len(bare.residuals)):
            return found
        mean, gross = float(bare.residuals.mean()), int(np.sum(np.abs(bare.residuals) > OF_POINT * target))
        checks = [
            (
                bare.accuracy > target,
                f"The NVA of {_cm(bare.accuracy)} misses the {100 * target:g} cm class.",
                "Improve the DEM, or state a coarser class.",
            ),
            (
                survey is None,
                "The check points' own error is not known, so the class is not proved.",
                "Give their RMSE.",
            ),
            (
                (survey or 0) > OF_SURVEY * target,
                "The check points are not twice as accurate as the class.",
                "Survey them more closely.",
            ),
            (
                abs(mean) > OF_MEAN * target,
                f"The mean error of {_cm(mean)} is over a quarter of the class.",
                "Find the cause of that bias, and report it.",
            ),
            (
                gross > 0,
                f"{gross:,} non-vegetated point(s) miss by over three times the class.",
                "Look into each; they are in the RMSE.",
            ),
        ]
        return found + [(sentence, remedy) for failed, sentence, remedy in checks if failed]


def assess(residuals: Array, cover: Array | None, terms: Terms, monitor: Monitor) -> Assessment:
    """`cover` is what `vegetated` gives for these residuals' points, if their land cover is known."""
    flags = np.zeros(len(residuals)) if cover is None else cover
    if unlabelled := int(np.isnan(flags).sum()):
        monitor.warn(
            f"{unlabelled:,} point(s) have no land cover, and are left out of NVA and VVA.", "reading"
        )
    kinds = ("non-vegetated", "NVA"), ("vegetated", "VVA")
    covers = [Cover(*kind, residuals[flags == n], terms.survey or 0.0) for n, kind in enumerate(kinds)]
    result = Assessment(covers, terms, cover is not None)
    monitor.info(result.statement)
    for sentence, remedy in result.shortcomings():
        monitor.warn(sentence, "standard-unmet", remedy)
    return result
