"""Which further questions are safe to ask of a run, and which gives the most evidence.

Each has a fixed share of alpha, its weight, so that p = min(p_q / weight_q) holds for all together
(weighted Bonferroni).
"""

import math
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.special import betaincinv, comb, logsumexp

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.records.questions import ANY_CLICKS, Question, QuestionTables, questionnaire
from reconstruction.records.sides import slots_of
from reconstruction.verdicts.checks.deficits import Deficit, odds_sums
from reconstruction.verdicts.checks.weighing import Pairs
from reconstruction.verdicts.exact_tails import best_questions, least_log_e_value, total_moments

PLAIN_QUESTION = -1  # in place of the number of a further one
_LEAST_KEPT = 0.5  # of the pairs in successive bins, that a detector must keep
_PARALYSIS_LEVEL = 1e-3  # the chance that one which keeps just so many is taken for paralysed


@lru_cache(maxsize=8)
def _successive(detectors: tuple[int, ...]) -> tuple[Integers, Integers, Booleans, Floats]:
    """The pairs of bins in successive slots; which are on one detector; and of those, on which."""
    slots, owners = slots_of(detectors), np.array(detectors)
    i, j = np.nonzero(np.equal.outer(slots + 1, slots))
    is_own = owners[i] == owners[j]
    return i, j, is_own, 1.0 * np.equal.outer(owners[i[is_own]], np.unique(owners[i[is_own]]))


def clicks_in_successive_bins(pairs: Any, detectors: tuple[int, ...]) -> Any:
    """Whether every detector clicks in successive bins, and not clearly less than two detectors do.

    Otherwise a paralysis may outlast the distance between bins, so that more light gives fewer
    clicks. Leading axes of `pairs` hold separate runs.
    """
    i, j, is_own, on_detector = _successive(detectors)
    if not is_own.any():
        return np.ones(pairs.shape[:-2], bool)
    singles = 1.0 * np.diagonal(pairs, axis1=-2, axis2=-1)
    seen, chance = 1.0 * pairs[..., i, j], singles[..., i] * singles[..., j]
    every = Pairs(seen, chance, chance)
    own, across = every.at((..., is_own)), every.summed(1.0 * ~is_own[:, None])
    is_rare = own.expecting(_LEAST_KEPT).rarer_p(across) < _PARALYSIS_LEVEL / is_own.sum()
    return np.all(own.seen @ on_detector > 0, axis=-1) & ~is_rare.any(axis=-1)


def _steepness(share: Any, bins: int, least: int) -> Any:
    """How fast the log odds of `least` clicks on a side rise with those of each of its bins.

    The side has so many clicks in this `share` of the pulses. For weak light it is `least`.
    """
    share = np.clip(share, 1e-12, 1 - 1e-9)
    q = betaincinv(least, bins - least + 1, share)
    just_enough = comb(bins, least) * q**least * (1 - q) ** (bins - least)
    return least * (1 - q) * just_enough / (share * (1 - share))


@lru_cache(maxsize=16)
def weights_of(detectors: tuple[int, ...], by_herald: bool = False) -> tuple[float, Floats]:
    """The plain question's share of alpha, and those of the further ones.

    The plain one has half, which it shares with its form for a second arm.
    """
    asked = questionnaire(detectors, by_herald).questions
    is_plain = np.array([question == ANY_CLICKS for question in asked], bool)
    plain = (1.0 if is_plain.all() else 0.5) / (1 + int(is_plain.sum()))
    return plain, np.where(is_plain, plain, 0.5 / max((~is_plain).sum(), 1))


class Answers:
    """The further questions of one run, or of many with a leading axis.

    `pairs()` gives the coincidences of the bins, as in `ClickCounts`.
    """

    def __init__(self, tables: QuestionTables, pairs: Callable[[], Any]) -> None:
        self._tables, self._pairs, self.questions = tables, pairs, tables.sheet.questions
        self._firsts = tables.owners.searchsorted(np.arange(len(self.questions) + 1))
        self.plain_weight, self.weights = weights_of(tables.detectors, tables.by_herald)

    def safe_weights(self) -> Floats:
        is_always_safe = np.array([q[1:] == ANY_CLICKS[1:] for q in self.questions], bool)
        recovers = clicks_in_successive_bins(self._pairs(), self._tables.detectors)
        return self.weights * (is_always_safe | np.reshape(recovers, (-1, 1)))

    def best(self, limit: Any) -> tuple[Floats, Integers]:
        """For each run, the least p-value over its weight that is below `limit`, and its question."""
        blocks = np.array(self._tables.blocks, ndmin=3, order="C")

        def search(weights: Floats) -> tuple[Floats, Integers]:
            least, best = np.full(len(blocks), limit, float), np.full(len(blocks), PLAIN_QUESTION)
            best_questions(blocks, self._firsts, weights, least, best)
            return least, best

        least, best = search(np.tile(self.weights, (len(blocks), 1)))
        is_all_plain = np.all(best == PLAIN_QUESTION)  # then nothing needs to be shown safe
        return (least, best) if is_all_plain else search(self.safe_weights())

    def _blocks_of(self, number: int) -> Integers:
        return self._tables.blocks[..., self._firsts[number] : self._firsts[number + 1], :]

    def log_e_value(self, of_plain: float) -> float:
        """The weighted mean of all questions' e-values, from the finished blocks of one run."""
        logs, tables = [of_plain], self._tables
        for number in range(len(self.questions)):
            blocks = tables.blocks[(tables.owners == number) & tables.is_finished]
            both, blocks[:, 3] = int(blocks[:, 3].sum()), 1
            mean, variance = total_moments(blocks)
            logs.append(least_log_e_value(mean, variance, both))
        return float(logsumexp(logs, b=[self.plain_weight, *self.safe_weights()[0]]))

    def deficit(self, number: int) -> Deficit:
        question, sheet = self.questions[number], self._tables.sheet
        pulses, a, b, both = np.moveaxis(1.0 * self._blocks_of(number), -1, 0)
        is_late = sheet.slots >= question.cut
        late = [is_late[sheet.sides == side] for side in (0, 1)]
        leverage = math.prod(
            _steepness(own.sum(-1) / pulses.sum(-1), int(bins.sum()), question.least_clicks)
            for own, bins in zip((a, b), late, strict=True)
        )
        sums = Pairs(*(part.sum(-1) for part in odds_sums(pulses, a, b, both)))
        return Deficit(sums, leverage, np.outer(*late))

    def in_words(self, number: int) -> str:
        question, tables = self.questions[number], self._tables
        has_delays = len(set(tables.detectors)) < len(tables.detectors)
        return (
            in_words(question, has_delays) + ", for each number of herald clicks" * tables.by_herald
        )

    def what_was_seen(self, number: int) -> str:
        blocks = self._blocks_of(number).copy()
        (pulses, *_, both), blocks[:, 3] = blocks.sum(axis=0).tolist(), 1
        return (
            f"asked {self.in_words(number)}, both sides did so in {both:,} of {pulses:,} usable "
            f"pulses, where classical light would give {total_moments(blocks)[0]:,.1f} or more"
        )


def in_words(question: Question, has_delays: bool = True) -> str:
    cut, early, least = question
    if not cut:
        clicks = "any click on one side goes with any" if least == 1 else ""
        return f"whether {clicks or f'{least} or more clicks on one side go with as many'} on the other"
    unit = "time slot" if has_delays else "detector"
    first = f"the first {unit}" if cut == 1 else f"the first {cut} {unit}s"
    before = f"{'exactly one click' if early else 'no click'} in {first}"
    if has_delays:
        return f"whether the sides click together after {before}"
    return f"whether the sides click together in pulses with {before} of each"
