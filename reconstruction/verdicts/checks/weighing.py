"""How every check works: a fault has a sign, and some evidence is out of its reach.

A check fails if the data show the fault's sign, unless the clicks that the fault cannot touch are
antibunched by themselves. Real light thus passes any check once there are enough pulses.

A fault must be caught before it makes the verdict's own test significant. So when a certificate is
at stake, a faint sign is enough. Otherwise only a plain one is reported.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import betainc, gammaincc, ndtr

from reconstruction.verdicts.verdict import Check

PLAIN = 1e-4  # times the level of a faint sign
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
        """The chance that, of the pairs of both kinds together, so few are of this kind."""
        total, mean = self.seen + other.seen, self.mean + other.mean
        with np.errstate(all="ignore"):
            share = self.mean / mean
            scatter = (1 - share) ** 2 * self.variance + share**2 * other.variance
            return Pairs(self.seen, total * share, scatter * total / mean).shortfall_p()


@dataclass(frozen=True)
class Suspicion:
    """One way in which a fault could show. The p-values may hold one row for each experiment."""

    sign: Any  # the chance of a sign this strong without the fault
    level: float  # at which that chance raises the suspicion
    waiver: Any  # the p-value of antibunching, from evidence that the fault cannot touch
    describe: Callable[[], str]  # the cause, and its remedy
    is_ambiguous: bool = False  # other effects show this sign too
    may_be_harmless: bool = False  # among them one that leaves the figures right

    def stands(self, alpha: float) -> Any:
        """Whether it keeps the verdict from certifying."""
        return (self.sign <= self.level) & np.logical_not(self.waiver <= alpha)

    @property
    def vagueness(self) -> int:
        """0 for a plain sign that only this fault gives, 1 for any other plain one, else 2."""
        return int(self.is_ambiguous) if self.sign <= self.level * PLAIN else 2


class Findings(NamedTuple):
    """All that one check found."""

    suspicions: Sequence[Suspicion] = ()
    if_sound: str = ""  # what speaks for the assumption
    not_testable: str = ""  # why the data cannot confirm it, if so


def weigh(
    findings: Mapping[str, Findings], alpha: float, *, is_at_stake: bool
) -> tuple[Check, ...]:
    """One fault often leaves traces of others, so only the clearest signs are named as causes."""
    standing = {
        name: sorted((s for s in found.suspicions if s.stands(alpha)), key=lambda s: s.vagueness)
        for name, found in findings.items()
    }
    clearest = min((own[0].vagueness for own in standing.values() if own), default=0)
    reported = clearest if is_at_stake else 0

    def check(name: str, found: Findings) -> Check:
        if standing[name] and standing[name][0].vagueness <= reported:
            is_found = any(s.vagueness < 2 and not s.may_be_harmless for s in standing[name])
            return Check(name, "failed", standing[name][0].describe(), is_found)
        if standing[name] and (is_at_stake or standing[name][0].vagueness < 2):
            return Check(name, "not testable", "it shows a sign, which may have another cause")
        if found.not_testable:
            return Check(name, "not testable", found.not_testable)
        if any(s.sign <= s.level and s.waiver <= alpha for s in found.suspicions):
            return Check(
                name, "passed", "the clicks that this fault cannot touch are antibunched too"
            )
        return Check(name, "passed", found.if_sound)

    return tuple(map(check, findings, findings.values()))
