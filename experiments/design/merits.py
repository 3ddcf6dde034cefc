"""The figures of merit of one design, from the exact engine."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from experiments.design.inversions import best_inversion
from experiments.measurements.forecasts import expected_witnesses, pulses_to_alarm
from experiments.running.store import digest
from experiments.sweeps.points import setup_identity
from reconstruction import ClickCounts, Estimate
from reconstruction.verdicts.decision import results_of
from simulator import Declined, Prediction, Setup, Source, predict

PAPER_WITNESSES = ("click_mandel_q", "click_binomial_q", "photon_mandel_q", "lossless_mandel_q")
CERTIFYING_POWER = 0.9
# Where the exact test only just alarms, the checks withhold up to 8% of its certificates.
_ALARMING_POWER = 0.98
_TRIALS = 4000
_RESOLVED_PHOTONS = 10
_SAFE_BIAS = 0.1  # σ


def as_laser(setup: Setup) -> Setup:
    return setup.with_light(Source.coherent(min(setup.source.mean, 1e4)))


def alarming_power(prediction: Prediction, pulses: int) -> float:
    """How often the verdict's exact test alarms, in drawn experiments."""
    table = prediction.coincidence_table.round(14)  # so that equal designs get equal draws
    chances = np.append(table, max(1 - table.sum(), 0))
    tables = np.random.default_rng(0).multinomial(pulses, chances / chances.sum(), _TRIALS)
    tables = tables[:, :4].copy()
    results = results_of(tables, lambda i: ClickCounts.from_patterns(tables[i], detectors=2))
    return float(np.mean(results == "nonclassical"))


def pulses_to_certify(prediction: Prediction) -> int | None:
    """The pulses after which the verdict says `nonclassical` at least nine times out of ten."""
    neither, only_a, only_b, both = prediction.coincidence_table
    if not prediction.has_verdict or neither * both >= only_a * only_b * (1 - 1e-9):
        return None

    def suffices(pulses: int) -> bool:
        return alarming_power(prediction, pulses) >= _ALARMING_POWER

    low, high = 1, 16
    while not suffices(high):
        low, high = high, 4 * high
        if high > 1e15:
            return None
    while high - low > max(1, low // 200):
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    return high


@dataclass(frozen=True)
class _OfSetup:
    setup: Setup
    pulses: int

    @cached_property
    def key(self) -> str:
        return digest(type(self).__name__, setup_identity(self.setup), self.pulses)

    @property
    def cost(self) -> float:
        return 1e6 + 1e5 * self.setup.bins


class Merits(_OfSetup):
    """A unit of work whose result holds the figures, or under `declined` why there are none."""

    def run(self) -> dict[str, Any]:
        try:
            return self._figures()
        except Declined as declined:
            return {"declined": declined.reason}

    def _figures(self) -> dict[str, Any]:
        setup, weights = self.setup, self.setup.apparatus.weights
        own, laser = predict(setup), expected_witnesses(predict(as_laser(setup)))
        bias, noise, _ = best_inversion(own, self.pulses)
        photon = pulses_to_certify(predict(setup.with_light(Source.fock(1))))
        resolved = own.response.to_photons(_RESOLVED_PHOTONS).diagonal().tolist()
        return {
            "efficiency": setup.efficiency,
            "imbalance": float(weights.std() / max(weights.mean(), 1e-300)),
            "resolving_chance": (resolved + [0.0] * _RESOLVED_PHOTONS)[: _RESOLVED_PHOTONS + 1],
            "reconstruction_error": math.hypot(bias, noise),
            "reconstruction_bias": bias,
            "reconstruction_noise": noise,
            "pulses_to_certify": photon,
            "pulses_to_certify_source": None
            if setup.source.is_classical
            else pulses_to_certify(own),
            "pulses_to_fake": {
                name: pulses_to_alarm(q.value, q.covariance)
                if isinstance(q := laser[name], Estimate)
                else None
                for name in PAPER_WITNESSES
            },
            "warnings": own.warnings,
        }


def _dead_time_bias(setup: Setup, spacing_ns: float, pulses: int) -> float:
    """How far Q_B of laser light lies below zero, in σ, on equal bins and with time between pulses."""
    loops = len(setup.network.loop_delays_ns)
    spaced = setup.changed(
        {
            "network.loop_delays_ns": [round(spacing_ns * 2**i, 3) for i in range(loops)],
            "network.bin_shares": [setup.network.shares().mean()] * setup.bins,
            "detectors.efficiency": float(np.mean(setup.detectors.efficiency)),
            "source.repetition_rate_hz": max(1e9 / (spacing_ns * (2**loops + 10)), 1),
        }
    )
    try:
        q = expected_witnesses(predict(as_laser(spaced)))["click_binomial_q"]
    except Declined:
        return math.inf
    return -q.value / q.error * math.sqrt(pulses) if isinstance(q, Estimate) else 0.0


@dataclass(frozen=True)
class ShortestLoop(_OfSetup):
    """The shortest spacing at which dead time and recovery bias Q_B by less than 0.1σ."""

    closest_ns: float

    def run(self) -> dict[str, float]:
        low = self.closest_ns
        high = self.closest_ns + 40 * float(np.max(self.setup.detectors.recovery_ns))
        while high - low > 0.05:
            middle = (low + high) / 2
            is_safe = _dead_time_bias(self.setup, middle, self.pulses) < _SAFE_BIAS
            low, high = (low, middle) if is_safe else (middle, high)
        return {"spacing_ns": round(high, 2)}
