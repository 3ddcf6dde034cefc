"""From the source to the detectors: which photons are absorbed, where and when."""

import math

import numpy as np
from numpy.random import SeedSequence

from reconstruction.base.arrays import Channels, Integers
from reconstruction.base.compiling import kernel
from reconstruction.records.tags import TimeTags, pulse_time
from simulator.apparatus import Apparatus
from simulator.montecarlo.dice import LoadedDice, Rolls, exponential_waits, gaussian_dice, generator
from simulator.montecarlo.flashes import Flashes, Picker
from simulator.montecarlo.fluctuations import (
    Polarisation,
    SlowIntensityNoise,
    after_alternation,
    after_drift,
    blinking,
)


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


class Light:
    """The photons that an apparatus absorbs from the source's pulses.

    An effect that is off is None. It takes no random stream from the seed, because that would move
    all later streams and change what a stored seed gives.
    """

    def __init__(self, apparatus: Apparatus, seed: SeedSequence) -> None:
        self._apparatus, source = apparatus, apparatus.source
        brightest = (1 + source.drift_amplitude) * (1 + source.alternation_amplitude)
        share = apparatus.peak_absorption * brightest
        self._noise = SlowIntensityNoise(source, share, seed) if source.has_slow_noise else None

        def flashes(transmission: float) -> Flashes:
            if self._noise:
                return Flashes(self._noise.candidates(transmission), seed)
            return Flashes(source.photon_distribution(share * transmission), seed)

        self._picker = Picker(
            source.pick_every, flashes(1), flashes(source.pick_leakage) if source.leaks else None
        )
        self._drift = generator(seed)
        self._bins = LoadedDice(apparatus.weights.ravel() + 1e-100, 0, seed)
        self._offsets = gaussian_dice(apparatus.pulse_sigma_ps, seed)
        self._alternation = generator(seed) if source.alternation_amplitude else None
        self._is_on = blinking(apparatus, seed) if source.on_share < 1 else None
        self._polarisation = Polarisation(apparatus, seed) if apparatus.sees_polarisation else None
        self._decay = generator(seed) if source.lifetime_ps else None
        self._paths = (
            np.indices(apparatus.weights.shape, np.int32)[0].ravel(),
            apparatus.light_ps.ravel(),
        )

    def restart(self) -> None:
        """Begin an experiment that remembers nothing of the last."""
        self._picker.restart()
        if self._noise:
            self._noise.energy.restart()
        if self._is_on:
            self._is_on.restart()
        if self._polarisation:
            self._polarisation.stokes.restart()

    def emit(self, run_pulses: int, enough: int) -> tuple[TimeTags, int]:
        """About `enough` more photons of the run, and the last laser pulse that they cover."""
        apparatus = self._apparatus
        wanted = enough / self._noise.photons_per_candidate if self._noise else enough
        pulses, last = self._picker.next_photons(run_pulses, wanted)
        pulses = self._after_fluctuations(pulses)
        if self._polarisation:
            pulses, bins = self._polarisation.absorb(pulses)
        else:
            bins = self._bins.take(len(pulses))
        offsets = self._offsets.take(len(pulses))
        detectors, times = _arrivals(pulses, bins, offsets, apparatus.laser_period_ps, *self._paths)
        if self._decay:
            times += exponential_waits(self._decay, apparatus.source.lifetime_ps, len(times))
        return TimeTags(detectors, times), last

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
