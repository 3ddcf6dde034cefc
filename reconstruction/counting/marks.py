"""From tags to one word for each pulse, through a look-up table over the period.

A tag can click a bin, click its side of the verdict's table, and veto the pulses whose guard it
falls into, each for a different pulse. It leaves a *mark* for each of them: one integer with the
pulse's number and the index of its *meaning*, which is the bin, flags and first click that it sets.
So the kernels do nothing but look up, sort and merge.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import loop
from reconstruction.base.sorting import sort_nearly_sorted
from reconstruction.clocks.regular import PlacedTags
from reconstruction.records.bins import Bin, BinLayout, to_ps
from reconstruction.records.first_clicks import CELL, NO_BIN, time_cells
from reconstruction.records.sides import on_side_b
from reconstruction.records.tags import END_OF_TIME
from reconstruction.tallies.first_clicks import has_margins
from reconstruction.tallies.words import (
    EXTRA_SHIFT,
    LONG_VETO,
    SIDE_A,
    SIDE_B,
    STRAY,
    VETO,
    Words,
    is_wide,
)

_PULSE_SHIFT = 20
_MEANING = 2**_PULSE_SHIFT - 1
MAX_PULSE_NUMBER = 2 ** (62 - _PULSE_SHIFT)
_ENTRIES = 2**18  # of the table, for all channels together
_KINDS = 4  # of marks: for a window, a span, a guard, and a cell of the first clicks
_NONE = 2**40  # in place of the pulse, where a tag leaves no mark of a kind
# An entry of the table is the one mark of all its tags, unless it is one of these.
_NO_BIN_THERE, _SEE_SEGMENTS = -(2**31), 2**31 - 1
_MEANS = np.dtype(
    [("flags", np.int64), ("bin", np.int32), ("side", np.uint8), ("first", np.uint8)], align=True
)


class _Table(NamedTuple):
    """Each channel's period is cut into segments in which all tags mean the same."""

    lowest_channel: int
    shift: int
    columns: int
    entries: NDArray[np.int32]  # [(channel − lowest) · columns + (offset >> shift)]
    first_segments: NDArray[np.int32]  # likewise
    stops_ps: Integers  # of each segment
    sizes: Integers  # how many marks a tag in it leaves
    marks: Integers  # [segment, i], for a tag after sync number 0
    meanings: Any  # [segment · _KINDS + kind]


def _lags(edges_ps: Any, offsets_ps: Any, period_ps: float) -> Integers:
    """The fewest periods to add to an offset so that it reaches the edge."""
    return np.ceil((edges_ps - offsets_ps - 0.5) / period_ps).astype(np.int64)


def _within(
    edges_ps: Integers, offsets_ps: Integers, period_ps: float
) -> tuple[Integers, Integers]:
    """For each offset, which of these stretches (start, stop) holds it, and for which pulse."""
    first, stop = _lags(edges_ps.T[:, None], offsets_ps[:, None], period_ps)
    which = np.argmax(first < stop, axis=1)
    rows = np.arange(len(which)), which
    return which, np.where(first[rows] < stop[rows], -first[rows], _NONE)


class _Channel:
    """What a tag means in each segment of one channel's period: a pulse and a meaning of each kind."""

    def __init__(
        self, layout: BinLayout, period_ps: float, span: Bin | None, channel: int, cells: Any
    ) -> None:
        self._layout, self._period_ps = layout, period_ps
        windows = np.array([(window.start_ps, window.stop_ps) for window in layout.on(channel)])
        own = np.flatnonzero(cells["channel"] == channel)
        of_cells = np.column_stack([cells["start_ps"][own], cells["stop_ps"][own]])
        guard_ps = to_ps(layout.guard_ns or 0)
        around = np.array(
            [span.start_ps - guard_ps, span.start_ps, span.stop_ps] if span else [], int
        )
        edges = np.concatenate([windows.ravel(), of_cells.ravel(), around])
        folded = np.ceil((edges - 0.5) % period_ps).astype(np.int64)
        self.starts = np.unique(np.append(0, folded[folded < period_ps]))
        self.pulses = np.full((len(self.starts), _KINDS), _NONE)
        self.meanings = np.zeros((len(self.starts), _KINDS), _MEANS)
        self.meanings["bin"] = NO_BIN
        self._mark_windows(windows, layout.detectors.index(channel))
        if span:
            self._mark_span(around, on_side_b(layout.channels)[layout.channels.index(channel)])
        if len(own):
            self._mark_cells(cells, own, of_cells)

    def _mark_windows(self, edges: Integers, first_bin: int) -> None:
        which, self.pulses[:, 0] = _within(edges, self.starts, self._period_ps)
        self.meanings["bin"][:, 0] = first_bin + which
        if not is_wide(self._layout.bins):
            self.meanings["flags"][:, 0] = 1 << first_bin + which

    def _mark_span(self, edges: Integers, is_on_b: bool) -> None:
        """The `edges` are the guard's start, and the span's start and stop."""
        _, self.pulses[:, 1] = _within(edges[None, 1:], self.starts, self._period_ps)
        is_stray = self.pulses[:, 1] != self.pulses[:, 0]
        self.meanings["flags"][:, 1] = (SIDE_B if is_on_b else SIDE_A) | STRAY * is_stray
        stop, first = 1 - _lags(edges[:2, None], self.starts, self._period_ps)
        is_long = stop - first > (edges[1] - edges[0]) // self._period_ps
        self.pulses[:, 2] = np.where(stop > first, first, _NONE)
        self.meanings["flags"][:, 2] = np.where(is_long, LONG_VETO, VETO)

    def _mark_cells(self, cells: Any, own: Integers, edges: Integers) -> None:
        which, self.pulses[:, 3] = _within(edges, self.starts, self._period_ps)
        cell, on_a = cells[own[which]], np.count_nonzero(~cells["is_on_b"])
        self.meanings["side"] = is_on_b = cells["is_on_b"][own[0]]
        self.meanings["first"][:, 3] = (len(cells) if is_on_b else on_a) - own[which]
        if has_margins(self._layout):
            starts = np.array([window.start_ps for window in self._layout.bins])
            margin = 2 * cell["beside"] + (cell["start_ps"] > starts[cell["beside"]])
            self.meanings["flags"][:, 3] = (cell["beside"] >= 0) * (1 << EXTRA_SHIFT + margin)


def _one_for_each_pulse(pulses: Integers, meanings: Any) -> None:
    """In place: a tag's meanings for the same pulse go into the first of them."""
    for kept in range(_KINDS):
        for kind in range(kept + 1, _KINDS):
            is_same = pulses[:, kind] == pulses[:, kept]
            for name in ("flags", "first"):
                meanings[name][:, kept] |= meanings[name][:, kind] * is_same
            pulses[is_same, kind] = _NONE


@lru_cache(maxsize=16)
def _table(layout: BinLayout, period_ps: float, has_firsts: bool) -> _Table:
    layout.check_apart(period_ps)
    channels, spans = layout.channels, layout.spans_for(period_ps)
    has_firsts = has_firsts and len(channels) > 1 and spans is not None
    cells = time_cells(layout, period_ps) if has_firsts else np.zeros(0, CELL)
    parts = [
        _Channel(layout, period_ps, spans[i] if spans else None, c, cells)
        for i, c in enumerate(channels)
    ]
    rows = channels[-1] - channels[0] + 2  # the last is for all channels outside this range
    columns = max(_ENTRIES // rows, 1)
    shift = (math.ceil(period_ps) // columns).bit_length()
    pulses = np.concatenate([part.pulses for part in parts])
    meanings = np.concatenate([part.meanings for part in parts])
    _one_for_each_pulse(pulses, meanings)
    marks = np.sort((pulses << _PULSE_SHIFT) + np.arange(pulses.size).reshape(pulses.shape))
    sizes = np.sum(pulses != _NONE, axis=1)
    only = np.where(
        (sizes == 1) & (np.abs(marks[:, 0]) < _SEE_SEGMENTS), marks[:, 0], _SEE_SEGMENTS
    )
    columns, size = (math.ceil(period_ps) >> shift) + 1, 0
    entries, first_segments = np.full((2, rows, columns), _NO_BIN_THERE, np.int32)
    for row, part in zip(np.subtract(channels, channels[0]), parts, strict=True):
        lengths = np.diff(-(-part.starts >> shift), append=columns)
        first_segments[row] = np.repeat(size + np.arange(len(lengths)), lengths)
        entries[row] = np.repeat(only[size : size + len(lengths)], lengths)
        entries[row, part.starts[part.starts % (1 << shift) > 0] >> shift] = _SEE_SEGMENTS
        size += len(lengths)
    stops = np.concatenate([np.append(part.starts[1:], END_OF_TIME) for part in parts])
    return _Table(
        channels[0],
        shift,
        columns,
        entries.ravel(),
        first_segments.ravel(),
        stops,
        sizes,
        marks,
        meanings.ravel(),
    )


@loop
def _leave_marks(
    tags: PlacedTags, table: _Table, places: NDArray[np.uint32], marks: Integers
) -> tuple[int, int, int, bool]:
    """Returns the number of marks, of tags on the bins' channels and of tags in windows, and whether
    the pulses are in order. Several short loops run twice as fast here as one long one."""
    (channels, pulses, offsets), columns = tags, table.columns
    rows = len(table.entries) // columns
    for i in range(len(pulses)):
        row = min(np.uint32(channels[i] - table.lowest_channel), np.uint32(rows - 1))
        column = min(np.uint64(offsets[i] >> table.shift), np.uint64(columns - 1))
        places[i] = row * np.uint32(columns) + column
    entries, size, extra = table.entries, np.uint64(0), 0
    for i in range(len(pulses)):
        entry, pulse = entries[places[i]], pulses[i] << _PULSE_SHIFT
        if entry != _SEE_SEGMENTS:
            marks[size] = pulse + entry
            size += np.uint64(entry != _NO_BIN_THERE)
            continue
        segment = np.uint64(table.first_segments[places[i]])
        while offsets[i] >= table.stops_ps[segment]:
            segment += np.uint64(1)
        for j in range(_KINDS):
            marks[size + np.uint64(j)] = pulse + table.marks[segment, j]
        size, extra = size + np.uint64(table.sizes[segment]), extra + table.sizes[segment] - 1
    count, descents = int(np.int64(size)), 0
    in_windows = int(count > 0 and marks[0] % _KINDS == 0)
    for i in range(count - 1):
        descents += marks[i + 1] >> _PULSE_SHIFT < marks[i] >> _PULSE_SHIFT
        in_windows += marks[i + 1] & _KINDS - 1 == 0
    return count, count - extra, in_windows, descents == 0


@loop
def _merge(marks: Integers, meanings: Any, words: Words) -> int:
    """One word for each pulse, with all its flags and its first clicks. Returns their number."""
    pulses, flags, firsts = words.pulses, words.flags, words.firsts.view(np.uint8)
    row, last, word, firsts[:] = np.uint64(0), marks[0] >> _PULSE_SHIFT, 0, 0
    for i in range(len(marks)):
        pulse, own = marks[i] >> _PULSE_SHIFT, meanings[np.uint64(marks[i] & _MEANING)]
        kept = -int(pulse == last)  # a branch would often be mispredicted
        row, last, word = row + np.uint64(1 + kept), pulse, word & kept | own.flags
        pulses[row], flags[row], side = pulse, word, row + row + own.side
        firsts[side] = max(firsts[side], own.first)
    return int(np.int64(row)) + 1


@loop
def _list_bins(marks: Integers, meanings: Any, words: Words, last_row: Integers) -> None:
    """For a wide layout: list each word's bins, and store their number and place in its flags."""
    (pulses, flags, _, bins), row, size = words, 0, 0
    for mark in marks:
        if mark >> _PULSE_SHIFT != pulses[row]:
            row += 1
            flags[row] |= size << EXTRA_SHIFT
        j = meanings[mark & _MEANING].bin
        if j != NO_BIN and last_row[j] != row:
            bins[size], last_row[j], size = j, row, size + 1
            flags[row] += 1


class WordMaker:
    """Holds the marks of sorted tags until their pulses are complete.

    No mark is for a pulse further back than `earliest` from its tag's, and no click for one further
    ahead than `latest`.
    """

    def __init__(self, layout: BinLayout, period_ps: float, *, has_firsts: bool) -> None:
        self._table, self._bins = _table(layout, period_ps, has_firsts), layout.bins
        self.veto_pulses = int(to_ps(layout.guard_ns or 0) // period_ps)
        self.earliest = int(self._table.marks.min() >> _PULSE_SHIFT)
        first_ps = min(window.start_ps for window in layout.bins)
        self.latest = -math.ceil((first_ps - math.ceil(period_ps) + 0.5) / period_ps)
        self._most = int(self._table.sizes.max())
        self.tags = self.stray_tags = 0  # on the bins' channels
        self._held = np.empty(0, np.int64)

    def add(self, tags: PlacedTags) -> None:
        held = len(self._held)
        marks = np.empty(held + self._most * len(tags.pulses) + _KINDS, np.int64)
        places = np.empty(len(tags.pulses), np.uint32)
        size, on_channels, in_windows, is_sorted = _leave_marks(
            tags, self._table, places, marks[held:]
        )
        self.tags += on_channels
        self.stray_tags += on_channels - in_windows
        marks[:held], self._held = self._held, marks[: held + size]
        if held and size:
            is_sorted &= marks[held - 1] >> _PULSE_SHIFT <= marks[held] >> _PULSE_SHIFT
        if not is_sorted:
            sort_nearly_sorted(self._held)

    def take(self, stop_pulse: int) -> Words:
        """The words of the pulses before this one."""
        cut = int(self._held.searchsorted(stop_pulse << _PULSE_SHIFT))
        marks, self._held = self._held[:cut], self._held[cut:]
        words = Words.empty(cut, np.empty(cut * is_wide(self._bins), np.int64))
        if not cut:
            return words
        words = words.at(slice(_merge(marks, self._table.meanings, words)))
        if is_wide(self._bins):
            _list_bins(marks, self._table.meanings, words, np.full(len(self._bins), -1))
        return words
