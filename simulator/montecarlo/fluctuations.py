"""How the light changes from pulse to pulse: energy, drift, alternation, blinking, polarisation.

Photons are drawn for the brightest case, and each effect here thins them out again. An effect is
looked at only in the pulses that have a photon, so empty pulses still cost nothing. Pulses are those
of the laser, blocked ones included.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import loop
from simulator.apparatus import Apparatus
from simulator.sources import Source


class HeldValue:
    """A random value that holds for an exponential time, and then jumps to a fresh draw.

    Whatever the distribution of the draws, the value has that distribution at every pulse, and its
    correlation falls as exp(−lag / memory). Without memory, each pulse has a draw of its own.
    """

    def __init__(self, draw: Callable[[int], Floats], memory_pulses: float, rng: Generator) -> None:
        self._draw, self._memory_pulses, self._rng = draw, memory_pulses, rng
        self._last_pulse, self._value = -1, draw(1)

    def at(self, pulses: Integers) -> Floats:
        """The value at each of these pulses, which follow those of the last call."""
        if not len(pulses):
            return np.empty(0)
        holds = self._memory_pulses and self._memory_pulses * self._rng.standard_exponential(
            len(pulses)
        )
        jumps = np.cumsum(holds < np.diff(pulses, prepend=self._last_pulse))
        values = np.append(self._value, self._draw(int(jumps[-1])))
        self._last_pulse, self._value = int(pulses[-1]), values[-1:]
        return values[jumps]


def candidates(source: Source, absorbed_share: float) -> Floats:
    """Under slow noise, the chances that a pulse is no candidate, and that it is one.

    A *candidate* would hold a photon at the highest energy. Picture its photons as a Poisson process
    along the axis of energy: the first lies somewhere below that highest energy, and the pulse keeps
    those that lie below its true one.
    """
    most = source.mean_photons * absorbed_share * source.highest_energy
    return np.array([math.exp(-most), -math.expm1(-most)])


class Fluctuations:
    """What one run's source does to the brightness."""

    def __init__(self, apparatus: Apparatus, absorbed_share: float, rng: Generator) -> None:
        self._source = source = apparatus.source
        self._period_ps, self._rng = apparatus.laser_period_ps, rng
        self._mean = source.mean_photons * absorbed_share
        self._energy = self._is_on = None
        if source.has_slow_noise:
            shape = source.intensity_noise**-2
            memory = source.noise_memory_pulses * source.pick_every
            self._energy = HeldValue(lambda count: rng.gamma(shape, 1 / shape, count), memory, rng)
        if source.on_share < 1:  # a held value with two states is a Markov process
            memory = 1000 * source.blink_time_ns / self._period_ps
            self._is_on = HeldValue(
                lambda count: (rng.random(count) < source.on_share).astype(float), memory, rng
            )

    @staticmethod
    def are_in(source: Source) -> bool:
        effects = source.has_slow_noise, source.drift_amplitude, source.alternation_amplitude
        return any(effects) or source.on_share < 1

    def _of_candidates(self, pulses: Integers, energies: Floats) -> Integers:
        source, rng = self._source, self._rng
        mean = self._mean * np.where(pulses % source.pick_every > 0, source.pick_leakage, 1)
        first = -np.log1p(rng.random(len(pulses)) * np.expm1(-mean * source.highest_energy))
        rest = mean * energies - first
        return np.repeat(pulses[rest > 0], 1 + rng.poisson(rest[rest > 0]))

    def _thinned(self, pulses: Integers, brightness: Floats) -> Integers:
        return pulses.compress(self._rng.random(len(pulses)) < brightness)

    def photons(self, pulses: Integers) -> Integers:
        """The pulse number of each photon that is left of those drawn for the brightest case."""
        source = self._source
        if self._energy:
            pulses = self._of_candidates(pulses, self._energy.at(pulses))
        if drift := source.drift_amplitude:
            radians = 2 * math.pi * self._period_ps / 1e12 / source.drift_period_s
            pulses = self._thinned(pulses, (1 + drift * np.sin(radians * pulses)) / (1 + drift))
        if source.alternation_amplitude:  # a blocked pulse goes with the last that passed
            odd = (1 - source.alternation) / (1 + source.alternation)
            pulses = self._thinned(pulses, np.where(pulses // source.pick_every & 1, odd, 1))
        if self._is_on:
            pulses = pulses.compress(self._is_on.at(pulses) > 0)
        return pulses


@loop
def _polarised_paths(
    draws: Floats, stokes: Floats, plain: Floats, polarised: Floats, paths: Integers
) -> None:
    """The first path at which plain + s·polarised passes the draw; past the last if none does."""
    for i in range(len(draws)):
        low, high = 0, len(plain)
        while low < high:
            middle = (low + high) // 2
            if draws[i] < plain[middle] + stokes[i] * polarised[middle]:
                high = middle
            else:
                low = middle + 1
        paths[i] = low


class Polarisation:
    """All photons of a pulse share one s, at which bin j absorbs each with w_j·(1 + contrast·s)."""

    def __init__(self, apparatus: Apparatus, rng: Generator) -> None:
        source, weights = apparatus.source, apparatus.path_weights
        self._stokes = HeldValue(
            lambda count: rng.normal(0, source.polarisation_noise, count).clip(-1, 1),
            source.noise_memory_pulses * source.pick_every,
            rng,
        )
        self._rng, self._peak = rng, apparatus.peak_absorption
        self._plain = np.cumsum(weights)
        self._polarised = np.cumsum(weights * apparatus.bank.contrast[:, None])

    def paths(self, pulses: Integers) -> Integers:
        """Of photons that the best s would let be absorbed. One that is not gets a path past the last."""
        draws, paths = self._peak * self._rng.random(len(pulses)), np.empty_like(pulses)
        _polarised_paths(draws, self._stokes.at(pulses), self._plain, self._polarised, paths)
        return paths
