"""One run of placed tags, which lost stretches may break into parts."""

import numpy as np

from reconstruction.base.errors import InputError
from reconstruction.base.turns import Step, Steps, at_once
from reconstruction.clocks.regular import PlacedTags, SteadyClock
from reconstruction.clocks.timebase import Clock
from reconstruction.counting.heralding import PulsedHeralds, SteadyHeralds
from reconstruction.counting.marks import MAX_PULSE_NUMBER
from reconstruction.counting.one_arm import Extent, OneArm
from reconstruction.records.bins import BinLayout
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.tags import LOSS_BEGINS, LOSS_ENDS

_Arms = OneArm | PulsedHeralds | SteadyHeralds


class Run:
    """Counts sorted tags, leaving out the pulses that touch a lost stretch."""

    def __init__(self, clock: Clock, layout: BinLayout, *, lean: bool) -> None:
        self.clock, self.layout, self._lean = clock, layout, lean
        self.tally: _Arms | None = self._tally_from(clock.first_pulse)
        self._earliest, self._latest = self.tally.earliest, self.tally.latest
        self.counts: ClickCounts | None = None
        self.losses = 0

    def _tally_from(self, first_pulse: int) -> _Arms:
        clock = self.clock
        extent = Extent(clock.period_ps, int(first_pulse), int(clock.first_pulse), self._lean)
        if not self.layout.heralds:
            return OneArm(self.layout, extent)
        kind = SteadyHeralds if isinstance(clock, SteadyClock) else PulsedHeralds
        return kind(self.layout, extent._replace(lean=False))

    def add(self, tags: PlacedTags) -> Steps[None]:
        """The caller must still be in the step in which the clock has placed the tags."""
        if not len(tags.pulses):
            return
        if max(-tags.pulses[0], tags.pulses[-1], self.clock.stop_pulse) > MAX_PULSE_NUMBER:
            raise InputError(
                f"the tags span more than {MAX_PULSE_NUMBER:.2g} pulses, which is the limit; check "
                "the period and the time unit"
            )
        if tags.channels.max() < LOSS_BEGINS:
            yield from self._add_unbroken(tags)
            return
        yield Step.ALONE
        start = 0
        for i in np.flatnonzero(tags.channels >= LOSS_BEGINS).tolist():
            at_once(self._add_unbroken(tags.between(start, i)))
            self._break(tags.channels[i], int(tags.pulses[i]))
            start = i + 1
        at_once(self._add_unbroken(tags.between(start, None)))

    def _add_unbroken(self, tags: PlacedTags) -> Steps[None]:
        if self.tally and len(tags.pulses):
            yield from self.tally.add(tags, int(self.clock.stop_pulse))

    def _break(self, channel: int, pulse: int) -> None:
        if channel == LOSS_BEGINS and self.tally:
            self.losses += 1
            self._close(min(pulse + self._earliest, self.clock.stop_pulse))
        elif channel == LOSS_ENDS and not self.tally:
            first = max(pulse + self._latest + 1, self.clock.first_pulse)
            self.tally = self._tally_from(first)

    def _close(self, stop_pulse: int) -> None:
        if self.tally:
            counts = self.tally.finish(int(stop_pulse))
            self.counts = counts if self.counts is None else self.counts.joined(counts)
        self.tally = None

    def finish(self) -> ClickCounts:
        self._close(self.clock.stop_pulse)
        assert self.counts is not None
        return self.counts
