"""What Klyshko's method needs to know of dead time: the pulses that found both arms alive, and
each channel's shortest gap between two tags."""

from typing import Any, NamedTuple

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import kernel
from reconstruction.base.vectors import trailing_zeros
from reconstruction.clocks.regular import PlacedTags
from reconstruction.counting.pulse_flags import (
    BIN_BITS,
    LONG_VETO,
    PULSE_SHIFT,
    VETO,
    leave_marks,
    mark_table,
)
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.click_counts import MAX_PATTERN_BINS
from reconstruction.records.heralds import ChannelTags
from reconstruction.records.sides import on_side_b

_NEVER = -(2**61)
_LAST_TAG = np.dtype([("pulse", np.int64), ("offset_ps", np.int64)])


class _Arm(NamedTuple):
    marks: Integers
    sides: Integers  # of each bin: 1 for side A, 2 for side B


@kernel
def _read_pulse(arm: _Arm, i: int, pulse: int, seen: Integers) -> tuple[int, int, int, int]:
    """The next mark's index, and this pulse's clicks, sides and flags."""
    marks, sides = arm
    clicks = side = flags = 0
    while i < len(marks) and marks[i] >> PULSE_SHIFT == pulse:
        flags, bits, i = flags | marks[i], marks[i] & BIN_BITS, i + 1
        if bits:
            j = bits - 1 if len(sides) > MAX_PATTERN_BINS else trailing_zeros(bits)
            clicks, side, seen[j] = clicks + (seen[j] != pulse), side | sides[j], pulse
    return i, clicks, side, flags


@kernel
def _add_live(
    signal: _Arm, herald: _Arm, veto_pulses: int, unvetoed: int, joint: Integers, sides: Integers
) -> tuple[int, int]:
    """Count the live pulses that have a mark. Returns the first pulse that no tag has vetoed yet,
    and how many more were vetoed."""
    signal_seen, herald_seen = (
        np.full(len(signal.sides), _NEVER),
        np.full(len(herald.sides), _NEVER),
    )
    first, second, i, j, vetoed = signal.marks, herald.marks, 0, 0, 0
    while i < len(first) or j < len(second):
        mark = min(first[i] if i < len(first) else 2**62, second[j] if j < len(second) else 2**62)
        pulse = mark >> PULSE_SHIFT
        i, signal_clicks, signal_side, flags = _read_pulse(signal, i, pulse, signal_seen)
        j, herald_clicks, herald_side, more = _read_pulse(herald, j, pulse, herald_seen)
        if (flags | more) & (VETO | LONG_VETO):
            stop = max(unvetoed, pulse + veto_pulses + ((flags | more) & LONG_VETO != 0))
            unvetoed, vetoed = stop, vetoed + stop - max(pulse, unvetoed)
        elif pulse >= unvetoed:
            joint[signal_clicks, herald_clicks] += 1
            sides[signal_side, herald_side] += 1
    return unvetoed, vetoed


def _guarded_herald(layout: BinLayout, period_ps: float) -> BinLayout:
    """The herald's arm behind the signal's guard. Its spans end with its windows."""
    arm = layout.herald_arm
    spans = arm.spans_for(period_ps)
    spans = spans and tuple(Bin(s.channel, s.start_ns, arm.hull(s.channel).stop_ns) for s in spans)
    return BinLayout(arm.bins, spans, layout.guard_ns)


class LiveArms:
    """Fills the joint tables of a pulsed run with the pulses that no tag of either arm vetoed."""

    def __init__(self, layout: BinLayout, period_ps: float, first_pulse: int) -> None:
        arms = layout.signal_arm, _guarded_herald(layout, period_ps)
        self._tables = [mark_table(arm, period_ps) for arm in arms]
        self._sides = [1 + on_side_b(arm.detectors) for arm in arms]
        self._held = [np.empty(0, np.int64) for _ in arms]
        self._first_pulse = self._unvetoed = first_pulse
        self._vetoed = 0
        self._joint = np.zeros([len(arm.bins) + 1 for arm in arms], np.int64)
        self._by_sides = np.zeros((4, 4), np.int64)

    def add(self, signal: PlacedTags, herald: PlacedTags) -> None:
        self._held = [
            leave_marks(*tags, table, held)[0]
            for tags, table, held in zip((signal, herald), self._tables, self._held, strict=True)
        ]

    def count_before(self, pulse: int) -> None:
        parts = [np.split(held, [held.searchsorted(pulse << PULSE_SHIFT)]) for held in self._held]
        (signal, herald), self._held = zip(*parts, strict=True)  # type: ignore[assignment]
        self._unvetoed, vetoed = _add_live(
            *map(_Arm, (signal, herald), self._sides),
            self._tables[0].veto_pulses,
            self._unvetoed,
            self._joint,
            self._by_sides,
        )
        self._vetoed += vetoed

    def finish(self, stop_pulse: int) -> tuple[Integers, Integers]:
        """By the clicks of both arms, and by their sides."""
        vetoed = self._vetoed - max(self._unvetoed - stop_pulse, 0)
        live = max(stop_pulse - self._first_pulse - vetoed, 0)
        for table in (self._joint, self._by_sides):
            table[0, 0] += live - table.sum()
        return self._joint, self._by_sides


@kernel
def _add_tags(
    tags: PlacedTags, period_ps: float, rows: Integers, last: Any, counts: Integers, gaps: Floats
) -> None:
    """`rows[1 + channel − rows[0]]` is a channel's place in the other arrays."""
    channels, pulses, offsets = tags
    for i in range(len(channels)):
        row = np.uint64(rows[np.uint64(1 + channels[i] - rows[0])])
        before = last[row]
        gap = (pulses[i] - before.pulse) * period_ps + (offsets[i] - before.offset_ps)
        gaps[row], before.pulse, before.offset_ps = min(gaps[row], gap), pulses[i], offsets[i]
        counts[row] += 1


class ChannelCounter:
    """Fills `ChannelTags` from tags that all lie on these channels, in rising order."""

    def __init__(self, channels: tuple[int, ...], period_ps: float) -> None:
        self._rows = np.append(
            channels[0], np.searchsorted(channels, np.arange(channels[0], channels[-1] + 1))
        )
        self._period_ps = float(period_ps)
        self._last = np.array([(_NEVER, 0)] * len(channels), _LAST_TAG)
        self._counts, self._gaps = np.zeros(len(channels), np.int64), np.full(len(channels), np.inf)

    def add(self, tags: PlacedTags) -> None:
        _add_tags(tags, self._period_ps, self._rows, self._last, self._counts, self._gaps)

    def finish(self) -> ChannelTags:
        return ChannelTags(self._counts, np.where(self._counts > 1, self._gaps.round(), np.inf))
