"""One run of placed tags, which lost stretches may break into parts."""

import numpy as np

from reconstruction.base.errors import InputError
from reconstruction.base.worker_thread import WorkerThread
from reconstruction.clocks.regular import PlacedTags, SteadyClock
from reconstruction.clocks.timebase import Clock
from reconstruction.counting.heralding import HeraldedTally
from reconstruction.counting.pulse_flags import MAX_PULSE_NUMBER
from reconstruction.counting.tally import Tally
from reconstruction.records.bins import BinLayout
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.tags import LOSS_BEGINS, LOSS_ENDS


class Run:
    """Counts sorted tags, leaving out the pulses that touch a lost stretch."""

    def __init__(self, clock: Clock, layout: BinLayout, worker: WorkerThread) -> None:
        self.clock, self.layout, self._worker = clock, layout, worker
        self.tally: Tally | HeraldedTally | None = self._tally_from(clock.first_pulse)
        self._earliest, self._latest = self.tally.earliest, self.tally.latest
        self.counts: ClickCounts | None = None
        self.losses = 0

    def _tally_from(self, first_pulse: int) -> Tally | HeraldedTally:
        run = self.layout, self.clock.period_ps, first_pulse, self.clock.first_pulse
        if self.layout.heralds:
            return HeraldedTally(*run, is_pulsed=not isinstance(self.clock, SteadyClock))
        return Tally(*run)

    def add(self, tags: PlacedTags) -> None:
        if not len(tags.pulses):
            return
        if max(-tags.pulses[0], tags.pulses[-1], self.clock.stop_pulse) > MAX_PULSE_NUMBER:
            raise InputError(
                f"the tags span more than {MAX_PULSE_NUMBER:.2g} pulses, which is the limit; check "
                "the period and the time unit"
            )
        start = 0
        if tags.channels.max() >= LOSS_BEGINS:
            for i in np.flatnonzero(tags.channels >= LOSS_BEGINS).tolist():
                self._add_unbroken(tags.between(start, i))
                self._break(tags.channels[i], int(tags.pulses[i]))
                start = i + 1
        self._add_unbroken(tags.between(start, None))

    def _add_unbroken(self, tags: PlacedTags) -> None:
        if self.tally:
            self._worker.hand_on(self.tally.add, tags, self.clock.stop_pulse)

    def _break(self, channel: int, pulse: int) -> None:
        if channel == LOSS_BEGINS and self.tally:
            self.losses += 1
            self._close(min(pulse + self._earliest, self.clock.stop_pulse))
        elif channel == LOSS_ENDS and not self.tally:
            first = max(pulse + self._latest + 1, self.clock.first_pulse)
            self.tally = self._tally_from(first)

    def _close(self, stop_pulse: int) -> None:
        self._worker.wait()
        if self.tally:
            counts = self.tally.finish(stop_pulse)
            self.counts = counts if self.counts is None else self.counts.joined(counts)
        self.tally = None

    def finish(self) -> ClickCounts:
        self._close(self.clock.stop_pulse)
        assert self.counts is not None
        return self.counts
