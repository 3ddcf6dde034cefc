"""What the recursion keeps track of. Each kind says how a step's result joins the later ones.

Values have one row for each outcome of the later steps, and one column for each point of the
light's axis.
"""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np

from reconstruction.base.arrays import Floats

# The flags of `Sides`: a tag in the span, a tag in a window, and a tag in the guard.
SPAN_A, SPAN_B, WINDOW_A, WINDOW_B, VETO = (1 << i for i in range(5))


class Outcomes(ABC):
    def last(self, size: int) -> Floats:
        return np.ones((1, size))

    @abstractmethod
    def rows(self, later_rows: int, closing: int) -> int: ...

    @abstractmethod
    def add(self, total: Floats, later: Floats, bits: int, closing: int, flags: int) -> None:
        """Add the values that follow when `closing` bins close with these bits."""


class Patterns(Outcomes):
    """A row for each pattern; the bin that closes first is the highest bit."""

    def rows(self, later_rows: int, closing: int) -> int:
        return later_rows << closing

    def add(self, total: Floats, later: Floats, bits: int, closing: int, flags: int) -> None:
        total[bits * len(later) : (bits + 1) * len(later)] += later


class ClickNumbers(Outcomes):
    """A row for each number of clicks."""

    def rows(self, later_rows: int, closing: int) -> int:
        return later_rows + closing

    def add(self, total: Floats, later: Floats, bits: int, closing: int, flags: int) -> None:
        total[bits.bit_count() : bits.bit_count() + len(later)] += later


class BinMeans(ClickNumbers):
    """A row for each bin's click chance, in the order of closing, and a last row of ones."""

    def add(self, total: Floats, later: Floats, bits: int, closing: int, flags: int) -> None:
        total[closing:] += later
        for i in range(closing):
            total[closing - 1 - i] += later[-1] * (bits >> i & 1)


@cache
def _raising(flags: int) -> Floats:
    return (np.arange(2 * VETO)[:, None] == np.arange(2 * VETO) | flags).astype(float)


class Sides(Outcomes):
    """A row for each combination of the flags that the verdict's table needs."""

    def last(self, size: int) -> Floats:
        return np.eye(2 * VETO, 1) * np.ones(size)

    def rows(self, later_rows: int, closing: int) -> int:
        return later_rows

    def add(self, total: Floats, later: Floats, bits: int, closing: int, flags: int) -> None:
        total += _raising(flags) @ later if flags else later
