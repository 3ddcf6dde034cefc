"""Count pairs of clicks across the two sides at long lags, as a multi-tau correlator does.

Pulses are gathered into groups, and those into ever longer ones. Each group is correlated with the
few before it, so the cost does not grow with the lag. The clicks of a pulse or a group are packed
into one integer, with side A in its lower half and side B in its upper one.
"""

from functools import lru_cache
from typing import Any

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import inlined, loop, summing_kernel
from reconstruction.records.click_counts import ClickCounts, pattern_bits, pattern_sides
from reconstruction.records.click_pairs import GROUP_PULSES, GROUPS_APART, MAX_LAG, SideLags
from reconstruction.records.sides import on_side_b
from reconstruction.tallies.words import EXTRA_SHIFT, PATTERN, Words, is_wide

_HALF = 32  # bits
_SIDE_A = 2**_HALF - 1
_FIRST_SHIFT, _LEVELS = int(GROUP_PULSES[0]).bit_length() - 1, len(GROUP_PULSES)
_NEAREST, _FARTHEST = int(GROUPS_APART[0]), int(GROUPS_APART[-1])
_ROWS = 512  # groups that wait to be paired, at each level
_CURSOR = np.dtype([("group", np.int64), ("row", np.int64), ("is_alone", np.bool_)])


@loop
def _groups_of_patterns(
    words: Words, of_pattern: Integers, first_pulse: int, groups: Integers, clicks: Integers
) -> int:
    """The numbers and clicks of the shortest groups. Returns how many there are."""
    pulses, flags, slot, last, total = words.pulses, words.flags, -1, -1, 0
    for i in range(len(pulses)):
        group = pulses[i] - first_pulse >> _FIRST_SHIFT
        is_new, last = group != last, group
        slot += is_new
        total = (total & is_new - 1) + of_pattern[np.uint64(flags[i] & PATTERN)]
        groups[np.uint64(slot)], clicks[np.uint64(slot)] = group, total
    return slot + 1


@loop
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
    """Correlate the rows before `stop` with the earlier ones, and move the last few to the front."""
    a, b = rows[0, _FARTHEST:stop], rows[1, _FARTHEST:stop]
    for apart in range(_NEAREST, _FARTHEST + 1):
        earlier_a, earlier_b = rows[0, _FARTHEST - apart :], rows[1, _FARTHEST - apart :]
        b_later = a_later = 0.0
        for i in range(len(a)):
            b_later, a_later = b_later + earlier_a[i] * b[i], a_later + earlier_b[i] * a[i]
        far[apart - _NEAREST, 0] += b_later
        far[apart - _NEAREST, 1] += a_later
    for side in range(2):
        for i in range(_FARTHEST + 1):
            rows[side, i] = rows[side, stop - _FARTHEST + i]
        rows[side, _FARTHEST + 1 :] = 0


@inlined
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


@loop
def _add_far(groups: Integers, clicks: Integers, cursors: Any, rows: Floats, far: Floats) -> None:
    """Takes the shortest groups and merges them in place, level by level."""
    size = len(groups)
    for level in range(_LEVELS):
        _write_rows(groups[:size], clicks, cursors[level], rows[level], far[level])
        slot, last, total = -1, -1, 0
        for i in range(size):
            is_new, last = groups[i] >> 2 != last, groups[i] >> 2
            slot, total = slot + is_new, (total & is_new - 1) + clicks[i]
            groups[np.uint64(slot)], clicks[np.uint64(slot)] = last, total
        size = slot + 1


@lru_cache(maxsize=16)
def _clicks_of(detectors: tuple[int, ...]) -> Integers:
    """The packed clicks of each pattern or, above 16 bins, of each bin."""
    of_bins = np.where(on_side_b(detectors), 1 << _HALF, 1)
    return of_bins if is_wide(detectors) else pattern_bits(len(detectors)) @ of_bins


class SideLagCounter:
    """Fills `SideLags` for an unbroken run of pulses."""

    def __init__(self, detectors: tuple[int, ...], first_pulse: int) -> None:
        self._detectors, self._first_pulse = detectors, first_pulse
        self._lit, self._near = np.zeros(4, np.int64), np.zeros((MAX_LAG + 1, 2), np.int64)
        self._last = np.empty((2, 0), np.int64)  # the pulses that the next may pair with
        self._cursors = np.array([(0, _FARTHEST, False)] * _LEVELS, _CURSOR)
        self._rows = np.zeros((_LEVELS, 2, _ROWS))
        self._far = np.zeros((_LEVELS, len(GROUPS_APART), 2))

    def _wide_groups(self, words: Words) -> tuple[Integers, Integers]:
        """A wide layout has no `LagTable` of its bins, so its near lags are counted here."""
        starts = words.flags >> EXTRA_SHIFT
        stops = starts + (words.flags & PATTERN)
        sums = np.append(0, _clicks_of(self._detectors)[words.bins[: stops.max()]].cumsum())
        clicks = sums[stops] - sums[starts]
        joined = np.hstack([self._last, [words.pulses, clicks]])
        _add_near(*joined, self._last.shape[1], self._near, self._lit)
        self._last = joined[:, -MAX_LAG:]
        return words.pulses - self._first_pulse >> _FIRST_SHIFT, clicks

    def add(self, words: Words) -> None:
        if not len(words.pulses):
            return
        if is_wide(self._detectors):
            groups, clicks = self._wide_groups(words)
        else:
            room = np.empty((2, len(words.pulses)), np.int64)
            size = _groups_of_patterns(words, _clicks_of(self._detectors), self._first_pulse, *room)
            groups, clicks = room[:, :size]
        _add_far(groups, clicks, self._cursors, self._rows, self._far)

    def finish(self, counts: ClickCounts) -> SideLags:
        assert counts.pairs is not None
        for apart in GROUPS_APART:  # the rows that still wait
            later = self._rows[..., _FARTHEST:]
            earlier = self._rows[..., _FARTHEST - apart : -apart]
            self._far[:, apart - _NEAREST] += np.einsum("lsr,lsr->ls", earlier, later[:, ::-1])
        if counts.patterns is not None:
            np.add.at(self._lit, pattern_sides(self._detectors), counts.patterns)
        pulses, lengths = counts.pulses, GROUP_PULSES[:, None].astype(float)
        self._lit[0] = pulses - self._lit[1:].sum()
        is_b = on_side_b(self._detectors)
        return SideLags(
            clicks=np.array([~is_b, is_b]) @ counts.pairs.diagonal(),
            pulses=self._lit,
            near=self._near,
            near_chances=np.maximum(pulses - np.arange(MAX_LAG + 1), 0),
            far=self._far,
            far_chances=lengths * np.maximum(pulses - lengths * GROUPS_APART, 0.0),
        )
