"""Add up marks, pulse by pulse. Pulses without a tag cost nothing."""

from dataclasses import replace
from typing import Any

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import kernel
from reconstruction.clocks.regular import PlacedTags
from reconstruction.counting.far_lags import SideLagCounter
from reconstruction.counting.first_clicks import FirstClickCounter
from reconstruction.counting.live_pulses import LiveCounter
from reconstruction.counting.pairing import LagCounter
from reconstruction.counting.patterns import PatternCounter
from reconstruction.counting.pulse_flags import (
    LONG_VETO,
    PULSE_SHIFT,
    SIDE_A,
    SIDE_B,
    VETO,
    leave_marks,
    mark_table,
)
from reconstruction.records.bins import BinLayout
from reconstruction.records.click_counts import MAX_PATTERN_BINS, ClickCounts
from reconstruction.records.click_pairs import MAX_LAG, ClickPairs, LagTable, by_lag
from reconstruction.records.coincidences import BLOCK_PULSES, Coincidences, block_rows

# What the kernels carry from one chunk to the next. They change these records in place.
_OPEN_BLOCK = np.dtype(
    [
        ("unvetoed", np.int64),  # the first pulse that no tag has vetoed yet
        ("end", np.int64),  # the pulse before which the block ends, unless more are vetoed
        ("a", np.int64),  # its clicks on each side
        ("b", np.int64),
        ("both", np.int64),  # the coincidences of all blocks so far
        ("both_before", np.int64),  # and of those before this one
    ]
)


@kernel
def _merge_pulses(marks: Integers) -> Integers:
    """One mark for each pulse, with all its flags."""
    merged = np.empty(len(marks), np.int64)
    last, current, previous = -1, 0, (marks[0] - (1 << PULSE_SHIFT) if len(marks) else 0)
    for mark in marks:
        is_new, previous = mark >> PULSE_SHIFT != previous >> PULSE_SHIFT, mark
        last += is_new
        current = mark | (current & (is_new - 1))
        merged[np.uint64(last)] = current
    return merged[: last + 1]


@kernel
def _side_pairs(pulses: Integers) -> Integers:
    """The pulses in which each side clicked, and off the diagonal those in which both did."""
    a = b = both = 0
    for i in range(len(pulses)):
        on_a, on_b = pulses[i] // SIDE_A & 1, pulses[i] // SIDE_B & 1
        a, b, both = a + on_a, b + on_b, both + (on_a & on_b)
    return np.array([[a, both], [both, b]])


@kernel
def _add_blocks(pulses: Integers, veto_pulses: int, blocks: Integers, block: Any) -> None:
    """Fill blocks with a fixed number of *guarded* pulses.

    A fixed stretch of time would not do: clicks veto the pulses after them, so a block's size
    would betray its coincidences and bias the conditional test.
    """
    unvetoed, block_end, a, b, both = block.unvetoed, block.end, block.a, block.b, block.both
    for i in range(len(pulses)):
        mark, pulse = pulses[i], pulses[i] >> PULSE_SHIFT
        if pulse >= block_end:
            empty = (pulse - block_end) // BLOCK_PULSES
            blocks[a, b] += 1
            blocks[0, 0] += empty
            block.both_before = both
            block_end, a, b = block_end + (empty + 1) * BLOCK_PULSES, 0, 0
        if mark & (VETO | LONG_VETO):
            stop = max(unvetoed, pulse + veto_pulses + (mark & LONG_VETO != 0))
            unvetoed, block_end = stop, block_end + stop - max(pulse, unvetoed)
        elif pulse >= unvetoed:
            on_a, on_b = mark // SIDE_A & 1, mark // SIDE_B & 1
            a, b, both = a + on_a, b + on_b, both + (on_a & on_b)
    block.unvetoed, block.end, block.a, block.b, block.both = unvetoed, block_end, a, b, both


class Tally:
    """Counts an unbroken run of pulses, from `first_pulse` on. The whole run began at `origin`."""

    def __init__(
        self, layout: BinLayout, period_ps: float, first_pulse: int = 0, origin: int | None = None
    ) -> None:
        self.layout, self.first_pulse = layout, first_pulse
        self.table = mark_table(layout, period_ps)
        self.earliest, self.latest = self.table.earliest, self.table.latest
        self.tags = self.tags_in_windows = 0  # on the bins' channels
        self._held = np.empty(0, np.int64)
        origin = first_pulse if origin is None else origin
        self._clicks = PatternCounter(layout.detectors, origin)
        self._live = LiveCounter(layout.detectors, self.table.veto_pulses, first_pulse, origin)
        self._side_pairs = np.zeros((2, 2), np.int64)
        self._blocks = np.zeros((BLOCK_PULSES + 1, BLOCK_PULSES + 1), np.int64)
        self._open_block = np.zeros(1, _OPEN_BLOCK)
        self._open_block["unvetoed"] = first_pulse
        self._open_block["end"] = first_pulse + BLOCK_PULSES
        self._period_ps = period_ps
        self._bin_lags = None if self._clicks.is_wide else LagCounter(len(layout.bins), 0)
        self._side_lags = LagCounter(2, MAX_PATTERN_BINS) if self.table.has_sides else None
        self._firsts = (
            FirstClickCounter(layout, period_ps, first_pulse) if self._side_lags else None
        )
        self._far_lags = SideLagCounter(layout.detectors, first_pulse)

    def add(self, tags: PlacedTags, known_pulses: int) -> None:
        """Take in tags. No pulse from `known_pulses` on is counted yet, as it may not exist."""
        if len(tags.pulses):
            self._held, on_channels, in_windows = leave_marks(*tags, self.table, self._held)
            self.tags += on_channels
            self.tags_in_windows += in_windows
            complete = min(known_pulses, tags.pulses[-1] + self.table.earliest)
            self._count_before(complete)
            if self._firsts:
                self._firsts.add(tags)
                self._firsts.count_before(complete - 1)

    def _count_before(self, pulse: int) -> None:
        cut = self._held.searchsorted(pulse << PULSE_SHIFT)
        marks, self._held = self._held[:cut], self._held[cut:]
        pulses = _merge_pulses(marks)
        _add_blocks(pulses, self.table.veto_pulses, self._blocks, self._open_block[0])
        self._live.add(marks, pulses, pulse)
        first = self.first_pulse << PULSE_SHIFT
        marks, pulses = marks[marks.searchsorted(first) :], pulses[pulses.searchsorted(first) :]
        for counter in filter(None, (self._bin_lags, self._side_lags)):
            counter.add(marks, pulses)
        self._side_pairs += _side_pairs(pulses)
        self._clicks.add(marks, pulses)
        self._far_lags.add(marks if self._clicks.is_wide else pulses)

    def finish(self, stop_pulse: int) -> ClickCounts:
        """The counts of all pulses before `stop_pulse`."""
        stop_pulse = max(stop_pulse, self.first_pulse)
        self._count_before(stop_pulse)
        run = self.first_pulse, stop_pulse
        counts = self._clicks.finish(*run)
        pairs = ClickPairs(
            self.layout,
            self._period_ps,
            bins=self._bin_lags.table(counts.pairs, *run) if self._bin_lags else None,
            sides=self._side_lags.table(self._side_pairs, *run) if self._side_lags else None,
            first_clicks=self._firsts.finish(stop_pulse) if self._firsts else None,
            tags=self.tags,
            stray_tags=self.tags - self.tags_in_windows,
            side_lags=self._far_lags.finish(stop_pulse, counts.patterns),
        )
        return replace(
            counts,
            coincidences=self._close_blocks(stop_pulse, pairs.sides) if pairs.sides else None,
            doubts=self.layout.doubts,
            click_pairs=pairs,
            live=self._live.finish(counts, *run),
        )

    def _close_blocks(self, stop_pulse: int, sides: LagTable) -> Coincidences:
        end = np.array([(stop_pulse << PULSE_SHIFT) + VETO])
        _add_blocks(end, 0, self._blocks, self._open_block[0])
        unvetoed, block_end, last_a, last_b, both, both_before = self._open_block.item()
        size = BLOCK_PULSES - (block_end - unvetoed)
        rows = block_rows(self._blocks, (size, last_a, last_b))
        a_later, same, b_later = by_lag(sides.pairs, [0], [1])[MAX_LAG - 1 : MAX_LAG + 2].tolist()
        return Coincidences(
            rows, both, (same, a_later, b_later), both_unfinished=both - both_before
        )
