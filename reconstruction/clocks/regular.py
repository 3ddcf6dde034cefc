"""Clocks give each detector tag the number of its pulse and its time after that pulse's sync."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from reconstruction.base.arrays import Booleans, Channels, Integers
from reconstruction.base.compiling import kernel
from reconstruction.base.findings import Finding
from reconstruction.records.bins import Bin, BinLayout
from reconstruction.records.tags import NO_TAGS, RegularSync, TimeTags, on_grid, pulse_time

_SHORTEST_FRAME_PS = 10_000


class PlacedTags(NamedTuple):
    channels: Channels
    pulses: Integers
    offsets_ps: Integers

    @classmethod
    def joined(cls, parts: Sequence["PlacedTags"]) -> "PlacedTags":
        columns: list[Any] = [np.concatenate([part[i] for part in parts]) for i in range(3)]
        return cls(*columns)

    @classmethod
    def empty(cls, size: int) -> "PlacedTags":
        return cls(np.empty(size, np.int32), np.empty(size, np.int64), np.empty(size, np.int64))

    def between(self, start: int, stop: int | None) -> "PlacedTags":
        return PlacedTags(
            self.channels[start:stop], self.pulses[start:stop], self.offsets_ps[start:stop]
        )

    def on(self, channels: Sequence[int]) -> "PlacedTags":
        """The tags of these channels alone."""
        is_wanted = np.zeros(max(channels) - min(channels) + 2, bool)  # the last: all others
        is_wanted[np.subtract(channels, min(channels))] = True
        return _selected(self, min(channels), is_wanted)


@kernel
def _selected(tags: PlacedTags, lowest_channel: int, is_wanted: Booleans) -> PlacedTags:
    channels, size = np.empty_like(tags.channels), np.uint64(0)
    pulses, offsets = np.empty_like(tags.pulses), np.empty_like(tags.pulses)
    for i in range(len(channels)):
        channels[size], pulses[size] = tags.channels[i], tags.pulses[i]
        offsets[size] = tags.offsets_ps[i]
        row = min(np.uint64(tags.channels[i] - lowest_channel), np.uint64(len(is_wanted) - 1))
        size += np.uint64(is_wanted[row])
    return PlacedTags(channels[:size], pulses[:size], offsets[:size])


@kernel
def place_regularly(times: Integers, period: float, resolution: int) -> tuple[Integers, Integers]:
    pulses, offsets = np.empty_like(times), np.empty_like(times)
    rate, least = (1 + 1e-15) / period, 0
    for i in range(len(times)):  # without a branch, so that it uses vector instructions
        pulses[i] = int((times[i] + resolution) * rate)  # never too early, rarely too late
        offsets[i] = times[i] - pulse_time(pulses[i], period)
        least = min(least, offsets[i])
    for i in range(len(times) if least < 0 or resolution > 1 else 0):
        while on_grid(pulse_time(pulses[i], period), resolution) > times[i]:
            pulses[i] -= 1
        offsets[i] = times[i] - on_grid(pulse_time(pulses[i], period), resolution)
    return pulses, offsets


class RegularClock:
    """Counts pulses from the period alone; pulse `origin` of the sync becomes pulse 0."""

    def __init__(
        self, sync: RegularSync, origin: int = 0, findings: Sequence[Finding] = ()
    ) -> None:
        self._sync, self._origin, self._findings = sync, origin, list(findings)
        self.period_ps = float(sync.period_ps)
        self.first_pulse, self.stop_pulse = 0, sync.pulses or 0

    def place(self, tags: TimeTags) -> PlacedTags:
        pulses, offsets = place_regularly(tags.times_ps, self.period_ps, self._sync.resolution_ps)
        if self._origin:
            pulses -= self._origin
        if self._sync.pulses is None and len(pulses):
            self.stop_pulse = max(self.stop_pulse, int(pulses[-1]) + 1)
        return PlacedTags(tags.channels, pulses, offsets)

    def flush(self) -> PlacedTags:
        return self.place(NO_TAGS)

    def account(self) -> tuple[str, list[Finding]]:
        """How the pulses were counted, and any warnings about it."""
        until = "" if self._sync.pulses is not None else ", up to the last tag"
        return f"counted from the period of {self.period_ps / 1000:.9g} ns{until}", self._findings


class SteadyClock(RegularClock):
    """A steady pump has no pulses. Time is cut into equal intervals, which stand in for them.

    Each is long enough for any channel's bins with a margin. Longer ones would gather stray pairs.
    """

    def __init__(self, windows: Sequence[Bin], first_tag_ps: int) -> None:
        layout = BinLayout(tuple(windows))
        longest = max(hull.stop_ps - hull.start_ps for hull in map(layout.hull, layout.channels))
        margin = 2 * max(window.stop_ps - window.start_ps for window in windows)
        interval_ps = max(longest + margin, _SHORTEST_FRAME_PS)
        super().__init__(RegularSync(interval_ps), first_tag_ps // interval_ps)

    def account(self) -> tuple[str, list[Finding]]:
        return "are not seen in the light, so each herald opens one, and times count from it", []
