"""What each witness and estimator is meant to measure, from the light alone.

A figure of the photons is that of the true light, with or without the true loss. A figure of the
clicks is what a flawless detector of the same efficiency and number of bins would show.
"""

import math
from collections.abc import Iterable
from itertools import zip_longest

import numpy as np
from scipy.special import perm

from reconstruction import Tallies, click_matrix, evaluate_witnesses
from reconstruction.base.arrays import Floats
from simulator import Setup, Source

_WHOLE_DRIFTS = 100  # a shorter run sees only a part of the sine, and has no one true value
_DRIFT_PHASES = 32
_MOST_NUMBERS = 10**7


def is_steady(source: Source, pulses: int) -> bool:
    seconds = pulses * source.pick_every / source.repetition_rate_hz
    return not source.drift_amplitude or seconds >= _WHOLE_DRIFTS * source.drift_period_s


def _has_independent_pulses(source: Source) -> bool:
    return (
        len(set(_brightnesses(source)[0][:-1])) == source.on_share == 1
        and not source.has_slow_noise
    )


def _padded_sum(parts: Iterable[Floats]) -> Floats:
    return np.sum(list(zip_longest(*parts, fillvalue=0.0)), axis=1)


def _brightnesses(source: Source) -> tuple[Floats, Floats]:
    """The factors by which a long run's pulses differ, and how often each occurs."""
    factors = np.ones(1)
    if source.drift_amplitude:
        phases = np.linspace(0, 2 * np.pi, _DRIFT_PHASES, endpoint=False)
        factors = 1 + source.drift_amplitude * np.sin(phases)
    if source.alternation_amplitude:
        factors = np.outer(factors, [1 + source.alternation, 1 - source.alternation]).ravel()
    chances = np.full(len(factors), source.on_share / len(factors))
    return np.append(factors, 0), np.append(chances, 1 - source.on_share)


def _with_herald(setup: Setup, brightness: float, efficiency: float) -> Floats:
    """The chance of n photons on the signal arm and, if there is a herald, of a click there.

    Where the herald stays silent, the light is of the same kind but dimmer.
    """
    source, herald = setup.source, setup.apparatus.herald
    p = source.photon_distribution(efficiency * brightness)
    if not herald or not source.gamma_shape:
        return p
    seen = brightness * herald.efficiency
    silent = source.photon_distribution(seen)[0] * math.exp(-herald.dark_clicks)
    dimmer = (1 - herald.efficiency * (source.state == "pairs")) / (
        1 + source.mean * seen / source.gamma_shape
    )
    return _padded_sum(
        [p, -silent * source.photon_distribution(efficiency * brightness * dimmer)]
    ).clip(0)


def true_distribution(setup: Setup, efficiency: float = 1.0) -> Floats:
    """p_n of a pulse picked at random from a long run, or from its heralded ones, after a loss."""
    mixed = _padded_sum(
        chance * _with_herald(setup, brightness, efficiency)
        for brightness, chance in zip(*_brightnesses(setup.source), strict=True)
    )
    return mixed / max(mixed.sum(), 1e-300)


def _poisson_binomial_q(p: Floats, weights: Floats) -> float:
    """Bins of these weights stay dark with the chance G(1 − Σw), G being the generating function."""

    def lit(shares: Floats) -> Floats:
        logs = np.log1p(-np.minimum(shares, 1 - 1e-16))
        return -np.expm1(np.multiply.outer(logs, np.arange(len(p)))) @ p

    q = lit(weights)
    both = np.add.outer(q, q) - lit(np.add.outer(weights, weights))
    covariance = (both - np.outer(q, q))[~np.eye(len(q), dtype=bool)]
    return covariance.sum() / (q @ (1 - q))


class Truth:
    """The true figures of one setup. None where there is none, or it would take too long."""

    def __init__(self, setup: Setup) -> None:
        self._setup, self._p, self.efficiency = setup, true_distribution(setup), setup.efficiency
        self._n = np.arange(len(self._p), dtype=float)
        self.mean: float = np.float64(self._p @ self._n)

    @property
    def mandel_q(self) -> float:
        return float(self._p @ (self._n - self.mean) ** 2 / self.mean - 1)

    def photon_binomial_q(self) -> float:
        eta = self.efficiency
        return float((1 + eta * self.mandel_q) / (1 - eta * self.mean / self._setup.bins) - 1)

    def poisson_binomial_q(self) -> float | None:
        weights = self._setup.apparatus.bin_weights
        if len(self._p) * len(weights) ** 2 > _MOST_NUMBERS:
            return None
        return _poisson_binomial_q(self._p, weights * self.efficiency / weights.sum())

    def of_clicks(self, witness: str) -> float | None:
        lossy, bins = true_distribution(self._setup, self.efficiency), self._setup.bins
        if len(lossy) * bins > _MOST_NUMBERS:
            return None
        flawless = Tallies(click_matrix(bins, len(lossy) - 1) @ lossy)
        return float(evaluate_witnesses(flawless, [witness])[witness][0])

    def order(self, m: int) -> float:
        return float(self._p @ perm(self._n, m) / self.mean**m)

    def g2_side_peaks(self) -> float | None:
        return self.order(2) if _has_independent_pulses(self._setup.source) else None

    def noise_reduction(self) -> float | None:
        """Of the photons that the arms absorb, in all pulses."""
        source, herald = self._setup.source, self._setup.apparatus.herald
        if not herald or not source.gamma_shape:
            return None
        (factors, chances), a, b = _brightnesses(source), self.efficiency, herald.efficiency
        mean = source.mean * chances @ factors
        excess = source.mean**2 * (chances @ factors**2) * (1 + 1 / source.gamma_shape) - mean**2
        paired = mean * a * b * (source.state == "pairs")
        return float(1 + ((a - b) ** 2 * excess - 2 * paired) / (mean * (a + b)))

    def klyshko_figure(self, name: str) -> float | None:
        source, herald = self._setup.source, self._setup.apparatus.herald
        if not herald or source.state != "pairs":
            return None
        figures = {
            "signal_efficiency": self.efficiency,
            "herald_efficiency": herald.efficiency,
            "mean_pairs": source.mean * float(np.dot(*_brightnesses(source))),
        }
        return figures[name] if all(figures.values()) else None
