"""One pulse as a list of steps in time, each a chance for one detector to fire.

A step is a bin's light, or the dark counts of an interval. Intervals are cut wherever a dark count
would start or stop having an effect, so one at the midpoint stands for all of them. Steady
background light counts among the dark counts.
"""

import bisect
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from reconstruction.records.bins import to_ps
from simulator.apparatus import Apparatus
from simulator.scatter import Scatter

NEGLIGIBLE = 1e-17
Induced = tuple[tuple[int, int | None], ...]  # the other detectors fired, each with its bin or None


class Step(NamedTuple):
    time: float  # at the detector, after the sync
    detector: int
    weight: float  # of the light: the chance for each photon to come here
    darks: float  # the mean number of dark counts
    bin: int | None  # where its own tag belongs
    may_miss: bool  # whether its tag can fall outside that bin's window
    crosstalk: tuple[tuple[float, Induced], ...]  # what its cross-talk may do, with the chances
    closes: tuple[int, ...] = ()  # the bins that no later step can click


class Timeline:
    def __init__(self, apparatus: Apparatus, *, whole_span: bool) -> None:
        """With `whole_span`, also the dark counts that only the verdict's table sees."""
        self.apparatus, self.whole_span = apparatus, whole_span
        bank = apparatus.bank
        self._memory = (bank.dead_ps + bank.recovery_ps).tolist()
        self._crosstalk, self._light = bank.crosstalk.tolist(), apparatus.by_bin(apparatus.light_ps)
        self._opens, self._shuts = map(apparatus.by_bin, apparatus.open_ps)
        self._first_bins = [0, *itertools.accumulate(map(len, self._light))]
        self._scatters = [
            Scatter(sigma, apparatus.source.lifetime_ps, tail)
            for sigma, tail in zip(apparatus.tag_sigma_ps, bank.jitter_tail_ps, strict=True)
        ]
        self._misses = apparatus.window_losses.tolist()
        layout, cables = apparatus.layout, bank.cable_ps.tolist()
        self.guard = to_ps(layout.guard_ns or 0)
        self.spans = [
            (span.start_ps - cable - 0.5, span.stop_ps - cable - 0.5)
            for span, cable in zip(layout.spans or (), cables, strict=True)
        ]
        everyone = range(apparatus.detectors)
        groups = [everyone] if any(self._crosstalk) else [[detector] for detector in everyone]
        self.groups = [self._with_closings(self._steps_of(group), group) for group in groups]

    def _nearest_bin(self, detector: int, time: float) -> int:
        times = self._light[detector]
        after = min(bisect.bisect(times, time), len(times) - 1)
        return after - (after > 0 and time - times[after - 1] < times[after] - time)

    def _landings(
        self, detector: int, time: float, *, is_light: bool
    ) -> list[tuple[float, int | None]]:
        """Where the tag of a click at this time falls, with the chances."""
        slot = self._nearest_bin(detector, time)
        early, late = self._opens[detector][slot] - time, self._shuts[detector][slot] - time
        missed = float(
            self._scatters[detector].outside(early, late) if is_light else not early <= 0 < late
        )
        both = [(1 - missed, self._first_bins[detector] + slot), (missed, None)]
        return [landing for landing in both if landing[0] > NEGLIGIBLE]

    def _crosstalk_outcomes(
        self, detector: int, time: float, *, is_light: bool
    ) -> tuple[tuple[float, Induced], ...]:
        if not (x := self._crosstalk[detector]):
            return ((1.0, ()),)
        options = [
            [(1 - x, ())]
            + [(x * p, ((other, j),)) for p, j in self._landings(other, time, is_light=is_light)]
            for other in range(self.apparatus.detectors)
            if other != detector
        ]
        outcomes = (
            (math.prod(p for p, _ in choice), sum((fired for _, fired in choice), ()))
            for choice in itertools.product(*options)
        )
        return tuple(outcome for outcome in outcomes if outcome[0] > 0)

    def _light_steps(self, detector: int) -> Iterator[Step]:
        weights = self.apparatus.weights[detector, : len(self._light[detector])].tolist()
        for slot, (time, weight) in enumerate(zip(self._light[detector], weights, strict=True)):
            may_miss = self._misses[detector][slot] > NEGLIGIBLE
            crosstalk = self._crosstalk_outcomes(detector, time, is_light=True)
            yield Step(
                time, detector, weight, 0, self._first_bins[detector] + slot, may_miss, crosstalk
            )
        # What follows a storage loop's last bin clicks only the detector's side, so one step will do.
        if late_weight := float(self.apparatus.late_weights[detector].sum()):
            time = int(self.apparatus.late_light_ps[detector, 0])
            yield Step(
                time,
                detector,
                late_weight,
                0,
                None,
                False,
                self._crosstalk_outcomes(detector, time, is_light=True),
            )

    def _cuts(self, group: Sequence[int]) -> list[float]:
        cuts, bank = set(), self.apparatus.bank
        dead_times = {int(bank.dead_ps[detector]) for detector in group}
        for detector in group:
            cuts |= {*self._opens[detector], *self._shuts[detector], *self._light[detector]}
            recovery = float(bank.recovery_ps[detector])
            for time, dead in itertools.product(self._light[detector], dead_times):
                cuts |= {time + dead, time - dead - recovery}
            if self.whole_span:
                cuts |= {self.spans[detector][0] - self.guard, *self.spans[detector]}
        return sorted(cuts)

    def _matters(self, detector: int, time: float) -> bool:
        """Whether a click at this time can show in a window or the table, or hide a later one."""
        start, stop = self.spans[detector]
        if self.whole_span and start - self.guard <= time < stop:
            return True
        slot = bisect.bisect(self._shuts[detector], time)
        return (
            slot < len(self._shuts[detector])
            and time + self._memory[detector] >= self._opens[detector][slot]
        )

    def _dark_steps(self, group: Sequence[int]) -> Iterator[Step]:
        rates = self.apparatus.unlit_per_ps.tolist()
        if not any(rates):
            return
        for start, stop in itertools.pairwise(self._cuts(group)):
            time = (start + stop) / 2
            if any(self._matters(detector, time) for detector in group):
                for detector in group:
                    ((_, j),) = self._landings(detector, time, is_light=False)
                    crosstalk = self._crosstalk_outcomes(detector, time, is_light=False)
                    yield Step(
                        time, detector, 0, rates[detector] * (stop - start), j, False, crosstalk
                    )

    def _photon_by_photon(self, step: Step) -> Iterator[Step]:
        """A detector without dead time answers each photon, so each fate is a step of its own."""
        own = [(1.0, step.bin)]
        if step.may_miss:
            own = self._landings(step.detector, step.time, is_light=True)
        for (p, j), (q, induced) in itertools.product(own, step.crosstalk):
            shares = step.weight * p * q, step.darks * p * q
            yield Step(step.time, step.detector, *shares, j, False, ((1.0, induced),))

    def _steps_of(self, group: Sequence[int]) -> list[Step]:
        steps: list[Step] = []
        for step in itertools.chain(*map(self._light_steps, group), self._dark_steps(group)):
            steps += [step] if self._memory[step.detector] else self._photon_by_photon(step)
        return sorted(steps, key=lambda step: step.time)

    def _with_closings(self, steps: list[Step], group: Sequence[int]) -> list[Step]:
        last = {
            j: 0 for detector in group for j in range(*self._first_bins[detector : detector + 2])
        }
        for i, step in enumerate(steps):
            for j in (step.bin, *(j for _, induced in step.crosstalk for _, j in induced)):
                if j is not None:
                    last[j] = i
        closes: dict[int, tuple[int, ...]] = {}
        for j, i in last.items():
            closes[i] = (*closes.get(i, ()), j)
        for i, bins in closes.items():
            steps[i] = steps[i]._replace(closes=bins)
        return steps


def closing_order(steps: Sequence[Step]) -> list[int]:
    return np.concatenate([step.closes for step in steps if step.closes]).tolist()
