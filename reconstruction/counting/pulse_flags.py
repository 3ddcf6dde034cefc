"""What a tag means for which pulse: a table over the period, built once from the layout.

A tag can click a bin, click its side of the verdict's table, and veto the pulses whose guard it
falls into, each for a different pulse. A *mark* packs one such pulse number and its flags into an
integer, so that the counting kernels do nothing but look up, merge and add.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import kernel
from reconstruction.records.bins import Bin, BinLayout, to_ps
from reconstruction.records.click_counts import MAX_PATTERN_BINS
from reconstruction.records.sides import on_side_b
from reconstruction.records.tags import END_OF_TIME

BIN_BITS = 2**MAX_PATTERN_BINS - 1  # the bin's bit in the pattern; with more bins, its number + 1
SIDE_A, SIDE_B, VETO, LONG_VETO = (2**MAX_PATTERN_BINS << i for i in range(4))
PULSE_SHIFT = MAX_PATTERN_BINS + 4
MAX_PULSE_NUMBER = 2 ** (62 - PULSE_SHIFT)
_CELLS, _ALL_CELLS = 1024, 2**18  # at most, for one channel and for all
Indices = NDArray[np.uint32]


class MarkTable(NamedTuple):
    """Each channel's period is cut into segments in which all tags mean the same."""

    lowest_channel: int
    cell_shift: int
    cells: Indices  # [channel − lowest, offset >> cell_shift]: the first segment to try
    stops: Integers  # where each segment ends
    sizes: Integers  # how many marks a tag in it leaves
    marks: Integers  # [segment, i], for a tag after sync number 0
    veto_pulses: int  # how many pulses VETO covers; LONG_VETO covers one more
    earliest: int  # no mark is for a pulse further back than this
    latest: int  # and no click for one further ahead than this
    has_sides: bool  # whether the verdict's tables can be filled


def _lag(edge_ps: int, offset_ps: int, period_ps: float) -> int:
    """The fewest periods to add to an offset so that it reaches the edge."""
    return math.ceil((edge_ps - offset_ps - 0.5) / period_ps)


def _folded(edge_ps: int, period_ps: float) -> int:
    return math.ceil((edge_ps - 0.5) % period_ps)


def _meaning(
    offset: int, windows: list[tuple[Bin, int]], guard: tuple[int, int] | None, period_ps: float
) -> list[int]:
    flags: dict[int, int] = {}
    for window, flag in windows:
        lag = _lag(window.start_ps, offset, period_ps)
        if lag < _lag(window.stop_ps, offset, period_ps):
            flags[-lag] = flags.get(-lag, 0) | flag
    if guard:
        first, stop = (1 - _lag(edge, offset, period_ps) for edge in reversed(guard))
        if stop > first:
            is_long = stop - first > (guard[1] - guard[0]) // period_ps
            flags[first] = flags.get(first, 0) | (LONG_VETO if is_long else VETO)
    return [(pulse << PULSE_SHIFT) + flag for pulse, flag in sorted(flags.items())]


@lru_cache(maxsize=16)
def mark_table(layout: BinLayout, period_ps: float) -> MarkTable:
    layout.check_apart(period_ps)
    channels, spans = layout.channels, layout.spans_for(period_ps)
    guard_ps = to_ps(layout.guard_ns or 0)
    rows = channels[-1] - channels[0] + 2  # the last is for all channels outside this range
    columns = min(_CELLS, _ALL_CELLS // rows)
    cell_shift = (math.ceil(period_ps) // columns).bit_length()
    wide = len(layout.bins) > MAX_PATTERN_BINS
    cells = np.zeros((rows, columns), np.uint32)
    stops = [END_OF_TIME]  # segment 0 is for the channels without a bin
    meanings: list[list[int]] = [[]]
    for row, (channel, is_b) in enumerate(zip(channels, on_side_b(channels), strict=True)):
        windows = [
            (window, j + 1 if wide else 1 << j)
            for j, window in enumerate(layout.bins)
            if window.channel == channel
        ]
        guard = None
        if spans:
            windows.append((spans[row], SIDE_B if is_b else SIDE_A))
            guard = spans[row].start_ps - guard_ps, spans[row].start_ps
        edges = [edge for window, _ in windows for edge in (window.start_ps, window.stop_ps)]
        folded = {_folded(edge, period_ps) for edge in [*edges, *(guard or ())]}
        starts = sorted({0} | {start for start in folded if start < period_ps})
        first = np.searchsorted(starts, np.arange(columns) << cell_shift, side="right") - 1
        cells[channel - channels[0]] = len(stops) + first
        stops += [*starts[1:], END_OF_TIME]
        meanings += [_meaning(start, windows, guard, period_ps) for start in starts]
    return MarkTable(
        lowest_channel=channels[0],
        cell_shift=cell_shift,
        cells=cells,
        stops=np.array(stops),
        sizes=np.array([len(meaning) for meaning in meanings]),
        marks=np.array([(meaning + [0] * 3)[:3] for meaning in meanings]),
        has_sides=len(channels) > 1 and spans is not None,
        veto_pulses=int(guard_ps // period_ps),
        earliest=min(mark for meaning in meanings for mark in meaning) >> PULSE_SHIFT,
        latest=max(
            -_lag(window.start_ps, math.ceil(period_ps) - 1, period_ps) for window in layout.bins
        ),
    )


@kernel
def sort_by_pulse(marks: Integers) -> None:
    descents = 0
    for i in range(len(marks) - 1):
        descents += marks[i + 1] >> PULSE_SHIFT < marks[i] >> PULSE_SHIFT
    for i in range(1, len(marks) if descents else 0):
        mark, slot = marks[i], i
        while slot > 0 and marks[slot - 1] >> PULSE_SHIFT > mark >> PULSE_SHIFT:
            marks[slot] = marks[slot - 1]
            slot -= 1
        marks[slot] = mark


@kernel
def _cells(channels: Channels, offsets: Integers, table: MarkTable) -> Indices:
    """Indices are unsigned, which spares the check for negative ones."""
    lowest, cell_shift, (rows, columns) = table.lowest_channel, table.cell_shift, table.cells.shape
    cells = np.empty(len(offsets), np.uint32)
    for i in range(len(offsets)):
        row = min(np.uint32(channels[i] - lowest), np.uint32(rows - 1))
        column = min(np.uint64(offsets[i] >> cell_shift), np.uint64(columns - 1))
        cells[i] = row * np.uint32(columns) + column
    return cells


@kernel
def leave_marks(
    channels: Channels, pulses: Integers, offsets: Integers, table: MarkTable, held: Integers
) -> tuple[Integers, int, int]:
    """Add the tags' marks to those held, in the order of their pulses.

    Also returns how many tags are on the bins' channels, and how many in windows. Several short
    loops run twice as fast here as one long one.
    """
    cells, first_segments = _cells(channels, offsets, table), table.cells.ravel()
    stops = table.stops
    sizes = table.sizes
    deltas = table.marks
    first_deltas = table.marks.T[0].copy()
    marks, size = np.empty(len(held) + sizes.max() * len(pulses), np.int64), np.uint64(len(held))
    marks[: len(held)], on_channels, in_windows = held, len(pulses), 0
    for i in range(len(pulses)):
        segment, offset = np.uint64(first_segments[cells[i]]), offsets[i]
        segment += np.uint64(offset >= stops[segment])  # the usual step, without a branch
        while offset >= stops[segment]:
            segment += np.uint64(1)
        if sizes[segment] == 1:
            marks[size] = (pulses[i] << PULSE_SHIFT) + first_deltas[segment]
            size += np.uint64(1)
            continue
        on_channels -= segment == 0
        for j in range(sizes[segment]):
            marks[size] = (pulses[i] << PULSE_SHIFT) + deltas[segment, j]
            size += np.uint64(1)
    for i in range(np.uint64(len(held)), size):
        in_windows += marks[i] & BIN_BITS != 0
    sort_by_pulse(marks[:size])
    return marks[:size], on_channels, in_windows
