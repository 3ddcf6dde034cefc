"""From clicks to tags: jitter and cables, and then the tagger's dead times and resolution."""

import math

import numpy as np
from numpy.random import SeedSequence

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import kernel
from reconstruction.records.tags import END_OF_TIME, TimeTags, on_grid
from simulator.apparatus import Apparatus
from simulator.montecarlo.samplers import Rolls, exponential_waits, gaussian_dice, generator
from simulator.quantities import GAUSSIAN_REACH


@kernel
def _shift(times: Integers, offsets: Rolls) -> None:
    """NumPy would first widen the offsets in a buffer."""
    for i in range(len(times)):
        times[i] += offsets[i]


class Cables:
    """Carries each click to its channel, later by its jitter and its cable."""

    def __init__(self, apparatus: Apparatus, seed: SeedSequence) -> None:
        self._bank = bank = apparatus.whole_bank
        sigmas = np.unique(bank.jitter_sigma_ps).tolist()
        self._jitters = {sigma: gaussian_dice(sigma, seed) for sigma in sigmas}
        self._tails = generator(seed) if bank.jitter_tail_ps.any() else None
        self._has_delays = bool(bank.cable_ps.any())
        jitter_reach = math.ceil(GAUSSIAN_REACH * bank.jitter_sigma_ps.max())
        self.shortest_delay_ps = int(bank.cable_ps.min()) - jitter_reach

    def transmit(self, detectors: Channels, times: Integers) -> TimeTags:
        """In place: clicks become signals on their channels."""
        bank = self._bank
        for sigma, dice in self._jitters.items():
            if len(self._jitters) == 1:
                _shift(times, dice.take(len(times)))
            else:
                own = np.flatnonzero(bank.jitter_sigma_ps[detectors] == sigma)
                times[own] += dice.take(len(own))
        if self._tails:
            times += exponential_waits(self._tails, bank.jitter_tail_ps[detectors], len(times))
        if self._has_delays:
            times += bank.cable_ps[detectors]
        detectors += 1
        return TimeTags(detectors, times)


@kernel
def _channel_dead_time(channels: Channels, times: Integers, dead_ps: int, ready: Integers) -> int:
    """In place: each channel drops what follows its last signal too closely. Returns those kept."""
    kept = 0
    for i, time in enumerate(times):
        if time >= ready[channels[i]]:
            ready[channels[i]] = time + dead_ps
            channels[kept], times[kept] = channels[i], time
            kept += 1
    return kept


@kernel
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
