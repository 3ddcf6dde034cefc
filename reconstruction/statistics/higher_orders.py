"""The correlations g(m) of the clicks, and of the photons behind them."""

from collections.abc import Iterator

import numpy as np
from scipy.special import comb, gammaln

from reconstruction.base.arrays import Floats
from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.inversion import click_distribution
from reconstruction.statistics.moments import laser_clicks

_SUPPORTED = 0.2  # the relative error beyond which an order is left out
_MOST_AT_CUT = 0.1  # of the photon distribution, at N photons


def chances_of_tuples(bin_means: Floats) -> Floats:
    """e_m(q) for m = 0 to N: the sets of m bins that click together in a pulse by chance."""
    return np.asarray(np.poly(-bin_means), np.float64)


def _normalised(distribution: Estimate, order: int, by_chance: float) -> Estimate:
    """⟨binom(k, m)⟩ over its value by chance, which grows as ⟨k⟩^m."""
    k = np.arange(len(distribution.value))
    weights = comb(k, order) / by_chance
    value = weights @ distribution.value
    slopes = weights - order * value * k / (k @ distribution.value)
    slopes -= slopes @ distribution.value
    return Estimate(value, slopes @ distribution.covariance @ slopes)


def click_orders(counts: ClickCounts) -> Iterator[tuple[int, Estimate]]:
    """g(m) = ⟨binom(k, m)⟩ / e_m(q) from m = 2 on. A histogram's bins are taken to be equal.

    The orders end where they would rest on too few pulses. A run that lacks its rare bright pulses
    gives too small an error, so none is less than one event or laser light would give.
    """
    clicks, pulses = click_distribution(counts), counts.pulses
    if isinstance(clicks, Undefined) or pulses in (counts.clicks[0], counts.clicks[-1]):
        return
    mean = clicks.value @ np.arange(counts.bins + 1)
    q = np.full(counts.bins, mean / counts.bins)
    by_chance = chances_of_tuples(q if counts.pairs is None else counts.pairs.diagonal() / pulses)
    c = laser_clicks(clicks.value)
    laser = Estimate(c, (np.diag(c) - np.outer(c, c)) / pulses)
    for order, for_laser in enumerate(chances_of_tuples(q)[2:], start=2):
        if by_chance[order] < 1e-100:
            return
        own, one_event = (
            _normalised(clicks, order, by_chance[order]),
            1 / (pulses * by_chance[order]),
        )
        laser_error = max(_normalised(laser, order, for_laser).error, one_event)
        error = max(own.error, one_event, laser_error * min(own.value, 1))
        if order > 2 and (error / own.value if own.value > 1 else laser_error) > _SUPPORTED:
            return
        yield order, Estimate(own.value, error**2)


def is_too_bright(clicks: Floats) -> bool:
    """Whether the pseudo-inverse of these click chances piles up at its last entry, c_N·N^N / N!."""
    bins = len(clicks) - 1
    return bool(clicks[-1] > _MOST_AT_CUT * np.exp(gammaln(bins + 1) - bins * np.log(bins)))


def beyond_the_cut(photons: Estimate) -> float:
    """The inversion ends at N photons. This is p_(N+1), if p_n went on falling as it does."""
    before, last = np.abs(photons.value[-2:])
    return float(last**2 / max(before, last, 1e-300))


def photon_order(photons: Estimate, order: int, pulses: int) -> Estimate:
    """⟨n(n − 1)...(n − m + 1)⟩ / ⟨n⟩^m, which loss leaves unchanged."""
    p = photons.value
    by_chance = float(np.prod(p @ np.arange(len(p)) / np.arange(1, order + 1)))
    own = _normalised(photons, order, by_chance)
    cut_off = comb(len(p), order) * beyond_the_cut(photons) / by_chance
    return Estimate(own.value, max(own.error, 1 / (pulses * by_chance)) ** 2 + cut_off**2)
