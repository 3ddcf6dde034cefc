"""The verdict: classical light cannot anticorrelate two detectors that start a pulse alive.

docs/verdict.md gives the argument, and what is proved, tested and assumed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Integers
from reconstruction.base.errors import InputError, check_alpha
from reconstruction.base.wording import number
from reconstruction.records.click_counts import ClickCounts, Tallies, pattern_sides
from reconstruction.records.coincidences import BLOCK_PULSES, Coincidences
from reconstruction.statistics.inversion import NO_PULSES
from reconstruction.statistics.runs import distinct_runs
from reconstruction.verdicts.checks import admitted
from reconstruction.verdicts.checks.between_pulses import side_peak_p
from reconstruction.verdicts.checks.checklist import Rule, grades_without_times, untested
from reconstruction.verdicts.checks.control import Control
from reconstruction.verdicts.checks.weighing import Pairs
from reconstruction.verdicts.exact_tails import (
    SMALLEST_P,
    anytime_p_value,
    lower_tail,
    tables_are_within,
    tail_is_within,
    total_moments,
)
from reconstruction.verdicts.verdict import DEFAULT_ALPHA, Result, Verdict, faults_in

# What no check can settle in every case.
_ASSUMED = (
    "the light divides between the detectors in a fixed ratio",
    "no dead time is shared between the detectors' channels",
)
_ASSUMED_OF_TAGS = (
    "the detectors' spans hold the same pulse, with all its light and cross-talk",
    "no steady light in the windows interferes in the loops or paralyses a detector",
)
_ASSUMED_OF_PATTERNS = (
    "the ratio stays the same over the whole run",
    "the detectors keep no memory from one pulse to the next",
    "nothing outside the windows blinds a detector",
)
_ASSUMED_OF_HERALDS = ("the signal's clicks do not fire the herald",)
_AND_GATE = 0.75  # the g2 of steady laser light, if three pulses of equal length must overlap
_ANY_CLICKS = "whether any click on one side goes with any on the other"


def _tables(counts: ClickCounts) -> Coincidences | str:
    """The tables to test, or why there are none."""
    if not counts.pulses:
        return NO_PULSES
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
    cell = pattern_sides(tuple(counts.detectors))
    tables = (run.patterns @ (cell[:, None] == np.arange(4)) for run in distinct_runs(counts))
    return reduce(add, (Coincidences.of_table(*table) for table in tables))


def _why_uninformative(tables: Coincidences) -> str | None:
    neither, only_a, only_b, both = tables.table
    if not tables.pulses:
        return "no pulse found all detectors alive; attenuate the light"
    among = f"of the {tables.pulses:,} pulses that found all detectors alive"
    if not min(only_a, only_b) + both:
        return f"one side clicked in none {among}; check the bins, or use more light or pulses"
    if not min(only_a, only_b) + neither:
        return f"one side clicked in each {among}; attenuate the light"
    return None


def _anytime_p_value(counts: ClickCounts, tables: Coincidences) -> float | None:
    """From the blocks that are complete, since one that still grows would be judged many times."""
    if counts.click_pairs is None:
        return None
    whole = tables.blocks[tables.blocks[:, 0] == BLOCK_PULSES]
    p_value = anytime_p_value(whole, tables.both - tables.both_unfinished) if len(whole) else 1.0
    return min(p_value * tables.lag_trials, 1.0)


def check_herald_crosstalk(share: float | None) -> None:
    if share is not None and not 0 <= share <= 1:
        raise InputError(f"--herald-crosstalk must lie in [0, 1], got {share}; write 0.5% as 0.005")


def _p_value(counts: ClickCounts, tables: Coincidences) -> tuple[float, str]:
    """Of the whole run, and what was seen."""
    p_value, (mean, variance) = lower_tail(tables.blocks, tables.both), total_moments(tables.blocks)
    seen = f"both sides clicked in {tables.both:,} of {tables.pulses:,} usable pulses"
    if counts.heralds and not counts.timed and not counts.heralds.is_pulsed:  # a table of counters
        gated = Pairs(tables.both, mean, variance).expecting(_AND_GATE)
        p_value, mean = max(p_value, float(gated.shortfall_p())), gated.mean
        seen += " of a counter, whose gates may miss a quarter of them"
    if not admitted.untestable(counts.doubts) and (side_p := side_peak_p(counts)) < p_value:
        assert counts.click_pairs and counts.click_pairs.sides
        pairs = counts.click_pairs.sides.pairs
        return max(side_p, SMALLEST_P), (
            f"the source blinks within a few pulses; both sides clicked in {pairs[0, 0, 1]:,} "
            f"pulses, where classical light with these side peaks would give "
            f"{min(pairs[1, 0, 1], pairs[1, 1, 0]):,} or more"
        )
    return p_value, f"{seen}, where classical light would give {mean:,.1f} or more"


@explains_arguments
def judge(
    counts: ClickCounts,
    *,
    alpha: float = DEFAULT_ALPHA,
    anytime: bool = False,
    control: ClickCounts | None = None,
    herald_crosstalk: float | None = None,
) -> Verdict:
    """Test, exactly and without calibration, for fewer coincidences than chance would give.

    The result is `nonclassical` only if no class of pairs and no lag contradicts that.

    Args:
        counts: The `ClickCounts` of one measurement.
        alpha: The largest chance that classical light is called nonclassical.
        anytime: Pass True if you ask again and again while a run goes on. The `anytime_p_value`
            then decides.
        control: The counts of laser light down the same path, by the same plan. The signal must
            then lack more coincidences than they do.
        herald_crosstalk: The largest share of the signal's clicks that may fire the herald. None
            takes it from the control, or else allows for 5%.

    Returns:
        A `Verdict`: "nonclassical", "no evidence" or "cannot tell", with its reason and checks.

    Example:
        >>> setup = load_setup("paper-8").with_light(Source.fock(1))
        >>> counts = count_clicks(simulate(setup, 1e4, seed=1), setup.layout)
        >>> judge(counts) == "nonclassical"
        True
    """
    check_alpha(alpha)
    check_herald_crosstalk(herald_crosstalk)
    if anytime and control:
        raise InputError(
            "a control's test holds for runs of a fixed length; leave out anytime=True"
        )
    if anytime and counts.click_pairs is None:
        raise InputError("anytime=True needs counts from time tags, which keep the pulses' order")
    tables = _tables(counts)
    failed = admitted.failed(counts.doubts)
    if failed and len(set(counts.detectors or ())) != 1:
        faults = faults_in(failed)
        return Verdict("cannot tell", None, faults, checks=untested("tags are missing", failed))
    if isinstance(tables, str):
        return Verdict("cannot tell", None, tables, checks=untested(tables, failed))
    if problem := _why_uninformative(tables):
        return Verdict("cannot tell", None, problem, checks=untested(problem, failed))
    (own_p, reason), anytime_p = _p_value(counts, tables), _anytime_p_value(counts, tables)
    if tables.lag_trials > 1:
        reason += f" (p pays a factor of {number(tables.lag_trials)} for the search of the lags)"
    laser = None if control is None else Control(control, counts, tables)
    p_value = own_p = min(own_p * tables.lag_trials, 1.0)
    if laser and (not laser.mismatch or laser.suspicions()[0].stands(alpha)):
        p_value, anytime_p = max(own_p, min(laser.p_value * tables.lag_trials, 1.0)), None
    deciding_p = anytime_p if anytime and anytime_p else p_value
    rule = Rule(counts, tables, deciding_p, alpha, laser, herald_crosstalk)
    assumes = _ASSUMED + (_ASSUMED_OF_TAGS if counts.timed else _ASSUMED_OF_PATTERNS)
    assumes += _ASSUMED_OF_HERALDS * bool(counts.heralds) + admitted.assumed(counts.doubts)
    found = Verdict(
        "no evidence",
        p_value,
        reason,
        assumes,
        rule.checks(),
        anytime_p,
        robust_p_value=max(rule.robust_p_value, p_value),
        question=_ANY_CLICKS,
        herald_crosstalk_needed=rule.herald.needed if rule.herald else None,
    )
    faults = faults_in(found.checks)
    if deciding_p <= alpha and faults:
        reason = f"{reason}, but {faults}"
        return replace(
            found, result="cannot tell", p_value=None, reason=reason, anytime_p_value=None
        )
    if deciding_p <= alpha:
        return replace(found, result="nonclassical", apparatus=rule.apparatus())
    if own_p <= alpha < p_value:
        reason += "; but the control does not show that laser light would lack fewer"
    elif tables.both < total_moments(tables.blocks)[0]:
        reason += "; the shortfall is within chance"
    # A run that has not passed its checks must not pass for certified by its other p-value.
    anytime_p = anytime_p and max(anytime_p, 0 if anytime else p_value)
    return replace(
        found, reason=reason + f". Besides, {faults}" * bool(faults), anytime_p_value=anytime_p
    )


def plain_result(counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA) -> Result:
    """The exact test alone, with none of the checks. Sweeps use it to show what they prevent."""
    check_alpha(alpha)
    tables = _tables(counts)
    if isinstance(tables, str) or _why_uninformative(tables):
        return "cannot tell"
    alarms = tail_is_within(tables.blocks, tables.both, alpha / tables.lag_trials)
    return "nonclassical" if alarms else "no evidence"


def _alarmed(counts: ClickCounts, alpha: float, control: ClickCounts | None) -> Verdict | Result:
    """The rule can only withhold a certificate, so it waits for an alarm."""
    plain = plain_result(counts, alpha=alpha)
    if counts.doubts or plain == "nonclassical" or side_peak_p(counts) <= alpha:
        return judge(counts, alpha=alpha, control=control)
    return plain


def result_of(
    counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA, control: ClickCounts | None = None
) -> Result:
    """`judge(counts).result`, which for classical light is much quicker."""
    found = _alarmed(counts, alpha, control)
    return found.result if isinstance(found, Verdict) else found


def robust_result(
    counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA, control: ClickCounts | None = None
) -> Result:
    """The same in the second grade: a certificate needs `robust_p_value` within alpha too."""
    if not isinstance(found := _alarmed(counts, alpha, control), Verdict):
        return found
    is_weak = found.is_nonclassical and (found.robust_p_value or 1) > alpha
    return "no evidence" if is_weak else found.result


@explains_arguments
def certifies(counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA) -> bool:
    """Whether `judge` says `nonclassical`. For classical light it is much quicker.

    Args:
        counts: The `ClickCounts` of one measurement.
        alpha: The largest chance that classical light is called nonclassical.
    """
    return result_of(counts, alpha=alpha) == "nonclassical"


def results_of(
    tables: Integers,
    counts_of: Callable[[int], ClickCounts],
    patterns_of: Callable[[Integers], Integers] | None = None,
    *,
    alpha: float = DEFAULT_ALPHA,
    decide: Callable[..., Result] = result_of,
) -> NDArray[np.str_]:
    """`judge` for many repeats of one experiment, each with a single table and no time tags.

    A row of `tables` is (neither, only A, only B, both). `counts_of(row)` gives all its counts, and
    `patterns_of(rows)` the counts of the patterns, unless each side has just one bin. The repeats are
    sorted into the few kinds that `judge` tells apart, and it judges one of each.
    """
    neither, only_a, only_b, both = tables.T
    is_informative = np.minimum(only_a, only_b) + np.minimum(neither, both) > 0
    alarms, grades = tables_are_within(tables, alpha), np.zeros((2, len(tables)), bool)
    if patterns_of and len(rows := np.flatnonzero(alarms)):
        patterns = patterns_of(rows)
        pairs = Tallies.of_patterns(patterns).pairs
        grades[:, rows] = grades_without_times(patterns, pairs, counts_of(rows[0]), alpha)
    kinds = 8 * grades[1] + 4 * grades[0] + 2 * alarms + is_informative
    _, examples, kind_of = np.unique(kinds, return_index=True, return_inverse=True)
    return np.array([decide(counts_of(row), alpha=alpha) for row in examples])[kind_of]
