"""Photon-number distributions, cut off where less than 1e-18 of their weight remains."""

import math

import numpy as np

from reconstruction.arrays import Floats
from reconstruction.kernels import kernel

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


def squeezed_vacuum(mean: float) -> Floats:
    """p_2j ∝ binom(2j, j) (tanh r / 2)^2j with sinh² r = mean."""
    j = np.arange(math.ceil(_TAIL_LENGTHS * (1 + mean)))
    distribution = np.zeros(2 * len(j) + 1)
    distribution[::2] = _from_ratios((2 * j + 1) / (2 * j + 2) * mean / (1 + mean))
    return distribution


def heralded(mean_pairs: float, herald_efficiency: float) -> Floats:
    """Thermal pairs, given a click of the herald. As the mean goes to zero, one photon is left."""
    pairs = negative_binomial(mean_pairs, 1)  # p_(n+1) is proportional to p_n
    noticed = np.cumsum((1 - herald_efficiency) ** np.arange(len(pairs)))
    weights = np.append(0, pairs * noticed)
    return weights / weights.sum()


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
