"""Percentiles of many streams of values at once, in memory that does not grow with their length."""

from __future__ import annotations

import numpy as np

from ..grids.grid import Array
from ..runtime.monitor import Monitor
from ..runtime.parallel import run_pieces

PILOT = 64
BINS = 96
_CHUNK = 16_384
# So few values are sorted sooner by swapping neighbours in all streams at once.
_BY_SWAPS = 16


class Percentiles:
    """Takes `count` arrays (at most 65,535) of `size` values within `bounds`, one at a time.

    The first `PILOT` are kept. If more follow, those set the span of a histogram for each stream.
    It is meant for percentiles from about 10 to 90.

    >>> streams = Percentiles(1, 1000, (0, 1), Monitor())
    >>> for value in np.random.default_rng(0).permutation(1000) / 1000:
    ...     streams.add(np.array([value]))
    >>> streams.at((0.16, 0.84)).round(2).ravel().tolist()
    [0.16, 0.84]
    """

    def __init__(self, size: int, count: int, bounds: tuple[float, float], monitor: Monitor) -> None:
        self._count, self._bounds, self._monitor, self._seen = count, bounds, monitor.quiet(), 0
        self._chunks = [slice(start, start + _CHUNK) for start in range(0, size, _CHUNK)]
        self._pilot = np.empty((min(count, PILOT), size), np.float32)
        self._histogram = np.zeros((BINS, size if count > PILOT else 0), np.uint16)
        self._low, self._scale = np.empty((2, size), np.float32)
        self._total, self._streams = np.zeros(size), np.arange(size)

    def add(self, values: Array) -> None:
        """Take the next finite value of every stream."""
        self._total += values
        if self._seen < PILOT:
            self._pilot[self._seen] = values
        else:
            if self._seen == PILOT:
                list(run_pieces(self._start_histogram, self._chunks, self._monitor))
            self._tally(values, slice(None))
        self._seen += 1

    @property
    def mean(self) -> Array:
        """The mean of each stream."""
        return self._total / self._seen

    def at(self, shares: tuple[float, ...]) -> Array:
        """For each share, the value of each stream that so many lie below."""
        work = self._from_histogram if self._count > PILOT else self._from_pilot
        threads = self._count > _BY_SWAPS
        return np.hstack(
            list(run_pieces(lambda chunk: work(chunk, shares), self._chunks, self._monitor, threads=threads))
        )

    def _sorted(self, chunk: slice) -> Array:
        if len(self._pilot) > _BY_SWAPS:
            values = self._pilot[:, chunk].T.copy()
            values.sort()
            return values.T
        values = self._pilot[:, chunk].copy()
        for turn in range(len(values)):
            low, high = values[turn % 2 : -1 : 2], values[turn % 2 + 1 :: 2]
            low[:], high[:] = np.minimum(low, high), np.maximum(low, high)
        return values

    def _start_histogram(self, chunk: slice) -> None:
        # Not the extremes, which a long tail would stretch: values beyond the span go in the end bins.
        low, high = self._sorted(chunk)[[2, -3]]
        low, high = np.clip([low - 0.6 * (high - low), high + 0.6 * (high - low)], *self._bounds)
        self._low[chunk], self._scale[chunk] = low, BINS / np.maximum(high - low, 1e-20)
        for values in self._pilot:
            self._tally(values[chunk], chunk)

    def _tally(self, values: Array, chunk: slice) -> None:
        index = np.clip((values - self._low[chunk]) * self._scale[chunk], 0, BINS - 1).astype(np.intp)
        index *= len(self._streams)
        index += self._streams[chunk]
        self._histogram.ravel()[index] += 1

    def _from_pilot(self, chunk: slice, shares: tuple[float, ...]) -> Array:
        # Blom's plotting positions, which leave the percentiles of a few normal values unbiased.
        values, last = self._sorted(chunk), self._count - 1
        position = np.clip(np.array(shares) * (self._count + 0.25) - 0.625, 0, last)
        below = position.astype(np.intp)
        return values[below] + (position - below)[:, None] * (
            values[np.minimum(below + 1, last)] - values[below]
        )

    def _from_histogram(self, chunk: slice, shares: tuple[float, ...]) -> Array:
        counts = self._histogram[:, chunk]
        upto, streams, found = counts.copy(), np.arange(counts.shape[1]), []
        for row in range(1, BINS):
            upto[row] += upto[row - 1]
        for share in shares:
            rank = share * self._count
            index = (upto < int(np.ceil(rank))).sum(axis=0)
            position = index + 1 - (upto[index, streams] - rank) / counts[index, streams]
            found.append(self._low[chunk] + position / self._scale[chunk])
        return np.array(found)
