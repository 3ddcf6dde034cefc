"""The laser of a simulated control run: steady, and a little brighter than the signal."""

from collections.abc import Iterable

import numpy as np

from experiments.sweeps.truth import true_distribution
from reconstruction import ClickCounts
from reconstruction.records.sides import on_side_b
from simulator import Herald, Setup, Source
from simulator.setups import BENCH_KEYS
from simulator.sources import MAX_PHOTONS

BRIGHTER = 1.1


def _matching_mean(setup: Setup, signals: Iterable[ClickCounts]) -> float:
    """The dimmest laser that makes each side click as often as in these counts.

    A side of efficiency η clicks with the chance p = 1 − exp(−η·n̄).
    """
    tables = [one.coincidences.table for one in signals if one.coincidences]
    neither, only_a, only_b, both = np.reshape(tables, (-1, 4)).sum(axis=0)
    chances = (np.array([only_a, only_b]) + both) / (neither + only_a + only_b + both + 1)
    sides = np.bincount(on_side_b(setup.layout.detectors), setup.apparatus.bin_weights, 2)
    return float(np.max(-np.log1p(-chances) / np.where(sides > 0, sides, np.inf)))


def control_setup(setup: Setup, signals: Iterable[ClickCounts] = ()) -> Setup:
    """The same bench and readout under laser light, without any of the source's fluctuations.

    The laser outdoes the signal's mean photon number, and the clicks of each side in `signals`.
    Both count, since a fault can hide clicks, and single photons click more often than a laser of
    their mean. Behind a herald, both are those of the heralded pulses.
    """
    photons = true_distribution(setup)
    mean = max(float(photons @ np.arange(len(photons))), _matching_mean(setup, signals))
    bench = setup.source.model_dump(include=BENCH_KEYS - {"polarisation_noise"})
    laser = Source.coherent(min(BRIGHTER * mean, MAX_PHOTONS), **bench)
    herald = setup.herald or (Herald() if setup.layout.heralds else None)
    return setup.model_copy(update={"source": laser, "herald": herald})
