"""Compare a design's predicted figures with those of its simulated time tags."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from experiments.design.certification import CERTIFYING_POWER, VERDICT
from experiments.design.dynamic_range import PowerCurve
from experiments.design.inversions import best_inversion
from experiments.design.long_runs import CLEAR_SIGMAS, MOST_EVENTS, affordable, counted
from experiments.design.merits import PAPER_WITNESSES, as_laser, as_one_photon
from experiments.measurements.forecasts import expected_witnesses
from experiments.running.store import digest, seed_from
from experiments.sweeps.audit import Audit
from experiments.sweeps.points import Point, setup_identity
from reconstruction import ClickCounts, Estimate, witness_estimates
from simulator import Setup, predict
from simulator.sources import MAX_PHOTONS

_FEWEST_EVENTS = 10  # for a Gaussian error
_CERTIFYING_REPEATS = 300


class _Check(NamedTuple):
    quantity: str
    predicted: float
    simulated: float
    error: float
    is_floor: bool = False  # more than predicted is fine

    @classmethod
    def of_chance(cls, quantity: str, predicted: float, events: int, trials: int) -> "_Check":
        error = math.sqrt(predicted * abs(1 - predicted) / trials)
        return cls(quantity, float(predicted), float(events / trials), error)

    @property
    def agrees(self) -> bool:
        excess, allowed = self.simulated - self.predicted, CLEAR_SIGMAS * self.error + 1e-9
        return bool(excess >= -allowed and (self.is_floor or excess <= allowed))

    def to_dict(self) -> dict[str, Any]:
        figures = {key: value for key, value in self._asdict().items() if key != "is_floor"}
        return figures | {"agrees": self.agrees}


@dataclass(frozen=True)
class RangeConfirmation:
    """Measures laser light at the ends and the middle of a dynamic range, from its time tags."""

    setup: Setup
    pulses: int
    seed: int
    name: str
    low: float
    high: float
    cost = 3 * MOST_EVENTS

    @cached_property
    def key(self) -> str:
        rest = self.pulses, self.seed, self.name, self.low, self.high
        return digest("range", setup_identity(self.setup), *rest)

    def _measured(self, curve: PowerCurve, photons: float) -> list[_Check]:
        """The brightness that the clicks give, and their variance, on which its error rests."""

        def relative_error() -> float:
            pulses = affordable(curve.lit(photons), self.pulses)
            return float(curve.errors(np.array([photons]), pulses)[0])

        while math.isinf(relative_error()) and photons > self.low:
            photons /= 1.25  # the pulses that can be afforded saturate sooner than the study's
        if math.isinf(relative_error()):
            return []
        counts = counted(curve.lit(photons), self.pulses, self.key, repr(photons))
        clicks, observed = np.arange(len(counts.clicks)), counts.clicks / counts.pulses
        nearby = photons * np.geomspace(0.25, 4, 801)
        found = float(np.interp(clicks @ observed, curve.mean_clicks(nearby), nearby))
        c = curve.click_chances(np.array([photons]))[:, 0]
        squares = (clicks - clicks @ c) ** 2
        error = math.sqrt((squares - squares @ c) ** 2 @ c / counts.pulses)
        return [
            _Check(f"mean photons, {self.name}", photons, found, photons * relative_error()),
            _Check(
                f"variance of the clicks at {photons:.3g} photons, {self.name}",
                float(squares @ c),
                float(squares @ observed),
                error,
            ),
        ]

    def run(self) -> list[dict[str, Any]]:
        curve = PowerCurve(self.setup)
        ends = np.minimum([self.low, self.high], MAX_PHOTONS)
        levels = dict.fromkeys(np.geomspace(ends[0], ends[1], 3).tolist())
        return [check.to_dict() for photons in levels for check in self._measured(curve, photons)]


@dataclass(frozen=True)
class Confirmation:
    setup: Setup
    pulses: int
    seed: int
    pulses_to_certify: int | None
    cost = 5 * MOST_EVENTS

    @cached_property
    def key(self) -> str:
        return digest(
            "confirmation",
            setup_identity(self.setup),
            self.pulses,
            self.seed,
            self.pulses_to_certify,
        )

    def _counted(self, setup: Setup, purpose: str) -> ClickCounts:
        return counted(setup, self.pulses, self.key, purpose)

    def _own_light(self) -> list[_Check]:
        prediction, counts = predict(self.setup), self._counted(self.setup, "own")
        if not counts.pulses:  # none was heralded
            return []
        c, observed = prediction.click_distribution, counts.clicks / counts.pulses
        estimators = {"mean clicks": np.arange(len(c))}
        inverse = best_inversion(prediction, self.pulses).matrix
        for n in np.sort(np.argsort(-(inverse @ c))[:3]):
            estimators[f"reconstructed p_{n}"] = inverse[n]
        checks = []
        for name, row in estimators.items():
            error = math.sqrt((row - row @ c) ** 2 @ c / counts.pulses)
            checks.append(_Check(name, float(row @ c), float(row @ observed), error))
        return checks

    def _laser(self) -> list[_Check]:
        laser = as_laser(self.setup)
        prediction, counts = predict(laser), self._counted(laser, "laser")
        expected = expected_witnesses(prediction)
        measured = witness_estimates(counts, efficiency=laser.efficiency or None)
        checks = [
            _Check(f"{name} of laser light", e.value, m.value, e.error / math.sqrt(counts.pulses))
            for name in PAPER_WITNESSES[:3]
            if isinstance(e := expected[name], Estimate)
            and isinstance(m := measured[name], Estimate)
        ]
        q, clicks = prediction.bin_means, np.diagonal(np.asarray(counts.pairs))
        # A bin that nearly always or never clicks has too few exceptions for a Gaussian error.
        telling = [j for j in np.argsort(q) if q[j] * (1 - q[j]) * counts.pulses >= _FEWEST_EVENTS]
        ends = {"weakest": telling[0], "strongest": telling[-1]} if telling else {}
        return checks + [
            _Check.of_chance(f"click chance of the {name} bin", q[j], clicks[j], counts.pulses)
            for name, j in ends.items()
        ]

    def _single_photons(self) -> list[_Check]:
        photon, pulses = as_one_photon(self.setup), self.pulses_to_certify
        prediction, counts = predict(photon), self._counted(photon, "photon")
        name, one = "chance of one click from one photon", prediction.click_distribution[1]
        checks = [_Check.of_chance(name, one, counts.clicks[1], counts.pulses)]
        if (
            pulses
            and pulses * _CERTIFYING_REPEATS * photon.apparatus.events_per_pulse < MOST_EVENTS
        ):
            checks.append(self._power(photon, pulses))
        return checks

    def _power(self, photon: Setup, pulses: int) -> _Check:
        """On other seeds than those on which the length was found."""
        point, seed = Point((), photon, pulses, _CERTIFYING_REPEATS), seed_from(self.key)
        audits = Audit.parts(point, "tags", VERDICT, seed)
        certificates = sum(audit.scores()["verdict"].alarms for audit in audits)
        name = f"least power to certify one photon in {pulses:,} pulses"
        return _Check.of_chance(name, CERTIFYING_POWER, certificates, point.repeats)._replace(
            is_floor=True
        )

    def run(self) -> list[dict[str, Any]]:
        checks = [*self._own_light(), *self._laser(), *self._single_photons()]
        return [check.to_dict() for check in checks]
