"""From the source to the detectors: which photons are absorbed, where and when."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import SeedSequence

from reconstruction.base.arrays import Channels, Floats, Integers
from reconstruction.base.compiling import kernel
from reconstruction.records.tags import TimeTags, pulse_time
from simulator.apparatus import Apparatus
from simulator.montecarlo.fluctuations import (
    Polarisation,
    SlowIntensityNoise,
    after_alternation,
    after_drift,
    blinking,
)
from simulator.montecarlo.nonempty_pulses import Flashes, Picker
from simulator.montecarlo.samplers import (
    LoadedDice,
    Rolls,
    exponential_waits,
    gaussian_dice,
    generator,
)

_SIGNAL_ONLY, _HERALD_ONLY, _BOTH = range(3)


class _Photons(NamedTuple):
    pulses: Integers
    detectors: Channels
    times_ps: Integers


@kernel
def _arrivals(
    pulses: Integers,
    bins: Rolls,
    offsets: Rolls,
    period_ps: float,
    detectors: Channels,
    delays: Integers,
) -> tuple[Channels, Integers]:
    reached, times = np.empty(len(pulses), np.int32), np.empty(len(pulses), np.int64)
    for i in range(len(pulses)):
        times[i] = pulse_time(pulses[i], period_ps) + offsets[i]
    for i in range(len(pulses)):  # apart, so that the first loop uses vector instructions
        path = np.uint32(bins[i])
        reached[i], times[i] = detectors[path], times[i] + delays[path]
    return reached, times


class _Arm:
    """Sends the photons that one arm absorbs to their bins."""

    def __init__(self, apparatus: Apparatus, seed: SeedSequence) -> None:
        self._apparatus = apparatus
        self._bins = LoadedDice(apparatus.path_weights.ravel() + 1e-100, 0, seed)
        self._offsets = gaussian_dice(apparatus.pulse_sigma_ps, seed)
        self.polarisation = Polarisation(apparatus, seed) if apparatus.sees_polarisation else None
        self._decay = generator(seed) if apparatus.source.lifetime_ps else None
        detectors = (
            np.indices(apparatus.path_weights.shape, np.int32)[0] + apparatus.first_channel - 1
        )
        self._paths = detectors.ravel(), apparatus.path_light_ps.ravel()

    def absorb(self, pulses: Integers) -> _Photons:
        apparatus = self._apparatus
        if self.polarisation:
            pulses, bins = self.polarisation.absorb(pulses)
        else:
            bins = self._bins.take(len(pulses))
        offsets = self._offsets.take(len(pulses))
        detectors, times = _arrivals(pulses, bins, offsets, apparatus.laser_period_ps, *self._paths)
        if self._decay:
            times += exponential_waits(self._decay, apparatus.source.lifetime_ps, len(times))
        return _Photons(pulses, detectors, times)


def _fates(apparatus: Apparatus) -> Floats:
    """The mean that reaches only the signal's detectors, only the herald's, and both.

    It is counted for each pair, or for each photon that `mean_photons` promises an arm.
    """
    signal = apparatus.peak_absorption
    herald = apparatus.herald.peak_absorption if apparatus.herald else 0.0
    both = signal * herald if apparatus.source.state == "pairs" else 0.0
    return np.maximum([signal - both, herald - both, both], 0)


@kernel
def _between_arms(pulses: Integers, fates: Rolls) -> tuple[Integers, Integers]:
    signal, herald = np.empty_like(pulses), np.empty_like(pulses)
    on_signal = on_herald = np.uint64(0)
    for i in range(len(pulses)):
        signal[on_signal] = herald[on_herald] = pulses[i]
        on_signal += np.uint64(fates[i] != _HERALD_ONLY)
        on_herald += np.uint64(fates[i] != _SIGNAL_ONLY)
    return signal[:on_signal], herald[:on_herald]


@kernel
def _by_pulse(first: _Photons, second: _Photons) -> tuple[Channels, Integers]:
    """Both arms' photons in the order of their pulses, and so nearly in that of their times."""
    size, i, j = len(first.pulses) + len(second.pulses), np.uint64(0), np.uint64(0)
    detectors, times = np.empty(size, np.int32), np.empty(size, np.int64)
    while i < len(first.pulses) and j < len(second.pulses):
        is_first = first.pulses[i] <= second.pulses[j]
        mask = -np.int64(is_first)  # chooses without a branch, which would mostly be guessed wrong
        detectors[i + j] = first.detectors[i] & mask | second.detectors[j] & ~mask
        times[i + j] = first.times_ps[i] & mask | second.times_ps[j] & ~mask
        i, j = i + np.uint64(is_first), j + np.uint64(not is_first)
    rest, start = (first, i) if i < len(first.pulses) else (second, j)
    detectors[i + j :], times[i + j :] = rest.detectors[start:], rest.times_ps[start:]
    return detectors, times


class Light:
    """The photons that an apparatus absorbs from the source's pulses.

    An effect that is off is None. It takes no random stream from the seed, because that would move
    all later streams and change what a stored seed gives.
    """

    def __init__(self, apparatus: Apparatus, seed: SeedSequence) -> None:
        self._apparatus, source, fates = apparatus, apparatus.source, _fates(apparatus)
        brightest = (1 + source.drift_amplitude) * (1 + source.alternation_amplitude)
        share = float(fates.sum()) * brightest
        self._noise = SlowIntensityNoise(source, share, seed) if source.has_slow_noise else None

        def flashes(transmission: float) -> Flashes:
            if self._noise:
                return Flashes(self._noise.candidates(transmission), seed)
            return Flashes(source.photon_distribution(share * transmission), seed)

        self._picker = Picker(
            source.pick_every, flashes(1), flashes(source.pick_leakage) if source.leaks else None
        )
        self._drift = generator(seed)
        self._arms = [_Arm(arm, seed) for arm in apparatus.arms]
        self._fates = LoadedDice(fates + 1e-100, 0, seed) if apparatus.herald else None
        self._alternation = generator(seed) if source.alternation_amplitude else None
        self._is_on = blinking(apparatus, seed) if source.on_share < 1 else None

    def restart(self) -> None:
        """Begin an experiment that remembers nothing of the last."""
        self._picker.restart()
        if self._noise:
            self._noise.energy.restart()
        if self._is_on:
            self._is_on.restart()
        for arm in self._arms:
            if arm.polarisation:
                arm.polarisation.stokes.restart()

    def emit(self, run_pulses: int, enough: int) -> tuple[TimeTags, int]:
        """About `enough` more photons of the run, and the last laser pulse that they cover."""
        wanted = enough / self._noise.photons_per_candidate if self._noise else enough
        pulses, last = self._picker.next_photons(run_pulses, wanted)
        pulses = self._after_fluctuations(pulses)
        if not self._fates:
            return TimeTags(*self._arms[0].absorb(pulses)[1:]), last
        shares = _between_arms(pulses, self._fates.take(len(pulses)))
        return TimeTags(*_by_pulse(*map(_Arm.absorb, self._arms, shares))), last

    def _after_fluctuations(self, pulses: Integers) -> Integers:
        source = self._apparatus.source
        if self._noise:
            pulses = self._noise.photons(pulses)
        if source.drift_amplitude:
            turns = self._apparatus.laser_period_ps / 1e12 / source.drift_period_s
            pulses = after_drift(self._drift, pulses, source.drift_amplitude, 2 * math.pi * turns)
        if self._alternation:
            pulses = after_alternation(
                self._alternation, pulses, source.alternation, source.pick_every
            )
        if self._is_on:
            pulses = pulses[self._is_on.at(pulses) > 0]
        return pulses
