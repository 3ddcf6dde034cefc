"""What the recursion keeps track of. Each kind says how a step's result joins the later ones.

Values have one row for each outcome of the later steps, and one column for each point of the
light's axis.
"""

from abc import ABC, abstractmethod
from functools import cache

import numpy as np

from reconstruction.base.arrays import Booleans, Floats

# Flags for where a tag fell: in the span or a window of side A or B, in the guard (VETO), or in the
# span but in no window (STRAY).
SPAN_A, SPAN_B, WINDOW_A, WINDOW_B, VETO, STRAY = (1 << i for i in range(6))
Bins = tuple[int, ...]


class Outcomes(ABC):
    def last(self, size: int) -> Floats:
        return np.ones((1, size))

    @abstractmethod
    def rows(self, later_rows: int, closing: Bins) -> int: ...

    @abstractmethod
    def add(self, total: Floats, later: Floats, bits: int, closing: Bins, flags: int) -> None:
        """Add the values that follow when the `closing` bins close with these bits."""


class Patterns(Outcomes):
    """A row for each pattern; the bin that closes first is the highest bit."""

    def rows(self, later_rows: int, closing: Bins) -> int:
        return later_rows << len(closing)

    def add(self, total: Floats, later: Floats, bits: int, closing: Bins, flags: int) -> None:
        total[bits * len(later) : (bits + 1) * len(later)] += later


class CleanPatterns(Patterns):
    """Only of the pulses that have no tag in the guard, and none in the span outside the windows."""

    def add(self, total: Floats, later: Floats, bits: int, closing: Bins, flags: int) -> None:
        if not flags & (VETO | STRAY):
            super().add(total, later, bits, closing, flags)


class ClickNumbers(Outcomes):
    """A row for each number of clicks."""

    def rows(self, later_rows: int, closing: Bins) -> int:
        return later_rows + len(closing)

    def add(self, total: Floats, later: Floats, bits: int, closing: Bins, flags: int) -> None:
        total[bits.bit_count() : bits.bit_count() + len(later)] += later


class BinMeans(ClickNumbers):
    """A row for each bin's click chance, in the order of closing, and a last row of ones."""

    def add(self, total: Floats, later: Floats, bits: int, closing: Bins, flags: int) -> None:
        total[len(closing) :] += later
        for i in range(len(closing)):
            total[len(closing) - 1 - i] += later[-1] * (bits >> i & 1)


class PairsAcross(Outcomes):
    """A row of ones, a row for each detector's mean clicks, and one for pairs on different ones."""

    def __init__(self, is_bin: Booleans) -> None:
        self._detectors, self._detector_of = len(is_bin), is_bin.nonzero()[0].tolist()

    def last(self, size: int) -> Floats:
        return np.eye(self._detectors + 2, 1) * np.ones(size)

    def rows(self, later_rows: int, closing: Bins) -> int:
        return later_rows

    def add(self, total: Floats, later: Floats, bits: int, closing: Bins, flags: int) -> None:
        for i, j in enumerate(reversed(closing)):
            if bits >> i & 1:
                row, later = 1 + self._detector_of[j], later.copy()
                later[-1] += later[1:row].sum(axis=0) + later[row + 1 : -1].sum(axis=0)
                later[row] += later[0]
        total += later


@cache
def _raising(flags: int) -> Floats:
    return (np.arange(2 * VETO)[:, None] == np.arange(2 * VETO) | flags).astype(float)


class Sides(Outcomes):
    """A row for each combination of the flags that the verdict's table needs."""

    def last(self, size: int) -> Floats:
        return np.eye(2 * VETO, 1) * np.ones(size)

    def rows(self, later_rows: int, closing: Bins) -> int:
        return later_rows

    def add(self, total: Floats, later: Floats, bits: int, closing: Bins, flags: int) -> None:
        total += _raising(flags & ~STRAY) @ later if flags else later
