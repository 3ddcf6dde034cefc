"""Which laser pulses bring photons to the detectors, and how many.

Loss is applied to the photon-number distribution beforehand, so lost photons cost nothing. A *flash*
is a pulse with an absorbed photon; the pulses between flashes are skipped with one draw. Photons
are handed on as a sorted array that holds the number of each one's pulse.
"""

import math

import numpy as np
from numpy.random import SeedSequence

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import kernel
from simulator.montecarlo.samplers import LoadedDice, Rolls, generator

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


class Flashes:
    """Independent pulses, of each of which n photons are absorbed with the chance `absorbed[n]`."""

    def __init__(self, absorbed: Floats, seed: SeedSequence) -> None:
        self._lit = max(absorbed[1:].sum(), 1e-40)
        self._rate = math.log1p(self._lit / max(absorbed[0], 1e-300))
        self._photons_per_flash = max(float(absorbed @ np.arange(len(absorbed)) / self._lit), 1)
        waits = np.exp(-self._rate * np.arange(_LONG_WAIT + 1))
        waits[:-1] *= -math.expm1(-self._rate)
        self._waits, self._long_waits = LoadedDice(waits, 0, seed), generator(seed)
        self._numbers = LoadedDice(np.append(absorbed[1:], 1e-100), 1, seed)

    def after(self, last: int, stop_pulse: int, enough: float) -> tuple[Integers, int]:
        """About `enough` photons from after the pulse `last`, and the last pulse that they cover."""
        remaining = 1.1 * self._lit * (stop_pulse - last) + 20
        waits = self._waits.take(math.ceil(min(enough / self._photons_per_flash, remaining)))
        further = self._long_waits.exponential(
            1 / self._rate, np.count_nonzero(waits == _LONG_WAIT)
        )
        flashes = _flash_pulses(waits, further, last)
        in_run = flashes[: flashes.searchsorted(stop_pulse)]
        return _repeated(in_run, self._numbers.take(len(in_run))), int(flashes[-1])


class Picker:
    """Numbers the flashes by the laser's pulses, of which the first and then one in `every` pass.

    The passed and the blocked pulses are two series of flashes, which are merged here.
    """

    def __init__(self, every: int, passed: Flashes, leaked: Flashes | None) -> None:
        self._every, self._passed, self._leaked = every, passed, leaked
        self.restart()

    def restart(self) -> None:
        self._last_passed = self._last_blocked = -1  # each counts its own kind of pulse
        self._held: Integers = np.empty(0, np.int64)

    def next_photons(self, pulses: int, enough: float) -> tuple[Integers, int]:
        """More photons of a run of `pulses` passed pulses, and the last laser pulse they cover."""
        if self._leaked is None:
            return self._next_passed(pulses, enough), self._passed_through
        if self._passed_through <= self._blocked_through:
            new = self._next_passed(pulses, enough)
        else:
            blocked, self._last_blocked = self._leaked.after(
                self._last_blocked, pulses * (self._every - 1), enough
            )
            new = blocked + blocked // (self._every - 1) + 1
        last = min(self._passed_through, self._blocked_through, pulses * self._every)
        merged = np.sort(np.concatenate([self._held, new]), kind="stable")
        complete, self._held = np.split(merged, [merged.searchsorted(last, "right")])
        return complete, last

    def _next_passed(self, pulses: int, enough: float) -> Integers:
        passed, self._last_passed = self._passed.after(self._last_passed, pulses, enough)
        return passed if self._every == 1 else passed * self._every

    @property
    def _passed_through(self) -> int:
        return (self._last_passed + 1) * self._every - 1

    @property
    def _blocked_through(self) -> int:
        return self._last_blocked + self._last_blocked // (self._every - 1) + 1
