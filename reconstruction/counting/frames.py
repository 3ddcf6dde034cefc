"""Cut the signal's tags into frames, one around each herald.

Laid end to end, the frames are a run of their own, whose pulses are the heralded ones. It is counted
like any other run. That serves a steady pump, which has no pulses of its own.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import inlined, kernel
from reconstruction.clocks.regular import PlacedTags
from reconstruction.records.bins import BinLayout, to_ps
from reconstruction.records.tags import END_OF_TIME

# For each channel: from when to when a frame needs its tags.
_REACH = np.dtype([(name, np.int64) for name in ("start_ps", "stop_ps")])
Rows = NDArray[np.uint32]


class Frames(NamedTuple):
    """One entry for each tag in a frame."""

    frames: Integers  # the index of its trigger
    channels: Channels
    delays_ps: Integers  # after the trigger


class _Shape(NamedTuple):
    period_ps: float
    lowest_channel: int
    reaches: Any  # [channel − lowest]; the last is for all channels outside this range
    guard_start_ps: int  # the earliest of any channel
    span_start_ps: int  # likewise
    span_stop_ps: int  # and the latest


@inlined
def _delay(periods: int, offset_ps: int, period_ps: float) -> int:
    return int(np.floor(periods * period_ps + 0.5)) + offset_ps


@kernel
def _cut(
    tags: PlacedTags, pulses: Integers, offsets: Integers, shape: _Shape, room: int
) -> tuple[Frames, int]:
    """The frames of these triggers, as far as there is room, and how much room they all need."""
    frames, kept = np.empty(room + 1, np.int64), np.empty(room + 1, np.uint64)
    delays, size, first = np.empty(room + 1, np.int64), np.uint64(0), np.uint64(0)
    (channels, tag_pulses, tag_offsets), one = tags, np.uint64(1)
    period, reaches = shape.period_ps, shape.reaches
    rows = np.minimum(
        (channels - shape.lowest_channel).astype(np.uint32), np.uint32(len(reaches) - 1)
    )
    for frame in range(len(pulses)):
        pulse, offset = pulses[frame], offsets[frame]
        while first < len(rows):
            delay = _delay(tag_pulses[first] - pulse, tag_offsets[first] - offset, period)
            if delay >= shape.span_start_ps:
                break
            first += one
        i = first
        while i > 0:  # back to one tag in the guard, which is enough for a veto
            delay = _delay(tag_pulses[i - one] - pulse, tag_offsets[i - one] - offset, period)
            if delay < shape.guard_start_ps:
                break
            i -= one
            if delay >= reaches[rows[i]].start_ps:
                break
        while i < len(rows):
            delay = _delay(tag_pulses[i] - pulse, tag_offsets[i] - offset, period)
            if delay >= shape.span_stop_ps:
                break
            slot, reach = min(size, np.uint64(room)), reaches[rows[i]]
            frames[slot], kept[slot], delays[slot] = frame, i, delay
            size, i = size + np.uint64((reach.start_ps <= delay) & (delay < reach.stop_ps)), i + one
    end = min(np.int64(size), room)
    return Frames(frames[:end], channels[kept[:end]], delays[:end]), int(size)


class Framer:
    """Holds the signal's tags for as long as a later trigger may need them.

    `layout` and `period_ps` are those with which to count the frames.
    """

    def __init__(self, layout: BinLayout, period_ps: float) -> None:
        channels, spans = layout.channels, layout.spans_for(period_ps)
        guard_ps = to_ps(layout.guard_ns or 0) if spans else 0
        spans = spans or tuple(map(layout.hull, channels))
        reaches = np.zeros(channels[-1] - channels[0] + 2, _REACH)
        reaches["start_ps"] = END_OF_TIME
        for span in spans:
            hull = layout.hull(span.channel)
            start = min(span.start_ps - guard_ps, hull.start_ps)
            stop = max(span.stop_ps, hull.stop_ps)
            reaches[span.channel - channels[0]] = start, stop
        first, last = int(reaches["start_ps"].min()), int(reaches["stop_ps"].max())
        span_start = min(stretch.start_ps for stretch in (*spans, *layout.bins))
        self._shape = _Shape(float(period_ps), channels[0], reaches, first, span_start, last)
        self.layout, self.period_ps = replace(layout, spans=spans), 2 * max(-first, last) + 2
        self._held = PlacedTags.empty(0)

    def add(self, tags: PlacedTags) -> None:
        self._held = PlacedTags.joined([self._held, tags])

    def first_incomplete(self, pulse: int) -> int:
        """The first pulse whose triggers may still get tags, once tags of this pulse have come."""
        return pulse - 2 - int(self._shape.span_stop_ps // self._shape.period_ps)

    def forget_before(self, pulse: int) -> None:
        """No trigger will come before this pulse."""
        needed = pulse - 1 + int(self._shape.guard_start_ps // self._shape.period_ps)
        self._held = self._held.between(int(self._held.pulses.searchsorted(needed)), None)

    def cut(self, pulses: Integers, offsets_ps: Integers) -> Frames:
        room = len(self._held.pulses)
        frames, needed = _cut(self._held, pulses, offsets_ps, self._shape, room)
        if needed > room:
            frames, _ = _cut(self._held, pulses, offsets_ps, self._shape, needed)
        return frames

    def as_run(self, frames: Frames, first_number: int) -> PlacedTags:
        """The frames as the pulses from this number on."""
        is_early = frames.delays_ps < 0
        pulses = frames.frames + (first_number - is_early)
        return PlacedTags(frames.channels, pulses, frames.delays_ps + is_early * self.period_ps)
