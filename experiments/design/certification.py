"""How many pulses the verdict needs to certify a light nine times out of ten.

The exact engine gives the length at which the verdict's plain coincidence test alarms. The rule
against faults needs more pulses than that, and a further question may need fewer, so the figure is
measured on time tags.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from experiments.running.store import digest
from experiments.sweeps.points import Point, setup_identity
from experiments.sweeps.power import PowerSearch
from experiments.sweeps.scoring import Tests
from reconstruction.verdicts.answers import weights_of
from reconstruction.verdicts.exact_tails import tables_are_within
from reconstruction.verdicts.verdict import DEFAULT_ALPHA
from simulator import Prediction, Setup

CERTIFYING_POWER = 0.9
SCATTER = 0.1  # the relative error of the measured pulses; closer figures count as a tie
_AIMED_POWER = 0.935  # two standard errors of the measurement above `CERTIFYING_POWER`
VERDICT = Tests(("verdict",), DEFAULT_ALPHA)
_ALARMING_POWER = 0.98  # leaves room for the rule, in runs that are too long to be measured
_TRIALS = 4000
_REPEATS = 200
_MOST_EVENTS = 1e5  # of one run as tags
_NEAR = 0.7, 1.6  # the verdict mostly needs between these multiples of the pulses of a plain alarm


def _alarming_power(prediction: Prediction, pulses: int) -> float:
    """The power of the verdict's plain coincidence test, from multinomial draws of its table."""
    table = prediction.coincidence_table.round(14)  # so that equal designs get equal draws
    chances = np.append(table, max(1 - table.sum(), 0))
    tables = np.random.default_rng(0).multinomial(pulses, chances / chances.sum(), _TRIALS)
    weight, _ = weights_of(prediction.setup.layout.detectors)
    return float(np.mean(tables_are_within(tables[:, :4].copy(), DEFAULT_ALPHA * weight)))


def pulses_to_alarm_plainly(prediction: Prediction) -> int | None:
    """With a herald, the pulses without one count too."""
    neither, only_a, only_b, both = prediction.coincidence_table
    if not prediction.has_verdict or neither * both >= only_a * only_b * (1 - 1e-9):
        return None

    def suffices(pulses: int) -> bool:
        return _alarming_power(prediction, pulses) >= _ALARMING_POWER

    low, high = 1, 16
    while not suffices(high):
        low, high = high, 4 * high
        if high > 1e15:
            return None
    while high - low > max(1, low // 200):
        middle = (low + high) // 2
        low, high = (low, middle) if suffices(middle) else (middle, high)
    arms = prediction.two_arms
    return math.ceil(high / arms.heralds_per_pulse) if arms else high


@dataclass(frozen=True)
class Certification:
    """A unit of work that finds the `pulses` to certify; None if no affordable run will do."""

    setup: Setup
    seed: int
    near: int | None = None  # the pulses at which the plain coincidence test alarms
    cost = 1e8

    @cached_property
    def key(self) -> str:
        return digest("certification", setup_identity(self.setup), self.seed, self.near)

    def run(self) -> dict[str, int | None]:
        point = Point((), self.setup, 1, _REPEATS)
        search = PowerSearch(point, "tags", VERDICT, self.seed, _AIMED_POWER, _MOST_EVENTS)
        low, high = (math.ceil(factor * (self.near or 0)) for factor in _NEAR)
        is_near = self.near and not search.suffices(math.ceil(low / 2))
        bracket = (low, high) if is_near else search.bracket()
        is_affordable = bracket and bracket[1] <= search.limit
        return {"pulses": search.fitted(*bracket).pulses if bracket and is_affordable else None}
