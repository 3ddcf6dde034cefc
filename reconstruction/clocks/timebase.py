"""What a plan says about the pulses, and the clock that counts them so."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from reconstruction.base.errors import InputError
from reconstruction.base.findings import warning
from reconstruction.clocks.period_spectrum import STATED_ERROR, refined_beat
from reconstruction.clocks.phase_lock import LEARNING_TAGS, FollowingClock
from reconstruction.clocks.pulse_picker import PickedClock
from reconstruction.clocks.regular import RegularClock, SteadyClock
from reconstruction.clocks.sync_period import SAMPLED_SYNCS, laser_period, periods_in
from reconstruction.clocks.sync_tags import TaggedClock
from reconstruction.records.bins import Bin
from reconstruction.records.tags import SYNC_CHANNEL, RegularSync, TagStream, TimeTags, inputs_of

HEAD_TAGS = 2**20  # a clock is chosen, and then set, by this many first tags
MANY_TAGS = 1000  # enough to show any laser's period

Clock = RegularClock | TaggedClock | PickedClock
ClockKind = Literal["sync", "light", "steady"]
Origin = Literal["given", "header", "found"]  # of a field of a plan


@dataclass(frozen=True, repr=False)
class Timebase:
    """How each tag gets its pulse. `CountingPlan` describes the fields."""

    clock: ClockKind
    period_ns: float | None
    sync_channel: int | None
    divider: int

    @property
    def period_ps(self) -> float:
        """Rounded so that a whole number of picoseconds stays whole."""
        return float(f"{1000 * (self.period_ns or math.nan):.15g}")


def no_sync(head: TimeTags, where: str, advice: str) -> InputError:
    channels = ", ".join(map(str, inputs_of(head.channels)[:20]))
    return InputError(f"there is no sync{where}; the tags are on channels {channels}. {advice}")


def _check_divider(divider: int | None, timebase: Timebase) -> None:
    if divider not in (None, timebase.divider):
        raise InputError(
            f"the sync comes every {divider} periods of {timebase.period_ns:.9g} ns, but the plan's "
            f"divider is {timebase.divider}; it was made for another experiment"
        )


def _of_file(timebase: Timebase, sync: RegularSync, has_pulse_times: bool) -> RegularClock:
    if timebase.clock != "sync" or timebase.sync_channel not in (None, SYNC_CHANNEL):
        raise InputError(
            "these tags carry their own pulse numbers; leave out --sync-channel, or a --plan that "
            "was made for another kind of file"
        )
    n = periods_in(sync.period_ps, timebase.period_ps) if has_pulse_times else 1
    _check_divider(n, timebase)
    divided = RegularSync(sync.period_ps / n, sync.pulses and sync.pulses * n, sync.resolution_ps)
    return RegularClock(divided)


def _of_sync_tags(timebase: Timebase, head: TimeTags) -> TaggedClock:
    channel, period_ps = timebase.sync_channel or SYNC_CHANNEL, timebase.period_ps
    if not len(syncs := head.first_times(channel, SAMPLED_SYNCS)):
        raise no_sync(head, f" on channel {channel}", "The plan was made for another kind of file")
    period_ps, divider = laser_period(syncs, period_ps)
    _check_divider(divider, timebase)
    clock = TaggedClock(channel, period_ps, int(syncs[0]), timebase.divider)
    # A filter that keeps the sync *after* a photon leaves the first pulse without its tag.
    has_gaps = syncs[-1] - syncs[0] > 1.01 * period_ps * timebase.divider * len(syncs)
    if has_gaps and head.times_ps[0] < syncs[0]:
        clock.first_pulse = -1
    return clock


def _of_light(
    timebase: Timebase, head: TimeTags, windows: Sequence[Bin], keeps_time_zero: bool
) -> RegularClock:
    period_ps, channel = timebase.period_ps, timebase.sync_channel
    beat = refined_beat(head, period_ps, STATED_ERROR)
    clock = beat and FollowingClock.locked(head, beat, period_ps, channel, windows, keeps_time_zero)
    if clock:
        return clock
    text = (
        f"there is no sync, and the light shows no beat within {STATED_ERROR:.1%} of "
        f"{period_ps / 1000:.9g} ns"
    )
    findings = [warning("no-beat", text, "unless it is steady, the period is off")]
    origin = math.floor(int(head.times_ps[0]) / period_ps)
    return RegularClock(RegularSync(period_ps), origin, findings * (len(head) >= MANY_TAGS))


def laser_clock(
    timebase: Timebase,
    head: TimeTags,
    stream: TagStream,
    windows: Sequence[Bin] = (),
    *,
    keeps_time_zero: bool = False,
) -> RegularClock | TaggedClock:
    """The clock of all the laser's pulses, for a stream that begins with `head`.

    A clock that follows the light has no zero of its own, and takes the one that suits the
    `windows`. If it `keeps_time_zero`, a period that fits as it is counts from time zero instead.
    """
    if stream.sync:
        return _of_file(timebase, stream.sync, stream.has_pulse_times)
    if not len(head):
        raise InputError("there are no time tags")
    if timebase.clock == "sync":
        return _of_sync_tags(timebase, head)
    if timebase.clock == "light":
        return _of_light(timebase, head[:LEARNING_TAGS], windows, keeps_time_zero)
    return SteadyClock(windows, int(head.times_ps[0]))
