"""One unit of a sweep: repeat an experiment, and score each test on the repeats."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

from experiments.measurements.forecasts import counted_share, pulses_to_alarm
from experiments.running.store import digest
from experiments.sweeps.catalogue import CONTROLLED, Reads
from experiments.sweeps.controls import control_setup
from experiments.sweeps.outcomes import Score
from experiments.sweeps.points import Point
from experiments.sweeps.repeats import cached_prediction, has_sync_tags, repeat
from experiments.sweeps.scoring import Tests
from reconstruction import evaluate_witnesses
from reconstruction.records.click_counts import MAX_PATTERN_BINS

# Costs, in simulated photons.
_START_EVENTS = 5000  # of starting an experiment as tags
_BLIND_EVENTS = 10**5  # of finding its bins
_EXACT_EVENTS = 500  # of an exact experiment
_HERALDED_EVENTS = 5000  # of an exact experiment with two arms
_UNIT_EVENTS = 3e7  # of one `Audit`, at most
_UNIT_NUMBERS = 2**21  # counts that one `Audit` may hold


def tag_events(point: Point) -> float:
    """The cost of one experiment on the tags engine."""
    return (
        point.pulses * point.setup.apparatus.events_per_pulse
        + _START_EVENTS
        + point.setup.bins**2 / 4
    )


def control_events(point: Point) -> float:
    """About what its control run adds to that."""
    return tag_events(replace(point, setup=control_setup(point.setup))) if point.has_control else 0


@dataclass(frozen=True)
class Audit:
    """Some of a point's repeats. Their randomness follows from the seed, the point and `part`."""

    point: Point
    engine: str
    tests: Tests
    seed: int
    part: int
    repeats: int

    @classmethod
    def parts(cls, point: Point, engine: str, tests: Tests, seed: int) -> Iterator["Audit"]:
        bins = point.setup.bins
        size = min(
            1000, max(_UNIT_NUMBERS // (2**bins if bins <= MAX_PATTERN_BINS else bins**2), 1)
        )
        events = tag_events(point) * (engine == "tags") + tests.cost  # the same for any analysis
        size = min(size, math.ceil(_UNIT_EVENTS / max(events, 1)))
        for part, start in enumerate(range(0, point.repeats, size)):
            yield cls(point, engine, tests, seed, part, min(size, point.repeats - start))

    @cached_property
    def key(self) -> str:
        return digest(
            "audit", self.point.key, self.engine, self.tests.key, self.seed, self.part, self.repeats
        )

    @property
    def cost(self) -> float:
        point = self.point
        if self.engine != "tags":
            drawing = _HERALDED_EVENTS if point.setup.layout.heralds else _EXACT_EVENTS
            return self.repeats * (drawing + self.tests.cost)
        syncs = has_sync_tags(point) * point.pulses * point.setup.source.pick_every
        events = tag_events(point) + control_events(point) + self.tests.cost
        return self.repeats * (events + point.is_blind * _BLIND_EVENTS + syncs / 2)

    @property
    def run_seed(self) -> int:
        return int(digest(self.seed, self.point.light_key, self.part), 16)

    def scores(self, truths: dict[str, float] | None = None) -> dict[str, Score]:
        point = self.point
        if point.has_control and not set(self.tests.ours) & set(CONTROLLED):
            point = replace(point, has_control=False)  # no test would read it
        runs = point, self.engine, self.repeats, self.run_seed, self.tests.alpha
        return self.tests.scores(
            point, repeat(*runs, lean=self.tests.reads < Reads.EVERYTHING), truths
        )

    def run(self) -> dict[str, Any]:
        truths = self.tests.truths(self.point)
        scores = {name: score._asdict() for name, score in self.scores(truths).items()}
        if self.part:
            return {"scores": scores}
        return {
            "scores": scores,
            "true_values": truths,
            "pulses_to_fake": self._pulses_to_fake() if self.engine == "exact" else {},
        }

    def _pulses_to_fake(self) -> dict[str, float | None]:
        """For the witnesses that alarm before the exact engine's own error reaches 1σ."""
        prediction = cached_prediction(self.point.setup)
        efficiency = prediction.setup.efficiency or None
        limits = evaluate_witnesses(
            prediction.tallies, self.tests.witnesses, efficiency=efficiency, expected=True
        )
        found = {
            name: pulses_to_alarm(float(v), float(s), self.tests.alpha)
            for name, (v, s) in limits.items()
        }
        counted = counted_share(prediction)
        pulses = {name: m / counted for name, m in found.items() if m}
        return {name: m for name, m in pulses.items() if prediction.accuracy.bias_in_sigmas(m) < 1}
