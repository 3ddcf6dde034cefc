"""Fill the verdict's tables: blocks for the plain question, and stretches for the further ones.

Both hold a fixed number of *guarded* pulses. A fixed time would not do: clicks veto the pulses after
them, so a block's size would depend on its coincidences and bias the conditional test.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import inlined, loop
from reconstruction.base.sorting import count_below
from reconstruction.records.coincidences import BLOCK_PULSES, Coincidences, block_rows
from reconstruction.records.questions import (
    HERALD_STRATA,
    LEFT_OUT,
    Cells,
    Questionnaire,
    QuestionTables,
    fill_cells,
    margins_of,
    pattern_cells,
    questionnaire,
)
from reconstruction.tallies.words import (
    DEAD,
    PATTERN,
    SIDE_A,
    SIDE_SHIFT,
    STRATUM_SHIFT,
    STRAY,
    Words,
    is_wide,
    list_clicks,
)

_FIRST_STRETCH = 10 * BLOCK_PULSES
_GROWTH = 64  # a later stretch is the run so far, divided by this


@cache
def _stretch_ends() -> Integers:
    """They do not depend on the run's length, so that a finished stretch stays as it is."""
    ends = [_FIRST_STRETCH]
    while ends[-1] < 2**60:
        ends.append(ends[-1] + max(ends[-1] // _GROWTH, _FIRST_STRETCH))
    return np.array(ends)


_BYTE = 255
# By a word's flags from `SIDE_SHIFT` on: a byte each for a click on side A, on side B and on both.
_SIDES_OF_FLAGS = np.array(
    [0, 1, 1 << 8, 0x010101] * (DEAD // SIDE_A // 4) + [0] * (DEAD // SIDE_A)
)


@loop
def _add_blocks(ranks: Integers, flags: Integers, margins: Integers, state: Integers) -> None:
    """The state is the open block's end, its three bytes, and the earlier blocks' coincidences."""
    end, sums, both = state[0], state[1], state[2]
    for i in range(len(ranks)):
        if ranks[i] >= end:
            empty = (ranks[i] - end) // BLOCK_PULSES
            margins[sums & _BYTE, sums >> 8 & _BYTE] += 1
            margins[0, 0] += empty
            end, sums, both = end + (empty + 1) * BLOCK_PULSES, 0, both + (sums >> 16)
        sums += _SIDES_OF_FLAGS[flags[i] >> SIDE_SHIFT & len(_SIDES_OF_FLAGS) - 1]
    state[0], state[1], state[2] = end, sums, both


class _Open(NamedTuple):
    """The further questions' tables that are not yet finished, and room for the kernel's work."""

    tables: Integers  # [herald stratum, 4·row + cell]
    owners: Integers  # the question of each row
    cells: Cells  # those of each pattern; in a wide layout, of an empty pulse and of the latest
    clicked: Integers
    times: Integers  # how often each stratum's pattern has come


@inlined
def _add_cells(cells: Cells, times: int, table: Integers) -> None:
    for cell in cells:
        if cell != LEFT_OUT:
            table[cell] += times


@inlined
def _close_rows(own: _Open, finished: Integers, size: int) -> int:
    """A row with fewer pulses than a block stays open for the next stretch."""
    for table in own.tables:
        for row, question in enumerate(own.owners):
            cells = table[4 * row : 4 * row + 4]
            if cells[0] + cells[1] + cells[2] + cells[3] >= BLOCK_PULSES:
                for cell in range(4):
                    finished[size, cell], cells[cell] = cells[cell], 0
                finished[size, 4], size = question, size + 1
    return size


@inlined
def _kind(word: int, bins: int) -> np.uint64:
    return np.uint64((word >> STRATUM_SHIFT & HERALD_STRATA - 1) << bins | word & PATTERN)


@loop
def _add_questions(
    words: Words, edges: Integers, sheet: Questionnaire, own: _Open, finished: Integers
) -> int:
    """The `words` are numbered by rank, from the first of the `edges` to the last, and a stretch ends
    at each of the others. Returns the number of `finished` rows."""
    (tables, _, cells, clicked, times), bins, stop, size = own, len(own.clicked), 0, 0
    for stretch in range(1, len(edges)):
        start, stop = stop, count_below(words.pulses, edges[stretch])
        flags, empty = words.flags[start:stop], edges[stretch] - edges[stretch - 1] - (stop - start)
        for i in range(len(flags)):
            if flags[i] & (DEAD | STRAY):
                empty += flags[i] & DEAD != 0
            elif len(times):
                times[_kind(flags[i], bins)] += 1
            else:
                fill_cells(clicked[: list_clicks(flags[i], words.bins, clicked)], sheet, cells[1])
                _add_cells(cells[1], 1, tables[flags[i] >> STRATUM_SHIFT & HERALD_STRATA - 1])
        for i in range(min(len(flags), len(times))):  # scan the words or the table, if shorter
            kind = np.int64(_kind(flags[i], bins)) if len(flags) < len(times) else i
            if times[kind]:
                _add_cells(cells[kind & len(cells) - 1], times[kind], tables[kind >> bins])
                times[kind] = 0
        _add_cells(cells[0], empty, tables[0])
        if stretch < len(edges) - 1:
            size = _close_rows(own, finished, size)
    return size


class _Questions:
    def __init__(self, detectors: tuple[int, ...], by_herald: bool) -> None:
        self._layout, self._sheet = (detectors, by_herald), questionnaire(detectors, by_herald)
        strata, owners, kinds = HERALD_STRATA if by_herald else 1, self._sheet.owners, 0
        if is_wide(detectors):
            cells = np.empty((2, len(self._sheet.asked)), np.int32)
            for row in cells:
                row[:] = np.where(
                    self._sheet.asked[:, 1], LEFT_OUT, 4 * self._sheet.first_rows[:-1]
                )
        else:
            cells, kinds = pattern_cells(*self._layout), strata << len(detectors)
        room = (np.zeros(size, np.int64) for size in (len(detectors), kinds))
        self._open = _Open(np.zeros((strata, 4 * len(owners)), np.int64), owners, cells, *room)
        self._finished: list[Integers] = []
        self._guarded = 0

    def add(self, ranked: Words, guarded: int) -> None:
        ends = _stretch_ends()
        first, stop = ends.searchsorted([self._guarded, guarded], "right")
        edges = np.concatenate([[self._guarded], ends[first:stop], [guarded]])
        rows = self._open.tables.size // 4
        most = rows + (len(ranked.pulses) + len(edges)) * len(self._sheet.asked)
        finished = np.empty((min(most, rows * len(edges)), 5), np.int64)
        if size := _add_questions(ranked, edges, self._sheet, self._open, finished):
            self._finished.append(finished[:size].copy())
        self._guarded = guarded

    def finish(self) -> QuestionTables:
        tables, owners = self._open.tables, self._open.owners
        last = np.column_stack([tables.reshape(-1, 4), np.tile(owners, len(tables))])
        rows = np.concatenate([*self._finished, last[last[:, :4].any(axis=1)]])
        is_finished = np.arange(len(rows)) < sum(map(len, self._finished))
        return QuestionTables(*self._layout, rows[:, 4], margins_of(rows[:, :4]), is_finished)


class TableCounter:
    """If the pulses are sorted `by_herald` clicks, each needs a word, which holds its stratum."""

    def __init__(self, detectors: tuple[int, ...], by_herald: bool) -> None:
        self._margins = np.zeros((BLOCK_PULSES + 1, BLOCK_PULSES + 1), np.int64)
        self._block, self._guarded = np.array([BLOCK_PULSES, 0, 0]), 0
        has_questions = len(questionnaire(detectors, by_herald).asked)
        self._questions = _Questions(detectors, by_herald) if has_questions else None

    def add(self, ranked: Words, guarded: int) -> None:
        """The words are numbered by `Guard.ranks`, and so many pulses were `guarded` so far."""
        _add_blocks(ranked.pulses, ranked.flags, self._margins, self._block)
        if self._questions:
            self._questions.add(ranked, guarded)
        self._guarded = guarded

    def finish(self, neighbours: tuple[int, int, int]) -> Coincidences:
        _add_blocks(np.array([self._guarded]), np.array([DEAD]), self._margins, self._block)
        _, sums, earlier = self._block.tolist()
        a, b, both = sums.to_bytes(3, "little")
        return Coincidences(
            block_rows(self._margins, (self._guarded % BLOCK_PULSES, a, b)),
            earlier + both,
            neighbours,
            both_unfinished=both,
            further=self._questions.finish() if self._questions else None,
        )
