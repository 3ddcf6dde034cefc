"""The 2×2 tables behind the verdict: did side A click, and did side B?"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from reconstruction.base.arrays import Integers, frozen
from reconstruction.records.equality import Record, sum_if_known
from reconstruction.records.questions import QuestionTables

BLOCK_PULSES = 100


def block_rows(margins: Integers, unfinished: Sequence[int]) -> Integers:
    """The rows of `Coincidences.blocks`.

    `margins[a, b]` counts the whole blocks in which side A clicked a times and side B b times.
    The `unfinished` block is (pulses, a, b).
    """
    a, b = np.nonzero(margins)
    rows = np.column_stack([np.full(len(a), BLOCK_PULSES), a, b, margins[a, b]])
    return np.vstack([rows, [*unfinished, 1]]) if unfinished[0] else rows


@dataclass(frozen=True, eq=False)
class Coincidences(Record):
    """Tables over blocks of the pulses that found all detectors alive.

    The exact test needs only each block's margins and the total of the coincidences, so a row of
    `blocks` is (pulses, A clicked, B clicked, number of such blocks).

    `neighbours` counts, over all pulses, A and B in the same pulse, A one pulse after B, and B one
    pulse after A. It needs the pulses in their order.
    """

    blocks: Integers
    both: int
    neighbours: tuple[int, int, int] | None = None
    is_misaligned: bool = False  # the tags suggest that the two sides see different pulses
    both_unfinished: int = 0  # those of `both` that lie in a run's last, shorter block
    lag_trials: float = 1.0  # as in `BinLayout`
    further: QuestionTables | None = None  # those of the further questions

    def __post_init__(self) -> None:
        rows = np.reshape(self.blocks, (-1, 4))
        object.__setattr__(self, "blocks", frozen(rows[np.lexsort(rows.T[::-1])], np.int64))

    @classmethod
    def of_table(cls, neither: int, only_a: int, only_b: int, both: int) -> "Coincidences":
        """One block that holds all pulses."""
        pulses = neither + only_a + only_b + both
        return cls(np.array([[pulses, only_a + both, only_b + both, 1]]), int(both))

    @property
    def pulses(self) -> int:
        return int(self.blocks[:, 0] @ self.blocks[:, 3])

    @property
    def table(self) -> tuple[int, int, int, int]:
        """Neither, only A, only B, both: summed over the blocks."""
        pulses, a, b = (self.blocks[:, 3] @ self.blocks[:, :3]).tolist()
        return pulses - a - b + self.both, a - self.both, b - self.both, self.both

    def __add__(self, other: "Coincidences") -> "Coincidences":
        rows = np.concatenate([self.blocks, other.blocks])
        margins, index = np.unique(rows[:, :3], axis=0, return_inverse=True)
        repeats = np.zeros(len(margins), np.int64)
        np.add.at(repeats, index.ravel(), rows[:, 3])
        neighbours = None
        if self.neighbours or other.neighbours:
            same, a_later, b_later = np.add(
                self.neighbours or (self.both, 0, 0), other.neighbours or (other.both, 0, 0)
            ).tolist()
            neighbours = same, a_later, b_later
        blocks = np.column_stack([margins, repeats])
        is_misaligned = self.is_misaligned or other.is_misaligned
        unfinished = self.both_unfinished + other.both_unfinished
        both, trials = self.both + other.both, max(self.lag_trials, other.lag_trials)
        further = sum_if_known(self.further, other.further)
        return Coincidences(blocks, both, neighbours, is_misaligned, unfinished, trials, further)
