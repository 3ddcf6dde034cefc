"""From tags to one word for each pulse, through a table over the period that is built once.

A tag can click a bin, click its side of the verdict's table, and veto the pulses whose guard it
falls into, each for a different pulse. It leaves a *mark* for each of them: one integer with the
pulse's number and the number of a meaning. So the kernels do nothing but look up, sort and merge.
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
_ENTRIES = 2**17  # of the table, for all channels together
_KINDS = 4  # of marks: for a window, a span, a cell of the first clicks, and a guard
_NONE = 2**40  # in place of the pulse, where a tag leaves no mark of a kind
_ON_CHANNEL, _IN_WINDOW = 1, 2**32
# Each channel's period is cut into segments in which all tags mean the same.
_SEGMENT = np.dtype([(name, np.int64) for name in ("stop_ps", "mark", "marks", "tally")])
_MEANS = np.dtype(
    [("flags", np.int64), ("first_a", np.uint16), ("first_b", np.uint16), ("bin", np.int32)]
)


class _Table(NamedTuple):
    lowest_channel: int
    shift: int
    entries: NDArray[np.uint32]  # [channel − lowest, offset >> shift]: the first segment to try
    segments: Any
    marks: Integers  # [segment, i], for a tag after sync number 0
    meanings: Any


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
        if cells["is_on_b"][own[0]]:
            self.meanings["first_b"][:, 3] = 255 - (own[which] - on_a) << 8
        else:
            self.meanings["first_a"][:, 3] = 255 - own[which]
        if has_margins(self._layout):
            starts = np.array([window.start_ps for window in self._layout.bins])
            margin = 2 * cell["beside"] + (cell["start_ps"] > starts[cell["beside"]])
            self.meanings["flags"][:, 3] = (cell["beside"] >= 0) * (1 << EXTRA_SHIFT + margin)


def _one_for_each_pulse(pulses: Integers, meanings: Any) -> None:
    """In place: a tag's meanings for the same pulse go into the first of them."""
    for kept in range(_KINDS):
        for kind in range(kept + 1, _KINDS):
            is_same = pulses[:, kind] == pulses[:, kept]
            for name in ("flags", "first_a", "first_b"):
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
    entries, size = np.zeros((rows, (math.ceil(period_ps) >> shift) + 1), np.uint32), 1
    for channel, part in zip(channels, parts, strict=True):
        lengths = np.diff(-(-part.starts >> shift), append=entries.shape[1])
        entries[channel - channels[0]] = np.repeat(size + np.arange(len(lengths)), lengths)
        size += len(lengths)
    # Segment 0 is for the channels without a bin.
    pulses = np.concatenate([np.full((1, _KINDS), _NONE), *(part.pulses for part in parts)])
    meanings = np.concatenate([np.zeros((1, _KINDS), _MEANS), *(part.meanings for part in parts)])
    segments = np.zeros(size, _SEGMENT)
    segments["stop_ps"] = np.concatenate(
        [[END_OF_TIME], *(np.append(p.starts[1:], END_OF_TIME) for p in parts)]
    )
    segments["tally"][1:] = _ON_CHANNEL + _IN_WINDOW * (pulses[1:, 0] != _NONE)
    _one_for_each_pulse(pulses, meanings)
    marks = np.sort((pulses << _PULSE_SHIFT) + np.arange(pulses.size).reshape(pulses.shape))
    segments["mark"], segments["marks"] = marks[:, 0], np.sum(pulses != _NONE, axis=1)
    return _Table(channels[0], shift, entries, segments, marks, meanings.ravel())


@loop
def _leave_marks(tags: PlacedTags, table: _Table, marks: Integers) -> tuple[int, int, bool]:
    """Returns the number of marks, the sum of the tags' tallies, and whether the pulses are in order."""
    (channels, pulses, offsets), (lowest, shift, entries, segments, all_marks, _) = tags, table
    last_row, last_column = np.uint64(len(entries) - 1), np.uint64(entries.shape[1] - 1)
    size, tally = np.uint64(0), 0
    for i in range(len(pulses)):
        row, column = np.uint64(channels[i] - lowest), np.uint64(offsets[i] >> shift)
        segment = np.uint64(entries[min(row, last_row), min(column, last_column)])
        while offsets[i] >= segments[segment].stop_ps:
            segment += np.uint64(1)
        own, pulse = segments[segment], pulses[i] << _PULSE_SHIFT
        marks[size], tally = pulse + own.mark, tally + own.tally
        if own.marks > 1:
            for j in range(1, _KINDS):
                marks[size + np.uint64(j)] = pulse + all_marks[segment, j]
        size += np.uint64(own.marks)
    descents = 0
    for i in range(np.int64(size) - 1):
        descents += marks[i + 1] >> _PULSE_SHIFT < marks[i] >> _PULSE_SHIFT
    return int(np.int64(size)), tally, descents == 0


@loop
def _merge(marks: Integers, meanings: Any, words: Words) -> int:
    """One word for each pulse, with all its flags and its first clicks. Returns their number."""
    pulses, flags, firsts, _ = words
    row, last, word, a, b = -1, (marks[0] >> _PULSE_SHIFT) - 1, 0, 0, 0
    for i in range(len(marks)):
        pulse, own = marks[i] >> _PULSE_SHIFT, meanings[np.uint64(marks[i] & _MEANING)]
        # This chooses without a branch, which would often be guessed wrong.
        kept = -int(pulse == last)
        row, last, word = row + 1 + kept, pulse, word & kept | own.flags
        a, b = max(a & kept, own.first_a), max(b & kept, own.first_b)
        pulses[np.uint64(row)], flags[np.uint64(row)], firsts[np.uint64(row)] = pulse, word, a | b
    return row + 1


@loop
def _list_bins(marks: Integers, meanings: Any, words: Words, last_row: Integers) -> None:
    """For a wide layout."""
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
        self._most = int(self._table.segments["marks"].max())
        self.tags = self.stray_tags = 0  # on the bins' channels
        self._held = np.empty(0, np.int64)

    def add(self, tags: PlacedTags) -> None:
        held = len(self._held)
        marks = np.empty(held + self._most * len(tags.pulses) + _KINDS, np.int64)
        size, tally, is_sorted = _leave_marks(tags, self._table, marks[held:])
        in_windows, on_channels = divmod(tally, _IN_WINDOW)
        self.tags, self.stray_tags = (
            self.tags + on_channels,
            self.stray_tags + on_channels - in_windows,
        )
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
