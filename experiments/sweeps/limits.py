"""Where each test tends after many pulses: exactly if possible, and else from one long run."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from experiments.measurements.forecasts import counted_share
from experiments.sweeps.points import Point
from experiments.sweeps.repeats import Repeats, cached_prediction, counted
from experiments.sweeps.scoring import Tests
from reconstruction import ClickCounts, Tallies, evaluate_witnesses
from reconstruction.records.click_counts import MAX_PATTERN_BINS
from reconstruction.verdicts.exact_tails import total_moments
from simulator.exact.prediction import ASYMPTOTIC_PULSES


class Limit(NamedTuple):
    height: float  # above the classical floor
    error: float  # for one pulse
    noise: float  # the error of that height


def _limits(
    point: Point,
    tests: Tests,
    tallies: Tallies,
    counts: ClickCounts | None,
    pulses: float,
    share: float,
) -> dict[str, Limit]:
    """The `tallies` are for one pulse, and only a `share` of all is heralded."""
    efficiency = point.told_efficiency
    results = evaluate_witnesses(tallies, tests.witnesses, efficiency=efficiency, expected=True)
    found = {name: (float(value), math.sqrt(var / share)) for name, (value, var) in results.items()}
    if counts:
        numbers = tests.only(set(tests.names) - {*tests.witnesses, *tests.decisions})
        for name, one in numbers.outcomes(point, Repeats([counts])).items():
            if np.isfinite(one.values[0]):
                found[name] = one.values[0] - tests.floor(name), one.errors[0] * math.sqrt(pulses)
        if tables := counts.coincidences:
            mean, variance = total_moments(tables.blocks)
            deficit = (tables.both - mean) / pulses, math.sqrt(variance / pulses)
            found |= dict.fromkeys(set(tests.decisions) - {"device_verdict"}, deficit)
    return {
        name: Limit(height, error, error / math.sqrt(pulses))
        for name, (height, error) in found.items()
    }


def exact_limits(point: Point, tests: Tests) -> dict[str, Limit]:
    prediction, counts = cached_prediction(point.setup), None
    if tests.names != tests.witnesses and prediction.bins <= MAX_PATTERN_BINS:
        counts = prediction.expected_counts(ASYMPTOTIC_PULSES)
    return _limits(
        point, tests, prediction.tallies, counts, ASYMPTOTIC_PULSES, counted_share(prediction)
    )


def limits_of_long_run(point: Point, tests: Tests, seed: int) -> dict[str, Limit]:
    affordable = max(1e7 / max(point.setup.apparatus.events_per_pulse, 10), 100)
    runs = 1 if tests.names == tests.decisions else min(point.repeats, 100)
    pulses = int(max(point.pulses * runs, affordable))
    if not (counts := next(counted(replace(point, pulses=pulses), 1, seed), None)):
        return {}
    tallies = Tallies._make(np.asarray(t) / counts.pulses for t in counts.tallies)
    return _limits(point, tests, tallies, counts, pulses, counts.pulses / pulses)
