"""The rule's first half: true antibunching shows in every class of pairs.

A fault of the apparatus acts through the time since another click, or through which detector it was,
and so spares some class. Pairs of first clicks are therefore sorted by their delay and their detectors.

Each pair of cells is a 2×2 table of the pulses in which neither side has clicked before its cell, as
in the log-rank test. Classical light stays classical under that condition, and n photons stay n
photons. So bright light has the same deficit in its late classes as in its early ones.
"""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.records.click_counts import pattern_bits
from reconstruction.records.click_pairs import ClickPairs
from reconstruction.records.coincidences import on_side_b, slots_of
from reconstruction.records.first_clicks import A_NEXT, B_NEXT, FURTHER, SAME_PULSE
from reconstruction.verdicts.checks import causes
from reconstruction.verdicts.checks.weighing import PLAIN, Pairs, Suspicion

# Shares of the pairs, in the order of their delays. The farthest 2% are mostly background, or cross-talk.
_BANDS = np.array([0.2, 0.45, 0.7, 0.9, 0.98])
_LEAST_SHARE = 0.05  # a smaller class counts only where it stands out
_FEWEST_PARTS = 5  # of a window, which show its background beside the peak
_MOST_CLASSES = 16  # of one kind
# How often chance may set a class apart from the rest. Most faults spare one end of the delays.
_NEAREST_LEVEL, _FARTHER_LEVEL, _LEVEL = 0.04, 0.01, 0.002


class _Side(NamedTuple):
    """One entry for each cell."""

    detectors: Integers
    times_ns: Floats  # without tags, the slot
    delays_ns: Floats  # the same, after the detector's own first bin or its peak
    is_inside: Booleans  # a window
    light: Floats  # the share of its clicks that is not steady background


class _Class(NamedTuple):
    cells: Booleans  # [i, j]
    words: str
    check: str = causes.SHARED
    level: float = _LEVEL
    is_main: bool = True  # the second grade always asks it
    is_beyond: bool = False  # it holds all delays past some limit


def at_risk(table: Any) -> Pairs:
    """For each pair of cells, from a table whose last row and column are for no click."""
    rows, columns = (
        table[..., ::-1].cumsum(-1)[..., ::-1],
        table[..., ::-1, :].cumsum(-2)[..., ::-1, :],
    )
    pulses = np.maximum(rows[..., ::-1, :].cumsum(-2)[..., ::-1, :], 1e-300)
    mean = rows * columns / pulses
    variance = mean * (1 - rows / pulses) * (1 - columns / pulses)
    return Pairs(table, mean, variance).at(np.s_[..., :-1, :-1])


def _by_delay(delays: Floats, weights: Floats, resolution: float, unit: str) -> Iterator[_Class]:
    """Bands of the delays. Given a `resolution`, they come in groups that no band may cut."""
    is_used, apart = weights > 0, np.abs(delays)
    values = np.unique(apart[is_used])
    firsts = values[np.diff(values, prepend=-np.inf) > resolution]
    group = np.where(is_used, firsts.searchsorted(apart, "right") - 1, -1)
    shares = np.bincount(group[is_used], weights[is_used]) / weights.sum()
    bands = _BANDS.searchsorted(shares.cumsum() - shares / 2)
    if resolution:  # the bins at the same time are a class, however few they are
        bands[1:] += 1
    starts = np.flatnonzero(np.diff(bands, prepend=-1))
    edges = [*starts.tolist(), len(firsts)]
    if not resolution and bands[-1] == len(_BANDS):
        edges.pop()
    if resolution and len(firsts) <= _MOST_CLASSES:
        edges = list(range(len(firsts) + 1))
    for k, (start, stop) in enumerate(pairwise(edges) if len(edges) > 2 else ()):
        cells, low = (group >= start) & (group < stop), firsts[start]
        high = apart[cells].max()
        words = f"{low:.3g}" + f" to {high:.3g}" * bool(high - low > resolution) + f" {unit} apart"
        is_large = shares[start:stop].sum() >= _LEAST_SHARE
        yield _Class(cells, words, level=_LEVEL if k else _NEAREST_LEVEL, is_main=is_large or not k)
        if k:
            level, words = _FARTHER_LEVEL / k, f"at least {low:.3g} {unit} apart"
            beyond = (group >= start) & (group < edges[-1])
            yield _Class(beyond, words, level=level, is_main=False, is_beyond=True)


def _classes(a: _Side, b: _Side, weights: Floats, resolution: float, unit: str) -> list[_Class]:
    weights = weights * np.outer(a.is_inside * a.light, b.is_inside * b.light)
    if not weights.any():
        return []
    # A fault may act before the cables or after them.
    own, at_tagger = b.delays_ns - a.delays_ns[:, None], b.times_ns - a.times_ns[:, None]
    found = list(_by_delay(own, weights, resolution, unit))
    if found:  # no class holds the farthest pairs if these do not
        weights = weights * np.logical_or.reduce([one.cells for one in found])
    spread = np.average(np.abs(own), weights=weights)
    if np.average(np.abs(at_tagger - own), weights=weights) > spread / 4 > 0:
        later = _by_delay(at_tagger, weights, resolution, unit)
        found += [one._replace(level=min(one.level, _FARTHER_LEVEL)) for one in later]

    def other(
        cells: Booleans, words: str, check: str = causes.SHARED, level: float = _LEVEL
    ) -> _Class:
        is_large = weights[cells].sum() >= _LEAST_SHARE * weights.sum()
        return _Class(cells & (weights > 0), words, check, level, is_large)

    for sign, side in ((1, "A"), (-1, "B")):
        found.append(other(sign * own > resolution, f"in which side {side} clicks first"))
    pairs: list[tuple[Any, Any]] = [
        ([x], [y]) for x in np.unique(a.detectors) for y in np.unique(b.detectors)
    ]
    if len(pairs) > _MOST_CLASSES:
        pairs = [([x], b.detectors) for x in np.unique(a.detectors)]
        pairs += [(a.detectors, [y]) for y in np.unique(b.detectors)]
    for x, y in pairs if len(pairs) > 1 else ():
        cells = np.outer(np.isin(a.detectors, x), np.isin(b.detectors, y))
        names = " and ".join(str(own[0]) for own in (x, y) if len(own) == 1)
        found.append(
            other(cells, f"of the detectors {names}", causes.RATIO, 2 * _FARTHER_LEVEL / len(pairs))
        )
    return [one for one in found if 0 < weights[one.cells].sum() < (1 - 1e-9) * weights.sum()]


@lru_cache(maxsize=8)
def _of_patterns(detectors: tuple[int, ...]) -> tuple[Integers, list[_Class], tuple[int, int]]:
    """Each pattern's place in the table of first clicks, the classes, and that table's shape."""
    slots, is_b, bits = slots_of(detectors), on_side_b(detectors), pattern_bits(len(detectors))
    order = np.argsort(slots, kind="stable")
    bins = order[~is_b[order]], order[is_b[order]]
    first_a, first_b = (np.argmax(np.c_[bits[:, own], bits[:, 0] * 0 + 1], axis=1) for own in bins)
    times = slots.astype(float)
    a, b = (
        _Side(np.take(detectors, own), times[own], times[own], own >= 0, np.ones(len(own)))
        for own in bins
    )
    shape = len(bins[0]) + 1, len(bins[1]) + 1
    classes = _classes(a, b, np.ones((len(bins[0]), len(bins[1]))), 0.5, "bins")
    return first_a * shape[1] + first_b, classes, shape


def _light_shares(cells: Any, clicks: Integers) -> Floats:
    """The background is each detector's rate in the emptiest tenth of its windows."""
    if np.bincount(cells["bin"][cells["bin"] >= 0]).max() < _FEWEST_PARTS:
        return np.ones(len(cells))
    widths, shares = np.maximum(cells["stop_ps"] - cells["start_ps"], 1), np.ones(len(cells))
    for channel in np.unique(cells["channel"]):
        own = np.flatnonzero(cells["channel"] == channel)
        inside = own[cells["bin"][own] >= 0]
        inside = inside[np.argsort((clicks[inside] + 1) / widths[inside])]
        emptiest = inside[: 1 + widths[inside].cumsum().searchsorted(widths[inside].sum() / 10)]
        # Twice that, as chance and the dead time after the peak lower the emptiest cells.
        background = 2 * clicks[emptiest].sum() / widths[emptiest].sum() * widths[own]
        shares[own] = np.clip(1 - background / np.maximum(clicks[own], 1), 1e-3, 1)
    return shares


def _timed_sides(evidence: ClickPairs) -> tuple[_Side, _Side, float]:
    """With several bins on a detector, a pair's delay is that of its bins, to a resolution."""
    assert evidence.first_clicks
    cells, layout = evidence.first_clicks.cells, evidence.layout
    is_inside, times = cells["bin"] >= 0, (cells["start_ps"] + cells["stop_ps"]) / 2000
    weights, resolution = evidence.first_clicks.clicks * is_inside + 1e-9 * is_inside, 0.0
    owners = np.where(is_inside, cells["bin"], len(layout.bins))
    peaks = np.bincount(owners, weights * times) / np.maximum(np.bincount(owners, weights), 1e-300)
    if len(layout.bins) > len(layout.channels):
        gaps = np.diff([window.start_ns for window in layout.bins])[np.diff(layout.detectors) == 0]
        times, resolution = peaks[owners], float(gaps.min()) / 4
    light = _light_shares(cells, evidence.first_clicks.clicks)
    zeros = peaks[np.searchsorted(layout.detectors, cells["channel"])]
    a, b = (
        _Side(cells["channel"][own], times[own], (times - zeros)[own], is_inside[own], light[own])
        for own in (~cells["is_on_b"], cells["is_on_b"])
    )
    return a, b, resolution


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

    `reference` holds those at the side peaks. Without it, each class is held against chance.
    """

    def __init__(
        self,
        same: Pairs,
        reference: Pairs | None,
        classes: Sequence[_Class],
        inside: Booleans,
        light: Any,
    ) -> None:
        windows = _Class(inside, "inside the windows", causes.STRAYS, _FARTHER_LEVEL)
        self.classes = [*classes, windows]
        own = np.array([one.cells for one in self.classes])
        rest = np.concatenate([own[:-1].any(axis=0) & ~own[:-1], ~own[-1:]])
        self._own, self._rest = (_Sums.of(same, reference, light, cells) for cells in (own, rest))

    @classmethod
    def of_tags(cls, evidence: ClickPairs) -> "Classes":
        assert evidence.first_clicks
        table, (a, b, resolution) = evidence.first_clicks.table, _timed_sides(evidence)
        same, reference = at_risk(table(SAME_PULSE)), at_risk(table(B_NEXT, A_NEXT, FURTHER))
        classes = _classes(a, b, same.mean, resolution, "ns")
        return cls(
            same, reference, classes, np.outer(a.is_inside, b.is_inside), np.outer(a.light, b.light)
        )

    @classmethod
    def of_patterns(cls, patterns: Any, detectors: Sequence[int]) -> "Classes":
        places, classes, shape = _of_patterns(tuple(detectors))
        rows = np.reshape(patterns, (-1, len(places)))
        tables = [np.bincount(places, row, shape[0] * shape[1]) for row in rows]
        same = at_risk(np.reshape(tables, (*np.shape(patterns)[:-1], *shape)))
        return cls(same, None, classes, np.ones(same.seen.shape[-2:], bool), 1.0)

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
        """Whether a fault plainly acts, so that what it leaves in the weakest class may be its too."""
        signs = zip(self.classes, self._unevenness, strict=True)
        return any(one.is_beyond and sign < PLAIN * one.level for one, sign in signs)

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

            def describe(one: _Class = one, mine: Pairs = mine, others: Pairs = others) -> str:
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
    (a, b, resolution), table = _timed_sides(evidence), evidence.first_clicks.table
    delays, inside = b.times_ns - a.times_ns[:, None], np.outer(a.is_inside, b.is_inside)
    weights = at_risk(table(SAME_PULSE)).mean * inside * np.outer(a.light, b.light)

    def farthest(apart: Floats) -> float:
        order = np.argsort(np.abs(apart), axis=None)
        passed = weights.ravel()[order].cumsum()
        return abs(apart.ravel()[order][passed.searchsorted(_BANDS[-2] * passed[-1])])

    close, reach = Pairs(0.0, 0.0, 0.0), farthest(delays) + resolution
    for lags, sign in ((B_NEXT, 1), (A_NEXT, -1)):
        is_close = np.abs(delays + sign * evidence.period_ps / 1000) <= reach
        close += Pairs(*(part[inside & is_close].sum() for part in at_risk(table(lags))))
    close = close if close.mean >= _LEAST_SHARE * weights.sum() else Pairs(0.0, 0.0, 0.0)
    return farthest(b.delays_ns - a.delays_ns[:, None]), close
