"""Laser light behind a readout whose efficiency is a random function of the time since another
detector's click. Made with NumPy alone; times are in ns."""

from typing import NamedTuple

import numba
import numpy as np

from reconstruction import Bin, BinLayout, ClickCounter, RegularSync, TagStream

from benches import merged


class Readout(NamedTuple):
    period: float
    slots: tuple
    lifetime: float
    detectors: int
    edges: np.ndarray  # of the time since another detector's click
    losses: np.ndarray  # [clicked detector, dimmed detector, between which edges]

    @property
    def layout(self):
        channels, width = range(1, self.detectors + 1), 8 * self.lifetime
        bins = [Bin(c, 9.5 + slot, 10.5 + slot + width) for c in channels for slot in self.slots]
        return BinLayout(bins, guard_ns=20)


def random_readout(rng):
    """The loss is random over the delays, but for one stretch of them or one pair of detectors."""
    slots = (100.0 * np.arange(rng.choice([1, 2, 4, 8]))).tolist()
    detectors, lifetime = (rng.choice([2, 4]), 3.0) if len(slots) == 1 else (2, 0.02)
    period = rng.choice([1.25, 4]) * (slots[-1] + 100)
    # Within a decay, these edges leave 25%, 50% and 85% of the pairs before them.
    edges = np.add(slots[1:], -50) if len(slots) > 1 else lifetime * -np.log([0.75, 0.5, 0.15])
    edges = np.append(edges, [slots[-1] + 50, period])
    losses = rng.choice([rng.uniform(0, 1, len(edges)), np.ones(len(edges))]) * rng.choice([1, 0.3])
    losses = np.tile(losses, (detectors, detectors, 1))
    if detectors > 2 and rng.random() < 0.5:
        losses[0, -1] = losses[-1, 0] = 0
    else:
        classes = len(edges) - 1
        spared = rng.choice([0, classes - 1]) if len(slots) != 4 else rng.integers(classes)
        losses[:, :, spared] = 0
    return Readout(period, tuple(slots), lifetime, detectors, edges, losses)


@numba.njit
def _detected(times, detectors, draws, edges, losses):
    last, is_seen = np.full(len(losses), -1e18), np.zeros(len(times), np.bool_)
    for i, own in enumerate(detectors):
        chance = 1.0 * (times[i] - last[own] >= 20)
        for other in range(len(losses)):
            piece = np.searchsorted(edges, times[i] - last[other])
            if other != own and piece < len(edges):
                chance *= 1 - losses[other, own, piece]
        if draws[i] < chance:
            is_seen[i], last[own] = True, times[i]
    return is_seen


def counts_behind(rng, readout, photons, layout=None):
    """`photons[i]` reach the detectors in pulse i."""
    starts = np.repeat(np.arange(len(photons)), photons) * readout.period + 10
    times = starts + rng.choice(readout.slots, len(starts))
    times = np.sort(times + rng.exponential(readout.lifetime, len(starts)))
    detectors = rng.integers(readout.detectors, size=len(times))
    is_seen = _detected(times, detectors, rng.random(len(times)), readout.edges, readout.losses)
    tags = merged({d + 1: times[is_seen & (detectors == d)] for d in range(readout.detectors)})
    stream = TagStream([tags].__iter__, RegularSync(1000 * readout.period, len(photons)))
    return ClickCounter(layout or readout.layout, keeps_arrivals=False).count(stream).counts
