"""The photons' own mean and g(m), from the counts alone: by inversion on the bins' measured shares."""

from collections.abc import Iterable

import numpy as np
from scipy.special import comb

from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.bin_pairs import Memory
from reconstruction.statistics.higher_orders import (
    MOST_AT_CUT,
    beyond_the_cut,
    is_too_bright,
    photon_order,
)
from reconstruction.statistics.inversion import NO_EFFICIENCY, as_efficiency
from reconstruction.statistics.runs import distinct_runs, weighted_mean
from reconstruction.statistics.unequal_bins import has_unequal_shares, photons_by_shares

_TOO_BRIGHT = Undefined("too many pulses may hold more photons than there are bins; use --fit")


def _inverted(run: ClickCounts, on_equal_bins: Estimate | Undefined | None) -> Estimate | Undefined:
    is_unequal = has_unequal_shares(run)
    photons = photons_by_shares(run) if is_unequal or on_equal_bins is None else on_equal_bins
    if isinstance(photons, Undefined):
        return photons
    is_cut = (
        photons.value[-1] > MOST_AT_CUT if is_unequal else is_too_bright(run.clicks / run.pulses)
    )
    return _TOO_BRIGHT if is_cut else photons


def _detected_mean(photons: Estimate | Undefined) -> Estimate | Undefined:
    if isinstance(photons, Undefined):
        return photons
    n = np.arange(len(photons.value))
    return Estimate(photons.value @ n, n @ photons.covariance @ n + beyond_the_cut(photons) ** 2)


class PhotonFigures:
    """`on_equal_bins` is the pseudo-inverse of these counts, which serves if their bins are equal."""

    def __init__(self, counts: ClickCounts, on_equal_bins: Estimate | Undefined) -> None:
        self._counts, self._runs = counts, distinct_runs(counts)
        self._photons = [
            _inverted(run, on_equal_bins if run is counts else None) for run in self._runs
        ]
        self._means = list(map(_detected_mean, self._photons))

    def mean(self, efficiency: float | Estimate | None) -> Estimate | Undefined:
        """At the detector's input."""
        if efficiency is None:
            return Undefined(NO_EFFICIENCY)
        if not self._counts.pulses:
            return self._means[0]
        detected = weighted_mean(self._means, [run.pulses for run in self._runs])
        if isinstance(detected, Undefined):
            return detected
        eta = as_efficiency(efficiency)
        mean = detected.value / eta.value
        return Estimate(mean, (detected.covariance + mean**2 * eta.covariance) / eta.value**2)

    def _order(self, order: int) -> Estimate | Undefined:
        """A run weighs as much as the sets of photons that chance would give it."""
        figures, weights = [], []
        for run, photons, mean in zip(self._runs, self._photons, self._means, strict=True):
            if isinstance(photons, Estimate) and isinstance(mean, Estimate) and mean.value > 0:
                if len(photons.value) <= order:
                    return Undefined(f"fewer than {order} bins clicked")
                figures.append(photon_order(photons, order, run.pulses))
                weights.append(order * np.log(mean.value) + np.log(run.pulses))
        return weighted_mean(figures, np.exp(np.subtract(weights, max(weights))).tolist())

    def correlations(self, orders: Iterable[int]) -> dict[int, Estimate | Undefined]:
        """The inversion takes the bins to be independent, which a detector's own pairs can refute."""
        if any(isinstance(photons, Undefined) for photons in self._photons):
            return {}
        memory = Memory.of(self._counts)
        if memory and memory.is_clear:
            reason = f"the bins of a detector are not independent, as with {memory.cause}"
            return dict.fromkeys(orders, Undefined(reason))
        found = {order: self._order(order) for order in orders}
        if memory and isinstance(second := found.get(2), Estimate) and second.value > 0:
            relative = memory.variance_of_g2() / second.value**2  # of each pair among m photons
            for m, g in found.items():
                if isinstance(g, Estimate):
                    found[m] = Estimate(
                        g.value, g.covariance + relative * (comb(m, 2) * g.value) ** 2
                    )
        return found
