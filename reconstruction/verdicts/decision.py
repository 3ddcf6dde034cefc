"""The verdict: classical light cannot anticorrelate two detectors that start a pulse alive.

docs/verdict.md gives the argument, and what is proved, tested and assumed.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from reconstruction.base.argument_errors import explains_arguments
from reconstruction.base.arrays import Booleans, Integers
from reconstruction.base.errors import InputError, check_alpha
from reconstruction.records.click_counts import ClickCounts, Tallies
from reconstruction.records.coincidences import Coincidences
from reconstruction.records.questions import QuestionTables
from reconstruction.verdicts.alarms import Answer, Evidence
from reconstruction.verdicts.answers import PLAIN_QUESTION, Answers
from reconstruction.verdicts.checks import admitted
from reconstruction.verdicts.checks.checklist import Rule, plain_grades, untested
from reconstruction.verdicts.checks.control import Control
from reconstruction.verdicts.checks.further import FurtherRule, further_grades
from reconstruction.verdicts.exact_tails import (
    SMALLEST_P,
    lower_tail,
    tables_are_within,
    tail_is_within,
    total_moments,
)
from reconstruction.verdicts.tables import tables_of, why_uninformative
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
    "nothing outside the windows keeps a detector dead",
)
_ASSUMED_OF_HERALDS = ("the signal's clicks do not fire the herald",)


def check_herald_crosstalk(share: float | None) -> None:
    if share is not None and not 0 <= share <= 1:
        raise InputError(f"--herald-crosstalk must lie in [0, 1], got {share}; write 0.5% as 0.005")


def _checked(
    answer: Answer,
    counts: ClickCounts,
    tables: Coincidences,
    *,
    alpha: float,
    anytime_p: float | None,
    anytime: bool,
    control: ClickCounts | None,
    herald_crosstalk: float | None,
) -> Verdict:
    """One question's answer, under the rule."""
    p_value, reason = answer.p_value, answer.seen
    if tables.lag_trials > 1:
        reason += " (p allows for the search of the cables' delays)"
    laser = None if control is None else Control(control, counts, tables, answer.deficit)
    if laser and (not laser.mismatch or laser.suspicions()[0].stands(alpha)):
        beyond_laser = min(laser.p_value * tables.lag_trials / answer.weight, 1.0)
        p_value, anytime_p = max(p_value, beyond_laser), None
    deciding_p = anytime_p if anytime and anytime_p else p_value
    terms = counts, tables, deciding_p, alpha, laser, herald_crosstalk, answer.weight
    rule = FurtherRule(answer.deficit, *terms) if answer.deficit else Rule(*terms)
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
        question=answer.question,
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
    if answer.p_value <= alpha < p_value:
        reason += "; but the control does not show that laser light would lack fewer"
    elif answer.deficit or tables.both < total_moments(tables.blocks)[0]:
        reason += "; the shortfall is within chance"
    # A run that has not passed its checks must not pass for certified by its other p-value.
    anytime_p = anytime_p and max(anytime_p, 0 if anytime else p_value)
    return replace(
        found, reason=reason + f". Besides, {faults}" * bool(faults), anytime_p_value=anytime_p
    )


def _is_robust(verdict: Verdict, alpha: float) -> bool:
    return verdict.is_nonclassical and (verdict.robust_p_value or 1) <= alpha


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
    tables = tables_of(counts)
    failed = admitted.failed(counts.doubts)
    if failed and len(set(counts.detectors or ())) != 1:
        faults = faults_in(failed)
        return Verdict("cannot tell", None, faults, checks=untested("tags are missing", failed))
    if isinstance(tables, str):
        return Verdict("cannot tell", None, tables, checks=untested(tables, failed))
    evidence = Evidence(counts, tables)
    plain, best = evidence.plain, evidence.best
    if best.p_value > alpha and (problem := why_uninformative(tables)):
        return Verdict("cannot tell", None, problem, checks=untested(problem, failed))
    checked = partial(
        _checked,
        counts=counts,
        tables=tables,
        alpha=alpha,
        anytime_p=evidence.anytime_p_value,
        anytime=anytime,
        control=control,
        herald_crosstalk=herald_crosstalk,
    )
    if best.p_value > alpha:  # without an alarm, report the familiar plain question
        return checked(plain._replace(p_value=best.p_value))
    found = checked(best)
    if best is not plain and plain.p_value <= alpha and not _is_robust(found, alpha):
        return other if _is_robust(other := checked(plain), alpha) else found
    return found


def plain_result(counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA) -> Result:
    """The plain question alone, with none of the checks. Sweeps use it to show what they prevent."""
    check_alpha(alpha)
    tables = tables_of(counts)
    if isinstance(tables, str) or why_uninformative(tables):
        return "cannot tell"
    alarms = tail_is_within(tables.blocks, tables.both, alpha / tables.lag_trials)
    return "nonclassical" if alarms else "no evidence"


def may_alarm(counts: ClickCounts, alpha: float) -> bool:
    """Whether the test could alarm. The checks can only withhold a certificate, so they wait for it."""
    tables = tables_of(counts)
    return not isinstance(tables, str) and Evidence(counts, tables).may_alarm(alpha)


def graded_results(
    counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA, control: ClickCounts | None = None
) -> tuple[Result, Result]:
    """`judge(counts).result`, which for classical light is much quicker, and the same in the second
    grade: there a certificate needs `robust_p_value` within alpha too."""
    check_alpha(alpha)
    if may_alarm(counts, alpha):
        found = judge(counts, alpha=alpha, control=control)
        is_weak = found.is_nonclassical and not _is_robust(found, alpha)
        return found.result, "no evidence" if is_weak else found.result
    tables = tables_of(counts)
    if isinstance(tables, str) or admitted.failed(counts.doubts) or why_uninformative(tables):
        return "cannot tell", "cannot tell"
    return "no evidence", "no evidence"


def result_of(
    counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA, control: ClickCounts | None = None
) -> Result:
    return graded_results(counts, alpha=alpha, control=control)[0]


@explains_arguments
def certifies(counts: ClickCounts, *, alpha: float = DEFAULT_ALPHA) -> bool:
    """Whether `judge` says `nonclassical`. For classical light it is much quicker.

    Args:
        counts: The `ClickCounts` of one measurement.
        alpha: The largest chance that classical light is called nonclassical.
    """
    return result_of(counts, alpha=alpha) == "nonclassical"


def _are_informative(tables: Integers) -> Booleans:
    neither, only_a, only_b, both = tables.T
    return np.greater(np.minimum(only_a, only_b) + np.minimum(neither, both), 0)


def plain_results(tables: Integers, alpha: float) -> NDArray[np.str_]:
    """`plain_result` for rows of (neither, only A, only B, both)."""
    found = np.where(tables_are_within(tables, alpha), "nonclassical", "no evidence")
    return np.where(_are_informative(tables), found, "cannot tell")


def results_of(
    tables: Integers,
    counts_of: Callable[[int], ClickCounts],
    patterns: Integers,
    further: QuestionTables,
    *,
    alpha: float = DEFAULT_ALPHA,
    decide: Callable[..., Any] = result_of,
) -> NDArray[np.str_]:
    """`judge` for many repeats of one experiment, each with a single table and no time tags.

    A row of `tables` is (neither, only A, only B, both). `counts_of(row)` gives all its counts.
    `patterns` and `further` have a row for each repeat too. The repeats
    are sorted into the few kinds that `judge` tells apart, and it judges one of each.
    """
    flags = [_are_informative(tables), *_grades(tables, patterns, further, counts_of(0), alpha)]
    kinds = 2 ** np.arange(len(flags)) @ np.array(flags)
    _, examples, kind_of = np.unique(kinds, return_index=True, return_inverse=True)
    return np.array([decide(counts_of(row), alpha=alpha) for row in examples])[kind_of]


def _grades(
    tables: Integers, patterns: Integers, further: QuestionTables, like: ClickCounts, alpha: float
) -> Booleans:
    """Whether each repeat alarms, is contradicted and is robust: by the plain question, and then by
    a further one that does better."""
    pairs: Callable[[], Any] = cache(lambda: Tallies.of_patterns(patterns).pairs)
    answers, grades = Answers(further, pairs), np.zeros((6, len(tables)), bool)
    weight, limits = answers.plain_weight, np.full(len(tables), alpha)
    grades[0] = tables_are_within(tables, alpha * weight)
    if len(rows := np.flatnonzero(grades[0])):
        grades[1:3, rows] = plain_grades(patterns[rows], pairs()[rows], like, alpha, weight)
    for row in np.flatnonzero(grades[0] & ~grades[2]):
        one = Coincidences.of_table(*tables[row])
        limits[row] = max(lower_tail(one.blocks, one.both) / weight, SMALLEST_P)
    _, best = answers.best(limits * ~grades[2])  # no question can better a robust certificate
    for question in set(best.tolist()) - {PLAIN_QUESTION}:
        rows, weight = np.flatnonzero(best == question), answers.weights[question]
        deficit = Answers(further.of_runs(rows), pairs).deficit(question)
        grades[3, rows] = True
        grades[4:, rows] = further_grades(pairs()[rows], like, deficit, alpha, weight)
    return grades
