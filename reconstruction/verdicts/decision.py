"""The verdict: classical light cannot anticorrelate two detectors that start a pulse alive.

docs/verdict.md gives the argument, and what is proved, tested and assumed.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.special import betainc

from reconstruction.base.arrays import Integers
from reconstruction.base.errors import check_alpha
from reconstruction.records.click_counts import ClickCounts, pattern_bits
from reconstruction.records.coincidences import Coincidences, on_side_b
from reconstruction.statistics.inversion import NO_PULSES
from reconstruction.verdicts.exact_tails import (
    SMALLEST_P,
    lower_tail,
    tables_are_within,
    tail_is_within,
    total_moments,
)

DEFAULT_ALPHA = 0.00135  # one-sided 3σ
Result = Literal["nonclassical", "no evidence", "cannot tell"]

_ASSUMED = (
    "the light divides between the detectors in a fixed ratio",
    "no dead time is shared between the detectors' channels",
)
_ASSUMED_OF_TAGS = (
    "the guard is as long as the detectors' dead time and recovery",
    "the detectors' spans hold the same pulse, with all its light and cross-talk",
)
_ASSUMED_OF_PATTERNS = (
    "the detectors keep no memory from one pulse to the next",
    "nothing outside the windows blinds a detector",
)


@dataclass(frozen=True)
class Verdict:
    """Whether classical light can explain the counts, and on what that rests."""

    result: Result
    p_value: float | None
    reason: str
    assumes: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {**vars(self), "assumes": list(self.assumes)}

    def __repr__(self) -> str:
        p_value = "" if self.p_value is None else f" (p = {self.p_value:.3g})"
        if self.p_value == SMALLEST_P:
            p_value = p_value.replace("=", "≤")
        return f"{self.result}{p_value}: {self.reason}"


def _tables(counts: ClickCounts) -> Coincidences | str:
    """The tables to test, or why there are none."""
    if not counts.pulses:
        return NO_PULSES
    if counts.doubts:
        return (
            f"{min(counts.doubts).source} has a dead time shared between channels, which "
            "anticorrelates the detectors for any light; record each detector on an independent "
            "channel"
        )
    if counts.pairs is None:
        return (
            "a click histogram proves nothing about an unknown device, since laser light that "
            "reaches only one bin looks like a single photon; record time tags or click patterns"
        )
    if counts.detectors is None:
        return "it is not known which bins share a detector; give their number with --detectors"
    if len(set(counts.detectors)) < 2:
        return (
            "on one detector, dead time looks like antibunching; split the light onto two detectors"
        )
    if counts.coincidences is not None:
        return counts.coincidences
    if counts.timed or counts.patterns is None:
        return (
            "a detector still receives one pulse when the next begins; lower the repetition rate "
            "or shorten the loops"
        )
    bits, is_b = pattern_bits(counts.bins), on_side_b(counts.detectors)
    cell = bits[:, ~is_b].max(axis=1) + 2 * bits[:, is_b].max(axis=1)
    return Coincidences.of_table(*(counts.patterns @ (cell[:, None] == np.arange(4))))


def _neighbour_p_value(tables: Coincidences) -> float:
    """Are coincidences rarer within a pulse than between neighbouring pulses, in both orders?

    A paralysed detector passes the guard, and with fluctuating light it anticorrelates with the
    other. But paralysis comes from *earlier* light, so that deficit is deepest one pulse apart.
    """
    if tables.neighbours is None:
        return 0.0
    same, apart = tables.neighbours[0], min(tables.neighbours[1:])
    return float(betainc(apart, same + 1, 0.5)) if apart else 1.0


def _why_uninformative(tables: Coincidences) -> str | None:
    neither, only_a, only_b, both = tables.table
    if not tables.pulses:
        return (
            "no pulse found all detectors alive; attenuate the light or lower the repetition rate"
        )
    among = f"of the {tables.pulses:,} pulses that found all detectors alive"
    if not min(only_a, only_b) + both:
        return f"one side clicked in none {among}; check the bins, or use more light or pulses"
    if not min(only_a, only_b) + neither:
        return f"one side clicked in each {among}; attenuate the light"
    return None


def judge(counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA) -> Verdict:
    """Test, exactly and without calibration, for fewer coincidences than chance would give."""
    check_alpha(alpha)
    tables = _tables(counts)
    assumes = _ASSUMED + (_ASSUMED_OF_TAGS if counts.timed else _ASSUMED_OF_PATTERNS)
    if isinstance(tables, str):
        return Verdict("cannot tell", None, tables)
    if problem := _why_uninformative(tables):
        return Verdict("cannot tell", None, problem)
    p_value, expected = lower_tail(tables.blocks, tables.both), total_moments(tables.blocks)[0]
    seen = (
        f"both sides clicked in {tables.both:,} of {tables.pulses:,} usable pulses, where "
        f"classical light would give {expected:,.1f} or more"
    )
    if p_value > alpha:
        reason = seen if tables.both >= expected else f"{seen}; the shortfall is within chance"
        return Verdict("no evidence", p_value, reason, assumes)
    if tables.is_misaligned:
        reason = (
            f"{seen}, but the bins seem to pair different pulses, where a detector's memory could "
            "be the cause; shift them as the warning says"
        )
        return Verdict("cannot tell", None, reason)
    p_value = max(p_value, _neighbour_p_value(tables))
    if p_value > alpha:
        reason = (
            f"{seen}, but coincidences are not clearly rarer than between neighbouring pulses, so "
            "a paralysed detector could be the cause; take more pulses, or state the dead time "
            "with --guard-ns or --setup, or lower the repetition rate"
        )
        return Verdict("cannot tell", p_value, reason, assumes)
    return Verdict("nonclassical", p_value, seen, assumes)


def result_of(counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA) -> Result:
    """`judge(counts).result`, without computing a p-value that plainly exceeds alpha."""
    check_alpha(alpha)
    tables = _tables(counts)
    if (
        isinstance(tables, Coincidences)
        and not _why_uninformative(tables)
        and not tail_is_within(tables.blocks, tables.both, alpha)
    ):
        return "no evidence"
    return judge(counts, alpha=alpha).result


def plain_result(counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA) -> Result:
    """The exact test alone, with none of the checks. Sweeps use it to show what they prevent."""
    tables = _tables(replace(counts, doubts=frozenset()) if counts.doubts else counts)
    if isinstance(tables, str) or _why_uninformative(tables):
        return "cannot tell"
    return "nonclassical" if tail_is_within(tables.blocks, tables.both, alpha) else "no evidence"


def certifies(counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA) -> bool:
    """Whether `judge` says `nonclassical`. For classical light it is much quicker."""
    return result_of(counts, alpha=alpha) == "nonclassical"


def results_of(
    tables: Integers,
    counts_of: Callable[[int], ClickCounts],
    *,
    alpha: float = DEFAULT_ALPHA,
    decide: Callable[..., Result] = result_of,
) -> NDArray[np.str_]:
    """`judge` for many repeats of one experiment, each with a single table.

    A row of `tables` is (neither, only A, only B, both), and `counts_of(row)` gives all its counts.
    The repeats are sorted into the few kinds that `judge` tells apart, and it judges one of each.
    """
    neither, only_a, only_b, both = tables.T
    is_informative = np.minimum(only_a, only_b) + np.minimum(neither, both) > 0
    kinds = 2 * tables_are_within(tables, alpha) + is_informative
    _, examples, kind_of = np.unique(kinds, return_index=True, return_inverse=True)
    return np.array([decide(counts_of(row), alpha=alpha) for row in examples])[kind_of]
