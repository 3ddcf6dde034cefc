"""From clicks to tags: jitter and cables, and then the tagger's dead times and resolution."""

import math

import numpy as np

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import loop
from reconstruction.records.tags import END_OF_TIME, TimeTags, on_grid
from simulator.apparatus import Apparatus, DetectorBank
from simulator.montecarlo.samplers import add_gaussian, exponential_waits, generator
from simulator.quantities import GAUSSIAN_REACH


class Cables:
    """Carries each click to the tagger, later by its jitter and its cable."""

    def __init__(self, bank: DetectorBank) -> None:
        self._bank, self._sigmas = bank, sorted(set(bank.jitter_sigma_ps.tolist()))
        self._has_tails, self._has_delays = bank.jitter_tail_ps.any(), bank.cable_ps.any()
        self.shortest_delay_ps = int(bank.cable_ps.min()) - math.ceil(
            GAUSSIAN_REACH * self._sigmas[-1]
        )

    def transmit(self, clicks: TimeTags, key: int) -> None:
        """Add the delays to the clicks' times, in place."""
        bank, times = self._bank, clicks.times_ps
        if len(self._sigmas) == 1:
            add_gaussian(times, self._sigmas[0], key)
        else:
            for i, sigma in enumerate(self._sigmas):
                own = np.flatnonzero(bank.jitter_sigma_ps[clicks.channels - 1] == sigma)
                add_gaussian(moved := times[own], sigma, key, i)
                times[own] = moved
        if self._has_tails:
            tails = bank.jitter_tail_ps[clicks.channels - 1]
            times += exponential_waits(generator(key, "tail"), tails, len(times))
        if self._has_delays:
            times += bank.cable_ps[clicks.channels - 1]


@loop
def _channel_dead_time(channels: Channels, times: Integers, dead_ps: int, ready: Integers) -> int:
    """In place: each channel drops what follows its last signal too closely. Returns those kept."""
    kept = 0
    for i, time in enumerate(times):
        if time >= ready[channels[i]]:
            ready[channels[i]] = time + dead_ps
            channels[kept], times[kept] = channels[i], time
            kept += 1
    return kept


@loop
def _record(
    channels: Channels, times: Integers, dead_ps: int, resolution_ps: int, ready: int
) -> tuple[int, int]:
    """In place: the shared dead time and resolution. Returns the tags kept, and when it is ready."""
    kept = 0
    for i, time in enumerate(times):
        if time >= ready:
            ready = time + dead_ps
            channels[kept], times[kept] = channels[i], on_grid(time, resolution_ps)
            kept += 1
    return kept, ready


class Recorder:
    """The tagger during one experiment. Each channel's dead time acts before the shared one."""

    def __init__(self, apparatus: Apparatus) -> None:
        self._apparatus, self._ready = apparatus, -END_OF_TIME
        self._channels_ready = np.full(len(apparatus.whole_bank.dead_ps) + 1, -END_OF_TIME)

    def record(self, signals: TimeTags) -> TimeTags:
        """In place: the next sorted signals become tags."""
        apparatus = self._apparatus
        if apparatus.channel_dead_ps:
            kept = _channel_dead_time(
                signals.channels, signals.times_ps, apparatus.channel_dead_ps, self._channels_ready
            )
            signals = signals[:kept]
        if apparatus.shared_dead_ps or apparatus.resolution_ps > 1:
            kept, self._ready = _record(
                signals.channels,
                signals.times_ps,
                apparatus.shared_dead_ps,
                apparatus.resolution_ps,
                self._ready,
            )
            signals = signals[:kept]
        return signals
