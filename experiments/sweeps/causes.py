"""Why a test calls classical light nonclassical: found by taking imperfections away.

A witness has a value, so its bias can be followed in one long run as each imperfection goes. A
verdict has none. For it, and for alarms that no bias explains, the experiments are repeated.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.special import bdtr, ndtr, ndtri

from experiments.measurements.forecasts import pulses_to_alarm
from experiments.running.store import digest
from experiments.sweeps.audit import Audit
from experiments.sweeps.catalogue import TESTS
from experiments.sweeps.engines import exact_serves
from experiments.sweeps.limits import Limit, exact_limits, limits_of_long_run
from experiments.sweeps.points import Point
from experiments.sweeps.remedies import Remedy, remedied, remedies_of
from experiments.sweeps.scoring import Tests
from reconstruction import InputError
from reconstruction.fitting.bounds import exact_interval

_SHARE = 0.1  # of the bias, from which a cause is named
_BIAS_SIGMAS = 3  # noise alone passes this with a chance of 0.13%
_MANY_COINCIDENCES = 1e5  # with fewer, "few counts" may explain false alarms
_TELLING_ALARMS = 16  # repeats are made until about this many are expected
_LOTS = 8  # of those repeats, so that they can stop once the rate has clearly not fallen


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

    @cached_property
    def _faking(self) -> Tests:
        return self.tests.only(self.alarms)

    @cached_property
    def _remedies(self) -> dict[str, Remedy]:
        return remedies_of(self.point)

    def _without(self, causes: Iterable[str]) -> Point | None:
        try:
            return remedied(self.point, (self._remedies[cause] for cause in sorted(causes)))
        except InputError:
            return None

    def _limit(self, point: Point) -> dict[str, Limit]:
        served = point if self.engine == "tags" else replace(point, pulses=1)
        if exact_serves(served, self._faking.reads):
            return exact_limits(point, self._faking)
        seed = int(digest(self.seed, self.point.light_key, "limit"), 16)
        return limits_of_long_run(point, self._faking, seed)

    @cached_property
    def _limit_without(self) -> Callable[[frozenset[str]], dict[str, Limit]]:
        def limit(causes: frozenset[str]) -> dict[str, Limit]:
            point = self._without(causes)
            return self._limit(point) if point else {}

        return cache(limit)

    def _causes_of_bias(self, test: str, value: float, noise: float) -> set[str]:
        """Those that bias a perfect device on their own; failing that, those that do so together."""

        def without(removed: Iterable[str]) -> float:
            return self._limit_without(frozenset(removed)).get(test, (math.nan, 0))[0]

        felt, present = max(-_SHARE * value, _BIAS_SIGMAS * noise), self._remedies.keys()
        perfect = without(present)
        causes = {cause for cause in present if perfect - without(present - {cause}) > felt}
        if perfect < -felt:
            causes.add(TESTS[test].flaw if test in self.tests.ours else "other")
        return (
            causes or {cause for cause in present if without({cause}) - value > felt} or {"other"}
        )

    def _cured_tests(self, point: Point) -> set[str]:
        """Those that lose at least half of their alarms at this point, beyond chance."""
        rates = {test: alarms / self.point.repeats for test, alarms in self.alarms.items()}
        rarest = min(rates.values())
        repeats = min(math.ceil(_TELLING_ALARMS * (1 - rarest / 2) / rarest), self.point.repeats)
        engine = (
            "exact" if self.engine == "exact" or exact_serves(point, self._faking.reads) else "tags"
        )
        lot, left = min(math.ceil(repeats / _LOTS), 1000), dict.fromkeys(rates, 0)
        for part, start in enumerate(range(0, repeats, lot)):
            audit = Audit(point, engine, self._faking, self.seed, part, min(lot, repeats - start))
            scores = audit.scores()
            left = {
                test: alarms
                for test in left
                if (alarms := left[test] + scores[test].alarms)
                < repeats * (rates[test] + self.tests.alpha) / 2
                and bdtr(alarms, repeats, rates[test]) < 0.01
            }
            if not left:
                break
        return set(left)

    @cached_property
    def _cured_by_removing(self) -> dict[str, set[str]]:
        """For each test, the imperfections without which it is cured."""
        points = {cause: point for cause in self._remedies if (point := self._without([cause]))}
        cured = {cause: self._cured_tests(point) for cause, point in points.items()}
        return {test: {cause for cause in cured if test in cured[cause]} for test in self.alarms}

    def _causes_of_scatter(self, test: str) -> set[str]:
        """Memory between pulses can widen a witness's scatter without any bias."""
        setup = self.point.setup
        if self.engine == "tags" and (causes := self._cured_by_removing[test] - {"unequal bins"}):
            return causes
        silent = math.exp(-setup.source.mean * setup.efficiency / setup.bins)
        coincidences = self.point.pulses * (setup.bins * min(silent, 1 - silent)) ** 2 / 2
        is_few = coincidences < _MANY_COINCIDENCES or test == "moment_matrix"
        return {"few counts" if is_few else "other"}

    def _causes_of_witness(self, test: str, value: float, error: float, noise: float) -> set[str]:
        point, alpha, alarms = self.point, self.tests.alpha, self.alarms[test]
        causes, explained = set(), alpha
        if value < -_BIAS_SIGMAS * noise:
            shift = -value / error * math.sqrt(point.pulses) if error else math.inf
            explained = float(ndtr(ndtri(alpha) + shift))
            if explained - alpha > _SHARE * (alarms / point.repeats - alpha):
                causes = self._causes_of_bias(test, value, noise)
        least_rate = exact_interval(np.array(alarms), point.repeats, 1e-3)[0]
        if not causes or least_rate > 1.5 * explained:
            causes |= self._causes_of_scatter(test) - ({"other"} if causes else set())
        return causes

    def run(self) -> dict[str, tuple[str, float | None]]:
        """For each faking test, its cause and the pulses after which its bias alone would alarm."""
        limit = self._limit(self.point)
        order = ["clicks as photons", "truncation", "few counts", *self._remedies, "other"]
        found = {}
        for test in self.alarms:
            value, error, noise = limit.get(test, (0, 0, 0))
            if test in self.tests.decisions or (test in self.tests.users and test not in limit):
                causes = self._cured_by_removing[test] or {"other"}
            else:
                causes = self._causes_of_witness(test, value, error, noise)
            is_biased = value < -_BIAS_SIGMAS * noise
            pulses = pulses_to_alarm(value, error**2, self.tests.alpha) if is_biased else None
            found[test] = " + ".join(cause for cause in order if cause in causes), pulses
        return found
