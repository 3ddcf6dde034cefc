"""Photon-number distributions, cut off where less than 1e-18 of their weight remains."""

import math

import numpy as np

from reconstruction.base.arrays import Floats
from reconstruction.base.compiling import kernel

NEGLIGIBLE_WEIGHT = 1e-18  # of a distribution
_TAIL_LENGTHS = 45  # of an exponential tail
_SPARE = 40  # entries more, which keep rare coincidences accurate in weak light


def _from_ratios(ratios: Floats) -> Floats:
    """The distribution with p_(n+1) / p_n = ratios[n], built outwards from its mode."""
    mode = int(np.count_nonzero(ratios > 1))
    rising = np.cumprod(1 / ratios[:mode][::-1])[::-1]
    weights = np.concatenate([rising, [1], np.cumprod(ratios[mode:])])
    return weights / weights.sum()


def negative_binomial(mean: float, modes: float) -> Floats:
    """Poisson light of gamma-distributed energy: thermal for one mode, a laser for infinitely many."""
    bunching = mean / modes
    size = mean + 10 * math.sqrt(mean * (1 + bunching)) + _TAIL_LENGTHS * bunching + _SPARE
    n = np.arange(math.ceil(size + _TAIL_LENGTHS * (bunching > 0)))
    return _from_ratios((mean + n * bunching) / (1 + bunching) / (n + 1))


@kernel
def squeezed_vacuum(mean: float, efficiency: float) -> Floats:
    """After a loss: the coefficients of the generating function (a − bz − cz²)^(−1/2)."""
    kept = mean * efficiency
    a, b, c = 1 + kept * (2 - efficiency), 2 * kept * (1 - efficiency), kept * efficiency
    p = np.zeros(2 * math.ceil(_TAIL_LENGTHS * (1 + kept)) + 1)
    p[0] = 1
    for n in range(len(p) - 1):
        p[n + 1] = (b * (n + 0.5) * p[n] + c * n * p[n - 1]) / (a * (n + 1))
    return p / p.sum()


@kernel
def heralded(mean_pairs: float, herald_efficiency: float, efficiency: float) -> Floats:
    """Thermal pairs given a herald's click, after a loss.

    That is one photon plus two thermal numbers: the pairs before the first that the herald saw,
    and those after it. As the mean goes to zero, the one photon is left.
    """
    unseen = mean_pairs * (1 - herald_efficiency) / (1 + mean_pairs * herald_efficiency)
    p = np.zeros(math.ceil((_TAIL_LENGTHS + 5) * (1 + mean_pairs * efficiency)) + _SPARE)
    p[0], p[1] = 1 - efficiency, efficiency
    for mean in (unseen * efficiency, mean_pairs * efficiency):
        for n in range(1, len(p)):
            p[n] += p[n - 1] * mean / (1 + mean)
    return p / p.sum()


@kernel
def after_loss(distribution: Floats, efficiency: float) -> Floats:
    """Keep each photon with a fixed chance. Each binomial is built outwards from its mode."""
    if efficiency >= 1:
        return distribution.copy()
    kept, row = np.zeros(len(distribution)), np.empty(len(distribution))
    odds = efficiency / (1 - efficiency)
    for n in range(len(distribution)):
        if distribution[n] == 0:
            continue
        low = high = min(int((n + 1) * efficiency), n)
        row[low], floor = 1.0, 1e-100 if n < 1000 else 1e-20
        while high < n and row[high] > floor:
            row[high + 1] = row[high] * odds * (n - high) / (high + 1)
            high += 1
        while low > 0 and row[low] > floor:
            row[low - 1] = row[low] / odds * low / (n - low + 1)
            low -= 1
        scale = distribution[n] / row[low : high + 1].sum()
        for k in range(low, high + 1):
            kept[k] += scale * row[k]
    return kept
