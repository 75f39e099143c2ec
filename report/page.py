"""Self-contained HTML pages. All text is escaped here, so callers pass plain strings."""

from __future__ import annotations

import base64
import json
import struct
import zlib
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from ..core.model.error_model import ErrorModel
from ..core.runtime.doubts import gravest, verdict_in_words
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import rounded
from .look import SCRIPT, STYLE

IMAGE_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
# A longer table is shown so many rows at a time.
MOST_ROWS, PAGE_ROWS = 60, 25


class Page:
    """A report, built from the top down."""

    def __init__(self, title: str) -> None:
        self._title, self._parts = title, [f"<h1>{escape(title)}</h1>"]

    def heading(self, text: str) -> None:
        """Start a section."""
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def subheading(self, text: str) -> None:
        """Start a part of a section."""
        self._parts.append(f"<h3>{escape(text)}</h3>")

    def paragraph(self, text: str, look: str = "") -> None:
        """Add text. `look` may be "lead", "good", "note", "warning" or "bad"."""
        self._parts.append(f'<p class="{look}">{escape(text)}</p>' if look else f"<p>{escape(text)}</p>")

    def checks(self, monitor: Monitor) -> None:
        """Head the page with the verdict, and start the section of checks with the warnings."""
        self.paragraph(verdict_in_words(monitor.doubts), ("good", "warning", "bad")[gravest(monitor.doubts)])
        self._parts.insert(1, self._parts.pop())
        self.heading("Checks")
        for each in sorted(monitor.doubts, key=lambda each: -each.severity):
            self.paragraph(
                f"{each.severity.name.capitalize()} ({each.key}): {each}",
                ("note", "warning", "bad")[each.severity],
            )
        if not monitor.doubts:
            self.paragraph("There were no warnings.")

    def method(self, monitor: Monitor, quotable: str = "") -> None:
        """Add the section on what was assumed, and a paragraph to quote."""
        if monitor.assumptions or quotable:
            self.heading("Method")
        if monitor.assumptions:
            self.subheading("What was assumed")
            self._parts += ["<ul>", *(f"<li>{escape(text)}</li>" for text in monitor.assumptions), "</ul>"]
        if quotable:
            self.subheading("A paragraph to adapt and quote")
            self.paragraph(quotable, "note")

    def doubts(self, monitor: Monitor) -> None:
        """Both of those, for a page with nothing between them."""
        self.checks(monitor)
        self.method(monitor)

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]], text: Sequence[int] = (0,)) -> None:
        """Add a table that sorts. The columns in `text` are set left, the others right."""

        def line(cells: Sequence[str], tag: str) -> str:
            starts = (f'<{tag} class="text">' if n in text else f"<{tag}>" for n in range(len(cells)))
            return (
                "<tr>"
                + "".join(f"{start}{escape(cell)}</{tag}>" for start, cell in zip(starts, cells))
                + "</tr>"
            )

        rows, stored, pager = list(rows), "", ""
        if len(rows) > MOST_ROWS:
            data = json.dumps(rows, ensure_ascii=False, separators=(",", ":")).replace("<", r"\u003c")
            stored = f'<script type="application/json">{data}</script>'
            rows, pager = (
                rows[:PAGE_ROWS],
                f'<p class="pager"><span>Rows 1 to {PAGE_ROWS} of {len(rows):,}.</span></p>',
            )
        self._parts += [
            f'<div class="wide"><table><thead>{line(header, "th")}</thead><tbody>',
            *(line(row, "td") for row in rows),
            f"</tbody></table>{stored}</div>{pager}",
        ]

    def model(self, model: ErrorModel) -> None:
        """Add an error model as a table."""
        labelled = [
            (f"{each.model} ({each.heading})" if each.directed else each.model, each)
            for each in model.components
        ]
        labelled += [(f"{each.model} (outliers; felt by means)", each) for each in model.tails]
        self.table(
            ("Component", "Range (m)", "Variance (m²)", "σ (m)", "Scales with the precision map"),
            [
                (
                    name,
                    "–" if each.model == "nugget" else rounded(each.range),
                    rounded(each.variance),
                    rounded(each.variance**0.5),
                    "yes" if each.scaled else "no",
                )
                for name, each in labelled
            ],
        )

    def figure(self, figure: Any, caption: str, alt: str = "") -> None:
        """Add a matplotlib figure, inside the file. `alt` says what it shows to those who cannot see it.

        One that has that is a map, and shrinks to fit a phone. The others would be unreadable, and scroll.
        """
        self._parts.append(
            f'<figure><div class="{"map" if alt else "wide"}"><img alt="{escape(alt or _described(figure, caption))}" '
            f'src="data:image/png;base64,{base64.b64encode(_png(figure)).decode()}"></div>'
            f"<figcaption>{escape(caption)}</figcaption></figure>"
        )

    def html(self) -> str:
        """The whole page."""
        head = (
            '<meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<link rel="icon" href="data:,"><title>{escape(self._title)}</title><style>{STYLE}</style>'
        )
        body = "\n".join(self._parts)
        return (
            f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n'
            f"<script>{SCRIPT}</script></body></html>\n"
        )


def _png(figure: Any) -> bytes:
    """Packed without PNG's filters, which take most of the time and make plots no smaller."""
    figure.canvas.draw()
    pixels = np.asarray(figure.canvas.buffer_rgba())
    height, width, _ = pixels.shape
    lines = np.pad(pixels.reshape(height, -1), ((0, 0), (1, 0)))
    chunks = (
        b"IHDR" + struct.pack(">IIBBBBB", width, height, 8, 6, 0, 0, 0),
        b"IDAT" + zlib.compress(lines.data, 3),
        b"IEND",
    )
    return b"\x89PNG\r\n\x1a\n" + b"".join(
        struct.pack(">I", len(each) - 4) + each + struct.pack(">I", zlib.crc32(each)) for each in chunks
    )


def _described(figure: Any, caption: str) -> str:
    """What its axes plot against each other, then the start of its caption."""
    pairs = (
        f"{each.get_ylabel()} against {each.get_xlabel()}"
        for each in figure.axes
        if each.get_xlabel() and each.get_ylabel()
    )
    plots = "; ".join(dict.fromkeys(pairs))
    return f"{f'Plot of {plots}. ' * bool(plots)}{caption.split('. ')[0].rstrip('.')}."


def save_plot(figure: Any, path: str, title: str, caption: str, monitor: Monitor) -> None:
    """Write a figure as the image that the path names, or else as a page."""
    if Path(path).suffix.lower() in IMAGE_FORMATS:
        figure.savefig(path, dpi=150)
        return
    page = Page(title)
    page.figure(figure, caption)
    page.doubts(monitor)
    Path(path).write_text(page.html(), encoding="utf-8")
