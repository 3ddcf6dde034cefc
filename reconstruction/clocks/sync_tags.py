"""The clock that follows sync tags, which may be divided, filtered, drifting or incomplete."""

import numpy as np

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import kernel, loop
from reconstruction.base.errors import InputError
from reconstruction.base.findings import Finding, warning
from reconstruction.clocks.regular import PlacedTags, place_regularly
from reconstruction.records.tags import LOSS_BEGINS, NO_TAGS, TimeTags

MAX_TAGS_WITHOUT_SYNC = 2**22
_TRACKING_PULSES = 4096  # the period follows a drifting laser with this memory
_TRACKING_STEP = 64  # pulses between its updates, each of which must wait for the one before
_OFF_BEAT = 0.25  # in periods: how far a sync may lie from its expected time


@kernel
def _number_uneven_syncs(
    syncs: Integers, first: int, period: float
) -> tuple[Integers, float, int, int]:
    numbers = np.empty_like(syncs)
    numbers[0], off_beat, longest = first, 0, 0
    for i in range(1, len(syncs)):
        steps, gap = 1, syncs[i] - syncs[i - 1]
        if abs(gap - period) >= _OFF_BEAT * period:
            steps = int(gap / period + 0.5)
            longest = max(longest, steps)
            if steps > 0 and abs(gap - steps * period) < _OFF_BEAT * period:
                period += (gap - steps * period) / (steps + _TRACKING_PULSES)
            elif steps <= _TRACKING_PULSES:  # over longer gaps, drift alone shifts the phase
                off_beat += 1
        elif first % _TRACKING_STEP == 0:
            period += (gap - period) * (_TRACKING_STEP / _TRACKING_PULSES)
        first += steps
        numbers[i] = first
    return numbers, period, off_beat, longest


@kernel
def _place_between(
    times: Integers, before: Integers, syncs: Integers, numbers: Integers
) -> tuple[Integers, Integers]:
    """Pulses without a sync tag are spread evenly between the tags on either side."""
    pulses, offsets = np.empty_like(times), np.empty_like(times)
    for i, time in enumerate(times):
        sync, following = np.uint64(before[i]), np.uint64(before[i] + 1)
        pulse, offset = numbers[sync], time - syncs[sync]
        steps, gap = numbers[following] - pulse, syncs[following] - syncs[sync]
        if steps > 1 or (steps == 1 and offset == gap):
            skipped = int((offset + 0.5) * steps / gap)
            pulse += skipped
            offset = max(offset - int(skipped * (gap / steps) + 0.5), 0)
        pulses[i], offsets[i] = pulse, offset
    return pulses, offsets


@loop
def _around_syncs(channels: Channels, channel: int) -> tuple[int, int]:
    """The indices just after the first sync and the last. The second is 0 if there is none."""
    start, end = 1, len(channels)
    while end and channels[end - 1] != channel:
        end -= 1
    while start < end and channels[start - 1] != channel:
        start += 1
    return start, end


@loop
def _place_if_even(
    channels: Channels,
    times: Integers,
    sync_channel: int,
    first: int,
    period: float,
    syncs: Integers,
    placed: PlacedTags,
) -> tuple[int, float]:
    """Where each pulse has its sync, the pulses simply count up from that of `syncs[0]`.

    It lists the `syncs` either way, and returns their number. It also returns the period that they
    have tracked, or 0 if they are uneven, and nothing is placed.
    """
    (kept, pulses, offsets), size = placed, np.uint64(0)
    for i in range(len(times)):
        syncs[np.uint64(i + 1) - size], pulses[size] = times[i], i
        size += np.uint64(channels[i] != sync_channel)
    count, odd = len(times) - int(np.int64(size)), 0
    shortest, longest = int((1 - _OFF_BEAT / 2) * period), int((1 + _OFF_BEAT / 2) * period)
    for i in range(count):
        odd += (syncs[i + 1] - syncs[i] <= shortest) | (syncs[i + 1] - syncs[i] >= longest)
    if odd:
        return count, 0.0
    for i in range(-first % _TRACKING_STEP, count, _TRACKING_STEP):
        period += (syncs[i + 1] - syncs[i] - period) * (_TRACKING_STEP / _TRACKING_PULSES)
    for k in range(size):
        tag = np.uint64(pulses[k])
        sync = tag - np.uint64(k)
        # A tag at the very time of a sync belongs to it.
        if times[tag] == syncs[sync + np.uint64(1)]:
            sync += np.uint64(1)
        kept[k], pulses[k] = channels[tag], first + np.int64(sync)
        offsets[k] = times[tag] - syncs[sync]
    return count, period


class TaggedClock:
    """Follows the sync tags. The first is pulse 0; gaps of several periods hide untagged pulses."""

    def __init__(self, channel: int, period_ps: float, first_sync_ps: int, divider: int) -> None:
        self.period_ps, self.sync_channel, self.divider = period_ps, channel, divider
        self.first_pulse = self.stop_pulse = 0
        self._last_sync, self._last_pulse, self._period_now = first_sync_ps, 0, period_ps
        self._sync_tags = self._other_tags = self._off_beat = self._longest_gap = 0
        self._lost_pulses = 0  # in the gaps where the tagger lost data
        self._lone_tags = 0  # those with no sync tag nearby
        self._held = NO_TAGS  # the tags since the last sync wait for the next

    def place(self, tags: TimeTags) -> PlacedTags:
        if not self._sync_tags:
            return self._place_first(tags)
        start, end = _around_syncs(tags.channels, self.sync_channel)
        if not end:
            self._held = TimeTags.joined([self._held, tags])
            if len(self._held) > MAX_TAGS_WITHOUT_SYNC:
                raise InputError(
                    f"the sync on channel {self.sync_channel} stops at {self._last_sync} ps, and "
                    f"more than {MAX_TAGS_WITHOUT_SYNC:,} tags follow; cut the file there"
                )
            return self._extrapolate(NO_TAGS)
        # The tags after the last sync wait, as a gap may follow.
        held, self._held = self._held, tags[end:]
        room = PlacedTags.empty(len(held) + end + 1)
        size = self._place_up_to_sync(TimeTags.joined([held, tags[:start]]), room)
        if start < end:
            size += self._place_up_to_sync(tags[start:end], room.between(size, None))
        return room.between(0, size)

    def _place_up_to_sync(self, tags: TimeTags, room: PlacedTags) -> int:
        """Place the tags that are no syncs into `room`. Returns their number."""
        channels, times, first = tags.channels, tags.times_ps, self._last_pulse
        syncs = np.empty(len(tags) + 2, np.int64)
        syncs[0] = self._last_sync
        count, period = _place_if_even(
            channels, times, self.sync_channel, first, self._period_now, syncs, room
        )
        size = len(tags) - count
        self._last_sync, self._last_pulse = int(syncs[count]), first + count
        if not period:
            syncs, placed = syncs[: count + 1], room.between(0, size)
            others = placed.pulses.copy()  # the indices of the tags that are no syncs
            numbers, period, off_beat, longest = _number_uneven_syncs(
                syncs, first, self._period_now
            )
            before = others - np.arange(size)
            placed.channels[:] = channels[others]
            placed.pulses[:], placed.offsets_ps[:] = _place_between(
                times[others], before, syncs, numbers
            )
            self._last_pulse, self._off_beat = int(numbers[-1]), self._off_beat + off_beat
            if longest > self.divider:
                self._note_gaps(placed, before, numbers)
        self._period_now, self.stop_pulse = period, self._last_pulse + 1
        self._sync_tags, self._other_tags = self._sync_tags + count, self._other_tags + size
        return size

    def _note_gaps(self, tags: PlacedTags, before: Integers, numbers: Integers) -> None:
        """Gaps in the sync come from a filter, a pause, lost data, or a herald that stands in for it."""
        steps, lossy = np.diff(numbers), np.unique(before[tags.channels >= LOSS_BEGINS])
        self._lost_pulses += int(np.sum(steps[lossy] - self.divider))
        self._longest_gap = max(self._longest_gap, int(np.delete(steps, lossy).max(initial=0)))
        apart = np.minimum(tags.pulses - numbers[before], numbers[before + 1] - 1 - tags.pulses)
        self._lone_tags += int(np.count_nonzero(apart >= self.divider))

    def _place_first(self, tags: TimeTags) -> PlacedTags:
        """The tags before the first sync get negative pulse numbers."""
        if not np.any(tags.channels == self.sync_channel):
            return self._extrapolate(tags)
        first = int(np.argmax(tags.channels == self.sync_channel))
        early = self._extrapolate(tags[:first])
        self._sync_tags, later = 1, tags[first + 1 :]
        return PlacedTags.joined([early, self.place(later)]) if first else self.place(later)

    def flush(self) -> PlacedTags:
        held, self._held = self._held, NO_TAGS
        last = self._extrapolate(held)
        if self.divider > 1 and len(held):  # the run may have ended anywhere before the next sync
            self.stop_pulse = min(int(last.pulses[-1]) + 1, self._last_pulse + self.divider)
        return last

    def _extrapolate(self, tags: TimeTags) -> PlacedTags:
        pulses, offsets = place_regularly(tags.times_ps - self._last_sync, self._period_now, 1)
        return PlacedTags(tags.channels, pulses + self._last_pulse, offsets)

    def account(self) -> tuple[str, list[Finding]]:
        """How the pulses were counted, and any warnings about it."""
        how = (
            f"counted from {self._sync_tags:,} sync tags on channel {self.sync_channel}, with a period "
            f"of {self.period_ps / 1000:.9g} ns"
        )
        pulses, findings = self.stop_pulse - self.first_pulse - self._lost_pulses, []
        if self.divider > 1:
            how += f"; the sync is divided by {self.divider}"
        if (untagged := pulses - self._sync_tags * self.divider) > 0:
            how += f"; {untagged:,} pulses have no sync tag and were inferred from the gaps"
        if self._off_beat > 0.1 * self._sync_tags:
            raise InputError(
                f"{self._off_beat:,} of the {self._sync_tags:,} sync tags do not fit a period of "
                f"{self.period_ps / 1000:.9g} ns; check --sync-channel and --period-ns, and that "
                "the sync does not trigger twice"
            )
        if self._off_beat:
            text = (
                f"{self._off_beat:,} sync tags are off the beat by more than {_OFF_BEAT} periods, so "
                "tags near them may be in the wrong pulse or window"
            )
            findings.append(warning("sync-off-beat", text, "check the sync's trigger level"))
        # A filter keeps a sync beside each photon, and no other.
        is_filtered = self._other_tags >= 0.9 * self._sync_tags > 9 * self._lone_tags
        if untagged > pulses / 2 and not is_filtered and untagged > 2 * self._longest_gap:
            text = (
                f"{untagged / pulses:.0%} of the pulses lack a sync tag, yet no filter dropped "
                f"them, so channel {self.sync_channel} looks like a herald. These statistics are of "
                "all pulses"
            )
            remedy = (
                f"for the heralded ones, give --herald {self.sync_channel}. If it is a detector of "
                "the signal, give --sync-channel none"
            )
            findings.append(warning("herald-as-sync", text, remedy))
        usual_gap = (pulses - self._longest_gap) / max(self._sync_tags - 2, 1)
        if self._longest_gap > 1000 * usual_gap:
            text = (
                f"the sync pauses for {self._longest_gap:,} periods, which were counted as pulses"
            )
            remedy = "if the laser or the tagger was off, split the file there"
            findings.append(warning("sync-pause", text, remedy))
        return how, findings
