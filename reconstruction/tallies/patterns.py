"""Count which bins clicked: whole patterns up to 16 bins, their tallies beyond, and each stretch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import inlined, loop
from reconstruction.base.sorting import count_below
from reconstruction.records.click_counts import ClickCounts, Tallies
from reconstruction.records.stretches import Stretches
from reconstruction.tallies.words import PATTERN, Words, is_wide, list_clicks


class _Room(NamedTuple):
    """The kernels' scratch arrays."""

    detectors: Integers  # of each bin, counted from 0
    clicked: Integers
    on_detector: Integers
    times: Integers  # how often each pattern has come in this stretch


@inlined
def _add_to_stretch(word: int, times: int, lists: Integers, room: _Room, sums: Integers) -> int:
    """Add `times` pulses with this word. Returns their number of clicks."""
    detectors, clicked, on_detector, _ = room
    clicks, across = list_clicks(word, lists, clicked), 0
    for k in range(clicks):
        sums[len(clicked) + 1 + clicked[k]] += times
        across += k - on_detector[detectors[clicked[k]]]
        on_detector[detectors[clicked[k]]] += 1
    for k in range(clicks):
        on_detector[detectors[clicked[k]]] = 0
    sums[clicks] += times
    sums[-1] += times * across
    return clicks


@loop
def _add_patterns(
    words: Words, origin: int, length: int, room: _Room, sums: Integers, patterns: Integers
) -> None:
    """A stretch's patterns are counted first, and each is unpacked once."""
    pulses, times, stop = words.pulses, room.times, 0
    while stop < len(pulses):
        row = (pulses[stop] - origin) // length
        start = stop
        stop += count_below(pulses[start : start + length], origin + (row + 1) * length)
        flags = words.flags[start:stop]
        for i in range(len(flags)):
            times[flags[i] & PATTERN] += 1
        for i in range(min(len(flags), len(times))):  # scan the words or the table, if shorter
            pattern = flags[i] & PATTERN if len(flags) < len(times) else i
            if times[pattern]:
                _add_to_stretch(pattern, times[pattern], words.bins, room, sums[row])
                patterns[pattern] += times[pattern]
                times[pattern] = 0


class _ManyBins(NamedTuple):
    """Pairs fill one triangle only, as 256·high + low, since the low bytes fit into the cache."""

    squares: Floats
    low: NDArray[np.uint8]
    high: Integers


@loop
def _add_wide(
    words: Words, origin: int, length: int, room: _Room, sums: Integers, many: _ManyBins
) -> None:
    (squares, low, high), clicked = many, room.clicked
    for i, word in enumerate(words.flags):
        clicks = _add_to_stretch(
            word, 1, words.bins, room, sums[(words.pulses[i] - origin) // length]
        )
        for later in range(clicks):
            row = np.uint64(clicked[later])
            squares[row] += clicks**2
            for earlier in range(later + 1):
                column = np.uint64(clicked[earlier])
                low[row, column] = count = np.uint8(low[row, column] + 1)
                if not count:
                    high[row, column] += 1


class PatternCounter:
    """Counts the clicks of a run that began with the pulse `origin`, in all and by stretch."""

    def __init__(self, detectors: tuple[int, ...], origin: int) -> None:
        self._detectors, self._origin, bins = detectors, origin, len(detectors)
        self._stretches, self._many = Stretches.empty(bins), None
        if is_wide(detectors):
            pairs = np.zeros((bins, bins), np.uint8), np.zeros((bins, bins), np.int64)
            self._many = _ManyBins(np.zeros(bins), *pairs)
        self._patterns = np.zeros(0 if self._many else 2**bins, np.int64)
        sizes = bins, bins, len(self._patterns)
        ranks = np.array([detectors.index(detector) for detector in detectors])
        self._room = _Room(ranks, *(np.zeros(size, np.int64) for size in sizes))

    def add(self, words: Words) -> None:
        if len(words.pulses):
            self._stretches = own = self._stretches.holding(words.pulses[-1] + 1 - self._origin)
            arguments = words, self._origin, own.length, self._room, own.sums
            if self._many:
                _add_wide(*arguments, self._many)
            else:
                _add_patterns(*arguments, self._patterns)

    def _all_stretches(self, first_pulse: int, stop_pulse: int) -> Stretches:
        whole = self._stretches.holding(stop_pulse - self._origin)
        edges = np.arange(self._origin, stop_pulse + whole.length, whole.length)
        edges = np.minimum(np.maximum(edges, first_pulse), stop_pulse)
        used = Stretches(whole.length, whole.sums[: len(edges) - 1])
        used.sums[:, 0] += edges[1:] - edges[:-1] - used.clicks.sum(axis=1)
        used.sums.flags.writeable = False
        return used

    def finish(self, first_pulse: int, stop_pulse: int) -> ClickCounts:
        """The pulses between these two were counted, and those without a word were empty."""
        stretches, patterns = self._all_stretches(first_pulse, stop_pulse), None
        if self._many:
            half = 256 * self._many.high + self._many.low
            pairs = half + half.T - np.diag(half.diagonal())
            tallies = Tallies(stretches.clicks.sum(axis=0), pairs, self._many.squares)
        else:
            patterns = self._patterns
            patterns[0] += stop_pulse - first_pulse - patterns.sum()
            tallies = Tallies.of_patterns(patterns)
        return ClickCounts(*tallies, patterns, self._detectors, timed=True, stretches=stretches)
