"""A series' results as columns, and in one line."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import timedelta
from typing import Any

import numpy as np

from ..grids.features import left_out_note
from ..grids.grid import Array
from ..runtime.doubts import Doubt, joined_notes, notes_by_feature
from ..runtime.wording import area_words, plus_minus, quantity
from ..statistics.robust import normal_quantile
from .histories import Histories
from .workflow import Measured, Series

Columns = dict[str, list[Any]]


def survey_columns(series: Series) -> Columns:
    """A row for each survey. `sig_area` is the σ of the mean of a square whose side is `side_m`."""
    errors, middle = [each.errors for each in series.surveys], len(series.surveys[0].errors.sigmas) // 2
    return {
        "survey": [each.dem.name for each in series.surveys],
        "date": [each.date for each in series.dates],
        "sigma": [each.sigma for each in errors],
        "sigma_se": [each.sigma * each.doubt for each in errors],
        "sig_area": [each.sigmas[middle] for each in errors],
        "side_m": [2**middle * each.dem.grid.pixel for each in series.surveys],
        **{f"shift_{axis}": each.tolist() for axis, each in zip("xyz", series.shifts.T)},
        "area_m2": series.areas.tolist(),
        "pairs": [sum(n in link for link in series.pairs) for n in range(len(errors))],
        "note": [each.note or None for each in errors],
    }


@dataclass(frozen=True)
class Table:
    """The features of a series, or its totals: their names, histories, bases and notes."""

    series: Series
    names: Sequence[str]
    histories: Histories
    bases: Array
    notes: Sequence[str]

    @classmethod
    def both(cls, series: Series, measured: Measured, doubts: Sequence[Doubt]) -> tuple[Table, Table]:
        """Of the features, and of the totals, with the doubts that touch each in its note."""
        features, rows, totals, count = (
            measured.features,
            measured.rows,
            measured.totals,
            len(measured.rows.area),
        )
        known, (shared,) = (
            np.isfinite(rows.trends.rate),
            notes_by_feature([d for d in doubts if not d.notes], 1),
        )
        notes = [
            joined_notes(note, *(own if found else ["no valid pixels at two dates"] * (shape is not None)))
            for note, own, found, shape in zip(
                features.notes, notes_by_feature(doubts, count), known, features.shapes
            )
        ]
        of_totals = [
            joined_notes(
                left_out_note(int(known[members].sum()), len(members)),
                "a member that a survey misses follows its own rate there"
                * bool(
                    (np.isnan(rows.dated.height[members]) & known[members, None] & np.isfinite(heights)).any()
                ),
                "not linear" * (not linear),
                *shared,
            )
            for (_, members), heights, linear in zip(
                features.members, totals.dated.height, totals.trends.linear
            )
        ]
        return (
            cls(series, features.names, rows, measured.bases[:count], notes),
            cls(series, [name for name, _ in features.members], totals, measured.bases[count:], of_totals),
        )

    def trend_columns(self) -> Columns:
        """A row for each."""
        trends, area, options = self.histories.trends, self.histories.area, self.series.options
        present, dates = np.isfinite(self.histories.dated.height), self.series.dates
        interval, known = trends.interval(options.confidence), np.isfinite(trends.rate)

        def where_known(values: Sequence[Any], flags: Array = known) -> list[Any]:
            return [each if flag else None for each, flag in zip(values, flags)]

        masses = [options.density.tonnes(*each) for each in zip(trends.rate, trends.sigma) if options.density]
        return {
            "area_m2": area.tolist(),
            "dates": present.sum(axis=1).tolist(),
            "first": where_known([dates[n].date for n in present.argmax(axis=1)]),
            "last": where_known([dates[-1 - n].date for n in present[:, ::-1].argmax(axis=1)]),
            "dh_rate": trends.rate.tolist(),
            "rate_sigma": trends.sigma.tolist(),
            "rate_ci": interval.tolist(),
            "vol_rate": (trends.rate * area).tolist(),
            "vrate_sig": (trends.sigma * area).tolist(),
            "signif": where_known((np.abs(trends.rate) > interval).astype(int).tolist()),
            "linear": where_known(trends.linear.astype(int).tolist(), present.sum(axis=1) > 2),
            "scatter": where_known(trends.scatter.tolist()),
            **(
                {name: [each[n] for each in masses] for n, name in enumerate(("mwe_rate", "mwe_sigma"))}
                if options.density
                else {}
            ),
            "note": [each or None for each in self.notes],
        }

    def dated_columns(self) -> Columns:
        """A row for each at each date. It holds from `date` until `until`, which is the next survey's date."""
        dated, area, surveys = self.histories.dated, self.histories.area[:, None], self.series.surveys
        days, factor = (
            [each.date for each in self.series.dates],
            normal_quantile(self.series.options.confidence),
        )
        ends = [*days[1:], days[-1] + timedelta((days[-1] - days[0]).days // (len(days) - 1))]
        numbers = {
            "area_m2": area + np.zeros(len(days)),
            "valid_frac": self.histories.valid,
            "height": dated.height + self.bases[:, None],
            "h_sigma": dated.height_sigma,
            "dh_mean": dated.change,
            "dh_sigma": dated.change_sigma,
            "dh_ci": dated.change_sigma * factor,
            "vol": dated.change * area,
            "vol_ci": dated.change_sigma * area * factor,
            "vol_sigma": dated.change_sigma * area,
            "dh_step": dated.step,
            "step_sigma": dated.step_sigma,
            "vol_step": dated.step * area,
            "vstep_sig": dated.step_sigma * area,
        }
        clear = np.abs(dated.change) > factor * dated.change_sigma
        return {
            "survey": [each.dem.name for each in surveys] * len(area),
            "date": days * len(area),
            "until": ends * len(area),
            **{name: each.ravel().tolist() for name, each in numbers.items()},
            "signif": [
                int(flag) if found else None
                for flag, found in zip(clear.ravel(), np.isfinite(dated.change).ravel())
            ],
            "note": [
                (note if np.isfinite(each) or np.isnan(row).all() else "no valid pixels at this date") or None
                for note, row in zip(self.notes, dated.height)
                for each in row
            ],
        }

    @property
    def headline(self) -> str:
        """The last row in one line."""
        row, dates = {name: each[-1] for name, each in self.trend_columns().items()}, self.series.dates
        if not np.isfinite(row["dh_rate"]):
            return "No polygon could be measured."
        factor = row["rate_ci"] / row["rate_sigma"]
        water = (
            f" That is {plus_minus(row['mwe_rate'], row['mwe_sigma'] * factor)} m of water a year."
            if "mwe_rate" in row
            else ""
        )
        return (
            f"All polygons, from {dates[0]} to {dates[-1]}: {plus_minus(row['dh_rate'], row['rate_ci'])} m a year, or "
            f"{quantity(row['vol_rate'], row['vrate_sig'] * factor, 'm³ a year')} ({self.series.options.confidence:g}% "
            f"confidence), over {area_words(row['area_m2'])}.{water}"
            + " The change is not linear."
            * (row["linear"] == 0)
        )
