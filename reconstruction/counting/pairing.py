"""Count pairs of clicks by their cells and by how many pulses apart they are.

Each pulse gets a word, with a bit for each cell. The words of the pulses before a click then lie
side by side, and a few vector instructions count them all.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import kernel
from reconstruction.base.vectors import LANES, count_two_bits, trailing_zeros
from reconstruction.counting.pulse_flags import PULSE_SHIFT
from reconstruction.records.click_pairs import MAX_LAG, LagTable

Words = NDArray[np.unsignedinteger]
Rows = NDArray[np.int32]
assert LANES == MAX_LAG
_LOT = 2040  # marks at a time, few enough to stay in the processor's cache
_MOST_IN_A_BYTE = 255
_CURSOR = np.dtype([("pulse", np.int64), ("row", np.int64)])  # of the last mark


@kernel
def _write_history(
    marks: Integers, shift: int, cursor: Any, history: Words, starts: Rows, clicks: Integers
) -> None:
    """Write the pulses' words, and list for each cell where the words before its clicks start.

    Pulses without a click stay zero. A long pause is cut short, as no pair reaches across it.
    """
    cells = len(clicks) - 1  # the last list takes what is no click
    last, row = cursor.pulse, MAX_LAG
    history[: row + 1] = history[cursor.row - MAX_LAG : cursor.row + 1].copy()
    history[row + 1 : cursor.row + 1], clicks[:] = 0, 0
    word = np.int64(history[row])
    for mark in marks:
        step, last = min((mark >> PULSE_SHIFT) - last, MAX_LAG + 1), mark >> PULSE_SHIFT
        row, word = row + step, word & step - 1 >> 63  # a new pulse clears the word
        new = mark >> shift & (1 << cells) - 1 & ~word
        history[np.uint64(row)] = word = word | new
        cell = np.uint64(trailing_zeros(new | 1 << cells))
        starts[cell, np.uint64(clicks[cell])] = row - MAX_LAG
        clicks[cell] += 1
    cursor.pulse, cursor.row = last, row


@kernel
def _add_pairs(marks: Integers, shift: int, cursor: Any, history: Words, totals: Integers) -> None:
    """`totals[later cell, earlier cell · LANES + lane]`, where the last lane is lag 1."""
    cells = len(totals)
    starts, clicks = np.empty((cells + 1, _LOT), np.int32), np.empty(cells + 1, np.int64)
    counts = np.empty(2 * LANES, history.dtype)
    for first_mark in range(0, len(marks), _LOT):
        _write_history(
            marks[first_mark : first_mark + _LOT], shift, cursor, history, starts, clicks
        )
        for later in range(cells):
            for first in range(0, clicks[later], _MOST_IN_A_BYTE):
                some = starts[later, first : min(first + _MOST_IN_A_BYTE, clicks[later])]
                for earlier in range(0, cells, 2):
                    count_two_bits(history, some, earlier, counts)
                    for lane in range(2 * LANES):
                        totals[later, np.uint64(earlier * LANES + lane)] += counts[lane]


class LagCounter:
    """Fills a `LagTable` for the cells whose flags start at bit `shift` of the marks."""

    def __init__(self, cells: int, shift: int) -> None:
        self._cells, self._shift = cells, shift
        self._cursor = np.array([(-(2**61), MAX_LAG)], _CURSOR)
        self._history = np.zeros((_LOT + 1) * (MAX_LAG + 1), np.uint8 if cells <= 8 else np.uint16)
        self._totals = np.zeros((cells, (cells + cells % 2) * LANES), np.int64)
        self._first = self._last = np.empty(0, np.int64)  # the pulses at both ends of the run

    def add(self, marks: Integers, pulses: Integers) -> None:
        """Take in the marks of whole pulses, both one by one and merged into one for each pulse."""
        _add_pairs(marks, self._shift, self._cursor[0], self._history, self._totals)
        if len(self._first) < MAX_LAG:
            self._first = np.concatenate([self._first, pulses[: MAX_LAG - len(self._first)]])
        self._last = np.concatenate([self._last, pulses[-MAX_LAG:]])[-MAX_LAG:]

    def table(self, same_pulse: Any, first_pulse: int, stop_pulse: int) -> LagTable:
        """`same_pulse` holds the pairs at lag 0."""
        cells, lags = self._cells, np.arange(MAX_LAG + 1)
        apart = self._totals.reshape(cells, -1, LANES)[:, :cells, ::-1].T
        pairs = np.concatenate([np.asarray(same_pulse, np.int64)[None], apart])

        def clicks_without(marks: Integers, from_the_end: Integers) -> Integers:
            """The pulses at the run's two ends lack a partner."""
            clicked = marks[:, None] >> self._shift + np.arange(cells) & 1
            return pairs[0].diagonal() - (from_the_end < lags[:, None]) @ clicked

        return LagTable(
            pairs,
            chances=np.maximum(stop_pulse - first_pulse - lags, 0),
            earlier=clicks_without(self._last, stop_pulse - 1 - (self._last >> PULSE_SHIFT)),
            later=clicks_without(self._first, (self._first >> PULSE_SHIFT) - first_pulse),
        )
