"""What a difference and its errors hold under some shares."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

from ..grids.grid import Array, Window, known
from ..grids.stacks import Shares, WindowStack
from ..model.errors import Errors


class Pixels(NamedTuple):
    """A layer for each of the `windows`. Shares, `areas` in m² and values are 0 where there is no data.

    `gain` is None without a precision raster.
    """

    windows: Sequence[Window]
    shares: Array
    areas: Array
    values: Array
    gain: Array | None

    @classmethod
    def read(cls, errors: Errors, stack: WindowStack) -> Pixels:
        """Under a stack's shares."""
        values, valid = known(stack.read(errors.data))
        shares, gain = stack.shares if valid.all() else stack.shares * valid, None
        if errors.precision is not None:
            gain = known(errors.gain_of(stack.read(errors.precision), shares > 0))[0]
        return cls(stack.windows, shares, shares * stack.pixel_area(errors.data.grid), values, gain)

    @classmethod
    def in_window(cls, errors: Errors, shares: Shares, window: Window) -> Pixels:
        """As a stack of one."""
        return cls.read(errors, WindowStack.of([(shares, window)]))
