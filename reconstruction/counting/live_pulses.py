"""Count the pulses that found every detector alive: those with no tag in the guard before them.

The vetoed pulses are usually the fewer, so they are counted, and taken from the counts of all.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from reconstruction.base.arrays import Booleans, Integers
from reconstruction.base.compiling import kernel
from reconstruction.base.vectors import trailing_zeros
from reconstruction.counting.patterns import PatternCounter
from reconstruction.counting.pulse_flags import LONG_VETO, PULSE_SHIFT, VETO
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.stretches import MAX_STRETCHES, Stretches, stretch_length

_VETO_SPAN = np.dtype([("start", np.int64), ("stop", np.int64)])  # vetoed, and not yet counted


@kernel
def _add_span(start: int, stop: int, origin: int, shift: int, vetoed: Integers) -> None:
    """Share the pulses from `start` to `stop` among their stretches."""
    while start < stop:
        row = start - origin >> shift
        end = min(stop, origin + (row + 1 << shift))
        vetoed[np.uint64(row)] += end - start
        start = end


@kernel
def _find_vetoed(
    pulses: Integers,
    stop_pulse: int,
    veto_pulses: int,
    span: Any,
    origin: int,
    length: int,
    vetoed: Integers,
) -> Booleans:
    """Which marks are of vetoed pulses. `vetoed` counts those pulses by stretch, empty ones too."""
    is_vetoed, shift = np.empty(len(pulses), np.bool_), trailing_zeros(length)
    start, stop = span.start, span.stop
    for i, mark in enumerate(pulses):
        pulse = mark >> PULSE_SHIFT
        if mark & (VETO | LONG_VETO):
            if pulse > stop:
                _add_span(start, stop, origin, shift, vetoed)
                start = pulse
            stop = max(stop, pulse + veto_pulses + (mark & LONG_VETO != 0))
        is_vetoed[i] = (start <= pulse) & (pulse < stop)
    _add_span(start, min(stop, stop_pulse), origin, shift, vetoed)
    span.start, span.stop = max(start, min(stop, stop_pulse)), stop
    return is_vetoed


class LiveCounter:
    """For an unbroken run of pulses, from `first_pulse` on. The whole run began at `origin`."""

    def __init__(
        self, detectors: tuple[int, ...], veto_pulses: int, first_pulse: int, origin: int
    ) -> None:
        self._veto_pulses, self._origin = veto_pulses, origin
        self._span = np.array([(first_pulse, first_pulse)], _VETO_SPAN)
        self._pulses = Stretches(1, np.zeros((0, 1), np.int64))  # the vetoed ones
        self._clicks = PatternCounter(detectors, origin)  # in those

    def add(self, marks: Integers, pulses: Integers, stop_pulse: int) -> None:
        """Take in the marks before `stop_pulse`, both one by one and merged for each pulse."""
        size = max(int(stop_pulse - self._origin), 1)
        if size > self._pulses.length * len(self._pulses.sums):
            self._pulses = self._pulses.regrouped(stretch_length(size), MAX_STRETCHES)
        is_vetoed = _find_vetoed(
            pulses,
            stop_pulse,
            self._veto_pulses,
            self._span[0],
            self._origin,
            self._pulses.length,
            self._pulses.sums.ravel(),
        )
        if is_vetoed.any():
            if self._clicks.is_wide:
                numbers = pulses >> PULSE_SHIFT
                marks = marks[is_vetoed[numbers.searchsorted(marks >> PULSE_SHIFT)]]
            self._clicks.add(marks, pulses.compress(is_vetoed))

    def finish(self, every: ClickCounts, first_pulse: int, stop_pulse: int) -> ClickCounts | None:
        """From the counts of all pulses. None if no pulse was vetoed."""
        if not self._pulses.sums.any():
            return None
        dead = self._clicks.finish(first_pulse, stop_pulse)  # as if all other pulses were empty
        assert every.stretches and dead.stretches
        rows = len(every.stretches.sums)
        live = every.stretches.clicks.sum(axis=1) - self._pulses.sums[:rows, 0]
        stretches = Stretches(every.stretches.length, every.stretches.sums - dead.stretches.sums)
        stretches.sums[:, 0] += live
        rest = {
            name: getattr(every, name) - getattr(dead, name)
            for name in ("clicks", "pairs", "squares", "patterns")
            if getattr(every, name) is not None
        }
        for histogram in rest.keys() & {"clicks", "patterns"}:
            rest[histogram][0] += live.sum()
        return replace(every, **rest, stretches=stretches)
