"""Count the pairs of the two sides' first clicks, by their times and by their lag."""

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Integers
from reconstruction.base.bits import trailing_zeros
from reconstruction.base.compiling import inlined, loop
from reconstruction.records.bins import BinLayout
from reconstruction.records.first_clicks import SIDE_PEAKS, FirstClicks, time_cells
from reconstruction.tallies.words import EXTRA_SHIFT, PATTERN, Words, is_wide

Cells = NDArray[np.uint8]
Rows = NDArray[np.uint16]
_LAGS = np.uint64(8)  # room for those from 0 to SIDE_PEAKS
_BATCH = 2048  # words at a time, few enough to stay in the processor's cache
_OUT_OF_REACH = SIDE_PEAKS + 1  # a longer pause is cut to this, as no pair reaches across it


@inlined
def _pair_with_earlier(
    own: Cells, other: Cells, rows: Rows, first_lag: int, pairs: Integers
) -> None:
    """A pulse without a click on the other side is counted too, which spares a branch."""
    for i in range(len(rows)):
        counts, before = pairs[own[rows[i]]], np.uint64(rows[i]) - np.uint64(SIDE_PEAKS)
        for lag in range(first_lag, _OUT_OF_REACH):
            cell = np.uint64(other[before + np.uint64(SIDE_PEAKS - lag)])
            counts[cell * _LAGS + np.uint64(lag)] += 1


@loop
def _add_pairs(
    words: Words, start: int, cells: Cells, rows: Rows, a_later: Integers, b_later: Integers
) -> None:
    """The tables are [later cell, earlier cell · `_LAGS` + lag], with the cells as in `Words.firsts`."""
    on_a, on_b, with_a, with_b = cells[0], cells[1], rows[0], rows[1]
    for first in range(start, len(words.pulses), _BATCH):
        partner = max(first - SIDE_PEAKS, 0)
        pulses = words.pulses[partner : first + _BATCH]
        firsts = words.firsts[partner : first + _BATCH]
        last, row, a_size, b_size = pulses[0], np.uint64(_OUT_OF_REACH), np.uint64(0), np.uint64(0)
        for i in range(len(pulses)):
            row, last = row + np.uint64(min(pulses[i] - last, _OUT_OF_REACH)), pulses[i]
            on_a[row], on_b[row] = a, b = np.uint8(firsts[i]), np.uint8(firsts[i] >> 8)
            with_a[a_size] = with_b[b_size] = row
            a_size, b_size = a_size + np.uint64(a > 0), b_size + np.uint64(b > 0)
        a_known = b_known = 0
        for i in range(first - partner):
            a_known, b_known = a_known + (firsts[i] & 255 > 0), b_known + (firsts[i] > 255)
        _pair_with_earlier(on_a, on_b, with_a[a_known:a_size], 0, a_later)
        _pair_with_earlier(on_b, on_a, with_b[b_known:b_size], 1, b_later)
        on_a[: row + np.uint64(1)] = on_b[: row + np.uint64(1)] = 0


@loop
def _add_margins(flags: Integers, counts: Integers) -> None:
    for word in flags:
        margins = word >> EXTRA_SHIFT
        while margins:
            margin, pattern = trailing_zeros(margins), word & PATTERN
            while pattern:
                counts[trailing_zeros(pattern), margin // 2, margin % 2] += 1
                pattern &= pattern - 1
            margins &= margins - 1


def has_margins(layout: BinLayout) -> bool:
    """Whether tags beside the windows are counted, to show the afterpulses in later bins."""
    return len(layout.channels) < len(layout.bins) and not is_wide(layout.bins)


class FirstClickCounter:
    def __init__(self, layout: BinLayout, period_ps: float) -> None:
        self._cells = time_cells(layout, period_ps)
        a, b = 1 + np.bincount(self._cells["is_on_b"])
        self._pairs = (
            np.zeros((a, b * int(_LAGS)), np.int64),
            np.zeros((b, a * int(_LAGS)), np.int64),
        )
        size = _BATCH + _OUT_OF_REACH
        cells = np.zeros((2, size * _OUT_OF_REACH + 1), np.uint8)
        self._room = cells, np.empty((2, size), np.uint16)
        bins = len(layout.bins) * has_margins(layout)
        self._in_margins = np.zeros((bins, bins, 2), np.int64)

    def add(self, words: Words, parts: list[tuple[Words, int]]) -> None:
        """The `parts` are the words' `Overlap.parts`."""
        for part, start in parts:
            _add_pairs(part, start, *self._room, *self._pairs)
        if len(self._in_margins):
            _add_margins(words.flags, self._in_margins)

    def finish(self, pulses: int) -> FirstClicks:
        a_later, b_later = (
            table.reshape(len(table), -1, int(_LAGS))[::-1, ::-1].T for table in self._pairs
        )
        # Both become [lag, cell of A, cell of B], and the last cell stands for no click.
        a_later = a_later.transpose(0, 2, 1)
        pairs = a_later[0], b_later[1], a_later[1], (a_later + b_later)[2:].sum(axis=0)
        apart = np.maximum(pulses - np.arange(_OUT_OF_REACH), 0)
        return FirstClicks(
            self._cells,
            clicks=np.append(a_later[1, :-1].sum(axis=1), b_later[1, :, :-1].sum(axis=0)),
            pairs=np.array(pairs)[:, :-1, :-1],
            chances=np.array([apart[0], apart[1], apart[1], 2 * apart[2:].sum()]),
            in_margins=self._in_margins,
        )
