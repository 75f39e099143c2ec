"""The region's three tables: its outlines, its pairs and its totals."""

from __future__ import annotations

import csv
import json
import math
import os
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ..core.change.workflow import Options
from ..core.grids.features import ALL
from ..core.model.components import Component
from ..core.runtime.doubts import KINDS_OF_DOUBT
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import area_words, plus_minus, quantity
from ..core.statistics.robust import normal_quantile
from ..layers.encoding import inert
from .journal import Journal
from .outlines import Outlines
from .pairs import Pair

Row = dict[str, Any]
_OF_OUTLINES = (
    "id", "group", "pair", "pairs_seen", "verdict", "years", "area_m2", "valid_frac", "remote_frac", "dh_mean",
    "dh_sigma", "dh_ci", "vol", "vol_sigma", "vol_ci", "dh_rate", "rate_sigma", "gain", "gain_sigma", "loss",
    "loss_sigma", "dh_plain", "sig_plain",
)  # fmt: skip
_OF_MASS = ("mass_t", "mass_sigma", "mwe_rate", "mwe_sigma")
_OF_PAIRS = (
    *Pair._fields, "verdict", "years", "outlines", "outlines_used", "stable_pixels", "nmad", "shift_x", "shift_y",
    "shift_z", "coverage", "borrowed", "doubts", "reason",
)  # fmt: skip
# There is a warning if the outlines' periods span less than this share of the time that all of them do.
LIKE_PERIODS = 0.6
# And if more than this per cent of a total's area lies far from any data, or has a doubt.
MUCH = 1.0
ASSUMED = (
    "Each outline counts once, in the pair that gives its rate the smallest error, allowing for any part that the "
    "pair does not see. Rates over different periods are added as they are, and outlines that no pair measured are "
    "left out, not extrapolated. Errors are correlated within a pair, and between pairs that share a DEM as far as "
    "one covers the other's outlines, each DEM holding half of its pair's variance. Otherwise pairs are independent: "
    "a bias common to a sensor or a season is not in the error bars."
)


@dataclass
class Standing:
    """Where a pair stands: the journal's `key` to its rows, and that to its shares of the totals.

    `sign` is 1 if its DEM is newer than its reference.
    """

    pair: Pair
    key: str = ""
    shares_key: str = ""
    variogram: Sequence[Component] = ()
    years: float = math.nan
    sign: int = 1

    def shared_with(self, other: Standing) -> float:
        """The correlation of two pairs' errors at one place, if each DEM holds half of each pair's variance."""
        own, theirs = ({each.pair.dem: each.sign, each.pair.reference: -each.sign} for each in (self, other))
        return sum(sign * theirs.get(file, 0) for file, sign in own.items()) / 2


def _write(path: Path, columns: Sequence[str], rows: Iterable[Mapping[str, Any]]) -> Path:
    """Whole or not at all."""
    partial = path.with_name(f".{path.name}")
    with partial.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, columns, extrasaction="ignore")
        writer.writeheader()
        for row in rows:
            writer.writerow(
                {key: "" if isinstance(x, float) and math.isnan(x) else inert(x) for key, x in row.items()}
            )
    os.replace(partial, path)
    return path


class _Tally:
    """Adds up each group, and all under "", as the rows of outlines and then of pairs go by."""

    def __init__(self, standings: Sequence[Standing], journal: Journal) -> None:
        self._standings, self._journal = standings, journal
        self._verdicts = [journal.get(each.key).get("verdict", "") for each in standings]
        self._doubted: dict[str, float] = defaultdict(float)
        self._used: Counter[int] = Counter()
        self.sums: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
        self.failed = self._verdicts.count("")

    def _add(self, group: str, **terms: float) -> None:
        for name, value in terms.items():
            self.sums[group][name] += value

    def outlines(self, outlines: Outlines, monitor: Monitor) -> Iterator[Row]:
        for batch in outlines.every():
            monitor.check()
            for outline, (owner, seen, cells) in zip(
                batch, self._journal.owners.of(each.fid for each in batch)
            ):
                note = "no pair measured it" if outline.area else "no polygon"
                note = "no pair sees enough of it" if seen else note
                row: Row = {
                    "id": outline.label,
                    "group": outline.group,
                    "area_m2": outline.area,
                    "note": note,
                    "pairs_seen": seen,
                }
                terms: dict[str, float] = {}
                if owner is not None:
                    standing, verdict = self._standings[owner], self._verdicts[owner]
                    row.update(
                        json.loads(cells), pair=standing.pair.name, years=standing.years, verdict=verdict
                    )
                    self._used[owner] += 1
                    counted = row["vol"] / row["dh_mean"] if row["dh_mean"] else row["area_m2"]
                    for key in row["doubts"]:
                        self._doubted[key] += counted
                    # Voids that are left out of a volume are all remote, but the total does not hold them.
                    terms = {
                        "measured": 1,
                        "counted": counted,
                        verdict: counted,
                        "remote": row["remote_frac"] * row["area_m2"] - (row["area_m2"] - counted),
                        "rate": row["vol"] / standing.years,
                    }
                for group in {"", outline.group}:
                    self._add(group, outlines=1, area=row["area_m2"], **terms)
                yield row

    def warn_of_doubts(self, monitor: Monitor) -> None:
        """Those of the pairs, by how much of the total they touch."""
        shares = [(100 * area / self.sums[""]["counted"], key) for key, area in self._doubted.items()]
        if reasons := [
            f"{KINDS_OF_DOUBT[key].title} (in {each:.0f}%)"
            for each, key in sorted(shares)[::-1]
            if each > MUCH
        ]:
            monitor.warn(
                "The total may be further off than its bar. Its outlines, by their share of the area, have these "
                f"doubts: {'; '.join(reasons)}.",
                remedy="pairs.csv gives each reason in full, with its remedy.",
            )

    def warn_of_periods(self, monitor: Monitor) -> None:
        """If the outlines were measured over periods that have little in common."""
        dates = {
            n: sorted(self._standings[n].pair.dates(Monitor())) for n, count in self._used.items() if count
        }
        if not dates:
            return
        first, last = min(each[0] for each in dates.values()), max(each[1] for each in dates.values())
        days = sum(self._used[n] * (end.day - start.day) for n, (start, end) in dates.items())
        if (share := days / sum(self._used.values()) / (last.day - first.day)) < LIKE_PERIODS:
            monitor.warn(
                f"The totals add rates of unlike periods: between {first} and {last}, an outline's pair spans "
                f"{share:.0%} of the time on average. The error bars do not cover changes of the rate.",
                remedy="Give pairs of one period at a time.",
            )

    def pairs(self) -> Iterator[Row]:
        for number, standing in enumerate(self._standings):
            outcome = self._journal.get(standing.key)
            row = {
                **standing.pair._asdict(),
                "verdict": "error",
                **outcome,
                "outlines_used": self._used[number],
            }
            if "rows" in outcome:
                row.update(
                    zip(("shift_x", "shift_y", "shift_z"), outcome["shift"]), reason=outcome["warnings"]
                )
                row.update(
                    outlines=len(outcome["rows"]),
                    borrowed=int(bool(standing.variogram)),
                    doubts=" ".join(row["doubts"]),
                )
            shares = self._journal.get(standing.shares_key)["shares"] if self._used[number] else {}
            for group, (own, shared) in shares.items():
                self._add(group, own=own, shared=shared, pairs=1)
            yield row


def _total(group: str, sums: Mapping[str, float], options: Options) -> Row:
    counted, factor = sums["counted"] or math.nan, normal_quantile(options.confidence)
    # Each DEM holds half of a pair's variance, so shared ones cannot cancel more than most of it.
    rate, sigma = (
        sums["rate"] + 0 * counted,
        max(sums["own"] + sums["shared"], 0.1 * sums["own"]) ** 0.5 + 0 * counted,
    )
    row = {
        "group": group or ALL,
        **{name: int(sums[name]) for name in ("outlines", "measured", "pairs")},
        "area_m2": sums["area"],
        "measured_m2": sums["counted"],
        "dh_rate": rate / counted,
        "rate_sigma": sigma / counted,
        "rate_ci": factor * sigma / counted,
        "vol_rate": rate,
        "vol_rate_sigma": sigma,
        "vol_rate_ci": factor * sigma,
        "sig_apart": sums["own"] ** 0.5 + 0 * counted,
        "pc_caution": 100 * sums["caution"] / counted,
        "pc_fail": 100 * sums["fail"] / counted,
        "pc_remote": round(100 * max(sums["remote"], 0) / counted, 6),
    }
    if options.density:
        row.update(zip(("mass_rate", "mass_rate_sigma"), options.density.tonnes(rate, sigma)))
        row.update(zip(("mwe_rate", "mwe_sigma"), options.density.tonnes(rate / counted, sigma / counted)))
    return row


def _headline(total: Row, confidence: float) -> str:
    if not total["measured"]:
        return "No outline could be measured. The table of pairs says why."
    return (
        f"{total['measured']:,} of {total['outlines']:,} outlines, over {area_words(total['measured_m2'])}: "
        f"{plus_minus(total['dh_rate'], total['rate_ci'])} m a year, or "
        f"{quantity(total['vol_rate'], total['vol_rate_ci'], 'm³')} a year ({confidence:g}% confidence)."
    )


def _warn_of_remote(totals: Sequence[Row], monitor: Monitor) -> None:
    if not (much := [each for each in totals if each["pc_remote"] > MUCH]):
        return
    worst = max(much, key=lambda each: (each is totals[-1], each["pc_remote"]))
    where = "the measured area" if worst is totals[-1] else f"'{worst['group']}'"
    monitor.warn(
        f"{worst['pc_remote']:.0f}% of {where} lies far from any data, in outlines that a scene's edge or a large void "
        "cuts. It is taken to have changed like the rest of each outline, and the error bars do not cover its being "
        "unlike that, as a glacier's tongue is unlike its top.",
        "voids",
        "remote_frac in outlines.csv shows where. Add pairs that cover those outlines whole, or join tiles in a VRT.",
    )


def write_tables(
    folder: Path,
    standings: Sequence[Standing],
    journal: Journal,
    outlines: Outlines,
    options: Options,
    monitor: Monitor,
) -> tuple[list[Row], str, dict[str, Path], int]:
    """The totals, their headline, the files by name, and how many pairs could not be run."""
    tally, columns = (
        _Tally(standings, journal),
        (*_OF_OUTLINES, *(_OF_MASS if options.density else ()), "note"),
    )
    files = {"outlines": _write(folder / "outlines.csv", columns, tally.outlines(outlines, monitor))}
    files["pairs"] = _write(folder / "pairs.csv", _OF_PAIRS, tally.pairs())
    totals = [
        _total(group, tally.sums[group], options)
        for group in sorted(tally.sums, key=lambda each: (not each, each))
    ]
    files["totals"] = _write(folder / "totals.csv", list(totals[0]), totals)
    headline = _headline(totals[-1], options.confidence)
    if tally.failed:
        monitor.warn(
            f"{tally.failed:,} of {len(standings):,} pairs could not be run.", remedy="pairs.csv says why."
        )
    if doubtful := totals[-1]["pc_fail"] > 0 and totals[-1]["pc_fail"]:
        monitor.warn(
            f"{doubtful:.2g}% of the measured area rests on pairs whose verdict is 'fail'.", "check-failed"
        )
    _warn_of_remote(totals, monitor)
    tally.warn_of_doubts(monitor)
    tally.warn_of_periods(monitor)
    monitor.assume(ASSUMED)
    (folder / "summary.txt").write_text(
        "\n\n".join([headline, *monitor.warnings, ASSUMED]) + "\n", encoding="utf-8"
    )
    monitor.progress(1)
    return totals, headline, files, tally.failed
