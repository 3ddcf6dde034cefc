"""A control run: laser light down the same path, which shows what the readout alone takes away."""

from functools import cached_property

import numpy as np
from scipy.special import gammainccinv

from reconstruction.base.arrays import Booleans
from reconstruction.base.errors import InputError, check_kind
from reconstruction.base.wording import number
from reconstruction.records.click_counts import ClickCounts, pattern_sides
from reconstruction.records.click_pairs import LAGS, ClickPairs, by_lag
from reconstruction.records.coincidences import Coincidences
from reconstruction.records.first_clicks import SIDE_PEAKS
from reconstruction.records.sides import on_side_b
from reconstruction.verdicts.checks import causes
from reconstruction.verdicts.checks.deficits import Deficit, LogRatio, across_sides
from reconstruction.verdicts.checks.of_herald import signal_clicks
from reconstruction.verdicts.checks.weighing import Pairs, Suspicion
from reconstruction.verdicts.checks.within_pulse import BinPairs
from reconstruction.verdicts.exact_tails import lower_tail, zelen_p_value
from reconstruction.verdicts.verdict import Check

_MISMATCH_LEVEL = 1e-3  # at which each comparison rejects a control that matches
_TOLERANCE = 0.02  # smaller differences in brightness or bunching do not count
_LONGER = 1.2  # nor a spread of the arrival times that is less than so many times the signal's
_DEFICIT_LEVEL = 0.01  # at which the control itself counts as lacking coincidences


def _spread_ns(evidence: ClickPairs | None) -> tuple[float, float]:
    """The mean distance between the first clicks in one bin, and the width of a cell."""
    if not evidence or not evidence.first_clicks:
        return 0.0, 0.0
    cells, clicks = evidence.first_clicks.cells, 1.0 * evidence.first_clicks.clicks
    is_inside, times = cells["bin"] >= 0, (cells["start_ps"] + cells["stop_ps"]) / 2000
    weights = np.outer(clicks * is_inside, clicks) * np.equal.outer(cells["bin"], cells["bin"])
    spread = np.sum(weights * np.abs(np.subtract.outer(times, times))) / max(weights.sum(), 1)
    return float(spread), float(np.mean((cells["stop_ps"] - cells["start_ps"])[is_inside])) / 1000


def _stray_share(evidence: ClickPairs | None) -> float:
    return evidence.stray_tags / max(evidence.tags, 1) if evidence else 0.0


def _side_peaks(evidence: ClickPairs | None) -> Pairs:
    if not evidence or not evidence.sides:
        return Pairs(0.0, 0.0, 0.0)
    is_near = (np.abs(LAGS) <= SIDE_PEAKS) & (LAGS != 0)
    tables = evidence.sides.pairs, evidence.sides.by_chance
    seen, mean = (float(by_lag(table, [0], [1])[is_near].sum()) for table in tables)
    return Pairs(seen, mean, mean)


def _is_bunched(pairs: Pairs, level: float = 1.0) -> bool:
    allowed = pairs.expecting(max(level, 1) * (1 + _TOLERANCE))
    return bool(
        pairs.mean > 0 and 1 - allowed._replace(seen=pairs.seen - 1).shortfall_p() < _MISMATCH_LEVEL
    )


class Control:
    """It matches the signal if it is at least as bright on each side, no longer and no noisier."""

    def __init__(
        self,
        control: ClickCounts,
        signal: ClickCounts,
        tables: Coincidences,
        deficit: Deficit | None = None,
    ) -> None:
        check_kind(control, ClickCounts, "pass the control's ClickCounts, counted by the same plan")
        if control.detectors != signal.detectors:
            raise InputError(
                f"the control has {control.bins} bins on other detectors than the signal's "
                f"{signal.bins}; count both by the same plan"
            )
        self._counts, self._signal, self._of_signal = control, signal, tables
        self._deficit = deficit  # of a further question, if one gave the evidence
        if all_pulses := control.heralds and control.heralds.all_pulses:
            self._tables = Coincidences.of_table(*all_pulses.sides.tolist())
        elif control.coincidences:
            self._tables = control.coincidences
        elif control.patterns is not None and control.detectors:
            sides = np.bincount(pattern_sides(control.detectors), control.patterns, 4)
            self._tables = Coincidences.of_table(*sides.astype(np.int64).tolist())
        else:
            raise InputError("a control needs time tags or click patterns, not a histogram")

    @cached_property
    def p_value(self) -> float:
        """For the null hypothesis that the signal lacks no more coincidences than the control."""
        if self._deficit:
            return float(self._deficit.beyond_p(self.loss(self._deficit.cells)))
        signal, own = self._of_signal, self._tables
        return zelen_p_value(signal.blocks, signal.both, own.blocks, own.both)

    def loss(self, cells: Booleans | bool = True) -> LogRatio:
        """What the readout takes from the logarithm of the odds ratio, in these pairs of bins."""
        live, evidence = self._counts.live or self._counts, self._counts.pairs_of_all_pulses
        joint, pulses = live.pairs, live.pulses
        if self._counts.heralds and evidence and evidence.bins:
            joint, pulses = evidence.bins.pairs[0], int(evidence.bins.chances[0])
        table = across_sides(joint, pulses, on_side_b(self._counts.detectors or ()))
        return LogRatio.of(Pairs(*(np.sum(part * cells) for part in table))).times(-1)

    @cached_property
    def mismatch(self) -> str:
        """How the control differs from the signal in a way that could hide a fault."""
        for side, name in ((1, "A"), (2, "B")):
            own, signal = (
                Pairs(t.table[side] + t.both, t.pulses, t.pulses)
                for t in (self._tables, self._of_signal)
            )
            if not own.seen or own.expecting(1 - _TOLERANCE).rarer_p(signal) < _MISMATCH_LEVEL:
                share = own.seen / max(own.mean, 1) * signal.mean / signal.seen
                return f"side {name} clicks only {share:.0%} as often; make the laser brighter"
        evidence, of_signal = self._counts.pairs_of_all_pulses, self._signal.click_pairs
        if of_signal and not evidence:
            return "it has no time tags, which would show its length and its noise"
        (own_ns, cell_ns), (signal_ns, _) = _spread_ns(evidence), _spread_ns(of_signal)
        has_tail = _stray_share(evidence) > _stray_share(of_signal) + 5 * _TOLERANCE
        if own_ns > _LONGER * signal_ns + cell_ns / 4 or has_tail:
            return "its clicks are spread over a longer time; use shorter pulses"
        peaks = _side_peaks(None if self._signal.heralds else of_signal)
        is_noisy = _is_bunched(_side_peaks(evidence), peaks.seen / (peaks.mean or 1))
        if is_noisy or any(map(_is_bunched, BinPairs.of_all_pulses(self._counts).farthest())):
            return "its pulses differ in energy; steady the laser"
        return ""

    def herald_crosstalk(self, alpha: float) -> float | None:
        """An upper bound on the share of the signal's clicks that fire the herald."""
        control = self._counts
        if not control.heralds or not (found := control.heralds.all_pulses):
            return None
        if control.heralds.is_pulsed:
            heralded = control.heralds.sides[:, 1:].sum(axis=1)
        else:
            heralded = np.append(control.clicks[0], control.clicks[1:].sum())
        lit = found.sides[1:].sum() / max(found.sides.sum(), 1)
        most = (gammainccinv(heralded[1:].sum() + 1, alpha) - heralded.sum() * lit) / (
            1 - lit or 1e-9
        )
        return float(np.clip(most / max(signal_clicks(found, control.heralds).sum(), 1), 0, 1))

    def suspicions(self) -> list[Suspicion]:
        """A control that does not match excludes nothing, but it can still show a fault."""
        if not self.mismatch:
            return []
        text = (
            "laser light lacks coincidences on this readout too, and the control cannot show by "
            f"how much the signal would: {self.mismatch}"
        )
        sign = lower_tail(self._tables.blocks, self._tables.both)
        return [Suspicion(causes.CONTROL, sign, _DEFICIT_LEVEL, 1.0, lambda: text)]

    def check(self, *, is_excluded: bool) -> Check:
        if self.mismatch:
            return Check(causes.CONTROL, "not testable", f"it does not match: {self.mismatch}")
        if not is_excluded:
            return Check(causes.CONTROL, "not testable", "it matches, but there is no certificate")
        detail = f"it matches, and lacks fewer coincidences (p = {number(self.p_value, 2)})"
        return Check(causes.CONTROL, "passed", detail)
