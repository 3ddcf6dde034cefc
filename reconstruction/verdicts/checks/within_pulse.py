"""Checks on the pairs of bins within one pulse. True antibunching is the same in all of them.

They need no times, so they also serve tables of patterns, and many experiments at once.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from reconstruction.base.arrays import Booleans, Floats, Integers
from reconstruction.records.bins import BinLayout
from reconstruction.records.coincidences import on_side_b, slots_of
from reconstruction.statistics.significance import FALSE_ALARMS
from reconstruction.verdicts.checks.weighing import Findings, Pairs, Suspicion

_MOST_CLASSES = 16
_MOST_DETECTORS = 8  # whose pairs are compared one by one
_RECOVERED = 0.5  # the efficiency at a detector's next bin, where nothing shows that it is whole
SHARED_REMEDY = (
    "record each detector on an independent input, not through a router; a lower rate does not help"
)


class _Places(NamedTuple):
    """The arrays have one entry for each pair of bins i < j."""

    first: Integers
    second: Integers
    is_across: Booleans  # one bin on each side
    is_on_b: Booleans  # both on side B
    is_same_detector: Booleans
    detector_pair: Integers
    apart: Floats  # in ns, or without times in slots
    rank: Integers  # of that distance, where distances that no window tells apart count as one
    slots_apart: Integers
    resolution: float  # distances that differ by less count as one


@lru_cache(maxsize=8)
def _places(detectors: tuple[int, ...], layout: BinLayout | None) -> _Places:
    i, j = np.triu_indices(len(detectors), 1)
    _, owner = np.unique(detectors, return_inverse=True)
    slot, is_b = slots_of(detectors), on_side_b(detectors)
    time, width = 1.0 * slot, 0.5
    if layout:
        edges = np.array([(window.start_ns, window.stop_ns) for window in layout.bins])
        time, width = edges.mean(axis=1), float(np.diff(edges).min()) / 2
    apart = np.abs(time[i] - time[j])
    distances = np.unique(apart)
    steps = distances[1:][np.diff(distances) > width]
    return _Places(
        first=i,
        second=j,
        is_across=is_b[i] != is_b[j],
        is_on_b=is_b[i] & is_b[j],
        is_same_detector=owner[i] == owner[j],
        detector_pair=np.minimum(owner[i], owner[j]) * (owner.max() + 1)
        + np.maximum(owner[i], owner[j]),
        apart=apart,
        rank=steps.searchsorted(apart, "right"),
        slots_apart=np.abs(slot[i] - slot[j]),
        resolution=width,
    )


def _total(pairs: Pairs, weights: Any) -> Pairs:
    """Over the pairs of bins. The weights may differ from one experiment to the next."""
    return Pairs(
        *(
            np.sum(part * w, axis=-1)
            for part, w in zip(pairs, (weights, weights, weights * weights), strict=True)
        )
    )


class BinPairs:
    """The coincidences of each pair of bins, beside what independent bins would give.

    `level` is the least factor by which fluctuating classical light would raise them.
    """

    def __init__(
        self,
        joint: Any,
        pulses: int,
        detectors: Sequence[int],
        layout: BinLayout | None = None,
        level: float = 1.0,
    ) -> None:
        self._at, self._level = _places(tuple(detectors), layout), level
        self._guard_ns = (layout.guard_ns or 0) if layout else 0
        self._detectors = len(set(detectors))
        q = np.diagonal(joint, axis1=-2, axis2=-1) / pulses
        qi, qj, seen = (
            q[..., self._at.first],
            q[..., self._at.second],
            joint[..., self._at.first, self._at.second],
        )
        self._pairs = Pairs(1.0 * seen, pulses * qi * qj, pulses * qi * qj * (1 - qi) * (1 - qj))

    def _shortfall_p(self, pairs: Pairs) -> Any:
        return pairs.expecting(self._level).shortfall_p()

    @cached_property
    def across(self) -> Pairs:
        return _total(self._pairs, self._at.is_across)

    @cached_property
    def in_windows_p(self) -> Any:
        """The p-value of antibunching, from the tags in the windows alone."""
        return self._shortfall_p(self.across)

    def shared_dead_time(self) -> Findings:
        """It removes the pairs across the sides that are close in time, and spares the others."""
        at = self._at
        cuts = np.unique(at.rank[at.is_across])[1:]
        if not len(cuts):
            return Findings(not_testable="each detector has one bin, and there are no times")
        cuts = cuts[np.unique(np.geomspace(1, len(cuts), _MOST_CLASSES).round().astype(int)) - 1]
        is_near = at.rank[at.is_across, None] < cuts
        across = self._pairs.at((..., at.is_across))
        near, far = across.summed(1.0 * is_near), across.summed(1.0 - is_near)
        rarer, waivers = near.rarer_p(far), self._shortfall_p(far)
        is_missing = (near.seen == 0) & (far.seen > 0)

        def suspicions(k: int) -> list[Suspicion]:
            def describe() -> str:
                return (
                    f"of the {near.seen[k] + far.seen[k]:,.0f} coincidences between the detectors, "
                    f"{near.seen[k]:,.0f} are in bins close in time, which should hold "
                    f"{near.mean[k] / (near.mean[k] + far.mean[k]):.0%}. A dead time shared between "
                    f"the channels does that; {SHARED_REMEDY}"
                )

            is_slight = bool(np.any(near.seen[..., k] > near.mean[..., k] / 2))
            level, waiver = 0.02 if k == 0 else 0.01 / len(cuts), waivers[..., k]
            return [
                Suspicion(rarer[..., k], level, waiver, describe, is_slight),
                # A few coincidences, none of them close, prove nothing but exclude nothing either.
                Suspicion(np.where(is_missing[..., k], 0.5, 1), 0.5, waiver, describe, True),
            ]

        return Findings(
            [suspicion for k in range(len(cuts)) for suspicion in suspicions(k)],
            "the detectors also click together in bins at the same time",
            "" if np.all(near.seen[..., 0]) else "no two clicks came at the same time",
        )

    @property
    def could_hide_a_shift(self) -> bool:
        """Whether a delay, added to the tags afterwards, may have moved a shared dead time.

        That takes sides whose bins come at different times, and a distance with no coincidence.
        """
        at, pairs = self._at, self._pairs
        matching = at.apart[at.is_across & (at.slots_apart == 0)]
        lit = at.is_across & (pairs.mean > 0)
        is_complete = np.isin(at.rank[lit], at.rank[lit & (pairs.seen > 0)]).all()
        return bool(matching.max() > at.resolution and not is_complete)

    def _beyond_dead_time(self) -> Any:
        """The pairs of bins that are far enough apart for one detector to click in both.

        Pairs across the sides are left out alike, so that both kinds sample the same light.
        """
        at, guard_ns = self._at, self._guard_ns
        if not at.is_same_detector.any():
            return np.ones(len(at.apart), bool)
        is_usable = at.is_same_detector & (at.apart >= guard_ns) & (self._pairs.seen > 0)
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
        together = self._shortfall_p(weighted + on_a + on_b + lost)
        return across, on_a + on_b, np.where(weight > 0, together, 1.0)

    def _odd_detector_pairs(self) -> list[Suspicion]:
        """Of three or more detectors, some two gain light together when the ratio changes."""
        at = self._at
        if not 2 < self._detectors <= _MOST_DETECTORS:
            return []
        labels = np.unique(at.detector_pair[~at.is_same_detector])
        is_own = at.detector_pair[:, None] == labels
        own = self._pairs.summed(1.0 * is_own)
        rest = self._pairs.summed(1.0 * (~is_own & ~at.is_same_detector[:, None]))
        text = (
            "some pairs of detectors click together more often than others, as when the splitting "
            "ratio changes from pulse to pulse, or by cross-talk; fix the polarisation with a "
            "polariser before the splitters, or take more pulses"
        )
        signs, waivers = rest.rarer_p(own), self._shortfall_p(own)
        return [
            Suspicion(signs[..., k], 0.02 / len(labels), waivers[..., k], lambda: text, True)
            for k in range(len(labels))
        ]

    def changing_ratio(self) -> Findings:
        """It takes pairs from across the sides, and gives as many to the pairs within a side.

        Afterpulses add to the latter too, and a slow recovery takes from them. Both fade with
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
        suspicions = [
            Suspicion(sign, 0.05, np.minimum(all_p, far_p), describe, True, may_fade),
            Suspicion(far_sign, 0.002, far_p, describe, True, may_fade),
            Suspicion(np.minimum(sign, far_sign), 0.01, sure_p, describe, True, may_fade),
            *self._odd_detector_pairs(),
        ]
        why_not = ""
        if np.all(at.is_across):
            why_not = "with one bin on each side, a changing ratio looks just like antibunching"
        elif not np.all(within.mean):
            why_not = "no detector clicked twice in one pulse, which its dead time may forbid"
        elif np.any((recovered < 1) & (sure_p > 1e-3)):
            why_not = "a detector may still recover at its later bins, which would hide the sign"
        return Findings(suspicions, "pairs within a side are no more common than across", why_not)

    def short_guard(self, waiver: float) -> Suspicion:
        """Bins of one detector, just beyond the guard, that click together less than others do."""
        at, guard_ns = self._at, self._guard_ns
        is_beyond = at.is_same_detector & (at.apart > 1.05 * guard_ns)
        is_next = at.slots_apart == at.slots_apart[is_beyond].min(initial=len(at.apart))
        own = _total(self._pairs, is_next & is_beyond)

        def describe() -> str:
            return dead_time_advice(at.apart[is_next & is_beyond].min(), guard_ns)

        sign = own.rarer_p(_total(self._pairs, is_next & at.is_across))
        is_slight = bool(own.seen > 0.75 * own.mean)  # an afterpulse blinds the next bin a little
        return Suspicion(sign, 0.001, waiver, describe, is_slight)


def dead_time_advice(blind_ns: float, guard_ns: float) -> str:
    return (
        f"a detector clicks too seldom {blind_ns:.4g} ns after a click, so its dead time or "
        f"recovery is longer than the guard of {guard_ns:.4g} ns; correct the setup, or give a "
        "longer --guard-ns"
    )
