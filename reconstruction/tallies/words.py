"""A *word* is the bit field that describes one pulse to the accumulators. Empty pulses have none.

Up to 16 bins, its lowest bits are the pattern. A *wide* layout has more, so they hold the number of
clicks, and the highest bits say where the list of their bins begins.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Integers
from reconstruction.base.bits import trailing_zeros
from reconstruction.base.compiling import inlined
from reconstruction.records.click_counts import MAX_PATTERN_BINS
from reconstruction.records.click_pairs import MAX_LAG
from reconstruction.records.questions import HERALD_STRATA
from reconstruction.records.sides import on_side_b

PATTERN, SIDE_SHIFT = 2**MAX_PATTERN_BINS - 1, MAX_PATTERN_BINS
SIDE_A, SIDE_B = 1 << SIDE_SHIFT, 2 << SIDE_SHIFT  # a tag in that side's span
VETO = 4 << SIDE_SHIFT  # a tag in the guard of this pulse, and of `veto_pulses` in all
LONG_VETO = 8 << SIDE_SHIFT  # the same, for one pulse more
STRAY = 16 << SIDE_SHIFT  # a tag in a span, but in no window
DEAD = 32 << SIDE_SHIFT  # the guard has found it vetoed
STRATUM_SHIFT = SIDE_SHIFT + 6  # by the herald's clicks
# Up to 16 bins, two bits follow for each, for a tag in its margin before it and after it.
EXTRA_SHIFT = STRATUM_SHIFT + (HERALD_STRATA - 1).bit_length()
NO_BINS = np.empty(0, np.int64)


class Words(NamedTuple):
    pulses: Integers  # in rising order
    flags: Integers
    # A byte for each side: its first click's cell, counted from the end, or 0.
    firsts: NDArray[np.uint16]
    bins: Integers = NO_BINS  # the lists of a wide layout

    def at(self, where: Any) -> "Words":
        return Words(self.pulses[where], self.flags[where], self.firsts[where], self.bins)

    @classmethod
    def empty(cls, size: int, bins: Integers = NO_BINS) -> "Words":
        return cls(
            np.empty(size, np.int64), np.empty(size, np.int64), np.empty(size, np.uint16), bins
        )

    @classmethod
    def of_clicks(cls, pulses: Integers, bins: Integers, detectors: Sequence[int]) -> "Words":
        """From distinct clicks without times, in the order of their pulses."""
        starts = np.flatnonzero(np.diff(pulses, prepend=-1))
        flags = np.bitwise_or.reduceat(np.where(on_side_b(detectors), SIDE_B, SIDE_A)[bins], starts)
        if is_wide(detectors):
            flags |= np.diff(starts, append=len(bins)) | starts << EXTRA_SHIFT
        else:
            flags |= np.bitwise_or.reduceat(1 << bins, starts)
        return cls(pulses[starts], flags, np.zeros(len(starts), np.uint16), bins)


def is_wide(bins: Sequence[Any]) -> bool:
    return len(bins) > MAX_PATTERN_BINS


@inlined
def list_clicks(word: int, lists: Integers, clicked: Integers) -> int:
    """Write a word's bins into `clicked`, which has room for all. Returns how many they are."""
    bits, size = word & PATTERN, 0
    if len(clicked) > MAX_PATTERN_BINS:
        for i in range(bits):
            clicked[i] = lists[(word >> EXTRA_SHIFT) + i]
        return bits
    while bits:
        clicked[size], size, bits = trailing_zeros(bits), size + 1, bits & bits - 1
    return size


class Overlap:
    """Lets the last pulses of one piece pair with the first of the next. It keeps a run's two ends."""

    def __init__(self) -> None:
        self.head = self.tail = Words.empty(0)

    def parts(self, words: Words) -> list[tuple[Words, int]]:
        """The words to correlate, each part with the index at which its new words begin."""
        first, known = words.at(slice(MAX_LAG)), len(self.tail.pulses)
        columns: list[Any] = [np.concatenate([self.tail[i], first[i]]) for i in range(3)]
        seam = Words(*columns)
        if known < MAX_LAG:
            self.head = seam
        is_short = len(words.pulses) <= MAX_LAG
        self.tail = (seam if is_short else words).at(slice(-MAX_LAG, None))
        return [(seam, known)] if is_short else [(seam, known), (words, MAX_LAG)]
