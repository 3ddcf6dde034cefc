"""Cross-talk from the signal into the herald, which makes laser light look like single photons.

A herald that a signal click has fired selects a pulse for having that click. Such heralds keep step
with the signal's bins: they follow their click at a fixed delay, where a true herald goes with all
bins alike. That bounds how many there can be, and the verdict must hold without them. The order in
which the tags are recorded proves nothing, since cables decide it.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtrc

from reconstruction.base.arrays import Floats
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.coincidences import Coincidences
from reconstruction.records.heralds import AllPulses, HeraldCounts
from reconstruction.records.sides import on_side_b
from reconstruction.verdicts.checks import causes
from reconstruction.verdicts.checks.deficits import Deficit, LogRatio
from reconstruction.verdicts.checks.sorting import middles_ns
from reconstruction.verdicts.checks.weighing import Pairs, Suspicion, likeliest
from reconstruction.verdicts.verdict import Check

MOST_CROSSTALK = 0.05  # of the signal's clicks; this much is allowed for if nothing else is known
_IN_STEP_LEVEL = 0.01  # for heralds that keep step with the signal's bins
_RATIO_LEVEL = 0.05  # for a splitting ratio that depends on the herald's bin
_WIDEST = 0.76  # of the pairs; a range of delays that holds more leaves too few to compare with
_BOUND_SIGMAS = 2  # of the upper bound on the heralds that cross-talk fired
_NOTHING = 1e-30  # in place of 0, under a logarithm
_IN_WINDOWS = 0.7  # of a sharp herald's tags


class _Step(NamedTuple):
    """What one signal detector and one herald detector show together."""

    is_on_b: bool
    sign: float
    most_heralds: tuple[float, float]  # that cross-talk may have fired: in one step, and at all
    can_show: bool


def _sign_and_bound(
    pairs: Floats, shares: Floats, delays: Floats, spacing: float
) -> tuple[float, tuple[float, float]]:
    """From tables over [herald cell, signal bin]. `shares` is what true heralds would give a bin."""
    total, order = pairs.sum(), np.argsort(delays, axis=None)
    by_chance = pairs.sum(axis=1, keepdims=True) * shares
    seen, mean = (np.append(0, table.ravel()[order].cumsum()) for table in (pairs, by_chance))
    delays = delays.ravel()[order]
    starts = np.unique(delays.searchsorted(delays - spacing / 8))
    widths = spacing * (np.array([1, 2, 3, 4, 8, 16, 64])[:, None] - 0.25)
    stops = delays.searchsorted(delays[starts] + widths)
    seen, mean = seen[stops] - seen[starts], mean[stops] - mean[starts]
    is_used = (mean > 0) & ((mean < _WIDEST * total) | (widths == widths[0]))
    is_narrow = np.broadcast_to(widths < spacing, is_used.shape)[is_used]
    seen, mean = seen[is_used], mean[is_used]
    rest = np.maximum(total - mean, 1e-9)
    others = Pairs(total - seen, rest, mean * rest / max(total, 1))
    # A herald in step takes one pair from the other delays for each `total / rest` that it fires.
    missing = rest - others.seen + _BOUND_SIGMAS * np.sqrt(others.variance + 1)
    sign = others.shortfall_p().min(initial=1) * max(len(seen), 1)
    most = np.minimum(missing * total / rest, total)
    return min(float(sign), 1.0), (most[is_narrow].max(initial=0), most.max(initial=0))


def _steps(found: AllPulses) -> Iterator[_Step]:
    layout, heralds = found.layout, np.array([cell.channel for cell in found.cells])
    delays = np.subtract.outer(middles_ns(found.cells), times := middles_ns(layout.bins))
    for channel, is_on_b in zip(layout.channels, on_side_b(layout.channels), strict=True):
        bins = np.equal(layout.detectors, channel)
        shares = found.bin_clicks[bins] / max(found.bin_clicks[bins].sum(), 1)
        spacing = np.diff(times[bins]).min() if bins.sum() > 1 else 1.0
        for herald in np.unique(heralds):
            own = np.ix_(heralds == herald, bins)
            sign, most = _sign_and_bound(1.0 * found.steps[own], shares, delays[own], spacing)
            yield _Step(is_on_b, sign, most, can_show=bool(shares.max() < 0.99))


def _antibunching_p(tables: Coincidences, without: Any = 0, floor: float = 1.0) -> float:
    """The p-value of the verdict's test, had so many heralds with only A or only B not been there."""
    neither, only_a, only_b, both = tables.table
    a, b = np.maximum(np.subtract([only_a, only_b], without), 0) + both
    pulses = max(neither + a + b - both, 1)
    mean = floor * a * b / pulses
    return float(Pairs(both, mean, mean * (1 - a / pulses) * (1 - b / pulses)).shortfall_p())


def ratio_by_herald(
    counts: ClickCounts, tables: Coincidences, deficit: Deficit | None
) -> list[Suspicion]:
    """A herald's bins must not favour different sides, as they do if they fire one or leave it dead."""
    found = counts.heralds and counts.heralds.all_pulses
    if not found:
        return []
    is_b, heralds = on_side_b(found.layout.detectors), np.maximum(found.cell_clicks, 1)
    a, b = (1.0 * found.steps @ side for side in (~is_b, is_b))
    if (lit := np.count_nonzero(a + b)) < 2 or not a.any() or not b.any():
        return []
    share = a.sum() / (a + b).sum()
    scatter = np.sum((a - share * (a + b)) ** 2 / np.maximum(a + b, 1)) / (share * (1 - share))
    explained = 1 - np.sum(a * b / heralds) * heralds.sum() / (a.sum() * b.sum())
    text = (
        "the signal divides between its detectors differently for different bins of the herald, as "
        "when the herald fires or deadens one of them; look for cross-talk from the herald, and for "
        "a dead time that its channel shares with the signal's"
    )
    floor = float(np.clip(1 - 2 * explained, _NOTHING, 1))
    waiver = _antibunching_p(tables, floor=floor)
    if deficit:
        waiver = float(deficit.beyond_p(LogRatio(-np.log(floor), 0.0)))
    return [Suspicion(causes.RATIO, chdtrc(lit - 1, scatter), _RATIO_LEVEL, waiver, lambda: text)]


def _is_sharp(heralds: HeraldCounts, found: AllPulses) -> bool:
    """Whether cross-talk would have to keep step. Slow or echoing cross-talk need not.

    That kind spreads the herald's tags far beyond short windows. And under a steady pump, the
    signal's bins may be nothing but its echoes.
    """
    layout = found.layout
    spacing = min(np.diff(middles_ns(layout.on(c))).min(initial=np.inf) for c in layout.channels)
    are_short = all(window.stop_ns - window.start_ns < spacing / 2 for window in layout.heralds)
    in_windows = heralds.joint.sum(axis=0) @ np.arange(heralds.joint.shape[1])
    return heralds.is_pulsed and are_short and in_windows > _IN_WINDOWS * found.herald_tags


def signal_clicks(found: AllPulses, heralds: HeraldCounts) -> Floats:
    """Of each bin, in all pulses. Intervals that stand in for pulses miss most clicks."""
    if heralds.is_pulsed or not found.click_pairs:
        return found.bin_clicks.astype(float)
    layout = found.layout
    widths = np.array([window.stop_ps - window.start_ps for window in layout.bins])
    on_detector = np.equal.outer(layout.detectors, layout.detectors) @ widths
    return found.bin_clicks * found.click_pairs.period_ps / on_detector


class HeraldCrosstalk:
    """`most` is the largest share of the signal's clicks that may fire the herald, if it is known."""

    def __init__(
        self,
        counts: ClickCounts,
        tables: Coincidences,
        most: float | None,
        alpha: float,
        deficit: Deficit | None = None,
    ) -> None:
        self._counts, self._deficit = counts, deficit
        assert counts.heralds and counts.pairs is not None
        self._heralds, self._tables, self._alpha = counts.heralds, tables, alpha
        self._is_stated, self._most = most is not None, MOST_CROSSTALK if most is None else most
        self._found = None if counts.heralds.herald_clicks == 0 else counts.heralds.all_pulses
        if found := self._found:
            self._steps = list(_steps(found))
            clicks = np.maximum(signal_clicks(found, counts.heralds), counts.pairs.diagonal())
            # Only the heralded pulses that found the detectors alive are in the tables.
            used = tables.pulses / max(counts.pulses, 1)
            self._clicks = used * np.bincount(on_side_b(found.layout.detectors), clicks, 2)

    def _p_without(self, heralds: Floats) -> float:
        """The p-value, if each side's clicks have fired so many of the heralds.

        Let a pulse with one click be heralded with the chance P, and by cross-talk with the chance
        x. Each herald click then lowers the odds ratio of two bins by a factor of 1 − (x/P)².
        """
        if not self._deficit:
            return _antibunching_p(self._tables, heralds)
        joint, clicks = self._heralds.joint, self._counts.clicks
        heralded = clicks[1] / max(joint[1].sum(), 1)
        if not self._heralds.is_pulsed:
            heralded = clicks @ np.arange(len(clicks)) / max(self._clicks.sum(), 1)
            heralded *= self._tables.pulses / self._counts.pulses
        fired = np.max(heralds / np.maximum(self._clicks, 1)) / max(heralded, _NOTHING)
        by_clicks = joint.sum(axis=0)[1:]
        herald_clicks = self._heralds.herald_clicks or np.average(
            1 + np.arange(len(by_clicks)), weights=by_clicks
        )
        loss = -herald_clicks * np.log(max(1 - fired**2, _NOTHING))
        return float(self._deficit.beyond_p(LogRatio(loss, 0.0)))

    @cached_property
    def needed(self) -> float | None:
        """The least cross-talk that would explain the deficit. None if there is none to explain."""
        from scipy.optimize import brentq

        def excess(share: float) -> float:
            return self._p_without(share * self._clicks) - self._alpha

        if not self._found or excess(0) > 0:
            return None
        return float(brentq(excess, 0, 1, xtol=1e-9, rtol=1e-4)) if excess(1) > 0 else 1.0

    @property
    def _can_show(self) -> bool:
        assert self._found
        return _is_sharp(self._heralds, self._found) and all(s.can_show for s in self._steps)

    def _most_in_step(self, kind: int) -> Floats:
        sides = [step.is_on_b for step in self._steps]
        return np.bincount(sides, [s.most_heralds[kind] for s in self._steps], 2).astype(float)

    @property
    def unseen(self) -> Floats:
        """For each side, how many heralds its clicks may have fired without leaving a sign."""
        if not self._found:
            return np.zeros(2)
        allowed = self._most * self._clicks
        return np.minimum(self._most_in_step(0), allowed) if self._can_show else allowed

    def suspicions(self) -> list[Suspicion]:
        if not self._found:
            return []
        sign = min(min(step.sign for step in self._steps) * len(self._steps), 1.0)
        stepping = (
            "the herald's clicks keep step with the signal's bins, as when the signal's detectors "
            "fire it by cross-talk; filter out their breakdown flash and shield the cables"
        )

        def hidden() -> str:
            return (
                f"so few of the signal's clicks have a herald that cross-talk of {self.needed or 0:.2%} "
                f"into the herald would explain this, and up to {self._most:.2%} is possible; "
                "measure it with laser light (--control), or state it (--herald-crosstalk)"
            )

        in_step, unseen = map(self._p_without, (self._most_in_step(1), self.unseen))
        return [
            Suspicion(causes.HERALD, sign, _IN_STEP_LEVEL, in_step, lambda: stepping),
            Suspicion(causes.HERALD, 0.5, 0.5, unseen, hidden, is_ambiguous=True),
        ]

    def check(self, *, is_excluded: bool) -> Check:
        """Where no suspicion of it was named as the cause."""
        if self._heralds.herald_clicks == 0:
            return Check(causes.HERALD, "passed", "the pulses were selected for a silent herald")
        if not self._found or not is_excluded:
            why = "there is no certificate to explain" if self._found else "it takes time tags"
            return Check(causes.HERALD, "not testable", why)
        if self._can_show:
            return Check(
                causes.HERALD, "passed", "the herald goes with all of the signal's bins alike"
            )
        needed = f"it would take cross-talk of {self.needed or 0:.2%} to explain the result"
        if self._is_stated:
            return Check(
                causes.HERALD, "passed", f"{needed}, and there is at most {self._most:.2%}"
            )
        return Check(
            causes.HERALD, "not testable", f"{needed}, and {self._most:.0%} was allowed for"
        )

    def own_check(self) -> Check:
        """For a certificate that rests on another test than the verdict's."""
        standing = [s for s in self.suspicions() if s.stands(self._alpha)]
        if cause := likeliest(standing, is_at_stake=True):
            return Check(causes.HERALD, "failed", cause.describe(), cause.finds_fault)
        return self.check(is_excluded=True)
