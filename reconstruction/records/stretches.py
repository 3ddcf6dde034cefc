"""The counts of successive stretches of a run, whose scatter shows whether the light was steady."""

from dataclasses import dataclass

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.records.equality import Record

MAX_STRETCHES = 256


def stretch_length(pulses: int) -> int:
    """The shortest power of two at which `MAX_STRETCHES` hold so many pulses."""
    return 1 << ((pulses - 1) // MAX_STRETCHES).bit_length()


@dataclass(frozen=True, eq=False)
class Stretches(Record):
    """Row s holds the sums over those counted pulses whose number, divided by `length`, is s.

    The columns are the N + 1 of `clicks`, the N of `singles`, and `across`. Pulses are numbered
    from the start of their run, and rows of the same number add. So the parts of an interrupted run
    keep their places in time, and separate runs are summed row by row.
    """

    length: int  # in pulses; a power of two
    sums: Integers

    @classmethod
    def empty(cls, bins: int) -> "Stretches":
        return cls(1, np.zeros((0, 2 * bins + 2), np.int64))

    @property
    def clicks(self) -> Integers:
        """The pulses with 0, ..., N clicks."""
        return self.sums[:, : self.sums.shape[1] // 2]

    @property
    def singles(self) -> Integers:
        """The clicks of each bin."""
        return self.sums[:, self.sums.shape[1] // 2 : -1]

    @property
    def across(self) -> Integers:
        """The pairs of clicks in one pulse on different detectors."""
        return self.sums[:, -1]

    def regrouped(self, length: int, rows: int) -> "Stretches":
        """The same counts in stretches that are at least as long, filled up with empty ones."""
        starts = np.arange(0, len(self.sums), length // self.length)
        sums = np.zeros((rows, self.sums.shape[1]), np.int64)
        if len(starts):
            sums[: len(starts)] = np.add.reduceat(self.sums, starts)
        return Stretches(length, sums)

    def holding(self, pulses: int) -> "Stretches":
        """With room for so many pulses, in the shortest stretches that allow it."""
        pulses = max(int(pulses), 1)
        if pulses <= self.length * len(self.sums):
            return self
        return self.regrouped(stretch_length(pulses), MAX_STRETCHES)

    def __add__(self, other: "Stretches") -> "Stretches":
        length = max(self.length, other.length)
        rows = max(-(-len(one.sums) * one.length // length) for one in (self, other))
        mine, theirs = self.regrouped(length, rows), other.regrouped(length, rows)
        return Stretches(length, mine.sums + theirs.sums)
