"""The rule for a further question, whose light need not lack plain pairs of clicks at all.

Light from before the first splitter gives every pair of bins the same odds ratio, whatever that is.
A fault lowers the ratio of some pairs, by a *loss* ε in its logarithm, and spares others. To first
order that lowers the logarithm of a question's odds ratio by ε times its *leverage*. So each part
of the evidence is compared with the question's own pairs, and the question's deficit must be larger
than their difference could explain. For the plain question, that says that each part is significant.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from reconstruction.base.arrays import Booleans
from reconstruction.verdicts.checks import causes
from reconstruction.verdicts.checks.sorting import LEAST_SHARE, PairClass
from reconstruction.verdicts.checks.weighing import Pairs, Suspicion

_MARGIN = 1.5  # on the leverage, for the higher orders that bright or bunched pulses bring


def odds_sums(pulses: Any, a: Any, b: Any, both: Any) -> Pairs:
    """Mantel and Haenszel's two terms for 2×2 tables. Summed, seen / mean is their odds ratio."""
    pulses, only_a, only_b = np.maximum(pulses, 1), a - both, b - both
    alone = (only_a + only_b) / pulses
    alike, unlike = both * (1 - alone - both / pulses), only_a * only_b / pulses
    return Pairs(np.maximum(alike, 0), unlike, unlike * (1 - alone) + alike * alone)


def across_sides(joint: Any, pulses: Any, is_on_b: Booleans) -> Pairs:
    """`odds_sums` for each bin of side A with each of side B, from the bins' coincidences."""
    singles = 1.0 * np.diagonal(joint, axis1=-2, axis2=-1)
    both = 1.0 * joint[..., ~is_on_b, :][..., is_on_b]
    return odds_sums(pulses, singles[..., ~is_on_b, None], singles[..., None, is_on_b], both)


class LogRatio(NamedTuple):
    value: Any
    variance: Any

    @classmethod
    def of(cls, pairs: Pairs) -> "LogRatio":
        """ln(seen / mean). Half a pair is added to both, so that it stays finite."""
        spread = (pairs.variance + 0.5) / (pairs.mean + 0.5)
        return cls(np.log((pairs.seen + 0.5) / (pairs.mean + 0.5)), spread / (pairs.seen + 0.5))

    def times(self, factor: Any) -> "LogRatio":
        return LogRatio(self.value * factor, self.variance * factor**2)

    def less(self, other: "LogRatio") -> "LogRatio":
        return LogRatio(self.value - other.value, self.variance + other.variance)


class Deficit(NamedTuple):
    """A further question's missing coincidences. The numbers may hold a row for each run."""

    pairs: Pairs  # its `odds_sums`
    leverage: Any
    cells: Booleans  # [bin of A, bin of B]: the pairs that it counts

    @property
    def odds_ratio(self) -> Any:
        return (self.pairs.seen + 0.5) / (self.pairs.mean + 0.5)

    def beyond_p(self, loss: LogRatio) -> Any:
        """The p-value of the deficit, if a fault with this loss acts on the question's pairs."""
        shift, noise = loss.times(_MARGIN * self.leverage)
        seen, mean, variance = self.pairs.expecting(np.exp(-np.maximum(shift, 0)))
        return Pairs(seen, mean, variance + noise * mean * np.maximum(seen, mean / 2)).shortfall_p()

    def is_half_explained(self, loss: LogRatio) -> Any:
        return _MARGIN * self.leverage * loss.value > -np.log(self.odds_ratio) / 2

    def worth(self, loss: LogRatio) -> Pairs:
        """The effective number of coincidences, once the noise of that loss is included."""
        noise = loss.times(_MARGIN * self.leverage).variance * self.odds_ratio
        mean = self.pairs.mean / (1 + self.pairs.mean * noise)
        return Pairs(mean * self.odds_ratio, mean, mean)

    def against_classes(
        self, table: Pairs, classes: Sequence[PairClass], own_cells: Booleans
    ) -> Iterator[Suspicion]:
        """A class with more pairs than the question's `own_cells` may be the one that is spared."""

        def summed(cells: Booleans) -> Pairs:
            return Pairs(*(part[..., cells].sum(-1) for part in table))

        used, every = summed(own_cells), table.mean.sum((-2, -1))
        for one in classes:
            pairs, rest = summed(one.cells), summed(own_cells & ~one.cells)
            shared = (used.seen - rest.seen) / (used.seen + 0.5) * LogRatio.of(pairs).variance
            loss = LogRatio.of(pairs).less(LogRatio.of(used))
            loss = loss._replace(variance=np.maximum(loss.variance - 2 * shared, 0))
            sign = np.where(self.is_half_explained(loss), rest.rarer_p(pairs), 1.0)
            is_main = one.is_main & (pairs.mean >= LEAST_SHARE / 2 * every)

            def describe(one: PairClass = one, both: Any = (pairs, rest)) -> str:
                ratios = (part.seen / max(part.mean, 1e-300) for part in both)
                return causes.spared_class(one.check, one.words, *ratios)

            yield Suspicion(
                one.check,
                sign,
                one.level,
                np.where(is_main | (sign <= one.level), self.beyond_p(loss), 0.0),
                describe,
                is_ambiguous=bool(np.any(loss.value < np.log(2))),
                tested=self.worth(loss) if np.any(is_main) else None,
            )
