"""The evidence of a run before any check: each question's p-value, and the one that gives the least."""

import math
from functools import cached_property
from typing import NamedTuple

from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.coincidences import BLOCK_PULSES, Coincidences
from reconstruction.records.questions import ANY_CLICKS
from reconstruction.verdicts.answers import PLAIN_QUESTION, Answers, in_words
from reconstruction.verdicts.checks import admitted
from reconstruction.verdicts.checks.between_pulses import side_peak_p
from reconstruction.verdicts.checks.deficits import Deficit
from reconstruction.verdicts.checks.weighing import Pairs
from reconstruction.verdicts.exact_tails import (
    SMALLEST_P,
    log_e_value,
    lower_tail,
    tail_is_within,
    total_moments,
)
from reconstruction.verdicts.tables import AND_GATE, is_from_gates


class Answer(NamedTuple):
    """What one question found."""

    p_value: float  # corrected for the other questions, and for a search of the lags
    weight: float  # its share of alpha
    question: str
    seen: str
    deficit: Deficit | None = None  # of a further question


class Evidence:
    def __init__(self, counts: ClickCounts, tables: Coincidences) -> None:
        self._counts, self._tables = counts, tables
        self._answers = Answers(tables.further, lambda: counts.pairs) if tables.further else None
        self._plain_weight = self._answers.plain_weight if self._answers else 1.0

    def _corrected(self, p_value: float, weight: float = 1.0) -> float:
        factor = self._tables.lag_trials / weight
        return min(p_value * factor, 1.0) if p_value > SMALLEST_P else SMALLEST_P

    def _plain_p(self) -> tuple[float, str]:
        counts, tables = self._counts, self._tables
        p_value = lower_tail(tables.blocks, tables.both)
        mean, variance = total_moments(tables.blocks)
        seen = f"both sides clicked in {tables.both:,} of {tables.pulses:,} usable pulses"
        if is_from_gates(counts):
            gated = Pairs(tables.both, mean, variance).expecting(AND_GATE)
            p_value, mean = max(p_value, float(gated.shortfall_p())), gated.mean
            seen += " of a counter, whose gates may miss a quarter of them"
        if not admitted.untestable(counts.doubts) and (side_p := side_peak_p(counts)) < p_value:
            assert counts.click_pairs and counts.click_pairs.sides
            pairs = counts.click_pairs.sides.pairs
            return side_p, (
                f"the source blinks within a few pulses; both sides clicked in {pairs[0, 0, 1]:,} "
                f"pulses, where classical light with these side peaks would give "
                f"{min(pairs[1, 0, 1], pairs[1, 1, 0]):,} or more"
            )
        return p_value, f"{seen}, where classical light would give {mean:,.1f} or more"

    @cached_property
    def plain(self) -> Answer:
        (p_value, seen), weight = self._plain_p(), self._plain_weight
        return Answer(self._corrected(p_value, weight), weight, in_words(ANY_CLICKS), seen)

    @cached_property
    def best(self) -> Answer:
        if not (answers := self._answers):
            return self.plain
        (least,), (number,) = answers.best(self.plain.p_value / self._tables.lag_trials)
        if number == PLAIN_QUESTION:
            return self.plain
        words = answers.in_words(number), answers.what_was_seen(number)
        return Answer(
            self._corrected(least), answers.weights[number], *words, answers.deficit(number)
        )

    def may_alarm(self, alpha: float) -> bool:
        """Whether any p-value could reach alpha. For classical light it is much quicker than they are."""
        tables, level = self._tables, alpha / self._tables.lag_trials
        return bool(
            tail_is_within(tables.blocks, tables.both, level * self._plain_weight)
            or (self._answers and self._answers.best(level)[1][0] != PLAIN_QUESTION)
            or side_peak_p(self._counts) <= alpha
        )

    @cached_property
    def anytime_p_value(self) -> float | None:
        """From the blocks that are complete, since one that still grows would be judged many times."""
        if self._counts.click_pairs is None:
            return None
        tables = self._tables
        whole = tables.blocks[tables.blocks[:, 0] == BLOCK_PULSES]
        log_e = log_e_value(whole, tables.both - tables.both_unfinished) if len(whole) else 0.0
        log_e = self._answers.log_e_value(log_e) if self._answers else log_e
        return self._corrected(math.exp(-max(log_e, 0)))
