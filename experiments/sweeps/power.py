"""Search for the number of pulses at which a test reaches a given power."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import log_ndtr, ndtri

from experiments.running.store import digest
from experiments.sweeps.audit import Audit
from experiments.sweeps.engines import longest_run
from experiments.sweeps.error_rates import FAMILY_ERROR
from experiments.sweeps.points import Point
from experiments.sweeps.scoring import Tests
from reconstruction import InputError
from reconstruction.fitting.bounds import exact_interval
from simulator import Source
from simulator.setups import BENCH_KEYS

MOST_PULSES = 10**12
MOST_EVENTS = 3e6  # of one experiment as tags
_STEP = 4  # between the lengths that are tried first
_GLANCE = 40  # repeats for each of those
_LENGTHS, _SPREAD = 5, 1.3  # the fit uses so many, up to this factor from its centre
_SIGMAS = 1.96  # for a 95% interval


class Lengths(NamedTuple):
    """`pulses` is None if the power is not reached up to `low`, which is then the limit."""

    pulses: int | None
    low: int
    high: int | None
    fakes_on: str = ""  # the classical light, if any, on which the test fakes at that length


def _probit_root(logs: Any, alarms: Any, repeats: Any, power: float) -> tuple[float, float] | None:
    """Where Φ(a + b·ln pulses) reaches the power, with its error. None if no rise is clear."""
    from scipy.optimize import minimize

    terms = np.array([np.ones(len(logs)), logs - logs.mean()])

    def misfit(line: Any) -> float:
        return -float(
            alarms @ log_ndtr(line @ terms) + (repeats - alarms) @ log_ndtr(-line @ terms)
        )

    line = minimize(misfit, [ndtri(power), 1.0], bounds=[(-10, 10), (-100, 100)]).x
    z = line @ terms
    weights = repeats * np.exp(-(z**2) - log_ndtr(z) - log_ndtr(-z)) / (2 * np.pi)
    covariance = np.linalg.inv((terms * weights) @ terms.T + 1e-9 * np.eye(2))
    if line[1] < 2 * _SIGMAS * math.sqrt(covariance[1, 1]):
        return None
    gradient = np.array([1, root := (ndtri(power) - line[0]) / line[1]]) / line[1]
    return root + logs.mean(), math.sqrt(gradient @ covariance @ gradient)


@dataclass(frozen=True)
class PowerSearch:
    """For one test. The point's own number of pulses plays no part."""

    point: Point
    engine: str
    tests: Tests
    seed: int
    power: float
    most_events: float = MOST_EVENTS

    @cached_property
    def key(self) -> str:
        point = replace(self.point, pulses=1)
        return digest(
            "power", point.key, point.repeats, self.engine, self.tests.key, self.seed, self.power
        )

    @property
    def cost(self) -> float:
        """A guess, since nobody knows yet how long the runs will be."""
        return 2e4 * self.point.repeats

    @cached_property
    def limit(self) -> int:
        return longest_run(
            replace(self.point, pulses=MOST_PULSES), self.engine, self.tests, self.most_events
        )[0]

    def _alarms(self, point: Point, pulses: int, repeats: int, round_: int = 0) -> int:
        point, (name,) = replace(point, pulses=pulses, repeats=repeats), self.tests.names
        pulses, engine = longest_run(point, self.engine, self.tests, self.most_events)
        audits = Audit.parts(replace(point, pulses=pulses), engine, self.tests, self.seed + round_)
        return sum(audit.scores()[name].alarms for audit in audits)

    def suffices(self, pulses: int) -> bool:
        """A close call is settled with more repeats."""
        glance, repeats = min(_GLANCE, self.point.repeats), self.point.repeats
        alarms = self._alarms(self.point, pulses, glance // 4 + 1)
        if exact_interval(np.array(alarms), glance // 4 + 1, 1e-3)[1] < self.power:
            return False
        low, high = exact_interval(
            np.array(self._alarms(self.point, pulses, glance, 1)), glance, 0.02
        )
        if not low < self.power < high:
            return bool(low >= self.power)
        more = min(5 * glance, repeats)
        return self._alarms(self.point, pulses, more, 2) >= self.power * more

    def bracket(self) -> tuple[int, int] | None:
        """Two close lengths, of which only the longer has the power."""
        low, high = 1, min(_STEP, self.limit)
        while not self.suffices(high):
            if high == self.limit:
                return None
            low, high = high, min(_STEP * high, self.limit)
        while high > max(_SPREAD * low, low + 1):
            middle = max(round(math.sqrt(low * high)), low + 1)
            low, high = (low, middle) if self.suffices(middle) else (middle, high)
        return low, high

    def fitted(self, low: int, high: int) -> Lengths:
        """A probit regression on ln(pulses) around the bracket. If the power rises too slowly or too
        abruptly for that, the interval runs between the lengths clearly below and above the power."""
        centre, spread = math.sqrt(low * high), max(_SPREAD, math.sqrt(high / low))
        rows = np.empty((0, 2), np.int64)
        repeats = math.ceil(2 * self.point.repeats / _LENGTHS)
        for round_ in range(3, 6):
            lengths = np.geomspace(centre / spread, centre * spread, _LENGTHS).round()
            new = np.unique(lengths.clip(1, self.limit)).astype(np.int64).tolist()
            rows = np.vstack(
                [rows, [(n, self._alarms(self.point, n, repeats, round_)) for n in new]]
            )
            logs = np.log(rows[:, 0])
            found = _probit_root(logs, rows[:, 1], np.full(len(rows), repeats), self.power)
            if found and logs.min() <= found[0] <= logs.max():
                best, least, most = np.exp(found[0] + _SIGMAS * found[1] * np.array([0, -1, 1]))
                return Lengths(math.ceil(best), max(math.floor(least), 1), math.ceil(most))
            spread **= 2
        least, most = exact_interval(rows[:, 1], repeats, 0.025)
        low = int(rows[(most < self.power) & (rows[:, 0] < high), 0].max(initial=0)) + 1
        sure = rows[(least >= self.power) & (rows[:, 0] >= high), 0]
        return Lengths(high, low, int(sure.min()) if len(sure) else None)

    def _fakes_on(self, pulses: int) -> str:
        """Laser or thermal light of the same brightness, on the same detector."""
        point, faking = self.point, []
        for name, kind in (("laser light", Source.coherent), ("thermal light", Source.thermal)):
            try:
                light = kind(
                    point.setup.source.mean, **point.setup.source.model_dump(include=BENCH_KEYS)
                )
                classical = replace(point, setup=point.setup.with_light(light))
                alarms = self._alarms(classical, pulses, point.repeats)
            except InputError:  # too bright to simulate
                continue
            if exact_interval(np.array(alarms), point.repeats, FAMILY_ERROR)[0] > self.tests.alpha:
                faking.append(name)
        return " and ".join(faking)

    def run(self) -> Lengths:
        if not (bracket := self.bracket()):
            return Lengths(None, self.limit, None)
        found = self.fitted(*bracket)
        assert found.pulses
        return found._replace(fakes_on=self._fakes_on(found.pulses))
