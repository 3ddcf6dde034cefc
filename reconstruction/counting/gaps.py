"""Find how close in time the tags of the two sides come."""

from typing import Any

import numpy as np

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import kernel
from reconstruction.clocks.regular import PlacedTags
from reconstruction.records.bins import Bin
from reconstruction.records.click_pairs import KEPT_ARRIVALS, KEPT_GAPS, Gaps
from reconstruction.records.coincidences import on_side_b
from reconstruction.records.tags import END_OF_TIME

_NEVER = -(2**61)
_FIRST_LOT = 4 * KEPT_ARRIVALS  # of tags; they set the records that later ones must beat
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
def _with_neighbours(tags: PlacedTags, period_ps: float, reach_ps: float) -> Integers:
    """The tags that have another within reach, and those at both ends, which may."""
    pulses, offsets = tags.pulses, tags.offsets_ps
    is_close = np.empty(len(pulses) - 1, np.bool_)
    for i in range(len(is_close)):  # apart, so that this loop uses vector instructions
        gap_ps = (pulses[i + 1] - pulses[i]) * period_ps + (offsets[i + 1] - offsets[i])
        is_close[i] = gap_ps < reach_ps
    kept, size = np.empty(2 * np.count_nonzero(is_close) + 2, np.int64), 1
    kept[0] = 0
    for i in range(len(is_close) if len(kept) > 2 else 0):
        if is_close[i]:
            kept[size], size = i, size + (kept[size - 1] != i)
            kept[size], size = i + 1, size + 1
    kept[size] = len(is_close)
    return kept[: size + (kept[size - 1] != len(is_close))]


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
        while len(tags.pulses) and self._last["arrivals"].min() < KEPT_ARRIVALS:
            size = max(_FIRST_LOT, len(tags.pulses) // 16)
            self._add_each(tags.between(0, size))
            tags = tags.between(size, None)
        if len(tags.pulses):  # from here on, only a tag with a close neighbour can set a record
            reach_ps = max(self._closest_ps, min(self._shortest[-1], 1.001 * self._period_ps)) + 2
            kept = _with_neighbours(tags, self._period_ps, reach_ps)
            self._add_each(PlacedTags(*(column[kept] for column in tags)))

    def _add_each(self, tags: PlacedTags) -> None:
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
