"""Which laser pulses bring photons to the detectors, and how many.

Loss is applied to the photon-number distribution beforehand, so lost photons cost nothing. The empty
pulses between two that have an absorbed photon are skipped with one geometric draw. Photons are
handed on as a sorted array that holds the number of each one's pulse.
"""

import math

import numpy as np

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import loop
from simulator.montecarlo.samplers import Dice, key_of, rolls, uniform

_LONG_WAIT = 256  # pulses; the longest tabulated wait stands for this many or more
_UNROLLED = 4


@loop
def _spread(
    last: int,
    stop: int,
    waits: Integers,
    numbers: Integers,
    rate: float,
    key: int,
    photons: Integers,
) -> tuple[int, int]:
    """Fill `photons` from after the pulse `last`. Returns the pulse reached, and how many it wrote."""
    size = np.uint64(0)
    for i in range(len(waits)):
        last += waits[i]
        if waits[i] == _LONG_WAIT:  # the geometric distribution has no memory
            last += int(min(-math.log1p(-uniform(key, i)) / rate, 1e18))
        if last >= stop:
            break
        for j in range(_UNROLLED):  # a loop of random length would cost more than spare writes
            photons[size + np.uint64(j)] = last
        if numbers[i] > _UNROLLED:
            photons[size : size + np.uint64(numbers[i])] = last
        size += np.uint64(numbers[i])
    return last, int(np.int64(size))


class NonemptyPulses:
    """Independent pulses, of each of which n photons are absorbed with the chance `absorbed[n]`."""

    def __init__(self, absorbed: Floats) -> None:
        self._rate = math.log1p(max(absorbed[1:].sum(), 1e-40) / max(absorbed[0], 1e-300))
        waits = np.exp(-self._rate * np.arange(_LONG_WAIT))
        waits[:-1] *= -math.expm1(-self._rate)
        self._waits = Dice.loaded(waits, 1 + np.arange(len(waits)))
        self._numbers = Dice.loaded(np.append(absorbed[1:], 1e-100), 1 + np.arange(len(absorbed)))

    def between(self, first: int, stop: int, key: int) -> Integers:
        """The photons of these pulses."""
        parts, last = [], first - 1
        while last < stop - 1:
            mean = -math.expm1(-self._rate) * (stop - 1 - last)
            key, count = key_of(key, last), int(mean + 4 * mean**0.5) + 2
            waits = rolls(count, self._waits, key_of(key, "waits"))
            numbers = rolls(count, self._numbers, key_of(key, "numbers"))
            photons = np.empty(numbers.sum() + _UNROLLED, np.int64)
            last, size = _spread(last, stop, waits, numbers, self._rate, key, photons)
            parts.append(photons[:size])
        return parts[0] if len(parts) == 1 else np.concatenate([np.empty(0, np.int64), *parts])
