"""A plan and the tags give click counts, in one pass and in constant memory."""

from dataclasses import replace

import numpy as np

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import loop
from reconstruction.base.errors import InputError
from reconstruction.base.turns import Steps, at_once
from reconstruction.clocks.pulse_picker import PickedClock
from reconstruction.clocks.regular import PlacedTags
from reconstruction.clocks.sync_period import SAMPLED_SYNCS
from reconstruction.clocks.timebase import HEAD_TAGS, Clock, laser_clock
from reconstruction.counting.plan import CountingPlan
from reconstruction.counting.run import Run
from reconstruction.records.arrivals import SHOWN_TAGS, ArrivalTimes
from reconstruction.records.click_counts import ClickCounts
from reconstruction.records.fingerprints import counted_on
from reconstruction.records.tags import (
    LOSS_ENDS,
    MAX_CHANNEL,
    NO_TAGS,
    SYNC_CHANNEL,
    TagStream,
    TimeTags,
)


def open_clock(plan: CountingPlan, head: TimeTags, stream: TagStream) -> Clock:
    """The clock of the pulses that the plan counts, for a stream that begins with `head`."""
    if plan.clock == "sync" and not stream.sync and plan.sync_channel in plan.layout.channels:
        raise InputError(f"channel {plan.sync_channel} is the sync and cannot have a bin")
    windows = plan.bins if plan.clock == "steady" else plan.bins + plan.heralds
    laser = laser_clock(plan, head, stream, windows, keeps_time_zero=not plan.is_found("bins"))
    return PickedClock(laser, plan.layout) if plan.pick_every > 1 else laser


@loop
def _add_channels(channels: Channels, sizes: Integers) -> None:
    for channel in channels:
        sizes[min(np.uint64(channel + MAX_CHANNEL), np.uint64(len(sizes) - 1))] += 1


class PlannedCounter:
    """Counts sorted tags by a plan. The first of them wait until they have set the clock.

    It may also keep the first arrival times, and count each channel's tags beyond those. `lean` is as in
    `TimedTally`.
    """

    def __init__(
        self,
        plan: CountingPlan,
        stream: TagStream,
        *,
        keeps_arrivals: bool,
        counts_channels: bool,
        lean: bool,
    ) -> None:
        self.plan, self._stream, self._lean = plan, stream, lean
        self._head: list[TimeTags] = []
        self._waiting, self._syncs = 0, np.intp(0)
        self._run: Run | None = None
        self._first: list[PlacedTags] = []
        self._room = SHOWN_TAGS if keeps_arrivals and plan.clock != "steady" else 0
        self._sizes = np.zeros(
            (MAX_CHANNEL + LOSS_ENDS + 1) * (keeps_arrivals or counts_channels), np.int64
        )
        self._counts_channels = counts_channels

    def add(self, tags: TimeTags) -> Steps[None]:
        """The caller must be in a `Step.IN_TURN`, as the clock needs the chunks in order."""
        if self._run:
            yield from self._add_placed(self._run, self._run.clock.place(tags))
            return
        self._head.append(tags)
        self._waiting += len(tags)
        if self.plan.clock == "sync":
            self._syncs += np.count_nonzero(
                tags.channels == (self.plan.sync_channel or SYNC_CHANNEL)
            )
        if self._stream.sync or self._waiting >= HEAD_TAGS or self._syncs >= SAMPLED_SYNCS:
            self._start()

    def _start(self) -> Run:
        chunks, self._head = self._head, []
        head = NO_TAGS if self._stream.sync else TimeTags.joined(chunks)
        clock = open_clock(self.plan, head[:HEAD_TAGS], self._stream)
        self._run = run = Run(clock, self.plan.layout, lean=self._lean)
        for tags in chunks:
            at_once(self.add(tags))
        return run

    def _add_placed(self, run: Run, tags: PlacedTags) -> Steps[None]:
        if self._counts_channels or self._room > 0:
            _add_channels(tags.channels, self._sizes)
        if self._room > 0:
            self._first.append(PlacedTags.joined([tags.between(0, self._room)]))
            self._room -= len(tags.pulses)
        yield from run.add(tags)

    @property
    def channel_tags(self) -> dict[int, int]:
        """The number of tags on each input but the sync."""
        rows = np.flatnonzero(self._sizes[: 2 * MAX_CHANNEL + 1] > 0)
        return dict(zip((rows - MAX_CHANNEL).tolist(), self._sizes[rows].tolist(), strict=True))

    def finish(self) -> tuple[ClickCounts, Run]:
        run, layout = self._run or self._start(), self.plan.layout
        at_once(self._add_placed(run, run.clock.flush()))
        first = PlacedTags.joined(self._first) if self._first else None
        counts = replace(
            run.finish().doubted(self._stream.doubts),
            fingerprint=counted_on(self._stream.bench, layout),
            arrivals=first and ArrivalTimes.of(first, layout, run.clock.period_ps),
        )
        return counts, run
