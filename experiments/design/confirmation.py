"""Hold a design's predicted figures against its simulated time tags."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from experiments.design.inversions import best_inversion
from experiments.design.merits import (
    CERTIFYING_POWER,
    PAPER_WITNESSES,
    as_laser,
    certifying_power,
)
from experiments.predicting import expected_witnesses
from experiments.store import digest
from experiments.sweeps.audit import Audit, Tests
from experiments.sweeps.grid import Point, setup_identity
from reconstruction import DEFAULT_ALPHA, ClickCounts, Estimate, count_clicks, witness_estimates
from simulator import Setup, Source, predict, simulate

AGREEMENT_SIGMAS = 4
_MOST_EVENTS = 2e7
_CERTIFYING_REPEATS = 300
Row = tuple[str, float, float, float]  # quantity, predicted, simulated, error


@dataclass(frozen=True)
class Confirmation:
    setup: Setup
    pulses: int
    seed: int
    pulses_to_certify: int | None
    cost = 5 * _MOST_EVENTS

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
        affordable = min(
            _MOST_EVENTS / max(setup.apparatus.events_per_pulse, 1),
            1e18 / setup.apparatus.period_ps,
        )
        pulses = int(max(min(self.pulses, affordable), 1000))
        return count_clicks(
            simulate(setup, pulses, seed=int(digest(self.key, purpose)[:15], 16)), setup.layout
        )

    def _own_light(self) -> list[Row]:
        prediction, counts = predict(self.setup), self._counted(self.setup, "own")
        c, observed = prediction.click_distribution, counts.clicks / counts.pulses
        estimators = {"mean clicks": np.arange(len(c))}
        inverse = best_inversion(prediction, self.pulses).matrix
        for n in np.sort(np.argsort(-(inverse @ c))[:3]):
            estimators[f"reconstructed p_{n}"] = inverse[n]
        return [
            (
                name,
                float(row @ c),
                float(row @ observed),
                math.sqrt((row - row @ c) ** 2 @ c / counts.pulses),
            )
            for name, row in estimators.items()
        ]

    def _laser(self) -> list[Row]:
        laser = as_laser(self.setup)
        prediction, counts = predict(laser), self._counted(laser, "laser")
        expected, measured = (
            expected_witnesses(prediction),
            witness_estimates(counts, efficiency=laser.efficiency or None),
        )
        rows = [
            (f"{name} of laser light", e.value, m.value, e.error / math.sqrt(counts.pulses))
            for name in PAPER_WITNESSES[:3]
            if isinstance(e := expected[name], Estimate)
            and isinstance(m := measured[name], Estimate)
        ]
        q, singles = prediction.bin_means, np.diagonal(np.asarray(counts.pairs)) / counts.pulses
        for name, j in (("weakest", q.argmin()), ("strongest", q.argmax())):
            rows.append(
                (
                    f"click chance of the {name} bin",
                    float(q[j]),
                    float(singles[j]),
                    math.sqrt(q[j] * abs(1 - q[j]) / counts.pulses),
                )
            )
        return rows

    def _single_photons(self) -> list[Row]:
        photon = self.setup.with_light(Source.fock(1))
        counts, one = self._counted(photon, "photon"), float(predict(photon).click_distribution[1])
        rows = [
            (
                "chance of one click from one photon",
                one,
                float(counts.clicks[1] / counts.pulses),
                math.sqrt(one * abs(1 - one) / counts.pulses),
            )
        ]
        if (
            pulses := self.pulses_to_certify
        ) and pulses * _CERTIFYING_REPEATS * photon.apparatus.events_per_pulse < _MOST_EVENTS:
            point = Point((), photon, pulses, _CERTIFYING_REPEATS)
            audits = Audit.parts(point, "tags", Tests(("verdict",), DEFAULT_ALPHA), self.seed)
            power = sum(audit.run()["alarms"]["verdict"] for audit in audits) / _CERTIFYING_REPEATS
            error = math.sqrt(CERTIFYING_POWER * (1 - CERTIFYING_POWER) / _CERTIFYING_REPEATS)
            rows.append(
                (
                    f"power to certify one photon in {pulses:,} pulses",
                    certifying_power(predict(photon), pulses),
                    power,
                    error,
                )
            )
        return rows

    def run(self) -> list[dict[str, Any]]:
        return [
            {
                "quantity": name,
                "predicted": predicted,
                "simulated": simulated,
                "error": error,
                "agrees": bool(abs(simulated - predicted) <= AGREEMENT_SIGMAS * error + 1e-9),
            }
            for name, predicted, simulated, error in [
                *self._own_light(),
                *self._laser(),
                *self._single_photons(),
            ]
        ]
