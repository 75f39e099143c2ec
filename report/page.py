"""Self-contained HTML pages. All text is escaped here, so callers pass plain strings."""

from __future__ import annotations

import base64
import io
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from ..core.model.error_model import ErrorModel
from ..core.runtime.doubts import gravest, verdict_in_words
from ..core.runtime.monitor import Monitor
from ..core.runtime.wording import rounded

IMAGE_FORMATS = (".png", ".svg", ".pdf", ".jpg", ".jpeg")
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 62em; margin: 2em auto; padding: 0 1em }
h1 { font-size: 1.6em } h2 { font-size: 1.2em; margin-top: 2em; border-bottom: 1px solid #ddd }
img { max-width: 100% } figure { margin: 1em 0 } figcaption { color: #555; font-size: .92em }
table { border-collapse: collapse; margin: 1em 0; font-size: .88em; font-variant-numeric: tabular-nums }
th, td { padding: .25em .5em; border-bottom: 1px solid #e3e3e3; text-align: right; white-space: nowrap }
th { border-bottom-color: #888; vertical-align: bottom; white-space: normal }
 .text { text-align: left; white-space: normal; min-width: 9em }
.lead, .good, .warning, .bad, .note { padding: .6em 1em; border-left: 4px solid #0072b2; background: #eef5fa }
.lead { font-size: 1.15em }
.good { border-color: #009e73; background: #edf8f3 } .warning { border-color: #e69f00; background: #fdf6e7 }
.bad { border-color: #c0392b; background: #fbecea } .note { border-color: #aaa; background: #f6f6f6 }
"""


class Page:
    """A report, built from the top down."""

    def __init__(self, title: str) -> None:
        self._title, self._parts = title, [f"<h1>{escape(title)}</h1>"]

    def heading(self, text: str) -> None:
        """Start a section."""
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str, look: str = "") -> None:
        """Add text. `look` may be "lead", "good", "note", "warning" or "bad"."""
        self._parts.append(f'<p class="{look}">{escape(text)}</p>' if look else f"<p>{escape(text)}</p>")

    def doubts(self, monitor: Monitor) -> None:
        """Head the page with the verdict, and add the sections of warnings and of what was assumed."""
        self.paragraph(
            verdict_in_words(monitor.doubts),
            ("good", "warning", "bad")[gravest(monitor.doubts)],
        )
        self._parts.insert(1, self._parts.pop())
        self.heading("Warnings")
        for each in sorted(monitor.doubts, key=lambda each: -each.severity):
            self.paragraph(
                f"{each.severity.name.capitalize()} ({each.key}): {each}",
                ("note", "warning", "bad")[each.severity],
            )
        if not monitor.doubts:
            self.paragraph("None.")
        if monitor.assumptions:
            self.heading("What was assumed")
            self._parts += ["<ul>", *(f"<li>{escape(text)}</li>" for text in monitor.assumptions), "</ul>"]

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]], text: Sequence[int] = (0,)) -> None:
        """Add a table. The columns in `text` are set left, the others right."""

        def line(cells: Sequence[str], tag: str) -> str:
            starts = (f'<{tag} class="text">' if n in text else f"<{tag}>" for n in range(len(cells)))
            return (
                "<tr>"
                + "".join(f"{start}{escape(cell)}</{tag}>" for start, cell in zip(starts, cells))
                + "</tr>"
            )

        self._parts += ["<table>", line(header, "th"), *(line(row, "td") for row in rows), "</table>"]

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

    def figure(self, figure: Any, caption: str) -> None:
        """Add a matplotlib figure, inside the file."""
        image = io.BytesIO()
        figure.savefig(image, format="png", metadata={"Software": None}, pil_kwargs={"compress_level": 3})
        self._parts.append(
            f'<figure><img alt="{escape(caption)}" src="data:image/png;base64,'
            f'{base64.b64encode(image.getvalue()).decode()}"><figcaption>{escape(caption)}</figcaption></figure>'
        )

    def html(self) -> str:
        """The whole page."""
        head = f'<meta charset="utf-8"><title>{escape(self._title)}</title><style>{_STYLE}</style>'
        return (
            f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n'
            + "\n".join(self._parts)
            + "\n</body></html>\n"
        )


def save_plot(figure: Any, path: str, title: str, caption: str, monitor: Monitor) -> None:
    """Write a figure as the image that the path names, or else as a page."""
    if Path(path).suffix.lower() in IMAGE_FORMATS:
        figure.savefig(path, dpi=150)
        return
    page = Page(title)
    page.figure(figure, caption)
    page.doubts(monitor)
    Path(path).write_text(page.html(), encoding="utf-8")
