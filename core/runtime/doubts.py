"""Doubts about a result, as records. The log, the report, the notes and the verdict are views of one list."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple


class Severity(IntEnum):
    """A `NOTE` was dealt with, or is in the error bars. The others may make them wrong, or probably do."""

    NOTE = 0
    CAUTION = 1
    FAIL = 2


class Kind(NamedTuple):
    """What a key stands for: how much it matters, and a few words for a polygon's note."""

    severity: Severity
    title: str


NOT_LEVELLED = "The variogram has not levelled off"
NOTE, CAUTION, FAIL = Severity
# The keys are public: add to them, and never rename one.
KINDS_OF_DOUBT = {
    "other": Kind(CAUTION, "see the log"),
    "reading": Kind(NOTE, "how an input was read"),
    "crs-assumed": Kind(NOTE, "a CRS was assumed"),
    "scale-unknown": Kind(CAUTION, "the layer's units or scale are in doubt"),
    "not-heights": Kind(CAUTION, "a layer may not hold heights"),
    "fill": Kind(NOTE, "an undeclared fill value was left out"),
    "fill-unclear": Kind(CAUTION, "a level area may be a fill value"),
    "unused": Kind(NOTE, "an input or output had no effect"),
    "format-lost": Kind(CAUTION, "an output's format lost part of it"),
    "mask-misses": Kind(CAUTION, "a mask lies off the grid"),
    "water": Kind(NOTE, "flattened water was left out"),
    "copied": Kind(NOTE, "pixels copied between the DEMs were left out"),
    "change-left-out": Kind(NOTE, "unmasked change was left out"),
    "much-left-out": Kind(CAUTION, "much of the supposedly stable ground changed"),
    "change-beside": Kind(CAUTION, "unmasked change beside the outline"),
    "disputed": Kind(NOTE, "ground left out nearby widens the error bar"),
    "not-stable": Kind(CAUTION, "some stable ground seems to have changed"),
    "polygons-stable": Kind(CAUTION, "the polygons served as stable ground"),
    "little-stable": Kind(CAUTION, "little stable ground"),
    "borrowed": Kind(CAUTION, "the variogram is that of other pairs"),
    "unlike-terrain": Kind(CAUTION, "terrain unlike that where errors were measured"),
    "shift-unmeasured": Kind(NOTE, "the shift could not be measured"),
    "shift-matters": Kind(CAUTION, "an unseen shift would matter on these slopes"),
    "alignment-weak": Kind(CAUTION, "the alignment is weakly known"),
    "alignment-lost": Kind(NOTE, "the alignment's record is missing"),
    "datum": Kind(NOTE, "a large vertical offset was removed"),
    "bias": Kind(CAUTION, "a bias is not in the error bars"),
    "ground-bias": Kind(NOTE, "a bias goes with the kind of ground"),
    "outliers": Kind(NOTE, "outliers widen the error bars"),
    "long-range": Kind(NOTE, "errors may reach further than the scene"),
    "waves": Kind(CAUTION, "the errors undulate"),
    "not-corrected": Kind(NOTE, "correlated error was not removed"),
    "change-spreads": Kind(NOTE, "change runs past its outline"),
    "simplified": Kind(NOTE, "a simpler model was fitted"),
    "model-converted": Kind(NOTE, "the model was converted"),
    "model-unsuited": Kind(CAUTION, "the model may not suit this use"),
    "model-caveat": Kind(CAUTION, "the model carries a caveat"),
    "sigma-missing": Kind(CAUTION, "the precision raster has gaps"),
    "weak-evidence": Kind(CAUTION, "the evidence is weak"),
    "upper-bound": Kind(CAUTION, "σ is only an upper bound"),
    "few-realisations": Kind(NOTE, "few realisations"),
    "extrapolated": Kind(CAUTION, "heights are extrapolated"),
    "unchecked": Kind(CAUTION, "the error bars could not be checked"),
    "check-weak": Kind(NOTE, "the check was easier than the task"),
    "check-failed": Kind(FAIL, "the error bars failed their check"),
    "unmeasured": Kind(NOTE, "some features could not be measured"),
    "nothing-measured": Kind(FAIL, "no feature could be measured"),
    "outlines-overlap": Kind(CAUTION, "overlapping outlines count twice"),
    "voids": Kind(CAUTION, "voids"),
    "base-guessed": Kind(CAUTION, "the base is largely a guess"),
    "toe-raised": Kind(NOTE, "part of the toe is off the ground"),
    "machine": Kind(NOTE, "something stands on a pile"),
    "date-unsure": Kind(NOTE, "a date could be read another way"),
    "blunders": Kind(FAIL, "blunders"),
    "blunders-dropped": Kind(NOTE, "blunders were dropped"),
    "abrupt": Kind(CAUTION, "an abrupt patch"),
    "shared-errors": Kind(NOTE, "errors common to all surveys are invisible"),
    "not-linear": Kind(NOTE, "the change is not linear"),
    "part-unseen": Kind(NOTE, "a part that some dates miss follows the others"),
    "bad-survey": Kind(NOTE, "a survey is far noisier than the others"),
    "pair-skipped": Kind(NOTE, "two surveys could not be compared"),
    "points-rejected": Kind(NOTE, "points far from the DEM were not obeyed"),
    "spikes": Kind(CAUTION, "some points may be blunders"),
    "stray-points": Kind(CAUTION, "some points lie far outside the survey"),
    "shifted": Kind(CAUTION, "the DEM is out of place"),
    "standard-unmet": Kind(CAUTION, "the accuracy standard is not met"),
    "flood": Kind(CAUTION, "the level or the sources may be wrong"),
}


@dataclass(frozen=True)
class Doubt:
    """One of the `KINDS_OF_DOUBT`, what was found, and what to do about it.

    `notes` pairs the index of each feature that it touches with words for that one. With none, it touches all.
    """

    key: str
    sentence: str
    remedy: str = ""
    notes: tuple[tuple[int, str], ...] = ()

    @property
    def severity(self) -> Severity:
        """That of its kind."""
        return KINDS_OF_DOUBT[self.key].severity

    def __str__(self) -> str:
        return f"{self.sentence} {self.remedy}".strip()


def gravest(doubts: Sequence[Doubt]) -> Severity:
    """The highest severity among them."""
    return max((each.severity for each in doubts), default=NOTE)


def verdict(doubts: Sequence[Doubt]) -> str:
    """`pass`, `caution` or `fail`.

    >>> verdict([Doubt("fill", "Zeros were left out.")]), verdict([Doubt("waves", "Errors undulate.")])
    ('pass', 'caution')
    """
    return ("pass", "caution", "fail")[gravest(doubts)]


def serious_first(doubts: Sequence[Doubt]) -> list[Doubt]:
    """Those that weigh on the verdict, from the gravest. Unlike terrain says least, and often comes with another."""
    serious = (each for each in doubts if each.severity)
    return sorted(serious, key=lambda each: (-each.severity, each.key == "unlike-terrain"))


def verdict_in_words(doubts: Sequence[Doubt]) -> str:
    """The verdict with its reason and remedy: the first of the gravest doubts."""
    serious = serious_first(doubts)
    if not serious:
        return "Verdict: pass. Nothing that was checked speaks against this result."
    more = f" Other warnings that weigh on it: {len(serious) - 1}." * (len(serious) > 1)
    return f"Verdict: {verdict(doubts)}. {serious[0]}{more}"


def notes_by_feature(doubts: Sequence[Doubt], count: int) -> list[list[str]]:
    """For each feature, the words of the doubts that name it, then the titles of the serious ones that touch all."""
    notes: list[list[str]] = [[] for _ in range(count)]
    for doubt in doubts:
        for index, words in doubt.notes:
            notes[index].append(words)
    shared = list(
        dict.fromkeys(KINDS_OF_DOUBT[each.key].title for each in doubts if each.severity and not each.notes)
    )
    return [own + shared for own in notes]


def joined_notes(*notes: str) -> str:
    """One field's worth. Empty ones are skipped."""
    return "; ".join(filter(None, notes))
