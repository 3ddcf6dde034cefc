"""Endless sequences of random integers, cheap enough to draw five for each photon."""

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence
from numpy.typing import NDArray
from scipy.special import ndtr

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.compiling import kernel
from simulator.quantities import GAUSSIAN_REACH

Rolls = NDArray[np.int32]
_State = tuple[np.uint64, np.uint64, np.uint64, np.uint64]
_STREAM = np.dtype([(word, np.uint64) for word in ("a", "b", "c", "counter")])  # SFC64's state
_CELLS, _GUIDE = 2**14, 2**10
_UNDECIDED = -(2**31)
_TABULATED_SIGMA_PS = 200
_FEWEST = 4096


def generator(seed: SeedSequence) -> Generator:
    """A stream of its own at each call."""
    return Generator(SFC64(seed.spawn(1)[0]))


def exponential_waits(rng: Generator, mean_ps: float | Floats, count: int) -> Integers:
    """In whole picoseconds. The mean is one for all, or one for each."""
    return np.rint(mean_ps * rng.standard_exponential(count)).astype(np.int64)


class Dice(ABC):
    """Gives the same sequence however it is taken in pieces."""

    _left: Rolls = np.empty(0, np.int32)

    @abstractmethod
    def _fill(self, rolls: Rolls) -> None: ...

    def take(self, count: int) -> Rolls:
        if count > len(self._left):
            rolls = np.empty(
                len(self._left) + 4 * (max(count - len(self._left), _FEWEST) // 4 + 1), np.int32
            )
            rolls[: len(self._left)] = self._left
            self._fill(rolls[len(self._left) :])
            self._left = rolls
        taken, self._left = self._left[:count], self._left[count:]
        return taken


@kernel
def _load(stream: Any) -> _State:
    """Into registers, where a step is far quicker than in the record."""
    return stream.a, stream.b, stream.c, stream.counter


@kernel
def _save(stream: Any, state: _State) -> None:
    stream.a, stream.b, stream.c, stream.counter = state


@kernel
def _step(state: _State) -> tuple[np.uint64, _State]:
    """The next 64 bits of NumPy's SFC64. A call into NumPy would cost as much as four rolls."""
    a, b, c, count = state
    bits = a + b + count
    rotated = c << np.uint64(24) | c >> np.uint64(40)
    return bits, (b ^ b >> np.uint64(11), c * np.uint64(9), rotated + bits, count + np.uint64(1))


@kernel
def _search(cumulative: Floats, guide: Integers, bits: np.uint64) -> int:
    """The face on which a full draw falls. The guide tells for each equal share where to start."""
    draw = (bits >> np.uint64(11)) / 2**53
    face = guide[int(draw * len(guide))]
    while face < len(cumulative) - 1 and cumulative[face] <= draw * cumulative[-1]:
        face += 1
    return face


@kernel
def _roll(
    quick: Any,
    full: Any,
    table: Rolls,
    remainders: Floats,
    guide: Integers,
    lowest: int,
    rolls: Rolls,
) -> None:
    """Four rolls from each 64 bits of the `quick` stream. The `full` one serves the undecided ones."""
    state = _load(quick)
    undecided, size = np.empty(len(rolls), np.int64), 0
    for first in range(0, len(rolls), 4):
        bits, state = _step(state)
        for i in range(4):
            roll = table[bits >> np.uint64(16 * i) & np.uint64(_CELLS - 1)]
            rolls[np.uint64(first + i)] = roll
            if roll == _UNDECIDED:
                undecided[size], size = first + i, size + 1
    _save(quick, state)
    state = _load(full)
    for i in undecided[:size]:
        bits, state = _step(state)
        rolls[i] = lowest + _search(remainders, guide, bits)
    _save(full, state)


class LoadedDice(Dice):
    """Any distribution over the numbers from `lowest` on, exactly.

    Each number gets as many cells of a table as its chance fills, so 16 random bits mostly settle
    a roll. The few cells left over stand for the remainders, and take a full draw.
    """

    def __init__(self, weights: Floats, lowest: int, seed: SeedSequence) -> None:
        states = [SFC64(child).state["state"]["state"] for child in seed.spawn(2)]
        self._quick, self._full = np.concatenate(states).view(_STREAM)
        whole, remainder = np.divmod(weights / weights.sum() * _CELLS, 1)
        self._table = np.full(_CELLS, _UNDECIDED, np.int32)
        self._table[: int(whole.sum())] = np.repeat(
            np.arange(len(weights)) + lowest, whole.astype(int)
        )
        self._lowest, self._cumulative = lowest, np.cumsum(remainder)
        shares = np.arange(_GUIDE) / _GUIDE * self._cumulative[-1]
        self._guide = self._cumulative.searchsorted(shares, "right")

    def _fill(self, rolls: Rolls) -> None:
        _roll(
            self._quick, self._full, self._table, self._cumulative, self._guide, self._lowest, rolls
        )


class _WideGaussian(Dice):
    def __init__(self, sigma_ps: float, seed: SeedSequence) -> None:
        self._sigma_ps, self._rng = sigma_ps, generator(seed)

    def _fill(self, rolls: Rolls) -> None:
        normal = self._rng.standard_normal(len(rolls)).clip(-GAUSSIAN_REACH, GAUSSIAN_REACH)
        rolls[:] = np.rint(self._sigma_ps * normal)


def gaussian_dice(sigma_ps: float, seed: SeedSequence) -> Dice:
    """Gaussian offsets in whole picoseconds."""
    if sigma_ps > _TABULATED_SIGMA_PS:
        return _WideGaussian(sigma_ps, seed)
    reach, sigma = math.ceil(GAUSSIAN_REACH * sigma_ps), max(sigma_ps, 1e-9)
    distances = np.abs(np.arange(-reach, reach + 1))
    return LoadedDice(
        ndtr((0.5 - distances) / sigma) - ndtr((-0.5 - distances) / sigma), -reach, seed
    )
