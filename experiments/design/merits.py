"""The figures of merit of one design, from the exact engine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import cache, cached_property
from typing import Any

import numpy as np

from experiments.design.certification import Certification, pulses_to_alarm_plainly
from experiments.design.dynamic_range import PowerCurve
from experiments.design.inversions import best_inversion, imbalance, true_distribution
from experiments.design.long_runs import CLEAR_SIGMAS, LongRun
from experiments.measurements.forecasts import expected_witnesses, pulses_to_alarm
from experiments.running.store import digest
from experiments.sweeps.points import setup_identity
from reconstruction import Estimate
from reconstruction.base.findings import findings_to_json, warning
from simulator import Declined, Prediction, Setup, Source, predict
from simulator.effects import EFFECTS
from simulator.exact.neglect import TOLERATED_BIAS
from simulator.quantities import FULL_RECOVERY
from simulator.sources import MAX_PHOTONS

PAPER_WITNESSES = ("click_mandel_q", "click_binomial_q", "photon_mandel_q", "lossless_mandel_q")
POOR_RECONSTRUCTION = warning(
    "poor-reconstruction",
    "the reconstruction misses more than a fifth of this light's distribution",
    "use more bins or pulses, weaker light, or analyze --fit",
)
_RESOLVED_PHOTONS = 10
_SPACING_STEP_NS = 0.05  # to which the shortest safe loop is found
_RECONSTRUCTION = ("reconstruction_error", "reconstruction_bias", "reconstruction_noise")
_RANGE = ("dynamic_range_db", "least_mean_photons", "most_mean_photons")


def _signal_arm_with(setup: Setup, light: Source) -> Setup:
    return setup.model_copy(update={"herald": None}).with_light(light)


def as_laser(setup: Setup) -> Setup:
    return _signal_arm_with(setup, Source.coherent(min(setup.source.mean, MAX_PHOTONS)))


def as_one_photon(setup: Setup) -> Setup:
    return _signal_arm_with(setup, Source.fock(1))


def _long_run_or_prediction(setup: Setup) -> Prediction | LongRun:
    """Time tags stand in where the light is steady, but the detectors remember earlier pulses."""
    try:
        return predict(setup)
    except Declined:
        if any(effect.obstacle(setup.apparatus) for effect in EFFECTS.values()):
            raise
        return LongRun(setup)


class _Rating:
    """The figures of one setup. Each group is computed by itself, so that one may fail alone."""

    def __init__(
        self,
        setup: Setup,
        pulses: int,
        relative_error: float,
        expect: Callable[[Setup], Prediction | LongRun] = predict,
    ) -> None:
        self.setup, self.pulses, self.relative_error = setup, pulses, relative_error
        self.expect = cache(expect)
        self.warnings, self.is_capped = list(setup.warnings), False
        self.unavailable: dict[str, str] = {}
        self.declined: list[str] = []  # the figures that the exact engine cannot give

    def resolving(self) -> list[Any]:
        """For detectors that start the pulse alive."""
        own = self.setup.source
        faint = Source.coherent(1e-3, lifetime_ps=own.lifetime_ps, background_hz=own.background_hz)
        try:
            response = self.expect(self.setup).response
        except Declined:
            response = predict(_signal_arm_with(self.setup, faint)).response
        chances = response.to_photons(_RESOLVED_PHOTONS).diagonal().tolist()
        return [(chances + [0.0] * _RESOLVED_PHOTONS)[: _RESOLVED_PHOTONS + 1]]

    def reconstruction(self) -> list[Any]:
        own = self.expect(self.setup)
        inversion = best_inversion(own, self.pulses)
        if isinstance(own, Prediction):
            self.warnings += own.accuracy.warnings(self.pulses)
        else:
            self.warnings.append(
                warning(
                    "rated-on-tags",
                    f"the exact engine declines this setup, so its figures come from {own.pulses:,} "
                    "simulated pulses, whose noise is part of the reconstruction bias",
                    "take small differences to other setups as ties",
                )
            )
        if inversion.error > np.linalg.norm(true_distribution(own)) / 5:
            self.warnings.append(POOR_RECONSTRUCTION)
        return [inversion.error, inversion.bias, inversion.noise]

    def _to_certify(self, key: str, setup: Setup) -> list[Any]:
        """A first value, which `with_certifications` replaces."""
        if setup.network.detectors == 1:
            self.unavailable[key] = "one detector gets no verdict"
        elif setup.layout.spans_for(setup.apparatus.period_ps) is None:
            self.unavailable[key] = "these windows allow no verdict"
        else:
            expected = self.expect(setup)
            if isinstance(expected, Prediction):
                return [pulses_to_alarm_plainly(expected)]
        return [None]

    def to_certify_photon(self) -> list[Any]:
        return self._to_certify("pulses_to_certify", as_one_photon(self.setup))

    def to_certify_source(self) -> list[Any]:
        if self.setup.source.is_classical:
            return [None]
        return self._to_certify("pulses_to_certify_source", self.setup)

    def to_fake(self) -> list[Any]:
        laser, pulses = self.expect(as_laser(self.setup)), dict.fromkeys(PAPER_WITNESSES)
        for name, q in expected_witnesses(laser).items():
            if name not in pulses:
                continue
            if not isinstance(q, Estimate):
                self.unavailable[f"pulses_to_fake.{name}"] = q.reason
            elif (
                isinstance(laser, LongRun)
                and abs(q.value) * laser.pulses**0.5 < CLEAR_SIGMAS * q.error
            ):
                self.unavailable[f"pulses_to_fake.{name}"] = (
                    f"no clear bias shows in {laser.pulses:,} simulated pulses"
                )
            else:
                pulses[name] = pulses_to_alarm(q.value, q.covariance)
        return [pulses]

    def dynamic_range(self) -> list[Any]:
        found = PowerCurve(self.setup).dynamic_range(self.pulses, self.relative_error)
        if found is None:
            return [0.0, None, None]
        if found.cap:
            self.is_capped = True
            self.warnings.append(
                warning(
                    "range-capped",
                    f"the dynamic range may go on, but beyond it {found.cap}",
                    "take it as a lower bound",
                )
            )
        if found.high > MAX_PHOTONS:
            self.warnings.append(
                warning(
                    "range-extrapolated",
                    f"above {MAX_PHOTONS:,} photons the dynamic range is extrapolated: time tags "
                    "cannot confirm it, and light that bright may latch a real detector",
                    "check the detector's data sheet",
                )
            )
        return [found.decibels, found.low, found.high]


def figures_of(setup: Setup, pulses: int, relative_error: float) -> dict[str, Any]:
    """All figures of merit. Those that cannot be had are None, and "unavailable" says why."""
    figures = _figures(_Rating(setup, pulses, relative_error, _long_run_or_prediction))
    units = certifications(setup, figures, seed=1)
    return with_certifications(figures, {key: unit.run() for key, unit in units.items()})


def certifications(setup: Setup, figures: dict[str, Any], seed: int) -> dict[str, Certification]:
    """By the key of the figure that each measures."""
    lights = {"pulses_to_certify": as_one_photon(setup)}
    if not setup.source.is_classical:
        lights["pulses_to_certify_source"] = setup
    return {
        key: Certification(lit, seed, figures[key])
        for key, lit in lights.items()
        if key not in figures["unavailable"]
    }


def with_certifications(figures: dict[str, Any], results: dict[str, Any]) -> dict[str, Any]:
    return figures | {key: found["pulses"] or figures[key] for key, found in results.items()}


def _figures(rating: _Rating) -> dict[str, Any]:
    setup = rating.setup
    figures: dict[str, Any] = {
        "efficiency": setup.efficiency,
        "imbalance": imbalance(setup.apparatus.bin_weights),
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
    """How far Q_B of laser light lies below zero, in σ, on equal bins and with time between pulses.

    All detectors are taken to be as slow as the slowest.
    """
    loops = len(setup.network.loop_delays_ns)
    spaced = as_laser(setup).changed(
        {
            "source.pick_every": 1,
            "network.loop_delays_ns": [round(spacing_ns * 2**i, 3) for i in range(loops)],
            "network.bin_shares": [setup.network.shares().mean()] * setup.bins,
            "detectors.efficiency": float(np.mean(setup.detectors.efficiency)),
            "detectors.dead_time_ns": float(np.max(setup.detectors.dead_time_ns)),
            "detectors.recovery_ns": float(np.max(setup.detectors.recovery_ns)),
            "source.repetition_rate_hz": max(1e9 / (spacing_ns * (2**loops + 10)), 1),
        }
    )
    try:
        q = expected_witnesses(predict(spaced))["click_binomial_q"]
    except Declined:
        return math.inf
    return -q.value / q.error * math.sqrt(pulses) if isinstance(q, Estimate) else 0.0


@dataclass(frozen=True)
class Safety(_OfSetup):
    """Whether a tree's loops are no shorter than `ShortestLoop` would ask."""

    def run(self) -> dict[str, bool]:
        delays = self.setup.network.loop_delays_ns
        if not (
            self.setup.network.kind == "tree"
            and delays
            and np.any(self.setup.detectors.recovery_ns)
        ):
            return {"is_safe": True}
        spacing_ns = min(delays) - 1.2 * _SPACING_STEP_NS
        return {
            "is_safe": bool(_dead_time_bias(self.setup, spacing_ns, self.pulses) < TOLERATED_BIAS)
        }


@dataclass(frozen=True)
class ShortestLoop(_OfSetup):
    """The shortest spacing at which dead time and recovery bias Q_B by less than 0.1σ."""

    closest_ns: float

    def run(self) -> dict[str, float]:
        low = self.closest_ns
        high = self.closest_ns + FULL_RECOVERY * float(np.max(self.setup.detectors.recovery_ns))
        while high - low > _SPACING_STEP_NS:
            middle = (low + high) / 2
            is_safe = _dead_time_bias(self.setup, middle, self.pulses) < TOLERATED_BIAS
            low, high = (low, middle) if is_safe else (middle, high)
        return {"spacing_ns": round(high, 2)}
