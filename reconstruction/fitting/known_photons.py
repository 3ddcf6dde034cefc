"""The mean, the correlations and the distribution of the photons, through a known response."""

import math
from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property

import numpy as np

from reconstruction.base.arrays import Floats
from reconstruction.base.estimate import Estimate, Undefined
from reconstruction.fitting.known_response import KnownResponse
from reconstruction.fitting.mismatch import unless_shifted
from reconstruction.fitting.unfolding import Observed, Sketch, Unfolded
from reconstruction.records.click_counts import ClickCounts
from reconstruction.statistics.bin_statistics import bin_means
from reconstruction.statistics.inversion import (
    NO_PULSES,
    SATURATED,
    are_unequal,
    as_efficiency,
    click_distribution,
)

_MOST_UNRESOLVED = 0.1  # of the mean
_MOST_BEYOND = 0.1  # of the distribution, at more photons than there are bins
_MOST_PHOTONS = 1024  # at the input, for the distribution
_LIGHT_SIGMAS = 5  # by which the clicks must differ from the dark counts, or the mean from 0
_TOO_BRIGHT = Undefined("the light saturates the bins too often; attenuate it")
_TOO_DARK = Undefined(
    "there are fewer clicks than the stated dark counts alone would give; measure those again"
)


class KnownPhotons:
    """What the counts say of the light at the input, with unequal bins, dead time and dark counts
    taken out. An `efficiency` replaces the response's own.
    """

    def __init__(
        self,
        counts: ClickCounts,
        response: KnownResponse,
        efficiency: float | Estimate | None = None,
    ) -> None:
        response.check_fits(counts)
        self._counts, self._response = counts, response
        # The share of the photons that survive, by the response and by each of its alternatives.
        self._survival = response.efficiency
        self._survivals = np.array([other.efficiency for other in response.alternatives])
        self._relative_error = 0.0
        if efficiency is not None:
            self._adopt(as_efficiency(efficiency))
        measured = response.as_measured
        self._as_measured = measured and KnownPhotons(counts, measured, efficiency)

    def _adopt(self, given: Estimate) -> None:
        """Rescale to a given efficiency, unless it is the response's own, whose error is known."""
        ratio = given.value / (self._response.quoted_efficiency or self._survival)
        own_error = float(self._survivals.std()) if len(self._survivals) else 0.0
        if not (math.isclose(ratio, 1) and given.error <= 2 * own_error):
            self._survival *= ratio
            self._survivals = np.full(len(self._survivals), self._survival)
            self._relative_error = given.error / given.value

    @cached_property
    def _sketch(self) -> Sketch | Undefined:
        """Of the surviving photons."""
        counts, response = self._counts, self._response
        if not counts.clicks[:-1].any():
            return Undefined(SATURATED if counts.pulses else NO_PULSES)
        if doubt := response.doubt or response.why_impossible(counts):
            return Undefined(f"the response is in doubt: {doubt}")
        if _above_dark(counts, response) < -_LIGHT_SIGMAS:
            return _TOO_DARK
        numbers = response.all_numbers
        sketch = Sketch.of(counts.clicks, response.all_columns, numbers)
        photons = sketch.p * numbers
        is_cut_off = photons[numbers > 0.8 * numbers[-1]].sum() > 1e-3 * photons.sum()
        return _TOO_BRIGHT if is_cut_off else sketch

    def _by_clicks(self, matrix: Floats) -> Observed:
        frequencies = click_distribution(self._counts)
        assert isinstance(frequencies, Estimate)
        return Observed(frequencies, matrix, self._counts.pulses)

    @cached_property
    def _observations(self) -> list[Observed]:
        """The click numbers, and the bins' own clicks where they tell more.

        A calibration's alternatives do not describe single bins, so it gets click numbers alone.
        """
        response, counts = self._response, self._counts
        found = [self._by_clicks(response.all_columns)]
        by_bin = response.all_by_bin
        if by_bin and not response.alternatives and are_unequal(by_bin.means[:, 1]):
            means = bin_means(counts)
            if isinstance(means, Estimate):
                found.append(Observed(means, by_bin.means, counts.pulses, is_by_bin=True))
        return found

    def _moments(self, sketch: Sketch, highest: int, unit: float) -> list[Unfolded]:
        """⟨n(n − 1)...(n − m + 1)⟩ / unit^m at the input for m = 1 to `highest`, by each observation."""
        response, lower = self._response, np.arange(highest)[:, None]
        is_exact = np.arange(len(sketch.numbers)) < response.matrix.shape[1]  # the rest are lasers
        factors = np.maximum(sketch.numbers - lower * is_exact, 0) * (sketch.p > 0) / unit

        def targets(survival: float) -> Floats:
            return np.cumprod(factors / survival, axis=0)

        others = [
            (other.all_columns, targets(survival))
            for other, survival in zip(response.alternatives, self._survivals, strict=True)
        ]
        return [
            observed.unfolded(sketch, targets(self._survival), response.neglect, others)
            for observed in self._observations
        ]

    @cached_property
    def mean(self) -> Estimate | Undefined:
        other = self._as_measured
        return unless_shifted(self._mean, other.mean) if other else self._mean

    def correlations(self, orders: Iterable[int]) -> dict[int, Estimate]:
        """g(m) for rising `orders`. They end where the error exceeds both the value and 1.

        Those that a mismatch of the bins shifts beyond their errors are left out.
        """
        found = self._correlations(orders)
        if not self._as_measured:
            return found
        others = self._as_measured.correlations(found)
        checked = {m: unless_shifted(g, others.get(m)) for m, g in found.items()}
        return {m: g for m, g in checked.items() if isinstance(g, Estimate)}

    @cached_property
    def distribution(self) -> Estimate | Undefined:
        """p_0 to p_N, from the click numbers. Entries may come out negative."""
        stated, other = self._distribution, self._as_measured
        if not other:
            return stated
        return unless_shifted(stated, other.distribution, resolution=1 / self._counts.pulses)

    @cached_property
    def _mean(self) -> Estimate | Undefined:
        if isinstance(sketch := self._sketch, Undefined):
            return sketch
        best = min(self._moments(sketch, 1, 1), key=lambda found: found.estimate.error[0])
        mean, unresolved = best.estimate[0], best.unresolved[0, 0]
        if unresolved > max((_MOST_UNRESOLVED * mean.value) ** 2, mean.covariance / 2):
            return _TOO_DARK if _above_dark(self._counts, self._response) < 0 else _TOO_BRIGHT
        variance = max(mean.covariance, (self._survival * self._counts.pulses) ** -2)  # one click
        return Estimate(mean.value, variance + (self._relative_error * mean.value) ** 2)

    def _correlations(self, orders: Iterable[int]) -> dict[int, Estimate]:
        sketch, mean, orders = self._sketch, self._mean, list(orders)
        if isinstance(sketch, Undefined) or isinstance(mean, Undefined) or not orders:
            return {}
        if mean.value**2 < _LIGHT_SIGMAS**2 * (
            mean.covariance - (self._relative_error * mean.value) ** 2
        ):
            return {}
        moments, found = self._moments(sketch, max(orders), mean.value), {}
        laser = self._response.to_laser(np.array([abs(mean.value) * self._survival]))[:, 0]
        for m in orders:
            g = min((_normalised(one.estimate, m) for one in moments), key=lambda g: g.error)
            events = self._counts.pulses * laser[m:].sum()  # of m or more clicks
            one_event = 1 / max(events, 1e-100)
            g = Estimate(g.value, max(g.error, one_event) ** 2)
            if m > 2 and g.error > max(g.value, 1):
                break
            found[m] = g
        return found

    @cached_property
    def _distribution(self) -> Estimate | Undefined:
        if isinstance(surviving := self._sketch, Undefined):
            return surviving
        if self._survival > 1.001:
            return Undefined(
                f"{self._response.origin} allows no efficiency as high as the given one"
            )
        counts, beyond = self._counts, np.cumsum(surviving.p[::-1])[::-1]
        reach = surviving.numbers[beyond > 1e-3 / counts.pulses][-1]
        size = max(math.ceil((reach + 4) / self._survival), counts.bins + 2)
        too_many = Undefined(
            "too many pulses hold more photons than there are bins; see mean_photons, or use --fit"
        )
        if size > max(_MOST_PHOTONS, 2 * counts.bins):
            return too_many
        matrix, *others = (
            replace(response, efficiency=min(survival, 1)).to_photons(size)
            for response, survival in zip(
                [self._response, *self._response.alternatives],
                [self._survival, *self._survivals],
                strict=True,
            )
        )
        sketch = Sketch.of(counts.clicks, matrix, np.arange(float(size)))
        if sketch.p[counts.bins + 1 :].sum() > _MOST_BEYOND:
            return too_many
        targets = np.eye(counts.bins + 2, size)
        found, unresolved = self._by_clicks(matrix).unfolded(
            sketch, targets, self._response.neglect, [(other, targets) for other in others]
        )
        if unresolved.diagonal().max() > (sketch.p.max() / 2) ** 2:
            return Undefined(
                "these counts do not tell neighbouring photon numbers apart; see mean_photons, or "
                "use --fit"
            )
        shift = np.diff(np.arange(len(targets)) * found.value) * self._relative_error
        return Estimate(found.value[:-1], found.covariance[:-1, :-1] + np.outer(shift, shift))


def _above_dark(counts: ClickCounts, response: KnownResponse) -> float:
    """How many more pulses click than without any light, in σ of chance and of the calibration."""
    dark, *others = (
        counts.pulses * one.matrix[1:, 0].sum() for one in (response, *response.alternatives)
    )
    variance = dark + sum((other - dark) ** 2 / len(others) for other in others)
    return float(counts.clicks[1:].sum() - dark) / math.sqrt(max(variance, 1))


def _normalised(moments: Estimate, order: int) -> Estimate:
    """The moment of this order over that power of the first."""
    first, slopes = moments.value[0], np.zeros(len(moments.value))
    value = moments.value[order - 1] / first**order
    slopes[0], slopes[order - 1] = -order * value / first, first**-order
    return Estimate(value, slopes @ moments.covariance @ slopes)
