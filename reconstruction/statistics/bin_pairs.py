"""Pairs of clicks within a pulse, on different detectors and on the same one.

Light gives both kinds the same g2, but for saturation. Afterpulses and dead time change only the
second kind.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import expit, kl_div, logit

from reconstruction.base.arrays import Booleans
from reconstruction.base.estimate import Estimate
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.higher_orders import chances_of_tuples
from reconstruction.statistics.runs import distinct_runs, mean_clicks
from reconstruction.statistics.significance import CLEAR_SIGMAS


def has_two_detectors(counts: ClickCounts) -> bool:
    return counts.pairs is not None and len(set(counts.detectors or ())) > 1


def pairs_among(run: ClickCounts, where: Booleans) -> tuple[float, float]:
    """The coincidences of the pairs of bins in `where[i, j]`, and how many chance would give."""
    assert run.pairs is not None
    singles = 1.0 * run.pairs.diagonal()
    return float(np.sum(1.0 * run.pairs * where)), singles @ where @ singles / run.pulses


def pairs_of_run(run: ClickCounts) -> tuple[float, float]:
    """The coincidences on which g2 rests, and how many chance would give."""
    if run.pairs is None:
        k, q = np.arange(run.bins + 1.0), np.full(run.bins, mean_clicks(run) / run.bins)
        return run.clicks @ (k * (k - 1)) / 2, chances_of_tuples(q)[2] * run.pulses
    groups = np.array(run.detectors if has_two_detectors(run) else range(run.bins))
    return pairs_among(run, np.less.outer(groups, groups))


def pairs_across(counts: ClickCounts) -> tuple[float, float]:
    """The same for a sum of runs, each with its own chance."""
    seen, by_chance = np.sum([pairs_of_run(run) for run in distinct_runs(counts)], axis=0).tolist()
    return seen, by_chance


def _exposure(counts: ClickCounts, where: Booleans) -> float:
    """−ln(1 − q) of a typical bin of these pairs: the photons that laser light would bring it."""
    assert counts.pairs is not None
    q = counts.pairs.diagonal() / (counts.pulses + 1)
    return float(np.average(-np.log1p(-q), weights=q * ((where | where.T) @ q)))


class Memory(NamedTuple):
    """How the pairs on one detector compare with those on different ones."""

    same: float  # the coincidences, and those by chance
    same_by_chance: float
    across: float
    across_by_chance: float
    exposure_gap: float = 0.0  # between the bins of the two kinds of pairs

    @classmethod
    def of(cls, counts: ClickCounts) -> "Memory | None":
        """None unless both kinds of pairs can occur."""
        if not has_two_detectors(counts) or not counts.pulses:
            return None
        detectors = np.array(counts.detectors)
        is_same = np.triu(np.equal.outer(detectors, detectors), 1)
        same = np.sum([pairs_among(run, is_same) for run in distinct_runs(counts)], axis=0)
        found = cls(float(same[0]), float(same[1]), *pairs_across(counts))
        if not (found.same_by_chance and found.across_by_chance):
            return None
        is_across = np.less.outer(detectors, detectors)
        gap = abs(_exposure(counts, is_same) - _exposure(counts, is_across))
        return found._replace(exposure_gap=gap)

    @property
    def _share(self) -> float:
        return self.same_by_chance / (self.same_by_chance + self.across_by_chance)

    @property
    def is_raised(self) -> bool:
        return self.same > self._share * (self.same + self.across)

    @property
    def is_clear(self) -> bool:
        """By the likelihood ratio, for a binomial split of all pairs between the two kinds.

        Stronger bins saturate more. For thermal light, ln g2 falls by g2 − 1 for each unit of
        exposure. Twice that is allowed for, so that unequal bins do not pass for dead time.
        """
        seen = np.array([self.same, self.across])
        leeway = 2 * self.exposure_gap * min(abs(self.across / self.across_by_chance - 1), 1)
        bounds = expit(logit(self._share) + np.array([-leeway, leeway]))
        share = np.clip(self.same / max(seen.sum(), 1), *bounds)
        expected = seen.sum() * np.array([share, 1 - share])
        return bool(2 * kl_div(seen, expected).sum() > CLEAR_SIGMAS**2)

    @property
    def cause(self) -> str:
        return "afterpulses or a changing splitting ratio" if self.is_raised else "dead time"

    def variance_of_g2(self) -> float:
        """What a memory that is not yet clear may add to the squared error of g2 over all pairs."""
        of_all = (self.same + self.across) / (self.same_by_chance + self.across_by_chance)
        shift = of_all - self.across / self.across_by_chance
        return max(shift**2 - of_all * self._share / self.across_by_chance, 0)


def saturation_shift(counts: ClickCounts, g2: Estimate) -> float:
    """To first order in a bin's click chance q, saturation moves g2 by q·(g2² − g3), towards 1.

    g3 = g2·(2·g2 − 1) holds for Fock, laser and thermal light, and for all that lies between them.
    Below g2 = ½, three photons are taken to be absent.
    """
    q = mean_clicks(counts) / counts.bins
    if counts.pairs is not None:  # among unequal bins, the strong ones give most of the pairs
        singles = counts.pairs.diagonal() / counts.pulses
        q = singles @ singles / singles.sum()
    return q * math.fabs(g2.value**2 - max(g2.value * (2 * g2.value - 1), 0))
