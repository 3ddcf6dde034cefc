"""Quantiles that hold for any number of trials."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betainc, betaincinv

from reconstruction.base.arrays import Floats


def _bisected(a: Floats, b: Floats, chance: float) -> Floats:
    """Positive floats are ordered like their bits, so 62 halvings find the last digit."""
    low, high = np.zeros(len(a), np.int64), np.ones(len(a)).view(np.int64)
    for _ in range(62):
        middle = low + (high - low) // 2
        is_below = betainc(a, b, middle.view(np.float64)) < chance
        low, high = np.where(is_below, middle, low), np.where(is_below, high, middle)
    return (low if chance < 0.5 else high).view(np.float64)


def beta_quantile(a: ArrayLike, b: ArrayLike, chance: float) -> Floats:
    """The x below which a beta distribution holds this chance: I_x(a, b) = chance.

    SciPy's inverse can be far off: at a = 1,000 and b = 1e9 it is twice too large. So each of its
    answers is put back into I_x, and found again by bisection if it misses.
    """
    first, second = np.broadcast_arrays(np.asarray(a, float), np.asarray(b, float))
    x = np.array(betaincinv(first, second, chance))
    misses = ~(np.abs(betainc(first, second, x) - chance) <= 1e-6 * min(chance, 1 - chance))
    if misses.any():
        x[misses] = _bisected(first[misses], second[misses], chance)
    return x
