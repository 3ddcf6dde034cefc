"""Find the pulses that met a dead detector: those with a tag in the guard before them."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from reconstruction.base.arrays import Integers
from reconstruction.base.compiling import inlined, loop
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.stretches import Stretches
from reconstruction.tallies.patterns import PatternCounter
from reconstruction.tallies.words import DEAD, LONG_VETO, VETO, Words


@inlined
def _add_vetoed(start: int, stop: int, origin: int, length: int, vetoed: Integers) -> None:
    """Share the pulses from `start` to `stop` among their stretches."""
    while start < stop:
        row = (start - origin) // length
        end = min(stop, origin + (row + 1) * length)
        vetoed[row, 0] += end - start
        start = end


class _Vetoes(NamedTuple):
    start: int  # the pulses from here
    stop: int  # to here are vetoed, and are not yet in their stretches
    skipped: int  # a later pulse's number, less this, is its rank among the guarded ones


@loop
def _apply(
    words: Words,
    stop_pulse: int,
    veto_pulses: int,
    vetoes: _Vetoes,
    origin: int,
    length: int,
    vetoed: Integers,
    ranks: Integers,
    dead: Integers,
) -> tuple[int, int, int, int]:
    """Flag and list the `dead` words. Returns their number, and the new `vetoes`."""
    (start, stop, skipped), pulses, flags, size = vetoes, words.pulses, words.flags, 0
    for i in range(len(pulses)):
        pulse = pulses[i]
        if flags[i] & (VETO | LONG_VETO):
            if pulse > stop:
                _add_vetoed(start, stop, origin, length, vetoed)
                start = stop = pulse
            end = max(stop, pulse + veto_pulses + (flags[i] & LONG_VETO != 0))
            stop, skipped = end, skipped + end - stop
        if pulse < stop:
            flags[i] |= DEAD
            dead[size], size = i, size + 1
        ranks[i] = max(pulse, stop) - skipped
    _add_vetoed(start, min(stop, stop_pulse), origin, length, vetoed)
    return size, max(start, min(stop, stop_pulse)), stop, skipped


class Guard:
    """For an unbroken run of pulses, from `first_pulse` on. The whole run began at `origin`.

    The vetoed pulses are usually the fewer, so they are counted and subtracted from the totals.
    """

    def __init__(
        self, detectors: tuple[int, ...], veto_pulses: int, first_pulse: int, origin: int
    ) -> None:
        self._veto_pulses, self._first_pulse, self._origin = veto_pulses, first_pulse, origin
        self._vetoes = _Vetoes(first_pulse, first_pulse, first_pulse)
        self._pulses = Stretches(1, np.zeros((0, 1), np.int64))  # the vetoed ones
        self._clicks = PatternCounter(detectors, origin)  # in those

    def ranks(self, words: Words, stop_pulse: int) -> Integers:
        """For each word, how many guarded pulses came before it. It also flags the `DEAD` ones."""
        self._pulses = vetoed = self._pulses.holding(stop_pulse - self._origin)
        ranks, dead = np.empty_like(words.pulses), np.empty_like(words.pulses)
        stretches = self._origin, vetoed.length, vetoed.sums
        size, *vetoes = _apply(
            words, stop_pulse, self._veto_pulses, self._vetoes, *stretches, ranks, dead
        )
        self._vetoes = _Vetoes(*vetoes)
        early = words.pulses.searchsorted(self._first_pulse)  # those are dead, but not of this run
        if size > early:
            self._clicks.add(words.at(dead[early:size]))
        return ranks

    def guarded_before(self, stop_pulse: int) -> int:
        return max(stop_pulse, self._vetoes.stop) - self._vetoes.skipped

    def live_counts(self, every: ClickCounts, stop_pulse: int) -> ClickCounts | None:
        """From the counts of all pulses. None if no pulse was vetoed."""
        if not self._pulses.sums.any():
            return None
        dead = self._clicks.finish(self._first_pulse, stop_pulse)  # as if all others were empty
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
