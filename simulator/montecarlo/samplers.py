"""Random numbers that are cheap enough to draw five for each photon, and need no state.

A *key* names a stream, and its n-th number is a function of the key and n alone (SplitMix64, by Steele,
Lea and Flood). So each piece of a run seeds itself, and any core can draw it.
"""

import hashlib
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.random import SFC64, Generator
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtr

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import inlined, loop
from simulator.quantities import GAUSSIAN_REACH

_CELLS = 2**14
_LOT = 4096  # rolls at a time, few enough to stay in the processor's cache
_UNDECIDED = -(2**15)
_TABULATED_SIGMA_PS = 200


def key_of(*names: int | str) -> int:
    """A stream of its own for each seed, run, piece and purpose."""
    return int.from_bytes(hashlib.blake2b(str(names).encode(), digest_size=8).digest()) >> 1


def generator(*names: int | str) -> Generator:
    """For the effects that are rare enough to leave to NumPy."""
    return Generator(SFC64(key_of(*names)))


@inlined
def random_bits(key: int, n: int) -> np.uint64:
    bits = np.uint64(key) + np.uint64(n) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ bits >> np.uint64(30)) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ bits >> np.uint64(27)) * np.uint64(0x94D049BB133111EB)
    return bits ^ bits >> np.uint64(31)


@inlined
def uniform(key: int, n: int) -> float:
    """From 0 up to 1."""
    return float(np.int64(random_bits(key, n) >> np.uint64(11))) / 2**53


def exponential_waits(rng: Generator, mean_ps: float | Floats, count: int) -> Integers:
    """In whole picoseconds. The mean is one for all, or one for each."""
    return np.rint(mean_ps * rng.standard_exponential(count)).astype(np.int64)


class Dice(NamedTuple):
    """An exact sampler for any distribution over whole numbers, by table look-up.

    Each value, or *face*, gets as many cells of a table as its chance fills, so 16 random bits mostly
    settle a draw. The few cells left over stand for the remainders, and take a 53-bit uniform.
    """

    table: NDArray[np.int16]
    remainders: Floats  # cumulative
    faces: Integers

    @classmethod
    def loaded(cls, weights: Floats, faces: ArrayLike) -> "Dice":
        table, numbers = np.full(_CELLS, _UNDECIDED, np.int16), np.array(faces, np.int64)
        cells = weights / weights.sum() * _CELLS
        whole = np.floor(cells) * (np.abs(numbers) < -_UNDECIDED)  # the table holds no larger face
        table[: int(whole.sum())] = np.repeat(numbers, whole.astype(int))
        return cls(table, np.cumsum(cells - whole), numbers)


@inlined
def _settled(dice: Dice, draw: float) -> int:
    """The face for a uniform draw, by binary search in the remainders."""
    remainders, low, size = dice.remainders, 0, len(dice.faces)
    while size > 1:
        half = size >> 1
        low, size = (
            low + half * (remainders[np.uint64(low + half - 1)] <= draw * remainders[-1]),
            size - half,
        )
    return int(dice.faces[low])


@loop
def _roll(values: Integers, adds: bool, dice: Dice, key: int, room: NDArray[np.uint64]) -> None:
    """The key's stream gives 16 bits for each roll, and from its end the full draws."""
    table, bits, undecided = dice.table, room[: _LOT // 4].view(np.uint16), room[_LOT // 4 :]
    for first in range(0, len(values), _LOT):
        lot, size = values[first : first + _LOT], np.uint64(0)
        if not adds:
            lot[:] = 0
        for i in range((len(lot) + 3) // 4):
            room[i] = random_bits(key, first // 4 + i)
        for i in range(len(lot)):
            face = table[bits[i] & _CELLS - 1]
            if face == _UNDECIDED:
                undecided[size], size = i, size + np.uint64(1)
            lot[i] += face
        for i in undecided[:size]:
            lot[i] += _settled(dice, uniform(key, ~(first + int(np.int64(i))))) - _UNDECIDED


def add_rolls(values: Integers, dice: Dice, key: int) -> None:
    """Add a roll to each value, in place."""
    _roll(values, True, dice, key, np.empty(_LOT // 4 + _LOT, np.uint64))


def rolls(count: int, dice: Dice, key: int) -> Integers:
    values = np.empty(count, np.int64)
    _roll(values, False, dice, key, np.empty(_LOT // 4 + _LOT, np.uint64))
    return values


@lru_cache(maxsize=128)
def _gaussian_dice(sigma_ps: float) -> Dice:
    offsets = np.arange(-(reach := math.ceil(GAUSSIAN_REACH * sigma_ps)), reach + 1)
    inner, outer = 0.5 - np.abs(offsets), -0.5 - np.abs(offsets)
    return Dice.loaded(ndtr(inner / sigma_ps) - ndtr(outer / sigma_ps), offsets)


def add_gaussian(times_ps: Integers, sigma_ps: float, *names: int | str) -> None:
    """In whole picoseconds."""
    if sigma_ps > _TABULATED_SIGMA_PS:
        normal = generator(*names).standard_normal(len(times_ps))
        times_ps += np.rint(sigma_ps * normal.clip(-GAUSSIAN_REACH, GAUSSIAN_REACH)).astype(
            np.int64
        )
    elif sigma_ps > 1e-9:
        add_rolls(times_ps, _gaussian_dice(sigma_ps), key_of(*names))
