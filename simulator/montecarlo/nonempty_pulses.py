"""Which laser pulses bring photons to the detectors, and how many.

Loss is applied to the photon-number distribution beforehand, so lost photons cost nothing. A *flash*
is a pulse with an absorbed photon; the pulses between flashes are skipped with one draw. Photons
are handed on as a sorted array that holds the number of each one's pulse.
"""

import math

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import loop
from simulator.montecarlo.samplers import Dice, random_bits, roll, uniform

_LONG_WAIT = 255  # pulses; the last face of the dice stands for this many or more
_UNROLLED = 4


@loop
def _draw(
    first: int, stop: int, waits: Dice, rate: float, numbers: Dice, key: int, photons: Integers
) -> int:
    """Returns the number of photons, which are all there only if they leave some room."""
    pulse, size, room, n = first - 1, np.uint64(0), np.uint64(len(photons) - _UNROLLED), 0
    while True:
        bits, n = random_bits(key, n), n + 4
        wait = roll(waits, bits, key, n)
        if wait == _LONG_WAIT:  # waiting has no memory, so it starts anew
            wait += int(min(-math.log1p(-uniform(key, n - 1)) / rate, 1e18))
        pulse += 1 + wait
        if pulse >= stop:
            return int(np.int64(size))
        count = np.uint64(roll(numbers, bits >> np.uint64(16), key, n + 1))
        if size + count <= room:
            for i in range(_UNROLLED):  # a loop of random length would cost more than spare writes
                photons[size + np.uint64(i)] = pulse
            if count > _UNROLLED:
                photons[size : size + count] = pulse
        size += count


class Flashes:
    """Independent pulses, of each of which n photons are absorbed with the chance `absorbed[n]`."""

    def __init__(self, absorbed: Floats) -> None:
        self._rate = math.log1p(max(absorbed[1:].sum(), 1e-40) / max(absorbed[0], 1e-300))
        self._mean = float(absorbed @ np.arange(len(absorbed)))
        waits = np.exp(-self._rate * np.arange(_LONG_WAIT + 1))
        waits[:-1] *= -math.expm1(-self._rate)
        self._waits = Dice.loaded(waits, np.arange(len(waits)))
        self._numbers = Dice.loaded(np.append(absorbed[1:], 1e-100), 1 + np.arange(len(absorbed)))

    def between(self, first: int, stop: int, key: int) -> Integers:
        """The photons of these pulses."""
        room = int(1.05 * self._mean * (stop - first)) + 100
        while True:
            photons = np.empty(room + _UNROLLED, np.int64)
            size = _draw(first, stop, self._waits, self._rate, self._numbers, key, photons)
            if size <= room:
                return photons[:size]
            room = size
