"""From the source to the detectors: which photons are absorbed, where and when.

Loss is applied to the photon-number distribution beforehand, so lost photons cost nothing, and
pulses without an absorbed photon are skipped with one geometric draw.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numba import njit
from numpy.random import Generator

from reconstruction.arrays import Channels, Floats, Integers
from reconstruction.tags import pulse_time
from simulator.apparatus import Apparatus
from simulator.quantities import GAUSSIAN_REACH


class Dice(NamedTuple):
    """Walker's alias table: any discrete distribution from one uniform number."""

    keep: Floats
    alias: Integers


@njit(cache=True, nogil=True)
def _dice(weights: Floats) -> Dice:
    keep, alias = weights * (len(weights) / weights.sum()), np.arange(len(weights))
    short, tall = list(np.flatnonzero(keep < 1)), list(np.flatnonzero(keep >= 1))
    while short and tall:
        filled, donor = short.pop(), tall[-1]
        alias[filled] = donor
        keep[donor] -= 1 - keep[filled]
        if keep[donor] < 1:
            short.append(tall.pop())
    return Dice(keep, alias)


@njit(cache=True, nogil=True, inline="always")
def _roll(uniform: float, keep: Floats, alias: Integers) -> int:
    scaled = uniform * len(keep)
    face = int(scaled)
    return face + (scaled - face >= keep[face]) * (alias[face] - face)


@njit(cache=True, nogil=True, inline="always")
def gaussian_offset(rng: Generator, sigma_ps: float) -> int:
    if sigma_ps == 0:
        return 0
    offset = min(max(rng.standard_normal(), -GAUSSIAN_REACH), GAUSSIAN_REACH)
    return int(np.floor(sigma_ps * offset + 0.5))


class Light(NamedTuple):
    pulses_per_flash: float  # the scale of the geometric wait for a pulse with an absorbed photon
    extra_photons: Dice  # in such a pulse, beyond the first
    bins: Dice
    detector_of_bin: Channels
    delay_of_bin: Integers
    period_ps: float
    sigma_ps: float
    drift: float
    drift_per_pulse: float  # in radians


@lru_cache(maxsize=8)
def light_of(apparatus: Apparatus) -> Light:
    source, weights = apparatus.source, apparatus.weights.ravel()
    absorbed = source.photon_distribution(weights.sum() * (1 + source.drift_amplitude))
    lit = absorbed[1:].sum()
    is_dark = lit < 1e-30
    rate = math.inf if not absorbed[0] else math.log1p(lit / float(absorbed[0]))
    lasting = np.cumsum(absorbed[:0:-1])[::-1] > 1e-18 * lit
    return Light(
        pulses_per_flash=math.inf if is_dark else 1 / rate,
        extra_photons=_dice(np.ones(1) if is_dark else absorbed[1:][lasting]),
        bins=_dice(np.ones(1) if is_dark else weights),
        detector_of_bin=np.indices(apparatus.weights.shape, np.int32)[0].ravel(),
        delay_of_bin=apparatus.light_ps.ravel(),
        period_ps=apparatus.period_ps,
        sigma_ps=apparatus.pulse_sigma_ps,
        drift=source.drift_amplitude,
        drift_per_pulse=2 * math.pi * apparatus.period_ps / 1e12 / source.drift_period_s,
    )


@njit(cache=True, nogil=True, inline="always")
def _empty_pulses(rng: Generator, pulses_per_flash: float) -> int:
    return int(min((rng.standard_exponential() + 1e-300) * pulses_per_flash, 1e18))


@njit(cache=True, nogil=True)
def emit(
    rng: Generator, light: Light, pulse: int, stop_pulse: int, enough: int
) -> tuple[Channels, Integers, int]:
    """The photons from `pulse` on (−1 at the start), and the next pulse that has any."""
    (more_keep, more_alias), (bin_keep, bin_alias) = light.extra_photons, light.bins
    detector_of_bin, delay_of_bin = light.detector_of_bin, light.delay_of_bin
    detectors = np.empty(enough + len(more_keep), np.int32)
    times, size = np.empty(len(detectors), np.int64), 0
    if pulse < 0:
        pulse = _empty_pulses(rng, light.pulses_per_flash)
    while pulse < stop_pulse and size < enough:
        sync, brightness = pulse_time(pulse, light.period_ps), 1.0
        if light.drift:  # the tables are for the brightest moment
            brightness = (1 + light.drift * math.sin(light.drift_per_pulse * pulse)) / (
                1 + light.drift
            )
        for _ in range(1 + _roll(rng.random(), more_keep, more_alias)):
            if light.drift and rng.random() >= brightness:
                continue
            j = _roll(rng.random(), bin_keep, bin_alias)
            detectors[size] = detector_of_bin[j]
            times[size] = sync + delay_of_bin[j] + gaussian_offset(rng, light.sigma_ps)
            size += 1
        pulse += 1 + _empty_pulses(rng, light.pulses_per_flash)
    return detectors[:size], times[:size], pulse
