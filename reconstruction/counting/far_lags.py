"""Count pairs of clicks across the two sides at long lags, as a multi-tau correlator does.

Pulses are gathered into groups, and those into ever longer ones. Each group is held against the few
before it, so the cost does not grow with the lag. The clicks of a pulse or a group travel as one
integer, with side A in its lower half and side B in its upper one.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import kernel, summing_kernel
from reconstruction.counting.pulse_flags import BIN_BITS, PULSE_SHIFT
from reconstruction.records.click_counts import MAX_PATTERN_BINS, pattern_bits, pattern_sides
from reconstruction.records.click_pairs import GROUP_PULSES, GROUPS_APART, MAX_LAG, SideLags
from reconstruction.records.sides import on_side_b

_HALF = 32  # bits
_SIDE_A = 2**_HALF - 1
_FIRST_SHIFT, _LEVELS = int(GROUP_PULSES[0]).bit_length() - 1, len(GROUP_PULSES)
_NEAREST, _FARTHEST = int(GROUPS_APART[0]), int(GROUPS_APART[-1])
_ROWS = 512  # groups that wait to be paired, at each level
_CURSOR = np.dtype([("group", np.int64), ("row", np.int64), ("is_alone", np.bool_)])


@kernel
def _groups_of_patterns(
    pulses: Integers, clicks_of_pattern: Integers, first_pulse: int
) -> tuple[Integers, Integers]:
    """The numbers and clicks of the shortest groups, from one mark for each pulse."""
    groups, clicks = np.empty_like(pulses), np.empty_like(pulses)
    slot, last, total = -1, -1, 0
    for mark in pulses:
        group = (mark >> PULSE_SHIFT) - first_pulse >> _FIRST_SHIFT
        is_new, last = group != last, group
        slot, total = (
            slot + is_new,
            (total & is_new - 1) + clicks_of_pattern[np.uint64(mark & BIN_BITS)],
        )
        groups[np.uint64(slot)], clicks[np.uint64(slot)] = group, total
    return groups[: slot + 1], clicks[: slot + 1]


@kernel
def _wide_pulses(marks: Integers, click_of_bin: Integers) -> tuple[Integers, Integers]:
    """The numbers and clicks of the pulses, from one mark for each tag, which holds its bin."""
    pulses, clicks = np.empty_like(marks), np.zeros_like(marks)
    last_clicked, size = np.full(len(click_of_bin), -(2**62)), 0
    for mark in marks:
        pulse, j = mark >> PULSE_SHIFT, (mark & BIN_BITS) - 1
        if j >= 0 and last_clicked[j] != pulse:
            size += size == 0 or pulses[size - 1] != pulse
            pulses[size - 1] = last_clicked[j] = pulse
            clicks[size - 1] += click_of_bin[j]
    return pulses[:size], clicks[:size]


@kernel
def _add_near(
    pulses: Integers, clicks: Integers, first_new: int, near: Integers, lit: Integers
) -> None:
    for later in range(first_new, len(pulses)):
        a, b = clicks[later] & _SIDE_A, clicks[later] >> _HALF
        lit[(a > 0) + 2 * (b > 0)] += 1
        for earlier in range(later, -1, -1):
            lag = pulses[later] - pulses[earlier]
            if lag > MAX_LAG:
                break
            near[lag, 0] += (clicks[earlier] & _SIDE_A) * b
            near[lag, 1] += (clicks[earlier] >> _HALF) * a


@summing_kernel
def _pair_rows(rows: Floats, stop: int, far: Floats) -> None:
    """Hold the rows before `stop` against the earlier ones, and move the last few to the front."""
    a, b = rows[0, _FARTHEST:stop], rows[1, _FARTHEST:stop]
    for apart in range(_NEAREST, _FARTHEST + 1):
        earlier_a, earlier_b = rows[0, _FARTHEST - apart :], rows[1, _FARTHEST - apart :]
        b_later = a_later = 0.0
        for i in range(len(a)):
            b_later, a_later = b_later + earlier_a[i] * b[i], a_later + earlier_b[i] * a[i]
        far[apart - _NEAREST, 0] += b_later
        far[apart - _NEAREST, 1] += a_later
    rows[:, : _FARTHEST + 1] = rows[:, stop - _FARTHEST : stop + 1].copy()
    rows[:, _FARTHEST + 1 :] = 0


@kernel
def _write_rows(groups: Integers, clicks: Integers, cursor: Any, rows: Floats, far: Floats) -> None:
    """A row for each group. Long pauses are cut short, and a group with no neighbour is dropped."""
    last, row, is_alone = cursor.group, cursor.row, cursor.is_alone
    for i in range(len(groups)):
        step, last = groups[i] - last, groups[i]
        if step > _FARTHEST and is_alone:
            rows[0, row] = rows[1, row] = 0
        elif step:
            row, is_alone = row + min(step, _FARTHEST + 1), step > _FARTHEST
        rows[0, np.uint64(row)] += clicks[i] & _SIDE_A
        rows[1, np.uint64(row)] += clicks[i] >> _HALF
        if row >= _ROWS - _FARTHEST - 2:
            _pair_rows(rows, row, far)
            row = _FARTHEST
    cursor.group, cursor.row, cursor.is_alone = last, row, is_alone


@kernel
def _add_far(groups: Integers, clicks: Integers, cursors: Any, rows: Floats, far: Floats) -> int:
    """Takes the shortest groups and merges them in place, level by level. Returns all their clicks."""
    for level in range(_LEVELS):
        _write_rows(groups, clicks, cursors[level], rows[level], far[level])
        slot, last, total = -1, -1, 0
        for i in range(len(groups)):
            is_new, last = groups[i] >> 2 != last, groups[i] >> 2
            slot, total = slot + is_new, (total & is_new - 1) + clicks[i]
            groups[np.uint64(slot)], clicks[np.uint64(slot)] = last, total
        groups, clicks = groups[: slot + 1], clicks[: slot + 1]
    return int(clicks.sum())


@kernel
def _pair_the_rest(cursors: Any, rows: Floats, far: Floats) -> None:
    for level in range(_LEVELS):
        _pair_rows(rows[level], cursors[level].row + 1, far[level])


@lru_cache(maxsize=16)
def _clicks_of_marks(detectors: tuple[int, ...]) -> Integers:
    """For each pattern or, above 16 bins, for each bin."""
    of_bins = np.where(on_side_b(detectors), 1 << _HALF, 1)
    return of_bins if len(detectors) > MAX_PATTERN_BINS else pattern_bits(len(detectors)) @ of_bins


class SideLagCounter:
    """Fills `SideLags` for an unbroken run of pulses."""

    def __init__(self, detectors: tuple[int, ...], first_pulse: int) -> None:
        self._detectors, self._first_pulse = detectors, first_pulse
        self._clicks_of_marks, self._clicks = _clicks_of_marks(detectors), np.zeros(2, np.int64)
        self._lit, self._near = np.zeros(4, np.int64), np.zeros((MAX_LAG + 1, 2), np.int64)
        self._last = np.empty((2, 0), np.int64)  # the pulses that the next may pair with
        self._far = np.zeros((_LEVELS, len(GROUPS_APART), 2))
        cursors = np.array([(0, _FARTHEST, False)] * _LEVELS, _CURSOR)
        self._levels = cursors, np.zeros((_LEVELS, 2, _ROWS)), self._far

    def add(self, marks: Integers) -> None:
        """Take in whole pulses: one mark for each, or with more than 16 bins one for each tag."""
        if len(self._detectors) > MAX_PATTERN_BINS:
            pulses, clicks = _wide_pulses(marks, self._clicks_of_marks)
            joined = np.hstack([self._last, [pulses, clicks]])
            _add_near(*joined, self._last.shape[1], self._near, self._lit)
            self._last, groups = joined[:, -MAX_LAG:], pulses - self._first_pulse >> _FIRST_SHIFT
        else:
            groups, clicks = _groups_of_patterns(marks, self._clicks_of_marks, self._first_pulse)
        total = _add_far(groups, clicks, *self._levels)
        self._clicks += total & _SIDE_A, total >> _HALF

    def finish(self, stop_pulse: int, patterns: Integers | None) -> SideLags:
        _pair_the_rest(*self._levels)
        if patterns is not None:
            np.add.at(self._lit, pattern_sides(self._detectors), patterns)
        pulses, lengths = stop_pulse - self._first_pulse, GROUP_PULSES[:, None].astype(float)
        self._lit[0] = pulses - self._lit[1:].sum()
        return SideLags(
            clicks=self._clicks,
            pulses=self._lit,
            near=self._near,
            near_chances=np.maximum(pulses - np.arange(MAX_LAG + 1), 0),
            far=self._far,
            far_chances=lengths * np.maximum(pulses - lengths * GROUPS_APART, 0.0),
        )
