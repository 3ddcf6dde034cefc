"""Sort integers that are nearly in order already, as the events of successive pulses are."""

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import loop

_MOST_MOVES = 2  # for each value, beyond which NumPy's sort is quicker


@loop
def _sort_nearby(values: Integers) -> bool:
    """The two largest so far wait in registers, so that a value can pass them without a branch."""
    low, high = min(values[0], values[1]), max(values[0], values[1])
    before, moves = -(2**63), 0
    for i in range(len(values) - 2):
        new = values[i + 2]
        value, low, high = min(low, new), min(max(low, new), high), max(high, new)
        earlier, before = before, max(value, before)
        values[i] = before
        if value < earlier:
            slot = i - 1
            while slot and values[slot - 1] > value:
                values[slot], slot = values[slot - 1], slot - 1
            values[slot], moves = value, moves + i - slot
            if moves > _MOST_MOVES * i + 1000:
                values[i + 1], values[i + 2] = low, high
                return False
    values[-2], values[-1] = low, high
    return True


def sort_nearly_sorted(values: Integers) -> None:
    """In place."""
    if len(values) < 3 or not _sort_nearby(values):
        values.sort()
