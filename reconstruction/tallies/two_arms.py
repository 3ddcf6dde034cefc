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

_ANY = -1  # number of herald clicks, but not none
_MOST_JOINT_BITS = 17  # up to so many bins and cells, whole joint patterns are counted


class JointTables(NamedTuple):
    """The first two are [0, ...] for the pulses that found both arms alive, and [1, ...] for others."""

    clicks: Integers  # [signal clicks, herald clicks]
    sides: Integers  # [signal's sides, herald's sides]
    cell_clicks: Integers  # of the selected pulses
    steps: Integers  # [cell, signal bin], likewise


class _Arms(NamedTuple):
    """The herald's words are of cells, which are pieces of its bins."""

    wanted: int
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
    """So many pulses with these two words. Returns the herald's clicks."""
    wanted, owners, signal_sides, herald_sides, clicked, cells, is_lit = arms
    clicks, in_cells = list_clicks(signal, lists[0], clicked), list_clicks(herald, lists[1], cells)
    side = herald_side = herald_clicks = 0
    for j in clicked[:clicks]:
        side |= signal_sides[j]
    for cell in cells[:in_cells]:
        j = owners[cell]
        herald_clicks, herald_side, is_lit[j] = (
            herald_clicks + 1 - is_lit[j],
            herald_side | herald_sides[j],
            1,
        )
    for cell in cells[:in_cells]:
        is_lit[owners[cell]] = 0
        if wanted in (_ANY, herald_clicks):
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
        both.firsts[size], of_herald[size] = (
            signal.firsts[i] & -has_signal,
            herald.flags[j] & -has_herald,
        )
        i, j, size = i + np.uint64(has_signal), j + np.uint64(has_herald), size + np.uint64(1)
    for k in range(i, last_i):
        both.pulses[size], both.flags[size] = signal.pulses[k], signal.flags[k]
        both.firsts[size], of_herald[size], size = signal.firsts[k], 0, size + np.uint64(1)
    for k in range(j, last_j):
        both.pulses[size], both.flags[size] = herald.pulses[k], 0
        both.firsts[size], of_herald[size], size = 0, herald.flags[k], size + np.uint64(1)
    return int(np.int64(size))


class _Progress(NamedTuple):
    signal_alive: int  # the first pulse that no tag of the signal has vetoed yet
    both_alive: int  # and no tag of either arm
    vetoed: int  # by either, up to there
    selected: int
    strays: int  # among those


class _Patterns(NamedTuple):
    """Both are empty where the joint patterns would be too many."""

    times: Integers  # [is dead, herald's pattern, signal's pattern], flat
    herald_clicks: Integers  # of each pattern of its cells


@loop
def _select(
    words: Words,
    of_herald: Integers,
    herald_lists: Integers,
    first_pulse: int,
    veto_pulses: int,
    has_strata: bool,
    progress: _Progress,
    arms: _Arms,
    patterns: _Patterns,
    tables: JointTables,
) -> tuple[int, int, int, int, int]:
    """Count the aligned words. Those that are selected move to the front, with their new numbers and
    with a `VETO` for themselves alone. Returns the new `progress`."""
    (pulses, flags, firsts, lists), bins, cells = words, len(arms.clicked), len(arms.cells)
    (signal_alive, both_alive, vetoed, first, strays), size = progress, np.uint64(0)
    for i in range(len(pulses)):
        pulse, signal, herald = pulses[i], flags[i], of_herald[i]
        if (signal | herald) & (VETO | LONG_VETO):
            if signal & (VETO | LONG_VETO):
                signal_alive = max(signal_alive, pulse + veto_pulses + (signal & LONG_VETO != 0))
            end = max(both_alive, pulse + veto_pulses + ((signal | herald) & LONG_VETO != 0))
            both_alive, vetoed = end, vetoed + end - max(pulse, both_alive)
        if pulse < first_pulse:
            continue
        is_dead = np.int64(pulse < both_alive)
        if len(patterns.times):
            clicks = patterns.herald_clicks[np.uint64(herald & PATTERN)]
            kind = (is_dead << cells | herald & PATTERN) << bins | signal & PATTERN
            patterns.times[np.uint64(kind)] += 1
        else:
            clicks = _add_pulses(signal, herald, (lists, herald_lists), is_dead, 1, arms, tables)
        is_wanted = clicks > 0 if arms.wanted == _ANY else clicks == arms.wanted
        stratum = (min(clicks, HERALD_STRATA) - 1) * has_strata << STRATUM_SHIFT
        flags[size] = signal & ~(VETO | LONG_VETO | DEAD) | VETO * (pulse < signal_alive) | stratum
        pulses[size], firsts[size] = first + np.int64(size), firsts[i]
        size, strays = size + np.uint64(is_wanted), strays + is_wanted * (signal & STRAY != 0)
    return signal_alive, both_alive, vetoed, first + int(np.int64(size)), strays


@loop
def _unpack(times: Integers, lists: Integers, arms: _Arms, tables: JointTables) -> None:
    bins, cells = len(arms.clicked), len(arms.cells)
    for kind, count in enumerate(times):
        if count:
            signal, herald = kind & (1 << bins) - 1, kind >> bins & (1 << cells) - 1
            _add_pulses(signal, herald, (lists, lists), kind >> bins + cells, count, arms, tables)


class TwoArmCounter:
    """For pulses from `first_pulse` on. `owners` holds the herald's bin for each of its cells."""

    def __init__(
        self, layout: BinLayout, owners: Integers, first_pulse: int, veto_pulses: int
    ) -> None:
        bins, cells, heralds, wanted = (
            len(layout.bins),
            len(owners),
            len(layout.heralds),
            layout.herald_clicks,
        )
        self.has_strata = wanted is None and heralds > 1
        self._run = first_pulse, veto_pulses, self.has_strata
        self.progress = _Progress(first_pulse, first_pulse, 0, 0, 0)
        sides = (1 + on_side_b(arm.detectors) for arm in (layout, layout.herald_arm))
        room = (np.zeros(size, np.int64) for size in (bins, cells, heralds))
        self._arms = _Arms(_ANY if wanted is None else wanted, owners, *sides, *room)
        shapes = (2, bins + 1, heralds + 1), (2, 4, 4), (cells,), (cells, bins)
        self._tables = JointTables(*(np.zeros(shape, np.int64) for shape in shapes))
        self._patterns = _Patterns(NO_BINS, NO_BINS)
        if bins + cells <= _MOST_JOINT_BITS:
            lit = pattern_bits(cells) @ np.equal.outer(owners, np.arange(heralds))
            self._patterns = _Patterns(
                np.zeros(2 << bins + cells, np.int64), np.count_nonzero(lit, axis=1)
            )

    def selected(self, signal: Words, herald: Words) -> Words:
        """To select the pulses without a herald, each pulse needs a word in one of the arms."""
        size = len(signal.pulses) + len(herald.pulses)
        both, of_herald, before = (
            Words.empty(size, signal.bins),
            np.empty(size, np.int64),
            self.progress,
        )
        both = both.at(slice(_align(signal, herald, both, of_herald)))
        counted = self._arms, self._patterns, self._tables
        self.progress = _Progress(
            *_select(both, of_herald, herald.bins, *self._run, before, *counted)
        )
        return both.at(slice(self.progress.selected - before.selected))

    def finish(self, stop_pulse: int) -> JointTables:
        _unpack(self._patterns.times, NO_BINS, self._arms, self._tables)
        pulses = max(stop_pulse - self._run[0], 0)
        dead = min(self.progress.vetoed - max(self.progress.both_alive - stop_pulse, 0), pulses)
        for table in self._tables[:2]:
            table[:, 0, 0] += [pulses - max(dead, 0), max(dead, 0)] - table.sum(axis=(1, 2))
        return self._tables
