"""Why a test calls classical light nonclassical: found by taking imperfections away."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from experiments.measurements.forecasts import pulses_to_alarm
from experiments.running.store import digest
from experiments.sweeps.audit import Audit, Tests, value_and_error
from experiments.sweeps.engines import exact_serves
from experiments.sweeps.grid import Point
from reconstruction import ClickCounts, Tallies, evaluate_witnesses
from reconstruction.counting.counter import count_regular
from reconstruction.fitting.bounds import exact_interval
from reconstruction.verdicts.exact_tails import total_moments
from simulator import Setup, predict
from simulator.montecarlo.engine import TagEngine

CAUSES = (
    "clicks as photons",
    "truncation",
    "few counts",
    "unequal bins",
    "dead time",
    "shared dead time",
    "other",
)
_OF_A_PERFECT_DEVICE = {
    "click_mandel_q": "clicks as photons",
    "photon_mandel_q": "truncation",
    "lossless_mandel_q": "truncation",
}
_SHARE = 0.1  # of the bias, from which a cause is named
_MANY_COINCIDENCES = 1e5
_LONG_RUN = 1e14
Limit = dict[str, tuple[float, float]]  # each test's value, and its error for one pulse

_prediction = lru_cache(maxsize=16)(predict)


def _with_equal_bins(setup: Setup) -> dict[str, Any]:
    """Bins differ through their light, their dark counts, and the tags that jitter loses."""
    weights, detectors = setup.apparatus.weights, setup.detectors
    changes = {
        f"detectors.{key}": np.mean(getattr(detectors, key))
        for key in ("dark_rate_hz", "jitter_ps")
        if np.ptp(getattr(detectors, key))
    }
    if np.ptp(weights) > 1e-12 * weights.max():
        changes["network.bin_shares"] = np.full(weights.size, 1 / weights.size)
        changes["detectors.efficiency"] = min(weights.sum(), 1)
    return changes


def _without_dead_time(setup: Setup) -> dict[str, Any]:
    has_any = np.any(setup.detectors.dead_time_ns) or np.any(setup.detectors.recovery_ns)
    return {"detectors.dead_time_ns": 0, "detectors.recovery_ns": 0} if has_any else {}


_REMEDIES: dict[str, Callable[[Setup], dict[str, Any]]] = {
    "unequal bins": _with_equal_bins,
    "dead time": _without_dead_time,
    "shared dead time": lambda s: (
        {"tagger.shared_dead_time_ns": 0} if s.tagger.shared_dead_time_ns else {}
    ),
}


@dataclass(frozen=True)
class Diagnosis:
    """The causes of one point's fakes. `alarms` holds the tests that faked."""

    point: Point
    engine: str
    tests: Tests
    seed: int
    alarms: dict[str, int]

    @cached_property
    def key(self) -> str:
        return digest(
            "diagnosis",
            self.point.key,
            self.point.repeats,
            self.engine,
            self.tests.key,
            self.seed,
            self.alarms,
        )

    @property
    def cost(self) -> float:
        return 3e7 if self.engine == "tags" else 2e5

    def _limit(self, setup: Setup) -> tuple[Limit, float]:
        """The tests after many pulses, exactly if possible, and how many pulses that was."""
        if exact_serves(setup, self.point.pulses if self.engine == "tags" else 1):
            prediction, pulses = _prediction(setup), _LONG_RUN
            tallies, counted = prediction.tallies, None
        else:
            affordable = max(1e7 / max(setup.apparatus.events_per_pulse, 10), 100)
            pulses = int(max(self.point.pulses * min(self.point.repeats, 100), affordable))
            engine = TagEngine(setup.apparatus, int(digest(self.seed, self.point.key, "limit"), 16))
            counted = count_regular(
                engine.chunks(pulses), setup.apparatus.sync(pulses), setup.layout
            )
            tallies = Tallies._make(np.asarray(t) / pulses for t in counted.tallies)

        def counts() -> ClickCounts:
            return counted or prediction.expected_counts()

        names = [name for name in self.tests.witnesses if name in self.alarms]
        results = evaluate_witnesses(
            tallies, names, efficiency=setup.efficiency or None, expected=True
        )
        limit = {
            name: (float(value), math.sqrt(variance)) for name, (value, variance) in results.items()
        }
        for name in self.alarms.keys() & self.tests.users.keys():
            value, error = value_and_error(name, self.tests.users[name], counts())
            limit[name] = value, error * math.sqrt(pulses)
        if "verdict" in self.alarms and (tables := counts().coincidences):
            mean, variance = total_moments(tables.blocks)
            limit["verdict"] = (tables.both - mean) / pulses, math.sqrt(variance / pulses)
        return limit, pulses

    @cached_property
    def _remedies(self) -> dict[str, dict[str, Any]]:
        return {
            cause: changes
            for cause, remedy in _REMEDIES.items()
            if (changes := remedy(self.point.setup))
        }

    @cached_property
    def _remedied(self) -> Callable[[frozenset[str]], Limit]:
        """The limit with some imperfections removed."""

        def limit(removed: frozenset[str]) -> Limit:
            changes = {
                key: v for cause in sorted(removed) for key, v in self._remedies[cause].items()
            }
            return self._limit(self.point.setup.changed(changes))[0]

        return cache(limit)

    def _causes_of_bias(self, test: str, value: float, noise: float) -> set[str]:
        """Those that bias a perfect device on their own; failing that, those that do so together."""

        def without(removed: Iterable[str]) -> float:
            return self._remedied(frozenset(removed)).get(test, (0, 0))[0]

        felt, present = max(-_SHARE * value, 3 * noise), self._remedies.keys()
        perfect = without(present)
        causes = {cause for cause in present if perfect - without(present - {cause}) > felt}
        if perfect < -felt:
            causes.add(_OF_A_PERFECT_DEVICE.get(test, "other"))
        return (
            causes or {cause for cause in present if without({cause}) - value > felt} or {"other"}
        )

    @cached_property
    def _alarms_without_memory(self) -> dict[str, dict[str, int]]:
        """Memory between pulses can widen a test's scatter without any bias, so repeat without it."""
        alarms: dict[str, dict[str, int]] = {}
        for cause in self._remedies.keys() - {"unequal bins"} if self.engine == "tags" else ():
            point = replace(self.point, setup=self.point.setup.changed(self._remedies[cause]))
            engine = "exact" if exact_serves(point.setup, point.pulses) else "tags"
            results = [
                audit.run()["alarms"] for audit in Audit.parts(point, engine, self.tests, self.seed)
            ]
            alarms[cause] = {test: sum(result[test] for result in results) for test in self.alarms}
        return alarms

    def _causes_of_scatter(self, test: str) -> set[str]:
        alarms, setup = self.alarms[test], self.point.setup
        halfway = (alarms + self.tests.alpha * self.point.repeats) / 2
        few = min(halfway, alarms - 3 * alarms**0.5)
        if causes := {c for c, left in self._alarms_without_memory.items() if left[test] < few}:
            return causes
        silent = math.exp(-setup.source.mean * setup.efficiency / setup.bins)
        coincidences = self.point.pulses * (setup.bins * min(silent, 1 - silent)) ** 2 / 2
        is_few = coincidences < _MANY_COINCIDENCES or test == "moment_matrix"
        return {"few counts" if is_few and not test.endswith("verdict") else "other"}

    def run(self) -> dict[str, tuple[str, float | None]]:
        """For each faking test, its cause and the pulses after which its bias alone would alarm."""
        (limit, long_run) = self._limit(self.point.setup)
        point = self.point
        alpha = self.tests.alpha
        found = {}
        for test, alarms in self.alarms.items():
            value, error = limit.get(test, (0, 0))
            noise = error / math.sqrt(long_run)
            causes, explained, pulses = set(), alpha, None
            if value < -3 * noise:
                shift = -value / error * math.sqrt(point.pulses) if error else math.inf
                explained = float(ndtr(ndtri(alpha) + shift))
                pulses = pulses_to_alarm(value, error**2, alpha)
                if explained - alpha > _SHARE * (alarms / point.repeats - alpha):
                    causes = self._causes_of_bias(test, value, noise)
            least_rate = exact_interval(np.array(alarms), point.repeats, 1e-3)[0]
            if not causes or least_rate > 1.5 * explained:
                causes |= self._causes_of_scatter(test) - ({"other"} if causes else set())
            found[test] = " + ".join(cause for cause in CAUSES if cause in causes), pulses
        return found
