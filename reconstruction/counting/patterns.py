"""Count which bins clicked in each pulse: whole patterns up to 16 bins, and their tallies beyond."""

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import kernel
from reconstruction.counting.pulse_flags import BIN_BITS, PULSE_SHIFT
from reconstruction.counting.segments import StretchCounter
from reconstruction.records.click_counts import MAX_PATTERN_BINS, ClickCounts, Tallies


@kernel
def _add_wide_pulses(
    marks: Integers, clicks: Integers, squares: Floats, low: NDArray[np.uint8], high: Integers
) -> None:
    """Each pair is counted on one side only, as 256·high + low: the bytes alone fit into the cache."""
    bins, is_lit, size = np.empty(len(squares), np.uint64), np.zeros(len(squares), np.bool_), 0
    for i, mark in enumerate(marks):
        j = (mark & BIN_BITS) - 1
        if j >= 0 and not is_lit[j]:
            bins[size], is_lit[j], size = j, True, size + 1
        if i + 1 < len(marks) and marks[i + 1] >> PULSE_SHIFT == mark >> PULSE_SHIFT:
            continue
        clicks[size] += 1
        for later in range(size):
            row = bins[later]
            squares[row] += size**2
            is_lit[row] = False
            for earlier in range(later + 1):
                column = bins[earlier]
                low[row, column] = count = np.uint8(low[row, column] + 1)
                if not count:
                    high[row, column] += 1
        size = 0


class _ManyBins:
    """The tallies that stand in for whole patterns."""

    def __init__(self, bins: int) -> None:
        self.clicks, self._squares = np.zeros(bins + 1, np.int64), np.zeros(bins)
        self._low, self._high = np.zeros((bins, bins), np.uint8), np.zeros((bins, bins), np.int64)

    def add(self, marks: Integers) -> None:
        _add_wide_pulses(marks, self.clicks, self._squares, self._low, self._high)

    def tallies(self) -> Tallies:
        half = 256 * self._high + self._low
        return Tallies(self.clicks, half + half.T - np.diag(half.diagonal()), self._squares)


class PatternCounter:
    """Counts the clicks of a run that began with the pulse `origin`, in all and by stretch."""

    def __init__(self, detectors: tuple[int, ...], origin: int) -> None:
        self._detectors, self.is_wide = detectors, len(detectors) > MAX_PATTERN_BINS
        self._many = _ManyBins(len(detectors)) if self.is_wide else None
        self._stretches = StretchCounter(detectors, origin)

    def add(self, marks: Integers, pulses: Integers) -> None:
        """Take in the marks of whole pulses, both one by one and merged into one for each pulse."""
        if self._many:
            self._many.add(marks)
        self._stretches.add(marks if self._many else pulses)

    def finish(self, first_pulse: int, stop_pulse: int) -> ClickCounts:
        """The pulses between these two were counted, and those without a mark were empty."""
        counts = self._many.clicks if self._many else self._stretches.patterns
        counts[0] += stop_pulse - first_pulse - counts.sum()
        return ClickCounts(
            *(self._many.tallies() if self._many else Tallies.of_patterns(counts)),
            None if self._many else counts,
            self._detectors,
            timed=True,
            stretches=self._stretches.stretches(first_pulse, stop_pulse),
        )
