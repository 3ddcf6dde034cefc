"""Whether a photon distribution is a mixture of Poissonians, which is what classical light gives.

Click detectors see nothing else of a state, so they cannot tell such light from classical light,
whatever its phases are.
"""

from functools import lru_cache, partial
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from reconstruction.base.arrays import Floats, Integers
from reconstruction.base.laser_mixtures import Lasers, least_divergences
from simulator.photon_numbers import NEGLIGIBLE_WEIGHT

NORM_SLACK = 1e-6  # a distribution may lack this much of its weight
_RESOLVED = 1e-11  # a smaller divergence takes a perfect photon counter over 1e11 pulses to see


class Classicality(NamedTuple):
    """`divergence` is KL(p ‖ the closest mixture found), and `allowed` is what a cutoff explains.

    A perfect photon counter needs about 1 / `divergence` pulses to see a difference.
    """

    divergence: float
    allowed: float

    @property
    def is_classical(self) -> bool:
        return self.divergence <= self.allowed


def _cutoff_divergence(p: Floats) -> float:
    """The divergence that truncation can explain, if the last entry is small enough for a cutoff.

    Dropping a tail costs its weight. No usual tail is longer than that of thermal light, which
    holds n̄ times the last entry. An operator that was cut off also disturbs its top few levels.
    """
    if p[-1] > NORM_SLACK:
        return 0.0
    return min(4 * float(p[-1] * (1 + p @ np.arange(len(p)))), NORM_SLACK)


def _poissonians(numbers: Integers, means: Floats) -> Floats:
    n = numbers[:, None]
    return np.asarray(np.exp(xlogy(n, means) - means - gammaln(n + 1)))


@lru_cache(maxsize=256)
def classicality(distribution: tuple[float, ...]) -> Classicality:
    """The search ends at the first mixture that is close enough, or once none can be twice as close."""
    p = np.maximum(distribution, 0)
    p /= p.sum()
    allowed, numbers = _RESOLVED + _cutoff_divergence(p), np.flatnonzero(p > NEGLIGIBLE_WEIGHT)
    lasers = Lasers.of(partial(_poissonians, numbers), numbers[-1], numbers[0])
    for lowest, highest in least_divergences(p[numbers], [lasers], _RESOLVED / 100):
        if highest <= allowed or lowest > max(allowed, highest / 2):
            break
    return Classicality(max(highest, 0), allowed)
