"""One long run of time tags, which stands in where the exact engine cannot give a figure."""

from typing import NamedTuple

import numpy as np

from experiments.running.store import digest, seed_from
from experiments.sweeps.engines import LONGEST_RUN_PS
from experiments.sweeps.points import setup_identity
from experiments.sweeps.truth import true_distribution
from reconstruction import ClickCounts, Tallies, count_clicks
from reconstruction.base.arrays import Floats
from simulator import Setup, simulate
from simulator.exact.response import Response

MOST_EVENTS = 2e7  # photons and dark counts of one run
CLEAR_SIGMAS = 4  # a shift on time tags is significant beyond this; by chance, 6e-5 of them are


def affordable(setup: Setup, pulses: float = np.inf) -> int:
    apparatus = setup.apparatus
    most = min(
        MOST_EVENTS / max(apparatus.events_per_pulse, 1), LONGEST_RUN_PS / apparatus.period_ps
    )
    return int(max(min(pulses, most), 1000))


def counted(setup: Setup, pulses: float, *identity: str) -> ClickCounts:
    run = simulate(setup, affordable(setup, pulses), seed=seed_from(*identity))
    return count_clicks(run, setup.layout)


class _Heralding(NamedTuple):
    heralds_per_pulse: float
    heralded_weights: Floats


class LongRun:
    """It has the attributes of a `Prediction` that the figures of merit read."""

    def __init__(self, setup: Setup) -> None:
        self.setup, self.bins, self.pulses = setup, setup.bins, affordable(setup)
        counts = counted(setup, self.pulses, digest(setup_identity(setup)))
        used = max(counts.pulses, 1)
        self.tallies = Tallies._make(np.asarray(sums) / used for sums in counts.tallies)
        self.click_distribution = self.tallies.clicks
        self.pattern_distribution = None if counts.patterns is None else counts.patterns / used
        self.response = Response(setup.apparatus)
        self.two_arms = None
        if setup.apparatus.herald:
            self.two_arms = _Heralding(used / self.pulses, true_distribution(setup))
