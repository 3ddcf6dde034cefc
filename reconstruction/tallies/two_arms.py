"""Join the words of two arms: count them together, and select the heralded pulses as a run of its own."""

from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import inlined, loop
from reconstruction.records.bins import BinLayout
from reconstruction.records.click_counts import pattern_bits
from reconstruction.records.questions import HERALD_STRATA
from reconstruction.records.sides import on_side_b
from reconstruction.tallies.words import (
    DEAD,
    LONG_VETO,
    NO_BINS,
    PATTERN,
    STRATUM_SHIFT,
    STRAY,
    VETO,
    Words,
    list_clicks,
)

_MOST_JOINT_BITS = 17  # up to so many bins and cells, whole joint patterns are counted


class JointTables(NamedTuple):
    """The first two are [0, ...] for the pulses that found both arms alive, and [1, ...] for others."""

    clicks: Integers  # [signal clicks, herald clicks]
    sides: Integers  # [signal's sides, herald's sides]
    cell_clicks: Integers  # of the selected pulses
    steps: Integers  # [cell, signal bin], likewise


class _Arms(NamedTuple):
    """The herald's words are of cells, which are pieces of its bins."""

    fewest: int  # herald clicks, for a pulse to be selected
    most: int
    owners: Integers  # the herald's bin, for each cell
    signal_sides: Integers  # of each bin: 1 for side A, 2 for side B
    herald_sides: Integers
    clicked: Integers  # room for the signal's bins,
    cells: Integers  # for the herald's cells,
    is_lit: Integers  # and for its bins


@inlined
def _add_pulses(
    signal: int,
    herald: int,
    lists: tuple[Integers, Integers],
    is_dead: int,
    times: int,
    arms: _Arms,
    tables: JointTables,
) -> int:
    """Add `times` pulses with these two words. Returns the herald's clicks."""
    fewest, most, owners, signal_sides, herald_sides, clicked, cells, is_lit = arms
    clicks, in_cells = list_clicks(signal, lists[0], clicked), list_clicks(herald, lists[1], cells)
    side = herald_side = herald_clicks = 0
    for j in clicked[:clicks]:
        side |= signal_sides[j]
    for cell in cells[:in_cells]:
        j = owners[cell]
        herald_clicks += 1 - is_lit[j]
        herald_side |= herald_sides[j]
        is_lit[j] = 1
    for cell in cells[:in_cells]:
        is_lit[owners[cell]] = 0
        if fewest <= herald_clicks <= most:
            tables.cell_clicks[cell] += times
            for j in clicked[:clicks]:
                tables.steps[cell, j] += times
    tables.clicks[is_dead, clicks, herald_clicks] += times
    tables.sides[is_dead, side, herald_side] += times
    return herald_clicks


@loop
def _align(signal: Words, herald: Words, both: Words, of_herald: Integers) -> int:
    """One entry for each pulse that has a word in either arm. Returns their number."""
    i = j = size = np.uint64(0)
    last_i, last_j = np.uint64(len(signal.pulses)), np.uint64(len(herald.pulses))
    while i < last_i and j < last_j:
        first, second = signal.pulses[i], herald.pulses[j]
        has_signal, has_herald = np.int64(first <= second), np.int64(second <= first)
        both.pulses[size], both.flags[size] = min(first, second), signal.flags[i] & -has_signal
        both.firsts[size] = signal.firsts[i] & -has_signal
        of_herald[size] = herald.flags[j] & -has_herald
        i, j, size = i + np.uint64(has_signal), j + np.uint64(has_herald), size + np.uint64(1)
    for k in range(i, last_i):
        both.pulses[size], both.flags[size] = signal.pulses[k], signal.flags[k]
        both.firsts[size], of_herald[size], size = signal.firsts[k], 0, size + np.uint64(1)
    for k in range(j, last_j):
        both.pulses[size], both.flags[size] = herald.pulses[k], 0
        both.firsts[size], of_herald[size], size = 0, herald.flags[k], size + np.uint64(1)
    return int(np.int64(size))


@loop
def _flag_vetoes(
    words: Words, of_herald: Integers, veto_pulses: int, signal_alive: int, both_alive: int
) -> tuple[int, int, int]:
    """Give each word that the signal has vetoed a `VETO` for itself alone, and flag the herald's word
    as `DEAD` if either arm has. Returns when they are alive again, and how many more were vetoed."""
    pulses, flags, vetoed = words.pulses, words.flags, 0
    for i in range(len(pulses)):
        pulse, signal, either = pulses[i], flags[i], flags[i] | of_herald[i]
        if either & (VETO | LONG_VETO):
            if signal & (VETO | LONG_VETO):
                signal_alive = max(signal_alive, pulse + veto_pulses + (signal & LONG_VETO != 0))
            end = max(both_alive, pulse + veto_pulses + (either & LONG_VETO != 0))
            both_alive, vetoed = end, vetoed + end - max(pulse, both_alive)
        if pulse < both_alive:
            flags[i] = signal & ~(VETO | LONG_VETO) | VETO * (pulse < signal_alive)
            of_herald[i] |= DEAD
    return signal_alive, both_alive, vetoed


@loop
def _add_one_by_one(
    words: Words, of_herald: Integers, lists: Integers, arms: _Arms, tables: JointTables
) -> None:
    """Add each pulse to the tables, and replace the herald's words by its numbers of clicks."""
    for i, herald in enumerate(of_herald):
        is_dead = int(herald & DEAD != 0)
        of_herald[i] = _add_pulses(
            words.flags[i], herald, (words.bins, lists), is_dead, 1, arms, tables
        )


@loop
def _add_patterns(
    flags: Integers, of_herald: Integers, herald_clicks: Integers, times: Integers
) -> None:
    """The same, where whole patterns are counted: `times` is [is dead, the herald's, the signal's]."""
    for i in range(len(flags)):
        pattern = of_herald[i] & PATTERN
        times[np.uint64(of_herald[i] & DEAD != 0), pattern, flags[i] & PATTERN] += 1
        of_herald[i] = herald_clicks[pattern]


@loop
def _select(
    words: Words, clicks: Integers, fewest: int, most: int, strata: int, first: int
) -> tuple[int, int]:
    """The words with so many herald `clicks` move to the front, numbered from `first` on. Returns
    how many they are, and how many of them are stray."""
    pulses, flags, firsts, size, strays = words.pulses, words.flags, words.firsts, np.uint64(0), 0
    for i in range(len(flags)):
        flags[size] = flags[i] | min(max(clicks[i], 1), strata) - 1 << STRATUM_SHIFT
        firsts[size] = firsts[i]
        size += np.uint64((fewest <= clicks[i]) & (clicks[i] <= most))
    for i in range(np.int64(size)):
        pulses[i], strays = first + i, strays + (flags[i] & STRAY != 0)
    return int(np.int64(size)), strays


@loop
def _unpack(times: Integers, lists: Integers, arms: _Arms, tables: JointTables) -> None:
    for is_dead in range(len(times)):
        for herald in range(times.shape[1]):
            for signal, count in enumerate(times[is_dead, herald]):
                if count:
                    _add_pulses(signal, herald, (lists, lists), is_dead, count, arms, tables)


class TwoArmCounter:
    """For pulses from `first_pulse` on. `owners` holds the herald's bin for each of its cells."""

    def __init__(
        self, layout: BinLayout, owners: Integers, first_pulse: int, veto_pulses: int
    ) -> None:
        bins, cells, heralds = len(layout.bins), len(owners), len(layout.heralds)
        wanted = (1, heralds) if layout.herald_clicks is None else (layout.herald_clicks,) * 2
        self.has_strata, self.pulses, self.strays = wanted[0] < wanted[1], 0, 0  # of those selected
        self._first_pulse, self._veto_pulses = first_pulse, veto_pulses
        self._alive, self._vetoed = [first_pulse] * 2, 0
        sides = (1 + on_side_b(arm.detectors) for arm in (layout, layout.herald_arm))
        room = (np.zeros(size, np.int64) for size in (bins, cells, heralds))
        self._arms = _Arms(*wanted, owners, *sides, *room)
        shapes = (2, bins + 1, heralds + 1), (2, 4, 4), (cells,), (cells, bins)
        self._tables = JointTables(*(np.zeros(shape, np.int64) for shape in shapes))
        self._patterns = None
        if bins + cells <= _MOST_JOINT_BITS:
            lit = pattern_bits(cells) @ np.equal.outer(owners, np.arange(heralds))
            self._patterns = (
                np.count_nonzero(lit, axis=1),
                np.zeros((2, 2**cells, 2**bins), np.int64),
            )

    def selected(self, signal: Words, herald: Words) -> Words:
        """To select the pulses without a herald, each pulse needs a word in one of the arms."""
        size = len(signal.pulses) + len(herald.pulses)
        both, of_herald = Words.empty(size, signal.bins), np.empty(size, np.int64)
        size = _align(signal, herald, both, of_herald)
        *self._alive, vetoed = _flag_vetoes(
            both.at(slice(size)), of_herald, self._veto_pulses, *self._alive
        )
        own = slice(both.pulses[:size].searchsorted(self._first_pulse), size)
        both, of_herald = both.at(own), of_herald[own]
        if self._patterns:
            _add_patterns(both.flags, of_herald, *self._patterns)
        else:
            _add_one_by_one(both, of_herald, herald.bins, self._arms, self._tables)
        strata = HERALD_STRATA if self.has_strata else 1
        size, strays = _select(both, of_herald, *self._arms[:2], strata, self.pulses)
        self.pulses += size
        self.strays += strays
        self._vetoed += vetoed
        return both.at(slice(size))

    def finish(self, stop_pulse: int) -> JointTables:
        if self._patterns:
            _unpack(self._patterns[1], NO_BINS, self._arms, self._tables)
        pulses = max(stop_pulse - self._first_pulse, 0)
        dead = np.clip(self._vetoed - max(self._alive[1] - stop_pulse, 0), 0, pulses)
        for table in self._tables[:2]:
            table[:, 0, 0] += [pulses - dead, dead] - table.sum(axis=(1, 2))
        return self._tables
