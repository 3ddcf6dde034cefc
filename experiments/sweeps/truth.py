"""What each witness and estimator is meant to measure, from the light alone.

A figure of the photons is that of the true light, with or without the true loss. A figure of the
clicks is what a flawless detector of the same efficiency and number of bins would show.
"""

import math
from functools import lru_cache

import numpy as np

from reconstruction import Tallies, click_matrix, evaluate_witnesses
from reconstruction.base.arrays import Floats
from simulator import Setup, Source

_WHOLE_DRIFTS = 100  # a shorter run sees only a part of the sine, and has no one true value
_DRIFT_PHASES = 32
_MOST_NUMBERS = 10**7


def is_steady(source: Source, pulses: int) -> bool:
    seconds = pulses * source.pick_every / source.repetition_rate_hz
    return not source.drift_amplitude or seconds >= _WHOLE_DRIFTS * source.drift_period_s


def true_distribution(source: Source, efficiency: float = 1.0) -> Floats:
    """p_n of a pulse picked at random from a long run, after a loss."""
    brightness = np.ones(1)
    if source.drift_amplitude:
        phases = np.linspace(0, 2 * np.pi, _DRIFT_PHASES, endpoint=False)
        brightness = 1 + source.drift_amplitude * np.sin(phases)
    if source.alternation and source.gamma_shape:
        brightness = np.outer(brightness, [1 + source.alternation, 1 - source.alternation]).ravel()
    parts = [source.photon_distribution(efficiency * factor) for factor in brightness]
    mixed = np.zeros(max(map(len, parts)))
    for part in parts:
        mixed[: len(part)] += source.on_share * part / len(parts)
    mixed[0] += 1 - source.on_share
    return mixed


def _poisson_binomial_q(p: Floats, weights: Floats) -> float:
    """Bins of these weights stay dark with the chance G(1 − Σw), G being the generating function."""

    def lit(shares: Floats) -> Floats:
        logs = np.log1p(-np.minimum(shares, 1 - 1e-16))
        return -np.expm1(np.multiply.outer(logs, np.arange(len(p)))) @ p

    q = lit(weights)
    both = np.add.outer(q, q) - lit(np.add.outer(weights, weights))
    covariance = (both - np.outer(q, q))[~np.eye(len(q), dtype=bool)]
    return covariance.sum() / (q @ (1 - q))


@lru_cache(maxsize=16)
def true_values(setup: Setup) -> dict[str, float]:
    """By the names of the tests, for those that have one."""
    p, eta, bins = true_distribution(setup.source), setup.efficiency, setup.bins
    n = np.arange(len(p), dtype=float)
    mean, weights = p @ n, setup.apparatus.weights.ravel()
    with np.errstate(all="ignore"):
        mandel = p @ (n - mean) ** 2 / mean - 1
        values = {
            "mean_photons": mean,
            "g2": p @ (n * (n - 1)) / mean**2,
            "lossless_mandel_q": mandel,
            "photon_mandel_q": eta * mandel,
            "photon_binomial_q": (1 + eta * mandel) / (1 - eta * mean / bins) - 1,
            "fit_fidelity": 1.0,
        }
        if len(p) * bins**2 <= _MOST_NUMBERS:
            values["poisson_binomial_q"] = _poisson_binomial_q(p, weights * eta / weights.sum())
    if len(lossy := true_distribution(setup.source, eta)) * bins <= _MOST_NUMBERS:
        flawless = Tallies(click_matrix(bins, len(lossy) - 1) @ lossy)
        names = "click_mandel_q", "click_binomial_q"
        values |= {name: q for name, (q, _) in evaluate_witnesses(flawless, names).items()}
    return {name: round(float(v), 13) + 0.0 for name, v in values.items() if math.isfinite(v)}
