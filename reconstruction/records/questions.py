"""The verdict's further questions: 2×2 tables that use the bins, where the plain one uses only sides.

Conditioned on the early bins, classical light is still classical in the late ones. And its two sides
are still not anticorrelated if each needs several clicks. Both hold among the *clean* pulses, which
pass the guard and have no tag in the span outside the windows.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.arrays import Integers, frozen
from reconstruction.base.compiling import inlined, loop
from reconstruction.records.equality import Record
from reconstruction.records.sides import on_side_b, slots_of

HERALD_STRATA = 8  # pulses with still more herald clicks share the last
LEFT_OUT = -1  # in place of a cell, for a pulse that a question does not keep
_THRESHOLDS = (2, 3, 4, 6, 9, 14)
Cells = NDArray[np.int32]


class Question(NamedTuple):
    """Keep the pulses with exactly `early_clicks` in the slots before the `cut`, and sort them into
    strata by that click's bin. A side has clicked if it has `least_clicks` after the cut."""

    cut: int
    early_clicks: int
    least_clicks: int


ANY_CLICKS = Question(0, 0, 1)


class Questionnaire(NamedTuple):
    """The further questions of one layout. Each of their strata is a row of the tables."""

    asked: Integers  # [question]: the fields of a `Question`
    first_rows: Integers  # of each question, and then the number of all rows
    slots: Integers  # of each bin. In an array, its detector's place on its side stands in.
    sides: Integers  # of each bin: 0 for A and 1 for B

    @property
    def questions(self) -> list[Question]:
        return [Question(*row) for row in self.asked.tolist()]

    @property
    def owners(self) -> Integers:
        """The question of each row."""
        return np.repeat(np.arange(len(self.asked)), np.diff(self.first_rows))


@lru_cache(maxsize=16)
def questionnaire(detectors: tuple[int, ...], by_herald: bool = False) -> Questionnaire:
    """It depends on the layout alone. If the pulses are sorted `by_herald` clicks, the plain
    question is asked once more.

    No question keeps an early click in an array. All its bins are simultaneous, so that click could
    be cross-talk from a side, which gives laser light an odds ratio of 3/4.
    """
    sides, slots = on_side_b(detectors).astype(np.int64), slots_of(detectors)
    has_delays = bool(slots.any())
    slots = slots if has_delays else slots_of(sides)
    size = min(int(slots[sides == side].max(initial=-1)) + 1 for side in (0, 1))
    cuts = sorted({-(-size // 2), -(-3 * size // 4), *[2] * (size > 4)} & set(range(1, size)))
    most = int(np.bincount(sides, minlength=2).min())
    asked = [ANY_CLICKS] * (by_herald and size > 0)
    asked += [Question(cut, early, 1) for early in range(1 + has_delays) for cut in cuts]
    asked += [Question(0, 0, least) for least in _THRESHOLDS if least <= most]
    rows = [len(detectors) if question.early_clicks else 1 for question in asked]
    return Questionnaire(
        np.array(asked, np.int64).reshape(-1, 3), np.cumsum([0, *rows]), slots, sides
    )


@inlined
def fill_cells(clicked: Integers, sheet: Questionnaire, cells: Cells) -> None:
    """For a pulse in which these bins clicked: 4·row + (A clicked) + 2·(B clicked), by question."""
    for question, row in enumerate(sheet.asked):
        cut, early_clicks, least = row[0], row[1], row[2]
        early = stratum = on_a = on_b = 0
        for j in clicked:
            if sheet.slots[j] < cut:
                early, stratum = early + 1, j
            else:
                on_a, on_b = on_a + 1 - sheet.sides[j], on_b + sheet.sides[j]
        cell = 4 * (sheet.first_rows[question] + stratum) + (on_a >= least) + 2 * (on_b >= least)
        cells[question] = cell if early == early_clicks else LEFT_OUT


@loop
def _fill_pattern_cells(sheet: Questionnaire, clicked: Integers, cells: Cells) -> None:
    for pattern in range(len(cells)):
        size = 0
        for j in range(len(clicked)):
            clicked[size] = j
            size += pattern >> j & 1
        fill_cells(clicked[:size], sheet, cells[pattern])


@lru_cache(maxsize=8)
def pattern_cells(detectors: tuple[int, ...], by_herald: bool = False) -> Cells:
    """`fill_cells` for every pattern."""
    sheet = questionnaire(detectors, by_herald)
    cells = np.empty((2 ** len(detectors), len(sheet.asked)), np.int32)
    _fill_pattern_cells(sheet, np.empty(len(detectors), np.int64), cells)
    return cells


@lru_cache(maxsize=8)
def _pattern_matrix(detectors: tuple[int, ...], by_herald: bool) -> Any:
    from scipy.sparse import csr_array

    cells, sheet = pattern_cells(detectors, by_herald), questionnaire(detectors, by_herald)
    kept = cells != LEFT_OUT
    entries = np.ones(kept.sum(), np.int64), (cells[kept], np.nonzero(kept)[0])
    return csr_array(entries, shape=(4 * sheet.first_rows[-1], len(cells)))


def margins_of(tables: Integers) -> Integers:
    """From (neither, only A, only B, both) to (pulses, A clicked, B clicked, both), on the last axis."""
    return tables @ np.array([[1, 0, 0, 0], [1, 1, 0, 0], [1, 0, 1, 0], [1, 1, 1, 1]])


@dataclass(frozen=True, eq=False)
class QuestionTables(Record):
    """A row of `blocks` is (pulses, A clicked, B clicked, both), of one stratum and one stretch of
    the run. A leading axis may hold separate experiments.

    `owners` gives each block's question, and `is_finished` whether a longer run would leave it as
    it is.
    """

    detectors: tuple[int, ...]
    by_herald: bool
    owners: Integers
    blocks: Integers
    is_finished: NDArray[np.bool_]

    def __post_init__(self) -> None:
        self._reorder(np.argsort(self.owners, kind="stable"))

    def _reorder(self, order: Integers) -> None:
        object.__setattr__(self, "blocks", frozen(self.blocks.take(order, axis=-2), np.int64))
        object.__setattr__(self, "owners", self.owners[order])
        object.__setattr__(self, "is_finished", self.is_finished[order])

    @classmethod
    def of_patterns(cls, patterns: Integers, detectors: tuple[int, ...]) -> "QuestionTables":
        """One block for each stratum, from the clean pulses' counts [..., herald stratum, pattern]."""
        *runs, strata, size = patterns.shape
        tables = (_pattern_matrix(detectors, strata > 1) @ patterns.reshape(-1, size).T).T
        owners = np.tile(questionnaire(detectors, strata > 1).owners, strata)
        blocks = margins_of(tables.reshape(*runs, len(owners), 4))
        return cls(detectors, strata > 1, owners, blocks, np.zeros(len(owners), bool))

    @property
    def sheet(self) -> Questionnaire:
        return questionnaire(self.detectors, self.by_herald)

    def of_runs(self, runs: Integers | int) -> "QuestionTables":
        return replace(self, blocks=self.blocks[runs])

    def __add__(self, other: "QuestionTables") -> "QuestionTables":
        names = "owners", "blocks", "is_finished"
        joined = {n: np.concatenate([getattr(self, n), getattr(other, n)]) for n in names}
        total = replace(self, **joined)  # type: ignore[arg-type]
        # A canonical order makes the sum commutative.
        total._reorder(np.lexsort([total.is_finished, *total.blocks.T, total.owners]))
        return total
