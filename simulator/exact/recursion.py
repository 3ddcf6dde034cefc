"""The exact engine's core: a Markov chain over the steps of one pulse.

A state holds when each detector's dead time ends, and the clicks of the bins that are still open.
A forward pass finds the states that can occur; a backward pass then adds up the chances.
"""

import bisect
import math
from collections.abc import Iterator

import numpy as np

from reconstruction.base.arrays import Floats
from simulator.exact.illumination import Illumination, Operator
from simulator.exact.neglect import Declined
from simulator.exact.outcomes import SPAN_A, STRAY, VETO, WINDOW_A, Outcomes
from simulator.exact.timeline import Step, Timeline
from simulator.quantities import FULL_RECOVERY
from simulator.scatter import Scatter

MAX_MOVES = 200_000
MAX_VALUES = 2**27  # floats held at once
Memory = tuple[float, float]  # when a detector's dead time ends, and its recovery time from then
_ALIVE = -math.inf, 0.0
_SILENT, _FIRES, _FIRES_INSIDE, _FIRES_OUTSIDE = range(4)
State = tuple[tuple[Memory, ...], int]
Event = tuple[int, float]  # what the step's detector does, and at which efficiency


# From a state to a state, through an event and cross-talk of this chance, with the bits of the bins
# that close, and flags. A plain tuple, as there may be hundreds of thousands.
_Move = tuple[int, int, Event, float, int, int]


class Chain:
    def __init__(self, timeline: Timeline) -> None:
        self.timeline, self._with_flags = timeline, timeline.whole_span
        bank = timeline.apparatus.bank
        self._dead, self._recovery = bank.dead_ps.tolist(), bank.recovery_ps.tolist()
        self._paralyzable = bank.paralyzable.tolist()
        self.steps: list[Step] = []
        self._layers: list[tuple[int, list[_Move]]] = []  # each step's number of states, and moves
        self._size = 0
        for steps in timeline.groups:
            self._explore(steps)

    def _explore(self, steps: list[Step]) -> None:
        states: dict[State, int] = {((_ALIVE,) * len(self._dead), 0): 0}
        times = [*(step.time for step in steps), math.inf]
        for step, next_time in zip(steps, times[1:], strict=True):
            targets: dict[State, int] = {}
            moves, after_click = [], self._after_click(step, times)
            for source, state in enumerate(states):
                for event, chance, ends, clicks, flags in self._fates(step, after_click, *state):
                    bits = 0
                    for j in step.closes:
                        bits, clicks = bits << 1 | clicks >> j & 1, clicks & ~(1 << j)
                    kept = tuple(
                        [m if m[0] + FULL_RECOVERY * m[1] > next_time else _ALIVE for m in ends]
                    )
                    target = targets.setdefault((kept, clicks), len(targets))
                    moves.append((source, target, event, chance, bits, flags))
            self._size += len(moves)
            if self._size > MAX_MOVES:
                raise Declined("the detectors' memory has too many states")
            self.steps.append(step)
            self._layers.append((len(states), moves))
            states = targets

    def _after_click(self, step: Step, times: list[float]) -> list[Memory]:
        """Each detector's memory, should it click at this step.

        After a dark count, the recovery is replaced by one recovery time more of dead time. That loses
        as much weak light, and spares a state for every interval long past. Where no step meets a
        recovery, the dead time is drawn out to the next step: ends that act alike share one state.
        """
        memories = []
        for dead, recovery in zip(self._dead, self._recovery, strict=True):
            end = step.time + dead
            if step.darks:
                end, recovery = end + recovery, 0.0
            awake = times[bisect.bisect_left(times, end)]
            memories.append((end, recovery) if recovery and awake < math.inf else (awake, 0.0))
        return memories

    def _fates(
        self, step: Step, after_click: list[Memory], ends: tuple[Memory, ...], clicks: int
    ) -> Iterator[tuple[Event, float, list[Memory], int, int]]:
        """All that can come of a step: (event, chance of its cross-talk, memories, clicks, flags)."""
        time, detector = step.time, step.detector
        since, recovery = time - ends[detector][0], ends[detector][1]
        if since < 0 and self._paralyzable[detector]:
            restarted = list(ends)
            restarted[detector] = after_click[detector]
            yield (_SILENT, 1.0), 1.0, list(ends), clicks, 0
            yield (_FIRES, 1.0), 1.0, restarted, clicks, 0
            return
        efficiency = 0.0 if since < 0 else -math.expm1(-since / recovery) if recovery else 1.0
        yield (_SILENT, efficiency), 1.0, list(ends), clicks, 0
        if not efficiency:
            return
        in_or_out = (_FIRES_INSIDE, step.bin), (_FIRES_OUTSIDE, None)
        for event, own_bin in in_or_out if step.may_miss else [(_FIRES, step.bin)]:
            for chance, induced in step.crosstalk:
                new_ends, new_clicks, flags = list(ends), clicks, 0
                for fired, j in (
                    (detector, own_bin),
                    *(e for e in induced if time >= ends[e[0]][0]),
                ):
                    new_ends[fired] = after_click[fired]
                    new_clicks |= 0 if j is None else 1 << j
                    flags |= self._flags(fired, time, j is not None) if self._with_flags else 0
                yield (event, efficiency), chance, new_ends, new_clicks, flags

    def _flags(self, detector: int, time: float, is_in_window: bool) -> int:
        side, (start, stop) = detector >= len(self._dead) // 2, self.timeline.spans[detector]
        if is_in_window:
            return (SPAN_A | WINDOW_A) << side
        if start - self.timeline.guard <= time < start:
            return VETO
        return SPAN_A << side | STRAY if start <= time < stop else 0

    def _operator(
        self, step: Step, event: int, efficiency: float, light: Illumination, later_weight: float
    ) -> Operator:
        if not step.weight:
            mean = step.darks * efficiency
            chance = math.exp(-mean) if event == _SILENT else -math.expm1(-mean)
            return lambda values: values * chance
        silence = light.log_missed(step.weight, efficiency)
        chances = np.exp(silence) if event == _SILENT else -np.expm1(silence)
        if event in (_FIRES_INSIDE, _FIRES_OUTSIDE):
            apparatus = self.timeline.apparatus
            edges = apparatus.open_ps.reshape(2, -1)[:, step.bin] - step.time
            bank, detector = apparatus.bank, step.detector
            arrival = Scatter(apparatus.pulse_sigma_ps, apparatus.source.lifetime_ps)
            jitter = Scatter(bank.jitter_sigma_ps[detector], bank.jitter_tail_ps[detector])
            outside = light.outside_window(step.weight, efficiency, edges, arrival, jitter)
            chances = outside if event == _FIRES_OUTSIDE else np.maximum(chances - outside, 0)
        return light.operator(step.weight, later_weight, chances)

    def saturation(self, efficiency: float) -> float:
        """From how many absorbed photons on the outcome no longer changes, if ever."""
        weakest = 1.0
        for step, (_, moves) in zip(self.steps, self._layers, strict=True):
            if step.weight and step.may_miss:
                return math.inf  # the first of more photons comes ever earlier
            if step.weight and step.bin is not None:
                least = min((event[1] for _, _, event, *_ in moves if event[1]), default=1)
                weakest = min(weakest, step.weight / efficiency * least)
        return (FULL_RECOVERY + math.log(len(self.steps))) / weakest

    def evaluate(
        self, light: Illumination, outcomes: Outcomes, gains: Floats, unabsorbed: float
    ) -> Floats:
        """The chance of each outcome at each point of the light's axis.

        Each detector's light is multiplied by its gain. `unabsorbed` is the weight of the photons
        on the light's axis that these gains leave to no detector.
        """
        values, later_weight = [outcomes.last(light.size)], unabsorbed
        for plain, (states, moves) in zip(self.steps[::-1], self._layers[::-1], strict=True):
            step = plain._replace(weight=plain.weight * float(gains[plain.detector]))
            closing = step.closes
            shape = states, outcomes.rows(len(values[0]), closing), light.size
            if math.prod(shape) > MAX_VALUES:
                raise Declined("this many bins and photons take too much memory")
            totals = list(np.zeros(shape))
            operators: dict[Event, Operator] = {}
            for source, target, event, chance, bits, flags in moves:
                if event not in operators:
                    operators[event] = self._operator(step, *event, light, later_weight)
                later = operators[event](values[target])
                outcomes.add(
                    totals[source], later if chance == 1 else later * chance, bits, closing, flags
                )
            values, later_weight = totals, later_weight + step.weight
        return values[0]
