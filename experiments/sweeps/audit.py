"""One unit of a sweep: repeat an experiment, and count how often each test raises an alarm."""

import hashlib
import inspect
import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
from scipy.special import ndtri

from experiments.measurements.forecasts import pulses_to_alarm
from experiments.measurements.responses import setup_response
from experiments.running.store import digest
from experiments.sweeps.grid import TESTS, Point
from reconstruction import (
    WITNESSES,
    ClickCounts,
    InputError,
    KnownResponse,
    Tallies,
    certifies,
    certifies_with_device,
    evaluate_witnesses,
)
from reconstruction.counting.counter import count_regular
from reconstruction.verdicts.decision import results_of
from simulator import Prediction, Setup, predict
from simulator.montecarlo.engine import TagEngine

Witness = Callable[[ClickCounts], Any]  # gives an Estimate, (value, error), or None
EXPERIMENT_EVENTS = 5000  # starting an experiment costs about as much as this many photons
_EXACT_EVENTS = 500  # and an exact experiment this many
_UNIT_EVENTS = 3e7
_UNIT_NUMBERS = 2**21

cached_prediction = lru_cache(maxsize=4)(predict)


def value_and_error(name: str, witness: Witness, counts: ClickCounts) -> tuple[float, float]:
    """A user's witness, NaN where it is undefined."""
    result = witness(counts)
    try:
        pair = (result.value, result.error) if hasattr(result, "value") else result
        pair = (None, None) if pair is None else pair
        value, error = (math.nan if number is None else float(number) for number in pair)
    except (TypeError, ValueError):
        raise InputError(
            f"the witness {name} must give an Estimate, (value, error) or None, got {result!r:.60}"
        ) from None
    return value, error


def _fingerprint(witness: Witness) -> str:
    """Changes with the function, with what it captures, and with the file that defines it."""
    try:
        pickled = cloudpickle.dumps(witness)
    except Exception as error:
        raise InputError(f"a witness must be picklable, to be saved and shared: {error}") from None
    with suppress(TypeError, OSError):
        inner = getattr(witness, "func", witness)
        source = inspect.getsourcefile(inner if inspect.isroutine(inner) else type(inner))
        pickled += Path(source or "").read_bytes()
    return hashlib.sha256(pickled).hexdigest()


@dataclass(frozen=True)
class Tests:
    """The tests of a sweep: ours by name, and then the user's."""

    ours: tuple[str, ...]
    alpha: float
    users: Mapping[str, Witness] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if taken := set(self.users) & set(TESTS):
            raise InputError(f"{taken.pop()} is one of our tests; give your witness another name")
        if not self.names:
            raise InputError("tests is empty; name at least one, or leave the key out")
        _ = self.key  # once, in the process that owns the functions

    @property
    def names(self) -> list[str]:
        return [*self.ours, *self.users]

    @property
    def witnesses(self) -> list[str]:
        return [name for name in self.ours if name in WITNESSES]

    @cached_property
    def key(self) -> str:
        return digest(
            self.ours, self.alpha, {name: _fingerprint(w) for name, w in self.users.items()}
        )

    def of_tallies(self, tallies: Tallies, setup: Setup) -> dict[str, int]:
        results = evaluate_witnesses(tallies, self.witnesses, efficiency=setup.efficiency or None)
        z = ndtri(self.alpha)
        return {
            name: int(np.sum(value < z * np.sqrt(variance)))
            for name, (value, variance) in results.items()
        }

    def of_counts(self, experiments: list[ClickCounts], setup: Setup) -> dict[str, int]:
        """The tests that take one experiment at a time."""
        alarms = {}
        if "device_verdict" in self.ours:
            response = setup_response(setup, experiments[0])
            alarms["device_verdict"] = sum(
                isinstance(response, KnownResponse)
                and certifies_with_device(counts, response, alpha=self.alpha)
                for counts in experiments
            )
        for name, witness in self.users.items():
            pairs = np.array([value_and_error(name, witness, counts) for counts in experiments])
            alarms[name] = int(np.sum(pairs[:, 0] < ndtri(self.alpha) * pairs[:, 1]))
        return alarms


def tag_events(point: Point) -> float:
    """The cost of one experiment on the tags engine."""
    return (
        point.pulses * point.setup.apparatus.events_per_pulse
        + EXPERIMENT_EVENTS
        + point.setup.bins**2 / 4
    )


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
        size = min(1000, max(_UNIT_NUMBERS // (2**bins if bins <= 16 else bins**2), 1))
        if engine == "tags":
            size = min(size, math.ceil(_UNIT_EVENTS / tag_events(point)))
        for part, start in enumerate(range(0, point.repeats, size)):
            yield cls(point, engine, tests, seed, part, min(size, point.repeats - start))

    @cached_property
    def key(self) -> str:
        return digest(
            "audit", self.point.key, self.engine, self.tests.key, self.seed, self.part, self.repeats
        )

    @property
    def cost(self) -> float:
        return self.repeats * (tag_events(self.point) if self.engine == "tags" else _EXACT_EVENTS)

    def run(self) -> dict[str, Any]:
        seed = int(digest(self.seed, self.point.key, self.part), 16)
        if self.engine == "tags":
            return {"alarms": self._with_tags(seed), "pulses_to_fake": {}}
        prediction = cached_prediction(self.point.setup)
        return {
            "alarms": self._exactly(prediction, seed),
            "pulses_to_fake": self._pulses_to_fake(prediction),
        }

    def _with_tags(self, seed: int) -> dict[str, int]:
        setup, tests = self.point.setup, self.tests
        engine, layout = TagEngine(setup.apparatus, seed), setup.layout
        sync = setup.apparatus.sync(self.point.pulses)
        experiments = [
            count_regular(engine.chunks(self.point.pulses), sync, layout)
            for _ in range(self.repeats)
        ]
        alarms = tests.of_counts(experiments, setup)
        if tests.witnesses:
            stacked = map(np.array, zip(*(counts.tallies for counts in experiments), strict=True))
            alarms |= tests.of_tallies(Tallies(*stacked), setup)
        if "verdict" in tests.ours:
            alarms["verdict"] = sum(certifies(counts, alpha=tests.alpha) for counts in experiments)
        return alarms

    def _exactly(self, prediction: Prediction, seed: int) -> dict[str, int]:
        tests, setup, rng = self.tests, prediction.setup, np.random.default_rng(seed)
        patterns, tables = prediction.draw(self.point.pulses, self.repeats, rng)
        alarms: dict[str, int] = {}
        if tests.witnesses:
            alarms |= tests.of_tallies(Tallies.of_patterns(patterns.astype(float)), setup)
        if "verdict" in tests.ours:
            results = results_of(
                tables, lambda i: prediction.as_counts(patterns[i], tables[i]), alpha=tests.alpha
            )
            alarms["verdict"] = int(np.sum(results == "nonclassical"))
        if tests.users or "device_verdict" in tests.ours:
            alarms |= tests.of_counts(list(map(prediction.as_counts, patterns, tables)), setup)
        return alarms

    def _pulses_to_fake(self, prediction: Prediction) -> dict[str, float | None]:
        """Where the bias stands clear of what the engine neglects."""
        if self.part:
            return {}
        efficiency = prediction.setup.efficiency or None
        limits = evaluate_witnesses(
            prediction.tallies, self.tests.witnesses, efficiency=efficiency, expected=True
        )
        found = {
            name: pulses_to_alarm(float(v), float(s), self.tests.alpha)
            for name, (v, s) in limits.items()
        }
        return {
            name: m for name, m in found.items() if m and prediction.accuracy.bias_in_sigmas(m) < 1
        }
