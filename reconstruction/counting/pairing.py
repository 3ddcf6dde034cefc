"""Count pairs of clicks by pulse lag, and find how close the tags of the two sides come."""

from typing import Any

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import kernel
from reconstruction.counting.clocks import PlacedTags
from reconstruction.counting.marks import PULSE_SHIFT
from reconstruction.records.bins import Bin
from reconstruction.records.click_pairs import KEPT_ARRIVALS, KEPT_GAPS, MAX_LAG, Gaps, LagTable
from reconstruction.records.coincidences import on_side_b
from reconstruction.records.tags import END_OF_TIME

Bytes = NDArray[np.uint8]
_ROWS = MAX_LAG + 1
_HISTORY_ROWS = 1024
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
def _add_lags(
    pulses: Integers, shift: int, cursor: Any, history: Bytes, recent: Bytes, totals: Integers
) -> None:
    """`history` has a row of zeros and ones for each pulse, and grows towards its start.

    So the pulses before a click lie right behind it, and are added to its cell's row all at once.
    That is done in bytes, which vector instructions add quickly; they are emptied before they fill.
    """
    cells, width = np.uint64(len(recent)), np.uint64(recent.shape[1])
    mask, last, row = (1 << len(recent)) - 1, cursor.pulse, cursor.row
    for mark in pulses:
        clicked = mark >> shift & mask
        if not clicked:
            continue
        step, last = min((mark >> PULSE_SHIFT) - last, _ROWS), mark >> PULSE_SHIFT
        if row < step:
            kept = history[row * len(recent) : (row + _ROWS) * len(recent)].copy()
            history[:], row = 0, _HISTORY_ROWS
            history[row * len(recent) : (row + _ROWS) * len(recent)] = kept
        row -= step
        start = np.uint64(row) * cells
        for cell in range(cells):
            history[start + cell] = clicked >> cell & 1
        while clicked:
            lit = np.uint64(trailing_zeros(clicked))
            clicked &= clicked - 1
            for i in range(width):
                recent[lit, i] += history[start + i]
            if recent[lit, lit] == 255:  # its own clicks, which no other entry can exceed
                for i in range(width):
                    totals[lit, i] += recent[lit, i]
                    recent[lit, i] = 0
    cursor.pulse, cursor.row = last, row


class LagCounter:
    """Fills a `LagTable` for the cells whose flags start at bit `shift` of the marks."""

    def __init__(self, cells: int, shift: int) -> None:
        self._shift, width = shift, -(-_ROWS * cells // 32) * 32  # whole vectors
        self._cursor = np.array([(_NEVER, _HISTORY_ROWS)], _CURSOR)
        self._history = np.zeros(_HISTORY_ROWS * cells + width, np.uint8)
        self._recent = np.zeros((cells, width), np.uint8)
        self._totals = np.zeros((cells, width), np.int64)
        self._first = self._last = np.empty(0, np.int64)  # the marks at both ends of the run

    def add(self, pulses: Integers) -> None:
        """Take in one mark for each pulse."""
        _add_lags(pulses, self._shift, self._cursor[0], self._history, self._recent, self._totals)
        self._first = np.concatenate([self._first, pulses[: MAX_LAG - len(self._first)]])
        self._last = np.concatenate([self._last, pulses[-MAX_LAG:]])[-MAX_LAG:]

    def table(self, first_pulse: int, stop_pulse: int) -> LagTable:
        cells, lags = len(self._recent), np.arange(_ROWS)
        by_later_cell = (self._totals + self._recent)[:, : _ROWS * cells]
        pairs = by_later_cell.reshape(cells, _ROWS, cells).transpose(1, 2, 0)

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
def _keep_if_short(gap_ps: int, shortest: Integers) -> None:
    slot = len(shortest) - 1
    if gap_ps < shortest[slot]:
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
        if pulse == other.span_pulse:
            _keep_if_short(abs(offset - other.span_offset_ps), shortest)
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
