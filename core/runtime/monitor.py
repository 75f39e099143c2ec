"""Progress, cancellation and messages, without knowing who listens."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import accumulate

from .doubts import NOT_LEVELLED, Doubt
from .errors import Cancelled


@dataclass(frozen=True)
class Monitor:
    """Passed to long work. The default one is silent and keeps the doubts, and their words as `warnings`.

    >>> monitor = Monitor()
    >>> monitor.part(0.0, 0.5).warn("Few samples.")
    >>> monitor.warnings
    ['Few samples.']
    """

    on_progress: Callable[[float], None] | None = None
    on_info: Callable[[str], None] | None = None
    on_warning: Callable[[str], None] | None = None
    is_cancelled: Callable[[], bool] | None = None
    warnings: list[str] = field(default_factory=list)
    start: float = 0.0
    end: float = 1.0
    doubts: list[Doubt] = field(default_factory=list)
    assumptions: list[str] = field(default_factory=list)

    def part(self, start: float, end: float) -> Monitor:
        """A monitor whose 0 to 1 covers `start` to `end` of this one."""
        if self.on_progress is None:
            return self
        span = self.end - self.start
        return replace(self, start=self.start + start * span, end=self.start + end * span)

    def split(self, weights: Sequence[float]) -> list[Monitor]:
        """Consecutive parts, each as long as its weight."""
        ends = [0.0, *(each / (sum(weights) or 1) for each in accumulate(weights))]
        return [self.part(start, end) for start, end in zip(ends, ends[1:])]

    def steps(self, **weights: float) -> dict[str, Monitor]:
        """`split` by name, for the steps of a recipe in their order.

        >>> Monitor(print).steps(read=1, fit=3)["fit"].progress(0.5)
        0.625
        """
        return dict(zip(weights, self.split(list(weights.values()))))

    def still(self) -> Monitor:
        """A monitor that speaks, but leaves the progress where it is."""
        return replace(self, on_progress=None)

    def quiet(self) -> Monitor:
        """A monitor that can be cancelled but reports nothing: for trial fits and inner loops."""
        return Monitor(is_cancelled=self.is_cancelled)

    def unheard(self) -> Monitor:
        """A monitor that moves the progress, but keeps its doubts to itself: for one of many like pieces of work."""
        return Monitor(self.on_progress, is_cancelled=self.is_cancelled, start=self.start, end=self.end)

    def deferred(self, said: list[Callable[[], None]]) -> Monitor:
        """A monitor that says nothing yet. Calling each item of `said` later says it on this one."""
        own: Monitor = Monitor(
            on_info=lambda text: said.append(partial(self.info, text)),
            on_warning=lambda _: said.append(partial(self.doubt, own.doubts[-1])),
            assumptions=self.assumptions,
        )
        return own

    def check(self) -> None:
        """Raise `Cancelled` if the user asked to stop. Safe in any thread."""
        if self.is_cancelled is not None and self.is_cancelled():
            raise Cancelled

    def progress(self, fraction: float) -> None:
        """Report the share done, from 0 to 1, and stop if cancelled."""
        self.check()
        if self.on_progress is not None:
            self.on_progress(self.start + fraction * (self.end - self.start))

    def info(self, text: str) -> None:
        """Say something in the log."""
        if self.on_info is not None:
            self.on_info(text)

    def assume(self, text: str) -> None:
        """Say, once, in the log and in the report, what was taken for granted."""
        if text not in self.assumptions:
            self.assumptions.append(text)
            self.info(text)

    def warn(self, sentence: str, key: str = "other", remedy: str = "") -> None:
        """`doubt`, for one that touches every feature alike."""
        self.doubt(Doubt(key, sentence, remedy))

    def caveats(self, sentences: Iterable[str]) -> None:
        """Warn of a model's caveats. One that only says what a scene cannot show is no more than a note."""
        for each in sentences:
            self.warn(each, "long-range" if each.startswith(NOT_LEVELLED) else "model-caveat")

    def doubt(self, doubt: Doubt) -> None:
        """Record a doubt, once, and say it in the log."""
        if str(doubt) not in self.warnings:
            self.doubts.append(doubt)
            self.warnings.append(str(doubt))
            if self.on_warning is not None:
                self.on_warning(str(doubt))
