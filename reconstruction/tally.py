"""Add up marks, pulse by pulse. Pulses without a tag cost nothing."""

from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from reconstruction.arrays import Floats, Integers
from reconstruction.bins import BinLayout, to_ps
from reconstruction.clock import PlacedTags
from reconstruction.coincidences import BLOCK_PULSES, Coincidences
from reconstruction.counts import MAX_PATTERN_BINS, ClickCounts, Tallies
from reconstruction.kernels import kernel
from reconstruction.marks import (
    BIN_BITS,
    LONG_VETO,
    PULSE_SHIFT,
    SIDE_A,
    SIDE_B,
    VETO,
    leave_marks,
    mark_table,
)


@kernel
def _merge_pulses(marks: Integers) -> Integers:
    """One mark for each pulse, with all its flags."""
    merged = np.empty(len(marks), np.int64)
    last, current = -1, (marks[0] - (1 << PULSE_SHIFT) if len(marks) else 0)
    for mark in marks:
        is_new = mark >> PULSE_SHIFT != current >> PULSE_SHIFT
        last += is_new
        current = mark | (current & (is_new - 1))
        merged[np.uint64(last)] = current
    return merged[: last + 1]


@kernel
def _add_patterns(pulses: Integers, patterns: Integers) -> None:
    for mark in pulses:
        patterns[np.uint64(mark & BIN_BITS)] += 1


@kernel
def _add_many_bins(
    marks: Integers, clicks: Integers, pairs: NDArray[np.uint16], squares: Floats
) -> None:
    """The tallies that stand in for whole patterns. Each pair is counted on one side only."""
    clicked = np.empty(len(squares), np.uint64)
    is_clicked = np.zeros(len(squares), np.bool_)
    k = 0
    for i, mark in enumerate(marks):
        j = (mark & BIN_BITS) - 1
        if j >= 0 and not is_clicked[j]:
            is_clicked[j] = True
            clicked[k] = j
            k += 1
            row = pairs[j]
            for earlier in range(k):
                row[clicked[earlier]] += 1
        if i + 1 == len(marks) or marks[i + 1] >> PULSE_SHIFT != mark >> PULSE_SHIFT:
            clicks[k] += 1
            for earlier in range(k):
                squares[clicked[earlier]] += k * k
                is_clicked[clicked[earlier]] = False
            k = 0


class _ManyBins:
    """Pairs are first counted in 16 bits, which keeps a million of them in the processor's cache."""

    _MOST_PULSES = 2**16 - 1

    def __init__(self, bins: int) -> None:
        self.clicks, self._squares = np.zeros(bins + 1, np.int64), np.zeros(bins)
        self._recent, self._pairs = (
            np.zeros((bins, bins), np.uint16),
            np.zeros((bins, bins), np.int64),
        )
        self._room = self._MOST_PULSES

    def add(self, marks: Integers, pulses: Integers) -> None:
        for start in range(0, len(pulses), self._MOST_PULSES):
            part = pulses[start : start + self._MOST_PULSES] >> PULSE_SHIFT
            if len(part) > self._room:
                self._pairs += self._recent
                self._recent[:], self._room = 0, self._MOST_PULSES
            self._room -= len(part)
            first, stop = marks.searchsorted(np.array([part[0], part[-1] + 1]) << PULSE_SHIFT)
            _add_many_bins(marks[first:stop], self.clicks, self._recent, self._squares)

    def tallies(self) -> Tallies:
        pairs = self._pairs + self._recent
        return Tallies(self.clicks, pairs + pairs.T - np.diag(pairs.diagonal()), self._squares)


@kernel
def _add_blocks(pulses: Integers, veto_pulses: int, blocks: Integers, state: Integers) -> None:
    """Fill blocks with a fixed number of *guarded* pulses.

    A fixed stretch of time would not do: clicks veto the pulses after them, so a block's size
    would betray its coincidences and bias the conditional test.
    """
    next_pulse, size, a, b, both = state[0], state[1], state[2], state[3], state[4]
    for mark in pulses:
        pulse = mark >> PULSE_SHIFT
        size += max(pulse - next_pulse, 0)  # the empty pulses since the last mark
        if size >= BLOCK_PULSES:
            blocks[a, b] += 1
            blocks[0, 0] += size // BLOCK_PULSES - 1
            size, a, b = size % BLOCK_PULSES, 0, 0
        if mark & (VETO | LONG_VETO):
            next_pulse = max(next_pulse, pulse + veto_pulses + (mark & LONG_VETO != 0))
        elif pulse >= next_pulse:
            next_pulse = pulse + 1
            size += 1
            a += mark & SIDE_A != 0
            b += mark & SIDE_B != 0
            both += mark & (SIDE_A | SIDE_B) == SIDE_A | SIDE_B
    state[0], state[1], state[2], state[3], state[4] = next_pulse, size, a, b, both


@kernel
def _add_neighbours(pulses: Integers, previous: int, neighbours: Integers) -> int:
    for mark in pulses:
        neighbours[0] += mark & SIDE_A != 0 and mark & SIDE_B != 0
        if (mark >> PULSE_SHIFT) - (previous >> PULSE_SHIFT) == 1:
            neighbours[1] += mark & SIDE_A != 0 and previous & SIDE_B != 0
            neighbours[2] += mark & SIDE_B != 0 and previous & SIDE_A != 0
        previous = mark
    return previous


@lru_cache(maxsize=16)
def dead_time_may_hide(layout: BinLayout, period_ps: float) -> bool:
    """Whether one pulse's light could keep a detector dead, without a tag, into the next."""
    hulls = map(layout.hull, layout.channels)
    gap_ps = period_ps - max(hull.stop_ps - hull.start_ps for hull in hulls)
    return layout.guard_is_estimated or (
        layout.may_paralyze and to_ps(layout.guard_ns or 0) > gap_ps
    )


class Tally:
    """Counts an unbroken run of pulses, from `first_pulse` on."""

    def __init__(self, layout: BinLayout, period_ps: float, first_pulse: int = 0) -> None:
        self.layout, self.first_pulse = layout, first_pulse
        self.table = mark_table(layout, period_ps)
        self._hits = np.zeros(len(self.table.stops), np.int64)
        self._held = np.empty(0, np.int64)
        bins = len(layout.bins)
        self._many = _ManyBins(bins) if bins > MAX_PATTERN_BINS else None
        self._counts = self._many.clicks if self._many else np.zeros(2**bins, np.int64)
        self._has_tables = self.table.has_sides
        self._blocks = np.zeros((BLOCK_PULSES + 1, BLOCK_PULSES + 1), np.int64)
        self._open_block = np.array([first_pulse, 0, 0, 0, 0])
        self._has_neighbours = dead_time_may_hide(layout, period_ps)
        self._neighbours, self._previous = np.zeros(3, np.int64), 0

    @property
    def tags(self) -> int:
        """On the bins' channels."""
        return int(self._hits[:-1].sum())

    @property
    def tags_in_windows(self) -> int:
        return int(self._hits @ (self.table.marks & BIN_BITS).any(axis=1))

    def add(self, tags: PlacedTags, known_pulses: int) -> None:
        """Take in tags. No pulse from `known_pulses` on is counted yet, as it may not exist."""
        if len(tags.pulses):
            self._held = leave_marks(*tags, self.table, self._held, self._hits)
            self._count_before(min(known_pulses, tags.pulses[-1] + self.table.earliest))

    def _count_before(self, pulse: int) -> None:
        cut = self._held.searchsorted(pulse << PULSE_SHIFT)
        marks, self._held = self._held[:cut], self._held[cut:]
        pulses = _merge_pulses(marks)
        _add_blocks(pulses, self.table.veto_pulses, self._blocks, self._open_block)
        first = self.first_pulse << PULSE_SHIFT
        pulses = pulses[pulses.searchsorted(first) :]
        if self._has_neighbours:
            self._previous = _add_neighbours(pulses, self._previous, self._neighbours)
        if self._many:
            self._many.add(marks, pulses)
        else:
            _add_patterns(pulses, self._counts)

    def finish(self, stop_pulse: int) -> ClickCounts:
        """The counts of all pulses before `stop_pulse`."""
        stop_pulse = max(stop_pulse, self.first_pulse)
        self._count_before(stop_pulse)
        self._counts[0] += stop_pulse - self.first_pulse - self._counts.sum()
        patterns = None if self._many else self._counts
        tallies = self._many.tallies() if self._many else Tallies.of_patterns(self._counts)
        tables = self._close_blocks(stop_pulse) if self._has_tables else None
        return ClickCounts(*tallies, patterns, self.layout.detectors, tables, timed=True)

    def _close_blocks(self, stop_pulse: int) -> Coincidences:
        end = np.array([(stop_pulse << PULSE_SHIFT) + VETO])
        _add_blocks(end, 0, self._blocks, self._open_block)
        _, size, last_a, last_b, both = self._open_block.tolist()
        a, b = np.nonzero(self._blocks)
        rows = np.column_stack([np.full(len(a), BLOCK_PULSES), a, b, self._blocks[a, b]])
        if size:
            rows = np.vstack([rows, [size, last_a, last_b, 1]])
        same, a_later, b_later = self._neighbours.tolist()
        return Coincidences(rows, both, (same, a_later, b_later) if self._has_neighbours else None)
