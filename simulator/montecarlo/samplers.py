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

Rolls = NDArray[np.int32]
_CELLS = 2**14
_UNDECIDED = -(2**31)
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
    """Any distribution over whole numbers, exactly.

    Each face gets as many cells of a table as its chance fills, so 16 random bits mostly settle a
    roll. The few cells left over stand for the remainders, and take a full draw.
    """

    table: Rolls
    remainders: Floats  # summed up
    faces: Rolls

    @classmethod
    def loaded(cls, weights: Floats, faces: ArrayLike) -> "Dice":
        whole, remainders = np.divmod(weights / weights.sum() * _CELLS, 1)
        table, numbers = np.full(_CELLS, _UNDECIDED, np.int32), np.array(faces, np.int32)
        table[: int(whole.sum())] = np.repeat(numbers, whole.astype(int))
        return cls(table, np.cumsum(remainders), numbers)


@inlined
def roll(dice: Dice, bits: np.uint64, key: int, n: int) -> int:
    """From the lowest 16 `bits`. If need be, the key's stream gives its n-th number from the end."""
    face = dice.table[bits & np.uint64(_CELLS - 1)]
    if face != _UNDECIDED:
        return int(face)
    draw, low, size = uniform(key, ~n) * dice.remainders[-1], 0, len(dice.faces)
    while size > 1:
        half = size >> 1
        low, size = low + half * (dice.remainders[np.uint64(low + half - 1)] <= draw), size - half
    return int(dice.faces[low])


@loop
def add_rolls(values: Integers, dice: Dice, key: int) -> None:
    """Add a roll to each value. Four share each 64 bits."""
    whole = len(values) // 4
    for n in range(whole):
        bits = random_bits(key, n)
        for i in range(4):
            values[4 * n + i] += roll(dice, bits >> np.uint64(16 * i), key, 4 * n + i)
    for n in range(4 * whole, len(values)):
        values[n] += roll(dice, random_bits(key, n), key, n)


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
