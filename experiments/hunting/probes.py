"""The settings that a hunt may try, and a short run of repeats that estimates one's alarm rate."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from experiments.running.store import digest
from experiments.sweeps.audit import Audit
from experiments.sweeps.engines import longest_run
from experiments.sweeps.grid import PointMaker, Sweep
from experiments.sweeps.limits import exact_limits
from experiments.sweeps.outcomes import Score
from experiments.sweeps.points import Point
from experiments.sweeps.samples import Range, dimensions, values_at
from experiments.sweeps.scoring import Tests
from reconstruction import InputError
from reconstruction.base.arrays import Floats
from reconstruction.files.atomic import PathLike
from reconstruction.fitting.bounds import exact_interval

LOOK_EVENTS = 4e6  # photons as tags, that a first look at a setting may cost
_FEWEST_REPEATS = 4  # and a run is shortened to allow so many
_PREDICTION_EVENTS = 5e5  # the cost of a prediction, in simulated photons
_ANY_PULSES = {"low": 100, "high": 1e10, "log": True}
Setting = dict[str, Any]  # values by the keys of a sweep


class Space:
    """A unit cube. Its last axis, if there is a choice, picks among the grid's values and the cases."""

    def __init__(self, sweep: Sweep, folder: PathLike) -> None:
        self.ranges, self._choices = sweep.ranges, list(sweep.combinations())
        if not self.ranges:
            raise InputError(
                "a hunt needs ranges to search; add a [sample] table, with lines such as "
                '"detectors.dead_time_ns" = {low = 0, high = 200}'
            )
        if not sweep.has_pulses:
            self.ranges["pulses"] = Range.of("pulses", _ANY_PULSES)
        self.columns, self._maker = sweep.columns, PointMaker(sweep.columns, folder)
        self.size = dimensions(self.ranges) + (len(self._choices) > 1)

    def setting(self, shares: Floats) -> Setting:
        choice = min(int(shares[-1] * len(self._choices)), len(self._choices) - 1)
        return self._choices[choice] | values_at(self.ranges, shares)

    def point(self, setting: Setting) -> Point:
        """Raises `InputError` where there is no such bench, or its light is not classical."""
        point = self._maker.point(setting)
        if not point.setup.source.is_classical:
            raise InputError("the light is not classical, so no alarm on it is false")
        return point


class Look(NamedTuple):
    """What a probe found, for one test."""

    pulses: int  # fewer than the setting's, where those would take too long
    engine: str
    repeats: int
    alarms: int
    bias: float  # how far below its floor the test tends, in its errors

    @property
    def rate(self) -> float:
        return self.alarms / self.repeats

    def bounds(self, tail: float) -> tuple[float, float]:
        low, high = exact_interval(np.array(self.alarms), self.repeats, tail)
        return float(low), float(high)

    def severity(self, alpha: float) -> float:
        """The search's objective: the bias in σ, clipped to the interval that the alarms allow.

        The last term keeps a slope where no repeat alarms, or all do.
        """
        least, most = ndtri(np.clip(self.bounds(0.1), alpha, 1 - 1e-9)) - ndtri(alpha)
        return float(np.clip(self.bias, least, most) + 0.01 * math.asinh(self.bias))


@dataclass(frozen=True)
class Probe:
    """Up to `point.repeats` experiments, as far as `most_events` allow."""

    point: Point
    engine: str
    tests: Tests
    seed: int
    most_events: float

    @cached_property
    def key(self) -> str:
        own = self.point.key, self.point.repeats, self.engine, self.tests.key
        return digest("probe", *own, self.seed, self.most_events)

    @property
    def cost(self) -> float:
        as_tags = self.point.pulses * self.point.setup.apparatus.events_per_pulse
        return _PREDICTION_EVENTS + min(
            self.point.repeats * (as_tags + self.tests.cost), self.most_events
        )

    def _biases(self, point: Point, engine: str, scores: dict[str, Score]) -> dict[str, float]:
        numbers = self.tests.only(set(self.tests.names) - set(self.tests.decisions))
        if engine == "exact":
            limits = exact_limits(point, numbers) if numbers.names else {}
            heights = {
                name: (x.height, x.error / math.sqrt(point.pulses)) for name, x in limits.items()
            }
        else:
            heights = {
                name: (x.mean - self.tests.floor(name), x.errors / x.with_error)
                for name, x in scores.items()
                if x.with_error
            }
        return {name: -height / error for name, (height, error) in heights.items() if error > 0}

    def run(self) -> dict[str, Look]:
        """Empty where neither engine can run the setting."""
        try:
            pulses, engine = longest_run(
                self.point, self.engine, self.tests, LOOK_EVENTS / _FEWEST_REPEATS
            )
        except InputError:
            return {}
        point = replace(self.point, pulses=pulses)
        affordable = self.most_events / Audit(point, engine, self.tests, self.seed, 0, 1).cost
        point = replace(point, repeats=min(max(int(affordable), _FEWEST_REPEATS), point.repeats))
        scores = dict.fromkeys(self.tests.names, Score())
        for audit in Audit.parts(point, engine, self.tests, self.seed):
            scores = {name: scores[name].joined(score) for name, score in audit.scores().items()}
        biases = self._biases(point, engine, scores)
        return {
            name: Look(
                pulses, engine, point.repeats, x.alarms, float(np.nan_to_num(biases.get(name, 0)))
            )
            for name, x in scores.items()
        }
