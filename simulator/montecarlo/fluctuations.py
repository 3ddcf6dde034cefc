"""How the light changes from pulse to pulse: energy, drift, alternation, blinking, polarisation.

Flashes are drawn for the brightest case, and each effect here takes photons away again. An effect is
looked at only in the pulses that have a photon, so empty pulses still cost nothing. Pulses are those
of the laser, blocked ones included.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.random import Generator, SeedSequence

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import kernel
from simulator.apparatus import Apparatus
from simulator.montecarlo.samplers import Rolls, generator
from simulator.sources import Source

_NEVER = -1  # in place of the pulse at which a value was last looked at


@kernel
def _count_jumps(rng: Generator, pulses: Integers, last: int, memory_pulses: float) -> Integers:
    """For each photon, how often a value has been seen to jump since the pulse `last`."""
    jumps, count = np.empty(len(pulses), np.int64), 0
    for i, pulse in enumerate(pulses):
        if pulse != last:
            is_fresh = last == _NEVER or memory_pulses == 0
            count += is_fresh or rng.standard_exponential() * memory_pulses < pulse - last
            last = pulse
        jumps[i] = count
    return jumps


class HeldValue:
    """A random value that holds for an exponential time, and then jumps to a fresh draw.

    Whatever the distribution of the draws, the value has that distribution at every pulse, and its
    correlation falls as exp(−lag / memory). Without memory, each pulse has a draw of its own.
    """

    def __init__(
        self, draw: Callable[[Generator, int], Floats], memory_pulses: float, seed: SeedSequence
    ) -> None:
        self._draw, self._memory_pulses = draw, float(memory_pulses)
        self._jumps, self._values = generator(seed), generator(seed)
        self.restart()

    def restart(self) -> None:
        self._last_pulse, self._value = _NEVER, 0.0

    def at(self, pulses: Integers) -> Floats:
        """The value at each of these pulses, which follow those of the last call."""
        if not len(pulses):
            return np.empty(0)
        jumps = _count_jumps(self._jumps, pulses, self._last_pulse, self._memory_pulses)
        values = np.append(self._value, self._draw(self._values, int(jumps[-1])))
        self._last_pulse, self._value = int(pulses[-1]), float(values[-1])
        return values[jumps]


class SlowIntensityNoise:
    """Laser light whose gamma-distributed pulse energy has memory.

    A pulse is a *candidate* if it would hold a photon at the highest energy. Picture its photons as
    a Poisson process along the axis of energy: the first lies somewhere below that highest energy,
    and the pulse keeps those that lie below its true one.
    """

    def __init__(self, source: Source, absorbed_share: float, seed: SeedSequence) -> None:
        shape = source.intensity_noise**-2
        self._source, self._mean = source, source.mean_photons * absorbed_share
        self._highest = source.highest_energy
        self.energy = HeldValue(
            lambda rng, count: rng.gamma(shape, 1 / shape, count),
            source.noise_memory_pulses * source.pick_every,
            seed,
        )
        self._first, self._further = generator(seed), generator(seed)
        self.photons_per_candidate = max(self._mean * math.sqrt(self._highest), 1)  # generously

    def candidates(self, transmission: float) -> Floats:
        """The chances that a pulse is no candidate, and that it is one."""
        most = self._mean * transmission * self._highest
        return np.array([math.exp(-most), -math.expm1(-most)])

    def photons(self, candidates: Integers) -> Integers:
        is_blocked = candidates % self._source.pick_every > 0
        mean = self._mean * np.where(is_blocked, self._source.pick_leakage, 1)
        first = -np.log1p(self._first.random(len(candidates)) * np.expm1(-mean * self._highest))
        rest = mean * self.energy.at(candidates) - first
        is_lit = rest > 0
        return np.repeat(candidates[is_lit], 1 + self._further.poisson(rest[is_lit]))


@kernel
def after_drift(
    rng: Generator, pulses: Integers, drift: float, radians_per_pulse: float
) -> Integers:
    """Keep each photon with the brightness of its moment, relative to the brightest."""
    kept, last, brightness = 0, -1, 1.0
    for pulse in pulses:
        if pulse != last:
            last = pulse
            brightness = (1 + drift * math.sin(radians_per_pulse * pulse)) / (1 + drift)
        pulses[kept] = pulse
        kept += rng.random() < brightness
    return pulses[:kept]


@kernel
def after_alternation(
    rng: Generator, pulses: Integers, alternation: float, pick_every: int
) -> Integers:
    """Dim the odd pulses against the even ones. A blocked pulse goes with the last that passed."""
    kept, brightness = 0, (1 - alternation) / (1 + alternation)
    for pulse in pulses:
        pulses[kept] = pulse
        kept += pulse // pick_every % 2 == 0 or rng.random() < brightness
    return pulses[:kept]


def blinking(apparatus: Apparatus, seed: SeedSequence) -> HeldValue:
    """1 while the source is on, else 0. A held value with two states is a Markov process."""
    source = apparatus.source
    return HeldValue(
        lambda rng, count: (rng.random(count) < source.on_share).astype(float),
        1000 * source.blink_time_ns / apparatus.laser_period_ps,
        seed,
    )


@kernel
def _polarised_bins(draws: Floats, stokes: Floats, plain: Floats, polarised: Floats) -> Rolls:
    """The first bin at which plain + s·polarised passes the draw; past the last bin if none does."""
    bins = np.empty(len(draws), np.int32)
    for i in range(len(draws)):
        low, high = 0, len(plain)
        while low < high:
            middle = (low + high) // 2
            if draws[i] < plain[middle] + stokes[i] * polarised[middle]:
                high = middle
            else:
                low = middle + 1
        bins[i] = low
    return bins


class Polarisation:
    """All photons of a pulse share one s, at which bin j absorbs each with w_j·(1 + contrast·s)."""

    def __init__(self, apparatus: Apparatus, seed: SeedSequence) -> None:
        source, weights = apparatus.source, apparatus.path_weights
        self.stokes = HeldValue(
            lambda rng, count: rng.normal(0, source.polarisation_noise, count).clip(-1, 1),
            source.noise_memory_pulses * source.pick_every,
            seed,
        )
        self._rng, self._peak = generator(seed), apparatus.peak_absorption
        self._plain = np.cumsum(weights)
        self._polarised = np.cumsum(weights * apparatus.bank.contrast[:, None])

    def absorb(self, pulses: Integers) -> tuple[Integers, Rolls]:
        """Of photons that the best s would let be absorbed: those that are, and their bins."""
        draws = self._peak * self._rng.random(len(pulses))
        bins = _polarised_bins(draws, self.stokes.at(pulses), self._plain, self._polarised)
        is_absorbed = bins < len(self._plain)
        return pulses[is_absorbed], bins[is_absorbed]
