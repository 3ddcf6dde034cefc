"""Third stage, second half: which pulse each window belongs to.

Two windows hold the same pulse at the lag where their coincidences stand out. Two models compete. In
the first, each detector's bins lie within one period, and only cables differ. In the second, the
loops are longer than the period, and each bin has a lag of its own.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.evidence import CLOSE_CALL
from reconstruction.discovery.lags import LAG_PRICE, Standing

LONGEST_DELAY_PS = 5_000_000  # a kilometre of fibre or cable
Lags = dict[int, int]  # for some of a table's cells, by how many periods each is late
Group = list[Lags]  # cells that move together, in each of the forms that they may take


class Alignment(NamedTuple):
    lags: Lags  # of the cells that the coincidences have placed
    histogram: Integers  # of all pairs by lag, once they are moved
    trials: float  # the number of alignments that were searched

    @property
    def score(self) -> float:
        return Standing.of(self.histogram).at_zero


def pooled(table: Integers, first: Lags, second: Lags) -> Integers:
    """The histogram of the pairs between two sets of cells, once each is moved by its lag."""
    lags, total = np.arange(table.shape[2]), np.zeros(table.shape[2], np.int64)
    for i, own in first.items():
        for j, other in second.items():
            total += (
                table[i, j] if other == own else table[i, j].take(lags + other - own, mode="clip")
            )
    return total


def _outscores(score: float, simpler: float, price: float) -> bool:
    """A large score is noisy in itself, so a rival must also gain three σ, or a fifth of it."""
    return score > simpler + price + min(3 * math.sqrt(simpler), simpler / 5)


def _joined(table: Integers, forms: Group, group: Group) -> Lags | None:
    """The placed cells, in the best of their `forms`, and the group at its lag, if one is clear."""
    trials = []
    for placed, form in itertools.product(forms, group):
        lag, score = Standing.of(pooled(table, placed, form)).best
        trials.append((score, placed | {cell: own + lag for cell, own in form.items()}))
    best, price = max(trials, key=lambda trial: trial[0]), CLOSE_CALL + math.log(len(trials))
    if _outscores(best[0], trials[0][0], price) and best[0] > LAG_PRICE + price:
        return best[1]
    return trials[0][1] if trials[0][0] > LAG_PRICE else None


def _grown(table: Integers, groups: list[Group], is_anchored: bool) -> Alignment:
    """Start with the first group if it `is_anchored`, or else the brightest, and add one by one."""
    pairs = table.sum(axis=(1, 2))
    by_light = sorted(groups[is_anchored:], key=lambda group: -pairs[list(group[0])].sum())
    forms, *waiting = groups[:is_anchored] + by_light
    size, trials = 0, math.prod(map(len, groups)) * float(table.shape[2]) ** len(waiting)
    while len(waiting) != size:
        size = len(waiting)
        for group in list(waiting):
            if joined := _joined(table, forms, group):
                forms = [joined]
                waiting.remove(group)
    lags = dict.fromkeys(range(len(table)), 0) | forms[0]
    earlier = (pooled(table, {i: lags[i]}, {j: lags[j] for j in range(i)}) for i in lags)
    return Alignment(forms[0], sum(earlier, 0 * table[0, 0])[::-1], trials)


def _rotations(cells: list[int], most: int) -> Group:
    """A train may begin at any of its peaks. The ones before that then end the train before."""
    firsts = range(len(cells) if len(cells) <= most else 1)
    return [{cell: int(i < first) for i, cell in enumerate(cells)} for first in firsts]


def align(
    table: Integers, channels: Sequence[int], fixed: Sequence[int] = (), longest_train: int = 8
) -> Alignment:
    """The lags of the cells of a `pair_table`, which lie on these channels and are in order of time.

    The `fixed` cells stay where they are. Longer trains than `longest_train` keep their first peak.
    """
    anchor = [[dict.fromkeys(fixed, 0)]] if fixed else []
    free = [cell for cell in range(len(table)) if cell not in fixed]
    trains = [[i for i in free if channels[i] == c] for c in sorted({channels[i] for i in free})]
    cables = _grown(table, anchor + [_rotations(t, longest_train) for t in trains], bool(fixed))
    if len(trains) == len(free):
        return cables
    loops = _grown(table, anchor + [[{cell: 0}] for cell in free], bool(fixed))
    return loops if _outscores(loops.score, cables.score, LAG_PRICE) else cables
