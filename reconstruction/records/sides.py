"""Where each bin stands in the verdict's table: on which side, and in which slot."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from reconstruction.base.arrays import Booleans, Integers


def on_side_b(detectors: Sequence[int]) -> Booleans:
    """Side A is the first half of the detectors, and side B the rest."""
    ranked = sorted(set(detectors))
    return np.greater_equal(detectors, ranked[len(ranked) // 2])


def channels_on_b(channels: Sequence[int]) -> list[int]:
    return np.array(channels)[on_side_b(channels)].tolist()


def slots_of(detectors: ArrayLike) -> Integers:
    """For each bin, how many earlier bins its detector has."""
    return np.tril(np.equal.outer(detectors, detectors), -1).sum(axis=1)
