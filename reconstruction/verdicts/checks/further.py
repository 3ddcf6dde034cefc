"""The one rule, where a further question gave the evidence. `deficits.py` explains the method."""

from functools import cached_property
from typing import Any

import numpy as np

from reconstruction.base.arrays import Booleans
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.click_pairs import LAGS, ClickPairs, by_lag
from reconstruction.records.coincidences import Coincidences
from reconstruction.records.sides import on_side_b
from reconstruction.verdicts.checks import causes
from reconstruction.verdicts.checks.between_pulses import LagPairs, dead_share
from reconstruction.verdicts.checks.checklist import Rule, grades_of
from reconstruction.verdicts.checks.deficits import Deficit, LogRatio, across_sides
from reconstruction.verdicts.checks.sorting import classes_of_bins
from reconstruction.verdicts.checks.weighing import DECISIVE, Pairs, Suspicion
from reconstruction.verdicts.checks.within_pulse import BinPairs


def _clicks_by_lag(evidence: ClickPairs) -> tuple[Pairs, Any, float]:
    """The pairs of clicks in the windows; each side's mean chance for a bin to click; and the
    factor by which a side's number of clicks scatters more than that of independent bins.

    Bright light makes both sides click in every pulse, so the sides' own table would show nothing.
    """
    is_b, lags, table = on_side_b(evidence.layout.detectors), evidence.side_lags, evidence.bins
    assert lags
    clicks = np.maximum(lags.clicks, 1) / max(lags.near_chances[0], 1)
    q, scatter = np.minimum(clicks / np.bincount(is_b), 1 - 1e-9), 1.0
    seen = np.append(lags.near[:0:-1, 1], lags.near[:, 0])
    if table:
        seen, excess = by_lag(table.pairs, ~is_b, is_b), table.pairs[0] - table.by_chance[0]
        own = [excess[np.ix_(side, side)].sum() for side in (~is_b, is_b)]
        scatter = float(np.prod(own / (table.chances[0] * clicks * (1 - q))))
    mean = lags.near_chances[np.abs(LAGS)] * clicks.prod()
    return Pairs(1.0 * seen, mean, mean * (1 - q).prod()), q, max(scatter, 1e-9)


class FurtherLagPairs(LagPairs):
    """The question's deficit must be deeper than what any other lag shows could make it."""

    def __init__(self, evidence: ClickPairs, deficit: Deficit) -> None:
        super().__init__(evidence)
        independent, self._bin_q, scatter = _clicks_by_lag(evidence)
        self._per_pair = 1 / (1 - self._bin_q).prod()  # from a ratio of pairs to one of odds
        self._spread = self.memory * scatter / self._per_pair
        self.pairs = independent._replace(variance=independent.mean * self._spread)
        self._deficit, self.tested = deficit, deficit.pairs

    @property
    def floor(self) -> float:
        return 1.0

    def _loss(self, pairs: Pairs) -> LogRatio:
        return LogRatio.of(pairs).times(-self._per_pair)

    @cached_property
    def unique_dip_p(self) -> float:
        others = self.pairs.at(LAGS != 0)
        seen, mean, _ = others
        noise = 2 * np.sqrt((seen + 1) * self._spread)
        peak = max(np.max((seen - noise) / np.maximum(mean, 1e-300)) - self.level, 0)
        beside_peak = max(1 - dead_share(self._bin_q) * peak, 1e-300)
        dip = self._loss(others._replace(seen=seen + noise)).value.max()
        explained = LogRatio(max(2 * dip, -np.log(beside_peak) * self._per_pair), 0.0)
        beyond_p = self._deficit.beyond_p
        return float(max(beyond_p(self._loss(others)).max(), beyond_p(explained)))

    @cached_property
    def _below_low_lags_p(self) -> float:
        return float(self._deficit.beyond_p(self._loss(self._low_lags)).max())

    @property
    def _as_main_part(self) -> Pairs:
        return self._deficit.worth(self._loss(self.same_pulse._replace(seen=self.same_pulse.mean)))

    def _bunched_in_blocks(self, tables: Coincidences) -> list[Suspicion]:
        """The stretches of a further question are too long for late cross-talk to matter."""
        return []

    def _close_waiver(self, farthest: Pairs, close: Pairs) -> tuple[float, Pairs]:
        loss = self._loss(close)
        return float(self._deficit.beyond_p(loss)), self._deficit.worth(loss)


def _of_bins(joint: Any, like: ClickCounts, deficit: Deficit) -> list[Suspicion]:
    detectors, layout = like.detectors or (), like.click_pairs.layout if like.click_pairs else None
    live = like.live or like
    table = across_sides(joint, live.pulses, on_side_b(detectors))
    return list(deficit.against_classes(table, classes_of_bins(detectors, layout), deficit.cells))


class FurtherRule(Rule):
    """A control does not stand in for the classes here, since the question weighs them unevenly."""

    def __init__(self, deficit: Deficit, *arguments: Any) -> None:
        self._deficit: Deficit = deficit
        super().__init__(*arguments)

    def _lag_pairs(self) -> LagPairs | None:
        evidence = self._counts.pairs_of_all_pulses
        return FurtherLagPairs(evidence, self._deficit) if evidence and evidence.sides else None

    @cached_property
    def _by_class(self) -> list[Suspicion]:
        counts = self._counts
        found = _of_bins((counts.live or counts).pairs, counts, self._deficit)
        if self._classes and len(set(counts.detectors or ())) == counts.bins:
            # In an array, only the times within the windows give the pairs different delays.
            timed = [one for one in self._classes.classes if one.check == causes.SHARED]
            found += self._deficit.against_classes(*self._classes.over_side_peaks(timed))
        return found

    def _of_classes(self) -> list[Suspicion]:
        return [*self._by_class, *(self._lags.as_close(self._deficit.pairs) if self._lags else [])]

    @property
    def depends_on_delay(self) -> bool:
        return any(s.check == causes.SHARED and s.sign < DECISIVE * s.level for s in self._by_class)

    def _below_neighbours_p(self, same: float, apart: list[float]) -> float:
        _, only_a, only_b, both = self._tables.table
        a, b, pulses = only_a + both, only_b + both, self._tables.pulses
        mean, odds = a * b / pulses, pulses**2 / max((pulses - a) * (pulses - b), 1)
        loss = LogRatio.of(Pairs(np.array(apart), mean, mean / odds)).times(-odds)
        return float(self._deficit.beyond_p(loss).max())

    @property
    def _ratio_of_whole(self) -> float:
        return float(self._deficit.odds_ratio)


def further_grades(pairs: Any, like: ClickCounts, deficit: Deficit, *levels: float) -> Booleans:
    """`grades_of` many repeats that have no time tags."""
    of_one_side = BinPairs(pairs, like.pulses, like.detectors or (), deficit=deficit).changing_ratio
    return grades_of([*_of_bins(pairs, like, deficit), *of_one_side.suspicions], *levels)
