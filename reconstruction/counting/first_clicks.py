"""Count the pairs of the two sides' first clicks, by their times and by their lag."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import kernel
from reconstruction.clocks.regular import PlacedTags
from reconstruction.counting.pulse_flags import PULSE_SHIFT, sort_by_pulse
from reconstruction.records.bins import BinLayout
from reconstruction.records.click_counts import MAX_PATTERN_BINS
from reconstruction.records.first_clicks import (
    A_NEXT,
    B_NEXT,
    FURTHER,
    SAME_PULSE,
    SIDE_PEAKS,
    FirstClicks,
    time_cells,
)

_CELL_BITS = (1 << PULSE_SHIFT) - 1


class _Lookup(NamedTuple):
    """Row r is for channel `lowest + r`. The last is for all others, and holds no tag."""

    lowest: int
    period_ps: float
    starts_ps: Integers  # [row, i], filled up to a power of two with the span's end
    cells: Integers  # [row, i]
    stops_ps: Integers  # [row]: of the span


@lru_cache(maxsize=16)
def _lookup(layout: BinLayout, period_ps: float) -> _Lookup:
    cells, lowest = time_cells(layout, period_ps), layout.channels[0]
    on = {channel: np.flatnonzero(cells["channel"] == channel) for channel in layout.channels}
    shape = layout.channels[-1] - lowest + 2, 1 << (max(map(len, on.values())) - 1).bit_length()
    starts, numbers = np.zeros((2, *shape), np.int64)
    stops = np.zeros(shape[0], np.int64)
    for channel, own in on.items():
        row = channel - lowest
        starts[row] = stops[row] = cells["stop_ps"][own[-1]]
        starts[row, : len(own)], numbers[row, : len(own)] = cells["start_ps"][own], own
    return _Lookup(lowest, float(period_ps), starts, numbers, stops)


@kernel
def _with_cells(tags: PlacedTags, lookup: _Lookup, held: Integers) -> Integers:
    """Add the tags in the spans to those held, each as its pulse and its cell in one integer."""
    marks, size = np.empty(len(held) + len(tags.pulses), np.int64), len(held)
    marks[:size] = held
    (rows, columns), starts, period = lookup.starts_ps.shape, lookup.starts_ps, lookup.period_ps
    for i in range(len(tags.pulses)):
        row = min(np.uint64(tags.channels[i] - lookup.lowest), np.uint64(rows - 1))
        pulse, offset, start = tags.pulses[i], tags.offsets_ps[i], starts[row, 0]
        if not start <= offset < lookup.stops_ps[row]:  # it may be in another pulse's span
            lag = int(np.floor((offset - start + 0.5) / period))
            pulse, offset = pulse + lag, offset - round(lag * period)
        column, half = np.uint64(0), np.uint64(columns >> 1)
        while half:
            column += half * np.uint64(starts[row, column + half] <= offset)
            half >>= np.uint64(1)
        marks[size] = (pulse << PULSE_SHIFT) + lookup.cells[row, column]
        size += start <= offset < lookup.stops_ps[row]
    sort_by_pulse(marks[:size])
    return marks[:size]


@kernel
def _first_cells(marks: Integers, on_a: int, on_b: int, recent: Integers) -> Integers:
    """After the `recent` rows, one for each pulse: its number, and each side's first cell."""
    rows = np.empty((len(recent) + len(marks), 3), np.int64)
    rows[: len(recent)], last = recent, len(recent) - 1
    pulse, a, b = rows[last, 0], on_a, on_b
    for mark in marks:
        is_new, pulse, cell = mark >> PULSE_SHIFT != pulse, mark >> PULSE_SHIFT, mark & _CELL_BITS
        a = min(on_a if is_new else a, cell)
        b = min(on_b if is_new else b, cell - on_a if cell >= on_a else on_b)
        last += is_new
        rows[last, 0], rows[last, 1], rows[last, 2] = pulse, a, b
    return rows[: last + 1]


@kernel
def _add_pairs(rows: Integers, pairs: Integers) -> None:
    """The first `SIDE_PEAKS` rows were counted before."""
    for i in range(SIDE_PEAKS, len(rows)):
        pulse, a, b = rows[i, 0], np.uint64(rows[i, 1]), np.uint64(rows[i, 2])
        pairs[SAME_PULSE, a, b] += 1
        j = i - 1
        while j >= 0 and rows[j, 0] >= pulse - SIDE_PEAKS:
            lag = pulse - rows[j, 0]
            pairs[B_NEXT if lag == 1 else FURTHER, np.uint64(rows[j, 1]), b] += 1
            pairs[A_NEXT if lag == 1 else FURTHER, a, np.uint64(rows[j, 2])] += 1
            j -= 1


@kernel
def _add_margins(marks: Integers, bins: Integers, margins: Integers, counts: Integers) -> None:
    """`margins` numbers the cells beside the bins, with two for each, and is −1 elsewhere."""
    for i in range(len(marks)):
        margin, j = margins[marks[i] & _CELL_BITS], i - 1
        while margin >= 0 and j >= 0 and marks[j] >> PULSE_SHIFT == marks[i] >> PULSE_SHIFT:
            earlier, j = bins[marks[j] & _CELL_BITS], j - 1
            if earlier >= 0:
                counts[earlier, margin // 2, margin % 2] += 1


class FirstClickCounter:
    def __init__(self, layout: BinLayout, period_ps: float, first_pulse: int) -> None:
        self._cells, self._lookup = time_cells(layout, period_ps), _lookup(layout, period_ps)
        on_b = int(self._cells["is_on_b"].sum())
        self._sizes, self._first_pulse = (len(self._cells) - on_b, on_b), first_pulse
        self._pairs = np.zeros((FURTHER + 1, *np.add(self._sizes, 1)), np.int64)
        self._held, self._recent = np.empty(0, np.int64), np.full((SIDE_PEAKS, 3), -(2**61))
        bins = len(layout.bins) * (len(layout.channels) < len(layout.bins) <= MAX_PATTERN_BINS)
        self._in_margins = np.zeros((bins, bins, 2), np.int64)
        beside, starts = self._cells["beside"], np.array([b.start_ps for b in layout.bins])
        self._margins = np.where(
            beside < 0, -1, 2 * beside + (self._cells["start_ps"] > starts[beside])
        )

    def add(self, tags: PlacedTags) -> None:
        self._held = _with_cells(tags, self._lookup, self._held)

    def count_before(self, pulse: int) -> None:
        start, stop = self._held.searchsorted(
            [self._first_pulse << PULSE_SHIFT, pulse << PULSE_SHIFT]
        )
        marks, self._held = self._held[start:stop], self._held[stop:]
        rows = _first_cells(marks, *self._sizes, self._recent)
        _add_pairs(rows, self._pairs)
        self._recent = rows[-SIDE_PEAKS:].copy()
        if len(self._in_margins):
            _add_margins(marks, self._cells["bin"].copy(), self._margins, self._in_margins)

    def finish(self, stop_pulse: int) -> FirstClicks:
        self.count_before(stop_pulse)
        apart = np.maximum(stop_pulse - self._first_pulse - np.arange(SIDE_PEAKS + 1), 0)
        same = self._pairs[SAME_PULSE]
        return FirstClicks(
            self._cells,
            clicks=np.append(same[:-1].sum(axis=1), same[:, :-1].sum(axis=0)),
            pairs=self._pairs[:, :-1, :-1],
            chances=np.array([apart[0], apart[1], apart[1], 2 * apart[2:].sum()]),
            in_margins=self._in_margins,
        )
