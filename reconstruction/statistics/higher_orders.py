"""The correlations g(m) of the clicks, and of the photons behind them."""

from collections.abc import Iterator

import numpy as np
from scipy.special import comb, gammaln

from reconstruction.base.arrays import Floats
from reconstruction.base.estimate import Estimate
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.inversion import click_distribution
from reconstruction.statistics.moments import laser_clicks
from reconstruction.statistics.runs import distinct_runs, mean_clicks, weighted_mean

_LARGEST_RELATIVE_ERROR = 0.2  # beyond it, an order is left out
MOST_AT_CUT = 0.1  # of the photon distribution, at N photons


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


class _Run:
    """One run's g(m), and that of equally bright laser light on equal bins."""

    def __init__(self, run: ClickCounts) -> None:
        clicks, self._pulses = click_distribution(run), run.pulses
        assert isinstance(clicks, Estimate)
        q, self._clicks = np.full(run.bins, mean_clicks(run) / run.bins), clicks
        self._for_laser = chances_of_tuples(q)
        self._by_chance = chances_of_tuples(
            q if run.pairs is None else run.pairs.diagonal() / run.pulses
        )
        c = laser_clicks(clicks.value) if run.clicks[-1] < run.pulses else clicks.value
        self._laser = Estimate(c, (np.diag(c) - np.outer(c, c)) / run.pulses)

    def events(self, order: int) -> float:
        """The sets of m clicks that chance would give, or 0 if that is too small to divide by."""
        return self._pulses * self._by_chance[order] * (self._by_chance[order] >= 1e-100)

    def own(self, order: int) -> Estimate:
        return _normalised(self._clicks, order, self._by_chance[order])

    def laser(self, order: int) -> Estimate:
        return _normalised(self._laser, order, self._for_laser[order])


def click_orders(counts: ClickCounts) -> Iterator[tuple[int, Estimate]]:
    """g(m) = ⟨binom(k, m)⟩ / e_m(q) from m = 2 on. A histogram's bins are taken to be equal.

    The orders end where they would rest on too few pulses. A run that lacks its rare bright pulses
    gives too small an error, so none is less than one event or laser light would give.
    """
    if counts.pulses in (counts.clicks[0], counts.clicks[-1]):
        return
    runs = [_Run(run) for run in distinct_runs(counts) if run.clicks[1:].any()]
    for order in range(2, counts.bins + 1):
        if not (runs := [run for run in runs if run.events(order)]):
            return
        events = [run.events(order) for run in runs]
        own = weighted_mean([run.own(order) for run in runs], events)
        laser = weighted_mean([run.laser(order) for run in runs], events)
        assert isinstance(own, Estimate) and isinstance(laser, Estimate)
        laser_error = max(laser.error, one_event := 1 / sum(events))
        error = max(own.error, one_event, laser_error * min(own.value, 1))
        if (
            order > 2
            and (error / own.value if own.value > 1 else laser_error) > _LARGEST_RELATIVE_ERROR
        ):
            return
        yield order, Estimate(own.value, error**2)


def is_too_bright(clicks: Floats) -> bool:
    """Whether the pseudo-inverse of these click chances piles up at its last entry, c_N·N^N / N!."""
    bins = len(clicks) - 1
    return bool(clicks[-1] > MOST_AT_CUT * np.exp(gammaln(bins + 1) - bins * np.log(bins)))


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
