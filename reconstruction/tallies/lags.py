"""The correlator: pairs of clicks by their cells, and by how many pulses apart they are.

Where the light is dense, each cell's clicks become a *bit plane*, with one bit for each pulse. The
pairs at a lag are then popcount(one plane & another, shifted), for 64 pulses at once. Where it is
sparse, the few words within reach of each other are paired one by one.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Integers
from reconstruction.base.bits import popcount, trailing_zeros
from reconstruction.base.compiling import inlined, loop
from reconstruction.base.sorting import count_below
from reconstruction.records.click_pairs import MAX_LAG, LagTable
from reconstruction.tallies.words import Overlap, Words

Planes = NDArray[np.uint64]
_BATCH = 2**15  # pulses, whose planes stay in the processor's cache
_LEAD = 8  # words; as many as a line of that cache holds
_DENSE = 80  # planes are quicker if one pulse in so many has a word, for each cell
_EACH_BYTE, _GATHER = np.uint64(0x0101010101010101), np.uint64(0x0102040810204080)


@inlined
def _pair_one_by_one(words: Words, start: int, stop: int, shift: int, pairs: Integers) -> None:
    pulses, flags, mask = words.pulses, words.flags, (1 << pairs.shape[1]) - 1
    for i in range(start, stop):
        j = i - 1
        while j >= 0 and pulses[i] - pulses[j] <= MAX_LAG:
            lag, later = pulses[i] - pulses[j], flags[i] >> shift & mask
            while later:
                earlier = flags[j] >> shift & mask
                while earlier:
                    pairs[lag, trailing_zeros(earlier), trailing_zeros(later)] += 1
                    earlier &= earlier - 1
                later &= later - 1
            j -= 1


@inlined
def _fill_planes(
    words: Words, zero: int, shift: int, rows: Planes, planes: Planes, size: int
) -> None:
    """The first `size` words of each plane, from the pulse `zero` on. Eight cells at a time get a
    byte for each pulse, and a product then gathers one bit from each of eight bytes."""
    in_bytes, pulses, flags = rows.view(np.uint8), words.pulses, words.flags
    for first in range(0, len(planes), 8):
        rows[: 8 * size] = 0
        for i in range(len(pulses)):
            in_bytes[np.uint64(pulses[i] - zero)] = flags[i] >> shift + first
        for cell in range(first, min(first + 8, len(planes))):
            plane, bit = planes[cell].view(np.uint8), np.uint64(cell - first)
            for i in range(8 * size):
                plane[i] = (rows[i] >> bit & _EACH_BYTE) * _GATHER >> np.uint64(56)


@inlined
def _pair_planes(planes: Planes, size: int, moved: Planes, pairs: Integers) -> None:
    """Four later cells at a time. The first `_LEAD` words of a plane hold only earlier partners."""
    for lag in range(1, MAX_LAG + 1):
        up, down = np.uint64(lag), np.uint64(64 - lag)
        for i in range(pairs.shape[1]):
            earlier = planes[i, _LEAD - 1 :]
            for k in range(size):
                moved[k] = earlier[k + 1] << up | earlier[k] >> down
            for j in range(0, len(planes), 4):
                a = b = c = d = 0
                first, second, third, fourth = (
                    planes[j, _LEAD:],
                    planes[j + 1, _LEAD:],
                    planes[j + 2, _LEAD:],
                    planes[j + 3, _LEAD:],
                )
                for k in range(size):
                    a, b = a + popcount(moved[k] & first[k]), b + popcount(moved[k] & second[k])
                    c, d = c + popcount(moved[k] & third[k]), d + popcount(moved[k] & fourth[k])
                for n, found in enumerate((a, b, c, d)):
                    pairs[lag, i, j + n] += found


@loop
def _add_pairs(
    words: Words, start: int, shift: int, rows: Planes, planes: Planes, pairs: Integers
) -> None:
    """Count the pairs whose later word is at `start` or after it."""
    pulses, flags, firsts, bins = words
    while start < len(pulses):
        zero = pulses[start] - 64 * _LEAD
        stop = start + count_below(pulses[start : start + _BATCH], pulses[start] + _BATCH)
        size = (pulses[stop - 1] - pulses[start]) // 1024 * 16 + 16  # whole vectors of words
        if (stop - start) * _DENSE < 64 * size * pairs.shape[1]:
            _pair_one_by_one(words, start, stop, shift, pairs)
        else:
            first = count_below(pulses[:start], pulses[start] - MAX_LAG)
            batch = Words(pulses[first:stop], flags[first:stop], firsts, bins)
            _fill_planes(batch, zero, shift, rows, planes, _LEAD + size)
            _pair_planes(planes, size, rows, pairs)
        start = stop


class LagCounter:
    """Fills a `LagTable` for the cells whose flags start at bit `shift` of the words."""

    def __init__(self, cells: int, shift: int) -> None:
        self._cells, self._shift = cells, shift
        planes, size = -(-cells // 4) * 4, _LEAD + _BATCH // 64
        self._pairs = np.zeros((MAX_LAG + 1, cells, planes), np.int64)
        room = np.empty((8 + planes) * size + _LEAD, np.uint64)
        aligned = -room.ctypes.data // 8 % _LEAD  # with a line of the cache
        room = room[aligned : aligned + (8 + planes) * size]
        self._room = room[: 8 * size], room[8 * size :].reshape(planes, size)

    def add(self, parts: list[tuple[Words, int]]) -> None:
        """The `parts` come from `Overlap.parts`."""
        for words, start in parts:
            _add_pairs(words, start, self._shift, *self._room, self._pairs)

    def table(self, same_pulse: Any, ends: Overlap, first_pulse: int, stop_pulse: int) -> LagTable:
        """`same_pulse` holds the pairs at lag 0."""
        cells, lags = self._cells, np.arange(MAX_LAG + 1)
        pairs = self._pairs[..., :cells].copy()
        pairs[0] = same_pulse

        def clicks_without(words: Words, from_the_end: Integers) -> Integers:
            """The pulses at the run's two ends lack a partner."""
            clicked = words.flags[:, None] >> self._shift + np.arange(cells) & 1
            return pairs[0].diagonal() - (from_the_end < lags[:, None]) @ clicked

        return LagTable(
            pairs,
            chances=np.maximum(stop_pulse - first_pulse - lags, 0),
            earlier=clicks_without(ends.tail, stop_pulse - 1 - ends.tail.pulses),
            later=clicks_without(ends.head, ends.head.pulses - first_pulse),
        )


@loop
def count_sides(flags: Integers, shift: int) -> tuple[int, int, int]:
    """The pulses in which side A clicked, side B, and both."""
    a = b = both = 0
    for i in range(len(flags)):
        on_a, on_b = flags[i] >> shift & 1, flags[i] >> shift + 1 & 1
        a, b, both = a + on_a, b + on_b, both + (on_a & on_b)
    return a, b, both
