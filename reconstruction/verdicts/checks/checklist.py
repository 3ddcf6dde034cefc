"""The one rule, applied to all the evidence of a run.

A part of the evidence, such as a class of pairs or a lag, contradicts an alarm if its deficit is
clearly smaller than the rest and not significant by itself. The first grade needs no contradiction.
The second grade needs every main part to be significant by itself.
"""

import math
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtri, xlogy

from reconstruction.base.arrays import Booleans
from reconstruction.base.wording import number
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.coincidences import Coincidences
from reconstruction.verdicts.checks import admitted, causes
from reconstruction.verdicts.checks.between_pulses import LagPairs, lag_pairs
from reconstruction.verdicts.checks.classes import Classes, delay_reach
from reconstruction.verdicts.checks.control import Control
from reconstruction.verdicts.checks.deficits import Deficit
from reconstruction.verdicts.checks.of_herald import HeraldCrosstalk, ratio_by_herald
from reconstruction.verdicts.checks.weighing import Pairs, Suspicion, likeliest
from reconstruction.verdicts.checks.within_pulse import BinPairs
from reconstruction.verdicts.verdict import Check

CHECKS = tuple(causes.EXCLUDED)
_SHORT_PULSES = 0.25  # of the period: shorter delays leave room for a fault that outlasts them all
_POWER = 0.9  # for which the advice on a longer run is sized
_NO_TIMES = "it takes time tags"


class Rule:
    """`p_value` is that of the whole, and `weight` its question's share of alpha.

    `herald_crosstalk` is the most that the user allows for.
    """

    _deficit: Deficit | None = None  # of a further question

    def __init__(
        self,
        counts: ClickCounts,
        tables: Coincidences,
        p_value: float,
        alpha: float,
        control: Control | None = None,
        herald_crosstalk: float | None = None,
        weight: float = 1.0,
    ) -> None:
        self._trials = tables.lag_trials / weight
        self._counts, self._tables, self._p_value, self._alpha = counts, tables, p_value, alpha
        self._control, self._untimed = control, admitted.untestable(counts.doubts)
        self._lags = None if self._untimed else self._lag_pairs()
        self._bins = BinPairs.of(counts, self._lags.floor if self._lags else 1.0, self._deficit)
        self._classes: Classes | None = None
        if counts.click_pairs and counts.click_pairs.first_clicks:
            self._classes = Classes.of_tags(counts.click_pairs)
        elif counts.patterns is not None and counts.detectors:
            self._classes = Classes.of_patterns(counts.patterns, counts.detectors)
        if herald_crosstalk is None and control:
            herald_crosstalk = control.herald_crosstalk(alpha)
        self.herald: HeraldCrosstalk | None = None
        if counts.heralds:
            self.herald = HeraldCrosstalk(counts, tables, herald_crosstalk, alpha, self._deficit)

    def _lag_pairs(self) -> LagPairs | None:
        return lag_pairs(self._counts)

    def _below_neighbours_p(self, same: float, apart: list[float]) -> float:
        return max(float(Pairs(same, 1.0, 1.0).rarer_p(Pairs(n, 1.0, 1.0))) for n in apart)

    @property
    def depends_on_delay(self) -> bool:
        return bool(self._classes and self._classes.depends_on_delay)

    @property
    def _is_controlled(self) -> bool:
        """Whether a control that went through the same readout shows a smaller deficit."""
        return bool(self._control and not self._control.mismatch and self._p_value <= self._alpha)

    def _of_classes(self) -> list[Suspicion]:
        found = list(self._classes.suspicions()) if self._classes else []
        if self._classes and self._lags and (farthest := self._classes.farthest):
            found += self._lags.as_close(farthest)
        return [s for s in found if not (self._is_controlled and s.check == causes.SHARED)]

    def _of_lags(self) -> list[Suspicion]:
        if self._lags:
            return self._lags.suspicions(self._tables) + self._of_guard(self._lags)
        found = []
        if self._tables.is_misaligned:
            found.append(Suspicion(causes.CABLE, 0.0, 0.5, 1.0, lambda: causes.MISALIGNED))
        if self._tables.neighbours and not self._untimed:
            same, *apart = map(float, self._tables.neighbours)
            alike = "coincidences are no rarer than between neighbouring pulses, as under paralysis"
            waiver = self._below_neighbours_p(same, apart)
            found.append(Suspicion(causes.PARALYSIS, 0.5, 0.5, waiver, lambda: alike))
        return found

    def _of_guard(self, lags: LagPairs) -> list[Suspicion]:
        """A short guard biases the figures. A deficit that it causes shows at other lags too."""
        if self._p_value <= self._alpha:
            return []
        return [one._replace(waiver=1.0) for one in (*lags.short_guard(), self._bins.short_guard())]

    def _of_one_side(self) -> list[Suspicion]:
        by_herald = ratio_by_herald(self._counts, self._tables, self._deficit)
        return [*by_herald, *self._bins.changing_ratio.suspicions]

    @cached_property
    def _suspicions(self) -> list[Suspicion]:
        of_herald = self.herald.suspicions() if self.herald else []
        of_control = self._control.suspicions() if self._control else []
        return [
            *self._of_classes(),
            *self._of_lags(),
            *self._of_one_side(),
            *of_herald,
            *of_control,
        ]

    @cached_property
    def contradictions(self) -> list[Suspicion]:
        return [suspicion for suspicion in self._suspicions if suspicion.stands(self._alpha)]

    @cached_property
    def robust_p_value(self) -> float:
        """The largest p-value of all parts, which needs no correction (intersection-union test)."""
        parts = [s for s in self._suspicions if s.tested is not None or s.sign <= s.level]
        own = max((float(suspicion.waiver) for suspicion in parts), default=0)
        return min(max(self._p_value, own * self._trials), 1.0)

    @property
    def _times_longer(self) -> float:
        """How many times longer a run must be for its smallest part to show the whole's deficit."""
        whole = self._ratio_of_whole
        evidence_of_one = 1 - whole + xlogy(whole, whole)
        needed = (ndtri(self._alpha / self._trials) - ndtri(_POWER)) ** 2 / 2
        least = min((s.tested.mean for s in self._suspicions if s.tested), default=math.inf)
        return max(needed / max(least * evidence_of_one, 1e-9), 2)

    @property
    def _ratio_of_whole(self) -> float:
        if self._lags:
            return self._lags.deficit
        _, only_a, only_b, both = self._tables.table
        return both * self._tables.pulses / max((only_a + both) * (only_b + both), 1)

    @cached_property
    def _why_a_shared_fault_could_hide(self) -> str:
        """A fault that spares no class is out of the rule's reach."""
        counts, classes = self._counts, self._classes
        if self._is_controlled:
            return ""
        if not classes or not classes.has_delays:
            return "all pairs of clicks have the same delay, so a shared fault would spare none"
        reach_ns, is_bridged = math.inf, False
        if (evidence := counts.pairs_of_all_pulses) and evidence.first_clicks:
            reach_ns, close = self._lags.reach if self._lags else delay_reach(evidence)
            is_bridged = close.mean > 0 and not self._untimed
            is_short = reach_ns < _SHORT_PULSES * evidence.period_ps / 1000
            if is_short and counts.bins == len(evidence.layout.channels):
                return (
                    f"the delays between the clicks spread over only {reach_ns:.2g} ns, so a dead "
                    "time that the channels share for longer would look just like antibunching"
                )
        if self.depends_on_delay:
            return "the deficit falls with the delay, so a fault acts, and it may reach every delay"
        if not classes.nearest.seen and classes.outside.expecting(0.5).shortfall_p() < self._alpha:
            return "even dark counts seldom coincide, as when only the first tag is recorded"
        if not classes.nearest.seen and not is_bridged:
            return "no two clicks came close together, as with a dead time that outlasts the bins"
        return ""

    @cached_property
    def _out_of_reach(self) -> dict[str, str]:
        """The checks that a run of any length would leave untested, each with the reason."""
        reasons = {
            causes.SHARED: self._why_a_shared_fault_could_hide,
            causes.RATIO: self._bins.changing_ratio.not_testable,
            causes.STRAYS: "" if self._counts.click_pairs else _NO_TIMES,
        }
        if not self._lags:
            reasons |= dict.fromkeys(causes.BETWEEN_PULSES, _NO_TIMES) | self._untimed
        return {name: why for name, why in reasons.items() if why}

    def checks(self) -> tuple[Check, ...]:
        alarms, is_robust = self._p_value <= self._alpha, self.robust_p_value <= self._alpha
        cause = likeliest(self.contradictions, is_at_stake=alarms)
        waiting = f"it takes a run about {self._longer} as long" if alarms else "there is no alarm"
        if cause:
            waiting = "another check has failed"

        def check(name: str) -> Check:
            if cause and name == cause.check:
                return Check(name, "failed", cause.describe(), cause.finds_fault)
            if name == causes.HERALD and self.herald:
                return self.herald.check(is_excluded=alarms and not cause)
            if name == causes.CONTROL and self._control:
                return self._control.check(is_excluded=alarms and not cause)
            if (why := self._out_of_reach.get(name)) or not is_robust:
                return Check(name, "not testable", why or waiting, waits=not why)
            if name == causes.SHARED and self._is_controlled:
                return Check(name, "passed", "laser light lacks fewer coincidences on this readout")
            return Check(name, "passed", causes.EXCLUDED[name])

        extra = [causes.HERALD] * bool(self.herald) + [causes.CONTROL] * bool(self._control)
        return tuple(map(check, [*CHECKS, *extra]))

    @property
    def _longer(self) -> str:
        return f"{float(f'{self._times_longer:.1g}'):,.0f} times"

    def apparatus(self) -> str:
        """For a certificate: whether the apparatus is excluded, or else what would exclude it."""
        p_value, needs = f"robust p = {number(self.robust_p_value, 2)}", []
        if self.robust_p_value > self._alpha:
            needs.append(f"run about {self._longer} as long")
        if causes.SHARED in self._out_of_reach:
            better = "a matching control" if self._control else "a control run of laser light"
            needs.append(f"give {better} (--control)")
        if needs:
            return f"The apparatus is not excluded ({p_value}); {', and '.join(needs)}"
        but = ", apart from the checks that were not testable" * bool(self._out_of_reach)
        return f"The apparatus is excluded ({p_value}){but}"


def untested(why: str, failed: tuple[Check, ...]) -> tuple[Check, ...]:
    """Where there is no table to test. The `failed` checks are those of stated faults."""
    checks = {name: Check(name, "not testable", why) for name in CHECKS}
    return tuple((checks | {check.name: check for check in failed}).values())


def grades_of(found: list[Suspicion], alpha: float, weight: float) -> Booleans:
    """For many repeats at once: whether each is contradicted, and whether it is robust."""
    is_contradicted = np.logical_or.reduce([suspicion.stands(alpha) for suspicion in found])
    are_significant = [
        (s.waiver <= alpha * weight) | ((s.tested is None) & (s.sign > s.level)) for s in found
    ]
    return np.array([is_contradicted, ~is_contradicted & np.logical_and.reduce(are_significant)])


def plain_grades(patterns: Any, pairs: Any, like: ClickCounts, *levels: float) -> Booleans:
    """`grades_of` many repeats that have no time tags."""
    detectors = like.detectors or ()
    of_one_side = BinPairs(pairs, like.pulses, detectors).changing_ratio.suspicions
    return grades_of(
        [*Classes.of_patterns(patterns, detectors).suspicions(), *of_one_side], *levels
    )
