"""The verdict: classical light cannot anticorrelate two detectors that start a pulse alive.

docs/verdict.md gives the argument, and what is proved, tested and assumed.
"""

from collections.abc import Callable
from functools import reduce
from operator import add

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Integers
from reconstruction.base.errors import InputError, check_alpha
from reconstruction.records.click_counts import ClickCounts, pattern_sides
from reconstruction.records.coincidences import BLOCK_PULSES, Coincidences
from reconstruction.statistics.inversion import NO_PULSES
from reconstruction.statistics.runs import distinct_runs
from reconstruction.verdicts.checks import admitted
from reconstruction.verdicts.checks.checklist import fail_without_times, run_checks, untested
from reconstruction.verdicts.exact_tails import (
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


@explains_arguments
def judge(counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA, anytime: bool = False) -> Verdict:
    """Test, exactly and without calibration, for fewer coincidences than chance would give.

    The result is `nonclassical` only if no check of the test's assumptions fails.

    Args:
        counts: The `ClickCounts` of one measurement.
        alpha: The largest chance that classical light is called nonclassical.
        anytime: Pass True if you ask again and again while a run goes on. The `anytime_p_value`
            then decides.

    Returns:
        A `Verdict`: "nonclassical", "no evidence" or "cannot tell", with its reason and checks.

    Example:
        >>> setup = load_setup("paper-8").with_light(Source.fock(1))
        >>> counts = count_clicks(simulate(setup, 1e4, seed=1), setup.layout)
        >>> judge(counts) == "nonclassical"
        True
    """
    check_alpha(alpha)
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
    p_value = min(lower_tail(tables.blocks, tables.both) * tables.lag_trials, 1.0)
    expected = total_moments(tables.blocks)[0]
    anytime_p = _anytime_p_value(counts, tables)
    alarms = (anytime_p if anytime and anytime_p else p_value) <= alpha
    checks = run_checks(counts, tables, alpha, is_at_stake=alarms)
    faults = faults_in(checks)
    assumes = _ASSUMED + (_ASSUMED_OF_TAGS if counts.timed else _ASSUMED_OF_PATTERNS)
    assumes += _ASSUMED_OF_HERALDS * bool(counts.heralds) + admitted.assumed(counts.doubts)
    reason = (
        f"both sides clicked in {tables.both:,} of {tables.pulses:,} usable pulses, where "
        f"classical light would give {expected:,.1f} or more"
    )
    if alarms and faults:
        return Verdict("cannot tell", None, f"{reason}, but {faults}", assumes, checks)
    if alarms:
        return Verdict("nonclassical", p_value, reason, assumes, checks, anytime_p)
    if tables.both < expected:
        reason += "; the shortfall is within chance"
    if faults:
        reason += f". Besides, {faults}"
    # A run that has not passed its checks must not pass for certified by its other p-value.
    anytime_p = anytime_p and max(anytime_p, 0 if anytime else p_value)
    return Verdict("no evidence", p_value, reason, assumes, checks, anytime_p)


def plain_result(counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA) -> Result:
    """The exact test alone, with none of the checks. Sweeps use it to show what they prevent."""
    check_alpha(alpha)
    tables = _tables(counts)
    if isinstance(tables, str) or _why_uninformative(tables):
        return "cannot tell"
    alarms = tail_is_within(tables.blocks, tables.both, alpha / tables.lag_trials)
    return "nonclassical" if alarms else "no evidence"


def result_of(counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA) -> Result:
    """`judge(counts).result`. Checks can only withhold a certificate, so they wait for an alarm."""
    if counts.doubts:
        return judge(counts, alpha=alpha).result
    plain = plain_result(counts, alpha=alpha)
    if plain != "nonclassical" or isinstance(tables := _tables(counts), str):
        return plain
    checks = run_checks(counts, tables, alpha, is_at_stake=True)
    return "cannot tell" if any(check.status == "failed" for check in checks) else plain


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
    pairs_of: Callable[[Integers], NDArray[np.floating]] | None = None,
    *,
    alpha: float = DEFAULT_ALPHA,
    decide: Callable[..., Result] = result_of,
) -> NDArray[np.str_]:
    """`judge` for many repeats of one experiment, each with a single table and no time tags.

    A row of `tables` is (neither, only A, only B, both). `counts_of(row)` gives all its counts, and
    `pairs_of(rows)` the coincidences of the bins, unless each side has just one. The repeats are
    sorted into the few kinds that `judge` tells apart, and it judges one of each.
    """
    neither, only_a, only_b, both = tables.T
    is_informative = np.minimum(only_a, only_b) + np.minimum(neither, both) > 0
    alarms, fails = tables_are_within(tables, alpha), np.zeros(len(tables), bool)
    if pairs_of and len(rows := np.flatnonzero(alarms)):
        fails[rows] = fail_without_times(pairs_of(rows), counts_of(rows[0]), alpha)
    kinds = 4 * fails + 2 * alarms + is_informative
    _, examples, kind_of = np.unique(kinds, return_index=True, return_inverse=True)
    return np.array([decide(counts_of(row), alpha=alpha) for row in examples])[kind_of]
