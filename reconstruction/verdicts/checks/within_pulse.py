"""The pairs of clicks on one side, which alone show a splitting ratio that changes with each pulse.

Such a ratio takes pairs from every class across the sides, and gives as many to the pairs within a
side. They need no times, so they also serve tables of patterns, and many experiments at once.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.records.bins import BinLayout
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.click_pairs import ClickPairs
from reconstruction.records.sides import on_side_b, slots_of
from reconstruction.statistics.significance import FALSE_ALARMS
from reconstruction.verdicts.checks import causes
from reconstruction.verdicts.checks.deficits import Deficit, LogRatio
from reconstruction.verdicts.checks.sorting import middles_ns
from reconstruction.verdicts.checks.weighing import Pairs, Suspicion

_RECOVERED = 0.5  # the efficiency at a detector's next bin, where nothing shows that it is whole
# Significance levels for an excess of pairs within a side: in all bins, in the farthest, and in
# either with a slow recovery allowed for.
_ALL_LEVEL, _FAR_LEVEL, _RECOVERY_LEVEL = 0.05, 0.002, 0.01
_GUARD_LEVEL = 0.001  # for missing pairs just beyond the guard


class _Places(NamedTuple):
    """The arrays have one entry for each pair of bins i < j."""

    first: Integers
    second: Integers
    is_across: Booleans  # one bin on each side
    is_on_b: Booleans  # both on side B
    is_same_detector: Booleans
    apart: Floats  # in ns, or without times in slots
    slots_apart: Integers


@lru_cache(maxsize=8)
def _places(detectors: tuple[int, ...], layout: BinLayout | None) -> _Places:
    i, j = np.triu_indices(len(detectors), 1)
    _, owner = np.unique(detectors, return_inverse=True)
    slot, is_b = slots_of(detectors), on_side_b(detectors)
    time = middles_ns(layout.bins) if layout else 1.0 * slot
    return _Places(
        first=i,
        second=j,
        is_across=is_b[i] != is_b[j],
        is_on_b=is_b[i] & is_b[j],
        is_same_detector=owner[i] == owner[j],
        apart=np.abs(time[i] - time[j]),
        slots_apart=np.abs(slot[i] - slot[j]),
    )


def _total(pairs: Pairs, weights: Any) -> Pairs:
    """Over the pairs of bins. The weights may differ from one experiment to the next."""
    return Pairs(
        *(
            np.sum(part * w, axis=-1)
            for part, w in zip(pairs, (weights, weights, weights * weights), strict=True)
        )
    )


def _afterpulses(evidence: ClickPairs, joint: Integers, pulses: int) -> tuple[Floats, Floats]:
    """[i, j]: the clicks of bin j that are afterpulses of bin i, and that estimate's variance.

    They are interpolated between the margins before and after the window, as for a decay.
    """
    first, layout = evidence.first_clicks, evidence.layout
    if not first or not first.in_margins.size:
        return np.zeros(joint.shape), np.zeros(joint.shape)
    beside = np.flatnonzero(first.cells["beside"] >= 0)
    margins = beside[np.argsort(first.cells["beside"][beside], kind="stable")].reshape(-1, 2)
    widths = np.array([window.stop_ps - window.start_ps for window in layout.bins])[:, None]
    scale = widths / np.maximum((first.cells["stop_ps"] - first.cells["start_ps"])[margins], 1)
    by_chance = joint.diagonal()[:, None, None] * first.clicks[margins] / pulses
    before, after = np.moveaxis(np.maximum(first.in_margins - by_chance, 0) * scale, -1, 0)
    is_own = np.equal.outer(layout.detectors, layout.detectors)
    # Where the dead time empties the margin before, the one after still gives a lower bound.
    found = np.sqrt(np.maximum(before, after) * after) * is_own
    return found, found**2 / np.maximum(first.in_margins[..., 1], 1) / 2


class ChangingRatio(NamedTuple):
    suspicions: list[Suspicion]
    not_testable: str  # why the data cannot exclude it, if so


class BinPairs:
    """The coincidences of each pair of bins, beside what independent bins would give.

    `level` is the least factor by which fluctuating classical light would raise them. The `deficit`
    is that of a further question, if one gave the evidence.
    """

    def __init__(
        self,
        joint: Any,
        pulses: int,
        detectors: Sequence[int],
        layout: BinLayout | None = None,
        level: float = 1.0,
        afterpulses: tuple[Any, Any] | None = None,
        deficit: Deficit | None = None,
    ) -> None:
        self._deficit = deficit
        self._at, self._level = _places(tuple(detectors), layout), level
        self._guard_ns = (layout.guard_ns or 0) if layout else 0
        q = np.diagonal(joint, axis1=-2, axis2=-1) / pulses
        i, j = self._at.first, self._at.second
        qi, qj, seen = q[..., i], q[..., j], joint[..., i, j]
        self._pairs = Pairs(1.0 * seen, pulses * qi * qj, pulses * qi * qj * (1 - qi) * (1 - qj))

        self._seen = self._pairs.seen
        if afterpulses:
            false, variance = (part[i, j] for part in afterpulses)
            noise = (false + variance) * (self._pairs.mean > 0)
            self._pairs += Pairs(-np.minimum(false, seen), 0, noise)

    @classmethod
    def of(
        cls, counts: ClickCounts, level: float = 1.0, deficit: Deficit | None = None
    ) -> "BinPairs":
        evidence, joint, detectors = counts.click_pairs, counts.pairs, counts.detectors or ()
        assert joint is not None
        if not evidence:
            return cls(joint, counts.pulses, detectors, None, level, deficit=deficit)
        afterpulses = _afterpulses(evidence, joint, counts.pulses)
        return cls(joint, counts.pulses, detectors, evidence.layout, level, afterpulses, deficit)

    @classmethod
    def of_all_pulses(cls, counts: ClickCounts) -> "BinPairs":
        """Heralded or not. Above 16 bins, only the heralded pulses have their pairs counted."""
        if not (evidence := counts.pairs_of_all_pulses) or not evidence.bins:
            return cls.of(counts)
        joint, pulses = evidence.bins.pairs[0], int(evidence.bins.chances[0])
        afterpulses = _afterpulses(evidence, joint, pulses)
        return cls(joint, pulses, evidence.layout.detectors, evidence.layout, 1.0, afterpulses)

    def _shortfall_p(self, pairs: Pairs) -> Any:
        return pairs.expecting(self._level).shortfall_p()

    def farthest(self) -> list[Pairs]:
        """Across the sides and within them. Neither cross-talk nor afterpulses add much to these."""
        at = self._at
        is_far = (at.slots_apart > 0) & (at.slots_apart >= at.slots_apart.max() / 2)
        return [_total(self._pairs, is_far & own) for own in (at.is_across, ~at.is_across)]

    def _beyond_dead_time(self) -> Any:
        """The pairs of bins that are far enough apart for one detector to click in both.

        Pairs across the sides are left out alike, so that both kinds sample the same light.
        """
        at, guard_ns = self._at, self._guard_ns
        if not at.is_same_detector.any():
            return np.ones(len(at.apart), bool)
        is_usable = at.is_same_detector & (at.apart >= guard_ns) & (self._seen > 0)
        nearest = np.where(is_usable, at.slots_apart, np.inf).min(axis=-1, keepdims=True)
        return at.slots_apart >= nearest

    def _has_recovered(self, usable: Any) -> Any:
        """Whether a detector's pairs of clicks have stopped rising by its two longest distances."""
        at = self._at
        farthest, before = (
            _total(self._pairs, usable & at.is_same_detector & (at.slots_apart == apart))
            for apart in at.slots_apart.max() - np.arange(2)
        )
        return (before.mean > 0) & (before.rarer_p(farthest) > 0.01)

    def _on_sides_and_all(self, where: Any, recovered: Any = 1.0) -> tuple[Pairs, Pairs, Any]:
        """The pairs across the sides, those within a side, and the p-value of all together.

        With a suitable weight on the first, their sum is a square, which no change of ratio lowers.
        A detector that has only `recovered` in part loses some of its own pairs, though.
        """
        at = self._at
        across = _total(self._pairs, where & at.is_across)
        on_a = _total(self._pairs, where & ~at.is_across & ~at.is_on_b)
        on_b = _total(self._pairs, where & at.is_on_b)
        weight = np.minimum(2 * np.sqrt(on_a.mean * on_b.mean) / np.maximum(across.mean, 1e-300), 1)
        weighted = Pairs(weight * across.seen, weight * across.mean, weight**2 * across.variance)
        own = _total(self._pairs, where & at.is_same_detector)
        lost = Pairs(0, own.mean, own.variance).expecting(recovered - 1)
        if self._deficit:  # the pairs across the sides lose as much as the others gain
            gap = LogRatio.of(on_a + on_b + lost).less(LogRatio.of(across))
            together = self._deficit.beyond_p(gap.times(0.5))
        else:
            together = self._shortfall_p(weighted + on_a + on_b + lost)
        # The pairs of one side alone will do, unless a dead time may have taken them.
        return across, on_a + on_b, np.where((weight > 0) | (own.mean == 0), together, 1.0)

    @cached_property
    def changing_ratio(self) -> ChangingRatio:
        """Whether the pairs within a side are too few as well.

        Afterpulses add to those pairs too, and a slow recovery takes from them. Both fade with
        time, so the bins that are farthest apart are also looked at by themselves.
        """
        at, usable = self._at, self._beyond_dead_time()
        is_far = usable & (at.slots_apart >= 0.75 * at.slots_apart.max())
        across, within, all_p = self._on_sides_and_all(usable)
        far_across, far_within, far_p = self._on_sides_and_all(is_far)
        recovered = np.where(self._has_recovered(usable), 1, _RECOVERED)
        sure_p = np.minimum(*(self._on_sides_and_all(w, recovered)[2] for w in (usable, is_far)))
        sign, far_sign = across.rarer_p(within), far_across.rarer_p(far_within)

        def describe() -> str:
            return (
                f"pairs of clicks on one side are {within.seen / within.mean:.3g} times as common "
                f"as by chance, against {across.seen / across.mean:.3g} across the sides. A "
                "splitting ratio that changes does that, as with polarisation noise; put a "
                "polariser before the splitters. If afterpulses are the cause, narrow the windows"
            )

        # It may be afterpulses, unless the far bins show as much of it as the near ones.
        near_within = _total(self._pairs, usable & ~is_far & ~at.is_across)
        may_fade = bool(
            np.any((near_within.mean == 0) | (far_within.rarer_p(near_within) < FALSE_ALARMS))
        )
        tests = (
            (sign, _ALL_LEVEL, np.minimum(all_p, far_p)),
            (far_sign, _FAR_LEVEL, far_p),
            (np.minimum(sign, far_sign), _RECOVERY_LEVEL, sure_p),
        )
        suspicions = [Suspicion(causes.RATIO, *test, describe, True, may_fade) for test in tests]
        why_not = ""
        if np.all(at.is_across):
            why_not = "with one bin on each side, a changing ratio looks just like antibunching"
        elif not np.all(within.mean):
            why_not = "no detector clicked twice in one pulse, which its dead time may forbid"
        elif np.any(sure_p > 1e-3):
            why_not = (
                "the pairs within a side are too few to tell, or a slow recovery may hide some"
            )
        return ChangingRatio(suspicions, why_not)

    def short_guard(self) -> Suspicion:
        """Bins of one detector, just beyond the guard, that click together less than others do."""
        at, guard_ns = self._at, self._guard_ns
        is_beyond = at.is_same_detector & (at.apart > 1.05 * guard_ns)
        is_next = at.slots_apart == at.slots_apart[is_beyond].min(initial=len(at.apart))
        own = _total(self._pairs, is_next & is_beyond)

        def describe() -> str:
            return causes.short_guard(at.apart[is_next & is_beyond].min(), guard_ns)

        sign = own.rarer_p(_total(self._pairs, is_next & at.is_across))
        is_slight = bool(own.seen > 0.75 * own.mean)  # an afterpulse's dead time takes a few
        return Suspicion(causes.GUARD, sign, _GUARD_LEVEL, 1.0, describe, is_slight)
