"""From the source to the detectors: which photons are absorbed, where and when.

Loss is applied to the photon-number distribution beforehand, so lost photons cost nothing. A *flash*
is a pulse with an absorbed photon; the pulses between flashes are skipped with one draw.
"""

import math

import numpy as np
from numpy.random import Generator, SeedSequence

from reconstruction.base.arrays import Channels, Floats, Integers
from reconstruction.base.compiling import kernel
from reconstruction.records.tags import TimeTags, pulse_time
from simulator.apparatus import Apparatus
from simulator.montecarlo.dice import LoadedDice, Rolls, gaussian_dice, generator

_LONG_WAIT = 1023  # pulses; the last face of the dice stands for this many or more
_UNROLLED = 4


@kernel
def _flash_pulses(waits: Rolls, further: Floats, last: int) -> Integers:
    """Add up the empty pulses before each flash. Waiting has no memory, so a long wait starts anew."""
    pulses, used = np.empty(len(waits), np.int64), 0
    for i in range(len(waits)):
        last += 1 + waits[i]
        if waits[i] == _LONG_WAIT:
            last, used = min(last + int(min(further[used], 1e18)), 2**62), used + 1
        pulses[i] = last
    return pulses


@kernel
def _repeated(pulses: Integers, counts: Rolls) -> Integers:
    """As np.repeat. A loop of random length would cost more than the spare writes."""
    room = _UNROLLED
    for i in range(len(counts)):
        room += counts[i]
    repeated, size = np.empty(room, np.int64), np.uint64(0)
    for i in range(len(pulses)):
        pulse, count = pulses[i], np.uint64(counts[i])
        for j in range(_UNROLLED):
            repeated[size + np.uint64(j)] = pulse
        if count > _UNROLLED:
            repeated[size : size + count] = pulse
        size += count
    return repeated[:size]


@kernel
def _dimmed(rng: Generator, pulses: Integers, drift: float, radians_per_pulse: float) -> Integers:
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
    """The photons that an apparatus absorbs. With drift, the dice are for the brightest moment."""

    def __init__(self, apparatus: Apparatus, seed: SeedSequence) -> None:
        self._apparatus, source, weights = apparatus, apparatus.source, apparatus.weights.ravel()
        absorbed = source.photon_distribution(weights.sum() * (1 + source.drift_amplitude))
        self._lit = max(absorbed[1:].sum(), 1e-40)
        self._rate = math.log1p(self._lit / max(absorbed[0], 1e-300))
        self._photons_per_flash = max(float(absorbed @ np.arange(len(absorbed)) / self._lit), 1)
        waits = np.exp(-self._rate * np.arange(_LONG_WAIT + 1))
        waits[:-1] *= -math.expm1(-self._rate)
        self._waits, self._long_waits = LoadedDice(waits, 0, seed), generator(seed)
        self._numbers = LoadedDice(np.append(absorbed[1:], 1e-100), 1, seed)
        self._drift, self._bins = generator(seed), LoadedDice(weights + 1e-100, 0, seed)
        self._offsets = gaussian_dice(apparatus.pulse_sigma_ps, seed)
        self._paths = (
            np.indices(apparatus.weights.shape, np.int32)[0].ravel(),
            apparatus.light_ps.ravel(),
        )

    def emit(self, last: int, stop_pulse: int, enough: int) -> tuple[TimeTags, int]:
        """About `enough` photons from after the pulse `last`, and the last pulse that they cover."""
        period, source = self._apparatus.period_ps, self._apparatus.source
        remaining = 1.1 * self._lit * (stop_pulse - last) + 20
        waits = self._waits.take(math.ceil(min(enough / self._photons_per_flash, remaining)))
        further = self._long_waits.exponential(
            1 / self._rate, np.count_nonzero(waits == _LONG_WAIT)
        )
        flashes = _flash_pulses(waits, further, last)
        in_run = flashes[: flashes.searchsorted(stop_pulse)]
        pulses = _repeated(in_run, self._numbers.take(len(in_run)))
        if source.drift_amplitude:
            turns = period / 1e12 / source.drift_period_s
            pulses = _dimmed(self._drift, pulses, source.drift_amplitude, 2 * math.pi * turns)
        bins, offsets = self._bins.take(len(pulses)), self._offsets.take(len(pulses))
        return TimeTags(*_arrivals(pulses, bins, offsets, period, *self._paths)), int(flashes[-1])
