"""Count pairs of clicks by pulse lag, and find how close the tags of the two sides come."""

from functools import cache
from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import kernel
from reconstruction.base.vectors import LANES, add_lanes
from reconstruction.counting.clocks import PlacedTags
from reconstruction.counting.marks import PULSE_SHIFT
from reconstruction.records.bins import Bin
from reconstruction.records.click_counts import pattern_bits
from reconstruction.records.click_pairs import KEPT_ARRIVALS, KEPT_GAPS, MAX_LAG, Gaps, LagTable
from reconstruction.records.coincidences import on_side_b
from reconstruction.records.tags import END_OF_TIME

Words = NDArray[np.unsignedinteger]
_ROWS = MAX_LAG + 1
assert LANES == MAX_LAG
_HISTORY_ROWS = 2**14  # few enough to stay in the processor's cache
_NEVER = -(2**61)
_CURSOR = np.dtype([("pulse", np.int64), ("row", np.int64)])  # of the last pulse with a click
_LAST_TAG = np.dtype(  # one for each side
    [
        ("pulse", np.int64),  # of its last tag, and that tag's time after the pulse's sync
        ("offset_ps", np.int64),
        ("span_pulse", np.int64),  # likewise for its last tag in a span
        ("span_offset_ps", np.int64),
        ("arrivals", np.int64),  # how many have been kept
    ]
)
_SPAN = np.dtype([("side", np.int64), ("start_ps", np.int64), ("length_ps", np.int64)])


@kernel
def _write_history(
    pulses: Integers, shift: int, words: Words, cursor: Any, history: Words, rows: Integers
) -> int:
    """Give each pulse a word, with a byte for each cell. Returns how many pulses found room.

    Pulses without a click stay zero. A long pause is cut short, as no pair reaches across it.
    """
    last, row = cursor.pulse, cursor.row
    history[:_ROWS] = history[row - MAX_LAG : row + 1].copy()
    history[_ROWS : row + 1], row, size = 0, MAX_LAG, 0
    while size < len(pulses) and row + _ROWS < len(history):
        mark = pulses[size]
        row, last = row + min((mark >> PULSE_SHIFT) - last, _ROWS), mark >> PULSE_SHIFT
        history[np.uint64(row)], rows[size] = words[np.uint64(mark >> shift & len(words) - 1)], row
        size += 1
    cursor.pulse, cursor.row = last, row
    return size


@kernel
def _add_histories(
    pulses: Integers, shift: int, history: Words, rows: Integers, recent: Words, totals: Integers
) -> None:
    """Add the words of the pulses before each click to that cell's row, all bytes at once."""
    cells = len(recent) // _ROWS
    for first in range(0, len(pulses), 255):  # so that no byte overflows
        for n in range(first, min(first + 255, len(pulses))):
            clicked, row = pulses[n] >> shift & (1 << cells) - 1, rows[n]
            while clicked:
                start = trailing_zeros(clicked) * _ROWS
                clicked &= clicked - 1
                add_lanes(recent, start, history, row - MAX_LAG)
                recent[np.uint64(start + MAX_LAG)] += history[np.uint64(row)]
        _empty(recent.view(np.uint8), totals)


@kernel
def _empty(counts: NDArray[np.uint8], totals: Integers) -> None:
    for i in range(len(counts)):
        totals[i] += counts[i]
    counts[:] = 0


@cache
def _words(cells: int) -> Words:
    """For each pattern of up to eight cells, the word whose bytes are its bits."""
    size = max(1 << (cells - 1).bit_length(), 2)
    bits = np.pad(pattern_bits(cells), ((0, 0), (0, size - cells)))
    return bits.astype(np.uint8).view(f"u{size}").ravel()


class _EarlierCells:
    """Up to eight cells, and how often each clicked before a click of any cell."""

    def __init__(self, cells: int, shift: int, later_cells: int) -> None:
        self._cells, self._shift, self._words = cells, shift, _words(cells)
        self._cursor = np.array([(_NEVER, MAX_LAG)], _CURSOR)
        self._history = np.zeros(_HISTORY_ROWS, self._words.dtype)
        self._recent = np.zeros(later_cells * _ROWS, self._words.dtype)
        self._totals = np.zeros(self._recent.nbytes, np.int64)

    def add(self, pulses: Integers, later_shift: int) -> None:
        history, rows = self._history, np.empty(_HISTORY_ROWS, np.int64)
        while len(pulses):
            size = _write_history(pulses, self._shift, self._words, self._cursor[0], history, rows)
            _add_histories(pulses[:size], later_shift, history, rows, self._recent, self._totals)
            pulses = pulses[size:]

    @property
    def pairs(self) -> Integers:
        """[lag, earlier cell, later cell]"""
        by_later_cell = self._totals.reshape(-1, _ROWS, self._words.itemsize)
        return by_later_cell[:, ::-1, : self._cells].transpose(1, 2, 0)


class LagCounter:
    """Fills a `LagTable` for the cells whose flags start at bit `shift` of the marks."""

    def __init__(self, cells: int, shift: int) -> None:
        self._cells, self._shift = cells, shift
        self._groups = [
            _EarlierCells(min(cells - first, 8), shift + first, cells)
            for first in range(0, cells, 8)
        ]
        self._first = self._last = np.empty(0, np.int64)  # the marks at both ends of the run

    def add(self, pulses: Integers) -> None:
        """Take in one mark for each pulse."""
        for group in self._groups:
            group.add(pulses, self._shift)
        self._first = np.concatenate([self._first, pulses[: MAX_LAG - len(self._first)]])
        self._last = np.concatenate([self._last, pulses[-MAX_LAG:]])[-MAX_LAG:]

    def table(self, first_pulse: int, stop_pulse: int) -> LagTable:
        cells, lags = self._cells, np.arange(_ROWS)
        pairs = np.concatenate([group.pairs for group in self._groups], axis=1)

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


@kernel
def _insert(gap_ps: int, shortest: Integers) -> None:
    """Into the sorted gaps, of which the longest drops out."""
    slot = len(shortest) - 1
    while slot > 0 and shortest[slot - 1] > gap_ps:
        shortest[slot] = shortest[slot - 1]
        slot -= 1
    shortest[slot] = gap_ps


@kernel
def _add_gaps(
    channels: Channels,
    pulses: Integers,
    offsets: Integers,
    period_ps: float,
    spans: Any,
    last: Any,
    shortest: Integers,
    arrivals: Integers,
    closest_ps: float,
) -> float:
    """Hold each tag against the last one of the other side. Returns the closest gap so far."""
    for i in range(len(channels)):
        span = spans[min(np.uint64(channels[i]), np.uint64(len(spans) - 1))]
        if span.side < 0:
            continue
        own, other = last[np.uint64(span.side)], last[np.uint64(1 - span.side)]
        pulse, offset = pulses[i], offsets[i]
        gap_ps = (pulse - other.pulse) * period_ps + (offset - other.offset_ps)
        closest_ps, own.pulse, own.offset_ps = min(closest_ps, gap_ps), pulse, offset
        if not 0 <= offset - span.start_ps < span.length_ps:  # it may be of another pulse's span
            lag = int(np.floor((offset - span.start_ps) / period_ps))
            pulse, offset = pulse + lag, offset - round(lag * period_ps)
            if offset - span.start_ps >= span.length_ps:
                continue
        gap = abs(offset - other.span_offset_ps) | (pulse != other.span_pulse) * END_OF_TIME
        if gap < shortest[KEPT_GAPS - 1]:  # one rare branch; two would be mispredicted often
            _insert(gap, shortest)
        own.span_pulse, own.span_offset_ps = pulse, offset
        if own.arrivals < KEPT_ARRIVALS:
            arrivals[span.side, own.arrivals] = offset
            own.arrivals += 1
    return closest_ps


class GapFinder:
    def __init__(self, spans: tuple[Bin, ...], period_ps: float) -> None:
        channels = [span.channel for span in spans]
        self._lowest, self._period_ps = np.int32(channels[0]), period_ps
        self._spans = np.zeros(channels[-1] - channels[0] + 2, _SPAN)  # the last is for all others
        self._spans["side"] = -1
        for span, is_b in zip(spans, on_side_b(channels).tolist(), strict=True):
            self._spans[span.channel - channels[0]] = (
                is_b,
                span.start_ps,
                span.stop_ps - span.start_ps,
            )
        self._last = np.array([(_NEVER, 0, _NEVER, 0, 0)] * 2, _LAST_TAG)
        self._shortest = np.full(KEPT_GAPS, END_OF_TIME)
        self._arrivals = np.zeros((2, KEPT_ARRIVALS), np.int64)
        self._closest_ps = np.inf

    def add(self, tags: PlacedTags) -> None:
        self._closest_ps = _add_gaps(
            tags.channels - self._lowest,
            tags.pulses,
            tags.offsets_ps,
            self._period_ps,
            self._spans,
            self._last,
            self._shortest,
            self._arrivals,
            self._closest_ps,
        )

    def gaps(self) -> Gaps:
        a, b = (
            tuple(row[:n].tolist())
            for row, n in zip(self._arrivals, self._last["arrivals"], strict=True)
        )
        closest = max(round(self._closest_ps), 0) if _NEVER not in self._last["pulse"] else None
        return Gaps(closest, tuple(self._shortest[self._shortest < END_OF_TIME].tolist()), (a, b))
