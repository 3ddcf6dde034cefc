"""The matrix of moments as a witness, for many experiments at once."""

from functools import cache
from typing import Any

import numpy as np
from scipy.special import gammaln, ndtri

from reconstruction.base.arrays import Floats, Integers, row_means, row_sums
from reconstruction.records.click_counts import Tallies

MAX_MOMENT_ORDER = 8  # the matrix is at most 9 × 9


@cache
def _moment_terms(bins: int) -> Floats:
    """[k, s, t] = binom(k, s+t) / binom(N, s+t), whose mean is the matrix [m_(s+t)]."""
    order = min(bins // 2, MAX_MOMENT_ORDER)
    r, index = np.arange(2 * order), np.arange(order + 1)
    factors = np.maximum(np.arange(bins + 1)[:, None] - r, 0) / (bins - r)
    moments = np.column_stack([np.ones(bins + 1), np.cumprod(factors, axis=1)])
    return moments[:, index[:, None] + index]


def _scramble(x: Any) -> Any:
    """The SplitMix64 mixing function (Steele, Lea and Flood, 2014)."""
    x = (x ^ x >> 30) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ x >> 27) * np.uint64(0x94D049BB133111EB)
    return x ^ x >> 31


def _random_half(clicks: Integers) -> Integers:
    """Toss a coin for each pulse, with randomness that follows from the counts alone."""
    salt = _scramble(np.arange(1, clicks.shape[-1] + 1, dtype=np.uint64))
    seed = _scramble(clicks.astype(np.uint64) + salt).sum(axis=-1, keepdims=True)
    bits = _scramble(seed + salt)
    few = np.bitwise_count(bits >> (64 - np.minimum(clicks, 64)).astype(np.uint64))
    normal = ndtri(((bits >> 12) + 0.5) / 2**52)
    many = np.clip(np.rint((clicks + np.sqrt(clicks) * normal) / 2), 0, clicks)
    return np.where(clicks > 64, many, np.where(clicks > 0, few, 0)).astype(np.int64)


def laser_clicks(clicks: Floats) -> Floats:
    """The binomial click distribution with the same mean: laser light on an ideal device."""
    bins, k = clicks.shape[-1] - 1, np.arange(clicks.shape[-1])
    q = row_means(clicks, k) / (bins * row_sums(clicks))
    ways = gammaln(bins + 1) - gammaln(k + 1) - gammaln(bins - k + 1)
    return np.exp(ways + k * np.log(q) + (bins - k) * np.log1p(-q))


def moment_matrix(tallies: Tallies, *, expected: bool) -> tuple[Floats, Floats]:
    """vᵀ[m_(s+t)]v along the lowest eigenvector v (Sperling et al., arXiv:1309.3058).

    An estimated eigenvalue is biased low, so one half of the pulses picks v and the other tests it.
    Rare click numbers weigh heavily along v, so the error allows for those not seen yet: as many as
    laser light would give, and one pulse with a click more than each number seen.
    """
    terms = _moment_terms(tallies.clicks.shape[-1] - 1)
    picking = tallies.clicks / 2 if expected else _random_half(tallies.clicks.astype(np.int64))
    testing = tallies.clicks - picking
    direction = np.linalg.eigh(np.tensordot(picking, terms, 1)).eigenvectors[..., 0]
    along = np.tensordot(direction[..., :, None] * direction[..., None, :], terms.T, 2)
    pulses = row_sums(testing)
    value = row_means(testing, along) / pulses
    weights = np.maximum(testing, pulses * laser_clicks(tallies.clicks))
    if not expected:
        weights += np.roll(tallies.clicks, 1, axis=-1) * (np.arange(len(terms)) > 0) > 0
    return value[..., 0], (row_means(weights, (along - value) ** 2) / pulses**2)[..., 0]
