"""The terms of the rule: pairs of clicks, and a part of the evidence that may contradict an alarm."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, gammaincc, ndtr

DECISIVE = 1e-4  # a sign is decisive where its p-value is this factor below its level
_NEARLY_POISSON, _NEARLY_NORMAL = 0.99, 1e6


class Pairs(NamedTuple):
    """Pairs of clicks as counted, and their mean and variance if the clicks were independent."""

    seen: Any
    mean: Any
    variance: Any

    def __add__(self, other: Any) -> "Pairs":
        return Pairs(*(mine + theirs for mine, theirs in zip(self, other, strict=True)))

    def at(self, index: Any) -> "Pairs":
        return Pairs(*(part[index] for part in self))

    def summed(self, weights: Any) -> "Pairs":
        """Over the last axis, with one column of weights for each sum."""
        return Pairs(self.seen @ weights, self.mean @ weights, self.variance @ (weights * weights))

    def expecting(self, factor: Any) -> "Pairs":
        return Pairs(self.seen, self.mean * factor, self.variance * factor)

    def shortfall_p(self) -> Any:
        """The chance of so few pairs, from the binomial law with this mean and variance.

        Where the variance is larger than that allows, a Poisson law is stretched to match.
        """
        seen, mean, variance = (np.asarray(part, np.float64) for part in self)
        with np.errstate(all="ignore"):
            spread = np.maximum(variance / mean, 1e-9)
            small = np.where(mean < _NEARLY_NORMAL, mean, np.nan)  # large ones would take long
            failures = np.maximum(small / (1 - spread) - seen, 1e-300)
            chance = np.where(
                spread > _NEARLY_POISSON,
                gammaincc(seen / spread + 1, small / spread),
                betainc(failures, seen + 1, np.where(spread > _NEARLY_POISSON, np.nan, spread)),
            )
            normal = ndtr((seen + 0.5 - mean) / np.sqrt(variance))
        chance = np.where(mean < _NEARLY_NORMAL, chance, normal)
        return np.where((mean > 0) & (chance >= 0), chance, 1.0)

    def rarer_p(self, other: "Pairs") -> Any:
        """The p-value that these pairs are rarer than the `other`, conditional on their sum."""
        total, mean = self.seen + other.seen, self.mean + other.mean
        with np.errstate(all="ignore"):
            share = self.mean / mean
            scatter = (1 - share) ** 2 * self.variance + share**2 * other.variance
            return Pairs(self.seen, total * share, scatter * total / mean).shortfall_p()


class Suspicion(NamedTuple):
    """A part of the evidence that a fault would spare. The p-values may hold a row for each run."""

    check: str  # the name of the fault that would explain it
    sign: Any  # the p-value of the difference between this part and the rest
    level: float  # the significance level for that
    waiver: Any  # the p-value of antibunching in the part by itself, which can clear it
    describe: Callable[[], str]  # the cause, and its remedy
    is_ambiguous: bool = False  # other effects show this sign too
    may_be_harmless: bool = False  # among them one that leaves the figures right
    tested: Pairs | None = None  # if it is a main part, which the second grade always asks

    def stands(self, alpha: float) -> Any:
        """Whether it contradicts an alarm."""
        return (self.sign <= self.level) & np.logical_not(self.waiver <= alpha)

    @property
    def vagueness(self) -> int:
        """0 for a decisive sign that only this fault gives, 1 for any other decisive one, else 2."""
        return int(self.is_ambiguous) if self.sign <= self.level * DECISIVE else 2

    @property
    def finds_fault(self) -> bool:
        return self.vagueness < 2 and not self.may_be_harmless


def likeliest(contradictions: Sequence[Suspicion], *, is_at_stake: bool) -> Suspicion | None:
    """One fault leaves traces of others, so only the clearest sign is named as the cause.

    Without an alarm there is nothing to explain, and only a decisive sign is reported.
    """
    named = [s for s in contradictions if is_at_stake or not s.vagueness]
    return min(named, key=lambda s: (s.vagueness, s.sign / s.level), default=None)
