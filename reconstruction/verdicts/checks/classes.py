"""The rule's first half: true antibunching shows in every class of pairs.

A fault of the apparatus acts through the time since another click, or through which detector it was,
and so spares some class. Pairs of first clicks are therefore sorted by their delay and their detectors.

Each pair of cells is a 2×2 table of the pulses in which neither side has clicked before its cell, as
in the log-rank test. Classical light stays classical under that condition, and n photons stay n
photons. So bright light has the same deficit in its late classes as in its early ones.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from reconstruction.base.arrays import Booleans, Floats
from reconstruction.records.click_pairs import ClickPairs
from reconstruction.records.first_clicks import A_NEXT, B_NEXT, FURTHER, SAME_PULSE
from reconstruction.verdicts.checks import causes
from reconstruction.verdicts.checks.sorting import (
    BANDS,
    FARTHER_LEVEL,
    LEAST_SHARE,
    PairClass,
    classes_of,
    classes_of_patterns,
    timed_sides,
)
from reconstruction.verdicts.checks.weighing import DECISIVE, Pairs, Suspicion


def at_risk(table: Any) -> Pairs:
    """The log-rank terms of each pair of cells. The table's last row and column are for no click."""
    rows = table[..., ::-1].cumsum(-1)[..., ::-1]
    columns = table[..., ::-1, :].cumsum(-2)[..., ::-1, :]
    pulses = np.maximum(rows[..., ::-1, :].cumsum(-2)[..., ::-1, :], 1e-300)
    mean = rows * columns / pulses
    variance = mean * (1 - rows / pulses) * (1 - columns / pulses)
    return Pairs(table, mean, variance).at(np.s_[..., :-1, :-1])


class _Sums(NamedTuple):
    """The last axis runs over the classes."""

    pairs: Pairs  # beside what the side peaks predict
    p_value: Any  # of their deficit
    light: Any  # the share of them that holds no background

    @classmethod
    def of(cls, same: Pairs, reference: Pairs | None, light: Any, cells: Booleans) -> "_Sums":
        weights = 1.0 * cells.reshape(len(cells), -1).T

        def summed(part: Any) -> Any:
            return part.reshape(*part.shape[:-2], -1) @ weights

        own = Pairs(*map(summed, same))
        share = summed(same.mean * light) / np.maximum(own.mean, 1e-300)
        if reference is None:
            return cls(own, own.shortfall_p(), share)
        side = Pairs(*map(summed, reference))
        expected = own.expecting((side.seen + 1) / (side.mean + 1))
        noise = 1 + own.mean / np.maximum(side.mean, own.mean + 1e-300)
        return cls(expected._replace(variance=expected.variance * noise), own.rarer_p(side), share)

    @property
    def deficit(self) -> Any:
        """The share of the light's pairs that is missing."""
        return (self.pairs.mean - self.pairs.seen) / np.maximum(
            self.pairs.mean * self.light, 1e-300
        )


class Classes:
    """The pairs within a pulse, class by class. Leading axes hold separate experiments.

    `reference` holds those at the side peaks. Without it, each class is compared with chance.
    """

    def __init__(
        self,
        same: Pairs,
        reference: Pairs | None,
        classes: Sequence[PairClass],
        inside: Booleans,
        light: Any,
    ) -> None:
        windows = PairClass(inside, "inside the windows", causes.STRAYS, FARTHER_LEVEL)
        self.classes, self._same, self._reference = [*classes, windows], same, reference
        own = np.array([one.cells for one in self.classes])
        rest = np.concatenate([own[:-1].any(axis=0) & ~own[:-1], ~own[-1:]])
        self._own, self._rest = (_Sums.of(same, reference, light, cells) for cells in (own, rest))

    @classmethod
    def of_tags(cls, evidence: ClickPairs) -> "Classes":
        assert evidence.first_clicks
        table, (a, b, resolution) = evidence.first_clicks.table, timed_sides(evidence)
        same, reference = at_risk(table(SAME_PULSE)), at_risk(table(B_NEXT, A_NEXT, FURTHER))
        classes = classes_of(a, b, same.mean, resolution, "ns")
        return cls(
            same, reference, classes, np.outer(a.is_inside, b.is_inside), np.outer(a.light, b.light)
        )

    @classmethod
    def of_patterns(cls, patterns: Any, detectors: Sequence[int]) -> "Classes":
        places, classes, shape = classes_of_patterns(tuple(detectors))
        rows = np.reshape(patterns, (-1, len(places)))
        tables = [np.bincount(places, row, shape[0] * shape[1]) for row in rows]
        same = at_risk(np.reshape(tables, (*np.shape(patterns)[:-1], *shape)))
        return cls(same, None, classes, np.ones(same.seen.shape[-2:], bool), 1.0)

    def over_side_peaks(self, classes: list[PairClass]) -> tuple[Pairs, list[PairClass], Booleans]:
        """The pairs of each two cells, these classes, and the cells that any class holds."""
        same, side = self._same, self._reference or self._same._replace(seen=self._same.mean)
        cells = np.logical_or.reduce(
            [self.classes[-1].cells & (not classes), *(c.cells for c in classes)]
        )
        level = (side.seen[cells].sum() + 1) / (side.mean[cells].sum() + 1)
        return same.expecting(level), classes, cells

    @cached_property
    def has_delays(self) -> bool:
        return any(one.check == causes.SHARED for one in self.classes)

    @property
    def nearest(self) -> Pairs:
        """The class of the shortest delays, if there are delays."""
        return self._own.pairs.at((..., 0))

    @property
    def outside(self) -> Pairs:
        """The pairs with a click outside the windows, such as a dark count."""
        return self._rest.pairs.at((..., -1))

    @cached_property
    def _unevenness(self) -> Any:
        """For each class, the chance that it has so many of the pairs if the light's deficit is even."""
        sums = self._own, self._rest
        missing = sum(one.pairs.mean - one.pairs.seen for one in sums)
        of_light = sum(one.pairs.mean * one.light for one in sums)
        deficit = np.clip(missing / np.maximum(of_light, 1e-300), 0, 1)
        own, rest = (one.pairs.expecting(np.maximum(1 - deficit * one.light, 1e-9)) for one in sums)
        return np.maximum(rest.rarer_p(own), self._rest.p_value)

    @property
    def depends_on_delay(self) -> bool:
        """Whether the deficit decisively falls with the delay. A fault may then reach every class."""
        signs = zip(self.classes, self._unevenness, strict=True)
        return any(one.is_beyond and sign < DECISIVE * one.level for one, sign in signs)

    @property
    def farthest(self) -> Pairs | None:
        """The class of the longest delays."""
        bands = [k for k, one in enumerate(self.classes) if one.is_beyond]
        return self._own.pairs.at(bands[-1]) if bands else None

    def suspicions(self) -> Iterator[Suspicion]:
        (own, own_p, _), rest = self._own, self._rest.pairs
        is_spared = (self._own.deficit < self._rest.deficit / 2) & (self._own.light > 1 / 4)
        signs = np.where(is_spared, self._unevenness, 1.0)
        for k, one in enumerate(self.classes):
            mine, others = own.at((..., k)), rest.at((..., k))

            def describe(one: PairClass = one, mine: Pairs = mine, others: Pairs = others) -> str:
                ratios = (pairs.seen / max(pairs.mean, 1e-300) for pairs in (mine, others))
                return causes.spared_class(one.check, one.words, *ratios)

            is_slight = bool(np.any(others.seen > others.mean / 2))
            yield Suspicion(
                one.check,
                signs[..., k],
                one.level,
                own_p[..., k],
                describe,
                is_ambiguous=is_slight,
                tested=mine if one.is_main else None,
            )
            if one.is_beyond:  # a few coincidences, none of them close, exclude nothing
                sign = np.where((others.seen == 0) & (mine.seen > 0), 0.5, 1)
                yield Suspicion(one.check, sign, 0.5, own_p[..., k], describe, is_ambiguous=True)


def delay_reach(evidence: ClickPairs) -> tuple[float, Pairs]:
    """How far the delays within a pulse spread, in ns; and the pairs of successive pulses that lie
    no further apart than those. A fault that acts by time takes as many of them."""
    assert evidence.first_clicks
    (a, b, resolution), table = timed_sides(evidence), evidence.first_clicks.table
    delays, inside = b.times_ns - a.times_ns[:, None], np.outer(a.is_inside, b.is_inside)
    weights = at_risk(table(SAME_PULSE)).mean * inside * np.outer(a.light, b.light)

    def farthest(apart: Floats) -> float:
        order = np.argsort(np.abs(apart), axis=None)
        passed = weights.ravel()[order].cumsum()
        return abs(apart.ravel()[order][passed.searchsorted(BANDS[-2] * passed[-1])])

    close, reach = Pairs(0.0, 0.0, 0.0), farthest(delays) + resolution
    for lags, sign in ((B_NEXT, 1), (A_NEXT, -1)):
        is_close = np.abs(delays + sign * evidence.period_ps / 1000) <= reach
        close += Pairs(*(part[inside & is_close].sum() for part in at_risk(table(lags))))
    close = close if close.mean >= LEAST_SHARE * weights.sum() else Pairs(0.0, 0.0, 0.0)
    return farthest(b.delays_ns - a.delays_ns[:, None]), close
