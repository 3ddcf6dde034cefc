"""Endless sequences of random integers, cheap enough to draw five for each photon."""

import math
from abc import ABC, abstractmethod

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence
from numpy.typing import NDArray
from scipy.special import ndtr

from reconstruction.arrays import Floats
from reconstruction.kernels import kernel
from simulator.quantities import GAUSSIAN_REACH

Rolls = NDArray[np.int32]
_CELLS = 2**14
_UNDECIDED = -(2**31)
_TABULATED_SIGMA_PS = 200
_FEWEST = 4096


def generator(seed: SeedSequence) -> Generator:
    """A stream of its own at each call."""
    return Generator(SFC64(seed.spawn(1)[0]))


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
def _look_up(table: Rolls, bits: NDArray[np.uint16], rolls: Rolls) -> None:
    for i in range(len(rolls)):
        rolls[i] = table[np.uint64(bits[i] & _CELLS - 1)]


class LoadedDice(Dice):
    """Any distribution over the numbers from `lowest` on, exactly.

    Each number gets as many cells of a table as its chance fills, so 16 random bits mostly settle
    a roll. The few cells left over stand for the remainders, and take a full draw.
    """

    def __init__(self, weights: Floats, lowest: int, seed: SeedSequence) -> None:
        self._cells, self._remainders = generator(seed).bit_generator, generator(seed)
        whole, remainder = np.divmod(weights / weights.sum() * _CELLS, 1)
        self._table = np.full(_CELLS, _UNDECIDED, np.int32)
        self._table[: int(whole.sum())] = np.repeat(
            np.arange(len(weights)) + lowest, whole.astype(int)
        )
        self._lowest, self._cumulative = lowest, np.cumsum(remainder)

    def _fill(self, rolls: Rolls) -> None:
        _look_up(self._table, self._cells.random_raw(len(rolls) // 4).view(np.uint16), rolls)
        undecided = np.flatnonzero(rolls == _UNDECIDED)
        draws = self._remainders.random(len(undecided)) * self._cumulative[-1]
        rolls[undecided] = self._lowest + self._cumulative.searchsorted(draws, "right")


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
