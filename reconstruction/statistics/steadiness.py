"""Was the light steady? If so, the stretches of a run scatter only as much as counting explains.

The scatter is read from *waves*: sums over the stretches, weighted with cos(πjt/T) for j = 1, 2, ...
Each varies as much as the run's own total does, as long as the light's correlation time is well below
half a wave. Single stretches would miss their correlation with their neighbours.
"""

from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, fdtrc

from reconstruction.base.arrays import Floats, frozen
from reconstruction.records.click_counts import ClickCounts

WAVES = 16
_STRETCHES_PER_WAVE = 4  # at least
_UNSTEADY_P = 1e-4  # the p-value below which a monitored sum shows more scatter than chance
_TOO_SLOW_P = 0.01  # likewise, for the slow waves against the faster ones
_FEWEST_EVENTS = 20  # a sum that varies in fewer pulses does not follow the χ² law


class Deviations(NamedTuple):
    """How far each stretch's sums lie from its share of the run's sums."""

    pulses: Floats  # (stretches,)
    sums: Floats  # (stretches, columns)

    @classmethod
    def of(cls, pulses: Floats, sums: Floats) -> "Deviations":
        return cls(pulses, sums - pulses[:, None] * (sums.sum(axis=0) / pulses.sum()))

    @property
    def slow_waves(self) -> int:
        return min(WAVES, len(self.pulses) // _STRETCHES_PER_WAVE)

    def each(self) -> Floats:
        """The stretches, scaled so that independent pulses give each the variance of one pulse."""
        return self.sums / np.sqrt(self.pulses)[:, None]

    def waves(self, count: int) -> Floats:
        """The slowest waves, scaled likewise. Shape (count, columns)."""
        return _wave_weights(self.pulses.tobytes(), count) @ self.sums


@lru_cache(maxsize=8)  # the runs of a sweep are all cut alike
def _wave_weights(packed_pulses: bytes, count: int) -> Floats:
    pulses = np.frombuffer(packed_pulses)
    middles = (pulses.cumsum() - pulses / 2) / pulses.sum()
    weights = np.cos(np.pi * np.arange(1, count + 1)[:, None] * middles)
    norms = weights**2 @ pulses - (weights @ pulses) ** 2 / pulses.sum()
    return frozen(weights / np.sqrt(norms)[:, None])


@cache
def _balances(bins: int) -> Floats:
    """±1 for each binary digit of each bin's number. The last is +1 for all: it sums the clicks."""
    digits = np.arange(bins)[:, None] >> np.arange((bins - 1).bit_length() + 1) & 1
    return frozen(1 - 2 * digits)


def _monitored_sums(counts: ClickCounts) -> Deviations:
    """The sums that are tested, in units of their standard deviation in one pulse.

    They are the clicks, the pulses with an unusual number of them, and for each binary digit of a
    bin's number the clicks where it is 0 less those where it is 1: the balance of one splitter.
    """
    assert counts.stretches and counts.pairs is not None
    k, c = np.arange(counts.bins + 1), counts.clicks / counts.pulses
    squares = (k - c @ k) ** 2
    is_unusual, balances = 1.0 * (squares > np.maximum(c @ squares, 1)), _balances(counts.bins)
    joint, unusual = counts.pairs / counts.pulses, c @ is_unusual
    variances = np.append(
        ((joint @ balances) * balances).sum(axis=0) - (joint.diagonal() @ balances) ** 2,
        unusual * (1 - unusual),
    )
    telling = np.flatnonzero(variances * counts.pulses >= _FEWEST_EVENTS)
    weights = np.zeros((2 * counts.bins + 2, len(variances) + 1))  # the last gives the pulses
    weights[len(k) : -1, :-2] = balances
    weights[: len(k), -2], weights[: len(k), -1] = is_unusual, 1
    sums = counts.stretches.sums.astype(float) @ weights
    sums = sums.compress(sums[:, -1] > 0, axis=0)
    return Deviations.of(sums[:, -1], sums[:, telling] / np.sqrt(variances[telling]))


def is_unsteady(counts: ClickCounts) -> bool:
    """Whether a monitored sum scatters significantly more than independent pulses would make it.

    All stretches together show a slight excess best, and the slow waves a slow one.
    """
    if counts.stretches is None or not counts.pulses:
        return False
    found = _monitored_sums(counts)
    if not found.slow_waves or not found.sums.size:
        return False
    fast = chdtrc(len(found.pulses) - 1, (found.each() ** 2).sum(axis=0).max())
    slow = chdtrc(found.slow_waves, (found.waves(found.slow_waves) ** 2).sum(axis=0).max())
    return bool(min(fast, slow) < _UNSTEADY_P)


def changes_too_slowly(counts: ClickCounts) -> bool:
    """For unsteady light: whether the slow waves outgrow faster ones, as slower ones then would."""
    found = _monitored_sums(counts)
    if (count := found.slow_waves) < WAVES:
        return True
    power = found.waves(3 * count) ** 2
    worst = power[:count].sum(axis=0).argmax()
    slow, fast = power[:count, worst].mean(), power[count:, worst].mean()
    return bool(not fast or fdtrc(count, 2 * count, slow / fast) < _TOO_SLOW_P)
