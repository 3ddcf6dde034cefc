"""Sort and search integers. The events of successive pulses are nearly in order already."""

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import inlined, loop

_MOST_MOVES = 2  # for each value, beyond which NumPy's sort is quicker
_ONE = np.uint64(1)


@loop
def _sort_nearby(values: Integers) -> bool:
    """Three passes of odd-even transposition sort, which vectorise, and then insertion sort.

    It gives up, returning False, if the values are far from sorted.
    """
    for start in (0, 1, 0):
        some = values[start:]
        for i in range(len(some) // 2):
            first, second = some[2 * i], some[2 * i + 1]
            some[2 * i], some[2 * i + 1] = min(first, second), max(first, second)
    moves = 0
    for i in range(len(values) - 1):
        if values[i + 1] < values[i]:
            value, slot = values[i + 1], np.uint64(i + 1)
            while slot and values[slot - _ONE] > value:
                values[slot], slot, moves = values[slot - _ONE], slot - _ONE, moves + 1
            values[slot] = value
            if moves > _MOST_MOVES * i + 1000:
                return False
    return True


def sort_nearly_sorted(values: Integers) -> None:
    """In place."""
    if not _sort_nearby(values):
        values.sort()


@inlined
def count_below(values: Integers, limit: int) -> int:
    """Binary search in sorted values. NumPy's `searchsorted` takes long to compile."""
    low, size = 0, len(values)
    while size > 1:
        half = size >> 1
        low, size = low + half * (values[np.uint64(low + half - 1)] < limit), size - half
    return low + (size > 0 and values[low] < limit)


def distinct(values: Integers) -> Integers:
    """As `np.unique`, whose hash table is several times slower."""
    ordered = np.sort(values)
    return ordered.compress(np.diff(ordered, prepend=ordered[:1] - 1))
