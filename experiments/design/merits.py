"""The figures of merit of one design, from the exact engine."""

import math
from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any

import numpy as np

from experiments.design.dynamic_range import PowerCurve
from experiments.design.inversions import best_inversion, imbalance, true_distribution
from experiments.measurements.forecasts import expected_witnesses, pulses_to_alarm
from experiments.running.store import digest
from experiments.sweeps.points import setup_identity
from reconstruction import Estimate
from reconstruction.base.findings import findings_to_json, warning
from reconstruction.verdicts.answers import weights_of
from reconstruction.verdicts.exact_tails import tables_are_within
from reconstruction.verdicts.verdict import DEFAULT_ALPHA
from simulator import Declined, Prediction, Setup, Source, predict
from simulator.sources import MAX_PHOTONS

PAPER_WITNESSES = ("click_mandel_q", "click_binomial_q", "photon_mandel_q", "lossless_mandel_q")
CERTIFYING_POWER = 0.9
POOR_RECONSTRUCTION = warning(
    "poor-reconstruction",
    "the reconstruction misses more than a fifth of this light's distribution",
)
# Where the exact test only just alarms, the checks withhold up to 8% of its certificates.
_ALARMING_POWER = 0.98
_TRIALS = 4000
_RESOLVED_PHOTONS = 10
_SAFE_BIAS = 0.1  # σ
_RECONSTRUCTION = ("reconstruction_error", "reconstruction_bias", "reconstruction_noise")
_RANGE = ("dynamic_range_db", "least_mean_photons", "most_mean_photons")


def _signal_arm_with(setup: Setup, light: Source) -> Setup:
    return setup.model_copy(update={"herald": None}).with_light(light)


def as_laser(setup: Setup) -> Setup:
    return _signal_arm_with(setup, Source.coherent(min(setup.source.mean, MAX_PHOTONS)))


def as_one_photon(setup: Setup) -> Setup:
    return _signal_arm_with(setup, Source.fock(1))


def alarming_power(prediction: Prediction, pulses: int) -> float:
    """How often the verdict's plain question alarms, in drawn experiments."""
    table = prediction.coincidence_table.round(14)  # so that equal designs get equal draws
    chances = np.append(table, max(1 - table.sum(), 0))
    tables = np.random.default_rng(0).multinomial(pulses, chances / chances.sum(), _TRIALS)
    tables = tables[:, :4].copy()
    weight, _ = weights_of(prediction.setup.layout.detectors)
    return float(np.mean(tables_are_within(tables, DEFAULT_ALPHA * weight)))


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


class _Rating:
    """The figures of one setup. Each group is worked out by itself, so that the others survive it."""

    def __init__(self, setup: Setup, pulses: int, relative_error: float) -> None:
        self.setup, self.pulses, self.relative_error = setup, pulses, relative_error
        self.own = cache(lambda: predict(setup))
        self.warnings, self.is_capped = list(setup.warnings), False
        self.unavailable: dict[str, str] = {}
        self.declined: list[str] = []  # the figures that the exact engine cannot give

    def resolving(self) -> list[Any]:
        """For detectors that start the pulse alive."""
        own = self.setup.source
        faint = Source.coherent(1e-3, lifetime_ps=own.lifetime_ps, background_hz=own.background_hz)
        try:
            prediction = self.own()
        except Declined:
            prediction = predict(_signal_arm_with(self.setup, faint))
        chances = prediction.response.to_photons(_RESOLVED_PHOTONS).diagonal().tolist()
        return [(chances + [0.0] * _RESOLVED_PHOTONS)[: _RESOLVED_PHOTONS + 1]]

    def reconstruction(self) -> list[Any]:
        self.warnings = self.own().warnings
        inversion = best_inversion(self.own(), self.pulses)
        if inversion.error > np.linalg.norm(true_distribution(self.own())) / 5:
            self.warnings.append(POOR_RECONSTRUCTION)
        return [inversion.error, inversion.bias, inversion.noise]

    def _to_certify(self, key: str, prediction: Prediction) -> list[Any]:
        if not prediction.has_verdict:
            is_alone = self.setup.network.detectors == 1
            self.unavailable[key] = (
                "one detector gets no verdict" if is_alone else "these windows allow no verdict"
            )
        pulses, arms = pulses_to_certify(prediction), prediction.two_arms
        return [math.ceil(pulses / arms.heralds_per_pulse) if pulses and arms else pulses]

    def to_certify_photon(self) -> list[Any]:
        return self._to_certify("pulses_to_certify", predict(as_one_photon(self.setup)))

    def to_certify_source(self) -> list[Any]:
        if self.setup.source.is_classical:
            return [None]
        return self._to_certify("pulses_to_certify_source", self.own())

    def to_fake(self) -> list[Any]:
        laser, pulses = expected_witnesses(predict(as_laser(self.setup))), {}
        for name in PAPER_WITNESSES:
            if isinstance(q := laser[name], Estimate):
                pulses[name] = pulses_to_alarm(q.value, q.covariance)
            else:
                pulses[name], self.unavailable[f"pulses_to_fake.{name}"] = None, q.reason
        return [pulses]

    def dynamic_range(self) -> list[Any]:
        span = PowerCurve(self.setup).span(self.pulses, self.relative_error)
        if span is None:
            return [0.0, None, None]
        if span.cap:
            self.is_capped = True
            self.warnings.append(
                warning("range-capped", f"the dynamic range may go on, but beyond it {span.cap}")
            )
        if span.high > MAX_PHOTONS:
            self.warnings.append(
                warning(
                    "range-extrapolated",
                    f"above {MAX_PHOTONS:,} photons the dynamic range is extrapolated: time tags "
                    "cannot confirm it, and light that bright may blind a real detector",
                )
            )
        return [span.decibels, span.low, span.high]


def figures_of(setup: Setup, pulses: int, relative_error: float) -> dict[str, Any]:
    """All figures of merit. Those that cannot be had are None, and "unavailable" says why."""
    return _figures(_Rating(setup, pulses, relative_error))


def _figures(rating: _Rating) -> dict[str, Any]:
    setup = rating.setup
    figures: dict[str, Any] = {
        "efficiency": setup.efficiency,
        "imbalance": imbalance(setup.apparatus.weights),
    }
    for keys, values in {
        ("resolving_chance",): rating.resolving,
        _RECONSTRUCTION: rating.reconstruction,
        ("pulses_to_certify",): rating.to_certify_photon,
        ("pulses_to_certify_source",): rating.to_certify_source,
        ("pulses_to_fake",): rating.to_fake,
        _RANGE: rating.dynamic_range,
    }.items():
        try:
            figures.update(zip(keys, values(), strict=True))
        except Declined as declined:
            figures |= dict.fromkeys(keys)
            reason = f"the exact engine declines, since {declined.reason}"
            rating.unavailable |= dict.fromkeys(keys, reason)
            rating.declined += keys
    return figures | {
        "pulses_to_fake": figures["pulses_to_fake"] or dict.fromkeys(PAPER_WITNESSES),
        "dynamic_range_is_capped": rating.is_capped,
        "unavailable": rating.unavailable,
        "findings": findings_to_json(rating.warnings),
        "warnings": rating.warnings,
    }


@dataclass(frozen=True)
class _OfSetup:
    setup: Setup
    pulses: int

    @cached_property
    def key(self) -> str:
        rest = [getattr(self, field.name) for field in fields(self)[1:]]
        return digest(type(self).__name__, setup_identity(self.setup), *rest)

    @property
    def cost(self) -> float:
        return 1e6 + 1e5 * self.setup.bins


@dataclass(frozen=True)
class Merits(_OfSetup):
    """A unit of work whose result holds the figures, or under `declined` why there are none."""

    relative_error: float = 0.01

    def run(self) -> dict[str, Any]:
        figures = _figures(rating := _Rating(self.setup, self.pulses, self.relative_error))
        for key in rating.declined:
            if key not in _RANGE:
                return {"declined": rating.unavailable[key]}
        return figures


@dataclass(frozen=True)
class Promise(_OfSetup):
    """A quick score by which a storage loop's coupler is chosen; the lowest is the best."""

    objective: str
    relative_error: float

    def run(self) -> dict[str, float]:
        rating = _Rating(self.setup, self.pulses, self.relative_error)
        try:
            if self.objective == "dynamic_range":
                return {"score": -rating.dynamic_range()[0]}
            if self.objective == "reconstruction":
                return {"score": rating.reconstruction()[0]}
        except Declined:
            return {"score": math.inf}
        return {"score": -self.setup.efficiency / self.setup.apparatus.period_ps}


def _dead_time_bias(setup: Setup, spacing_ns: float, pulses: int) -> float:
    """How far Q_B of laser light lies below zero, in σ, on equal bins and with time between pulses."""
    loops = len(setup.network.loop_delays_ns)
    spaced = as_laser(setup).changed(
        {
            "source.pick_every": 1,
            "network.loop_delays_ns": [round(spacing_ns * 2**i, 3) for i in range(loops)],
            "network.bin_shares": [setup.network.shares().mean()] * setup.bins,
            "detectors.efficiency": float(np.mean(setup.detectors.efficiency)),
            "source.repetition_rate_hz": max(1e9 / (spacing_ns * (2**loops + 10)), 1),
        }
    )
    try:
        q = expected_witnesses(predict(spaced))["click_binomial_q"]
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
